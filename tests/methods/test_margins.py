"""Predictive margins and marginal effects, against the predictions that they average."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import clustered


def test_margins_average_the_predictions(data, design):
    fit = sc.svy_glm("yb ~ ns(x1, 3) + factor(t) * f + offset(x2 / 100)", design, "binomial")
    margins = fit.margins("f", at={"x1": [-1, 1]}).coef()
    assert list(margins.index[:3]) == ["f[a]:x1[-1]", "f[a]:x1[1]", "f[b]:x1[-1]"]
    expected = np.average(fit.predict(data.assign(f="b", x1=1)).estimate, weights=data.w)
    assert_allclose(margins["f[b]:x1[1]"], expected)
    assert_allclose(fit.margins().coef(), sc.svy_mean("yb", design).coef())
    assert_allclose(
        fit.margins("factor(t)").contrast("t[1] - t[0]").se(), fit.marginal_effects("t").se()
    )
    assert len(fit.margins("x1 * t").plot().lines) == 2
    plt.close("all")
    with pytest.warns(SvyCausalWarning, match="x1 = 9 lies beyond the data"):
        fit.margins("x1", at=[9])


def test_a_marginal_effect_is_the_mean_derivative(data, design):
    fit = sc.svy_glm("yb ~ x1 + I(x1^2)", design, "binomial")
    a, b, c = fit.coef()
    risks = expit(a + b * data.x1 + c * data.x1**2)
    slopes = risks * (1 - risks) * (b + 2 * c * data.x1)
    assert_allclose(fit.marginal_effects().coef(), np.average(slopes, weights=data.w), rtol=1e-6)


def test_margins_in_subgroups_and_in_the_order_of_the_levels(data):
    design = clustered(data.assign(f=pd.Categorical(data.f, ["c", "a", "b"])))
    margins = sc.svy_glm("y ~ f + x1", design, by="t").margins("f")
    assert list(margins.coef().index[:3]) == ["t[0]:f[c]", "t[0]:f[a]", "t[0]:f[b]"]
    assert_allclose(
        margins.se()[3:], sc.svy_glm("y ~ f + x1", design.subset("t == 1")).margins("f").se()
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sc.svy_glm("y ~ x1", d).margins("x2"), "no covariate 'x2'"),
        (lambda d: sc.svy_glm("y ~ cut(x2, 3)", d).marginal_effects(), "in steps"),
        (lambda d: sc.svy_glm("y ~ f * t", d.subset("f != 'a' | t == 1")).margins("f"), "cell"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
