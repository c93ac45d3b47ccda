"""Generated formulas span the same columns as in R, whose answers are saved."""

import json
import random
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skmix import MixedEffectsRegressor
from tests.formula.generated import ANSWERS, N_ROWS, formula, make_frame, span
from tests.formula.test_grammar import read

FRAME = make_frame().assign(y=np.sin(np.arange(N_ROWS) ** 2.0), g=np.arange(N_ROWS) % 7)


def outcome(right, of_matrix, of_terms):
    try:
        design = read(f"y ~ {right}", FRAME)
    except ValueError as error:
        return "a power of one term" if "write I(x^2)" in str(error) else str(error)
    ones = np.ones((N_ROWS, int(design.columns.intercept)))
    ours = span(np.hstack([ones, design.features]))
    if np.allclose(ours, of_matrix, rtol=1e-5):
        return "as in R"
    # R leaves out a margin that an earlier term contains but does not span.
    short = of_matrix[0] < of_terms[0] and np.allclose(ours, of_terms, rtol=1e-5)
    return "with a margin that R omits" if short else right


def test_formulas_span_the_columns_of_model_matrix():
    answers = json.loads(ANSWERS.read_text())
    found = Counter(outcome(right, *spans) for right, spans in answers.items())
    assert found == {
        "as in R": 491,
        "a power of one term": 5,
        "with a margin that R omits": 4,
    }


# Python that the table does not cover, some of which looks at other rows.
OPAQUE = [
    *["np.hypot(x, k)", "x.clip(2, 4)", "I(x - x.mean())", "x.rank()", "np.cumsum(k)"],
    *["C(x > x.median())", "I(k / np.max(k))", "a.duplicated()", "C(k.astype(str))"],
    *["x.clip(upper=x.quantile(0.99))", "I(x - x.groupby(a).transform('mean'))"],
    *["I(k - 5)", "C(k - 2 > 0)", "I(k^9 * 100)", "np.power(k, 9)", "hashed(k, 5)"],
]
PLACES = ["{}", "offset(1 * ({} != 0) + as.numeric({}))", "(1 | C({}))", "(0 + {} | g)"]
DTYPES = ["int8", "uint8", "uint64", "float16", "float32", "Int16", "Float64", "object"]


@pytest.mark.slow
@settings(max_examples=120)
@given(
    st.integers(0, 10**6),
    st.sampled_from(OPAQUE),
    st.sampled_from(PLACES),
    st.tuples(*[st.sampled_from(DTYPES)] * 2),
    st.lists(st.integers(0, N_ROWS - 1), min_size=1, max_size=4),
)
def test_a_row_is_predicted_alike_alone_and_in_any_dtype(
    seed, opaque, place, dtypes, rows
):
    text = f"y ~ {formula(random.Random(seed))} + {place.format(opaque, opaque)}"
    with warnings.catch_warnings(action="ignore"):
        try:
            model = MixedEffectsRegressor(text).fit(FRAME.astype({"k": dtypes[0]}))
        except ValueError:
            reject()
        among = model.predict(FRAME)[rows]
    # Categoricals become plain text, and truth values numbers.
    alone = pd.DataFrame(FRAME.iloc[rows].to_dict("list"))
    with warnings.catch_warnings(record=True, action="always") as told:
        try:
            found = model.predict(alone.astype(dict.fromkeys("ku", dtypes[1])))
        except ValueError:
            found = np.nan
    if not any("depends on the other rows" in str(each.message) for each in told):
        assert_allclose(found, among, rtol=1e-7, atol=1e-9)
