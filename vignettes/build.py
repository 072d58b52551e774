"""Run the Python in each vignette and the README, and write its output and figures back in.

Usage: python vignettes/build.py
"""

import contextlib
import io
import os
import re
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

from svycausal import SvyCausalWarning

HERE = Path(__file__).resolve().parent
PAGES = [
    HERE.parent / "README.md",
    HERE.parent / "docs" / "developing.md",
    HERE.parent / "docs" / "gaps.md",
    HERE.parent / "docs" / "journal.md",
    HERE.parent / "docs" / "missing-data.md",
    HERE.parent / "docs" / "models.md",
    *sorted(HERE.glob("*.md")),
]
BLOCK = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n.*?```\n)?(?:\n!\[[^\n]*\]\([\w./]*figures/[^\n]*\)\n)*",
    re.DOTALL,
)


def render(page: Path, figures: Path) -> str:
    """The page's text with fresh output. Its figures are saved in `figures`."""
    namespace: dict[str, object] = {"__name__": "__main__"}
    drawn, link = 0, Path(os.path.relpath(HERE / "figures", page.parent)).as_posix()

    def run(block: re.Match[str]) -> str:
        nonlocal drawn
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("ignore", SvyCausalWarning)  # the tables repeat them
            exec(compile(block["code"], page.name, "exec"), namespace)
        text = f"```python\n{block['code']}```\n"
        if printed.getvalue():
            text += f"\n```text\n{printed.getvalue()}```\n"
        for figure in map(plt.figure, plt.get_fignums()):
            drawn += 1
            name, title = f"{page.stem}-{drawn}.png", figure.axes[0].get_title(loc="left")
            figure.savefig(figures / name, dpi=90, metadata={"Software": None})
            text += f"\n![{'; '.join(title.splitlines()) or 'The plot'}]({link}/{name})\n"
        plt.close("all")
        return text

    plt.close("all")
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:  # for the files that a page writes
        os.chdir(folder)
        try:
            return BLOCK.sub(run, page.read_text(encoding="utf-8"))
        finally:
            os.chdir(start)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    (HERE / "figures").mkdir(exist_ok=True)
    for page in PAGES:
        page.write_text(render(page, HERE / "figures"), encoding="utf-8")
