"""Whether an imputation's chains have mixed: their traces, R-hat and drift."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from svycausal.design.survey import Survey, Trace
from svycausal.display import plots
from svycausal.display.labels import Labels
from svycausal.display.report import Printable, Report, styled
from svycausal.display.table import Table
from svycausal.errors import Notice, SvyCausalError, checks_keywords, choose, import_extra, warning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HIGH_RHAT = 1.5
LARGE_DRIFT = 0.5  # in SDs between the chains
FALSE_ALARMS = 0.005  # for each of the two checks, over all the traces
PANELS_ACROSS = 3
_KEY = (
    "Both measures use the later half of the passes. R-hat is 1 if each pass forgets the last; up "
    "to 1.5 is usual over so few passes. Drift is the change in the chains' mean, in SDs between "
    "the chains. A factor shows its worst level."
)


class Mixing(NamedTuple):
    """One trace's R-hat and drift, and whether either is large beyond chance."""

    trace: Trace
    rhat: float
    drift: float
    is_poor: bool


def assess(trace: Trace, nests: int, false_alarm_rate: float) -> Mixing:
    """Measure a trace over the later half of its passes.

    With n passes, the variance W within chains and the variance B of their means, Gelman and
    Rubin's R-hat^2 is (n - 1) / n + B / W. Chains on different plausible values rightly differ, so
    each of those `nests` is centred first.
    """
    means = trace.means[:, (trace.means.shape[1] - 1) // 2 :]
    if means.shape[1] < 2 or np.isnan(means).any() or np.ptp(means) <= 1e-12 * np.abs(means).max():
        return Mixing(trace, np.nan, np.nan, is_poor=False)
    chain_count = len(means)
    changes = means[:, -1] - means[:, 0]
    later = means[:, 1:]
    pass_count = later.shape[1]
    chain_means = later.mean(axis=1).reshape(-1, max(nests, 1))
    between_df = chain_count - max(nests, 1)
    with np.errstate(all="ignore"):
        drift = changes.mean() / np.sqrt(means.var(axis=0, ddof=1).mean())
        t = changes.mean() / changes.std(ddof=1) * np.sqrt(chain_count)
        between = ((chain_means - chain_means.mean(axis=0)) ** 2).sum() / between_df
        within = ((later - later.mean(axis=1, keepdims=True)) ** 2).sum() / (
            later.size - chain_count
        )
    # Shares of a few rows take few values, so two or three chains may move exactly alike.
    is_sure = np.isfinite(t) and abs(t) > -special.stdtrit(chain_count - 1, false_alarm_rate / 2)
    drifts = bool(is_sure and abs(drift) > LARGE_DRIFT)
    if pass_count < 2 or not between_df or not within > 0:
        return Mixing(trace, np.nan, float(drift), drifts)
    base = (pass_count - 1) / pass_count
    chance = special.fdtri(between_df, later.size - chain_count, 1 - false_alarm_rate)
    is_stuck = bool(base + between / within / chance > HIGH_RHAT**2)
    return Mixing(trace, float(np.sqrt(base + between / within)), float(drift), drifts or is_stuck)


def worst_by_column(traces: Sequence[Trace], nests: int) -> dict[str, Mixing]:
    """Return the worst trace of each imputed column."""
    by_column: dict[str, list[Mixing]] = {}
    for trace in traces:
        mixing = assess(trace, nests, FALSE_ALARMS / len(traces))
        by_column.setdefault(trace.column, []).append(mixing)
    return {column: max(mixings, key=_severity) for column, mixings in by_column.items()}


def _severity(mixing: Mixing) -> tuple[bool, float]:
    return mixing.is_poor, float(np.nan_to_num(mixing.rhat))


def poor_mixing(traces: Sequence[Trace], nests: int) -> list[Notice]:
    """Return a warning of the columns whose chains still drift, or stay apart."""
    poor = [column for column, mixing in worst_by_column(traces, nests).items() if mixing.is_poor]
    if not poor:
        return []
    iterations = traces[0].means.shape[1] - 1
    notice = warning(
        "The chains have not mixed for {columns}, so the imputations still depend on where they "
        "started.",
        f"Use iterations={max(5 * iterations, 10)}, and look at design.convergence().plot(). If "
        "one variable is computed from others, impute either it or them.",
        columns=poor,
    )
    return [notice]


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(Printable):
    """How well the chains of `impute` mixed. `to_frame()` has each variable's rhat and drift."""

    _survey: Survey
    _traces: Sequence[Trace]
    _nests: int

    @classmethod
    def _of(cls, survey: Survey) -> Convergence:
        record = survey.imputation
        if record is None or not record.traces:
            raise SvyCausalError(
                "The design has no chains to check. They come from design.impute(...), on "
                "variables with missing values."
            )
        return cls(survey, record.traces, record.nests)

    @checks_keywords
    def plot(
        self, variable: str | None = None, *, labels: Labels = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the mean of the imputed values over the passes, with a line for each chain.

        Chains that have mixed cross one another, and show no trend.

        Parameters
        ----------
        variable : str, optional
            By default, every variable gets a panel, and the first panel's axes are returned.
        labels : mapping or True, optional
            The text to show for a variable or a level. True takes the file's labels.
        ax : matplotlib axes, optional
            Where to draw one variable, by default the one that mixed worst.
        """
        mixings = worst_by_column(self._traces, self._nests)
        if variable is not None:
            return self._draw(mixings[choose("variable", variable, list(mixings))], labels, ax)
        if ax is not None or len(mixings) == 1:
            return self._draw(max(mixings.values(), key=_severity), labels, ax)
        across = min(PANELS_ACROSS, len(mixings))
        down = -(-len(mixings) // across)
        pyplot = import_extra("matplotlib.pyplot", "plot")
        figure = pyplot.figure(figsize=(3.4 * across, 2.4 * down), layout="constrained")
        panels = [
            self._draw(mixing, labels, figure.add_subplot(down, across, number))
            for number, mixing in enumerate(mixings.values(), 1)
        ]
        return panels[0]

    def _draw(self, mixing: Mixing, labels: Labels, ax: Axes | None) -> Axes:
        column, level, means = mixing.trace
        title = column if level is None else f"{column}: {level}"
        ax = plots.canvas(ax, title, "Pass", "Imputed mean" if level is None else "Imputed share")
        marker = "o" if means.shape[1] == 1 else ""
        ax.plot(means.T, color=plots.BLUE, alpha=0.4, linewidth=0.9, marker=marker)
        ax.plot(means.mean(axis=0), color=plots.ORANGE, linewidth=2, marker=marker)
        ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        return self._labelled(ax, labels)

    def _report(self) -> Report:
        mixings = worst_by_column(self._traces, self._nests)
        frame = pd.DataFrame(
            [(mixing.rhat, mixing.drift) for mixing in mixings.values()],
            pd.Index(list(mixings), name="variable"),
            ["rhat", "drift"],
        )
        shown = frame.set_axis(["R-hat", "Drift"], axis=1).rename_axis(None)
        table = Table.of("", shown, "statistic")
        chain_count, pass_count = self._traces[0].means.shape
        chains = f"{chain_count}, each of {pass_count - 1} passes after its start"
        if pass_count == 1:
            chains = f"{chain_count}, each of one pass, which is all that a lone variable needs"
        return Report(
            _title="Convergence of the imputation",
            _tables=(Table("", table.headers, table.rows, frame),),
            _facts=(("Chains", chains),),
            _notes=(_KEY, *poor_mixing(self._traces, self._nests)),
            _style=styled(self._survey.codebook),
        )
