import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmix import TwoVarianceLMM
from skmix.datasets import load_sleepstudy
from skmix.exceptions import MultipleMaximaWarning
from tests.support import reference_data

HMO_PRIOR = ((1, 0), (1.1, 0.1))


def data(name):
    if name == "sleepstudy":
        return load_sleepstudy(return_X_y=True, as_frame=True)
    frame = reference_data(f"{name}.csv")
    if name == "longitudinal":
        frame = frame.drop(columns="x2").eval("tx = t * x1")
    response = {"hmo": "premium", "dyestuff2": "yield"}.get(name, "y")
    return frame.drop(columns=response), frame[response]


def gmst():
    frame = reference_data("gmst.csv")
    x, knots = (
        (np.asarray(years) - frame.year.mean()) / frame.year.std()
        for years in (frame.year, np.arange(1884, 2001, 4))
    )
    X = np.c_[x, x**2, np.maximum(x[:, None] - knots, 0) ** 2]
    return TwoVarianceLMM(random_columns=slice(2, None)).fit(X, frame.deviation)


@pytest.mark.parametrize(
    "key",
    [
        f"{name}, {c}"
        for name in ("sleepstudy", "hmo", "dyestuff2")
        for c in ("reml", "ml")
    ]
    + ["longitudinal, ml"],
)
def test_against_lme4(key):
    expected = reference_data("reference.json")[key]
    X, y = data(key.split(",")[0])
    model = TwoVarianceLMM(group_column=0, criterion=expected["criterion"]).fit(X, y)
    values = [*expected["coef"], expected["random"], expected["residual"]]
    assert_allclose(model.params_, values, rtol=2e-5)
    assert_allclose(model.standard_errors_[:-2], expected["se"], rtol=2e-5)
    assert model.log_likelihood_ == pytest.approx(expected["loglik"], abs=1e-6)
    assert model.singular_ == (expected["random"] == 0)
    assert 0 <= model.optimality_gap_ < 1e-6
    effects = dict(
        zip(map(str, model.groups_), model.random_effects_[:, 0], strict=True)
    )
    for label, value in expected["random_effects"].items():
        assert effects[label] == pytest.approx(value, rel=2e-5)
    ends = np.r_[expected["coef_profile_95"], expected["variance_profile_95"]]
    ci = model.conf_int()
    # lme4 interpolates its profile; test_against_dense holds the exact checks.
    assert np.all(np.abs(ci - ends) < 1e-3 * np.diff(ends))
    assert np.all((ci.status == "bound") == (ends == 0))


def test_both_modes_of_the_hmo_posterior():
    expected = reference_data("reference.json")["hmo, posterior"]
    model = TwoVarianceLMM(group_column=0, prior=HMO_PRIOR).fit(*data("hmo"))
    modes = [[mode["residual"], mode["random"]] for mode in expected["maxima"]]
    assert_allclose(model.local_maxima_[:, :2], modes, rtol=1e-5)
    drop = -np.diff(model.local_maxima_[:, 2])
    assert drop == pytest.approx(expected["second_is_lower_by"], abs=1e-4)
    rule = expected["paper_rule"]
    surface = model.likelihood_surface(start_box=rule["start_box"])
    assert surface.resolved
    assert len(surface.boxes) < rule["boxes_in_paper"] / 20
    assert surface.boxes.max(axis=0)[[1, 3]].tolist() == rule["start_box"]


def test_gmst_gives_the_papers_boxes():
    expected, model = reference_data("reference.json")["gmst"], gmst()
    assert_allclose(
        model.params_[-2:], [expected["random"], expected["residual"]], 1e-6
    )
    paper = model.likelihood_surface(bounds="monotone")
    assert {"iterations": paper.n_iter, "boxes": len(paper.boxes)} == expected[
        "paper_rule"
    ]
    assert len(model.likelihood_surface().boxes) < len(paper.boxes) / 20


def test_the_maximum_that_lme4_misses():
    expected = reference_data("reference.json")["two_maxima"]["maxima"]
    with pytest.warns(MultipleMaximaWarning, match="only 0.54 lower"):
        model = TwoVarianceLMM(group_column=0).fit(*data("two_maxima"))
    assert_allclose(model.local_maxima_, [list(row.values()) for row in expected], 1e-6)
    assert model.conf_int()["var(random)"][0] == 0
