"""The computations on one block, and the loop over the blocks of a shard.

A cluster sends these functions to its workers, so they take all their inputs as
arguments.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.rules import product_rule
from skmix._engines.quadrature.arrangement import Arrangement
from skmix._engines.quadrature.blocks import Block
from skmix._engines.quadrature.gradient import block_gradient
from skmix._engines.quadrature.hessian import laplace_information
from skmix._engines.quadrature.louis import block_information
from skmix._engines.quadrature.modes import Peak, find_peak
from skmix._engines.quadrature.nodes import Nodes, laplace
from skmix._utils.typing import Floats

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Integrals:
    """One block's modes and quadrature results at one parameter vector."""

    peak: Peak
    log_likelihood: Floats  # (g,)
    moments: Floats  # as in `Expectations`
    sums: Floats  # the log-likelihood, and then its gradient

    def __sizeof__(self) -> int:
        return 2 * (self.moments.nbytes + self.peak.root.nbytes)


def over_blocks(
    task: Callable[[Block, Any], _Result],
    parts: Parts,
    mapper: Callable,
    shard: Arrangement,
    integrals: list[Integrals] | None,
) -> list[_Result]:
    """Call a task with each block at some parameters, and with its integrals."""

    # Overflow is part of the kernels' arithmetic; results are checked instead.
    @np.errstate(all="ignore")
    def call(block: Block, seen: Integrals | None) -> _Result:
        return task(block.at(*parts), seen)

    return list(mapper(call, shard.blocks, integrals or [None] * len(shard.blocks)))


def integrate(
    parts: Parts,
    structure: Covariance,
    n_points: int,
    block: Block,
    last: Integrals | None,
) -> Integrals | None:
    """Find the modes, from the last ones, and integrate around them."""
    coefficients, cholesky = parts[0], parts[1][:, :, None]
    peak = find_peak(block, coefficients, cholesky, last.peak.modes if last else None)
    if peak is None:
        return None
    if n_points == 1:
        averages = laplace(peak)
    else:
        rule = product_rule(n_points, len(cholesky))
        averages = Nodes(block, cholesky, peak, rule).integrate()
    gradient = structure.gradient(
        block_gradient(block, cholesky, peak, averages), parts[1]
    )
    sums = np.concatenate([[block.counts @ averages.log_likelihood], gradient])
    return Integrals(
        peak.without_rows(), averages.log_likelihood, averages.moments, sums
    )


def add_up(integrals: list[Integrals | None]) -> Floats | float:
    """Return the blocks' log-likelihood and gradient; NaN if one has none."""
    return sum(np.nan if each is None else each.sums for each in integrals)


def restore(
    visit: Callable[[Block, Floats, Integrals], _Result],
    parts: Parts,
    block: Block,
    seen: Integrals,
) -> _Result:
    """Restore the row values of a block's `Peak`, and then call ``visit``."""
    cholesky = parts[1][:, :, None]
    peak = seen.peak.with_rows(block, parts[0], cholesky)
    return visit(block, cholesky, replace(seen, peak=peak))


def louis_information(
    structure: Covariance,
    n_points: int,
    same_rule: bool,
    block: Block,
    cholesky: Floats,
    seen: Integrals,
) -> Floats:
    """Return a block's information by Louis's identity."""
    nodes = Nodes(block, cholesky, seen.peak, product_rule(n_points, len(cholesky)))
    log_likelihood = seen.log_likelihood if same_rule else nodes.moments()[0]
    return block_information(nodes, log_likelihood, structure)


def exact_information(
    structure: Covariance, block: Block, cholesky: Floats, seen: Integrals
) -> Floats:
    """Return a block's information under Laplace's approximation."""
    return laplace_information(block, cholesky, seen.peak, structure)


def curvatures(shard: Arrangement, integrals: list[Integrals]) -> tuple[Floats, Floats]:
    """Return each distinct group's ZᵀWZ at its mode, (d, d, g), and its count."""
    return (
        -np.concatenate([each.peak.curvature for each in integrals], axis=2),
        np.concatenate([block.counts for block in shard.blocks]),
    )


def squared_modes(coefficients: Floats, root: Floats, block: Block, _: Any) -> Floats:
    """Return the sum over the groups of [1, û][1, û]ᵀ, under a given Λ."""
    effects = np.zeros((1 + len(root), len(block.counts)))
    effects[0] = 1
    if peak := find_peak(block, coefficients, root[:, :, None], None):
        effects[1:] = root @ peak.modes[:, 0]
    return effects * block.counts @ effects.T
