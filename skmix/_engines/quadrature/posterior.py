"""Each group's effect given its data: the mode, the mean and the covariance."""

from dataclasses import fields

import numpy as np

from skmix._engines.covariance.posterior import Posterior
from skmix._engines.quadrature.blocks import Block
from skmix._engines.quadrature.likelihood import (
    Evaluation,
    Integrals,
    Likelihood,
    integrate,
)
from skmix._engines.quadrature.rule import node_counts
from skmix._engines.stacked import identity, product, transpose
from skmix._solvers.quasi_newton import Point
from skmix._utils.typing import Floats

# Nodes are added until no moment moves by this much, in the Laplace fit's SDs. The
# error of the finer rule is then several times smaller.
_TOLERANCE = 2e-3
_FEWEST_POINTS = 5
_MAX_NODES = 20_000


def find_posterior(likelihood: Likelihood, point: Point) -> tuple[Posterior, float]:
    """Integrate to convergence, however few nodes the fit itself used.

    Also return what the extra nodes add to the log-likelihood.
    """
    assert isinstance(point, Evaluation)
    counts_to_try = node_counts(likelihood.structure.dimension, _MAX_NODES)[1:]
    # The fit's own rule may already do, which a cheaper one can confirm.
    check = [k for k in counts_to_try if _FEWEST_POINTS <= k < point.n_points][-1:]
    finer = [k for k in counts_to_try if k > point.n_points]
    if likelihood.response.family._normal:  # Laplace is exact
        check = finer = []

    def visit(block: Block, factor: Floats, seen: Integrals) -> list[Floats]:
        peak, moments, best = seen.peak, seen.moments, seen.log_likelihood
        if point.n_points == 1:  # Laplace takes z as standard normal
            moments = identity(len(moments)) * moments[0, 0]
        for n_points in check + finer if factor.any() else []:
            other = integrate(block, factor, peak, n_points)
            settled = np.abs(moments - other.moments).max() < _TOLERANCE
            if n_points > point.n_points:
                moments, best = other.moments, other.log_likelihood
            if settled and n_points >= _FEWEST_POINTS:
                break
        mean = moments[1:, :1]
        covariance = moments[1:, 1:] - mean * transpose(mean)
        means = peak.modes + product(peak.root, mean)
        covariances = product(peak.root, covariance, transpose(peak.root))
        error = block.counts * (best - seen.log_likelihood)
        coupling = block.random.gather(block.fixed * peak.derivatives[1])
        moves = product(peak.root, transpose(product(factor, peak.root)), coupling)
        return [peak.modes[:, 0], means[:, 0], covariances, moves, error]

    results = likelihood.revisit(point, visit)
    error = sum(float(result.pop().sum()) for result in results)
    parts = []
    for _ in fields(Posterior)[1:]:  # one at a time, letting go of the blocks' pieces
        part = np.concatenate([result.pop(0) for result in results], axis=-1)
        parts.append(np.moveaxis(part, -1, 0)[likelihood.positions])
    return Posterior(likelihood.split(point.x)[1], *parts), error
