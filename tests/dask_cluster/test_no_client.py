"""A Dask data frame where there is no cluster."""

import dask.dataframe as dd
import pytest
from numpy.testing import assert_allclose

from tests.support import binary_data, logistic


def test_the_rows_are_brought_into_memory_with_a_warning(monkeypatch):
    def no_client():
        raise ValueError("No global client found and no address provided")

    monkeypatch.setattr("distributed.get_client", no_client)
    X, y = binary_data()
    with pytest.warns(UserWarning, match="no distributed.Client"):
        model = logistic().fit(dd.from_pandas(X, npartitions=3), y)
    assert_allclose(model.params_, logistic().fit(X, y).params_)
