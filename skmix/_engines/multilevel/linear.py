"""The ML or REML criterion of a linear mixed model, with its exact gradient.

For n rows with the weights W and the residual variance σ², let V = ZΣZᵀ + σ²W⁻¹ and
e = y - Xβ. Let M be the matrix of `elimination` for the relative factor Λ / σ, and P
the ridge penalty. Then

    -2ℓ = n log 2πσ² - log|W| + log|M| + eᵀV⁻¹e + βᵀPβ,

to which REML adds log|XᵀV⁻¹X / 2π|. The rows enter through their cross-products alone.
Scaling Σ and σ² together leaves M as it is, which gives the derivative in σ².
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from skmix._engines.multilevel.elimination import Elimination
from skmix._engines.multilevel.layout import Layout
from skmix._engines.multilevel.objective import Evaluation, MultilevelObjective
from skmix._engines.multilevel.products import Blocks, RandomDesign
from skmix._engines.normal_effects.covariance import Covariance
from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.response import Response
from skmix._model.design import Design
from skmix._solvers.quasi_newton import Point
from skmix._utils.linalg import block_diagonal, weighted_gram
from skmix._utils.typing import Floats

# Residual sums of squares are found by subtraction. If one is below this share of the
# total, for y or for a column of X, too many digits have cancelled. It is then computed
# from the residuals themselves.
_LEFT_OF_Y, _LEFT_OF_X = 1e-4, 1e-7
_EPS = np.finfo(float).eps
# The steps of iterative refinement in the test for an exact fit.
_REFINEMENTS = 6


@dataclass(frozen=True)
class LinearRows:
    """The solver's rows, and their cross-products."""

    random: RandomDesign
    columns: Floats  # [X y]ᵀ, (p + 1, n_rows), with y's regression on X taken off
    shift: Floats  # the coefficients of that regression
    weights: Floats  # W: frequencies times precisions
    n_rows: float
    log_variances: float  # -log|W|, with each row repeated by its frequency
    products: Blocks  # ZᵀWZ
    mixed: Floats  # [X y]ᵀWZ, (p + 1, q)
    gram: Floats  # [X y]ᵀW[X y]

    @classmethod
    def build(
        cls, design: Design, random: list[Floats], columns: Floats, shift: Floats
    ) -> Self:
        """Form the cross-products of each term's columns, and of [X y]."""
        Z = RandomDesign(Layout(design.terms, [len(z) for z in random]), random)
        return cls._of(Z, columns, shift, design.weights, design.variances)

    def with_variances(self, frequencies: Floats, variances: Floats) -> Self:
        """Form them again, for rows of other variances."""
        return self._of(self.random, self.columns, self.shift, frequencies, variances)

    @classmethod
    def _of(
        cls,
        Z: RandomDesign,
        columns: Floats,
        shift: Floats,
        frequencies: Floats,
        variances: Floats | None,
    ) -> Self:
        weights, log_variances = frequencies, 0.0
        if variances is not None:
            log_variances = float(weights @ np.log(variances))
            weights = weights / variances
        return cls(
            random=Z,
            columns=columns,
            shift=shift,
            weights=weights,
            n_rows=float(frequencies.sum()),
            log_variances=log_variances,
            products=Z.cross_products(weights),
            mixed=Z.gather(columns, weights),
            gram=weighted_gram(columns.T, weights),
        )

    @classmethod
    def for_fit(cls, design: Design, model: Parametrisation) -> Self:
        """Scale the training rows."""
        p, unit = model.fixed.transform.shape[1], model.response.unit
        columns, shift = np.empty((p + 1, len(design.y))), np.zeros(p)
        fixed = model.fixed.apply(design.features, out=columns[:p].T)
        columns[p] = design.y - design.offset - model.response.level
        shares = design.weights / (design.weights.sum() * unit**2)
        for _ in range(2):  # the columns are orthogonal only up to rounding
            shift += (step := (shares * columns[p]) @ fixed)
            columns[p] -= fixed @ step
        return cls.build(design, model.effect_columns(design), columns, shift)

    def residuals(self, columns: Floats, effects: Floats) -> Floats:
        """Return column - Zu for each pair of a column and a vector of effects u."""
        pairs = zip(columns, effects, strict=True)
        return np.array([column - self.random.scatter(u) for column, u in pairs])


@dataclass(frozen=True)
class LinearEvaluation(Evaluation):
    """An evaluation with the generalised least-squares fit at that point."""

    coefficients: Floats
    gram: Floats  # [X y]ᵀV⁻¹[X y]
    mixed: Floats  # [X y]ᵀV⁻¹Z
    error_root: Floats  # of the inverse of XᵀV⁻¹X + P
    # The weighted sum of squares of e - Zû over σ², and its expected value. Half their
    # difference is the derivative of ℓ in log σ².
    residual_square: float
    residual_trace: float


class LinearLikelihood(MultilevelObjective):
    """The criterion; its vector omits the coefficients if they are ``profiled``."""

    def __init__(
        self,
        rows: LinearRows,
        structure: Covariance,
        response: Response,
        penalty: Floats,
        *,
        restricted: bool,
        profiled: bool = True,
        log_scale: float = 0.0,  # see `Scaling.log_scale`
    ) -> None:
        p = len(rows.shift)
        super().__init__(rows.random, structure, response, 0 if profiled else p)
        self.rows, self.penalty, self.restricted = rows, penalty, restricted
        self.df = rows.n_rows - restricted * p
        self._constant = self.df * np.log(2 * np.pi) + rows.log_variances
        self._constant += restricted * log_scale
        self._least = np.diag(rows.gram) * np.r_[np.full(p, _LEFT_OF_X), _LEFT_OF_Y]

    @classmethod
    def for_fit(cls, design: Design, model: Parametrisation, **options: bool) -> Self:
        """Return the criterion of the training rows."""
        rows, log_scale = LinearRows.for_fit(design, model), model.fixed.log_scale
        return cls(
            rows,
            model.structure,
            model.response,
            model.penalty,
            log_scale=log_scale,
            **options,
        )

    @np.errstate(all="ignore")
    def evaluate(self, x: Floats) -> Point:
        """Return the value and the exact gradient; -inf if they cannot be had."""
        try:
            point = self._evaluate(x)
            if np.isfinite(point.value + point.gradient.sum()):
                return point
        except np.linalg.LinAlgError:
            pass
        return Point(x, -np.inf, np.zeros(len(x)))

    def rough_information(self, point: Point) -> Floats:
        """Return the average information."""
        if not isinstance(point, LinearEvaluation):
            return np.full((len(point.x),) * 2, np.nan)
        _, cholesky, family_params = self.split(point.x)
        # The working variate of σ² is a multiple of e - Zû. Its part in û is handled as
        # a change of Σ, and its part in e is added below.
        rate = self.response.slopes(family_params)[0] / point.scale
        changes = [
            self.structure.jacobian(cholesky),
            -rate * (cholesky @ cholesky.T)[None],
        ]
        variates = self.apply(np.concatenate(changes), point.scores)
        gram = self.precision_times(point, variates) @ variates.T
        residual = np.append(self.rows.shift - point.coefficients, 1)
        with_residual, with_fixed = (
            variates @ point.scores,
            point.mixed[:-1] @ variates.T,
        )
        with_residual[-1] += rate / 2 * residual @ point.gram @ residual
        gram[-1] += rate * with_residual
        gram[:, -1] += rate * with_residual
        with_fixed[:, -1] += rate * point.gram[:-1] @ residual
        with_fixed = point.error_root.T @ with_fixed
        information = (gram + gram.T) / 4 - with_fixed.T @ with_fixed / 2
        information[:-1, :-1] += self.cholesky_curvature(point)
        misfit = abs(point.residual_square - point.residual_trace) / 2
        curvature = 2 * self.response.dispersion_unit / point.scale
        information[-1, -1] += misfit * (curvature if self.response.may_vanish else 1)
        if not self.n_coefficients:
            return information
        return block_diagonal([point.gram[:-1, :-1] + self.penalty, information])

    def information(self, point: Point) -> Floats:
        """Return minus the Hessian, differencing only in the variance parameters."""
        p = self.n_coefficients
        if (
            self.response.may_vanish
            or self.penalty.any()
            or self.structure.tied
            or not isinstance(point, LinearEvaluation)
        ):
            return self._differenced(point, slice(p, None))
        # Scaling Σ and σ² together only divides the sums of squares, which gives the
        # column of log σ² from those of Λ.
        information = self._differenced(point, slice(p, -1))
        column = -information[:, p:-1] @ point.x[p:-1] / 2
        information[:p, -1] = information[-1, :p] = column[:p] + point.gradient[:p]
        information[-1, -1] = column[-1] + point.residual_square / 2
        return information

    def rebalanced(self, point: Evaluation) -> tuple[Floats, Floats]:
        """Return the same coefficients, and the Fellner-Schall update of σ² as an s."""
        assert isinstance(point, LinearEvaluation)
        ratio = point.residual_square / max(point.residual_trace, _EPS)
        dispersion = point.scale * min(max(ratio, 1e-3), 1e3)
        return self.split(point.x)[0], self.response.starting_param(dispersion)

    def fixed_share(self, point: Evaluation) -> Floats:
        """Return RᵀXᵀV⁻¹Z, (p, q), where RRᵀ is the inverse of XᵀV⁻¹X + P."""
        assert isinstance(point, LinearEvaluation)
        return point.error_root.T @ point.mixed[:-1]

    def wide_effects(self, point: Evaluation, cholesky: Floats) -> Floats:
        """Return the effects' means under another Λ, at a point's coefficients."""
        assert isinstance(point, LinearEvaluation)
        rows = self.rows
        system = Elimination(
            self.layout, rows.products, self.roots(cholesky / np.sqrt(point.scale))
        )
        residual = np.append(rows.shift - point.coefficients, 1)
        return system.solve((residual @ rows.mixed)[None])[1][0]

    def reproduces(self, point: LinearEvaluation) -> bool:
        """Tell, from a point whose σ² is tiny, whether X and Z span y."""
        rows, residual, root = self.rows, self.rows.columns[-1:], point.error_root
        for _ in range(_REFINEMENTS):
            _, effects = point.system.solve(rows.random.gather(residual, rows.weights))
            with_fixed = rows.columns[:-1] @ (rows.weights * residual[0])
            with_fixed -= rows.mixed[:-1] @ effects[0]
            step = root @ (root.T @ with_fixed) / point.scale
            residual = residual - step @ rows.columns[:-1]
            effects -= point.system.solve((step @ rows.mixed[:-1])[None])[1]
            residual = rows.residuals(residual, effects)
        return bool(
            rows.weights @ residual[0] ** 2 <= rows.n_rows * self.response.rounding
        )

    def _evaluate(self, x: Floats) -> LinearEvaluation:
        rows, penalty = self.rows, self.penalty
        coefficients, cholesky, family_params = self.split(x)
        scale = self.response.dispersion(family_params)
        system = Elimination(
            self.layout, rows.products, self.roots(cholesky / scale**0.5)
        )
        spherical, effects = system.solve(rows.mixed)
        gram = rows.gram - effects @ rows.mixed.T
        error = _EPS * rows.gram[-1, -1] / scale
        if (gram.diagonal() < self._least).any():
            left = rows.residuals(rows.columns, effects)
            gram, error = (
                weighted_gram(left.T, rows.weights) + spherical @ spherical.T,
                0,
            )
        gram, mixed = gram / scale, system.scores(spherical) / scale
        root = _inverse_root(gram[:-1, :-1] + penalty)
        if not self.n_coefficients:
            coefficients = rows.shift + root @ (
                (gram[-1, :-1] - penalty @ rows.shift) @ root
            )
        residual = np.append(rows.shift - coefficients, 1)
        scores, with_residual = (residual @ mixed)[None], gram @ residual
        deviance, shrinkage = residual @ with_residual, penalty @ coefficients
        value = rows.n_rows * np.log(scale) + system.log_determinant + deviance
        value += shrinkage @ coefficients + self._constant
        inverse = system.invert()
        squares, traces = (
            self.outer(scores, scores),
            block_diagonal(inverse.traces) / scale,
        )
        if self.restricted:
            value -= 2 * np.log(root.diagonal()).sum()
            explained = root.T @ mixed[:-1]
            traces -= self.outer(explained, explained)
        slopes, covariance = (squares - traces) / 2, cholesky @ cholesky.T
        square = deviance - np.vdot(squares, covariance)
        trace = self.df - np.vdot(traces, covariance)
        in_fixed = (with_residual[:-1] - shrinkage)[: self.n_coefficients]
        in_family = self.response.slopes(family_params) * (square - trace) / (2 * scale)
        in_parts = in_fixed, 2 * slopes @ cholesky, in_family
        return LinearEvaluation(
            x=x,
            value=-float(value) / 2,
            gradient=self.structure.gradient(in_parts, cholesky),
            system=system,
            inverse=inverse,
            products=rows.products,
            scale=scale,
            scores=scores[0],
            squares=squares,
            traces=traces,
            slopes=slopes,
            error=max(4 * error, self.value_error),
            coefficients=coefficients,
            gram=gram,
            mixed=mixed,
            error_root=root,
            residual_square=square,
            residual_trace=trace,
        )


def _inverse_root(matrix: Floats) -> Floats:
    """Return the upper triangular R with RRᵀ the inverse of a definite matrix."""
    if not len(matrix):
        return matrix
    cholesky, failed = lapack.dpotrf(matrix)
    if failed:
        raise np.linalg.LinAlgError("The coefficients' information is not definite.")
    return np.asarray(lapack.dtrtri(cholesky)[0])
