"""From the groups' adjusted means to effects: shared by every effect estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from svycausal.analysis.estimator import MAIN, NOTHING, Labelled
from svycausal.analysis.guards import no_events
from svycausal.display.labels import column_of
from svycausal.effects.weights import FittedWeights
from svycausal.errors import Notice, SvyCausalError, counted
from svycausal.formula.groups import Groups
from svycausal.formula.outcomes import Outcome
from svycausal.inference.inference import Inference, Row, Variance
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate

EffectName = Literal["difference", "risk_ratio", "odds_ratio", "rate_ratio", "rmst", "hazard_ratio"]

MEANS = "means"
NO_RISK = 1e-9


@dataclass(frozen=True, eq=False)
class Effects:
    """The effect of each group against the base on each outcome, among the rows `used`.

    A method estimates the groups' means of `columns`, from which `labelled` makes the effects.
    """

    measure: EffectName
    outcomes: Sequence[Outcome]
    groups: Groups
    used: Array | bool = True
    exposure: Outcome | None = None

    def __post_init__(self) -> None:
        for outcome in self.outcomes:
            if self.measure in ("risk_ratio", "odds_ratio") and not outcome.binary:
                raise SvyCausalError(
                    f"effect={self.measure!r} needs a binary outcome, and {outcome.name} is not "
                    "one. Use effect='difference', 'rate_ratio' for a count, or write the outcome "
                    "as a condition."
                )
            if (self.measure == "rate_ratio" or self.exposure) and outcome.range[0] < 0:
                raise SvyCausalError(
                    f"A rate needs a count, but {outcome.name} is negative in some rows."
                )
        if self.exposure is not None and self.exposure.range[0] <= 0:
            raise SvyCausalError(
                f"The exposure {self.exposure.name} is zero or negative in "
                f"{counted((self.exposure.values <= 0).sum(), 'row')}. Give the time at risk "
                "itself, not its log, and remove rows without any with design.subset(...)."
            )

    @property
    def columns(self) -> list[Outcome]:
        return [*self.outcomes, *filter(None, [self.exposure])]

    @property
    def is_plain(self) -> bool:
        """Whether the effects compare means of the outcomes as they were observed."""
        return self.exposure is None

    @property
    def is_ratio(self) -> bool:
        return self.measure.endswith("ratio")

    def reweighted(self, weights: Array) -> Effects:
        """Under a replicate's final weights."""
        return self

    def through_sizes(self, means: Estimate, by_group: Sequence[FittedWeights]) -> Estimate:
        """The means, with any influence that comes through the groups' total weights."""
        return means

    def labelled(self, means: Estimate | None) -> dict[str, Labelled]:
        """The effects and the `means`, which have the axes outcome and group."""
        if means is None:
            return dict.fromkeys((MAIN, MEANS), NOTHING)
        groups, means = self.groups, means.ordered("outcome", "group")
        magnitudes = np.array([outcome.magnitude or 1 for outcome in self.outcomes], dtype=float)
        if self.exposure is not None:
            means = means.at(outcome=range(len(self.outcomes))) / means.at(outcome=-1)
            magnitudes /= self.exposure.magnitude
        scaled = self._on_log_scale(means) if self.is_ratio else means
        effects = scaled.at(group=groups.others) - scaled.at(group=groups.base)
        mean_rows, effect_rows = [], []
        for outcome, variances in zip(self.outcomes, self._variances):
            term = outcome.name
            mean_rows += [
                Row(
                    f"{term}: {label}", term=term, tested=False, variance=own, caption=(term, label)
                )
                for label, own in zip(groups.labels, variances)
            ]
            effect_rows += [
                Row(
                    term if groups.is_pair else f"{term}:{dummy}",
                    term=term,
                    ratio=self.is_ratio,
                    variance=variances[groups.base if variances[k] == "measured" else k],
                    caption=() if groups.is_pair else (term, dummy),
                    measure=self._measure_name,
                )
                for k, dummy in zip(groups.others, groups.indicator_names)
            ]
        sizes = np.ones(len(magnitudes)) if self.is_ratio else magnitudes
        return {
            MAIN: Labelled(effect_rows, effects, sizes.repeat(len(groups) - 1)),
            MEANS: Labelled(mean_rows, means, magnitudes.repeat(len(groups))),
        }

    @property
    def _measure_name(self) -> str:
        if self.measure != "difference":
            return self.measure.replace("_", " ")
        is_risk = self.outcomes and all(outcome.binary for outcome in self.outcomes)
        return (
            "rate difference" if self.exposure else "risk difference" if is_risk else "difference"
        )

    @property
    def contrasts(self) -> dict[str, tuple[str, ...]]:
        """For each effect's row: the outcome, the group's variable, and the two levels."""
        groups, base = self.groups, self.groups.levels[self.groups.base]
        return {
            y.name if groups.is_pair else f"{y.name}:{dummy}": (
                y.name,
                column_of(groups.name),
                groups.levels[k],
                base,
            )
            for y in self.outcomes
            for k, dummy in zip(groups.others, groups.indicator_names)
        }

    def _on_log_scale(self, means: Estimate) -> Estimate:
        risks, is_odds = means.value, self.measure == "odds_ratio"
        least = NO_RISK if self.measure != "rate_ratio" else NO_RISK * abs(risks).max()
        if (risks <= least).any() or (is_odds and (risks >= 1 - NO_RISK).any()):
            raise SvyCausalError(
                f"The adjusted means run from {risks.min():.3g} to {risks.max():.3g}, so the "
                f"{self.measure.replace('_', ' ')} does not exist. Either a group has one value "
                "throughout, or a linear adjustment left the range. Use effect='difference'."
            )
        return (means / (1 - means) if is_odds else means).log()

    @cached_property
    def _variances(self) -> list[list[Variance]]:
        """For each outcome and group. A risk of 0 or 1 has a variance that no sample shows."""
        found: list[list[Variance]] = []
        for outcome in self.outcomes:
            is_rate = self.measure == "rate_ratio" or self.exposure
            if outcome.is_constant or not (outcome.binary or is_rate):
                is_zero = outcome.is_constant and not (self.exposure and outcome.magnitude)
                found.append(["zero" if is_zero else "measured"] * len(self.groups))
                continue
            each = (outcome.values[mask & self.used] for mask in self.groups.masks)
            found.append(["measured" if np.ptp(own) else "unmeasured" for own in each])
        return found

    @property
    def notices(self) -> list[Notice]:
        return [
            no_events(outcome.name, label)
            for outcome, variances in zip(self.outcomes, self._variances)
            for label, variance in zip(self.groups.labels, variances)
            if variance == "unmeasured"
        ]

    @property
    def codings(self) -> list[str]:
        return [outcome.coding for outcome in self.outcomes]

    @property
    def means_title(self) -> str:
        return "Adjusted rates" if self.exposure else "Adjusted means"

    def log_risk_ratio(self, effect: Inference, pair: Inference, position: int) -> Inference | None:
        """For an E-value, from one effect or its pair of means. It is empty if a mean is zero."""
        if self.measure in ("risk_ratio", "rate_ratio"):
            return effect
        return log_ratio(pair) if self.outcomes[position].binary or self.exposure else None

    def as_risk_ratio(self, ratio: float) -> float:
        return ratio

    def describe(self) -> list[str]:
        name = self._measure_name + (f" per unit of {self.exposure.name}" if self.exposure else "")
        if self.is_ratio:
            order = "first over second" if self.groups.is_pair else "each over the base"
            return [f"{name}, {order}", "tested on the log scale"]
        return [] if name == "difference" else [name]


def log_ratio(pair: Inference) -> Inference:
    if (pair.values <= NO_RISK).any():
        return pair.part([])
    return pair.transformed(
        [Row("")], lambda r: np.log(r[:, :1] / r[:, 1:]), lambda r: np.array([[1, -1]]) / r
    )
