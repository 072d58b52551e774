"""The standard errors of a quantile's decomposition, which cover the quantile and its density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import norm

from svycausal import svy_oaxaca
from tests.helpers import covariance_by_derivatives

WIDTH = 0.4


def rif(y, w, new, share):
    """q + (F(q) - 1[y <= q]) / f(q) under the `new` weights.

    A step has no derivative, so as q leaves its place under `w` the step moves by the kernel.
    """
    order = y.argsort()
    start = y[order][np.searchsorted(np.cumsum(w[order]) / w.sum(), share)]
    reached = np.average(y <= start, weights=w)

    def below(q):
        return (y <= start) + ndtr((q - y) / WIDTH) - ndtr((start - y) / WIDTH)

    q = brentq(lambda q: below(q) @ new / new.sum() - reached, start - 1, start + 1, xtol=1e-14)
    return q + (reached - below(q)) / np.average(norm.pdf(y, q, WIDTH), weights=new)


@pytest.mark.parametrize(
    ("statistic", "signs"), [("p25", {0.25: 1}), ("p90-p10", {0.9: 1, 0.1: -1})]
)
def test_the_quantile_and_its_density_are_estimated_too(statistic, signs, data, design):
    x, y, w = np.c_[np.ones(len(data)), data.x1, data.x2], data.y.to_numpy(), data.w.to_numpy()

    def parts(frame):
        means, coefficients = [], []
        for rows in (data.t.to_numpy() == t for t in (1, 0)):
            new = frame.w.to_numpy()[rows]
            values = sum(sign * rif(y[rows], w[rows], new, p) for p, sign in signs.items())
            weighted = x[rows].T * new
            means.append(weighted.sum(axis=1) / new.sum())
            coefficients.append(np.linalg.solve(weighted @ x[rows], weighted @ values))
        explained = (means[0] - means[1]) * coefficients[1]
        unexplained = means[0] * (coefficients[0] - coefficients[1])
        return np.r_[explained.sum(), unexplained.sum(), explained[1:], unexplained[1:]]

    options = {"statistics": statistic, "bandwidth": WIDTH, "reference": "second"}
    result = svy_oaxaca("y ~ t | x1 + x2", design, **options)
    names = ["explained", "unexplained"]
    names += [f"{part}:{name}" for part in names for name in ("x1", "x2")]
    names = [f"{statistic}:{name}" for name in names]
    assert_allclose(result.coef()[names], parts(data))
    assert_allclose(
        result.vcov().loc[names, names], covariance_by_derivatives(parts, data), rtol=1e-4
    )
