"""How a variable of a formula changes with one numeric column: its derivative, and its jumps."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from svycausal.formula.evaluate import Evaluator
from svycausal.formula.learned import State
from svycausal.formula.syntax import COMPARISONS, Call, Chain, Name, Node, Variable, walk
from svycausal.formula.values import Basis, Factor
from svycausal.numerics.arrays import Array

EPSILON = float(np.finfo(float).eps)
FIRST_STEP = 1e-3  # of a value's distance from the median, plus the column's spread
NARROWER = 3**-0.5  # irrational, so that two rounded differences do not agree by chance
SHRINKAGE = 16
LEAST_STEP = 1e-12  # of the value itself
AGREED = 1e-6  # the differences at a step and at a narrower one are this close
DISAGREED = 0.01  # if they are never this close, there is no derivative
JUMP = 1e-6  # of the variable's spread
BISECTIONS = 80
ROWS_TO_SEARCH = 500

_STEP_OPERATORS = (*COMPARISONS, "&", "|", "%in%", "in", "not in", "%/%")
_STEP_FUNCTIONS = (
    "floor", "ceiling", "ceil", "trunc", "round", "rint", "sign", "signbit", "heaviside",
    "as.integer", "cut", "floor_divide", "!", "isin", "between", "greater", "greater_equal",
    "less", "less_equal", "equal", "not_equal", "logical_and", "logical_or", "logical_not",
    "logical_xor", "is.na", "isna", "isnan", "is.finite", "isfinite",
)  # fmt: skip


def is_call(node: Node, functions: Collection[str]) -> bool:
    """The node may name one of the functions with or without its package."""
    return isinstance(node, Call) and (
        node.function.removeprefix("np.").rpartition("::")[2] in functions
    )


@dataclass(frozen=True, eq=False)
class Curve:
    """This is a variable as a function of the column `name`, whose values are `x`.

    Each row of `frame` keeps its other columns, and `states` keep the fitted knots and centres.
    """

    variable: Variable
    frame: pd.DataFrame
    name: str
    x: Array
    states: dict[Node, State]

    def at(self, rows: Array, x: Array) -> Array:
        """The result has a row for each of `rows`, and a column for each of the variable's."""
        used = [name for name in self.variable.columns if name in self.frame]
        frame = self.frame[used].take(rows)
        frame[self.name] = x
        value = Evaluator(frame, states=self.states, notices=[])(self.variable)
        if isinstance(value, Basis):
            return value.columns
        return (value.codes if isinstance(value, Factor) else value)[:, None]

    def derivative(self) -> Array:
        """Each row's step shrinks until its central difference settles, or else it gets NaN.

        No one step would do: log(x) needs one below x, and x + 1 one above its rounding error.
        A row exactly at a kink gets the mean of the two slopes.
        """
        x, rows = self.x, np.flatnonzero(~np.isnan(self.x))
        if isinstance(self.variable.node, Name):
            return np.ones((len(x), 1))
        spread = _spread(x)
        step = FIRST_STEP * (np.abs(x - np.nanmedian(x)) + spread)
        step = np.maximum(step, 16 * np.spacing(np.abs(x)))
        least = LEAST_STEP * np.where(x == 0, spread, np.abs(x))
        first = self._differences(rows, step[rows])
        best, errors = np.zeros((len(x), first.slope.shape[1])), np.zeros(len(x))
        # A slope of zero, as of x^3 at 0, has settled once its gap is small beside the first one.
        floor = np.zeros(len(x))
        floor[rows] = 1e-3 * np.nan_to_num(first.gap, posinf=0)
        best[rows], errors[rows] = first.slope, first.error(floor[rows])
        was_flat = np.zeros(len(x), dtype=bool)
        was_flat[rows] = first.has_flat_side
        while len(rows := rows[(errors[rows] > AGREED) & (step[rows] > SHRINKAGE * least[rows])]):
            step[rows] /= SHRINKAGE
            found = self._differences(rows, step[rows])
            error = found.error(floor[rows])
            # A curve that only now looks flat has lost the step to rounding.
            is_lost = ~was_flat[rows] & ~found.slope.any(axis=1) & (errors[rows] < DISAGREED)
            better = (error < errors[rows]) & ~is_lost
            best[rows[better]], errors[rows[better]] = found.slope[better], error[better]
            rows = rows[~is_lost]
        return np.where(errors[:, None] < DISAGREED, best, np.nan)

    def _differences(self, rows: Array, step: Array) -> _Differences:
        points = [self.x[rows] + share * step for share in (-1, -NARROWER, NARROWER, 1)]
        lowest, low, high, highest = (self.at(rows, each) for each in points)
        with np.errstate(all="ignore"):
            wide = (highest - lowest) / (points[3] - points[0])[:, None]
            narrow = (high - low) / (points[2] - points[1])[:, None]
            rounding = 8 * EPSILON * np.abs(high) / step[:, None]
            return _Differences(
                slope=narrow + (narrow - wide) / 2,  # Richardson's extrapolation
                gap=np.maximum(np.abs(narrow - wide) - rounding, 0).max(axis=1),
                has_flat_side=(lowest == low).all(axis=1) | (highest == high).all(axis=1),
            )

    def jumps(self) -> bool:
        """The variable jumps if it differs across a point where one of its step functions does.

        So I(x * (x > 40)) jumps, and I((x - 40) * (x > 40)) does not.
        """
        steps = [
            Variable(node, self.variable.label) for node in _step_functions(self.variable.node)
        ]
        steps = [each for each in steps if self.name in each.columns]
        if not steps:
            return False
        known = np.flatnonzero(~np.isnan(self.x))
        values = self.at(known, self.x[known])
        tolerance = JUMP * np.array([_spread(column) for column in values.T])
        for variable in steps:
            step_function = replace(self, variable=variable)
            kinds = (self.x[known], values[:, 0], step_function.at(known, self.x[known])[:, 0])
            rows = known[np.unique(np.concatenate([_rows_across(each) for each in kinds]))]
            for end in (np.nanmin(self.x), np.nanmax(self.x)):
                switching, *sides = step_function._switches(rows, end)
                if not len(switching):
                    continue
                before, after = (self.at(switching, side) for side in sides)
                with np.errstate(invalid="ignore"):
                    if (np.abs(after - before) > tolerance + 1e3 * EPSILON * np.abs(before)).any():
                        return True
        return False

    def _switches(self, rows: Array, end: float) -> tuple[Array, Array, Array]:
        """Some rows change value on the way to `end`. Bisection finds both sides of the step."""
        near, far = self.x[rows], np.full(len(rows), end)
        start = self.at(rows, near)[:, 0]
        changes = self.at(rows, far)[:, 0] != start
        rows, near, far, start = (each[changes] for each in (rows, near, far, start))
        for _ in range(BISECTIONS if len(rows) else 0):
            middle = (near + far) / 2
            is_same = self.at(rows, middle)[:, 0] == start
            near, far = np.where(is_same, middle, near), np.where(is_same, far, middle)
        return rows, near, far


@dataclass(frozen=True, eq=False)
class _Differences:
    """`gap` is how far the central differences at a step and at a narrower one lie apart."""

    slope: Array
    gap: Array
    has_flat_side: Array

    def error(self, floor: Array) -> Array:
        with np.errstate(all="ignore"):
            relative = np.where(
                self.gap == 0, 0, self.gap / (np.abs(self.slope).max(axis=1) + floor)
            )
        return np.where(np.isfinite(relative), relative, np.inf)


def _step_functions(root: Node) -> Iterator[Node]:
    """These are the piecewise constant expressions at whose steps the root could jump."""
    for node in walk(root):
        if isinstance(node, Chain):
            for k, (symbol, operand) in enumerate(node.links):
                # A remainder jumps where the quotient does.
                if symbol in (*_STEP_OPERATORS, "%%"):
                    link = "%/%" if symbol == "%%" else symbol, operand
                    yield Chain(node.first, (*node.links[:k], link))
        elif isinstance(node, Call):
            if is_call(node, _STEP_FUNCTIONS):
                yield node
            elif is_call(node, ("mod", "remainder", "fmod")):
                yield Call("np.floor_divide", node.args)
            elif is_call(node, ("ifelse", "where")):
                yield Call("!", (dict(node.keywords).get("test") or node.args[0],))


def _rows_across(values: Array) -> Array:
    """The positions have distinct values, evenly spread from the least to the greatest."""
    first = np.unique(values, return_index=True)[1]
    return first[np.linspace(0, len(first) - 1, min(len(first), ROWS_TO_SEARCH)).astype(int)]


def _spread(values: Array) -> float:
    """This is the median distance from the median, which neither a heap nor a long tail upsets."""
    distances = np.abs(values - np.nanmedian(values))
    return float(np.median(distances[distances > 0])) if (distances > 0).any() else 0.0
