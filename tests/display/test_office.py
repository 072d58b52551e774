"""Tables in Word and Excel."""

import docx
import openpyxl
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError
from tests.helpers import AWKWARD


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


def test_a_wide_table_turns_its_page_and_repeats_its_headings(design, tmp_path):
    path = tmp_path / "t.docx"
    narrow = sc.svy_mean("y", design)
    fit = sc.svy_glm("yb ~ f + x1", design, "binomial")
    wide = sc.svy_table({f"Model {k}": fit for k in range(4)}, style="medical")
    for table in (narrow, wide, narrow):
        table.to_docx(path, append=True)
    document = docx.Document(path)
    assert [each.page_width > each.page_height for each in document.sections] == [
        False,
        True,
        False,
    ]
    repeats = ["tblHeader" in row._tr.xml for row in document.tables[1].rows]
    assert repeats[:3] == [True, True, False]


def test_a_table_too_wide_for_any_page_continues_with_whole_models(design, tmp_path):
    models = {
        f"Model {k}": sc.svy_glm("yb ~ f", design.subset(f"x2 > {20 + k}"), "binomial")
        for k in range(5)
    }
    table = sc.svy_table(models, style="medical")
    table.to_docx(tmp_path / "t.docx")
    panels = docx.Document(tmp_path / "t.docx").tables
    headings = [[cell.text for cell in panel.rows[1].cells[1:]] for panel in panels]
    assert len(panels) > 1 and all(each[0] == "No." and each[-1] == "P value" for each in headings)
    assert sum(map(len, headings)) == 4 * len(models)
