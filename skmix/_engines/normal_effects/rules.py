"""Product Gauss-Hermite rules, and the limits on their size.

For k points in each of d dimensions, with nodes z and weights ω that sum to 1,

    ∫ f(z) dz / (2π)^(d/2)  ≈  Σ ω exp(|z|²/2) f(z).

No node is dropped for a small ω: the integrand's tails are heavier than its
Laplace fit, and the factor exp(|z|²/2) makes every node count.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import roots_hermitenorm

from skmix._utils.messages import warn
from skmix._utils.typing import Floats
from skmix.exceptions import QuadratureWarning

# Limits on a requested rule: its points in each dimension, and its nodes in all.
MAX_POINTS = 1_000
MAX_NODES = 1_000_000
# The limit on the nodes when the count is chosen automatically.
MAX_AUTOMATIC_NODES = 100_000
# A last change in log-likelihood above this, for each row, is worth a warning.
UNSETTLED_ROW = 1e-4
# Each count is about 1.5 times the last, so that agreement between two neighbours
# is evidence of convergence and not of their being nearly the same rule.
_NODE_COUNTS = (1, 3, 5, 7, 11, 17, 25, 37, 55, 83, 125, 187)
# Under a random effect with an SD in the tens, a binary row's likelihood is nearly a
# step function, which no Gauss-Hermite rule resolves. The count DENSE_POINTS selects
# the *dense rule* instead: a trapezoid rule in t, with z = 2 sinh(t / 2).
DENSE_POINTS, _DENSE_STEP = 1_001, 0.02
# From this many nodes on, such a rule also integrates a normal density to 1e-10.
_FEWEST_SINH = 25


@dataclass(frozen=True)
class Rule:
    """The q = k**d nodes of a product rule."""

    n_points: int
    basis: Floats  # (q, 1 + d): a column of ones, then z
    log_weights: Floats  # (q, 1): log ω + |z|²/2


@lru_cache(maxsize=32)
def product_rule(n_points: int, dimension: int) -> Rule:
    """Return the rule with ``n_points`` in each dimension."""
    dense = n_points == DENSE_POINTS
    nodes, log_weights = _sinh(n_points, _DENSE_STEP) if dense else _hermite(n_points)
    index = np.indices((n_points,) * dimension).reshape(dimension, -1).T
    basis = np.column_stack([np.ones(len(index)), nodes[index]])
    return Rule(n_points, basis, log_weights[index].sum(axis=1, keepdims=True))


@lru_cache(maxsize=32)
def outer_rule(n_points: int) -> tuple[Floats, Floats]:
    """Return the nodes and log weights for an outer factor of a nested model.

    An integrand that needs many nodes has a step near its mode. A trapezoid rule that
    reaches as far as Gauss-Hermite's, about 2√k, has far more of its nodes there.
    """
    if n_points < _FEWEST_SINH:
        return _hermite(n_points)
    return _sinh(n_points, 4 * np.arcsinh(np.sqrt(n_points)) / n_points)


def node_counts(dimension: int, max_nodes: int = MAX_AUTOMATIC_NODES) -> list[int]:
    """Return the rising point counts whose rules have at most ``max_nodes``."""
    return [k for k in _NODE_COUNTS if k**dimension <= max_nodes]


def check_size(n_points: int, dimension: int) -> None:
    """Refuse a rule that is too large to use."""
    n_nodes = int(n_points) ** dimension
    if n_points > MAX_POINTS:
        raise ValueError(
            f"n_quadrature_points={n_points} is above the limit of {MAX_POINTS:,}."
        )
    if n_nodes > MAX_NODES:
        raise ValueError(
            f"n_quadrature_points={n_points} with {dimension} random effects needs "
            f"{n_points}**{dimension} = {n_nodes:,} nodes for each group; the limit is "
            f"{MAX_NODES:,}. Use fewer points or fewer random slopes."
        )


def warn_unless_settled(change: float, n_points: int) -> None:
    """Warn if the last nodes still changed a row's log-likelihood by much."""
    if change > UNSETTLED_ROW:
        warn(
            f"The log-likelihood had not settled at {n_points} quadrature points: it "
            f"still moved by {change:.2g} for each row.",
            QuadratureWarning,
        )


def _sinh(n_points: int, step: float) -> tuple[Floats, Floats]:
    t = step * (np.arange(n_points) - n_points // 2)
    return 2 * np.sinh(t / 2), np.log(step * np.cosh(t / 2) / np.sqrt(2 * np.pi))


def _hermite(n_points: int) -> tuple[Floats, Floats]:
    """Return the nodes and log ω + z²/2, even where ω itself would underflow."""
    nodes = roots_hermitenorm(n_points)[0]
    # ω = 1 / (k p(z)²), with p the orthonormal polynomial of degree k - 1.
    previous, current = np.zeros(n_points), np.ones(n_points)
    log_scale = np.zeros(n_points)
    for degree in range(1, n_points):
        following = (nodes * current - np.sqrt(degree - 1) * previous) / np.sqrt(degree)
        scale = np.hypot(current, following)
        previous, current = current / scale, following / scale
        log_scale += np.log(scale)
    return nodes, nodes**2 / 2 - np.log(n_points * current**2) - 2 * log_scale
