"""Zanutto's regression: a model with the group's interactions, averaged over the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from svycausal.analysis.checks import codings, lone_levels, model_notices, resting_on
from svycausal.analysis.estimator import Estimates, Fitted
from svycausal.design.sample import Inputs, Sample
from svycausal.design.survey import Weights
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

LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class Regression:
    """The columns of `base`, then each group but the base group times those at `crossed`."""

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
        groups, crossed = sample.groups, np.flatnonzero(np.isin(base.terms, [INTERCEPT, *terms]))
        matrix, names, owners = base.matrix, list(base.names), list(base.terms)
        for group, dummy in zip(groups.others, groups.indicator_names):
            matrix = matrix.beside(base.matrix.select(crossed).times(groups.masks[group] * 1.0))
            names += [f"{dummy}:{base.names[k]}" if k else dummy for k in crossed]
            owners += [f"{groups.name}:{base.terms[k]}" if k else groups.name for k in crossed]
        columns = Columns(matrix, tuple(names), tuple(owners))
        return cls(
            base,
            groups,
            crossed,
            columns,
            fit_glm(matrix, y.values, sample.weights, family, offset=offset),
        )

    def refit(self, weights: Array) -> Regression:
        return replace(self, fit=self.fit.refit(weights))

    def as_group(self, group: int) -> Array:
        """The map from the coefficients to the base columns' slopes in one group."""
        identity = np.eye(self.base.matrix.width)
        return np.vstack(
            [identity, *(identity[self.crossed] * (k == group) for k in self.groups.others)]
        )

    def means(self, target: FittedWeights, estimate: Estimate, *, fixed: bool) -> Estimate:
        """The average prediction over `target`, as if all were in each group in turn."""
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
        owners = dict.fromkeys(self.columns.terms[self.base.matrix.width :])
        return [term for term in owners if term != self.groups.name]

    def refuse_unidentified(self, target: Array) -> None:
        means = self.base.matrix.tdot(target) / target.sum()
        for group in range(len(self.groups)):
            if (involved := self.fit.rank.undetermined(self.as_group(group) @ means)).any():
                names = [name for name in self.columns.named(involved) if name != INTERCEPT]
                simpler = " Or use interactions=False." if self.interactions else ""
                raise SvyCausalError(
                    f"The data cannot tell {listing(names, 6)} apart, as when a level occurs in "
                    f"one group of {self.groups.name} only, so the gap has no unique value. Merge "
                    f"or subset away that level, or drop the term.{simpler}"
                )


@dataclass(frozen=True, eq=False, kw_only=True)
class Regressed(EffectDetails):
    """For each outcome, the interactions that were `offered`, and those `kept` in its model."""

    options: RegressionEstimator
    effects: Effects
    covariates: Model
    weights: Array
    offered: list[str]
    kept: dict[str, list[str]]

    @property
    def confounding(self) -> Confounding:
        return Confounding(self.covariates.matrix, self.effects, self.weights)


@dataclass(frozen=True, kw_only=True)
class RegressionEstimator:
    inputs: Inputs
    estimand: Estimand
    interactions: bool | Literal["select"]
    family: Family
    measure: Measure
    paper: bool
    title: str = "Regression adjustment"

    def fit(self, sample: Sample) -> Fitted:
        modelled = None if self.family.linear else outcomes_for(sample, self.family)
        effects = self.measure.effects(sample, sample.weights, modelled)
        outcomes, exposure = effects.outcomes, effects.exposure
        offset = 0.0 if exposure is None else np.log(exposure.values)
        base, target = (
            sample.covariate_model(sample.formula.covariates),
            self.estimand.target(sample.groups),
        )
        terms = list(dict.fromkeys(base.terms[1:])) if self.interactions else []
        lone, notices = self._lone_levels(sample, base)
        notices += counts_of_one_or_two(list(outcomes), self.family)
        score = PropensityScore(probabilities=(), description="")
        if self.estimand.is_overlap:
            score = usual_score_model(self.inputs.compare, LOGIT, "weighted").fit(sample, base)
            notices += score.notices
        else:
            notices += extrapolation(sample, base, sample.weights * target)
        models: dict[tuple[str, Outcome], Regression] = {}
        for y in outcomes:
            final = full = Regression.of(sample, base, terms, y, self.family, offset)
            if self.interactions == "select" and terms:
                final, selection = _select(sample, full, y)
                models["full", y], notices = full, notices + selection
            models["model", y] = final
            final.refuse_unidentified(sample.weights * target)
            notices += model_notices(final.fit, final.columns, f"the model for {y.name}")

        def estimates(
            models: dict[tuple[str, Outcome], Regression], score: PropensityScore, weights: Array
        ) -> Estimates:
            averaged, found, means = score.target_weights(weights * target, self.estimand), {}, []
            for (kind, y), model in models.items():
                estimate = model.fit.estimate()
                unmeasured = np.r_[lone, np.tile(lone[model.crossed], len(sample.groups) - 1)]
                found[f"{kind}:{y.name}"] = coefficients(
                    estimate, model.fit, model.columns, y, unmeasured
                )
                means += (
                    [model.means(averaged, estimate, fixed=self.paper)] if kind == "model" else []
                )
            if exposure is not None:
                time = averaged.mean(exposure.values[:, None])
                means.append(
                    stack(
                        [Estimate.fixed(time.value) if self.paper else time] * len(sample.groups),
                        "group",
                    )
                )
            return {**effects.labelled(stack(means, "outcome")), **found}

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
            notices=[*notices, *effects.notices],
            codings=codings(sample, outcomes),
            conditional=self.paper,
            statistics={"estimand": self.estimand.name},
            details=Regressed(
                options=self,
                effects=effects,
                covariates=base,
                weights=sample.weights,
                offered=full.interactions,
                kept={y.name: models["model", y].interactions for y in outcomes},
            ),
        )

    def _lone_levels(self, sample: Sample, base: Model) -> tuple[Array, list[Notice]]:
        """Mask of the base columns that rest on one row or PSU, in any group fitted apart."""
        groups = sample.groups
        found = [lone_levels(sample, base)]
        if self.interactions is True:
            found = [
                lone_levels(sample, base, m, f" where {k}")
                for k, m in zip(groups.labels, groups.masks)
            ]
        levels = np.any([mask for mask, _ in found], axis=0)
        return resting_on(base, levels), [notice for _, notices in found for notice in notices]


def _select(sample: Sample, full: Regression, y: Outcome) -> tuple[Regression, list[Notice]]:
    """Test all the interactions and, if that rejects, drop the weakest until each rejects."""
    df = sample.survey.degrees_of_freedom(sample.rows)

    def pvalues(model: Regression, term_sets: Sequence[Sequence[str]]) -> list[float]:
        fit, found = model.fit, []
        covariance = sample.covariance(fit.estimate(), lambda w: fit.refit(w.survey).coef)
        for terms in term_sets:
            at = np.isin(model.columns.terms, terms) & fit.rank.kept & ~fit.separated
            found.append(wald("", fit.coef[at], covariance[np.ix_(at, at)], df).pvalue)
        return found

    model, terms, notices = full, list(dict.fromkeys(full.base.terms[1:])), []
    joint, *each = pvalues(full, [full.interactions, *([term] for term in full.interactions)])
    if joint >= LEVEL:
        return Regression.of(sample, full.base, [], y, full.fit.family, full.fit.offset), []
    if np.isnan(joint):
        cause = (
            "The design cannot test all the interactions at once, so each term was tested alone, "
            "and dropped if it could not be."
        )
        notices.append(warning(cause, "Fit fewer, or set interactions= yourself."))
    while terms:
        weakest = int(np.argmax(np.nan_to_num(each, nan=1)))
        if each[weakest] < LEVEL:
            return model, [
                *notices,
                note("The standard error takes the selected interactions as given."),
            ]
        del terms[weakest]
        model = Regression.of(sample, full.base, terms, y, full.fit.family, full.fit.offset)
        each = pvalues(model, [[term] for term in model.interactions]) if terms else []
    return model, notices
