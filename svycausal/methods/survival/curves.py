"""Some groups' product-limit estimates: at given times, as medians and as restricted means."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Inferences, Labelled
from svycausal.design.sample import Sample
from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.survival import FollowUp
from svycausal.inference.distributions import t_quantile
from svycausal.inference.inference import Row, Variance
from svycausal.inference.quantiles import woodruff
from svycausal.methods.descriptive.domains import Domains
from svycausal.numerics.arrays import Array
from svycausal.numerics.cox import Events, Likelihood
from svycausal.numerics.estimate import stack
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.quantiles import Distribution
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
    follow_up: FollowUp
    domains: Domains

    @property
    def sample(self) -> Sample:
        return self.domains.sample

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets.of(self.follow_up.entry, self.follow_up.exit, self.follow_up.event)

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
        each = (weights * (self.domains.codes == k) for k in range(len(self.domains)))
        return [(ProductLimit.of(self.sets, own), own) for own in each]

    def usual_times(self) -> Array:
        """A few round times that every group reaches."""
        start = max(self.follow_up.entry.min(), 0)
        end = min(self.follow_up.exit[rows].max() for rows in self.domains.members.values())
        rough = max(end - start, 1e-300) / USUAL_TIMES
        step = max(
            m * 10.0 ** math.floor(math.log10(rough))
            for m in (1, 2, 5)
            if m <= rough / 10.0 ** math.floor(math.log10(rough)) + 1e-9
        )
        times = step * np.arange(start // step + 1, end // step + 1)
        return times if len(times) else np.array([end])

    def at(self, times: Array, *, restricted_mean: bool = False) -> Fitted:
        """A row for each group, and each of the times that its follow-up reaches."""
        known, rows, notices = [times[times <= end] for end in self.ends], [], self.domains.notices
        if not any(map(len, known)):
            raise SvyCausalError(
                f"Follow-up ends at {max(self.ends):g}, before {times[0]:g}. Choose earlier times, "
                f"in the units of {self.follow_up.name}."
            )
        each = zip(self.domains.rows("", ""), self.limits(self.sample.weights), known, self.ends)
        for row, (curve, _), own, end in each:
            for time, share in zip(own, curve.at(own)):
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
            if len(own) < len(times):
                cause = "Follow-up ends at {end:g}{place}, so there is no estimate at {times}."
                later, place = (
                    [f"{x:g}" for x in times[len(own) :]],
                    row.subgroup and f" in {row.subgroup}",
                )
                notices.append(warning(cause, end=end, place=place, times=later))

        def estimates(weights: Array) -> Estimates:
            found = [
                (curve.restricted_mean if restricted_mean else curve.survival)(own, scale)
                for (curve, scale), own in zip(self.limits(weights), known)
                if len(own)
            ]
            return {MAIN: Labelled(rows, stack(found))}

        return self._fitted(estimates, notices=notices)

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
            return {MAIN: found}, [warning(cause, "Try rmst().", labels=unknown)] if unknown else []

        return self._fitted(failed, finish=invert)

    def logrank(self, weights: Array) -> Labelled:
        """Each later group's observed less expected events: a Cox model's score at zero."""
        dummies = ModelMatrix.lookup(self.domains.codes, np.eye(len(self.domains))[:, 1:])
        events = Events.of(self.sets, weights, efron=False)
        score = Likelihood(dummies, self.sets, weights, events, np.zeros(len(weights))).score()
        variance: Variance = "unmeasured" if self.domains.lone else "measured"
        return Labelled(
            [Row(label, variance=variance) for label in list(self.domains.members)[1:]], score
        )

    def _fitted(self, estimates: Callable[[Array], Estimates], **rest: Any) -> Fitted:
        return Fitted(
            sample=self.sample,
            estimates=estimates(self.sample.weights),
            refit=lambda weights: estimates(weights.survey),
            domains=self.domains.labelled,
            **rest,
        )
