"""E-values after a regression, against VanderWeele and Ding's formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError
from tests.helpers import flat


def e_value(ratio):
    ratio = max(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))


def of_hazards(ratio):
    return (1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio))


CASES = {
    "common odds": (lambda d: sc.svy_glm("yb ~ x1", d, "binomial"), np.sqrt),
    "rare odds": (lambda d: sc.svy_glm("I(y > 4.5) ~ x1", d, "binomial"), float),
    "risks": (lambda d: sc.svy_glm("yb ~ x1", d, "poisson"), float),
    "protective": (lambda d: sc.svy_glm("I(1 - yb) ~ x1", d, "poisson"), float),
    "common hazards": (lambda d: sc.svy_cox("Surv(x2, yb) ~ x1", d), of_hazards),
    "rare hazards": (lambda d: sc.svy_cox("Surv(pmin(x2, 30), y > 4.5) ~ x1", d), float),
}


@pytest.mark.parametrize(("model", "risk_ratio"), CASES.values(), ids=CASES)
def test_each_ratio_is_converted_to_a_risk_ratio(design, model, risk_ratio):
    fit = model(design)
    ratio = risk_ratio(np.exp(fit.coef()["x1"]))
    nearer = risk_ratio(np.exp(min(fit.confint().loc["x1"], key=abs)))
    expected = [[ratio, e_value(ratio), e_value(nearer)]]
    assert_allclose(fit.sensitivity().to_frame(), expected)
    assert_allclose(fit.exponentiate().sensitivity().to_frame(), expected)


def test_a_difference_is_taken_in_standard_deviations(data, design):
    fit = sc.svy_glm("y ~ t + x1", design)
    sd = np.sqrt(np.cov(data.y, aweights=data.w, ddof=0))
    expected = e_value(np.exp(0.91 * fit.coef()["t"] / sd))
    assert fit.sensitivity("t").to_frame().loc["t", "e_value"] == pytest.approx(expected)


def test_an_interval_that_holds_one_needs_no_confounder(design):
    fit = sc.svy_glm("yb ~ copied", design, "binomial")
    assert fit.pvalue()["copied"] > 0.05
    assert fit.sensitivity().to_frame().loc["copied", "e_value_limit"] == 1


def test_a_probit_has_no_e_value(design):
    with pytest.raises(SvyCausalError, match="fit a logit"):
        sc.svy_glm("yb ~ x1", design, "binomial", link="probit").sensitivity()


def test_each_subgroups_conversion_is_named(design):
    text = flat(sc.svy_glm("I(y > 3) ~ x1", design, "binomial", by="t").sensitivity())
    assert "In t[1]: The risk ratio is taken as the odds ratio's square root" in text
