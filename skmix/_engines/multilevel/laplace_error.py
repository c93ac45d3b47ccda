"""An estimate of the error of Laplace's approximation.

For each factor in turn, the other factors' effects are held at their modes, and each of
its levels is integrated by quadrature. The differences from the one-node rule add up to
a correction of the log-likelihood. The inverse information times the gradient of that
correction is roughly how far the estimates would move under exact integration.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skmix._engines.multilevel.laplace import LaplaceEvaluation, LaplaceLikelihood
from skmix._engines.normal_effects.rules import node_counts
from skmix._engines.normal_effects.structure import CovarianceStructure
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._model.diagnostics import Finding
from skmix._utils.messages import listing
from skmix._utils.typing import Floats

# The most points in each dimension, and the most nodes in all. Three points are used
# even if they exceed the second limit.
_POINTS, _NODES = 11, 130
# A factor is skipped if its nodes times the rows exceed this.
_MAX_WORK = 1e9
# The move of an estimate, in standard errors, that is worth a warning.
_NOTABLE = 0.5
# The warning names each factor that causes at least this share of that move.
_BLAMED = 0.3


@dataclass(frozen=True)
class LaplaceError:
    """Each factor's correction and its gradient; NaN where it was not computed."""

    values: Floats  # (n_factors,)
    gradients: Floats  # (n_factors, size), in the solver's vector

    @classmethod
    def estimate(cls, likelihood: LaplaceLikelihood, point: LaplaceEvaluation) -> Self:
        """Compute the corrections at a point."""
        slopes = likelihood.mode_slopes(point)
        factors = range(len(likelihood.spans))
        table = np.array([_correct(likelihood, point, slopes, k) for k in factors])
        return cls(table[:, 0], table[:, 1:])

    def moves(self, error_root: Floats, errors: Floats) -> Floats:
        """Return how far each factor moves each estimate, in standard errors.

        ``error_root`` is a square root of the covariance of the solver's vector, and
        ``errors`` is the matching root for the user's parameters.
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
        "exactly. To check this fit, compare it with such a model, for example by "
        "making a factor with few levels a fixed effect.",
    )


def _correct(
    likelihood: LaplaceLikelihood, point: LaplaceEvaluation, slopes: Floats, k: int
) -> Floats:
    """Return factor k's correction followed by its gradient, in one vector."""
    layout, span, arrays = likelihood.layout, likelihood.spans[k], likelihood.arrays
    _, cholesky, family_params = likelihood.split(point.x)
    (d, n_levels), size = layout.shapes[k], len(point.x)
    n_points = max(min(node_counts(d, _NODES)[-1], _POINTS), 3)
    if not cholesky[span].any():
        return np.zeros(1 + size)
    if n_points**d * len(arrays.y) > _MAX_WORK:
        return np.full(1 + size, np.nan)
    # The rest of the predictor is linearised in the parameters, with its derivatives as
    # the features. They include the movement of the other factors' modes, which cancels
    # much of a change in β.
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
    x = one_factor.join(np.zeros(size), cholesky[span, span], family_params)
    coarse, one_factor.n_points = one_factor.evaluate(x), n_points
    fine = one_factor.evaluate(x)
    if not np.isfinite(fine.value + coarse.value):
        return np.full(1 + size, np.nan)
    through_rest, own, in_family = one_factor.split(fine.gradient - coarse.gradient)
    in_cholesky = np.zeros_like(cholesky)
    in_cholesky[span, span] = own
    none = np.zeros(likelihood.n_coefficients)
    direct = likelihood.structure.join(none, in_cholesky, in_family)
    return np.r_[fine.value - coarse.value, through_rest + direct]
