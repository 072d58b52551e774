"""The ordered and multinomial likelihoods, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess

from svycausal.numerics.likelihood import maximise
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.multinomial import MultinomialLikelihood
from svycausal.numerics.ordinal import OrdinalLikelihood, ordinal_probabilities


@pytest.fixture
def rows():
    """Covariates, four ordered levels and whole weights, with each row repeated by its weight."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    codes = np.digitize(x @ [1, -0.5] + rng.logistic(size=300), [-1, 0, 2])
    weights = rng.integers(1, 4, 300)
    return x, codes, weights, np.repeat(np.arange(300), weights)


def test_the_ordered_logit_is_statsmodels(rows):
    x, codes, weights, repeated = rows
    likelihood = OrdinalLikelihood(ModelMatrix.of(x), codes, 4, weights * 1.0)
    fit = maximise(likelihood, likelihood.start(), np.zeros(5), 1e-14)
    model = OrderedModel(codes[repeated], x[repeated], distr="logit")
    expected = model.fit(method="newton", disp=False)
    cuts = model.transform_threshold_params(expected.params)[1:-1]
    assert_allclose(fit.coef, np.r_[cuts, expected.params[:2]], atol=1e-5)
    assert_allclose(
        ordinal_probabilities(fit.coef[:3], x @ fit.coef[3:]).T, expected.predict(x), atol=1e-5
    )

    def loss(coef):
        cumulative = expit(np.r_[-np.inf, coef[:3], np.inf] - (x @ coef[3:])[:, None])
        return -weights @ np.log(np.diff(cumulative)[np.arange(300), codes])

    assert_allclose(fit.root @ fit.root.T, approx_hess(fit.coef, loss), rtol=1e-4, atol=1e-3)


def test_the_multinomial_logit_is_statsmodels(rows):
    x, codes, weights, repeated = rows
    x = sm.add_constant(x)
    likelihood = MultinomialLikelihood(ModelMatrix.of(x), codes, 4, weights * 1.0)
    fit = maximise(likelihood, np.zeros(9), np.zeros(9), 1e-14)
    expected = sm.MNLogit(codes[repeated], x[repeated]).fit(disp=False)
    assert_allclose(fit.coef, expected.params.T.ravel(), atol=1e-7)
    rng = np.random.default_rng(0)
    draws = np.array([fit.draw(rng) for _ in range(4000)])
    assert_allclose(np.cov(draws.T), expected.cov_params(), atol=0.1 * expected.bse.max() ** 2)


def test_a_prior_keeps_a_separated_logit_finite():
    x = np.column_stack([np.ones(40), np.linspace(-1, 1, 40)])
    codes = (x[:, 1] > 0.2).astype(int)
    precision = np.array([0, 0.16])
    likelihood = MultinomialLikelihood(ModelMatrix.of(x), codes, 2, np.ones(40))
    fit = maximise(likelihood, np.zeros(2), precision, 1e-14)

    def loss(coef):
        return np.logaddexp(0, (1 - 2 * codes) * (x @ coef)).sum() + precision @ coef**2 / 2

    assert_allclose(fit.coef, minimize(loss, np.zeros(2), tol=1e-10).x, atol=1e-4)
