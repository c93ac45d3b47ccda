"""What a likelihood needs to know about a response."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, TypeAlias

import numpy as np

from skmix._solvers.differences import derivative
from skmix._utils.typing import Floats

Triple: TypeAlias = tuple[Floats, Floats, Floats]

# The relative step of a fourth-order difference, for an error near 1e-11.
PARAMETER_STEP = 2e-3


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

        change = derivative(terms, PARAMETER_STEP * dispersion, order=4)
        return change[0], change[1], change[2]
