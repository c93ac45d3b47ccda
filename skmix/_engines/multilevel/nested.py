"""Adaptive quadrature over the random intercepts of nested factors.

Here a *level* is one factor of the hierarchy, and a group's effect is σz with z
standard normal. Given the sum s of the effects of the groups that contain it, a group's
log-likelihood is

    m(s) = log ∫ N(z; 0, 1) exp h(s + σz) dz,

where h is the sum of its subgroups' m, or for an innermost group the sum of its rows'
log densities f. So the integrals nest. Each rule is centred at the mode of its own
integrand, with all inner effects integrated out, because the joint mode can lie many
SDs from there.

The innermost rule has most of the error, so it is differentiated exactly, including the
movement of its nodes, as in Stringer. The outer rules are kept so accurate that the
posterior mean of the score serves as their gradient.

An outer rule's width needs m'' of the level below, which is Cov(z, h') / σ under the
posterior. The equal form (Var z - 1) / σ² would be mostly rounding error as σ → 0.

Values have shape (g, S), for g groups and S values of s, or (g, S, K) at K nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.normal_effects.rules import outer_rule, product_rule
from skmix._engines.tuned import tuned_kernel
from skmix._utils.typing import Floats, Ints

# Starting values for each level's modes ẑ, from the last search: a pair with
# σẑ ≈ pair[0] + pair[1] * s.
Guide: TypeAlias = list[tuple[Floats, Floats] | None]

# The approximate number of rows in a batch of outermost groups, and in a piece of a
# batch that is small enough to stay in cache.
_BATCH, _PIECE = 3000, 300
# The most predictors (rows times values of s times nodes) to evaluate at a time.
_MAX_VALUES = 100_000
# The tolerance for a mode, in posterior SDs. The inner gradient assumes an exact mode.
# An outer one only places the nodes, but its search starts from the last point's mode,
# and the value must not depend on which point that was.
_TOL = 1e-4
_MAX_ITER = 100
# How far the first Newton step may move the predictor. The limit grows with each step.
_LONGEST = 3.0
# Newton's steps are lengthened for as long as each is at least this share of the last.
_CREEPING = 0.9


@dataclass(frozen=True)
class Integral:
    """One level's m, with the posterior of z given s, and the level below."""

    sums: Floats  # s
    value: Floats
    mean: Floats
    variance: Floats
    in_sd: Floats  # ∂m/∂σ
    slope: Floats  # m'
    curvature: Floats  # m''
    # For an outer level:
    weights: Floats | None = None  # of the nodes, (g, S, K)
    below: "Integral | None" = None
    # For the innermost:
    in_rows: Floats | None = None  # ∂m/∂η, (n_rows, S)
    in_family: Floats | None = None  # ∂m in each parameter of the family, (k, g, S)


class Batch:
    """Some outermost groups, with all of their rows. Level 0 is the outermost."""

    def __init__(self, arrays: ScaledRows, rows: Ints, codes: list[Ints]) -> None:
        self.rows, self.response = rows, arrays.response
        self.y, self.weights = arrays.y[rows, None], arrays.row_weights[rows]
        self.trials = None if arrays.trials is None else arrays.trials[rows, None]
        changes = [np.diff(level[rows], prepend=-1) != 0 for level in codes]
        local = [np.cumsum(changed) - 1 for changed in changes]
        self.groups = [
            level[rows[new]] for level, new in zip(codes, changes, strict=True)
        ]
        # Each group's parent, and last each row's group.
        self.parents = [
            above[new] for above, new in zip(local, changes[1:], strict=False)
        ] + [local[-1]]
        ones = [np.ones(len(parents)) for parents in self.parents[:-1]]
        self.adders = list(map(_adder, self.parents, [*ones, self.weights]))
        firsts = np.flatnonzero(changes[-1])
        cuts = [0, *np.flatnonzero(np.diff(firsts // _PIECE)) + 1, len(firsts)]
        ends = np.append(firsts, len(rows))
        self.pieces = [
            (slice(a, b), own := slice(ends[a], ends[b]), self.adders[-1][a:b, own])
            for a, b in pairwise(cuts)
        ]
        binary = (
            tuned_kernel(self.response.distribution) == "logit" and self.trials is None
        )
        self._signs = 1 - 2 * self.y[:, :, None] if binary else None

    def at_nodes(
        self, rows: slice, eta: Floats, family_params: Floats
    ) -> tuple[Floats, Floats, Any]:
        """Return f, f' and f's slope in each parameter; ``eta`` is overwritten."""
        if self._signs is not None:
            eta *= self._signs[rows]
            odds = np.exp(np.minimum(eta, 700, out=eta), out=eta)
            inverse = np.reciprocal(odds + 1)
            odds *= inverse
            odds *= -self._signs[rows]
            return np.log(inverse, out=inverse), odds, ()
        trials = 1.0 if self.trials is None else self.trials[rows, None]
        arguments, at = (
            (self.y[rows, None], eta, trials),
            self.response.at(family_params),
        )
        changes = (
            self.response.derivatives(*arguments, family_params, 0)[0]
            if len(family_params)
            else ()
        )
        return (
            at.log_density(*arguments),
            np.array(at.derivatives(*arguments)[0]),
            changes,
        )


@dataclass(frozen=True)
class Integration:
    """One batch at one point."""

    batch: Batch
    eta: Floats  # (n_rows, 1), without the effects
    sds: Floats
    family_params: Floats
    counts: list[int]
    guide: Guide  # updated in place

    def run(self) -> list[tuple[Integral, Floats]]:
        """Return each level's integrals, with the posterior weights of its s."""
        top = self._level(0, np.zeros((len(self.batch.groups[0]), 1)))
        if not np.isfinite(top.value).all():
            raise np.linalg.LinAlgError("The likelihood is not finite.")
        levels = [(top, np.ones(top.sums.shape))]
        for parents in self.batch.parents[:-1]:
            above, shares = levels[-1]
            assert above.below is not None
            assert above.weights is not None
            weights = (shares[:, :, None] * above.weights).reshape(len(shares), -1)
            levels.append((above.below, weights[parents]))
        return levels

    def _level(self, level: int, sums: Floats) -> Integral:
        if level == len(self.sds) - 1:
            return self._innermost(sums)
        adder, parents = self.batch.adders[level], self.batch.parents[level]

        def derivatives(totals: Floats) -> tuple[Floats, Floats]:
            below = self._level(level + 1, totals[parents])
            return adder @ below.slope, adder @ below.curvature

        modes, widths = self._find_modes(level, sums, derivatives)
        nodes, log_weights = outer_rule(self.counts[level])
        z = modes[:, :, None] + widths[:, :, None] * nodes
        totals = (sums[:, :, None] + self.sds[level] * z).reshape(len(z), -1)
        below = self._level(level + 1, totals[parents])
        logs = (adder @ below.value).reshape(z.shape) - z**2 / 2 + log_weights
        top = logs.max(axis=2)
        weights = np.exp(logs - top[:, :, None])
        total = weights.sum(axis=2)
        weights /= total[:, :, None]
        slopes = weights * (adder @ below.slope).reshape(z.shape)
        mean = (weights * z).sum(axis=2)
        deviations = z - mean[:, :, None]
        return Integral(
            sums=sums,
            value=top + np.log(total * widths),
            mean=mean,
            variance=(weights * deviations**2).sum(axis=2),
            in_sd=(slopes * z).sum(axis=2),
            slope=slopes.sum(axis=2),
            curvature=(slopes * deviations).sum(axis=2) / self.sds[level],
            weights=weights,
            below=below,
        )

    def _innermost(self, sums: Floats) -> Integral:
        batch, sd = self.batch, self.sds[-1]
        adder, codes = batch.adders[-1], batch.parents[-1]
        distribution = batch.response.at(self.family_params)
        trials = 1.0 if batch.trials is None else batch.trials

        def derivatives(totals: Floats) -> tuple[Floats, Floats]:
            first, second, _ = distribution.derivatives(
                batch.y, self.eta + totals[codes], trials
            )
            return adder @ first, adder @ second

        modes, _ = self._find_modes(len(self.sds) - 1, sums, derivatives)
        eta = self.eta + (sums + sd * modes)[codes]
        at_mode = distribution.derivatives(batch.y, eta, trials)
        first, second, third = (adder @ values for values in at_mode)
        widths = (1 - sd**2 * second) ** -0.5
        table, in_rows = self._sum_nodes(eta, modes, widths)
        (logs, mean, square, score, turning), in_family = table[:5], table[5:]
        # An inexact rule's value depends on its centre and its width, so the gradient
        # includes their movement.
        in_centre = sd * score - modes - widths * mean
        in_width = 1 / widths + sd * turning - modes * mean - widths * square
        in_curvature = in_width * widths**3 / 2
        in_first = (in_centre + in_curvature * sd**3 * third) * widths**2
        in_sd = modes * score + widths * turning
        in_sd += in_curvature * sd * (2 * second + sd * third * modes)
        in_sd += in_first * (first + sd * second * modes)
        in_first, in_curvature = in_first * sd, in_curvature * sd**2
        in_rows += in_first[codes] * at_mode[1] + in_curvature[codes] * at_mode[2]
        if len(in_family):
            _, *changes = batch.response.derivatives(
                batch.y, eta, trials, self.family_params
            )
            for own, of_first, of_second in zip(in_family, *changes, strict=True):
                own += in_first * (adder @ of_first) + in_curvature * (
                    adder @ of_second
                )
        return Integral(
            sums=sums,
            value=logs + np.log(widths),
            mean=modes + widths * mean,
            variance=widths**2 * (square - mean**2),
            in_sd=in_sd,
            slope=adder @ in_rows,
            curvature=widths * (turning - mean * score) / sd,
            in_rows=in_rows * batch.weights[:, None],
            in_family=in_family,
        )

    def _sum_nodes(
        self, eta: Floats, modes: Floats, widths: Floats
    ) -> tuple[Floats, Floats]:
        """Sum over the innermost nodes z = ẑ + τx, piece by piece.

        Here τ is the posterior's width and x a standard node. The first result stacks
        the log of the sum and the posterior means of x, x², h', xh', and h's slope in
        each parameter of the family. The second holds each row's posterior mean of f'.
        """
        batch, rule = self.batch, product_rule(self.counts[-1], 1)
        x, reach = rule.basis[:, 1], self.sds[-1] * widths
        powers = np.vander(x, 3, increasing=True)
        prior = np.stack([modes**2 / 2, modes * widths, widths**2 / 2], axis=2)
        table = np.zeros((5 + len(self.family_params), *modes.shape))
        in_rows = np.empty(eta.shape)
        for groups, rows, adder in batch.pieces:
            codes = batch.parents[-1][rows] - groups.start
            step = max(_MAX_VALUES // (len(codes) * len(x)), 1)
            for some in (slice(j, j + step) for j in range(0, eta.shape[1], step)):
                nodes = reach[groups, some][codes][:, :, None] * x
                nodes += eta[rows, some, None]
                out, shape = table[:, groups, some], (-1, *nodes.shape[1:])
                densities, slopes, changes = batch.at_nodes(
                    rows, nodes, self.family_params
                )
                heights = (adder @ densities.reshape(len(codes), -1)).reshape(
                    -1, len(x)
                )
                heights -= prior[groups, some].reshape(-1, 3) @ powers.T
                top = heights[:, len(x) // 2, None].copy()
                heights += rule.log_weights.T - top
                weights = np.exp(heights, out=heights)
                totals = (weights @ powers).T.reshape(out[:3].shape)
                out[0], out[1:3] = (
                    top.reshape(out[0].shape) + np.log(totals[0]),
                    totals[1:],
                )
                weights = weights.reshape(shape)[codes]
                slopes *= weights
                means = (slopes.reshape(-1, len(x)) @ powers[:, :2]).T.reshape(
                    2, len(codes), -1
                )
                in_rows[rows, some] = means[0] / totals[0][codes]
                out[3], out[4] = adder @ means[0], adder @ means[1]
                for k, change in enumerate(changes, start=5):
                    out[k] = adder @ (change * weights).sum(axis=2)
                out[1:] /= totals[0]
        return table, in_rows

    def _find_modes(
        self,
        level: int,
        sums: Floats,
        derivatives: Callable[[Floats], tuple[Floats, Floats]],
    ) -> tuple[Floats, Floats]:
        """Return each integrand's mode and width, by Newton's method with bisection."""
        sd, guide, unit = self.sds[level], self.guide[level], self.batch.response.unit
        modes, longest = np.zeros(sums.shape), _LONGEST * unit / sd
        if guide is not None and sd > 1e-3 * unit:
            modes = (guide[0] + guide[1] * sums) / sd
        low, high = np.full(sums.shape, -np.inf), np.full(sums.shape, np.inf)
        last, boost = np.zeros(sums.shape), np.ones(sums.shape)
        for _ in range(_MAX_ITER):
            first, second = derivatives(sums + sd * modes)
            curvature = 1 + sd**2 * np.abs(second)
            step = (sd * first - modes) / curvature
            # An inexact inner rule can make the slope jump across 0.
            step = np.clip(step, low - modes, high - modes)
            if not (far := step**2 * curvature > _TOL**2).any():  # a NaN spreads
                break
            low, high = np.where(step > 0, modes, low), np.where(step < 0, modes, high)
            # At a far outer node, Newton comes down an exponential by 1 at a time.
            creeping = far & (step * last > _CREEPING * last**2)
            last, boost = step, np.where(creeping, 2 * boost, 1)
            trial = modes + np.clip(boost * step, -longest, longest)
            # Bisect if a step crosses most of the bracket, since Newton may be cycling.
            wild = far & (np.abs(boost * step) > 0.7 * (high - low))
            modes, longest = np.where(wild, (low + high) / 2, trial), 1.5 * longest
        else:
            raise np.linalg.LinAlgError("The modes were not found.")
        modes = modes + step
        middle, slope = sums.shape[1] // 2, 1 / curvature - 1
        start = sd * modes[:, middle] - slope[:, middle] * sums[:, middle]
        self.guide[level] = start[:, None], slope[:, middle, None]
        return modes, np.maximum(1 - sd**2 * second, 0.25) ** -0.5


def make_batches(arrays: ScaledRows, codes: list[Ints]) -> list[Batch]:
    """Sort the rows by their groups, and cut them between outermost ones."""
    order = np.lexsort(codes[::-1])
    firsts = np.flatnonzero(np.diff(codes[0][order], prepend=-1))
    cuts = firsts[np.flatnonzero(np.diff(firsts // _BATCH)) + 1]
    return [Batch(arrays, rows, codes) for rows in np.split(order, cuts)]


def _adder(owners: Ints, weights: Floats) -> sparse.csr_array:
    """Return the matrix of weighted sums by group, for sorted codes ``owners``."""
    pointers = np.append(0, np.cumsum(np.bincount(owners)))
    return sparse.csr_array((weights, np.arange(len(owners)), pointers))
