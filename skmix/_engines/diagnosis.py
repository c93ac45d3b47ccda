"""Collection of a fit's diagnostics, worded alike for every engine."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from skmix._engines.regression import Separation
from skmix._engines.response import Response
from skmix._model.design import Design
from skmix._model.diagnostics import Diagnostics, Finding, Kind
from skmix._model.fitted import Parameters
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Mask

# A second local maximum is reported if its log-likelihood is within this distance of
# the highest. This is Lavine and Hodges's M.
CLOSE_MAXIMUM = 7.0
RUNNING_OFF = (
    "they predict the outcomes within groups almost perfectly, so the estimates are "
    "running off to infinity"
)
_HOW_TO_GROUP = (
    "To give groups, name their column of X with group_column=, or pass groups=."
)


class Diagnosis:
    """Collects `Diagnostics` while an engine works out its estimates."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.no_error, self.unidentified = np.zeros((2, len(names)), dtype=bool)
        self.unbounded = np.zeros((len(names), 2), dtype=bool)
        self.converged, self.separated, self.no_maximum = True, False, False
        self._findings: list[Finding] = []

    def add(self, kind: Kind, message: str) -> None:
        """Record a finding."""
        self._findings.append(Finding(kind, message))

    def listing(self, chosen: Mask) -> str:
        """List the names of the parameters in a mask, which may omit the last ones."""
        return listing(self.names[position] for position in np.flatnonzero(chosen))

    def check_grouping(
        self, design: Design, *, identified: bool, intended: bool
    ) -> None:
        """Record missing groups, and groups that cannot show a random effect."""
        if not identified:
            message = (
                f"{describe_single_rows(design)}, so the fit is an ordinary regression "
                "with a variance of 0."
            )
            if not (design.term.grouped or intended):
                message = f"No groups were given. {message} {_HOW_TO_GROUP}"
            self.add("groups", message)
        elif not (design.term.grouped or intended):
            self.add(
                "groups",
                f"No groups were given, so each row is a group. {_HOW_TO_GROUP} "
                "If one group a row is what you want, set row_effects=True.",
            )

    def add_aliased(self, design: Design, aliased: Mask) -> None:
        """Record the fixed effects that were dropped."""
        if len(positions := np.flatnonzero(aliased)):
            self.no_error[positions] = self.unbounded[positions] = True
            self.add(
                "collinearity",
                "Dropped from the fit, with a coefficient of 0: "
                f"{self.listing(aliased)}. Each is constant, or a linear combination "
                f"of the columns before it. {design.columns.cure_for_aliasing()}",
            )

    def add_infinite(self, message: str) -> None:
        """Record that some estimate is really infinite."""
        self.separated = True
        self.add("separation", message)

    def add_separating_effects(self, cause: str) -> None:
        """Record that the random effects separate the outcomes."""
        self.no_error[:] = self.no_maximum = True
        self.add_infinite(
            f"Separation by the random effects: {cause}. The values shown depend on "
            "the number of quadrature points. These data need a simpler model, such as "
            "a regression with one row for each group."
        )

    def add_separation(
        self, to_user: Floats, separation: Separation, cure: str
    ) -> None:
        """Record the coefficients that separation sends to infinity."""
        involved = moved_by(to_user, separation.undetermined, 1e-9)
        positions = np.flatnonzero(involved)
        increasing = to_user[positions] @ separation.direction >= 0
        self.no_error[positions] = self.unbounded[positions, increasing.astype(int)] = (
            True
        )
        self.add_infinite(
            f"Separation: {separation.counts[0]} of "
            f"{separation.counts[1]} rows {separation.cause}, so there is no "
            f"finite estimate for {self.listing(involved) or 'the intercept'}. The "
            f"values shown are where the likelihood stopped changing. {cure}"
        )

    def add_unconverged(self, message: str) -> None:
        """Record that the search did not reach a maximum, or cannot prove it."""
        self.converged = False
        self.add("convergence", message)

    def add_exact(self, noun: str) -> None:
        """Record that the model reproduces y."""
        self.no_error[:] = self.no_maximum = True
        self.add_unconverged(
            f"The model reproduces y exactly, so the likelihood has no maximum. The "
            f"{noun} is 0 up to rounding, and there are no standard errors."
        )

    def check_family(self, response: Response, s: Floats) -> bool:
        """Record parameters at their limits; tell if the likelihood is unbounded."""
        self.no_error[len(self.names) - len(s) :] |= response.even & (s == 0)
        free = response.has_dispersion and not response.may_vanish
        if exact := free and response.dispersion(s) <= response.rounding:
            self.add_exact("dispersion")
        return exact

    def add_maxima(
        self, drops: list[float], place: Iterable[tuple[str, float]], advice: str
    ) -> None:
        """Record that there are other local maxima, if the second highest is close.

        ``drops`` holds how far each is below the fit in log-likelihood, in ascending
        order. ``place`` holds the names and values of the parameters at the first.
        """
        if drops and drops[0] < CLOSE_MAXIMUM:
            values = ", ".join(f"{name} = {value:.4g}" for name, value in place)
            self.add(
                "maxima",
                f"The likelihood has at least {len(drops) + 1} different maxima. The "
                f"fit is the highest; the next is only {max(drops[0], 0):.3g} lower, "
                f"at {values}. {advice}",
            )

    def conclude(
        self,
        design: Design,
        values: Floats,
        covariance: Floats,
        positive: Mask,
        *,
        blocks: dict[str, int],
        singular: bool,
        n_iter: int,
    ) -> dict[str, Any]:
        """Return the `FittedModel` fields that come from the design and diagnosis."""
        covariance = np.where(
            self.no_error | self.no_error[:, None], np.nan, covariance
        )
        flags = self.converged, singular, self.separated, self.no_maximum, n_iter
        return {
            "columns": design.columns,
            "family": design.family,
            "design": design,
            "n_rows": design.total_weight,
            "parameters": Parameters(self.names, blocks, values, covariance, positive),
            "diagnostics": Diagnostics(
                *flags, self.unbounded, self.unidentified, tuple(self._findings)
            ),
        }


def describe_single_rows(design: Design) -> str:
    """Return the message for a one-term design whose groups are single rows."""
    of = f" of '{design.term.factor}'" if design.term.factor else ""
    return f"Each group{of} is a single row, which cannot show a random effect"


def moved_by(jacobian: Floats, directions: Floats, tolerance: float) -> Mask:
    """Tell which parameters change along any of some unit directions.

    Each row of ``jacobian`` is a parameter's gradient. ``tolerance`` is relative to the
    norm of that row.
    """
    response = np.linalg.norm(jacobian @ directions, axis=1)
    return np.asarray(response > tolerance * np.linalg.norm(jacobian, axis=1))
