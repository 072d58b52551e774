"""What both decompositions start from: the covariates' model, and the reference regression."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, NoReturn

import numpy as np

from svycausal.analysis.checks import aliasing
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.sample import Inputs, Sample
from svycausal.design.weights import Weights
from svycausal.errors import Notice, SvyCausalError, listing
from svycausal.formula.groups import Groups, Pair, checked_pair
from svycausal.formula.model import Model
from svycausal.formula.terms import parse_comparison
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import factorise

Reference = Literal["pooled", "omega", "first", "second", "all"]


class ReferenceRegression(NamedTuple):
    """The data of the regression that gives the reference coefficients."""

    matrix: ModelMatrix
    rows: Array  # mask of the rows that it is fitted to
    allowed: Array  # mask of the columns that it may use


def decomposition_inputs(
    formula: str,
    design: SurveyDesign,
    compare: Pair | None,
    reference: object,
    *,
    takes_offsets: bool = False,
) -> Inputs:
    """Parse ``outcome ~ group | covariates``. Only reference='all' keeps the other groups' rows."""
    parsed = parse_comparison(
        formula, survey_of(design).free_columns, needs_outcome=True, takes_offsets=takes_offsets
    )
    if not parsed.covariates.terms:
        raise SvyCausalError(f"{formula!r} has no covariates. Write outcome ~ group | x1 + x2.")
    return Inputs(
        formula=parsed, compare=checked_pair(compare, parsed), keep_other_levels=reference == "all"
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariates:
    """The covariates' model, which every outcome and statistic shares.

    `blocks` maps each term to its block. `allowed` leaves out columns aliased in all rows.
    """

    sample: Sample
    model: Model
    blocks: Mapping[str, str]
    allowed: Array
    grams: tuple[Array, Array]  # X'WX in each of the two groups

    @classmethod
    def of(cls, sample: Sample, blocks: Mapping[str, str], *, centred: bool = False) -> Covariates:
        """Build the model matrix, and find which of its columns are aliased."""
        model = sample.covariate_model(sample.formula.covariates, centred=centred)
        groups = sample.groups
        first, second = (model.matrix.gram(sample.weights * mask) for mask in groups.masks)
        gram = first + second if len(groups.factor.levels) == 2 else None
        allowed = factorise(model.matrix, sample.weights, gram=gram).kept
        return cls(
            sample=sample, model=model, blocks=blocks, allowed=allowed, grams=(first, second)
        )

    @property
    def notices(self) -> list[Notice]:
        """Notices of the aliased columns."""
        return aliasing(self.allowed, self.model, "the model")

    @property
    def block_names(self) -> list[str]:
        return list(dict.fromkeys(self.blocks.values()))

    @cached_property
    def compared_rows(self) -> Array:
        """The mask of the rows in either group."""
        return self.sample.groups.first | self.sample.groups.second

    @cached_property
    def means(self) -> list[Estimate]:
        """The `group_means` under the full sample's weights."""
        return self.group_means(self.sample.full_weights)

    def group_means(self, weights: Weights) -> list[Estimate]:
        """Return each group's means of the columns, with a column for every level of a factor."""
        means = []
        for mask in self.sample.groups.masks:
            totals = weights.total(self.model.levels.matrix, mask)
            group_size = totals[0]  # the intercept's total
            means.append(totals / group_size)
        return means

    def pooled_gram(self, reference: str) -> Array | None:
        """Return X'WX of `reference_rows` if the two groups' X'WX give it, and otherwise None."""
        first, second = self.grams
        if reference == "omega":
            return first + second
        if reference == "pooled":
            # The second group's dummy is the intercept's column within that group.
            return np.block([[first + second, second[:, :1]], [second[:1], second[:1, :1]]])
        return None

    def reference_rows(self, reference: str, towards_second: float = 0) -> ReferenceRegression:
        """Return the reference regression's matrix, its rows, and its allowed columns.

        Any dummies for the group come last. They leave the intercept as the first group's, or
        move it by a share `towards_second`.
        """
        groups = self.sample.groups
        matrix = self.model.matrix
        everyone = np.ones(len(matrix), dtype=bool)
        if reference not in ("pooled", "all"):
            rows = {"first": groups.first, "second": groups.second}.get(reference, everyone)
            return ReferenceRegression(matrix, rows, self.allowed)
        codes = groups.factor.codes
        first_code, second_code = (codes[mask.argmax()] for mask in groups.masks)
        dummies = np.eye(len(groups.factor.levels))
        dummies[:, second_code] -= towards_second
        dummies = np.delete(dummies, first_code, axis=1)
        allowed = np.r_[self.allowed, np.ones(dummies.shape[1], dtype=bool)]
        with_dummies = matrix.beside(ModelMatrix.lookup(codes, dummies))
        return ReferenceRegression(with_dummies, everyone, allowed)

    def refuse_unidentified(self, involved: Array) -> NoReturn:
        """Raise an error that names the terms of the `involved` columns."""
        raise SvyCausalError(
            f"{listing(self.model.terms_of(involved))} cannot be estimated where the decomposition "
            f"needs it: a level occurs in one group of {self.sample.groups.name} only, or the "
            "term gives the group away. Merge or subset away that level, or drop the term."
        )


def describe_reference(reference: str | float, groups: Groups) -> str:
    """Say in words whose coefficients are the reference."""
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
