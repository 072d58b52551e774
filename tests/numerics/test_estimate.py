"""Arithmetic on estimates, against numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from svycausal.numerics.estimate import Estimate

POINT = np.array([0.7, 1.9])
MATRIX = np.array([[1.0, 2.0], [0.5, -1.0], [3.0, 0.0]])


def exp(x):
    return x.exp() if isinstance(x, Estimate) else np.exp(x)


FORMULAS = {
    "negation": lambda e: -e,
    "number plus": lambda e: 1 + e,
    "number minus": lambda e: 1 - e,
    "number over": lambda e: 3 / e,
    "array over": lambda e: POINT / e,
    "square": lambda e: e**2,
    "square of a negative": lambda e: (e - 5) ** 2,
    "root": lambda e: e**0.5,
    "zeroth power": lambda e: (e - POINT) ** 0,
    "number to the power": lambda e: 2**e,
    "estimate to the power": lambda e: e[0] ** e[1],
    "matrix times": lambda e: MATRIX @ e,
    "logistic": lambda e: 1 / (1 + exp(-e)),
    "built-in sum": lambda e: sum([e, e * e]),
}


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_a_formula_carries_its_derivative(formula):
    found = formula(Estimate.of_itself(POINT, {}))
    steps = 1e-6 * np.eye(2)
    slopes = [np.atleast_1d(formula(POINT + h) - formula(POINT - h)) / 2e-6 for h in steps]
    assert_allclose(found.value, np.atleast_1d(formula(POINT)))
    assert_allclose(found.influence.toarray(2), slopes, rtol=1e-7, atol=1e-9)


def test_a_power_of_zero_has_no_slope_in_its_exponent():
    exponent = Estimate.of_itself(np.array([0.4, 2.0]), {})
    slopes = sum((np.array([0.0, 3.0]) ** exponent).influence.loadings.values())
    np.testing.assert_allclose(slopes, [[0, 0], [0, 9 * np.log(3)]])
