"""Direct adjustment of a selected sample to its population."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from svycausal import (
    SurveyDesign,
    SvyCausalError,
    SvyCausalWarning,
    svy_direct,
    svy_glm,
    svy_ipw,
    svy_mean,
    svy_quantile,
)
from tests.helpers import (
    FORMULA,
    assert_same_result,
    clustered,
    flat,
)
from tests.methods.by_hand import scores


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


def test_a_selected_row_without_an_outcome_stays_in_the_population(data):
    design = clustered(data.assign(z=data.y.mask(data.x1 > 1)))
    with pytest.warns(SvyCausalWarning, match="no value for z, and counted as not selected"):
        result = svy_direct("x2 + f + z ~ t | x1", design)
    assert_same_result(result, svy_direct("x2 + f + z ~ t & !is.na(z) | x1", design))
    assert result.nobs == len(data)
