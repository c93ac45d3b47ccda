"""The ML or REML criterion of a linear model whose rows' variances have a formula.

Given the variances v = exp(ψ), it is that of `skmix._engines.multilevel.linear`. With
e a row's residual from its fitted value, and h that value's variance given the rows,

    ∂ℓ/∂ψ = ((e² + h) / v - 1) / 2.

Under REML h includes the error of the coefficients, and under ML it does not.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from skmix._engines.composite.objective import CompositeObjective
from skmix._engines.composite.rows import CompositeParametrisation, CompositeRows
from skmix._engines.multilevel.linear import (
    LinearEvaluation,
    LinearLikelihood,
    LinearRows,
)
from skmix._engines.multilevel.objective import difference_information
from skmix._engines.normal_effects.optimum import Optimum
from skmix._engines.response import Response
from skmix._model.design import Design
from skmix._model.fitted import SmallSample
from skmix._solvers.differences import derivative
from skmix._solvers.quasi_newton import Point
from skmix._utils.linalg import block_diagonal, square_root
from skmix._utils.typing import Floats, Mask
from skmix.families import Gaussian
from skmix.families._distribution import Distribution

# The steps of the differences, in standard errors: of the gradient, and of XᵀV⁻¹X.
_GRADIENT_STEP, _STEP = 1e-6, 1e-4
_UNIT_VARIANCE = Response(Distribution.of(Gaussian()))  # at s = 0


@dataclass(frozen=True)
class _Evaluation(Point):
    gram: Floats  # XᵀV⁻¹X
    error_root: Floats  # of its inverse


class UnequalVariances(CompositeObjective):
    """The criterion over the mean's coefficients, those of ψ, and Λ."""

    n_points, rule_dimension = 1, 1

    def __init__(
        self, design: Design, model: CompositeParametrisation, *, restricted: bool
    ) -> None:
        self.rows = rows = CompositeRows.for_fit(design, model)
        self.structure, self.response = model.structure, model.response
        self.n_coefficients, self._restricted = len(rows.owners), restricted
        self._p = p = int(np.sum(rows.owners == 0))
        fixed, known = np.split(rows.features, [len(rows.owners)], axis=1)
        self._variance_columns = fixed[:, p:]
        self._offset, self._weights = known[:, 1], design.weights
        mean, y = fixed[:, :p] * model.units[0], design.y - known[:, 0]
        shift = np.linalg.lstsq(mean, y)[0]
        columns = np.vstack([mean.T, y - mean @ shift])
        self._linear = LinearRows.build(
            design, model.effect_columns(design), columns, shift
        )
        own = model.fixed.transform[model.columns.positions(0), :p]
        self._log_scale = replace(model.fixed, transform=own).log_scale

    @np.errstate(all="ignore")
    def evaluate(self, x: Floats) -> Point:
        """Return the value and the exact gradient; -inf if they cannot be had."""
        p, stop = self._p, self.n_coefficients
        variances = np.exp(self._offset + self._variance_columns @ x[p:stop])
        rows = self._linear.with_variances(self._weights, variances)
        point = LinearLikelihood(
            rows,
            self.structure,
            _UNIT_VARIANCE,
            np.zeros((p, p)),
            restricted=self._restricted,
            profiled=False,
            log_scale=self._log_scale,
        ).evaluate(np.r_[x[:p], x[stop:], 0])
        if not isinstance(point, LinearEvaluation):
            return Point(x, -np.inf, np.zeros(len(x)))
        left = rows.residuals(rows.columns, point.system.solve(rows.mixed)[1])
        squares = (np.append(rows.shift - x[:p], 1) @ left) ** 2
        if rows.random.columns:
            squares += rows.random.quadratic_forms(point.inverse.whole[1])
        if self._restricted:
            squares += np.sum((point.error_root.T @ left[:-1]) ** 2, axis=0)
        slopes = self._weights * (squares / variances - 1) @ self._variance_columns / 2
        gradient = np.r_[point.gradient[:p], slopes, point.gradient[p:-1]]
        return _Evaluation(
            x, point.value, gradient, point.gram[:p, :p], point.error_root
        )

    def rough_information(self, point: Point, n_points: int = 1) -> Floats:
        """Return minus the Hessian, differencing only in the variance parameters."""
        if not isinstance(point, _Evaluation):
            return np.full((len(point.x),) * 2, np.nan)
        rough = np.eye(len(point.x)) if self._known is None else self._known.copy()
        rough[: self._p, : self._p], others = point.gram, slice(self._p, None)
        self._known = difference_information(self, point, rough, others, _GRADIENT_STEP)
        return self._known

    def information(self, point: Point) -> Floats:
        """Return the same, along the axes of an earlier result."""
        if self._known is None:
            self.rough_information(point)
        return self.rough_information(point)

    def explore(self, point: Point) -> tuple[bool, Mask]:
        """Keep the only mode."""
        return False, np.zeros(0, dtype=bool)

    def with_errors(self, found: Optimum, point: Point) -> Optimum:
        """Give the coefficients the errors of generalised least squares, and its df."""
        assert isinstance(point, _Evaluation)
        p, other, root = self._p, copy(self), point.error_root
        errors = square_root(found.error_root[p:] @ found.error_root[p:].T)
        own = errors[: self.n_coefficients - p]
        whole = block_diagonal([root, square_root(own @ own.T)])
        slopes = np.zeros((errors.shape[1], *[whole.shape[1]] * 2))
        for slope, error in zip(
            slopes, np.pad(errors, [(p, 0), (0, 0)]).T, strict=True
        ):

            def gram(move: float, error: Floats = error) -> Floats:
                return getattr(
                    other.evaluate(point.x + move * error), "gram", point.gram
                )

            slope[:p, :p] = -root.T @ derivative(gram, _STEP) @ root
        return replace(
            found,
            error_root=block_diagonal([root, errors]),
            small_sample=SmallSample(whole, slopes),
        )
