"""The choice of an engine for a formula's design."""

from dataclasses import dataclass, replace

from skmix._engines.multilevel.generalised_engine import (
    GeneralisedSettings,
    fit_generalised,
)
from skmix._engines.multilevel.linear_engine import LinearSettings, fit_linear
from skmix._engines.multilevel.local_search import Limits
from skmix._engines.normal_effects.node_search import QuadratureSettings
from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._engines.normal_effects.rules import check_size
from skmix._engines.quadrature.engine import fit_quadrature
from skmix._engines.two_variance.criterion import Prior
from skmix._engines.two_variance.engine import TwoVarianceSettings, fit_two_variances
from skmix._engines.two_variance.matrices import KnownCovariance
from skmix._model.design import Design
from skmix._model.fitted import FittedModel

# The two-variance engine's tolerance bounds the gap to the global maximum of the
# log-likelihood, whereas ``tol`` bounds the Newton decrement. This factor turns the
# default of the second into the default of the first.
_GAP_PER_TOL = 1e3


@dataclass(frozen=True)
class Choices:
    """What the user asked for; ``n_points`` is None for the automatic choice."""

    restricted: bool
    n_points: int | None
    alpha: float
    limits: Limits
    n_jobs: int | None


def fit_design(
    design: Design, choices: Choices, previous: FittedModel | None
) -> FittedModel:
    """Fit with the most specialised engine that applies to the model."""
    start = previous if isinstance(previous, NormalEffectsFit) else None
    n_points, alpha, limits = choices.n_points, choices.alpha, choices.limits
    alone = len(design.terms) == 1 and len(design.term.labels) > 1
    if not design.distribution.is_normal:
        if not alone:
            return fit_generalised(
                design, GeneralisedSettings(n_points, alpha, limits), start
            )
        check_size(n_points or 1, sum(design.term.blocks))
        settings = QuadratureSettings(
            n_points, limits.tol, limits.max_iter, limits.verbose, n_jobs=choices.n_jobs
        )
        return fit_quadrature(design, alpha, settings, start)
    if alone and not alpha and _has_one_variance(design):
        proof = TwoVarianceSettings(
            *(choices.restricted, Prior(), None, _GAP_PER_TOL * limits.tol),
            *(limits.max_iter, limits.verbose, True),
        )
        return fit_two_variances(design, KnownCovariance(None, None, None), proof)
    fitted = fit_linear(
        design, LinearSettings(choices.restricted, alpha, limits), start
    )
    return replace(fitted, enough_points=True)


def _has_one_variance(design: Design) -> bool:
    term = design.term
    return term.blocks == (1,) and (term.intercept or bool(term.slopes.any()))
