"""Generalised linear models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning, svy_glm
from tests.helpers import assert_same_result, clustered, flat


@pytest.fixture
def sparse(data):
    """Level b never has the outcome, and level c has it in one PSU only."""
    keeps = (data.f == "a") | ((data.f == "c") & (data.stratum == 0) & (data.psu == 0))
    return clustered(data.assign(yb=data.yb * keeps))


def test_a_separated_level_has_no_standard_error_and_leaves_the_rest_alone(sparse):
    with pytest.warns(SvyCausalWarning, match=r"f\[b\] cannot be estimated"):
        fit = svy_glm("yb ~ x1 + f", sparse, "binomial")
    without = svy_glm("yb ~ x1 + f", sparse.subset("f != 'b'"), "binomial")
    assert_allclose(fit.tidy().drop("f[b]").iloc[:, :2], without.tidy().iloc[:, :2], rtol=1e-5)
    predicted = fit.predict(pd.DataFrame({"x1": 0, "f": ["a", "b"]}))
    assert np.isnan(fit.se()["f[b]"]) and predicted.se.isna().tolist() == [False, True]


def test_a_replicate_that_separates_further_takes_the_linear_value(sparse):
    with pytest.warns(SvyCausalWarning, match="1 replicate of 12"):
        refitted = svy_glm("yb ~ x1 + f", sparse.as_replicates(), "binomial")
    assert_allclose(
        refitted.se()["f[c]"], svy_glm("yb ~ x1 + f", sparse, "binomial").se()["f[c]"], rtol=0.2
    )


def test_predict_on_new_rows(design):
    fit = svy_glm("y ~ scale(x1) + f", design)
    new = design.data.head(3).assign(x1=lambda d: d.x1.mask(d.index == 1))
    assert_allclose(fit.predict(new).iloc[[0, 2]], fit.predict().iloc[[0, 2]])
    assert fit.predict(new).iloc[1].isna().all()
    with pytest.raises(SvyCausalError, match="never saw: z"):
        fit.predict(new.assign(f="z"))


def test_odds_ratios(design):
    fit = svy_glm("yb ~ t + f", design, "binomial")
    ratios = fit.exponentiate()
    assert_allclose(
        ratios.tidy()[["estimate", "lower", "upper"]],
        np.exp(fit.tidy()[["estimate", "lower", "upper"]]),
    )
    assert (
        ratios.pvalue().equals(fit.pvalue())
        and ratios.wald_test("f").pvalue == fit.wald_test("f").pvalue
    )


def test_binary_outcomes(data, design):
    expected = sc.svy_glm("yb ~ x1", design, "binomial")
    recoded = sc.svy_glm("yb ~ x1", clustered(data.assign(yb=data.yb + 1)), "binomial")
    assert_same_result(recoded, expected)
    assert "counts 2 as 1" in flat(recoded)
    with pytest.raises(SvyCausalError, match="0, 1, 9"):
        sc.svy_glm(
            "yb ~ x1", clustered(data.assign(yb=data.yb.mask(data.index < 4, 9))), "binomial"
        )
