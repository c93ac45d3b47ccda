from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

from skmix._engines.normal_effects.covariance import Covariance, upper_factor
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.normal_effects.rules import DENSE_POINTS, product_rule
from skmix._engines.quadrature import patterns
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._engines.quadrature.posterior import find_posterior
from skmix._engines.response import Response
from skmix.families import Binomial, Family, NegativeBinomial, Poisson
from skmix.families._distribution import Distribution
from tests.quadrature.oracles import adaptive, central_differences


class PlainBinomial(Binomial):
    """A subclass gets the plain kernel."""


class UnitGaussian(Family):
    def log_density(self, y, eta, trials, dispersion):
        return -((y - eta) ** 2 + np.log(2 * np.pi)) / 2

    def derivatives(self, y, eta, trials, dispersion):
        return y - eta, -np.ones_like(eta), np.zeros_like(eta)

    def mean(self, eta):
        return eta


def problem(sizes, d, seed=0, kind="full", weighted=False, intercept=True):
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    n = len(codes)
    random = rng.normal(size=(n, d))
    if intercept:
        random[:, 0] = 1
    arrays = ScaledRows(
        response=Response(Distribution.of(Binomial())),
        features=rng.normal(size=(n, 3)),
        random=random,
        offset=rng.normal(size=n) / 2,
        y=rng.integers(2, size=n) * 1.0,
        row_weights=rng.uniform(0.2, 3, n) if weighted else np.ones(n),
        codes=codes,
        group_weights=np.ones(len(sizes)),
        penalty=np.zeros((3, 3)),
    )
    structure = Covariance.of(d, kind)
    factor = np.triu(rng.normal(size=(d, d)) / 3) + np.eye(d)
    return arrays, structure, np.r_[rng.normal(size=3), factor[structure.entries]]


def oracle(arrays, structure, x, n_points):
    factor = structure.cholesky(x[3:])
    eta = arrays.offset + arrays.features @ x[:3]
    arguments = (
        arrays.y,
        arrays.codes,
        factor @ factor.T,
        n_points,
        arrays.row_weights,
    )
    return adaptive(eta, arrays.random, *arguments)


SIZES = [1, 1, 2, 3, 3, 5, 8, 13]


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("n_points", [1, 2, 3, 9])
@pytest.mark.parametrize("weighted", [False, True])
def test_value_and_gradient(d, n_points, weighted):
    arrays, structure, x = problem(SIZES, d, weighted=weighted)
    likelihood = Likelihood(arrays, structure, n_points)
    point = likelihood.evaluate(x)
    assert point.value == pytest.approx(
        oracle(arrays, structure, x, n_points), abs=1e-9
    )
    differences = central_differences(lambda x: likelihood.evaluate(x).value, x, 1e-3)
    assert_allclose(point.gradient, differences, rtol=0, atol=1e-6)


@given(
    sizes=st.lists(st.integers(1, 12), min_size=1, max_size=6),
    d=st.integers(1, 4),
    n_points=st.integers(1, 5),
    seed=st.integers(0, 999),
    kind=st.sampled_from(["full", "diag"]),
    intercept=st.booleans(),
)
def test_gradient_of_any_design(sizes, d, n_points, seed, kind, intercept):
    arrays, structure, x = problem(sizes, d, seed, kind, intercept=intercept)
    counts = np.arange(1.0, len(sizes) + 1)
    arrays = replace(arrays, penalty=np.eye(3) + 0.5, group_weights=counts)
    likelihood = Likelihood(arrays, structure, n_points)
    differences = central_differences(lambda x: likelihood.evaluate(x).value, x, 1e-3)
    assert_allclose(likelihood.evaluate(x).gradient, differences, rtol=0, atol=1e-6)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("n_points", [1, 2, 7])
@pytest.mark.parametrize(
    ("sizes", "coefficient_scale", "factor_scale", "weighted"),
    [
        ([30_000, 2, 3, 700], 1, 1, False),
        ([590, 590], 3, 1, False),  # short enough for a product, which underflows
        (SIZES, 400, 1, False),
        (SIZES, 400, 1, True),
        (SIZES, 1, 300, False),
        (SIZES, 300, 300, True),
    ],
)
def test_tuned_path_agrees_with_plain_ones(
    d, n_points, sizes, coefficient_scale, factor_scale, weighted
):
    arrays, structure, x = problem(sizes, d, weighted=weighted)
    x = np.r_[x[:3] * coefficient_scale, x[3:] * factor_scale]
    tuned = Likelihood(arrays, structure, n_points).evaluate(x)
    plain = Likelihood(
        replace(arrays, response=Response(Distribution.of(PlainBinomial()))),
        structure,
        n_points,
    )
    assert tuned.value == pytest.approx(
        oracle(arrays, structure, x, n_points), rel=1e-9
    )
    assert_allclose(tuned.gradient, plain.evaluate(x).gradient, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("n_points", [1, 2, 3, 8])
def test_gaussian_response_is_exact_at_any_node_count(n_points):
    arrays, structure, x = problem(SIZES, 2)
    arrays = replace(arrays, response=Response(Distribution.of(UnitGaussian())))
    root = arrays.random @ structure.cholesky(x[3:])
    covariance = root @ root.T * (arrays.codes[:, None] == arrays.codes)
    exact = multivariate_normal.logpdf(
        arrays.y,
        arrays.offset + arrays.features @ x[:3],
        covariance + np.eye(len(root)),
    )
    value = Likelihood(arrays, structure, n_points).evaluate(x).value
    assert value == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize(("d", "n_points"), [(1, 1), (1, 3), (1, 11), (2, 5), (2, 31)])
def test_information_is_minus_the_hessian(d, n_points):
    arrays, structure, x = problem(SIZES * 4, d, weighted=True)
    likelihood = Likelihood(arrays, structure, n_points)
    hessian = central_differences(lambda x: likelihood.evaluate(x).gradient, x)
    point = likelihood.evaluate(x)
    assert_allclose(likelihood.information(point), -hessian, rtol=3e-4, atol=1e-3)
    if n_points == 31:
        assert_allclose(likelihood.louis_information(point, 31), -hessian, atol=1e-4)


def repeated_groups():
    arrays, structure, x = problem([3] * 200, 2)
    levels = arrays.y * 0 + (np.arange(600) % 2)
    columns = np.column_stack([levels * 0 + 1, levels, arrays.codes % 2])
    arrays = replace(arrays, features=columns, random=columns[:, :2], offset=levels * 0)
    return arrays, structure, x


def test_identical_groups_are_integrated_once():
    arrays, structure, x = repeated_groups()
    likelihood = Likelihood(arrays, structure, 5)
    assert sum(len(block.counts) for block in likelihood.shards.part.blocks) <= 40
    assert likelihood.evaluate(x).value == pytest.approx(
        oracle(arrays, structure, x, 5)
    )


def test_a_hash_collision_merges_nothing(monkeypatch):
    arrays, structure, x = repeated_groups()
    monkeypatch.setattr(patterns, "_row_keys", lambda _: np.zeros(600, np.uint64))
    value = Likelihood(arrays, structure, 5).evaluate(x).value
    assert value == pytest.approx(oracle(arrays, structure, x, 5))


@pytest.mark.parametrize("n_points", [2, 25, 187, 1000])
def test_rule_integrates_a_wider_normal(n_points):
    rule = product_rule(n_points, 1)
    z, log_weights = rule.basis[:, 1], rule.log_weights[:, 0]
    assert np.isfinite(log_weights).all()
    assert np.exp(log_weights - z**2 / 2) @ z**2 == pytest.approx(1, rel=1e-10)
    sd = 1 + np.sqrt(n_points - 2) / 10
    assert np.exp(log_weights - (z / sd) ** 2 / 2).sum() == pytest.approx(sd, rel=1e-9)


@given(d=st.integers(1, 4), rank=st.integers(0, 4), seed=st.integers(0, 999))
def test_upper_factor_shows_the_rank(d, rank, seed):
    root = np.random.default_rng(seed).normal(size=(d, rank))
    factor = upper_factor(root @ root.T)
    assert_allclose(factor @ factor.T, root @ root.T, atol=1e-10)
    assert np.count_nonzero(factor.any(axis=0)) == min(d, rank)
    assert not np.tril(factor, -1).any()


class PlainPoisson(Poisson):
    pass


class PlainNegativeBinomial(NegativeBinomial):
    pass


@given(
    families=st.sampled_from(
        [
            (Poisson(), PlainPoisson()),
            (NegativeBinomial(), PlainNegativeBinomial()),
            (Binomial("probit"), PlainBinomial("probit")),
            (Binomial(), PlainBinomial()),
        ]
    ),
    d=st.integers(1, 2),
    n_points=st.sampled_from([1, 5]),
    weighted=st.booleans(),
    scale=st.sampled_from([0.3, 1, 4]),
    seed=st.integers(0, 1000),
)
def test_tuned_kernels_give_the_plain_results(
    families, d, n_points, weighted, scale, seed
):
    arrays, structure, x = problem(SIZES, d, seed, weighted=weighted)
    if Distribution.of(families[0]).is_count:
        counts = np.random.default_rng(seed).poisson(3, len(arrays.y)) * arrays.y
        arrays = replace(arrays, y=counts)
    x, results = np.r_[x * scale, [0.6] * families[0].has_dispersion], []
    for family in families:
        likelihood = Likelihood(
            replace(arrays, response=Response(Distribution.of(family))),
            structure,
            n_points,
        )
        point = likelihood.evaluate(x)
        posterior = find_posterior(likelihood, point)[0]
        information = likelihood.rough_information(point, 5)
        results.append(
            [point.value, point.gradient, information, *vars(posterior).values()]
        )
    for tuned, plain in zip(*results, strict=True):
        assert_allclose(tuned, plain, rtol=1e-6, atol=1e-6 * np.abs(plain).max())


@pytest.mark.parametrize("sd", [0.5, 10, 200])
def test_the_dense_rule_resolves_the_steps_of_wide_effects(sd):
    arrays, structure, x = problem([1, 2, 2, 2, 3], 1)
    x = np.r_[x[:3] * sd / 2, sd]
    b = np.linspace(-9, 9, 200_001)
    eta = arrays.offset + arrays.features @ x[:3] + sd * b[:, None]
    logs = -np.logaddexp(0, (1 - 2 * arrays.y) * eta) @ np.eye(5)[arrays.codes]
    exact = logsumexp(logs + norm.logpdf(b)[:, None], axis=0) + np.log(b[1] - b[0])
    found = Likelihood(arrays, structure, DENSE_POINTS).evaluate(x).value
    assert found == pytest.approx(exact.sum(), abs=2e-3 if sd > 10 else 1e-8)


@pytest.mark.parametrize(("d", "size"), [(2, 10), (3, 30), (4, 50)])
def test_many_groups_get_their_effects_to_a_hundredth_of_an_sd(d, size):
    arrays, structure, x = problem([size] * (3000 // size), d)
    coarse, fine = (Likelihood(arrays, structure, k) for k in (1, {4: 9}.get(d, 17)))
    found, exact = (
        find_posterior(each, each.evaluate(x))[0].effects(None)
        for each in (coarse, fine)
    )
    assert np.abs((found.mean - exact.mean) / exact.sd).max() < 0.01
    assert_allclose(found.sd, exact.sd, rtol=0.01)
