"""What the rows that are not predicted exactly cannot determine gets no test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from svycausal import SvyCausalError, SvyCausalWarning, svy_glm, svy_regress
from tests.helpers import clustered, simulated

LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")
CASES = [
    *(("binomial", link, value) for link in LINKS for value in (0, 1)),
    ("binomial", "log", 0),
    ("poisson", "log", 0),
    ("gaussian", "log", 0),
]


def constant_at(level, value=0):
    data = simulated()
    events = np.random.default_rng(1).random(len(data)) < 0.3 + 0.03 * data.x1
    return data.assign(yb=np.where(data.f == level, value, events))


@pytest.mark.parametrize(("family", "link", "value"), CASES)
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_one_outcome_leaves_only_the_other_rows_tests(family, link, value, level):
    data = constant_at(level, value)
    design = clustered(data)
    with pytest.warns(SvyCausalWarning, match=r"separation.*f\[c\]:x1"):
        fit = svy_glm("yb ~ t + f * x1", design, family, link=link)
    rest = svy_glm("yb ~ t + f * x1", design.subset(f"f != '{level}'"), family, link=link)
    tested = fit.tidy().dropna().iloc[:, :2]
    expected = ["t"] if level == "a" else ["Intercept", "t", "f[b]", "x1", "f[b]:x1"]
    assert list(tested.index) == expected
    assert_allclose(tested, rest.tidy().loc[expected].iloc[:, :2], rtol=1e-5)
    assert np.isnan(fit.wald_test("f:x1").pvalue)
    predicted, is_separated = fit.predict(), data.f == level
    assert predicted.se.isna().equals(is_separated)
    assert_allclose(predicted[~is_separated].iloc[:, :2], rest.predict().iloc[:, :2], rtol=1e-5)
    assert fit.margins("f").se().isna().tolist() == [each == level for each in "abc"]
    assert fit.marginal_effects("f").se().isna().tolist() == [level == "a", True]
    # The separated rows add zeros to the mean derivative.
    share = np.average(~is_separated, weights=data.w)
    effect = fit.marginal_effects("x1")
    assert_allclose(effect.coef(), share * rest.marginal_effects("x1").coef(), atol=1e-6)
    assert_allclose(effect.se(), share * rest.marginal_effects("x1").se(), rtol=0.05)


@pytest.mark.parametrize("link", ["logit", "cauchit", "cloglog"])
def test_replicates_and_subgroups(link):
    design = clustered(constant_at("a")).as_replicates()
    fit = svy_glm("yb ~ f + x1", design, "binomial", link=link, by="t")
    rest = svy_glm("yb ~ f + x1", design.subset("f != 'a'"), "binomial", link=link, by="t")
    assert list(fit.se().dropna().index) == ["t[0]:x1", "t[1]:x1"]
    assert_allclose(fit.se().dropna(), rest.se()[["t[0]:x1", "t[1]:x1"]], rtol=1e-4)


def test_a_slope_within_a_separated_level_has_no_tested_marginal_effect():
    fit = svy_glm("yb ~ f + I(x1 * (f == 'c'))", clustered(constant_at("c")), "binomial")
    assert fit.marginal_effects("x1").se().isna().all()


def test_svy_regress_does_not_test_a_slope_in_a_group_without_events():
    data = simulated()
    fit = svy_regress(
        "yb ~ t | x1", clustered(data.assign(yb=data.yb * (1 - data.t))), family="binomial"
    )
    assert list(fit.model().se().dropna().index) == ["Intercept", "x1"]
    assert np.isnan(fit.interaction_test().pvalue)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_a_poisson_outcome_neither_make_nor_hide_separation(unit):
    data = constant_at("c")
    design = clustered(data.assign(z=data.yb * unit, positive=np.exp(3 * data.y) * unit))
    assert list(svy_glm("z ~ f + x1", design, "poisson").se().isna()) == [False, False, True, False]
    assert svy_glm("positive ~ f + x1", design, "poisson").se().notna().all()


@pytest.mark.parametrize("link", LINKS)
def test_a_strong_predictor_is_not_separation(link):
    data = simulated()
    data["yb"] = (data.x1 + np.random.default_rng(1).normal(0, 0.2, len(data)) > 0) * 1
    assert svy_glm("yb ~ x1 + f", clustered(data), "binomial", link=link).se().notna().all()


def test_a_risk_of_one_under_the_log_link_does_not_force_a_shared_slope_to_zero():
    design = clustered(constant_at("c", 1))
    with pytest.raises(SvyCausalError, match="link"):
        svy_glm("yb ~ t + f * x1", design, "binomial", link="log")
    assert svy_glm("yb ~ t + f * x1", design, "binomial").pvalue()["t"] > 0
    assert list(svy_glm("yb ~ f", design, "binomial", link="log").se().isna()) == [
        False,
        False,
        True,
    ]
