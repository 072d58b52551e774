"""What both decompositions start from: the covariates' model, and the reference regression."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NoReturn

import numpy as np

from svycausal.analysis.checks import aliasing
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.sample import Inputs, Sample
from svycausal.errors import Notice, SvyCausalError, listing
from svycausal.formula.groups import Groups, Pair, checked_pair
from svycausal.formula.model import Model
from svycausal.formula.terms import parse_comparison
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, total
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import factorise

Reference = Literal["pooled", "omega", "first", "second", "all"]


def decomposition_inputs(
    formula: str, design: SurveyDesign, compare: Pair | None, reference: object
) -> Inputs:
    parsed = parse_comparison(formula, survey_of(design).free_columns, needs_outcome=True)
    if not parsed.covariates.terms:
        raise SvyCausalError(f"{formula!r} has no covariates. Write outcome ~ group | x1 + x2.")
    return Inputs(
        formula=parsed, compare=checked_pair(compare, parsed), keep_other_levels=reference == "all"
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariates:
    """`blocks` maps each term to its block. `allowed` leaves out columns aliased in all rows."""

    sample: Sample
    model: Model
    blocks: Mapping[str, str]
    allowed: Array
    grams: tuple[Array, Array]  # of the two groups

    @classmethod
    def of(cls, sample: Sample, blocks: Mapping[str, str], *, centred: bool = False) -> Covariates:
        model, groups = (
            sample.covariate_model(sample.formula.covariates, centred=centred),
            sample.groups,
        )
        first, second = (model.matrix.gram(sample.weights * mask) for mask in groups.masks)
        gram = first + second if len(groups.factor.levels) == 2 else None
        allowed = factorise(model.matrix, sample.weights, gram=gram).kept
        return cls(
            sample=sample, model=model, blocks=blocks, allowed=allowed, grams=(first, second)
        )

    @property
    def notices(self) -> list[Notice]:
        return aliasing(self.allowed, self.model, "the model")

    @property
    def block_names(self) -> list[str]:
        return list(dict.fromkeys(self.blocks.values()))

    @cached_property
    def means(self) -> list[Estimate]:
        return self.group_means(self.sample.weights)

    def group_means(self, weights: Array) -> list[Estimate]:
        """Of every level's column. The intercept's total is the group's size."""
        totals = (
            total(weights * mask, self.model.levels.matrix) for mask in self.sample.groups.masks
        )
        return [each / each[0] for each in totals]

    def pooled_gram(self, reference: str) -> Array | None:
        """X'WX of `reference_rows`, where the two groups' own give it."""
        first, second = self.grams
        if reference != "pooled":
            return first + second if reference == "omega" else None
        return np.block([[first + second, second[:, :1]], [second[:1], second[:1, :1]]])

    def reference_rows(
        self, reference: str, towards_second: float = 0
    ) -> tuple[ModelMatrix, Array, Array]:
        """The reference regression's matrix, its rows, and its allowed columns.

        Any dummies for the group come last. They leave the intercept as the first group's, or
        move it by a share `towards_second`.
        """
        groups, matrix = self.sample.groups, self.model.matrix
        everyone = np.ones(len(matrix), dtype=bool)
        if reference not in ("pooled", "all"):
            return (
                matrix,
                {"first": groups.first, "second": groups.second}.get(reference, everyone),
                self.allowed,
            )
        codes, dummies = groups.factor.codes, np.eye(len(groups.factor.levels))
        first, second = (codes[mask.argmax()] for mask in groups.masks)
        dummies[:, second] -= towards_second
        dummies = np.delete(dummies, first, axis=1)
        allowed = np.r_[self.allowed, np.ones(dummies.shape[1], dtype=bool)]
        return matrix.beside(ModelMatrix.lookup(codes, dummies)), everyone, allowed

    def refuse_unidentified(self, involved: Array) -> NoReturn:
        raise SvyCausalError(
            f"{listing(self.model.terms_of(involved))} cannot be estimated where the decomposition "
            f"needs it: a level occurs in one group of {self.sample.groups.name} only, or the "
            "term gives the group away. Merge or subset away that level, or drop the term."
        )


def describe_reference(reference: str | float, groups: Groups) -> str:
    if not isinstance(reference, str):
        whose = f"the coefficients where {groups.labels[0]}"
        return f"{reference:g} of {whose}, and the rest of the other group's"
    return {
        "pooled": "coefficients from both groups pooled, with a group indicator",
        "omega": "coefficients from both groups pooled, without a group indicator",
        "first": f"coefficients where {groups.labels[0]}",
        "second": f"coefficients where {groups.labels[1]}",
        "all": (
            f"coefficients from all {len(groups.factor.levels)} levels of {groups.name}, with "
            "their indicators"
        ),
        "reimers": "the mean of the two groups' coefficients",
        "cotton": "the two groups' coefficients, weighted by their populations",
    }[reference]
