"""From the groups' adjusted means to effects: shared by every effect estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from svycausal.analysis.estimator import MAIN, NOTHING, Labelled
from svycausal.display.labels import column_of
from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.groups import Groups
from svycausal.formula.outcomes import Outcome
from svycausal.inference.inference import Row, Variance
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate

EffectName = Literal["difference", "risk_ratio", "odds_ratio"]

MEANS = "means"
NO_RISK = 1e-9


@dataclass(frozen=True, eq=False)
class Effects:
    """The effect of each group against the base on each outcome, among the rows `used`."""

    measure: EffectName
    outcomes: Sequence[Outcome]
    groups: Groups
    used: Array | bool = True

    def __post_init__(self) -> None:
        for outcome in self.outcomes:
            if self.measure != "difference" and not outcome.binary:
                raise SvyCausalError(
                    f"effect={self.measure!r} needs a binary outcome, and {outcome.name} is not "
                    "one. Use effect='difference', or write the outcome as a condition."
                )

    def labelled(self, means: Estimate | None) -> dict[str, Labelled]:
        """The effects and the `means`, which have the axes outcome and group."""
        if means is None:
            return dict.fromkeys((MAIN, MEANS), NOTHING)
        groups, is_ratio = self.groups, self.measure != "difference"
        means = means.ordered("outcome", "group")
        scaled = self._on_log_scale(means) if is_ratio else means
        effects = scaled.at(group=groups.others) - scaled.at(group=groups.base)
        mean_rows, effect_rows = [], []
        for outcome, variances in zip(self.outcomes, self._variances):
            for label, variance in zip(groups.labels, variances):
                name = f"{outcome.name}: {label}"
                mean_rows.append(
                    Row(
                        name,
                        term=outcome.name,
                        tested=False,
                        variance=variance,
                        caption=(outcome.name, label),
                    )
                )
            for k, dummy in zip(groups.others, groups.indicator_names):
                name = outcome.name if groups.is_pair else f"{outcome.name}:{dummy}"
                variance = variances[k] if variances[k] != "measured" else variances[groups.base]
                caption = () if groups.is_pair else (outcome.name, dummy)
                measure = self.measure.replace("_", " ")
                effect_rows.append(
                    Row(
                        name,
                        term=outcome.name,
                        ratio=is_ratio,
                        variance=variance,
                        caption=caption,
                        measure=measure,
                    )
                )
        magnitudes = np.array([outcome.magnitude or 1 for outcome in self.outcomes])
        return {
            MAIN: Labelled(effect_rows, effects, magnitudes.repeat(len(groups) - 1)),
            MEANS: Labelled(mean_rows, means, magnitudes.repeat(len(groups))),
        }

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
        if (risks <= NO_RISK).any() or (is_odds and (risks >= 1 - NO_RISK).any()):
            raise SvyCausalError(
                f"The adjusted risks run from {risks.min():.3g} to {risks.max():.3g}, so the "
                f"{self.measure.replace('_', ' ')} does not exist. Use effect='difference', or "
                "drop the linear adjustment."
            )
        return (means / (1 - means) if is_odds else means).log()

    @cached_property
    def _variances(self) -> list[list[Variance]]:
        """For each outcome and group. A risk of 0 or 1 has a variance that no sample shows."""
        found: list[list[Variance]] = []
        for outcome in self.outcomes:
            if outcome.is_constant or not outcome.binary:
                found.append(["zero" if outcome.is_constant else "measured"] * len(self.groups))
                continue
            each = (outcome.values[mask & self.used] for mask in self.groups.masks)
            found.append(["measured" if np.ptp(own) else "unmeasured" for own in each])
        return found

    @property
    def notices(self) -> list[Notice]:
        return [
            warning(
                "{outcome} takes one value where {label}, so the variance of that risk cannot be "
                "measured and the effect has no standard error.",
                "Widen the subset, or merge rare outcomes.",
                outcome=outcome.name,
                label=label,
            )
            for outcome, variances in zip(self.outcomes, self._variances)
            for label, variance in zip(self.groups.labels, variances)
            if variance == "unmeasured"
        ]

    def describe(self) -> list[str]:
        if self.measure != "difference":
            return [
                f"{self.measure.replace('_', ' ')}, first over second",
                "tested on the log scale",
            ]
        is_risk = self.outcomes and all(outcome.binary for outcome in self.outcomes)
        return ["risk difference"] if is_risk else []
