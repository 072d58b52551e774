"""Building, describing, subsetting and editing a design."""

import numpy as np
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


def test_a_known_total_has_no_variance():
    design = SurveyDesign(datasets.api("strat"), strata="stype", fpc="fpc")
    assert svy_total("stype", design).se().tolist() == [0, 0, 0]


def test_no_degrees_of_freedom_left(data, design):
    with pytest.warns(SvyCausalWarning, match="df="):
        assert svy_glm("y ~ poly(x2, 9)", design).confint().isna().all(axis=None)
    assert svy_glm("y ~ poly(x2, 9)", clustered(data, df=np.inf)).confint().notna().all(axis=None)


def test_a_domain_in_one_psu_has_no_interval(design):
    with pytest.warns(SvyCausalWarning, match="df="):
        assert svy_quantile("y", design.subset("stratum == 0 & psu == 0")).se().isna().all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda d: SurveyDesign(d, d.w), "column names"),
        (lambda d: SurveyDesign(d.to_numpy()), "pandas, Polars or Arrow"),
        (lambda d: SurveyDesign(d, "w", cluster="psu"), "Did you mean 'clusters'"),
        (lambda d: SurveyDesign(d, "w", "~stratum + f"), "interaction"),
        (lambda d: SurveyDesign(d, "w", fpc="x2"), "varies within"),
        (lambda d: SurveyDesign(d.assign(n=5), "w", fpc="n"), "below the number"),
        (lambda d: clustered(d).subset("x2"), "0/1"),
        (lambda d: clustered(d).subset("t = 1"), "=="),
        (lambda d: clustered(d).subset("x2 == 20 | 21"), "%in%"),
        (lambda d: clustered(d).subset("x2 == c(20, 21)"), "%in%"),
        (lambda d: clustered(d).subset("x2 != NA"), "is.na"),
        (lambda d: svy_mean("y", d), "SurveyDesign"),
    ],
)
def test_refusals(build, message, data):
    with pytest.raises(SvyCausalError, match=message):
        build(data)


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
