"""Student's t, for a response with outliers.

With the residual e = y - θ, the squared scale φ and τ = 1 / df, the log density is

    c(τ) - log(φ) / 2 - (1 + τ) log(1 + τ e² / φ) / 2τ,

which is written so that it is smooth down to τ = 0, where it is the normal one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtr

from skmix._utils.typing import Floats
from skmix.families._base import Triple
from skmix.families._continuous import LINKS_OF_REALS, REAL, SQUARED_SCALE, Gaussian
from skmix.families._declaration import Declaration, MayBeInfinite
from skmix.families._declared import DeclaredFamily
from skmix.families._special import LOG_2PI, log1p_gap, stirling_error, stirling_slope

# So many degrees of freedom are infinite for every purpose.
_NORMAL_DF = 1e100


@dataclass(frozen=True, repr=False)
class StudentT(DeclaredFamily):
    """A response with heavy tails, whose dispersion is its squared scale.

    Outliers move its fit far less than a Gaussian one. At infinite ``df`` it is the
    Gaussian family, and otherwise its variance is ``dispersion * df / (df - 2)``.

    Parameters
    ----------
    df : float, default=None
        The degrees of freedom. By default they are estimated.
    link : {"identity", "log", "inverse", "sqrt"}, default="identity"
        The function from the centre of the response to the linear predictor.

    Examples
    --------
    >>> from skmix.families import StudentT
    >>> StudentT(df=1).log_density(0.0, 0.0, 1, 1.0).round(4)
    np.float64(-1.1447)
    """

    df: float | None = None
    link: str = field(default="identity", kw_only=True)

    has_dispersion = True
    _declaration = Declaration(
        name="student_t",
        support=REAL,
        links=LINKS_OF_REALS,
        parameters=(SQUARED_SCALE, MayBeInfinite("df", start=8.0)),
        limit=Gaussian,
        heavy_tailed=True,
    )

    @property
    def _df(self) -> float:
        if self.df is None:
            raise ValueError("A density needs degrees of freedom: give StudentT a df.")
        return min(self.df, _NORMAL_DF)

    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Floats:
        df = self._df
        constant = stirling_error((df + 1) / 2) - stirling_error(df / 2)
        constant = (
            constant + (df * np.log1p(1 / df) - 1 - LOG_2PI - np.log(dispersion)) / 2
        )
        return constant - (df + 1) / 2 * np.log1p((y - theta) ** 2 / (df * dispersion))

    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        tau, residual = 1 / self._df, y - theta
        precision = 1 / (dispersion + tau * residual**2)
        # The share of the residual's own square in its denominator, from 0 to 1.
        share, weight = tau * residual**2 * precision, (1 + tau) * precision
        third = 2 * tau * residual * precision * weight * (4 * share - 3)
        return weight * residual, weight * (2 * share - 1), third

    def _dispersion_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        # f + log(φ) / 2 depends on e² / φ alone.
        first, second, third = self._derivatives(y, theta, trials, dispersion)
        residual, rate = y - theta, 1 / (2 * dispersion)
        return (
            rate * (residual * first - 1),
            rate * (residual * second - first),
            rate * (residual * third - 2 * second),
        )

    def _further_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any, order: int
    ) -> Sequence[Sequence[Floats]]:
        df, residual = self._df, y - theta
        tau, square = 1 / df, residual**2
        precision = 1 / (dispersion + tau * square)
        errors = stirling_slope((df + 1) / 2) / (1 + tau) ** 2 - stirling_slope(df / 2)
        own = log1p_gap(tau) - log1p_gap(tau * square / dispersion)
        own = (own + tau**2 * (square * precision + 4 * errors)) / 2
        if not order:
            return [[own]]
        share, pull = tau * square * precision, (1 + tau) * square * precision
        second = (1 - pull) * (2 * share - 1) + 2 * pull * (1 - share)
        rate = -(tau**2) * precision
        return [[own, rate * residual * (1 - pull), rate * second]]

    def _sample(
        self, theta: Floats, trials: Any, dispersion: Any, rng: np.random.Generator
    ) -> Floats:
        shape = np.broadcast(theta, dispersion).shape
        return theta + np.sqrt(dispersion) * rng.standard_t(self._df, shape)

    def _variance(self, mean: Floats, trials: Any, dispersion: Any) -> Floats:
        df = self._df
        return dispersion * np.full(np.shape(mean), df / (df - 2) if df > 2 else np.inf)

    def _cdf(self, y: Floats, theta: Floats, trials: Any, dispersion: Any) -> Floats:
        return stdtr(self._df, (y - theta) / np.sqrt(dispersion))
