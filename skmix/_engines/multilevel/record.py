"""What all fits by the multilevel engine have in common."""

from copy import copy
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from skmix._engines.diagnosis import Diagnosis, describe_single_rows
from skmix._engines.multilevel.hierarchy import PAIRS_PER_EFFECT, Hierarchy
from skmix._engines.multilevel.joint import (
    JointPosterior,
    NestedPosterior,
    find_outer_levels,
    no_nesting,
)
from skmix._engines.multilevel.local_search import as_maximum, extra_starts
from skmix._engines.multilevel.objective import MultilevelObjective
from skmix._engines.normal_effects.objective import LogLikelihood
from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.normal_effects.profiling import ProfileSurface
from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._engines.response import shows_effects
from skmix._model.design import Design
from skmix._solvers.quadratic import Quadratic
from skmix._solvers.quasi_newton import bfgs_update
from skmix._utils.typing import Floats, Ints, Mask

# A profile search uses BFGS updates for this many steps, and exact Hessians after that.
_QUICK = 8
# A joint posterior of up to this many numbers is kept whole, even without the rows.
_SMALL = 100_000


@dataclass(frozen=True, kw_only=True)
class MultilevelFit(NormalEffectsFit):
    """A model with any number of factors."""

    joint: JointPosterior | Hierarchy | None  # if there are several

    def seen_variance(self, design: Design, places: list[Ints]) -> Floats:
        """Return each row's posterior variance from the groups seen in training."""
        if self.joint is None:
            return super().seen_variance(design, places)
        return self.joint.variances(design, places)

    def hierarchy(self) -> Hierarchy | None:
        """Return the joint posterior in the form that is linear in the levels."""
        if not isinstance(joint := self.joint, JointPosterior):
            return joint
        if self.design is not None:
            nesting = find_outer_levels(self.design.terms)
        else:
            nesting = getattr(joint, "nesting", no_nesting(joint.counts))
        return Hierarchy.of(joint, [term.posterior for term in self.terms], nesting)

    def without_rows(self) -> Self:
        """Return the fit as ``store_data=False`` keeps it: linear in the levels."""
        light, joint = super().without_rows(), self.joint
        if not isinstance(joint, JointPosterior):
            return light
        nesting = find_outer_levels(self.training_design("").terms)
        size = len(joint.dense) + 3 * len(joint.couplings[0])
        most = max(_SMALL, PAIRS_PER_EFFECT * sum(joint.widths))
        if len(joint.order) and size > most and (hierarchy := self.hierarchy()):
            return replace(light, joint=hierarchy.with_pairs(joint))
        if any(nesting[0]):
            own = {field.name: getattr(joint, field.name) for field in fields(joint)}
            return replace(light, joint=NestedPosterior(**own, nesting=nesting))
        return light

    def standardised_columns(self, design: Design) -> list[Floats]:
        """Return each term's (ZΛ)ᵀ, (d, n_rows), the design of its effects b."""
        pairs = zip(design.terms, self.roots, strict=True)
        return [np.ascontiguousarray(term.times(root).T) for term, root in pairs]


class QuasiNewtonSurface(ProfileSurface[LogLikelihood]):
    """Minus the log-likelihood over the solver's vector, for profile intervals."""

    _model: Quadratic | None = None
    _n_models = 0

    def expand(self, x: Floats, value: float) -> Quadratic:
        """Return the quadratic model.

        The accuracy of an interval depends only on the exact values and gradients. So
        the first few steps use a BFGS update of the last Hessian, which is cheaper.
        """
        point, last = self._at(x), self._model
        self._n_models += 1
        quick = last is not None and last.finite and self._n_models <= _QUICK
        if last is not None and quick and np.linalg.eigvalsh(last.hessian)[0] > 0:
            change = -point.gradient - last.gradient
            hessian = bfgs_update(last.hessian, x - last.x, change, damped=True)
        else:
            hessian = self._objective.information(point)
        self._model = Quadratic(x, value, -point.gradient, hessian, point.noise)
        return self._model

    def fork(self) -> Self:
        """Return a copy whose evaluations leave this one's state alone."""
        other = copy(self)
        other._objective, other._n_models = copy(self._objective), 0
        return other

    def _screening(self) -> LogLikelihood:
        return copy(self._objective)


class MultilevelSurface(QuasiNewtonSurface):
    """The same, with the extra starts that a design may need."""

    def __init__(self, objective: MultilevelObjective, fit: Floats) -> None:
        found = as_maximum(objective, fit)
        starts = extra_starts(objective, found) if found else []
        n_rows = max((len(codes) for codes in objective.layout.codes), default=0)
        super().__init__(objective, fit, starts, n_rows / max(objective.layout.size, 1))


def without_idle_factors(
    design: Design, model: Parametrisation, diagnosis: Diagnosis
) -> Parametrisation:
    """Hold at 0 each factor whose groups cannot show a random effect, and say so."""
    idle = np.zeros(model.structure.dimension, dtype=bool)
    for alone, span in zip(design.each_term(), model.spans, strict=True):
        if not shows_effects(alone):
            message = describe_single_rows(alone)
        elif len(alone.term.labels) == 1:
            message = f"{_name(alone)} has a single group, which cannot show a variance"
        else:
            continue
        idle[span] = True
        diagnosis.add("groups", f"{message}, so its variance is held at 0.")
    return model.without(idle) if idle.any() else model


def without_spanned_effects(
    design: Design, model: Parametrisation, diagnosis: Diagnosis, spanned: Mask
) -> Parametrisation:
    """Hold at 0 the effects that the fixed effects span, and say so."""
    for alone, span in zip(design.each_term(), model.spans, strict=True):
        if spanned[span].any():
            diagnosis.add(
                "groups",
                f"{_name(alone)} has random effects that the fixed effects already "
                "span, as when it is a fixed effect too. The data cannot show their "
                "variance, which is held at 0. Drop either the fixed or the random "
                "effects.",
            )
    return model.without(spanned) if spanned.any() else model


def _name(design: Design) -> str:
    return f"The factor '{design.term.factor}'" if design.term.factor else "The factor"
