"""by=, svy_joint and contrasts, which every method gets from the one pipeline."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.contracts.estimators import MODELS, over
from tests.helpers import (
    BINARY,
    FORMULA,
    clustered,
    covariance_by_derivatives,
    flat,
    simulated,
    warned,
)

# The second half lacks a PSU, and holds a stratum's only one.
DATA = simulated(1200).assign(half=lambda d: np.where(d.index % 5 < 2, "east", "west"))
DATA = DATA.query("stratum > 0 or psu == 0").query("half == 'east' or stratum > 1 or psu < 2")
DESIGNS = {
    "PSUs": lambda: clustered(DATA.query("stratum > 0 or half == 'west'"), lonely_psu="average"),
    "jackknife": lambda: clustered(DATA.query("stratum > 0")).as_replicates(),
    "calibrated": lambda: clustered(DATA, lonely_psu="adjust").poststratify("yb", {0: 5, 1: 4}),
}
SPLIT = {
    **MODELS,
    "mean": lambda d, **options: sc.svy_mean("~y + f", d, **options),
    "total": lambda d, **options: sc.svy_total("~y + f", d, **options),
    "quantile": lambda d, **options: sc.svy_quantile("~y", d, **options),
}


@over(SPLIT)
@over(DESIGNS, "build")
def test_by_equals_subset(method, build):
    design = build()
    result = method(design, by="half").tidy()
    for level in ("east", "west"):
        alone = method(design.subset(f"half == '{level}'"))
        rows = result.loc[f"half[{level}]:" + alone.coef().index]
        assert_allclose(rows[alone.tidy().columns], alone.tidy(), rtol=1e-7, atol=1e-10)
        assert (rows.df == alone.df).all()


@pytest.mark.parametrize(
    "analyse",
    [
        lambda d: sc.svy_ipw(FORMULA, d, by="x2 > 40"),
        lambda d: sc.svy_glm("yb ~ x1", d, "binomial", by="f"),
        lambda d: sc.svy_joint(
            {
                "ipw": sc.svy_ipw(BINARY, d, effect="risk_ratio"),
                "regress": sc.svy_regress(FORMULA, d.subset("x2 > 25")),
                "gap": sc.svy_oaxaca(FORMULA, d.subset("x2 < 55")),
                "mean": sc.svy_mean("y", d, by="t"),
            }
        ),
    ],
)
def test_the_joint_covariance_is_that_of_the_derivatives(analyse, data):
    expected = covariance_by_derivatives(lambda frame: analyse(clustered(frame)).coef(), data)
    assert_allclose(analyse(clustered(data)).vcov(), expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("clusters", [None, "pair"])
@pytest.mark.parametrize("rule", ["adjust", "average"])
def test_very_many_units_give_the_same_joint_covariance(clusters, rule, data, monkeypatch):
    data = data.assign(pair=data.index // 8, stratum=data.stratum.mask(data.index == 0, 9))

    def covariance(limit):
        design = sc.SurveyDesign(data, "w", "stratum", clusters, lonely_psu=rule)
        narrow = sc.svy_mean("y", design.subset("x2 < 55"))
        with monkeypatch.context() as patch:
            patch.setattr("svycausal.numerics.influence.TOTALS_LIMIT", limit)
            parts = [sc.svy_ipw(FORMULA, design, by="f"), sc.svy_regress(FORMULA, design)]
            joint = sc.svy_joint([narrow, *parts])
            return sc.svy_joint([joint, joint.contrast("(1):y * (3):y")]).vcov()

    assert_allclose(covariance(400), covariance(2**23), rtol=1e-8, atol=1e-14)


def test_heterogeneity_is_the_test_of_an_interaction(design):
    result = sc.svy_glm("y ~ t", design, by="f")
    expected = sc.svy_glm("y ~ t * f", design).wald_test("t:f", method="adjusted")
    found = result.heterogeneity("t")
    assert (found.df1, found.df2) == (2, 7)
    assert_allclose([found.statistic, found.pvalue], [expected.statistic, expected.pvalue])
    with pytest.raises(SvyCausalError, match="term=: Intercept, t"):
        result.heterogeneity()
    means = sc.svy_mean("y", design, by="f").heterogeneity()
    assert_allclose(means.pvalue, sc.svy_glm("y ~ f", design).wald_test(method="adjusted").pvalue)


def test_a_contrast_across_strata_has_welchs_degrees_of_freedom(data):
    design = sc.SurveyDesign(data.head(30).assign(g=lambda d: d.index < 8), strata="g")
    found = sc.svy_mean("y", design, by="g").contrast("g[1]:y - g[0]:y")
    expected = stats.ttest_ind(data.y[:8], data.y[8:30], equal_var=False)
    assert_allclose([found.df, found.pvalue().iloc[0]], [expected.df, expected.pvalue])


def test_a_subgroup_that_fails_is_reported_and_the_others_stand(data):
    design = clustered(data.assign(t=data.t * (data.f != "b")))
    with pytest.warns(SvyCausalWarning, match=r"In f\[b\]: Not estimated.*one group is empty"):
        result = sc.svy_subclass("y ~ t | x1", design, by="f")
    assert result.coef().index.tolist() == ["f[a]:y", "f[c]:y"]
    assert f"{(data.f == 'b').sum()} in subgroups not estimated" in flat(result)
    assert result.nobs == result["a"].nobs + result["c"].nobs
    with pytest.raises(SvyCausalError, match="No subgroup can be estimated"):
        sc.svy_subclass("y ~ t | x1", design, by="t")


def test_subgroups_must_mean_the_same(data):
    design = clustered(
        data.assign(g=data.t + data.yb, level=data.f.mask(data.yb == 1, data.f.replace("a", "b")))
    )
    with pytest.raises(SvyCausalError, match="different groups"):
        sc.svy_ipw("y ~ g | x1", design, by="yb")
    for term in ("level", "scale(x2)"):
        with pytest.warns(SvyCausalWarning, match="cannot be compared"):
            sc.svy_glm(f"y ~ {term}", design, by="yb")


def test_each_warning_is_raised_once_and_printed(design):
    result, caught = warned(lambda: sc.svy_ipw("y ~ t | x1 + I(2 * x1)", design, by="f"))
    (message,) = [str(each.message) for each in caught]
    assert message.startswith("In every subgroup: Dropped") and message in flat(result)
    assert caught[0].filename == __file__


def test_a_subgroup_result_gives_the_methods_own_members(data, design):
    result = pickle.loads(pickle.dumps(sc.svy_match("y ~ t | x1 + x2", design, by="f")))
    alone = sc.svy_match("y ~ t | x1 + x2", design.subset("f == 'b'"))
    pd.testing.assert_frame_equal(alone.means(), result.means().loc["f[b]"])
    pd.testing.assert_frame_equal(result.pairs.loc["f[b]"], alone.pairs)
    pd.testing.assert_frame_equal(
        result.balance().to_frame().loc["f[b]"], alone.balance().to_frame()
    )
    assert f"{alone.glance().max_smd[0]:.3f}" in flat(result) and "Equal effects: F(2, 7)" in flat(
        result
    )
    assert max(map(len, str(result).splitlines())) <= 88
    ax = result.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["f[a]", "f[b]", "f[c]"]
    assert_allclose(ax.lines[-1].get_xdata(), result.coef())
    plt.close("all")
    with pytest.raises(SvyCausalError, match=r"result\['a'\].design"):
        _ = result.design


def test_joint_results_need_one_sample(data, design):
    mean = sc.svy_mean("y", design)
    rebuilt = pickle.loads(pickle.dumps(sc.svy_mean("y", clustered(data.assign(z=1)))))
    assert sc.svy_joint([mean, rebuilt]).contrast([1, -1]).se().iloc[0] == 0
    others = [
        clustered(simulated(seed=1)),
        design.unweighted(),
        design.as_replicates(),
        clustered(data[1:]),
    ]
    for other in others:
        with pytest.raises(SvyCausalError, match="different designs"):
            sc.svy_joint([mean, sc.svy_mean("y", other)])
    with pytest.raises(SvyCausalError, match="variance='paper'"):
        sc.svy_joint([mean, sc.svy_oaxaca(FORMULA, design, variance="paper")])


def test_a_contrast_reads_the_rows_own_names(design):
    result = sc.svy_oaxaca("y ~ t | x1 + I(x2^2)", design, by="f == 'a'")
    one, other = (f"f == 'a'[{k}]:explained" for k in (1, 0))
    found = result.contrast(f"{one}:I(x2^2) - {other} + `{one}`")
    expected = result.contrast({f"{one}:I(x2^2)": 1, other: -1, one: 1})
    assert_allclose(found.tidy(), expected.tidy(), rtol=1e-7)
    nothing = sc.svy_oaxaca(FORMULA, design).contrast("gap - explained - unexplained")
    assert np.isnan(nothing.pvalue().iloc[0])


def test_a_replicate_design_evaluates_a_contrast_on_each_replicate(data, design):
    def ratio(frame):
        return np.log((frame.w @ frame.yb) / (frame.w @ frame.t))

    shifts = [
        ratio(data.assign(w=data.w * np.where(data.stratum == h, 1.5 * (data.psu != j), 1)))
        - ratio(data)
        for h, j in np.ndindex(4, 3)
    ]
    jackknife = design.as_replicates(mse=True)
    joint = sc.svy_joint({"a": sc.svy_total("yb", jackknife), "b": sc.svy_total("t", jackknife)})
    assert_allclose(
        joint.contrast("log(a:yb / b:t)").se(), np.sqrt(2 / 3 * np.square(shifts).sum())
    )
