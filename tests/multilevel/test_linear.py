"""Linear fits with several factors, and all that follows from them."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

from skmix import AGHQMixedRegressor, MixedEffectsRegressor, TwoVarianceLMM
from skmix.exceptions import CollinearityWarning, GroupsWarning
from tests.multilevel.dense import BARS, Case, random_case
from tests.support import assert_same_fit

pytestmark = pytest.mark.filterwarnings(
    "ignore::skmix.exceptions.MultipleMaximaWarning"
)
awkward = pytest.mark.filterwarnings(
    "ignore::skmix.exceptions.CollinearityWarning",
    "ignore::skmix.exceptions.GroupsWarning",
)
DEPTH = stats.chi2.ppf(0.95, 1) / 2


def fit(formula, frame, weights=None, **options):
    return MixedEffectsRegressor(formula, **options).fit(frame, sample_weight=weights)


def crossed(seed=0, n=400, sizes=(50, 12)):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {f"f{k}": rng.integers(m, size=n) for k, m in enumerate(sizes)}
    )
    frame["x"], frame["z"], frame["w"] = (
        *rng.normal(size=(2, n)),
        rng.uniform(0.5, 2, n),
    )
    a, b, c = rng.normal(size=(3, max(sizes)))
    frame["y"] = (
        frame.x * (1 + b[frame.f0]) + a[frame.f0] + c[frame.f1] + rng.normal(size=n)
    )
    return Case(frame, ["x |", "1 |"])


@pytest.mark.slow
@awkward
@settings(max_examples=6)
@given(st.integers(0, 1000), st.booleans())
def test_no_random_start_ends_higher(seed, restricted):
    case = random_case(seed, n=40, bars=["x |", "1 |"], sizes=(3, 9))
    model = fit(case.formula, case.frame, criterion="reml" if restricted else "ml")
    assert model.converged_
    assert model.log_likelihood_ > case.brute_force(5, 3, restricted) - 1e-3


@awkward
@settings(max_examples=12)
@given(st.integers(0, 1000))
def test_effects_and_predictions_are_those_of_the_joint_normal(seed):
    case, rng = random_case(seed, n=150), np.random.default_rng(seed)
    model = fit(case.formula + " + precision(w)", case.frame, criterion="ml")
    covariances, X, Z = (
        list(model.covariances_.values()),
        case.fixed(),
        case.random()[0],
    )
    G, V = (
        case.prior(covariances),
        case.covariance(covariances, model.dispersion_, case.frame.w),
    )
    value, b = case.criterion(V)
    assert model.log_likelihood_ == pytest.approx(value, abs=1e-6)
    assert model.log_likelihood(case.frame) == pytest.approx(value, abs=1e-6)
    gain = np.linalg.solve(V, Z @ G).T
    u, C = gain @ (case.frame.y - X @ b), G - gain @ Z @ G
    again = model.estimate_random_effects(case.frame).values()
    for means, sds in [
        (model.random_effects_.values(), model.random_effects_sd_.values()),
        ([each.mean for each in again], [each.sd for each in again]),
    ]:
        assert_allclose(np.concatenate([m.ravel() for m in means]), u, atol=1e-7)
        assert_allclose(
            np.concatenate([s.ravel() for s in sds]) ** 2, np.diag(C), atol=1e-7
        )

    # Levels that never met, that break the nesting, or that are new.
    new, unseen = case.frame[:30].copy(), np.zeros(30)
    for k, (bar, covariance) in enumerate(zip(case.bars, covariances, strict=True)):
        new[f"f{k}"] = np.where(
            rng.random(30) < 0.2, -1, rng.choice(case.frame[f"f{k}"], 30)
        )
        z = new.assign(**{"1": 1.0})[list(BARS[bar])].to_numpy()
        unseen += np.sum(z @ covariance * z, axis=1) * (new[f"f{k}"] < 0)
    X_new, Z_new = case.fixed(new), case.random(new)[0]
    left = X_new - Z_new @ gain @ X
    variance = np.sum(Z_new @ C * Z_new, 1) + unseen + model.dispersion_ / new.w
    variance += np.sum(left @ np.linalg.inv(X.T @ np.linalg.solve(V, X)) * left, axis=1)
    mean = X_new @ b + Z_new @ u
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.predict(new), mean, atol=1e-7)
    expected = np.transpose(stats.norm.interval(0.95, mean, np.sqrt(variance)))
    assert_allclose(
        model.predict_interval(new, kind="observation"), expected, atol=1e-6
    )


def test_each_factor_is_seen_or_not_on_its_own():
    frame = (case := crossed()).frame
    model = fit(case.formula, frame)
    fixed, rows = case.fixed() @ model.params_[:3], frame.drop(columns=["f0", "y"])
    own = model.random_effects_["f1"][frame.f1, 0]
    assert_allclose(model.predict(rows, factors=["f1"]), fixed + own)
    assert_allclose(model.predict(frame.assign(f0=-1), effects="mode"), fixed + own)
    for options in ({"factors": []}, {"effects": "zero"}, {"effects": "marginal"}):
        assert_allclose(model.predict(frame[["x", "z"]], **options), fixed)
    assert_allclose(
        model.predict_interval(rows, factors=["f1"]),
        model.predict_interval(frame.assign(f0=-1)),
    )
    with pytest.raises(ValueError, match="'f0', 'f1'; got 'f2'"):
        model.predict(frame, factors=["f2"])
    table = model.group_coefficients("f0")
    assert list(table) == ["intercept", "x", "z"]
    assert_allclose(
        table - model.params_[:3],
        np.c_[model.random_effects_["f0"], np.zeros(50)],
        atol=1e-12,
    )


@pytest.mark.parametrize("bar", ["(1 | f0)", "(0 + x | f0)", "(x | f0) + (1 | f1)"])
def test_weights_are_copies_and_an_offset_is_taken_off(bar):
    frame = crossed().frame
    weights = np.random.default_rng(0).integers(0, 4, len(frame)) * (frame.f0 > 1)
    formula = f"~ scale(x) + poly(z, 2) + bs(w, df=5) + {bar} + precision(w)"
    weighted = fit(f"y {formula} + offset(z^3)", frame, weights)
    copies = fit(f"I(y - z^3) {formula}", frame.loc[frame.index.repeat(weights)])
    assert_same_fit(weighted, copies)
    rows = frame[weights > 0]
    assert_allclose(weighted.predict(rows), copies.predict(rows) + rows.z**3, atol=1e-5)
    assert weighted.bic_ == pytest.approx(copies.bic_)


@pytest.mark.parametrize("criterion", ["reml", "ml"])
def test_one_variance_keeps_its_proof(criterion):
    frame = crossed().frame
    model = fit("y ~ x + (1 | f0)", frame, criterion=criterion)
    released = TwoVarianceLMM(group_column="f0", criterion=criterion)
    assert_same_fit(model, released.fit(frame[["f0", "x"]], frame.y))
    assert model.optimality_gap_ < 1e-6
    assert model.param_names_[2:] == ["var(intercept | f0)", "var(residual)"]
    assert fit("y ~ x + (x | f0)", frame).optimality_gap_ == np.inf


def test_the_released_regressor_has_the_same_maximum():
    frame = crossed().frame
    released = AGHQMixedRegressor(
        family="gaussian", group_column="f0", random_slopes="x"
    )
    released.fit(frame[["f0", "x"]], frame.y)
    model = fit("y ~ x + (x | f0)", frame, criterion="ml")
    assert_allclose(model.params_, released.params_, rtol=1e-9)


def test_without_a_random_term_it_is_least_squares():
    frame = (case := crossed()).frame
    model, X = fit("y ~ x + z", frame), case.fixed()
    b, (squares,) = np.linalg.lstsq(X, frame.y)[:2]
    assert_allclose(model.params_, [*b, squares / 397], rtol=1e-5)
    assert_allclose(
        model.params_covariance_[:3, :3],
        np.linalg.inv(X.T @ X) * squares / 397,
        rtol=1e-5,
    )
    assert (model.method_, model.covariances_) == ("exact", {})
    assert (model.conf_int().status == "found").all()


def test_the_penalty_is_not_scaled_by_the_residual_variance():
    case = crossed(n=100, sizes=(12, 6))
    case.frame["y"] *= 3
    model = fit(case.formula, case.frame, alpha=2.0)

    def cost(free):
        covariances, rest = case.unpack(free)
        return -case.criterion(
            case.covariance(covariances, np.exp(rest[0])), alpha=2.0
        )[0]

    best = optimize.minimize(cost, [3, 0, 3, 3, 2]).fun
    assert model.log_likelihood_ - np.sum(model.coef_**2) == pytest.approx(
        -best, abs=1e-6
    )
    with pytest.raises(ValueError, match="alpha=0"):
        fit(case.formula, case.frame, alpha=2.0, criterion="reml")


@pytest.mark.parametrize(
    ("column", "scale", "shift"),
    [
        ("x", 1e6, 0),
        ("x", 1e-6, 0),
        ("x", 1, 1e6),
        ("y", 1e6, 0),
        ("y", 1e-6, 0),
        ("y", 1, 1e8),
        ("w", 1e6, 0),
    ],
)
def test_other_units_give_the_same_fit(column, scale, shift):
    frame, formula = crossed().frame, "y ~ x + (x | f0) + (1 | f1) + precision(w)"
    moved = frame.assign(**{column: frame[column] * scale + shift})
    first, second = (
        fit(formula, rows).predict_interval(rows, kind="observation")
        for rows in (frame, moved)
    )
    assert_allclose(
        (second - shift) / scale if column == "y" else second, first, atol=1e-4
    )


def test_the_order_of_terms_factors_and_rows_does_not_matter():
    frame = crossed().frame
    first = fit("y ~ x + z + (x || f0) + (1 | f1)", frame)
    second = fit("y ~ (1 | f1) + (0 + x | f0) + z + (1 | f0) + x", frame[::-1])
    order = [second.param_names_.index(name) for name in first.param_names_]
    assert first.log_likelihood_ == pytest.approx(second.log_likelihood_)
    assert_allclose(first.params_, second.params_[order], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["reml", "ml"])
def test_profile_ends_lie_on_the_threshold(criterion):
    case = crossed(n=120, sizes=(15, 8))
    model = fit(case.formula, case.frame, criterion=criterion)
    top = fit(case.formula, case.frame, criterion="ml").log_likelihood_
    intervals = model.conf_int()
    assert (intervals.status == "found").all()
    for k, (*b, v0, c, v1, v2, residual) in enumerate(intervals.points.reshape(16, 8)):
        V = case.covariance([np.array([[v0, c], [c, v1]]), np.array([[v2]])], residual)
        if k < 6:
            drop = top - case.criterion(V, coefficients=np.array(b))[0]
        else:
            drop = model.log_likelihood_ - case.criterion(V, criterion == "reml")[0]
        assert drop == pytest.approx(DEPTH, abs=1e-3)

    def cost(free):
        covariances, _ = case.unpack(np.r_[free[:3], np.sqrt(intervals[6][1])])
        return -case.criterion(
            case.covariance(covariances, np.exp(free[3])), criterion == "reml"
        )[0]

    lowest = optimize.minimize(cost, [1, 0, 1, 0]).fun
    assert model.log_likelihood_ + lowest == pytest.approx(DEPTH, abs=1e-3)


@pytest.mark.slow
def test_simulation_and_the_bootstrap():
    case = crossed(n=200, sizes=(20, 15))
    model = fit(case.formula + " + precision(w)", case.frame)
    rows, rng = Case(case.frame[:12], case.bars), np.random.default_rng(0)
    copies = pd.concat(
        [
            rows.frame.assign(f0=rows.frame.f0 + 99 * k, f1=rows.frame.f1 + 99 * k)
            for k in range(500)
        ]
    )
    draws = model.simulate(copies.drop(columns="y"), random_state=rng).reshape(500, 12)
    V = rows.covariance(
        list(model.covariances_.values()), model.dispersion_, rows.frame.w
    )
    white = np.linalg.solve(
        np.linalg.cholesky(V), (draws - rows.fixed() @ model.params_[:3]).T
    )
    assert_allclose(white @ white.T / 500, np.eye(12), atol=0.17)
    resampled = model.conf_int(0.32, method="bootstrap", n_resamples=40, random_state=0)
    assert_allclose(np.diff(resampled)[:, 0] / 2, model.standard_errors_, rtol=0.45)


def test_a_variance_of_zero_is_reached_exactly():
    frame = crossed().frame
    frame["f1"] = frame.groupby("f0").cumcount() % 2
    frame = pd.concat([frame, frame.assign(f1=1 - frame.f1)])  # both have the same rows
    model, smaller = (fit(f"y ~ (x | f0){more}", frame) for more in (" + (1 | f1)", ""))
    assert model.singular_
    assert model.covariances_["f1"] == 0
    assert not model.random_effects_["f1"].any()
    assert model.log_likelihood_ == pytest.approx(smaller.log_likelihood_, abs=1e-7)
    assert list(model.conf_int(parameters=[-2]).status[0]) == ["bound", "found"]


@pytest.mark.slow
def test_maximal_covariances_of_effects_that_are_mostly_absent():
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.arange(24 * 18), 18)
    frame = pd.DataFrame(rng.choice([-0.5, 0.5], (len(item), 5)), columns=list("abcde"))
    frame["y"] = (
        rng.normal(size=24)[subject]
        + rng.normal(size=18)[item]
        + rng.normal(size=len(item))
    )
    frame = frame.assign(s=subject, i=item)
    model = fit("y ~ . + (a + b + c + d + e | s) + (a + b + c + d + e | i)", frame)
    assert model.converged_
    assert model.singular_
    assert model.log_likelihood_ > -675.825965  # lme4 1.1-31


@pytest.mark.parametrize("noise", [1e-3, 1e-5])
@pytest.mark.parametrize("formula", ["y ~ (1 | f0) + (1 | f1)", "y ~ (x | f0)"])
def test_almost_no_noise(formula, noise):
    frame, rng = crossed().frame, np.random.default_rng(0)
    a, b = rng.normal(size=(2, 50))
    frame["y"] = a[frame.f0] + (
        b[frame.f0] * frame.x if "x" in formula else b[frame.f1]
    )
    model = fit(formula, frame.assign(y=frame.y + noise * rng.normal(size=400)))
    assert model.dispersion_ == pytest.approx(noise**2, rel=0.25)
    assert model.covariances_["f0"][0, 0] == pytest.approx(a.var(ddof=1), rel=0.02)
    with pytest.warns(ConvergenceWarning, match="reproduces y exactly"):
        model = fit(formula, frame)
    assert_allclose(model.predict(frame), frame.y, atol=1e-5)


@pytest.mark.parametrize(
    ("term", "category", "message"),
    [
        ("(1 | one)", GroupsWarning, "'one' has a single group"),
        ("(1 | row)", GroupsWarning, "'row' is a single row"),
        ("(1 | twin)", CollinearityWarning, r"intercept \| f0.*intercept \| twin"),
        ("C(f1) + (1 | f1)", GroupsWarning, "'f1' has random effects that the fixed"),
    ],
)
def test_a_factor_that_shows_nothing_is_named(term, category, message):
    frame = crossed().frame.assign(one=1, row=range(400), twin=lambda d: 99 - d.f0)
    with pytest.warns(category, match=message):
        model = fit(f"y ~ x + (1 | f0) + {term}", frame)
    plain = fit("y ~ x + (1 | f0)" + " + C(f1)" * ("f1" in term), frame)
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-6)
    assert np.isnan(model.standard_errors_[-2])
    if category is GroupsWarning:
        with pytest.warns(category, match=term[-4:-1].strip()):
            fit(f"y ~ x + {term}", frame)


def test_a_slope_that_two_rows_cannot_show_beside_another_factor():
    rng, g = np.random.default_rng(0), np.arange(120) // 2
    frame = pd.DataFrame({"g": g, "h": g // 6, "x": np.arange(120) % 2})
    frame["y"] = (
        rng.normal(size=60)[g] + rng.normal(size=10)[g // 6] + rng.normal(size=120)
    )
    with pytest.warns(CollinearityWarning, match=r"var\(residual\).*more rows than"):
        model = fit("y ~ x + (x | g) + (1 | h)", frame)
    assert_array_equal(np.isfinite(model.standard_errors_), [1, 1, 0, 0, 0, 1, 0])


def test_too_many_crossed_levels_are_refused():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(100_000, size=(300_000, 2)), columns=["a", "b"])
    with pytest.raises(ValueError, match=r"9\d,\d\d\d effects.*limit is 10,000.*Merge"):
        fit("y ~ (1 | a) + (1 | b)", frame.assign(y=rng.normal(size=len(frame))))


def test_memory_is_linear_in_the_levels_of_factors_crossed_within_schools():
    rng, n = np.random.default_rng(0), 60_000
    school = rng.integers(1500, size=n)
    frame = pd.DataFrame(
        {
            "school": school,
            "pupil": rng.integers(12, size=n),
            "rater": rng.integers(8, size=n),
        }
    )
    effects = rng.normal(size=(1500, 21))
    frame["y"] = (
        effects[school, 20]
        + effects[school, frame.pupil]
        + effects[school, 12 + frame.rater]
    )
    frame["y"] += rng.normal(size=n)
    tracemalloc.start()
    model = fit("y ~ (1 | school/pupil) + (1 | school:rater)", frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(model.params_[1:], 1, atol=0.1)
    assert peak < 2500 * n  # a matrix of the 12,000 raters would take eight times this
