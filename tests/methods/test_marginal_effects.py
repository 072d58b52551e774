"""Marginal effects and margins, against closed forms."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from svycausal import SvyCausalError, svy_glm
from tests.helpers import clustered, covariance_by_derivatives, simulated


@pytest.fixture
def data():
    return simulated()


def slope(data, x):
    return np.polyfit(x - x.mean(), data.y, 1, w=np.sqrt(data.w))[0]


@pytest.mark.parametrize("term", ["x", "scale(x)", "I(2 * x)", "poly(x, 1)"])
@pytest.mark.parametrize(
    ("unit", "origin", "outcome_unit"),
    [(1e12, 0, 1), (1e-12, 0, 1), (1, 0, 1e-12), (1e-9, 0, 1e12), (60, 1.7e9, 1), (0.1, -3.3, 1)],
)
def test_a_slope_is_its_own_marginal_effect_in_any_units(term, unit, origin, outcome_unit, data):
    usual = svy_glm("y ~ x2", clustered(data)).se()["x2"]
    data = data.assign(x=data.x2 * unit + origin, y=data.y * outcome_unit)
    found = svy_glm(f"y ~ {term}", clustered(data)).marginal_effects()
    assert_allclose(found.coef(), slope(data, data.x), rtol=1e-6)
    # With a large origin, the sandwich itself loses digits.
    assert_allclose(found.se(), usual * outcome_unit / unit, rtol=1e-3 if origin > 1e6 else 1e-6)


def skewed(d):
    return np.exp(6 * d.x1)


def with_tiny_values(d):
    return np.exp(d.x1).mask(d.index < 3, 1e-30)


def side(x):
    return (1 + np.sign(x)) / 2


@pytest.mark.parametrize(
    ("term", "column", "derivative"),
    [
        ("log(x)", skewed, lambda x: 1 / x),
        ("log(x)", with_tiny_values, lambda x: 1 / x),
        ("sqrt(x)", with_tiny_values, lambda x: 0.5 / np.sqrt(x)),
        ("log(x + 1)", with_tiny_values, lambda x: 1 / (x + 1)),
        ("log(x + 1)", skewed, lambda x: 1 / (x + 1)),
        ("log(x + 1)", lambda d: 1e-7 * np.exp(d.x1), lambda x: 1 / (x + 1)),
        ("pmin(x, 1)", skewed, lambda x: side(1 - x)),
        ("I(x^3)", lambda d: d.x1.clip(0.3) - 0.3, lambda x: 3 * x**2),
        ("pmax(x - 40, 0)", lambda d: d.x2, lambda x: side(x - 40)),
        ("I((x - 40) * (x > 40))", lambda d: d.x2, lambda x: side(x - 40)),
        ("ifelse(x > 40, x / 10, 4)", lambda d: d.x2, lambda x: side(x - 40) / 10),
        ("I(x * (x > 0))", lambda d: d.x1, side),
        ("I(x * sign(x))", lambda d: d.x1, np.sign),
        ("ifelse(t == 1, x, 2 * x)", lambda d: d.x1, lambda x: 2 - simulated().t),
        ("I(x * (x >= 18))", lambda d: d.x2 + 1, np.ones_like),
    ],
)
def test_the_derivative_of_a_transformed_column(term, column, derivative, data):
    data = data.assign(x=column(data))
    fit = svy_glm(f"y ~ {term}", clustered(data))
    expected = fit.coef()[term] * np.average(derivative(data.x), weights=data.w)
    assert_allclose(fit.marginal_effects("x").coef(), expected, rtol=1e-6)


def test_a_cubic_in_calendar_years(data):
    design = clustered(data.assign(year=1960 + data.x2))
    a, b, c = svy_glm("y ~ poly(x2, 3, raw=TRUE)", design).coef().iloc[1:]
    expected = np.average(a + 2 * b * data.x2 + 3 * c * data.x2**2, weights=data.w)
    for terms in ("year + I(year^2) + I(year^3)", "poly(year, 3)", "bs(year, 3)"):
        found = svy_glm(f"y ~ {terms}", design).marginal_effects().coef()
        assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("spline", ["ns(x, 4)", "bs(x, 5)", "rcs(x, 4)", "cr(x, 4) - 1"])
def test_the_derivative_of_a_spline_in_a_skewed_column(spline, data):
    data = data.assign(x=np.exp(2 * data.x1))
    fit = svy_glm(f"y ~ {spline}", clustered(data))
    up, down = (fit.predict(data.assign(x=data.x * k)).estimate for k in (1 + 1e-6, 1 - 1e-6))
    expected = np.average((up - down) / (2e-6 * data.x), weights=data.w)
    assert_allclose(fit.marginal_effects().coef(), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        "ifelse(x2 > 40, 1, 0)", "floor(x2 / 10)", "round(x2, -1)", "sign(x2 - 40.5)",
        "I(x2 %/% 10)", "I(x2 %% 10)", "np.mod(x2, 10)", "as.integer(x2 / 7)", "ceiling(x2 / 7)",
        "as.numeric(cut(x2, 3))", "cut(x2, 3, labels=FALSE)", "I(x2 * (x2 > 40.5))",
        "I(x2 + 0.01 * (x2 > 40.5))", "I(x2 * (x2 != 40))", "I(1 * (x2 %in% c(30, 31)))",
        "I(t * (30 < x2 < 35))", "ns(floor(x2 / 5), 2)", "t:as.numeric(x2 > 40)", "I(x2 > 40)",
        "x2 + offset(floor(x2 / 10))", "ifelse(x2 - 40, 1, 0)", "sqrt(x2 - 18)",
    ],
)  # fmt: skip
def test_a_step_is_refused_with_advice_that_runs(term, data):
    fit = svy_glm(f"y ~ x1 + {term}", clustered(data))
    with pytest.raises(SvyCausalError, match="no derivative") as refusal:
        fit.marginal_effects()
    advice = re.search(r"margins\(.*\)", str(refusal.value))[0]
    assert len(eval(f"fit.{advice}").coef()) == 3
    assert_allclose(fit.marginal_effects("x1").coef(), fit.coef()["x1"])


@pytest.mark.parametrize(
    ("family", "link", "slope_at"),
    [
        ("binomial", "logit", lambda eta: expit(eta) * expit(-eta)),
        ("binomial", "cloglog", lambda eta: np.exp(eta - np.exp(eta))),
        ("poisson", "log", np.exp),
        ("gamma", "inverse", lambda eta: -(eta**-2.0)),
    ],
)
def test_effects_and_errors_through_a_link_an_interaction_and_an_offset(
    family, link, slope_at, data
):
    data = data.assign(z=(data.y + 10) / 20 if family == "gamma" else data.yb)
    formula = "z ~ x2 * t + x2:log(x2) + offset(x2 / 100)"

    def closed_form(d):
        fit = svy_glm(formula, clustered(d), family, link=link)
        b = fit.coef()
        rise = b["x2"] + b["x2:t"] * d.t + b["x2:log(x2)"] * (np.log(d.x2) + 1) + 0.01
        return np.average(slope_at(fit.predict(type="link").estimate) * rise, weights=d.w)

    found = svy_glm(formula, clustered(data), family, link=link).marginal_effects("x2")
    assert_allclose(found.coef(), closed_form(data), rtol=1e-7)
    assert_allclose(found.vcov(), covariance_by_derivatives(closed_form, data, 1e-3), rtol=1e-4)


def test_replicates_subgroups_and_imputations_keep_a_slope_in_large_units(data):
    data = data.assign(x=data.x1 * 1e12, x2=data.x2.mask(data.index % 9 == 0))
    design = clustered(data)
    for fit in (
        svy_glm("y ~ x", design.as_replicates(), df="design"),
        svy_glm("y ~ x", design, by="t", df="design"),
        svy_glm("y ~ x + x2", design.impute("~ y + x1 + x2", m=3, seed=1), df="design"),
    ):
        found = fit.marginal_effects("x").tidy()[["estimate", "se"]]
        assert_allclose(found, fit.tidy().loc[found.index, ["estimate", "se"]], rtol=1e-7)


@pytest.mark.parametrize(
    ("term", "order"),
    [
        ("relevel(f, 'c')", "cab"),
        ("factor(f, levels=c('b', 'c', 'a'))", "bca"),
        ("factor(f, levels=c('b', 'c', 'a'), ordered=TRUE)", "bca"),
        ("factor(f, levels=c('c', 'b', 'a'), labels=c('x', 'y', 'z'))", "cba"),
        ("C(f, Treatment('b'))", "bac"),
        ("C(f, Sum)", "abc"),
        ("relevel(factor(k), '30')", (30, 10, 20)),
        ("C(k, Treatment, levels=c(20, 10, 30))", (20, 10, 30)),
        ("relevel(factor(t), '1')", (1, 0)),
    ],
)
def test_the_formula_chooses_the_base_and_the_order(term, order, data):
    data = data.assign(k=data.f.map({"a": 10, "b": 20, "c": 30}))
    name = re.search(r"\(([fkt])\b", term)[1]
    means = pd.Series(
        {f"{name}[{x}]": np.average(data.y, weights=data.w * (data[name] == x)) for x in order}
    )
    fit = svy_glm(f"y ~ {term}", clustered(data))
    margins, effects = fit.margins(name).coef(), fit.marginal_effects().coef()
    assert list(margins.index) == list(means.index) and list(effects.index) == list(means.index[1:])
    assert_allclose(margins, means)
    assert_allclose(effects, means.iloc[1:] - means.iloc[0])


def test_a_curve_over_timestamps_keeps_its_points_apart(data):
    fit = svy_glm("y ~ scale(time)", clustered(data.assign(time=1.7e9 + 60 * data.x2)))
    assert fit.margins("time").coef().nunique() == 40


def test_a_slope_that_is_aliased_is_refused_in_any_units(data):
    design = clustered(data.assign(x=data.x1 * 1e14))
    with pytest.raises(SvyCausalError, match="cannot tell apart"):
        svy_glm("y ~ x1 + x", design).marginal_effects("x")
