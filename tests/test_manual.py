"""The code in the tables of "Coming from lme4" runs; its other code is a doctest."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import skmix

PAGE = Path(__file__).parents[1] / "doc" / "from-lme4.md"


def snippets():
    rows = [line for line in PAGE.read_text("utf-8").splitlines() if line[:2] == "| "]
    cells = (re.split(r"(?<!\\)\|", row)[-2].replace("\\|", "|") for row in rows)
    return [code for cell in cells for code in re.findall("`(.+?)`", cell)]


@pytest.fixture(scope="module")
def names():
    rng = np.random.default_rng(0)
    g, h, x = np.arange(240) // 12, np.arange(240) % 6, rng.normal(size=240)
    eta = x * rng.normal(1, 0.5, 20)[g] + rng.normal(size=20)[g]
    data = pd.DataFrame({"g": g, "h": h, "x": x, "a": rng.choice([*"pqr"], 240)})
    data = data.assign(
        y=rng.normal(eta + rng.normal(size=6)[h]),
        b=rng.logistic(eta) > 0,
        k=rng.negative_binomial(3, 3 / (3 + np.exp(eta / 4))),
        s=rng.binomial(5, 1 / (1 + np.exp(-eta))),
        **dict.fromkeys("wt", rng.uniform(1, 2, 240)),
        n=5,
    )
    data["z"] = rng.poisson(np.exp(1 + eta / 4)) * (rng.random(240) > 0.3)
    smaller, model = (
        skmix.MixedEffectsRegressor(f"y ~ {fixed} + (1 | g) + (1 | h)").fit(data)
        for fixed in ("x", "x + a")
    )
    given = {"data": data, "model": model, "smaller": smaller, "L": np.eye(4)[2:]}
    return vars(skmix) | given


@pytest.mark.parametrize("code", snippets())
def test_a_line_of_the_tables(code, names):
    result = eval(re.sub(r"n_resamples=\d+", "n_resamples=10", code), names)
    if hasattr(result, "fit"):
        assert result.fit(names["data"]).converged_
    elif isinstance(result, pd.DataFrame):
        assert np.isfinite(result.select_dtypes("number").iloc[:, 0]).all()
    else:
        assert result is not None


def test_the_tables_were_found():
    assert len(snippets()) > 30
