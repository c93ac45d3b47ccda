"""Data and comparisons that several test modules share."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from skmix import AGHQLogisticMixedModel


def reference_path(name):
    """Locate a file that cannot ship with the project, or skip the test."""
    folder = os.environ.get("SKMIX_REFERENCE_DATA")
    if folder is None:
        pytest.skip(f"{name} is read from SKMIX_REFERENCE_DATA, which is unset")
    return Path(folder) / name


def reference_data(name):
    path = reference_path(name)
    return json.loads(path.read_text()) if path.suffix == ".json" else pd.read_csv(path)


def binary_data(seed=0, n_groups=60, sizes=(3, 9), sd=(1.2, 0.8)):
    """Return a frame with columns g, a, b, and outcomes with a random slope on a."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), rng.integers(*sizes, n_groups))
    a, b = rng.normal(size=(2, len(g)))
    u = rng.normal(size=(n_groups, 2)) * sd
    eta = -0.3 + 0.8 * a - 0.5 * b + u[g, 0] + u[g, 1] * a
    return pd.DataFrame({"g": g, "a": a, "b": b}), (rng.random(len(g)) < expit(eta)) * 1


def logistic(**options):
    return AGHQLogisticMixedModel(
        **{"group_column": 0, "n_quadrature_points": 9} | options
    )


def assert_same_fit(first, second, tol=1e-4):
    """Compare two fits, with the estimates in units of their standard errors."""
    assert first.log_likelihood_ == pytest.approx(second.log_likelihood_, abs=1e-7)
    scale = np.nan_to_num(second.standard_errors_, nan=1)
    assert_allclose(first.params_ / scale, second.params_ / scale, rtol=0, atol=tol)
    assert_allclose(first.standard_errors_, second.standard_errors_, rtol=5 * tol)
