"""The table of subgroups, against single calls."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.contracts.estimators import ESTIMATORS, over
from tests.helpers import cells_of, clustered, said, words_of
from tests.imputed import DESIGNS

COX = "Surv(x2, yb) ~ t + x1"
NUMBERS = ["estimate", "lower", "upper"]


@pytest.mark.parametrize("build", DESIGNS.values(), ids=DESIGNS)
def test_each_row_is_the_single_call_without_its_own_variable(data, build):
    design = build(data)
    frame = sc.svy_subgroups(
        sc.svy_cox, f"{COX} + f", design, by=["f", "copied"], term="t"
    ).to_frame()
    for name, formula, condition in [
        ("Overall", f"{COX} + f", "w > 0"),
        ("f[b]", COX, "f == 'b'"),
        ("copied[1]", f"{COX} + f", "copied == 1"),
    ]:
        single = sc.svy_cox(formula, design.subset(condition)).exponentiate().tidy().loc["t"]
        assert_allclose(frame.loc[name, NUMBERS].astype(float), single[NUMBERS])
        events = data.query(condition).yb
        assert list(frame.loc[name, ["n", "events"]]) == [len(events), events.sum()]
    test = sc.svy_cox(COX, design, by="f").heterogeneity("t")
    assert frame.loc["f[a]", "p_interaction"] == pytest.approx(test.pvalue)


@over({name: each for name, each in ESTIMATORS.items() if name != "chisq"})
def test_every_estimator_can_be_run_in_subgroups(design, method):
    design = design.assign(half=lambda data: data.index // 24 % 2)
    alone, _ = said(method, design.subset("half == 1"))
    row = [name for name in alone.coef().index if "|" not in name][-1]  # which is no cut point
    formula = method.formula.format(
        outcome=method.outcome, group="t", x="x1 + x2 + f", numbers="x1 + x2"
    )
    table, _ = said(
        sc.svy_subgroups, method.function, formula, design, by="half", term=row, **method.options
    )
    estimate = table.to_frame().loc["half[1]", "estimate"]
    is_log_ratio = method.function in (sc.svy_cox, sc.svy_glm)
    assert (np.log(estimate) if is_log_ratio else estimate) == pytest.approx(alone.coef()[row])


def test_a_subgroup_that_cannot_be_estimated_keeps_its_row(data):
    data.loc[data.f == "c", "yb"] = 0
    with pytest.warns(SvyCausalWarning, match=r"f\[c\]: Not estimable"):
        table = sc.svy_subgroups(sc.svy_cox, COX, clustered(data), by="f", term="t")
    assert ["c", str((data.f == "c").sum()), "0", "Not estimable", ""] in cells_of(table)
    assert "event" in table.to_frame().reason["f[c]"]
    test = sc.svy_cox(COX, clustered(data).subset("f != 'c'"), by="f").heterogeneity("t")
    assert table.to_frame().p_interaction["f[a]"] == pytest.approx(test.pvalue)


def test_a_subgroup_without_the_base_level_is_not_compared_with_another(design):
    design = design.subset("t == 0 | f != 'a'")
    table, _ = said(sc.svy_subgroups, sc.svy_glm, "y ~ f", design, by="t", term="f[c]")
    assert np.isnan(table.to_frame().estimate["t[1]"])
    assert "lacks one of the compared levels" in words_of(table)


def test_the_term_shown_has_the_overall_cuts_in_every_subgroup(design):
    inline = sc.svy_subgroups(sc.svy_glm, "y ~ ntile(x1, 3)", design, by="t")
    column = sc.svy_subgroups(sc.svy_glm, "y ~ g", design.assign(g="ntile(x1, 3)"), by="t")
    assert_allclose(inline.to_frame()[NUMBERS], column.to_frame()[NUMBERS])


def test_a_description_has_the_overall_cuts_too(design):
    table = sc.svy_subgroups(sc.svy_mean, "~ I(x1 > median(x1))", design, by="t")
    treated = design.data[design.data.t == 1]
    expected = np.average(treated.x1 > design.data.x1.median(), weights=treated.w)
    assert table.to_frame().estimate["t[1]"] == pytest.approx(expected)


def test_a_spline_has_the_overall_knots(design):
    knots = ", ".join(map(str, np.quantile(design.data.x1, [0.1, 0.5, 0.9])))
    learnt, given = (
        sc.svy_subgroups(sc.svy_glm, f"y ~ {term}", design, by="t").to_frame()
        for term in ("rcs(x1, 3)", f"rcs(x1, c({knots}))")
    )
    assert_allclose(learnt[["estimate", "p_interaction"]], given[["estimate", "p_interaction"]])


def test_a_term_in_an_interaction_is_refused(design):
    with pytest.raises(SvyCausalError, match="t interacts with f"):
        sc.svy_subgroups(sc.svy_glm, "y ~ t * f", design, by="copied", term="t")


def test_two_outcomes_head_their_columns_and_share_no_events(design):
    formula = "yb + copied ~ t"
    table = sc.svy_subgroups(sc.svy_glm, formula, design, by="f", term="t", family="binomial")
    assert cells_of(table)[1] == ["Subgroup", "No.", "yb: t", "copied: t", "P for interaction"]


def test_a_level_that_one_subgroup_lacks_is_named_and_the_others_are_tested(design):
    design = design.subset("t == 0 | f != 'c'")
    table, _ = said(sc.svy_subgroups, sc.svy_glm, "y ~ f", design, by="t")
    assert "no estimate for f: c" in words_of(table)
    test = sc.svy_glm("y ~ f", design, by="t").heterogeneity("f[b]")
    assert table.to_frame().p_interaction.iloc[-1] == pytest.approx(test.pvalue)


def test_a_decompositions_block_leaves_with_its_variable(design):
    blocks = {"Region": "f", "Others": ["x1", "x2"]}
    formula = "y ~ t | x1 + x2 + f"
    table = sc.svy_subgroups(sc.svy_oaxaca, formula, design, by="f", term="gap", blocks=blocks)
    single = sc.svy_oaxaca("y ~ t | x1 + x2", design.subset("f == 'a'"))
    assert table["f[a]"].coef()["explained:Others"] == pytest.approx(single.coef()["explained"])


def test_those_who_lack_the_variable_are_counted(data):
    data.loc[:14, "f"] = None
    data.loc[:2, "y"] = None  # who are in no row of the table
    table = sc.svy_subgroups(sc.svy_glm, "y ~ t", clustered(data), by="f")
    assert "f is missing for 12 observations" in words_of(table)
    assert list(table.to_frame().n.agg(["max", "sum"])) == [597, 597 + 585]


def test_the_forest_plot_draws_each_estimate(design):
    table = sc.svy_subgroups(sc.svy_cox, COX, design, by=["f", "copied"], term="t")
    ax = table.plot()
    points = [line.get_xdata() for line in ax.lines if line.get_marker() in ("s", "o", "D")]
    assert_allclose(
        np.sort(np.concatenate(points).astype(float)), np.sort(table.to_frame().estimate)
    )
    assert ax.get_xscale() == "log"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "f"}, "Choose the row to show with term="),
        ({"by": "f", "term": "tt"}, "tt"),
        ({"by": "x1", "term": "t"}, "600"),
    ],
)
def test_bad_arguments_are_refused(design, options, message):
    with pytest.raises(SvyCausalError, match=message):
        sc.svy_subgroups(sc.svy_cox, COX, design, **options)
