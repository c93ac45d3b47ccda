"""Rows that lack a value, have no trials, or have a level that the fit did not see."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score

from skmix import (
    MixedEffectsClassifier,
    MixedEffectsRegressor,
    likelihood_ratio_test,
    log_likelihood_scorer,
    plotting,
)
from skmix.exceptions import GroupsWarning
from tests.formula.test_data import FRAME as PLAIN
from tests.support import assert_same_fit, mean

FRAME = PLAIN.assign(
    flag=PLAIN.k > 1,
    state=np.where(PLAIN.y > 2, "ill", "well"),
    n=np.arange(300) % 4,
    s=lambda d: np.random.default_rng(0).binomial(d.n, 1 / (1 + np.exp(2 - d.y))),
)
HOLES = {"x": [0, 1], "arm": [1, 2], "flag": [3], "school": [4, 5], "k": [6]}
HOLES |= {"y": [7], "state": [7]}
HOLED = FRAME.astype(dict.fromkeys(HOLES, object)).assign(unused=np.nan)
for name, rows in HOLES.items():
    HOLED.loc[rows, name] = None
RIGHT = "poly(x, 2) + arm + flag + offset(k / 9) + (1 | school/room)"
MODELS = {
    "regressor": MixedEffectsRegressor(f"y ~ {RIGHT}", missing="drop"),
    "classifier": MixedEffectsClassifier(f"state ~ {RIGHT}", missing="drop"),
}
FRAMES = {
    "object": lambda d: d,
    "nan": lambda d: d.infer_objects().fillna(np.nan).infer_objects(),
    "nullable": lambda d: d.convert_dtypes(),
    "categorical": lambda d: d.astype({"arm": "category", "school": "category"}),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "arrow": lambda d: pa.table(d.to_dict("list")),
}


@pytest.fixture(scope="module", params=MODELS)
def pair(request):
    """A model that drops rows, and one that was given the others."""
    model = MODELS[request.param]
    plain = clone(model).set_params(missing="raise").fit(FRAME[8:])
    return pickle.loads(pickle.dumps(clone(model).fit(HOLED))), plain


@pytest.mark.parametrize("frame", FRAMES)
def test_the_fit_is_that_of_the_complete_rows(pair, frame):
    model, plain = clone(pair[0]).fit(FRAMES[frame](HOLED)), pair[1]
    assert_same_fit(model, plain)
    assert (model.n_dropped_, plain.n_dropped_) == (8, 0)
    found = mean(model, FRAMES[frame](HOLED))
    assert list(np.flatnonzero(np.isnan(found))) == [0, 1, 2, 3, 6]
    assert_allclose(found[7:], mean(plain, FRAME[7:]), rtol=1e-6)


def test_a_missing_label_is_a_new_group(pair):
    model, plain = pair
    new = FRAME[4:6].assign(school=["new", "newer"])
    assert_allclose(mean(model, HOLED)[4:6], mean(plain, new))
    assert_allclose(model.predict_interval(HOLED[4:6]), plain.predict_interval(new))
    inner = FRAME[8:10].assign(room=[None, 1.0])
    assert_allclose(mean(model, inner), mean(plain, inner.fillna({"room": 99})))


def test_every_method_leaves_such_rows_out(pair):
    model, plain = pair
    assert model.log_likelihood(HOLED) == pytest.approx(plain.log_likelihood(FRAME[8:]))
    assert log_likelihood_scorer(model, HOLED) == pytest.approx(
        log_likelihood_scorer(plain, FRAME[8:])
    )
    scored = FRAME.drop(index=[0, 1, 2, 3, 6, 7])
    scored.loc[4:5, "school"] = "new"
    assert model.score(HOLED) == pytest.approx(plain.score(scored))
    assert_allclose(
        model.residuals(HOLED), [*[np.nan] * 8, *plain.residuals(FRAME[8:])]
    )
    for method in (model.predict, model.simulate, model.predict_interval):
        assert pd.isna(method(HOLED)).reshape(300, -1).all(axis=1).sum() == 5
        assert pd.isna(method(HOLED[:1])).all()
    assert_allclose(
        model.marginal_means("arm").estimate, plain.marginal_means("arm").estimate
    )
    assert re.search(r"Rows dropped +8 ", str(model.summary()))
    assert "dropped" not in str(plain.summary())
    drawn = plotting.plot_groups(model, HOLED, feature="x").artists_
    expected = plotting.plot_groups(plain, FRAME[8:], feature="x").artists_
    assert_allclose(drawn["population"].get_ydata(), expected["population"].get_ydata())


def test_a_given_response_may_lack_values_too(pair):
    left = pair[0].formula.split()[0]
    model = clone(pair[0]).fit(HOLED.drop(columns=["y", "state"]), HOLED[left])
    assert_same_fit(model, pair[1])
    assert np.isfinite(cross_val_score(model, HOLED, cv=KFold(2))).all()


def test_fits_that_dropped_different_rows_are_not_compared():
    smaller, larger = (
        MixedEffectsRegressor(
            f"y ~ {right} + (1 | room)", missing="drop", criterion="ml"
        )
        for right in ("k", "k + x")
    )
    with pytest.raises(ValueError, match="missing"):
        likelihood_ratio_test(smaller.fit(HOLED), larger.fit(HOLED))


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize(
    "code",
    [
        "ifelse(is.na(x), mean(x, na.rm=TRUE), x)",
        "ifelse(!is.na(x) & x > 0, x, mean(x, na.rm=T))",
        "x.fillna(mean(x, na.rm=True))",
    ],
)
def test_code_may_fill_what_is_missing(code, missing):
    frame = FRAME.assign(x=FRAME.x.where(FRAME.index > 9))
    model = MixedEffectsRegressor(f"y ~ {code} + is.na(x)", missing=missing).fit(frame)
    filled = frame.assign(x=frame.x.fillna(frame.x.mean()), gap=frame.x.isna())
    by_hand = MixedEffectsRegressor("y ~ x + gap").fit(filled)
    assert_same_fit(model, by_hand)
    assert_allclose(
        model.predict(frame[:1].assign(x=None)), by_hand.predict(filled[:1])
    )


def test_only_missing_values_are_dropped():
    model = MixedEffectsRegressor("y ~ log(x)", missing="drop")
    for value, message in ((np.inf, "infinity"), (-1, "NaN in 1 of")):
        with pytest.raises(ValueError, match=message):
            model.fit(FRAME.assign(x=[value, *FRAME.x[1:]]))
    with pytest.raises(ValueError, match="Every row of X lacks"):
        model.fit(FRAME.assign(x=np.nan))
    with pytest.raises(ValueError, match="missing must be"):
        model.set_params(missing="omit").fit(FRAME)


def test_a_row_without_a_label_is_its_own_group_in_between():
    model = MixedEffectsRegressor("y ~ between(x, school)", missing="drop").fit(HOLED)
    expected = model.intercept_ + model.coef_[0] * FRAME.x[4:6]
    assert_allclose(model.predict(HOLED)[4:6], expected)


@pytest.mark.parametrize(
    ("formula", "y"),
    [
        ("cbind(s, n - s) ~ {}", None),
        ("s / n ~ {} + trials(n)", None),
        ("{} + trials(n)", FRAME.s / FRAME.n),
        ("cbind(a, b) ~ {}", np.c_[FRAME.s, FRAME.n - FRAME.s]),
    ],
)
def test_a_row_of_no_trials_has_no_weight(formula, y):
    right, some = "scale(x) + (1 | school)", FRAME[FRAME.n > 0]
    model = MixedEffectsRegressor(formula.format(right), family="binomial").fit(
        FRAME, y
    )
    plain = MixedEffectsRegressor(f"cbind(s, n - s) ~ {right}", family="binomial").fit(
        some
    )
    assert_same_fit(model, plain)
    assert model.n_dropped_ == 0
    assert_allclose(model.predict(FRAME), plain.predict(FRAME))
    assert model.score(FRAME, y) == pytest.approx(plain.score(some))
    assert model.log_likelihood(FRAME, y) == pytest.approx(plain.log_likelihood_)
    assert_array_equal(np.isnan(model.residuals(FRAME, y)), FRAME.n == 0)


@pytest.mark.parametrize("factor", ["arm", "C(arm, Sum)", "relevel(arm, 'mid')"])
def test_an_unknown_level_gets_the_average_of_the_known(factor):
    formula = f"y ~ {factor} * x + (0 + {factor} || school)"
    model = MixedEffectsRegressor(formula, handle_unknown="average")
    model = pickle.loads(pickle.dumps(model.fit(FRAME, sample_weight=FRAME.k)))
    shares = FRAME.groupby("arm").k.sum() / FRAME.k.sum()
    expected = sum(
        share * model.predict(FRAME.assign(arm=arm)) for arm, share in shares.items()
    )
    mixed = FRAME.assign(arm=FRAME.arm.where(FRAME.flag, "none"))
    assert_allclose(
        model.predict(mixed), np.where(FRAME.flag, model.predict(FRAME), expected)
    )
    with pytest.warns(GroupsWarning, match="'Low' counts as an unseen level"):
        model.predict(FRAME.assign(arm="Low"))
    with pytest.raises(ValueError, match="handle_unknown='average'"):
        model.set_params(handle_unknown="error").predict(mixed)


@pytest.mark.filterwarnings("ignore::skmix.exceptions.CollinearityWarning")
@pytest.mark.parametrize(
    ("right", "inner"),
    [
        ("arm/b", "{n}"),
        ("arm/b", "{arm}{n}"),
        ("arm + b", "{arm}{n}"),
        ("arm/flag/b", "{n}"),
    ],
)
def test_an_unknown_level_is_averaged_within_its_nest(right, inner):
    frame = FRAME.assign(b=[inner.format(**row) for row in FRAME.to_dict("records")])
    model = MixedEffectsRegressor(f"y ~ {right} + b:x", handle_unknown="average")
    if right != "arm + b":
        model.set_params(formula=f"y ~ {right} + x")
    model = pickle.loads(pickle.dumps(model.fit(frame, sample_weight=frame.k)))
    factors = [name for name in ("arm", "flag", "b") if name in right]
    for unknown in (["b"], ["arm"], ["arm", "b"]):
        rows, expected = frame[:6].copy(), []
        rows.loc[1:, unknown] = "new"
        for _, row in rows.iterrows():
            known = [name for name in factors if row[name] != "new"]
            alike = frame[(frame[known] == row[known]).all(axis=1)].assign(x=row.x)
            expected.append(np.average(model.predict(alike), weights=alike.k))
        assert_allclose(model.predict(rows), expected)


@pytest.mark.parametrize("labels", ["c('a', 'b', 'c', 'd')", "1:4"])
@pytest.mark.parametrize("place", ["{}", "(1 | {})"])
def test_a_value_without_a_label_is_a_new_level(labels, place):
    frame, new = (
        FRAME.assign(n=FRAME.school.factorize()[0] % 4),
        FRAME[:3].assign(n=[0, 4, 9]),
    )
    labelled, plain = (
        MixedEffectsRegressor(
            f"y ~ x + {place.format(code)}", handle_unknown="average"
        ).fit(frame)
        for code in (f"factor(n, labels={labels})", "factor(n)")
    )
    assert_allclose(labelled.predict(new), plain.predict(new))
    if place == "{}":
        with pytest.raises(ValueError, match="which the fit did not see"):
            labelled.set_params(handle_unknown="error").predict(new)
