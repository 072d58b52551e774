"""The flow diagram of a study: a column of boxes, with the exclusions beside it."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from svycausal.display import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Lengths are in points, measured down from the top.
FONT_SIZE = 9.5
LINE = 1.3 * FONT_SIZE
PADDING = 7
GAP = 14  # between two boxes
MARGIN = 6
WRAP = 38  # characters
NARROWEST = 130


class Stage(NamedTuple):
    """One box, with the count of those who were excluded on the way to it, and their reasons."""

    title: str
    remaining: float
    excluded: float
    reasons: Sequence[tuple[str, float]]


class _Box(NamedTuple):
    lines: list[str]
    left: float
    top: float
    width: float

    @property
    def bottom(self) -> float:
        return self.top + _height(self.lines)

    @property
    def centre(self) -> float:
        return self.left + self.width / 2


Point = tuple[float, float]


def draw_flow(
    stages: Sequence[Stage], groups: Sequence[tuple[str, float]], ax: Axes | None
) -> Axes:
    """Draw the stages from the top down, and any `groups` that the last one divides into."""
    main_texts = [_counted(stage.title, stage.remaining) for stage in stages]
    side_texts = [_exclusions(stage) for stage in stages]
    group_texts = [_counted(*group) for group in groups]
    if len(groups) > 3:  # too many to stand side by side
        group_texts = [[line for group in groups for line in _listed(*group)]]
    main_width, side_width, group_width = map(_width, (main_texts, side_texts, group_texts))
    groups_width = len(group_texts) * (group_width + GAP) - GAP
    centre = MARGIN + max(main_width, groups_width) / 2
    main_left = centre - main_width / 2

    boxes: list[_Box] = []
    side_boxes: list[_Box] = []
    arrows: list[tuple[Point, Point]] = []
    for main_text, side_text in zip(main_texts, side_texts):
        top = boxes[-1].bottom + 2 * GAP if boxes else MARGIN
        if side_text:
            side = _Box(side_text, centre + 3 * GAP, boxes[-1].bottom + GAP, side_width)
            middle = (side.top + side.bottom) / 2
            side_boxes.append(side)
            arrows.append(((centre, middle), (side.left, middle)))
            top = side.bottom + GAP
        if boxes:
            arrows.append(((centre, boxes[-1].bottom), (centre, top)))
        boxes.append(_Box(main_text, main_left, top, main_width))
    last = boxes[-1]
    for k, text in enumerate(group_texts):
        left = centre - groups_width / 2 + k * (group_width + GAP)
        boxes.append(_Box(text, left, last.bottom + 2 * GAP, group_width))
        arrows.append(((centre, last.bottom), (boxes[-1].centre, boxes[-1].top)))

    width = max(box.left + box.width for box in (*boxes, *side_boxes)) + MARGIN
    height = max(box.bottom for box in boxes) + MARGIN
    ax = plots.sheet(ax, width, height)
    for box in boxes:
        _draw_box(ax, box, is_centred=True)
    for box in side_boxes:
        _draw_box(ax, box, is_centred=False)
    style = {"arrowstyle": "-|>", "color": "black", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
    for start, end in arrows:
        ax.annotate("", end, start, arrowprops=style)
    return ax


def _counted(title: str, count: float) -> list[str]:
    return [*textwrap.wrap(title, WRAP), f"n = {count:,.0f}"]


def _listed(title: str, count: float) -> list[str]:
    """Return the lines of one item in a list. Its count is never broken."""
    text = f"{title} (n\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}{count:,.0f})"
    lines = textwrap.wrap(text, WRAP + 6, initial_indent="   ", subsequent_indent="      ")
    return [line.replace("\N{NO-BREAK SPACE}", " ") for line in lines]


def _exclusions(stage: Stage) -> list[str]:
    """Return the lines of the box beside the way to a stage, or none if nobody was excluded."""
    if not stage.excluded:
        return []
    reasons = [line for reason in stage.reasons for line in _listed(*reason)]
    return [f"Excluded (n = {stage.excluded:,.0f})", *reasons]


def _width(texts: Sequence[list[str]]) -> float:
    widths = (plots.text_width(line, FONT_SIZE) for lines in texts for line in lines)
    return max(NARROWEST, max(widths, default=0) + 2 * PADDING)


def _height(lines: list[str]) -> float:
    return len(lines) * LINE + 2 * PADDING


def _draw_box(ax: Axes, box: _Box, *, is_centred: bool) -> None:
    from matplotlib.patches import Rectangle

    corner = (box.left, box.top)
    ax.add_patch(Rectangle(corner, box.width, _height(box.lines), fill=False, linewidth=0.8))
    ax.text(
        box.centre if is_centred else box.left + PADDING,
        (box.top + box.bottom) / 2,
        plots.escaped("\n".join(box.lines)),
        ha="center" if is_centred else "left",
        va="center",
        fontsize=FONT_SIZE,
        linespacing=1.3,
    )
