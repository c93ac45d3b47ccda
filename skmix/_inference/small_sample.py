"""Degrees of freedom, by Satterthwaite's method and by Kenward and Roger's.

Both start from a `SmallSample`, which holds a root R of the coefficients' covariance
and the scaled derivatives S of that covariance in the variances (its ``slopes``). For a
contrast matrix L, let the rows of C be an orthonormal basis of the rows of LR, and let
D = C S Cᵀ for each S. A single contrast then has 2 / sum(D²) degrees of freedom by
either method. The methods differ in the information matrix that they use, and Kenward
and Roger's also widens the standard error.
"""

import numpy as np

from skmix._engines.multilevel import small_sample as multilevel
from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._engines.two_variance import small_sample as two_variance
from skmix._engines.two_variance.engine import TwoVarianceFit
from skmix._model.fitted import FittedModel, SmallSample
from skmix._utils.arguments import check_option
from skmix._utils.linalg import row_chunks
from skmix._utils.messages import warn
from skmix._utils.typing import Floats

METHODS = ("auto", "satterthwaite", "kenward-roger", "normal")
_NOT_SAVED = (
    "This model was saved without its rows by an earlier release, so it lacks what "
    "Satterthwaite's degrees of freedom need, so the normal distribution is used. "
    "Refit it to get them."
)


def is_linear(fitted: FittedModel) -> bool:
    """Tell whether the response and the effects are both normal."""
    return fitted.distribution.is_normal and isinstance(
        fitted, NormalEffectsFit | TwoVarianceFit
    )


def find_small_sample(fitted: FittedModel) -> tuple[SmallSample | None, str]:
    """Return what Satterthwaite's method needs, or why a linear model lacks it."""
    if not is_linear(fitted) or fitted.diagnostics.no_maximum:
        return None, ""
    if fitted.criterion == "penalised":
        return None, (
            "A penalty or a prior biases the estimates, so no t distribution holds for "
            "them, and the normal distribution is used."
        )
    if fitted.fixed.small_sample is not None:
        return fitted.fixed.small_sample, ""
    if fitted.design is None:
        return None, _NOT_SAVED
    if isinstance(fitted, TwoVarianceFit):
        return two_variance.satterthwaite(fitted), ""
    assert isinstance(fitted, NormalEffectsFit)
    return multilevel.satterthwaite(fitted), ""


def choose_small_sample(fitted: FittedModel, df: str) -> SmallSample | None:
    """Apply the argument ``df``; None stands for the normal distribution."""
    check_option(df, "df", METHODS)
    if df in METHODS[1:3]:
        _check_applies(fitted, df)
    if df == "normal" or fitted.diagnostics.no_maximum:
        return None
    if df == "kenward-roger":
        if isinstance(fitted, TwoVarianceFit):
            return two_variance.kenward_roger(fitted)
        assert isinstance(fitted, NormalEffectsFit)
        return multilevel.kenward_roger(fitted)
    small_sample, reason = find_small_sample(fitted)
    if reason == _NOT_SAVED:
        warn(reason, UserWarning)
    return small_sample


@np.errstate(divide="ignore", invalid="ignore")
def single_df(small_sample: SmallSample | None, contrasts: Floats) -> Floats:
    """Return the degrees of freedom of each row of a matrix."""
    if small_sample is None:
        return np.full(len(contrasts), np.inf)
    shares = np.empty(len(contrasts))
    for chunk in row_chunks(
        len(contrasts), small_sample.root.shape[1] * len(small_sample.slopes)
    ):
        rows = contrasts[chunk] @ small_sample.root
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        shares[chunk] = np.sum(
            np.sum(rows @ small_sample.slopes * rows, axis=2) ** 2, axis=0
        )
    return 2 / shares


@np.errstate(divide="ignore", invalid="ignore")
def joint_df(
    small_sample: SmallSample | None, contrasts: Floats
) -> tuple[float, float]:
    """Return a joint test's denominator degrees of freedom, and the scaling of F."""
    q = len(contrasts)
    if small_sample is None or q == 1:
        return float(single_df(small_sample, contrasts[:1])[0]), 1.0
    basis = np.linalg.qr((contrasts @ small_sample.root).T)[0]
    slopes = basis.T @ small_sample.slopes @ basis
    if small_sample.inflation is not None:
        return _kenward_roger(
            q, np.sum(np.trace(slopes, 0, 1, 2) ** 2), np.sum(slopes**2)
        )
    # Fai and Cornelius split the test into independent contrasts, and match the mean of
    # F. These are the ones that separate the strata, whatever the factors' coding.
    vectors = np.linalg.eigh((slopes @ slopes).sum(axis=0))[1]
    shares = np.sum(np.sum(vectors * (slopes @ vectors), axis=1) ** 2, axis=0)  # 2 / df
    if shares.max() >= 1:
        # F has no mean, and its tail is that of the contrast with the fewest degrees
        # of freedom. This joins the other case at 2, and is exact in one stratum.
        return float(2 / shares.max()), 1.0
    return float(2 * np.sum(1 / (1 - shares)) / np.sum(shares / (1 - shares))), 1.0


def _kenward_roger(q: int, a1: float, a2: float) -> tuple[float, float]:
    """Match F's first two moments, in the symbols of Kenward and Roger's section 4."""
    if np.isclose(a1, q * a2, rtol=1e-5, atol=0):  # one stratum, where F is exact
        return float(2 * q / a2), 1.0
    b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    inverse_mean = 1 - a2 / q
    inverse_rho = q * (1 - c2 * b) ** 2 * (1 - c3 * b) / (1 + c1 * b) / inverse_mean**2
    df = 4 + (q + 2) * inverse_rho / (q - inverse_rho)
    factor = df * inverse_mean / (df - 2)
    if not (df > 0 and factor > 0):
        warn(
            "Kenward and Roger's approximation has no solution for a test with so few "
            "groups, which is shown as NaN. Use df='satterthwaite'.",
            UserWarning,
        )
        return np.nan, np.nan
    return float(df), float(factor)


def _check_applies(fitted: FittedModel, df: str) -> None:
    start = f"df={df!r} does not apply"
    if not is_linear(fitted):
        raise ValueError(
            f"{start}: it is for linear models, whose response and effects are normal. "
            "Use df='normal', or conf_int()."
        )
    if fitted.criterion == "penalised":
        raise ValueError(
            f"{start}: a penalty or a prior biases the estimates. Refit without it, or "
            "use df='normal'."
        )
    if df == "kenward-roger" and fitted.columns.place("dispersion") is not None:
        raise ValueError(f"{start} with a dispersion formula. Use df='satterthwaite'.")
    if df == "kenward-roger" and fitted.criterion != "reml":
        raise ValueError(
            f"{start} to a fit by ML (maximum likelihood), since it needs REML's "
            "unbiased variances. Use df='satterthwaite', or a MixedEffectsRegressor "
            "with criterion='reml'."
        )
