"""What both decompositions start from: the model, its blocks, and the reference regression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from svycausal.design.design import SurveyDesign, survey_of
from svycausal.errors import SvyCausalError, listing, suggestion
from svycausal.formula.model import INTERCEPT, Model
from svycausal.formula.terms import Terms, parse_comparison, term_label
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, total
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import factorise
from svycausal.results.analysis import Analysis

Blocks = Mapping[str, str | Sequence[str]]

REFERENCES = ("pooled", "omega", "first", "second", "all")


@dataclass(frozen=True, eq=False)
class Setup:
    """`blocks` maps each term to its block. `allowed` leaves out columns aliased in all rows."""

    analysis: Analysis
    model: Model
    blocks: dict[str, str]
    allowed: Array
    grams: tuple[Array, Array]  # of the two groups

    @classmethod
    def start(
        cls,
        formula: str,
        design: SurveyDesign,
        reference: Any,
        blocks: Blocks | None,
        compare: Any,
        n_jobs: int | None,
        centred: bool = False,
    ) -> Setup:
        survey = survey_of(design)
        parsed = parse_comparison(formula, survey.free_columns, needs_outcome=True)
        if not parsed.covariates.terms:
            raise SvyCausalError(f"{formula!r} has no covariates. Write outcome ~ group | x1 + x2.")
        named = assign_blocks(parsed.covariates, blocks)
        analysis = Analysis.start(
            survey, parsed, (), n_jobs, compare=compare, keep_other_levels=reference == "all"
        )
        model = analysis.sample.model(parsed.covariates, centred=centred)
        weights = analysis.sample.weights
        first, second = (model.matrix.gram(weights * mask) for mask in analysis.groups.masks)
        allowed = factorise(
            model.matrix, weights, gram=None if reference == "all" else first + second
        ).kept
        if not allowed.all():
            analysis.warn(
                "Dropped from the model as constant or collinear: "
                f"{listing(model.named(~allowed))}."
            )
        return cls(analysis, model, named, allowed, (first, second))

    @property
    def block_names(self) -> list[str]:
        return list(dict.fromkeys(self.blocks.values()))

    @cached_property
    def means(self) -> list[Estimate]:
        return self.group_means(self.analysis.sample.weights)

    def group_means(self, weights: Array) -> list[Estimate]:
        """Of every level's column. The intercept's total is the group's size."""
        totals = (
            total(weights * mask, self.model.levels.matrix) for mask in self.analysis.groups.masks
        )
        return [each / each[0] for each in totals]

    def pooled_gram(self, reference: str) -> Array | None:
        """X'WX of `reference_rows`, where the two groups' own give it."""
        first, second = self.grams
        if reference != "pooled":
            return first + second if reference == "omega" else None
        return np.block([[first + second, second[:, :1]], [second[:1], second[:1, :1]]])

    def reference_rows(self, reference: str) -> tuple[ModelMatrix, Array, Array]:
        """The reference regression's matrix, its rows, and its allowed columns.

        Any dummies for the group come last, and leave the intercept as the first group's.
        """
        groups, matrix = self.analysis.groups, self.model.matrix
        rows = {"first": groups.first, "second": groups.second}.get(
            reference, np.ones(len(matrix), dtype=bool)
        )
        if reference not in ("pooled", "all"):
            return matrix, rows, self.allowed
        codes, count = groups.factor.codes, len(groups.factor.levels)
        dummies = np.delete(np.eye(count), codes[groups.first.argmax()], axis=1)
        allowed = np.r_[self.allowed, np.ones(count - 1, dtype=bool)]
        return matrix.beside(ModelMatrix.lookup(codes, dummies)), rows, allowed

    def describe_reference(self, reference: Any) -> str:
        groups = self.analysis.groups
        if not isinstance(reference, str):
            return (
                f"{reference:g} of the coefficients where {groups.labels[0]}, and the rest of the "
                "other group's"
            )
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

    def refuse_unidentified(self, involved: Array) -> NoReturn:
        raise SvyCausalError(
            f"{listing(self.model.terms_of(involved))} cannot be estimated where the decomposition "
            f"needs it: a level occurs in one group of {self.analysis.groups.name} only, or the "
            "term gives the group away. Merge or subset away that level, or drop the term."
        )


def assign_blocks(terms: Terms, blocks: Blocks | None) -> dict[str, str]:
    """Each term's block, in the formula's order."""
    if blocks is not None and not isinstance(blocks, Mapping):
        raise SvyCausalError("blocks= must be like {'Education': ['educ', 'major']}.")
    chosen: dict[str, str] = {}
    for block, members in (blocks or {}).items():
        for member in members if np.ndim(members) else [members]:
            for label in _terms_named(terms, str(member)):
                if chosen.setdefault(label, str(block)) != str(block):
                    raise SvyCausalError(
                        f"{label} is in two blocks, {chosen[label]} and {block}. Keep one."
                    )
    for block in set(chosen.values()):
        if block == INTERCEPT or (block in terms.labels and block not in chosen):
            raise SvyCausalError(f"The block {block} has the name of a term outside it. Rename it.")
    return {label: chosen.get(label, label) for label in terms.labels}


def _terms_named(terms: Terms, name: str) -> list[str]:
    """The term with this label or, failing that, those made of this column alone."""
    parts = set(name.replace(" ", "").split(":"))
    exact = [t for t in terms.terms if set(term_label(t).replace(" ", "").split(":")) == parts]
    made_of = [t for t in terms.terms if {c for variable in t for c in variable.columns} == {name}]
    if not exact and not made_of:
        raise SvyCausalError(
            f"blocks= names {name!r}, which is no term. {suggestion(name, terms.labels)}"
        )
    return [term_label(term) for term in exact or made_of]
