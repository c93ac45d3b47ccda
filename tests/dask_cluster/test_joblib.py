"""Everything parallel runs on Dask's workers, and gives the local results."""

import joblib
import numpy as np
import pytest
from distributed import get_task_stream
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV

from skmix import MarquardtLevenberg, profile_conf_int
from skmix._utils.workers import Workers
from tests.support import SUBJECTS


def assert_same_on_workers(client, compute):
    with get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):
        found = compute(2)
    assert stream.data
    assert_array_equal(found, compute(1))


def test_a_grid_search(client):
    subject, grid = SUBJECTS["logistic"], {"n_quadrature_points": [1, 5]}

    def scores(n_jobs):
        search = GridSearchCV(
            subject.make(), grid, scoring="neg_log_loss", n_jobs=n_jobs
        )
        return search.fit(subject.X, subject.y).cv_results_["mean_test_score"]

    assert_same_on_workers(client, scores)


def test_derivatives_and_starts(client):
    def hill(x):
        return -np.sum(np.cosh(x - np.arange(3)))

    for start in (np.zeros(3), np.eye(3)):
        assert_same_on_workers(
            client, lambda n, x=start: MarquardtLevenberg(n_jobs=n).maximize(hill, x).x
        )
    assert_same_on_workers(
        client, lambda n: profile_conf_int(hill, [0, 1, 2], n_jobs=n)
    )


def test_a_mixtures_starts(client):
    subject = SUBJECTS["mixture"]
    assert_same_on_workers(
        client,
        lambda n: subject.make(n_init=4, n_jobs=n).fit(subject.X, subject.y).support_,
    )


@pytest.mark.parametrize("method", ["rvm", "bootstrap"])
def test_intervals(client, subject, method):
    options = {"method": method, "n_resamples": 8, "random_state": 0}
    assert_same_on_workers(
        client, lambda n: subject.fitted.conf_int(n_jobs=n, **options)
    )


def test_large_data_are_scattered_once(client):
    def n_scattered():
        events = client.get_events("all")
        return sum(e["count"] for _, e in events if e.get("action") == "scatter")

    before = n_scattered()
    with joblib.parallel_config(backend="dask"), Workers(np.arange(1e5), 2) as workers:
        assert workers.map(np.take, range(16)) == list(range(16))
    assert n_scattered() == before + 1
