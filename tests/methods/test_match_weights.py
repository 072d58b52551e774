"""After weighting, the matched groups agree on whatever the pairs agreed on."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from svycausal import SurveyDesign, SvyCausalWarning, svy_match
from tests.helpers import assert_same_result, flat


def towns(size=4000, count=60, seed=0):
    """The groups are weighted differently by age, and by town and sex together. The effect is 1."""
    rng = np.random.default_rng(seed)
    x, age = rng.normal(size=size), rng.uniform(20, 80, size)
    town, male = rng.integers(count, size=size), rng.integers(2, size=size)
    t = (rng.random(size) < expit(-1.4 + 0.6 * x)).astype(int)
    odd, is_middle_aged = (town + male) % 2, np.abs(age - 50) < 15
    return pd.DataFrame(
        {
            "t": t,
            "x": x,
            "age": age,
            "town": town,
            "male": male,
            "odd": odd,
            "w_cells": rng.uniform(1, 2, size) * np.where((t == 0) & (odd == 1), 6, 1),
            "w_age": rng.uniform(1, 2, size) * np.where((t == 1) & is_middle_aged, 4, 1),
            "y_cells": t + 3 * odd + 0.3 * x + rng.normal(0, 0.5, size),
            "y_age": t + ((age - 50) / 20) ** 2 + 0.3 * x + rng.normal(0, 0.5, size),
        }
    )


def gap(result, column):
    rows = result.data
    treated, controls = rows[rows.t == 1], rows[rows.t == 0]
    return np.average(treated[column], weights=treated.final_weight) - np.average(
        controls[column], weights=controls.final_weight
    )


VARIANTS = [
    {},
    {"ratio": 2},
    {"method": "optimal"},
    {"replace": True, "estimand": "ATC"},
    {"replace": True, "estimand": "ATE"},
    {"distance": "mahalanobis"},
]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_every_crossed_cell_keeps_its_total(options):
    design = SurveyDesign(towns(), "w_cells")
    result = svy_match("y_cells ~ t | x", design, exact="town + male", **options)
    totals = result.data.groupby(["t", "town", "male"]).final_weight.sum()
    assert_allclose(totals[0], totals[1])
    assert abs(result.coef().iloc[0] - 1) < 3 * result.se().iloc[0] < 0.2


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y_age ~ t | x", {"caliper": {"age": 1}}),
        ("y_age ~ t | x", {"caliper": {"age": 1}, "replace": True, "estimand": "ATE"}),
        ("y_age ~ t | x", {"caliper": {"age": 2}, "exact": "male"}),
        ("y_age ~ t | x + age", {"distance": "mahalanobis"}),
    ],
    ids=str,
)
def test_a_matched_number_keeps_the_pairs_mean_and_its_shape(formula, options):
    data = towns()
    result = svy_match(formula, SurveyDesign(data, "w_age"), **options)
    pairs = result.pairs
    focal, match = data.loc[pairs.focal], data.loc[pairs.match]
    apart = (focal.age.to_numpy() - match.age.to_numpy()) * np.where(focal.t, 1, -1)
    assert_allclose(gap(result, "age"), np.average(apart, weights=focal.w_age), atol=1e-6)
    assert abs(result.coef().iloc[0] - 1) < 3 * result.se().iloc[0] < 0.15


def test_the_units_of_a_caliper_do_not_matter():
    data = towns().assign(stamp=lambda d: 1e12 + 1e7 * d.age)
    design = SurveyDesign(data, "w_age")
    in_years = svy_match("y_age ~ t | x", design, caliper={"age": 1})
    assert_same_result(svy_match("y_age ~ t | x", design, caliper={"stamp": 1e7}), in_years, 1e-6)


def informative(rng, size, count):
    """Rows with a low residual are drawn four times as often. The effect is 1."""
    x, noise, cell = rng.normal(size=size), rng.normal(size=size), rng.integers(count, size=size)
    t, rate = rng.random(size) < 0.2 + 0.1 * np.tanh(x), np.where(noise < 0, 0.8, 0.2)
    y = t + x + cell % 2 + noise
    frame = pd.DataFrame({"x": x, "t": t, "cell": cell, "y": y, "w": 1 / rate})
    return SurveyDesign(frame[rng.random(size) < rate], "w")


def test_thousands_of_small_cells_leave_no_ratio_bias():
    """With four pairs to a cell, ratios alone would be off by about 0.1, or six errors."""
    design = informative(np.random.default_rng(0), 200_000, 5000)
    result = svy_match("y ~ t | x", design, exact="cell")
    assert abs(result.coef()["y"] - 1) < 3 * result.se()["y"] < 0.05
    assert "alone in its cell" not in flat(result)


def test_cells_of_one_match_warn_only_if_the_weights_matter():
    design = informative(np.random.default_rng(0), 20_000, 6000)
    with pytest.warns(SvyCausalWarning, match="alone in its cell"):
        assert svy_match("y ~ t | x", design, exact="cell").coef()["y"] > 1.2
    unrelated = design.assign(z=np.random.default_rng(1).normal(size=len(design)))
    assert "alone in its cell" not in flat(svy_match("z ~ t | x", unrelated, exact="cell"))


@pytest.mark.parametrize("options", [{}, {"replace": True}, {"adjust": False}], ids=str)
def test_the_standard_error_in_small_cells_is_the_sampling_spread(options):
    rng = np.random.default_rng(0)
    results = [
        svy_match("y ~ t | x", informative(rng, 2500, 50), exact="cell", **options)
        for _ in range(200)
    ]
    estimates, se = np.array([[r.coef()["y"], r.se()["y"]] for r in results]).T
    assert 0.85 < np.sqrt(np.mean(se**2)) / estimates.std() < 1.15  # three errors of the simulation


@pytest.mark.parametrize("weights", [None, "w_cells"])
def test_a_caliper_takes_its_variable_out_of_the_standard_error(weights):
    """Pairs of one age differ by their noise alone, whatever age does to the outcome."""
    design = SurveyDesign(towns().assign(steep=lambda d: d.y_cells + d.age / 2), weights)
    options = {"caliper": {"age": 0.2}, "transfer": True, "adjust": False}
    result = svy_match("y_cells + steep ~ t | x", design, **options)
    assert_allclose(*result.se(), rtol=0.02)


def test_balance_covers_what_was_matched_on_outside_the_formula():
    options = {"exact": "town + odd", "caliper": {"age": 5}}
    design = SurveyDesign(towns(), "w_cells")
    frame = svy_match("~ t | x", design, **options).balance().to_frame()
    assert {"age", "odd", "town (60 levels)"} <= set(frame.index)
    assert_allclose(frame.loc[["odd", "town (60 levels)"], "smd_after"], 0, atol=1e-9)
    assert frame.loc["age", "ks_after"] < 0.1
    with pytest.warns(SvyCausalWarning, match="Balance is poor.* odd"):
        own_weights = svy_match("~ t | x", design, transfer=False, **options)
    share = np.average(design.data.query("t == 1").odd, weights=design.data.query("t == 1").w_cells)
    assert_allclose(
        own_weights.balance("~ odd").to_frame().loc["odd", "smd_after"],
        gap(own_weights, "odd") / np.sqrt(share * (1 - share)),
    )


def test_a_column_called_distance_is_not_silently_the_matching_distance():
    data = towns().rename(columns={"age": "distance"})
    with pytest.warns(SvyCausalWarning, match="'`distance`' in backticks"):
        svy_match("~ t | x", SurveyDesign(data), caliper={"distance": 2})
    pairs = svy_match("~ t | x", SurveyDesign(data), caliper={"`distance`": 2}).pairs
    assert np.abs(data.distance[pairs.focal].values - data.distance[pairs.match].values).max() <= 2


@pytest.mark.parametrize(
    ("covariates", "options"),
    [
        ("x", {"exact": "male", "caliper": {"age": 1}}),
        ("x", {"caliper": {"age": 1, "male": 0.5}}),
        ("x + age + male", {"distance": "mahalanobis"}),
        ("x + age + factor(male)", {"distance": "mahalanobis", "replace": True}),
    ],
    ids=str,
)
def test_ages_stay_matched_within_each_sex(covariates, options):
    """The controls' weights rise with age among men and fall among women, as the outcome does."""
    data = towns(8000)
    slope = (data.age - 50) / 20 * (2 * data.male - 1)
    data["w"] = np.exp(0.5 * slope * (data.t == 0))
    data["y"] = data.t + slope + 0.3 * data.x + np.random.default_rng(1).normal(0, 0.5, len(data))
    data["age_of_men"] = (data.age - 50) * data.male
    result = svy_match(f"y ~ t | {covariates}", SurveyDesign(data, "w"), **options)
    assert abs(gap(result, "age_of_men")) < 0.25
    assert abs(result.coef().iloc[0] - 1) < 3 * result.se().iloc[0] < 0.15
