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
    svy_direct,
    svy_glm,
    svy_ipw,
    svy_match,
    svy_mean,
    svy_quantile,
    svy_regress,
    svy_subclass,
)
from tests.helpers import (
    BINARY,
    FORMULA,
    assert_same_result,
    clustered,
    covariance_by_derivatives,
    flat,
    simulated,
)


def scores(data, weights=None):
    weights = data.w if weights is None else weights
    return (
        smf.glm("t ~ x1 + x2 + f", data, family=families.Binomial(), var_weights=weights)
        .fit(tol=1e-12)
        .mu
    )


@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATC", "ATO"])
def test_weighting_by_hand(estimand, data, design):
    e = scores(data)
    weights = (
        data.w
        * {"ATE": 1, "ATT": e, "ATC": 1 - e, "ATO": e * (1 - e)}[estimand]
        / np.where(data.t, e, 1 - e)
    )
    expected = svy_glm("y ~ t", clustered(data.assign(w=weights)))
    result = svy_ipw(FORMULA, design, estimand=estimand, variance="paper")
    assert_allclose(
        [result.coef()["y"], result.se()["y"]], [expected.coef()["t"], expected.se()["t"]]
    )
    assert_allclose(result.data["final_weight"], weights)
    assert_same_result(svy_ipw(FORMULA, design.assign(e=e), estimand=estimand, scores="e"), result)


def test_equations_2_2_and_3_1(data, design):
    e, shares = scores(data), data.w / data.w.sum()
    first, second = shares @ (data.t * data.y / e), shares @ ((1 - data.t) * data.y / (1 - e))
    assert_allclose(svy_ipw(FORMULA, design, normalize=False).coef(), first - second)
    result = svy_direct(FORMULA, clustered(data.assign(y=data.y.where(data.t == 1))))
    assert_allclose(result.coef(), first)
    assert result.nobs == len(data)
    assert_allclose(
        svy_direct(FORMULA, design, normalize=True).coef(), first / (shares @ (data.t / e))
    )


def test_an_unweighted_score_still_varies_with_the_sample(data, design):
    def effect(frame):
        e = scores(frame, frame.factor)
        return np.average(frame.y, weights=frame.w * frame.t / e) - np.average(
            frame.y, weights=frame.w * (1 - frame.t) / (1 - e)
        )

    assert_allclose(
        svy_ipw(FORMULA, design, ps_weights="unweighted").vcov(),
        covariance_by_derivatives(effect, data),
        rtol=1e-4,
    )


def test_an_intercept_alone_gives_the_sample_mean(data, design):
    assert_same_result(svy_direct("y ~ t | 1", design), svy_mean("y", design.subset("t == 1")))
    selected = data.y[data.t == 1]
    result = svy_direct("y ~ t | 1", design.unweighted(), variance="paper")
    assert_allclose(result.se() ** 2, (1 - data.t.mean()) * selected.var() / len(selected))


@pytest.mark.parametrize("replicate", [False, True])
def test_a_saturated_model_is_post_stratification(replicate, data):
    rows, counts = data[data.t == 1], {"a": 2000, "b": 1000, "c": 3000}
    design = clustered(rows).as_replicates() if replicate else clustered(rows)
    expected = svy_mean("y + x1", design.poststratify("f", counts))
    assert_allclose(svy_direct("y ~ f", design, population=counts).design.weights.sum(), 6000)
    with pytest.raises(SvyCausalError, match="no column 'tt'"):
        svy_direct("y ~ tt | f", design, population=counts)
    for formula, link in (("y + x1 ~ f", "logit"), ("y + x1 ~ t | f", "probit")):
        assert_same_result(
            svy_direct(formula, design, population=counts, link=link), expected, rtol=1e-6
        )


def test_the_conditional_variance_of_post_stratification(data):
    cells = data[data.t == 1].groupby("f").y.agg(["mean", "var", "size"])
    sizes = data.groupby("f").size()
    shares = sizes / len(data)
    expected = [
        shares @ cells["mean"],
        np.sqrt(shares**2 @ ((1 - cells["size"] / sizes) * cells["var"] / cells["size"])),
    ]
    whole = svy_direct("y ~ t | f", SurveyDesign(data), variance="paper")
    counted = svy_direct(
        "y ~ f", SurveyDesign(data[data.t == 1]), population=sizes, variance="paper"
    )
    assert_allclose([whole.tidy().iloc[0, :2], counted.tidy().iloc[0, :2]], [expected] * 2)


def test_counts_stand_in_for_the_rows_even_with_empty_subclasses(data):
    table = data.groupby(["f", "x2"]).size().reset_index(name="people")
    whole = svy_direct("y ~ t | f + x2", SurveyDesign(data), variance="paper")
    counted = svy_direct(
        "y ~ f + x2", SurveyDesign(data[data.t == 1]), population=table, variance="paper"
    )
    assert_same_result(counted, whole)
    empty = (data.groupby(["f", "x2"]).t.sum() == 0).sum()
    assert (
        counted.glance().loc[0, "empty_subclasses"]
        == whole.glance().loc[0, "empty_subclasses"]
        == empty
        > 0
    )
    assert_allclose(counted.probabilities("f"), whole.probabilities("f"))
    with pytest.raises(SvyCausalError, match="saturated"):
        svy_direct("y ~ f * factor(x2)", SurveyDesign(data[data.t == 1]), population=table)
    with pytest.raises(SvyCausalError, match="not shares"):
        svy_direct("y ~ f", SurveyDesign(data), population={"a": 0.2, "b": 0.3, "c": 0.5})


def test_an_estimated_score_beats_the_true_one_and_the_conditional_variance_fits():
    rng = np.random.default_rng(0)
    population = pd.DataFrame({"x": rng.normal(size=1000)}).assign(
        y=lambda d: 3 + d.x + rng.normal(size=1000)
    )
    chance, true, fitted = expit(0.5 * population.x), [], []
    for _ in range(200):
        z = rng.random(1000) < chance
        true.append((z * population.y / chance).mean())
        fitted.append(
            svy_direct("y ~ z | x", SurveyDesign(population.assign(z=z)), variance="paper").tidy()
        )
    fitted = pd.concat(fitted)
    assert fitted.estimate.std() < 0.5 * np.std(true)
    assert 0.85 < fitted.se.mean() / fitted.estimate.std() < 1.15


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
@pytest.mark.parametrize(("score", "outcome"), [("x + I(x^2)", "x"), ("x", "x + I(x^2)")])
def test_the_augmented_estimator_survives_one_wrong_model(estimand, score, outcome):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 50_000)
    t = rng.random(len(x)) < expit(0.3 * x + 0.5 * x**2 - 1)
    design = SurveyDesign(
        pd.DataFrame({"x": x, "t": t, "y": t + x + x**2 + rng.normal(size=len(x))})
    )
    result = svy_ipw(f"y ~ t | {score}", design, estimand=estimand, adjust=outcome)
    assert abs(result.coef()["y"] - 1) < 3 * result.se()["y"] < 0.06
    assert svy_ipw("y ~ t | x", design, estimand=estimand, adjust="x").coef()["y"] > 1.5


def test_a_binary_outcome_is_augmented_by_a_logit(data, design):
    controls, odds = data[data.t == 0], (lambda e: e / (1 - e))(scores(data))
    residuals = data.yb - smf.glm(
        "yb ~ x1", controls, family=families.Binomial(), var_weights=controls.w
    ).fit().predict(data)
    expected = np.average(residuals, weights=data.w * data.t) - np.average(
        residuals, weights=data.w * (1 - data.t) * odds
    )
    assert_allclose(svy_ipw(BINARY, design, estimand="ATT", adjust="x1").coef(), expected)


@pytest.mark.parametrize(
    ("outcome", "family"), [("y", families.Gaussian()), ("yb", families.Binomial())]
)
def test_augmented_residuals_count_as_if_left_out(outcome, family, data):
    """With equal scores the ATT is a regression's, and the controls' part of its variance HC3."""
    treated, controls = data[data.t == 1], data[data.t == 0]
    fit = smf.glm(f"{outcome} ~ x1 + x2", controls, family=family).fit(tol=1e-12)
    predicted = fit.predict(treated)
    columns = np.column_stack([np.ones(len(treated)), treated.x1, treated.x2])
    gradient = family.variance(predicted.to_numpy()) @ columns / len(treated)
    left_out = fit.resid_response / (1 - fit.get_hat_matrix_diag())
    gaps = treated[outcome] - predicted
    influence = np.concatenate(
        [
            (gaps - gaps.mean()) / len(treated),
            -left_out * (fit.model.exog @ fit.normalized_cov_params.to_numpy() @ gradient),
        ]
    )
    design = SurveyDesign(data.assign(e=0.5))
    result = svy_ipw(f"{outcome} ~ t | x1 + x2", design, estimand="ATT", scores="e", adjust=True)
    assert_allclose(result.se(), np.sqrt(len(data) * influence.var(ddof=1)), rtol=1e-6)


def test_distributions(data, design):
    result = svy_direct("x2 + y ~ t | x1 + f", design)
    below = svy_direct("x2 <= 30 ~ t | x1 + f", design, normalize=True)
    found = result.cdf(at=[30, 64])
    assert_allclose(
        found.iloc[0, :3], [below.unadjusted().coef().iloc[0], *below.tidy().iloc[0, :2]]
    )
    assert_allclose(found.iloc[1, :2], 1)
    quantiles = result.quantiles(outcome="y")
    assert_allclose(quantiles["adjusted"], svy_quantile("y", result.design).coef())
    assert_allclose(quantiles["unadjusted"], svy_quantile("y", design.subset("t == 1")).coef())
    chances = svy_glm("t ~ x1 + f", design, "binomial").predict()["estimate"]
    assert_allclose(
        result.probabilities("f")[["min", "max"]], chances.groupby(data.f).agg(["min", "max"])
    )


def test_many_outcomes_share_one_set_of_weights(data):
    items = pd.DataFrame(np.random.default_rng(0).random((len(data), 120)) < 0.5).add_prefix("item")
    design, names = SurveyDesign(pd.concat([data, items], axis=1), "w"), " + ".join(items)
    for method in (svy_direct, svy_ipw):
        together = method(f"{names} ~ t | x1", design).contrast({"item3": 1, "item7": -1})
        assert_same_result(together, method("item3 - item7 ~ t | x1", design))


def test_extreme_weights_and_no_overlap(data):
    design = clustered(
        data.assign(
            e=np.where(data.index == data.t.idxmax(), 0.001, 0.4),
            only=(data.t == 1) & (data.x1 > 1.5),
        )
    )
    with pytest.warns(SvyCausalWarning, match="extreme where t = 1"):
        svy_ipw(FORMULA, design, scores="e")
    with pytest.raises(SvyCausalError, match="only gives their group away"):
        svy_ipw("y ~ t | x2 + only", design)
    trimmed = svy_ipw("y ~ t | x2 + only", design, trim=0.01)
    assert_allclose(trimmed.coef(), svy_ipw("y ~ t | x2", design.subset("!only")).coef(), rtol=1e-6)
    assert "changed" in flat(trimmed)


def test_heavy_rows_that_were_not_drawn_bring_a_warning():
    """Half the rows have a chance of 0.01, and none of them is in the first group."""
    frame = pd.DataFrame({"e": np.repeat([0.5, 0.01], 200), "t": np.arange(400) < 100})
    design = SurveyDesign(frame.assign(y=np.arange(400) % 7, x=np.arange(400) % 3))
    implied = 100 / (frame.e.mean() * (1 / frame.e).mean())
    with pytest.warns(SvyCausalWarning, match=f"size of {implied:.0f}, though .* give 100"):
        svy_ipw("y ~ t | x", design, scores="e")
    for estimand in ("ATT", "ATO"):
        assert "counterpart" not in flat(
            svy_ipw("y ~ t | x", design, scores="e", estimand=estimand)
        )


def test_direct_adjustment_warns_of_a_population_beyond_the_selected_rows():
    x = np.repeat([0, 1, 6], 200)
    selected = np.arange(600) % 200 < np.repeat([100, 50, 0], 200)
    design = SurveyDesign(pd.DataFrame({"x": x, "t": selected, "y": np.arange(600) % 7}))
    counts = pd.DataFrame({"x": [0, 1, 6], "count": 200})
    with pytest.warns(SvyCausalWarning, match="almost no counterpart"):
        svy_direct("y ~ t | x", design)
    with pytest.warns(SvyCausalWarning, match="almost no counterpart"):
        svy_direct("y ~ t | x", design, population=counts)
    assert "counterpart" not in flat(svy_direct("y ~ t | x", design.subset("x < 6")))


def test_the_robustness_value_is_the_strength_that_removes_the_effect():
    """Build a confounder that explains exactly that share of both residuals, and adjust for it."""
    data = simulated()
    found = (
        svy_regress(FORMULA, clustered(data), interactions=False).sensitivity().to_frame().loc["y"]
    )
    rows = data.assign(noise=np.sin(np.arange(len(data))))
    residuals = (
        smf.wls(f"{lhs} x1 + x2 + f", rows, weights=rows.w).fit().resid
        for lhs in ("t ~", "y ~ t +", "noise ~ y + t +")
    )
    group, outcome, noise = (r / np.sqrt(np.average(r**2, weights=rows.w)) for r in residuals)
    share = found.robustness_value
    rows["u"] = share**0.5 * group + (1 - share) ** 0.5 * (
        share**0.5 * outcome + (1 - share) ** 0.5 * noise
    )
    assert abs(svy_glm("y ~ t + x1 + x2 + f + u", clustered(rows)).coef()["t"]) < 1e-9
    assert 0 < found.robustness_value_limit < share


@pytest.mark.parametrize("method", [svy_subclass, svy_match, svy_ipw, svy_regress])
def test_every_effect_estimator_has_e_values(method, design):
    ratio = method(BINARY, design, effect="risk_ratio")
    found = method("yb + y ~ t | x1 + x2 + f", design).sensitivity(level=0.5).to_frame()
    # At the E-value, the bounding factor E^2 / (2E - 1) equals the ratio.
    values = found.loc["yb", ["e_value", "e_value_limit"]]
    assert_allclose(
        values**2 / (2 * values - 1), [ratio.coef()["yb"], ratio.confint(0.5)["lower"]["yb"]]
    )
    assert 0.2 < found.loc["y", "robustness_value"] < 0.6
    assert (
        method(BINARY, design).sensitivity(level=1 - 1e-12).to_frame().loc["yb", "e_value_limit"]
        == 1
    )


def test_a_selected_row_without_an_outcome_stays_in_the_population(data):
    design = clustered(data.assign(z=data.y.mask(data.x1 > 1)))
    with pytest.warns(SvyCausalWarning, match="no value for z, and counted as not selected"):
        result = svy_direct("x2 + f + z ~ t | x1", design)
    assert_same_result(result, svy_direct("x2 + f + z ~ t & !is.na(z) | x1", design))
    assert result.nobs == len(data)


def test_overlap_weights_need_no_outcome_model_where_there_is_no_overlap(design):
    design = design.assign(only="t == 1 & x1 > 1.5")
    result = svy_ipw("y ~ t | x2 + only", design, estimand="ATO", adjust="only")
    assert_allclose(
        result.coef(),
        svy_ipw("y ~ t | x2", design.subset("!only"), estimand="ATO").coef(),
        rtol=1e-6,
    )


def test_no_events_give_no_e_value(design):
    assert "there is no ratio" in flat(
        svy_ipw("yb * t ~ t | x1", design, adjust=True).sensitivity()
    )
