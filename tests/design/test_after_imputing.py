"""What is done to an imputed design: nested pooling, quantile groups and `unweighted`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import svycausal as sc

QUARTILES = "cut(x1, quantile(x1, c(0, 0.25, 0.5, 0.75, 1)), include.lowest = TRUE)"


@pytest.fixture
def imputed(data):
    gaps = data.assign(x1=data.x1.mask(data.index % 3 == 0))
    return sc.SurveyDesign(gaps, "w").impute("~ y + t + x1 + x2", 4)


def frames(design):
    return [frame for _, frame in design.data.groupby("imputation")]


@pytest.fixture
def assessment(data):
    rng = np.random.default_rng(0)
    values = {f"pv{k}": data.y + rng.normal(0.1 * k, 2, len(data)) for k in range(3)}
    return sc.SurveyDesign(data.assign(**values, x1=data.x1.mask(data.index % 3 == 0)), "w")


@pytest.mark.parametrize("imputes_first", [False, True])
def test_imputations_do_not_count_as_plausible_values(assessment, imputes_first):
    values = assessment.plausible_values(score="pv[0-9]")
    nested = values.impute("~ score + x1 + t", 12)
    if imputes_first:
        nested = assessment.impute("~ pv0 + x1 + t", 12).plausible_values(score="pv[0-9]")
    for call in (
        lambda design: sc.svy_mean("score", design, by="f").tidy(),
        lambda design: sc.svy_glm("score ~ t + x2", design).margins("t").tidy(),
        lambda design: sc.svy_glm("score ~ t", design).contrast("t + Intercept").tidy(),
        lambda design: sc.svy_glm("score ~ t", design).predict(pd.DataFrame({"t": [0, 1]})),
        lambda design: sc.svy_joint({"a": sc.svy_mean("score", design)}).tidy(),
    ):
        assert_allclose(call(nested).select_dtypes("number"), call(values).select_dtypes("number"))
    found, expected = (sc.svy_glm("score ~ t + x2", d).wald_test() for d in (nested, values))
    assert_allclose([found.statistic, found.df2], [expected.statistic, expected.df2])


def test_nested_imputations_pool_by_their_own_rule(assessment):
    nested = assessment.plausible_values(score="pv[0-9]").impute("~ score + x1", 12)
    fits = [sc.svy_glm("score ~ x1", sc.SurveyDesign(frame, "w")) for frame in frames(nested)]
    slopes = np.array([fit.coef()["x1"] for fit in fits]).reshape(4, 3)
    between = (1 + 1 / 3) * slopes.mean(axis=0).var(ddof=1)
    within = (1 - 1 / 4) * slopes.var(axis=0, ddof=1).mean()
    total = np.mean([fit.se()["x1"] ** 2 for fit in fits]) + between + within
    design_df = fits[0].df
    observed_df = (design_df + 1) / (design_df + 3) * design_df * (1 - (between + within) / total)
    df = 1 / ((between / total) ** 2 / 2 + (within / total) ** 2 / 9 + 1 / observed_df)
    found = sc.svy_glm("score ~ x1", nested).tidy().loc["x1", ["estimate", "se", "df"]]
    assert_allclose(found, [slopes.mean(), np.sqrt(total), df])


@pytest.mark.parametrize("made", [lambda data: pd.qcut(data.x1, 4), QUARTILES])
def test_assigned_quartiles_are_four_groups(imputed, made):
    counts = imputed.assign(size=made).data["size"].value_counts(normalize=True, sort=False)
    assert list(counts.index) == ["1 of 4", "2 of 4", "3 of 4", "4 of 4"]
    assert_allclose(counts, 0.25, atol=0.01)


def test_quartiles_in_a_formula_are_four_groups(imputed):
    by_hand = imputed.assign(size=lambda data: pd.qcut(data.x1, 4, labels=False))
    for call in (
        lambda term, design: sc.svy_mean(term, design),
        lambda term, design: sc.svy_mean("y", design, by=term),
        lambda term, design: sc.svy_glm(f"y ~ {term}", design),
    ):
        assert_allclose(call(QUARTILES, imputed).tidy(), call("factor(size)", by_hand).tidy())
    assert "3 of 4" in str(sc.svy_table_one(f"~ {QUARTILES}", imputed, by="t"))
    assert len(imputed.groupby(QUARTILES)) == 4


def test_intervals_that_differ_between_imputations_are_refused(imputed):
    design = imputed.assign(size=lambda data: pd.qcut(data.x1, 4).astype(str))
    for options in ({"formula": "size"}, {"formula": "y", "by": "size"}):
        with pytest.raises(sc.SvyCausalError, match="size has other intervals"):
            sc.svy_mean(design=design, **options)


@pytest.mark.parametrize("narrowed", ["subset", "matched"])
def test_unweighted_keeps_each_versions_rows(imputed, narrowed):
    design = imputed.subset("x1 > 0")
    if narrowed == "matched":
        design = sc.svy_match("y ~ t | x1 + x2", imputed).design
    slopes = [np.polyfit(frame.t, frame.y, 1)[0] for frame in frames(design)]
    fit = sc.svy_glm("y ~ t", design.unweighted())
    assert_allclose(fit.coef()["t"], np.mean(slopes))
    with pytest.raises(sc.SvyCausalError, match="different rows"):
        fit.predict()
    with pytest.raises(sc.SvyCausalError, match="different rows"):
        design.unweighted().missing("~ x1")
