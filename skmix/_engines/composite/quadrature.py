"""Adaptive quadrature for one factor, with several predictors for a row.

The blocks, modes, nodes and gradient are those of `skmix._engines.quadrature`. Its η
here is the effects' part of the r active inputs, of shape (r, n, g), and the products
of derivatives with it are contractions.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skmix._engines.composite.density import Density, concave
from skmix._engines.composite.objective import CompositeObjective
from skmix._engines.composite.rows import CompositeRows
from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.posterior import Posterior
from skmix._engines.normal_effects.rules import node_counts, product_rule
from skmix._engines.quadrature.arrangement import Arrangement, arrange
from skmix._engines.quadrature.blocks import Block
from skmix._engines.quadrature.effects import RandomDesign
from skmix._engines.quadrature.kernels import Kernel, Weighed, at_nodes
from skmix._engines.quadrature.likelihood import Evaluation, Likelihood
from skmix._engines.quadrature.modes import find_peak
from skmix._engines.quadrature.nodes import Nodes
from skmix._engines.quadrature.passes import Integrals
from skmix._engines.quadrature.posterior import find_posterior
from skmix._engines.response import Response
from skmix._engines.stacked import log_determinant, product, squared_norm, transpose
from skmix._solvers.quasi_newton import Point
from skmix._utils.typing import Floats, Ints, Mask
from skmix.families._links import LINKS

# Other modes are sought from this many SDs out along each axis.
_OUTSET = 2.5
# One counts if it holds this share of the first one's mass, a unit or more away.
_NOTABLE_MASS = 0.01
# The nodes, for each group, from which the moments of a copula's effects are found.
_MOMENT_NODES = 400


class _Effects(RandomDesign):
    """Columns that each belong to one of the r active inputs."""

    def __init__(self, columns: Floats, places: Ints) -> None:
        super().__init__(columns)
        self._places, self._r = places, places.max() + 1

    def select(self, groups: Mask) -> RandomDesign:
        return _Effects(self._columns.compress(groups, -1), self._places)

    def scatter(self, matrix: Floats) -> Floats:
        result = np.zeros((matrix.shape[1], self._r, *self._columns.shape[1:]))
        for z, k, row in zip(self._columns, self._places, matrix, strict=True):
            result[:, k] += z * row[:, None]
        return result

    def scatter_quadratic(self, matrix: Floats) -> Floats:
        result = np.zeros((self._r, self._r, *self._columns.shape[1:]))
        for a, b in np.ndindex(matrix.shape[:2]):
            result[self._places[a], self._places[b]] += self._pairs[a, b] * matrix[a, b]
        return result

    def gather(self, values: Floats) -> Floats:
        return np.einsum("ang,cang->acg", self._columns, values[:, self._places])

    def gather_quadratic(self, values: Floats) -> Floats:
        own = values[np.ix_(self._places, self._places)]
        return np.einsum("abng,abng->abg", self._pairs, own)


class _Kernel(Kernel):
    """The family's parameters are among its free quantities, so its own s is empty."""

    def __init__(self, density: Density, bare: Response) -> None:
        super().__init__(bare, density.y, density.weights, density.trials)
        self.density = density

    def log_density(self, eta: Floats) -> Floats:
        return _by_group(self.density.values(np.moveaxis(eta, -3, 0)))

    def derivatives(self, eta: Floats, order: int) -> list[Floats]:
        return self.density.derivatives(eta, order, whole=order == 3)

    def concave(self, second: Floats) -> Floats:
        return concave(second)

    def contract(self, derivatives: Floats, changes: Floats) -> Floats:
        spec = "mang,ang->mng" if changes.ndim == 3 else "mabng,abng->mng"
        return np.einsum(spec, derivatives, changes)

    def weigh(
        self, basis: Floats, prepared: Any, log_factors: Floats, peak: Floats
    ) -> Weighed:
        eta = at_nodes(basis, prepared).swapaxes(0, 1)
        values, first = self.density.expansion(eta, 1, whole=True)
        masses = np.exp(log_factors + _by_group(values))
        first *= masses[:, None]
        if not np.isfinite(first.sum()):  # at a far node, which has no mass
            first = np.where(np.isfinite(first), first, 0)
        return masses, first.swapaxes(0, 1), None


def _by_group(values: Floats) -> Floats:
    sums = values.sum(axis=-2)
    return np.where(sums < np.inf, sums, -np.inf)


@dataclass(frozen=True)
class _Block(Block):
    """``offset`` is the 0 from which η is measured."""

    kernel: _Kernel
    rows: CompositeRows
    features: Floats

    def fixed_predictor(self, coefficients: Floats) -> Floats:
        return np.zeros(self.offset.shape)

    def at(
        self, coefficients: Floats, cholesky: Floats, family_params: Floats
    ) -> Block:
        parts = coefficients, cholesky, family_params
        kernel = copy(self.kernel)
        kernel.density = self.rows.place(kernel.density, self.features, parts)
        return replace(self, kernel=kernel)

    def gradient(
        self, slopes: Floats, cholesky: Floats, others: tuple[Floats, Floats]
    ) -> Parts:
        return self.rows.gradient(self.fixed, slopes, cholesky, others[0])

    def coupling(self, second: Floats) -> Floats:
        return self.random.gather(self.fixed[:, None] * second[self.rows.fixed_places])

    def select(self, groups: Mask) -> Block:
        return replace(
            self,
            random=self.random.select(groups),
            kernel=_Kernel(self.kernel.density.select(groups), self.kernel.response),
            offset=np.broadcast_to(0.0, (*self.offset.shape[:2], groups.sum())),
            counts=self.counts[groups],
        )


def _gather(arrays: Any, rows: Ints, present: Mask, counts: Floats) -> Block:
    def columns(matrix: Floats) -> Floats:
        return np.ascontiguousarray(matrix[rows.ravel()].T).reshape(-1, *rows.shape)

    density = arrays.density(rows, arrays.row_weights[rows] * present)
    features = columns(arrays.features)
    # No range of η is known to be invalid: the density says where it has no value.
    family = replace(arrays.response.distribution, parameters=(), link=LINKS["log"])
    return _Block(
        fixed=features[: len(arrays.owners)],
        random=_Effects(columns(arrays.random), arrays.effect_places),
        offset=np.broadcast_to(0.0, (len(arrays.active), *rows.shape)),
        kernel=_Kernel(density, Response(family)),
        counts=counts,
        rows=arrays,
        features=features,
    )


class CompositeQuadrature(CompositeObjective, Likelihood):
    """The penalised log-likelihood, with ``n_points`` nodes in each dimension."""

    def __init__(
        self, rows: CompositeRows, structure: Covariance, mapper: Callable = map
    ) -> None:
        super().__init__(rows, structure, 1, mapper, partial(arrange, gather=_gather))
        self.rows = rows

    def explore(self, point: Point) -> tuple[bool, Mask]:
        """Look for other modes, and start from now on at each group's heaviest.

        Tell whether any group has moved, and which have one that the nodes may miss.
        """
        assert isinstance(point, Evaluation)
        reach = product_rule(self.n_points, 1).basis[-1, 1]
        [(found, missed)] = self.revisit(point, partial(_rivals, reach), _joined)
        self._last = self.shards.keep(lambda _: [seen for seen, _ in found])
        return any(moved for _, moved in found), missed

    def latent_posteriors(self, point: Point) -> list[Posterior]:
        """Return the normal effects given the rows."""
        return [find_posterior(self, point)[0]]

    def posteriors(self, point: Point) -> tuple[list[Posterior], float, None]:
        """Return the effects given the rows, and what more nodes would add."""
        assert isinstance(point, Evaluation)
        posterior, error = find_posterior(self, point)
        if (shape := self.rows.columns.shape) is None or not posterior.root.any():
            return [posterior], error, None
        # The moments of the effects themselves, in the coordinates of the latent ones.
        root, n = posterior.root, node_counts(len(posterior.root), _MOMENT_NODES)[-1]
        sds, inverse = np.linalg.norm(root, axis=1), np.linalg.pinv(root)

        def shaped(b: Floats) -> Floats:
            return np.asarray(shape.values(b @ root.T, sds) @ inverse.T)

        visit = partial(_moments, shaped, max(min(n, 25), self.n_points))
        [moments] = self.revisit(
            point, visit, lambda s, m: np.concatenate(m)[s.positions]
        )
        means = moments[:, 0, 1:]
        moves = np.moveaxis(posterior.mode_derivatives, 2, 0) * 1e-6
        ends = (shaped(posterior.modes + side * moves) for side in (1, -1))
        found = Posterior(
            root=root,
            modes=shaped(posterior.modes),
            means=means,
            covariances=moments[:, 1:, 1:] - means[:, None] * means[..., None],
            mode_derivatives=np.moveaxis(np.subtract(*ends), 0, 2) / 2e-6,
        )
        return [found], error, None


def _rivals(
    reach: float, block: Block, cholesky: Floats, seen: Integrals
) -> tuple[Integrals, bool, Mask]:
    peak, d = seen.peak, len(cholesky)
    best = own = peak.height + log_determinant(peak.root)
    modes, missed = peak.modes, np.zeros(len(own), dtype=bool)
    curvature = product(transpose(cholesky), peak.curvature, cholesky)
    for start in _OUTSET * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)]):
        starts = np.tile(start[:, None, None], len(own))
        if (other := find_peak(block, np.zeros(0), cholesky, starts)) is None:
            continue
        move, mass = (
            other.modes - peak.modes,
            other.height + log_determinant(other.root),
        )
        squares = squared_norm(move) - product(transpose(move), curvature, move)[0, 0]
        notable = (squares > 1) & (mass > own + np.log(_NOTABLE_MASS))
        missed |= notable & (squares > (reach / 2) ** 2)
        better = notable & (mass > best + _NOTABLE_MASS)
        best, modes = np.where(better, mass, best), np.where(better, other.modes, modes)
    return (
        replace(seen, peak=replace(peak, modes=modes)),
        bool(np.any(best > own)),
        missed,
    )


def _joined(shard: Arrangement, results: list[Any]) -> tuple[list[Any], Mask]:
    missed = np.concatenate([result[2] for result in results])
    return [result[:2] for result in results], missed[shard.positions]


def _moments(
    function: Callable[[Floats], Floats],
    n_points: int,
    block: Block,
    cholesky: Floats,
    seen: Integrals,
) -> Floats:
    """Return each group's E[[1, u][1, u]ᵀ] for u = function(b), (g, 1 + d, 1 + d)."""
    nodes = Nodes(block, cholesky, seen.peak, product_rule(n_points, len(cholesky)))
    total = np.zeros(())
    for basis, _, log_factors in nodes.chunks(seen.peak.height):
        fit = block.kernel.log_density(at_nodes(basis, nodes.predictor))
        u = function(np.einsum("qv,avg->qga", basis, nodes.effects))
        u = np.concatenate([np.ones_like(u[..., :1]), u], axis=-1)
        total = total + np.einsum("qg,qga,qgb->gab", np.exp(log_factors + fit), u, u)
    return np.asarray(total / total[:, :1, :1])
