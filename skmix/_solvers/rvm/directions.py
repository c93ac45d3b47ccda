"""Directions in which to sample a function, where its gradient is no guide."""

import numpy as np

from skmix._utils.typing import Floats

# Random directions reveal what moving one parameter cannot, as for a product at 0.
_N_OBLIQUE = 12


def spanning_moves(covariance: Floats) -> Floats:
    """Return rows that each lie one standard error out, spread all around.

    They are the same on every call, and include each parameter's own extremes.
    """
    errors = np.sqrt(np.diag(covariance))
    errors = np.where(errors > 0, errors, 1)
    values, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    oblique = np.random.default_rng(0).normal(size=(_N_OBLIQUE, len(errors)))
    oblique /= np.linalg.norm(oblique, axis=1, keepdims=True)
    moves = np.vstack([root, oblique]) @ root * errors
    return np.unique(np.vstack([moves, -moves]), axis=0)
