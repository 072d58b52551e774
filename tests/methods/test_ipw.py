"""Inverse probability weighting, plain and augmented."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.api import families

import svycausal as sc
from svycausal import (
    SurveyDesign,
    SvyCausalError,
    SvyCausalWarning,
    svy_direct,
    svy_glm,
    svy_ipw,
)
from tests.helpers import (
    BINARY,
    FORMULA,
    assert_same_result,
    clustered,
    covariance_by_derivatives,
    flat,
)
from tests.methods.by_hand import scores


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


def test_overlap_weights_need_no_outcome_model_where_there_is_no_overlap(design):
    design = design.assign(only="t == 1 & x1 > 1.5")
    result = svy_ipw("y ~ t | x2 + only", design, estimand="ATO", adjust="only")
    assert_allclose(
        result.coef(),
        svy_ipw("y ~ t | x2", design.subset("!only"), estimand="ATO").coef(),
        rtol=1e-6,
    )


def test_a_cap_keeps_every_row(data, design):
    free, capped = (sc.svy_ipw(FORMULA, design, estimand="ATT", cap=cap) for cap in (None, 0.95))
    factors = (free.data.final_weight / data.w)[data.t == 0]
    weights = data.w[data.t == 0] * factors.clip(upper=factors.quantile(0.95))
    assert_allclose(capped.data.final_weight[data.t == 0], weights)
    assert capped.nobs == 600
    assert f"{1 - weights.sum() / (factors * data.w).sum():.1%} where t = 0" in flat(capped)
