"""Influence values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from svycausal.numerics import influence as influence_module
from svycausal.numerics.estimate import mean, means_by, stack, total
from svycausal.numerics.families import resolve_family
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from tests.numerics.matrices import N, mixed


@pytest.mark.parametrize("width", [3, 20])
def test_every_route_to_the_squared_influence_agrees(rng, width, monkeypatch):
    parts = [
        Influence.of(rng.normal(size=N), mixed(rng)) @ rng.normal(size=(9, width)) for _ in "ab"
    ]
    influence, scale = parts[0] + parts[1], rng.random(N)
    dense = influence.toarray(N)
    assert_allclose(influence.row_squares(scale), (dense.T * scale) @ dense)
    monkeypatch.setattr(influence_module, "TOTALS_LIMIT", 2000)
    groups = rng.integers(100, size=N)
    totals = np.eye(100)[groups].T @ dense
    products = influence.group_products(groups, influence, groups, scale[:100])
    assert_allclose(products, (totals.T * scale[:100]) @ totals)


def test_a_rows_influence_is_the_derivative_in_its_log_weight(rng):
    x, groups, weights = rng.normal(size=(N, 2)), rng.integers(3, size=N), rng.uniform(1, 3, N)
    matrix, y = ModelMatrix.of(np.c_[np.ones(N), x]), (rng.random(N) < expit(x[:, 0])) * 1.0

    def estimate(w):
        slopes = fit_glm(matrix, y, w, resolve_family("binomial", "probit")).estimate()
        ratio = (total(w, y) / total(w)).log() * mean(w, x)
        return stack([slopes * means_by(groups, 3, w, x[:, 1]), 2 - ratio, slopes[1:].sum()])

    found = estimate(weights).influence.toarray(N)
    for row in range(5):
        nudge = np.exp(1e-4 * (np.arange(N) == row))
        slope = (estimate(weights * nudge).value - estimate(weights / nudge).value) / 2e-4
        assert_allclose(found[row], slope, rtol=1e-5, atol=1e-9)


def test_the_squares_of_like_sources_include_each_source_with_itself(rng):
    """Their cross products are positive, so nothing sends the sum to the slower route."""
    scores = rng.normal(size=N)
    matrix = mixed(rng)
    loading = rng.normal(size=(9, 20))
    influence = Influence.of(scores, matrix) @ loading + Influence.of(2 * scores, matrix) @ loading
    dense = 3 * scores[:, None] * matrix.toarray() @ loading
    assert_allclose(influence.row_squares(np.ones(N)), dense.T @ dense)
