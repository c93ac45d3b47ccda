"""Code in a formula: its spelling, its values, its errors and what it learns."""

import ast
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skmix import MixedEffectsClassifier, MixedEffectsRegressor
from skmix._model.formula.code import parse_code
from skmix._model.formula.source import as_decimals
from skmix.datasets import load_oats, load_sleepstudy
from tests.formula.test_grammar import FRAME, assert_as_formulaic, read
from tests.support import assert_same_fit

SLEEP = load_sleepstudy(as_frame=True).frame.assign(late=lambda d: d.days > 4)
x, z, k, flag = FRAME.x, FRAME.z, FRAME.k, FRAME.flag

RULES = [
    *(
        f"{{}}{symbol}{{}}"
        for symbol in ["+", "-", "*", "/", "//", "%", "**", "@", ">>"]
    ),
    *["-{}", "~{}", "({})", "f({},key={})", "[{},{}]", "({},{})", "x[{}:,{}]"],
    *["{{{}:{}}}", "({}>{})", "f(({}<1)&({}==2))", "g({}).h()"],
]
PYTHON = st.recursive(
    st.sampled_from(["x", "np.pi", "1", "2.50", "1e-9", '"it\'s"', "True", "1_000"]),
    lambda inner: st.builds(str.format, st.sampled_from(RULES), inner, inner),
    max_leaves=8,
)


@settings(max_examples=300)
@given(PYTHON)
def test_python_is_spelled_as_python_prints_it(text):
    assert parse_code(text).text == ast.unparse(ast.parse(text, mode="eval"))


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x > 1.5 & flag | !k == 2", (x > 1.5) & flag | (k != 2)),
        ("not flag and k in [1, 2]", ~flag & (k < 3)),
        ("x if flag else -z^2", x.where(flag, -(z**2))),
        ("2 * k %% 3 + 2 * k % 3", 2 * (k % 3) + 2 * k % 3),
        ("(k & 1) + (k >> 1)", (k & 1) + (k // 2)),
        ("~(1 * flag) & flag", 0 * x),
        ("exp10(x) + log(x, z)", 10**x + np.log(x) / np.log(z)),
        ("k > 2 & log(k - 2) > 0", k > 3),
        ("np.where(k > 1, log(k - 1.5), 0)", np.log(abs(k - 1.5)) * (k > 1)),
        ("log(k - 1.5).fillna(0)", np.log(abs(k - 1.5)) * (k > 1)),
        ("x * np.array([2]) + sum([x, z])", 3 * x + z),
        (
            "scale(x)[,1] + c(scale(z))",
            (x - x.mean()) / x.std() + (z - z.mean()) / z.std(),
        ),
        ("as.vector(poly(x, 1, raw=T)) + poly(z, 3, raw=T)[, 2:3][, 1]", x + z**2),
        ("as.vector(factor(k)) == '2'", k == 2),
        ("ave(x, g) - ave(z)", x.groupby(FRAME.g).transform("mean") - z.mean()),
        ("ave(x, a, k, FUN=mean)", x.groupby([FRAME.a, k]).transform("mean")),
        ("(2^60 + k) %% 2", k % 2),
        ("round(c(0.15, 1.15, 0.25), 1)[1] * x", 1.1 * x),
        ("as.numeric(a:b == 'p:q')", (FRAME.a == "p") & (FRAME.b == "q")),
    ],
)
def test_values(code, expected):
    assert_allclose(read(f"y ~ I({code})").features[:, 0], 1.0 * expected)


@pytest.mark.parametrize(
    "right",
    [
        "C(a, contr.helmert(reverse=False, scale=True)) + C(b, Diff) + C(k, contr.SAS)",
        "C(a, contr.diff(backward=False)) + C(b, contr.poly(scores=[1, 2, 5]))",
        "C(a, {'u': [1, 0, -1], 'v': [0, 1, -1]}) + C(b, [[1, 0], [0, 1], [2, 2]])",
        "cr(x, df=4, constraints='center') + cc(z, df=4) + cs(k, knots=[2])",
        "cc(x, df=3, lower_bound=1.2, upper_bound=1.8, constraints='center')",
        "bs(x, df=5, lower_bound=1.2, upper_bound=1.8, extrapolation='clip')",
        "bs(x, df=5, lower_bound=1.2, upper_bound=1.8, extrapolation='zero')",
        "bs(k, df=9) + bs(x, degree=0, df=3) + bs(z, knots=np.linspace(1.2, 1.8, 3))",
        "scale(x, 2, 3) + scale(z, center=False) + standardize(k, rescale=False)",
        "C(k % 2) + C(np.minimum(g, 3)) + C(a + b) + Q('a b')",
    ],
)
def test_pythons_spellings_keep_their_columns_and_names(right):
    assert_as_formulaic(right)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("cut(k, 2)", ["[T.(2.5,4]]"]),
        ("cut(k, c(1, 2, 4), right=F, include.lowest=T)", ["[T.[2,4]]"]),
        ("cut(k, 2, labels=c('lo', 'hi'))", ["[T.hi]"]),
        ("ordered(k)", ["[.L]", "[.Q]", "[.C]"]),
        ("factor(floor(2 * x))", ["[T.3]"]),
        ("factor(k, levels=4:1, labels=c('d', 'c', 'a', 'a'))", ["[T.c]", "[T.a]"]),
        ("relevel(a, 2)", ["[T.p]", "[T.r]"]),
        (
            "interaction(flag, k > 2)",
            ["[T.TRUE.FALSE]", "[T.FALSE.TRUE]", "[T.TRUE.TRUE]"],
        ),
        ("C(a, contr.treatment(3, base=2))", ["[T.p]", "[T.r]"]),
        ("C(k, contr.treatment(4))", ["[T.2]", "[T.3]", "[T.4]"]),
        ("C(k, Treatment(4))", ["[T.1]", "[T.2]", "[T.3]"]),
        ("C(k + 1, contr.SAS(4))", ["[T.2]", "[T.3]", "[T.4]"]),
        ("C(k + 1, base=2)", ["[T.2]", "[T.4]", "[T.5]"]),
        ("C(a, contr.treatment, base=2)", ["[T.p]", "[T.r]"]),
        ("relevel(factor(k), 4)", ["[T.1]", "[T.2]", "[T.3]"]),
        ("relevel(factor(k + 1), '4')", ["[T.2]", "[T.3]", "[T.5]"]),
        ("scale(x)[, 1]", [""]),
        ("dummy(a)", ["[q]", "[r]"]),
        ("I(x > 1.5 & flag)", [""]),
    ],
)
def test_levels_are_named_and_ordered_as_in_r(right, names):
    found = read(f"y ~ {right}").columns.coefficient_names[1:]
    assert found == [right + name for name in names]


@pytest.mark.parametrize(
    ("formula", "reml"),
    [
        ("reaction ~ 0 + late + (1 | subject)", -906.913),
        ("reaction ~ late/days + (1 | subject)", -887.444),
        ("reaction ~ days + (0 + late | subject)", -874.852),
        ("reaction ~ 1 | subject", -952.163),
        ("(2 * reaction - reaction) ~ days + (1 | subject)", -893.233),
    ],
)
def test_fits_are_those_of_lme4(formula, reml):
    model = MixedEffectsRegressor(formula).fit(SLEEP)
    assert model.log_likelihood_ == pytest.approx(reml, abs=1e-3)


def test_a_truth_value_keeps_its_own_name_beside_its_margin():
    assert read("y ~ x * flag").columns.coefficient_names[1:] == ["x", "flag", "x:flag"]
    assert read("y ~ 0 + flag").columns.coefficient_names == [
        "flag[False]",
        "flag[True]",
    ]


@pytest.mark.parametrize(
    "name", ["yield", "lambda", "in", "not", "T", "pi", "mean", "x.y"]
)
def test_a_column_may_have_any_name_inside_code(name):
    found = read(
        f"y ~ I(log({name}) - mean({name}))", FRAME.rename(columns={"x": name})
    )
    assert_allclose(found.features[:, 0], np.log(x) - x.mean())


def test_a_reference_that_r_would_count_is_warned_of():
    with pytest.warns(UserWarning, match="level 4 first, where R .* the level 5"):
        model = MixedEffectsRegressor("y ~ relevel(factor(k + 1), ref=4)").fit(FRAME)
    assert [name[-2] for name in model.coef_names_] == [*"235"]
    model.predict(FRAME)


@pytest.mark.parametrize(("dtype", "bits"), [("float16", "u2"), ("float32", "u4")])
def test_narrow_floats_are_read_as_they_print(dtype, bits):
    drawn = np.random.default_rng(0).integers(
        np.iinfo(bits).max, size=10**5, dtype=bits
    )
    values = drawn.view(dtype)[np.isfinite(drawn.view(dtype))]
    printed = values.astype(str).astype(float)
    # 0.015625 lies halfway between two shorter decimals.
    exact = (values % 1 == 0) | (np.abs(values) == 2**-6)
    assert_array_equal(as_decimals(values), np.where(exact, values, printed))


@pytest.mark.parametrize("dtype", ["float16", "float32", "Float32"])
def test_narrow_floats_compare_as_their_decimals(dtype):
    wide = FRAME.assign(f=k / 10)
    narrow = wide.astype({"f": dtype})
    for right in ("I(f == 0.1) + I(f > 0.3) + f", "cut(f, c(0, 0.2, 1))", "C(f)"):
        found, expected = (read(f"y ~ {right}", d).features for d in (narrow, wide))
        assert_array_equal(found, expected)
    model = MixedEffectsRegressor("y ~ C(f)").fit(narrow)
    assert_array_equal(model.predict(narrow), model.predict(wide))
    assert_allclose(model.marginal_means("f").estimate, FRAME.y.groupby(k).mean())


def test_levels_that_are_a_narrow_floats_own_bits_are_found():
    narrow = FRAME.assign(f=(k / 10).astype("float32"))
    bits = narrow.astype({"f": float})
    model = MixedEffectsRegressor("y ~ C(f)").fit(bits)
    assert_array_equal(model.predict(narrow), model.predict(bits))


def test_y_may_be_computed_from_a_narrow_left_side():
    frame = FRAME.astype({"y": "float32"})
    model = MixedEffectsRegressor("log(y) ~ x").fit(frame, np.log(frame.y))
    assert_allclose(model.coef_, np.polyfit(x, np.log(FRAME.y), 1)[0], atol=1e-6)


def test_too_few_contrasts_are_completed():
    formula = "grain ~ C(variety, c(2, -1, -1)) + nitrogen + (1 | block/variety)"
    model = MixedEffectsRegressor(formula).fit(load_oats(as_frame=True).frame)
    assert tuple(model.anova().iloc[0][["df", "statistic"]].round(3)) == (2, 1.485)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("scale(x, g)", r"write within\(x, g\)"),
        ("log(x, 2, 3)", r"log\(\) takes x, and optionally base"),
        ("sqrt(x, z)", r"sqrt\(\) takes x\."),
        ("np.log(x, z)", r"np.log\(\) takes 1 argument"),
        ("log(x, root=2)", r"log\(\) has no argument 'root'"),
        ("poly(x, z)", "degree of poly.. must be a whole number.*z is a column"),
        ("poly(k, 4)", "less than the number of distinct values"),
        ("poly(x, 2, raw='no')", "TRUE or FALSE, but 'no' is text"),
        ("bs(a)", "must be numbers, but a is a column of text"),
        ("bs(x, df=2)", "df must be at least 3"),
        ("ns(x, knots=7)", "knots must lie between"),
        ("cut(x, c(1, 1.5))", "outside the breaks"),
        ("C(a, contr.sum(4))", "for 4 levels, but it has 3"),
        ("C(a, contr.sum, base=2)", "only with a plain contr.treatment"),
        ("C(a, base=4)", "base from 1 to n"),
        ("scale(x)[, 0]", "numbered from 1 to 1"),
        ("c(poly(x, 2))", "several columns do not make one"),
        ("ave(x, g, FUN=median)", "must be a mean within groups"),
        ("(x | g) + (z | g)", "'intercept' twice"),
        ("C(a, x)", "contrasts must be a coding"),
        ("factor(a, levels=c('p', 'q'))", "its levels lack 'r'"),
        ("relevel(a, 's')", "'s' is not among"),
        ("as.numeric(a)", r"as.numeric\(factor\(x\)\)"),
        ("I(a * 2)", r"\* needs numbers, not a column of text"),
        ("I(a == c('p', 'q'))", "use %in%"),
        ("I(1 < x < 2)", "Join two comparisons with &"),
        ("I(k & 1 == 0)", r"\(k & 1\) == 0"),
        ("I(~k)", "true or false"),
        ("I(log(x - 1.5) > 0)", "contains NaN"),
        ("celing(x)", r"Did you mean ceiling\(\)"),
        ("np.nothing(x)", "NumPy does not have"),
        ("offset(x, z)", "takes one argument"),
        ("x (1 | g)", r"\+ is missing"),
    ],
)
def test_an_unexpected_argument_is_named(right, message):
    with pytest.raises(ValueError, match=message):
        read(f"y ~ {right}")


@pytest.mark.parametrize(
    "right",
    [
        *(f"{name}(x, df=6000)" for name in ("bs", "ns", "cr", "cc")),
        *["poly(x, 6000)", "poly(x, 10^9, raw=T)", "cut(x, 10^9)", "hashed(x, 10^9)"],
        *["dummy(x)", "bs(x, df=3000) + bs(z, df=3000)", "bs(x, df=900):ns(z, df=900)"],
        *[
            "cut(x, 4000) + cut(z, 4000)",
            "I(x %in% 1:10^9)",
            "C(x, levels=range(10^9))",
        ],
    ],
)
def test_a_size_past_a_limit_is_refused_before_it_is_built(right):
    frame = pd.DataFrame(np.random.default_rng(0).random((9000, 3)), columns=[*"xyz"])
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"limit is 5,000|100,000 numbers"):
            read(f"y ~ {right}", frame)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "right",
    [
        "scale(poly(x, 2)) + ns(z, 3)",
        "bs(x, df=5) + cr(z, df=3, constraints='center')",
        "I(x / sd(x) - mean(z)) + I(z > median(z)) + I(x > quantile(x, 0.8))",
        "within(x, g) + between(x, g)",
    ],
)
def test_weights_count_as_copies_in_all_that_learns(right):
    model, weights = MixedEffectsRegressor(f"y ~ {right}"), 3 * (x > 1.5) + (k > 1)
    copies = model.fit(FRAME.loc[FRAME.index.repeat(weights)]).params_
    assert_allclose(model.fit(FRAME, sample_weight=weights).params_, copies, rtol=1e-7)


def test_within_and_between():
    model = MixedEffectsRegressor("y ~ within(x, a:b) + between(x, a:b)").fit(FRAME)

    def split(frame, among):
        means = among.groupby(["a", "b"]).x.mean()[zip(frame.a, frame.b, strict=True)]
        return frame.assign(w=frame.x - means.to_numpy(), m=means.to_numpy())

    by_hand = MixedEffectsRegressor("y ~ w + m").fit(split(FRAME, FRAME))
    assert_same_fit(model, by_hand)
    known, new = FRAME[:5], FRAME[5:20].assign(a="s")
    assert_allclose(
        model.predict(pd.concat([known, new])),
        by_hand.predict(pd.concat([split(known, FRAME), split(new, new)])),
    )


def test_values_beyond_the_breaks_get_the_nearest_interval():
    model = MixedEffectsRegressor("y ~ cut(x, 3)").fit(FRAME)
    with pytest.warns(UserWarning, match="2 of 2 rows lie outside the breaks"):
        found = model.predict(pd.DataFrame({"x": [0, 9]}))
    assert_array_equal(found, model.predict(pd.DataFrame({"x": [1.1, 1.9]})))


@pytest.mark.parametrize(
    "right",
    ["offset({})", "precision({})", "(1 | C({} > 1))", "(0 + {} | g)", "C({} > 1)"],
)
def test_code_that_looks_at_other_rows_warns_wherever_it_stands(right):
    formula = "y ~ z + " + right.format("I(x / x.median())")
    model = MixedEffectsRegressor(formula).fit(FRAME)
    model.predict_interval(FRAME[::-1], kind="observation")
    with pytest.warns(UserWarning, match="depends on the other rows"):
        model.predict_interval(FRAME.assign(x=x**2), kind="observation")


@pytest.mark.parametrize("left", ["relevel(s, 'well')", "factor(s, c('well', 'ill'))"])
def test_the_left_side_cannot_reorder_a_classifiers_classes(left):
    frame = SLEEP.assign(s=np.where(SLEEP.reaction > 300, "ill", "well"))
    with pytest.raises(ValueError, match=r"second is the event.*I\(s == "):
        MixedEffectsClassifier(f"{left} ~ days + (1 | subject)").fit(frame)
    model = MixedEffectsClassifier(
        "s == 'ill' ~ days + (1 | subject)", n_quadrature_points=1
    )
    assert model.fit(frame).coef_[0, 0] == pytest.approx(0.585, abs=1e-3)
