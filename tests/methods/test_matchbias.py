"""The correction for match bias in imputed outcomes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from svycausal import (
    SurveyDesign,
    SvyCausalError,
    SvyCausalWarning,
    datasets,
    hot_deck,
    svy_glm,
    svy_matchbias,
)
from tests.helpers import clustered, covariance_by_derivatives, flat

MODEL, CELLS = "y ~ t + x1 + x2 + f", "f + old"


@pytest.fixture
def data(data):
    silent = np.random.default_rng(1).random(len(data)) < 0.25 + 0.1 * np.tanh(data.x1)
    rows = hot_deck(data.assign(old=data.x2 > 40, flag=silent), "y", CELLS, missing="flag")
    return rows.drop(columns=["y_imputed", "y_donor"])


def regressors(data):
    return np.c_[np.ones(len(data)), data.t, data.x1, data.x2, data.f == "b", data.f == "c"].astype(
        float
    )


def cell_means(data, values, counts=1.0):
    weights = pd.Series(counts * ~data.flag.to_numpy(), data.index)
    sums = (
        pd.DataFrame(values, data.index)
        .mul(weights, axis=0)
        .groupby([data.f, data.old])
        .transform("sum")
    )
    return sums.div(weights.groupby([data.f, data.old]).transform("sum"), axis=0).to_numpy()


def correction_matrix(data):
    """Equation (16) as printed, on the slopes."""
    z = regressors(data)[:, 1:]
    shares = (data.w / data.w.sum()).to_numpy()
    silent = data.flag.to_numpy()
    error, centred = (z - cell_means(data, z)) * silent[:, None], z - shares @ z
    return np.linalg.inv(
        np.eye(5) - np.linalg.solve((centred.T * shares) @ centred, (centred.T * shares) @ error)
    )


@pytest.mark.parametrize("replicate", [False, True])
def test_equation_16_and_the_papers_variance(replicate, data, design):
    design = design.as_replicates() if replicate else design
    full, a = svy_glm(MODEL, design), correction_matrix(data)
    result = svy_matchbias(MODEL, design, "flag", CELLS, variance="paper")
    assert_allclose(result.coef().iloc[1:], a @ full.coef().iloc[1:])
    assert_allclose(
        result.vcov().iloc[1:, 1:], a @ full.vcov().iloc[1:, 1:].to_numpy() @ a.T, rtol=1e-6
    )


@pytest.mark.parametrize("replicate", [False, True])
def test_the_other_four_fits(replicate, data, design):
    design = design.as_replicates() if replicate else design
    fits = svy_matchbias(MODEL, design, "flag", CELLS).fits
    for name, rows in (
        ("full", design),
        ("imputed", design.subset("flag")),
        ("respondents", design.subset("!flag")),
    ):
        assert_allclose(
            fits[name].tidy().iloc[:, :2], svy_glm(MODEL, rows).tidy().iloc[:, :2], rtol=1e-6
        )
    z, probit = regressors(data), sm.families.Binomial(sm.families.links.Probit())
    chance = sm.GLM(1 - data.flag, z, probit, var_weights=data.w).fit(tol=1e-13).mu
    assert_allclose(
        fits["ipw"].coef(), sm.WLS(data.y, z, data.w * ~data.flag / chance).fit().params, rtol=1e-6
    )


def test_external_donors_carry_the_cell_means(data, design):
    def corrected(frame):
        z = regressors(frame)
        borrowed = np.where(
            frame.flag.to_numpy()[:, None], cell_means(frame, z, frame.factor.to_numpy()), z
        )
        return np.linalg.solve((z.T * frame.w.to_numpy()) @ borrowed, z.T @ (frame.w * frame.y))

    result = svy_matchbias(MODEL, design, "flag", CELLS, donors="external")
    assert_allclose(result.vcov(), covariance_by_derivatives(corrected, data), rtol=1e-4)


def test_reweighting_carries_the_response_model(data, design):
    expected = covariance_by_derivatives(
        lambda d: svy_matchbias(MODEL, clustered(d), "flag", method="ipw").coef(), data
    )
    assert_allclose(svy_matchbias(MODEL, design, "flag", method="ipw").vcov(), expected, rtol=1e-4)


def test_copies_add_no_information():
    """With one respondent in each cell, two copies of it leave the mean's variance as it was."""
    y = np.random.default_rng(0).normal(size=300)
    frame = pd.DataFrame(
        {"y": np.tile(y, 3), "cell": np.tile(np.arange(300), 3), "flag": np.arange(900) >= 300}
    )
    result = svy_matchbias("y ~ 1", SurveyDesign(frame), "flag", "cell")
    assert_allclose(result.se(), y.std() / np.sqrt(300), rtol=1e-3)
    assert_allclose(result.fits["full"].se(), y.std() / np.sqrt(900), rtol=1e-3)


@pytest.mark.parametrize("donors", ["sample", "external"])
def test_a_jackknife_is_close_to_linearisation(donors, design):
    linear, refitted = (
        svy_matchbias(MODEL, d, "flag", CELLS, donors=donors)
        for d in (design, design.as_replicates())
    )
    assert_allclose(refitted.se(), linear.se(), rtol=0.08)
    assert_allclose(
        *(r.difference("full", "corrected").se()["x1"] for r in (refitted, linear)), rtol=0.08
    )


def population(frame, outcome, cell):
    """Each row three times as a respondent, and once imputed with its cell's mean: p = 1/4."""
    frame = frame.assign(y=outcome, cell=cell, flag=0)
    imputed = frame.assign(y=frame.groupby("cell").y.transform("mean"), flag=1)
    return SurveyDesign(pd.concat([frame] * 3 + [imputed]))


def biased_and_corrected(formula, design):
    fits = svy_matchbias(formula, design, "flag", "cell").fits
    return fits["full"].coef().to_numpy(), fits["corrected"].coef().to_numpy()


def test_section_3_3_a_non_match_dummy():
    z = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1, 1], "union": [0, 0, 1, 0, 1, 1, 1]})
    biased, corrected = biased_and_corrected(
        "y ~ x + union", population(z, 1 + 0.5 * z.x + 0.2 * z.union, z.x)
    )
    assert_allclose([biased[2], *corrected], [0.2 * 0.75, 1, 0.5, 0.2])


def test_section_3_5_merged_categories():
    z, beta = pd.DataFrame({"k": [0, 0, 1, 2, 2, 2, 3, 3]}), np.array([0, 0.1, 0.3, 0.7])
    biased, corrected = biased_and_corrected(
        "y ~ factor(k)", population(z, 1 + beta[z.k], z.k >= 2)
    )
    low, high = 0.1 / 3, 0.3 * 0.6 + 0.7 * 0.4
    assert_allclose(biased, [1 + low / 4, 0.75 * 0.1, *(0.75 * beta[2:] + (high - low) / 4)])
    assert_allclose(corrected, [1, *beta[1:]])


def test_section_3_6_an_ordinal_variable():
    z = pd.DataFrame({"age": np.arange(18.0, 60)})
    biased, corrected = biased_and_corrected("y ~ age", population(z, 1 + 0.02 * z.age, z.age > 30))
    assert_allclose(
        [biased[1], *corrected],
        [0.02 * (1 - (1 - np.corrcoef(z.age, z.age > 30)[0, 1] ** 2) / 4), 1, 0.02],
    )


def test_section_3_7_sheepskins():
    z = pd.DataFrame({"years": np.arange(8.0, 19)}).assign(degree=lambda d: (d.years > 11) * 1)
    biased, corrected = biased_and_corrected(
        "y ~ degree + years", population(z, 1 + 0.1 * z.degree + 0.05 * z.years, z.degree)
    )
    moments = np.cov(z.degree, z.years)
    assert_allclose(
        [*biased[1:], *corrected],
        [0.1 + moments[0, 1] / moments[0, 0] * 0.05 / 4, 0.05 * 0.75, 1, 0.1, 0.05],
    )


def test_no_correction_when_the_cells_match_every_regressor(design):
    result = svy_matchbias("y ~ f * old", design, "flag", CELLS)
    assert_allclose(result.coef(), result.fits["full"].coef())
    assert set(result.matching()["matched"]) == {"exactly"}


def test_the_summarys_parts():
    design = SurveyDesign(datasets.simulated_cps(), "weight")
    result = svy_matchbias(
        "lnwage ~ union | female + educ + poly(age, 2) + sector",
        design,
        "imputed == 1",
        "female + age6 + educ3",
    )
    assert (
        result.coef().index[0] == "union"
        and abs(result.coef()["union"] - 0.2) < 3 * result.se()["union"]
    )
    assert result.matching()["matched"].tolist() == [
        "not at all",
        "exactly",
        "coarsely",
        "coarsely",
        "not at all",
    ]
    assert result.ratios().loc["union", ("p", "full / corrected")] < 1e-6
    assert (
        result.ratios().loc["union", ("ratio", "full / ipw")]
        == result.fits["full"].coef()["union"] / result.fits["ipw"].coef()["union"]
    )
    levels = np.r_[0, result.coef().filter(like="sector")]
    assert_allclose(
        result.dispersion().loc["sector", "corrected"], np.abs(levels - levels.mean()).mean()
    )
    assert (
        f"{result.difference('ipw', 'corrected').wald_test(method='adjusted').statistic:.2f}"
        in str(result)
    )


def test_differences_use_the_joint_covariance(data, design):
    def difference(frame):
        return (
            svy_glm(MODEL, clustered(frame)).coef()
            - svy_glm(MODEL, clustered(frame).subset("!flag")).coef()
        )

    found = svy_matchbias(MODEL, design, "flag", method="full").difference("full", "respondents")
    assert_allclose(found.vcov(), covariance_by_derivatives(difference, data), rtol=1e-4)


def test_a_cell_without_respondents_falls_back(data):
    lonely = data.flag & (data.index < 30)
    data = data.assign(rare=lonely)
    result = svy_matchbias(MODEL, clustered(data), "flag", CELLS + " + rare")
    assert_allclose(result.coef(), svy_matchbias(MODEL, clustered(data), "flag", CELLS).coef())
    assert f"{lonely.sum()} imputed rows fell back" in flat(result)


def test_warnings_and_refusals(data, design, recwarn):
    svy_matchbias(MODEL, design.subset("old"), "flag", CELLS)
    assert not recwarn
    with pytest.warns(SvyCausalWarning, match="may be their donors"):
        svy_matchbias(MODEL, design.subset("x1 > 0"), "flag", CELLS)
    with pytest.warns(SvyCausalWarning, match="needs cells=.*'ipw'"):
        assert list(svy_matchbias(MODEL, design, "flag").fits) == [
            "full",
            "imputed",
            "respondents",
            "ipw",
        ]
    with pytest.warns(SvyCausalWarning, match="compare= leave out"):
        svy_matchbias("y ~ f | x1", design, "flag", "old", compare=("a", "b"))
    with pytest.raises(SvyCausalError, match="values 0, 4"):
        svy_matchbias(MODEL, design.assign(code="4 * flag"), "code", CELLS)
    with pytest.raises(SvyCausalError, match="near-singular in rare"):
        svy_matchbias(MODEL + " + rare", design.assign(rare="flag & x1 > 1"), "flag", CELLS)


def test_panels_use_those_who_responded_twice(design):
    design = design.assign(second="x2 %% 5 == 0")
    with pytest.warns(SvyCausalWarning, match="does not apply to a change"):
        result = svy_matchbias("y - x1 ~ t", design, ["flag", "second"], CELLS)
    assert_allclose(result.coef(), svy_glm("y - x1 ~ t", design.subset("!flag & !second")).coef())
    assert "corrected" not in result.fits and "by wave" in flat(result)


def test_profile(design):
    expected = svy_glm("y ~ f * flag + t + x1 + x2", design).contrast(
        {"f[c]": 1, "flag": 1, "f[c]:flag": 1}
    )
    found = svy_matchbias(MODEL, design, "flag", CELLS).profile("f").loc[("imputed", "c")]
    assert_allclose(found.iloc[:2], expected.tidy().iloc[0, :2])
