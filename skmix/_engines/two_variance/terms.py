"""Eq. 5 of Lavine and Hodges, and bounds on it within boxes.

    log f = constant - ½ Σ (c log v + d / v),        v = a σs² + b σe².

Each term has a variance v, degrees of freedom c and a sum of squares d. It peaks on the
line v = d / c. Under ML the determinant and the quadratic form bring separate terms. A
box is a row of four numbers: the limits of σe², then those of σs².
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skmix._engines.two_variance.criterion import Criterion
from skmix._model.matrices import check_order
from skmix._utils.typing import Floats, Mask

# A floor on v, which keeps log v finite at the origin.
_TINY = 1e-300


@dataclass(frozen=True)
class CriterionTerms:
    """The terms of log f."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats
    constant: float

    @classmethod
    def of(cls, criterion: Criterion) -> Self:
        """Project the rotated rows off X, and decompose what is left."""
        data, p, prior = criterion.data, criterion.p, criterion.prior
        mixed = data.rows[:, :-1].any(axis=1)
        check_order(int(mixed.sum()), "The likelihood surface")
        basis, triangle = np.linalg.qr(data.rows[mixed, :-1], mode="complete")
        roots = np.sqrt(data.eigenvalues[mixed])
        projected = roots[:, None] * basis[:, p:]
        _, singular, turn = np.linalg.svd(projected, full_matrices=False)
        singular[singular < 1e-12 * roots.max(initial=0)] = 0
        a = np.r_[singular**2, data.eigenvalues[~mixed]]
        y = data.rows[:, -1]
        d = np.r_[turn @ (y[mixed] @ basis[:, p:]), y[~mixed]] ** 2
        c = np.r_[np.ones(len(singular)), data.counts[~mixed]]
        constant = criterion.constant
        if criterion.restricted:
            constant += 2 * np.log(np.abs(np.diag(triangle))).sum()
        else:
            a, d = np.r_[a, data.eigenvalues], np.r_[d, np.zeros(len(data.counts))]
            c = np.r_[np.zeros(len(c)), data.counts]
        a, codes = np.unique(a, return_inverse=True)
        c, d = np.bincount(codes, c), np.bincount(codes, d)
        d[0] *= c[0] != 0 or criterion.residual_df != 0  # with no df, it is rounding
        c[0], d[0] = c[0] + prior.c[0], d[0] + prior.d[0]
        table = np.column_stack(
            [[a, np.ones(len(a)), c, d], [1, 0, prior.c[1], prior.d[1]]]
        )
        a, b, c, d = table[:, table[2:].any(axis=0)]
        return cls(a, b, c, d, -0.5 * constant)

    @property
    def intercepts(self) -> Floats:
        """The corner of the paper's box B₁: the peak lines' largest intercepts."""
        lined = self.c > 0
        peaks = self.d[lined] / self.c[lined]
        slopes = np.array([self.b, self.a])[:, lined]
        return np.max(peaks / np.where(slopes > 0, slopes, np.inf), axis=1, initial=0)

    def monotone_bounds(self, boxes: Floats) -> tuple[Floats, Floats]:
        """Add up each term's own range over each box (their Eq. 11)."""
        low = self._at(boxes[:, 0], boxes[:, 2])
        high = self._at(boxes[:, 1], boxes[:, 3])
        ends = self._costs(low), self._costs(high)
        peaks = np.where(self.c > 0, self.d / self.c, np.inf)
        straddled = (low <= peaks) & (peaks <= high)
        at_peaks = self._costs(np.maximum(peaks, _TINY))
        least = np.where(straddled, at_peaks, np.minimum(*ends))
        least, most = least.sum(axis=1), np.maximum(*ends).sum(axis=1)
        if not self.d.all():
            least = np.maximum(least, self._pooled_least(low, high))
        return self.constant - most / 2, self.constant - least / 2

    def tight_bounds(self, boxes: Floats) -> tuple[Floats, Floats]:
        """Also let the terms cancel, which leaves an error of second order.

        Σ c log v is concave and Σ d / v is convex. With either one replaced by its
        tangent plane at the centre, the sum is extreme at a corner.
        """
        lower, upper = self.monotone_bounds(boxes)
        center = self._at(boxes[:, :2].mean(axis=1), boxes[:, 2:].mean(axis=1))
        logs, inverse = np.log(center) @ self.c, 1 / center
        least, most = np.full(len(boxes), np.inf), np.full(len(boxes), -np.inf)
        for residual, random in [(0, 2), (0, 3), (1, 2), (1, 3)]:
            corner = self._at(boxes[:, residual], boxes[:, random])
            change = corner * inverse - 1
            least = np.minimum(
                least, np.log(corner) @ self.c + (inverse * (1 - change)) @ self.d
            )
            most = np.maximum(most, logs + change @ self.c + (1 / corner) @ self.d)
        lower = np.fmax(lower, self.constant - most / 2)
        return lower, np.fmin(upper, self.constant - least / 2)

    def sides_to_split(self, boxes: Floats) -> Mask:
        """Tell, for each box, along which variances log f may change most."""
        inverse = 1 / self._at(boxes[:, :2].mean(axis=1), boxes[:, 2:].mean(axis=1))
        rates = np.column_stack([self.b, self.a])
        widths = boxes[:, 1::2] - boxes[:, ::2]
        slopes = ((self.c - self.d * inverse) * inverse) @ rates
        curvatures = ((self.c + 2 * self.d * inverse) * inverse**2) @ rates**2
        changes = np.abs(slopes) * widths + curvatures * widths**2 / 4
        changes = np.nan_to_num(changes, nan=np.inf)
        return changes >= changes.max(axis=1, keepdims=True) / 2

    def _at(self, residual: Floats, random: Floats) -> Floats:
        return np.maximum(np.column_stack([residual, random]) @ [self.b, self.a], _TINY)

    def _costs(self, v: Floats) -> Floats:
        return self.c * np.log(v) + self.d / v

    def _pooled_least(self, low: Floats, high: Floats) -> Floats:
        """Bound the sum from below near the origin, where log v alone has no bound.

        Each v is at least a known multiple of the v of the first term with d > 0. So
        the logarithms can be pooled into that term, whose d / v outweighs them.
        """
        first = np.flatnonzero(self.d * self.b)[0]
        a = self.a[first]
        multiples = np.minimum(self.b, self.a / a if a else 1)
        pooled = multiples > 0
        total = self.c[pooled].sum()
        v = np.clip(self.d[first] / total, low[:, first], high[:, first])
        least = total * np.log(v) + self.d[first] / v
        least += self.c[pooled] @ np.log(multiples[pooled])
        others = pooled & (np.arange(len(pooled)) != first)
        peaks = np.where(self.c > 0, self.d / self.c, np.inf)
        alone = self._costs(np.clip(peaks, low, high))[:, ~pooled].sum(axis=1)
        return least + alone + (1 / high[:, others]) @ self.d[others]
