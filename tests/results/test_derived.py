"""What a result hands on: further estimates, its design, its plot and its frame."""

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from tests.contracts.estimators import ESTIMATORS, over

FURTHER = {
    "margins": ("glm", lambda result: result.margins("t")),
    "marginal_effects": ("glm", lambda result: result.marginal_effects("x1")),
    "rmst": ("km", lambda result: result.rmst(40)),
    "model": ("regress", lambda result: result.model()),
    "fits": ("matchbias", lambda result: result.fits["full"]),
}


@over(FURTHER, "case")
@pytest.mark.parametrize("by", [None, "I(w > 3)"])
def test_exponentiating_leaves_further_estimates_alone(case, by, design):
    name, member = case
    result = ESTIMATORS[name](design, by=by)
    assert str(member(result.exponentiate())) == str(member(result))


@pytest.mark.parametrize(
    ("method", "column"), [(sc.svy_match, "match_set"), (sc.svy_subclass, "subclass")]
)
def test_subgroups_share_no_set_number(method, column, design):
    rows = method("y ~ t | x1", design, by="f").design.data
    assert (rows.groupby(column).f.nunique() == 1).all()
    for level in "abc":
        alone = method("y ~ t | x1", design.subset(f"f == '{level}'")).data[column]
        assert (rows[column][alone.index] - alone).nunique() == 1


@pytest.mark.parametrize("method", [sc.svy_match, sc.svy_subclass, sc.svy_ipw])
def test_subgroups_without_an_outcome_draw_the_love_plot(method, design):
    ax = method("~ t | x1", design, by="f").plot(labels={"x1": "Score"})
    ticks = " ".join(label.get_text() for label in ax.get_yticklabels())
    assert all(level in ticks for level in "abc") and "standardised" in ax.get_xlabel().lower()
    plt.close("all")


def test_the_variants_frame_has_every_subgroup_and_outcome(design):
    variants = sc.svy_match_variants("y + yb ~ t | x1", design, by="f")
    frame = variants.to_frame()
    assert frame.index.names == ["subgroup", "term", "variant"] and len(frame) == 3 * 2 * 7
    assert frame.equals(variants.summary().to_frame())
    subset = design.subset("f == 'c'")
    alone = sc.svy_match("yb ~ t | x1", subset, ps_weights="weighted", transfer=True)
    assert_allclose(frame["adjusted", "estimate"]["f[c]", "yb", "WPS WT"], alone.coef()["yb"])

    both = sc.svy_match_variants("y + yb ~ t | x1", subset).to_frame()
    one = sc.svy_match_variants("yb ~ t | x1", subset).to_frame()
    assert list(one.index) == list(variants.adjusted) and one.index.name is None
    assert_allclose(both.loc["yb"], one)
