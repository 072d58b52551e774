"""Sorting."""

import numpy as np
import pytest

from svycausal.numerics.arrays import argsort, stable_order
from tests.numerics.matrices import N


@pytest.mark.parametrize("values", [1, 5, N, 10**9])
@pytest.mark.parametrize("arrange", [np.asarray, np.sort])
def test_stable_order_equals_sorting_tuples(rng, values, arrange):
    first, second = arrange(rng.integers(values, size=N)), rng.integers(2, size=N)
    expected = sorted(range(N), key=lambda row: (first[row], second[row]))
    assert stable_order(first, second).tolist() == expected


@pytest.mark.parametrize("size", [0, 1, 2, 1000, 70_000])
def test_the_quick_sort_is_numpys_stable_one(size):
    rng = np.random.default_rng(size)
    edges = [0.0, -0.0, np.inf, -np.inf, 5e-324, -5e-324, 1e308, -1e308]
    for values in (
        rng.normal(size=size),
        rng.choice(edges, size),
        rng.choice([-1, 1], size) * (1 + rng.integers(50, size=size) * 2.0**-52),
        2**60 + rng.integers(9, size=size),
        rng.random(size, dtype=np.float32),
    ):
        assert np.array_equal(argsort(values), np.argsort(values, kind="stable"))
