"""The elimination and the likelihoods on it, against dense matrices."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skmix import MixedEffectsRegressor
from skmix._engines.multilevel import layout, remainder
from skmix._engines.multilevel.elimination import Elimination
from skmix._engines.multilevel.laplace import LaplaceLikelihood
from skmix._engines.multilevel.linear import LinearLikelihood, LinearRows
from skmix._engines.multilevel.nested_likelihood import NestedLikelihood, find_nesting
from skmix._engines.multilevel.products import RandomDesign
from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._model.formula.reading import read_training_design
from skmix._model.frame import Frame
from skmix._model.reading import Input
from tests.multilevel.dense import nested_data, random_case
from tests.quadrature.oracles import central_differences
from tests.support import FAMILIES, StudentT

seeds = st.integers(0, 10_000)


def design_of(case, family="gaussian", extra="", weights=None):
    frame, given = Frame(case.frame, ""), Input(None, sample_weight=weights)
    family = FAMILIES.get(family, family)
    return read_training_design(
        frame, given, case.formula + extra, family, binary=False
    )


def layout_of(design, model):
    return layout.Layout(design.terms, [s.stop - s.start for s in model.spans])


def covariances_of(design, parameters):
    factors, values = design.columns.factors, list(parameters[3:])
    return [f.covariance([values.pop(0) for _ in f.entries[0]]) for f in factors]


@settings(max_examples=60)
@given(seeds, st.sampled_from([1, 4, 64]), st.sampled_from([0, 0.3, 1]), st.booleans())
def test_the_elimination(seed, small, heavy, keep):
    case, rng = random_case(seed), np.random.default_rng(seed)
    terms = design_of(case).terms
    columns = [term.times(np.eye(sum(term.blocks))).T for term in terms]
    limits = {"_HEAVY": heavy, "_PAIRS": 50, "_CLIQUES": 7, "_KEPT_PAIRS": keep * 10**6}
    with (
        mock.patch.object(layout, "_SMALL", small),
        mock.patch.multiple(remainder, **limits),
    ):
        plan = layout.Layout(terms, [len(z) for z in columns])
    roots = [
        rng.normal(size=(len(z),) * 2) * (rng.random(len(z)) > 0.3) for z in columns
    ]
    random, w = RandomDesign(plan, columns), case.frame.w.to_numpy()
    products = random.cross_products(w)
    system = Elimination(plan, products, roots)

    members = [np.eye(len(term.labels))[term.codes] for term in terms]
    Z = np.hstack(
        [m * z[:, None] for m, own in zip(members, columns, strict=True) for z in own]
    )
    L = block_diag(
        *(np.kron(r, np.eye(m.shape[1])) for r, m in zip(roots, members, strict=True))
    )
    A = Z.T * w @ Z
    M = L.T @ A @ L + np.eye(len(A))
    C, sums = L @ np.linalg.solve(M, L.T), rng.normal(size=(2, len(Z))) @ Z
    spherical, effects = system.solve(sums)
    inverse = system.invert()
    assert system.log_determinant == pytest.approx(np.linalg.slogdet(M)[1])
    assert_allclose(effects, sums @ C, atol=1e-9)
    assert_allclose(system.scores(spherical), sums - effects @ A, atol=1e-9)
    assert_allclose(products.times(plan, sums), sums @ A, atol=1e-9)
    assert_allclose(
        random.quadratic_forms(inverse.whole[1]), np.sum(Z @ C * Z, 1), atol=1e-9
    )
    for trace, span, shape in zip(inverse.traces, plan.spans, plan.shapes, strict=True):
        block = (A - A @ C @ A)[span, span].reshape(*shape, *shape)
        assert_allclose(trace, np.einsum("anbn->ab", block), atol=1e-8)


@settings(max_examples=40)
@given(seeds, st.sampled_from(["ml", "reml", "penalised"]), st.booleans())
def test_the_linear_value_gradient_and_information(seed, criterion, profiled):
    case, rng = random_case(seed), np.random.default_rng(seed)
    design, alpha = (
        design_of(case, extra=" + precision(w)"),
        3.0 * (criterion == "penalised"),
    )
    model = Parametrisation.build(design, alpha)
    likelihood = LinearLikelihood(
        *(
            LinearRows.for_fit(design, model),
            model.structure,
            model.response,
            model.penalty,
        ),
        restricted=criterion == "reml",
        profiled=profiled,
        log_scale=model.fixed.log_scale,
    )

    def dense(x):
        parameters = model.parameters(np.r_[np.zeros(3 * profiled), x])
        dispersion = parameters[-1] + model.response.floor
        V = case.covariance(
            covariances_of(design, parameters), dispersion, case.frame.w
        )
        fixed = None if profiled else parameters[:3]
        return case.criterion(V, criterion == "reml", alpha, fixed)[0]

    size = 3 * (not profiled) + len(model.structure.entries[0])
    x = np.r_[rng.normal(size=size) * (rng.random(size) > 0.25), 0.7]
    point, direction = likelihood.evaluate(x), rng.normal(size=len(x))
    assert point.value == pytest.approx(dense(x), abs=1e-7)
    slope = (dense(x + 1e-5 * direction) - dense(x - 1e-5 * direction)) / 2e-5
    assert point.gradient @ direction == pytest.approx(slope, rel=1e-6, abs=1e-4)
    hessian = central_differences(lambda x: likelihood.evaluate(x).gradient, x)
    assert_allclose(
        likelihood.information(point), -hessian, atol=1e-4 * np.abs(hessian).max()
    )


@given(seeds, st.sampled_from([*FAMILIES, "student"]))
def test_the_value_and_gradient_of_laplace(seed, name):
    case, rng = (
        random_case(seed, family=name.replace("student", "gaussian")),
        np.random.default_rng(seed),
    )
    design = design_of(case, StudentT() if name == "student" else name)
    model = Parametrisation.build(design, 0.0)
    arrays = ScaledRows.for_fit(design, model)
    likelihood = LaplaceLikelihood(arrays, layout_of(design, model), model.structure)
    size = 3 + len(model.structure.entries[0])
    x = np.r_[
        0.3 * rng.normal(size=size) * (rng.random(size) > 0.25),
        [0.7] * model.response.size,
    ]
    point, direction = likelihood.evaluate(x), rng.normal(size=len(x))
    ahead, behind = (
        likelihood.evaluate(x + t * direction).value for t in (1e-5, -1e-5)
    )
    assert point.gradient @ direction == pytest.approx(
        (ahead - behind) / 2e-5, rel=1e-6, abs=1e-4
    )
    if name != "student":
        parameters = model.parameters(x)
        dispersion = parameters[-1] + model.response.floor if model.response.size else 1
        expected = case.laplace(
            name, parameters[:3], covariances_of(design, parameters), dispersion
        )
        assert point.value == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "name", ["logit", "probit", "poisson", "negative_binomial", "gamma"]
)
@pytest.mark.parametrize(
    ("counts", "points"), [((8, 3), 2), ((8, 3), 9), ((4, 2, 2), 5)]
)
def test_the_gradient_of_nested_quadrature(name, counts, points):
    case = nested_data(0, name, [0.7] * len(counts), counts)
    design = design_of(case, name, weights=np.resize([1, 2, 0.5], len(case.frame)))
    model = Parametrisation.build(design, 2.0)
    arrays = ScaledRows.for_fit(design, model)
    laplace = LaplaceLikelihood(arrays, layout_of(design, model), model.structure)
    likelihood = NestedLikelihood(laplace, find_nesting(design))
    likelihood.n_points, likelihood.outer_points = points, [17] * (len(counts) - 1)
    x = np.r_[
        0.2, 0.4, -0.2, [0.6, -0.9, 0.5][: len(counts)], [-0.7] * model.response.size
    ]
    expected = central_differences(lambda x: likelihood.evaluate(x).value, x)
    assert_allclose(likelihood.evaluate(x).gradient, expected, atol=2e-5)


@pytest.mark.parametrize("points", [2, 7])
def test_without_an_outer_variance_it_is_the_quadrature_of_one_factor(points):
    case = nested_data(1, "logit", [0.0, 2.0], (10, 6))
    one = MixedEffectsRegressor(
        "y ~ x + z + (1 | f1)", family="binomial", n_quadrature_points=points
    )
    one.fit(case.frame)
    design = design_of(case, "logit")
    model = Parametrisation.build(design, 0.0)
    arrays = ScaledRows.for_fit(design, model)
    laplace = LaplaceLikelihood(arrays, layout_of(design, model), model.structure)
    likelihood = NestedLikelihood(laplace, find_nesting(design))
    likelihood.n_points = points
    parts = model.from_user(
        one.params_, np.zeros((1, 1)), np.sqrt(one.covariances_["f1"])
    )
    point = likelihood.evaluate(model.structure.join(*parts))
    assert point.value == pytest.approx(one.log_likelihood_, abs=1e-8)
    assert_allclose(point.gradient, 0, atol=1e-4)
