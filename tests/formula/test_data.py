"""The frames that a formula is given, at fit and afterwards."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score

from skmix import (
    MixedEffectsClassifier,
    MixedEffectsRegressor,
    log_likelihood_scorer,
    plotting,
)
from skmix.exceptions import CollinearityWarning, GroupsWarning
from tests.support import assert_same_fit

rng = np.random.default_rng(0)
school, room = rng.integers(12, size=300), rng.integers(3, size=300)
FRAME = pd.DataFrame(
    {
        "x": rng.uniform(1, 3, 300),
        "k": rng.integers(1, 4, 300),
        "arm": rng.choice(["low", "mid", "high"], 300),
        "school": [f"s{j}" for j in school],
        "room": room,
    }
)
FRAME["y"] = (
    FRAME.x
    + rng.normal(size=12)[school]
    + rng.normal(size=(12, 3))[school, room]
    + rng.normal(size=300)
)
FORMULA = "y ~ scale(x) * arm + C(k) + (1 | school/room)"


def fit(formula=FORMULA, frame=FRAME, y=None, **options):
    return MixedEffectsRegressor(formula, **options).fit(frame, y)


@pytest.fixture(scope="module")
def model():
    return fit()


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: pl.DataFrame(d.to_dict("list")).cast(
            {"arm": pl.Categorical, "school": pl.Categorical}
        ),
        lambda d: pa.table(d.to_dict("list")),
        lambda d: d.astype(object),
        lambda d: d.convert_dtypes(),
        lambda d: d.astype({"school": "category", "room": "category", "k": float}),
        lambda d: d[d.columns[::-1]].set_axis(rng.permutation(300)),
        lambda d: d.assign(junk=[None, {}, np.nan] * 100, day=pd.Timestamp(0)),
    ],
)
def test_any_kind_of_frame(model, convert):
    other = fit(frame=convert(FRAME))
    assert_same_fit(other, model)
    assert_allclose(other.predict(FRAME), model.predict(convert(FRAME)), atol=1e-6)


def test_an_array_has_numbered_columns(model):
    X = FRAME.drop(columns="y").to_numpy()
    other = fit("scale(x0) * x2 + C(x1) + (1 | x3/x4)", X, FRAME.y)
    assert_same_fit(other, model)
    assert "scale(x):arm[T.low]" in str(other.summary(feature_names=FRAME.columns[:5]))
    with pytest.raises(ValueError, match="has 4 features"):
        other.predict(X[:, :4])
    with pytest.raises(ValueError, match=r"x0 to x4.*set_output"):
        fit("arm", X, FRAME.y)


def test_the_response_is_the_left_side_or_y():
    X, logged = FRAME.drop(columns="y"), np.log(FRAME.y + 9)
    formula = "log(y + 9) ~ . + (1 | school)"
    model = fit(formula)
    assert model.coef_names_ == ["x", "k", "arm[T.low]", "arm[T.mid]", "room"]
    for other in (
        fit(formula, X, logged),
        fit(formula, y=logged),
        fit(formula[12:], X, logged),
    ):
        assert_same_fit(other, model)
    assert model.score(FRAME) == model.score(X, logged)
    for method in (model.fit, model.score, model.log_likelihood):
        with pytest.raises(ValueError, match=r"y differs.*300 rows"):
            method(FRAME, FRAME.y)
        with pytest.raises(ValueError, match="requires y to be passed"):
            method(X)
    with pytest.raises(ValueError, match="MixedEffectsClassifier"):
        fit("arm ~ x")


@pytest.mark.parametrize("column", ["y", "x", "k", "arm", "school", "room"])
@pytest.mark.parametrize("kind", ["plain", "object", "polars"])
def test_missing_values_are_counted(column, kind):
    frame = FRAME.assign(**{column: FRAME[column].where(FRAME.index > 2)})
    frame = (
        frame.astype(object).where(frame.notna(), None) if kind != "plain" else frame
    )
    with pytest.raises(ValueError, match=f"'{column}'.*missing.* in 3 "):
        fit(frame=pl.DataFrame(frame.to_dict("list")) if kind == "polars" else frame)


def test_values_that_cannot_be_features():
    with pytest.raises(
        ValueError, match=rf"log\(room\).*infinity in {np.sum(room == 0)} of"
    ):
        fit("y ~ log(room)")
    dated = FRAME.assign(day=pd.Timestamp("2020") + pd.to_timedelta(FRAME.k, "D"))
    with pytest.raises(ValueError, match=r"'day'.*elapsed time"):
        fit("y ~ day", dated)
    assert_same_fit(
        fit("y ~ C(day) + (1 | school:day)", dated), fit("y ~ C(k) + (1 | school:k)")
    )
    with pytest.raises(ValueError, match="mixes numbers"):
        fit(frame=FRAME.assign(x=[*FRAME.x[1:], "n/a"]))
    names = pd.DataFrame(
        {"y": np.arange(100_000.0), "id": [f"n{j}" for j in range(100_000)]}
    )
    with pytest.raises(ValueError, match=r"100,000 levels.*5,000.*\(1 \| id\)"):
        fit("y ~ .", names)


def test_new_rows_get_the_training_coding():
    model = fit(
        "y ~ scale(k * x) + poly(x, 2):arm + bs(k, degree=1) + ns(room, 2) + (1 | "
        "school)"
    )
    for rows in ([5], FRAME.index[FRAME.arm == "mid"]):
        assert_allclose(model.predict(FRAME.loc[rows]), model.predict(FRAME)[rows])
    with pytest.raises(ValueError, match=r"'extra'.*\(1 \| arm\)"):
        model.predict(FRAME.assign(arm="extra"))
    with pytest.warns(UserWarning, match="outside the range of bs"):
        assert np.isfinite(model.predict(FRAME.assign(k=5))).all()


def test_code_that_looks_at_other_rows_warns_on_new_ones():
    model = fit("y ~ I(x - x.mean()) + np.sin(k) + (1 | school)")
    assert_allclose(model.predict(FRAME[::-1])[::-1], model.predict(FRAME))
    with pytest.warns(UserWarning, match=r"I\(x - x.mean\(\)\) depends on the other"):
        model.predict(FRAME[:9])


def test_a_categorical_keeps_its_order():
    order = ["none", "mid", "low", "high"]
    ordered = FRAME.assign(arm=pd.Categorical(FRAME.arm, order))
    enum = pl.DataFrame(FRAME.to_dict("list")).cast({"arm": pl.Enum(order)})
    for frame in (ordered, enum, pa.Table.from_pandas(ordered)):
        assert fit("y ~ arm", frame).coef_names_ == ["arm[T.low]", "arm[T.high]"]
        assert fit("y ~ C(arm)", frame).coef_names_[0] == "C(arm)[T.low]"
    weights = FRAME.arm != "mid"
    broken = ordered.assign(x=FRAME.x.where(weights))
    model = MixedEffectsRegressor("y ~ arm + x").fit(broken, sample_weight=weights)
    assert model.coef_names_ == ["arm[T.high]", "x"]


def test_labels_that_look_alike_are_named(model):
    with pytest.warns(GroupsWarning, match=r"'Low' and 'low'.*levels of 'arm'"):
        fit("y ~ arm", FRAME.assign(arm=FRAME.arm.replace("mid", "Low")))
    spaced = FRAME.assign(school=FRAME.school.replace("s2", "s1 "))
    with pytest.warns(GroupsWarning, match="groups of 'school:room'"):
        fit("y ~ (1 | school:room)", spaced)
    with pytest.warns(GroupsWarning, match="unseen group"):
        model.predict(spaced)


def test_nested_labels_need_not_be_unique(model):
    unique = FRAME.assign(room=10 * school + room)
    assert_same_fit(fit(FORMULA.replace("/", ") + (1 | "), unique), model)
    assert model.groups_["school:room"][1] == ("s0", 1)
    assert_array_equal(
        model.predict(FRAME.astype({"room": float})), model.predict(FRAME)
    )
    colons = FRAME.assign(a=np.where(room, "p:q", "p"), b=np.where(room, "r", "q:r"))
    assert len(fit("y ~ (1 | a:b)", colons).groups_["a:b"]) == 2


@pytest.mark.parametrize(
    "name",
    [
        "a b",
        "a|b",
        "C",
        "lambda",
        "a`b",
        "np",
        "Sepal.Length",
        "1",
        "__import__('os')._exit(1)",
        "<b>$x$</b>",
    ],
)
def test_a_columns_name_is_data(name):
    frame, quoted = (
        FRAME[["y", "x", "school"]].rename(columns={"x": name}),
        name.replace("`", "\\`"),
    )
    expected = fit("y ~ x + (1 | school)")
    for right in (".", f"`{quoted}`", f"I(np.abs(`{quoted}`))"):
        assert_same_fit(model := fit(f"y ~ {right} + (1 | school)", frame), expected)
        assert "<b>" not in model.summary()._repr_html_()
    as_levels = FRAME.assign(arm=FRAME.arm.replace("low", name))
    assert len(fit("y ~ C(arm)", as_levels).coef_) == 2


def test_an_empty_cell_is_dropped():
    frame = FRAME[(FRAME.arm != "low") | (FRAME.k != 2)]
    with pytest.warns(CollinearityWarning, match=r"arm\[T.low\]:C\(k\)\[T.2\]"):
        model = fit("y ~ arm * C(k) + (1 | school/room)", frame)
    cells = fit(
        "y ~ cell + (1 | school/room)",
        frame.assign(cell=frame.arm + frame.k.astype(str)),
        criterion="reml",
    )
    assert_allclose(model.params_[-3:], cells.params_[-3:], rtol=1e-4)


def test_successes_and_failures():
    frame = FRAME.assign(
        s=rng.binomial(FRAME.k, 0.2 + 0.2 * room), f=lambda d: d.k - d.s
    )
    right, options = "x + (1 | school:room)", {"family": "binomial"}
    model = fit(f"cbind(s, f) ~ {right}", frame, **options)
    assert_same_fit(fit(f"I(s / k) ~ {right} + trials(k)", frame, **options), model)
    assert_same_fit(
        fit(f"cbind(s, f) ~ {right}", FRAME, frame[["s", "f"]], **options), model
    )
    assert model.score(frame) == model.score(frame, frame.s / frame.k)
    assert model.predict_interval(FRAME).shape == (300, 2)
    assert_allclose(model.simulate(frame, random_state=0) * frame.k % 1, 0, atol=1e-9)
    with pytest.raises(ValueError, match="uses 's'"):
        model.simulate(FRAME)
    with pytest.raises(ValueError, match="cannot be negative"):
        fit(f"cbind(s, f - 1) ~ {right}", frame, **options)
    with pytest.raises(ValueError, match="family='binomial'"):
        MixedEffectsClassifier(f"cbind(s, f) ~ {right}").fit(frame)


@pytest.mark.parametrize("store_data", [True, False])
def test_a_pickle_holds_nothing_of_formulaic_or_of_a_private_module(store_data):
    formula = "y ~ poly(x, 2) * C(arm, Sum) + bs(k, degree=1) + (1 | school/room)"
    model = fit(formula, store_data=store_data)
    saved = pickle.dumps(model)
    texts = [text for _, text, _ in pickletools.genops(saved) if isinstance(text, str)]
    assert not [
        text for text in texts if text.startswith(("formulaic", "skmix._", "scipy"))
    ]
    assert_array_equal(
        pickle.loads(saved).predict_interval(FRAME), model.predict_interval(FRAME)
    )
    assert vars(pickle.loads(saved)).keys() == vars(model).keys()


def test_in_a_search_and_with_the_scorer(model):
    folds = list(GroupKFold(3).split(FRAME, groups=school))
    scores = cross_val_score(model, FRAME, cv=folds, scoring=log_likelihood_scorer)
    expected = [
        fit(frame=FRAME.iloc[a]).log_likelihood(FRAME.iloc[b]) / len(b)
        for a, b in folds
    ]
    assert_allclose(scores, expected)
    grid = {"formula": ["y ~ x", "y ~ x + (1 | school/room)"]}
    search = GridSearchCV(model, grid, cv=KFold(3, shuffle=True, random_state=0))
    assert search.fit(FRAME).best_index_ == 1


def test_progress_warm_starts_and_plots(model, capsys):
    warm = fit(verbose=1, warm_start=True)
    assert "iteration   1" in capsys.readouterr().out
    assert warm.fit(FRAME).n_iter_ == 1
    assert "Groups of school:room  36 (rows: smallest" in str(model.summary())
    display = plotting.plot_random_effects(
        model, factor="school:room", effect="intercept"
    )
    assert_array_equal(
        display.artists_["estimates"].get_xdata(),
        np.sort(model.random_effects_["school:room"][:, 0]),
    )
    assert ":" in display.ax_.get_yticklabels()[0].get_text()
    again = plotting.plot_random_effects(model.estimate_random_effects(FRAME))
    assert again.ax_.get_ylabel() == "school"
