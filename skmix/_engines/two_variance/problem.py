"""The map from the user's rows to the rotated ones, and the basis of the fixed part."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skmix._engines.scaling import Scaling, whiten
from skmix._engines.two_variance.matrices import Indicator, KnownCovariance, Noise
from skmix._engines.two_variance.rotation import Directions, Rotated, rotate
from skmix._model.design import Design
from skmix._model.fingerprint import row_probes
from skmix._model.labels import match_labels
from skmix._model.signature import describe_noise
from skmix._utils.messages import listing
from skmix._utils.typing import Floats

# The relative error of a residual that is left by rounding alone.
_ROUNDING = 100 * np.finfo(float).eps
# The limits on the relative error assumed in a null vector of a precision matrix. One
# that lies outside the span of X by less than its error counts as inside.
_EIGENVECTOR_ERROR = 1e-6, 1e-2


@dataclass(frozen=True)
class LinearProblem:
    """A design, with the matrices that go with its rows."""

    design: Design
    Z: Any  # an Indicator, or a dense or sparse array
    known: KnownCovariance
    noise: Noise

    @classmethod
    def build(cls, design: Design, known: KnownCovariance) -> Self:
        """Make Z from the groups if it is not given, and check it against Σs."""
        term, variances = design.term, design.variances
        variances = np.ones(len(design.y)) if variances is None else variances
        noise = Noise(variances, design.residual_root)
        if (Z := term.matrix) is not None:
            if known.covariance is not None and len(known.covariance) != Z.shape[1]:
                raise ValueError(
                    "random_covariance or random_precision has "
                    f"{len(known.covariance)} rows, but there are {Z.shape[1]} random "
                    "columns."
                )
            return cls(design, Z, known, noise)
        if known.levels is None:
            entries = None if term.intercept else term.slopes[:, 0]
            Z = Indicator(term.codes, entries, len(term.labels))
            return cls(design, Z, known, noise)
        if not term.grouped:
            raise ValueError(
                "random_covariance and random_precision need groups, random_columns or "
                "Z, to say which row has which effect. For one effect a row, pass the "
                "row numbers as groups."
            )
        positions = match_labels(term.labels, known.levels)
        if positions.min() < 0:
            raise ValueError(
                "random_covariance or random_precision has no row for the groups "
                f"{listing(term.labels[positions < 0])}. An array is indexed by "
                "the labels 0, 1, ...; a data frame by its own labels."
            )
        Z = Indicator(positions[term.codes], None, len(known.levels))
        return cls(design, Z, known, noise)

    @property
    def matrix(self) -> Any:
        """Z as a dense or sparse array."""
        return self.Z.to_sparse() if isinstance(self.Z, Indicator) else self.Z

    @property
    def n_effects(self) -> int:
        """The number of columns of Z."""
        return self.Z.n_columns if isinstance(self.Z, Indicator) else self.Z.shape[1]

    def signature(self, held: float | None) -> dict[str, Any]:
        """Return a fingerprint of ZΣsZᵀ and Σe, for comparing two fitted models."""
        design, covariance, noise = self.design, self.known.covariance, self.noise
        weights = design.weights
        if noise.factor is not None:
            sums = np.array([weights, weights * design.y]) @ noise.factor
            setting = "noise {:.8g} {:.8g}".format(*np.sum(sums**2, axis=1))
        else:  # if held, even a constant Σe matters
            rows = replace(design, variances=noise.variances)
            setting = describe_noise(rows, known=bool(held))
        setting += f" held at {held!r}" * bool(held)
        signature: dict[str, Any] = {"setting": setting}
        if design.term.matrix is not None or covariance is not None:
            probes = weights, weights * design.y, *row_probes(len(weights))
            totals = [self.matrix.T @ probe for probe in probes]
            forms = np.array(
                [s @ (s if covariance is None else covariance @ s) for s in totals]
            )
            signature |= {"grouping": forms[:2], "partition": forms[2:]}
        return signature

    def rotate(self, columns: Floats) -> tuple[Rotated, Directions]:
        """Rotate some columns, overwriting them."""
        weights, copies = self.design.weights, None
        term = self.design.term
        if term.matrix is None and not term.grouped and np.any(weights != 1):
            if weights.min() < 1 and np.ptp(self.noise.variances):
                raise ValueError(
                    "With one group a row and residual_covariance, sample_weight must "
                    "be 0, or at least 1."
                )
            weights, copies = np.ones(len(weights)), weights
        return rotate(columns, self.Z, self.known, self.noise, weights, copies)


@dataclass(frozen=True)
class FixedBasis:
    """The fixed part: the features, then the null space of a singular precision."""

    scaling: Scaling
    n_shown: int  # the intercept and the features
    free: Floats | None  # (q, k): the effects behind the other columns
    shift: Floats  # the solver's coefficients are relative to these
    rounding: float  # a sum of squared residuals below this is 0

    @classmethod
    def build(cls, problem: LinearProblem) -> tuple[Self, Floats]:
        """Scale the columns; also return [X y], with y as least-squares residuals."""
        design, intercept = problem.design, problem.design.columns.intercept
        features, weights = design.features, design.weights / problem.noise.variances
        scaling, free = whiten(features, weights, intercept=intercept), None
        if problem.known.null_space is not None:
            free = _identified(problem, scaling.apply(features), weights)
            features = np.column_stack([features, problem.matrix @ free])
            scaling = whiten(features, weights, intercept=intercept)
        columns = np.empty((len(features), scaling.transform.shape[1] + 1), order="F")
        fixed = scaling.apply(features, out=columns[:, :-1])
        shift = np.zeros(fixed.shape[1])
        np.subtract(design.y, design.offset, out=columns[:, -1])
        for _ in range(2):  # the columns are orthonormal only up to rounding
            step = (weights * columns[:, -1]) @ fixed / weights.sum()
            columns[:, -1] -= fixed @ step
            shift += step
        rounding = _ROUNDING**2 * float(weights @ design.y**2)
        n_shown = intercept + design.features.shape[1]
        return cls(scaling, n_shown, free, shift, rounding), columns

    @property
    def to_user(self) -> Floats:
        """The matrix from the solver's coefficients to those that are published."""
        return self.scaling.to_user[: self.n_shown]

    def parameters(self, coefficients: Floats, variances: Floats) -> Floats:
        """Return ``params_``, given the residual and the random variance."""
        return np.r_[self.to_user @ (self.shift + coefficients), variances[::-1]]


def _identified(problem: LinearProblem, design: Floats, weights: Floats) -> Floats:
    """Return the null directions of the precision that X does not span already.

    The effects are kept orthogonal to the remaining null directions. With an intercept,
    for example, they sum to 0.
    """
    null_space = problem.known.null_space
    assert null_space is not None
    columns = problem.matrix @ null_space
    size = np.sqrt(np.sum(weights @ columns**2))
    columns -= design @ (design.T * weights @ columns / weights.sum())
    weighted = np.sqrt(weights)[:, None] * columns
    _, values, turn = np.linalg.svd(weighted, full_matrices=False)
    error = np.clip(10 * problem.known.error, *_EIGENVECTOR_ERROR)
    return null_space @ turn[values > error * size].T
