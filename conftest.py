"""Settings for the tests, and for the examples in docstrings and pages."""

import os

import matplotlib
import pytest
from matplotlib import pyplot

matplotlib.use("agg")
# The processes of `pytest -n` inherit this. They already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")
