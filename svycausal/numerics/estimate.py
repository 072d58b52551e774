"""Estimates that carry their influence through arithmetic, by the chain rule."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from svycausal.numerics.arrays import Array, Positions
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix

Operand: TypeAlias = "Estimate | Array | float"


@dataclass(frozen=True, eq=False)
class Estimate:
    """A vector of k estimates and each row's influence on them. Length one broadcasts.

    `axes` lays the vector out as a grid, such as outcome x group, with the last axis running
    fastest. Arithmetic between two grids matches their axes by name.

    `magnitude` is the size of the numbers that each estimate was computed from, in its own units.
    Rounding error is proportional to it, so it adds up where values cancel. Zero means unknown.
    """

    value: Array
    influence: Influence
    axes: Mapping[str, int] = field(default_factory=dict)
    magnitude: Array | float = 0.0

    __array_ufunc__ = None  # so that `array * estimate` comes to __rmul__

    @classmethod
    def fixed(cls, value: Array | float) -> Estimate:
        """Return constants as an estimate, on which no row has any influence."""
        values = np.atleast_1d(np.asarray(value, dtype=float))
        return cls(values, Influence(len(values)))

    @classmethod
    def of_itself(cls, value: Array, axes: Mapping[str, int]) -> Estimate:
        """Return an estimate whose influence is the identity matrix.

        The influence of any function of it is then that function's Jacobian.
        """
        return cls(value, Influence.from_array(np.eye(len(value))), axes)

    def __len__(self) -> int:
        return len(self.value)

    @property
    def magnitudes(self) -> Array:
        """The magnitude of each estimate."""
        return self.magnitude + np.zeros(len(self.value))

    def along(self, axis: str) -> Estimate:
        """Return the estimates as a grid with this one axis."""
        return replace(self, axes={axis: len(self)})

    def at(self, **positions: int | Sequence[int]) -> Estimate:
        """Return the estimates at some positions on the named axes. An integer drops its axis."""
        grid = self._grid()
        axes = dict(self.axes)
        for axis, chosen in positions.items():
            grid = grid.take(chosen, axis=list(axes).index(axis))
            if isinstance(chosen, int):
                del axes[axis]
            else:
                axes[axis] = len(chosen)
        return replace(self[grid.ravel()], axes=axes)

    def ordered(self, *axes: str) -> Estimate:
        """Return the same grid with its axes in this order."""
        return self._spread({axis: self.axes[axis] for axis in axes})

    def sum(self, axis: str | None = None) -> Estimate:
        """Return the sums over one named axis, or the sum of all the estimates."""
        if axis is None:
            return self @ np.ones(len(self))
        shape = tuple(self.axes.values())
        position = list(self.axes).index(axis)

        def summed(rows: Array) -> Array:
            return rows.reshape(-1, *shape).sum(axis=position + 1).reshape(len(rows), -1)

        axes = {name: size for name, size in self.axes.items() if name != axis}
        value, magnitude = summed(np.array([self.value, self.magnitudes]))
        return Estimate(value, self.influence.mapped(summed), axes, magnitude)

    def _grid(self) -> Array:
        """Return each estimate's position in the vector, in the shape of the grid."""
        return np.arange(len(self)).reshape(tuple(self.axes.values()))

    def _spread(self, axes: Mapping[str, int]) -> Estimate:
        """Return the estimates on a grid with these axes, repeated along any new ones."""
        if list(axes) == list(self.axes):
            return self
        order = [list(self.axes).index(axis) for axis in axes if axis in self.axes]
        grid = self._grid().transpose(order)
        grid = grid.reshape([self.axes.get(axis, 1) for axis in axes])
        return replace(self[np.broadcast_to(grid, tuple(axes.values())).ravel()], axes=axes)

    def _aligned(self, operand: Operand) -> tuple[Estimate, Estimate]:
        """Return both operands as estimates, on one grid if they both have axes."""
        other = operand if isinstance(operand, Estimate) else Estimate.fixed(operand)
        if not (self.axes and other.axes):
            return self, other
        axes = {**self.axes, **other.axes}
        return self._spread(axes), other._spread(axes)

    def chain(self, value: Array, slope: Array | float) -> Estimate:
        """Return a function of each estimate, given the function's value and slope."""
        slopes = np.broadcast_to(slope, value.shape)
        influence = self.influence.mapped(lambda loading: loading * slopes)
        return Estimate(value, influence, self.axes, self.magnitude * np.abs(slopes))

    def _binary(
        self, other: Estimate, value: Array, left: Array | float, right: Array | float
    ) -> Estimate:
        """Return a function of two estimates, given its value and its slope in each."""
        through_self = self.chain(value, left)
        through_other = other.chain(value, right)
        return Estimate(
            value,
            through_self.influence + through_other.influence,
            self.axes or other.axes,
            through_self.magnitude + through_other.magnitude,
        )

    def plus_influence(self, influence: Influence) -> Estimate:
        """Return the same values with a further term in their influence."""
        return replace(self, influence=self.influence + influence)

    def __add__(self, operand: Operand) -> Estimate:
        x, y = self._aligned(operand)
        return x._binary(y, x.value + y.value, 1, 1)

    __radd__ = __add__

    def __sub__(self, operand: Operand) -> Estimate:
        x, y = self._aligned(operand)
        return x._binary(y, x.value - y.value, 1, -1)

    def __rsub__(self, operand: Array | float) -> Estimate:
        return Estimate.fixed(operand) - self

    def __neg__(self) -> Estimate:
        return self.chain(-self.value, -1)

    def __mul__(self, operand: Operand) -> Estimate:
        x, y = self._aligned(operand)
        return x._binary(y, x.value * y.value, y.value, x.value)

    __rmul__ = __mul__

    def __truediv__(self, operand: Operand) -> Estimate:
        x, y = self._aligned(operand)
        with np.errstate(divide="ignore", invalid="ignore"):  # the guards name the cause
            ratio = x.value / y.value
            return x._binary(y, ratio, 1 / y.value, -ratio / y.value)

    def __rtruediv__(self, operand: Array | float) -> Estimate:
        return Estimate.fixed(operand) / self

    def __pow__(self, operand: Operand) -> Estimate:
        """Return x^y, whose slopes are y x^(y - 1) in x, and x^y log(x) in y."""
        x, y = self._aligned(operand)
        power = x.value**y.value
        slope_in_x = y.value * x.value ** np.where(y.value == 0, 0, y.value - 1)
        # A fixed exponent needs no slope, and its base may be negative.
        slope_in_y = _slope_in_exponent(x.value, power) if isinstance(operand, Estimate) else 0.0
        return x._binary(y, power, slope_in_x, slope_in_y)

    def __rpow__(self, operand: Array | float) -> Estimate:
        base, exponent = Estimate.fixed(operand)._aligned(self)
        power = base.value**exponent.value
        return base._binary(exponent, power, 0.0, _slope_in_exponent(base.value, power))

    def __matmul__(self, matrix: Array) -> Estimate:
        return Estimate(
            np.atleast_1d(self.value @ matrix),
            self.influence @ matrix,
            magnitude=np.nan_to_num(self.magnitudes) @ np.abs(matrix),
        )

    def __rmatmul__(self, matrix: Array) -> Estimate:
        return self @ np.transpose(matrix)

    def __getitem__(self, positions: Positions) -> Estimate:
        chosen = np.atleast_1d(np.arange(len(self))[positions])
        return Estimate(
            self.value[chosen], self.influence.columns(chosen), magnitude=self.magnitudes[chosen]
        )

    def log(self) -> Estimate:
        with np.errstate(divide="ignore", invalid="ignore"):  # the guards name the cause
            slope = np.where(self.value == 0, np.nan, 1 / self.value)
            return self.chain(np.log(self.value), slope)

    def exp(self) -> Estimate:
        exponential = np.exp(self.value)
        return self.chain(exponential, exponential)


def stack(estimates: Sequence[Estimate], axis: str | None = None) -> Estimate:
    """Join estimates into one vector with their joint influence. `axis` names the list's axis."""
    value = np.concatenate([np.empty(0), *(estimate.value for estimate in estimates)])
    joint = Influence(len(value))
    start = 0
    for estimate in estimates:
        for source, loading in estimate.influence.loadings.items():
            if source not in joint.loadings:
                joint.loadings[source] = np.zeros((len(loading), len(value)))
            joint.loadings[source][:, start : start + len(estimate)] = loading
        start += len(estimate)
    axes = {axis: len(estimates), **estimates[0].axes} if axis else {}
    magnitude = np.concatenate([np.empty(0), *(estimate.magnitudes for estimate in estimates)])
    return Estimate(value, joint, axes, magnitude)


def total(weights: Array, values: Array | ModelMatrix | None = None) -> Estimate:
    """Return the weighted column sums or, without `values`, the sum of the weights."""
    if not isinstance(values, ModelMatrix):
        values = ModelMatrix.of(np.ones(len(weights)) if values is None else values)
    sums = values.tdot(weights)
    return Estimate(sums, Influence.of(weights, values), magnitude=np.abs(sums))


def mean(weights: Array, values: Array | ModelMatrix) -> Estimate:
    """Return the weighted column means."""
    if isinstance(values, ModelMatrix):
        return total(weights, values) / total(weights)
    shares = weights / weights.sum()
    centre = np.atleast_1d(shares @ values)
    influence = Influence.of(shares, ModelMatrix.of(values - centre))
    return Estimate(centre, influence, magnitude=np.abs(centre))


def totals_by(groups: Array, count: int, weights: Array) -> Estimate:
    """Return the sum of the weights in each of `count` groups, given each row's group."""
    return total(weights, ModelMatrix.lookup(groups, np.eye(count)))


def means_by(groups: Array, count: int, weights: Array, values: Array) -> Estimate:
    """Return the weighted mean in each of `count` groups; NaN in one without weight."""
    sizes = np.bincount(groups, weights, count)
    sizes = np.where(sizes != 0, sizes, np.nan)
    centres = np.bincount(groups, weights * values, count) / sizes
    scores = weights * (values - centres[groups]) / sizes[groups]
    influence = Influence.of(scores, ModelMatrix.lookup(groups, np.eye(count)))
    return Estimate(centres, influence, magnitude=np.abs(centres))


def _slope_in_exponent(base: Array, power: Array) -> Array:
    """Return x^y log(x), the slope of x^y in y. It is 0 where x^y is, as 0^y stays 0."""
    return power * np.log(np.where(power == 0, 1, base))
