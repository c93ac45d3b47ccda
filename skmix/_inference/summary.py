"""The report of a fitted model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skmix._inference.contrasts import Contrasts
from skmix._inference.small_sample import find_small_sample
from skmix._inference.tables import coefficient_columns
from skmix._inference.wald import NormalApproximation
from skmix._model.columns import Columns
from skmix._model.fitted import FittedModel
from skmix._model.formula.columns import FormulaColumns
from skmix._model.roles import ColumnRoles
from skmix._utils.summary import Summary, Table

_SIZES = "smallest {:,.10g}, median {:,.10g}, largest {:,.10g}"


def information_criteria(fitted: FittedModel) -> tuple[float, float]:
    """Return AIC and BIC."""
    deviance, k = -2 * fitted.log_likelihood, fitted.n_free
    return deviance + 2 * k, deviance + float(np.log(fitted.n_rows)) * k


def summarise(fitted: FittedModel, feature_names: Sequence[str] | None) -> Summary:
    """Report the estimates with their Wald intervals, and any findings."""
    columns = (
        fitted.columns
        if feature_names is None
        else fitted.columns.renamed(feature_names)
    )
    wald = replace(
        NormalApproximation.of(fitted), names=fitted.parameter_names(columns)
    )
    description = fitted.describe()
    facts = {"Formula": columns.formula} if isinstance(columns, FormulaColumns) else {}
    facts |= {"Rows": f"{fitted.n_rows:,.10g}"} | _describe_groups(fitted, columns)
    aic, bic = information_criteria(fitted)
    facts |= {
        "Log-likelihood": f"{fitted.log_likelihood:.3f}",
        "AIC": f"{aic:.2f}",
        "BIC": f"{bic:.2f}",
        "Converged": "yes" if fitted.diagnostics.converged else "NO",
    }
    rows: dict[str, list[int]] = {}
    for block, title in description.blocks.items():
        rows.setdefault(title, []).extend(fitted.parameters.block(block))
    fixed = description.blocks["fixed"]
    tables = [wald.table(title, rows[title], tests=title == fixed) for title in rows]
    law, reason = find_small_sample(fitted)
    method = "The intervals are Wald intervals, on the log scale for variances."
    if law is not None:
        tests = coefficient_columns(Contrasts(fitted, law), 0.05)
        headers = "estimate", "std err", "df", "t", "P>|t|", "2.5%", "97.5%"
        tables[0] = replace(
            tables[0], columns=dict(zip(headers, tests.values(), strict=True))
        )
        method = (
            "The fixed effects have Satterthwaite's degrees of freedom. The variances "
            "have Wald intervals on the log scale."
        )
    if description.ratios:
        tables.insert(1, _ratios(description.ratios, tables[0], columns.intercept))
    notes = [f"{method} {reason}".strip(), *description.notes] + [
        f"Warning: {f.message}" for f in fitted.diagnostics.findings
    ]
    return Summary(
        description.title, facts | description.facts, tables + description.tables, notes
    )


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
def _ratios(title: str, fixed: Table, intercept: bool) -> Table:
    """Return the features' rows of the fixed effects, exponentiated."""
    features, shown = slice(int(intercept), None), ("estimate", "2.5%", "97.5%")
    columns = {name: np.exp(fixed.columns[name][features]) for name in shown}
    return Table(title, fixed.names[features], columns)
