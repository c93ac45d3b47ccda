"""Separation of ordered levels and of many classes.

Each row says that some linear forms of the parameters are positive: that its latent
response lies between two cuts, or that its class beats each other one. Those forms are
binary rows, with the same separation as the model's own.
"""

from dataclasses import replace

import numpy as np

from skmix._engines.regression import Separation, start_logistic
from skmix._utils.typing import Floats, Ints
from skmix.families._ordinal import Ordinal

# A search starts where each separated form is at least this, and so is certain.
_MARGIN = 40.0


def of_levels(
    fixed: Floats, y: Floats, weights: Floats, family: Ordinal
) -> tuple[Separation | None, Floats]:
    """Return any separation in the coefficients and the gaps, and the forms."""
    lower, upper = family.gap_slopes(y)
    used = np.r_[y > 0, y < len(family.levels) - 1]
    forms = np.vstack([np.c_[fixed, -lower.T], np.c_[-fixed, upper.T]])[used]
    return _find(forms, np.flatnonzero(used) % len(y), weights), forms


def of_classes(
    fixed: Floats, owners: Ints, y: Floats, weights: Floats
) -> tuple[Separation | None, Floats]:
    """Return the same for coefficients that each belong to a class after the first."""
    rows, others = np.nonzero(y[:, None] != np.arange(owners.max() + 2))
    signs = (y[rows, None] == owners + 1) - 1.0 * (others[:, None] == owners + 1)
    forms = fixed[rows] * signs
    return _find(forms, rows, weights), forms


def far_along(separation: Separation, forms: Floats, start: Floats) -> Floats:
    """Move a start along the separating direction, until the likelihood is flat."""
    start, forms = (
        start @ separation.determined @ separation.determined.T,
        forms[separation.rows],
    )
    lengths = (_MARGIN - forms @ start) / (forms @ separation.direction)
    return np.asarray(start + lengths.max() * separation.direction)


def _find(forms: Floats, rows: Ints, weights: Floats) -> Separation | None:
    ones, none = np.ones(len(rows)), np.zeros((forms.shape[1],) * 2)
    if (found := start_logistic(forms, 0 * ones, ones, weights[rows], none)[1]) is None:
        return None
    return replace(found, counts=(len(np.unique(rows[found.rows])), len(weights)))
