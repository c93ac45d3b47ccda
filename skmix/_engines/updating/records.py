"""Taking the effects out of each kind of fitted model, and putting others in."""

from dataclasses import replace
from typing import Any

import numpy as np

from skmix._engines.composite.engine import CompositeFit
from skmix._engines.multilevel.hierarchy import Hierarchy
from skmix._engines.multilevel.joint import no_nesting
from skmix._engines.multilevel.record import MultilevelFit
from skmix._engines.normal_effects.posterior import Posterior
from skmix._engines.two_variance import effects as two_variance
from skmix._engines.two_variance.engine import TwoVarianceFit
from skmix._engines.updating.conditioning import Effects
from skmix._engines.updating.linearising import update_at_mode
from skmix._model.design import Design
from skmix._model.fitted import FittedModel, RandomEffects
from skmix._utils.threads import single_threaded_blas
from skmix._utils.typing import Labels


@single_threaded_blas()
def updated(fitted: FittedModel, design: Design) -> FittedModel:
    """Return a fit whose effects have learned from further rows."""
    if not fitted.terms:
        raise ValueError(
            "The formula has no random terms, so there are no effects to update."
        )
    if isinstance(fitted, CompositeFit):
        if fitted.columns.shape:
            raise ValueError(
                "update_effects needs normal effects. With an effect_distribution, use "
                "estimate_random_effects on all of a group's rows, or refit."
            )
        return update_at_mode(fitted, design, updated)
    posteriors = _posteriors(fitted)
    hierarchy = fitted.hierarchy() if isinstance(fitted, MultilevelFit) else None
    hierarchy = hierarchy or Hierarchy.of(
        None, posteriors, no_nesting([len(posteriors[0].means)])
    )
    effects = Effects(
        [term.effects.groups for term in fitted.terms], posteriors, hierarchy
    )
    try:
        effects.add(fitted, design)
    except np.linalg.LinAlgError:
        raise ValueError(
            "The fitted model gives these rows no finite likelihood."
        ) from None
    fitted = _with_posteriors(fitted, effects.labels, effects.posteriors)
    if isinstance(fitted, MultilevelFit) and len(fitted.terms) > 1:
        return replace(fitted, joint=effects.hierarchy)
    return fitted


def with_effects(fitted: FittedModel, effects: list[RandomEffects]) -> FittedModel:
    """Move a fit's effects to other means, and keep their covariance."""
    posteriors = []
    for old, term, new in zip(_posteriors(fitted), fitted.terms, effects, strict=True):
        # Dividing by each effect's SD makes the solve independent of its units.
        sds = np.maximum(np.linalg.norm(old.root, axis=1), 1e-300)
        move = (
            (new.mean - term.effects.mean)
            / sds
            @ np.linalg.pinv(old.root / sds[:, None], 1e-10).T
        )
        posteriors.append(replace(old, means=old.means + move, modes=old.modes + move))
    return _with_posteriors(fitted, [each.groups for each in effects], posteriors)


def _posteriors(fitted: FittedModel) -> list[Posterior]:
    if not isinstance(fitted, TwoVarianceFit):
        return [term.posterior for term in fitted.terms]
    own, root = fitted.term.posterior, np.sqrt(fitted.covariances[0])
    means, moves = own.means[:, None], own.mean_derivatives[:, None]
    means, moves = (each / (root.item() or 1) for each in (means, moves))
    return [Posterior(root, means, means, own.variances[:, None, None], moves)]


def _with_posteriors(
    fitted: FittedModel, labels: list[Labels], posteriors: list[Posterior]
) -> FittedModel:
    terms = []
    for term, groups, new in zip(fitted.terms, labels, posteriors, strict=True):
        effects = new.effects(groups)
        own: Any = new
        if isinstance(fitted, TwoVarianceFit):
            moves = new.root.item() * new.mode_derivatives[:, 0]
            own = two_variance.Effects(
                effects.mean[:, 0], new.covariances[:, 0, 0], moves, None
            )
        terms.append(replace(term, effects=effects, posterior=own))
    return replace(fitted, terms=tuple(terms))
