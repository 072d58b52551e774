"""R-squared, and the name of an exponentiated coefficient."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from svycausal import svy_glm
from tests.helpers import clustered, flat, simulated


@pytest.fixture
def design():
    data = simulated()
    return clustered(data.assign(wage=np.exp(data.y / 4), count=data.x2 // 9, time=data.x2))


@pytest.mark.parametrize(
    ("formula", "family", "expected"),
    [  # R's 1 - deviance / null.deviance from glm(), or r.squared from lm() with no offset
        ("y ~ 0 + t + x2", "gaussian", 0.6496097189),
        ("y ~ 0 + f", "gaussian", 0.5137553293),
        ("y ~ t + offset(x1)", "gaussian", 0.2114240806),
        ("y ~ 0 + t + offset(x1)", "gaussian", 0.5118473481),
        ("yb ~ t + offset(x1 / 2)", "binomial", 0.008076435785),
        ("yb ~ 0 + x1", "binomial", 0.05584041486),
        ("yb ~ t + offset(x1 / 2)", "poisson", 0.001205054709),
        ("yb ~ 0 + t + offset(x1 / 2)", "poisson", 0.1543313925),
    ],
)
def test_r_squared_is_measured_against_rs_null_model(formula, family, expected, design):
    fit = svy_glm(formula, design, family)
    shown = fit.glance()["r_squared" if family == "gaussian" else "pseudo_r_squared"].item()
    assert_allclose([shown, fit.pseudo_r_squared()], expected, rtol=1e-6)
    assert f"R-squared {expected:.3f}" in flat(fit)
    assert ("uncentred" in flat(fit)) == ("~ 0" in formula)


@pytest.mark.parametrize(
    ("formula", "family", "link"),
    [
        ("wage ~ 0 + f", "gamma", "inverse"),
        ("yb ~ 0 + f", "binomial", "log"),
        ("I(x1 + 1) ~ t + offset(x1)", "gaussian", None),
    ],
)
def test_an_impossible_or_exact_null_model_gives_no_r_squared(formula, family, link, design):
    fit = svy_glm(formula, design, family, link=link)
    assert np.isnan(fit.pseudo_r_squared()) and "R-squared" not in flat(fit)


@pytest.mark.parametrize(
    ("formula", "family", "link", "name"),
    [
        ("yb ~ t", "binomial", None, "odds ratio"),
        ("yb ~ t", "poisson", None, "risk ratio"),
        ("yb ~ t", "binomial", "log", "risk ratio"),
        ("yb ~ t + offset(log(time))", "poisson", None, "rate ratio"),
        ("count ~ t + offset(log(time))", "poisson", None, "rate ratio"),
        ("count ~ t", "poisson", None, "rate ratio"),
        ("wage ~ t", "poisson", None, "ratio of means"),
        ("wage ~ t", "gamma", "log", "ratio of means"),
        ("yb + count ~ t", "poisson", None, "ratio of means"),
        ("yb ~ t + offset(log(time))", "binomial", "cloglog", "hazard ratio"),
        ("log(wage) + I(np.log(time)) ~ t", "gaussian", None, "ratio of geometric means"),
        ("y ~ t", "gaussian", None, "ratio"),
        ("log(wage) + y ~ t", "gaussian", None, "ratio"),
        *((f"{y} ~ t", "gaussian", None, "") for y in ("yb", "y + yb", "y > 1", "log10(wage)")),
        *((f"{y} ~ t", "gaussian", None, "") for y in ("log2(wage)", "log(wage, base=10)")),
        *(("yb ~ t", "binomial", link, "") for link in ("probit", "identity", "loglog", "cauchit")),
        *(("wage ~ t", "gamma", link, "") for link in ("inverse", "identity", "sqrt")),
    ],
)
def test_the_name_of_a_ratio(formula, family, link, name, design):
    assert svy_glm(formula, design, family, link=link)._ratio_name == name
