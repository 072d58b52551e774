"""Subclassification on the propensity score."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.api import families

from svycausal import (
    SurveyDesign,
    SvyCausalError,
    SvyCausalWarning,
    datasets,
    svy_glm,
    svy_mean,
    svy_regress,
    svy_subclass,
)
from tests.helpers import BINARY, FORMULA, assert_same_result, flat, simulated


def by_hand(data, estimand, ps_weights):
    """The paper's steps with pandas and statsmodels: the kept rows, and each subclass's share."""
    terms = "t ~ x1 + x2 + f" + (" + w" if ps_weights == "covariate" else "")
    weights = data.w if ps_weights == "weighted" else np.ones(len(data))
    rows = data.assign(
        e=smf.glm(terms, data, family=families.Binomial(), var_weights=weights).fit().mu
    )
    ranges = rows.groupby("t").e.agg(["min", "max"])
    rows = rows[rows.e.between(ranges["min"].max(), ranges["max"].min())]
    target = rows.t.isin({"ATT": [1], "ATC": [0], "ATE": [0, 1]}[estimand])
    cuts = rows.e[target].quantile([0.2, 0.4, 0.6, 0.8]) - 1e-12
    rows = rows.assign(k=np.digitize(rows.e, cuts))
    return rows, rows.w[target].groupby(rows.k).sum() / rows.w[target].sum()


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
@pytest.mark.parametrize("ps_weights", ["weighted", "unweighted", "covariate"])
@pytest.mark.parametrize(
    ("adjust", "model"), [(False, "t"), (True, "t + x1 + x2 + f"), ("~x1", "t + x1")]
)
def test_equations_4_1_and_4_4(estimand, ps_weights, adjust, model, data, design):
    rows, shares = by_hand(data, estimand, ps_weights)
    gaps = [
        smf.wls(f"y ~ {model}", part, weights=part.w).fit().params["t"]
        for _, part in rows.groupby("k")
    ]
    result = svy_subclass(FORMULA, design, estimand=estimand, ps_weights=ps_weights, adjust=adjust)
    assert_allclose(result.subclasses["estimate"], gaps)
    assert_allclose(result.coef()["y"], shares @ gaps)
    assert result.data["subclass"].equals(rows.k + 1) and result.nobs == len(rows)


@pytest.mark.parametrize("replicate", [False, True])
def test_the_papers_variances(replicate, data, design):
    rows, shares = by_hand(data, "ATT", "weighted")
    design = (design.as_replicates() if replicate else design).assign(k=rows.k.reindex(data.index))
    parts = design.groupby("k").values()
    plain = [(svy_mean("y", part, by="t").se() ** 2).sum() for part in parts]
    adjusted = [svy_glm("y ~ t + x1", part).se()["t"] ** 2 for part in parts]
    for adjust, variances in ((False, plain), ("x1", adjusted)):
        result = svy_subclass(FORMULA, design, adjust=adjust, variance="paper")
        assert_allclose(result.se()["y"] ** 2, shares**2 @ variances)


def section_3_1(rng):
    x1, x2 = rng.uniform(0, 2, (2, 1000))
    z = rng.random(1000) < expit(x1 + x2 - 3)
    return pd.DataFrame(
        {"x1": x1, "x2": x2, "z": z, "y": 3 * z + 2 * x1 + 2 * x2 + rng.normal(size=1000)}
    )


def test_section_3_1_recovers_three_with_a_standard_error_that_fits():
    rng = np.random.default_rng(0)
    designs = [SurveyDesign(section_3_1(rng)) for _ in range(150)]
    for adjust, bias in (
        (True, 0.02),
        (False, 0.15),
    ):  # five subclasses leave a tenth of the raw bias of 1.2
        found = pd.concat(svy_subclass("y ~ z | x1 + x2", d, adjust=adjust).tidy() for d in designs)
        assert abs(found.estimate.mean() - 3) < bias
        assert 0.85 < found.se.mean() / found.estimate.std() < 1.15


def test_the_score_model_shrinks_the_unadjusted_variance():
    """The fitted score balances z, which is half the variance of y and plays no part in t."""
    x, z, noise = np.random.default_rng(0).normal(size=(3, 20_000))
    t = np.random.default_rng(1).random(20_000) < 0.5 + 0.1 * np.tanh(x)
    design = SurveyDesign(pd.DataFrame({"x": x, "z": z, "t": t, "y": z + noise}))
    full = svy_subclass("y ~ t | x + z", design, adjust=False)
    rows = design.assign(e=svy_glm("t ~ x + z", design, "binomial").predict()["estimate"])
    known = svy_subclass("y ~ t | x + z", rows, adjust=False, scores="e")
    assert_allclose(known.coef(), full.coef(), atol=1e-4)
    assert_allclose(full.vcov() / known.vcov(), 0.5, atol=0.03)
    assert "taken as known" in flat(known)


def test_swapping_the_groups_mirrors_the_result(design):
    one = svy_subclass(FORMULA, design, subclasses=[0.25, 0.4], adjust=False)
    other = svy_subclass(
        FORMULA, design, subclasses=[0.6, 0.75], adjust=False, compare=(0, 1), estimand="ATC"
    )
    assert_allclose([one.coef(), one.se()], [-other.coef(), other.se()])


def test_replicates_use_the_influence_values(design):
    assert_same_result(svy_subclass(FORMULA, design.as_replicates()), svy_subclass(FORMULA, design))


def test_a_subclass_without_a_group_is_merged(design):
    with pytest.warns(SvyCausalWarning, match="merged with a neighbour, leaving 2"):
        merged = svy_subclass(FORMULA, design, subclasses=[0.001, 0.3, 0.999], trim=None)
    assert_same_result(merged, svy_subclass(FORMULA, design, subclasses=[0.3], trim=None))


def test_trimming_to_bounds_changes_the_estimand(design):
    with pytest.warns(SvyCausalWarning, match="left out"):
        result = svy_subclass(FORMULA, design, trim=(0.2, 0.5))
    assert result.data["propensity"].between(0.2, 0.5).all() and "changed" in flat(result)


def test_final_weights_reproduce_the_estimate_and_the_balance(data, design):
    result = svy_subclass(FORMULA, design, adjust=False)
    assert_allclose(svy_glm("y ~ t", result.design).coef()["t"], result.coef()["y"])
    rows, frame, treated = result.data, result.balance().to_frame(), data[data.t == 1]
    after = {
        t: (np.average(g.x1, weights=g.final_weight), np.cov(g.x1, aweights=g.final_weight))
        for t, g in rows.groupby("t")
    }
    unit = np.sqrt(np.cov(treated.x1, aweights=treated.w))
    assert_allclose(frame.loc["x1", "smd_after"], (after[1][0] - after[0][0]) / unit)
    assert_allclose(frame.loc["x1", "variance_ratio_after"], after[1][1] / after[0][1])
    share = frame.loc["f[b]", "first_before"]
    assert_allclose(
        frame.loc["f[b]", "smd_before"],
        (share - frame.loc["f[b]", "second_before"]) / np.sqrt(share - share**2),
    )
    assert_allclose(
        result.balance().sizes.iloc[0]["Effective size before"],
        treated.w.sum() ** 2 / (treated.w**2).sum(),
    )


@pytest.mark.parametrize(
    ("column", "outcome", "family"), [("x1", "x1", "gaussian"), ("f[b]", "I(f == 'b')", "binomial")]
)
def test_balance_tests_are_her_regressions(column, outcome, family):
    design = SurveyDesign(simulated(1500), "w", "stratum", df=40)
    result = svy_subclass(FORMULA, design, trim=None)
    found = result.balance().to_frame().loc[column]
    design = design.assign(k=result.data["subclass"])
    assert_allclose(found.p_before, svy_glm(f"{outcome} ~ t", design, family).pvalue()["t"])
    crossed = svy_glm(f"{outcome} ~ factor(k) * t", design, family)
    assert_allclose(found.p_interaction, crossed.wald_test("factor(k):t", method="adjusted").pvalue)
    shares = {
        f"factor(k)[{k}]:t": share for k, share in result.subclasses["share"].iloc[1:].items()
    }
    assert_allclose(found.p_after, crossed.contrast({"t": 1, **shares}).pvalue().iloc[0])


def test_unbalanced_adjusts_for_the_failing_covariates():
    design = SurveyDesign(datasets.card(), "weight")
    formula = "lwage ~ black | educ + exper + south + smsa"
    result = svy_subclass(formula, design, adjust="unbalanced")
    tests = result.balance().to_frame()[["p_after", "p_interaction"]]
    failing = tests.index[(tests < 0.05).any(axis=1)]
    assert 0 < len(failing) < 4
    assert_same_result(result, svy_subclass(formula, design, adjust=" + ".join(failing)))


def test_design_stage_and_several_outcomes(design):
    stage = svy_subclass("~ t | x1 + x2 + f", design)
    both = svy_subclass("y + yb ~ t | x1 + x2 + f", design)
    assert stage.coef().empty and "SMD after" in str(stage)
    pd.testing.assert_frame_equal(stage.balance().to_frame(), both.balance().to_frame())
    assert_allclose(both.tidy().loc[["yb"]], svy_subclass(BINARY, design).tidy())


def test_poor_balance_is_flagged(design):
    with pytest.warns(SvyCausalWarning, match="Balance is poor.*x1"):
        assert "Balance is poor" in flat(svy_subclass(FORMULA, design, subclasses=1))


def test_ratios_come_from_the_adjusted_means(design):
    first, second = svy_subclass(BINARY, design).means()["estimate"]
    ratio = svy_subclass(BINARY, design, effect="risk_ratio")
    assert_allclose(
        [ratio.coef()["yb"], np.sqrt(ratio.confint().prod(axis=1)["yb"])], first / second
    )
    assert_allclose(
        svy_subclass(BINARY, design, effect="odds_ratio").coef(),
        first / (1 - first) / second * (1 - second),
    )
    with pytest.raises(SvyCausalError, match="binary outcome"):
        svy_subclass(FORMULA, design, effect="risk_ratio")


def test_the_simulated_salary_gap_is_recovered():
    design = SurveyDesign(
        datasets.simulated_it_salaries(60_000, gap=2000), "weight", "stratum", "psu"
    )
    formula = (
        "salary ~ male | experience + I(experience^2) + hours + supervisor + degree + occupation"
    )
    for method in (svy_subclass, svy_regress):
        result = method(formula, design)
        assert abs(result.coef()["salary"] - 2000) < 3 * result.se()["salary"] < 400
