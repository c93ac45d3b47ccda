"""A faster kernel for ordered levels under the logit link.

With u and l as in `skmix.families._ordinal`, let a = expit(-u) and b = expit(l) be the
chances of a higher and of a lower level. The row's own probability is

    (1 - a) (1 - b) (1 - exp(l - u)),

which is that of two binary rows, times a factor that depends on its level's gap alone.
"""

from typing import Any

import numpy as np

from skmix._engines.quadrature.kernels import Kernel, Weighed, at_nodes
from skmix._engines.response import Response
from skmix._utils.typing import Floats
from skmix.families._ordinal import Ordinal
from skmix.families._special import capped

# Beyond this, a product of the odds of a cut and of η could overflow.
_FAR_CUT = 200.0


class OrdinalKernel(Kernel):
    """Ranks under the logit link. The gaps are linear in s."""

    def __init__(self, response: Response, y: Floats, weights: Floats) -> None:
        super().__init__(response, y, weights, 1.0)
        self._ranks, self._units = (
            y.astype(np.intp),
            response.slopes(self.family_params),
        )
        rates = self._units[:, None, None] * weights
        self._in_lower, self._in_upper = (rates * v for v in self._family.gap_slopes(y))
        self._inside = (y == 1.0 + np.arange(response.size)[:, None, None]) * weights
        self._counts = self._inside.sum(axis=1)
        self._place()

    def at(self, family_params: Floats) -> Kernel:
        """Return the kernel at some gaps."""
        other = super().at(family_params)
        assert isinstance(other, OrdinalKernel)
        if np.abs(other._family.cuts[1:-1]).max() > _FAR_CUT:
            return Kernel(self.response, self.y, self.weights, 1.0).at(family_params)
        other._place()
        return other

    @property
    def _family(self) -> Ordinal:
        assert isinstance(self._distribution.family, Ordinal)
        return self._distribution.family

    def _place(self) -> None:
        cuts = self._family.cuts
        self._lower, self._upper = (
            np.exp(cuts)[self._ranks],
            np.exp(-cuts[1:])[self._ranks],
        )
        gaps = np.diff(cuts[1:-1])
        self._constant = np.log(-np.expm1(-gaps)) @ self._counts
        self._rates = (self._units / np.expm1(gaps))[:, None]

    def log_density(self, eta: Floats) -> Floats:
        """Return Σ f over each group's rows; -inf if the cuts are out of order."""
        return self._total(*self._odds(eta))

    def derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Return the first ``order`` (2 or 3) derivatives of each row's f."""
        a, b = map(_chance, self._odds(eta))
        spread_a, spread_b = a - a * a, b - b * b
        values = [b - a, -spread_a - spread_b]
        if order == 3:
            values.append(spread_a * (2 * a - 1) - spread_b * (2 * b - 1))
        return [value * self.weights for value in values]

    def family_derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Differentiate f, f' and f'' in s at the mode."""
        a, b = map(_chance, self._odds(eta))
        upper, lower = self._in_upper * a, self._in_lower * b
        own = upper - lower + self._rates[..., None] * self._inside
        upper, lower = upper * (1 - a), lower * (1 - b)
        return [own, upper + lower, upper * (1 - 2 * a) - lower * (1 - 2 * b)]

    def weigh(
        self, basis: Floats, prepared: Any, log_factors: Floats, peak: Floats
    ) -> Weighed:
        """Return the masses, their products with f', and the scores in s."""
        masses, a, b = self._at_nodes(basis, prepared, log_factors)
        scores = self._gap_scores(a, b)
        b -= a
        b *= masses[:, None]
        return masses, b, scores

    def slope_sums(self, raw: Floats, masses: Floats, prepared: Any) -> Floats:
        """Give those sums the rows' weights."""
        return raw * self.weights

    def expand(
        self, basis: Floats, predictor: Floats, prepared: Any, log_factors: Floats
    ) -> list[Floats]:
        """Return what `Kernel.expand` does."""
        masses, a, b = self._at_nodes(basis, predictor, log_factors)
        spread_a, spread_b = a - a * a, b - b * b
        terms = [masses, (b - a) * self.weights, (spread_a + spread_b) * -self.weights]
        if not self.response.size:
            return terms
        mixed: Any = 0.0
        curvature: Any = 0.0
        bare = np.divide(1, self.weights, np.zeros_like(self.y), where=self.weights > 0)
        for rates, spread in ((self._in_upper, spread_a), (self._in_lower, spread_b)):
            mixed = mixed + (own := rates[:, None] * spread)
            curvature = curvature - np.einsum("jng,kqng->jkqg", rates * bare, own)
        own = self._rates * (self._rates + self._units[:, None]) * self._counts
        curvature -= (np.eye(len(own))[..., None] * own)[:, :, None]
        return [*terms, self._gap_scores(a, b), mixed, curvature]

    def _odds(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return the odds of a and of b."""
        odds = np.exp(capped(eta))
        return odds * self._upper, np.divide(self._lower, odds, out=odds)

    def _total(self, above: Floats, below: Floats) -> Floats:
        inverse = np.log((1 + above) * (1 + below))
        sums = self._constant - np.einsum("...ng,ng->...g", inverse, self.weights)
        return np.where(sums < np.inf, sums, -np.inf)

    def _at_nodes(
        self, basis: Floats, predictor: Floats, log_factors: Floats
    ) -> tuple[Floats, Floats, Floats]:
        above, below = self._odds(at_nodes(basis, predictor))
        masses = np.exp(log_factors + self._total(above, below))
        return masses, _chance(above), _chance(below)

    def _gap_scores(self, a: Floats, b: Floats) -> Floats:
        scores = np.einsum("kng,qng->kqg", self._in_upper, a)
        scores -= np.einsum("kng,qng->kqg", self._in_lower, b)
        return np.asarray(scores + (self._rates * self._counts)[:, None])


def _chance(odds: Floats) -> Floats:
    return np.divide(odds, 1 + odds, out=odds)
