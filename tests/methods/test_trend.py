"""The test for trend over a factor's levels."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import clustered
from tests.imputed import DESIGNS

ORDER = ["c", "a", "b"]
MODELS = {
    "logit": lambda terms, design, **by: sc.svy_glm(f"yb ~ {terms}", design, "binomial", **by),
    "cox": lambda terms, design, **by: sc.svy_cox(f"Surv(x2, yb) ~ {terms}", design, **by),
}


@pytest.fixture
def data(data):
    scores = data.f.map({"c": 1, "a": 2, "b": 3})
    return data.assign(f=pd.Categorical(data.f, ORDER, ordered=True), score=scores)


def assert_is_slope(trend, fit):
    expected = fit.tidy().filter(like="score", axis=0)
    assert_allclose(trend.tidy()[["estimate", "se", "p"]], expected[["estimate", "se", "p"]], 1e-6)


@pytest.mark.parametrize("by", [None, "t"])
@pytest.mark.parametrize("build", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_trend_is_the_slope_of_the_scores(data, model, build, by):
    design = build(data)
    assert_is_slope(model("f + x1", design, by=by).trend("f"), model("score + x1", design, by=by))


def test_another_base_level_keeps_the_order(data):
    design = clustered(data)
    trend = sc.svy_glm("y ~ relevel(f, 'b')", design).trend("f")
    assert_is_slope(trend, sc.svy_glm("y ~ score", design))


@pytest.mark.parametrize("scores", [[0, 1, 10], {"b": 10, "a": 1, "c": 0}])
def test_given_scores(data, scores):
    design = clustered(data.assign(score=data.score.map({1: 0, 2: 1, 3: 10})))
    assert_is_slope(sc.svy_glm("y ~ f", design).trend("f", scores), sc.svy_glm("y ~ score", design))


@pytest.mark.parametrize("scores", ["median", "x1"])
def test_weighted_medians_as_scores(data, scores):
    design = clustered(data).assign(g="ntile(x1, 3)")
    medians = sc.svy_quantile("x1", design, 0.5, by="g").coef().to_numpy()
    scored = design.assign(score=lambda rows: medians[rows.g.cat.codes])
    assert_is_slope(sc.svy_glm("y ~ g", design).trend("g", scores), sc.svy_glm("y ~ score", scored))


def test_a_subgroup_that_lacks_a_level_keeps_the_others_scores(data):
    design = clustered(data).subset("t == 0 | f != 'a'")
    fit = sc.svy_glm("y ~ f", design, by="t")
    assert_is_slope(fit.trend("f"), sc.svy_glm("y ~ score", design, by="t"))


def test_the_alphabets_order_draws_a_warning(data):
    fit = sc.svy_glm("y ~ f", clustered(data.assign(f=data.f.astype(str))))
    with pytest.warns(SvyCausalWarning, match="alphabet's order: a, b, c"):
        fit.trend("f")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["x1"], "enters the model as a number"),
        (["g"], "no covariate 'g'"),
        (["f", [1, 2]], "a number for each of c, a, b"),
        (["f", {"a": 1}], "none for c, b"),
        (["f", [1, 1, 1]], "different scores"),
        (["f", "median"], "is for groups from ntile"),
    ],
)
def test_bad_arguments_are_refused(data, arguments, message):
    with pytest.raises(SvyCausalError, match=message):
        sc.svy_glm("y ~ f + x1", clustered(data)).trend(*arguments)
