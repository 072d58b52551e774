"""`svy_km` and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import Estimates, Fitted
from svycausal.analysis.infer import infer_and_pool
from svycausal.analysis.pipeline import run
from svycausal.analysis.pooling import once_each
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.sample import Inputs, Sample
from svycausal.display import plots
from svycausal.display.labels import Labels
from svycausal.effects.late_entry import cohort_of, different_starts
from svycausal.errors import Notice, SvyCausalError, checks_keywords, counted, listing
from svycausal.formula.cells import cross_classify
from svycausal.formula.model import MAX_COLUMNS, check_covariates
from svycausal.formula.survival import checked_times, time_label
from svycausal.formula.survival_terms import is_strata, outcome_as_predictor
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Names, Terms, parse_regression
from svycausal.inference.wald import WaldTest, verdict
from svycausal.methods.descriptive.domains import Domains
from svycausal.methods.survival.curves import LOGRANK, Curves
from svycausal.methods.survival.shared import refuse_subgroups_by_outcome, strata_codes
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
        fits = [each._details.medians() for each in self._each]
        return self._follow(fits, "Median survival", ["Woodruff intervals"])

    @checks_keywords
    def rmst(self, time: float | Sequence[float]) -> Result:
        """Each group's restricted mean survival time: the area under its curve.

        Parameters
        ----------
        time : float or list of float
            The horizon.
        """
        times = np.array(checked_times("time", time))
        fits = [each._details.at(times, restricted_mean=True) for each in self._each]
        return self._follow(fits, "Restricted mean survival time", [])

    def _follow(self, fits: list[Fitted], title: str, variance: list[str]) -> Result:
        """The new result prints the warnings about the sample again, beside those of its fits."""
        notices = once_each(
            [[*fit.sample.notices, *_circular(fit.sample), *fit.notices] for fit in fits]
        )
        record = replace(self._record, title=title, notices=tuple(notices))
        return self._derived(infer_and_pool(fits), record, Variance=variance)

    def logrank(self) -> WaldTest:
        """The design-based log-rank test that the curves are equal, as Korn and Graubard's F.

        With ``strata(s)`` in the formula, the groups are compared within each level of s.
        """
        if LOGRANK not in self._others:
            raise SvyCausalError(
                "A log-rank test needs events, and groups, as in Surv(time, event) ~ g. The "
                "groups must be at risk at the same times, and within the same strata()."
            )
        scores = self._others[LOGRANK]
        kind = "log-rank" if self._details.strata is None else "stratified log-rank"
        return scores.test(f"the survival curves are equal ({kind})", np.eye(len(scores)))

    def at_risk(self, times: Sequence[float]) -> pd.DataFrame:
        """How many observations of each group are at risk at these times, unweighted."""
        frames = [each._details.at_risk(times) for each in self._each]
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
            np.r_[curves.starts, np.quantile(exits, np.linspace(0, 1, most), method="nearest")]
        )
        found = infer_and_pool([each._details.at(grid) for each in self._each], quietly=True)
        for notice in curves.entry_notices(np.unique(np.r_[curves.usual_times(), exits[-1]])):
            notice.emit()
        ax = plots.canvas(
            ax,
            f"Survival, with {100 * level:g}% intervals",
            time_label(variable),
            "Share surviving",
        )
        colours = dict(zip(curves.domains.members, cycle(plots.COLOURS)))
        firsts = np.max([each._details.starts for each in self._each], axis=0)
        for (label, colour), style, first in zip(colours.items(), cycle(plots.LINES), firsts):
            rows = [k for k, row in enumerate(found.rows) if row.subgroup == label]
            curve = found.part(rows).tidy(level)
            at = grid[grid >= first][: len(curve)]
            ax.fill_between(
                at,
                curve["lower"],
                curve["upper"],
                step="post",
                color=colour,
                alpha=0.18,
                linewidth=0,
            )
            ax.step(at, curve["estimate"], style, where="post", color=colour, label=label)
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
        follow, test = self._details.follow_up, []
        if LOGRANK in self._others:
            strata = listing(v.label for v in self._details.sample.values if is_strata(v))
            test = [verdict(self.logrank()), f"within {strata}" if strata else ""]
        return {
            "Outcome": [follow.coding, counted(follow.event.sum(), "event")],
            "Log-rank": test,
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


def _circular(sample: Sample) -> list[Notice]:
    return outcome_as_predictor(
        sample.formula.outcomes[0], sample.values, sample.survey.data.columns
    )


def _with_starts_compared(result: SubgroupResult, times: tuple[float, ...]) -> SubgroupResult:
    """The subgroups' curves stand side by side, so a warning says if they start apart."""
    parts = {label: part._details for label, part in result._parts.items()}
    first = next(iter(parts.values()))
    if not first.follow_up.has_late_entry or len(parts) > MAX_CURVES:
        return result
    cohorts = {
        label: cohort_of(curves.follow_up, curves.sample.weights) for label, curves in parts.items()
    }
    shown = times or np.concatenate([curves.usual_times() for curves in parts.values()])
    notices = different_starts(first.follow_up.name, cohorts, np.unique(shown))
    for notice in notices:
        notice.emit()
    record = replace(result._record, notices=(*result._record.notices, *notices))
    return replace(result, _record=record)


@dataclass(frozen=True)
class CurvesEstimator:
    """The `groups` make the curves, and the `strata` stratify their test."""

    inputs: Inputs
    groups: tuple[Variable, ...]
    strata: tuple[Variable, ...]
    times: tuple[float, ...]
    title: str = "Kaplan-Meier survival"

    def fit(self, sample: Sample) -> Fitted:
        members = {"": np.arange(len(sample))}
        if splits := {variable: sample.factor(variable) for variable in self.groups}:
            check_covariates(Terms(tuple((v,) for v in splits)), splits, len(sample))
            members = {cell.label: cell.rows for cell in cross_classify(splits)}
        if len(members) > MAX_CURVES or len(members) * len(self.times) > MAX_COLUMNS:
            raise SvyCausalError(
                f"{sample.formula.text} makes {len(members):,} curves. The limits are {MAX_CURVES} "
                f"curves and {MAX_COLUMNS:,} estimates. Group the values with cut(), or adjust for "
                "them with "
                "svy_cox."
            )
        curves = Curves(
            sample.follow_up(), Domains(sample, members), strata_codes(sample, self.strata)[0]
        )
        fitted = curves.at(np.array(self.times) if self.times else curves.usual_times())
        refit, is_tested = fitted.refit, len(curves.tested) > 0
        assert refit is not None

        def test(weights: Array) -> Estimates:
            return {LOGRANK: curves.logrank(weights)} if is_tested else {}

        return replace(
            fitted,
            estimates={**fitted.estimates, **test(sample.weights)},
            refit=lambda weights: {**refit(weights), **test(weights.survey)},
            notices=[*_circular(sample), *fitted.notices],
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
        ``"~ group + strata(s)"`` stratifies the log-rank test, and leaves the curves as they are.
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
    refuse_subgroups_by_outcome(parsed, design, by)
    variables = tuple(parsed.covariates.plain(formula).variables)
    strata = tuple(filter(is_strata, variables))
    # With strata() alone there is a curve for each stratum, as in R, and nothing to test.
    groups = tuple(variable for variable in variables if variable not in strata) or strata
    inputs = Inputs(
        formula=replace(parsed, covariates=Terms()), extra=variables, takes_survival=True
    )
    horizons = () if times is None else checked_times("times", times)
    estimator = CurvesEstimator(inputs, groups, strata, horizons)
    result = run(estimator, design, CurvesResult, by=by, n_jobs=n_jobs)
    return _with_starts_compared(result, horizons) if isinstance(result, SubgroupResult) else result
