"""The dense part of the system: what is left once the chain is eliminated.

Its columns fall into connected components, each a square matrix of its own. All are
kept in one flat vector, where entry (i, j) stands at ``starts[i] + places[j]``.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skmix._utils.typing import Floats, Ints

# Indexed updates are much slower than BLAS. So a clique that covers more than this
# share of its component's columns is *heavy*, and is expanded into a dense row.
_HEAVY = 1 / 10
# How many pairs of entries, and how many heavy cliques, are processed at a time.
_PAIRS, _CLIQUES = 500_000, 1024
# Up to this many pairs, their indices are cached. More would take too much memory.
_KEPT_PAIRS = 40_000_000


@dataclass(frozen=True)
class Remainder:
    """The sizes of the components, whose columns follow one another."""

    sizes: Ints

    @cached_property
    def first_columns(self) -> Ints:
        """Each component's first column, and then the number of columns."""
        return np.concatenate([[0], np.cumsum(self.sizes)]).astype(np.intp)

    @cached_property
    def components(self) -> Ints:
        """Each column's component."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def places(self) -> Ints:
        """Each column's position within its component."""
        return np.arange(len(self.components)) - self.first_columns[self.components]

    @cached_property
    def starts(self) -> Ints:
        """Where each column's row of the matrix begins in the flat vector."""
        lengths = self.sizes[self.components]
        return np.cumsum(lengths) - lengths

    def zeros(self) -> Floats:
        """Return a flat vector of zeros."""
        return np.zeros(int(self.sizes @ self.sizes))

    def square(self, flat: Floats, component: int) -> Floats:
        """Return a view of one component's matrix."""
        start, size = self.starts[self.first_columns[component]], self.sizes[component]
        return flat[start : start + size * size].reshape(size, size)

    def squares(self, flat: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield each component's columns, and a view of its matrix."""
        for k, ends in enumerate(pairwise(self.first_columns.tolist())):
            yield slice(*ends), self.square(flat, k)

    def times(self, flat: Floats, vectors: Floats) -> Floats:
        """Multiply some row vectors, (c, n_columns), by a symmetric matrix."""
        result = np.empty_like(vectors)
        for columns, matrix in self.squares(flat):
            result[:, columns] = vectors[:, columns] @ matrix
        return result


class _Pairs(NamedTuple):
    """Some entries, each paired with itself and the later entries of its clique."""

    entries: Ints
    pointers: Ints  # where each entry's pairs begin
    partners: Ints  # each pair's other entry
    places: Ints  # each pair's place in the remainder's upper triangle


class Cliques:
    """A sparsity pattern with one row for each clique of the remainder's columns.

    Eliminating a level of the chain fills in the entries between all the remainder's
    columns that share a data row with it. Those columns are its *clique*, and lie in
    one component. Entry e of the pattern is in row ``owners[e]`` and column
    ``columns[e]``. Values on the pattern have shape (d, n_entries): d sparse vectors
    for each row.
    """

    def __init__(
        self, remainder: Remainder, owners: Ints, columns: Ints, n_rows: int
    ) -> None:
        self.remainder, self.owners, self.columns = remainder, owners, columns
        counts = np.bincount(owners, minlength=n_rows)
        self._pointers = np.concatenate([[0], np.cumsum(counts)])
        rows = np.flatnonzero(counts)
        counts, firsts = counts[rows], self._pointers[rows]
        components = remainder.components[columns[firsts]]
        heavy = counts > _HEAVY * remainder.sizes[components]
        # Sort the entries by column, so that consecutive updates fall in one row of the
        # remainder and stay in cache.
        light = np.flatnonzero(np.repeat(~heavy, counts))
        light = light[
            np.argsort(
                columns[light].astype(np.min_scalar_type(len(remainder.places))),
                kind="stable",
            )
        ]
        n_pairs = np.cumsum(self._pointers[owners[light] + 1] - light)
        cuts = np.flatnonzero(np.diff(n_pairs // _PAIRS)) + 1
        self._light = np.split(light, cuts) if len(light) else []
        kept = len(light) and n_pairs[-1] <= _KEPT_PAIRS
        self._kept = list(map(self._pair, self._light)) if kept else []
        # Each item holds a component, the entries of some heavy cliques in it, their
        # flat indices in a dense matrix with one row for each clique, and its row
        # count.
        self._heavy: list[tuple[int, Ints, Ints, int]] = []
        for component, members in _runs(np.flatnonzero(heavy), components):
            for some in _pieces(members, _CLIQUES):
                sizes = counts[some]
                entries = np.repeat(firsts[some] - np.cumsum(sizes) + sizes, sizes)
                entries += np.arange(len(entries))
                places = np.repeat(np.arange(len(some)), sizes)
                places *= remainder.sizes[component]
                places += remainder.places[columns[entries]]
                self._heavy.append((component, entries, places, len(some)))

    def matrix(self, values: Floats) -> sparse.csr_array:
        """Return the sparse matrix with one value, (n_entries,), at each entry."""
        shape = len(self._pointers) - 1, len(self.remainder.places)
        return sparse.csr_array((values, self.columns, self._pointers), shape)

    def subtract_squares(self, flat: Floats, values: Floats) -> None:
        """Take vvᵀ off the remainder's upper triangle, for each of the vectors."""
        for entries, pointers, partners, places in self._pairs():
            squares = values.take(partners, axis=1)
            squares *= values[:, entries].repeat(np.diff(pointers), axis=1)
            np.subtract.at(
                flat, places, squares.sum(0) if len(values) > 1 else squares[0]
            )
        for component, entries, places, n_rows in self._heavy:
            rows = self._written_out(component, values[:, entries], places, n_rows)
            self.remainder.square(flat, component)[:] -= rows.T @ rows

    def times(self, flat: Floats, values: Floats) -> Floats:
        """Multiply each vector by the remainder, keeping only the pattern's entries."""
        result = np.zeros_like(values)
        for entries, pointers, partners, places in self._pairs():
            pieces = flat.take(places), partners, pointers
            upper = sparse.csr_array(pieces, (len(entries), values.shape[1]))
            for out, vector in zip(result, values, strict=True):
                out[entries] += (
                    upper @ vector - pieces[0][pointers[:-1]] * vector[entries]
                )
                out += vector[entries] @ upper
        for component, entries, places, n_rows in self._heavy:
            rows = self._written_out(component, values[:, entries], places, n_rows)
            products = rows @ self.remainder.square(flat, component)
            result[:, entries] = products.reshape(len(values), -1)[:, places]
        return result

    def _pairs(self) -> Iterable[_Pairs]:
        return self._kept or map(self._pair, self._light)

    def _pair(self, entries: Ints) -> _Pairs:
        lengths = self._pointers[self.owners[entries] + 1] - entries
        pointers = np.concatenate([[0], np.cumsum(lengths)])
        partners = np.repeat(entries - pointers[:-1], lengths) + np.arange(pointers[-1])
        # Within a component, two columns' places differ as their global indices do.
        own = self.columns[entries]
        places = self.remainder.starts[own] + self.remainder.places[own] - own
        places = np.repeat(places, lengths) + self.columns.take(partners)
        return _Pairs(entries, pointers, partners, places)

    def _written_out(
        self, component: int, values: Floats, places: Ints, n_rows: int
    ) -> Floats:
        size = self.remainder.sizes[component]
        rows = np.zeros((len(values), n_rows * size))
        rows[:, places] = values
        return rows.reshape(-1, size)


def _runs(members: Ints, keys: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each key that some members have, with those members."""
    members = members[np.argsort(keys[members], kind="stable")]
    for run in np.split(members, np.flatnonzero(np.diff(keys[members])) + 1):
        if len(run):
            yield int(keys[run[0]]), run


def _pieces(array: Ints, length: int) -> list[Ints]:
    return [array[start : start + length] for start in range(0, len(array), length)]
