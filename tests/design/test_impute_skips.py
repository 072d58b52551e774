"""Items that not everyone was asked."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import svycausal as sc
from tests.helpers import said

FORMULA = "~ y + x + smoker + daily"
WHERE = {"daily": "smoker == 'yes'"}


def smokers(size=4000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    smokes = rng.random(size) < expit(x - 0.3)
    daily = np.where(smokes, np.round(15 + 3 * x + 3 * rng.normal(size=size)), np.nan)
    y = x + np.nan_to_num(daily) / 10 + rng.normal(size=size)
    data = pd.DataFrame({"y": y, "x": x, "smoker": np.where(smokes, "yes", "no"), "daily": daily})
    return data, rng


def summary(design):
    design = design.assign(total="ifelse(smoker == 'yes', daily, 0)")
    return np.r_[
        sc.svy_mean("~ I(smoker == 'yes') + I(total / 15)", design).coef(),
        sc.svy_mean("I(daily / 15)", design).coef(),
        sc.svy_glm("y ~ x + I(total / 15)", design).coef()[1:] / 3,
    ]


@pytest.mark.parametrize("lost_with_filter", [0, 0.5, 1])
@pytest.mark.parametrize("by", [None, "x > 0"])
def test_an_item_follows_its_imputed_filter(lost_with_filter, by):
    """Some who lack the filter still have the item, and so show that they smoke."""
    full, rng = smokers()
    lacks_filter = rng.random(len(full)) < 0.35
    lacks_item = rng.random(len(full)) < np.where(lacks_filter, lost_with_filter, 0.25)
    gaps = full.assign(smoker=full.smoker.mask(lacks_filter), daily=full.daily.mask(lacks_item))
    imputed, text = said(sc.SurveyDesign(gaps).impute, FORMULA, 5, where=WHERE, by=by)
    assert not text and "design.impute" not in str(sc.svy_mean("daily", imputed))
    assert imputed.data.daily.notna().equals(imputed.data.smoker == "yes")
    assert_allclose(summary(imputed), summary(sc.SurveyDesign(full)), atol=0.02)


def test_zeros_for_those_not_asked_are_kept_and_are_no_donors():
    full, rng = smokers(1000)
    gaps = full.assign(daily=full.daily.fillna(0).mask(rng.random(1000) < 0.3))
    imputed = sc.SurveyDesign(gaps).impute(FORMULA, 2, where=WHERE).data
    assert (imputed.daily[imputed.smoker == "yes"] > 0).all()
    assert imputed.daily[imputed.smoker == "no"].equals(
        pd.concat([gaps.daily[gaps.smoker == "no"]] * 2)
    )


def test_a_filter_that_is_not_imputed_is_named():
    full, _ = smokers(500)
    gaps = full.assign(smoker=full.smoker.mask(full.x > 1), daily=full.daily.mask(full.y > 2))
    imputed, text = said(sc.SurveyDesign(gaps).impute, "~ y + x + daily", 2, where=WHERE)
    assert "add smoker to the formula" in text
    assert imputed.data.daily[imputed.data.smoker == "yes"].notna().all()


def test_following_the_warnings_finds_the_skips_of_nhanes():
    design = sc.SurveyDesign(sc.datasets.nhanes2017(), "WTMEC2YR", "SDMVSTRA", "SDMVPSU")
    formula = "~ age + sex + education + ever_drank + drinking + drinks + pregnant"
    where = {}
    for _ in range(4):
        imputed, text = said(design.impute, formula, 2, iterations=2, where=where)
        for advice in re.findall(r"use where=(\{.*?\})", text):
            where |= ast.literal_eval(advice)
    assert "never asked" not in text
    data = imputed.data.query("WTMEC2YR > 0")
    assert data.education.notna().equals(data.age >= 20)
    assert data.drinking.notna().equals(data.ever_drank == "yes")
    assert data.drinks.notna().equals(data.drinking > "never")
    assert data.pregnant.notna().equals((data.sex == "female") & data.age.between(20, 44))


@pytest.mark.parametrize("smoker", ["text", "number", "truth"])
def test_a_level_that_lacks_an_item_is_named_with_a_condition_that_runs(smoker):
    data, _ = smokers(600)
    smokes = data.smoker == "yes"
    data["smoker"] = {"text": data.smoker, "number": 2 - smokes, "truth": smokes}[smoker]
    design = sc.SurveyDesign(data.assign(daily=data.daily.mask(data.index < 50)))
    _, text = said(design.impute, FORMULA, 2)
    assert re.search(r"daily is missing in all \d+ rows where smoker is", text)
    where = ast.literal_eval(re.search(r"where=(\{.*\})", text)[1])
    imputed, text = said(design.impute, FORMULA, 2, where=where)
    assert not text and (imputed.data.daily.notna() == np.tile(smokes, 2)).all()


def test_gaps_at_random_in_small_cells_are_no_skip():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"x": rng.normal(size=300), "town": rng.integers(40, size=300)})
        data["y"] = data.x.mask(rng.random(300) < expit(1.5 * data.x - 0.8))
        assert not said(sc.SurveyDesign(data).impute, "~ y + x + factor(town)", 2)[1]


@pytest.mark.parametrize("method", ["pmm", "normal"])
def test_an_answer_predicts_its_own_filter(method):
    rng = np.random.default_rng(0)
    hours = np.where(rng.random(4000) < 0.7, rng.normal(40, 6, 4000), 0)
    pay = np.where(hours > 0, 20 * hours + rng.normal(0, 60, 4000), np.nan)
    gaps = pd.DataFrame({"pay": pay, "hours": np.where(rng.random(4000) < 0.3, np.nan, hours)})
    imputed = sc.SurveyDesign(gaps).impute(
        "~ pay + hours", 5, where={"pay": "hours > 0"}, method={"hours": method}
    )
    answered = imputed.subset(gaps.pay.notna().to_numpy())
    assert_allclose(sc.svy_glm("pay ~ hours", answered).coef()["hours"], 20, rtol=0.03)


def test_zeros_for_those_not_asked_tell_their_filter():
    full, rng = smokers()
    gaps = full.assign(daily=full.daily.fillna(0), smoker=full.smoker.mask(rng.random(4000) < 0.3))
    imputed = sc.SurveyDesign(gaps).impute(FORMULA, 3, where=WHERE).data
    assert ((imputed.daily > 0) != (imputed.smoker == "yes")).mean() < 0.003
