"""A normal posterior for effects b with a standard normal prior, in any family.

Each row's likelihood in s = aᵀb is replaced by a *site* exp(νs - τs²/2). For a normal
response that is exact. Otherwise the sites start from Laplace's approximation, and are
refined by expectation propagation (Minka 2001): with a row's true likelihood in place
of its site, s must keep its mean and variance. So the result has nearly the posterior's
moments, where Laplace's has its mode.
"""

from typing import NamedTuple

import numpy as np

from skmix._engines.multilevel.elimination import Elimination, Inverse
from skmix._engines.multilevel.held import HeldModel
from skmix._engines.normal_effects.rules import product_rule
from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats

_N_NODES, _MAX_ITER = 25, 40
# The sites are settled once no row's mean or SD moves by this share of that SD.
_SETTLED = 1e-3
# All sites move at once, which can overshoot where they share their effects.
_DAMPING = 0.8


class Normal(NamedTuple):
    """The approximate posterior."""

    modes: Floats  # (1, q)
    means: Floats  # (1, q)
    precisions: Floats  # each row's τ
    system: Elimination
    inverse: Inverse


def propagate(model: HeldModel, offset: Floats) -> Normal:
    """Return the posterior given a model's rows."""
    modes, eta, system = model.mode(offset)
    slopes, tau = model.derivatives(eta)
    found = Normal(modes, modes, tau, system, system.invert())
    nu, last = slopes + tau * (eta - offset), np.inf
    for _ in range(0 if model.distribution.is_normal else _MAX_ITER):
        mean = np.asarray(model.random.scatter(found.means[0]))
        sd = np.sqrt(
            np.maximum(model.random.quadratic_forms(found.inverse.whole[1]), 0)
        )
        if np.all(np.abs([mean, sd] - np.array(last)) <= _SETTLED * sd + 1e-12):
            break
        last = [mean, sd]  # type: ignore[assignment]
        tau, nu = _refined(model, offset, mean, sd, tau, nu)
        system = model.factorise(tau)
        found = Normal(
            modes, model.solve(system, nu[None]), tau, system, system.invert()
        )
    return found


@np.errstate(all="ignore")
def _refined(
    model: HeldModel, offset: Floats, mean: Floats, sd: Floats, tau: Floats, nu: Floats
) -> tuple[Floats, Floats]:
    """Return better sites. A row of weight w is w copies, of which one is replaced."""
    rule, design = product_rule(_N_NODES, 1), model.design
    z, copies = rule.basis[:, 1:], np.maximum(model.weights, 1)
    shift, spread = np.empty((2, len(mean)))  # of s, in units of its SD
    for rows in row_chunks(len(mean), _N_NODES):
        s = mean[rows] + sd[rows] * z
        trials = 1.0 if design.trials is None else design.trials[rows]
        density = model.distribution.log_density(
            design.y[rows], offset[rows] + s, trials
        )
        ratio = model.weights[rows] * density - (nu[rows] - tau[rows] * s / 2) * s
        logs = (
            np.nan_to_num(ratio / copies[rows], nan=-np.inf)
            + rule.log_weights
            - z**2 / 2
        )
        shares = np.exp(logs - logs.max(axis=0))
        shares /= shares.sum(axis=0)
        shift[rows] = z[:, 0] @ shares
        spread[rows] = np.sum((z - shift[rows]) ** 2 * shares, axis=0)
    # No site may take precision away, or M could cease to be positive definite.
    change = np.maximum(copies * (1 / np.maximum(spread, 0.1) - 1) / sd**2, -tau)
    pull = change * (mean + sd * shift) + copies * shift / sd
    # A row whose effects are known, or too nearly so for rounding, has nothing to gain.
    sound = (
        np.isfinite(pull)
        & (sd > 1e-5 * np.abs(offset + mean))
        & (tau * sd**2 > 1e-12 * copies)
    )
    return tau + _DAMPING * np.where(sound, change, 0), nu + _DAMPING * np.where(
        sound, pull, 0
    )
