"""Each group's effect given its data: the mode, the mean and the covariance."""

from dataclasses import dataclass, fields

import numpy as np

from skmix._estimator.state import record
from skmix._typing import Floats
from skmix.families import Gaussian
from skmix.optimize._quasi_newton import Point
from skmix.quadrature._blocks import Block
from skmix.quadrature._likelihood import Evaluation, Integrals, Likelihood, integrate
from skmix.quadrature._rule import ladder
from skmix.quadrature._stacked import identity, product, transpose

# Nodes are added until no moment moves by this much, in the Laplace fit's SDs. The
# error of the finer rule is then several times smaller.
_TOLERANCE = 2e-3
_FEWEST_POINTS = 5
_MAX_NODES = 20_000


@record("quadrature posterior")
@dataclass(frozen=True)
class Posterior:
    """The conditional law of u = Λb, group by group, in the solver's units."""

    modes: Floats  # (n_groups, d)
    means: Floats  # (n_groups, d)
    covariances: Floats  # (n_groups, d, d)
    pulls: Floats  # (n_groups, d, p): the derivative of the mode in the coefficients


def find_posterior(likelihood: Likelihood, point: Point) -> tuple[Posterior, float]:
    """Integrate to convergence, however few nodes the fit itself used.

    Also return what the extra nodes add to the log-likelihood.
    """
    assert isinstance(point, Evaluation)
    rungs = ladder(likelihood.structure.dimension, _MAX_NODES)[1:]
    # The fit's own rule may already do, which a cheaper one can confirm.
    check = [k for k in rungs if _FEWEST_POINTS <= k < point.n_points][-1:]
    finer = [k for k in rungs if k > point.n_points]
    if likelihood.response.family == Gaussian():  # Laplace is exact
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
        reach, modes = product(factor, peak.root), product(factor, peak.modes)
        means = modes + product(reach, mean)
        covariances = product(reach, covariance, transpose(reach))
        error = block.counts * (best - seen.log_likelihood)
        coupling = block.random.gather(block.fixed * peak.derivatives[1])
        pulls = product(reach, transpose(reach), coupling)
        return [modes[:, 0], means[:, 0], covariances, pulls, error]

    results = likelihood.revisit(point, visit)
    error = sum(float(result.pop().sum()) for result in results)
    parts = []
    for _ in fields(Posterior):  # one at a time, letting go of the blocks' pieces
        part = np.concatenate([result.pop(0) for result in results], axis=-1)
        parts.append(np.moveaxis(part, -1, 0)[likelihood.positions])
    return Posterior(*parts), error
