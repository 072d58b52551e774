"""What goes into a manuscript shows no code, and a user's labels stay text."""

import ast
import re
from functools import partial
from pathlib import Path

import docx
import openpyxl
import pytest

import svycausal as sc
from tests.contracts.estimators import METHODS, over
from tests.helpers import AWKWARD, clustered, said, words_of

CODE = re.compile(r"svy_\w+|is\.na|Surv\(|\bI\(|[a-z_]{2,}=|\w\(\)|\w\[\w[^\]]*\]|\bTrue\b|~|==")
LABELS = {"x1": "Income", "x2": "Age", "f": "Region", "t": "Treated", "y": "Score", "yb": "Ill"}


@pytest.fixture
def design(data):
    data.loc[::7, "x1"] = None
    return clustered(data).label(**LABELS).subset("!is.na(x2) & x2 != 30")


@over(METHODS)
def test_no_export_of_a_result_shows_code(design, method):
    result, _ = said(method, design)
    exports = [
        result,
        result.flow(),
        sc.svy_table([result]),
        sc.svy_table([result], style="medical"),
    ]
    for export in exports:
        text = words_of(export)
        assert CODE.findall(text) == [] and not re.search(r"\b(x1|x2|yb)\b", text), text


def test_a_wald_test_is_exported_in_words(design, tmp_path):
    test = sc.svy_glm("y ~ f + x1", design).wald_test("f")
    assert "Region" in words_of(test) and f"{test.statistic:.2f}"[:3] in words_of(test)
    test.to_docx(tmp_path / "test.docx")
    assert len(docx.Document(tmp_path / "test.docx").tables) == 1


def test_contrasts_ratios_and_reasons_are_in_words(design):
    contrast = sc.svy_glm("y ~ f", design).contrast("`f[c]` - `f[b]`")
    assert "Region: c - Region: b" in words_of(contrast)
    assert "Ill / Age" in words_of(sc.svy_ratio("yb", "x2", design))
    design = design.assign(some="yb == 1 | x2 > 30")
    for call in (sc.svy_cox, partial(sc.svy_subgroups, sc.svy_cox)):
        table, _ = said(call, "Surv(x2, yb) ~ t", design, by="some")
        assert "has an event in Ill (time to event)" in words_of(table)


def cause_in(node):
    """Return what a call of warning(), caution() or note() takes first, or a `cause` is set to."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("warning", "caution", "note"):
        return node.args[0]
    if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "cause":
        return node.value
    return None


def causes_of_notices():
    """Yield each notice's cause that is plain text, and so the same for a reader."""
    for path in Path(sc.__file__).parent.rglob("*.py"):
        if path.parent.name == "io":  # what is said of a file reaches no table
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            cause = cause_in(node)
            if isinstance(cause, ast.Constant | ast.JoinedStr):
                parts = getattr(cause, "values", [cause])
                yield "".join(part.value for part in parts if isinstance(part, ast.Constant))


def test_no_notice_names_an_argument_to_a_reader():
    causes = list(causes_of_notices())
    assert len(causes) > 50
    assert [cause for cause in causes if CODE.search(re.sub(r"\{[^}]*\}", "", cause))] == []


def test_labels_stay_text_in_every_format(data, tmp_path):
    formula = "=SUM(A1:A2)"
    design = clustered(data).label(f=(formula, {"b": AWKWARD})).subset("x2 > 20", label=AWKWARD)
    tables = [
        design.flow(),
        sc.svy_table_one("f", design, by="t", percent="row"),
        sc.svy_table([sc.svy_glm("y ~ f", design)], style="medical", footer={formula: AWKWARD}),
        sc.svy_subgroups(sc.svy_glm, "y ~ t", design, by="f"),
    ]
    for table in tables:
        assert AWKWARD in words_of(table)
        assert "<b>" not in table.to_html() and "<b>" not in table.to_markdown().replace("\\<", "")
        assert r"{\bf" not in table.to_latex()
        table.to_docx(tmp_path / "t.docx")
        word = docx.Document(tmp_path / "t.docx").tables[0]
        assert AWKWARD in [cell.text for row in word.rows for cell in row.cells]
        table.to_excel(tmp_path / "t.xlsx")
        cells = [cell for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active for cell in row]
        assert AWKWARD in [cell.value for cell in cells]
        assert "f" not in [cell.data_type for cell in cells]
