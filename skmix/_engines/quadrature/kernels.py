"""A block's responses, and all arithmetic on them that depends on the family.

Write f for a row's log density as a function of its predictor η, times the row's
weight. Row values have shape (n, g), or (q, n, g) at q nodes. Rows that only pad a
group to the block's size have weight 0. A *mass* is one node's term in a group's
quadrature sum (see `nodes`), and s is the dispersion parameter.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, TypeAlias

import numpy as np

from skmix._engines.response import Response
from skmix._solvers.differences import derivative
from skmix._utils.typing import Floats

# The masses, an array for `Kernel.slope_sums`, and any Σ ∂f/∂s at each node.
Weighed: TypeAlias = tuple[Floats, Floats, Floats | None]


class Kernel:
    """The generic kernel, which works for any family."""

    def __init__(
        self, response: Response, y: Floats, weights: Floats, trials: Any
    ) -> None:
        self.response, self.family_params = response, np.zeros(response.size)
        self._family, self.y, self.weights = response.family, y, weights
        self.trials, self._dispersion = trials, 1.0

    def at(self, family_params: Floats) -> "Kernel":
        """Return the kernel for a given dispersion."""
        other = copy(self)
        other.family_params = family_params
        other._dispersion = self.response.dispersion(family_params)
        return other

    def log_density(self, eta: Floats) -> Floats:
        """Return Σ f over each group's rows; -inf where the family overflows."""
        values = self._family.log_density(self.y, eta, self.trials, self._dispersion)
        sums = np.einsum("...ng,ng->...g", values, self.weights)
        return np.where(sums < np.inf, sums, -np.inf)

    def derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Return the first ``order`` derivatives of each row's f."""
        values = self._family.derivatives(self.y, eta, self.trials, self._dispersion)
        return self._weighted(values[:order], eta, self.weights)

    def dispersion_derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Differentiate f, f' and f'' in the dispersion parameter, up to ``order``."""
        values = self._family.dispersion_derivatives(
            self.y, eta, self.trials, self._dispersion
        )
        factor = self.weights * self.response.slopes(self.family_params)
        return self._weighted(values[: order + 1], eta, factor)

    @staticmethod
    def _weighted(values: tuple, eta: Floats, factor: Floats) -> list[Floats]:
        results = [np.multiply(v, factor, out=np.empty(eta.shape)) for v in values]
        # A user's family may overflow at a far node, which then has no mass.
        if eta.ndim == 3 and not np.isfinite(results[0].sum()):
            return [np.where(np.isfinite(result), result, 0) for result in results]
        return results

    def prepare(self, predictor: Floats, fit: Floats, reach: float) -> Any:
        """Precompute what `weigh` needs, once for all nodes.

        ``predictor``, shape (1 + d, n, g), holds η's coefficients in the basis [1, z].
        ``fit`` is Σ f at the mode, and no node has a larger |z| than ``reach``.
        """
        return predictor

    def weigh(
        self, basis: Floats, prepared: Any, log_factors: Floats, peak: Floats
    ) -> Weighed:
        """Return the masses exp(log_factors + Σ f), and what the gradient needs.

        ``log_factors``, shape (q, g), holds the log of each node's weight and prior
        density, minus ``peak``, which is each group's largest log integrand.
        """
        eta = at_nodes(basis, prepared)
        masses = np.exp(log_factors + self.log_density(eta))
        scores = self._scores(eta) if self.response.size else None
        return masses, self.derivatives(eta, 1)[0] * masses[:, None], scores

    def mass_function(
        self, prepared: Any, peak: Floats, offsets: Floats
    ) -> Callable[[Floats, Floats], Floats]:
        """Return a function from a basis and its log factors to the masses alone.

        Each basis passed to it must equal its own first row plus ``offsets``.
        """
        if isinstance(prepared, np.ndarray):
            return lambda basis, log_factors: np.exp(
                log_factors + self.log_density(at_nodes(basis, prepared))
            )
        return lambda basis, factors: self.weigh(basis, prepared, factors, peak)[0]

    def expand(
        self, basis: Floats, predictor: Floats, prepared: Any, log_factors: Floats
    ) -> list[Floats]:
        """Return the masses, and f' and f'' at each node.

        With a dispersion parameter s there follow Σ ∂f/∂s, ∂f'/∂s and Σ ∂²f/∂s².
        """
        eta, here = at_nodes(basis, predictor), self.family_params
        terms = [np.exp(log_factors + self.log_density(eta)), *self.derivatives(eta, 2)]
        if not self.response.size:
            return terms
        own, mixed = self.dispersion_derivatives(eta, 1)
        step = self.response.difference_step(here)
        curvature = derivative(lambda move: self.at(here + move)._scores(eta), step)
        return [*terms, own.sum(axis=1), mixed, curvature]

    def _scores(self, eta: Floats) -> Floats:
        return np.asarray(self.dispersion_derivatives(eta, 0)[0].sum(axis=1))

    def slope_sums(self, raw: Floats, masses: Floats, prepared: Any) -> Floats:
        """Turn sums over nodes of the two results of `weigh` into sums of mass * f'."""
        return raw


def at_nodes(basis: Floats, coefficients: Floats) -> Floats:
    """Evaluate (m, ...) coefficients on a (q, m) basis, in one matrix product."""
    flat = basis @ coefficients.reshape(len(coefficients), -1)
    return flat.reshape(len(basis), *coefficients.shape[1:])
