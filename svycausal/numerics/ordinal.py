"""The ordered logit and probit: P(y <= j) = F(cut_j - x'b)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from svycausal.numerics.arrays import Array
from svycausal.numerics.influence import Influence
from svycausal.numerics.likelihood import Evaluation
from svycausal.numerics.matrix import ModelMatrix

FAR = 1e10  # stands for an infinite cut point, at which F is exactly 0 or 1


class Latent(NamedTuple):
    """A symmetric distribution F. The last two take a point x and F(x) or F(-x)."""

    cdf: Callable[[Array], Array]
    quantile: Callable[[Array], Array]
    density: Callable[[Array, Array], Array]
    log_slope: Callable[[Array, Array], Array]  # f' / f


def _logistic_density(x: Array, share: Array) -> Array:
    return share * (1 - share)


def _logistic_log_slope(x: Array, share: Array) -> Array:
    return np.copysign(1 - 2 * share, -x)


def _normal_density(x: Array, share: Array) -> Array:
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def _normal_log_slope(x: Array, share: Array) -> Array:
    return -x


LOGISTIC = Latent(special.expit, special.logit, _logistic_density, _logistic_log_slope)
NORMAL = Latent(special.ndtr, special.ndtri, _normal_density, _normal_log_slope)


class Curvatures(NamedTuple):
    """Minus the second derivatives of each row's log P, in its level's two ends."""

    upper: Array
    lower: Array
    between: Array


class Ends:
    """The probability P = F(upper) - F(lower) of each row's own level, and its derivatives."""

    def __init__(self, latent: Latent, upper: Array, lower: Array) -> None:
        self._latent = latent
        # In the upper tail P = F(-lower) - F(-upper), which does not cancel.
        signs = np.copysign(1, -(upper + lower))
        self._upper = upper, latent.cdf(signs * upper)
        self._lower = lower, latent.cdf(signs * lower)
        self.probability = np.maximum(signs * (self._upper[1] - self._lower[1]), 1e-300)

    @cached_property
    def scores(self) -> tuple[Array, Array]:
        """The derivatives of log P: f(upper) / P in the upper end, and -f(lower) / P."""
        density = self._latent.density
        return density(*self._upper) / self.probability, -density(*self._lower) / self.probability

    def curvatures(self) -> Curvatures:
        """With scores a and b, these are a (a - f'/f), b (b - f'/f), and a b between the ends."""
        upper, lower = self.scores
        return Curvatures(
            upper * (upper - self._latent.log_slope(*self._upper)),
            lower * (lower - self._latent.log_slope(*self._lower)),
            upper * lower,
        )


@dataclass(frozen=True, eq=False)
class OrdinalLikelihood:
    """The likelihood of `count` ordered levels, each of which some row has.

    The coefficients are the count - 1 cut points, and then the slopes. `matrix` has no intercept.
    """

    matrix: ModelMatrix
    codes: Array
    count: int
    weights: Array
    offset: Array | float = 0.0
    latent: Latent = LOGISTIC

    def start(self) -> Array:
        """Return the coefficients that are best while every slope is zero."""
        shares = np.bincount(self.codes, self.weights, self.count) / self.weights.sum()
        return np.r_[self.latent.quantile(np.cumsum(shares)[:-1]), np.zeros(self.matrix.width)]

    def at(self, coef: Array) -> Evaluation:
        """Evaluate the likelihood. The loss is infinite if the cut points are out of order."""
        ends = self.ends(coef)
        is_ordered = (np.diff(coef[: self.count - 1]) > 0).all()
        loss = -float(self.weights @ np.log(ends.probability)) if is_ordered else np.inf
        return Evaluation(loss, lambda: self._score(ends), lambda: self.information(ends))

    def index_derivatives(self, coef: Array) -> tuple[Array, Array]:
        """Return each row's score and information for its index x'b."""
        ends = self.ends(coef)
        upper, lower, between = ends.curvatures()
        return -np.add(*ends.scores), upper + lower + 2 * between

    def ends(self, coef: Array) -> Ends:
        cuts = np.r_[-FAR, coef[: self.count - 1], FAR]
        index = self.matrix.dot(coef[self.count - 1 :]) + self.offset
        return Ends(self.latent, cuts[1:][self.codes] - index, cuts[self.codes] - index)

    def _score(self, ends: Ends) -> Array:
        """Return the gradient. A cut point ends one level and begins the next."""
        upper, lower = ends.scores
        cuts = self._by_level(upper)[:-1] + self._by_level(lower)[1:]
        return np.r_[cuts, -self.matrix.tdot(self.weights * (upper + lower))]

    def score_influence(self, ends: Ends) -> Influence:
        """Return each row's part of the gradient."""
        upper, lower = (self.weights * scores for scores in ends.scores)
        levels = ModelMatrix.lookup(self.codes, np.eye(self.count))
        cut_count = self.count - 1
        to_cuts, to_slopes = np.split(np.eye(cut_count + self.matrix.width), [cut_count])
        influence = Influence.of(upper, levels) @ (np.eye(self.count, cut_count) @ to_cuts)
        influence += Influence.of(lower, levels) @ (np.eye(self.count, cut_count, -1) @ to_cuts)
        if self.matrix.width:
            influence += Influence.of(-(upper + lower), self.matrix) @ to_slopes
        return influence

    def information(self, ends: Ends) -> Array:
        """Return minus the Hessian."""
        upper, lower, between = ends.curvatures()
        diagonal = self._by_level(upper)[:-1] + self._by_level(lower)[1:]
        beside = self._by_level(between)[1:-1]
        cuts = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
        by_upper = self.weights * (upper + between)
        by_lower = self.weights * (lower + between)
        mixed = -self.matrix.totals(by_upper, self.codes, self.count)[:-1]
        mixed -= self.matrix.totals(by_lower, self.codes, self.count)[1:]
        return np.block([[cuts, mixed], [mixed.T, self.matrix.gram(by_upper + by_lower)]])

    def _by_level(self, values: Array) -> Array:
        return np.bincount(self.codes, self.weights * values, self.count)


def ordinal_probabilities(cuts: Array, index: Array) -> Array:
    """Return each level's probability (levels x rows) in the ordered logit, at these x'b."""
    cumulative = special.expit(np.r_[-np.inf, cuts, np.inf][:, None] - index)
    return np.diff(cumulative, axis=0)
