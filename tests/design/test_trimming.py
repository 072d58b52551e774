"""Trimmed weights are the nearest that keep the total."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from svycausal import SurveyDesign, SvyCausalError


def test_trimmed_weights_are_the_nearest_in_least_squares():
    weights = np.random.default_rng(2).lognormal(1, 1, 25)
    nearest = minimize(
        lambda x: ((x - weights) ** 2).sum() / 2,
        np.full(25, weights.mean()),
        jac=lambda x: x - weights,
        bounds=[(2, 8)] * 25,
        constraints={"type": "eq", "fun": lambda x: x.sum() - weights.sum()},
        tol=1e-12,
    )
    design = SurveyDesign(pd.DataFrame({"w": weights}), "w")
    assert_allclose(design.trim_weights(8, 2).weights, nearest.x, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.trim_weights(0.99), "quantile= is a high share"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
