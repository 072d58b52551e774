"""Ordinal and multinomial regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import (
    assert_same_result,
    cells_of,
    clustered,
    covariance_by_derivatives,
    flat,
    said,
)
from tests.imputed import versions

GRADES = ["poor", "fair", "good", "excellent"]
each_family = pytest.mark.parametrize("family", ["ordinal", "multinomial"])


@pytest.fixture
def data(data):
    grade = pd.cut(data.y, [-np.inf, 0.5, 1.5, 3, np.inf], labels=GRADES)
    return data.assign(grade=grade, w=data.w.round())


def repeated(data):
    """Each row as often as its whole weight says."""
    return data.loc[data.index.repeat(data.w.astype(int))]


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_ordinal_model_equals_statsmodels(data, design, link):
    rows = repeated(data)
    model = OrderedModel(rows.grade, rows[["x1", "t"]], distr=link)
    expected = model.fit(method="newton", disp=False)
    fit = sc.svy_glm("grade ~ x1 + t", design, "ordinal", link=link)
    cuts = model.transform_threshold_params(expected.params)[1:-1]
    assert list(fit.coef().index) == ["x1", "t", "poor|fair", "fair|good", "good|excellent"]
    assert_allclose(fit.coef(), [*expected.params[:2], *cuts], atol=1e-5)
    assert_allclose(fit.predict()["estimate"], expected.predict(data[["x1", "t"]]), atol=1e-5)
    assert fit.pseudo_r_squared() == pytest.approx(expected.prsquared)
    assert "in the order poor < fair < good < excellent" in flat(fit)


def test_the_multinomial_model_equals_statsmodels(data, design):
    rows = repeated(data)
    expected = sm.MNLogit(rows.grade.cat.codes, sm.add_constant(rows[["x1", "x2"]])).fit(disp=False)
    fit = sc.svy_glm("grade ~ x1 + x2", design, "multinomial")
    assert list(fit.coef().index[2:4]) == ["fair:x2", "good:Intercept"]
    assert_allclose(fit.coef(), expected.params.to_numpy().T.ravel(), atol=1e-7)
    assert_allclose(
        fit.marginal_effects().coef(), expected.get_margeff().margeff.ravel(), atol=1e-7
    )
    assert fit.wald_test("x1").df1 == 3
    assert "against the base, grade = poor" in flat(fit)


@each_family
def test_two_levels_give_the_logit(design, family):
    logit = sc.svy_glm("yb ~ x1 + f", design, "binomial")
    fit = sc.svy_glm("yb ~ x1 + f", design, family)
    slopes = fit.tidy().filter(regex=r"x1|f\[", axis=0)
    assert_allclose(slopes, logit.tidy().iloc[1:], rtol=1e-6)
    assert_allclose(
        fit.predict().xs("1", axis=1, level=1).iloc[:, :2], logit.predict().iloc[:, :2], rtol=1e-6
    )
    assert fit.aic() == pytest.approx(logit.aic())


@each_family
def test_margins_are_mean_predictions_and_effects_their_slopes(data, design, family):
    fit = sc.svy_glm("grade ~ x1 * t + I(x1^2)", design, family)

    def mean_prediction(**changes):
        return np.average(fit.predict(data.assign(**changes))["estimate"], 0, data.w)

    margins = fit.margins("t").coef()
    assert list(margins.index[3:5]) == ["excellent:t[0]", "poor:t[1]"]
    assert_allclose(margins, [*mean_prediction(t=0), *mean_prediction(t=1)])
    slopes = (mean_prediction(x1=data.x1 + 1e-5) - mean_prediction(x1=data.x1 - 1e-5)) / 2e-5
    differences = mean_prediction(t=1) - mean_prediction(t=0)
    assert_allclose(fit.marginal_effects().coef(), [*slopes, *differences], atol=1e-8)


@each_family
def test_a_prediction_has_the_variance_of_its_derivatives(data, design, family):
    def predicted(design):
        return sc.svy_glm("grade ~ x1 + f", design, family).predict(data[:2])

    expected = covariance_by_derivatives(
        lambda f: np.ravel(predicted(clustered(f))["estimate"]), data
    )
    assert_allclose(np.ravel(predicted(design)["se"]) ** 2, np.diag(expected), rtol=1e-4)


@each_family
def test_odd_units_change_no_test(design, family):
    plain = sc.svy_glm("grade ~ x2 + I(x2^2)", design, family)
    odd = sc.svy_glm("grade ~ year + I(year^2 * 1e6)", design.assign(year="x2 + 1960"), family)
    squares = [fit.tidy().filter(like="^2", axis=0)["t"] for fit in (plain, odd)]
    assert_allclose(*squares, rtol=1e-4)


def test_exponentials_leave_out_the_cut_points(design):
    fit = sc.svy_glm("grade ~ x1 + t", design, "ordinal", by="f")
    ratios = fit.exponentiate().coef()
    assert_allclose(ratios, np.exp(fit.coef()[ratios.index]))
    assert len(ratios) == 6 and fit["a"].wald_test().df1 == 2


def test_the_alphabets_order_draws_a_warning_unless_it_was_chosen(data):
    design = clustered(data.assign(grade=data.grade.astype(str)))
    with pytest.warns(SvyCausalWarning, match="excellent < fair < good < poor"):
        sc.svy_glm("grade ~ x1", design, "ordinal")
    with pytest.warns(SvyCausalWarning, match="alphabet's order"):
        sc.svy_glm("factor(grade, ordered=TRUE) ~ x1", design, "ordinal")
    levels = ", ".join(map(repr, GRADES))
    chosen = sc.svy_glm(f"factor(grade, levels=c({levels})) ~ x1", design, "ordinal")
    assert_same_result(chosen, sc.svy_glm("grade ~ x1", clustered(data), "ordinal"))


def test_the_score_test_of_proportional_odds_is_that_of_a_wider_likelihood(data, design):
    """With a slope for each cut point, the scores are numerical derivatives of the likelihood."""

    def scores(frame):
        coef = sc.svy_glm("grade ~ x1", clustered(frame), "ordinal").coef().to_numpy()
        codes = frame.grade.cat.codes.to_numpy()

        def log_likelihood(changes):
            indices = coef[1:, None] - np.outer(coef[0] + changes, frame.x1)
            p = np.diff(stats.logistic.cdf(indices), axis=0, prepend=0, append=1)
            return frame.w @ np.log(p[codes, np.arange(len(codes))])

        steps = 1e-4 * np.eye(3)[:2]
        return np.array([log_likelihood(step) - log_likelihood(-step) for step in steps]) / 2e-4

    values = scores(data)
    wald = values @ np.linalg.solve(covariance_by_derivatives(scores, data, 1e-3), values)
    test = sc.svy_glm("grade ~ x1", design, "ordinal").proportional_odds().to_frame().loc["x1"]
    assert_allclose(test[["statistic", "df1", "df2"]], [wald * 7 / 16, 2, 7], rtol=1e-4)


def test_too_many_slopes_for_the_design_are_not_tested(design):
    fit = sc.svy_glm("grade ~ x1 + x2 + t + f", design, "ordinal", df="design")
    with pytest.warns(SvyCausalWarning, match=r"too few degrees of freedom.*\(all\)"):
        assert list(fit.proportional_odds().to_frame().p.isna()) == [False] * 4 + [True]


def test_separation_in_one_equation_spares_the_others(data):
    data.loc[(data.f == "c") & (data.grade == "fair"), "grade"] = "good"
    fit, text = said(sc.svy_glm, "grade ~ x1 + f", clustered(data), "multinomial")
    assert "separation" in text and list(fit.se().index[fit.se().isna()]) == ["fair:f[c]"]
    margins, _ = said(fit.margins, "f")
    assert list(margins.se().index[margins.se().isna()]) == ["fair:f[c]"]


def test_a_level_of_a_covariate_at_the_top_of_the_scale_has_no_test(data):
    data.loc[data.f == "c", "grade"] = "excellent"
    fit, text = said(sc.svy_glm, "grade ~ x1 + f", clustered(data), "ordinal")
    assert "separation" in text and list(fit.se().index[fit.se().isna()]) == ["f[c]"]
    others = sc.svy_glm("grade ~ x1 + f", clustered(data).subset("f != 'c'"), "ordinal")
    assert_allclose(fit.se().dropna(), others.se(), rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "unmeasured"),
    [("ordinal", ["good|excellent"]), ("multinomial", ["excellent:Intercept", "excellent:x1"])],
)
def test_a_level_with_one_row_has_no_standard_error(data, family, unmeasured):
    data.loc[data.index[data.grade == "excellent"][1:], "grade"] = "good"
    fit, text = said(sc.svy_glm, "grade ~ x1", clustered(data), family)
    assert "Only one row or one PSU has grade = excellent" in text
    assert list(fit.se().index[fit.se().isna()]) == unmeasured


@each_family
def test_a_level_that_no_one_has_is_named(data, family):
    data["grade"] = data.grade.cat.add_categories("perfect")
    with pytest.warns(SvyCausalWarning, match="No observation that is used has grade = perfect"):
        sc.svy_glm("grade ~ x1", clustered(data), family)


def test_imputations_with_different_bases_are_refused(data):
    frames = versions(data)
    frames[1] = frames[1].assign(grade=data.grade.mask(data.grade == "poor", "fair"))
    with pytest.raises(SvyCausalError, match=r"In imputation 2: .* Choose a base that all have"):
        said(sc.svy_glm, "grade ~ x1", clustered(frames), "multinomial")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1", {"family": "ordinal"}, "600 values .* like a continuous one"),
        ("y ~ x1", {"family": "multinomial"}, "600 values"),
        ("I(0 * y) ~ x1", {"family": "ordinal"}, "nothing to model"),
        ("grade + f ~ x1", {"family": "multinomial"}, "one outcome"),
        ("grade ~ x1 - 1", {"family": "ordinal"}, "needs its intercepts"),
        ("grade ~ offset(x1)", {"family": "multinomial"}, "no offset"),
        ("grade ~ x1", {"family": "multinomial", "link": "probit"}, "not one of 'logit'"),
        ("grade ~ x1", {"family": "multinomal"}, "Did you mean 'multinomial'"),
    ],
)
def test_refusals(design, formula, options, message):
    with pytest.raises(SvyCausalError, match=message):
        sc.svy_glm(formula, design, **options)


def test_each_equation_has_a_column_in_both_styles(design):
    fit = sc.svy_glm("grade ~ x1 + q", design.assign(q="ntile(x2, 3)"), "multinomial")
    headings = ["fair vs poor", "good vs poor", "excellent vs poor"]
    header, *rows = cells_of(sc.svy_table([fit], digits=3))
    assert header[1:] == headings and rows[2][0] == "x1"
    assert rows[2][2].startswith(f"{fit.coef()['good:x1']:.3f}")
    frame = sc.svy_table([fit], style="medical").to_frame()
    assert frame.loc["q[Q3]", ("good vs poor", "estimate")] == pytest.approx(
        np.exp(fit.coef()["good:q[Q3]"])
    )
    assert frame.loc["q:trend", ("good vs poor", "p")] == fit.trend("q").pvalue()["good:q"]


def test_a_large_sample_that_starts_from_a_pilot_reaches_the_same_fit(design, monkeypatch):
    expected = sc.svy_glm("grade ~ x1 + f", design, "ordinal")
    monkeypatch.setattr("svycausal.numerics.categorical.PILOT_ROWS", 100)
    assert_same_result(sc.svy_glm("grade ~ x1 + f", design, "ordinal"), expected)


def test_a_subgroup_without_the_base_level_is_not_estimated(design):
    design = design.subset("f != 'c' | grade != 'poor'")
    with pytest.warns(SvyCausalWarning, match=r"f\[c\]: Not estimated. .* grade = poor"):
        assert list(sc.svy_glm("grade ~ x1", design, "multinomial", by="f").subgroups) == ["a", "b"]
    options = {"by": "f", "term": "good:x1", "family": "multinomial"}
    table, _ = said(sc.svy_subgroups, sc.svy_glm, "grade ~ x1", design, **options)
    assert "lacks the base level" in table.to_frame().reason["f[c]"]


def test_the_null_model_has_the_cumulative_log_odds(data, design):
    fit = sc.svy_glm("grade ~ 1", design, "ordinal")
    shares = data.groupby("grade", observed=True).w.sum().cumsum() / data.w.sum()
    assert_allclose(fit.coef(), stats.logistic.ppf(shares[:-1]))
    assert fit.aic() == pytest.approx(sc.svy_glm("grade ~ 1", design, "multinomial").aic())


@pytest.mark.parametrize("style", ["economics", "medical"])
def test_p_values_are_adjusted_within_each_equation(design, style):
    fit = sc.svy_glm("grade ~ x1 + t", design, "multinomial")
    frame = sc.svy_table([fit], rows=["x1", "t"], style=style, adjust="bonferroni").to_frame()
    assert np.isclose(frame.xs("p", axis=1, level=1), 2 * fit.pvalue()["good:x1"], atol=0).any()
