"""Strata, the outcome among its own predictors, and levels without events."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import assert_same_result, clustered, flat

TIMED = "Surv(x2, yb)"
QUIET = pytest.mark.filterwarnings("error::svycausal.SvyCausalWarning")


@pytest.mark.parametrize(
    ("terms", "chi_squared"),
    [
        ("t + strata(f)", 2.448190369),
        ("t * survival::strata(f)", 2.448190369),
        ("f + strata(t, copied)", 7.483328277),
        ("strata(t) + f + strata(copied)", 7.483328277),
    ],
)
def test_the_stratified_log_rank_test_is_rs(terms, chi_squared, design):
    """R's figures come from svytotal of coxph's score residuals at zero, with Breslow's ties."""
    test = sc.svy_km(f"{TIMED} ~ {terms}", design).logrank()
    assert_allclose(test.statistic * test.df1 * 8 / test.df2, chi_squared)


def test_the_stratified_test_under_the_jackknife_is_that_by_brute_force(data, design):
    at_risk = (data.x2.values >= data.x2.values[:, None]) & (
        data.f.to_numpy() == data.f.to_numpy()[:, None]
    )

    def score(weights):
        expected = at_risk @ (weights * data.t) / np.maximum(at_risk @ weights, 1e-300)
        return weights * data.yb @ (data.t - expected)

    scores = [
        score(data.w * np.where(data.stratum == stratum, 1.5 * (data.psu != psu), 1))
        for stratum in range(4)
        for psu in range(3)
    ]
    variance = 2 / 3 * np.sum((scores - score(data.w)) ** 2)
    test = sc.svy_km(f"{TIMED} ~ t + strata(f)", design.as_replicates("jkn", mse=True)).logrank()
    assert_allclose(test.statistic, score(data.w) ** 2 / variance)


def test_the_stratified_test_pools_over_imputations(data):
    formula = f"{TIMED} ~ t + strata(f)"
    copies = pd.concat([data.assign(copy=k) for k in range(3)])
    pooled = sc.svy_km(formula, clustered(copies, imputation="copy"))
    assert_allclose(pooled.logrank().statistic, 2.448190369)


def test_strata_leave_the_curves_alone(design):
    for options in ({}, {"by": "copied"}):
        stratified = sc.svy_km(f"{TIMED} ~ t + strata(f)", design, **options)
        assert_same_result(stratified, sc.svy_km(f"{TIMED} ~ t", design, **options))
    assert "within strata(f)" in flat(sc.svy_km(f"{TIMED} ~ t + strata(f)", design))


@pytest.mark.parametrize("terms", ["strata(t)", "t + strata(t, f)"])
def test_groups_that_share_no_stratum_have_curves_but_no_test(terms, design):
    curves = sc.svy_km(f"{TIMED} ~ {terms}", design)
    assert_same_result(curves, sc.svy_km(f"{TIMED} ~ t", design))
    with pytest.raises(SvyCausalError, match="within the same strata"):
        curves.logrank()


@QUIET
@pytest.mark.parametrize(
    ("terms", "coef", "se"),
    [
        ("x1:strata(f)", [0.46739464, 0.15922497, 0.15457801], [0.1122273, 0.1302898, 0.1073524]),
        ("x1 * survival::strata(t)", [0.24776805, -0.03172888], [0.05497866, 0.13710259]),
        (
            "f * strata(t)",
            [0.18142520, 0.36976339, -0.16380026, 0.11386440],
            [0.26439016, 0.25823357, 0.35647167, 0.33040190],
        ),
        (
            "x1 + x1:strata(t, copied)",
            [0.26207296, -0.02921884, -0.02562513, -0.11694191],
            [0.10681978, 0.23147357, 0.19588600, 0.19903229],
        ),
    ],
)
def test_strata_in_an_interaction_agree_with_svycoxph(terms, coef, se, design):
    fit = sc.svy_cox(f"{TIMED} ~ {terms}", design)
    assert_allclose([fit.coef(), fit.se()], [coef, se], rtol=1e-5)
    assert fit.proportional_hazards().to_frame().p.notna().all()


def test_a_name_that_ends_in_strata_is_no_stratum(design):
    found = sc.svy_cox(f"{TIMED} ~ x1 + age_strata", design.assign(age_strata="f"))
    assert_same_result(found, sc.svy_cox(f"{TIMED} ~ x1 + f", design))
    with pytest.raises(SvyCausalError, match="no function mystrata"):
        sc.svy_cox(f"{TIMED} ~ mystrata(f)", design)


@pytest.mark.parametrize(
    ("method", "terms", "options", "column"),
    [
        (sc.svy_cox, "t + t:log(x2)", {}, "x2"),
        (sc.svy_cox, "t + yb", {}, "yb"),
        (sc.svy_cox, "t + strata(x2 > 40)", {}, "x2"),
        (sc.svy_cox, "t + offset(log(x2))", {}, "x2"),
        (sc.svy_km, "I(x2 > 40)", {}, "x2"),
        (sc.svy_km, "t + strata(yb)", {}, "yb"),
        (sc.svy_ipw, "t | x1 + x2", {"time": 40}, "x2"),
        (sc.svy_ipw, "t | x1", {"time": 40, "adjust": "~ yb"}, "yb"),
        (sc.svy_subclass, "t | x1:yb", {"effect": "hazard_ratio"}, "yb"),
        (sc.svy_match, "t | x1", {"time": 40, "effect": "rmst", "exact": "yb"}, "yb"),
    ],
)
def test_the_outcome_as_a_predictor_is_named(method, terms, options, column, design):
    with pytest.warns(SvyCausalWarning, match=f"is made from {column}, which"):
        method(f"{TIMED} ~ {terms}", design, **options)


def test_a_fit_that_the_exit_time_breaks_names_it(design):
    with pytest.raises(SvyCausalError, match="is made from x2"):
        sc.svy_cox(f"{TIMED} ~ t + x2", design)


@pytest.mark.parametrize("method", [sc.svy_km, sc.svy_cox])
def test_subgroups_by_the_outcome_are_refused(method, design):
    with pytest.raises(SvyCausalError, match="is made from x2"):
        method(f"{TIMED} ~ t", design, by="x2 > 40")


@QUIET
@pytest.mark.parametrize(
    "times", ["x2, x2 + years", "x2, last", "last - x2", "pmin(years, 90 - x2)"]
)
def test_age_at_entry_is_a_fair_covariate(times, design):
    design = design.assign(years="exp(x1 / 2) * 9").assign(last="x2 + years")
    sc.svy_cox(f"Surv({times}, yb) ~ t + x2", design)


@pytest.mark.parametrize("slope", ["x1", "I(x1 + 2000)", "I(x1 * 1e9)"])
@pytest.mark.parametrize(("level", "left"), [("c", 4), ("a", 1)])
def test_a_level_without_events_has_no_tested_slope(level, left, slope, data):
    design = clustered(data.assign(yb=data.yb * (data.f != level)))
    with pytest.warns(SvyCausalWarning, match="monotone likelihood"):
        fit = sc.svy_cox(f"{TIMED} ~ t + f * {slope}", design)
    tested = fit.tidy().dropna()[["estimate", "se"]]
    rest = sc.svy_cox(f"{TIMED} ~ t + f * {slope}", design.subset(f"f != '{level}'")).tidy()
    assert len(tested) == left
    assert_allclose(tested, rest.loc[tested.index, ["estimate", "se"]], rtol=1e-4)
