"""Effects on a time to an event, from each group's reweighted survival curve.

A smooth statistic of weighted rows is, to first order, the weighted mean of its pseudo-values:
the statistic plus the row's influence. So any method that estimates means, with the influence of
its weights, estimates these too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from svycausal.analysis.estimator import MAIN, NOTHING, Labelled
from svycausal.design.sample import Sample
from svycausal.display import plots
from svycausal.display.labels import column_of
from svycausal.effects.effect import MEANS, EffectName, Effects, log_ratio
from svycausal.effects.late_entry import cohort_of, late_entry_notices
from svycausal.effects.weights import FittedWeights
from svycausal.errors import Notice, SvyCausalError, counted, listing, warning
from svycausal.formula.groups import Groups
from svycausal.formula.outcomes import Outcome
from svycausal.formula.survival import FollowUp, read_follow_up, time_label
from svycausal.formula.survival_terms import outcome_as_predictor
from svycausal.inference.inference import Inference, Row, Variance
from svycausal.numerics.arrays import Array
from svycausal.numerics.cox import fit_cox
from svycausal.numerics.estimate import Estimate, stack
from svycausal.numerics.late_entry import FEW_AT_RISK
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.survival import ProductLimit, RiskSets
from svycausal.results.facts import Varying

if TYPE_CHECKING:
    from matplotlib.axes import Axes


RARE = 0.15  # a risk below which a hazard ratio stands for a risk ratio


def _rows_used(groups: Groups, weights: Array) -> dict[str, Array]:
    return {label: members & (weights > 0) for label, members in zip(groups.labels, groups.masks)}


def _check_times(follow_up: FollowUp, used: dict[str, Array], times: tuple[float, ...]) -> None:
    for label, rows in used.items():
        if max(times) > (last := follow_up.exit[rows].max()):
            raise SvyCausalError(
                f"time={max(times):g} is past the end of follow-up, which is {last:g} where "
                f"{label}. Choose an earlier time, in the units of {follow_up.name}."
            )
    firsts = {label: follow_up.entry[rows].min() for label, rows in used.items()}
    latest = max(firsts, key=firsts.__getitem__)
    if min(times) <= firsts[latest]:
        raise SvyCausalError(
            f"time={min(times):g} is not after the first entry, which is {firsts[latest]:g} where "
            f"{latest}. Choose a later time, on the scale of {follow_up.name}."
        )


def _entry_notices(
    follow_up: FollowUp, used: dict[str, Array], weights: Array, times: Array
) -> list[Notice]:
    cohorts = {label: cohort_of(follow_up, weights, rows) for label, rows in used.items()}
    return late_entry_notices(follow_up.name, cohorts, times)


@dataclass(frozen=True, eq=False, kw_only=True)
class SurvivalEffects(Effects):
    """The `outcomes` are pseudo-values under the final `weights`: one column for each time."""

    follow_up: FollowUp
    sets: RiskSets
    weights: Array
    times: tuple[float, ...]
    sample_notices: Sequence[Notice] = ()

    @classmethod
    def of(
        cls, measure: EffectName, sample: Sample, weights: Array, times: tuple[float, ...]
    ) -> SurvivalEffects:
        follow_up, groups = sample.follow_up(), sample.groups
        times = tuple(follow_up.distinct.aligned(np.array(times)).tolist())
        used = _rows_used(groups, weights)
        if times:
            _check_times(follow_up, used, times)
        notices = outcome_as_predictor(
            sample.formula.outcomes[0], sample.values, sample.survey.data.columns
        )
        if follow_up.has_late_entry and measure != "hazard_ratio":
            notices += _entry_notices(follow_up, used, weights, np.array(times))
        follow_up = follow_up.until(max(times, default=np.inf))
        kind = HazardRatios if measure == "hazard_ratio" else SurvivalEffects
        sets = RiskSets.of(follow_up.entry, follow_up.exit, follow_up.event)
        empty = kind(
            measure,
            (),
            groups,
            weights > 0,
            follow_up=follow_up,
            sets=sets,
            weights=weights,
            times=times,
            sample_notices=notices,
        )
        return empty.reweighted(weights)

    def __post_init__(self) -> None:
        """Pseudo-values are no 0/1 outcome, though their means are risks."""

    @property
    def is_plain(self) -> bool:
        return False

    def reweighted(self, weights: Array) -> SurvivalEffects:
        times, name = np.array(self.times), self.follow_up.name
        columns = np.zeros((len(weights), len(times)))
        for members in self.groups.masks:
            curve = ProductLimit.of(self.sets, weights * members)
            statistic = curve.restricted_mean if self.measure == "rmst" else curve.survival
            found = statistic(times, members * (weights @ members))
            found = found if self.measure == "rmst" else 1 - found
            columns += members[:, None] * found.value + found.influence.toarray(len(weights))
        names = [name] if len(times) == 1 else [f"{name}[{time:g}]" for time in times]
        outcomes = [Outcome(own, values, False) for own, values in zip(names, columns.T)]
        return replace(self, outcomes=outcomes, weights=weights)

    def _counts(self, rows: Array) -> list[int]:
        return [int(np.count_nonzero(rows & members & self.used)) for members in self.groups.masks]

    @cached_property
    def _variances(self) -> list[list[Variance]]:
        """A group without events, or without survivors, has a variance that no sample shows."""
        exit, event, found = self.follow_up.exit, self.follow_up.event, []
        for time in self.times or (np.inf,):
            failed = event & (exit <= time)
            pairs = zip(self._counts(failed), self._counts(~failed & (exit >= time)))
            needs_survivors = self.measure not in ("rmst", "hazard_ratio")
            own: list[Variance] = [
                "measured" if events and (left or not needs_survivors) else "unmeasured"
                for events, left in pairs
            ]
            found.append(own)
        return found

    @property
    def notices(self) -> list[Notice]:
        labels, notices = self.groups.labels, list(self.sample_notices)
        if bare := [k for k, own in zip(labels, zip(*self._variances)) if "unmeasured" in own]:
            cause = (
                "There are no events, or no survivors, where {labels}, so the effect has no "
                "standard error."
            )
            notices.append(warning(cause, "Widen the subset, or choose another time.", labels=bare))
        time = max(self.times, default=0)
        counts = self._counts((self.follow_up.exit >= time) & (self.follow_up.entry < time))
        if self.times and self.measure != "hazard_ratio" and min(counts) < FEW_AT_RISK:
            fewest = int(np.argmin(counts))
            to_come = self._counts(self.follow_up.entry >= time)[fewest]
            gone = self._counts(self.follow_up.exit < time)[fewest]
            notices.append(
                warning(
                    "Only {rows} with {label} are still at risk at {time:g}, so the interval is "
                    "rough.",
                    "Choose a later time." if to_come > gone else "Choose an earlier time.",
                    rows=counted(counts[fewest], "row"),
                    label=labels[fewest],
                    time=time,
                )
            )
        return notices

    @property
    def _measure_name(self) -> str:
        names = {
            "difference": "risk difference",
            "rmst": "difference in restricted mean survival time",
        }
        return names.get(self.measure, self.measure.replace("_", " "))

    def describe(self) -> list[str]:
        first, *rest = super().describe()
        word = "at" if self.measure not in ("rmst", "hazard_ratio") else "up to"
        horizon = f" {word} {listing(f'{time:g}' for time in self.times)}" if self.times else ""
        return [first.replace(self._measure_name, self._measure_name + horizon), *rest]

    @property
    def codings(self) -> list[str]:
        events = (
            f"{n:,} with {k}"
            for n, k in zip(self._counts(self.follow_up.event), self.groups.labels)
        )
        horizon = f" up to {max(self.times):g}" if self.times else ""
        return [self.follow_up.coding, Varying(f"events{horizon}: {listing(events)}")]

    @property
    def means_title(self) -> str:
        return "Adjusted restricted means" if self.measure == "rmst" else "Adjusted risks"

    def log_risk_ratio(self, effect: Inference, pair: Inference, position: int) -> Inference | None:
        """For a restricted mean, the ratio of the times lost."""
        if self.measure == "rmst":
            horizon = self.times[position]
            pair = pair.transformed(pair.rows, lambda means: horizon - means, lambda _: -np.eye(2))
        return effect if self.measure == "risk_ratio" else log_ratio(pair)


@dataclass(frozen=True, eq=False, kw_only=True)
class HazardRatios(SurvivalEffects):
    """From a Cox model on the groups alone. Each column's group means add up to a coefficient."""

    elasticities: Array | None = None  # of each coefficient, in each group's total weight

    def reweighted(self, weights: Array) -> HazardRatios:
        groups, others = self.groups, self.groups.others
        if 0 in (events := self._counts(self.follow_up.event)):
            raise SvyCausalError(
                f"There are no events where {groups.labels[events.index(0)]}, so the hazard ratio "
                "does not exist. Widen the subset, or use effect='difference' with time=."
            )
        dummies = ModelMatrix.lookup(groups.codes, np.eye(len(groups))[:, others])
        fit = fit_cox(dummies, self.sets, weights)
        if not fit.kept.all():
            raise SvyCausalError(
                "The groups are never at risk together when an event occurs, so the hazard ratio "
                f"does not exist. Check the times in {self.follow_up.name}."
            )
        if fit.infinite.any():
            raise SvyCausalError(
                "One group's events all come before another's, so the hazard ratio has no finite "
                "value (monotone likelihood). Use effect='difference' with time=."
            )
        influence = fit.estimate().influence
        elasticities, sizes = (
            influence.totals(groups.codes, len(groups)),
            np.bincount(groups.codes, weights),
        )
        per_share = sizes[groups.codes] / np.where(weights, weights, np.inf)
        columns = influence.toarray(len(weights)) * per_share[:, None]
        columns += (np.eye(len(groups))[:, others] * fit.coef - elasticities)[groups.codes]
        name = self.follow_up.name
        names = (
            [name] if groups.is_pair else [f"{name}:{dummy}" for dummy in groups.indicator_names]
        )
        outcomes = [Outcome(own, values, False) for own, values in zip(names, columns.T)]
        return replace(self, outcomes=outcomes, weights=weights, elasticities=elasticities)

    def through_sizes(self, means: Estimate, by_group: Sequence[FittedWeights]) -> Estimate:
        assert self.elasticities is not None
        sizes = stack([each.size() for each in by_group]).along("group")
        moved = Estimate.fixed(self.elasticities.ravel())
        return means + replace(moved, axes=means.axes) * (sizes / sizes.value - 1)

    def labelled(self, means: Estimate | None) -> dict[str, Labelled]:
        assert means is not None
        rows = [
            Row(y.name, term=self.follow_up.name, ratio=True, measure="hazard ratio")
            for y in self.outcomes
        ]
        return {MAIN: Labelled(rows, means.sum("group")), MEANS: NOTHING}

    @property
    def contrasts(self) -> dict[str, tuple[str, ...]]:
        groups, name = self.groups, self.follow_up.name
        return {
            y.name: (name, column_of(groups.name), groups.levels[k], groups.levels[groups.base])
            for y, k in zip(self.outcomes, groups.others)
        }

    def log_risk_ratio(self, effect: Inference, pair: Inference, position: int) -> Inference | None:
        return effect

    def as_risk_ratio(self, ratio: float) -> float:
        """VanderWeele's approximation, for an event that is not rare."""
        cohort = cohort_of(self.follow_up, self.weights, self.weights > 0)
        if cohort.share_failed(cohort.times)[-1] < RARE:
            return ratio
        return float((1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio)))


def plot_curves(versions: Sequence[tuple[Sample, Array]], ax: Axes | None) -> Axes:
    """Each group's curve before and after, from each version's sample and final weights."""
    (variable,), groups = versions[0][0].formula.outcomes, versions[0][0].groups
    ax = plots.canvas(
        ax, "Survival before and after adjustment", time_label(variable), "Share surviving"
    )
    each = [read_follow_up(variable.label, sample.values[variable]) for sample, _ in versions]
    sets = [RiskSets.of(own.entry, own.exit, own.event) for own in each]
    if each[0].has_late_entry:
        final = versions[0][1]
        used = _rows_used(groups, final)
        end = min(each[0].exit[rows].max() for rows in used.values())
        for notice in _entry_notices(each[0], used, final, np.array([end])):
            notice.emit()
    for k, (label, colour) in enumerate(zip(groups.labels, cycle(plots.COLOURS))):
        exits = each[0].exit[groups.masks[k] & (versions[0][1] > 0)]
        grid = np.unique(
            np.r_[
                max(each[0].entry[groups.masks[k]].min(), 0),
                np.quantile(exits, np.linspace(0, 1, 1001), method="nearest"),
            ]
        )
        for stage, style in (("before", ":"), ("after", "-")):
            curves = [
                ProductLimit.of(
                    own, (final if stage == "after" else sample.weights) * sample.groups.masks[k]
                ).at(grid)
                for own, (sample, final) in zip(sets, versions)
            ]
            ax.step(
                grid,
                np.mean(curves, axis=0),
                style,
                where="post",
                color=colour,
                label=f"{label}, {stage}",
            )
    plots.legend(ax)
    return ax
