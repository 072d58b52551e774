"""The propensity score of several groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from svycausal.analysis.checks import aliasing
from svycausal.design.sample import Sample
from svycausal.design.survey import Weights
from svycausal.effects.estimands import Elasticities
from svycausal.effects.scores import (
    BinaryModel,
    PropensityScore,
    ScoreModel,
    ScoreWeights,
    checked_score_weights,
    describe_model,
    with_survey_weights,
)
from svycausal.errors import SvyCausalError, warning
from svycausal.formula.groups import Compare
from svycausal.formula.model import Columns
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import LOGIT, Family
from svycausal.numerics.influence import Influence, Source
from svycausal.numerics.multinomial import Multinomial, fit_multinomial


@dataclass(frozen=True, eq=False, kw_only=True)
class MultinomialScore(PropensityScore):
    fit: Multinomial
    unweighted: bool

    @property
    def is_fitted(self) -> bool:
        return True

    def influence(self, terms: Array, elasticities: Elasticities) -> Influence:
        """d log(p_j) / d (linear predictor of group k) is 1[j = k] - p_k."""
        terms = terms.reshape(len(terms), -1)
        if self.fit.is_refit or not elasticities:
            return Influence(terms.shape[1])
        rows = np.flatnonzero(terms.any(axis=1))
        matrix, terms = self.fit.matrix.take(rows), terms[rows]
        own = {j: np.broadcast_to(each, len(self.values))[rows] for j, each in elasticities.items()}
        whole, gradients = sum(own.values()), []
        for k, probabilities in enumerate(self.fit.probabilities[1:], 1):
            slopes = own.get(k, 0) - whole * probabilities[rows]
            gradients.append(np.column_stack([matrix.tdot(column * slopes) for column in terms.T]))
        loadings = self.fit.loadings(np.array(gradients))
        return Influence(terms.shape[1], dict(zip(self._scores, loadings)))

    @cached_property
    def _scores(self) -> list[Source]:
        return self.fit.scores(unweighted=self.unweighted)

    def refit(self, weights: Weights) -> MultinomialScore:
        def refitted() -> MultinomialScore:
            fit = self.fit.refit(weights.of(unweighted=self.unweighted))
            return replace(self, fit=fit, probabilities=list(fit.probabilities))

        return weights.once(self, refitted)


@dataclass(frozen=True)
class MultinomialModel:
    ps_weights: ScoreWeights

    def fit(self, sample: Sample, model: Columns) -> MultinomialScore:
        model, weights = with_survey_weights(sample, model, self.ps_weights)
        fit = fit_multinomial(model.matrix, sample.groups.codes, len(sample.groups), weights)
        notices, separating = (
            aliasing(fit.rank.kept, model, "the score model"),
            model.terms_of(fit.separated),
        )
        if separating:
            cause = "In the score model, {terms} rules out a group for some rows (separation)."
            notices.append(
                warning(cause, "Merge sparse levels, or drop the term.", terms=separating)
            )
        return MultinomialScore(
            probabilities=list(fit.probabilities),
            description=describe_model(self.ps_weights, "multinomial logit"),
            separating=tuple(separating),
            notices=notices,
            fit=fit,
            unweighted=self.ps_weights != "weighted",
        )


def usual_score_model(compare: Compare, family: Family, ps_weights: object) -> ScoreModel:
    """A logit or probit for a pair of groups, and a multinomial logit for all of them."""
    rule = checked_score_weights(ps_weights)
    if compare != "all":
        return BinaryModel(family, rule)
    if family is not LOGIT:
        raise SvyCausalError("compare='all' fits a multinomial logit. Leave out link=.")
    return MultinomialModel(rule)
