"""Estimates that carry their influence through arithmetic, by the chain rule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from svycausal.numerics.arrays import Array
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix


@dataclass(frozen=True, eq=False)
class Estimate:
    """A vector of k estimates and each row's influence on them. Length one broadcasts."""

    value: Array
    influence: Influence

    __array_ufunc__ = None  # so that `array * estimate` comes to __rmul__

    @classmethod
    def fixed(cls, value: Any) -> Estimate:
        value = np.atleast_1d(np.asarray(value, dtype=float))
        return cls(value, Influence(len(value)))

    def __len__(self) -> int:
        return len(self.value)

    def _chain(self, value: Array, slope: Array | float) -> Estimate:
        slope = np.broadcast_to(slope, value.shape)
        return Estimate(value, self.influence.mapped(lambda loading: loading * slope))

    def _binary(self, other: Estimate, value: Array, left: Any, right: Any) -> Estimate:
        return self._chain(value, left).plus_influence(other._chain(value, right).influence)

    def plus_influence(self, influence: Influence) -> Estimate:
        return Estimate(self.value, self.influence + influence)

    def __add__(self, other: Any) -> Estimate:
        other = _as_estimate(other)
        return self._binary(other, self.value + other.value, 1, 1)

    def __sub__(self, other: Any) -> Estimate:
        other = _as_estimate(other)
        return self._binary(other, self.value - other.value, 1, -1)

    def __rsub__(self, other: Any) -> Estimate:
        return _as_estimate(other) - self

    def __mul__(self, other: Any) -> Estimate:
        other = _as_estimate(other)
        return self._binary(other, self.value * other.value, other.value, self.value)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Estimate:
        other = _as_estimate(other)
        ratio = self.value / other.value
        return self._binary(other, ratio, 1 / other.value, -ratio / other.value)

    def __matmul__(self, matrix: Array) -> Estimate:
        return Estimate(np.atleast_1d(self.value @ matrix), self.influence @ matrix)

    def __getitem__(self, positions: Any) -> Estimate:
        chosen = np.atleast_1d(np.arange(len(self))[positions])
        return Estimate(self.value[chosen], self.influence.mapped(lambda m: m[:, chosen]))

    def sum(self) -> Estimate:
        return self @ np.ones(len(self))

    def log(self) -> Estimate:
        return self._chain(np.log(self.value), 1 / self.value)


def _as_estimate(value: Any) -> Estimate:
    return value if isinstance(value, Estimate) else Estimate.fixed(value)


def stack(estimates: Sequence[Estimate]) -> Estimate:
    """One long estimate, whose covariance is the joint one."""
    value = np.concatenate([estimate.value for estimate in estimates])
    joint, start = Influence(len(value)), 0
    for estimate in estimates:
        for source, loading in estimate.influence.loadings.items():
            if source not in joint.loadings:
                joint.loadings[source] = np.zeros((len(loading), len(value)))
            joint.loadings[source][:, start : start + len(estimate)] = loading
        start += len(estimate)
    return Estimate(value, joint)


def total(weights: Array, values: Array | ModelMatrix | None = None) -> Estimate:
    """Weighted column sums, or the sum of the weights."""
    if not isinstance(values, ModelMatrix):
        values = ModelMatrix.of(np.ones(len(weights)) if values is None else values)
    return Estimate(values.tdot(weights), Influence.of(weights, values))


def mean(weights: Array, values: Array | ModelMatrix) -> Estimate:
    """Weighted column means."""
    if isinstance(values, ModelMatrix):
        return total(weights, values) / total(weights)
    shares = weights / weights.sum()
    centre = np.atleast_1d(shares @ values)
    return Estimate(centre, Influence.of(shares, ModelMatrix.of(values - centre)))


def totals_by(groups: Array, count: int, weights: Array) -> Estimate:
    """The sum of weights in each group."""
    return total(weights, ModelMatrix.lookup(groups, np.eye(count)))


def means_by(groups: Array, count: int, weights: Array, values: Array) -> Estimate:
    """The weighted mean of a vector in each group; NaN in a group without weight."""
    sizes = np.bincount(groups, weights, count)
    sizes = np.where(sizes != 0, sizes, np.nan)
    centres = np.bincount(groups, weights * values, count) / sizes
    scores = weights * (values - centres[groups]) / sizes[groups]
    return Estimate(centres, Influence.of(scores, ModelMatrix.lookup(groups, np.eye(count))))
