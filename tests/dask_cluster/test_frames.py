"""One fit on a Dask data frame gives what the same rows give in memory."""

import pickle
import re
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skmix import (
    AGHQLogisticMixedModel,
    AGHQMixedRegressor,
    MarquardtLevenberg,
    MixedEffectsRegressor,
    SemiparametricMixtureRegressor,
    TwoVarianceLMM,
    likelihood_ratio_test,
)
from skmix._engines.normal_effects import subsample
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._model.distributed.futures import OnWorkers

N = 3000
rng = np.random.default_rng(0)
codes = rng.choice(300, N, p=rng.dirichlet(np.full(300, 2.0)))
ROWS = pd.DataFrame(
    {
        "g": [f"s{code}" for code in codes],
        "a": rng.normal(size=N),
        "b": 1e4 + rng.exponential(size=N),
        "n": rng.integers(1, 6, N),
        "w": rng.integers(3, size=N),
    }
)
eta = ROWS.a * (0.5 + rng.normal(0, 0.5, 300)[codes]) + rng.normal(size=300)[codes]
ROWS = ROWS.assign(
    binary=np.where(rng.logistic(eta) > 0, "yes", "no"),
    gaussian=rng.normal(eta),
    counts=rng.negative_binomial(3, 3 / (3 + np.exp(eta / 2))),
    share=rng.binomial(ROWS.n, 1 / (1 + np.exp(-eta))) / ROWS.n,
)
COLUMNS = ["g", "a", "b"]


def logistic(**options):
    return AGHQLogisticMixedModel(**{"group_column": "g"} | options)


def regressor(family, **options):
    return AGHQMixedRegressor(family=family, group_column="g", **options)


def caught(compute):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = compute()
    own = [w for w in raised if w.category.__module__.startswith(("skmix", "sklearn"))]
    return result, [(w.category, str(w.message)) for w in own]


def fit_both(model, rows, response, columns=COLUMNS, **vectors):
    """Return the fits on the cluster and in memory, which must warn alike."""
    (far, far_warnings), (near, near_warnings) = (
        caught(
            lambda d=frame: clone(model).fit(
                d[columns], d[response], **{k: d[v] for k, v in vectors.items()}
            )
        )
        for frame in (dd.from_pandas(rows, npartitions=5), rows)
    )
    assert far_warnings == near_warnings
    return far, near


def assert_same_fit(far, near):
    known = np.isfinite(near.standard_errors_)
    moves = (far.params_ - near.params_)[known] / near.standard_errors_[known]
    assert np.abs(moves).max(initial=0) < 1e-4
    assert_allclose(far.standard_errors_, near.standard_errors_, rtol=1e-3)
    assert far.log_likelihood_ == pytest.approx(near.log_likelihood_, abs=1e-6)
    assert_array_equal(far.groups_, near.groups_)
    assert_allclose(far.random_effects_, near.random_effects_, atol=5e-3)
    for flag in ("converged_", "singular_", "separated_", "n_quadrature_points_"):
        assert getattr(far, flag) == getattr(near, flag)


@pytest.mark.parametrize(
    ("model", "response", "vectors"),
    [
        (logistic(), "binary", {"sample_weight": "w"}),
        (logistic(random_slopes=["a"], n_quadrature_points=1), "binary", {}),
        (
            logistic(alpha=30.0, n_quadrature_points=3, optimizer=MarquardtLevenberg()),
            "binary",
            {},
        ),
        (regressor("poisson", offset_column="a"), "counts", {}),
        (regressor("negative_binomial", n_quadrature_points=5), "counts", {}),
        (regressor("binomial", n_quadrature_points=5), "share", {"trials": "n"}),
        (regressor("gaussian", random_slopes=["a"]), "gaussian", {}),
    ],
)
def test_the_fit_and_its_tables(client, model, response, vectors):
    far, near = fit_both(model, ROWS, response, **vectors)
    assert_same_fit(far, near)
    far = pickle.loads(pickle.dumps(far))
    assert_allclose(
        far.coef_table()[["df", "se"]], near.coef_table()[["df", "se"]], 1e-3
    )
    assert_allclose(far.r_squared(), near.r_squared(), rtol=1e-4)
    assert far.bic_ == pytest.approx(near.bic_)
    with pytest.raises(ValueError, match="no fit on a cluster"):
        far.conf_int()


def rare(rows, outcomes):
    chosen = [rows.index[rows.binary == each][k] for k, each in enumerate(outcomes, 50)]
    return rows.assign(c=rows.index.isin(chosen) * 1.0)


AWKWARD = {
    "rare": lambda d: rare(d, ["yes", "no", "yes"]),
    "rare and separating": lambda d: rare(d, ["yes", "yes"]),
    "aliased": lambda d: d.assign(c=2 * d.a - d.b),
    "constant": lambda d: d.assign(c=0.1),
    "separating": lambda d: d.assign(c=(d.a > 1) & (d.binary == "yes")),
    "all separated": lambda d: d.assign(
        c=d.a + np.where(d.binary == "no", 1, -1) * d.n / 99
    ),
    "look-alike labels": lambda d: d.assign(
        c=d.n, g=d.g.where(d.n > 1, d.g.str.upper())
    ),
    "single rows": lambda d: d.assign(c=d.n, g=np.arange(N)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_columns_from_a_small_sample(client, monkeypatch, name):
    monkeypatch.setattr(subsample, "_SAMPLE_ROWS", 200)
    model, rows = logistic(n_quadrature_points=5), AWKWARD[name](ROWS)
    far, near = fit_both(model, rows, "binary", [*COLUMNS, "c"])
    assert_same_fit(far, near)
    assert far.separated_ == ("separat" in name)
    X = rows[[*COLUMNS, "c"]]
    assert_allclose(
        *(m.predict_proba(X, effects="zero") for m in (far, near)), atol=1e-4
    )


@pytest.fixture(scope="module")
def fitted():
    return logistic(n_quadrature_points=5).fit(ROWS[COLUMNS], ROWS.binary)


@pytest.mark.slow
def test_any_partitioning_and_order(client, fitted, tmp_path):
    frame = dd.from_pandas(ROWS, npartitions=7)
    frame.to_parquet(tmp_path, write_index=False)
    read = dd.read_parquet(tmp_path)
    mixed = frame.shuffle("n", npartitions=9, ignore_index=True)  # some are empty
    coded = frame.assign(g=frame.g.astype("category"))
    for X, y in [
        (read, read.binary),
        (mixed, mixed.binary),
        (coded, coded.binary),
        (frame, frame.binary.repartition(npartitions=2)),
        (frame, ROWS.binary.to_numpy()),
    ]:
        assert_same_fit(clone(fitted).fit(X[COLUMNS], y), fitted)
    with pytest.raises(ValueError, match="different indices"):
        clone(fitted).fit(
            frame[COLUMNS], dd.from_pandas(ROWS.binary[::-1], 3, sort=False)
        )
    with pytest.raises(ValueError, match="inconsistent numbers"):
        clone(fitted).fit(frame[COLUMNS], ROWS.binary[1:])


def test_no_rows_come_to_the_client(client, monkeypatch):
    sizes, gather = [], OnWorkers.gather

    def measured(*arguments):
        sizes.append(len(pickle.dumps(results := gather(*arguments))))
        return results

    monkeypatch.setattr(OnWorkers, "gather", measured)
    frame = dd.from_pandas(pd.concat([ROWS.assign(g=codes % 20)] * 20), 4, sort=False)
    model = logistic().fit(frame[COLUMNS], frame.binary)
    assert max(*sizes, len(pickle.dumps(model))) < 20_000


def test_predictions_are_lazy(client, fitted):
    def fail(partition):
        raise RuntimeError("computed")

    X = dd.from_pandas(ROWS[COLUMNS], npartitions=3)
    broken = X.map_partitions(fail, meta=ROWS[COLUMNS][:0])
    for name in ("predict", "predict_proba", "decision_function", "predict_interval"):
        assert dask.is_dask_collection(getattr(fitted, name)(broken))
        found, expected = (getattr(fitted, name)(d) for d in (X, ROWS[COLUMNS]))
        (assert_array_equal if name == "predict" else assert_allclose)(
            found.compute(), expected
        )
    with pytest.raises(ValueError, match="feature names should match"):
        fitted.predict(X[COLUMNS[::-1]])


def test_a_lazy_prediction_has_a_few_tasks_for_each_partition(fitted):
    lazy = fitted.predict(dd.from_pandas(ROWS[COLUMNS], npartitions=50))
    assert sum(map(len, lazy.__dask_graph__().layers.values())) < 10 * 50


@pytest.mark.parametrize(
    ("model", "response"), [(logistic(), "binary"), (regressor("gaussian"), "gaussian")]
)
def test_scores_and_effects_of_other_rows(client, model, response):
    model = clone(model).fit(ROWS[COLUMNS][:1000], ROWS[response][:1000])
    far, near = ((d[COLUMNS], d[response]) for d in (dd.from_pandas(ROWS, 3), ROWS))
    for method in (model.score, model.log_likelihood):
        assert method(*far) == pytest.approx(method(*near))
    found, expected = (model.estimate_random_effects(*d) for d in (far, near))
    assert_array_equal(found.groups, expected.groups)
    assert_allclose(found.mean, expected.mean, atol=1e-3)


def test_a_likelihood_ratio_between_fits_anywhere(client):
    model = logistic(n_quadrature_points=5)
    small, large = (fit_both(model, ROWS, "binary", COLUMNS[:k]) for k in (2, 3))
    expected = likelihood_ratio_test(small[1], large[1])
    for pair in [(small[0], large[0]), (small[0], large[1])]:
        assert likelihood_ratio_test(*pair) == pytest.approx(expected, abs=1e-5)
    other = fit_both(model, ROWS, "binary", ["g", "b", "n"])[0]
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(small[0], other)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"a": ROWS.a.where(ROWS.index != 1300)},
            "'a' of X contains NaN, first in row 100",
        ),
        ({"g": ROWS.g.where(ROWS.index != 7)}, "missing labels"),
        ({"b": "text"}, "'b' of X is not numeric"),
        ({"binary": "yes"}, "only one class"),
        ({"binary": np.arange(N) // 1200}, "Only binary classification"),
        ({"w": 0}, "zero for every row"),
    ],
)
def test_bad_rows_get_the_usual_errors(client, change, message):
    frame = dd.from_pandas(ROWS.assign(**change), npartitions=5)
    with pytest.raises(ValueError, match=re.escape(message)):
        logistic().fit(frame[COLUMNS], frame.binary, sample_weight=frame.w)


def test_a_workers_warning_reaches_the_client(client):
    rows = ROWS.assign(share=0.37)
    frame, model = dd.from_pandas(rows, npartitions=5), regressor("binomial")
    raised = caught(lambda: model.fit(frame[COLUMNS], frame.share, trials=frame.n))[1]
    assert sum("should be whole" in message for _, message in raised) == 1


@pytest.mark.parametrize(
    "model",
    [
        TwoVarianceLMM(group_column="g"),
        SemiparametricMixtureRegressor(group_column="g"),
        MixedEffectsRegressor("a + (1 | g)"),
    ],
)
def test_the_others_refuse_in_plain_words(model):
    frame = dd.from_pandas(ROWS, npartitions=2)
    with pytest.raises(ValueError, match=r"Dask data frame.*X\.compute\(\)"):
        model.fit(frame[COLUMNS], frame.gaussian)


def test_the_same_result_after_a_worker_is_closed(fitted, monkeypatch):
    calls, evaluate = [], Likelihood.evaluate
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "protocol": "tcp://",
    }
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, **options
        ) as own,
        Client(own) as client,
    ):

        def interrupted(likelihood, x):
            calls.append(x)
            if len(calls) == 3:
                [worker, *_] = client.who_has(likelihood.shards.futures).popitem()[1]
                lost = next(w for w in own.workers.values() if w.address == worker)
                client.sync(lost.close)
            return evaluate(likelihood, x)

        monkeypatch.setattr(Likelihood, "evaluate", interrupted)
        frame = dd.from_pandas(ROWS, npartitions=4)
        assert_same_fit(clone(fitted).fit(frame[COLUMNS], frame.binary), fitted)
        assert len(client.nthreads()) == 1


def test_overdispersion_is_judged_on_some_groups_if_there_are_many(client, monkeypatch):
    monkeypatch.setattr("skmix._inference.overdispersion._MAX_SENT", 100)
    rng = np.random.default_rng(1)
    rows = ROWS.assign(right=rng.poisson(np.exp(1 + np.sin(codes))))
    rows["wrong"] = rng.poisson(rng.exponential(np.exp(2 + np.sin(codes))))
    frame, model = dd.from_pandas(rows, npartitions=5), regressor("poisson")
    model.fit(frame[COLUMNS], frame.right)
    with pytest.warns(UserWarning, match="overdispersed"):
        model.fit(frame[COLUMNS], frame.wrong)
