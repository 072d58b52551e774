"""From two adjusted means to an effect: shared by every effect estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, checks_keywords, choose
from svycausal.formula.sample import Groups, Outcome
from svycausal.numerics.arrays import Array
from svycausal.results.inference import Inference, propagate
from svycausal.results.report import Report
from svycausal.results.result import Result
from svycausal.results.sensitivity import Confounding
from svycausal.results.table import Table

ESTIMANDS = ("ATT", "ATC", "ATE")
EFFECTS = ("difference", "risk_ratio", "odds_ratio")


def target_rows(estimand: str, groups: Groups) -> Array:
    """Mask of the rows that the effect is averaged over."""
    return {"ATT": groups.first, "ATC": groups.second}.get(estimand, groups.first | groups.second)


def describe_estimand(estimand: str, groups: Groups) -> str:
    over = {
        "ATT": f"those with {groups.labels[0]}",
        "ATC": f"those with {groups.labels[1]}",
        "ATE": "both groups",
        "ATO": "both groups, weighted by their overlap",
    }
    return f"{estimand}, averaged over {over[estimand]}"


def mean_names(outcomes: Sequence[Outcome], groups: Groups) -> list[str]:
    """Adjusted means always come in this order: each outcome's first group, then its second."""
    return [f"{outcome.name}: {label}" for outcome in outcomes for label in groups.labels]


def effect_of(means: Inference, outcomes: Sequence[Outcome], effect: str) -> Inference:
    """Differences of the means, on the scale that `effect` asks for, by the delta method."""
    values, slopes = means.values, np.ones(len(means.values))
    if effect != "difference":
        if (values <= 1e-9).any() or (effect == "odds_ratio" and (values >= 1 - 1e-9).any()):
            raise SvyCausalError(
                f"The adjusted risks run from {values.min():.3g} to {values.max():.3g}, so the "
                f"{effect.replace('_', ' ')} does not exist. Use effect='difference', or drop the "
                "linear adjustment."
            )
        rest = 1 - values if effect == "odds_ratio" else 1
        values, slopes = np.log(values / rest), 1 / (values * rest)
    differences = np.kron(np.eye(len(outcomes)), [1, -1])
    covariance = propagate(differences * slopes, means.covariance)
    names = tuple(outcome.name for outcome in outcomes)
    return Inference(names, differences @ values, covariance, means.df, effect != "difference")


def choose_effect(effect: Any, outcomes: Sequence[Outcome]) -> str:
    chosen = choose("effect", effect, EFFECTS)
    for outcome in outcomes:
        if chosen != "difference" and not outcome.binary:
            raise SvyCausalError(
                f"effect={chosen!r} needs a binary outcome, and {outcome.name} is not one. Use "
                "effect='difference', or write the outcome as a condition."
            )
    return chosen


def describe_effect(effect: str, outcomes: Sequence[Outcome]) -> str:
    if effect != "difference":
        return f"{effect.replace('_', ' ')}, first over second; tested on the log scale"
    return "risk difference" if outcomes and all(y.binary for y in outcomes) else ""


def effect_tables(effects: Inference, means: Inference) -> tuple[Table, Table]:
    return effects.table(), means.table("Adjusted means", tests=False)


@dataclass(frozen=True, eq=False, repr=False)
class EffectResult(Result):
    """One effect for each outcome, labelled with the outcome's name."""

    _means: Inference
    _confounding: Confounding

    @checks_keywords
    def sensitivity(self, level: float = 0.95) -> Report:
        """How strong an unmeasured confounder must be to remove the effect, or its significance.

        E-values for binary outcomes, and Cinelli and Hazlett's robustness values for others.
        `to_frame()` has the numbers.
        """
        self._require_outcome()
        differences = effect_of(self._means, self._confounding.outcomes, "difference")
        return self._confounding.report(differences, self._means, level)

    def _require_outcome(self) -> None:
        if not self._inference.names:
            raise SvyCausalError("The formula has no outcome. Put one on the left of '~'.")

    def means(self) -> pd.DataFrame:
        """The two groups' adjusted means in the target population: estimate, se, lower, upper."""
        return self._means.tidy().drop(columns=["t", "p"])
