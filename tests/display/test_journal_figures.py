"""A journal's figures hold all their text, and save as vector files."""

from itertools import combinations

import matplotlib.pyplot as plt
import pytest

import svycausal as sc
from tests.helpers import AWKWARD

LONG = "Examined at the mobile centre, and linked to the records of the National Death Index"
FIGURES = {
    "flow": lambda design: sc.svy_match("y ~ t | x1", design).flow(),
    "forest": lambda design: sc.svy_subgroups(
        sc.svy_cox, "Surv(x2, yb) ~ t", design, by=["f", "copied"]
    ),
    "curve": lambda design: sc.svy_cox("Surv(x2, yb) ~ rcs(x1, 3)", design).margins(
        "x1", reference=0
    ),
}


@pytest.mark.parametrize("make", FIGURES.values(), ids=FIGURES)
def test_the_text_fits(design, make, tmp_path):
    design = design.subset("x2 > 20", label=LONG).label(x1="Income", f=(LONG, {"b": AWKWARD}))
    ax = make(design).plot()
    figure = ax.figure
    figure.savefig(tmp_path / "figure.svg")
    figure.savefig(tmp_path / "figure.pdf")
    assert "<image" not in (tmp_path / "figure.svg").read_text(encoding="utf-8")
    figure.canvas.draw()
    drawn = figure.get_tightbbox()
    assert drawn.x0 >= 0 and drawn.x1 <= figure.get_figwidth()
    assert drawn.y0 >= 0 and drawn.y1 <= figure.get_figheight()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    plt.close(figure)
