"""Who was left out at each step: the counts as a table, and as a diagram of boxes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from svycausal.design.survey import Step, Survey
from svycausal.display.codebook import Codebook
from svycausal.display.diagram import Stage, draw_flow
from svycausal.display.labels import Label, Labels
from svycausal.display.report import Report, medical_style
from svycausal.display.table import BLANK, Cell, Table
from svycausal.errors import checks_keywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes

EVERYONE = "In the survey"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Flow(Report):
    """The observations that each step excluded. `to_frame()` has "excluded" and "remaining"."""

    _steps: Sequence[Step]
    _groups: Mapping[str, float]  # the counts at the end

    @checks_keywords
    def plot(self, *, labels: Labels = None, ax: Axes | None = None) -> Axes:
        """Draw the flow diagram, and return the matplotlib axes.

        Parameters
        ----------
        labels : mapping or bool, optional
            The text to show for a variable or a level. By default, the design's.
        ax : matplotlib axes, optional
            Where to draw. By default, in a new figure that fits the text.
        """
        word = self._style.naming.with_labels(labels).word_sentence
        stages = []
        for step in self._steps:
            reasons = [(word(_capitalised(reason)), count) for reason, count in step.reasons]
            stages.append(
                Stage(word(step.description), step.after, step.before - step.after, reasons)
            )
        groups = [(word(label), count) for label, count in self._groups.items()]
        return draw_flow(stages, groups, ax)


def own_steps(survey: Survey) -> tuple[Step, ...]:
    """Return a design's steps, and a last one if some of its rows have no weight."""
    remaining = len(survey.domain_rows)
    weighted = len(survey.active_rows)
    if weighted == remaining:
        return survey.steps
    return (
        *survey.steps,
        Step("With a survey weight above zero", remaining, weighted, False, False),
    )


def design_flow(versions: Sequence[Survey]) -> Flow:
    return flow_of(
        [own_steps(survey) for survey in versions], versions[0], versions[0].codebook, {}
    )


def flow_of(
    by_imputation: Sequence[Sequence[Step]],
    survey: Survey,
    codebook: Codebook,
    groups: Mapping[str, float],
) -> Flow:
    """Return the flow of these steps, with counts that are averaged over the imputations."""
    steps = _averaged(by_imputation)
    total = steps[0].before if steps else len(survey.data)
    steps.insert(0, Step(EVERYONE, total, total))
    rows: list[tuple[str | Label, tuple[Cell, ...]]] = []
    for k, step in enumerate(steps):
        excluded = Cell(step.before - step.after, "count") if k else BLANK
        rows.append(
            (Label(step.description, is_sentence=True), (excluded, Cell(step.after, "count")))
        )
        for reason, count in step.reasons:
            label = Label(_capitalised(reason), is_sentence=True, is_indented=True)
            rows.append((label, (Cell(count, "count"), BLANK)))
    for group, size in groups.items():
        label = Label(group, is_sentence=True, is_indented=True)
        rows.append((label, (BLANK, Cell(size, "count"))))
    frame = pd.DataFrame(
        [(step.before - step.after, step.after) for step in steps],
        pd.Index([step.description for step in steps], name="step"),
        ["excluded", "remaining"],
    )
    notes = ["Counts are unweighted."]
    if survey.imputation and any(other != by_imputation[0] for other in by_imputation):
        notes.append(f"They are averaged over {survey.imputation.describe()}.")
    return Flow(
        _title="",
        _tables=(Table("", ("Excluded", "Remaining"), tuple(rows), frame),),
        _notes=(" ".join(notes),),
        _style=medical_style(codebook),
        _steps=steps,
        _groups=groups,
    )


def _averaged(by_imputation: Sequence[Sequence[Step]]) -> list[Step]:
    """Return the steps with their rounded mean counts. A step that one lacks loses nobody."""
    steps = []
    longest = sorted(by_imputation, key=len)[-1]
    for k, step in enumerate(longest):
        versions = []
        for others in by_imputation:
            if k < len(others):
                versions.append(others[k])
            else:
                remaining = others[-1].after if others else step.before
                versions.append(step._replace(before=remaining, after=remaining, reasons=()))
        before, after = np.mean([(each.before, each.after) for each in versions], axis=0)
        reasons: Counter[str] = Counter()
        for each in versions:
            reasons.update(dict(each.reasons))
        mean_reasons = tuple(
            (reason, round(count / len(versions))) for reason, count in reasons.items()
        )
        steps.append(step._replace(before=round(before), after=round(after), reasons=mean_reasons))
    return steps


def _capitalised(reason: str) -> str:
    return reason[:1].upper() + reason[1:]
