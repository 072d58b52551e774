"""A group with one value or one PSU gets no silent test, however the outcome is coded."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from tests.contracts.estimators import having, over
from tests.helpers import clustered, covariance_by_derivatives, flat, said, simulated

DATA = simulated().assign(few=lambda data: 1 * (data.index % 12 == 3))
COUNT = np.random.default_rng(1).poisson(1, len(DATA))
ONE_VALUE_IN_THE_FIRST = {
    "count": COUNT * (1 - DATA.t),
    "amount": DATA.y.abs() * (1 - DATA.t),
    "1 and 2": 1 + DATA.yb * (1 - DATA.t),
    "1 and 5": 1 + 4 * (DATA.yb | DATA.t),
}
COMPARING = {
    name: method
    for name, method in having("takes_group").items()
    if method.outcome == "y" and name != "direct"  # which reads the selected rows alone
}


@over(COMPARING)
@over(ONE_VALUE_IN_THE_FIRST, "y")
def test_a_group_with_one_value_has_no_test(method, y):
    result, warnings = said(method, clustered(DATA.assign(y=y)))
    assert "y takes one value where t = 1" in warnings and np.isnan(result.pvalue().iloc[0])


@over(COMPARING)
def test_a_count_that_varies_in_both_groups_is_tested(method):
    result, warnings = said(method, clustered(DATA.assign(y=COUNT)))
    assert "one value" not in warnings and np.isfinite(result.pvalue().iloc[0])


@pytest.mark.parametrize("method", [sc.svy_ttest, sc.svy_glm])
def test_a_census_needs_no_events(method):
    design = sc.SurveyDesign(DATA.assign(y=DATA.yb * DATA.t, n=len(DATA)), fpc="n")
    result, warnings = said(method, "y ~ t", design)
    assert "one value" not in warnings and (result.se() == 0).all()


@over(ONE_VALUE_IN_THE_FIRST, "y")
@pytest.mark.parametrize("term", ["t", "factor(t)", "I(t + 1)"])
def test_a_linear_model_warns_and_keeps_its_sandwich(term, y):
    def gap(data):
        first, second = (data[data.t == t] for t in (1, 0))
        return np.average(first.y, weights=first.w) - np.average(second.y, weights=second.w)

    data = DATA.assign(y=y)
    result, warnings = said(sc.svy_glm, f"y ~ {term}", clustered(data))
    assert "y takes one value where" in warnings
    assert_allclose(result.se().iloc[1] ** 2, covariance_by_derivatives(gap, data), rtol=1e-6)


@pytest.mark.parametrize("size", [600, 20_000])
def test_a_linear_model_warns_only_of_a_cell_without_events(size):
    data = simulated(size)
    assert "one value" not in said(sc.svy_glm, "yb ~ t * f + x1", clustered(data))[1]
    design = clustered(data.assign(yb=data.yb.mask((data.t == 1) & (data.f == "b"), 0)))
    assert "one value" not in said(sc.svy_glm, "yb ~ t + f + x1", design)[1]
    assert "one value" in said(sc.svy_glm, "yb ~ t * f + x1", design)[1]


@pytest.mark.parametrize("formula", ["~ yb + few", "~ few + f"])
def test_a_table_that_rests_on_one_psu_has_no_test(formula):
    result, warnings = said(sc.svy_chisq, formula, clustered(DATA))
    assert "one PSU has few = 1" in warnings and np.isnan(result.pvalue)


def test_a_rare_level_leaves_a_larger_table_its_test():
    assert not said(sc.svy_chisq, "~ yb + f", clustered(DATA))[1]
    design = clustered(DATA.assign(f=DATA.f.mask(DATA.index == 3, "z")))
    result, warnings = said(sc.svy_chisq, "~ yb + f", design)
    assert "one PSU has f = z" in warnings and 0 < result.pvalue < 1


@pytest.mark.parametrize(("formula", "by"), [("~ y", "few"), ("~ few", "t")])
def test_table_one_names_a_level_in_one_psu(formula, by):
    assert "one PSU has few = 1," in said(sc.svy_table_one, formula, clustered(DATA), by=by)[1]


def test_a_subgroup_in_one_psu_is_worded_as_a_whole():
    _, warnings = said(sc.svy_ttest, "y ~ t", clustered(DATA), by="few")
    assert "In few[1]: Only one row or one PSU is used," in warnings


@pytest.mark.parametrize("method", [sc.svy_mean, sc.svy_total, sc.svy_prop, sc.svy_quantile])
def test_a_domain_prints_only_its_own_warnings(method):
    data = DATA.assign(g=DATA.f.mask(DATA.few == 1, "lone"), yb=DATA.yb.mask(DATA.f == "b", 0))
    result = method("~ yb" if method is sc.svy_prop else "~ I(yb * y)", clustered(data), by="g")
    assert "Warning" not in flat(result["a"])
    assert "g[lone]" not in flat(result["b"]) and "No degrees" not in flat(result["b"])
    assert "one PSU has g[lone]" in flat(result["lone"]) and "No degrees" in flat(result["lone"])
    assert "g[b]" not in flat(result["lone"])


def test_table_one_does_not_test_a_count_that_is_zero_in_a_group():
    design = clustered(DATA.assign(y=DATA.x2 * (1 - DATA.t)))
    table, warnings = said(sc.svy_table_one, "~ y + x1", design, by="t")
    assert "y takes one value where t = 1" in warnings
    assert table.to_frame()["p"].isna().to_numpy().ravel().tolist() == [True, False]
