"""The reasons not to trust a fit, and the parameters that they touch."""

from dataclasses import dataclass, field

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmix._estimator.glm import Separation
from skmix._estimator.response import Response
from skmix._messages import listing
from skmix._typing import Floats, Mask
from skmix.exceptions import CollinearityWarning, SeparationWarning

# Lavine and Hodges's M: a maximum less far below the best is a rival.
RIVAL = 7.0


@dataclass
class Doubts:
    """What limits the trust in a fit, gathered while its estimates are worked out."""

    names: list[str]
    no_error: Mask = field(init=False)  # parameters without a standard error
    unbounded: Mask = field(init=False)  # (n_params, 2): sides known to be infinite
    unidentified: Mask = field(init=False)  # whose estimates are one choice of many
    held: Mask = field(init=False)  # at 0, for want of any evidence
    warnings: list[tuple[str, type[Warning]]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.no_error = np.zeros(len(self.names), dtype=bool)
        self.unidentified = np.zeros(len(self.names), dtype=bool)
        self.held = np.zeros(len(self.names), dtype=bool)
        self.unbounded = np.zeros((len(self.names), 2), dtype=bool)

    def listing(self, chosen: Mask) -> str:
        """Name the parameters that a mask over the first few of them picks."""
        return listing(self.names[position] for position in np.flatnonzero(chosen))

    def raised(self, category: type[Warning]) -> bool:
        """Tell whether there is a warning of some kind."""
        return any(kind is category for _, kind in self.warnings)

    def at_limits(self, values: Floats) -> Floats:
        """Put infinity for estimates that stand in for it, and NaN if arbitrary."""
        falling, rising = self.unbounded.T
        values = np.where(self.unidentified, np.nan, values)
        finite = (falling == rising) | self.held
        return np.where(finite, values, np.where(rising, np.inf, -np.inf))

    def add_aliased(self, aliased: Mask) -> None:
        """Record the fixed effects that were dropped."""
        positions = np.flatnonzero(aliased)
        if len(positions):
            self.no_error[positions] = self.unbounded[positions] = True
            message = (
                f"Dropped from the fit, with a coefficient of 0: "
                f"{self.listing(aliased)}. Each is constant, or a linear "
                "combination of the columns before it. Remove it; for one-hot columns "
                "use OneHotEncoder(drop='first')."
            )
            self.warnings.append((message, CollinearityWarning))

    def add_separation(
        self, to_user: Floats, separation: Separation, cure: str
    ) -> None:
        """Record the coefficients that separation sends to infinity."""
        involved = moved_by(to_user, separation.undetermined, 1e-9)
        positions = np.flatnonzero(involved)
        rising = to_user[positions] @ separation.direction >= 0
        self.no_error[positions] = self.unbounded[positions, rising.astype(int)] = True
        names = self.listing(involved) or "the intercept"
        message = (
            f"Separation: {np.count_nonzero(separation.rows)} of "
            f"{len(separation.rows)} rows can be predicted perfectly, so there is no "
            f"finite estimate for {names}. The values shown are where "
            f"the likelihood stopped changing. {cure}"
        )
        self.warnings.append((message, SeparationWarning))

    def add_dispersion(self, response: Response, spread: Floats) -> bool:
        """Record a dispersion of 0; tell whether it leaves no maximum."""
        if not response.size:
            return False
        if response.may_vanish:
            self.no_error[-1] |= spread[0] == 0
        elif response.dispersion(spread) <= response.rounding:
            self.no_error[:] = True
            message = (
                "The model reproduces y exactly, so the likelihood has no maximum. The "
                "dispersion is 0 up to rounding, and there are no standard errors."
            )
            self.warnings.append((message, ConvergenceWarning))
            return True
        return False


def moved_by(jacobian: Floats, directions: Floats, tolerance: float) -> Mask:
    """Tell which rows of a Jacobian respond to any of some unit directions."""
    response = np.linalg.norm(jacobian @ directions, axis=1)
    return np.asarray(response > tolerance * np.linalg.norm(jacobian, axis=1))
