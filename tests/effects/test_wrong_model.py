"""A wrong score model, poor overlap and a long tail are noticed, and sound analyses left alone."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import svycausal as sc
from tests.helpers import flat, said

PRODUCTS = "squares or products"


def population(score, outcome, size=3000, seed=0):
    """The effect is 1. `score` and `outcome` are expressions in x, z and south."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=size), "z": rng.normal(size=size)})
    data = data.assign(south=rng.integers(2, size=size), w=rng.uniform(1, 3, size))
    data["region"] = np.where(data.south, "south", rng.choice(["east", "west"], size))
    data["t"] = (rng.random(size) < expit(data.eval(score))).astype(int)
    data["y"] = data.t + data.eval(outcome) + rng.normal(size=size)
    return sc.SurveyDesign(data, "w")


CURVED = {
    "square": ("-0.2 + 0.3 * z - 0.5 * x * x", "z + x * x"),
    "product": ("-0.5 + 0.7 * x * z", "x * z"),
    "slope by level": ("-0.5 + x * (south - 0.5) * 1.6", "2 * x * south"),
}
METHODS = {
    "ipw": (sc.svy_ipw, {}),
    "augmented": (sc.svy_ipw, {"adjust": True}),
    "entropy": (sc.svy_ipw, {"method": "entropy"}),
    "subclass": (sc.svy_subclass, {}),
    "unadjusted subclass": (sc.svy_subclass, {"adjust": False}),
    "match": (sc.svy_match, {"replace": True}),
}


@pytest.mark.parametrize("shape", CURVED)
@pytest.mark.parametrize("name", METHODS)
def test_the_terms_that_a_warning_names_remove_the_bias(name, shape):
    (method, options), design = METHODS[name], population(*CURVED[shape])
    wrong, text = said(method, "y ~ t | x + z + region", design, **options)
    assert abs(wrong.coef()["y"] - 1) > 3 * wrong.se()["y"]
    terms = re.search(r"Add (\S+(?: \+ \S+)*) to the covariates", text)[1]
    right, text = said(method, f"y ~ t | x + z + region + {terms}", design, **options)
    assert abs(right.coef()["y"] - 1) < 3 * right.se()["y"] and PRODUCTS not in text


def test_the_smd_of_a_square_is_that_of_the_balance_table():
    design = population(*CURVED["square"], size=20_000)
    result, text = said(sc.svy_ipw, "~ t | x + z", design)
    shown = result.balance("~ I(x^2)").to_frame().loc["I(x^2)", "smd_after"]
    assert_allclose(float(re.search(r"I\(x\^2\) ([\d.]+)", text)[1]), abs(shown), atol=0.01)


@pytest.mark.parametrize("name", ["augmented", "entropy", "subclass", "match"])
def test_after_adjustment_a_term_that_does_not_predict_is_only_printed(name):
    (method, options), design = METHODS[name], population(CURVED["square"][0], "x + z")
    result, text = said(method, "y ~ t | x + z", design, **options)
    assert PRODUCTS not in text and "I(x^2)" in flat(result)


@pytest.mark.parametrize("size", [150, 1000])
def test_a_right_model_seldom_warns(size):
    designs = (population("-0.5 + 0.5 * x", "x", size, seed) for seed in range(100))
    texts = [said(sc.svy_ipw, "y ~ t | x + z + region", design)[1] for design in designs]
    assert sum(PRODUCTS in text for text in texts) <= 5


def test_every_reweighting_is_checked():
    design = population(*CURVED["square"]).assign(g="ifelse(t == 1, 'a', region)")
    copies = sc.SurveyDesign([design.data] * 2, "w")
    for call in (
        lambda: sc.svy_dfl("y ~ t | x + z", design, statistics="mean"),
        lambda: sc.svy_oaxaca("y ~ t | x + z", design, reweight=True),
        lambda: sc.svy_ipw("y ~ g | x + z", design, compare="all"),
        lambda: sc.svy_ipw("y ~ t | x + z", design, by="south"),
        lambda: sc.svy_ipw("y ~ t | scale(x) + z", copies),
    ):
        assert re.search(r"I\((scale\()?x\)?\^2\)", said(call)[1])


def test_a_square_is_found_among_very_many_columns():
    design, rng = population(*CURVED["square"]), np.random.default_rng(1)
    design = design.assign(county=pd.Categorical(rng.integers(100, size=len(design))))
    design = design.assign(**{f"u{k}": rng.normal(size=len(design)) for k in range(45)})
    formula = "~ t | county + region + x + z + " + " + ".join(f"u{k}" for k in range(45))
    assert "I(x^2)" in said(sc.svy_ipw, formula, design)[1]


def test_a_variance_ratio_is_named_though_the_means_agree():
    design = population("-0.5", "x").assign(income="z * ifelse(t == 1, 3, 1)")
    ratio = re.search(r"income.*ratio ([\d.]+)", said(sc.svy_ipw, "y ~ t | income", design)[1])
    assert 8 < float(ratio[1]) < 10
    assert "variance ratio" in flat(sc.svy_match("y ~ t | income", design))


@pytest.mark.parametrize("options", [{}, {"interactions": False}, {"estimand": "ATE"}], ids=str)
def test_a_regression_warns_when_it_extrapolates(options):
    good, poor = (population(f"-1 + {slope} * x", "x") for slope in (0.6, 3))
    assert not said(sc.svy_regress, "y ~ t | x + z", good, **options)[1]
    assert "extrapolates" in said(sc.svy_regress, "y ~ t | x + z", poor, **options)[1]
    assert not said(sc.svy_regress, "y ~ t | x + z", poor, estimand="ATO")[1]


@pytest.mark.parametrize("statistic", ["variance", "sd", "gini"])
@pytest.mark.parametrize("method", [sc.svy_dfl, sc.svy_oaxaca])
def test_a_spread_warns_of_a_long_tail_but_not_of_its_log(method, statistic):
    design = population("-0.5 + 0.3 * x", "10 + 0.5 * x", size=800)
    assert "long tail" in said(method, "exp(y) ~ t | x", design, statistics=statistic)[1]
    assert not said(method, "y ~ t | x", design, statistics=statistic)[1]
    assert not said(method, "exp(y) ~ t | x", design, statistics="p75-p25")[1]


@pytest.mark.parametrize(
    "terms",
    [
        "x + I(x > 1.5)",
        "I(x > 1.5) + I(2 * x)",
        "poly(x, 1)",
        "is.na(x) + ifelse(is.na(x), 0, x)",
    ],
)
def test_a_second_use_of_a_column_does_not_hide_its_square(terms):
    design = population(*CURVED["square"])
    assert "^2)" in said(sc.svy_ipw, f"y ~ t | z + {terms}", design)[1]


def test_a_step_in_a_product_does_not_hide_the_product():
    design = population(*CURVED["product"])
    assert "x:z" in said(sc.svy_ipw, "y ~ t | x + z + I(x > 2.5):z", design)[1]


@pytest.mark.parametrize("terms", ["x + I(x * x)", "poly(x, 2)", "ns(x, 5)"])
def test_a_square_that_the_model_has_is_not_advised_again(terms):
    design = population("0.5 - 0.2 * x * x", "x")
    # Too few controls to balance anything, so only the model's span keeps the square out.
    _, text = said(sc.svy_match, f"y ~ t | z + {terms}", design, adjust=False)
    assert "Add I(x^2)" not in text


@pytest.mark.parametrize("method", [sc.svy_ipw, sc.svy_subclass])
def test_adjusting_for_some_covariates_does_not_excuse_the_score_model(method):
    design = population(CURVED["square"][0], "x + z")
    _, text = said(method, "y ~ t | x + z + region", design, adjust="~ region")
    assert "score model looks wrong" in text


def test_chance_among_a_few_treated_clusters_seldom_warns():
    def schools(seed):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(60, 2)), columns=["x", "z"]).reset_index()
        data["t"] = (rng.random(60) < expit(0.4 * data.x)).astype(int)
        data = data.loc[data.index.repeat(30)]
        return sc.SurveyDesign(
            data.assign(y=rng.normal(size=len(data)), w=1), "w", clusters="index"
        )

    texts = [said(sc.svy_ipw, "y ~ t | x + z", schools(seed))[1] for seed in range(100)]
    assert sum(PRODUCTS in text for text in texts) <= 5
