"""Every estimator takes replicate weights, whether or not it is smooth."""

from numpy.testing import assert_allclose

from tests.contracts.estimators import METHODS, over


@over(METHODS)
def test_a_jackknife_keeps_the_estimates_and_is_close_to_linearisation(method, design):
    linearised, jackknife = method(design), method(design.as_replicates())
    assert_allclose(jackknife.coef(), linearised.coef())
    assert_allclose(jackknife.se(), linearised.se(), rtol=0.25, atol=1e-10)
