"""Build the manual as a site that works offline. Any warning fails the build.

Usage: python docs/build.py [FOLDER]
"""

import inspect
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from sphinx.cmd.build import build_main

import svycausal

ROOT = Path(__file__).resolve().parent.parent
CONTENTS = {
    "Start here": """vignettes/paper vignettes/wage-gap docs/choosing docs/from-r-and-stata
        docs/gallery""",
    "Guide": """docs/reading docs/designs docs/recipes docs/formulas docs/missing-data
        docs/describing docs/models docs/gaps docs/results docs/tables docs/journal
        docs/warnings""",
    "Worked examples": """vignettes/subclassification vignettes/matching vignettes/weighting
        vignettes/decomposition vignettes/survival vignettes/replicates vignettes/missing-data
        vignettes/imputation""",
    "Methods": """docs/methods/variance docs/methods/subclassification docs/methods/matching
        docs/methods/weighting docs/methods/decomposition docs/methods/survival
        docs/methods/match-bias docs/methods/sensitivity docs/methods/chained-equations
        docs/evidence""",
    "Reference": "docs/reference CHANGELOG docs/developing",
}


def toctree(pages: list[str], caption: str | None = None) -> str:
    options = [":hidden:"]
    if caption is not None:
        options.append(f":caption: {caption}")
    return "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def returned_class(function: Callable) -> str | None:
    """Return the name of the public class that a function returns, if it returns one."""
    annotation = inspect.unwrap(function).__annotations__["return"]
    name = annotation if isinstance(annotation, str) else annotation.__name__
    return name if name in svycausal.__all__ else None


def function_page(name: str) -> str:
    text = f".. autofunction:: svycausal.{name}\n"
    result = returned_class(getattr(svycausal, name))
    if result is None:
        return text
    return f"{text}\nSee :doc:`{result}` for the members of what it returns.\n"


def class_page(name: str) -> str:
    """Return a class's page. A result's leaves out the members that every result has."""
    documented = getattr(svycausal, name)
    users_make_it = issubclass(documented, svycausal.SurveyDesign | Exception)
    signature = name if users_make_it else f"{name}()"
    left_out = "ValueError, UserWarning"
    text = ""
    if issubclass(documented, svycausal.Result) and documented is not svycausal.Result:
        left_out = "Result, Printable"
        text = "It has every member of a :doc:`Result`.\n\n"
    text += f".. autoclass:: svycausal.{signature}\n"
    return f"{text}   :members:\n   :inherited-members: {left_out}\n"


def page(name: str) -> str:
    """Return the page of a public name."""
    member = getattr(svycausal, name)
    heading = f"{name}\n{'=' * len(name)}\n\n"
    if inspect.ismodule(member):
        return f"{heading}.. automodule:: svycausal.{name}\n   :members:\n"
    return heading + (class_page(name) if inspect.isclass(member) else function_page(name))


def assemble(source: Path) -> None:
    """The repository's own layout is kept, so that the same links work in both."""
    for folder in ("docs", "vignettes", "svycausal/datasets/data"):
        skipped = shutil.ignore_patterns("*.py", "*.gz", "__pycache__")
        shutil.copytree(ROOT / folder, source / folder, ignore=skipped)
    for name in ("CHANGELOG.md", "LICENSE"):
        shutil.copy(ROOT / name, source)

    def rewrite(name: str, text: str) -> None:
        (source / name).write_text(text, encoding="utf-8")

    def read(name: str) -> str:
        return (ROOT / name).read_text(encoding="utf-8")

    trees = [toctree(pages.split(), caption) for caption, pages in CONTENTS.items()]
    rewrite("index.md", "".join([read("README.md"), *trees]))
    credits = "svycausal/datasets/data/README.md"
    rewrite(credits, f"---\norphan: true\n---\n{read(credits)}")
    (source / "functions").mkdir()
    for name in svycausal.__all__:
        rewrite(f"functions/{name}.rst", page(name))
    names = "|".join(svycausal.__all__)
    index = re.sub(f"`({names})`", r"[`\1`](../functions/\1.rst)", read("docs/reference.md"))
    rewrite("docs/reference.md", index + toctree([f"/functions/{n}" for n in svycausal.__all__]))


if __name__ == "__main__":
    site = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "build" / "site"
    with tempfile.TemporaryDirectory() as folder:
        assemble(Path(folder) / "source")
        options = ["-W", "--keep-going", "-q", "-c", str(ROOT / "docs"), "-d", f"{folder}/cache"]
        status = build_main([*options, f"{folder}/source", str(site)])
    if status == 0:
        print(f"Open {site / 'index.html'}")
    sys.exit(status)
