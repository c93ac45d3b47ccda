"""The searches of one fit: from each start, and from what a scan then finds."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skmix._estimator.doubts import RIVAL
from skmix._estimator.response import Response
from skmix._estimator.sample import Sample
from skmix._typing import Floats
from skmix._workers import Workers
from skmix.families import NegativeBinomial, Poisson
from skmix.mixture._algorithms import Outcome, Settings, solve
from skmix.mixture._design import Design
from skmix.mixture._model import Mixture, Model
from skmix.mixture._newton import decrement
from skmix.mixture._scan import find_hills
from skmix.mixture._starts import first_state, is_wild, starting_slopes
from skmix.mixture._state import State
from skmix.mixture._tuned import make_components

# Log-likelihoods closer than this are equal.
SAME_HEIGHT = 1e-4
# The square root of a dispersion that is just off its boundary.
_NUDGE = 1e-3
# A loss within groups of this many log units is more than another maximum would regain.
_DECISIVE = 10.0


def absorbs_dispersion(model: Model, sample: Sample, settings: Settings) -> bool:
    """Tell whether G can stand in for any dispersion, whose estimate is then 0.

    A single negative binomial count is a Poisson one with a random intercept.
    """
    unrestricted = model.domain.free and settings.limit is None
    counts = model.response.family == NegativeBinomial()
    return counts and unrestricted and not sample.replicated


@dataclass(frozen=True)
class Search:
    """The searches of one sample, given the coefficients of its regression."""

    sample: Sample
    coefficients: Floats
    settings: Settings
    n_starts: int
    n_jobs: int | None

    def run(self, model: Model, design: Design, warm: Mixture | None) -> list[Outcome]:
        """Search from each start, and then from what a scan around the best finds."""
        settings, starts = self.settings, self._starts(model, design, warm)
        with Workers((design, settings), self.n_jobs) as workers:
            outcomes = workers.map(_search, starts)
            best = max(outcomes, key=lambda outcome: outcome.value)
            if self.n_starts > 1 and settings.limit != 1 and np.isfinite(best.value):
                features = model.sorted_features(self.sample)
                hills = find_hills(model, best.state(design), features, settings)
                outcomes += workers.map(_search, hills)
        return outcomes

    def with_poisson(
        self, model: Model, design: Design, warm: Mixture | None
    ) -> list[Outcome]:
        """Search a negative binomial mixture, and the Poisson one on its boundary."""
        poisson = replace(model, response=Response(Poisson()))
        edge = poisson.design(self.sample)
        if absorbs_dispersion(model, self.sample, self.settings):
            warm = warm and replace(warm, params=warm.params[:-1])
            found = self._afresh(poisson).run(poisson, edge, warm)
            return [replace(outcome, b=np.r_[outcome.b, 0]) for outcome in found]
        outcomes = self.run(model, design, warm)
        best = max(outcomes, key=lambda outcome: outcome.value)
        if not self.n_starts or _overdispersed(design, edge, best):
            return outcomes
        found = self._afresh(poisson).run(poisson, edge, None)
        top = max(outcome.value for outcome in found)
        for end in found if top > best.value + SAME_HEIGHT else []:
            if end.value > top - RIVAL:
                # A dispersion of 0 is stationary, so leave it first if that is a gain.
                starts = (replace(end, b=np.r_[end.b, s]) for s in (0, _NUDGE))
                states = (start.state(design) for start in starts)
                outcomes.append(
                    solve(max(states, key=lambda s: s.value), self.settings)
                )
        return outcomes

    def _afresh(self, model: Model) -> Self:
        """Return the search that another model would have had by itself."""
        return replace(self, coefficients=model.regression(self.sample).start()[0])

    def _starts(
        self, model: Model, design: Design, warm: Mixture | None
    ) -> list[Floats | State]:
        regression = model.regression(self.sample)
        dispersion = regression.best_dispersion(self.coefficients)
        slopes = self.coefficients[int(model.scaling.intercept) :]
        first = np.r_[slopes, model.response.starting_spread(dispersion)]
        starts: list[Floats | State] = []
        if warm is not None:
            state = model.state(design, warm)
            support = model.domain.nearest(state.support)
            state = State(state.components, support, state.weights)
            if np.isfinite(state.value) and not is_wild(design, state.b, first):
                starts.append(state)
        if self.n_starts or not starts:
            count = 1 if self.settings.limit == 1 else self.n_starts or 1
            starts += starting_slopes(design, first, count)
        return starts


def _overdispersed(design: Design, poisson: Design, best: Outcome) -> bool:
    """Tell whether the rows within groups rule out a Poisson model as high as a fit.

    Its narrower densities are no easier for a G to cover, so it cannot make up
    between the groups for what it loses within them.
    """
    ceiling = _ceiling(poisson, best.b[:-1])
    return ceiling < max(best.value, _ceiling(design, best.b) - _DECISIVE)


def _ceiling(design: Design, b: Floats) -> float:
    """Return a generous guess at the log-likelihood with a free intercept a group."""
    components = make_components(design, b)
    _, gradient, information = components.about_modes()
    heights = components.at_rows(components.eta + components.modes[0][design.codes])
    # Twice what Newton's method promises from the slopes.
    gain = decrement(gradient, information)
    return float(heights @ (design.counts * (design.sides == 0))) + gain


@np.errstate(all="ignore")
def _search(shared: tuple[Design, Settings], start: Floats | State) -> Outcome:
    design, settings = shared
    if not isinstance(start, State):
        start = first_state(
            design, start, settings.limit if settings.only_finite else None
        )
    if not np.isfinite(start.value):
        return Outcome(start.b, start.support, start.weights, -np.inf, 0, False)
    return solve(start, settings)
