"""Products with a block's random-effects design Z.

Row values have shape (n, g): the n rows of each of g groups. Group values have the
group axis last, as in `skmix._engines.stacked`. *Gathering* multiplies by Zᵀ, which
sums rows into their groups, and *scattering* multiplies by Z. A scattered result may
leave its row axis at length 1 to broadcast.
"""

import numpy as np

from skmix._utils.typing import Floats, Mask


class RandomDesign:
    """Any design: ``columns`` has shape (d, n, g)."""

    def __init__(self, columns: Floats) -> None:
        self.dimension = len(columns)
        self._columns = columns
        self._pairs = columns[:, None] * columns

    def select(self, groups: Mask) -> "RandomDesign":
        """Return some of the groups."""
        return RandomDesign(self._columns.compress(groups, -1))

    def scatter(self, matrix: Floats) -> Floats:
        """Return zᵀM for each row: (d, c, g) to (c, n, g)."""
        return np.einsum("ang,acg->cng", self._columns, matrix)

    def scatter_quadratic(self, matrix: Floats) -> Floats:
        """Return zᵀMz for each row: (d, d, g) to (n, g)."""
        return np.einsum("abng,abg->ng", self._pairs, matrix)

    def gather(self, values: Floats) -> Floats:
        """Return Σ z vᵀ for each group: (c, n, g) to (d, c, g)."""
        return np.einsum("ang,cng->acg", self._columns, values)

    def gather_quadratic(self, values: Floats) -> Floats:
        """Return Σ v zzᵀ for each group: (..., n, g) to (d, d, ..., g)."""
        return np.einsum("abng,...ng->ab...g", self._pairs, values)


class RandomIntercept(RandomDesign):
    """A column of ones, for which gathering is a sum and scattering is free."""

    def __init__(self, n_rows: int) -> None:
        self.dimension = 1
        self._ones = np.ones(n_rows)

    def select(self, groups: Mask) -> RandomDesign:
        """Return this design, which serves for any subset of the groups."""
        return self

    def scatter(self, matrix: Floats) -> Floats:
        """Return zᵀM for each row: (1, c, g) to (c, 1, g)."""
        return matrix.swapaxes(0, 1)

    def scatter_quadratic(self, matrix: Floats) -> Floats:
        """Return zᵀMz for each row: (1, 1, g) to (1, g)."""
        return matrix[0]

    def gather(self, values: Floats) -> Floats:
        """Return Σ z vᵀ for each group: (c, n, g) to (1, c, g)."""
        return (self._ones @ values)[None]

    def gather_quadratic(self, values: Floats) -> Floats:
        """Return Σ v zzᵀ for each group: (..., n, g) to (1, 1, ..., g)."""
        return (self._ones @ values)[None, None]
