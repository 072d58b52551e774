"""Coded model matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.numerics.matrices import N, mixed


@pytest.mark.parametrize("cells", [5, 4000])
def test_coded_matrix_equals_its_dense_form(rng, cells):
    matrix, other = mixed(rng, cells), mixed(rng, cells)
    dense, weights, coef = matrix.toarray(), rng.normal(size=N), rng.normal(size=(9, 2))
    groups = rng.integers(7, size=N)
    assert_allclose(matrix.dot(coef), dense @ coef)
    assert_allclose(matrix.dot(coef[:, 0], rowwise=True), dense @ coef[:, 0])
    assert_allclose(matrix.tdot(weights), weights @ dense)
    assert_allclose(matrix.gram(weights), (dense.T * weights) @ dense)
    assert_allclose(matrix.cross(other, weights), (dense.T * weights) @ other.toarray())
    assert_allclose(matrix.quadratic(coef @ coef.T), ((dense @ coef) ** 2).sum(axis=1))
    assert_allclose(matrix.totals(weights, groups, 7), (np.eye(7)[groups].T * weights) @ dense)
    means, variances = matrix.moments([weights**2])
    assert_allclose(means[0], np.average(dense, 0, weights**2))
    assert_allclose(variances[0], np.average((dense - means) ** 2, 0, weights**2))
    assert_allclose(matrix.select([8, 0, 3]).take(np.arange(9)).toarray(), dense[:9, [8, 0, 3]])
    assert_allclose(np.column_stack([matrix.column(k) for k in range(9)]), dense)
