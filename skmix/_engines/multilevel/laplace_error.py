"""An estimate of the error of Laplace's approximation.

For each factor in turn, the other factors' effects are held at their modes, and each of
its levels is integrated by quadrature. The differences from the one-node rule add up to
a correction of the log-likelihood. The inverse information times the gradient of that
correction is roughly how far the estimates would move under exact integration.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skmix._engines.diagnosis import Diagnosis
from skmix._engines.multilevel.laplace import LaplaceEvaluation, LaplaceLikelihood
from skmix._engines.normal_effects.node_search import NodeLikelihood
from skmix._engines.normal_effects.optimum import Optimum
from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.normal_effects.rules import node_counts
from skmix._model.design import Design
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
    def estimate(
        cls,
        likelihood: LaplaceLikelihood,
        point: LaplaceEvaluation,
        quadrature: Callable[..., NodeLikelihood],
    ) -> Self:
        """Compute the corrections at a point, given one factor's likelihood class."""
        slopes = likelihood.mode_slopes(point)
        factors = range(len(likelihood.spans))
        table = np.array(
            [_correct(likelihood, point, slopes, k, quadrature) for k in factors]
        )
        return cls(table[:, 0], table[:, 1:])

    def moves(self, error_root: Floats, errors: Floats) -> Floats:
        """Return how far each factor moves each estimate, in standard errors.

        ``error_root`` is a square root of the covariance of the solver's vector, and
        ``errors`` is the matching root for the user's parameters.
        """
        sds = np.linalg.norm(errors, axis=1)
        moves = np.nan_to_num(self.gradients) @ error_root @ errors.T
        return moves / np.where(sds > 0, sds, np.inf)

    def judge(
        self,
        diagnosis: Diagnosis,
        design: Design,
        model: Parametrisation,
        found: Optimum,
        basis: Floats,
    ) -> Optimum:
        """Name the factors that move some estimate notably, and record the error.

        ``basis`` maps the coefficients that were searched to the solver's.
        """
        root, p = found.error_root, len(basis)
        errors = replace(model, structure=found.structure).jacobian(found.x) @ root
        errors[diagnosis.unidentified | diagnosis.unbounded.any(axis=1)] = 0
        moves = self.moves(np.vstack([basis.T @ root[:p], root[p:]]), errors)
        total = moves.sum(axis=0)
        enough: bool | None = bool(np.isfinite(self.values).all()) or None
        if abs(total[worst := int(np.abs(total).argmax())]) > _NOTABLE:
            shares, enough = moves[:, worst] / total[worst], False
            blamed = np.flatnonzero(shares >= min(_BLAMED, shares.max()))
            diagnosis.add(
                "quadrature",
                "Laplace's approximation is too coarse for "
                f"{listing(design.terms[k].factor for k in blamed)}, whose groups say "
                "little about their effects. Exact integration would move "
                f"'{diagnosis.names[worst]}' by roughly {total[worst]:+.1f} standard "
                "errors. Only one factor, or the intercepts of two or three nested "
                "ones, can be integrated exactly. To check this fit, compare it with "
                "such a model, for example by making a factor with few levels a fixed "
                "effect.",
            )
        error = float(np.nansum(self.values))
        return replace(found, quadrature_error=error, enough_points=enough)


def _correct(
    likelihood: LaplaceLikelihood,
    point: LaplaceEvaluation,
    slopes: Floats,
    k: int,
    quadrature: Callable[..., NodeLikelihood],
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
    own = likelihood.structure.within(span)
    one_factor = quadrature(alone, own, 1)
    x = own.join(np.zeros(size), cholesky[span, span], family_params)
    coarse, one_factor.n_points = one_factor.evaluate(x), n_points
    fine = one_factor.evaluate(x)
    if not np.isfinite(fine.value + coarse.value):
        return np.full(1 + size, np.nan)
    gradient, direct = np.split(fine.gradient - coarse.gradient, [size])
    rows, p = likelihood.structure.entries[0], likelihood.n_coefficients
    inside = (span.start <= rows) & (rows < span.stop)
    gradient[p:][np.r_[inside, np.ones(len(family_params), dtype=bool)]] += direct
    return np.r_[fine.value - coarse.value, gradient]
