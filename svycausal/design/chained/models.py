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
from svycausal.numerics.arrays import Array, group_means, group_sums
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
DEPARTURE_SD = 0.75  # the same, for a level's departure from proportional odds
INTERCEPT_SD = 10.0
MOST_COEFFICIENTS = 700  # of a multinomial logit
FEWEST_IN_A_CELL = 20  # observed rows, for it to have its own donors or spread
CLOSE_ENOUGH = 0.5  # squared standard errors per coefficient, for Newton's last step
LOWEST = 20.0  # a level's log odds against the likeliest, so that none overflows
SOLVED = 1e-3  # the same in all, for the intercepts


class Rows(NamedTuple):
    """Some rows' predictors, of which the first column is the intercept, and their clusters.

    `offsets` (other levels x rows) is any part of a logit's log odds that another model found.
    `cells` are the levels of any factors that the variable interacts with.
    """

    x: Array
    clusters: Clusters
    offsets: Array | float = 0.0
    cells: Array | None = None

    def take(self, positions: Array) -> Rows:
        clusters = Clusters(self.clusters.codes[positions], self.clusters.size)
        cells = None if self.cells is None else self.cells[positions]
        return Rows(self.x.T.take(positions, axis=1).T, clusters, cells=cells)


Draw = Callable[[Rows], Array]


class Model(Protocol):
    """One variable's model in one chain, where it may keep its last fit to start the next."""

    def fit(self, observed: Rows, rng: np.random.Generator) -> Draw:
        """Draw the model's parameters, and return a function that draws values for some rows."""


def _large_cells(observed: Rows) -> Callable[[Rows], Array]:
    """Return a function that numbers rows by their cells from 1, with 0 for the small cells.

    Under an interaction, a number's spread given the outcome differs between the cells.
    """
    if observed.cells is None:
        return lambda rows: np.zeros(len(rows.x), dtype=np.intp)
    large = np.flatnonzero(np.bincount(observed.cells) >= FEWEST_IN_A_CELL)

    def numbers(rows: Rows) -> Array:
        assert rows.cells is not None
        return np.where(np.isin(rows.cells, large), np.searchsorted(large, rows.cells) + 1, 0)

    return numbers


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

        def means(rows: Rows) -> Array:
            return rows.x @ model.coef + model.cluster_effects[rows.clusters.codes]

        cells_of = _large_cells(observed)
        cells = cells_of(observed)
        squares = (self.y - means(observed)) ** 2
        variances = group_means(cells, cells.max() + 1, np.ones(len(cells)), squares)
        relative_sds = np.sqrt(variances / max(squares.mean(), 1e-300))
        relative_sds[0] = 1

        def draw(rows: Rows) -> Array:
            sds = model.sd * relative_sds[cells_of(rows)]
            y = means(rows) + sds * rng.standard_normal(len(sds))
            return self.scale.inverse(self.centre + self.unit * y.round(TIED_DIGITS))

        return draw


class MeanMatching(_Numbers):
    """Predictive mean matching under a Bayesian bootstrap.

    The bootstrap's weights fit the regression, and also choose among the donors. So a draw varies
    as it should even where all the predictions in a cell are tied.
    """

    def fit(self, observed: Rows, rng: np.random.Generator) -> Draw:
        x = observed.x
        clusters = observed.clusters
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
        residual_sd = float(np.std(self.y - predictions))
        cells_of = _large_cells(observed)
        cells = cells_of(observed)

        def donors_in(positions: Array) -> tuple[Array, Donors]:
            return positions, Donors.of(
                predictions[positions], weights[positions], residual_sd, rng
            )

        # A small cell's rows may take any donor.
        pools = [donors_in(np.arange(len(cells)))]
        pools += [donors_in(np.flatnonzero(cells == k)) for k in range(1, cells.max() + 1)]

        def draw(rows: Rows) -> Array:
            wanted = predict(rows)
            row_cells = cells_of(rows)
            chosen = np.empty(len(wanted), dtype=np.intp)
            for cell, (positions, donors) in enumerate(pools):
                members = row_cells == cell
                chosen[members] = positions[donors.draw(wanted[members], rng)]
            return self.answers[chosen]

        return draw


def _refit(likelihood: Likelihood, last: Maximum | None, start: Array, precision: Array) -> Maximum:
    """Return the posterior mode, from the `last` pass's if there is one."""
    tolerance = CLOSE_ENOUGH * len(start)
    if last is None:
        return maximise(likelihood, start, precision, tolerance)
    return maximise(likelihood, last.coef, precision, tolerance, last.root)


class MultinomialLogit:
    """A multinomial logit, which for two levels is the ordinary logit.

    A weak normal prior on the slopes keeps them finite under separation. A fit draws the slopes,
    then the clusters' effects, and last the intercepts given both. Drawn with the slopes, a rare
    level's intercept would give it too large a share on average.
    """

    def __init__(self, answers: Array, scale: Scale, prior_sd: float = PRIOR_SD) -> None:
        levels, codes, counts = np.unique(answers, return_inverse=True, return_counts=True)
        self.order = np.argsort(-counts, kind="stable")  # the commonest level is the base
        self.levels = levels[self.order]
        self.codes = np.argsort(self.order)[codes]
        self.prior_sd = prior_sd
        self.last_fit: Maximum | None = None
        self.effects = np.zeros((len(levels) - 1, 0))  # of each cluster on each other level

    def fit(self, observed: Rows, rng: np.random.Generator) -> Draw:
        x, clusters, offsets, _ = observed
        last_effects = self.effects[:, clusters.codes] if self.effects.size else 0.0
        best, drawn = self._coefficients(x, offsets + last_effects, rng)
        self.effects = effects = self._cluster_effects(offsets + best @ x.T, clusters, rng)

        def log_odds(rows: Rows) -> Array:
            return _bounded(rows.offsets + drawn @ rows.x.T + effects[:, rows.clusters.codes])

        likelihood = self._likelihood(x[:, :1], log_odds(observed))
        no_shifts = np.zeros(len(self.levels) - 1)
        shifts = maximise(likelihood, no_shifts, no_shifts + PRIOR_SD**-2, SOLVED).draw(rng)

        def draw(rows: Rows) -> Array:
            running = np.cumsum(_with_base(log_odds(rows) + shifts[:, None])[:-1], axis=0)
            return self.levels[(rng.random(len(rows.x)) > running).sum(axis=0)]

        return draw

    def _likelihood(self, x: Array, offsets: Array | float) -> MultinomialLikelihood:
        count = len(self.levels)
        by_level = np.broadcast_to(offsets, (count - 1, len(x)))
        return MultinomialLikelihood(
            ModelMatrix.of(x), self.codes, count, np.ones(len(x)), by_level
        )

    def _coefficients(
        self, x: Array, offsets: Array | float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the best coefficients and a draw of them, each as other levels x columns."""
        start = np.zeros((len(self.levels) - 1, x.shape[1]))
        precision = np.full(start.shape, self.prior_sd**-2)
        precision[:, 0] = INTERCEPT_SD**-2
        likelihood = self._likelihood(x, offsets)
        fit = self.last_fit = _refit(likelihood, self.last_fit, start.ravel(), precision.ravel())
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

    def _coefficients(
        self, x: Array, offsets: Array | float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        weights = rng.standard_exponential(len(self.codes))
        x = x[:, 1:]
        sizes = np.bincount(self.codes, weights)
        means = group_sums(self.codes, len(sizes), weights, x) / sizes[:, None]
        deviations = x - means[self.codes]
        covariance = (deviations.T * weights) @ deviations / sizes.sum()
        slopes = np.linalg.solve(covariance + 1e-3 * np.eye(len(covariance)), means.T).T
        intercepts = np.log(sizes) - (slopes * means).sum(axis=1) / 2
        by_level = np.column_stack([intercepts, slopes])
        against_base = by_level[1:] - by_level[0]
        return against_base, against_base


class OrderedLogit:
    """An ordered logit, from which each level may depart as far as the data show that it does.

    Real answers seldom have proportional odds, and imputing as if they did biases the levels'
    shares. So the ordered logit's log odds are the offsets of a multinomial logit, whose slopes
    have a tight prior. With too many levels for that, it corrects the intercepts alone.
    """

    def __init__(self, answers: Array, scale: Scale) -> None:
        levels, self.codes = np.unique(answers, return_inverse=True)
        self.count = len(levels)
        self.departures = MultinomialLogit(answers, scale, DEPARTURE_SD)
        self.last_fit: Maximum | None = None
        self.effects = np.zeros(0)  # of each cluster

    def fit(self, observed: Rows, rng: np.random.Generator) -> Draw:
        cuts, slopes = self._draw_ordered_logit(observed, rng)
        effects = self.effects

        def log_odds(rows: Rows) -> Array:
            index = rows.x[:, 1:] @ slopes + effects[rows.clusters.codes]
            probabilities = ordinal_probabilities(cuts, index)[self.departures.order]
            logs = np.log(np.maximum(probabilities, np.exp(-LOWEST)))
            return logs[1:] - logs[0]

        has_slopes = (self.count - 1) * observed.x.shape[1] <= MOST_COEFFICIENTS
        columns = slice(None) if has_slopes else slice(1)

        def for_departures(rows: Rows) -> Rows:
            one_cluster = Clusters(np.zeros(len(rows.x), dtype=np.intp), 1)
            return Rows(rows.x[:, columns], one_cluster, log_odds(rows))

        draw = self.departures.fit(for_departures(observed), rng)
        return lambda rows: draw(for_departures(rows))

    def _draw_ordered_logit(self, observed: Rows, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the best cut points and a draw of the slopes, and draw the clusters' effects."""
        clusters = observed.clusters
        offset = self.effects[clusters.codes] if self.effects.size else 0.0
        matrix = ModelMatrix.of(observed.x[:, 1:])
        likelihood = OrdinalLikelihood(matrix, self.codes, self.count, np.ones(len(matrix)), offset)
        cut_count = self.count - 1
        precision = np.r_[np.zeros(cut_count), np.full(matrix.width, PRIOR_SD**-2)]
        fit = self.last_fit = _refit(likelihood, self.last_fit, likelihood.start(), precision)

        def derivatives(shift: Array) -> tuple[Array, Array]:
            return replace(likelihood, offset=shift).index_derivatives(fit.coef)

        self.effects = draw_cluster_effects(derivatives, clusters, rng)
        return fit.coef[:cut_count], fit.draw(rng)[cut_count:]


@dataclass(frozen=True, eq=False)
class Unconditional:
    """Draws from the observed answers at random, which is all that a constant needs."""

    answers: Array

    def fit(self, observed: Rows, rng: np.random.Generator) -> Draw:
        return lambda rows: rng.choice(self.answers, len(rows.x))


class PerCluster:
    """A variable that is the same throughout each cluster, such as a school's type.

    A cluster in which some row has it keeps that value. The others get one draw each, from a model
    on the clusters' mean predictors.
    """

    def __init__(
        self, new_model: Callable[[Array], Model], answers: Array, clusters: Clusters
    ) -> None:
        self.known, first_rows = np.unique(clusters.codes, return_index=True)
        self.answers = answers[first_rows]
        self.model = new_model(self.answers)

    def fit(self, observed: Rows, rng: np.random.Generator) -> Draw:
        draw_clusters = self.model.fit(_cluster_means(observed), rng)

        def draw(rows: Rows) -> Array:
            clusters, cluster_of_row = np.unique(rows.clusters.codes, return_inverse=True)
            values = draw_clusters(_cluster_means(rows))
            is_known = np.isin(clusters, self.known)
            values[is_known] = self.answers[np.searchsorted(self.known, clusters[is_known])]
            return values[cluster_of_row]

        return draw


def _cluster_means(rows: Rows) -> Rows:
    """Return a row of mean predictors for each cluster that these rows reach, in order."""
    _, codes, sizes = np.unique(rows.clusters.codes, return_inverse=True, return_counts=True)
    means = group_sums(codes, len(sizes), 1 / sizes[codes], rows.x)
    return Rows(means, Clusters(np.zeros(len(sizes), dtype=np.intp), 1))
