"""Results under by=: heterogeneity, failed subgroups, warnings and members."""

import pickle

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import (
    assert_same_result,
    clustered,
    flat,
    warned,
)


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


@pytest.mark.parametrize("method", [sc.svy_match, sc.svy_subclass, sc.svy_ipw])
@pytest.mark.parametrize("replicated", [False, True])
def test_the_final_design_holds_each_subgroups_own_rows_and_weights(method, replicated, design):
    design = design.as_replicates() if replicated else design
    final = method("y ~ t | x1 + x2", design, by="f").design
    for level in "abc":
        found = final.subset(f"f == '{level}'")
        expected = method("y ~ t | x1 + x2", design.subset(f"f == '{level}'")).design
        numberings = ["match_set", "subclass"]  # which run on from one subgroup to the next
        pd.testing.assert_frame_equal(
            found.data.drop(columns=numberings, errors="ignore"),
            expected.data.drop(columns=numberings, errors="ignore"),
        )
        assert_same_result(sc.svy_glm("y ~ t", found), sc.svy_glm("y ~ t", expected))


def test_the_pvalue_of_a_table_is_a_number_and_can_be_called(design):
    result = sc.svy_chisq("~ f + yb", design)
    assert isinstance(result.pvalue, float) and result.pvalue == result.test.pvalue
    assert pickle.loads(pickle.dumps(result.pvalue)) == result.test.pvalue
    assert result.glance().assign(p=result.pvalue).p[0] == result.test.pvalue
    pd.testing.assert_series_equal(result.pvalue(), result.tidy()["p"])


def test_the_pvalue_of_tables_in_subgroups_can_be_called_but_is_no_number(design):
    result = sc.svy_chisq("~ f + yb", design, by="t")
    pd.testing.assert_series_equal(result.pvalue(), result.tidy()["p"])
    for use in (float, round, "{:.3f}".format, lambda pvalue: pvalue < 0.05):
        with pytest.raises(SvyCausalError, match=r"result\[0\].pvalue"):
            use(result.pvalue)


def test_the_subgroups_means_serve_as_a_plain_frame(design):
    means = sc.svy_ipw("y ~ t | x1", design, by="f").means()
    assert means.assign(error=means.se).error.tolist() == means.se().tolist()


def test_a_result_without_by_has_no_subgroups(design):
    result = sc.svy_mean("y", design)
    assert not hasattr(result, "subgroups")
    with pytest.raises(SvyCausalError, match="Ask for them with by="):
        _ = result.subgroups


def test_a_result_without_an_outcome_has_nothing_to_test(design):
    with pytest.raises(SvyCausalError, match="no outcome"):
        sc.svy_ipw("~ t | x1", design, by="f").wald_test()
