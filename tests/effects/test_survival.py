"""Adjusted effects on a time to an event."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError, SvyCausalWarning
from tests.helpers import TIMED, assert_same_result, flat

EFFECT = f"{TIMED} ~ t | x1 + f"
METHODS = pytest.mark.parametrize("method", [sc.svy_ipw, sc.svy_subclass, sc.svy_match])


@METHODS
@pytest.mark.parametrize("adjust", [False, True])
def test_without_censoring_an_effect_is_that_on_the_outcome_itself(method, adjust, design):
    design = design.assign(always=1)
    for effect, outcome in (("difference", "(x2 <= 40) * 2"), ("rmst", "pmin(x2, 40) * 2")):
        found = method(
            "Surv(x2, always) ~ t | x1 + f", design, time=40, effect=effect, adjust=adjust
        )
        doubled = method(f"I({outcome}) ~ t | x1 + f", design, adjust=adjust)
        assert_allclose(2 * found.tidy()[["estimate", "se"]], doubled.tidy()[["estimate", "se"]])


@METHODS
def test_effects_are_those_of_the_reweighted_rows(method, design):
    risks = method(EFFECT, design, time=50, adjust=False, effect="risk_ratio")
    curves = sc.svy_km(f"{TIMED} ~ t", risks.design, times=50).coef()
    assert_allclose(risks.means().estimate, 1 - curves[::-1])
    assert_allclose(risks.coef(), (1 - curves.iloc[1]) / (1 - curves.iloc[0]))
    hazards = method(EFFECT, design, effect="hazard_ratio", adjust=True)
    assert_allclose(
        hazards.coef(), sc.svy_cox(f"{TIMED} ~ t", hazards.design).exponentiate().coef()
    )
    assert "Adjustment: none was made, since" in flat(hazards)
    line = risks.plot("survival").lines[1]
    assert_allclose(line.get_ydata()[line.get_xdata() == 50], curves.iloc[1])
    plt.close("all")


def test_late_entry_is_not_adjusted_and_says_so(design):
    result = sc.svy_subclass("Surv(x2 / 2, x2, yb) ~ t | x1", design, time=50)
    assert "none was made, since an outcome model does not allow for late entry" in flat(result)
    assert_same_result(
        result, sc.svy_subclass("Surv(x2 / 2, x2, yb) ~ t | x1", design, time=50, adjust=False)
    )


def test_the_simulated_truth_is_found():
    data = sc.datasets.simulated_mortality(60_000)
    design, smokers = SurveyDesign(data, "weight", "stratum", "psu"), data[data.smoker == 1]
    truth = np.average(smokers.risk1 - smokers.risk0, weights=smokers.weight)
    formula = "Surv(months, died) ~ smoker | age + female + income"
    for method in (sc.svy_ipw, sc.svy_subclass, sc.svy_match):
        row = method(formula, design, estimand="ATT", time=120).tidy().iloc[0]
        assert abs(row.estimate - truth) < 3 * row.se < truth / 5


def test_e_values(design):
    ratio = sc.svy_ipw(EFFECT, design, time=50, effect="risk_ratio").coef().iloc[0]
    found = sc.svy_ipw(EFFECT, design, time=50).sensitivity().to_frame()
    assert_allclose(found.risk_ratio, ratio)
    assert_allclose(found.e_value, (1 + np.sqrt(1 - ratio)) / ratio)
    means = (result := sc.svy_ipw(EFFECT, design, time=50, effect="rmst")).means().estimate
    assert_allclose(
        result.sensitivity().to_frame().risk_ratio, (50 - means.iloc[0]) / (50 - means.iloc[1])
    )
    root = (result := sc.svy_ipw(EFFECT, design, effect="hazard_ratio")).coef().iloc[0] ** 0.5
    assert_allclose(
        result.sensitivity().to_frame().risk_ratio, (1 - 0.5**root) / (1 - 0.5 ** (1 / root))
    )


@METHODS
def test_a_group_without_events(method, design):
    design = design.assign(yb="yb * t")
    with pytest.warns(SvyCausalWarning, match="no events.*t = 0"):
        assert method(EFFECT, design, time=50).se().isna().all()
    with pytest.raises(SvyCausalError, match="no events where t = 0"):
        method(EFFECT, design, effect="hazard_ratio")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sc.svy_ipw(EFFECT, d), "Give time="),
        (lambda d: sc.svy_match(EFFECT, d, time=99), "past the end of follow-up"),
        (lambda d: sc.svy_ipw("y ~ t | x1", d, time=9), "needs an outcome such as Surv"),
        (lambda d: sc.svy_ipw(f"y + {EFFECT}", d, time=40), "the only outcome"),
        *(
            (lambda d, method=method: method(EFFECT, d), "svy_km, svy_cox, svy_ipw")
            for method in (sc.svy_regress, sc.svy_oaxaca, sc.svy_fairlie, sc.svy_direct)
        ),
        (lambda d: sc.svy_glm(f"{TIMED} ~ t", d), "svy_km, svy_cox"),
        (lambda d: sc.svy_mean(TIMED, d), "svy_km, svy_cox"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
