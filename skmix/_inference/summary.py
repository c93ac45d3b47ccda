"""The report of a fitted model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skmix._inference.contrasts import Contrasts
from skmix._inference.overdispersion import measure_overdispersion
from skmix._inference.small_sample import choose_small_sample, find_small_sample
from skmix._inference.tables import (
    chosen_coefficients,
    coefficient_columns,
    sds_and_correlations,
)
from skmix._inference.wald import NormalApproximation
from skmix._model.columns import Columns, Factor
from skmix._model.fitted import FittedModel
from skmix._model.formula.columns import FormulaColumns
from skmix._model.formula.composite import CompositeColumns
from skmix._model.roles import ColumnRoles
from skmix._utils.messages import listing
from skmix._utils.summary import Summary, Table
from skmix._utils.typing import Floats, Ints

_SIZES = "smallest {:,.10g}, median {:,.10g}, largest {:,.10g}"
# An eigenvalue of a correlation matrix below this is 0.
_ZERO = 1e-12


def information_criteria(fitted: FittedModel) -> tuple[float, float]:
    """Return AIC and BIC."""
    deviance, k = -2 * fitted.log_likelihood, fitted.n_free
    return deviance + 2 * k, deviance + float(np.log(fitted.n_rows)) * k


def summarise(
    fitted: FittedModel, feature_names: Sequence[str] | None, df: str
) -> Summary:
    """Report the estimates with their intervals, and any findings."""
    columns = (
        fitted.columns
        if feature_names is None
        else fitted.columns.renamed(feature_names)
    )
    description, names = fitted.describe(), fitted.parameter_names(columns)
    facts = {"Formula": columns.formula} if isinstance(columns, FormulaColumns) else {}
    facts["Rows"] = f"{fitted.n_rows:,.10g}"
    if columns.n_dropped:
        facts["Rows dropped"] = f"{columns.n_dropped:,} (missing values)"
    aic, bic = information_criteria(fitted)
    facts |= _describe_groups(fitted, columns) | {
        "Log-likelihood": f"{fitted.log_likelihood:.3f}",
        "AIC": f"{aic:.2f}",
        "BIC": f"{bic:.2f}",
        "Converged": "yes" if fitted.diagnostics.converged else "NO",
    }
    facts |= description.facts
    if overdispersion := measure_overdispersion(fitted):
        facts["Pearson chi2 / df"] = f"{overdispersion.ratio:.2f}"
    fixed, method = _fixed_table(fitted, description.blocks["fixed"], names, df)
    tables = [fixed]
    if description.ratios:
        slopes = chosen_coefficients(fitted, None)[1]
        if isinstance(columns, CompositeColumns):
            slopes = slopes[~columns.intercepts[slopes]]
        slopes = slopes[int(columns.intercept and not fitted.ordinal) :]
        tables.append(_ratios(description.ratios, fixed, slopes))
    tables += _variance_tables(fitted, description.blocks, names) + description.tables
    notes = [method, *description.notes, *_describe_singular(fitted, columns)]
    notes += [f"Warning: {f.message}" for f in fitted.diagnostics.findings]
    return Summary(description.title, facts, tables, notes)


def _fixed_table(
    fitted: FittedModel, title: str, names: list[str], df: str
) -> tuple[Table, str]:
    """Return the tests of the fixed effects, and a note on the method."""
    auto = isinstance(df, str) and df == "auto"
    small_sample, reason = (
        find_small_sample(fitted) if auto else (choose_small_sample(fitted, df), "")
    )
    positions = fitted.parameters.block("fixed")
    if small_sample is None:
        wald = replace(NormalApproximation.of(fitted), names=names)
        method = "The intervals are Wald intervals, on the log scale for variances."
        return wald.table(title, positions, tests=True), f"{method} {reason}".strip()
    tests = coefficient_columns(Contrasts(fitted, small_sample), 0.05)
    headers = "estimate", "std err", "df", "t", "P>|t|", "2.5%", "97.5%"
    columns = dict(zip(headers, tests.values(), strict=True))
    whose = "Satterthwaite's"
    if df == "kenward-roger":
        whose = "Kenward and Roger's standard errors and"
    method = (
        f"The fixed effects have {whose} degrees of freedom. The variances have Wald "
        "intervals on the log scale."
    )
    return Table(title, names[: len(positions)], columns), method


def _variance_tables(
    fitted: FittedModel, titles: dict[str, str], names: list[str]
) -> list[Table]:
    """Return the other parameters, with their SDs and correlations."""
    rows: dict[str, list[int]] = {}
    for block in filter(titles.__contains__, ("random", "family")):
        rows.setdefault(titles[block], []).extend(fitted.parameters.block(block))
    wald = replace(NormalApproximation.of(fitted), names=names)
    derived, tables = sds_and_correlations(fitted), []
    for title, positions in rows.items():
        table = wald.table(title, positions, tests=False)
        own = np.array(positions, dtype=int) - fitted.parameters.blocks["fixed"]
        more = {"SD": derived["sd"][own]}
        if title == "Random effects":
            more["corr"] = derived["correlation"][own]
        elif np.isnan(more["SD"]).all():
            more = {}
        tables.append(replace(table, columns=table.columns | more))
    return tables


def _describe_singular(fitted: FittedModel, columns: Columns) -> list[str]:
    """Say which variances and correlations are on the boundary of their range."""
    if not (fitted.diagnostics.singular and fitted.parameters.blocks["random"]):
        return []
    places = [
        place
        for factor, covariance in zip(columns.factors, fitted.covariances, strict=True)
        for place in _boundaries(factor, covariance)
    ]
    if fitted.distribution.is_normal and fitted.dispersion == 0:
        places.append("the residual variance is 0")
    where = "; ".join(places) or "a variance is 0 up to rounding"
    return [
        f"The fit is singular: {where}. Estimates on that boundary have no standard "
        "error."
    ]


def _boundaries(factor: Factor, covariance: Floats) -> list[str]:
    of = "" if factor.name is None else f" in '{factor.name}'"
    effects, sds = np.array(factor.effects), np.sqrt(np.diag(covariance))
    places = [f"the variance of '{name}'{of} is 0" for name in effects[sds == 0]]
    effects, kept = effects[sds > 0], np.ix_(sds > 0, sds > 0)
    correlations = covariance[kept] / np.outer(sds, sds)[kept]
    perfect = np.triu(np.abs(correlations) > 1 - _ZERO, 1)
    places += [
        f"the correlation of '{effects[i]}' and '{effects[j]}'{of} is "
        f"{correlations[i, j]:+.0f}"
        for i, j in np.argwhere(perfect)
    ]
    distinct = ~perfect.any(axis=0)
    values, vectors = np.linalg.eigh(correlations[np.ix_(distinct, distinct)])
    tied = np.linalg.norm(vectors[:, values < _ZERO], axis=1) > _ZERO**0.5
    if tied.any():
        places.append(
            f"the effects {listing(effects[distinct][tied])}{of} are linearly dependent"
        )
    return places


def _describe_groups(fitted: FittedModel, columns: Columns) -> dict[str, str]:
    """Count each factor's groups and their rows, so that a wrong column shows."""
    facts = {}
    for factor, term in zip(columns.factors, fitted.terms, strict=True):
        count = f"{len(term.effects.groups):,}"
        sizes = "" if term.sizes is None else _SIZES.format(*term.sizes)
        if factor.name is not None:
            facts[f"Groups of {factor.name}"] = f"{count} (rows: {sizes})"
            continue
        facts["Groups"] = count
        if isinstance(columns, ColumnRoles) and columns.group is not None:
            facts["Group column"] = columns.names[columns.group]
        if sizes:
            facts["Rows in a group"] = sizes
    return facts


@np.errstate(over="ignore")
def _ratios(title: str, fixed: Table, features: Ints) -> Table:
    """Return the features' rows of the fixed effects, exponentiated."""
    shown = "estimate", "2.5%", "97.5%"
    columns = {name: np.exp(fixed.columns[name][features]) for name in shown}
    return Table(title, [fixed.names[k] for k in features], columns)
