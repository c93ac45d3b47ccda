"""The local maximum over weights, support and slopes together (Wang, section 4.4.2).

Wang uses BFGS here. The exact Hessian costs little more than the gradient, and Newton's
method is faster. The vector is (π, θ, b): m weights, m support points, and the slopes
with any dispersion parameter. The objective is ℓ - K Σπ, where K is the weighted number
of groups. Its maximum over π >= 0 has Σπ = 1, so that constraint need not be imposed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skmix._engines.mixture.cnm import collapse
from skmix._engines.mixture.state import State
from skmix._engines.mixture.tuned import make_components
from skmix._utils.linalg import inverse_root
from skmix._utils.typing import Floats, Mask

_MAX_ITER = 300
_MAX_HALVINGS = 30
# A step moves no point by more units than this, so the search stays local. A slope may
# also move by a quarter of its own size.
_REACH = 1.0
# Eigenvalues of the information, scaled to a unit diagonal, below this count as 0.
_FLAT = 1e-10
# A scaled eigenvalue below this is negative beyond rounding, and marks a saddle point.
_SADDLE = -1e-6


@dataclass(frozen=True)
class Expansion:
    """The gradient and the information, and which entries may move."""

    gradient: Floats
    information: Floats
    free: Mask
    m: int

    @property
    def slope_gradient(self) -> Floats:
        """∂ℓ/∂b, which at an optimal G is the gradient of the profile too."""
        return self.gradient[2 * self.m :]

    @property
    def slope_information(self) -> Floats:
        """The information in b with G held fixed."""
        return self.information[2 * self.m :, 2 * self.m :]

    def profile(self) -> tuple[Floats, Floats, Floats]:
        """Return the information in b of the profile likelihood.

        Also return the derivative of the best (π, θ) in b, and the covariance of (π, θ)
        with b held fixed. Directions of G that the data do not determine are left out.
        """
        n, free = 2 * self.m, np.flatnonzero(self.free[: 2 * self.m])
        information = self.information[np.ix_(free, free)]
        root = inverse_root(information, _FLAT, _scales(information))[0]
        covariance = np.zeros((n, n))
        covariance[np.ix_(free, free)] = root @ root.T
        coupling = root.T @ self.information[free, n:]
        response = -covariance @ self.information[:n, n:]
        return self.slope_information - coupling.T @ coupling, response, covariance


def expand(state: State) -> Expansion:
    """Return the gradient and the information of the objective in (π, θ, b)."""
    arrays, ratios, m = state.arrays, state.ratios, len(state.support)
    finite, posterior = np.isfinite(state.support), state.posterior
    masses = posterior * arrays.counts
    live = masses if finite.all() else masses * finite[:, None]
    terms = state.components.derivatives(np.where(finite, state.support, 0), live)
    first, scores = terms.first, terms.scores
    if not finite.all():
        first[~finite] = scores[:, ~finite] = 0
    weighted = scores * posterior
    rows = np.concatenate([ratios, posterior * first, weighted.sum(axis=1)])
    gradient, information = rows @ arrays.counts, rows * arrays.counts @ rows.T

    # The second derivatives of each group's density, over that density.
    n, j, flat = 2 * m, np.arange(m), (len(scores), masses.size)
    weighted_slopes, weighted = live * first, weighted * arrays.counts
    direct = np.zeros_like(information)
    direct[j, m + j] = gradient[m:n] / state.weights
    direct[:m, n:] = weighted.sum(axis=2).T / state.weights[:, None]
    direct[m:n, n:] = (terms.mixed + np.einsum("qmk,mk->qm", scores, weighted_slopes)).T
    direct += direct.T
    direct[m + j, m + j] = np.sum(live * terms.second + weighted_slopes * first, axis=1)
    direct[n:, n:] = terms.own + weighted.reshape(flat) @ scores.reshape(flat).T
    gradient[:m] -= arrays.total

    domain, free = arrays.domain, np.ones(len(gradient), dtype=bool)
    edges = np.where(gradient[m:n] > 0, domain.high, domain.low)
    free[m:n] = finite & (state.support != edges) & (domain.points is None)
    return Expansion(gradient, information - direct, free, m)


def maximize(state: State, tol: float, *, slopes: bool = True) -> State:
    """Climb to a local maximum, dropping the points that reach a weight of 0."""
    for _ in range(_MAX_ITER):
        model = expand(state)
        model.free[2 * model.m :] = slopes
        step, concave = _direction(model, tol)
        if state.exact or step is None:
            break
        better = _line_search(state, model, step)
        if better is None:
            break
        plain = concave and np.abs(step[model.m : 2 * model.m]).max() < 0.01
        state = better if plain else collapse(better)
    state = collapse(state)
    return settle(state) if slopes else state


def settle(state: State) -> State:
    """Move to a dispersion of exactly 0, if that is allowed and costs nothing."""
    if state.arrays.response.near_limits(state.components.dispersion_param).any():
        edge = state.at(np.append(state.b[:-1], 0))
        if edge.value >= state.value - state.noise:
            return edge
    return state


def decrement(gradient: Floats, information: Floats) -> float:
    """Return the Newton decrement g'H⁻¹g, with the eigenvalues of H made positive."""
    scale, values, vectors = _scaled_spectrum(information)
    return float(
        ((gradient / scale) @ vectors) ** 2 @ (1 / np.maximum(abs(values), _FLAT))
    )


def _scaled_spectrum(information: Floats) -> tuple[Floats, Floats, Floats]:
    scale = _scales(information)
    values, vectors = np.linalg.eigh(
        np.nan_to_num(information / scale / scale[:, None])
    )
    return scale, values, vectors


def _scales(information: Floats) -> Floats:
    return np.sqrt(np.maximum(np.abs(np.diagonal(information)), 1e-100))


def _direction(model: Expansion, tol: float) -> tuple[Floats | None, bool]:
    """Return the step, or None at a maximum; and whether ℓ is concave here."""
    free, step = model.free, np.zeros(len(model.free))
    gradient, information = model.gradient[free], model.information[free][:, free]
    factor, solution, failed = lapack.dposv(information, gradient)
    concave = not failed and (np.diagonal(factor) / _scales(information)).min() > 1e-5
    uphill = None
    if not concave:
        scale, values, vectors = _scaled_spectrum(information)
        turned = (gradient / scale) @ vectors
        solution = vectors @ (turned / np.maximum(np.abs(values), _FLAT)) / scale
        if values[0] < _SADDLE:
            uphill = np.copysign(0.1, turned[0]) * vectors[:, 0] / scale
    # The gradient in the weights is the gradient function at the support.
    done = (
        solution @ gradient < tol**2 * 1e3 and abs(gradient[: model.m]).max() < tol / 10
    )
    if (done and uphill is None) or not np.isfinite(solution).all():
        return None, concave
    step[free] = uphill if done else solution
    return step, concave


def _line_search(state: State, model: Expansion, step: Floats) -> State | None:
    """Try the whole step, then the step that takes a weight to 0, then halvings."""
    arrays, m, slope = state.arrays, model.m, float(step @ model.gradient)
    unit, components = arrays.response.unit, state.components
    to_edge = np.where(step[:m] < 0, -state.weights / step[:m], np.inf)
    length, far = 1.0, _REACH + np.abs(state.b) / 4
    for _ in range(_MAX_HALVINGS):
        move = length * step
        weights = np.where(to_edge <= length, 0, state.weights + move[:m])
        support = state.support + np.clip(
            move[m : 2 * m], -_REACH * unit, _REACH * unit
        )
        support = np.clip(support, arrays.domain.low, arrays.domain.high)
        if move[2 * m :].any():
            b = state.b + np.clip(move[2 * m :], -far, far)
            components = make_components(arrays, b)
        if weights.any():
            trial = State(components, support, weights)
            gain = trial.value - state.value
            # When the predicted gain is below rounding error, trust Newton's step.
            blind = length * slope < state.noise and (length == 1 or not weights.all())
            if gain > (-state.noise if blind else 0):
                return trial
        length = to_edge.min() if to_edge.min() < length else length / 2
    return None
