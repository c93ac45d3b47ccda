"""The searches of one fit: from each start, and from what a scan then finds."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skmix._engines.diagnosis import CLOSE_MAXIMUM
from skmix._engines.mixture.algorithms import MixtureSettings, SearchEnd, solve
from skmix._engines.mixture.arrays import Domain, MixtureArrays
from skmix._engines.mixture.newton import decrement
from skmix._engines.mixture.parametrisation import Mixture, MixtureParametrisation
from skmix._engines.mixture.scan import scan_for_maxima
from skmix._engines.mixture.starts import first_state, is_wild, starting_slopes
from skmix._engines.mixture.state import State
from skmix._engines.mixture.tuned import make_components
from skmix._engines.response import Response
from skmix._model.design import Design
from skmix._utils.typing import Floats
from skmix._utils.workers import Workers
from skmix.families._distribution import Distribution

# Log-likelihoods closer than this are equal.
SAME_HEIGHT = 1e-4
# The square root of a small dispersion, for a start just off the boundary at 0.
_NUDGE = 1e-3
# A model that loses this much log-likelihood within groups is taken not to regain it at
# another maximum.
_DECISIVE = 10.0


def absorbs_dispersion(
    design: Design, domain: Domain, settings: MixtureSettings
) -> bool:
    """Tell whether G can stand in for any dispersion, whose estimate is then 0.

    A single negative binomial count is a Poisson one with a random intercept.
    """
    unrestricted = domain.free and settings.limit is None
    counts = design.distribution.limit is not None
    return counts and unrestricted and not design.replicated


@dataclass(frozen=True)
class MultiStart:
    """The searches for one design, given its ordinary regression's coefficients."""

    design: Design
    coefficients: Floats
    settings: MixtureSettings
    n_starts: int

    def run(
        self, model: MixtureParametrisation, arrays: MixtureArrays, warm: Mixture | None
    ) -> list[SearchEnd]:
        """Search from each start, and then from what a scan around the best finds."""
        settings, starts = self.settings, self._starts(model, arrays, warm)
        with Workers((arrays, settings), settings.n_jobs) as workers:
            outcomes = workers.map(_search, starts)
            best = max(outcomes, key=lambda outcome: outcome.value)
            if self.n_starts > 1 and settings.limit != 1 and np.isfinite(best.value):
                features = model.sorted_features(self.design)
                maxima = scan_for_maxima(model, best.state(arrays), features, settings)
                outcomes += workers.map(_search, maxima)
        return outcomes

    def with_poisson(
        self, model: MixtureParametrisation, arrays: MixtureArrays, warm: Mixture | None
    ) -> list[SearchEnd]:
        """Search a negative binomial mixture, and the Poisson one on its boundary."""
        assert model.response.distribution.limit is not None
        poisson = replace(
            model, response=Response(Distribution.of(model.response.distribution.limit))
        )
        edge = poisson.arrays(self.design)
        if absorbs_dispersion(self.design, model.domain, self.settings):
            warm = warm and replace(warm, params=warm.params[:-1])
            found = self._afresh(poisson).run(poisson, edge, warm)
            return [replace(outcome, b=np.r_[outcome.b, 0]) for outcome in found]
        outcomes = self.run(model, arrays, warm)
        best = max(outcomes, key=lambda outcome: outcome.value)
        if not self.n_starts or _overdispersed(arrays, edge, best):
            return outcomes
        found = self._afresh(poisson).run(poisson, edge, None)
        top = max(outcome.value for outcome in found)
        for end in found if top > best.value + SAME_HEIGHT else []:
            if end.value > top - CLOSE_MAXIMUM:
                # A dispersion of 0 is stationary, so leave it first if that is a gain.
                starts = (replace(end, b=np.r_[end.b, s]) for s in (0, _NUDGE))
                states = (start.state(arrays) for start in starts)
                outcomes.append(
                    solve(max(states, key=lambda s: s.value), self.settings)
                )
        return outcomes

    def _afresh(self, model: MixtureParametrisation) -> Self:
        """Return this search, starting from another model's own regression."""
        return replace(self, coefficients=model.regression(self.design).start()[0])

    def _starts(
        self, model: MixtureParametrisation, arrays: MixtureArrays, warm: Mixture | None
    ) -> list[Floats | State]:
        regression = model.regression(self.design)
        dispersion = regression.best_dispersion(self.coefficients)
        slopes = self.coefficients[int(model.scaling.intercept) :]
        first = np.r_[slopes, model.response.starting_param(dispersion)]
        starts: list[Floats | State] = []
        if warm is not None:
            state = model.state(arrays, warm)
            support = model.domain.nearest(state.support)
            state = State(state.components, support, state.weights)
            if np.isfinite(state.value) and not is_wild(arrays, state.b, first):
                starts.append(state)
        if self.n_starts or not starts:
            count = 1 if self.settings.limit == 1 else self.n_starts or 1
            starts += starting_slopes(arrays, first, count)
        return starts


def _overdispersed(
    arrays: MixtureArrays, poisson: MixtureArrays, best: SearchEnd
) -> bool:
    """Tell whether the variation within groups rules out a Poisson fit as good.

    The Poisson densities are narrower, so no G fits them better between the groups.
    That model therefore cannot regain what it loses within them.
    """
    ceiling = _ceiling(poisson, best.b[:-1])
    return ceiling < max(best.value, _ceiling(arrays, best.b) - _DECISIVE)


def _ceiling(arrays: MixtureArrays, b: Floats) -> float:
    """Estimate from above the log-likelihood with a free intercept for each group."""
    components = make_components(arrays, b)
    _, gradient, information = components.about_modes()
    heights = components.at_rows(components.eta + components.modes[0][arrays.codes])
    # Twice the gain that a Newton step in the slopes predicts.
    gain = decrement(gradient, information)
    return float(heights @ (arrays.counts * (arrays.separation_signs == 0))) + gain


@np.errstate(all="ignore")
def _search(
    shared: tuple[MixtureArrays, MixtureSettings], start: Floats | State
) -> SearchEnd:
    arrays, settings = shared
    if not isinstance(start, State):
        start = first_state(
            arrays, start, settings.limit if settings.only_finite else None
        )
    if not np.isfinite(start.value):
        return SearchEnd(start.b, start.support, start.weights, -np.inf, 0, False)
    return solve(start, settings)
