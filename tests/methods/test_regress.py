"""Regression adjustment."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.api import families

from svycausal import (
    SurveyDesign,
    SvyCausalError,
    SvyCausalWarning,
    svy_glm,
    svy_regress,
)
from tests.helpers import BINARY, FORMULA, clustered, simulated


@pytest.mark.parametrize(
    ("formula", "family"), [(FORMULA, families.Gaussian()), (BINARY, families.Binomial())]
)
def test_regress_averages_the_other_groups_predictions(formula, family, data, design):
    outcome, treated, controls = formula.split()[0], data[data.t == 1], data[data.t == 0]
    model = smf.glm(
        f"{outcome} ~ x1 + x2 + f", controls, family=family, var_weights=controls.w
    ).fit()
    expected = np.average(treated[outcome] - model.predict(treated), weights=treated.w)
    assert_allclose(svy_regress(formula, design, family=type(family).__name__).coef(), expected)


def test_regress_without_interactions_is_the_glm(design):
    expected = svy_glm("y ~ t + x1 + x2 + f", design)
    for variance in ("full", "paper"):
        result = svy_regress(FORMULA, design, interactions=False, variance=variance)
        assert_allclose(
            [result.coef()["y"], result.se()["y"]], [expected.coef()["t"], expected.se()["t"]]
        )


def test_regress_selects_the_interaction_that_is_there():
    data = simulated(3000)
    design = SurveyDesign(data.assign(z=data.y + data.t * data.x1), "w")
    result = svy_regress("z + y ~ t | x1 + x2 + f", design, interactions="select")
    assert [name for name in result.model().coef().index if ":" in name] == ["t:x1"]
    assert not any(":" in name for name in result.model("y").coef().index)
    joint = svy_glm("z ~ t * (x1 + x2 + f)", design).wald_test(
        "t:x1 + t:x2 + t:f", method="adjusted"
    )
    assert_allclose(result.interaction_test().statistic, joint.statistic)


def test_regress_refuses_a_level_that_only_the_target_has(data):
    design = clustered(data.assign(f=data.f.mask((data.t == 1) & (data.index < 40), "d")))
    with pytest.raises(SvyCausalError, match=r"f\[d\]"):
        svy_regress(FORMULA, design)
    treated, controls = (design.data.query(f"t == {t}") for t in (1, 0))
    predicted = smf.wls("y ~ x1 + x2 + f", treated, weights=treated.w).fit().predict(controls)
    expected = np.average(predicted - controls.y, weights=controls.w)
    assert_allclose(svy_regress(FORMULA, design, estimand="ATC").coef(), expected)


def test_selection_says_when_the_joint_test_is_impossible(design):
    with pytest.warns(SvyCausalWarning, match="cannot test all the interactions"):
        svy_regress("y ~ t | poly(x2, 3) * f", design, interactions="select")
