"""Each group's effect given its data: the mode, the mean and the covariance."""

from dataclasses import dataclass

import numpy as np

from skmix._estimator.state import record
from skmix._typing import Floats
from skmix.quadrature._blocks import Block
from skmix.quadrature._likelihood import Likelihood, integrate
from skmix.quadrature._modes import Peak
from skmix.quadrature._rule import ladder
from skmix.quadrature._stacked import product, transpose

# Nodes are added until no moment moves by this much, in the Laplace fit's SDs. The
# error of the finer rule is then several times smaller.
_TOLERANCE = 2e-3
_MAX_NODES = 20_000


@record("quadrature posterior")
@dataclass(frozen=True)
class Posterior:
    """The conditional law of u = Λb, group by group, in the solver's units."""

    modes: Floats  # (n_groups, d)
    means: Floats  # (n_groups, d)
    covariances: Floats  # (n_groups, d, d)


def find_posterior(likelihood: Likelihood, x: Floats) -> Posterior:
    """Integrate to convergence, however few nodes the fit itself used."""
    affordable = ladder(likelihood.structure.dimension, _MAX_NODES)
    first = min(max(likelihood.n_points, 5), affordable[-1])
    rungs = affordable[max(np.searchsorted(affordable, first, "right") - 2, 0) :]

    def visit(block: Block, factor: Floats, peak: Peak) -> list[Floats]:
        mean, covariance = _standardised_moments(block, factor, peak, rungs)
        reach = product(factor, peak.root)
        modes = product(factor, peak.modes)
        means = modes + product(reach, mean)
        return [modes[:, 0], means[:, 0], product(reach, covariance, transpose(reach))]

    results = likelihood.at_peaks(x, visit)
    assert results is not None  # the fit has been evaluated here
    return Posterior(
        *(
            np.moveaxis(np.concatenate(parts, axis=-1), -1, 0)[likelihood.positions]
            for parts in zip(*results, strict=True)
        )
    )


def _standardised_moments(
    block: Block, factor: Floats, peak: Peak, rungs: list[int]
) -> tuple[Floats, Floats]:
    """Return the mean and covariance of z, which Laplace takes as 0 and I."""
    width = 1 + len(factor)
    moments = np.repeat(np.eye(width)[:, :, None], len(peak.height), axis=2)
    if factor.any():
        for rung, n_points in enumerate(k for k in rungs if k > 1):
            previous, moments = (
                moments,
                integrate(block, factor, peak, n_points).moments,
            )
            if rung and np.abs(moments - previous).max() < _TOLERANCE:
                break
    mean = moments[1:, :1]
    return mean, moments[1:, 1:] - mean * transpose(mean)
