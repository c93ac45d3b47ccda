"""The report of a fitted model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skmix._inference.wald import NormalApproximation
from skmix._model.fitted import FittedModel
from skmix._utils.summary import Summary, Table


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
    description, term = fitted.describe(), fitted.term
    facts = {
        "Rows": f"{fitted.n_rows:,.10g}",
        "Groups": f"{len(term.effects.groups):,}",
    }
    if columns.group is not None:
        facts["Group column"] = columns.names[columns.group]
    if term.sizes is not None:
        sizes = "smallest {:,.10g}, median {:,.10g}, largest {:,.10g}"
        facts["Rows in a group"] = sizes.format(*term.sizes)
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
    if description.ratios:
        tables.insert(1, _ratios(description.ratios, tables[0], columns.intercept))
    notes = description.notes + [
        f"Warning: {f.message}" for f in fitted.diagnostics.findings
    ]
    return Summary(
        description.title, facts | description.facts, tables + description.tables, notes
    )


@np.errstate(over="ignore")
def _ratios(title: str, fixed: Table, intercept: bool) -> Table:
    """Return the features' rows of the fixed effects, exponentiated."""
    features, shown = slice(int(intercept), None), ("estimate", "2.5%", "97.5%")
    columns = {name: np.exp(fixed.columns[name][features]) for name in shown}
    return Table(title, fixed.names[features], columns)
