"""Values from R's survey package, frozen by reference/survey.R."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SurveyDesign, datasets, svy_glm, svy_mean, svy_quantile, svy_total

R = json.loads((Path(__file__).parent / "reference" / "survey.json").read_text())["cases"]
TYPES = {"E": 4421, "H": 755, "M": 1018}
MARGINS = {"stype": TYPES, "sch.wide": {"No": 1072, "Yes": 5122}}


def replicated(kind, **options):
    data = datasets.api("strat")
    rows = np.arange(1, len(data) + 1)
    columns = {f"r{r}": data.pw * (1 + 0.8 * np.sin(rows * r + r**2)) for r in range(1, 13)}
    return SurveyDesign.from_replicates(data.assign(**columns), "pw", "r[0-9]+", kind, **options)


DESIGNS = {
    "strat": lambda: SurveyDesign(datasets.api("strat"), "~pw", "~stype", "~1", fpc="~fpc"),
    "clus1": lambda: SurveyDesign(datasets.api("clus1"), "pw", clusters="dnum", fpc="fpc"),
    "clus2": lambda: SurveyDesign(
        datasets.api("clus2"), clusters="~dnum + snum", fpc="~fpc1 + fpc2"
    ),
    "clus2_replace": lambda: SurveyDesign(datasets.api("clus2"), "pw", clusters=["dnum", "snum"]),
    "fraction": lambda: SurveyDesign(datasets.api("strat"), strata="stype", fpc="~I(1 / pw)"),
    "jackknife1": lambda: design("clus1").as_replicates(),
    "jackknife_n": lambda: design("strat").as_replicates(),
    **{
        kind: lambda kind=kind: replicated(kind)
        for kind in ["brr", "jk1", "jk2", "acs", "sdr", "bootstrap"]
    },
    "fay": lambda: replicated("fay", rho=0.3),
    "jkn": lambda: replicated("jkn", rscales=np.arange(1, 13) / 13),
    "other": lambda: replicated("other", scale=0.3, rscales=[0, 1, 2] * 4),
    "brr_mse": lambda: replicated("brr", mse=True),
    "poststratified": lambda: design("clus1").poststratify("stype", TYPES),
    "poststratified_jackknife": lambda: design("jackknife1").poststratify("~stype", TYPES),
    "raked_jackknife": lambda: design("jackknife1").rake(MARGINS),
}
ANALYSES = {
    "mean": lambda d: svy_mean("~api00 + awards", d),
    "total": lambda d: svy_total("~api.stu", d),
    "domain": lambda d: svy_mean("~api00", d.subset("meals > 40")),
    "by": lambda d: svy_mean("~api00", d, by="~awards"),
    "gaussian": lambda d: svy_glm("api00 ~ ell + stype", d),
    "logit": lambda d: svy_glm("awards ~ ell + meals", d, "binomial"),
}


@cache
def design(name):
    return DESIGNS[name]()


def agrees(result, case, rtol=1e-6):
    assert_allclose(result.coef(), R[case]["coef"], rtol=rtol)
    assert_allclose(result.se(), R[case]["se"], rtol=rtol)


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize("name", DESIGNS)
def test_every_design(name, analysis):
    agrees(ANALYSES[analysis](design(name)), f"{name} {analysis}")


@pytest.mark.parametrize("name", DESIGNS)
def test_degrees_of_freedom(name):
    assert design(name).df == R[f"{name} mean"]["df"]


@pytest.mark.parametrize("rule", ["remove", "certainty", "adjust", "average"])
def test_lonely_psu(rule):
    data = datasets.nhanes().query("not (SDMVSTRA in [75, 80] and SDMVPSU == 2)")
    lonely = SurveyDesign(data, "WTMEC2YR", "SDMVSTRA", "SDMVPSU", lonely_psu=rule)
    agrees(svy_mean("HI_CHOL", lonely), f"lonely {rule}")
    agrees(
        svy_mean("RIAGENDR", lonely.subset("SDMVSTRA < 85 & race == 2")), f"lonely domain {rule}"
    )


def test_raking_by_linearisation():
    """R's residuals here are an approximation of their own; test_influence has the exact check."""
    result = svy_mean("~api00 + meals", design("clus1").rake(MARGINS))
    assert_allclose(result.coef(), R["raked mean"]["coef"], rtol=1e-9)
    assert_allclose(result.se(), R["raked mean"]["se"], rtol=0.005)


def test_glm_tests():
    health = SurveyDesign(datasets.nhanes(), "WTMEC2YR", "SDMVSTRA", "SDMVPSU")
    fit = svy_glm("HI_CHOL ~ agecat + factor(race)", health, "binomial")
    expected = R["nhanes logit"]
    agrees(fit, "nhanes logit")
    assert fit.df == expected["df"]
    assert_allclose(fit.pvalue(), expected["p"], rtol=1e-5)
    test = fit.wald_test("~factor(race)")
    assert_allclose([test.statistic, test.pvalue], [expected["f"], expected["f_p"]], rtol=1e-6)
    adjusted = fit.wald_test("factor(race)", method="adjusted")
    assert (adjusted.df1, adjusted.df2) == (3, 14)
    assert_allclose(adjusted.statistic, expected["f"] * 14 / 16, rtol=1e-6)


@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("probit", "awards ~ ell + meals", {"family": "binomial", "link": "probit"}),
        ("poisson", "api.stu ~ stype + offset(log(enroll))", {"family": "poisson"}),
        ("gamma", "api00 ~ ell + meals", {"family": sm.families.Gamma(sm.families.links.Log())}),
        ("gamma inverse", "api00 ~ ell + meals", {"family": sm.families.Gamma(check_link=False)}),
        ("cloglog", "awards ~ ell", {"family": sm.families.Binomial(sm.families.links.CLogLog())}),
    ],
)
def test_families(case, formula, options):
    agrees(svy_glm(formula, design("strat"), **options), case)


def test_design_effects():
    strat = design("strat")
    assert_allclose(svy_mean("~api00 + awards", strat).deff(), R["deff mean"]["deff"])
    assert_allclose(svy_total("~enroll", strat).deff(), R["deff total"]["deff"])
    assert_allclose(svy_mean("~api00", strat, deff="replace").deff(), R["deff replace"]["deff"])


def test_contrasts():
    domains = svy_mean("~api00", design("clus1"), by="awards")
    agrees(domains.contrast({"awards[Yes]:api00": 1, "awards[No]:api00": -1}), "domain contrast")
    agrees(domains.contrast([-1, 1]), "domain contrast")
    agrees(svy_mean("~api00 + api99", design("clus1")).contrast("api00 / api99"), "ratio contrast")


@pytest.mark.parametrize("name", ["strat", "clus1", "brr"])
def test_quantiles(name):
    result, expected = svy_quantile("~api00", design(name)), R[f"{name} quantile"]
    agrees(result, f"{name} quantile")
    assert_allclose(result.confint().T, [expected["lower"], expected["upper"]])


def test_predict():
    new = pd.DataFrame({"ell": [5, 40, 95], "meals": [10, 50, 90], "stype": ["E", "M", "H"]})
    spline = svy_glm("awards ~ ns(ell, 3) + poly(meals, 2)", design("strat"), "binomial")
    assert_allclose(spline.predict(new, type="link")["estimate"], R["predict spline"], rtol=1e-6)
    found = svy_glm("awards ~ ell + stype", design("strat"), "binomial").predict(new)
    assert_allclose(
        found[["estimate", "se"]].T, [R["predict"]["coef"], R["predict"]["se"]], rtol=1e-6
    )


@pytest.mark.parametrize("formula", [case for case in R if "Surv" not in case and "~" in case])
def test_formulas_mean_what_they_do_in_r(formula):
    agrees(svy_glm(formula, design("strat")), formula)


@pytest.mark.parametrize("name", ["strat", "clus1", "jackknife1"])
def test_tests_and_ratios(name):
    d = design(name)
    test = sc.svy_chisq("~stype + awards", d)
    assert_allclose(
        [test.statistic, test.df1, test.df2, test.pvalue], R[f"{name} chisq"], rtol=1e-6
    )
    found = sc.svy_ttest("api00 ~ awards", d).tidy()[["estimate", "t", "p"]].iloc[0]
    assert_allclose(found, R[f"{name} ttest"], rtol=1e-6)
    agrees(sc.svy_ratio("~api.stu", "~enroll", d), f"{name} ratio")
    table = sc.svy_table_one("api00", d, by="stype").to_frame().iloc[0]
    assert_allclose(table["p"], R[f"{name} anova"], rtol=1e-6)
    assert_allclose(table["Overall", "sd"] ** 2, R[f"{name} variance"])


def test_ranks():
    # Equal weights, since R averages tied ranks without theirs.
    table = sc.svy_table_one("api00", design("clus1"), by="awards", median=True)
    assert_allclose(table.to_frame()["p"], R["rank"], rtol=1e-6)


def test_a_table_with_an_empty_cell():
    test = sc.svy_chisq("~stype + cut(meals, c(-1, 50, 90, 100))", design("clus1"))
    assert (test.table() == 0).any(axis=None)
    assert_allclose(
        [test.statistic, test.df1, test.df2, test.pvalue], R["chisq with an empty cell"]
    )


@pytest.mark.parametrize("method", ["beta", "logit"])
def test_intervals_of_proportions(method):
    found = sc.svy_prop("~ell > 30", design("clus1"), method=method).confint()
    assert_allclose(found.iloc[0], R[f"prop {method}"], rtol=1e-5)


@pytest.mark.parametrize("case", [case for case in R if " calibrated " in case])
def test_calibration_to_totals(case):
    name, _, kind = case.split()
    totals = {"(Intercept)": 6194, "stypeH": 755, "stype[M]": 1018, "api99": 3914069}
    options = {"raking": {"method": "raking"}, "bounded": {"bounds": (0.6, 1.6)}}.get(kind, {})
    result = svy_mean("api00", design(name).calibrate("~stype + api99", totals, **options))
    assert_allclose(result.coef(), R[case]["coef"], rtol=1e-8)
    # R linearises every method as the linear one; test_influence checks the exact derivative.
    if kind == "linear" or name == "jackknife1":
        assert_allclose(result.se(), R[case]["se"], rtol=1e-6)


def test_trimmed_weights():
    assert_allclose(design("clus2").trim_weights(100).weights, R["trimmed"])


@pytest.mark.parametrize("case", [case for case in R if "mcfadden" in R[case]])
def test_families_and_links_by_name(case):
    _, family, link = case.split()
    formula = f"{'awards' if family == 'binomial' else 'api00'} ~ stype + ell"
    fit = svy_glm(formula, design("strat"), family, link=link)
    agrees(fit, case, rtol=1e-5)
    residuals = [fit.residuals(kind)[:3] for kind in ("response", "working", "deviance")]
    assert_allclose(np.ravel(residuals), R[case]["residuals"], rtol=1e-5)
    assert_allclose(fit.glance().pseudo_r_squared, R[case]["mcfadden"], rtol=1e-6)
    if link == "logit":
        assert_allclose(list(map(fit.pseudo_r_squared, ("cox_snell", "nagelkerke"))), R["psrsq"])


def test_restricted_cubic_splines():
    agrees(svy_glm("api00 ~ rcs(api99, 4)", design("strat")), "rcs")


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("cem ATT", {}),
        ("cem ATE", {"estimand": "ATE"}),
        ("cem cutpoints", {"cutpoints": {"meals": [20, 50, 80], "ell": 3}}),
    ],
)
def test_coarsened_exact_matching(case, options):
    data = datasets.api("strat").assign(expected=R[case])
    rows = sc.svy_match(
        "~ awards | meals + ell + stype", SurveyDesign(data), method="cem", **options
    ).data
    assert rows.index.equals(data.index[data.expected > 0])
    scaled = rows.final_weight / rows.groupby("awards").final_weight.transform("mean")
    assert_allclose(scaled, rows.expected / rows.groupby("awards").expected.transform("mean"))


@pytest.mark.parametrize("method", [sc.svy_match, sc.svy_subclass])
def test_a_probit_score(method):
    schools = SurveyDesign(datasets.api("strat"))
    result = method("~ awards | api99 + meals + ell", schools, link="probit", compare=("No", "Yes"))
    scores = result.data.propensity.loc[:9]
    assert_allclose(scores, np.take(R["probit scores"], scores.index), rtol=1e-5)


def followed(design):
    return design.assign(
        time="meals %/% 5 + 1", entry="pmin(ell %/% 10, meals %/% 5)", event="awards == 'Yes'"
    )


@pytest.mark.parametrize("case", [case for case in R if case.startswith(("efron", "breslow"))])
def test_cox_models(case):
    ties, formula = case.split(" ", 1)
    agrees(sc.svy_cox(formula, followed(design("clus1")), ties=ties), case, rtol=1e-5)


@pytest.mark.parametrize("entry", ["", "entry, "])
def test_survival_curves(entry):
    formula = f"Surv({entry}time, event) ~ stype"
    curves = sc.svy_km(
        formula, followed(SurveyDesign(datasets.api("clus1"), "api.stu")), times=[4, 9]
    )
    assert_allclose(curves.coef(), R[f"curves {formula}"])
    assert_allclose(
        curves.median().coef(),
        np.array([np.nan if x == "NA" else x for x in R[f"medians {formula}"]]),
    )
    if not entry:
        assert_allclose(curves.rmst(9).coef(), R["restricted means"])
        test = sc.svy_km(formula, followed(design("clus1"))).logrank()
        assert_allclose(test.statistic * test.df1 * 14 / test.df2, R["logrank"])
