"""Groups by weighted quantile."""

import numpy as np
import pytest

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import assert_same_result, clustered, words_of
from tests.imputed import versions


def by_brute_force(x, weights, count):
    """Each value's group: one more than the cuts that the weight strictly below it has passed."""
    below = np.array([weights[x < value].sum() for value in x]) / weights.sum()
    return [f"Q{1 + sum(share >= k / count for k in range(1, count))}" for share in below]


@pytest.mark.parametrize("column", ["x1", "x2"])
@pytest.mark.parametrize("count", [2, 4, 5])
def test_the_cuts_are_the_weighted_quantiles_of_the_subset(design, column, count):
    data = design.subset("t == 1").assign(g=f"ntile({column}, {count})").data
    assert list(data.g) == by_brute_force(data[column], data.w, count)


def test_the_units_do_not_matter(design):
    data = design.assign(a="ntile(x2, 4)", b="ntile(x2 * 1e-9, 4)", c="ntile(x2 / 3 * 1e9)").data
    assert list(data.a) == list(data.b) == list(data.c)


def test_a_heap_leaves_fewer_groups_and_a_warning(design):
    with pytest.warns(SvyCausalWarning, match="only 3 of the 4 groups"):
        data = design.assign(g="ntile(pmax(x1, 0.3), 4)").data
    assert set(data.g[data.x1 <= 0.3]) == {"Q1"}


def test_every_table_of_such_groups_says_so(design):
    with pytest.warns(SvyCausalWarning):
        design = design.assign(g="ntile(pmax(x1, 0.3), 4)")
    fit = sc.svy_glm("y ~ g", design)
    for table in (fit, sc.svy_table([fit], style="medical"), sc.svy_table_one("y", design, by="g")):
        assert "only 3 of the 4 groups" in words_of(table)
    assert "only 3" not in words_of(sc.svy_mean("g", design.assign(g="x1 > 0")))


def test_a_missing_value_has_no_group(data):
    data.loc[:4, "x1"] = None
    assert list(clustered(data).assign(g="ntile(x1, 3)").data.g.isna()) == list(data.x1.isna())


def test_a_formula_and_a_column_give_the_same_groups(design):
    assert_same_result(
        sc.svy_glm("y ~ ntile(x1, 3)", design), sc.svy_glm("y ~ g", design.assign(g="ntile(x1, 3)"))
    )


def test_each_imputation_has_its_own_cuts(data):
    frames = versions(data)
    expected = [by_brute_force(frame.x1, frame.w, 4) for frame in frames]
    assert list(clustered(frames).assign(g="ntile(x1, 4)").data.g) == list(np.ravel(expected))


def test_a_table_shows_each_groups_range(design):
    design = design.assign(g="ntile(x2, 2)")
    ages = design.data.x2[design.data.g == "Q1"]
    table = sc.svy_table([sc.svy_glm("y ~ g", design)], style="medical")
    assert f"Q1 ({ages.min()} to {ages.max()})" in words_of(table)


@pytest.mark.parametrize("call", ["ntile(x1, 1)", "ntile(x1, 2.5)", "ntile(f, 2)"])
def test_a_bad_call_is_refused(design, call):
    with pytest.raises(SvyCausalError, match="ntile"):
        design.assign(g=call)
