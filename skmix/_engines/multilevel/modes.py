"""The joint mode of all effects, u = Λb, by Newton's method.

One factorisation costs as much as many solves. So the last one is reused for as long as
the steps shrink quickly, even if it was computed at other parameters.
"""

from dataclasses import dataclass

import numpy as np

from skmix._engines.multilevel.elimination import Elimination
from skmix._engines.multilevel.products import RandomDesign
from skmix._engines.multilevel.rows import Rows
from skmix._solvers.line_search import backtrack
from skmix._utils.typing import Floats

_MAX_ITER = 200
# The search stops once a step moves no predictor by more than _SETTLED. It also stops
# below _ROUNDING if rounding error keeps the steps from shrinking.
_SETTLED, _ROUNDING = 1e-10, 1e-7
# A factorisation is reused while each step is below this share of the one before.
_CONTRACTION = 0.2
# Newton's method overshoots on an exponential, so no step may move a predictor by more
# than _LONGEST. A step below _SAFE needs no line search, even with an old
# factorisation.
_LONGEST, _SAFE = 4.0, 0.02
# If only this share of a step keeps the means valid, there is no mode among them.
_AT_EDGE = 1e-6
# An earlier û that is this many SDs out under a narrower Λ is a worse start than 0.
_FAR_START = 30.0


@dataclass(frozen=True)
class ModeSearch:
    """The search under one Λ, with the rows at some parameters."""

    rows: Rows
    random: RandomDesign
    roots: list[Floats]

    def run(self, last: tuple[Elimination, Floats] | None) -> tuple[Floats, Floats]:
        """Return the mode of b, (1, q), and the predictor there.

        ``last`` holds an earlier evaluation's factorisation and û, to start from.
        """
        rows, offset, layout = self.rows, self.rows.offset, self.random.layout
        system, modes = None, np.zeros((1, layout.size))
        if not layout.size:
            return modes, offset
        if last is not None:
            system = last[0]
            modes = layout.each([*map(_damped_inverse, self.roots)], last[1])
            modes[np.abs(modes) > _FAR_START] = 0
        eta, previous = offset + self._predictor(modes), 5.0
        if rows.limited and not rows.is_valid(eta):
            raise np.linalg.LinAlgError("The start has no valid means.")
        for _ in range(_MAX_ITER):
            first, second = rows.derivatives(eta, 2)
            sums = self.random.gather(first[None])
            gradient = layout.each([root.T for root in self.roots], sums) - modes
            for fresh in (False, True)[system is None :]:
                if fresh or system is None:
                    system = self._factorise(second)
                step, move, size = self._step(system, gradient)
                if size < max(_CONTRACTION * previous, _SETTLED):
                    break
            if not np.isfinite(size):
                break
            length: float | None = 1.0
            if size > (rows.safe_step if fresh else _SAFE):
                length = self._length(modes, eta, step, move, size)
            if length is None and not fresh:
                system = None
                continue
            length = length or min(_SAFE / size, 1)
            while rows.limited and not rows.is_valid(eta + length * move):
                if (length := length / 2) < _AT_EDGE:
                    raise np.linalg.LinAlgError("The highest point is on an edge.")
            modes, eta = modes + length * step, eta + length * move
            if size < _SETTLED or previous / 2 < size < _ROUNDING:
                return modes, eta
            previous = size
        raise np.linalg.LinAlgError("The modes were not found.")

    def _factorise(self, second: Floats) -> Elimination:
        """Use the rows' true curvatures, or their sizes if those give no maximum."""
        layout, products = self.random.layout, self.random.cross_products
        try:
            return Elimination(layout, products(-second), self.roots)
        except np.linalg.LinAlgError:
            return Elimination(layout, products(-self.rows.concave(second)), self.roots)

    def _predictor(self, modes: Floats) -> Floats:
        return np.asarray(
            self.random.scatter(self.random.layout.each(self.roots, modes)[0])
        )

    def _step(
        self, system: Elimination, gradient: Floats
    ) -> tuple[Floats, Floats, float]:
        """Return the step in b, the step in the predictor, and their size."""
        layout, turns = self.random.layout, [root.turn for root in system.roots]
        step = system.divide(layout.each(turns, gradient))[0]
        step = layout.each([turn.T for turn in turns], step)
        move = self._predictor(step)
        sizes = np.abs(move).max() / self.rows.unit, np.abs(step).max() / 100
        return step, move, max(sizes)

    def _length(
        self, modes: Floats, eta: Floats, step: Floats, move: Floats, size: float
    ) -> float | None:
        """Halve a step until it goes uphill."""

        def height(length: float) -> float:
            prior = np.sum((modes + length * step) ** 2) / 2
            return self.rows.total(eta + length * move) - prior

        least = (start := height(0)) - 1e-13 * abs(start)
        return backtrack(
            lambda t: t if height(t) >= least else None,
            min(_LONGEST / size, 1),
            _SAFE / 10 / size,
        )


def _damped_inverse(root: Floats) -> Floats:
    """Return a regularised inverse of Λ, which is 0 on its null space."""
    return np.linalg.solve(root.T @ root + 1e-12 * np.eye(len(root)), root.T)
