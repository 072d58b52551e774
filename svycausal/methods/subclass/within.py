"""Equations (4.1) and (4.4) in each subclass, and each row's influence on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from svycausal.effects.propensity_stage import DesignStage
from svycausal.effects.regression import Confounded, regression_gap
from svycausal.effects.scores import LOG_ODDS
from svycausal.errors import SvyCausalError
from svycausal.methods.subclass.subclasses import Subclasses
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, means_by, stack
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.trend import Trend


@dataclass(frozen=True, eq=False)
class Within:
    """The adjusted `means` have the axes outcome, group and subclass."""

    means: Estimate
    residuals: Array  # outcomes x rows
    aliased: Array  # mask of the columns that some subclass dropped


def within_subclasses(
    stage: DesignStage,
    subclasses: Subclasses,
    covariates: ModelMatrix,
    outcomes: Sequence[Array],
    weights: Array,
    *,
    corrects_leverage: bool = False,
) -> Within:
    """Regress each outcome on the group and the covariates, in each subclass."""
    codes, count, first = subclasses.codes, len(subclasses), stage.groups.first
    residuals, smoother_row = np.zeros((len(outcomes), len(codes))), np.zeros(len(codes))
    gaps, aliased = np.empty((len(outcomes), count)), np.zeros(covariates.width, dtype=bool)
    ordered, end = covariates.take(np.concatenate(subclasses.members)), 0  # one pass serves all
    for k, rows in enumerate(subclasses.members):
        own, end = ordered.take(slice(end, end + len(rows))), end + len(rows)
        try:
            gap = regression_gap(own, first[rows], [y[rows] for y in outcomes], weights[rows])
        except Confounded:
            raise SvyCausalError(
                f"In subclass {k + 1}, with {len(rows):,} rows, the covariates determine the "
                "group. Use fewer subclasses, or adjust for fewer covariates with adjust=."
            ) from None
        gaps[:, k], residuals[:, rows] = gap.values, gap.residuals
        factor = gap.fits[0].leverage_factor() if corrects_leverage else 1
        smoother_row[rows] = gap.smoother_row * factor
        aliased |= gap.aliased
    indicators = ModelMatrix.lookup(codes, np.eye(count))
    in_target = weights * stage.kept * stage.target
    share_first = means_by(codes, count, in_target, first.astype(float))
    by_outcome = []
    for y, values, residual in zip(outcomes, gaps, residuals):
        difference = Estimate(values, Influence.of(smoother_row * residual, indicators))
        second = (means_by(codes, count, in_target, y) - difference * share_first).along("subclass")
        by_outcome.append(stack([second + difference, second], "group"))
    return Within(stack(by_outcome, "outcome"), residuals, aliased)


def through_score(
    stage: DesignStage, subclasses: Subclasses, final: Array, residuals: Array
) -> Influence:
    """The score model's part in the adjusted means, by outcome and then group.

    Subclassification acts as a weight, P(target | score) / P(group | score), on the part of the
    outcome that the score does not predict.
    """
    score, focal_group = stage.score, stage.estimand.focal_group
    by_outcome = [[Estimate.fixed(0.0)] * 2 for _ in residuals]
    for group, members in enumerate(stage.groups.masks):
        if group == focal_group or not score.is_fitted:
            continue
        gradient_weights = final * members / (final @ members) * (1 if group else -1)
        if focal_group is None:
            gradient_weights *= score.probabilities[1 - group]  # the elasticity in the odds
        for own, residual in zip(by_outcome, residuals):
            trend = Trend.fit(
                subclasses.codes, len(subclasses), score.logit, residual, gradient_weights
            )
            terms = gradient_weights * (residual - trend.at(subclasses.codes, score.logit))
            own[group] = own[group].plus_influence(score.influence(terms, LOG_ODDS))
    return stack([stack(own) for own in by_outcome]).influence
