"""Some groups' product-limit estimates: at given times, as medians and as restricted means."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import MAIN, Estimates, Finish, Fitted, Inferences, Labelled
from svycausal.design.sample import Sample
from svycausal.effects.late_entry import cohort_of, late_entry_notices
from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.survival import FollowUp
from svycausal.inference.inference import Row, Variance
from svycausal.inference.quantiles import woodruff
from svycausal.inference.wald import t_quantile
from svycausal.methods.descriptive.domains import Domains
from svycausal.methods.survival.shared import subdistribution_sets
from svycausal.numerics.arrays import Array
from svycausal.numerics.cox import Events, Likelihood
from svycausal.numerics.estimate import Estimate, stack
from svycausal.numerics.late_entry import Cohort
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.quantiles import Distribution
from svycausal.numerics.solve import independent_columns
from svycausal.numerics.survival import CumulativeIncidence, ProductLimit, RiskSets

LOGRANK = "logrank"
USUAL_TIMES = 4
_CAPTIONS = {"survival": "Survival at", "incidence": "Incidence by", "rmst": "Restricted mean to"}


def log_log_interval(share: float, se: float, df: float, level: float) -> tuple[float, float]:
    """Return the interval for a survival S that is symmetric in log(-log S), so within 0 to 1.

    Its limits are S^p and S^(1/p), where p = exp(t se / (-S log S)) for the t quantile.
    """
    if not 0 < share < 1:
        return math.nan, math.nan
    power = np.exp(min(float(t_quantile(level, df)) * se / (share * -math.log(share)), 700))
    return share**power, share ** (1 / power)


class GroupCurve(NamedTuple):
    """A group's curve, and its weights, which are zero outside the group."""

    estimate: ProductLimit | CumulativeIncidence
    weights: Array

    def at(self, times: Array, restricted_mean: bool = False) -> Estimate:
        """Estimate the curve at these times, or the area under it up to them."""
        if restricted_mean:
            assert isinstance(self.estimate, ProductLimit)
            return self.estimate.restricted_mean(times, self.weights)
        return self.estimate.estimate(times, self.weights)


@dataclass(frozen=True, eq=False)
class Curves:
    """The survival curve of each domain. The `strata` are those of the log-rank test alone."""

    follow_up: FollowUp
    domains: Domains
    strata: Array | None = None

    @property
    def sample(self) -> Sample:
        return self.domains.sample

    @cached_property
    def starts(self) -> list[float]:
        """The time from which each curve is known, which is its first entry."""
        return [max(self.follow_up.entry[rows].min(), 0) for rows in self.domains.members.values()]

    @cached_property
    def cohorts(self) -> dict[str, Cohort]:
        """Each group's entries and exits, for the checks on late entry."""
        return {
            label: cohort_of(self.follow_up, self.sample.weights, rows)
            for label, rows in self.domains.members.items()
        }

    def entry_notices(self, times: Array) -> list[Notice]:
        """Warn where late entry makes the estimates at these times doubtful."""
        if not self.follow_up.has_late_entry:
            return []
        return late_entry_notices(self.follow_up.name, self.cohorts, times)

    @cached_property
    def ends(self) -> list[float]:
        """The time to which each curve is known: its last exit, or for ever if all have failed."""
        ends = []
        for rows, group in zip(self.domains.members.values(), self._full_curves):
            ends.append(math.inf if group.estimate.has_ended else self.follow_up.exit[rows].max())
        return ends

    def _curves_under(self, weights: Array) -> list[GroupCurve]:
        """Return each group's curve under the sample's weights or a replicate's."""
        return self._full_curves if weights is self.sample.weights else self._new_curves(weights)

    @cached_property
    def _full_curves(self) -> list[GroupCurve]:
        """The curves under the sample's own weights."""
        return self._new_curves(self.sample.weights)

    def _new_curves(self, weights: Array) -> list[GroupCurve]:
        curves = []
        for k in range(len(self.domains)):
            group_weights = weights * (self.domains.codes == k)
            curves.append(GroupCurve(self.follow_up.curve(group_weights), group_weights))
        return curves

    def usual_times(self) -> Array:
        """Return a few round times that every group reaches."""
        exits = [self.follow_up.exit[rows].max() for rows in self.domains.members.values()]
        start = max(self.starts)
        end = min(exits)
        if start > end:  # no time is common to all
            start = min(self.starts)
            end = max(exits)
        step = _round_step(max(end - start, 1e-300) / USUAL_TIMES)
        first = math.floor(start / step + 1e-9) + 1
        last = math.floor(end / step + 1e-9)
        times = step * np.arange(first, last + 1)
        return times if len(times) else np.array([end])

    def at(self, times: Array, *, restricted_mean: bool = False) -> Fitted:
        """Estimate each group's curve, or its restricted mean, at the times that it reaches."""
        times = self.follow_up.distinct.aligned(times)
        reached = self._times_reached(times)
        notices = [*self.domains.notices, *self._out_of_reach(times), *self.entry_notices(times)]
        quantity = "incidence" if self.follow_up.has_causes else "survival"
        if restricted_mean:
            self._refuse_causes("mean survival time")
            quantity = "rmst"
        rows = []
        for row, group, group_times in zip(self.domains.rows("", ""), self._full_curves, reached):
            for time, share in zip(group_times, group.estimate.at(group_times)):
                rows.append(_row_at(row, time, share, quantity))

        def estimates(weights: Array) -> Estimates:
            by_group = [
                group.at(group_times, restricted_mean)
                for group, group_times in zip(self._curves_under(weights), reached)
                if len(group_times)
            ]
            return {MAIN: Labelled(rows, stack(by_group))}

        return self._fitted(estimates, notices)

    def _refuse_causes(self, quantity: str) -> None:
        if self.follow_up.has_causes:
            raise SvyCausalError(
                f"One cause among several has no {quantity}. For that of failure from any cause, "
                "write the event as a condition, and leave out event=."
            )

    def _times_reached(self, times: Array) -> list[Array]:
        """Return the times at which each curve is known. Refuse if no curve has any."""
        reached = [
            times[(start <= times) & (times <= end)] for start, end in zip(self.starts, self.ends)
        ]
        if any(map(len, reached)):
            return reached
        if times[0] < max(self.starts):
            reason = f"Follow-up starts at {max(self.starts):g}, after {times[0]:g}. Choose later"
        else:
            reason = f"Follow-up ends at {max(self.ends):g}, before {times[0]:g}. Choose earlier"
        raise SvyCausalError(f"{reason} times, in the units of {self.follow_up.name}.")

    def _out_of_reach(self, times: Array) -> list[Notice]:
        """Warn of the times before a group's first entry or after its last exit."""
        notices = []
        for label, start, end in zip(self.domains.members, self.starts, self.ends):
            place = f" in {label}" if label else ""
            if earlier := [f"{time:g}" for time in times[times < start]]:
                cause = "Nobody enters before {start:g}{place}, so there is no estimate at {times}."
                notices.append(warning(cause, start=start, place=place, times=earlier))
            if later := [f"{time:g}" for time in times[times > end]]:
                cause = "Follow-up ends at {end:g}{place}, so there is no estimate at {times}."
                notices.append(warning(cause, end=end, place=place, times=later))
        return notices

    def at_risk(self, times: Sequence[float]) -> pd.DataFrame:
        """Count each group's rows that are at risk at each time."""
        follow_up = self.follow_up
        counts = {}
        for time, tied in zip(times, follow_up.distinct.aligned(np.array(times, dtype=float))):
            is_at_risk = (follow_up.entry <= tied) & (tied <= follow_up.exit)
            counts[time] = np.bincount(self.domains.codes, is_at_risk)
        return pd.DataFrame(counts, [label or "all" for label in self.domains.members])

    def medians(self) -> Fitted:
        """Estimate the first time at which each curve reaches a half, with Woodruff's interval."""
        self._refuse_causes("median survival time")
        times = self.follow_up.sets.times
        # The share that outlives the follow-up fails at an unknown time.
        distributions = [
            Distribution(np.r_[times, np.nan], np.r_[1 - group.estimate.curve[1:], 1])
            for group in self._full_curves
        ]
        medians = np.array([distribution.quantile(0.5) for distribution in distributions])
        rows = [
            row._replace(variance="unmeasured") if np.isnan(median) else row
            for row, median in zip(self.domains.rows("median", ""), medians)
        ]

        def shares_failed(weights: Array) -> Estimates:
            shares = [
                1 - group.at(np.array([median]))
                for group, median in zip(self._curves_under(weights), np.nan_to_num(medians))
            ]
            return {MAIN: Labelled(rows, stack(shares))}

        def invert(inferences: Inferences) -> tuple[Inferences, Sequence[Notice]]:
            is_census = self.sample.survey.is_census
            inference = woodruff(inferences[MAIN], medians, distributions, is_census)
            unknown = inference.part(np.isnan(inference.se)).labels
            return {MAIN: inference}, _unknown_medians(unknown)

        horizons = np.sort(np.where(np.isnan(medians), self.ends, medians))
        return self._fitted(shares_failed, self.entry_notices(horizons), finish=invert)

    @cached_property
    def _test_sets(self) -> RiskSets:
        """The risk sets of the test, within its strata. Among causes, they are Fine and Gray's."""
        follow_up = self.follow_up
        if follow_up.has_causes:
            return subdistribution_sets(follow_up, self.strata, self.sample.weights)
        if self.strata is None:
            return follow_up.sets
        return RiskSets.of(follow_up.entry, follow_up.exit, follow_up.event, self.strata)

    def _null_model(self, groups: Array, weights: Array) -> Likelihood:
        """Return Cox's likelihood for the dummies of these groups, at coefficients of zero."""
        dummies = ModelMatrix.lookup(self.domains.codes, np.eye(len(self.domains))[:, groups])
        sets = self._test_sets.reweighted(weights)
        events = Events.of(sets, weights, efron=False)
        return Likelihood(dummies, sets, weights, events, np.zeros(len(weights)))

    @cached_property
    def _full_null_model(self) -> Likelihood:
        """The null model of every group after the first, under the sample's own weights."""
        return self._null_model(np.arange(1, len(self.domains)), self.sample.weights)

    @cached_property
    def tested(self) -> Array:
        """The groups after the first that share risk sets with others, and so have a test."""
        later = np.arange(1, len(self.domains))
        weights = self.sample.weights
        follow_up = self.follow_up
        has_no_sets = follow_up.has_causes and follow_up.has_late_entry
        if not len(later) or not follow_up.event.any() or has_no_sets:
            return later[:0]
        null = self._full_null_model
        lengths = np.sqrt(np.abs(null.matrix.tdot(weights * null.expected())))
        return later[independent_columns(null.information(), lengths)]

    def logrank(self, weights: Array) -> Labelled:
        """Return each tested group's observed less expected events: a Cox model's score at zero."""
        variance: Variance = "unmeasured" if self.domains.lone else "measured"
        labels = list(self.domains.members)
        if weights is self.sample.weights and len(self.tested) == len(labels) - 1:
            null = self._full_null_model
        else:
            null = self._null_model(self.tested, weights)
        return Labelled(
            [Row(labels[k], variance=variance) for k in self.tested],
            null.score(),
            float(weights @ self.follow_up.event),
        )

    def _fitted(
        self,
        estimates: Callable[[Array], Estimates],
        notices: Sequence[Notice],
        finish: Finish | None = None,
    ) -> Fitted:
        """Make a fit from the function that gives the estimates under any weights."""
        return Fitted(
            sample=self.sample,
            estimates=estimates(self.sample.weights),
            refit=lambda weights: estimates(weights.survey),
            domains=self.domains.labelled,
            notices=notices,
            finish=finish,
        )


def _round_step(rough: float) -> float:
    """Return the largest step of 1, 2 or 5 times a power of ten that is at most `rough`."""
    power = 10.0 ** math.floor(math.log10(rough))
    return power * max(digit for digit in (1, 2, 5) if digit <= rough / power + 1e-9)


def _row_at(group_row: Row, time: float, height: float, quantity: str) -> Row:
    """Label a group's estimate at one time. It has no variance if its curve has not moved."""
    caption = f"{_CAPTIONS[quantity]} {time:g}"
    row = group_row._replace(name=f"{quantity}[{time:g}]", caption=(caption,))
    if quantity == "rmst":
        is_constant = height == 1
    else:
        is_constant = height in (0, 1)
        if not is_constant:
            row = row._replace(interval=log_log_interval)
    if is_constant and row.variance == "measured":
        return row._replace(variance="zero")
    return row


def _unknown_medians(labels: Sequence[str]) -> list[Notice]:
    """Warn of the medians that lack an estimate or a limit, if there are any."""
    if not labels:
        return []
    cause = (
        "The curve, or a limit of its interval, never falls to a half, so {labels} is not "
        "fully known."
    )
    return [warning(cause, "Try rmst(time), the mean up to a time.", labels=labels)]
