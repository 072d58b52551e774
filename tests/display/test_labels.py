"""Exports use the data's labels and a journal's words."""

import pytest

import svycausal as sc
from tests.helpers import FORMULA, clustered, flat


@pytest.fixture
def labelled(data):
    data = data.assign(sex=1 + data.yb)
    data.attrs = {
        "labels": {"sex": "Gender", "x2": "Age"},
        "value_labels": {"sex": {1: "Male", 2: "Female"}},
    }
    return clustered(data)


def test_exports_use_a_journals_words(labelled):
    result = sc.svy_oaxaca("y ~ sex | x2 + x1", labelled)
    table = sc.svy_table({"All": result})
    text = table.to_markdown()
    assert "Explained: Age" in text and "Gender = Female" in text and "mean" not in text
    assert {"explained:x2", "mean_first"} <= set(table.to_frame().index) & set(result.coef().index)
    fit = sc.svy_glm("y ~ factor(sex) * x2", labelled)
    assert "Gender: Female \N{MULTIPLICATION SIGN} Age" in fit.to_html()
    assert "Gender" not in fit.to_html(labels=False)
    assert "Gender: Female" in sc.svy_ipw(FORMULA, labelled, by="sex").to_latex()
    assert "&emsp;Female" in sc.svy_table_one("factor(sex)", labelled).to_html()


def test_labels_of_a_recoded_column_are_not_used(labelled):
    swapped = labelled.assign(sex="3 - sex")
    shifted = clustered(labelled.data.assign(sex=lambda d: d.sex - 1))
    for design in (swapped, shifted):
        assert "ale" not in sc.svy_mean("factor(sex)", design).to_markdown()
    assert "Female" in sc.svy_mean("factor(sex)", labelled).to_markdown()


def test_exports_give_no_advice_on_calls(data):
    result = sc.svy_mean("x1", clustered(data.assign(x1=data.x1.mask(data.index < 200))))
    assert "design.impute" in flat(result) and "impute" not in result.to_latex()
    assert "Complete cases leave out" in result.to_latex()
