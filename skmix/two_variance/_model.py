"""The link between the user's rows and the rotated ones."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skmix._estimator.groups import match_groups
from skmix._estimator.sample import Sample
from skmix._estimator.scaling import Scaling, whiten
from skmix._estimator.state import record
from skmix._messages import listing
from skmix._typing import Floats
from skmix.two_variance._matrices import Indicator, Noise, Structure
from skmix.two_variance._rotation import Directions, Rotated, rotate

# The relative error of a residual that is left by rounding alone.
_ROUNDING = 100 * np.finfo(float).eps
# The least and the most of a null direction that is put down to its own error.
_EIGENVECTOR_ERROR = 1e-6, 1e-2


@dataclass(frozen=True)
class Data:
    """A sample, with the matrices that go with its rows."""

    sample: Sample
    Z: Any  # an Indicator, or a dense or sparse array
    structure: Structure
    noise: Noise
    rows_are_groups: bool

    @classmethod
    def build(cls, sample: Sample, Z: Any, structure: Structure, noise: Noise) -> Self:
        """Make Z from the groups if it is not given, and check it against Σs."""
        if Z is not None:
            size = (
                Z.shape[1]
                if structure.covariance is None
                else len(structure.covariance)
            )
            if size != Z.shape[1]:
                raise ValueError(
                    f"random_covariance or random_precision has {size} rows, but there "
                    f"are {Z.shape[1]} random columns."
                )
            return cls(sample, Z, structure, noise, False)
        codes, size = sample.codes, len(sample.labels)
        if structure.levels is not None:
            positions = match_groups(sample.labels, structure.levels)
            if positions.min() < 0:
                raise ValueError(
                    "random_covariance or random_precision has no row for the groups "
                    f"{listing(sample.labels[positions < 0])}. An array is indexed by "
                    "the labels 0, 1, ...; a data frame by its own labels."
                )
            codes, size = positions[codes], len(structure.levels)
        return cls(
            sample, Indicator(codes, None, size), structure, noise, not sample.grouped
        )

    @property
    def matrix(self) -> Any:
        """Z as a dense or sparse array."""
        return self.Z.to_sparse() if isinstance(self.Z, Indicator) else self.Z

    @property
    def n_effects(self) -> int:
        """The number of columns of Z."""
        return self.Z.n_columns if isinstance(self.Z, Indicator) else self.Z.shape[1]

    def marks(self, *, held: bool) -> tuple[Floats | None, Floats | None]:
        """Return quadratic forms that tell ZΣsZᵀ and Σe from others, unless plain."""
        sample, covariance, noise = self.sample, self.structure.covariance, self.noise
        probes = sample.weights, sample.weights * sample.y
        design = errors = None
        if not isinstance(self.Z, Indicator) or covariance is not None:
            sums = [self.matrix.T @ probe for probe in probes]
            design = np.array(
                [s @ (s if covariance is None else covariance @ s) for s in sums]
            )
        if noise.factor is not None:
            errors = np.sum((np.array(probes) @ noise.factor) ** 2, axis=1)
        elif np.ptp(noise.variances) or held:  # then even a constant Σe matters
            errors = np.array([probes[0], probes[1] * sample.y]) @ noise.variances
        return design, errors

    def rotate(self, columns: Floats) -> tuple[Rotated, Directions]:
        """Rotate some columns, overwriting them."""
        weights, copies = self.sample.weights, None
        if self.rows_are_groups and np.any(weights != 1):
            if weights.min() < 1 and np.ptp(self.noise.variances):
                raise ValueError(
                    "With one group a row and residual_covariance, sample_weight must "
                    "be 0, or at least 1."
                )
            weights, copies = np.ones(len(weights)), weights
        return rotate(columns, self.Z, self.structure, self.noise, weights, copies)


@record("two-variance model")
@dataclass(frozen=True)
class Model:
    """The fixed part: the features, then what a singular precision leaves free."""

    scaling: Scaling
    n_shown: int  # the intercept and the features
    free: Floats | None  # (q, k): the effects behind the other columns
    shift: Floats  # the solver's coefficients are relative to these
    rounding: float  # a sum of squared residuals below this is 0

    @classmethod
    def build(cls, data: Data, *, intercept: bool) -> tuple[Self, Floats]:
        """Scale the columns; also return [X y], with least squares taken off y."""
        sample = data.sample
        features, weights = sample.features, sample.weights / data.noise.variances
        scaling, free = whiten(features, weights, intercept=intercept), None
        if data.structure.null_space is not None:
            free = _identified(data, scaling.apply(features), weights)
            features = np.column_stack([features, data.matrix @ free])
            scaling = whiten(features, weights, intercept=intercept)
        columns = np.empty((len(features), scaling.transform.shape[1] + 1), order="F")
        design = scaling.apply(features, out=columns[:, :-1])
        shift, columns[:, -1] = np.zeros(design.shape[1]), sample.y
        for _ in range(2):  # the columns are orthonormal only up to rounding
            step = (weights * columns[:, -1]) @ design / weights.sum()
            columns[:, -1] -= design @ step
            shift += step
        rounding = _ROUNDING**2 * float(weights @ sample.y**2)
        n_shown = intercept + sample.features.shape[1]
        return cls(scaling, n_shown, free, shift, rounding), columns

    @property
    def log_scale(self) -> float:
        """What log|XᵀX| gains in the user's units."""
        pivots = np.diag(self.scaling.transform[~self.scaling.aliased])
        return float(-2 * np.log(np.abs(pivots)).sum())

    @property
    def to_user(self) -> Floats:
        """The matrix from the solver's coefficients to those that are published."""
        return self.scaling.to_user[: self.n_shown]

    def parameters(self, coefficients: Floats, variances: Floats) -> Floats:
        """Return ``params_``, given the residual and the random variance."""
        return np.r_[self.to_user @ (self.shift + coefficients), variances[::-1]]

    def design(self, features: Floats, Z: Any) -> Floats:
        """Return the solver's fixed design; a Z of None leaves out the free effects."""
        if self.free is not None:
            none = np.zeros((len(features), self.free.shape[1]))
            features = np.column_stack([features, none if Z is None else Z @ self.free])
        return self.scaling.apply(features)

    def free_effects(self, coefficients: Floats) -> Floats | float:
        """Return the part of u that was estimated among the fixed effects."""
        if self.free is None:
            return 0.0
        hidden = self.scaling.to_user[self.n_shown :] @ (self.shift + coefficients)
        return self.free @ hidden


def _identified(data: Data, design: Floats, weights: Floats) -> Floats:
    """Return the null directions that the features do not span already.

    The effects stay orthogonal to the others: beside an intercept, they sum to 0.
    """
    null_space = data.structure.null_space
    assert null_space is not None
    columns = data.matrix @ null_space
    size = np.sqrt(np.sum(weights @ columns**2))
    columns -= design @ (design.T * weights @ columns / weights.sum())
    _, values, turn = np.linalg.svd(
        np.sqrt(weights)[:, None] * columns, full_matrices=False
    )
    error = np.clip(10 * data.structure.error, *_EIGENVECTOR_ERROR)
    return null_space @ turn[values > error * size].T
