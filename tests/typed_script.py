"""A user's script. The tests run it, and .ci/run checks it with mypy --strict."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from typing_extensions import assert_type

import svycausal as sc

BY = "south"
WAGE = "lwage ~ black | educ + exper"


def describe(design: sc.SurveyDesign) -> None:
    means = sc.svy_mean("~ lwage + educ", design, by=BY, deff=True)
    assert_type(means, sc.DescriptiveResult)
    assert_type(means[1].deff(), pd.Series)
    assert_type(means.heterogeneity("educ"), sc.WaldTest)
    assert_type(sc.svy_total("~ black", design, by=BY)[0], sc.DescriptiveResult)
    assert_type(sc.svy_prop("~ black", design, by=BY)[0], sc.ProportionResult)
    assert_type(sc.svy_quantile("~ wage", design, [0.25, 0.5], by=BY)[0], sc.QuantileResult)
    assert_type(sc.svy_ratio("~ wage", "~ educ", design, by=BY)[0], sc.RatioResult)
    assert_type(sc.svy_ttest("lwage ~ black", design, by=BY)[0], sc.TTestResult)
    assert_type(sc.svy_table_one("~ educ + exper", design, by="black").to_latex(), str)

    tables = sc.svy_chisq("~ black + high_wage", design, by=BY)
    assert_type(tables.table("row"), pd.DataFrame)
    assert_type(tables[1].test, sc.WaldTest)
    assert_type(tables[1].pvalue < 0.05, bool)


def regress(design: sc.SurveyDesign) -> None:
    logit = sc.svy_glm("high_wage ~ black + educ", design, family="binomial", by=BY)
    assert_type(logit.exponentiate(), sc.GLMResult)
    assert_type(logit.subgroups, dict[Hashable, sc.GLMResult])
    assert_type(logit.margins("black")[1], sc.MarginsResult)
    assert_type(logit.marginal_effects("educ").heterogeneity().pvalue, float)
    assert_type(logit.predict(), pd.DataFrame)
    assert_type(logit[1].pseudo_r_squared("nagelkerke"), float)
    assert_type(logit[1].wald_test("educ", method="adjusted").df2, float | None)
    assert_type(sc.svy_weight_test("lwage ~ educ", design, by=BY)[0].design_test, sc.WaldTest)


def follow_up(design: sc.SurveyDesign) -> None:
    curves = sc.svy_km("Surv(months, left) ~ black", design, times=[6, 12], by=BY)
    assert_type(curves[0].logrank(), sc.WaldTest)
    assert_type(curves.rmst(12).nobs, int)
    assert_type(curves.at_risk([6]), pd.DataFrame)
    cox = sc.svy_cox("Surv(months, left) ~ black + educ", design, by=BY)
    assert_type(cox.exponentiate()[1], sc.CoxResult)
    assert_type(cox.proportional_hazards(), sc.Report)


def estimate_effects(design: sc.SurveyDesign) -> None:
    weighted = sc.svy_ipw(WAGE, design, estimand="ATT", by=BY)
    assert_type(weighted[1], sc.IPWResult)
    assert_type(weighted.balance("~ I(educ^2)"), sc.Balance)
    assert_type(weighted.balance().sizes, pd.DataFrame)
    assert_type(weighted.means().coef(), pd.Series)
    assert_type(weighted.sensitivity(), sc.Report)
    assert_type(weighted.design, sc.SurveyDesign)

    matched = sc.svy_match(WAGE, design, replace=True, by=BY)
    assert_type(matched[0], sc.MatchResult)
    assert_type(matched.pairs, pd.DataFrame)
    assert_type(sc.svy_subclass(WAGE, design, subclasses=3, by=BY)[0], sc.SubclassResult)
    regression = sc.svy_regress(WAGE, design, by=BY)
    assert_type(regression[1].interaction_test(), sc.WaldTest)
    assert_type(sc.svy_direct(WAGE, design, by=BY)[1], sc.DirectResult)
    assert_type(sc.svy_match_variants(WAGE, design).adjusted, dict[str, sc.MatchResult])

    by_method = {"ipw": weighted[1], "regress": regression[1]}
    joint = sc.svy_joint(by_method)
    assert_type(joint, sc.JointResult)
    assert_type(joint.contrast("ipw:lwage - regress:lwage").wald_test().statistic, float)
    assert_type(sc.svy_joint(weighted.subgroups), sc.JointResult)
    assert_type(sc.svy_table(by_method), sc.ResultsTable)
    assert_type(sc.svy_table([weighted, matched]).summary(digits=2), sc.Report)


def decompose(design: sc.SurveyDesign) -> None:
    oaxaca = sc.svy_oaxaca(WAGE, design, by=BY)
    assert_type(oaxaca[0], sc.OaxacaResult)
    assert_type(oaxaca[0].contrast("explained / gap").df, float)
    assert_type(sc.svy_fairlie("high_wage ~ black | educ", design, by=BY)[0], sc.FairlieResult)
    assert_type(sc.svy_dfl(WAGE, design, statistics=["mean"], by=BY).balance(), sc.Balance)
    tested = sc.svy_heckman("IQ ~ educ", design, selection="~ educ + black", by=BY)
    assert_type(tested[0], sc.HeckmanResult)
    assert_type(sc.svy_concentration("wage ~ educ", design, by=BY)[0], sc.ConcentrationResult)
    bias = sc.svy_matchbias(WAGE, design, imputed="copied", cells="I(educ > 12)", by=BY)
    assert_type(bias[1], sc.MatchBiasResult)
    assert_type(bias.fits["respondents"].to_markdown(), str)


def write_a_paper(design: sc.SurveyDesign) -> None:
    design = design.assign(size="ntile(educ, 3)").label(size="Schooling", south={1: "South"})
    assert_type(design.flow(), sc.Flow)
    fit = sc.svy_cox("Surv(months, left) ~ size + exper", design)
    assert_type(fit.trend("size").nobs, int)
    assert_type(fit.margins("exper", reference=8), sc.DoseResponseResult)
    assert_type(sc.svy_table({"Model 1": fit}, style="medical"), sc.ResultsTable)
    table = sc.svy_subgroups(sc.svy_glm, "lwage ~ educ", design, by=["south"], family="gaussian")
    assert_type(table["Overall"].nobs, int)
    assert_type(fit.concordance(), sc.Result)
    assert_type(sc.svy_glm("size ~ exper", design, "ordinal"), sc.CategoricalResult)
    assert_type(sc.svy_glm("south ~ exper", design, "binomial").auc(), sc.AUCResult)


if TYPE_CHECKING:

    def mistakes(design: sc.SurveyDesign) -> None:
        """Each line must be an error, since --strict reports an ignore that is not needed."""
        sc.svy_ipw(WAGE, design, by=BY).logrank()  # type: ignore[attr-defined]
        sc.svy_ipw(WAGE, design, by=BY)[0].balance().size()  # type: ignore[attr-defined]
        sc.svy_ipw(WAGE, design, estimand="all")  # type: ignore[arg-type]
        sc.svy_joint({"design": design})  # type: ignore[dict-item]


def main() -> None:
    men = sc.datasets.card()
    rng = np.random.default_rng(0)
    men = men.assign(
        high_wage=men.wage > men.wage.median(),
        months=rng.exponential(12, len(men)),
        left=rng.random(len(men)) < 0.7,
        copied=rng.random(len(men)) < 0.2,
    )
    design = sc.SurveyDesign(men, weights="weight").subset("exper > 2")
    assert_type(design, sc.SurveyDesign)
    for analysis in (describe, regress, follow_up, estimate_effects, decompose, write_a_paper):
        analysis(design)


if __name__ == "__main__":
    main()
