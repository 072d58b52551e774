"""Curves against a reference value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError
from tests.helpers import assert_same_result, flat, said
from tests.imputed import DESIGNS

AT = [-1.0, 0.5, 2.0]
CUBIC = "x1 + I(x1^2) + I(x1^3) + f"
MODELS = {
    "logit": lambda terms, design, **by: sc.svy_glm(f"yb ~ {terms}", design, "binomial", **by),
    "cox": lambda terms, design, **by: sc.svy_cox(f"Surv(x2, yb) ~ {terms}", design, **by),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@pytest.mark.parametrize("build", DESIGNS.values(), ids=DESIGNS)
@each_model
def test_the_curve_is_a_contrast_of_the_coefficients(data, model, build):
    fit = model(CUBIC, build(data))
    by_hand = {str(x): {"x1": x - 1, "I(x1^2)": x**2 - 1, "I(x1^3)": x**3 - 1} for x in AT}
    assert_same_result(fit.margins("x1", at=AT, reference=1), fit.contrast(by_hand), 1e-6)


@each_model
def test_the_tests_are_those_of_the_terms(design, model):
    fit = model(CUBIC, design)
    tests = fit.margins("x1", at=AT, reference=1).tests().to_frame()
    powers = ["x1", "I(x1^2)", "I(x1^3)"]
    assert_allclose(tests["F"], [fit.wald_test(powers[k:]).statistic for k in (0, 1)])
    assert list(tests["df1"]) == [3, 2]


def test_the_basis_of_the_curve_does_not_matter(design):
    plain, orthogonal = (
        MODELS["cox"](terms, design).margins("x1", at=AT, reference=1)
        for terms in (CUBIC, "poly(x1, 3) + f")
    )
    assert_same_result(plain, orthogonal, 1e-6)
    assert_allclose(plain.tests().to_frame(), orthogonal.tests().to_frame(), 1e-6)


@pytest.mark.parametrize("terms", ["x2", "log(x2)", "log(x2) + I(1 / x2)"])
def test_a_model_without_a_line_among_other_curves_has_no_test_of_nonlinearity(design, terms):
    curve = sc.svy_glm(f"y ~ {terms}", design).margins("x2", reference=40)
    assert list(curve.tests().to_frame().index) == ["Overall"]


@each_model
def test_each_subgroup_has_its_own_curve(design, model):
    curves = model(CUBIC, design, by="t").margins("x1", at=AT, reference=1)
    alone = model(CUBIC, design.subset("t == 1")).margins("x1", at=AT, reference=1)
    assert_same_result(curves[1], alone)


def test_curves_with_their_own_knots_can_be_compared(design):
    fit, _ = said(sc.svy_glm, "y ~ rcs(x1, 3)", design, by="t")
    assert "cannot be compared" in flat(fit)
    assert "cannot be compared" not in flat(fit.margins("x1", at=AT, reference=1))


def test_an_interaction_needs_its_other_variable(design):
    fit = sc.svy_glm("y ~ x1 * t", design)
    with pytest.raises(SvyCausalError, match="depends on t"):
        fit.margins("x1", reference=0)
    curve = fit.margins(at={"x1": [2], "t": [1]}, reference=0)
    assert_same_result(curve, fit.contrast({"x1": 2, "x1:t": 2}))


def test_the_plot_shows_ratios_through_one_at_the_reference(design):
    curve = MODELS["cox"]("rcs(x1, 4)", design).margins("x1", reference=0.25)
    ax = curve.plot()
    x, ratios = ax.lines[-1].get_data()
    assert_allclose(ratios, np.exp(curve.coef()))
    assert ratios[list(x).index(0.25)] == 1
    assert ax.get_ylabel() == "Hazard ratio (95% CI)" and ax.get_yscale() == "log"
    nonlinearity = curve.tests().to_frame().iloc[1, -1]
    assert f"P for nonlinearity = {nonlinearity:.3f}" in ax.get_title(loc="left")
