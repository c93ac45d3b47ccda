"""Laplace's approximation for any family and any factors, with its exact gradient.

With û the joint mode, f each row's log density, W = -f'' there, and M the matrix of
`elimination`,

    ℓ = sum(f) - ûᵀΣ⁻¹û / 2 - log|M| / 2.

The last term depends on a row's predictor η through W, with the derivative
c = f''' h / 2, where h is the row's leverage zᵀΛM⁻¹Λᵀz. The mode itself moves with the
parameters, and one more solve, δ = ΛM⁻¹ΛᵀZᵀc, accounts for that:

    ∂ℓ/∂η = f' + c - WZδ,    ∂ℓ/∂Σ = sum(aaᵀ + aãᵀ + ãaᵀ) / 2 - T / 2.

The last sum is over the levels, a = Σ⁻¹û, ã = Σ⁻¹δ, and T is as in `objective`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skmix._engines.multilevel.elimination import Elimination
from skmix._engines.multilevel.layout import Layout
from skmix._engines.multilevel.modes import ModeSearch
from skmix._engines.multilevel.objective import Evaluation, MultilevelObjective
from skmix._engines.multilevel.products import RandomDesign
from skmix._engines.multilevel.rows import Rows
from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._solvers.quasi_newton import Point, positive_definite, spectrum
from skmix._utils.linalg import block_diagonal, weighted_gram
from skmix._utils.typing import Floats


@dataclass(frozen=True)
class LaplaceEvaluation(Evaluation):
    """An evaluation with the rows' values at the mode, and the working linear model."""

    likelihood: "LaplaceLikelihood"
    eta: Floats
    curvatures: Floats  # W
    modes: Floats  # û, (1, q)

    @cached_property
    def regression(self) -> tuple[Floats, Floats]:
        """XᵀV⁻¹Z, and XᵀV⁻¹X + P."""
        likelihood, fixed = self.likelihood, self.likelihood.fixed
        sums = likelihood.random.gather(fixed.T, self.curvatures)
        spherical, effects = self.system.solve(sums)
        gram = weighted_gram(fixed, self.curvatures) - effects @ sums.T
        return self.system.scores(spherical), gram + likelihood.arrays.penalty

    @cached_property
    def error_root(self) -> Floats:
        """A square root of the inverse of XᵀV⁻¹X + P."""
        values, vectors = spectrum(self.regression[1])
        return vectors / np.sqrt(values)


class LaplaceLikelihood(MultilevelObjective):
    """The log-likelihood by Laplace's approximation.

    Each evaluation starts its search for the modes from those of the last one.
    """

    # Fewer than for a linear model: this information omits the block between β and Σ.
    scoring_steps = 2

    def __init__(
        self, arrays: ScaledRows, layout: Layout, structure: Covariance
    ) -> None:
        stops = np.cumsum([d for d, _ in layout.shapes], dtype=int)
        columns = np.split(np.ascontiguousarray(arrays.random.T), stops)[:-1]
        random = RandomDesign(layout, columns)
        super().__init__(random, structure, arrays.response, len(arrays.penalty))
        self.arrays, self.fixed = arrays, np.asfortranarray(arrays.fixed())
        self.step *= 10  # the inexact modes add noise to the gradient
        self._last: tuple[Elimination, Floats] | None = None

    @np.errstate(all="ignore")
    def evaluate(self, x: Floats) -> Point:
        """Return the value and the exact gradient; -inf if they cannot be had."""
        for last in [self._last, None][: 1 + (self._last is not None)]:
            try:
                point = self._evaluate(x, last)
            except np.linalg.LinAlgError:
                continue
            if np.isfinite(point.value + point.gradient.sum()):
                self._last = point.system, point.modes
                return point
        return Point(x, -np.inf, np.zeros(len(x)))

    @np.errstate(all="ignore")
    def rough_information(self, point: Point) -> Floats:
        """Return the information of the working linear model, block by block."""
        if not isinstance(point, LaplaceEvaluation):
            return np.full((len(point.x),) * 2, np.nan)
        _, cholesky, family_params = self.split(point.x)
        variates = self.apply(self.structure.jacobian(cholesky), point.scores)
        average = self.residual_precision(
            point, variates
        ) / 2 + self.cholesky_curvature(point)
        blocks = [point.regression[1], average]
        if self.response.size:
            curvature = self.response.differentiate(
                lambda s: (
                    self._family_slopes(point.eta, s, 0)[0] @ self.arrays.row_weights
                ),
                family_params,
            )
            blocks.append(positive_definite((curvature + curvature.T) / -2))
        return block_diagonal(blocks)

    def fixed_share(self, point: Evaluation) -> Floats:
        """Return RᵀXᵀV⁻¹Z, (p, q), where RRᵀ is the inverse of XᵀV⁻¹X + P."""
        assert isinstance(point, LaplaceEvaluation)
        return point.error_root.T @ point.regression[0]

    def rebalanced(self, point: Evaluation) -> tuple[Floats, Floats]:
        """Return Newton's step for the coefficients, and the same dispersion."""
        assert isinstance(point, LaplaceEvaluation)
        coefficients, _, family_params = self.split(point.x)
        step = point.error_root @ (
            point.gradient[: len(coefficients)] @ point.error_root
        )
        return coefficients + step / max(np.linalg.norm(step), 1), family_params

    def wide_effects(self, point: Evaluation, cholesky: Floats) -> Floats:
        """Return the working linear model's effects under another Λ."""
        assert isinstance(point, LaplaceEvaluation)
        products = point.products
        # Under a wide Λ, the prior no longer makes up for rows of negative weight.
        if point.curvatures.min() < 0:
            products = self.random.cross_products(np.abs(point.curvatures))
        sums = point.scores + products.times(self.layout, point.modes)
        system = Elimination(self.layout, products, self.roots(cholesky))
        return system.solve(sums)[1][0]

    def mode_slopes(self, point: LaplaceEvaluation) -> Floats:
        """Return û's derivative in each coordinate, (size, q)."""
        _, cholesky, family_params = self.split(point.x)
        direct = self.apply(self.structure.jacobian(cholesky), point.scores)
        pushes = [
            -self.random.gather(self.fixed.T, point.curvatures),
            -point.products.times(self.layout, direct),
        ]
        if self.response.size:
            slopes = self._family_slopes(point.eta, family_params, 1)[1]
            pushes.append(self.random.gather(slopes, self.arrays.row_weights))
        moves = point.system.solve(np.vstack(pushes))[1]
        moves[self.n_coefficients :][: len(direct)] += direct
        return moves

    def rows_at(self, parts: Parts) -> Rows:
        """Return the rows' density."""
        return Rows(self.arrays, self.fixed, parts)

    def _evaluate(
        self, x: Floats, last: tuple[Elimination, Floats] | None
    ) -> LaplaceEvaluation:
        arrays, layout = self.arrays, self.layout
        coefficients, cholesky, _ = parts = self.split(x)
        roots, rows = self.roots(cholesky), self.rows_at(parts)
        spherical, eta = ModeSearch(rows, self.random, roots).run(last)
        modes, (first, second, third) = (
            layout.each(roots, spherical),
            rows.derivatives(eta, 3),
        )
        products = self.random.cross_products(-second)
        system = Elimination(layout, products, roots)
        inverse = system.invert()
        leverages = self.random.quadratic_forms(inverse.whole[1])
        rates = rows.contract(third, leverages) / 2
        sums = self.random.gather(np.array([first, rates]))
        # The scores come from a Newton step, since Zᵀf' magnifies the modes' error.
        sums[:1] += products.times(layout, modes)
        solved, effects = system.solve(sums)
        scores, moved = (
            system.scores(solved),
            np.asarray(self.random.scatter(effects[1])),
        )
        shrinkage = arrays.penalty @ coefficients
        cost = np.sum(spherical**2) + system.log_determinant + shrinkage @ coefficients
        squares = self.outer(scores[:1], scores[:1] + 2 * scores[1:])
        squares, traces = (squares + squares.T) / 2, block_diagonal(inverse.traces)
        in_eta = first + rates + rows.contract(second, moved)
        in_fixed, in_family = rows.gradient(eta, in_eta, moved, leverages)
        slopes = in_fixed - shrinkage, (squares - traces) @ cholesky, in_family
        return LaplaceEvaluation(
            x=x,
            value=float(rows.total(eta) - cost / 2),
            gradient=self.structure.gradient(slopes, cholesky),
            system=system,
            products=products,
            inverse=inverse,
            scale=1.0,
            scores=scores[0],
            squares=squares,
            traces=traces,
            slopes=(squares - traces) / 2,
            error=self.value_error,
            likelihood=self,
            eta=eta,
            curvatures=-second,
            modes=modes,
        )

    def _family_slopes(self, eta: Floats, s: Floats, order: int) -> list[Floats]:
        return self.response.derivatives(
            self.arrays.y, eta, self.arrays.totals, s, order
        )
