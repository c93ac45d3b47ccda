"""How far Laplace's approximation may be from the likelihood itself.

For each factor in turn, the others are held at their modes and each of its levels is
integrated by quadrature. The differences from one node add up to a correction. Its
gradient, against the information, is about how far the estimates would move.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skmix._engines.covariance.structure import CovarianceStructure
from skmix._engines.multilevel.laplace import LaplaceEvaluation, LaplaceLikelihood
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._engines.quadrature.rule import node_counts
from skmix._model.diagnostics import Finding
from skmix._utils.messages import listing
from skmix._utils.typing import Floats

# The rule has at most so many points and nodes, but three points if it can be afforded.
_POINTS, _NODES = 11, 130
_MAX_WORK = 1e9  # nodes times rows
# The move of an estimate, in standard errors, that is worth a warning.
_NOTABLE = 0.5
# A factor is named if it has this share of that move.
_BLAMED = 0.3


@dataclass(frozen=True)
class LaplaceError:
    """What quadrature over each factor adds; NaN where that could not be had."""

    values: Floats  # (n_factors,)
    gradients: Floats  # (n_factors, size), in the solver's vector

    @classmethod
    def estimate(cls, likelihood: LaplaceLikelihood, point: LaplaceEvaluation) -> Self:
        """Correct the likelihood at a point."""
        slopes = likelihood.mode_slopes(point)
        factors = range(len(likelihood.spans))
        table = np.array([_correct(likelihood, point, slopes, k) for k in factors])
        return cls(table[:, 0], table[:, 1:])

    def moves(self, error_root: Floats, errors: Floats) -> Floats:
        """Return each factor's move of each estimate, in its standard errors.

        The two roots are of the covariance of the solver's vector, and of the user's.
        """
        sds = np.linalg.norm(errors, axis=1)
        moves = np.nan_to_num(self.gradients) @ error_root @ errors.T
        return moves / np.where(sds > 0, sds, np.inf)


def describe_moves(moves: Floats, factors: list, names: list[str]) -> Finding | None:
    """Name the factors that move some estimate notably, if any do."""
    total = moves.sum(axis=0)
    worst = int(np.abs(total).argmax())
    if abs(total[worst]) <= _NOTABLE:
        return None
    shares = moves[:, worst] / total[worst]
    blamed = [factors[k] for k in np.flatnonzero(shares >= min(_BLAMED, shares.max()))]
    return Finding(
        "quadrature",
        f"Laplace's approximation is too coarse for {listing(blamed)}, whose groups "
        "say little about their effects. Exact integration would move "
        f"'{names[worst]}' by roughly {total[worst]:+.1f} standard errors. Only one "
        "factor, or the intercepts of two or three nested ones, can be integrated "
        "exactly: compare such a model, with a factor of few levels as a fixed effect.",
    )


def _correct(
    likelihood: LaplaceLikelihood, point: LaplaceEvaluation, slopes: Floats, k: int
) -> Floats:
    """Return one factor's correction, and after it the gradient."""
    layout, span, arrays = likelihood.layout, likelihood.spans[k], likelihood.arrays
    _, factor, dispersion_param = likelihood.split(point.x)
    (d, n_levels), size = layout.shapes[k], len(point.x)
    n_points = max(min(node_counts(d, _NODES)[-1], _POINTS), 3)
    if not factor[span].any():
        return np.zeros(1 + size)
    if n_points**d * len(arrays.y) > _MAX_WORK:
        return np.full(1 + size, np.nan)
    # The features are the derivatives of the rest of the predictor: the others' modes
    # follow the parameters, and take up much of a change in β.
    others, scatter = np.ones(layout.size), likelihood.random.scatter
    others[layout.spans[k]] = 0
    features = np.array([scatter(others * slope) for slope in slopes]).T
    features[:, : likelihood.n_coefficients] += likelihood.fixed
    alone = replace(
        arrays,
        features=features,
        scaling=None,
        penalty=np.zeros((size, size)),
        random=arrays.random[:, span],
        offset=point.eta - scatter((1 - others) * point.modes[0]),
        codes=layout.codes[k],
        group_weights=np.ones(n_levels),
    )
    blocks = (
        tuple(j - span.start for j in block)
        for block in likelihood.structure.blocks
        if span.start <= block[0] < span.stop
    )
    one_factor = Likelihood(alone, CovarianceStructure(d, tuple(blocks)), 1)
    x = one_factor.join(np.zeros(size), factor[span, span], dispersion_param)
    coarse, one_factor.n_points = one_factor.evaluate(x), n_points
    fine = one_factor.evaluate(x)
    if not np.isfinite(fine.value + coarse.value):
        return np.full(1 + size, np.nan)
    through_rest, own, in_dispersion = one_factor.split(fine.gradient - coarse.gradient)
    in_factor = np.zeros_like(factor)
    in_factor[span, span] = own
    none = np.zeros(likelihood.n_coefficients)
    direct = likelihood.structure.join(none, in_factor, in_dispersion)
    return np.r_[fine.value - coarse.value, through_rest + direct]
