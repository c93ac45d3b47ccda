"""The rows' log density f at some parameters, as Laplace's approximation needs it."""

import numpy as np

from skmix._engines.normal_effects.covariance import Parts
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._utils.typing import Floats


class Rows:
    """Rows with one predictor, η. Each f includes its row's weight."""

    def __init__(self, arrays: ScaledRows, fixed: Floats, parts: Parts) -> None:
        self._arrays, self._fixed, self._s = arrays, fixed, parts[2]
        self._distribution = distribution = arrays.response.at(self._s)
        self.offset = arrays.offset + fixed @ parts[0]  # η without the effects
        self.unit, self.safe_step = arrays.response.unit, distribution.safe_step
        self.limited = distribution.has_invalid_range

    def total(self, eta: Floats) -> float:
        """Return the sum of f."""
        rows = self._arrays
        densities = self._distribution.log_density(rows.y, eta, rows.totals)
        return float(rows.row_weights @ densities)

    def is_valid(self, eta: Floats) -> bool:
        """Tell whether every row has a mean, under a link that may give none."""
        return bool(eta.min() > 0 or self.total(eta) > -np.inf)

    def derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Return the first ``order`` derivatives of each row's f."""
        rows = self._arrays
        values = self._distribution.derivatives(rows.y, eta, rows.totals)
        return [rows.row_weights * each for each in values[:order]]

    def concave(self, second: Floats) -> Floats:
        """Return each row's f'' with the sign that a maximum needs."""
        return -np.abs(second)

    def contract(self, derivatives: Floats, changes: Floats) -> Floats:
        """Multiply each row's f'' or f''' by a change of η or of its square."""
        return derivatives * changes

    def gradient(
        self, eta: Floats, slopes: Floats, moved: Floats, leverages: Floats
    ) -> tuple[Floats, Floats]:
        """Return the gradient in the coefficients and in s, given ∂ℓ/∂η, Zδ and h."""
        rows, in_family = self._arrays, np.zeros(0)
        if len(self._s):
            own = rows.response.derivatives(rows.y, eta, rows.totals, self._s, 2)
            in_family = (
                own[0] + moved * own[1] + leverages * own[2] / 2
            ) @ rows.row_weights
        return slopes @ self._fixed, in_family
