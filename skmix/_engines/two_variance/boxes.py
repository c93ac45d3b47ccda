"""Bounds on the criterion over both variances (Lavine and Hodges, Algorithm 1).

A box is split until its bounds on log f differ by less than ε, or until it lies more
than M below the maximum. B₁ is the paper's box outside which f only falls.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skmix._engines.two_variance.criterion import Criterion
from skmix._engines.two_variance.terms import CriterionTerms
from skmix._utils import arguments
from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats, Mask

_MAX_DOUBLINGS = 200
# A point outside the box that may come this close to the level makes the box grow.
# Without the margin, splitting might never end.
_OUTSIDE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Rules:
    """When a box is split no further."""

    tol: float  # ε
    depth: float  # M
    tight: bool
    max_iter: float
    min_width: Floats  # δe and δs
    relative: bool
    max_boxes: int

    @classmethod
    def read(
        cls,
        tol: Any,
        depth: Any,
        bounds: Any,
        max_iter: Any,
        min_width: Any,
        relative: Any,
        max_boxes: Any,
    ) -> Self:
        """Check the user's arguments."""
        arguments.check_positive(tol, "tol", or_zero=True)
        if depth != np.inf:
            arguments.check_positive(depth, "depth", or_zero=True)
        arguments.check_option(bounds, "bounds", ["tight", "monotone"])
        if max_iter is not None:
            arguments.check_integer(max_iter, "max_iter", 1)
        arguments.check_flag(relative, "relative_width")
        arguments.check_integer(max_boxes, "max_boxes", 1)
        widths = _read_pair(min_width, "min_width", or_zero=True)
        tight, rounds = bounds == "tight", max_iter or np.inf
        return cls(tol, depth, tight, rounds, widths, relative, max_boxes)

    def too_narrow(self, boxes: Floats) -> Mask:
        """Tell which sides of each box are below their least width."""
        low, high = boxes[:, ::2], boxes[:, 1::2]
        return (np.log(high / low) if self.relative else high - low) < self.min_width


@np.errstate(all="ignore")
def map_surface(
    criterion: Criterion, start: Any, top: float, rules: Rules
) -> tuple[Floats, int, bool]:
    """Return the boxes with their bounds, the rounds, and whether all are resolved."""
    terms = lines = CriterionTerms.of(criterion)
    if not criterion.restricted:
        # ML adds to REML a term that falls in both variances, so B₁ holds for both.
        lines = CriterionTerms.of(replace(criterion, restricted=True))
    enclosing = lines.intercepts
    if start is None:
        start = np.where(enclosing > 0, enclosing, enclosing.max())
    start = _read_pair(start, "start_box", or_zero=False)
    corner = _grow(terms, enclosing, start, top - rules.depth)
    active = np.array([[0, corner[0], 0, corner[1]]])
    bound = terms.tight_bounds if rules.tight else terms.monotone_bounds
    # The monotone bounds follow the paper exactly, which does not use the known
    # maximum.
    best, n_iter, n_done, resolved = top if rules.tight else -np.inf, 0, 0, True
    done = []
    while len(active):
        n_iter += 1
        lower, upper = _in_chunks(bound, active, terms)
        best = max(best, lower.max())
        settled = (upper - lower < rules.tol) | (upper < best - rules.depth)
        narrow = rules.too_narrow(active).any(axis=1)
        stop = settled | narrow | (n_iter >= rules.max_iter)
        resolved &= bool(np.all(settled == stop))
        done.append(np.column_stack([active, lower, upper])[stop])
        active, n_done = active[~stop], n_done + len(done[-1])
        if rules.tight:
            cuts = _in_chunks(terms.sides_to_split, active, terms, axis=0)
        else:
            cuts = np.ones((len(active), 2), bool)
        if n_done + np.prod(1 + cuts, axis=1).sum() > rules.max_boxes:
            raise ValueError(
                f"The surface needs more than max_boxes={rules.max_boxes:,} boxes. "
                "Raise tol, lower depth, use bounds='tight', or set max_iter or "
                "min_width."
            )
        active = _split(active, cuts)
    return np.concatenate(done), n_iter, resolved


def _read_pair(pair: Any, name: str, *, or_zero: bool) -> Floats:
    if np.shape(pair) != (2,):
        raise ValueError(f"{name} must be a (residual, random) pair; got {pair!r}.")
    for value in pair:
        arguments.check_positive(value, f"Each entry of {name}", or_zero=or_zero)
    return np.array(pair, dtype=float)


def _grow(
    terms: CriterionTerms, enclosing: Floats, corner: Floats, level: float
) -> Floats:
    """Double the box until every point outside it is below a level."""
    for _ in range(_MAX_DOUBLINGS):
        if level == -np.inf or _low_outside(terms, enclosing, corner, level):
            return corner
        corner = 2 * corner
    raise ValueError(
        "The criterion does not fall by depth below its maximum, however large the "
        "variances are, so no box encloses that region. Lower depth."
    )


def _low_outside(
    terms: CriterionTerms, enclosing: Floats, corner: Floats, level: float
) -> bool:
    # Beyond B₁ the criterion only falls, so nothing further out needs looking at.
    (e, s), (far_e, far_s) = corner, np.maximum(enclosing, corner)
    boxes = np.array([[e, far_e, 0, far_s], [0, e, s, far_s]])
    while len(boxes):
        lower, upper = _in_chunks(terms.tight_bounds, boxes, terms)
        doubtful = upper >= level
        if np.any(doubtful & (lower > level - _OUTSIDE_TOLERANCE)):
            return False
        boxes = _split(boxes[doubtful], terms.sides_to_split(boxes[doubtful]))
    return True


def _split(boxes: Floats, cuts: Mask) -> Floats:
    """Halve the marked sides."""
    for side in (0, 1):
        chosen, low = cuts[:, side], 2 * side
        halves, boxes = boxes[chosen], boxes.copy()
        halves[:, low] = boxes[chosen, low + 1] = halves[:, low : low + 2].mean(axis=1)
        boxes, cuts = np.vstack([boxes, halves]), np.vstack([cuts, cuts[chosen]])
    return boxes


def _in_chunks(
    function: Callable, boxes: Floats, terms: CriterionTerms, axis: int = 1
) -> Floats:
    chunks = row_chunks(max(len(boxes), 1), len(terms.a))
    return np.concatenate([function(boxes[rows]) for rows in chunks], axis=axis)
