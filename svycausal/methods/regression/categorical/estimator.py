"""The estimator of `svy_glm(family="ordinal")` and `svy_glm(family="multinomial")`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from svycausal.analysis.checks import aliasing, codings, lone_levels, resting_on
from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.design.sample import Inputs, Sample, build_sample
from svycausal.design.survey import Survey
from svycausal.errors import Notice, SvyCausalError, choose, warning
from svycausal.formula.model import INTERCEPT, Model
from svycausal.formula.terms import Terms
from svycausal.inference.inference import Row
from svycausal.methods.regression.categorical.outcome import LevelOutcome, read_levels
from svycausal.methods.regression.categorical.predictor import LevelPredictor
from svycausal.methods.regression.margins import Counterfactuals
from svycausal.methods.regression.predict import offset_of
from svycausal.numerics.arrays import Array
from svycausal.numerics.categorical import CategoricalFit, MultinomialFit, OrdinalFit
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.ordinal import LOGISTIC, NORMAL
from svycausal.results.record import Coding

CategoricalFamily = Literal["ordinal", "multinomial"]

LATENTS = {"logit": LOGISTIC, "probit": NORMAL}


class Coefficient(NamedTuple):
    """A row of the result, and its place in the fit's vector."""

    position: int
    row: Row
    is_lone: bool  # whether it rests on a level that has one row or one PSU


@dataclass(frozen=True, eq=False, kw_only=True)
class CategoricalModel:
    """One fit. `positions` are those of the result's rows in the fit's vector of coefficients."""

    sample: Sample
    estimator: CategoricalEstimator
    model: Model
    outcome: LevelOutcome
    fit: CategoricalFit
    positions: Array
    lone: Array

    @property
    def coded_terms(self) -> Terms:
        return self.sample.formula.covariates

    @property
    def events(self) -> dict[str, Array | None]:
        return {self.sample.formula.outcomes[0].label: None}

    @property
    def levels(self) -> list[str]:
        return self.outcome.factor.labels

    @property
    def coding(self) -> str:
        return self.estimator.coding(self.outcome)

    def counterfactuals(self) -> Counterfactuals:
        offset = offset_of(self.coded_terms, self.sample.values)
        predictor = LevelPredictor(self.fit, self.levels, offset)
        return Counterfactuals(self.sample, predictor, self.lone, self.outcome.lone)

    def mcfadden(self) -> float:
        """Return one less the ratio of the log-likelihoods of the model and its null model."""
        if self.coded_terms.offsets:
            ones = self.model.matrix.select(np.arange(1))
            return 1 - self.fit.loss / self.estimator.solve(self.sample, ones, self.outcome).loss
        weights = self.sample.weights
        shares = np.bincount(self.outcome.factor.codes, weights) / weights.sum()
        return max(1 + self.fit.loss / float(shares @ np.log(shares)), 0.0)


@dataclass(frozen=True, kw_only=True)
class CategoricalEstimator:
    """With `subtracts_slopes`, each slope of one equation costs a degree of freedom."""

    inputs: Inputs
    family: CategoricalFamily
    link: str
    subtracts_slopes: bool
    base: str | None = None  # which every subgroup and imputation of a multinomial model must have

    @classmethod
    def checked(
        cls, inputs: Inputs, family: CategoricalFamily, link: str | None, subtracts_slopes: bool
    ) -> CategoricalEstimator:
        terms = inputs.formula.covariates
        if not terms.intercept:
            raise SvyCausalError(
                f"family={family!r} needs its intercepts. Drop the - 1 or the 0 +."
            )
        if terms.offsets and family == "multinomial":
            raise SvyCausalError("family='multinomial' takes no offset. Make it a covariate.")
        links = list(LATENTS) if family == "ordinal" else ["logit"]
        link = "logit" if link in (None, "logistic") else choose("link", link, links)
        return cls(inputs=inputs, family=family, link=link, subtracts_slopes=subtracts_slopes)

    def with_base_of(self, survey: Survey) -> CategoricalEstimator:
        """Fix the base level at that of these rows, so that all the fits compare with one."""
        if self.is_ordinal:
            return self
        outcome = read_levels(build_sample(survey, self.inputs), self.family)
        return replace(self, base=outcome.factor.labels[0])

    @property
    def title(self) -> str:
        return f"Survey-weighted {self.family} regression"

    @property
    def is_ordinal(self) -> bool:
        return self.family == "ordinal"

    def coding(self, outcome: LevelOutcome) -> str:
        """Say in what order the levels were taken, or which is the base."""
        if self.is_ordinal:
            return f"in the order {' < '.join(outcome.words)}"
        return f"each level against the base, {outcome.name} = {outcome.factor.labels[0]}"

    def solve(self, sample: Sample, matrix: ModelMatrix, outcome: LevelOutcome) -> CategoricalFit:
        codes = outcome.factor.codes
        count = len(outcome.factor.levels)
        if not self.is_ordinal:
            return MultinomialFit.of(matrix, codes, count, sample.weights)
        offset = offset_of(sample.formula.covariates, sample.values)
        return OrdinalFit.of(matrix, codes, count, sample.weights, offset, LATENTS[self.link])

    def fit(self, sample: Sample) -> Fitted:
        """Fit the model, and label the coefficients of the columns that it kept."""
        terms = sample.formula.covariates
        outcome = read_levels(sample, self.family)
        if self.base not in (None, outcome.factor.labels[0]):
            raise SvyCausalError(
                f"These rows would compare with {outcome.name} = {outcome.factor.labels[0]}, and "
                f"the others with {outcome.name} = {self.base}. Choose a base that all have, as in "
                f"relevel({outcome.name}, 'level')."
            )
        model = sample.model(terms)
        fit = self.solve(sample, model.matrix, outcome)
        lone, notices = lone_levels(sample, model)
        layout = _ordinal_rows if self.is_ordinal else _multinomial_rows
        coefficients = layout(outcome, model, fit.rank.kept, resting_on(model, lone))
        slopes = int(fit.rank.kept.sum()) - 1 if self.subtracts_slopes else 0
        rows = [
            row._replace(
                slopes=slopes,
                variance="unmeasured" if is_lone or fit.undetermined[position] else "measured",
            )
            for position, row, is_lone in coefficients
        ]
        positions = np.array([each.position for each in coefficients])
        name = f"the model for {outcome.name}"
        notices += aliasing(fit.rank.kept, model, name)
        notices += _separation(name, [c.row for c in coefficients if fit.undetermined[c.position]])

        def estimates(fit: CategoricalFit) -> Estimates:
            return {MAIN: Labelled(rows, fit.estimate()[positions])}

        outcome_label = sample.formula.outcomes[0].label
        details = CategoricalModel(
            sample=sample,
            estimator=self,
            model=model,
            outcome=outcome,
            fit=fit,
            positions=positions,
            lone=lone,
        )
        return Fitted(
            sample=sample,
            estimates=estimates(fit),
            refit=lambda weights: estimates(fit.refit(weights.survey)),
            notices=[*outcome.notices, *notices],
            codings=codings(sample, [], terms) | {outcome_label: Coding(details.coding)},
            may_be_logs=False,  # for the margins; the coefficients go by the link
            details=details,
        )


def _ordinal_rows(
    outcome: LevelOutcome, model: Model, kept: Array, is_lone: Array
) -> list[Coefficient]:
    """Label the slopes, and then the cut points, as "fair|good"."""
    labels = outcome.factor.labels
    cut_count = len(labels) - 1
    coefficients = [
        Coefficient(cut_count + k - 1, Row(model.names[k], term=model.terms[k]), is_lone[k])
        for k in np.flatnonzero(kept)[1:]
    ]
    for j, (below, above) in enumerate(pairwise(labels)):
        caption = ("Cut point", " | ".join(outcome.words[j : j + 2]))
        row = Row(f"{below}|{above}", tested=False, is_cut_point=True, caption=caption)
        coefficients.append(Coefficient(j, row, bool(is_lone[0] or outcome.lone[j : j + 2].any())))
    return coefficients


def _multinomial_rows(
    outcome: LevelOutcome, model: Model, kept: Array, is_lone: Array
) -> list[Coefficient]:
    """Label each equation's coefficients, as "Black:age"."""
    coefficients = []
    for j, level in enumerate(outcome.factor.labels[1:]):
        has_lone_level = outcome.lone[0] or outcome.lone[j + 1]
        for k in np.flatnonzero(kept).tolist():
            row = Row(
                f"{level}:{model.names[k]}",
                term="" if model.terms[k] == INTERCEPT else model.terms[k],
                caption=(f"{outcome.name} = {level}", model.names[k]),
            )
            coefficients.append(Coefficient(j * len(kept) + k, row, is_lone[k] or has_lone_level))
    return coefficients


def _separation(name: str, rows: list[Row]) -> list[Notice]:
    if not rows:
        return []
    return [
        warning(
            "In {name}, {terms} rules out a level of the outcome in some rows (separation), so "
            "{columns} cannot be estimated.",
            "Merge sparse levels of the outcome or of that term, or drop the term.",
            name=name,
            terms=list(dict.fromkeys(row.term for row in rows if row.term)),
            columns=[row.name for row in rows],
        )
    ]
