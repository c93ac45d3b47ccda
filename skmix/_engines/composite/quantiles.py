"""The quantiles of each group's effects given its rows, where those are not normal.

Under heavy tails such a posterior is far from normal on any scale. So predictions use
its own quantile function, which is found by importance sampling on fixed draws.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr, softmax

from skmix._model.composite_predictor import KNOTS, normal_draws
from skmix._solvers.quasi_newton import Point
from skmix._utils.typing import Floats

# The draws for one effect and for several, and their spread in posterior SDs.
_DRAWS, _SPREAD = (128, 512), 2.0


@np.errstate(all="ignore")
def effect_quantiles(likelihood: Any, point: Point, to_user: Floats) -> Floats:
    """Return the user's effects at the normal scores `KNOTS`, (groups, d, knots)."""
    rows, [latent] = likelihood.rows, likelihood.latent_posteriors(point)
    plain = rows.density(slice(None), rows.row_weights)
    density = rows.place(plain, rows.features.T, likelihood.split(point.x))
    d, root = len(latent.root), to_user @ latent.root
    z = _SPREAD * normal_draws(d, _DRAWS[d > 1])
    draws = latent.means + np.einsum(
        "gab,qb->qga", np.linalg.cholesky(latent.covariances), z
    )
    fits = [
        np.bincount(
            rows.codes,
            density.values(rows.random.T * (b @ latent.root.T)[rows.codes].T),
        )
        for b in draws
    ]
    ratios = (
        fits
        + (np.sum(z**2, axis=1)[:, None] / _SPREAD**2 - np.sum(draws**2, axis=2)) / 2
    )
    weights = softmax(np.nan_to_num(ratios, nan=-np.inf), axis=0)
    effects = rows.columns.shape.values(draws @ root.T, np.linalg.norm(root, axis=1))
    order = effects.argsort(axis=0)
    effects = np.take_along_axis(effects, order, 0)
    masses = np.take_along_axis(weights[..., None], order, 0)
    below, table = (
        masses.cumsum(axis=0) - masses / 2,
        np.empty((*effects.shape[1:], len(KNOTS))),
    )
    for at in np.ndindex(effects.shape[1:]):
        table[at] = np.interp(ndtr(KNOTS), below[:, *at], effects[:, *at])
    return table
