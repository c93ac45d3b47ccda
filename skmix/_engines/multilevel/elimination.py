"""The matrix M = ΛᵀAΛ + I, with A = ZᵀWZ: its determinant, solves and inverse.

This is a multifrontal Cholesky factorisation, in the order that `layout` gives. The
effects are u = Λb. Each level of the chain has a frontal matrix F: the information from
its rows, after the levels within it have been eliminated. F is partitioned into the
level's own effects (d) and the other effects (o), which are eliminated later. With
SSᵀ = (ΛᵀF_dd Λ + I)⁻¹ and the *couplings* B = SᵀΛᵀF_do,

    b = S (ε - B u_o),

where ε is independent of all later effects. The Schur complement F_oo - BᵀB is added to
the later fronts. The remainder is then factorised by LAPACK. A backward pass gives the
entries of M⁻¹ on A's sparsity pattern. They give the derivative of log|M| in each
factor's Σ = ΛΛᵀ, which is the sum of the diagonal blocks of ZᵀV⁻¹Z.

Those blocks are Λ⁻ᵀ (I - M⁻¹) Λ⁻¹. To keep this accurate for a singular Σ, Λ is given
orthogonal columns, none shorter than `_TINY`, and I - M⁻¹ is formed as a product,
without subtraction.

In code, ``front`` is the part of F among the chain's effects, ``side`` is its part
between those and the remainder's, and ``spread`` is S.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from skmix._engines.multilevel.layout import Layout, Link, Segment
from skmix._engines.multilevel.products import Blocks
from skmix._engines.stacked import (
    accumulate_at,
    identity,
    inverse_root,
    product,
    transpose,
)
from skmix._utils.typing import Floats

# The least SD: it leaves Λ invertible, and is too small to change any result.
_TINY = 1e-30
# The width of the strips in which a triangle is copied, so that they stay in cache.
_TILE = 128
_LOWER = np.tri(_TILE, k=-1, dtype=bool)


@dataclass(frozen=True)
class Root:
    """One factor's Λ with orthogonal columns, and the rotation to the given root."""

    matrix: Floats
    inverse: Floats
    turn: Floats  # orthogonal: the given root is matrix @ turn

    @classmethod
    def of(cls, given: Floats) -> "Root":
        """Rotate a square root of Σ so that its columns are orthogonal."""
        if len(given) == 1:
            length = np.maximum(np.abs(given), _TINY)
            return cls(length, 1 / length, np.copysign(1.0, given))
        directions, lengths, turn = np.linalg.svd(given)
        lengths = np.maximum(lengths, _TINY)
        return cls(directions * lengths, (directions / lengths).T, turn)


@dataclass(frozen=True)
class Step:
    """The elimination of one factor of the chain."""

    link: Link
    information: Floats  # ΛᵀF_dd Λ, (d, d, n_levels)
    spread: Floats  # S
    upward: Floats  # B on the chain's later effects, (d, a, n_levels)
    across: Floats  # B on the remainder's, (d, n_entries)


@dataclass(frozen=True)
class Inverse:
    """M⁻¹ on A's pattern. The parts that only `whole` needs are computed lazily."""

    traces: list[Floats]  # for each factor, the derivative of log|M| in Σ
    dense: Floats  # ΛM⁻¹Λᵀ on the remainder
    _complete: Callable[[], tuple[list[Floats], Blocks]]

    @cached_property
    def whole(self) -> tuple[list[Floats], Blocks]:
        """M⁻¹'s diagonal blocks, (d, d, n_levels), and ΛM⁻¹Λᵀ."""
        return self._complete()


class Elimination:
    """A factorisation of M. It raises `LinAlgError` if M is not positive definite."""

    def __init__(self, layout: Layout, products: Blocks, roots: list[Floats]) -> None:
        self.layout, self.roots = layout, [Root.of(root) for root in roots]
        self.steps: list[Step] = []
        self.log_determinant = 0.0
        front, side, self._schur = products.front, products.side, products.dense.copy()
        for link in layout.chain:
            front, side = self._eliminate(link, front, side)
        self._factors = []
        for segments, (_, matrix) in zip(
            layout.segments, layout.remainder.squares(self._schur), strict=True
        ):
            if layout.chain:
                _mirror_upper(matrix)
            self._scale(matrix, segments, transposed=True)
            system = matrix.copy()
            system.ravel()[:: len(system) + 1] += 1
            factor, failed = lapack.dpotrf(system.T, lower=1, overwrite_a=1, clean=0)
            pivots = np.nan if failed else factor.diagonal()
            self.log_determinant += 2 * np.log(pivots).sum()
            self._factors.append(factor)
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("The system is not positive definite.")

    @property
    def stiffness(self) -> float:
        """About the largest entry of M, with which its rounding error grows."""
        largest = [step.information.max() for step in self.steps]
        largest += [factor.diagonal().max() ** 2 for factor in self._factors]
        return float(max(largest, default=0))

    def solve(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return b = M⁻¹Λᵀv and u = Λb, for some vectors v, (c, q)."""
        return self.divide(self.layout.each([r.matrix.T for r in self.roots], vectors))

    def divide(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return b = M⁻¹v and u = Λb."""
        layout, parts = self.layout, self.layout.split(vectors)
        passed: list[Floats] = []
        carried = across = np.zeros(())
        for step in self.steps:
            link, d = step.link, len(step.spread)
            own = parts[link.factor]
            if passed:
                own = own - self.roots[link.factor].matrix.T @ carried[:, :d]
            own = np.einsum("ban,cbn->can", step.spread, own)
            for a, values in enumerate(step.across if link.cliques else ()):
                assert link.cliques
                across = across + own[:, a] @ link.cliques.matrix(values)
            if link.parents is not None:
                upward = np.einsum("ban,cbn->can", step.upward, own)
                upward = upward + carried[:, d:] if passed else upward
                carried = accumulate_at(upward, link.parents, link.parents.max() + 1)
            passed.append(own)
        spherical, effects = np.empty(vectors.shape), np.empty(vectors.shape)
        spherical_parts, effect_parts = layout.split(spherical), layout.split(effects)
        if layout.rest:
            rest = vectors
            if self.steps:
                rest = np.zeros(vectors.shape)
                rest[:, layout.order] = across
                rest = vectors - layout.each([r.matrix.T for r in self.roots], rest)
            for start, factor in zip(
                layout.remainder.first_columns, self._factors, strict=False
            ):
                order = layout.order[start : start + len(factor)]
                solved, _ = lapack.dpotrs(factor, rest[:, order].T, lower=1)
                spherical[:, order] = solved.T
            for k in layout.rest:
                effect_parts[k][:] = self.roots[k].matrix @ spherical_parts[k]
            across = effects[:, layout.order].T
        above = np.zeros(())
        for step, own in zip(reversed(self.steps), reversed(passed), strict=True):
            link, k = step.link, step.link.factor
            for a, values in enumerate(step.across if link.cliques else ()):
                assert link.cliques
                own[:, a] -= (link.cliques.matrix(values) @ across).T
            if link.parents is not None:
                above = above.take(link.parents, axis=2)
                own -= np.einsum("abn,cbn->can", step.upward, above)
            spherical_parts[k][:] = np.einsum("abn,cbn->can", step.spread, own)
            effect_parts[k][:] = own = self.roots[k].matrix @ spherical_parts[k]
            above = own if link.parents is None else np.hstack([own, above])
        return spherical, effects

    def scores(self, spherical: Floats) -> Floats:
        """Return Λ⁻ᵀb, which for the solve of ZᵀWy is ZᵀV⁻¹y."""
        return self.layout.each([root.inverse.T for root in self.roots], spherical)

    def invert(self) -> Inverse:
        """Return the inverse, on A's pattern."""
        layout = self.layout
        explained = [np.zeros((d, d)) for d, _ in layout.shapes]  # sums of I - M⁻¹
        covariances = [np.empty((d, d, n)) for d, n in layout.shapes]
        dense = np.empty_like(self._schur)
        for j, (factor, segments) in enumerate(
            zip(self._factors, layout.segments, strict=True)
        ):
            inverse = layout.remainder.square(dense, j)
            inverse[:] = factor.T
            result, failed = lapack.dpotri(inverse.T, lower=1, overwrite_c=1)
            if failed:
                raise np.linalg.LinAlgError("The system is singular.")
            inverse[:] = result.T  # which costs nothing if LAPACK worked in place
            _mirror_upper(inverse)
            schur = layout.remainder.square(self._schur, j)
            for k, columns, levels in segments:
                d, n = layout.shapes[k][0], len(levels)
                explained[k] += (
                    schur[columns].reshape(d, -1) @ inverse[columns].reshape(d, -1).T
                )
                square = inverse[columns, columns].reshape(d, n, d, n)
                covariances[k][:, :, levels] = square.diagonal(0, 1, 3)
            self._scale(inverse, segments, transposed=False)
        blocks = Blocks(np.zeros((0, 0, 0)), np.zeros((0, 0)), dense)
        complete: Callable = partial(tuple, (covariances, blocks))
        for step in reversed(self.steps):
            blocks = complete()[1]
            ahead = _, _, added = self._look_ahead(step, blocks)
            share = product(step.information, step.spread)
            share = share if added is None else share - product(step.spread, added)
            explained[step.link.factor] = np.einsum("abn,cbn->ac", share, step.spread)
            complete = partial(self._widen, step, blocks, ahead, covariances)
        traces = [
            root.inverse.T @ ((total + total.T) / 2) @ root.inverse
            for root, total in zip(self.roots, explained, strict=True)
        ]
        return Inverse(traces, dense, complete)

    def _eliminate(
        self, link: Link, front: Floats, side: Floats
    ) -> tuple[Floats, Floats]:
        """Record one step, and return the next factor's front and side."""
        root = self.roots[link.factor].matrix
        d = len(root)
        scaled = np.tensordot(root.T, front[:d], 1)
        information = root.T @ scaled[:, :d]
        spread = inverse_root(information + identity(d))
        self.log_determinant -= 2 * np.log(spread.diagonal()).sum()
        upward, across = product(transpose(spread), scaled[:, d:]), side
        if cliques := link.cliques:
            at_entries = spread.take(cliques.owners, axis=2)
            across = np.einsum("bae,be->ae", at_entries, root.T @ side[:d])
            cliques.subtract_squares(self._schur, across)
        self.steps.append(Step(link, information, spread, upward, across))
        if link.parents is not None:
            front = front[d:, d:] - product(transpose(upward), upward)
            front = accumulate_at(front, link.parents, link.parents.max() + 1)
        if cliques and link.merged is not None:
            at_entries = upward.take(cliques.owners, axis=2)
            side = side[d:] - np.einsum("bae,be->ae", at_entries, across)
            side = accumulate_at(side, link.merged, link.merged.max() + 1)
        return front, side

    def _look_ahead(
        self, step: Step, later: Blocks
    ) -> tuple[Floats, Floats, Floats | None]:
        """Return BC and BCBᵀ, where C is the covariance of the later effects.

        BC comes in two parts, for the chain's effects and for the remainder's.
        """
        link, n_levels = step.link, step.spread.shape[2]
        upward, across, added = step.upward, step.across, None
        if link.parents is not None:
            upward = product(step.upward, later.front.take(link.parents, axis=2))
        if cliques := link.cliques:
            across = cliques.times(later.dense, step.across)
            if link.merged is not None:
                side = later.side.take(link.merged, axis=1)
                at_entries = step.upward.take(cliques.owners, axis=2)
                across += np.einsum("abe,be->ae", at_entries, side)
                upward += accumulate_at(
                    step.across[:, None] * side, cliques.owners, n_levels
                )
            added = accumulate_at(
                across[:, None] * step.across, cliques.owners, n_levels
            )
        if link.parents is not None:
            more = product(upward, transpose(step.upward))
            added = more if added is None else added + more
        return upward, across, added

    def _widen(
        self,
        step: Step,
        later: Blocks,
        ahead: tuple[Floats, Floats, Floats | None],
        covariances: list[Floats],
    ) -> tuple[list[Floats], Blocks]:
        """Extend the later effects' covariance to include the effects of one step."""
        link, spread, (upward, across, added) = step.link, step.spread, ahead
        root = self.roots[link.factor].matrix
        inner = spread if added is None else spread + product(spread, added)
        covariances[link.factor] = covariance = product(inner, transpose(spread))
        loadings = -np.tensordot(root, step.spread, 1)
        front, side = root @ np.tensordot(root, covariance, 1), later.side
        if link.parents is not None:
            mixed = product(loadings, upward)
            above = later.front.take(link.parents, axis=2)
            front = np.vstack(
                [np.hstack([front, mixed]), np.hstack([transpose(mixed), above])]
            )
        if link.cliques:
            at_entries = loadings.take(link.cliques.owners, axis=2)
            side = np.einsum("abe,be->ae", at_entries, across)
            if link.merged is not None:
                side = np.vstack([side, later.side.take(link.merged, axis=1)])
        return covariances, Blocks(front, side, later.dense)

    def _scale(
        self, matrix: Floats, segments: list[Segment], *, transposed: bool
    ) -> None:
        """Turn a component's C into ΛCΛᵀ, or into ΛᵀCΛ if ``transposed``."""
        for k, columns, _ in segments:
            root = self.roots[k].matrix.T if transposed else self.roots[k].matrix
            if len(root) == 1:
                matrix[columns] *= root
                matrix[:, columns] *= root
                continue
            rows = matrix[columns].reshape(len(root), -1)
            rows[:] = root @ rows
            turned = root @ matrix[:, columns].reshape(len(matrix), len(root), -1)
            matrix[:, columns] = turned.reshape(len(matrix), -1)


def _mirror_upper(matrix: Floats) -> None:
    """Copy the upper triangle onto the lower, in strips that stay in cache."""
    for start in range(0, len(matrix), _TILE):
        stop = start + _TILE
        tile = matrix[start:stop, start:stop]
        np.copyto(tile, tile.T, where=_LOWER[: len(tile), : len(tile)])
        matrix[stop:, start:stop] = matrix[start:stop, stop:].T
