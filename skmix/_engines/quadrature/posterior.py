"""Each group's effect given its data: the mode, the mean and the covariance."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from skmix._engines.normal_effects.posterior import Posterior
from skmix._engines.normal_effects.rules import node_counts, product_rule
from skmix._engines.quadrature.arrangement import Arrangement
from skmix._engines.quadrature.blocks import Block
from skmix._engines.quadrature.likelihood import Evaluation, Likelihood
from skmix._engines.quadrature.nodes import Nodes
from skmix._engines.quadrature.passes import Integrals
from skmix._engines.stacked import identity, product, transpose
from skmix._solvers.quasi_newton import Point
from skmix._utils.typing import Floats

# A group gets more nodes until no moment changes by _TOLERANCE, in SDs of its Laplace
# approximation. The error of the finer rule is then several times smaller. Where nodes
# are costly, _WIDE_TOLERANCES keep the error within 1% of an effect's SD. The second of
# them applies to the step up to _FEWEST_POINTS, which removes the most error.
_TOLERANCE, _WIDE_TOLERANCES = 2e-3, (0.02, 0.07)
# A rule with fewer points than this is never accepted as converged.
_FEWEST_POINTS = 5
# Nodes are cheap in one dimension, and in more up to this many rows times nodes.
_CHEAP = 40_000
# The limit on the nodes for each group.
_MAX_NODES = 20_000


def find_posterior(likelihood: Likelihood, point: Point) -> tuple[Posterior, float]:
    """Integrate to convergence, however few nodes the fit itself used.

    Also return what the extra nodes add to the log-likelihood.
    """
    assert isinstance(point, Evaluation)
    cholesky = likelihood.split(point.x)[1]
    counts = node_counts(len(cholesky), _MAX_NODES)[1:]
    # In one dimension a pass costs more than its nodes do, so skip every other count.
    if len(cholesky) == 1 == point.n_points:
        counts = counts[::2]
    # If a smaller rule agrees with the fit's own, no larger one is needed.
    check = [k for k in counts if _FEWEST_POINTS <= k < point.n_points][-1:]
    counts = check + [k for k in counts if k > point.n_points]
    if (
        likelihood.response.distribution.is_normal or not cholesky.any()
    ):  # Laplace is exact
        counts = []
    visit = partial(_block_posterior, point.n_points, counts)
    shards = likelihood.revisit(point, visit, _in_order)
    error, *parts = _join(shards, axis=0)
    return Posterior(cholesky, *parts), float(error.sum())


def _block_posterior(
    own: int, counts: list[int], block: Block, cholesky: Floats, seen: Integrals
) -> list[Floats]:
    peak, (gains, moments) = seen.peak, _converge(own, counts, block, cholesky, seen)
    mean = moments[1:, :1]
    covariance = moments[1:, 1:] - mean * transpose(mean)
    means = peak.modes + product(peak.root, mean)
    covariances = product(peak.root, covariance, transpose(peak.root))
    coupling = block.coupling(peak.derivatives[1])
    moves = product(peak.root, transpose(product(cholesky, peak.root)), coupling)
    return [gains * block.counts, peak.modes[:, 0], means[:, 0], covariances, moves]


def _converge(
    own: int, counts: list[int], block: Block, cholesky: Floats, seen: Integrals
) -> tuple[Floats, Floats]:
    """Return what more nodes add to each log-likelihood, and the moments of z."""
    peak, moments = seen.peak, seen.moments.copy()
    if own == 1:  # Laplace takes z as standard normal
        moments = identity(len(moments)) * moments[0, 0]
    values, left = seen.log_likelihood.copy(), np.arange(len(peak.height))
    for n_points in counts:
        rule, tolerance = product_rule(n_points, len(cholesky)), _TOLERANCE
        if costly := len(cholesky) > 1 and peak.eta.size * len(rule.basis) > _CHEAP:
            tolerance = _WIDE_TOLERANCES[own < n_points == _FEWEST_POINTS]
        found, other = Nodes(block, cholesky, peak, rule).moments()
        unsettled = ~(np.abs(moments[..., left] - other).max(axis=(0, 1)) < tolerance)
        if n_points > own:
            values[left], moments[..., left] = found, other
        if n_points >= _FEWEST_POINTS and not unsettled.any():
            break
        if n_points >= _FEWEST_POINTS and costly:
            block, peak = block.select(unsettled), peak.select(unsettled)
            left = left[unsettled]
    return values - seen.log_likelihood, moments


def _in_order(shard: Arrangement, results: list[list[Floats]]) -> list[Floats]:
    error = np.array([sum(result.pop(0).sum() for result in results)])
    joined = _join(results, axis=-1)
    return [error, *(np.moveaxis(part, -1, 0)[shard.positions] for part in joined)]


def _join(results: list[list[Floats]], axis: int) -> Iterator[Floats]:
    """Join one part at a time, letting go of its pieces."""
    while results[0]:
        pieces = [result.pop(0) for result in results]
        yield pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=axis)
