"""What a fit with normal effects is asked to do, whichever engine does it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from skmix._solvers.marquardt.descent import Tolerances


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The criterion, the approximation, and how closely and for how long to search."""

    tol: float
    max_iter: int
    verbose: int = 0
    alpha: float = 0.0
    restricted: bool = False  # REML
    n_points: int | None = 1  # None for the automatic choice
    expected_points: int = 0  # the node count that an earlier fit needed
    n_jobs: int | None = None
    row_effects: bool = True  # if False, warn when no groups were given
    # The limits and workers of a `MarquardtLevenberg` to use as the search.
    marquardt: tuple[Tolerances, int | None] | None = None
    # Whether a linear model's errors come from the observed information of all its
    # parameters, in place of generalised least squares at the fitted variances.
    observed: bool = False
    # From rows, a covariance and a node count to one factor's likelihood by quadrature.
    # Without it, a fit with several factors does not judge its approximation.
    one_factor: Callable[..., Any] | None = None
