"""The joint distribution of a row's predictors under a fit, and draws given y."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from skmix._engines.composite.rows import CompositeRows, columns_of
from skmix._engines.normal_effects.posterior import Posterior
from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._model.composite_predictor import CompositePredictor, KnownGroups
from skmix._model.design import Design
from skmix._solvers.quasi_newton import Point
from skmix._utils.typing import Floats, Ints

# Passes of the Metropolis sampler over all factors.
_SWEEPS = 60


def joint_predictor(
    fitted: NormalEffectsFit,
    design: Design,
    effects: str,
    quantiles: Floats | None,
    *,
    uncertain: bool,
) -> CompositePredictor:
    """Return the inputs' joint distribution.

    Any weighted sum of the predictors is the one predictor of a design with weighted
    columns. So their covariances follow from the variances of their pairwise sums.
    """
    columns, fixed, n = columns_of(design), fitted.fixed, len(design.y)
    p, k = len(fixed.coefficients), len(columns.predictors)
    centre = columns.inputs(design.features, design.offset, np.zeros(p))
    # Effects that are not normal are left out of the sums, but for their means.
    groups = fitted.term.positions(design.term) if columns.shape else np.zeros(n, int)
    new = groups < 0
    bounded = replace(
        fitted, fixed=replace(fixed, undetermined=fixed.undetermined[:, :0])
    )
    if columns.shape:
        certain = replace(
            fitted.term.posterior, covariances=0 * fitted.term.posterior.covariances
        )
        bounded = replace(bounded, terms=(replace(fitted.term, posterior=certain),))

    def combination(weights: Floats) -> tuple[Floats, Floats]:
        terms = tuple(
            replace(term, slopes=term.slopes * weights[owners].T * ~new[:, None])
            for term, owners in zip(design.terms, columns.effect_owners, strict=True)
        )
        features = design.features[:, :p] * weights[columns.owners[:p]].T
        rows = replace(design, features=features, terms=terms, offset=np.zeros(n))
        found = NormalEffectsFit.predictor(bounded, rows, effects, uncertain=uncertain)
        return found.means[:, 0], found.sds[:, 0]

    units = np.eye(k)[:, :, None]
    means, sds = np.array([*map(combination, units)]).swapaxes(0, 1)
    centre[:k] += means
    unlimited = ~np.isfinite(sds).all(axis=0)
    sds[:, unlimited] = 0
    spread = effects in ("posterior", "marginal")
    varying = (
        [*range(k)] if uncertain else columns.active * (spread and not columns.shape)
    )
    correlations = np.zeros((len(varying), len(varying), n))
    for (a, i), (b, j) in combinations(enumerate(varying), 2):
        scales = np.divide(1, sds, out=np.zeros_like(sds), where=sds > 0)
        both = combination((units[i] + units[j]) * scales)[1]
        correlations[b, a] = np.where((sds[i] > 0) & (sds[j] > 0), both**2 / 2 - 1, 0)
    d = len(fitted.roots[0]) if columns.shape and spread else 0
    first = len(varying)
    root = np.zeros((len(centre), first + d, n))
    root[varying, : len(varying)] = _cholesky(correlations) * sds[varying, None]
    known = None
    if d:
        z, sd, latent = columns.shaped_inputs
        centre[z] = design.term.slopes.T * new
        centre[sd] = np.linalg.norm(fitted.roots[0], axis=1)[:, None]
        root[latent, first : first + fitted.roots[0].shape[1]] = (
            fitted.roots[0][:, :, None] * new
        )
    if d and quantiles is not None and not new.all():
        shared = np.zeros((d, root.shape[1], n))
        shared[:, first : first + d] = _copula(fitted.term.posterior, groups)
        centred = quantiles - fitted.term.effects.mean[..., None]
        known = KnownGroups(centred, groups, design.term.slopes.T * ~new, shared)
    if uncertain:
        main = design.features[:, :p] * (columns.owners[:p] < columns.n_main)
        moves = np.linalg.norm(main @ fixed.undetermined, axis=1)
        unlimited |= moves > 1e-3 * np.linalg.norm(fixed.undetermined, axis=0).max(
            initial=0
        )
    return CompositePredictor.of(columns, centre, root, unlimited, known)


def _copula(posterior: Posterior, groups: Ints) -> Floats:
    """Return a root of the posterior correlations of each row's effects."""
    covariances = np.moveaxis(
        posterior.root @ posterior.covariances[groups] @ posterior.root.T, 0, 2
    )
    sds = np.sqrt(np.maximum(np.einsum("aan->an", covariances), 1e-300))
    return _cholesky(covariances / sds / sds[:, None])


def _cholesky(correlations: Floats) -> Floats:
    """Factor each row's semidefinite correlations, given below the diagonal."""
    root = np.zeros_like(correlations)
    for j in range(len(root)):
        root[j, j] = np.sqrt(np.maximum(1 - np.sum(root[j, :j] ** 2, axis=0), 0))
        rest = correlations[j + 1 :, j] - np.einsum(
            "ikn,kn->in", root[j + 1 :, :j], root[j, :j]
        )
        np.divide(rest, root[j, j], out=root[j + 1 :, j], where=root[j, j] > 1e-6)
    return root


@np.errstate(all="ignore")
def draw_inputs(
    fitted: Any, design: Design, likelihood: Any, point: Point, rng: np.random.Generator
) -> Floats:
    """Draw the effects given the rows by a Metropolis sampler; return the inputs.

    Given the other factors, a factor's levels are independent. Each proposes a normal
    step with its own posterior covariance, from its mode.
    """
    rows: CompositeRows = likelihood.rows
    if not np.isfinite(point.value):
        raise ValueError("The fitted model gives these rows no finite likelihood.")
    posteriors = likelihood.latent_posteriors(point)
    plain = rows.density(slice(None), np.ones(len(rows.y)))
    density = rows.place(plain, rows.features.T, likelihood.split(point.x))
    stops = np.cumsum([len(each.root) for each in posteriors], dtype=int)
    pieces = np.split(rows.random.T, stops), np.split(rows.effect_places, stops)
    chains = [*zip(design.terms, posteriors, *pieces, strict=False)]
    states = [each.modes.copy() for each in posteriors]

    def change(k: int, moves: Floats) -> Floats:
        term, posterior, z, places = chains[k]
        eta = np.zeros((len(rows.active), len(rows.y)))
        np.add.at(eta, places, z * (moves @ posterior.root.T)[term.codes].T)
        return eta

    eta = sum(
        map(change, range(len(states)), states),
        np.zeros((len(rows.active), len(rows.y))),
    )
    values, spreads = density.values(eta), []
    for each in posteriors:
        variances, axes = np.linalg.eigh(each.covariances)
        spreads.append(
            axes * np.sqrt(np.abs(variances[:, None]) * 2 / variances.shape[1])
        )
    for k in [*range(len(states))] * _SWEEPS:
        codes, state = chains[k][0].codes, states[k]
        moves = np.einsum("gab,gb->ga", spreads[k], rng.standard_normal(state.shape))
        trial = density.values(moved := eta + change(k, moves))
        gains = np.bincount(codes, trial - values) - np.sum(
            moves * (state + moves / 2), 1
        )
        taken = -rng.standard_exponential(len(gains)) < gains
        state += moves * taken[:, None]
        eta, values = (
            np.where(taken[codes], moved, eta),
            np.where(taken[codes], trial, values),
        )
    effects = [state @ root.T for state, root in zip(states, fitted.roots, strict=True)]
    return np.asarray(fitted.inputs(design, effects))
