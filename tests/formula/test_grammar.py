"""The text of a formula: its terms, its errors and its limits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skmix import MixedEffectsRegressor
from skmix._model.formula.reading import read_training_design
from skmix._model.frame import Frame
from skmix._model.reading import Input
from skmix.families import Gaussian

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {name: rng.uniform(1, 2, 60) for name in ("y", "x", "z", "a b")}
    | {name: rng.choice(list("pqr"), 60) for name in "ab"}
    | {name: rng.integers(1, size, 60) for name, size in (("k", 5), ("g", 9))}
    | {"flag": rng.random(60) < 0.5}
)


def read(formula, frame=FRAME):
    given = Input(None if "~" in formula.lstrip()[1:] else frame.y)
    return read_training_design(
        Frame(frame, ""), given, formula, Gaussian(), binary=False
    )


def assert_as_formulaic(right):
    design, expected = read(f"y ~ {right}"), model_matrix(right, FRAME, context={})
    assert design.columns.intercept == ("Intercept" in expected)
    expected = expected.drop(columns="Intercept", errors="ignore")
    assert design.columns.coefficient_names[design.columns.intercept :] == list(
        expected
    )
    assert_allclose(design.features, expected.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    "right",
    [
        "a * b * x - a:b:x",
        "0 + a:b + x",
        "a / b / x",
        "b %in% a",
        "(a + b + x) ** 2 - 1",
        "(a + x)^2 + flag",
        "C(k) * log(x) + np.sqrt(z)",
        "poly(x, 2) * a + bs(z, df=5)",
        "scale(x) + center(z) + standardize(k) + cr(y, df=4)",
        "bs(x, df=4, include_intercept=True)",
        "poly(x, 2, raw=True) + I(x*z) + {x/z}",
        "`a b`:a + log(`a b`)",
        "C(a, Sum) * C(b, contr.helmert) + C(k, contr.poly)",
        "C(a, Treatment('q')) + C(b, levels=['r', 'p', 'q'])",
        "C(x > 1.5) + I(a == 'p') + C(k // 2)",
        "0 + hashed(a, levels=4)",
    ],
)
def test_columns_and_names_are_those_of_formulaic(right):
    assert_as_formulaic(right)


@given(
    st.booleans(),
    st.lists(
        st.lists(
            st.sampled_from(["a", "b", "C(k)", "x", "poly(z, 2)"]),
            min_size=1,
            max_size=3,
            unique=True,
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_any_terms_are_coded_as_by_formulaic(intercept, terms):
    assert_as_formulaic(" + ".join([str(int(intercept)), *map(":".join, terms)]))


@pytest.mark.parametrize(
    ("ours", "plain"),
    [
        ("I(k^2 + 1)", "I(k*k + 1)"),
        ("I(k^-1) + I(2^k)", "I(1/k) + exp2(k)"),
        ("I(k^40)", "I((1.0*k)**40)"),
        ("I(flag + flag) + I(flag & (k > 2))", "I(2.0*flag) + I(flag * (k > 2))"),
        ("factor(k) + as.factor(g)", "C(k) + C(g)"),
        ("relevel(a, ref='q')", "C(a, Treatment('q'))"),
        ("sqrt(x) + log1p(z) + Q('a b')", "np.sqrt(x) + log(1 + z) + `a b`"),
        (". - a - b - `a b` - flag + (1 | g) + offset(log(k))", "x + z"),
        ("x + -1", "0 + x"),
    ],
)
def test_other_spellings(ours, plain):
    assert_allclose(
        read(f"y ~ {ours}").features,
        model_matrix(plain, FRAME).drop(columns="Intercept", errors="ignore"),
    )


def test_natural_splines_are_those_of_r():
    frame = pd.DataFrame({"x": np.arange(1.0, 11), "y": np.sin(np.arange(10))})
    # The second and the ninth row of splines::ns(1:10, df = 3).
    expected = [
        [-0.0756533021, 0.245478425, -0.163652283],
        [0.2003749348, 0.361838159, 0.431614067],
    ]
    assert_allclose(read("y ~ ns(x, 3)", frame).features[[1, 8]], expected, atol=1e-7)
    model = MixedEffectsRegressor("y ~ ns(x, df=3)").fit(frame)
    assert np.diff(
        model.predict(pd.DataFrame({"x": [10.0, 20, 30]})), 2
    ) == pytest.approx(0)


@pytest.mark.parametrize(
    ("bars", "names"),
    [
        ("(x | g)", "var(intercept | g); cov(intercept,x | g); var(x | g)"),
        ("(0 + x | g) + (1 | g)", "var(intercept | g); var(x | g)"),
        ("(a || g)", "var(intercept | g); var(a[T.q] | g); var(a[T.r] | g)"),
        (
            "(1 | g/a/b)",
            "var(intercept | g); var(intercept | g:a); var(intercept | g:a:b)",
        ),
        ("(1 | g:a) + (x - 1 | a:g)", "var(intercept | g:a); var(x | g:a)"),
        (
            "(1 | g) + (0 + x + z | g)",
            "var(intercept | g); var(x | g); cov(x,z | g); var(z | g)",
        ),
    ],
)
def test_random_terms(bars, names):
    found = read(f"y ~ {bars}").columns.parameter_names(Gaussian())
    assert found == ["intercept", *names.split("; "), "var(residual)"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | g | a", r"one bar.*\n    y ~ x \| g \| a\n {14}\^"),
        ("y ~ x + (1 | a | g)", r"'a' is a label.*\(1 \| a/g\)"),
        ("y ~ x + (1 | g", r"never closed.*character 9"),
        ("y ~ log(x + z", "never closed"),
        ("y ~ x + z)", "never opened"),
        ("y ~ `a b + x", "backtick is never closed"),
        ("y ~ a b", "inside backticks"),
        ("y ~ x +", "term is missing"),
        ("y ~ x^2", r"write I\(x\^2\)"),
        ("y ~ 2 * x", "only numbers"),
        ("1 ~ x", "left side"),
        ("y ~ x ~ z", "only one ~"),
        ("y ~ x * (1 | g)", "random term cannot be multiplied"),
        ("y ~ (0 | g)", "no effect"),
        ("y ~ (1 | 1)", "grouping factor must follow"),
        ("y ~ (1 | g) + (x | g)", "'intercept' twice"),
        ("y ~ x:offset(z)", r"offset\(\) cannot be multiplied"),
        ("y ~ precision(x) + precision(z)", "only once"),
        ("y ~ x + trials(k)", "family='binomial'"),
        ("y ~ falg", "Did you mean 'flag'"),
        ("y ~ . - falg", "Did you mean 'flag'"),
        ("Y ~ x", "requires y to be passed.*Did you mean 'y'"),
        ("y ~ I(x * rng)", "'rng'.*no such column"),
        ("y ~ read(x)", r"calls read\(\)"),
        ("y ~ log(a)", r"log\(a\) cannot be used"),
        ("y ~ I(x.__class__)", "plain expressions"),
        ("y ~ " + "x + " * 30_000 + "z", "limit is 100,000"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "limit is 40"),
        ("y ~ I(" + "x + " * 500 + "z)", "limit is 120"),
        ("y ~ " + " * ".join(f"I(x + {j})" for j in range(30)), "limit is 5,000"),
        ("y ~ C(x):C(z):C(y)", "216,000 columns|215,999 columns"),
        ("y ~ (C(x) | g)", "60 random effects"),
        ("y ~ I(9^9^9^9)", "cannot be used"),
    ],
    ids=lambda value: value[:30],
)
def test_errors_name_the_cause(formula, message):
    with pytest.raises(ValueError, match=message):
        read(formula)


TOKENS = [
    *[
        "y",
        "x",
        "z",
        "a",
        "b",
        "k",
        "g",
        ".",
        "0",
        "1",
        "2",
        "~",
        "+",
        "+",
        "+",
        "-",
        "*",
        ":",
        "/",
        "**",
        "^",
        "%in%",
        "|",
        "||",
        "(",
        "(",
        ")",
        ")",
        "{",
        "}",
        "[",
        "]",
        "`",
        "'",
        ",",
        "=",
        "\\",
    ],
    *[
        "log(",
        "I(",
        "C(",
        "poly(",
        "bs(",
        "ns(",
        "scale(",
        "offset(",
        "trials(",
        "precision(",
        "cbind(",
        "np.",
    ],
    *["relevel(", "`a b`", "(1 | g)", "(x | a)", "\n", "é", "\0", "lambda", "''"],
]
ATOMS = st.sampled_from([*"xzabkg.01", "flag", "`a b`", "'p'", "2", "(1 | g)"])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: st.builds(
        "{1}({0}{2}{3})".format,
        inner,
        st.sampled_from(
            [""] * 8
            + [
                "log",
                "I",
                "C",
                "poly",
                "bs",
                "ns",
                "scale",
                "offset",
                "precision",
                "relevel",
                "cr",
            ]
        ),
        st.sampled_from([" + "] * 3 + [*"-*:/^|,", "||"]),
        inner,
    ),
    max_leaves=5,
)


@settings(max_examples=600)
@given(st.lists(st.sampled_from(TOKENS), max_size=9).map(" ".join) | EXPRESSIONS)
def test_any_text_gives_a_model_or_a_clear_error(text):
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            design = read(text)
    except ValueError as error:
        clear = any(
            word in str(error)
            for word in ("formula", "factor", "precision(", "X", "Regressor")
        )
        assert clear, error  # noqa: PT017
    else:
        assert np.isfinite(design.features).all()
        assert (
            len(design.columns.coefficient_names)
            == design.features.shape[1] + design.columns.intercept
        )


def test_the_response_cannot_explain_itself():
    with pytest.raises(ValueError, match="also on the formula's right side"):
        read("x ~ x")
