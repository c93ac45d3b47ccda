"""From a criterion to the variances, the coefficients and their covariance."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from skmix._engines.two_variance.branch_and_bound import find_maxima
from skmix._engines.two_variance.criterion import Criterion
from skmix._utils.typing import Floats

_Kind = Literal["regular", "flat", "exact"]

_STEP = 1e-4  # for differences of exact slopes, in log ρ


@dataclass(frozen=True)
class RatioOptimum:
    """The global maximum, in the solver's units."""

    # "flat": the two variances cannot be told apart. "exact": nothing is left for
    # the residual, and the likelihood is unbounded.
    kind: _Kind
    ratio: float  # finite even if the residual variance is 0
    maxima: Floats  # (m, 3): residual variance, random variance, criterion
    coefficients: Floats
    coefficient_covariance: Floats
    variance_covariance: Floats  # (2, 2), residual first
    gap: float
    n_iter: int
    converged: bool = True

    @property
    def variances(self) -> Floats:
        """The residual and the random variance."""
        return self.maxima[0, :2]


def is_unbounded(criterion: Criterion) -> bool:
    """Tell whether f rises without end as the residual variance goes to 0."""
    reproduced = criterion.floor <= criterion.rounding
    return criterion.held is None and reproduced and criterion.residual_df > 0


def has_no_effect(criterion: Criterion) -> bool:
    """Tell whether a flat criterion is constant in σs².

    The other way to be flat is to depend only on a weighted sum of σs² and σe².
    """
    ratio = criterion.largest_ratio
    # As ρ grows, ρD' (see `criterion`) tends to the number of dimensions that Z adds to
    # X. For a flat criterion that is either 0 or all ν.
    added = ratio * criterion.parts(np.array([ratio])).D_slope[0]
    return bool(added <= criterion.df / 2)


def fit_criterion(
    criterion: Criterion, tol: float, max_iter: int, verbose: int = 0
) -> RatioOptimum:
    """Find the global maximum, or say that there is none."""
    nu, largest = criterion.df, criterion.largest_ratio
    plain = criterion.plain(restricted=criterion.restricted)
    total = plain.parts(np.zeros(1)).Q[0] + criterion.prior.d[0]
    if total <= criterion.rounding and criterion.held is None:
        return _finish(criterion, "exact", 0.0, [[0, 0, np.inf]], 0.0)
    if nu < 0 or (nu == 0 and criterion.held is None):
        raise ValueError(
            f"sample_weight holds frequencies, and they add up to only "
            f"{criterion.data.counts.sum():.3g} rows for {criterion.p} coefficients. "
            "Rescale them."
        )
    if is_unbounded(criterion):
        # In the limit, the other directions alone give the random variance.
        others = max(nu - criterion.residual_df, 1)
        random = largest * criterion.parts(np.array([largest])).Q[0] / others
        maximum = [0, random, np.inf]
        return _finish(criterion, "exact", largest, [maximum], random / largest)
    found = find_maxima(criterion, tol, max_iter, verbose)
    scales = criterion.scale(criterion.parts(found.ratios).Q)
    may_vanish = criterion.held is None and criterion.floor <= criterion.rounding
    residuals = np.where(may_vanish & (found.ratios >= largest), 0, scales)
    maxima = np.column_stack([residuals, scales * found.ratios, found.values])
    kind: _Kind = "flat" if found.flat else "regular"
    fit = _finish(criterion, kind, found.ratios[0], maxima, scales[0])
    return replace(fit, gap=found.gap, n_iter=found.n_iter, converged=found.converged)


def _finish(
    criterion: Criterion, kind: _Kind, ratio: float, maxima: list | Floats, scale: float
) -> RatioOptimum:
    coefficients, unscaled = criterion.least_squares(ratio)
    table, covariance = np.array(maxima, dtype=float), np.full((2, 2), np.nan)
    if kind != "exact":
        covariance = _variance_covariance(criterion, ratio, table[0, :2])
    return RatioOptimum(
        kind,
        float(ratio),
        table,
        coefficients,
        scale * unscaled,
        covariance,
        gap=np.inf,  # until a search bounds it
        n_iter=1,
        converged=False,
    )


def _variance_covariance(
    criterion: Criterion, ratio: float, variances: Floats
) -> Floats:
    """Invert the observed information, found in log e and log ρ."""
    nu, covariance = criterion.df, np.full((2, 2), np.nan)
    if criterion.held:
        covariance[0] = covariance[:, 0] = 0
    elif not variances.all():
        inner = int(variances.argmax())
        covariance[inner, inner] = 2 * variances[inner] ** 2 / nu
    if not variances.all():
        return covariance
    parts = criterion.parts(ratio * np.exp([-_STEP, 0, _STEP]))
    q_slopes = parts.ratio * parts.Q_slope / variances[0]
    slopes = parts.ratio * parts.D_slope + q_slopes
    curvature = (slopes[2] - slopes[0]) / (2 * _STEP)
    if criterion.held:
        covariance[1, 1] = (
            2 * variances[1] ** 2 / curvature if curvature > 0 else np.nan
        )
    if criterion.held or not nu * curvature > q_slopes[1] ** 2:
        return covariance
    information = 0.5 * np.array([[nu, -q_slopes[1]], [-q_slopes[1], curvature]])
    jacobian = variances[:, None] * np.array([[1, 0], [1, 1]])
    return jacobian @ np.linalg.inv(information) @ jacobian.T
