"""Learning F by turns with the variances.

The effects are fitted first, so that the trees find little of them left to absorb. But
the effects also soak up what features that are constant in a group could explain. So
those are learned from one row for each group, whose g and h are those of the marginal
likelihood in a shift of the group's effect:

    g = Zᵀg,   h = (H⁻¹ + Σ)⁻¹,   where H = ZᵀWZ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from skmix._engines.boosting.descent import Descent, Folds, Problem, Step
from skmix._engines.boosting.folds import choose_folds, deal, describe_groups
from skmix._engines.multilevel.held import HeldModel
from skmix._engines.normal_effects.settings import Settings
from skmix._engines.selection import fit_design
from skmix._engines.stacked import accumulate_at
from skmix._model.design import Design, RandomTerm
from skmix._model.features import Features, Table
from skmix._model.fitted import FittedModel
from skmix._utils.typing import Floats, Ints

# The variances are refitted when the log-likelihood has gained this much for each row.
_STALE = 0.15
# The largest Newton step on the scale of a logarithm or of log odds.
_LONGEST = 2.0
# On that scale a row counts as at least this h, so that a leaf of rare events has some.
_LEAST_CURVATURE = 0.15
# The share of a Newton step that a tree takes. Beyond some rows it rises, as does the
# depth, since there is more to learn and less noise.
_RATE, _SOME_ROWS = 0.2, 10_000
# A line is dropped if trees add this share of what it gained.
_CURVED = 0.5
# Deep trees alone are used if at first they gain this many times as much.
_INTERACTING = 1.2
# Fewer groups than this cannot show what their features do.
_FEWEST_GROUPS = 20
_ROUGH = Settings(tol=1e-3, max_iter=50, n_points=1)


@dataclass(frozen=True)
class Part:
    """One summand of F. It may multiply a random effect's column."""

    step: Step
    effect: tuple[int, int] | None  # the term, and the effect among its own

    def predict(self, table: Table, design: Design) -> Floats:
        """Return each fold's values, (K, n_rows)."""
        values = self.step.predict(table)
        if self.effect is None:
            return values
        return values * _columns(design.terms[self.effect[0]])[self.effect[1]]


class Booster:
    """A fit in progress: each fold's F, and the mixed model beside the held-out F."""

    def __init__(
        self,
        design: Design,
        features: Features,
        table: Table,
        descent: Descent,
        report: Callable[[str, float], None],
    ) -> None:
        self.design, self.features, self.table = design, features, table
        self._descent, self._report, self.mapper = descent, report, descent.mapper
        self._described = [
            describe_groups(table, features.is_text, term, design.weights)
            for term in design.terms
        ]
        constant = [own for _, own in self._described]
        self.folds, self._usable = choose_folds(design, table, constant, descent.rng)
        self.parts: list[Part] = []
        self.each = np.zeros((self.folds.count, len(design.y)))
        self.held_out = np.zeros(len(design.y))
        self.fitted: FittedModel = None  # type: ignore[assignment]
        self.refit("effects")

    def refit(self, stage: str) -> None:
        """Estimate the variances, roughly, beside the out-of-fold predictions."""
        design = replace(self.design, offset=self.design.offset + self.held_out)
        self.fitted = fit_design(design, _ROUGH, self.fitted)
        self.model = HeldModel.of(self.fitted, design)
        self.linear = self.fitted.fixed.predictor(self.design)
        self._report(stage, self.fitted.log_likelihood)

    @property
    def can_learn(self) -> bool:
        """Whether there are folds and features, and anything left to explain."""
        return (
            self.folds.count > 1
            and len(self.features.names) > 0
            and not self.fitted.diagnostics.no_maximum
        )

    def boost(self) -> None:
        """Learn from simple to complex, each stage from what the last ones left."""
        size = float(np.clip(self.design.total_weight / _SOME_ROWS, 1, 32))
        rate, deepest = _RATE * size**0.1, round(5 + 0.6 * np.log2(size))
        self.learn_groups([0, 2])
        if self.can_learn and len(self._usable):
            # Where interactions dominate, the simpler stages would only add noise.
            if not self._try_line(rate) and self._interacts(deepest, rate):
                self.learn_rows(deepest, 0.75 * rate)
            else:
                self.learn_rows(3, rate)
                self.learn_rows(deepest, rate)
        self.learn_groups([0, 2, 4])

    def _try_line(self, rate: float) -> bool:
        """Start from a linear function, unless trees would have to undo much of it."""
        start = dict(vars(self))  # whose values are replaced, and never changed
        self.learn_rows(0, 1.0)
        enough = _CURVED * (self.fitted.log_likelihood - start["fitted"].log_likelihood)
        if enough > 0 and self._add_to_rows(3, rate, enough) < enough:
            return True
        vars(self).update(start)
        return False

    def _interacts(self, depth: int, rate: float) -> bool:
        """Tell whether a few deep trees do much better than as many shallow ones."""
        shallow, deep = (
            self._descent.run(self._rows(), d, rate, 1e-9)[2] for d in (3, depth)
        )
        return deep > _INTERACTING * shallow

    def learn_rows(self, depth: int, rate: float) -> None:
        """Add a line or trees on the rows, until they no longer help."""
        enough = _STALE * self.design.total_weight
        while self._add_to_rows(depth, rate, enough) >= enough:
            pass

    def _add_to_rows(self, depth: int, rate: float, enough: float) -> float:
        """Descend until that has gained enough or stalls, and return the gain."""
        if not (self.can_learn and len(self._usable)):
            return 0.0
        step, each, gain = self._descent.run(self._rows(), depth, rate, enough)
        if step is not None:
            self._add(Part(step, None), each, self.folds.held_out(each))
            self.refit(f"rows, depth {depth}" if depth else "rows, linear")
        return gain

    def learn_groups(self, depths: list[int]) -> None:
        """Explain each factor's effects by the features that describe its groups."""
        for k, term in enumerate(self.design.terms):
            if len(term.labels) < _FEWEST_GROUPS or not len(self._described[k][1]):
                continue
            count = len(self.parts)
            for a, depth in product(range(sum(term.blocks)), depths):
                if self.can_learn and (problem := self._groups(k, a)).curvature > 0:
                    self._add_to_groups(problem, depth, (k, a))
            if len(self.parts) > count:
                self.refit(f"groups of {term.factor}")

    def _add_to_groups(
        self, problem: Problem, depth: int, effect: tuple[int, int]
    ) -> None:
        """Descend on the groups, and keep the result if it helps their rows too."""
        if (step := self._descent.run(problem, depth, _RATE / 2)[0]) is None:
            return
        part, rows = Part(step, effect), self._rows()
        each = part.predict(self.table, self.design)
        folds = replace(problem.folds, units=self.design.terms[effect[0]].codes)
        if rows.value(held_out := folds.held_out(each)) > rows.value(0 * held_out):
            self._add(part, each, held_out)

    def restart(self, each: Floats, stage: str) -> None:
        """Take each fold's values as F."""
        self.each, self.held_out = each.copy(), self.folds.held_out(each)
        self.refit(stage)

    def derivatives(self) -> tuple[Floats, Floats]:
        """Return g and h at the out-of-fold F and the most likely effects."""
        return self.model.derivatives(self.model.mode(self.linear + self.held_out)[1])

    def _add(self, part: Part, each: Floats, held_out: Floats) -> None:
        self.each, self.held_out = self.each + each, self.held_out + held_out
        self.parts = [*self.parts, part]

    def _rows(self) -> Problem:
        model, offset = self.model, self.linear + self.held_out
        rest = model.mode(offset)[1] - self.held_out
        curvature = (
            model.derivatives(rest + self.held_out)[1].sum() / self.design.total_weight
        )

        unitless = model.distribution.link.unitless

        def value(change: Floats) -> float:
            try:
                found, eta = model.log_likelihood(offset + change)
            except np.linalg.LinAlgError:
                return -np.inf
            rest[:] = eta - self.held_out - change
            return found

        def derivatives(
            change: Floats, places: Ints, rows: Ints
        ) -> tuple[Floats, Floats]:
            return model.derivatives(
                rest.take(rows) + self.each.take(places) + change, rows
            )

        return Problem(
            features=self.features,
            table=self.table,
            usable=self._usable,
            folds=self.folds,
            n_rows=self.design.total_weight,
            curvature=max(curvature, _LEAST_CURVATURE * unitless),
            derivatives=derivatives,
            value=value,
            longest=_LONGEST if unitless else np.inf,
        )

    def _groups(self, k: int, a: int) -> Problem:
        term, covariance = self.design.terms[k], self.fitted.covariances[k]
        z, n_groups = _columns(term), len(term.labels)
        slopes, curvatures = self.derivatives()
        g = np.bincount(term.codes, slopes * z[a])
        H = accumulate_at(z[:, None] * z * curvatures, term.codes, n_groups).T
        h = np.linalg.solve(np.eye(len(z)) + H @ covariance, H)[:, a, a]
        rows = np.empty(n_groups, dtype=np.intp)
        rows[term.codes] = np.arange(len(term.codes))
        of_group, count = self.folds.of_row[rows], self.folds.count
        if not np.array_equal(of_group[term.codes], self.folds.of_row):
            of_group = deal(h, count, np.random.default_rng(k))
        return Problem(
            features=self.features,
            table=self._described[k][0],
            usable=self._described[k][1],
            folds=Folds(np.arange(n_groups), of_group, count),
            n_rows=n_groups,
            # A leaf may hold fewer groups than it must rows, the more so if few exist.
            curvature=float(h.mean() * np.clip(n_groups / 400, 0.2, 0.5)),
            derivatives=lambda change, _, rows: (g[rows] - h[rows] * change, h[rows]),
            value=lambda change: float((g - h * change / 2) @ change),
        )


def _columns(term: RandomTerm) -> Floats:
    """Return a term's part of Zᵀ, (d, n_rows)."""
    return term.times(np.eye(sum(term.blocks))).T
