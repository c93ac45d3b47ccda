"""Laplace's approximation for any factors, with several predictors for a row.

The formulas are those of `skmix._engines.multilevel.laplace`, with each row's W and its
leverage h as r by r matrices. A symmetric matrix is a combination of the outer products
of unit vectors and of their pairwise sums. So ZᵀWZ and h follow from the products for
one predictor, with the columns of one or two inputs at a time.
"""

from functools import partial, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from skmix._engines.composite.density import Density, concave
from skmix._engines.composite.objective import CompositeObjective
from skmix._engines.composite.rows import CompositeRows
from skmix._engines.multilevel.joint import JointPosterior, find_posteriors
from skmix._engines.multilevel.laplace import LaplaceEvaluation, LaplaceLikelihood
from skmix._engines.multilevel.layout import Layout
from skmix._engines.multilevel.products import Blocks, RandomDesign
from skmix._engines.multilevel.rows import Rows
from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.posterior import Posterior
from skmix._solvers.quasi_newton import Point
from skmix._utils.typing import Floats, Ints, Mask
from skmix.families._declaration import CAUTIOUS_STEP


class _Effects(RandomDesign):
    """Columns that each belong to one of the r active inputs."""

    def __init__(self, plain: RandomDesign, places: Ints, n_rows: int) -> None:
        layout, columns = plain.layout, plain.columns
        super().__init__(layout, columns)
        self._r, stops = (
            places.max(initial=-1) + 1,
            np.cumsum([*map(len, columns)], dtype=int),
        )
        pieces = [*zip(columns, np.split(places, stops), strict=False)]
        self._parts = {
            pair: RandomDesign(
                layout, [z * np.isin(own, pair)[:, None] for z, own in pieces]
            )
            for pair in combinations_with_replacement(range(self._r), 2)
        }
        self._n_rows = n_rows

    def scatter(self, vector: Floats) -> Floats:
        each = [self._parts[j, j].scatter(vector) for j in range(self._r)]
        return np.array(each).reshape(self._r, self._n_rows)

    def gather(self, values: Floats, weights: Floats | float = 1.0) -> Floats:
        each = (self._parts[j, j].gather(values[:, j]) for j in range(self._r))
        return sum(each, np.zeros((len(values), self.layout.size)))

    def cross_products(self, weights: Floats) -> Blocks:
        weights = weights[: self._r]
        each = [
            part.cross_products(
                weights[j, k] if j < k else 2 * weights[j, j] - weights[j].sum(axis=0)
            )
            for (j, k), part in self._parts.items()
        ]
        each = each or [super().cross_products(np.zeros(0))]
        pieces = zip(*(vars(blocks).values() for blocks in each), strict=True)
        return Blocks(*(reduce(np.add, own) for own in pieces))

    def quadratic_forms(self, blocks: Blocks) -> Floats:
        forms = {
            pair: part.quadratic_forms(blocks) for pair, part in self._parts.items()
        }
        for j, k in list(forms):
            if j < k:
                forms[j, k] = forms[k, j] = (
                    forms[j, k] - forms[j, j] - forms[k, k]
                ) / 2
        each = [forms[pair] for pair in np.ndindex(self._r, self._r)]
        return np.reshape(each, (self._r, self._r, self._n_rows))


class _Rows(Rows):
    """The density of all rows, at some parameters."""

    def __init__(self, arrays: CompositeRows, density: Density, parts: Parts) -> None:
        self._composite, self._cholesky = arrays, parts[1]
        self._density = arrays.place(density, arrays.features.T, parts)
        self.offset = np.zeros((len(arrays.active), len(arrays.y)))
        self.unit, self.safe_step, self.limited = 1.0, CAUTIOUS_STEP, False

    def total(self, eta: Floats) -> float:
        return float(self._density.values(eta).sum())

    def derivatives(self, eta: Floats, order: int) -> list[Floats]:
        return self._density.derivatives(eta, order, whole=order == 3)

    def concave(self, second: Floats) -> Floats:
        return concave(second)

    def contract(self, derivatives: Floats, changes: Floats) -> Floats:
        spec = "man,an->mn" if changes.ndim == 2 else "mabn,abn->mn"
        return np.einsum(spec, derivatives, changes)

    def gradient(
        self, eta: Floats, slopes: Floats, moved: Floats, leverages: Floats
    ) -> tuple[Floats, Floats]:
        arrays, cholesky = self._composite, self._cholesky
        in_fixed, _, in_family = arrays.gradient(
            arrays.fixed().T, slopes, cholesky, cholesky
        )
        return in_fixed, in_family


class CompositeLaplace(CompositeObjective, LaplaceLikelihood):
    """The penalised log-likelihood by Laplace's approximation."""

    n_points, rule_dimension = 1, 1

    def __init__(
        self, rows: CompositeRows, layout: Layout, structure: Covariance
    ) -> None:
        super().__init__(rows, layout, structure)
        self.rows, self._density = rows, rows.density(slice(None), rows.row_weights)
        self.random = _Effects(self.random, rows.effect_places, len(rows.y))

    def rows_at(self, parts: Parts) -> Rows:
        """Return the rows' density."""
        return _Rows(self.rows, self._density, parts)

    def explore(self, point: Point) -> tuple[bool, Mask]:
        """Keep the one joint mode."""
        return False, np.zeros(0, dtype=bool)

    def latent_posteriors(self, point: Point) -> list[Posterior]:
        """Return the normal effects given the rows."""
        return self.posteriors(point)[0]

    def posteriors(self, point: Point) -> tuple[list[Posterior], float, Any]:
        """Return each factor's effects given the rows, and the system behind them."""
        assert isinstance(point, LaplaceEvaluation)
        system, rows = point.system, self.rows
        weighted = self.fixed.T[:, None] * point.curvatures[rows.fixed_places]
        mixed = system.scores(system.solve(self.random.gather(weighted))[0])
        roots = self.roots(self.split(point.x)[1])
        found = find_posteriors(system, point.inverse, roots, point.scores, mixed)
        joint = partial(JointPosterior.of, system, point.inverse, 1.0)
        return found, 0.0, joint if len(found) > 1 else None
