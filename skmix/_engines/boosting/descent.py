"""Newton steps by a line or by trees, for as long as they help the held-out folds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from skmix._engines.boosting.trees import Forest, Grower
from skmix._model.features import Features, Table
from skmix._utils.linalg import weighted_gram
from skmix._utils.typing import Floats, Ints

# Trees between two looks at the held-out folds, and the looks without a gain that end
# the descent.
_ROUND, _PATIENCE = 5, 2
# A gain in log-likelihood below this is no progress, and all steps are taken back if
# together they gain less than _CONVINCING, which useless features can by chance.
_PROGRESS, _CONVINCING = 0.5, 4.0
# In average rows: the penalty on a leaf's value, and the smallest leaf.
_PENALTY, _LEAF = 10.0, 10.0
# A tree sees half of the units, but no more rows than this, and about this many
# features plus a quarter of the rest.
_SAMPLED, _MOST_ROWS, _FEW_FEATURES = 0.5, 100_000, 12
# Fewer units than this are too few to sample from.
_FEW_UNITS = 40
# From this many rows on, each fold's tree is a task of its own.
_MANY_ROWS = 30_000


@dataclass(frozen=True)
class Line:
    """A linear function of the features for each of K folds."""

    coefficients: Floats  # (K, 1 + p)

    @classmethod
    def join(cls, lines: list[Self]) -> Self:
        """Return their sum."""
        return cls(np.sum([line.coefficients for line in lines], axis=0))

    def predict(self, table: Table) -> Floats:
        """Return each fold's values, (K, n_rows)."""
        return self.coefficients[:, 1:] @ table.numbers + self.coefficients[:, :1]


Step: TypeAlias = Line | Forest


@dataclass(frozen=True)
class Folds:
    """Each row's unit, such as its group, which is held out and sampled as a whole."""

    units: Ints  # (n,)
    of_unit: Ints
    count: int

    @property
    def of_row(self) -> Ints:
        """The fold that holds each row out."""
        return self.of_unit[self.units]

    def held_out(self, each: Floats) -> Floats:
        """Pick from each fold's values, (K, n), those of the rows that it left out."""
        return np.take_along_axis(each, self.of_row[None], axis=0)[0]


@dataclass(frozen=True)
class Problem:
    """Rows to learn from, which are the data's own or one for each group."""

    features: Features
    table: Table
    usable: Ints  # the features to use
    folds: Folds
    n_rows: float  # with their frequencies
    curvature: float  # the h of an average row
    # From the change in some rows' predictors, their places in a flat (K, n) array,
    # and their positions, to g and h.
    derivatives: Callable[[Floats, Ints, Ints], tuple[Floats, Floats]]
    # From the change in the out-of-fold predictors to the log-likelihood.
    value: Callable[[Floats], float]
    longest: float = np.inf  # the largest Newton step to trust


@dataclass
class Descent:
    """The state that the descents of one fit share."""

    rng: np.random.Generator
    mapper: Callable
    max_trees: int
    n_trees: int = 0  # that were grown for each fold, kept or not

    def run(
        self, problem: Problem, depth: int, rate: float, enough: float = np.inf
    ) -> tuple[Step | None, Floats, float]:
        """Return the best sum of steps, its values, (K, n), and its gain.

        A depth of 0 asks for a line. The descent pauses once it has gained ``enough``.
        """
        each = np.zeros((problem.folds.count, len(problem.folds.units)))
        uses = np.zeros(len(problem.table.bins))
        start, steps, idle = problem.value(each[0]), [], 0
        best: tuple[float, int, Floats] = 0.0, 0, each.copy()
        while idle < (_PATIENCE if depth else 1) and best[0] < enough:
            if depth and self.n_trees >= self.max_trees:
                break
            for step in (
                self._trees(problem, each, uses, depth, rate)
                if depth
                else [_line(problem, each)]
            ):
                each += step.predict(problem.table)
                steps.append(step)
                if isinstance(step, Forest):
                    np.add.at(uses, step.features[step.sides.any(axis=3)], 1)
            gain = problem.value(problem.folds.held_out(each)) - start
            progress = max(_PROGRESS, 1e-5 * problem.n_rows)
            idle = 0 if gain > best[0] + progress else idle + 1
            if gain > best[0]:
                best = gain, len(steps), each.copy()
            elif not best[1] and gain < -_CONVINCING / 2:
                break
        gain, count, each = best
        if gain < _CONVINCING:
            return None, each, 0.0
        return type(steps[0]).join(steps[:count]), each, gain  # type: ignore[arg-type]

    def _trees(
        self, problem: Problem, each: Floats, uses: Floats, depth: int, rate: float
    ) -> Iterator[Forest]:
        folds, usable = problem.folds, problem.usable
        learns = folds.of_unit != np.arange(folds.count)[:, None]
        share = min(
            _SAMPLED, _MOST_ROWS * folds.count / (folds.count - 1) / each.shape[1]
        )
        n_chosen = min(len(usable), _FEW_FEATURES + (len(usable) - _FEW_FEATURES) // 4)
        for _ in range(min(_ROUND, self.max_trees - self.n_trees)):
            self.n_trees += 1
            drawn = self.rng.random(learns.shape) < (
                share if learns.shape[1] >= _FEW_UNITS else 1
            )
            drawn = (learns & drawn).take(folds.units, axis=1)
            places = np.flatnonzero(drawn)
            fold = np.repeat(np.arange(folds.count), np.count_nonzero(drawn, axis=1))
            rows = places - fold * each.shape[1]
            g, h = problem.derivatives(each.take(places), places, rows)
            row = problem.curvature
            # Features that have helped come back more often, so they can meet.
            waits = self.rng.exponential(size=len(usable)) / (1 + uses[usable])
            chosen = np.sort(usable[np.argsort(waits)[:n_chosen]])
            grower = Grower(
                depth=depth,
                n_bins=problem.features.n_bins,
                chosen=chosen,
                is_text=problem.features.is_text[chosen],
                rate=rate,
                penalty=_PENALTY * row,
                least=(_LEAF - 1e-3) * row,
                longest=problem.longest,
            )
            bins, sums = problem.table.bins[chosen].take(rows, axis=1), g + 1j * h
            if each.shape[1] < _MANY_ROWS:
                yield grower.grow(bins, fold, folds.count, sums)
                continue
            cuts = np.searchsorted(fold, np.arange(1, folds.count))
            parts = (
                np.split(bins, cuts, axis=1),
                np.split(0 * fold, cuts),
                [1] * folds.count,
                np.split(sums, cuts),
            )
            yield Forest.join(list(self.mapper(grower.grow, *parts)), axis=1)


def _line(problem: Problem, each: Floats) -> Line:
    """Take a ridge regression's Newton step."""
    used, of_row = problem.usable, problem.folds.of_row
    coefficients = np.zeros((len(each), 1 + len(problem.table.numbers)))
    for k, own in enumerate(each):
        rows = np.flatnonzero(of_row != k)
        g, h = problem.derivatives(own[rows], k * len(own) + rows, rows)
        X = np.vstack([np.ones(len(rows)), problem.table.numbers[np.ix_(used, rows)]])
        ridge = problem.curvature * len(X) * np.eye(len(X))
        step = np.linalg.solve(weighted_gram(X.T, h) + ridge, X @ g)
        reach = np.abs(step @ X).max()
        coefficients[k, np.r_[0, 1 + used]] = step / max(
            1, reach / (2 * problem.longest)
        )
    return Line(coefficients)
