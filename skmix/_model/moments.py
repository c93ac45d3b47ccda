"""The weighted means and covariances of some columns, in place of their rows."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skmix._utils.linalg import centered_root
from skmix._utils.typing import Floats


@dataclass(frozen=True)
class Moments:
    """All that centring, whitening, the rank of a design and R² need."""

    total: float  # of the weights
    means: Floats  # (k,)
    root: Floats  # R, (m, k), where RᵀR is the covariance

    @classmethod
    @np.errstate(all="ignore")  # an overflow is reported where the columns are scaled
    def of(cls, columns: Floats, weights: Floats) -> Self:
        """Summarise some rows."""
        return cls(
            float(weights.sum()), *centered_root(columns, weights / weights.sum())
        )

    @classmethod
    @np.errstate(all="ignore")
    def pooled(cls, parts: list[Self]) -> Self:
        """Return the moments of all the rows, from those of their parts."""
        totals = np.array([part.total for part in parts])
        between = cls.of(np.array([part.means for part in parts]), totals)
        within = (np.sqrt(part.total / between.total) * part.root for part in parts)
        root = np.linalg.qr(np.vstack([between.root, *within]), mode="r")
        return replace(between, root=np.asarray(root))

    def __getitem__(self, columns: Any) -> Self:
        return replace(self, means=self.means[columns], root=self.root[:, columns])

    @property
    def sds(self) -> Floats:
        """Each column's standard deviation."""
        return np.asarray(np.linalg.norm(self.root, axis=0))
