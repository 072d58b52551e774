"""What each estimand means: whom an effect is averaged over."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from svycausal.design.sample import Inputs
from svycausal.errors import SvyCausalError, choose
from svycausal.formula.groups import Groups, checked_pair
from svycausal.formula.terms import Formula
from svycausal.formula.values import level_label
from svycausal.numerics.arrays import Array

EstimandName = Literal["ATT", "ATC", "ATE"]

# d log(something) / d log(p_j), for each group j on whose probability it depends
Elasticities = dict[int, Array | float]


@dataclass(frozen=True)
class Estimand:
    """The target population has density h(x) times the whole's, for a tilting function h.

    h is 1 for the ATE, the probability of the `focal_group` for the ATT and ATC, and
    1 / sum_j (1 / p_j) for the ATO, which with two groups is p (1 - p).
    """

    name: str
    focal_group: int | None = None

    @classmethod
    def checked(cls, name: object, choices: Sequence[str] = ("ATT", "ATC", "ATE")) -> Estimand:
        """Return the estimand that the user named, which must be one of the `choices`."""
        chosen = choose("estimand", name, choices)
        return cls(chosen, {"ATT": 0, "ATC": 1}.get(chosen))

    @property
    def is_overlap(self) -> bool:
        return self.name == "ATO"

    def target(self, groups: Groups) -> Array:
        """Return a mask of the rows that stand for the target population."""
        if self.focal_group is None:
            return np.any(groups.masks, axis=0)
        return groups.masks[self.focal_group]

    def tilt(self, probabilities: Sequence[Array]) -> Array | float:
        """Return the tilting function h(x), from each group's probabilities."""
        if self.focal_group is not None:
            return probabilities[self.focal_group]
        if not self.is_overlap:
            return 1.0
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / sum(1 / p for p in probabilities)

    def elasticities(self, probabilities: Sequence[Array]) -> Elasticities:
        """Return d log(h) / d log(p_j), for each group j on whose probability h depends."""
        if not self.is_overlap:
            return {} if self.focal_group is None else {self.focal_group: 1.0}
        tilt = self.tilt(probabilities)
        return {group: tilt / np.maximum(p, 1e-300) for group, p in enumerate(probabilities)}

    def whom(self, groups: Groups) -> str:
        """Return the words for the group or groups that the effect is averaged over."""
        if self.focal_group is not None:
            return groups.labels[self.focal_group]
        return "both groups" if len(groups) == 2 else "all groups"

    def describe(self, groups: Groups) -> str:
        """Return the estimand's name and its target population, for a summary."""
        population = self.whom(groups)
        if self.focal_group is not None:
            population = f"those with {population}"
        if self.is_overlap:
            population += ", weighted by their overlap"
        return f"{self.name}, averaged over {population}"


def checked_groups(
    formula: Formula,
    compare: object,
    estimand: object,
    base: Hashable,
    focal: Hashable,
    default: str,
) -> tuple[Inputs, Estimand]:
    """Return who is compared, and over whom, for a method that takes compare="all"."""
    choices = ("ATT", "ATC", "ATE", "ATO")
    if not (isinstance(compare, str) and compare == "all"):
        if base is not None or focal is not None:
            raise SvyCausalError(
                "base= and focal= are for compare='all'. Order a pair with compare=."
            )
        inputs = Inputs(formula=formula, compare=checked_pair(compare, formula))
        return inputs, Estimand.checked(default if estimand is None else estimand, choices)
    if estimand is None:
        estimand = "ATE" if focal is None else "ATT"
    name = choose("estimand", estimand, choices)
    if name == "ATC" or (name == "ATT") != (focal is not None):
        clash = "names no one level" if focal is None else "does not go with focal="
        raise SvyCausalError(
            f"With compare='all', estimand={name!r} {clash}. Average over everyone with "
            "estimand='ATE', over the overlap with 'ATO', or over one level with focal= alone."
        )
    # The base comes first and the focal level next, unless they are the same level.
    by_label = {level_label(level): level for level in (base, focal) if level is not None}
    leading = tuple(by_label.values())
    inputs = Inputs(formula=formula, compare="all", leading=leading)
    focal_group = None if focal is None else len(leading) - 1
    return inputs, Estimand(name, focal_group)
