import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import svycausal as sc
from tests.helpers import AWKWARD, FORMULA, clustered, simulated

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def data():
    return simulated()


@pytest.fixture
def design(data):
    return clustered(data)


@pytest.fixture
def awkward(data):
    design = clustered(data.assign(f=data.f.replace({"b": AWKWARD})))
    return sc.svy_oaxaca(FORMULA, design, blocks={AWKWARD: "f"})


@pytest.fixture
def rng():
    return np.random.default_rng(0)
