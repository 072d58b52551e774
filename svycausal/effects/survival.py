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
from svycausal.effects.late_entry import cohort_of, final_risk, late_entry_notices
from svycausal.effects.sensitivity import RARE, risk_ratio_of_hazards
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
from svycausal.results.record import ComparedLevels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _rows_used(groups: Groups, weights: Array) -> dict[str, Array]:
    """Return a mask of each group's rows that have weight, by the group's label."""
    return {label: members & (weights > 0) for label, members in zip(groups.labels, groups.masks)}


def _check_times(follow_up: FollowUp, used: dict[str, Array], times: tuple[float, ...]) -> None:
    """Raise an error unless all `times` lie within every group's follow-up."""
    for label, rows in used.items():
        last_exit = follow_up.exit[rows].max()
        if max(times) > last_exit:
            raise SvyCausalError(
                f"time={max(times):g} is past the end of follow-up, which is {last_exit:g} where "
                f"{label}. Choose an earlier time, in the units of {follow_up.name}."
            )
    first_entries = {label: follow_up.entry[rows].min() for label, rows in used.items()}
    latest_group = max(first_entries, key=lambda label: first_entries[label])
    first_entry = first_entries[latest_group]
    if min(times) <= first_entry:
        raise SvyCausalError(
            f"time={min(times):g} is not after the first entry, which is {first_entry:g} where "
            f"{latest_group}. Choose a later time, on the scale of {follow_up.name}."
        )


def _entry_notices(
    follow_up: FollowUp, used: dict[str, Array], weights: Array, times: Array
) -> list[Notice]:
    """Return the notices of late entry for the groups' curves, up to the `times`."""
    cohorts = {label: cohort_of(follow_up, weights, rows) for label, rows in used.items()}
    return late_entry_notices(follow_up.name, cohorts, times)


@dataclass(frozen=True, eq=False, kw_only=True)
class SurvivalEffects(Effects):
    """Effects on the risk, or on the restricted mean survival time, at some `times`.

    The `outcomes` are pseudo-values under the final `weights`: one column for each time.
    """

    follow_up: FollowUp
    weights: Array
    times: tuple[float, ...]
    sample_notices: Sequence[Notice] = ()

    @classmethod
    def of(
        cls, measure: EffectName, sample: Sample, weights: Array, times: tuple[float, ...]
    ) -> SurvivalEffects:
        """Check the `times`, end follow-up at the last of them, and compute the pseudo-values."""
        follow_up = sample.follow_up()
        if follow_up.has_causes and measure == "rmst":
            raise SvyCausalError(
                "One cause among several has no mean survival time. Compare its incidence, with "
                "effect='difference', or write the event as a condition that holds for any cause."
            )
        groups = sample.groups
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
        effects_class = HazardRatios if measure == "hazard_ratio" else SurvivalEffects
        without_outcomes = effects_class(
            measure=measure,
            outcomes=(),
            groups=groups,
            used=weights > 0,
            follow_up=follow_up,
            weights=weights,
            times=times,
            sample_notices=notices,
        )
        return without_outcomes.reweighted(weights)

    def __post_init__(self) -> None:
        """Skip the checks of the outcomes: pseudo-values are not 0/1, though they average risks."""

    @property
    def is_plain(self) -> bool:
        return False

    def events(self, outcome: str | None) -> Array | None:
        times = {each.name: time for each, time in zip(self.outcomes, self.times)}
        return self.follow_up.event & (self.follow_up.exit <= times.get(outcome or "", np.inf))

    def reweighted(self, weights: Array) -> SurvivalEffects:
        """Return the effects with the pseudo-values of each group's curve under these weights."""
        times = np.array(self.times)
        pseudo_values = np.zeros((len(weights), len(times)))
        for members in self.groups.masks:
            curve = self.follow_up.curve(weights * members)
            group_size = members * (weights @ members)  # on the group's rows, and 0 elsewhere
            if isinstance(curve, ProductLimit) and self.measure == "rmst":
                statistic = curve.restricted_mean(times, group_size)
            else:
                statistic = curve.risk(times, group_size)
            pseudo_values += members[:, None] * statistic.value + statistic.influence.toarray(
                len(weights)
            )
        outcome = self.follow_up.name
        names = [outcome] if len(times) == 1 else [f"{outcome}[{time:g}]" for time in times]
        outcomes = [Outcome(name, values, False) for name, values in zip(names, pseudo_values.T)]
        return replace(self, outcomes=outcomes, weights=weights)

    def _counts(self, rows: Array) -> list[int]:
        """Return how many of each group's used rows are in the mask `rows`."""
        return [int(np.count_nonzero(rows & members & self.used)) for members in self.groups.masks]

    @cached_property
    def _variances(self) -> list[list[Variance]]:
        """Whether the variance is measured, by time and then by group.

        A group without events, or without survivors, has a variance that no sample shows.
        """
        exit = self.follow_up.exit
        needs_survivors = self.measure not in ("rmst", "hazard_ratio")
        by_time = []
        for time in self.times or (np.inf,):
            failed = self.follow_up.event & (exit <= time)
            survived = ~failed & ((exit >= time) | self.follow_up.competing)
            by_group: list[Variance] = []
            for events, survivors in zip(self._counts(failed), self._counts(survived)):
                is_measured = events > 0 and (survivors > 0 or not needs_survivors)
                by_group.append("measured" if is_measured else "unmeasured")
            by_time.append(by_group)
        return by_time

    @property
    def notices(self) -> list[Notice]:
        """The sample's notices, and warnings of groups with no variance or few rows at risk."""
        labels = self.groups.labels
        notices = list(self.sample_notices)
        variances_by_group = zip(*self._variances)
        unmeasured = [
            label
            for label, variances in zip(labels, variances_by_group)
            if "unmeasured" in variances
        ]
        if unmeasured:
            cause = (
                "There are no events, or no survivors, where {labels}, so the effect has no "
                "standard error."
            )
            advice = "Widen the subset, or choose another time."
            notices.append(warning(cause, advice, labels=unmeasured))
        time = max(self.times, default=0)
        at_risk = self._counts((self.follow_up.exit >= time) & (self.follow_up.entry < time))
        if self.times and self.measure != "hazard_ratio" and min(at_risk) < FEW_AT_RISK:
            smallest_group = int(np.argmin(at_risk))
            yet_to_enter = self._counts(self.follow_up.entry >= time)[smallest_group]
            already_left = self._counts(self.follow_up.exit < time)[smallest_group]
            notices.append(
                warning(
                    "Only {rows} with {label} are still at risk at {time:g}, so the interval is "
                    "rough.",
                    "Choose a later time."
                    if yet_to_enter > already_left
                    else "Choose an earlier time.",
                    rows=counted(at_risk[smallest_group], "row"),
                    label=labels[smallest_group],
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
        if self.follow_up.has_causes:
            names["hazard_ratio"] = "cause-specific hazard ratio"
        return names.get(self.measure, self.measure.replace("_", " "))

    def describe(self) -> list[str]:
        """Return the usual description, with the times after the measure's name."""
        first, *rest = super().describe()
        word = "up to" if self.measure in ("rmst", "hazard_ratio") else "at"
        horizon = f" {word} {listing(f'{time:g}' for time in self.times)}" if self.times else ""
        return [first.replace(self._measure_name, self._measure_name + horizon), *rest]

    @property
    def codings(self) -> list[str]:
        """Lines that say how the event was coded, and how many events each group has."""
        counts = self._counts(self.follow_up.event)
        events = [f"{count:,} with {label}" for count, label in zip(counts, self.groups.labels)]
        horizon = f" up to {max(self.times):g}" if self.times else ""
        return [
            self.follow_up.coding,
            Varying(f"events{horizon}: {listing(events)}"),
            describe_causes([self.follow_up], self.weights > 0),
        ]

    @property
    def means_title(self) -> str:
        if self.follow_up.has_causes:
            return "Adjusted cumulative incidences"
        return "Adjusted restricted means" if self.measure == "rmst" else "Adjusted risks"

    def log_risk_ratio(self, effect: Inference, pair: Inference, position: int) -> Inference | None:
        """Return the log of the risk ratio, or for restricted means of the ratio of times lost."""
        if self.measure == "rmst":
            horizon = self.times[position]
            pair = pair.transformed(pair.rows, lambda means: horizon - means, lambda _: -np.eye(2))
        return effect if self.measure == "risk_ratio" else log_ratio(pair)


@dataclass(frozen=True, eq=False, kw_only=True)
class HazardRatios(SurvivalEffects):
    """Hazard ratios from a Cox model on the groups alone.

    Each column's group means add up to a coefficient.
    """

    elasticities: Array | None = None  # of each coefficient, in each group's total weight

    @property
    def sets(self) -> RiskSets:
        """The risk sets at the event's times. Any other cause censors."""
        follow_up = self.follow_up
        if not follow_up.has_causes:
            return follow_up.sets
        return RiskSets.of(follow_up.entry, follow_up.exit, follow_up.event)

    def reweighted(self, weights: Array) -> HazardRatios:
        """Fit the Cox model under these weights, and return the effects with its pseudo-values."""
        groups = self.groups
        events = self._counts(self.follow_up.event)
        if 0 in events:
            raise SvyCausalError(
                f"There are no events where {groups.labels[events.index(0)]}, so the hazard ratio "
                "does not exist. Widen the subset, or use effect='difference' with time=."
            )
        coding = np.eye(len(groups))[:, groups.others]  # groups x coefficients
        dummies = ModelMatrix.lookup(groups.codes, coding)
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
        elasticities = influence.totals(groups.codes, len(groups))
        group_sizes = np.bincount(groups.codes, weights)
        # A row's influence over its share of the group, centred so that the mean is the
        # coefficient in that coefficient's group, and 0 in the others.
        inverse_shares = group_sizes[groups.codes] / np.where(weights, weights, np.inf)
        pseudo_values = influence.toarray(len(weights)) * inverse_shares[:, None]
        pseudo_values += (coding * fit.coef - elasticities)[groups.codes]
        outcome = self.follow_up.name
        if groups.is_pair:
            names = [outcome]
        else:
            names = [f"{outcome}:{dummy}" for dummy in groups.indicator_names]
        outcomes = [Outcome(name, values, False) for name, values in zip(names, pseudo_values.T)]
        return replace(self, outcomes=outcomes, weights=weights, elasticities=elasticities)

    def through_sizes(self, means: Estimate, by_group: Sequence[FittedWeights]) -> Estimate:
        """Return the means with the influence of the groups' total weights on the coefficients."""
        assert self.elasticities is not None
        sizes = stack([weights.size() for weights in by_group]).along("group")
        elasticities = replace(Estimate.fixed(self.elasticities.ravel()), axes=means.axes)
        return means + elasticities * (sizes / sizes.value - 1)

    def labelled(self, means: Estimate | None) -> dict[str, Labelled]:
        """Return the log hazard ratios, from the groups' `means` of the pseudo-values.

        Each log hazard ratio b has its own column of pseudo-values. That column's mean is b in the
        group that b compares with the base, and 0 in every other group. So the means add up to b,
        and their sum has the influence of every group's rows.
        """
        assert means is not None
        rows = [
            Row(outcome.name, term=self.follow_up.name, ratio=True, measure=self._measure_name)
            for outcome in self.outcomes
        ]
        return {MAIN: Labelled(rows, means.sum("group")), MEANS: NOTHING}

    @property
    def compared_levels(self) -> dict[str, ComparedLevels]:
        """The two groups that each hazard ratio compares, by the ratio's name."""
        groups = self.groups
        variable = column_of(groups.name)
        base = groups.levels[groups.base]
        return {
            outcome.name: ComparedLevels(self.follow_up.name, variable, groups.levels[group], base)
            for outcome, group in zip(self.outcomes, groups.others)
        }

    def log_risk_ratio(self, effect: Inference, pair: Inference, position: int) -> Inference | None:
        return effect

    def as_risk_ratio(self, ratio: float) -> float:
        """Convert a hazard ratio by VanderWeele's approximation, unless the event is rare."""
        if final_risk(self.follow_up, self.weights) < RARE:
            return ratio
        return risk_ratio_of_hazards(ratio)


def describe_causes(by_imputation: Sequence[FollowUp], rows: Array | slice = slice(None)) -> str:
    """Count the other causes and the censored, for a status that has causes."""
    causes = by_imputation[0].causes
    if causes is None or not causes.is_named:
        return ""
    return Varying(causes.counts([each.status[rows] for each in by_imputation]), causes.others)


def curve_names(follow_up: FollowUp) -> tuple[str, str]:
    """Return what a plot calls the curve, and its vertical axis."""
    if follow_up.causes is not None and follow_up.has_causes:
        event = follow_up.causes.condition(follow_up.causes.event)
        return "Cumulative incidence", f"Share with {event}"
    return "Survival", "Share surviving"


def plot_curves(versions: Sequence[tuple[Sample, Array]], ax: Axes | None) -> Axes:
    """Plot each group's curve before and after adjustment, averaged over the versions.

    `versions` holds each version's sample and final weights.
    """
    first_sample, first_final = versions[0]
    (variable,) = first_sample.formula.outcomes
    groups = first_sample.groups
    follow_ups = [read_follow_up(variable.label, sample.values[variable]) for sample, _ in versions]
    first_follow_up = follow_ups[0]
    name, y_label = curve_names(first_follow_up)
    ax = plots.canvas(ax, f"{name} before and after adjustment", time_label(variable), y_label)
    if first_follow_up.has_late_entry:
        used = _rows_used(groups, first_final)
        end = min(first_follow_up.exit[rows].max() for rows in used.values())
        for notice in _entry_notices(first_follow_up, used, first_final, np.array([end])):
            notice.emit()
    for group, (label, colour) in enumerate(zip(groups.labels, cycle(plots.COLOURS))):
        members = groups.masks[group]
        start = max(first_follow_up.entry[members].min(), 0)
        exits = first_follow_up.exit[members & (first_final > 0)]
        exit_quantiles = np.quantile(exits, np.linspace(0, 1, 1001), method="nearest")
        grid = np.unique(np.r_[start, exit_quantiles])
        for stage, style in (("before", ":"), ("after", "-")):
            curves = []
            for follow_up, (sample, final) in zip(follow_ups, versions):
                weights = final if stage == "after" else sample.weights
                curves.append(follow_up.curve(weights * sample.groups.masks[group]).at(grid))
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
