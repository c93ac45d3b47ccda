"""Regression trees on binned features, grown for all folds at once.

A leaf's value is the Newton step G / (H + λ), where G and H sum g and h over its rows.
A split maximises the sum of G² / (H + λ) over its two sides.

The trees are complete, so a row's path is a few array look-ups, and thousands of trees
are evaluated together. They are plain arrays, which any later release can open.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skmix._model.features import Table
from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats, Ints, Mask

# A ratio above 1 by more than rounding.
_CLEARLY = 1 + 1e-9
# About what sorting levels that do not differ gains for each of them, by chance.
_CHANCE = 0.5
_AT_ONCE = 32_768


@dataclass(frozen=True)
class Forest:
    """T trees for each of K folds. Node i has the children 2i and 2i + 1, from 1."""

    features: Ints  # (T, K, 2**depth)
    sides: np.ndarray  # (T, K, 2**depth, n_bins / 8): a bit for each bin, 1 for right
    leaves: Floats  # (T, K, 2**depth)

    @classmethod
    def join(cls, forests: list[Self], axis: int = 0) -> Self:
        """Put trees of one depth together: further steps, or on axis 1 more folds."""
        fields = zip(*((f.features, f.sides, f.leaves) for f in forests), strict=True)
        return cls(*(np.concatenate(field, axis) for field in fields))

    def predict(self, table: Table) -> Floats:
        """Return each fold's sum, (K, n_rows)."""
        n_trees, n_folds, _ = self.leaves.shape
        result = np.empty((n_folds, table.bins.shape[1]))
        # So many trees and rows at a time stay in cache.
        step = max(_AT_ONCE // (n_folds * min(result.shape[1], 256)), 1)
        for rows in row_chunks(result.shape[1], min(step, n_trees) * n_folds):
            bins = np.ascontiguousarray(table.bins[:, rows])
            pieces = (slice(t, t + step) for t in range(0, n_trees, step))
            result[:, rows] = sum(self._descend(bins, trees) for trees in pieces)
        return result

    def _descend(self, bins: np.ndarray, trees: slice) -> Floats:
        leaves, sides, n_rows = self.leaves[trees], self.sides[trees], bins.shape[1]
        size, columns = leaves.shape[2], np.arange(n_rows)
        roots = np.arange(0, leaves.size, size).reshape(*leaves.shape[:2], 1)
        features, node = self.features[trees], np.ones(roots.shape, dtype=np.uint16)
        for level in range(size.bit_length() - 1):
            at = roots + node
            if level:
                own = bins.take(features.take(at) * n_rows + columns)
            else:
                own = bins[features[:, :, 1]]
            bits = sides.take(at * sides.shape[3] + (own >> 3)) >> (own & 7)
            node = node + node + (bits & 1)
        return np.asarray(leaves.take(node + (roots - size)).sum(axis=0))


@dataclass(frozen=True)
class Grower:
    """The shape of the trees, and the features that they may use."""

    depth: int
    n_bins: int
    chosen: Ints  # the features
    is_text: Mask  # for each of those
    rate: float  # the share of the Newton step that is taken
    penalty: float  # λ
    least: float  # the smallest H of a leaf
    longest: float  # the largest Newton step

    def grow(
        self, bins: np.ndarray, folds: Ints, n_folds: int, sums: np.ndarray
    ) -> Forest:
        """Grow a tree for each fold, given each row's chosen features and g + ih."""
        size, node, columns = 2**self.depth, folds, np.arange(len(folds))
        features = np.zeros((n_folds, size), dtype=np.intp)
        sides = np.zeros((n_folds, size, self.n_bins), dtype=bool)
        for width in 2 ** np.arange(self.depth):
            # As complex numbers, g and h are summed in one pass.
            counts = np.zeros((len(bins), n_folds * width * self.n_bins), dtype=complex)
            start = node * self.n_bins
            for own, total in zip(bins, counts, strict=True):
                np.add.at(total, start + own, sums)
            best, right = self._split(counts.reshape(len(bins), -1, self.n_bins))
            features[:, width : 2 * width] = self.chosen[best].reshape(n_folds, width)
            sides[:, width : 2 * width] = right.reshape(n_folds, width, -1)
            own = bins.take((best * len(folds)).take(node) + columns)
            node = 2 * node + right.take(start + own)
        np.add.at(totals := np.zeros(n_folds * size, dtype=complex), node, sums)
        steps = totals.real / (totals.imag + self.penalty)
        leaves = self.rate * steps.clip(-self.longest, self.longest)
        packed = np.packbits(sides, axis=2, bitorder="little")
        return Forest(features[None], packed[None], leaves.reshape(1, n_folds, size))

    def _split(self, counts: np.ndarray) -> tuple[Ints, Mask]:
        """Return each node's feature, and which of its bins go right."""
        n_features, n_nodes, n_bins = counts.shape
        features, nodes, ordered = np.arange(n_features), np.arange(n_nodes), counts
        # Text is tried in the order of its leaves' values, and missing numbers at
        # either end.
        text = features[self.is_text]
        gappy = features[~self.is_text & counts[:, :, -1].any(axis=1)]
        if len(text) or len(gappy):
            values = counts[text].real / (counts[text].imag + self.penalty)
            order = np.argsort(values.astype(np.float32), axis=2, kind="stable")
            ordered = np.concatenate([counts, np.roll(counts[gappy], 1, axis=2)])
            ordered[text] = np.take_along_axis(counts[text], order, axis=2)
            features = np.concatenate([features, gappy])
        left = ordered.cumsum(axis=2)
        right = (total := left[0, :, -1:]) - left
        gains = self._worth(left) + self._worth(right) - self._worth(total)
        gains *= np.minimum(left.imag, right.imag) >= self.least
        if len(text):
            met = np.count_nonzero(counts[text], axis=2, keepdims=True)
            gains[text] = np.maximum(gains[text] - _CHANCE * np.maximum(met - 2, 0), 0)
        # In single precision equal splits tie, however their sums were rounded.
        gains = (gains / (gains.max() or 1)).astype(np.float32)
        best = gains.max(axis=2).argmax(axis=0)
        cuts = gains[best, nodes].argmax(axis=1)
        ranks = (np.arange(n_bins) + (best >= n_features)[:, None]) % n_bins
        if (is_text := self.is_text[features[best]]).any():
            ranks[is_text] = order[text.searchsorted(best[is_text]), is_text].argsort(1)
        # Text and missing values that a node did not meet follow most of its rows.
        unmet, at = counts[features[best], nodes] == 0, (best, nodes, cuts)
        unmet[~is_text, :-1] = False
        heavier = right[at].imag > _CLEARLY * left[at].imag
        sides = np.where(unmet, heavier[:, None], ranks > cuts[:, None])
        return features[best], sides & (gains[at] > 0)[:, None]

    def _worth(self, sums: np.ndarray) -> Floats:
        return np.asarray(sums.real**2 / (sums.imag + self.penalty))
