"""Build the manual as a site that works offline. Any warning fails the build.

Usage: python docs/build.py [FOLDER]
"""

import inspect
import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

import svycausal

ROOT = Path(__file__).resolve().parent.parent
CONTENTS = {
    "Guide": """docs/choosing docs/reading docs/designs docs/recipes docs/formulas docs/describing
        docs/missing-data docs/results docs/tables docs/from-r-and-stata""",
    "Worked examples": """vignettes/paper vignettes/subclassification vignettes/matching
        vignettes/weighting vignettes/decomposition vignettes/survival vignettes/replicates
        vignettes/missing-data vignettes/imputation""",
    "Methods": """docs/methods/variance docs/methods/subclassification docs/methods/matching
        docs/methods/weighting docs/methods/decomposition docs/methods/survival
        docs/methods/match-bias docs/methods/sensitivity docs/evidence""",
    "Reference": "docs/reference CHANGELOG docs/developing",
}


def toctree(pages: list[str], caption: str | None = None) -> str:
    options = [":hidden:"] + [f":caption: {caption}"] * (caption is not None)
    return "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def returned(function: object) -> type | None:
    """The class that a function returns when it is called without `by=`."""
    function = inspect.unwrap(function)
    annotation = function.__annotations__["return"]
    if isinstance(annotation, str):
        annotation = function.__globals__.get(annotation.split(" | ")[0])
    found = getattr(annotation, "__args__", [annotation])[0]
    return found if getattr(found, "__module__", "").startswith("svycausal") else None


def page(name: str) -> str:
    member, heading = getattr(svycausal, name), f"{name}\n{'=' * len(name)}\n\n"
    if inspect.ismodule(member):
        return f"{heading}.. automodule:: svycausal.{name}\n   :members:\n"
    if inspect.isclass(member):
        inherited = "   :inherited-members: ValueError, UserWarning\n"
        return f"{heading}.. autoclass:: svycausal.{name}\n   :members:\n{inherited}"
    text = f"{heading}.. autofunction:: svycausal.{name}\n"
    if (result := returned(member)) is None:
        return text
    text += "\nWhat it returns\n---------------\n\n"
    is_result = issubclass(result, svycausal.Result)
    if is_result:
        text += "It can do all that a :doc:`Result` can.\n\n"
    if result is not svycausal.Result:
        text += f".. autoclass:: {result.__module__}.{result.__name__}()\n   :no-index:\n"
        text += f"   :members:\n   :inherited-members: {'Result, Printable' * is_result}\n"
    return text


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
