"""Awkward shapes take linear memory, and sizes that cannot work are refused."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from tests.support import mean

CAPPED = """
import resource
import numpy as np
import pytest
from scipy import sparse
from skmix import *

rng = np.random.default_rng(0)
X, y = np.c_[np.arange(200) // 5, rng.normal(size=(200, 8))], rng.normal(size=200)
linear = TwoVarianceLMM(group_column=0).fit(X, y)
with open("/proc/self/statm") as file:
    cap = int(file.read().split()[0]) * resource.getpagesize() + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))

slopes = AGHQLogisticMixedModel(
    group_column=0, random_slopes=range(1, 9), n_quadrature_points=25
)
with pytest.raises(ValueError, match="3,814,697,265,625 nodes.*limit is 1,000,000"):
    slopes.fit(X, y > 0)
n = 60_000
x, y = rng.normal(size=(n, 1)), rng.normal(size=n)
band = sparse.eye_array(n) + sparse.eye_array(n, k=1)
for options, arguments in [
    ({"random_covariance": np.broadcast_to(1.0, (n, n))}, {"groups": np.arange(n)}),
    ({"random_precision": band + band.T}, {"groups": np.arange(n)}),
    ({}, {"Z": band}),
]:
    with pytest.raises(ValueError, match="limit is 10,000"):
        TwoVarianceLMM(**options).fit(x, y, **arguments)
with pytest.raises(ValueError, match="max_boxes"):
    linear.likelihood_surface(tol=1e-6, max_boxes=100_000)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_impossible_sizes_are_refused_under_a_memory_cap():
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("shape", ["pairs", "one huge group"])
def test_interleaved_rows_converge_in_linear_memory(subject, shape):
    n = 40_000 if subject.options.get("family") else 200_000
    n = 20_000 if "n_init" in subject.options else n  # tracing slows a mixture most
    groups = np.arange(n) % (n // 2)
    if shape == "one huge group":
        groups = np.where(np.arange(n) % 50, -1, np.arange(n) % 10_000)
    rng = np.random.default_rng(0)
    X = subject.X.sample(n, replace=True, random_state=rng).assign(g=groups)
    y = subject.fitted.simulate(X, random_state=0)
    tracemalloc.start()
    model = subject.make().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * n
    assert model.converged_
    expected = mean(subject.fitted, X[:5], effects="marginal")
    assert mean(model, X[:5], effects="marginal") == pytest.approx(expected, abs=0.4)
