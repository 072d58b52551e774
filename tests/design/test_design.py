import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import (
    SurveyDesign,
    SvyCausalError,
    SvyCausalWarning,
    datasets,
    svy_glm,
    svy_mean,
    svy_quantile,
    svy_total,
)
from tests.helpers import assert_same_result, clustered, flat


def test_description(design):
    text = flat(design.subset("x2 > 30"))
    assert (
        "4 strata, 12 PSUs, weights w" in text
        and "x2 > 30" in text
        and "8 degrees of freedom" in text
    )


def test_every_form_of_subset_agrees(data, design):
    expected = svy_total("y", design.subset("x2 > 30 & f != 'a'"))
    mask = (data.x2 > 30) & (data.f != "a")
    for subset in (
        design.subset(mask),
        design.subset(mask.to_numpy()),
        design.subset(mask.sample(frac=1, random_state=0)),
        design.subset("x2 > 30").subset(lambda rows: rows.f != "a"),
        design.subset("x2 > 30").subset(mask),
        design.subset("f in ['b', 'c'] and not x2 <= 30"),
    ):
        assert_same_result(svy_total("y", subset), expected)
    assert_same_result(svy_total("~I(y * (x2 > 30 & f != 'a'))", design), expected)


def test_groupby_gives_the_domains(design):
    groups = design.groupby("f")
    joint = svy_mean("y", design, by="f")
    assert [level for level, _ in groups] == ["a", "b", "c"] == list(dict(groups))
    assert_allclose(
        [r.se().iloc[0] for r in groups.apply(lambda d: svy_mean("y", d)).values()], joint.se()
    )
    assert len(design.groupby(["f", "t"])["b", 1]) == len(design.subset("f == 'b' & t == 1"))


def test_assign(data, design):
    older = design.subset("x2 > 40").assign(
        a="x1^2", b=lambda d: d.a + 1, c=data.x1, d=2, e="cut(x1, 2)"
    )
    rows = older.data
    assert_allclose(
        rows[["a", "b", "c", "d"]], np.c_[rows.x1**2, rows.x1**2 + 1, rows.x1, [2] * len(rows)]
    )
    assert rows.e.nunique() == 2 and "a" not in design.data and "a" not in data
    with pytest.raises(SvyCausalError, match="defines the design"):
        design.assign(w=1)


def test_unweighted_is_a_simple_random_sample(data):
    data.loc[:9, "w"] = 0
    result = svy_mean("y", clustered(data).unweighted())
    assert_allclose([result.coef()["y"], result.se()["y"]], [data.y[10:].mean(), data.y[10:].sem()])


def test_later_changes_to_the_frame_do_not_reach_the_design(data, design):
    before = svy_mean("y", design)
    data.loc[:, ["y", "w"]] = 1.0
    assert_same_result(svy_mean("y", design), before)


@pytest.mark.parametrize(
    "convert",
    [polars.from_pandas, pyarrow.Table.from_pandas, lambda d: polars.from_pandas(d).lazy()],
)
def test_polars_and_arrow(convert, data, design):
    assert_same_result(
        svy_glm("y ~ f + x1", clustered(convert(data))), svy_glm("y ~ f + x1", design)
    )


def test_the_order_of_svydesign_warns(data):
    with pytest.warns(SvyCausalWarning, match="w looks like a weight"):
        SurveyDesign(data, "psu", "stratum", "w")


def test_long_identifiers_stay_distinct(data, design):
    assert_same_result(
        svy_mean("y", clustered(data.assign(psu=data.psu + 2**60))), svy_mean("y", design)
    )


def test_lonely_adjust_centres_a_total_on_the_mean_psu(data):
    data = data.query("stratum > 0 or psu == 0")
    totals = (data.w * data.y).groupby([data.stratum, data.psu]).sum()
    expected = sum(3 * totals[h].var() for h in (1, 2, 3)) + (totals[0, 0] - totals.mean()) ** 2
    design = clustered(data, lonely_psu="adjust")
    assert_allclose(svy_total("y", design).vcov().iloc[0, 0], expected)
    assert_allclose(svy_total("y", design.as_replicates(mse=True)).vcov().iloc[0, 0], expected)


@pytest.mark.parametrize("rule", ["remove", "average", "adjust"])
def test_bootstrap_approaches_linearisation(rule):
    data = datasets.api("strat").assign(stype=lambda d: d.stype.mask(d.index == 0, "alone"))
    design = SurveyDesign(data, "pw", "stype", fpc="~I(0 * pw + 0.4)", lonely_psu=rule)
    resampled = design.as_replicates("bootstrap", replicates=2000)
    # The standard error of 2,000 replicates is itself uncertain by 1.6%.
    assert_allclose(svy_mean("api00", resampled).se(), svy_mean("api00", design).se(), rtol=0.05)


def test_a_known_total_has_no_variance():
    design = SurveyDesign(datasets.api("strat"), strata="stype", fpc="fpc")
    assert svy_total("stype", design).se().tolist() == [0, 0, 0]


def test_negative_replicate_weights_are_solved_exactly(data):
    factors = np.random.default_rng(1).normal(1, 0.6, (len(data), 8))
    names = [f"r{k}" for k in range(8)]
    data[names] = factors
    design = SurveyDesign.from_replicates(data, "w", names, "acs", combined=False)
    x = np.c_[np.ones(len(data)), data.x1]
    solve = lambda w: np.linalg.solve((x.T * w) @ x, (x.T * w) @ data.y)  # noqa: E731
    deviations = np.array([solve(data.w.values * f) - solve(data.w.values) for f in factors.T])
    assert (factors < 0).any()
    assert_allclose(svy_glm("y ~ x1", design).vcov(), deviations.T @ deviations / 2)


def test_a_replicate_without_the_domain_is_reported(data):
    design = clustered(data.assign(d=(data.stratum == 0) & (data.psu == 0))).as_replicates()
    with pytest.warns(SvyCausalWarning, match="1 replicate of 12"):
        result = svy_mean("y", design, by="d")
    assert "1 replicate of 12" in flat(result)
    assert np.isfinite(result.se()).tolist() == [True, False]  # the second is one PSU


def test_no_degrees_of_freedom_left(data, design):
    with pytest.warns(SvyCausalWarning, match="df="):
        assert svy_glm("y ~ poly(x2, 9)", design).confint().isna().all(axis=None)
    assert svy_glm("y ~ poly(x2, 9)", clustered(data, df=np.inf)).confint().notna().all(axis=None)


def test_a_domain_in_one_psu_has_no_interval(design):
    with pytest.warns(SvyCausalWarning, match="df="):
        assert svy_quantile("y", design.subset("stratum == 0 & psu == 0")).se().isna().all()


def test_population_tables_in_every_form(data, design):
    counts = data.groupby(["f", "t"]).size() * 7.0
    expected = svy_mean("y", design.poststratify("~f + t", counts))
    for table in (counts.to_dict(), counts.reset_index(name="Freq"), counts.swaplevel()):
        assert_same_result(svy_mean("y", design.poststratify(["f", "t"], table)), expected)
    assert_allclose(
        expected.coef(), (svy_mean("y", design, by="f + t").coef().values @ counts) / counts.sum()
    )


def test_raked_margins_hold_and_have_no_variance(design):
    raked = design.rake(["f", "t"], [pd.Series({"a": 10, "b": 20, "c": 30}), {0: 45, 1: 15}])
    result = svy_total("~f + t", raked)
    assert_allclose(result.coef(), [10, 20, 30, 15])
    assert_allclose(result.se(), 0, atol=1e-7)


def replicates(data, pattern="r[0-9]", kind="brr", **options):
    return SurveyDesign.from_replicates(
        data.assign(r1=data.w, r2=data.w, s1=1, s2=1), "w", pattern, kind, **options
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda d: SurveyDesign(d, d.w), "column names"),
        (lambda d: SurveyDesign(d.to_numpy()), "pandas, Polars or Arrow"),
        (lambda d: SurveyDesign(d, "w", cluster="psu"), "Did you mean 'clusters'"),
        (lambda d: SurveyDesign(d, "w", "~stratum + f"), "interaction"),
        (lambda d: SurveyDesign(d, "w", fpc="x2"), "varies within"),
        (lambda d: SurveyDesign(d.assign(n=5), "w", fpc="n"), "below the number"),
        (lambda d: replicates(d, "r"), "whole names"),
        (lambda d: replicates(d, "s[0-9]"), "combined=False"),
        (lambda d: replicates(d, kind="fay"), "rho"),
        (lambda d: replicates(d, kind="jkn"), "rscales"),
        (lambda d: replicates(d, scale=2), "fixes its own scale"),
        (lambda d: replicates(d).as_replicates(), "already"),
        (lambda d: clustered(d).subset("x2"), "0/1"),
        (lambda d: clustered(d).subset("t = 1"), "=="),
        (lambda d: clustered(d).subset("x2 == 20 | 21"), "%in%"),
        (lambda d: clustered(d).subset("x2 == c(20, 21)"), "%in%"),
        (lambda d: clustered(d).subset("x2 != NA"), "is.na"),
        (lambda d: clustered(d).poststratify("f", {"a": 1, "b": 2}), "no count for.*: c"),
        (lambda d: clustered(d).poststratify("t", {0: 1, 1: 2, 9: 3}), "no sampled row: 9"),
        (
            lambda d: clustered(d).rake({"t": {0: 1, 1: 2}, "yb": {0: 5, 1: 5}}),
            "different populations",
        ),
        (lambda d: svy_mean("y", d), "SurveyDesign"),
    ],
)
def test_refusals(build, message, data):
    with pytest.raises(SvyCausalError, match=message):
        build(data)


def replicated(data, **changes):
    factors = np.random.default_rng(0).choice([0.3, 1, 1.7], (len(data), 40))
    weights = pd.DataFrame(100 * factors * data[["w"]].to_numpy()).add_prefix("r")
    return pd.concat([data.assign(w=100 * data.w), weights], axis=1).assign(**changes)


@pytest.mark.parametrize("column", [1, 300.0, 0, lambda d: d.t, lambda d: 10**6 + d.index])
def test_a_column_that_is_no_replicate_weight_is_refused(column, data):
    with pytest.raises(SvyCausalError, match="r cannot be a replicate weight"):
        SurveyDesign.from_replicates(replicated(data, r=column), "w", "r.*", "sdr")


def test_replicates_that_do_not_go_with_the_weights_warn(data):
    frame, columns = replicated(data), [f"r{k}" for k in range(40)]
    with pytest.warns(SvyCausalWarning, match="r3 totals 2"):
        SurveyDesign.from_replicates(frame.assign(r3=2.2 * frame.r3), "w", columns, "sdr")
    frame.loc[:9, columns] = np.nan
    with pytest.raises(SvyCausalError, match="set the full-sample weight to 0"):
        SurveyDesign.from_replicates(frame, "w", columns, "sdr")
    with pytest.warns(SvyCausalWarning, match="is 0 in 10 rows"):
        SurveyDesign.from_replicates(frame.fillna(0), "w", columns, "sdr")
    advised = frame.assign(w=frame.w.mask(frame.index < 10, 0))
    designs = (SurveyDesign.from_replicates(f, "w", columns, "sdr") for f in (advised, frame[10:]))
    assert_same_result(*(svy_mean("y", design) for design in designs))


def test_a_stratum_outside_a_calibrated_subset_plays_no_part(data):
    lonely = data.query("stratum > 0 or psu == 0")
    designs = clustered(lonely).subset("stratum > 0"), clustered(data.query("stratum > 0"))
    assert_same_result(*(svy_mean("y", d.poststratify("t", {False: 6, True: 4})) for d in designs))


def test_an_infinite_population_has_no_correction(data, design):
    assert_same_result(
        svy_mean("y", clustered(data.assign(n=np.inf), fpc="n")), svy_mean("y", design)
    )


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("w", np.nan, "w is missing in 3 rows"),
        ("w", -1, "w is negative in 3 rows"),
        ("w", "n/a", "w holds numbers as text.*n/a"),
        ("stratum", np.nan, "stratum is missing in 3 rows"),
        ("psu", None, "psu is missing in 3 rows"),
    ],
)
def test_bad_design_columns(column, value, message, data):
    with pytest.raises(SvyCausalError, match=message):
        clustered(data.assign(**{column: data[column].astype(object).mask(data.index < 3, value)}))


def test_a_zero_weight_from_read_sas_is_zero(data):
    design = clustered(data.assign(w=data.w.mask(data.index < 5, 5.397605e-79)))
    assert sc.svy_mean("y", design).nobs == len(data) - 5
