"""Means over the population of groups, whose variances were estimated too.

The mean of a cell is m(η, v) = E[mean(η + √v Z)], where v = Σ v_k adds up the variance
that each factor gives the cell. Since ∂m/∂v = ½ ∂²m/∂η², an error in v acts as one in η
that is a = ∂²m/∂η² / (2 ∂m/∂η) times as large. The standard error of η + a v is by the
delta method.

An estimated variance is skewed, so its part of the interval is not symmetric. Each of
η and the a v_k has its own distance d to a limit on either side, and the sum's is
√(dᵀCd), with C their correlations (Zou and Donner's method of variance estimates
recovery). v_k is taken to be a multiple of a chi-squared variable, less a constant, on
as many degrees of freedom as its factor has groups, less one. The error of η rests on
the same v_k, so it has Student's distribution, with Satterthwaite's degrees of freedom.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtri

from skmix._inference.contrasts import critical_value
from skmix._inference.reference_grid import ReferenceGrid
from skmix._model.fitted import FittedModel
from skmix._solvers.differences import derivative
from skmix._utils.typing import Floats, Mask

# The step of the fourth-order differences, for a relative error near 1e-9. Where η has
# units, it is in tenths of η.
_STEP = 0.01


def response_means(
    fitted: FittedModel, table: dict[str, Floats], variance: Floats | float = 0.0
) -> dict[str, Floats]:
    """Carry a table from the scale of the link to that of m, at a given v."""
    eta = table["estimate"]
    ends = np.sort([_mean(fitted, table[k], variance) for k in ("lower", "upper")], 0)
    return table | {
        "estimate": _mean(fitted, eta, variance),
        "se": table["se"] * np.abs(_slope(fitted, eta, variance)),
        "lower": ends[0],
        "upper": ends[1],
    }


@np.errstate(divide="ignore", invalid="ignore")
def population_means(
    fitted: FittedModel,
    grid: ReferenceGrid,
    rows: Floats,
    table: dict[str, Floats],
    alpha: float,
) -> dict[str, Floats]:
    """Return the table of m, given the cells' rows of the design and the table of η."""
    eta, (variances, covariance) = table["estimate"], _variances(fitted, grid, rows)
    total, covariance[:, 0, 0] = variances.sum(axis=1), table["se"] ** 2
    curvature = _in_eta(fitted, partial(_slope, fitted), eta, total)
    # Where the mean is flat to the last digit, no error matters.
    a = np.nan_to_num(curvature / _slope(fitted, eta, total) / 2, posinf=0, neginf=0)
    gains = np.column_stack([np.ones(len(a)), *[a] * len(fitted.terms)])

    def combined(multiples: Floats | float) -> Floats:
        """Return √(dᵀCd), where each d is a multiple of a standard error."""
        d = gains * multiples
        return np.sqrt(np.maximum(np.einsum("ci,cij,cj->c", d, covariance, d), 0))

    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)[:, 1:])
    df = np.array([max(len(term.effects.groups) - 1, 1) for term in fitted.terms])
    # v_k plus the constant, which is the noise in a group's effect, in standard errors.
    room = np.where(errors > 0, variances / errors, 0)
    scale = np.maximum(room, np.sqrt(df / 2))
    up = scale * (df / chdtri(df, 1 - alpha / 2) - 1)
    down = np.minimum(scale * (1 - df / chdtri(df, alpha / 2)), room)
    # The share of Var(η) that is due to each factor's mean effect.
    shares = np.fmin(variances / (df + 1) / covariance[:, 0, :1], 1)
    t, increasing = critical_value(1 / (shares**2 @ (1 / df)), alpha), a[:, None] > 0
    widened = {
        "se": combined(1.0),
        "lower": eta - combined(np.c_[t, np.where(increasing, down, up)]),
        "upper": eta + combined(np.c_[t, np.where(increasing, up, down)]),
    }
    return response_means(fitted, table | widened, total)


def _variances(
    fitted: FittedModel, grid: ReferenceGrid, rows: Floats
) -> tuple[Floats, Floats]:
    """Return each cell's v_k, and the covariance of η and those, but for Var(η)."""
    parameters, factors = fitted.parameters, fitted.columns.factors
    owners = np.repeat(np.arange(len(factors)), [len(f.entries[0]) for f in factors])
    positions, p = np.array(parameters.block("random")), rows.shape[1]
    known, values = np.nan_to_num(parameters.covariance), parameters.values[positions]

    def variance(move: float, unit: Floats) -> Any:
        moved = values + move * unit
        return grid.effect_variance(
            [f.covariance(moved[owners == k]) for k, f in enumerate(factors)]
        )

    # v is linear in Σ, and so in its parameters unless their structure is tied.
    gradient, step = (
        np.empty((len(rows), len(owners))),
        1e-6 * (np.abs(values).max() or 1),
    )
    for j, unit in enumerate(np.eye(len(owners))):
        gradient[:, j] = derivative(partial(variance, unit=unit), step)
    own = owners == np.arange(len(factors))[:, None]
    parts = gradient[:, None] * own  # (cells, factors, entries)
    covariance = np.zeros((len(rows), *[1 + len(factors)] * 2))
    covariance[:, 1:, 1:] = parts @ known[np.ix_(positions, positions)] @ parts.mT
    covariance[:, 0, 1:] = (rows @ known[:p, positions] * gradient) @ own.T
    covariance[:, 1:, 0] = covariance[:, 0, 1:]
    lacking = np.isnan(np.diag(parameters.covariance)[positions]) & (values != 0)
    doubts = fitted.diagnostics.unidentified | fitted.diagnostics.unbounded.any(axis=1)
    undetermined = lacking & doubts[positions]
    for k in np.unique(owners[lacking & ~undetermined]):
        chosen = lacking & ~undetermined & own[k]
        share = _noise(fitted, k, chosen[own[k]])
        covariance[:, 1 + k, 1 + k] += share * (gradient @ (values * chosen)) ** 2
    covariance[gradient[:, undetermined].any(axis=1)] = np.nan
    return np.maximum(parts @ values, 0), covariance


def _noise(fitted: FittedModel, k: int, entries: Mask) -> float:
    """Return Var(v) / v² for a singular block of a factor's Σ, which has no errors.

    It is 2 / Σ r², where r is the share of an effect's variance that a group's rows
    remove: exactly so for one normal effect, if the other parameters are known.
    """
    rows, columns = fitted.columns.factors[k].entries
    effects = rows[entries & (rows == columns)]
    left = fitted.terms[k].effects.sd[:, effects] ** 2
    shares = 1 - left / np.diag(fitted.covariances[k])[effects]
    return float(2 * len(effects) / np.sum(shares**2))


def _mean(fitted: FittedModel, eta: Floats, variance: Floats | float) -> Floats:
    known, sd = np.isfinite(eta), np.sqrt(variance) + np.zeros(len(eta))
    means = fitted.distribution.mean_curve.average(np.where(known, eta, 0), sd)
    return np.where(known, means, np.nan)


def _slope(fitted: FittedModel, eta: Floats, variance: Floats | float) -> Floats:
    return _in_eta(fitted, partial(_mean, fitted), eta, variance)


def _in_eta(
    fitted: FittedModel,
    function: Callable[[Floats, Floats | float], Floats],
    eta: Floats,
    variance: Floats | float,
) -> Floats:
    """Differentiate a function of η and v in η."""
    unit: Any = 1.0
    if not fitted.distribution.link.unitless:
        unit = np.where(size := np.sqrt(eta**2 + variance), size / 10, 1)
    slope = derivative(lambda h: function(eta + h * unit, variance), _STEP, order=4)
    return slope / unit
