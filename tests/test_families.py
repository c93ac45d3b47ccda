import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import binom

from skmix._families import Binomial


@given(eta=st.floats(-12, 12), trials=st.integers(1, 30))
def test_binomial(eta, trials):
    family, successes = Binomial(), np.arange(trials + 1)

    def terms(eta):
        arguments = (
            successes / trials,
            np.full(trials + 1, eta),
            np.array(trials),
            None,
        )
        return np.array(
            [family.log_density(*arguments), *family.derivatives(*arguments)]
        )

    expected = binom.logpmf(successes, trials, family.mean(eta))
    assert_allclose(terms(eta)[0], expected, atol=1e-8)
    differences = (terms(eta + 1e-5) - terms(eta - 1e-5)) / 2e-5
    assert_allclose(terms(eta)[1:], differences[:-1], atol=1e-7)
