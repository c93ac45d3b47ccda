"""The order in which the grouping factors are eliminated, found once for a design.

First comes the *chain*: a sequence of factors, each nested in the next. The levels of
such a factor can be eliminated independently of one another, so a purely nested model
needs nothing more. The other factors form the `Remainder`, which is factorised as dense
matrices.

A vector over all q effects is a row of a (c, q) array. It is ordered by factor, in the
user's order, then by effect (intercept, slopes), and then by level.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skmix._engines.multilevel.remainder import Cliques, Remainder
from skmix._model.design import RandomTerm
from skmix._model.labels import number_integers
from skmix._utils.messages import listing
from skmix._utils.threads import single_threaded_blas
from skmix._utils.typing import Floats, Ints

# To limit memory, the remainder may have as many entries as one matrix of this order.
MAX_DENSE = 10_000
# Up to this many effects, one dense matrix is quicker than any elimination. Components
# are packed together until they are about as large.
_SMALL = 64
# BLAS's threads pay off only if the remainder has a component of this order.
_THREADED = 1000


@dataclass(frozen=True)
class Link:
    """One factor of the chain."""

    factor: int
    parents: Ints | None  # for each level, the next factor's level that contains it
    cliques: Cliques | None  # the remainder's columns that share a row with each level
    merged: Ints | None  # the index of each clique entry in the next factor's cliques


class Segment(NamedTuple):
    """One factor's columns in one component of the remainder, effect after effect."""

    factor: int
    columns: slice
    levels: Ints


class Layout:
    """The chain and the remainder of some random terms."""

    def __init__(self, terms: tuple[RandomTerm, ...], dimensions: list[int]) -> None:
        self.codes = [term.codes for term in terms]
        self.shapes = [
            (d, len(t.labels)) for d, t in zip(dimensions, terms, strict=True)
        ]
        ends = list(accumulate((d * n for d, n in self.shapes), initial=0))
        self.size, self.spans = ends[-1], [slice(*pair) for pair in pairwise(ends)]
        chain, parents = self._choose_chain()
        self.rest = [k for k in range(len(terms)) if k not in chain]
        self._arrange_remainder(chain, terms)
        self.chain = self._link(chain, parents)

    def split(self, vectors: Floats) -> list[Floats]:
        """Return views of (c, q) for each factor, of shape (c, d, n_levels)."""
        return [
            vectors[:, span].reshape(len(vectors), *shape)
            for span, shape in zip(self.spans, self.shapes, strict=True)
        ]

    def each(self, matrices: list[Floats], vectors: Floats) -> Floats:
        """Multiply each level's effects by its factor's matrix."""
        result = np.empty(vectors.shape)
        parts = self.split(vectors), self.split(result)
        for matrix, part, out in zip(matrices, *parts, strict=True):
            (np.multiply if len(matrix) == 1 else np.matmul)(matrix, part, out=out)
        return result

    def blas_threads(self) -> AbstractContextManager:
        """Hold BLAS to one thread, unless the remainder is large enough for more."""
        large = self.remainder.sizes.max(initial=0) >= _THREADED
        return nullcontext() if large else single_threaded_blas()

    def _choose_chain(self) -> tuple[list[int], list[Ints | None]]:
        """Return the chain that holds the most effects, and its levels' parents."""
        if self.size <= _SMALL:
            return [], []
        order = sorted(range(len(self.codes)), key=lambda k: -self.shapes[k][1])
        # For each factor, the best chain that it starts: its size, and its links.
        best: dict[int, tuple[int, list[int], list[Ints | None]]] = {}
        for inner in reversed(order):
            above: tuple[int, list[int], list[Ints | None]] = 0, [], [None]
            for outer in sorted(best, key=lambda k: -best[k][0]):
                parents = find_parents(self.codes[inner], self.codes[outer])
                if parents is not None:
                    above = *best[outer][:2], [parents, *best[outer][2]]
                    break
            d, n = self.shapes[inner]
            best[inner] = d * n + above[0], [inner, *above[1]], above[2]
        return max(best.values(), key=lambda chain: chain[0])[1:]

    def _arrange_remainder(
        self, chain: list[int], terms: tuple[RandomTerm, ...]
    ) -> None:
        """Give the remainder's effects their columns, component by component."""
        components = self._find_components(chain)
        pieces = [np.zeros((3, 0), dtype=np.intp)]
        for k, component in zip(self.rest, components, strict=True):
            d, span = self.shapes[k][0], self.spans[k]
            effects = np.arange(span.start, span.stop)
            pieces.append(np.array([np.tile(component, d), 0 * effects + k, effects]))
        table = np.hstack(pieces)
        component, factor, self.order = table[:, np.argsort(table[0], kind="stable")]
        self.remainder = Remainder(np.bincount(component))
        if (size := np.linalg.norm(self.remainder.sizes)) > MAX_DENSE:
            raise ValueError(
                "Crossing the largest factor with "
                f"{listing(terms[k].factor for k in self.rest)} needs a dense square "
                f"matrix for {size:,.0f} effects; the limit is "
                f"{MAX_DENSE:,}. Only the largest factor, and those that contain it, "
                "may be of any size. Merge rare levels, drop a random slope or a "
                "factor, or fit a part of the data."
            )
        self.columns = np.zeros(self.size, dtype=np.intp)
        self.columns[self.order] = np.arange(len(self.order))
        self.segments: list[list[Segment]] = [[] for _ in self.remainder.sizes]
        changes = np.diff(component * len(terms) + factor, prepend=-1, append=-1)
        for start, stop in pairwise(np.flatnonzero(changes).tolist()):
            k, place = int(factor[start]), int(self.remainder.places[start])
            n_levels = (stop - start) // self.shapes[k][0]
            first_effect = self.order[start : start + n_levels]
            columns = slice(place, place + stop - start)
            segment = Segment(k, columns, first_effect - self.spans[k].start)
            self.segments[component[start]].append(segment)

    def _find_components(self, chain: list[int]) -> list[Ints]:
        """Return the component of each level of each factor of the remainder."""
        counts = [self.shapes[k][1] for k in self.rest]
        if sum(self.shapes[k][0] * self.shapes[k][1] for k in self.rest) <= 2 * _SMALL:
            return [np.zeros(n, dtype=np.intp) for n in counts]
        # Each row ties its levels to its level of the chain's last factor.
        starts = list(accumulate(counts, initial=0))
        heads = np.concatenate(
            [self.codes[k] + start for k, start in zip(self.rest, starts, strict=False)]
        )
        tails = np.tile(self.codes[chain[-1]] + starts[-1], len(self.rest))
        n_nodes = starts[-1] + self.shapes[chain[-1]][1]
        graph = sparse.coo_array((np.ones(len(heads)), (heads, tails)), (n_nodes,) * 2)
        found = connected_components(graph, directed=False)[1][: starts[-1]]
        effects = np.repeat([self.shapes[k][0] for k in self.rest], counts)
        sizes = np.bincount(found, effects).astype(np.intp)
        packed = number_integers((np.cumsum(sizes) - sizes) // _SMALL).codes
        return np.split(packed[found], starts[1:-1])

    def _link(self, chain: list[int], parents: list[Ints | None]) -> list[Link]:
        """Find the remainder's columns that occur in each row and each chain level."""
        columns = self.split(self.columns[None])
        # A model without factors gets one empty row, which broadcasts to any number.
        n_rows, width = len(self.codes[0]) if self.codes else 1, len(self.order)
        self.row_columns = np.vstack(
            [np.zeros((0, n_rows), dtype=np.intp)]
            + [columns[k][0].take(self.codes[k], axis=1) for k in self.rest]
        )
        if not (chain and self.rest):
            return [
                Link(*pair, None, None) for pair in zip(chain, parents, strict=True)
            ]
        keys = self.codes[chain[0]] * width + self.row_columns
        keys, entries = number_integers(keys.ravel())
        self.row_entries, links = entries.reshape(-1, n_rows), []
        for k, above in zip(chain, parents, strict=True):
            owners, met = np.divmod(keys, width)
            cliques = Cliques(self.remainder, owners, met, self.shapes[k][1])
            merged = None
            if above is not None:
                keys, merged = number_integers(above[owners] * width + met)
            links.append(Link(k, above, cliques, merged))
        return links


def find_parents(inner: Ints, outer: Ints) -> Ints | None:
    """Return each inner level's outer level, or None if the factors are not nested."""
    parents = np.empty(inner.max() + 1, dtype=np.intp)
    parents[inner] = outer
    return parents if np.array_equal(parents[inner], outer) else None
