"""`svy_km` and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import Estimates, Fitted
from svycausal.analysis.infer import follow_up
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.sample import Inputs, Sample
from svycausal.display import plots
from svycausal.display.labels import Labels
from svycausal.errors import SvyCausalError, checks_keywords, counted
from svycausal.formula.cells import cross_classify
from svycausal.formula.model import MAX_COLUMNS, check_covariates
from svycausal.formula.survival import checked_times, time_label
from svycausal.formula.terms import Names, Terms, parse_regression
from svycausal.inference.distributions import WaldTest, verdict
from svycausal.inference.inference import Inference
from svycausal.methods.descriptive.domains import Domains
from svycausal.methods.survival.curves import LOGRANK, Curves
from svycausal.numerics.arrays import Array
from svycausal.results.record import Facts
from svycausal.results.result import Result
from svycausal.results.subgroups import SubgroupResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MAX_CURVES = 50
CURVE_POINTS = 1200  # of all the groups together


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurvesResult(Result):
    """Survival at some times, in each group."""

    _details: Curves

    def median(self) -> Result:
        """Each group's median survival time, or NaN where its curve never falls to a half."""
        found = follow_up([each._details.medians() for each in self._each])
        return self._follow(found, "Median survival", ["Woodruff intervals"])

    @checks_keywords
    def rmst(self, time: float | Sequence[float]) -> Result:
        """Each group's restricted mean survival time: the area under its curve.

        Parameters
        ----------
        time : float or list of float
            The horizon.
        """
        times = np.array(checked_times("time", time))
        found = follow_up([each._details.at(times, restricted_mean=True) for each in self._each])
        return self._follow(found, "Restricted mean survival time", [])

    def _follow(self, inference: Inference, title: str, variance: list[str]) -> Result:
        return self._derived(
            inference, replace(self._record, title=title, notices=()), Variance=variance
        )

    def logrank(self) -> WaldTest:
        """The design-based log-rank test that the curves are equal, as Korn and Graubard's F."""
        if LOGRANK not in self._others:
            raise SvyCausalError(
                "A log-rank test needs events, and groups, as in Surv(time, event) ~ g."
            )
        scores = self._others[LOGRANK]
        return scores.test("the survival curves are equal (log-rank)", np.eye(len(scores)))

    def at_risk(self, times: Sequence[float]) -> pd.DataFrame:
        """How many observations of each group are at risk at these times, unweighted."""
        frames = [
            pd.DataFrame(
                {
                    time: np.bincount(
                        own.domains.codes,
                        (own.follow_up.exit >= time) & (own.follow_up.entry <= time),
                    )
                    for time in times
                },
                [label or "all" for label in own.domains.members],
            )
            for own in (each._details for each in self._each)
        ]
        return pd.concat(frames).groupby(level=0, sort=False).mean().round().astype(int)

    @checks_keywords
    def plot(self, *, level: float = 0.95, labels: Labels = None, ax: Axes | None = None) -> Axes:
        """Draw the curves with pointwise bands, above the numbers at risk. Returns the axes.

        Parameters
        ----------
        level : float
            Of the bands.
        labels : mapping or True, optional
            The text to show for a variable or a level. True takes the file's labels.
        ax : matplotlib axes, optional
            Where to draw.
        """
        curves, (variable,) = self._details, self._details.sample.formula.outcomes
        exits, start = np.unique(curves.follow_up.exit), max(curves.follow_up.entry.min(), 0)
        most = min(CURVE_POINTS // len(curves.domains), len(exits))
        grid = np.unique(
            np.r_[start, np.quantile(exits, np.linspace(0, 1, most), method="nearest")]
        )
        found = follow_up([each._details.at(grid) for each in self._each], quietly=True)
        ax = plots.canvas(
            ax,
            f"Survival, with {100 * level:g}% intervals",
            time_label(variable),
            "Share surviving",
        )
        colours = dict(zip(curves.domains.members, cycle(plots.COLOURS)))
        for (label, colour), style in zip(colours.items(), cycle(plots.LINES)):
            own = found.part([k for k, row in enumerate(found.rows) if row.subgroup == label]).tidy(
                level
            )
            at = grid[: len(own)]
            ax.fill_between(
                at, own["lower"], own["upper"], step="post", color=colour, alpha=0.18, linewidth=0
            )
            ax.step(at, own["estimate"], style, where="post", color=colour, label=label)
        ticks = [x for x in ax.get_xticks() if start <= x <= exits[-1]]
        table = self.at_risk(ticks)
        _write_below(ax, 0, 0, "Number at risk", "black", is_label=True)
        for line, ((label, counts), colour) in enumerate(
            zip(table.iterrows(), colours.values()), 1
        ):
            _write_below(ax, 0, line, label, colour, is_label=True)
            for time, count in counts.items():
                _write_below(ax, time, line, f"{count:,}", colour)
        if len(colours) > 1:
            plots.legend(ax)
        return self._labelled(ax, labels)

    def _describe(self) -> Facts:
        follow = self._details.follow_up
        return {
            "Outcome": [follow.coding, counted(follow.event.sum(), "event")],
            "Log-rank": [verdict(self.logrank())] if LOGRANK in self._others else [],
            "Variance": ["log-log intervals"],
        }


def _write_below(
    ax: Axes, x: float, line: int, text: str, colour: str, is_label: bool = False
) -> None:
    ax.annotate(
        text,
        (x, 0),
        (-8 * is_label, -44 - 13 * line),
        ("axes fraction" if is_label else "data", "axes fraction"),
        "offset points",
        ha="right" if is_label else "center",
        color=colour,
        fontsize=9,
    )


@dataclass(frozen=True)
class CurvesEstimator:
    """`inputs.extra` are the variables that make the groups."""

    inputs: Inputs
    times: tuple[float, ...]
    title: str = "Kaplan-Meier survival"

    def fit(self, sample: Sample) -> Fitted:
        members = {"": np.arange(len(sample))}
        if splits := {variable: sample.factor(variable) for variable in self.inputs.extra}:
            check_covariates(Terms(tuple((v,) for v in splits)), splits, len(sample))
            members = {cell.label: cell.rows for cell in cross_classify(splits)}
        if len(members) > MAX_CURVES or len(members) * len(self.times) > MAX_COLUMNS:
            raise SvyCausalError(
                f"{sample.formula.text} makes {len(members):,} curves. The limits are {MAX_CURVES} "
                f"curves and {MAX_COLUMNS:,} estimates. Group the values with cut(), or adjust for "
                "them with "
                "svy_cox."
            )
        curves = Curves(sample.follow_up(), Domains(sample, members))
        fitted = curves.at(np.array(self.times) if self.times else curves.usual_times())
        refit, is_tested = fitted.refit, len(members) > 1 and len(curves.sets) > 0
        assert refit is not None

        def test(weights: Array) -> Estimates:
            return {LOGRANK: curves.logrank(weights)} if is_tested else {}

        return replace(
            fitted,
            estimates={**fitted.estimates, **test(sample.weights)},
            refit=lambda weights: {**refit(weights), **test(weights.survey)},
            details=curves,
        )


@checks_keywords
def svy_km(
    formula: str,
    design: SurveyDesign,
    *,
    times: float | Sequence[float] | None = None,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> CurvesResult | SubgroupResult:
    """Weighted Kaplan-Meier curves, like R's ``svykm`` and ``svylogrank``.

    ``S(t)`` is the product, over the event times up to t, of one minus the weight that fails over
    the weight at risk. The result has a row for each group and time, with their joint covariance,
    and also `median()`, `rmst()`, `logrank()` and `plot()`.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ group"``, or ``"~ 1"`` for one curve. Several groups are crossed.
        ``Surv(entry, exit, event)`` gives late entry. The event is 0/1, 1/2, or a condition.
    design : SurveyDesign
        The survey, or a subset of it.
    times : float or list of float, optional
        Where to estimate survival. By default, a few round times that every group reaches.
    by : str or list of str, optional
        Repeat the analysis, with its test, in each subgroup.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_km
    >>> design = SurveyDesign(datasets.simulated_mortality(), "weight", "stratum", "psu")
    >>> list(svy_km("Surv(months, died) ~ smoker", design, times=120).coef().index)
    ['smoker[0]:survival[120]', 'smoker[1]:survival[120]']
    """
    parsed = parse_regression(formula, survey_of(design).free_columns)
    groups = tuple(parsed.covariates.plain(formula).variables)
    inputs = Inputs(formula=replace(parsed, covariates=Terms()), extra=groups, takes_survival=True)
    estimator = CurvesEstimator(inputs, () if times is None else checked_times("times", times))
    return run(estimator, design, CurvesResult, by=by, n_jobs=n_jobs)
