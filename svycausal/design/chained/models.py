"""The model for each kind of variable: fit the observed rows, then draw values for the others.

Every draw is proper: it reflects the uncertainty of the model as well as the rows' own spread.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit, softmax

from svycausal.design.chained.scales import Scale
from svycausal.numerics.arrays import Array, group_sums
from svycausal.numerics.donors import TIED_DIGITS, Donors
from svycausal.numerics.likelihood import Likelihood, Maximum, maximise
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.mixed import (
    Clusters,
    draw_cluster_effects,
    draw_linear_model,
    ridge_regression,
)
from svycausal.numerics.multinomial import MultinomialLikelihood
from svycausal.numerics.ordinal import OrdinalLikelihood, ordinal_probabilities

PRIOR_SD = 2.5  # of a slope on the logit scale, for a dummy or for one SD of a number
CLOSE_ENOUGH = 0.5  # squared standard errors per coefficient, for Newton's last step
LOWEST = 20.0  # a level's log odds against the likeliest, so that none overflows
SOLVED = 1e-3  # the same in all, for the intercepts


class Rows(NamedTuple):
    """Some rows' predictors, of which the first column is the intercept, and their clusters."""

    x: Array
    clusters: Clusters

    def take(self, positions: Array) -> Rows:
        return Rows(self.x[positions], Clusters(self.clusters.codes[positions], self.clusters.size))


Draw = Callable[[Rows], Array]


class Model(Protocol):
    """One variable's model in one chain, where it may keep its last fit to start the next."""

    def fit(self, observed: Rows, rng: np.random.Generator) -> Draw:
        """Draw the model's parameters, and return a function that draws values for some rows."""


class _Numbers:
    """A model of the observed `answers` as numbers on some scale, standardised to `y`."""

    def __init__(self, answers: Array, scale: Scale) -> None:
        self.answers = answers
        self.scale = scale
        numbers = scale.forward(answers.astype(float))
        self.centre = numbers.mean()
        self.unit = numbers.std() or 1.0
        self.y = (numbers - self.centre) / self.unit


class Normal(_Numbers):
    """A linear regression with normal errors, whose draws need not be observed values."""

    def fit(self, observed: Rows, rng: np.random.Generator) -> Draw:
        model = draw_linear_model(observed.x, self.y, observed.clusters, rng)

        def draw(rows: Rows) -> Array:
            means = rows.x @ model.coef + model.cluster_effects[rows.clusters.codes]
            y = means + model.sd * rng.standard_normal(len(means))
            return self.scale.inverse(self.centre + self.unit * y.round(TIED_DIGITS))

        return draw


class MeanMatching(_Numbers):
    """Predictive mean matching under a Bayesian bootstrap.

    The bootstrap's weights fit the regression, and also choose among the donors. So a draw varies
    as it should even where all the predictions in a cell are tied.
    """

    def fit(self, observed: Rows, rng: np.random.Generator) -> Draw:
        x, clusters = observed
        effects = np.zeros(clusters.size)
        if clusters.size > 1:
            effects = draw_linear_model(x, self.y, clusters, rng).cluster_effects
        y = self.y - effects[clusters.codes]
        weights = rng.standard_exponential(len(y))
        weighted = x.T * weights
        coef, _ = ridge_regression(weighted @ x, weighted @ y, weights @ y**2, weights.sum())

        def predict(rows: Rows) -> Array:
            return rows.x @ coef + effects[rows.clusters.codes]

        predictions = predict(observed)
        donors = Donors.of(predictions, weights, float(np.std(self.y - predictions)), rng)
        return lambda rows: self.answers[donors.draw(predict(rows), rng)]


class _Logit:
    """What the logits share: the observed levels, and the last fit of the slopes and clusters.

    A fit draws the slopes, then the clusters' effects, and last the intercepts given both. Drawn
    with the slopes, a rare level's intercept would give it too large a share on average.
    """

    def __init__(self, answers: Array, *, is_ordered: bool) -> None:
        levels, codes, counts = np.unique(answers, return_inverse=True, return_counts=True)
        order = np.arange(len(levels)) if is_ordered else np.argsort(-counts, kind="stable")
        self.levels = levels[order]  # if unordered, the commonest is the base
        self.codes = np.argsort(order)[codes]
        self.ones = np.ones(len(answers))
        self.last_fit: Maximum | None = None

    def _refit(self, likelihood: Likelihood, start: Array, is_slope: Array) -> Maximum:
        """Return the posterior mode, under a weak prior on the slopes that separation needs."""
        root = None
        if self.last_fit is not None:
            start, root = self.last_fit
        precision = is_slope / PRIOR_SD**2
        self.last_fit = maximise(likelihood, start, precision, CLOSE_ENOUGH * len(start), root)
        return self.last_fit

    def _choose(self, probabilities: Array, rng: np.random.Generator) -> Array:
        """Draw a level for each row from its probabilities (levels x rows)."""
        running = np.cumsum(probabilities[:-1], axis=0)
        return self.levels[(rng.random(probabilities.shape[1]) > running).sum(axis=0)]


class MultinomialLogit(_Logit):
    """A multinomial logit, which for two levels is the ordinary logit."""

    def __init__(self, answers: Array, scale: Scale) -> None:
        super().__init__(answers, is_ordered=False)
        self.effects: Array | None = None  # of the clusters, for each level but the base

    def fit(self, observed: Rows, rng: np.random.Generator) -> Draw:
        x, clusters = observed
        best, drawn = self._coefficients(observed, rng)
        self.effects = effects = self._cluster_effects(best @ x.T, clusters, rng)

        def log_odds(rows: Rows) -> Array:
            return _bounded(drawn @ rows.x.T + effects[:, rows.clusters.codes])

        count = len(self.levels)
        intercept = ModelMatrix.of(self.ones)
        likelihood = MultinomialLikelihood(
            intercept, self.codes, count, self.ones, log_odds(observed)
        )
        precision = np.full(count - 1, PRIOR_SD**-2)
        shifts = maximise(likelihood, np.zeros(count - 1), precision, SOLVED).draw(rng)
        return lambda rows: self._choose(_with_base(log_odds(rows) + shifts[:, None]), rng)

    def _coefficients(self, observed: Rows, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the best coefficients and a draw of them, each as other levels x columns."""
        count = len(self.levels)
        offsets = None if self.effects is None else self.effects[:, observed.clusters.codes]
        matrix = ModelMatrix.of(observed.x)
        likelihood = MultinomialLikelihood(matrix, self.codes, count, self.ones, offsets)
        start = np.zeros((count - 1, matrix.width))
        sizes = np.bincount(self.codes)
        start[:, 0] = np.log(sizes[1:] / sizes[0])
        is_slope = np.tile(np.arange(matrix.width) > 0, count - 1)
        fit = self._refit(likelihood, start.ravel(), is_slope)
        return fit.coef.reshape(start.shape), fit.draw(rng).reshape(start.shape)

    def _cluster_effects(
        self, log_odds: Array, clusters: Clusters, rng: np.random.Generator
    ) -> Array:
        """Draw the clusters' effects on one level at a time, as a logit against all the others."""
        effects = np.zeros((len(log_odds), clusters.size))
        if clusters.size == 1:
            return effects
        odds = np.exp(_bounded(log_odds))
        total_odds = 1 + odds.sum(axis=0)
        for k, level_odds in enumerate(odds):
            other_odds = np.maximum(total_odds - level_odds, 1)
            index = np.log(level_odds / other_odds)
            derivatives = partial(_logit_derivatives, self.codes == k + 1, index)
            effects[k] = draw_cluster_effects(derivatives, clusters, rng)
            total_odds = other_odds + level_odds * np.exp(effects[k])[clusters.codes]
        return effects


def _logit_derivatives(y: Array, index: Array, shift: Array) -> tuple[Array, Array]:
    """Return each row's score y - p and information p (1 - p), at a shifted index."""
    probabilities = expit(index + shift)
    return y - probabilities, probabilities * (1 - probabilities)


def _bounded(log_odds: Array) -> Array:
    """Return log odds against the base, with no level further than `LOWEST` below a row's best."""
    floor = np.maximum(log_odds.max(axis=0), 0) - LOWEST
    return np.maximum(log_odds, floor) - np.maximum(floor, 0)


def _with_base(log_odds: Array) -> Array:
    """Return every level's probability, from the other levels' log odds against the base."""
    return softmax(np.vstack([np.zeros(log_odds.shape[1]), log_odds]), axis=0)


class Discriminant(MultinomialLogit):
    """A multinomial logit with too many coefficients for Newton's method.

    Linear discriminant analysis gives them at once, here under a Bayesian bootstrap. With level
    means m, their shares p and the covariance S within levels, a level's index is
    x'S^-1 m - m'S^-1 m / 2 + log p.
    """

    def _coefficients(self, observed: Rows, rng: np.random.Generator) -> tuple[Array, Array]:
        weights = rng.standard_exponential(len(self.codes))
        x = observed.x[:, 1:]
        sizes = np.bincount(self.codes, weights)
        means = group_sums(self.codes, len(sizes), weights, x) / sizes[:, None]
        deviations = x - means[self.codes]
        covariance = (deviations.T * weights) @ deviations / sizes.sum()
        slopes = np.linalg.solve(covariance + 1e-3 * np.eye(len(covariance)), means.T).T
        intercepts = np.log(sizes) - (slopes * means).sum(axis=1) / 2
        by_level = np.column_stack([intercepts, slopes])
        against_base = by_level[1:] - by_level[0]
        return against_base, against_base


class OrderedLogit(_Logit):
    """The proportional-odds model."""

    def __init__(self, answers: Array, scale: Scale) -> None:
        super().__init__(answers, is_ordered=True)
        self.effects: Array | None = None  # of the clusters

    def fit(self, observed: Rows, rng: np.random.Generator) -> Draw:
        x, clusters = observed
        cut_count = len(self.levels) - 1
        offset = 0.0 if self.effects is None else self.effects[clusters.codes]
        matrix = ModelMatrix.of(x[:, 1:])
        likelihood = OrdinalLikelihood(matrix, self.codes, len(self.levels), self.ones, offset)
        start = likelihood.start()
        fit = self._refit(likelihood, start, is_slope=np.arange(len(start)) >= cut_count)
        slopes = fit.draw(rng)[cut_count:]

        def derivatives(shift: Array) -> tuple[Array, Array]:
            return replace(likelihood, offset=shift).index_derivatives(fit.coef)

        self.effects = effects = draw_cluster_effects(derivatives, clusters, rng)

        def index(rows: Rows) -> Array:
            return rows.x[:, 1:] @ slopes + effects[rows.clusters.codes]

        given_slopes = replace(likelihood, matrix=ModelMatrix.of(x[:, :0]), offset=index(observed))
        best_cuts = maximise(given_slopes, fit.coef[:cut_count], np.zeros(cut_count), SOLVED)
        cuts = np.sort(best_cuts.draw(rng))
        return lambda rows: self._choose(ordinal_probabilities(cuts, index(rows)), rng)


@dataclass(frozen=True, eq=False)
class Unconditional:
    """Draws from the observed answers at random, which is all that a constant needs."""

    answers: Array

    def fit(self, observed: Rows, rng: np.random.Generator) -> Draw:
        return lambda rows: rng.choice(self.answers, len(rows.x))
