"""The counts of who was left out."""

import numpy as np

import svycausal as sc
from tests.helpers import FORMULA, cells_of, clustered, words_of
from tests.imputed import versions


def test_each_step_counts_only_those_whom_the_last_one_kept(data):
    design = clustered(data).subset("x2 >= 30", label="Aged 30 or over").subset("f != 'c'")
    older = data[data.x2 >= 30]
    kept = older[older.f != "c"]
    frame = design.flow().to_frame()
    assert list(frame.remaining) == [600, len(older), len(kept)]
    assert list(frame.excluded) == [0, 600 - len(older), len(older) - len(kept)]
    assert frame.index[1] == "Aged 30 or over"


def test_a_step_without_a_label_is_put_into_words(data):
    data.loc[:9, "x1"] = None
    flow = clustered(data).label(x1="Income").subset("!is.na(x1)").flow()
    assert cells_of(flow)[2] == ["Income known", "10", "590"]


def test_rows_without_weight_are_a_step(data):
    data.loc[:6, "w"] = 0
    assert list(clustered(data).flow().to_frame().excluded) == [0, 7]


def test_a_result_adds_its_own_losses(data):
    data.loc[::10, "y"] = None
    older = data[data.x2 >= 30]
    design = clustered(data).subset("x2 >= 30")
    frame = sc.svy_glm("y ~ x1", design).flow().to_frame()
    assert list(frame.remaining) == [600, len(older), older.y.count()]
    matched = sc.svy_match(FORMULA, design)
    treated = (older.y.notna() & (older.t == 1)).sum()
    assert matched.flow().to_frame().remaining.iloc[-1] == 2 * treated


def test_a_result_by_subgroup_counts_all_of_them(design):
    frame = sc.svy_glm("y ~ x1", design.subset("x2 >= 30"), by="f").flow().to_frame()
    assert frame.remaining.iloc[-1] == (design.data.x2 >= 30).sum()


def test_counts_that_differ_by_imputation_are_averaged(data):
    frames = versions(data)
    flow = clustered(frames).subset("x1 > 0").flow()
    expected = round(np.mean([(frame.x1 > 0).sum() for frame in frames]))
    assert flow.to_frame().remaining.iloc[-1] == expected
    assert "averaged over 3 imputations" in words_of(flow)


def test_the_diagram_shows_each_count(design):
    kept = (design.data.x2 >= 30).sum()
    ax = design.subset("x2 >= 30", label="Aged 30 or over").flow().plot()
    shown = " ".join(text.get_text() for text in ax.texts)
    assert all(str(each) in shown for each in (600, kept, 600 - kept, "Aged 30 or over"))


def test_a_domain_of_a_mean_has_the_flow_of_its_subset(data):
    design = clustered(data.assign(y=data.y.mask(data.index % 7 == 0))).subset("x1 > 0")
    domain = sc.svy_mean("y", design, by="t")[1].flow().to_frame()
    subset = sc.svy_mean("y", design.subset("t == 1")).flow().to_frame()
    assert domain.to_numpy().tolist() == subset.to_numpy().tolist()
