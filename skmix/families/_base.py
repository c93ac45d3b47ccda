"""What a likelihood needs to know about a response."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from skmix._solvers.differences import derivative
from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats

Triple: TypeAlias = tuple[Floats, Floats, Floats]

# The relative step of a fourth-order difference, for an error near 1e-11.
_DISPERSION_STEP = 2e-3
# The trapezoid rule over a normal predictor: its step in eta, and its reach in SDs.
_STEP = 0.25
_REACH = 9.0
# Rows share a rule if their SDs round up to the same power of 2, up to this exponent.
_LARGEST_BAND = 6
# A response has probability 1 in the limit if its log density is within _CERTAIN of 0
# at a predictor of ±_FAR.
_CERTAIN, _FAR = 1e-9, 60.0
# If a log density f has |f'''| <= |f''|, a Newton step up to this length achieves at
# least a quarter of its predicted gain.
SELF_CONCORDANT_STEP = 1.5
# Closed forms that hold only for a class's own density. A user's subclass that changes
# the density or the mean gets the generic versions back.
_SHORTCUTS = (
    "dispersion_derivatives",
    "_average_mean",
    "_predictor_for",
    "_safe_step",
    "_cdf",
    "_variance",
    "_link_variance",
    "_normal",
    "_boundary",
)


class Family(ABC):
    """The distribution of one response given its linear predictor.

    A subclass defines `log_density`, `derivatives` and `mean`, and `sample` if it is
    to simulate. Each works element by element on arguments that broadcast against
    one another. ``trials`` is 1 unless the estimator was given trials, and
    ``dispersion`` is 1 unless `has_dispersion` is true.

    Attributes
    ----------
    has_dispersion : bool
        Whether the density has a positive parameter of its own to estimate.

    Examples
    --------
    An exponential response with a log link:

    >>> import numpy as np
    >>> from skmix.families import Family
    >>> class Exponential(Family):
    ...     def log_density(self, y, eta, trials, dispersion):
    ...         return -eta - y * np.exp(-eta)
    ...     def derivatives(self, y, eta, trials, dispersion):
    ...         ratio = y * np.exp(-eta)
    ...         return ratio - 1, -ratio, ratio
    ...     def mean(self, eta):
    ...         return np.exp(eta)
    ...     def sample(self, eta, trials, dispersion, rng):
    ...         return rng.exponential(np.exp(eta))
    >>> Exponential().log_density(2.0, 0.0, 1, 1)
    np.float64(-2.0)
    """

    has_dispersion: ClassVar[bool] = False

    # A dispersion of 0 is a distribution too, and may be the estimate.
    _dispersion_may_vanish: ClassVar[bool] = False
    # The family that this one becomes there.
    _boundary: ClassVar["Family | None"] = None
    # The values that y may take, if they are known.
    _support: ClassVar[Literal["real", "positive", "counts", "proportions"] | None] = (
        None
    )
    # y is normal with mean eta, so that Laplace's approximation is exact.
    _normal: ClassVar[bool] = False
    # The responses are whole numbers, or whole numbers over their trials.
    _discrete: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        built_in = cls.__module__.startswith("skmix.")
        if not built_in and vars(cls).keys() & {"log_density", "mean"}:
            for name in set(_SHORTCUTS) - vars(cls).keys():
                setattr(cls, name, vars(Family)[name])
            if "mean" in vars(cls) and "_link" not in vars(cls):
                setattr(cls, "_link", vars(Family)["_link"])  # noqa: B010

    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in vars(self).items() if k[0] != "_")
        return f"{type(self).__name__}({', '.join(settings)})"

    @abstractmethod
    def log_density(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Floats:
        """Return the log density or log probability of y, with every constant."""

    @abstractmethod
    def derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Return the first three derivatives of the log density in ``eta``."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """Return the expected response."""

    def sample(
        self, eta: Floats, trials: Any, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """Draw one response for each ``eta``, with a NumPy generator."""
        raise NotImplementedError(
            f"To simulate, {type(self).__name__} needs the method "
            "sample(eta, trials, dispersion, rng)."
        )

    def dispersion_derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Differentiate the log density and its first two derivatives in dispersion.

        By default this takes differences, which are good to about ten digits.
        """

        def terms(move: float) -> Floats:
            arguments = y, eta, trials, dispersion + move
            density, slopes = self.log_density(*arguments), self.derivatives(*arguments)
            return np.array(np.broadcast_arrays(density, *slopes[:2]))

        change = derivative(terms, _DISPERSION_STEP * dispersion, order=4)
        return change[0], change[1], change[2]

    @property
    @np.errstate(all="ignore")
    def _link(self) -> str:
        """The link's name. Of a user's family, only the identity is recognised."""
        probes = np.array([-3.0, 0.25, 7.0])
        return "identity" if np.array_equal(self.mean(probes), probes) else "other"

    @np.errstate(all="ignore")
    def _separation_signs(self, y: Floats, trials: Any) -> Floats:
        """Return ±1 for each y whose probability tends to 1 at eta = ±inf, else 0."""
        if self._support is not None:
            rising = (y == 1) & (self._support == "proportions")
            return rising - 1.0 * ((y == 0) & self._discrete)
        low, high = (
            np.abs(self.log_density(y, np.full(len(y), eta), trials, 1.0)) < _CERTAIN
            for eta in (-_FAR, _FAR)
        )
        return high - low * 1.0

    def _describe_misfit(self, y: Floats, weights: Floats) -> str | None:
        """Return a warning if y is valid for the family but ill suited to it."""
        return None

    def _safe_step(self) -> float:
        """Return the change in eta up to which a Newton step is sure to ascend."""
        return 0.02

    def _check(self, y: Floats, trials: Floats | None) -> None:
        """Refuse responses that the family cannot have."""
        return

    def _average_mean(self, eta: Floats, sd: Floats) -> Floats:
        """Return E[mean(eta + sd * Z)]; each row's rule depends on that row alone."""
        result = np.array(self.mean(eta), dtype=float)
        bands = np.ceil(np.log2(np.clip(sd, 0.5, 2**_LARGEST_BAND)))
        for band in np.unique(bands):
            # An exponential mean moves the integrand's peak out to z = sd.
            reach, step = _REACH + min(2**band, _REACH), _STEP / 2**band
            z = step * np.arange(-int(reach / step), int(reach / step) + 1)
            weights = step * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            members = np.flatnonzero((bands == band) & (sd > 0))
            for chunk in row_chunks(len(members), len(z)):
                rows = members[chunk]
                result[rows] = weights @ self.mean(eta[rows] + np.outer(z, sd[rows]))
        return result

    def _predictor_for(self, mean: Floats) -> Floats:
        """Invert `mean`, if that is known."""
        raise NotImplementedError

    def _variance(self, mean: Floats, trials: Any, dispersion: float) -> Floats:
        """Return the variance of y at a mean, if that is known."""
        raise NotImplementedError

    def _link_variance(self, mean: float, dispersion: float) -> float | None:
        """Return the residual variance on the scale of the link, if that is known."""
        return None

    def _cdf(self, y: Floats, eta: Floats, trials: Any, dispersion: float) -> Floats:
        """Return P(Y <= y), if that is known."""
        raise NotImplementedError


def require(valid: Any, y: Floats, rule: str) -> None:
    """Refuse y unless it is valid in every row."""
    if not np.all(valid):
        raise ValueError(rule.format(found=f"it holds {y[np.argmin(valid)]:g}"))
