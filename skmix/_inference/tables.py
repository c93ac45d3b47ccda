"""A fit's estimates as data frames."""

from typing import TYPE_CHECKING

import numpy as np

from skmix._model.fitted import FittedModel
from skmix._utils.messages import listing

if TYPE_CHECKING:
    import pandas as pd


def locate_factor(fitted: FittedModel, name: str | None) -> int:
    """Return the position of a factor; None will do if there is only one."""
    names = [factor.name for factor in fitted.columns.factors]
    if name is None and len(names) == 1:
        return 0
    if not (isinstance(name, str) and name in names):
        known = listing(filter(None, names))
        raise ValueError(
            f"factor must be one of {known}; got {name!r}."
            if known
            else f"This model has no named grouping factor; got factor={name!r}."
        )
    return names.index(name)


def group_coefficients(fitted: FittedModel, name: str) -> "pd.DataFrame":
    """Return the fixed effects plus one factor's random ones, group by group."""
    import pandas as pd

    position = locate_factor(fitted, name)
    factor, effects = fitted.columns.factors[position], fitted.terms[position].effects
    fixed = dict(
        zip(fitted.columns.coefficient_names, fitted.fixed.coefficients, strict=True)
    )
    columns = {key: np.full(len(effects.groups), value) for key, value in fixed.items()}
    for key, values in zip(factor.effects, effects.mean.T, strict=True):
        columns[key] = fixed.get(key, 0.0) + values
    index = pd.Index(effects.groups, name=factor.name, tupleize_cols=False)
    return pd.DataFrame(columns, index=index)
