"""The ordered logit, P(y <= j) = F(cut_j - x'b), where F is the logistic distribution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from svycausal.numerics.arrays import Array
from svycausal.numerics.likelihood import Evaluation
from svycausal.numerics.matrix import ModelMatrix


class _Bounds(NamedTuple):
    """F at the upper and the lower end of each row's own level, and that level's probability."""

    upper: Array
    lower: Array
    probability: Array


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

    def start(self) -> Array:
        """Return the coefficients that are best while every slope is zero."""
        shares = np.bincount(self.codes, self.weights, self.count) / self.weights.sum()
        return np.r_[logit(np.cumsum(shares)[:-1]), np.zeros(self.matrix.width)]

    def at(self, coef: Array) -> Evaluation:
        """Evaluate the likelihood. The loss is infinite if the cut points are out of order."""
        bounds = self._bounds(coef)
        is_ordered = (np.diff(coef[: self.count - 1]) > 0).all()
        loss = -float(self.weights @ np.log(bounds.probability)) if is_ordered else np.inf
        return Evaluation(loss, lambda: self._score(bounds), lambda: self._information(bounds))

    def index_derivatives(self, coef: Array) -> tuple[Array, Array]:
        """Return each row's score and information for its index x'b."""
        upper, lower, _ = self._bounds(coef)
        return upper + lower - 1, _density(upper) + _density(lower)

    def _bounds(self, coef: Array) -> _Bounds:
        cuts = np.r_[-np.inf, coef[: self.count - 1], np.inf]
        index = self.matrix.dot(coef[self.count - 1 :]) + self.offset
        upper = expit(cuts[self.codes + 1] - index)
        lower_end = cuts[self.codes] - index
        # F(a) - F(b) = F(a) F(-b) (1 - exp(b - a)), which does not cancel in either tail.
        widths = -np.expm1(-np.abs(np.diff(cuts)))
        probability = upper * expit(-lower_end) * widths[self.codes]
        return _Bounds(upper, expit(lower_end), np.maximum(probability, 1e-300))

    def _score(self, bounds: _Bounds) -> Array:
        """Return the gradient. A cut point ends one level and begins the next."""
        upper, lower, probability = bounds
        by_upper = self._by_level(_density(upper) / probability)[:-1]
        by_lower = self._by_level(_density(lower) / probability)[1:]
        return np.r_[by_upper - by_lower, self.matrix.tdot(self.weights * (upper + lower - 1))]

    def _information(self, bounds: _Bounds) -> Array:
        """Return minus the Hessian.

        With densities f at a row's two ends, and c = f_upper f_lower / P^2, minus the second
        derivatives of log P in those ends are f_upper + c, f_lower + c, and -c between them.
        """
        upper = _density(bounds.upper)
        lower = _density(bounds.lower)
        coupling = (upper / bounds.probability) * (lower / bounds.probability)
        diagonal = self._by_level(upper + coupling)[:-1] + self._by_level(lower + coupling)[1:]
        beside = -self._by_level(coupling)[1:-1]
        cuts = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
        mixed = -self.matrix.totals(self.weights * upper, self.codes, self.count)[:-1]
        mixed -= self.matrix.totals(self.weights * lower, self.codes, self.count)[1:]
        slopes = self.matrix.gram(self.weights * (upper + lower))
        return np.block([[cuts, mixed], [mixed.T, slopes]])

    def _by_level(self, values: Array) -> Array:
        return np.bincount(self.codes, self.weights * values, self.count)


def ordinal_probabilities(cuts: Array, index: Array) -> Array:
    """Return each level's probability (levels x rows) at these values of x'b."""
    cumulative = expit(np.r_[-np.inf, cuts, np.inf][:, None] - index)
    return np.diff(cumulative, axis=0)


def _density(cumulative: Array) -> Array:
    """Return the logistic density where the distribution function has these values."""
    return cumulative * (1 - cumulative)
