"""How far a fit can be trusted: flags, and the findings behind its warnings."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmix import exceptions
from skmix._model.design import Design
from skmix._model.labels import describe_look_alikes
from skmix._utils.messages import warn
from skmix._utils.typing import Floats, Mask

# What rounding may add to weights that should add up to a whole number.
_ROUNDING = 1e-6

Kind: TypeAlias = Literal[
    "convergence",
    "separation",
    "collinearity",
    "quadrature",
    "maxima",
    "groups",
    "family",
    "weights",
]
_WARNINGS = {
    "convergence": ConvergenceWarning,
    "separation": exceptions.SeparationWarning,
    "collinearity": exceptions.CollinearityWarning,
    "quadrature": exceptions.QuadratureWarning,
    "maxima": exceptions.MultipleMaximaWarning,
    "groups": exceptions.GroupsWarning,
    "family": exceptions.FamilyWarning,
    "weights": UserWarning,
}


@dataclass(frozen=True)
class Finding:
    """One reason to doubt a fit."""

    kind: Kind
    message: str

    def warn(self) -> None:
        """Raise the warning of its kind."""
        warn(self.message, _WARNINGS[self.kind])


@dataclass(frozen=True)
class Diagnostics:
    """How a fit's search ended, and which parameters are affected."""

    converged: bool
    singular: bool  # on the boundary of the random effects' distribution
    separated: bool
    no_maximum: bool  # the likelihood rises for ever, so nothing can be profiled
    n_iter: int
    unbounded: Mask  # (n_params, 2): the sides of an interval known to be infinite
    unidentified: Mask  # (n_params,): the estimates that the data leave open
    findings: tuple[Finding, ...]


def check_labels(design: Design) -> list[Finding]:
    """Find labels that split what is probably one group."""
    messages = (
        describe_look_alikes(
            term.labels, "groups" + f" of '{factor.name}'" * bool(factor.name)
        )
        for term, factor in zip(design.terms, design.columns.factors, strict=True)
    )
    return [Finding("groups", message) for message in messages if message]


def check_levels(design: Design) -> list[Finding]:
    """Find a fixed factor with one level, or with labels that split a level."""
    findings = []
    for name, levels in design.columns.fixed_levels():
        if message := describe_look_alikes(levels, f"levels of '{name}'"):
            findings.append(Finding("groups", message))
        if len(levels) == 1:
            message = (
                f"'{name}' has the one level '{levels[0]}' in these rows, so there is "
                "no effect of it to estimate or to test. Remove it from the formula."
            )
            findings.append(Finding("collinearity", message))
    return findings


def check_response(design: Design) -> list[Finding]:
    """Find a response that does not suit its family, or weights that are no counts."""
    messages = design.shards.gather(
        lambda shard: shard.distribution.support.misfit(
            shard.y, shard.weights, shard.family
        )
    )
    misfits = [Finding("family", message) for message in messages if message]
    return misfits[:1] + _check_weights(design)


def _check_weights(design: Design) -> list[Finding]:
    """Find weights so small that they leave no rows, as when they add up to 1."""
    if not design.remote and design.weights.min() >= 1:
        return []
    parts = np.array(design.shards.gather(_tally))
    (n_rows, total), largest = parts[:, :2].sum(axis=0), parts[:, 2:].max(axis=0)
    too_few = total <= design.features.shape[1] + design.columns.intercept + _ROUNDING
    rows, weights = largest.reshape(2, -1)
    if total >= n_rows or not (too_few or any((rows > 1) & (weights <= 1 + _ROUNDING))):
        return []
    message = (
        f"sample_weight holds frequencies, so these {n_rows:,.0f} rows count as only "
        f"{total:.3g}{'' if too_few else ', and no group as more than one row'}. That "
        "shrinks the variances of the random effects and inflates the standard errors. "
        "If the weights are relative, divide them by their mean."
    )
    return [Finding("weights", message)]


def _tally(design: Design) -> Floats:
    """Return the rows, their weight, and each term's most rows and most weight."""
    n_rows, total = len(design.y), design.weights.sum()
    largest = [
        np.bincount(term.codes, weights).max()
        for weights in (None, design.weights)
        for term in design.terms
    ]
    return np.array([n_rows, total, *largest])
