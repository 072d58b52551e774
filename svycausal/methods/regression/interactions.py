"""Zanutto's regression: a model with the group's interactions, averaged over the target."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from svycausal.analysis.checks import codings, lone_levels, model_notices, resting_on
from svycausal.analysis.estimator import Estimates, Fitted
from svycausal.design.sample import Inputs, Sample
from svycausal.design.weights import Weights
from svycausal.effects.effect import Effects
from svycausal.effects.estimands import Estimand
from svycausal.effects.measures import Measure
from svycausal.effects.multinomial import usual_score_model
from svycausal.effects.results import EffectDetails
from svycausal.effects.scores import PropensityScore
from svycausal.effects.sensitivity import Confounding
from svycausal.effects.weights import FittedWeights
from svycausal.errors import Notice, SvyCausalError, listing, note, warning
from svycausal.formula.groups import Groups
from svycausal.formula.model import INTERCEPT, Columns, Model
from svycausal.formula.outcomes import Outcome
from svycausal.inference.wald import wald
from svycausal.methods.regression.coefficients import (
    coefficients,
    counts_of_one_or_two,
    outcomes_for,
)
from svycausal.methods.regression.extrapolation import extrapolation
from svycausal.methods.regression.mean_prediction import mean_prediction
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, stack
from svycausal.numerics.families import LOGIT, Family
from svycausal.numerics.glm import Fit, fit_glm

LEVEL = 0.05  # of the tests that select interactions


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted regression with the group's interactions.

    Its columns are those of `base`, and then those at the positions `crossed` times the dummy of
    each group but the base group.
    """

    base: Model
    groups: Groups
    crossed: Array
    columns: Columns
    fit: Fit

    @classmethod
    def of(
        cls,
        sample: Sample,
        base: Model,
        terms: Sequence[str],
        y: Outcome,
        family: Family,
        offset: Array | float,
    ) -> Regression:
        """Fit y on `base`, the group, and the group's interactions with `terms`."""
        groups = sample.groups
        crossed = np.flatnonzero(np.isin(base.terms, [INTERCEPT, *terms]))
        matrix = base.matrix
        names = list(base.names)
        column_terms = list(base.terms)
        for group, dummy in zip(groups.others, groups.indicator_names):
            matrix = matrix.beside(base.matrix.select(crossed).times(groups.masks[group] * 1.0))
            for k in crossed:
                is_intercept = k == 0
                names.append(dummy if is_intercept else f"{dummy}:{base.names[k]}")
                column_terms.append(
                    groups.name if is_intercept else f"{groups.name}:{base.terms[k]}"
                )
        columns = Columns(matrix, tuple(names), tuple(column_terms))
        fit = fit_glm(matrix, y.values, sample.weights, family, offset=offset)
        return cls(base, groups, crossed, columns, fit)

    def refit(self, weights: Array) -> Regression:
        """Fit the same columns with a replicate's weights."""
        return replace(self, fit=self.fit.refit(weights))

    def with_interactions(self, sample: Sample, terms: Sequence[str], y: Outcome) -> Regression:
        """Fit the model again, with the group crossed with these terms alone."""
        return Regression.of(sample, self.base, terms, y, self.fit.family, self.fit.offset)

    def as_group(self, group: int) -> Array:
        """Return the map from the coefficients to the base columns' slopes in one group."""
        identity = np.eye(self.base.matrix.width)
        blocks = [identity]
        for other in self.groups.others:
            block = identity[self.crossed]
            blocks.append(block if other == group else np.zeros_like(block))
        return np.vstack(blocks)

    def means(self, target: FittedWeights, estimate: Estimate, *, fixed: bool) -> Estimate:
        """Return the average prediction over `target`, as if all were in each group in turn."""
        means = [
            mean_prediction(
                estimate @ self.as_group(group),
                self.base.matrix,
                self.fit.offset,
                self.fit.family,
                target,
                rows_are_fixed=fixed,
            )
            for group in range(len(self.groups))
        ]
        return stack(means, "group")

    @property
    def interactions(self) -> list[str]:
        """The labels of the terms that cross the group with a covariate."""
        added_terms = dict.fromkeys(self.columns.terms[self.base.matrix.width :])
        return [term for term in added_terms if term != self.groups.name]

    def refuse_unidentified(self, target: Array) -> None:
        """Refuse a model whose mean prediction under the weights `target` has no unique value."""
        means = self.base.matrix.tdot(target) / target.sum()
        for group in range(len(self.groups)):
            involved = self.fit.rank.undetermined(self.as_group(group) @ means)
            if involved.any():
                names = [name for name in self.columns.named(involved) if name != INTERCEPT]
                simpler = " Or use interactions=False." if self.interactions else ""
                raise SvyCausalError(
                    f"The data cannot tell {listing(names, 6)} apart, as when a level occurs in "
                    f"one group of {self.groups.name} only, so the gap has no unique value. Merge "
                    f"or subset away that level, or drop the term.{simpler}"
                )


@dataclass(frozen=True, eq=False, kw_only=True)
class Regressed(EffectDetails):
    """The details of a fit: the interactions `offered`, and those `kept` for each outcome."""

    options: RegressionEstimator
    sample: Sample
    effects: Effects
    covariates: Model
    weights: Array
    offered: list[str]
    kept: dict[str, list[str]]

    @property
    def confounding(self) -> Confounding:
        return Confounding(self.covariates.matrix, self.effects, self.weights)


class _ModelKey(NamedTuple):
    """An outcome, and which of its regressions is meant."""

    stage: Literal["full", "model"]  # before selecting interactions, or the final one
    outcome: Outcome


@dataclass(frozen=True, kw_only=True)
class RegressionEstimator:
    """The options of `svy_regress`. With `paper`, the variance holds the covariates fixed."""

    inputs: Inputs
    estimand: Estimand
    interactions: bool | Literal["select"]
    family: Family
    measure: Measure
    paper: bool
    title: str = "Regression adjustment"

    def fit(self, sample: Sample) -> Fitted:
        """Fit each outcome's regression, and average its predictions over the target rows."""
        modelled = None if self.family.linear else outcomes_for(sample, self.family)
        effects = self.measure.effects(sample, sample.weights, modelled)
        base = sample.covariate_model(sample.formula.covariates)
        target = self.estimand.target(sample.groups)
        lone, notices = self._lone_levels(sample, base)
        notices += counts_of_one_or_two(list(effects.outcomes), self.family)
        score = PropensityScore(probabilities=(), description="")
        if self.estimand.is_overlap:
            score = usual_score_model(self.inputs.compare, LOGIT, "weighted").fit(sample, base)
            notices += score.notices
        else:
            notices += extrapolation(sample, base, sample.weights * target)
        models, fitting_notices = self._regressions(sample, base, effects, sample.weights * target)

        def estimates(
            models: Mapping[_ModelKey, Regression], score: PropensityScore, weights: Array
        ) -> Estimates:
            target_weights = score.target_weights(weights * target, self.estimand)
            return self._estimates(models, effects, target_weights, lone)

        def refit(weights: Weights) -> Estimates:
            refitted = {key: model.refit(weights.survey) for key, model in models.items()}
            if self.paper:
                return estimates(refitted, score, sample.weights)
            return estimates(refitted, score.refit(weights), weights.survey)

        return Fitted(
            sample=sample,
            estimates=estimates(models, score, sample.weights),
            refit=refit,
            unguarded=["no events"],  # `Effects` marks the rows of each group apart
            notices=[*notices, *fitting_notices, *effects.notices],
            codings=codings(sample, effects.outcomes),
            conditional=self.paper,
            statistics={"estimand": self.estimand.name},
            may_be_logs=self.family.linear,
            details=self._details(models, effects, base, sample.weights, sample),
        )

    def _regressions(
        self, sample: Sample, base: Model, effects: Effects, target: Array
    ) -> tuple[dict[_ModelKey, Regression], list[Notice]]:
        """Fit each outcome's final model and, where interactions are selected, its full one."""
        offset = 0.0 if effects.exposure is None else np.log(effects.exposure.values)
        terms = _covariate_terms(base) if self.interactions else []
        models = {}
        notices = []
        for y in effects.outcomes:
            model = Regression.of(sample, base, terms, y, self.family, offset)
            if self.interactions == "select" and terms:
                models[_ModelKey("full", y)] = model
                model, selection_notices = _select(sample, model, y)
                notices += selection_notices
            models[_ModelKey("model", y)] = model
            model.refuse_unidentified(target)
            notices += model_notices(model.fit, model.columns, f"the model for {y.name}")
        return models, notices

    def _estimates(
        self,
        models: Mapping[_ModelKey, Regression],
        effects: Effects,
        target: FittedWeights,
        lone: Array,
    ) -> Estimates:
        """Return the effects, the groups' adjusted means, and each model's coefficients.

        `lone` marks the base columns that rest on one row or one PSU.
        """
        group_count = len(effects.groups)
        tables = {}
        means = []
        for (stage, y), model in models.items():
            estimate = model.fit.estimate()
            unmeasured = np.r_[lone, np.tile(lone[model.crossed], group_count - 1)]
            table = coefficients(estimate, model.fit, model.columns, y, unmeasured)
            tables[f"{stage}:{y.name}"] = table
            if stage == "model":
                means.append(model.means(target, estimate, fixed=self.paper))
        if effects.exposure is not None:
            mean_exposure = target.mean(effects.exposure.values[:, None])
            if self.paper:
                mean_exposure = Estimate.fixed(mean_exposure.value)
            means.append(stack([mean_exposure] * group_count, "group"))
        return {**effects.labelled(stack(means, "outcome")), **tables}

    def _details(
        self,
        models: Mapping[_ModelKey, Regression],
        effects: Effects,
        base: Model,
        weights: Array,
        sample: Sample,
    ) -> Regressed:
        """Record the interactions of the fullest model, and of each outcome's final one."""
        fullest = next(iter(models.values()))  # a full model comes before its final one
        kept = {
            y.name: model.interactions for (stage, y), model in models.items() if stage == "model"
        }
        return Regressed(
            sample=sample,
            options=self,
            effects=effects,
            covariates=base,
            weights=weights,
            offered=fullest.interactions,
            kept=kept,
        )

    def _lone_levels(self, sample: Sample, base: Model) -> tuple[Array, list[Notice]]:
        """Mark the base columns that rest on one row or PSU, in any group that is fitted apart."""
        if self.interactions is not True:
            levels, notices = lone_levels(sample, base)
            return resting_on(base, levels), notices
        masks = []
        notices = []
        for label, members in zip(sample.groups.labels, sample.groups.masks):
            levels, group_notices = lone_levels(sample, base, members, f" where {label}")
            masks.append(levels)
            notices += group_notices
        return resting_on(base, np.any(masks, axis=0)), notices


def _covariate_terms(base: Model) -> list[str]:
    """Return the labels of the model's terms, without the intercept."""
    return list(dict.fromkeys(base.terms[1:]))


def _select(sample: Sample, full: Regression, y: Outcome) -> tuple[Regression, list[Notice]]:
    """Test all the interactions and, if that rejects, drop the weakest until each rejects."""
    singly = [[term] for term in full.interactions]
    joint_pvalue, *pvalues = _wald_pvalues(sample, full, [full.interactions, *singly])
    if joint_pvalue >= LEVEL:
        return full.with_interactions(sample, [], y), []
    notices = []
    if np.isnan(joint_pvalue):
        cause = (
            "The design cannot test all the interactions at once, so each term was tested alone, "
            "and dropped if it could not be."
        )
        notices.append(warning(cause, "Fit fewer, or set interactions= yourself."))
    model = full
    terms = _covariate_terms(full.base)
    while terms:
        weakest = int(np.argmax(np.nan_to_num(pvalues, nan=1)))
        if pvalues[weakest] < LEVEL:
            notices.append(note("The standard error takes the selected interactions as given."))
            break
        del terms[weakest]
        model = full.with_interactions(sample, terms, y)
        if terms:
            pvalues = _wald_pvalues(sample, model, [[term] for term in model.interactions])
    return model, notices


def _wald_pvalues(
    sample: Sample, model: Regression, term_sets: Sequence[Sequence[str]]
) -> list[float]:
    """Return, for each set of terms, the design-based p-value that its coefficients are zero."""
    fit = model.fit
    df = sample.survey.degrees_of_freedom(sample.rows)
    covariance = sample.covariance(fit.estimate(), lambda weights: fit.refit(weights.survey).coef)
    pvalues = []
    for terms in term_sets:
        tested = np.isin(model.columns.terms, terms) & fit.rank.kept & ~fit.separated
        pvalues.append(wald("", fit.coef[tested], covariance[np.ix_(tested, tested)], df).pvalue)
    return pvalues
