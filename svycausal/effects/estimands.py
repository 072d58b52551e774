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
        chosen = choose("estimand", name, choices)
        return cls(chosen, {"ATT": 0, "ATC": 1}.get(chosen))

    @property
    def is_overlap(self) -> bool:
        return self.name == "ATO"

    def target(self, groups: Groups) -> Array:
        """Mask of the rows that stand for the target population."""
        if self.focal_group is None:
            return np.any(groups.masks, axis=0)
        return groups.masks[self.focal_group]

    def tilt(self, probabilities: Sequence[Array]) -> Array | float:
        if self.focal_group is not None:
            return probabilities[self.focal_group]
        if not self.is_overlap:
            return 1.0
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / sum(1 / each for each in probabilities)

    def elasticities(self, probabilities: Sequence[Array]) -> Elasticities:
        """Of the tilting function."""
        if not self.is_overlap:
            return {} if self.focal_group is None else {self.focal_group: 1.0}
        tilt = self.tilt(probabilities)
        return {j: tilt / np.maximum(each, 1e-300) for j, each in enumerate(probabilities)}

    def whom(self, groups: Groups) -> str:
        if self.focal_group is not None:
            return groups.labels[self.focal_group]
        return "both groups" if len(groups) == 2 else "all groups"

    def describe(self, groups: Groups) -> str:
        whom = ("" if self.focal_group is None else "those with ") + self.whom(groups)
        return f"{self.name}, averaged over {whom}{', weighted by their overlap' * self.is_overlap}"


def checked_groups(
    formula: Formula,
    compare: object,
    estimand: object,
    base: Hashable,
    focal: Hashable,
    default: str,
) -> tuple[Inputs, Estimand]:
    """Who is compared, and over whom, for a method that takes compare="all"."""
    choices = ("ATT", "ATC", "ATE", "ATO")
    if not (isinstance(compare, str) and compare == "all"):
        if base is not None or focal is not None:
            raise SvyCausalError(
                "base= and focal= are for compare='all'. Order a pair with compare=."
            )
        inputs = Inputs(formula=formula, compare=checked_pair(compare, formula))
        return inputs, Estimand.checked(default if estimand is None else estimand, choices)
    name = choose(
        "estimand", ("ATE" if focal is None else "ATT") if estimand is None else estimand, choices
    )
    if name == "ATC" or (name == "ATT") != (focal is not None):
        clash = "names no one level" if focal is None else "does not go with focal="
        raise SvyCausalError(
            f"With compare='all', estimand={name!r} {clash}. Average over everyone with "
            "estimand='ATE', over the overlap with 'ATO', or over one level with focal= alone."
        )
    leading = tuple({level_label(x): x for x in (base, focal) if x is not None}.values())
    inputs = Inputs(formula=formula, compare="all", leading=leading)
    return inputs, Estimand(name, None if focal is None else len(leading) - 1)
