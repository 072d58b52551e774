import matplotlib
import pytest
from hypothesis import settings

from tests.helpers import clustered, simulated

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def data():
    return simulated()


@pytest.fixture
def design(data):
    return clustered(data)
