import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import minimize_scalar
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from skmix import TwoVarianceLMM
from skmix.datasets import load_sleepstudy
from skmix.exceptions import GroupsWarning, IntervalWarning
from tests.support import assert_same_fit
from tests.two_variance.dense import Dense, instance

SLEEP = load_sleepstudy(return_X_y=True, as_frame=True)


def lmm(**options):
    return TwoVarianceLMM(**{"group_column": 0} | options)


def kinship(n=60, markers=200, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(n, markers)) / markers**0.5
    M -= M.mean(axis=0)
    y = 3 + M @ rng.normal(size=markers) + noise * rng.normal(size=n)
    return np.arange(n)[:, None], y, M @ M.T


def test_the_balanced_closed_form_and_never_a_false_zero():
    g = np.repeat(np.arange(10), 5)
    for seed in range(100):
        rng = np.random.default_rng(seed)
        y = rng.normal(0, 1.5, (10, 1)) + rng.normal(0, 2, (10, 5))
        within, between = y.var(axis=1, ddof=1).mean(), 5 * y.mean(axis=1).var(ddof=1)
        expected = (
            [(between - within) / 5, within] if between > within else [0, y.var(ddof=1)]
        )
        assert_allclose(
            lmm().fit(g[:, None], y.ravel()).params_[1:], expected, rtol=1e-9
        )


@pytest.mark.parametrize("criterion", ["reml", "ml"])
def test_group_means_on_the_line(criterion):
    g = np.repeat(np.arange(8), 3)
    model = lmm(criterion=criterion).fit(
        np.c_[g, g**2], 1 + 2 * g**2 + np.tile([-1, 0, 1], 8)
    )
    assert (model.singular_, model.random_variance_) == (True, 0)
    assert_allclose(model.params_[:2], [1, 2])
    with pytest.warns(IntervalWarning, match=r"var\(random\)"):
        assert model.conf_int(method="wald").status[2].tolist() == ["failed"] * 2


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_a_singular_kinship_with_almost_no_noise(noise):
    X, y, K = kinship(markers=20, noise=noise)
    model = lmm(random_covariance=K - 1e-12 * np.eye(len(K)))
    if noise:
        model.fit(X, y)
    else:
        with pytest.warns(ConvergenceWarning, match="reproduces y exactly"):
            model.fit(X, y)
    assert model.singular_
    assert model.residual_variance_ < 1e-11
    assert model.random_variance_ == pytest.approx(
        y @ np.linalg.pinv(K, 1e-9) @ y / 20, rel=1e-4
    )
    assert_allclose(model.predict(X), y, atol=1e-5)
    assert np.isfinite(model.random_effects_sd_).all()


@pytest.mark.parametrize("n_seen", [60, 5])
def test_an_indefinite_matrix_is_refused(n_seen):
    X, y, K = kinship()
    K[-1, -2] = K[-2, -1] = 3
    with pytest.raises(ValueError, match="semidefinite"):
        lmm(random_covariance=K).fit(X[:n_seen], y[:n_seen])


def test_no_residual_degrees_of_freedom():
    X, y, K = kinship()
    with pytest.raises(ValueError, match=r"without limit.*criterion='reml'"):
        lmm(random_covariance=K, criterion="ml").fit(X, y)
    model = lmm(random_covariance=K).fit(X, y)
    assert "Heritability" in str(model.summary())
    with pytest.warns(IntervalWarning, match="generalised least squares"):
        ci = model.conf_int()
    assert ci["intercept"] == model.conf_int(method="wald", parameters=[0])[0]
    assert np.all(ci.status != "failed")


def test_a_residual_variance_of_zero():
    X, y, K = kinship(noise=0, seed=2)
    model = lmm(random_covariance=K).fit(X, y)
    assert (model.residual_variance_, model.singular_, model.converged_) == (
        0,
        True,
        True,
    )
    assert model.random_variance_ == pytest.approx(y @ np.linalg.pinv(K, 1e-9) @ y / 59)
    assert_allclose(model.predict(X), y, atol=1e-9)
    ci = model.conf_int(parameters=[1, 2])
    assert ci.status.ravel().tolist() == ["found", "found", "bound", "found"]


def test_relatives_are_predicted_by_label():
    X, y, K = kinship()
    names = np.array([f"cow {i}" for i in np.random.default_rng(0).permutation(60)])
    frame = pd.DataFrame({"cow": names})
    model = lmm(random_covariance=pd.DataFrame(K, names, names)).fit(frame[:40], y[:40])
    ratio = model.residual_variance_ / model.random_variance_
    pull = np.linalg.solve(K[:40, :40] + ratio * np.eye(40), y[:40] - model.intercept_)
    assert_allclose(model.predict(frame[40:]), model.intercept_ + K[40:, :40] @ pull)
    assert model.predict(pd.DataFrame({"cow": ["stray"]})) == pytest.approx(
        model.intercept_
    )
    with pytest.raises(ValueError, match="no row for the groups '60'"):
        lmm(random_covariance=K).fit(X + 1, y)


@pytest.mark.filterwarnings("ignore::skmix.exceptions.MultipleMaximaWarning")
@pytest.mark.parametrize("seed", range(8))
def test_outlying_singletons_stay_inside_their_intervals(seed):
    rng = np.random.default_rng(seed)
    g = np.r_[np.repeat(np.arange(4), 20), 4, 5]
    model = lmm().fit(g[:, None], np.r_[rng.normal(size=80), rng.normal(0, 4, 2)])
    ci = model.conf_int()
    assert np.all((ci.lower <= model.params_) & (model.params_ < ci.upper))


def test_a_function_is_profiled_under_the_right_criterion():
    model = lmm().fit(*SLEEP)
    assert_allclose(
        model.conf_int(function=lambda p: p[2] ** 0.5)[0],
        np.sqrt(model.conf_int()[2]),
        1e-5,
    )
    assert_allclose(
        model.conf_int(function=lambda p: 2 * p[1])[0],
        np.multiply(2, model.conf_int()[1]),
        1e-5,
    )
    assert model.conf_int(parameters=[3, 0]).names == ["var(residual)", "intercept"]


def test_a_spline_pipeline_is_a_penalised_spline():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, (200, 1))
    y = np.sin(2 * x[:, 0]) + rng.normal(0, 0.3, 200)
    basis = SplineTransformer(n_knots=20)
    spline = make_pipeline(basis, TwoVarianceLMM(random_columns=slice(None))).fit(x, y)
    penalty = spline[-1].residual_variance_ / spline[-1].random_variance_
    assert_allclose(
        spline.predict(x), make_pipeline(basis, Ridge(penalty)).fit(x, y).predict(x)
    )
    differences = np.diff(np.eye(22), 2, axis=0)
    spline[-1].set_params(random_precision=differences.T @ differences)
    assert np.abs(spline.fit(x, y).predict(x) - np.sin(2 * x[:, 0])).mean() < 0.08
    assert not spline[-1].coef_.any()


def test_continuous_weights_are_fractions_of_rows():
    X, y = SLEEP
    share = np.random.default_rng(0).random(len(y))
    twice = lmm().fit(
        pd.concat([X, X]), np.r_[y, y], sample_weight=np.r_[share, 1 - share]
    )
    assert_same_fit(twice, lmm().fit(X, y))
    with pytest.raises(ValueError, match="frequencies"):
        lmm().fit(X, y, sample_weight=share / share.sum())


def test_a_sparse_indicator_is_never_decomposed():
    g = np.repeat(np.arange(20_000), 2)
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(len(g), 1)), rng.normal(size=len(g)) + np.sin(g)
    Z = sparse.csr_array((np.ones(len(g)), g, np.arange(len(g) + 1)))
    noise = {"residual_covariance": rng.uniform(1, 2, len(g))}
    assert_same_fit(
        TwoVarianceLMM().fit(x, y, Z=Z, **noise), TwoVarianceLMM().fit(x, y, g, **noise)
    )


def test_rows_with_known_unequal_variances():
    rng = np.random.default_rng(1)
    v, x, w = rng.uniform(0.1, 9, 80), rng.normal(size=(80, 1)), rng.integers(1, 4, 80)
    y = rng.normal(0, np.sqrt(1 + v))
    model = TwoVarianceLMM(row_effects=True).fit(
        x, y, sample_weight=w, residual_covariance=v
    )
    rows = np.repeat(np.arange(80), w)
    eye = np.eye(len(rows))
    dense = Dense(np.c_[np.ones(80), x][rows], y[rows], eye, eye, np.diag(v[rows]))
    e, s = model.local_maxima_[0, :2]
    assert model.log_likelihood_ == pytest.approx(dense.value(e, s))
    assert minimize_scalar(
        lambda t: -dense.value(e, t), bounds=(0, 9)
    ).x == pytest.approx(s, abs=1e-4)


def test_variances_that_cannot_be_told_apart():
    X, y = SLEEP
    for options, data in [
        ({}, X[["days"]]),
        ({"group_column": 0}, X.assign(subject=1)),
    ]:
        with pytest.warns(GroupsWarning, match="ordinary regression"):
            model = TwoVarianceLMM(**options).fit(data, y)
        assert_allclose(
            model.predict(data), LinearRegression().fit(data, y).predict(data)
        )
        assert model.random_variance_ == 0
        assert model.conf_int()["days"][0] < model.coef_[-1]


def test_a_lost_z_warns():
    model, arguments, _ = instance("markers", 3)
    with pytest.warns(GroupsWarning, match="random_columns"):
        assert_allclose(
            model.fit(**arguments).predict(arguments["X"]),
            model.predict(arguments["X"], effects="zero"),
        )


def test_a_matrix_cannot_be_sliced():
    with pytest.raises(ValueError, match="Cross-validation slices"):
        cross_val_score(
            lmm(),
            *SLEEP,
            params={"residual_covariance": np.eye(180)},
            error_score="raise",
        )


def test_too_few_iterations_are_flagged(capsys):
    with pytest.warns(ConvergenceWarning, match="not yet ruled out"):
        model = lmm(max_iter=1, verbose=1).fit(*SLEEP)
    assert not model.converged_
    assert "gap" in capsys.readouterr().out


def test_the_limits_of_the_surface():
    model = lmm().fit(*SLEEP)
    assert not model.likelihood_surface(max_iter=3).resolved
    assert model.likelihood_surface(start_box=(1, 1)).boxes.max() == 8192
    assert (
        np.diff(model.likelihood_surface(0, min_width=(50, 50)).boxes)[:, ::2].min()
        >= 25
    )
    assert (
        len(
            model.likelihood_surface(0, min_width=(0.1, 0.1), relative_width=True).boxes
        )
        < 5000
    )
    with pytest.raises(ValueError, match="max_boxes=10,000"):
        model.likelihood_surface(1e-6, max_boxes=10_000)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"criterion": "gcv"}, {}, "criterion"),
        ({"prior": (1, 2)}, {}, "prior must be"),
        ({"prior": ((1, 1), (1, 0))}, {}, "positive scale"),
        ({"random_columns": [0]}, {}, "both name 'subject'"),
        ({"random_columns": [1]}, {}, "one random design"),
        ({"random_covariance": np.ones((2, 3))}, {}, "square"),
        ({"random_covariance": np.tri(3)}, {}, "symmetric"),
        (
            {"random_covariance": np.eye(2), "random_precision": np.eye(2)},
            {},
            "not both",
        ),
        ({"random_covariance": sparse.eye_array(20_000)}, {}, "limit is 10,000"),
        ({"group_column": None, "random_covariance": np.eye(2)}, {}, "need groups"),
        ({"group_column": None}, {"Z": np.ones((3, 2))}, "Z has 3 rows"),
        ({}, {"residual_covariance": np.zeros(180)}, "positive in every row"),
        ({}, {"residual_covariance": np.ones((180, 180))}, "positive definite"),
    ],
)
def test_bad_input(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        lmm(**options).fit(*SLEEP, **arguments)


def test_a_marginal_prediction_keeps_what_the_precision_leaves_free():
    g, steps = np.repeat(np.arange(20), 6), np.diff(np.eye(20), 2, axis=0)
    y = np.random.default_rng(0).normal(g + np.sin(g / 2), 0.5)
    model = TwoVarianceLMM(group_column=0, random_precision=steps.T @ steps)
    trend = model.fit(g[:, None], y).predict(np.c_[:20], effects="marginal")
    assert_allclose(np.diff(trend), 1, atol=0.1)
    assert_allclose(model.predict(np.c_[:20], effects="zero"), model.intercept_)


def test_a_lost_residual_covariance_warns():
    X, y = np.c_[np.arange(40) // 4], np.random.default_rng(0).normal(size=40)
    model = TwoVarianceLMM(group_column=0)
    model.fit(X, y, residual_covariance=np.arange(1, 41))
    with pytest.warns(UserWarning, match="residual_covariance= but got none"):
        model.log_likelihood(X, y)
