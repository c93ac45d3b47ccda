from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import multivariate_normal, norm

from skmix import TwoVarianceLMM
from skmix._engines.two_variance import rotation
from tests.intervals.oracles import DEPTH
from tests.two_variance.dense import KINDS, Dense, instance

pytestmark = pytest.mark.filterwarnings(
    "ignore::skmix.exceptions.MultipleMaximaWarning"
)
every_kind = pytest.mark.parametrize("kind", KINDS)
SEEDS, CRITERIA = st.integers(0, 10_000), st.sampled_from(["reml", "ml"])
PRIORS = st.sampled_from([None, None, ((1, 0.5), (0.5, 0.01))])


@every_kind
@settings(max_examples=12)
@given(SEEDS, CRITERIA, PRIORS)
def test_no_point_of_a_grid_beats_the_fit(kind, seed, criterion, prior):
    model, arguments, dense = instance(kind, seed, criterion, prior)
    model.fit(**arguments)
    assert model.converged_
    assert model.optimality_gap_ <= 1e-6
    for residual, random, value in model.local_maxima_:
        assert dense.value(residual, random) == pytest.approx(value, abs=1e-7)
    total = model.local_maxima_[0, :2].sum()
    for ratio in np.geomspace(1e-4, 1e5, 40):
        best = minimize_scalar(
            lambda t, ratio=ratio: (
                -dense.value(*np.exp(t) * total * np.r_[1, ratio] / (1 + ratio))
            ),
            bounds=(-9, 9),
            options={"xatol": 0.01},
        )
        assert -best.fun <= model.local_maxima_[0, 2] + model.optimality_gap_ + 1e-9


@every_kind
@settings(max_examples=6)
@given(SEEDS, CRITERIA, PRIORS, st.sampled_from(["tight", "monotone"]))
def test_the_bounds_of_every_box_hold(kind, seed, criterion, prior, bounds):
    model, arguments, dense = instance(kind, seed, criterion, prior)
    limit = None if bounds == "tight" else 8
    surface = model.fit(**arguments).likelihood_surface(
        2, 4, bounds=bounds, max_iter=limit
    )
    rng, top, boxes = (
        np.random.default_rng(seed),
        model.local_maxima_[0, 2],
        surface.boxes,
    )
    for i in rng.choice(len(boxes), 150):
        value = dense.value(*rng.uniform(boxes[i, ::2], boxes[i, 1::2]))
        slack = 1e-6 * (1 + abs(value))
        assert surface.lower[i] - slack <= value <= surface.upper[i] + slack
    corner = boxes.max(axis=0)[1::2]
    assert np.prod(boxes[:, 1::2] - boxes[:, ::2], axis=1).sum() == pytest.approx(
        corner.prod()
    )
    for share in np.geomspace(1e-4, 2, 10):
        assert max(dense.value(*corner * s) for s in ([1, share], [share, 1])) < top - 4
    if bounds == "tight":
        assert np.all((surface.upper - surface.lower < 2) | (surface.upper < top - 4))


@every_kind
@pytest.mark.parametrize("by_gram", [False, True])
def test_effects_errors_and_predictions(kind, by_gram, monkeypatch):
    if by_gram:
        monkeypatch.setattr(rotation, "_SVD_WORK", 0)
    model, arguments, dense = instance(kind, 3, spread=3)
    model.fit(**arguments)
    variances = model.local_maxima_[0, :2]
    assert variances[1] > 0
    V, inverse, information, beta = dense.solve(*variances)
    X, Z, G = dense.X, dense.Z, variances[1] * dense.S
    gain = G @ Z.T @ inverse
    effects, posterior = gain @ (dense.y - X @ beta), G - gain @ Z @ G
    assert_allclose(model.params_[:3], beta[:3], atol=1e-8)
    assert_allclose(
        model.params_covariance_[:3, :3], np.linalg.inv(information)[:3, :3], atol=1e-8
    )
    shown = len(model.groups_)
    assert_allclose(
        model.random_effects_sd_[:, 0] ** 2, np.diag(posterior)[:shown], atol=1e-8
    )
    if kind != "icar":
        assert_allclose(model.random_effects_[:, 0], effects[:shown], atol=1e-8)

    y, noise = arguments.pop("y"), arguments.pop("residual_covariance", None)
    assert_allclose(model.predict(**arguments), X @ beta + Z @ effects, atol=1e-8)
    lever = X - Z @ gain @ X
    errors = np.diag(
        lever @ np.linalg.solve(information, lever.T) + Z @ posterior @ Z.T
    )
    widths = np.diff(model.predict_interval(**arguments))[:, 0]
    assert_allclose((widths / 2 / norm.ppf(0.975)) ** 2, errors, atol=1e-8)
    hat = Z @ gain + lever @ np.linalg.solve(information, X.T @ inverse)
    assert model.effective_df_ == pytest.approx(np.trace(hat), abs=1e-5)

    arguments |= {"y": y, "residual_covariance": noise}
    density = multivariate_normal(X @ beta, V).logpdf(y)
    assert model.log_likelihood(**arguments) == pytest.approx(density, abs=1e-7)
    again = model.estimate_random_effects(**arguments)
    assert_allclose(again.mean, model.random_effects_, atol=1e-8)
    assert_allclose(again.sd, model.random_effects_sd_, atol=1e-8)


@pytest.mark.parametrize("criterion", ["reml", "ml"])
def test_the_variances_errors_are_the_observed_information(criterion):
    model, arguments, dense = instance("groups", 3, criterion, spread=3)
    x = model.fit(**arguments).local_maxima_[0, :2]
    steps = np.diag(1e-3 * x)
    hessian = [
        [
            sum(
                s * t * dense.value(*x + s * a + t * b)
                for s in (1, -1)
                for t in (1, -1)
            )
            for a in steps
        ]
        for b in steps
    ] / np.outer(2e-3 * x, 2e-3 * x)
    assert_allclose(
        model.params_covariance_[:2:-1, :2:-1], -np.linalg.inv(hessian), rtol=1e-4
    )


@every_kind
@pytest.mark.parametrize("seed", range(3))
def test_the_variances_intervals_end_on_the_profile(kind, seed):
    model, arguments, dense = instance(kind, seed)
    ci = model.fit(**arguments).conf_int()
    assert np.all(ci.status != "failed")
    assert np.all((ci.lower <= model.params_) & (model.params_ < ci.upper))
    others = np.geomspace(1e-7, 1e2, 400) * model.params_[-2:].sum()
    for row, side in np.ndindex(2, 2):
        end = np.asarray(ci)[row - 2, side]
        best = max(dense.value(*[other, end][:: 1 - 2 * row]) for other in others)
        if ci.status[row - 2, side] == "found":
            assert model.log_likelihood_ - best == pytest.approx(DEPTH, abs=0.01)
        else:
            assert end == 0
            assert model.log_likelihood_ - best < DEPTH + 0.01


@every_kind
def test_simulation_has_the_models_covariance(kind):
    model, arguments, dense = instance(kind, 3, spread=3)
    V, _, _, beta = dense.solve(*model.fit(**arguments).local_maxima_[0, :2])
    del arguments["y"]
    rng = np.random.default_rng(0)
    draws = np.array(
        [model.simulate(**arguments, random_state=rng) for _ in range(150)]
    )
    white = np.linalg.solve(np.linalg.cholesky(V), (draws - dense.X @ beta).T)
    assert np.abs(white @ white.T / 150 - np.eye(len(V))).max() < 0.45
    assert white.var() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("seed", range(3))
def test_the_coefficients_intervals_end_on_the_ml_profile(seed):
    model, arguments, dense = instance("groups", seed)
    ci = model.fit(**arguments).conf_int(parameters=[2])
    top = model.set_params(criterion="ml").fit(**arguments).log_likelihood_
    for end in ci[0]:
        held = replace(
            dense, X=dense.X[:, :2], y=dense.y - end * dense.X[:, 2], restricted=False
        )
        best = minimize(
            lambda sd, held=held: -held.value(*sd**2),
            [1, 1],
            method="Nelder-Mead",
            tol=1e-8,
        )
        assert top + best.fun == pytest.approx(DEPTH, abs=1e-5)


@pytest.mark.parametrize("seed", [10, 12, 33])  # each has an end on another maximum
def test_no_other_ratio_reaches_beyond_an_end(seed):
    rng = np.random.default_rng(seed)
    g = np.r_[np.repeat(np.arange(3), 12), 3, 4]
    x = np.c_[rng.normal(size=5)[g]]
    y = np.r_[rng.normal(size=36), rng.normal(0, 3, 2)]
    model = TwoVarianceLMM(criterion="ml").fit(x, y, g)
    dense = Dense(np.c_[np.ones(38), x], y, np.eye(5)[g], np.eye(5), np.eye(38), False)
    ci, level = np.asarray(model.conf_int()), model.log_likelihood_ - DEPTH
    for ratio in np.r_[0, np.geomspace(1e-3, 1e3, 100)]:
        _, inverse, information, beta = dense.solve(1, ratio)
        squares = (y - dense.X @ beta) @ inverse @ (y - dense.X @ beta)
        if (room := dense.value(squares / 38, ratio * squares / 38) - level) > 0:
            spare = squares * np.expm1(room / 19)
            reach = np.sqrt(spare * np.diag(np.linalg.inv(information)))
            assert np.all(ci[:2, 0] - 1e-4 < beta - reach)
            assert np.all(beta + reach < ci[:2, 1] + 1e-4)
            for residual in np.r_[ci[3], ci[2] / (ratio or np.inf)]:
                assert (
                    not residual
                    or dense.value(residual, residual * ratio) < level + 0.01
                )
