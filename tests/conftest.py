import gc

import pytest
from hypothesis import HealthCheck, settings

from skmix import AGHQLogisticMixedModel
from skmix.datasets import load_toenail
from tests.support import SUBJECTS

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector its walks over all modules and collected tests."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def toenail():
    return load_toenail(return_X_y=True, as_frame=True)


@pytest.fixture(scope="session")
def toenail_model(toenail):
    model = AGHQLogisticMixedModel(group_column="patient", n_quadrature_points=25)
    return model.fit(*toenail)


@pytest.fixture(params=SUBJECTS)
def subject(request):
    """Each of the four estimators in turn, with data."""
    return SUBJECTS[request.param]
