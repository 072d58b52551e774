"""Some groups' product-limit estimates: at given times, as medians and as restricted means."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Inferences, Labelled
from svycausal.design.sample import Sample
from svycausal.effects.late_entry import cohort_of, late_entry_notices
from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.survival import FollowUp
from svycausal.inference.inference import Row, Variance
from svycausal.inference.quantiles import woodruff
from svycausal.inference.wald import t_quantile
from svycausal.methods.descriptive.domains import Domains
from svycausal.numerics.arrays import Array
from svycausal.numerics.cox import Events, Likelihood
from svycausal.numerics.estimate import stack
from svycausal.numerics.late_entry import Cohort
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.quantiles import Distribution
from svycausal.numerics.solve import independent_columns
from svycausal.numerics.survival import ProductLimit, RiskSets

LOGRANK = "logrank"
USUAL_TIMES = 4


def log_log_interval(share: float, se: float, df: float, level: float) -> tuple[float, float]:
    """Symmetric in log(-log S), so within 0 to 1."""
    if not 0 < share < 1:
        return math.nan, math.nan
    power = np.exp(min(float(t_quantile(level, df)) * se / (share * -math.log(share)), 700))
    return share**power, share ** (1 / power)


@dataclass(frozen=True, eq=False)
class Curves:
    """There is a curve for each domain. The `strata` are those of the log-rank test alone."""

    follow_up: FollowUp
    domains: Domains
    strata: Array | None = None

    @property
    def sample(self) -> Sample:
        return self.domains.sample

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets.of(self.follow_up.entry, self.follow_up.exit, self.follow_up.event)

    @cached_property
    def starts(self) -> list[float]:
        """Each curve is known from its first entry."""
        return [max(self.follow_up.entry[rows].min(), 0) for rows in self.domains.members.values()]

    @cached_property
    def cohorts(self) -> dict[str, Cohort]:
        return {
            label: cohort_of(self.follow_up, self.sample.weights, rows)
            for label, rows in self.domains.members.items()
        }

    def entry_notices(self, times: Array) -> list[Notice]:
        if not self.follow_up.has_late_entry:
            return []
        return late_entry_notices(self.follow_up.name, self.cohorts, times)

    @cached_property
    def ends(self) -> list[float]:
        """How far each curve is known: to its last exit, or for ever if it reaches zero."""
        each = zip(self.domains.members.values(), self.limits(self.sample.weights))
        return [
            self.follow_up.exit[rows].max() if own.curve[-1] else math.inf
            for rows, (own, _) in each
        ]

    def limits(self, weights: Array) -> list[tuple[ProductLimit, Array]]:
        """Each group's curve and weights."""
        return self._full_limits if weights is self.sample.weights else self._limits(weights)

    @cached_property
    def _full_limits(self) -> list[tuple[ProductLimit, Array]]:
        return self._limits(self.sample.weights)

    def _limits(self, weights: Array) -> list[tuple[ProductLimit, Array]]:
        each = (weights * (self.domains.codes == k) for k in range(len(self.domains)))
        return [(ProductLimit.of(self.sets, own), own) for own in each]

    def usual_times(self) -> Array:
        """A few round times that every group reaches."""
        exits = [self.follow_up.exit[rows].max() for rows in self.domains.members.values()]
        start, end = max(self.starts), min(exits)
        if start > end:  # no time is common to all
            start, end = min(self.starts), max(exits)
        rough = max(end - start, 1e-300) / USUAL_TIMES
        step = max(
            m * 10.0 ** math.floor(math.log10(rough))
            for m in (1, 2, 5)
            if m <= rough / 10.0 ** math.floor(math.log10(rough)) + 1e-9
        )
        times = step * np.arange(
            math.floor(start / step + 1e-9) + 1, math.floor(end / step + 1e-9) + 1
        )
        return times if len(times) else np.array([end])

    def at(self, times: Array, *, restricted_mean: bool = False) -> Fitted:
        """A row for each group, and each of the times that its follow-up reaches."""
        times = self.follow_up.distinct.aligned(times)
        known = [
            times[(start <= times) & (times <= end)] for start, end in zip(self.starts, self.ends)
        ]
        if not any(map(len, known)):
            reason = f"Follow-up ends at {max(self.ends):g}, before {times[0]:g}. Choose earlier"
            if times[0] < max(self.starts):
                reason = (
                    f"Follow-up starts at {max(self.starts):g}, after {times[0]:g}. Choose later"
                )
            raise SvyCausalError(f"{reason} times, in the units of {self.follow_up.name}.")
        rows = []
        notices = [*self.domains.notices, *self._out_of_reach(times), *self.entry_notices(times)]
        each = zip(self.domains.rows("", ""), self.limits(self.sample.weights), known)
        for row, (curve, _), reached in each:
            for time, share in zip(reached, curve.at(reached)):
                is_constant = share == 1 or (share == 0 and not restricted_mean)
                rows.append(
                    row._replace(
                        name=f"{'rmst' if restricted_mean else 'survival'}[{time:g}]",
                        caption=(
                            f"{'Restricted mean to' if restricted_mean else 'Survival at'} "
                            f"{time:g}",
                        ),
                        variance="zero"
                        if is_constant and row.variance == "measured"
                        else row.variance,
                        interval=None if restricted_mean or is_constant else log_log_interval,
                    )
                )

        def estimates(weights: Array) -> Estimates:
            found = [
                (curve.restricted_mean if restricted_mean else curve.survival)(own, scale)
                for (curve, scale), own in zip(self.limits(weights), known)
                if len(own)
            ]
            return {MAIN: Labelled(rows, stack(found))}

        return self._fitted(estimates, notices=notices)

    def _out_of_reach(self, times: Array) -> list[Notice]:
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
        follow = self.follow_up
        counts = {
            time: np.bincount(self.domains.codes, (follow.entry <= tied) & (tied <= follow.exit))
            for time, tied in zip(times, follow.distinct.aligned(np.array(times, dtype=float)))
        }
        return pd.DataFrame(counts, [label or "all" for label in self.domains.members])

    def medians(self) -> Fitted:
        """The first time at which a curve reaches a half. The interval inverts the curve's own."""
        distributions = [
            Distribution(np.r_[self.sets.times, np.nan], np.r_[1 - curve.curve[1:], 1])
            for curve, _ in self.limits(self.sample.weights)
        ]
        points = np.array([each.quantile(0.5) for each in distributions])
        rows = [
            row._replace(variance="unmeasured") if np.isnan(point) else row
            for row, point in zip(self.domains.rows("median", ""), points)
        ]

        def failed(weights: Array) -> Estimates:
            each = zip(self.limits(weights), np.nan_to_num(points))
            return {
                MAIN: Labelled(
                    rows,
                    stack([1 - curve.survival(np.array([x]), own) for (curve, own), x in each]),
                )
            }

        def invert(inferences: Inferences) -> tuple[Inferences, Sequence[Notice]]:
            found = woodruff(inferences[MAIN], points, distributions, self.sample.survey.is_census)
            cause = (
                "The curve, or a limit of its interval, never falls to a half, so {labels} is not "
                "fully known."
            )
            unknown = found.part(np.isnan(found.se)).labels
            return {MAIN: found}, [
                warning(cause, "Try rmst(time), the mean up to a time.", labels=unknown)
            ] if unknown else []

        horizons = np.sort(np.where(np.isnan(points), self.ends, points))
        return self._fitted(failed, finish=invert, notices=self.entry_notices(horizons))

    @cached_property
    def _test_sets(self) -> RiskSets:
        if self.strata is None:
            return self.sets
        follow = self.follow_up
        return RiskSets.of(follow.entry, follow.exit, follow.event, self.strata)

    def _null_model(self, groups: Array, weights: Array) -> Likelihood:
        dummies = ModelMatrix.lookup(self.domains.codes, np.eye(len(self.domains))[:, groups])
        events = Events.of(self._test_sets, weights, efron=False)
        return Likelihood(dummies, self._test_sets, weights, events, np.zeros(len(weights)))

    @cached_property
    def tested(self) -> Array:
        """These are the later groups that share risk sets with others, and so have a test."""
        later, weights = np.arange(1, len(self.domains)), self.sample.weights
        if not len(later) or not len(self.sets):
            return later[:0]
        null = self._null_model(later, weights)
        lengths = np.sqrt(np.abs(null.matrix.tdot(weights * null.expected())))
        return later[independent_columns(null.information(), lengths)]

    def logrank(self, weights: Array) -> Labelled:
        """Each tested group's observed less expected events are a Cox model's score at zero."""
        variance: Variance = "unmeasured" if self.domains.lone else "measured"
        labels = list(self.domains.members)
        return Labelled(
            [Row(labels[k], variance=variance) for k in self.tested],
            self._null_model(self.tested, weights).score(),
            float(weights @ self.follow_up.event),
        )

    def _fitted(self, estimates: Callable[[Array], Estimates], **rest: Any) -> Fitted:
        return Fitted(
            sample=self.sample,
            estimates=estimates(self.sample.weights),
            refit=lambda weights: estimates(weights.survey),
            domains=self.domains.labelled,
            **rest,
        )
