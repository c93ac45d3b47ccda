"""How far a fit can be trusted: flags, and the findings behind its warnings."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from sklearn.exceptions import ConvergenceWarning

from skmix import exceptions
from skmix._model.design import Design
from skmix._model.labels import describe_look_alikes
from skmix._utils.messages import warn
from skmix._utils.typing import Mask

Kind: TypeAlias = Literal[
    "convergence",
    "separation",
    "collinearity",
    "quadrature",
    "maxima",
    "groups",
    "family",
]
_WARNINGS = {
    "convergence": ConvergenceWarning,
    "separation": exceptions.SeparationWarning,
    "collinearity": exceptions.CollinearityWarning,
    "quadrature": exceptions.QuadratureWarning,
    "maxima": exceptions.MultipleMaximaWarning,
    "groups": exceptions.GroupsWarning,
    "family": exceptions.FamilyWarning,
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
    """Find a response that does not suit its family."""
    messages = design.shards.gather(
        lambda shard: shard.family._describe_misfit(shard.y, shard.weights)
    )
    return [Finding("family", message) for message in messages if message][:1]
