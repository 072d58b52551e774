"""What the sample cannot measure gets no interval, and a notice."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning, svy_mean, svy_regress
from tests.contracts.estimators import ESTIMATORS, over
from tests.helpers import BINARY, FORMULA, clustered, flat, simulated

CONTINUOUS = {
    # An estimator that describes each of its terms is given the outcome alone.
    name: estimator if estimator.takes_covariates else partial(estimator.run, x="y")
    for name, estimator in ESTIMATORS.items()
    if estimator.outcome == "y" and estimator.averages
}
CONTINUOUS["unnormalised"] = lambda d: sc.svy_ipw(FORMULA, d, normalize=False)
CONTINUOUS["glm"] = lambda d: sc.svy_glm("y ~ t + x1", d)


@over(CONTINUOUS)
@pytest.mark.parametrize("value", [0, 1, 1e6 / 3])
@pytest.mark.parametrize("replicated", [False, True])
def test_a_constant_outcome_has_no_test(method, value, replicated, data):
    design = clustered(data.assign(y=value))
    with pytest.warns(SvyCausalWarning, match="no variation"):
        result = method(design.as_replicates() if replicated else design)
    assert result.tidy()[["p", "lower", "upper"]].isna().all(axis=None) and str(result)


def test_only_the_constant_domain_of_a_quantile_has_no_interval(data):
    design = clustered(data.assign(y=data.y.where(data.f != "a", 3)))
    with pytest.warns(SvyCausalWarning, match=r"no variation in f\[a\]:y\[0.5\], as") as caught:
        result = sc.svy_quantile("y", design, 0.5, by="f")
    assert len(caught) == 1 and result.coef().iloc[0] == 3
    assert result.confint().isna().any(axis=1).tolist() == [True, False, False]


@pytest.mark.parametrize("name", ["subclass", "match", "ipw", "regress", "glm"])
def test_an_exact_fit_gives_no_stars(name, data):
    with pytest.warns(SvyCausalWarning, match="fitted exactly"):
        result = CONTINUOUS[name](clustered(data.assign(y=0.7 * data.x1)))
    assert result.pvalue().isna().all()


def test_a_part_that_is_zero_by_construction_is_no_alarm(design):
    result = sc.svy_oaxaca(FORMULA, design, split=True)
    assert result.confint().loc["unexplained_first"].tolist() == [0, 0]
    assert "Warning" not in str(result)


@pytest.mark.parametrize("method", [sc.svy_subclass, sc.svy_ipw, sc.svy_regress, sc.svy_fairlie])
def test_a_group_without_events(method, data):
    with pytest.warns(SvyCausalWarning, match="takes one value where t = 0"):
        result = method(BINARY, clustered(data.assign(yb=data.yb * data.t)))
    assert np.isnan(result.se().iloc[0])


@pytest.mark.parametrize("method", [sc.svy_mean, sc.svy_total])
def test_a_domain_without_events(method, data):
    design = clustered(data.assign(yb=data.yb * data.t))
    with pytest.warns(SvyCausalWarning, match=r"no variation in t\[0\]:yb, t\[0\]:factor"):
        limits = method("yb + factor(yb)", design, by="t").confint()
    assert limits.loc["t[0]:yb"].isna().all() and limits.loc["t[1]:yb"].notna().all()


def test_a_census_is_certain(data):
    design = sc.SurveyDesign(data.assign(n=len(data)), fpc="n")
    for result in (
        sc.svy_mean("y", design),
        sc.svy_quantile("y", design, 0.3),
        sc.svy_ipw(FORMULA, design),
    ):
        assert_allclose(result.confint().iloc[0], result.coef().iloc[0])
        assert "Warning" not in str(result)


@pytest.mark.parametrize("size", [600, 20_000])
@pytest.mark.parametrize(
    ("term", "unknown"),
    [
        ("ifelse(lone, 'z', f)", ["[z]"]),
        ("ifelse(lone, '-', f)", ["Intercept", "[a]", "[b]", "[c]"]),
        ("lone", ["lone"]),
        ("I(!lone)", ["I(!lone)"]),
    ],
)
def test_a_level_in_one_psu_has_no_standard_error(term, unknown, size):
    data = simulated(size).assign(lone=lambda d: d.index.isin([12, 24]))
    with pytest.warns(SvyCausalWarning, match="Only one row or one PSU"):
        fit = sc.svy_glm(f"y ~ x1 + {term}", clustered(data))
    missing = fit.se().index[fit.se().isna()]
    assert len(missing) == len(unknown) and all(map(str.endswith, missing, unknown))
    assert sc.svy_glm(f"y ~ x1 + {term}", sc.SurveyDesign(data, "w")).se().notna().all()


def test_a_level_with_one_row_in_a_group(data):
    lone = data.index[(data.t == 1) & (data.f == "c")][1:]
    design = clustered(data.drop(lone))
    with pytest.warns(SvyCausalWarning, match=r"f\[c\] where t = 1"):
        se = sc.svy_oaxaca(FORMULA, design).se()
    assert se.index[se.isna()].tolist() == ["unexplained:f", "unexplained:Intercept"]
    with pytest.warns(SvyCausalWarning, match=r"f\[c\] where t = 1"):
        assert np.isnan(sc.svy_regress(FORMULA, design).model().se()["t:f[c]"])


def test_slopes_that_take_most_degrees_of_freedom(design):
    formula = "y ~ t + x1 + x2 + f"
    with pytest.warns(SvyCausalWarning, match="5 slopes leave 3 of the design's 8"):
        default = sc.svy_glm(formula, design)
    whole, given = (sc.svy_glm(formula, design, df=df) for df in ("design", 30))
    assert (default.df, whole.df, given.df) == (3, 8, 30) and "Warning" not in str(whole)
    assert_allclose(np.diff(whole.confint()).ravel(), 2 * 2.306004 * default.se(), rtol=1e-6)


@pytest.mark.parametrize("where", [0, 1, 2])
def test_a_heap_of_tied_scores_gets_its_own_subclass(where):
    rng = np.random.default_rng(0)
    level = rng.choice(3, 4000, p=np.where(np.arange(3) == where, 0.9, 0.05))
    data = simulated(4000).assign(u=level, t=rng.random(4000) < 0.2 + 0.1 * level)
    means = data.assign(wy=data.w * data.y).groupby(["u", "t"])[["wy", "w"]].sum()
    gaps, sizes = (means.wy / means.w).unstack().diff(axis=1)[True], means.w.unstack()[True]
    result = sc.svy_subclass("y ~ t | u", clustered(data), adjust=False)
    assert len(result.subclasses) == (3 if where == 1 else 2)
    if where == 1:
        assert_allclose(result.coef(), np.average(gaps, weights=sizes))


def test_rescaled_weights_make_design_effects_doubtful(data):
    design = clustered(data.assign(w=1.1 * data.w / data.w.mean()))
    with pytest.warns(SvyCausalWarning, match="deff='replace'"):
        sc.svy_mean("y", design).deff()
    assert "Warning" not in flat(sc.svy_mean("y", design, deff="replace"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimand": "ATET"}, "'ATO'.$"),
        ({"link": "clogit"}, "'probit'.$"),
        ({"effect": "rate_difference"}, "'.$"),
        ({"ps_weights": "wieghted", "scores": "yb"}, "Did you mean 'weighted'"),
        ({"n_jobs": "two"}, "count of workers"),
    ],
)
def test_a_bad_option_is_refused_without_suggesting_another_model(options, message, design):
    with pytest.raises(SvyCausalError, match=message):
        sc.svy_ipw(FORMULA, design, **options)


def test_a_group_or_domain_in_one_psu_warns(design):
    design = design.assign(few="stratum == 0 & psu == 0")
    with pytest.warns(SvyCausalWarning, match="one PSU has few = 1"):
        svy_regress("y ~ few | x1", design)
    with pytest.warns(SvyCausalWarning, match=r"one PSU has few\[1\]"):
        svy_mean("y", design, by="few")
