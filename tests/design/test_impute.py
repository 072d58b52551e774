"""Filling in missing values."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError, SvyCausalWarning
from tests.helpers import FORMULA, clustered, flat, simulated


def with_gaps(data, share=0.25):
    rng = np.random.default_rng(2)
    return data.assign(
        **{c: data[c].mask(rng.random(len(data)) < share) for c in ("x1", "yb", "f")}
    )


def test_impute_fills_the_gaps_with_observed_values_alone(data):
    gaps = with_gaps(data).astype({"yb": "boolean", "f": "category"}).set_axis(["row"] * len(data))
    untouched = gaps.copy(deep=True)
    design = clustered(gaps).subset("x2 > 25").impute("~ y + t + x1 + yb + f", m=3)
    inside = gaps[gaps.x2 > 25]
    for _, version in design.data.groupby("imputation"):
        assert version.notna().all(axis=None) and version.x1.isin(inside.x1).all()
        pd.testing.assert_frame_equal(
            version.drop(columns="imputation").where(inside.notna().to_numpy()), inside
        )
    pd.testing.assert_frame_equal(gaps, untouched)
    missing = design.missing("~ x1 + f")
    assert_allclose(missing.to_frame().share["x1"], np.average(inside.x1.isna(), weights=inside.w))
    assert missing.patterns.rows["x1, f"] == (inside.x1.isna() & inside.f.isna()).sum()
    assert all(len(missing.plot(name).lines) == 4 for name in ("x1", "f"))
    plt.close("all")


def test_impute_is_repeatable(data):
    design = clustered(with_gaps(data).assign(y=data.y.mask(data.index < 99)))
    formula = "y + t + x1 + yb + f"
    one, two, other = (
        design.impute(formula, 4, seed=s, n_jobs=j, method={"x1": "normal"}).data
        for s, j in ((0, 1), (0, 2), (1, 1))
    )
    assert one.equals(two) and not one.equals(other)


def test_impute_recovers_what_complete_cases_miss():
    """x and a factor go missing with y; x has PSU effects, and its slope differs by group."""
    rng, size = np.random.default_rng(0), 20_000
    psu, t, level = (
        rng.integers(40, size=size),
        rng.integers(2, size=size),
        rng.integers(3, size=size),
    )
    x = rng.normal(size=40)[psu] + rng.normal(size=size)
    y = np.where(t, 1, -1) * x + (level == 1) + rng.normal(size=size)
    full = pd.DataFrame({"psu": psu, "t": t, "x": x, "y": y, "level": level})
    gaps = full.assign(
        **{c: full[c].mask(rng.random(size) < 0.6 * (y > 0)) for c in ("x", "level")}
    )
    design = SurveyDesign(gaps, clusters="psu")
    imputed = design.impute("~ y + x + factor(level)", m=5, by="t")

    def numbers(design):
        fit = sc.svy_glm("y ~ t * x + factor(level)", design).coef()
        return np.r_[fit, sc.svy_mean("factor(level)", design).coef()]

    truth = numbers(SurveyDesign(full))
    assert np.abs(numbers(design) - truth).max() > 0.3
    assert_allclose(numbers(imputed), truth, atol=0.06)
    means = [sc.svy_mean("x", SurveyDesign(f), by="psu").coef() for f in (full, imputed.data)]
    assert_allclose(*means, atol=0.15)


def test_tied_donors_are_all_drawn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    frame = pd.DataFrame(
        {"g": np.arange(4000) % 2, "x": np.where(np.arange(4000) < 1000, np.nan, x)}
    )
    filled = SurveyDesign(frame).impute("g + x", m=2).data.x[:1000]
    assert filled.nunique() > 700 and abs(filled.std() - 1) < 0.1


def test_a_variable_left_out_of_the_imputation_warns(data):
    design = clustered(with_gaps(data))
    assert "design.impute(...)" in flat(sc.svy_ipw(FORMULA, design))
    imputed = design.impute("~ y + t + x1 + f", m=2).assign(square="x1^2", old="x2 > 40")
    assert "left out" not in flat(sc.svy_glm("y ~ t + square", imputed))
    for options, name in (
        ({"formula": "y ~ x1 + old"}, "old"),
        ({"formula": "y ~ x1", "by": "copied"}, "copied"),
    ):
        with pytest.warns(SvyCausalWarning, match=f"imputation left out {name}"):
            sc.svy_glm(design=imputed, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y + nothing"}, "missing in every row"),
        ({"formula": "y + x1 + number"}, "number has another whole number .* identifier"),
        ({"formula": "y + x1 + code"}, "identifier or free text"),
        ({"formula": "y + x1 + remark"}, "identifier or free text"),
        ({"formula": "y + x1", "where": {"x1": "x2 > 1000"}}, "No row meets x2 > 1000"),
        ({"formula": "y + x1", "where": {"x1": "x1 > 0"}}, "its own answer"),
        ({"formula": "x1 + yb", "where": {"x1": "yb == 1", "yb": "x1 > 0"}}, "its own answer"),
        ({"formula": "y + x1", "where": {"x11": "t == 1"}}, "no column of the formula.*x1"),
        ({"formula": "y + x1", "where": "t == 1"}, "a condition for each column"),
        ({"formula": "y + x1", "where": {"x1": "is.na(blank)"}}, "no donors"),
        ({"formula": "y + x1", "method": "normal"}, "method={'y': 'normal'}"),
        ({"formula": "y + x1", "method": {"x1": "cart"}}, "not one of"),
        ({"formula": "y + x1", "method": {"x1": "logit"}}, "is for two"),
        ({"formula": "y + x1", "method": {"x1": "ordinal"}}, "over the limit"),
        ({"formula": "y + factor(yb)", "method": {"yb": "normal"}}, "is for numbers"),
        ({"formula": "y + f", "method": {"f": "normal"}}, "is for numbers"),
        ({"formula": "y + f", "method": {"f": "ordinal"}}, r"ordered\(f, levels = c\('a'"),
        ({"formula": "y + x1", "clusters": "f"}, "clusters= is missing"),
        ({"formula": "y + log(x1)"}, "different rows"),
        ({"formula": "y + x1", "by": "f"}, "by= is missing"),
        ({"formula": "y + x1", "by": "is.na(x1)"}, "no donors"),
        ({"formula": "y + x1", "m": 1}, "at least 2"),
    ],
)
def test_impute_refuses(options, message):
    data = with_gaps(simulated())
    data = data.assign(nothing=np.nan, number=data.index + 1001, blank=data.x1)
    data = data.assign(code="case" + data.number.astype(str))
    data = data.assign(remark=data.code.where(data.index < 100))
    with pytest.raises(SvyCausalError, match=message):
        clustered(data).impute(**options)


def test_a_dot_leaves_out_an_identifier(data):
    design = SurveyDesign(with_gaps(data)[["y", "x1"]].assign(row=data.index))
    with pytest.warns(SvyCausalWarning, match="row .* left out"):
        imputed = design.impute("~ .", 2)
    assert imputed.data.equals(design.impute("~ y + x1", 2).data)


def test_the_plot_shows_the_variable_that_is_missing_most(data):
    gaps = data.assign(x1=data.x1.mask(data.index < 90), y=data.y.mask(data.index > 560))
    imputed = clustered(gaps).impute("~ y + x1", 2)
    assert imputed.missing("~ y + x1").plot().get_title(loc="left") == "Observed and imputed x1"
    plt.close("all")


def test_a_second_imputation_answers_for_its_own_variables(data):
    first = clustered(with_gaps(data)).impute("~ x1 + y", 2)
    second = first.impute("~ yb + x1 + y + t", 2)
    assert "left out" not in flat(sc.svy_glm("yb ~ t", second))
    assert "left out t" in flat(sc.svy_glm("x1 ~ t", second))


def test_a_few_distinct_whole_numbers_are_no_identifier(data):
    years = with_gaps(data).head(60).assign(year=np.arange(1960, 2020))
    assert SurveyDesign(years).impute("~ x1 + year", 2).data.x1.notna().all()


@pytest.mark.parametrize("terms", ["v + log(v)", "I(log(v))", "ns(log(v), 3)"])
def test_normal_draws_stay_where_the_terms_exist(data, terms):
    design = SurveyDesign(data.assign(v=np.exp(with_gaps(data).x1)))
    assert (design.impute(f"~ y + {terms}", 3, method={"v": "normal"}).data.v > 0).all()
