"""Every result prints and exports the same numbers in every format."""

import re
import shutil
import subprocess

import docx
import openpyxl
import pytest

import svycausal as sc
from tests.contracts.estimators import METHODS
from tests.helpers import AWKWARD, BINARY, FORMULA


def printables(design):
    results = [method(design) for method in METHODS.values()]
    subclass = sc.svy_subclass(BINARY, design)
    return [
        *results,
        subclass.balance(),
        subclass.sensitivity(),
        sc.svy_table_one("y + f", design, by="t"),
        sc.svy_prop("yb", design),
        sc.svy_match_variants(FORMULA, design),
        sc.svy_table(results),  # last, since each later append would rewrite this large table
    ]


def test_every_format_shows_the_same_numbers(design):
    for printable in printables(design):
        summary = printable.summary(digits=3)
        texts = [
            str(summary),
            summary.to_markdown(),
            summary.to_latex(),
            re.sub("<[^>]*>", " ", summary.to_html()),
        ]
        numbers = [sorted(re.findall(r"\d\.\d{3}\b", text)) for text in texts]
        assert numbers[0] and all(each == numbers[0] for each in numbers)
        assert len(printable.to_frame()) and "<table" in printable._repr_html_()
        assert max(map(len, str(printable).splitlines())) <= 88


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, design, tmp_path):
    body = "\n".join(
        each.to_latex() for each in [awkward, sc.svy_table({AWKWARD: awkward}), *printables(design)]
    )
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-2000:]


def test_word_and_excel_hold_every_table(design, tmp_path):
    everything = printables(design)
    for each in everything:
        each.to_docx(tmp_path / "all.docx", append=True, digits=3)
        each.to_excel(tmp_path / "all.xlsx", append=True, digits=3)
    document = docx.Document(tmp_path / "all.docx")
    continued = [paragraph.text for paragraph in document.paragraphs].count("(continued)")
    assert len(document.tables) - continued == sum(
        each.to_html().count("<table") for each in everything
    )
    assert len(openpyxl.load_workbook(tmp_path / "all.xlsx").sheetnames) == len(everything)
