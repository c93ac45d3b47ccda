"""A fit's estimates as data frames."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from skmix._inference.anova import hypotheses
from skmix._inference.contrasts import Contrasts, read_contrasts
from skmix._inference.frames import as_frame
from skmix._model.fitted import FittedModel
from skmix._model.formula.columns import FormulaColumns
from skmix._model.roles import ColumnRoles
from skmix._utils.arguments import check_flag, check_level, is_integer
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Ints
from skmix.families import Gaussian

if TYPE_CHECKING:
    import pandas as pd

# A colon that joins the variables of an interaction, and is not part of a level.
_JOIN = re.compile(r":(?![^[]*\])")


def coefficients(
    fitted: FittedModel, alpha: float, df: str, predictor: Any = None
) -> "pd.DataFrame":
    """Return the test and the interval of each fixed effect."""
    check_level(alpha)
    columns = coefficient_columns(Contrasts.of(fitted, df), alpha)
    names, positions = chosen_coefficients(fitted, predictor)
    return as_frame(fitted, {key: v[positions] for key, v in columns.items()}, names)


def chosen_coefficients(fitted: FittedModel, predictor: Any) -> tuple[list[str], Ints]:
    """Return the names and the positions of one predictor's coefficients."""
    if (chosen := fitted.columns.chosen(predictor)) is None:
        p = fitted.parameters.blocks["fixed"]
        return fitted.parameters.names[:p], np.arange(p)
    return list(chosen), np.array([*chosen.values()], dtype=np.intp)


def coefficient_columns(contrasts: Contrasts, alpha: float) -> dict[str, Floats]:
    """Return the columns of ``coef_table``, with unbounded ends set to infinity."""
    fitted, p = contrasts.fitted, contrasts.size
    table = contrasts.test(np.eye(p), alpha) | {
        "estimate": fitted.parameters.values[:p]
    }
    table["lower"][fitted.diagnostics.unbounded[:p, 0]] = -np.inf
    table["upper"][fitted.diagnostics.unbounded[:p, 1]] = np.inf
    return table


def contrasts(
    fitted: FittedModel,
    given: Any,
    alpha: float,
    df: str,
    *,
    joint: bool,
    predictor: Any = None,
) -> "pd.DataFrame":
    """Return the tests of some combinations of the fixed effects."""
    check_level(alpha)
    check_flag(joint, "joint")
    tester = Contrasts.of(fitted, df)
    known, positions = chosen_coefficients(fitted, predictor)
    rows, names = read_contrasts(given, known)
    rows = rows @ np.eye(tester.size)[positions]
    if joint:
        return _joint_tests(tester, [tester.test_jointly(rows)], ["joint"])
    return as_frame(fitted, tester.test(rows, alpha), names)


def anova(
    fitted: FittedModel, kind: Any, df: str, predictor: Any = None
) -> "pd.DataFrame":
    """Return the test of each term of a formula."""
    if not (is_integer(kind) and kind in (2, 3)):
        raise ValueError(f"type must be 2 or 3; got {kind!r}.")
    tester, columns = Contrasts.of(fitted.with_intercept(), df), fitted.columns
    assert isinstance(columns, FormulaColumns)
    columns.chosen(predictor)
    terms: dict[str, list[Floats]] = {}
    for prefix, part, positions in columns.parts(predictor):
        rows = hypotheses(part, kind, fitted.fixed.aliased[positions])
        for term, own in zip(part.fixed, rows, strict=True):
            name = prefix + term.name(part.variables)
            terms.setdefault(name, []).append(own @ np.eye(tester.size)[positions])
    tests = [
        tester.test_jointly(np.vstack(v), strict=kind == 3) for v in terms.values()
    ]
    return _joint_tests(tester, tests, list(terms))


def _joint_tests(
    tester: Contrasts, tests: list[dict[str, float]], names: list[str]
) -> "pd.DataFrame":
    """Tabulate F tests, and add the statistic of those that are chi-squared tests."""
    headers = "statistic", "df", "df_denominator", "pvalue"
    table = {key: np.array([test[key] for test in tests]) for key in headers}
    chi_squared = np.isinf(table["df_denominator"])
    if tester.small_sample is None or chi_squared.any():
        table["chi2"] = np.where(chi_squared, table["statistic"] * table["df"], np.nan)
    return as_frame(tester.fitted, table, names)


def variances(fitted: FittedModel) -> "pd.DataFrame":
    """Return the parameters after the fixed effects, with their SDs or correlations."""
    parameters, p = fitted.parameters, fitted.parameters.blocks["fixed"]
    names, values = parameters.names[p:], parameters.values[p:]
    errors = np.sqrt(np.diag(parameters.covariance)[p:])
    table = {"estimate": values, "se": errors} | sds_and_correlations(fitted)
    if not parameters.blocks["random"] and fitted.terms:  # a mixture
        variance, names = fitted.effect_variance, ["var(intercept)", *names]
        first = {"estimate": variance, "sd": variance**0.5}
        table = {key: np.r_[first.get(key, np.nan), table[key]] for key in table}
    frame = as_frame(fitted, table, names)
    return frame[: parameters.blocks["random"]] if fitted.ordinal else frame


@np.errstate(invalid="ignore")
def sds_and_correlations(fitted: FittedModel) -> dict[str, Floats]:
    """Return either, or NaN, for each parameter after the fixed effects."""
    sds: list[float] = []
    correlations: list[float] = []
    if fitted.parameters.blocks["random"]:
        for factor, covariance in zip(
            fitted.columns.factors, fitted.covariances, strict=True
        ):
            (i, j), own = factor.entries, np.sqrt(np.diag(covariance))
            sds += np.where(i == j, own[i], np.nan).tolist()
            shares = np.clip(covariance[i, j] / (own[i] * own[j]), -1, 1)
            correlations += np.where(i == j, np.nan, shares).tolist()
    normal = fitted.distribution.is_normal or type(fitted.family) is Gaussian
    for _ in fitted.parameters.block("family"):
        sds.append(fitted.dispersion**0.5 if normal else np.nan)
        correlations.append(np.nan)
    return {"sd": np.array(sds), "correlation": np.array(correlations)}


def random_effects(fitted: FittedModel) -> "pd.DataFrame":
    """Return a row for each effect of each group."""
    import pandas as pd

    columns, pieces = fitted.columns, []
    name, in_matrix = "group", False
    if isinstance(columns, ColumnRoles):
        in_matrix = bool(columns.random) or "Z" in columns.given
        name = (
            "Z"
            if in_matrix
            else name
            if columns.group is None
            else columns.names[columns.group]
        )
    for factor, term in zip(columns.factors, fitted.terms, strict=True):
        effects, names = term.effects, ["slope"] if in_matrix else factor.effects
        table = {
            "factor": factor.name or name,
            "group": np.repeat(effects.groups, len(names)),
            "effect": np.tile(np.array(names, dtype=object), len(effects.groups)),
            "estimate": effects.mean.ravel(),
            "sd": effects.sd.ravel(),
        }
        # Labels of different factors must not be converted to one type.
        pieces.append(
            pd.DataFrame(table).astype(
                {"group": object} if len(fitted.terms) > 1 else {}
            )
        )
    empty = pd.DataFrame(columns=["factor", "group", "effect", "estimate", "sd"])
    return as_frame(fitted, pd.concat(pieces, ignore_index=True) if pieces else empty)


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
    if fitted.ordinal:
        del fixed["intercept"]
    columns = {key: np.full(len(effects.groups), value) for key, value in fixed.items()}
    spellings = {_in_any_order(key): key for key in fixed}
    for key, values in zip(factor.effects, effects.mean.T, strict=True):
        key = key if key in fixed else spellings.setdefault(_in_any_order(key), key)
        columns[key] = columns.get(key, 0.0) + values
    index = pd.Index(effects.groups, name=factor.name, tupleize_cols=False)
    return as_frame(fitted, columns, index)


def _in_any_order(name: str) -> tuple[str, ...]:
    """Return what the names of one column of an interaction have in common."""
    return tuple(sorted(_JOIN.split(name)))
