"""The propensity score of several groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from svycausal.analysis.checks import aliasing
from svycausal.design.sample import Sample
from svycausal.design.weights import Weights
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
    """The probabilities that a multinomial logit fitted."""

    fit: Multinomial
    unweighted: bool

    @property
    def is_fitted(self) -> bool:
        return True

    def influence(self, terms: Array, elasticities: Elasticities) -> Influence:
        """Return the influence of the model's coefficients on the column sums of `terms`.

        d log(p_j) / d (linear predictor of group k) is 1[j = k] - p_k. So with elasticities e_j,
        the log of a row's term has the slope e_k - p_k sum_j e_j in that linear predictor.
        """
        terms = terms.reshape(len(terms), -1)
        if self.fit.is_refit or not elasticities:
            return Influence(terms.shape[1])
        rows = np.flatnonzero(terms.any(axis=1))
        matrix = self.fit.matrix.take(rows)
        terms = terms[rows]
        row_elasticities = {
            group: np.broadcast_to(elasticity, len(self.values))[rows]
            for group, elasticity in elasticities.items()
        }
        total_elasticity = sum(row_elasticities.values())
        gradients = []
        for group, probabilities in enumerate(self.fit.probabilities[1:], 1):
            slopes = row_elasticities.get(group, 0) - total_elasticity * probabilities[rows]
            gradients.append(np.column_stack([matrix.tdot(column * slopes) for column in terms.T]))
        loadings = self.fit.loadings(np.array(gradients))
        return Influence(terms.shape[1], dict(zip(self._likelihood_scores, loadings)))

    @cached_property
    def _likelihood_scores(self) -> list[Source]:
        return self.fit.scores(unweighted=self.unweighted)

    def refit(self, weights: Weights) -> MultinomialScore:
        def refitted() -> MultinomialScore:
            fit = self.fit.refit(weights.of(unweighted=self.unweighted))
            return replace(self, fit=fit, probabilities=list(fit.probabilities))

        return weights.once(self, refitted)


@dataclass(frozen=True)
class MultinomialModel:
    """A multinomial logit of the group on the covariates."""

    ps_weights: ScoreWeights

    def fit(self, sample: Sample, model: Columns) -> MultinomialScore:
        model, weights = with_survey_weights(sample, model, self.ps_weights)
        fit = fit_multinomial(model.matrix, sample.groups.codes, len(sample.groups), weights)
        notices = aliasing(fit.rank.kept, model, "the score model")
        separating = model.terms_of(fit.separated)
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
    """Return a logit or probit for a pair of groups, or a multinomial logit for all of them."""
    rule = checked_score_weights(ps_weights)
    if compare != "all":
        return BinaryModel(family, rule)
    if family is not LOGIT:
        raise SvyCausalError("compare='all' fits a multinomial logit. Leave out link=.")
    return MultinomialModel(rule)
