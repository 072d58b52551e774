"""The solver, its columns and its leverage."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from svycausal.numerics import glm
from svycausal.numerics.families import resolve_family
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import factorise
from tests.numerics.matrices import N, mixed


@pytest.mark.parametrize(
    ("family", "link", "oracle"),
    [
        ("gaussian", None, sm.families.Gaussian()),
        ("binomial", None, sm.families.Binomial()),
        ("binomial", "probit", sm.families.Binomial(sm.families.links.Probit())),
        ("poisson", None, sm.families.Poisson()),
    ],
)
def test_solver_agrees_with_statsmodels(rng, family, link, oracle):
    x, weights = np.c_[np.ones(N), rng.normal(size=(N, 3))], rng.lognormal(11, 1, N)
    y = (rng.random(N) < expit(x @ [-2.5, 2, 0, -1])) * 1.0
    expected = sm.GLM(y, x, oracle, var_weights=weights / weights.mean()).fit(tol=1e-13).params
    found = fit_glm(ModelMatrix.of(x), y, weights, resolve_family(family, link))
    assert_allclose(found.coef, expected, rtol=1e-6)


@pytest.mark.parametrize("rare", [False, True])
def test_a_pilot_fit_does_not_change_the_answer(rng, rare, monkeypatch):
    x = np.c_[np.ones(9000), rng.normal(size=9000), np.arange(9000) < (4 if rare else 4000)]
    y, weights = (rng.random(9000) < expit(x[:, 1])) * 1.0, rng.uniform(1, 3, 9000)
    y[:2] = 0, 1
    fits = [fit_glm(ModelMatrix.of(x), y, weights, resolve_family("binomial"))]
    monkeypatch.setattr(glm, "PILOT_ROWS", 100)
    fits.append(fit_glm(ModelMatrix.of(x), y, weights, resolve_family("binomial")))
    assert_allclose(*(fit.coef for fit in fits), rtol=1e-10)
    assert_allclose(*(fit.observed.inverse() for fit in fits), rtol=1e-7, atol=1e-7)


def test_ill_conditioned_columns_are_kept_and_aliased_ones_dropped(rng):
    year = rng.integers(1990, 2021, N).astype(float)
    x = np.c_[np.ones(N), year, year**2, 3 * year - 7, year**3]
    y = ((year - 2005) / 10) ** 3 + rng.normal(size=N)
    fit = fit_glm(ModelMatrix.of(x), y, np.ones(N))
    assert fit.rank.kept.tolist() == [True, True, True, False, True]
    assert_allclose(fit.coef[4], np.polyfit(year - 2005, y, 3)[0], rtol=1e-6)


def test_leverage_is_the_hat_matrix_diagonal(rng):
    matrix, weights = mixed(rng), rng.uniform(1, 3, N)
    root = matrix.toarray() * np.sqrt(weights)[:, None]
    assert_allclose(
        factorise(matrix, weights).leverage(matrix, weights), np.diag(root @ np.linalg.pinv(root))
    )


def test_leverage_keeps_its_digits_with_raw_powers_of_a_year(rng):
    year, weights = rng.uniform(1990, 2020, N), np.ones(N)
    matrix, centred = ModelMatrix.of(np.vander(year, 4, True)), np.vander(year - 2005, 4)
    assert_allclose(
        factorise(matrix, weights).leverage(matrix, weights),
        np.diag(centred @ np.linalg.pinv(centred)),
        rtol=1e-5,
    )
