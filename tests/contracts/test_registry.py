"""The registry leaves out no public estimator."""

import svycausal as sc
from tests.contracts.estimators import ESTIMATORS, NOT_ESTIMATORS


def test_every_public_method_is_covered():
    public = {name for name in sc.__all__ if name.startswith("svy_")}
    registered = {estimator.function.__name__ for estimator in ESTIMATORS.values()}
    assert public - registered == set(NOT_ESTIMATORS)
