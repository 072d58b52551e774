"""Rates and their ratios."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError
from tests.helpers import FORMULA, clustered


def test_rate_ratios_are_poisson_regressions(data):
    design = clustered(data.assign(n=np.random.default_rng(0).poisson(data.x2 / 20 * (1 + data.t))))
    options = {"effect": "rate_ratio", "exposure": "x2"}
    weighted = sc.svy_ipw("n ~ t | x1", design, variance="paper", **options)
    regressed = sc.svy_regress(
        "n ~ t | x1", design, family="poisson", interactions=False, **options
    )
    for result, formula, fitted_on in (
        (weighted, "t", weighted.design),
        (regressed, "t + x1", design),
    ):
        expected = sc.svy_glm(
            f"n ~ {formula} + offset(log(x2))", fitted_on, "poisson"
        ).exponentiate()
        assert_allclose(
            [result.coef()["n"], result.se()["n"]], [expected.coef()["t"], expected.se()["t"]]
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sc.svy_ipw(FORMULA, d, effect="rate_ratio"), "needs a count"),
        (lambda d: sc.svy_ipw("yb ~ t | x1", d, exposure="x1"), "zero or negative"),
        (lambda d: sc.svy_regress("yb ~ t | x1", d, exposure="x2"), "poisson"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
