"""The random design Z, and its cross-products ZᵀWZ in the layout's pattern."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from skmix._engines.multilevel.layout import Layout
from skmix._engines.stacked import accumulate_at
from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats, Ints


@dataclass(frozen=True)
class Blocks:
    """A symmetric matrix over all effects, on the sparsity pattern of ZᵀZ.

    A level of the chain's first factor lies in one level of each later factor of the
    chain. Its ``front`` covers the m effects of all those levels.
    """

    front: Floats  # (m, m, n_levels)
    side: Floats  # (m, n_entries): those effects against the remainder's
    dense: Floats  # the remainder, flat

    def diagonal(self, layout: Layout) -> list[Floats]:
        """Return each level's own block, (d, d, n_levels), as a sum over its rows."""
        blocks, front = [np.empty((d, d, n)) for d, n in layout.shapes], self.front
        for link in layout.chain:
            d = layout.shapes[link.factor][0]
            blocks[link.factor] = front[:d, :d]
            if link.parents is not None:
                front = accumulate_at(
                    front[d:, d:], link.parents, link.parents.max() + 1
                )
        starts, places = layout.remainder.starts, layout.remainder.places
        for k in layout.rest:
            columns = layout.split(layout.columns[None])[k][0]
            blocks[k] = self.dense[starts[columns][:, None] + places[columns]]
        return blocks

    def times(self, layout: Layout, vectors: Floats) -> Floats:
        """Multiply some vectors, (c, q), by the matrix, which must be a ZᵀWZ."""
        result, rest = np.zeros(vectors.shape), vectors[:, layout.order]
        products = layout.remainder.times(self.dense, rest)
        if layout.chain:
            parts, chain = layout.split(vectors), layout.chain
            above = parts[chain[-1].factor]
            for link in reversed(chain[:-1]):
                assert link.parents is not None
                above = np.hstack(
                    [parts[link.factor], above.take(link.parents, axis=2)]
                )
            sums = np.einsum("abn,cbn->can", self.front, above)
            if cliques := chain[0].cliques:
                for a, matrix in enumerate(map(cliques.matrix, self.side)):
                    sums[:, a] += (matrix @ rest.T).T
                    products += above[:, a] @ matrix
            for link in chain:
                d = layout.shapes[link.factor][0]
                layout.split(result)[link.factor][:] = sums[:, :d]
                if link.parents is not None:
                    sums = accumulate_at(
                        sums[:, d:], link.parents, link.parents.max() + 1
                    )
        result[:, layout.order] = products
        return result


class RandomDesign:
    """Each factor's columns, (d, n_rows), with the layout of their effects."""

    def __init__(self, layout: Layout, columns: list[Floats]) -> None:
        self.layout, self.columns = layout, columns
        self._chain = [z for link in layout.chain for z in columns[link.factor]]
        self._rest = [z for k in layout.rest for z in columns[k]]

    def scatter(self, vector: Floats) -> Floats | float:
        """Return Zu for one vector of effects."""
        layout = self.layout
        pieces = zip(
            layout.split(vector[None]), self.columns, layout.codes, strict=True
        )
        return sum(
            effects.take(codes) * z
            for part, columns, codes in pieces
            for effects, z in zip(part[0], columns, strict=True)
        )

    def gather(self, values: Floats, weights: Floats | float = 1.0) -> Floats:
        """Return ZᵀWv for some vectors over the rows: (c, n_rows) to (c, q)."""
        layout = self.layout
        result = np.empty((len(values), layout.size))
        for part, columns, codes in zip(
            layout.split(result), self.columns, layout.codes, strict=True
        ):
            for a, z in enumerate(columns * weights):
                for c, row in enumerate(values):
                    part[c, a] = np.bincount(codes, z * row, part.shape[2])
        return result

    def cross_products(self, weights: Floats) -> Blocks:
        """Return ZᵀWZ."""
        layout, m = self.layout, len(self._chain)
        front, side = np.zeros((0, 0, 0)), np.zeros((m, 0))
        if layout.chain:
            first, weighted = layout.chain[0], [weights * z for z in self._chain]
            codes, n_levels = layout.codes[first.factor], layout.shapes[first.factor][1]
            front = np.empty((m, m, n_levels))
            for a, b in combinations_with_replacement(range(m), 2):
                sums = np.bincount(codes, weighted[a] * self._chain[b], n_levels)
                front[a, b] = front[b, a] = sums
            if first.cliques:
                side = np.zeros((m, len(first.cliques.owners)))
                for z, entries in zip(self._rest, layout.row_entries, strict=True):
                    for a in range(m):
                        np.add.at(side[a], entries, weighted[a] * z)
        dense = layout.remainder.zeros()
        for rows, pairs, squares in self._rest_pairs():
            np.add.at(dense, pairs.ravel(), (squares * weights[rows]).ravel())
        return Blocks(front, side, dense)

    def quadratic_forms(self, blocks: Blocks) -> Floats:
        """Return zᵀCz for each row z, which is the adjoint of `cross_products`."""
        layout = self.layout
        result = np.zeros(layout.row_columns.shape[1])
        if layout.chain:
            codes = layout.codes[layout.chain[0].factor]
            for a, z in enumerate(self._chain):
                total = z * blocks.front[a, a].take(codes)
                for b, other in enumerate(self._chain[:a]):
                    total += 2 * other * blocks.front[a, b].take(codes)
                for j, other in enumerate(self._rest):
                    total += 2 * other * blocks.side[a].take(layout.row_entries[j])
                result += z * total
        for rows, pairs, squares in self._rest_pairs():
            result[rows] += np.einsum("abn,abn->n", blocks.dense.take(pairs), squares)
        return result

    def _rest_pairs(self) -> Iterator[tuple[slice, Ints, Floats]]:
        """Yield chunks of rows, with the flat indices and values of zzᵀ's remainder."""
        columns, remainder = self.layout.row_columns, self.layout.remainder
        for rows in row_chunks(columns.shape[1] * bool(self._rest), len(columns) ** 2):
            values, met = np.array([z[rows] for z in self._rest]), columns[:, rows]
            pairs = remainder.starts[met][:, None] + remainder.places[met]
            yield rows, pairs, values[:, None] * values
