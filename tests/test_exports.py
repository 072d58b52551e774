"""Tables as a journal prints them, in Word and Excel too."""

import itertools

import docx
import matplotlib.pyplot as plt
import openpyxl
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, datasets
from svycausal.design.design import SurveyDesign
from svycausal.methods.decomposition.oaxaca import svy_oaxaca
from svycausal.results.results_table import svy_table
from tests.contracts.estimators import METHODS
from tests.helpers import BINARY, FORMULA, clustered, flat
from tests.test_output import AWKWARD, PLOTS, printables


@pytest.fixture
def labelled(data):
    data = data.assign(sex=1 + data.yb)
    data.attrs = {
        "labels": {"sex": "Gender", "x2": "Age"},
        "value_labels": {"sex": {1: "Male", 2: "Female"}},
    }
    return clustered(data)


def test_word_and_excel_hold_every_table(design, tmp_path):
    everything = printables(design)
    for each in everything:
        each.to_docx(tmp_path / "all.docx", append=True, digits=3)
        each.to_excel(tmp_path / "all.xlsx", append=True, digits=3)
    tables = docx.Document(tmp_path / "all.docx").tables
    assert len(tables) == sum(each.to_html().count("<table") for each in everything)
    assert len(openpyxl.load_workbook(tmp_path / "all.xlsx").sheetnames) == len(everything)


def test_numbers_and_text_keep_their_kind(design, tmp_path):
    fit = sc.svy_glm("y ~ x1 + x2 + t", design)
    labels = {"x1": "=SUM(A1:A2)", "x2": AWKWARD + "\x07", "t": "#N/A"}
    fit.to_excel(tmp_path / "t.xlsx", labels=labels, title="=1+1")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert [sheet[f"A{k}"].value for k in (1, 4, 5, 6)] == ["=1+1", labels["x1"], AWKWARD, "#N/A"]
    assert {cell.data_type for cell in sheet["A"] if cell.value} == {"s"}
    assert_allclose([sheet[f"B{k}"].value for k in range(3, 7)], fit.coef())
    fit.to_docx(tmp_path / "t.docx", labels=labels, digits=2)
    row = docx.Document(tmp_path / "t.docx").tables[0].rows[3]
    assert [cell.text for cell in row.cells[:2]] == [AWKWARD, f"{fit.coef()['x2']:.2f}"]


def test_a_file_is_replaced_unless_appended_to(design, tmp_path):
    table, path = sc.svy_mean("y", design), tmp_path / "t.docx"
    table.to_docx(path)
    table.to_docx(path)
    assert len(docx.Document(path).tables) == 1
    path.write_text("notes")
    for target, message in (
        (path, "Cannot add"),
        (tmp_path / "t.doc", "ends in"),
        (tmp_path / "no" / "t.docx", "no folder"),
    ):
        with pytest.raises(SvyCausalError, match=message):
            table.to_docx(target, append=True)
    assert path.read_text() == "notes"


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


def test_quantiles_stand_side_by_side(design):
    result = sc.svy_oaxaca(FORMULA, design, quantiles=[0.1, 0.25, 0.5, 0.75, 0.9])
    for table in (result, sc.svy_table([result])):
        assert len(table.to_markdown().splitlines()) < 65
        assert set(table.to_frame().index) == set(result.coef().index)


def test_a_coefficient_and_an_effect_share_a_row(design):
    results = {
        "Crude": sc.svy_glm("y ~ t", design),
        "Adjusted": sc.svy_glm("y ~ t + x1 + f", design),
        "Matched": sc.svy_match(FORMULA, design),
        "Weighted": sc.svy_ipw(FORMULA, design),
    }
    expected = [result.coef().get("t", result.coef().iloc[0]) for result in results.values()]
    for name in ("t", "y"):
        frame = sc.svy_table(results, rows=[name]).to_frame()
        assert_allclose(frame.xs("estimate", axis=1, level=1).loc[name], expected)
    table = sc.svy_table(results, drop=["Intercept", "f"])
    assert list(table.to_frame().index) == ["t", "x1"]
    assert_allclose([line.get_xdata()[0] for line in table.plot().lines[1:]], expected)
    plt.close("all")


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ t", {"compare": (0, 1)}), ("y ~ t * x1", {}), ("x2 ~ t", {}), ("y ~ 0 + t", {})],
)
def test_different_contrasts_keep_their_own_rows(formula, options, design):
    results = {"A": sc.svy_glm(formula, design), "B": sc.svy_ipw(FORMULA, design, **options)}
    assert sc.svy_table(results).to_frame().loc["t", "B"].isna().all()


def test_ratios_are_drawn_on_a_log_axis_that_names_them(design):
    logit = sc.svy_glm("yb ~ t", design, "binomial")
    odds = sc.svy_ipw(BINARY, design, effect="odds_ratio")
    for result in (logit.exponentiate(), odds, sc.svy_table([logit.exponentiate(), odds])):
        ax = result.plot("estimates") if result is odds else result.plot()
        assert ax.get_xscale() == "log" and ax.get_xlabel().startswith("Odds ratio")
    with pytest.raises(SvyCausalError, match="both ratios and differences"):
        sc.svy_table([logit, odds]).plot()
    plt.close("all")


@pytest.mark.parametrize(("name", "args"), PLOTS)
def test_every_plot_takes_labels(name, args, design):
    labels = {column: f"$Named{column}$" for column in ("y", "yb", "x1", "t")}
    ax = METHODS[name](design).plot(*args, labels=labels)
    texts = [text.get_text() for text in ax.figure.findobj(plt.Text)]
    assert any(r"\$Named" in text for text in texts)
    plt.close("all")


def test_the_labels_of_close_differences_do_not_collide(design):
    ax = sc.svy_ipw("y + I(y + x1 / 99) + I(y * 1.001) + yb ~ t | x1", design).plot("differences")
    ax.figure.canvas.draw()
    boxes = [plt.Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 4 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    plt.close("all")


def test_rows_finds_a_part_in_every_decomposition():
    design, formula = SurveyDesign(datasets.card(), "weight"), "lwage ~ black | educ"
    results = {
        "Mean": svy_oaxaca(formula, design),
        "RIF": svy_oaxaca(formula, design, quantiles=[0.5]),
    }
    table = svy_table(results, rows=["gap"], digits=4)
    for result, row in zip(results.values(), ["gap", "q0.5:gap"]):
        assert f"{result.coef()[row]:.4f}" in str(table)
    assert "explained" not in str(table)
