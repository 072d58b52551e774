"""Labels for a design's variables and levels."""

import pytest

import svycausal as sc
from svycausal import SvyCausalError
from tests.helpers import FORMULA, clustered, words_of

CHANGES = {
    "subset": lambda design: design.subset("x2 > 20"),
    "assign": lambda design: design.assign(z="x1 + 1"),
    "relevel": lambda design: design.assign(f="relevel(f, 'c')"),
    "impute": lambda design: design.impute("~ y + x1 + f", m=2, iterations=1),
    "poststratify": lambda design: design.poststratify("t", {0: 1200, 1: 600}),
    "calibrate": lambda design: design.calibrate("~ t", {"Intercept": 1800, "t": 600}),
    "trim": lambda design: design.trim_weights(4),
    "replicates": lambda design: design.as_replicates(),
    "unweighted": lambda design: design.unweighted(),
    "match": lambda design: sc.svy_match(FORMULA, design).design,
}


@pytest.fixture
def labelled(data):
    data.loc[::9, "x1"] = None
    return clustered(data).label(x2="Age, years", f=("Region", {"b": "North", "c": "South"}))


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_labels_survive_each_change_of_the_design(labelled, change):
    fit = sc.svy_glm("y ~ x2 + f", change(labelled))
    assert "Age, years" in words_of(fit) and "North" in words_of(fit)
    assert {"x2", "f[b]"} <= set(fit.coef().index)


def test_labels_reach_a_plot(labelled):
    ax = sc.svy_glm("y ~ x2 + f", labelled).plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        "Age, years",
        "Region: North",
        "Region: South",
    ]


def test_a_column_with_new_values_loses_its_label(labelled):
    assert "Age, years" not in words_of(sc.svy_mean("x2", labelled.assign(x2="x2 * 12")))


def test_a_later_label_replaces_an_earlier_one_and_the_old_design_keeps_its_own(labelled):
    again = labelled.label(x2="Age", f={"b": "East"})
    assert "East" in words_of(sc.svy_mean("f", again))
    assert "South" in words_of(sc.svy_mean("f", again))
    assert "North" in words_of(sc.svy_mean("f", labelled))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"stratun": "Stratum"}, "Did you mean 'stratum'"),
        ({"f": {"B": "North"}}, "no level 'B'. Did you mean 'b'"),
        ({"f": {"a": "North", "b": "North"}}, "Two levels"),
        ({"f": 3}, "must be text"),
        ({"f": " "}, "blank"),
    ],
)
def test_a_bad_label_is_refused(design, labels, message):
    with pytest.raises(SvyCausalError, match=message):
        design.label(**labels)
