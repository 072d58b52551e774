import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import svycausal
from vignettes.build import PAGES, render

ROOT = Path(__file__).parent.parent
PUBLIC = {
    **{
        name: each
        for name in svycausal.__all__
        if inspect.isfunction(each := getattr(svycausal, name))
    },
    "SurveyDesign": svycausal.SurveyDesign,
    **{
        name: each
        for name, each in inspect.getmembers(svycausal.SurveyDesign, inspect.isroutine)
        if name[0] != "_"
    },
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_shows_its_true_output(page, tmp_path):
    assert render(page, tmp_path) == page.read_text(encoding="utf-8"), "run vignettes/build.py"


def test_the_first_command_prints_the_readmes_table():
    run = subprocess.run(
        [sys.executable, "-m", "svycausal"], capture_output=True, text=True, cwd=ROOT, check=True
    )
    assert "Pr(>|t|)" in run.stdout and run.stdout in (ROOT / "README.md").read_text(
        encoding="utf-8"
    )


def test_the_typed_script_runs():
    runpy.run_path(str(ROOT / "tests" / "typed_script.py"), run_name="__main__")


def test_links_lead_somewhere():
    for page in [*PAGES, *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(
            r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8")
        ):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in svycausal.__all__ if f"`{name}`" not in reference] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described_in_place(name):
    text = inspect.getdoc(PUBLIC[name]) or ""
    described = re.findall(r"^(\*{0,2}\w+(?:, \w+)*)(?: : .*)?\n    \S", text, re.MULTILINE)
    known = {each.strip("* ") for line in described for each in line.split(",")}
    assert set(inspect.signature(PUBLIC[name]).parameters) - {"self"} <= known
    assert not re.search(r"[Aa]s (in|for) `svy_|those of `svy_", text)
