"""The factors that restore what a fit takes from its own rows' residuals."""

import numpy as np
from numpy.testing import assert_allclose

from svycausal.numerics.glm import fit_glm, unbiasing_factor
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import factorise


def test_leverage_inflates_a_residual_at_most_tenfold():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(30), np.r_[300, rng.normal(size=29)]]
    y, weights = rng.normal(size=30), rng.uniform(1, 5, 30)
    rest = np.eye(30) - x @ np.linalg.solve((x.T * weights) @ x, x.T * weights)
    left_out, unbiased = 1 / np.diag(rest), 1 / np.linalg.norm(rest, axis=1)
    assert left_out[0] > 10 and unbiased[0] > 10

    matrix = ModelMatrix.of(x)
    assert_allclose(fit_glm(matrix, y, weights).leverage_factor(), np.minimum(left_out, 10))
    assert_allclose(
        unbiasing_factor(factorise(matrix, weights), matrix, weights), np.minimum(unbiased, 10)
    )


def test_a_row_that_is_fitted_exactly_is_not_inflated(rng):
    x = np.c_[np.ones(30), np.arange(30) == 0]
    weights = rng.uniform(1, 5, 30)
    matrix = ModelMatrix.of(x)
    assert fit_glm(matrix, rng.normal(size=30), weights).leverage_factor()[0] == 1
    assert unbiasing_factor(factorise(matrix, weights), matrix, weights)[0] == 1
