import os
import threading

import numpy as np
import pytest
from joblib import delayed, parallel_config
from numpy.testing import assert_array_equal
from scipy.optimize import rosen, rosen_der

from skmix import MarquardtLevenberg
from skmix._utils import workers


def path(result):
    return [point["x"] for point in result.history]


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize("start", [[0.5, 1, 2], [[0, 0, 0], [-1, 1, 1], [2, 2, -9]]])
def test_workers_change_nothing(backend, jac, start):
    def closure(x):
        return rosen(x) if x[2] > limit else np.nan

    limit = -5
    alone = MarquardtLevenberg().minimize(closure, start, jac=jac)
    with parallel_config(backend=backend):
        shared = MarquardtLevenberg(n_jobs=2).minimize(closure, start, jac=jac)
    assert_array_equal(path(shared), path(alone))
    assert (shared.nfev, shared.njev) == (alone.nfev, alone.njev)
    assert not workers._held
    assert not workers._own


def test_arguments_reach_each_worker_once(tmp_path):
    log = tmp_path / "log"

    def note(event):
        with log.open("a") as file:
            print(event, os.getpid(), file=file)

    class Data:
        def __reduce__(self):
            note("packed")
            return note, ("opened",)

    optimizer = MarquardtLevenberg(n_jobs=2)
    assert optimizer.minimize(lambda x, _: rosen(x), [0, 0, 0], args=Data()).success
    packed, *opened = log.read_text().splitlines()
    assert packed == f"packed {os.getpid()}"
    assert 1 <= len(opened) == len(set(opened)) <= 2
    assert f"opened {os.getpid()}" not in opened


def test_large_data_are_mapped_and_not_sent_with_each_task():
    with workers.Workers(np.ones(100_000), 2) as pool:
        kinds = pool._pool(delayed(type)(pool._parcel) for _ in range(4))
    assert kinds == [np.memmap] * 4


def test_threads_need_nothing_to_be_picklable():
    optimizer = MarquardtLevenberg(n_jobs=2)
    with parallel_config(backend="threading"):
        result = optimizer.minimize(lambda x, _: rosen(x), [0, 0], threading.Lock())
    assert result.success


def test_an_exception_in_a_worker_reaches_the_user():
    parent = os.getpid()
    with pytest.raises(ZeroDivisionError):
        MarquardtLevenberg(n_jobs=2).minimize(
            lambda x: rosen(x) * (1 // (os.getpid() == parent)), [0, 0]
        )
