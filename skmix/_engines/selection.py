"""The choice of an engine for a formula's design."""

from dataclasses import replace

from skmix._engines.composite.engine import fit_composite
from skmix._engines.multilevel.generalised_engine import (
    fit_generalised,
)
from skmix._engines.multilevel.linear_engine import fit_linear
from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._engines.normal_effects.rules import check_size
from skmix._engines.normal_effects.settings import Settings
from skmix._engines.quadrature.engine import fit_quadrature
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._engines.two_variance.criterion import Prior
from skmix._engines.two_variance.engine import TwoVarianceSettings, fit_two_variances
from skmix._engines.two_variance.matrices import KnownCovariance
from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._model.formula.composite import CompositeColumns

# The two-variance engine's tolerance bounds the gap to the global maximum of the
# log-likelihood, whereas ``tol`` bounds the Newton decrement. This factor turns the
# default of the second into the default of the first.
_GAP_PER_TOL = 1e3


def fit_design(
    design: Design, settings: Settings, previous: FittedModel | None
) -> FittedModel:
    """Fit with the most specialised engine that applies to the model."""
    start = previous if isinstance(previous, NormalEffectsFit) else None
    if isinstance(design.columns, CompositeColumns):
        return fit_composite(design, settings, start)
    alone = len(design.terms) == 1 and len(design.term.labels) > 1
    if not design.distribution.is_normal:
        if not alone:
            return fit_generalised(
                design, replace(settings, one_factor=Likelihood), start
            )
        check_size(settings.n_points or 1, sum(design.term.blocks))
        return fit_quadrature(design, settings, start)
    if alone and not settings.alpha and _has_one_variance(design):
        proof = TwoVarianceSettings(
            restricted=settings.restricted,
            prior=Prior(),
            held=None,
            tol=_GAP_PER_TOL * settings.tol,
            max_iter=settings.max_iter,
            verbose=settings.verbose,
            row_effects=True,
        )
        return fit_two_variances(design, KnownCovariance(None, None, None), proof)
    return replace(fit_linear(design, settings, start), enough_points=True)


def _has_one_variance(design: Design) -> bool:
    term = design.term
    return term.blocks == (1,) and (term.intercept or bool(term.slopes.any()))
