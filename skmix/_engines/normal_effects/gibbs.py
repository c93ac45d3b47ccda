"""One draw of the rows' predictor given their responses, by Gibbs sampling.

Given the other grouping factors, a factor's levels are independent. Each level's
proposal is a Newton step plus normal noise, with a Metropolis-Hastings test. For a
normal response the proposal is the exact conditional distribution. The chain starts at
the effects' conditional means. It mixes slowly only in directions that shift an amount
from one factor to another, and those leave the predictor unchanged.
"""

from dataclasses import dataclass

import numpy as np

from skmix._engines.stacked import (
    accumulate_at,
    identity,
    inverse_root,
    product,
    squared_norm,
    transpose,
)
from skmix._model.design import Design
from skmix._utils.typing import Floats, Ints
from skmix.families._distribution import Distribution

# Passes over all factors. Few are needed, since the slow directions do not matter.
_SWEEPS = 20


@np.errstate(all="ignore")
def draw_predictor(
    design: Design,
    offset: Floats,
    roots: list[Floats],
    means: list[Floats],
    distribution: Distribution,
    rng: np.random.Generator,
) -> Floats:
    """Draw the predictor, given each term's root of Σ and its conditional means."""
    terms = list(zip(design.terms, roots, means, strict=True))
    eta = offset + sum(
        np.sum(term.times(np.eye(len(root))) * mean[term.codes], axis=1)
        for term, root, mean in terms
    )
    rows, chains = _Rows(design, distribution), []
    curvatures = np.abs(rows.at(eta)[2])
    for term, root, mean in terms:
        loadings = term.times(root).T
        squares = _sums(loadings[:, None] * loadings * curvatures, term.codes)
        effects = np.linalg.lstsq(root, mean.T)[0][:, None]
        spread = inverse_root(squares + identity(len(loadings)))
        chains.append(_Chain(rows, term.codes, loadings[:, None], spread, effects))
    exact = design.distribution.is_normal and len(chains) == 1
    for _ in range(1 if exact else _SWEEPS):
        for chain in chains:
            eta = chain.step(eta, rng)
    return eta


@dataclass(frozen=True)
class _Rows:
    """The responses."""

    design: Design
    distribution: Distribution

    def at(self, eta: Floats) -> tuple[Floats, ...]:
        """Return the log densities, up to a constant, and two derivatives."""
        design = self.design
        arguments = design.y, eta, design.totals
        values = (
            self.distribution.log_density(*arguments),
            *self.distribution.derivatives(*arguments)[:2],
        )
        return tuple(
            v if design.variances is None else v / design.variances for v in values
        )


@dataclass
class _Chain:
    """One factor's standardised effects, (d, 1, n_levels)."""

    rows: _Rows
    codes: Ints
    loadings: Floats  # (d, 1, n_rows)
    spread: Floats  # a square root of each level's proposal covariance
    effects: Floats

    def step(self, eta: Floats, rng: np.random.Generator) -> Floats:
        """Move each level, and return the new predictor."""
        height, slope = self._measure(self.effects, eta)
        noise = rng.standard_normal(self.effects.shape)
        move = product(self.spread, slope + noise)
        change = np.sum(self.loadings * move[:, :, self.codes], axis=(0, 1))
        new_height, new_slope = self._measure(self.effects + move, eta + change)
        back = squared_norm(new_slope + slope + noise) - squared_norm(noise)
        taken = -rng.standard_exponential(len(height)) < new_height - height - back / 2
        self.effects = np.where(taken, self.effects + move, self.effects)
        return np.where(taken[self.codes], eta + change, eta)

    def _measure(self, effects: Floats, eta: Floats) -> tuple[Floats, Floats]:
        densities, first, _ = self.rows.at(eta)
        gradient = _sums(self.loadings * first, self.codes) - effects
        height = _sums(densities, self.codes) - squared_norm(effects) / 2
        return height, product(transpose(self.spread), gradient)


def _sums(values: Floats, codes: Ints) -> Floats:
    return accumulate_at(values, codes, codes.max() + 1)
