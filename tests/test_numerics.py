import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from svycausal.numerics import glm
from svycausal.numerics import influence as influence_module
from svycausal.numerics.arrays import argsort, stable_order
from svycausal.numerics.estimate import mean, means_by, stack, total
from svycausal.numerics.families import resolve_family
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import factorise

N = 300


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def mixed(rng, cells=5):
    plain = ModelMatrix.lookup(rng.integers(cells, size=N), rng.normal(size=(cells, 3)))
    scaled = ModelMatrix.lookup(rng.integers(4, size=N), np.eye(4)).times(rng.normal(size=N))
    return plain.beside(ModelMatrix.of(rng.normal(size=(N, 2)))).beside(scaled)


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
