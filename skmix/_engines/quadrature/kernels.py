"""A block's responses, and all arithmetic on them that depends on the family.

Write f for a row's log density as a function of its predictor η, times the row's
weight. Row values have shape (n, g), or (q, n, g) at q nodes. Rows that only pad a
group to the block's size have weight 0. A *mass* is one node's term in a group's
quadrature sum (see `nodes`), and s holds the family's k parameters, whose axis comes
first.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, TypeAlias

import numpy as np

from skmix._engines.response import Response
from skmix._utils.typing import Floats

# The masses, an array for `Kernel.slope_sums`, and any Σ ∂f/∂s at each node.
Weighed: TypeAlias = tuple[Floats, Floats, Floats | None]


class Kernel:
    """The generic kernel, which works for any family."""

    def __init__(
        self, response: Response, y: Floats, weights: Floats, trials: Any
    ) -> None:
        self.response, self.family_params = response, np.zeros(response.size)
        self.y, self.weights, self.trials = y, weights, trials
        self._distribution = response.distribution

    def at(self, family_params: Floats) -> "Kernel":
        """Return the kernel at some parameters of the family."""
        other = copy(self)
        other.family_params = family_params
        other._distribution = self.response.at(family_params)
        return other

    def log_density(self, eta: Floats) -> Floats:
        """Return Σ f over each group's rows; -inf where the family overflows."""
        values = self._distribution.log_density(self.y, eta, self.trials)
        sums = np.einsum("...ng,ng->...g", values, self.weights)
        return np.where(sums < np.inf, sums, -np.inf)

    def derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Return the first ``order`` derivatives of each row's f."""
        values = self._distribution.derivatives(self.y, eta, self.trials)
        return self._weighted(values[:order], eta, eta.shape)

    def concave(self, second: Floats) -> Floats:
        """Return each row's f'' with the sign that a maximum needs."""
        return -np.abs(second)

    def contract(self, derivatives: Floats, changes: Floats) -> Floats:
        """Multiply each row's f'' or f''' by a change of η or of its square."""
        return derivatives * changes

    def family_derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Differentiate f, f' and f'' in s, up to ``order``."""
        values = self.response.derivatives(
            self.y, eta, self.trials, self.family_params, order
        )
        return self._weighted(values, eta, values[0].shape)

    def _weighted(
        self, values: Any, eta: Floats, shape: tuple[int, ...]
    ) -> list[Floats]:
        results = [np.multiply(v, self.weights, out=np.empty(shape)) for v in values]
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

        If the family has parameters, there follow Σ ∂f/∂s, ∂f'/∂s and Σ ∂²f/∂s².
        """
        eta, here = at_nodes(basis, predictor), self.family_params
        terms = [np.exp(log_factors + self.log_density(eta)), *self.derivatives(eta, 2)]
        if not self.response.size:
            return terms
        own, mixed = self.family_derivatives(eta, 1)
        curvature = self.response.differentiate(lambda s: self.at(s)._scores(eta), here)
        return [*terms, own.sum(axis=-2), mixed, curvature]

    def _scores(self, eta: Floats) -> Floats:
        return np.asarray(self.family_derivatives(eta, 0)[0].sum(axis=-2))

    def slope_sums(self, raw: Floats, masses: Floats, prepared: Any) -> Floats:
        """Turn sums over nodes of the two results of `weigh` into sums of mass * f'."""
        return raw


def at_nodes(basis: Floats, coefficients: Floats) -> Floats:
    """Evaluate (m, ...) coefficients on a (q, m) basis, in one matrix product."""
    flat = basis @ coefficients.reshape(len(coefficients), -1)
    return flat.reshape(len(basis), *coefficients.shape[1:])
