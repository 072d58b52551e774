"""How a variable of a formula changes with one numeric column: its derivative, and its jumps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from svycausal.formula.evaluate import Evaluator
from svycausal.formula.learned import State
from svycausal.formula.syntax import COMPARISONS, Call, Chain, Name, Node, Variable, is_call, walk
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


@dataclass(frozen=True, eq=False)
class Curve:
    """A variable as a function of the column `name`, whose values are `x`.

    Each row of `frame` keeps its other columns, and `states` keep the fitted knots and centres.
    """

    variable: Variable
    frame: pd.DataFrame
    name: str
    x: Array
    states: dict[Node, State]

    def at(self, rows: Array, x: Array) -> Array:
        """Evaluate the variable in `rows` with the column set to `x`: rows x its columns."""
        used = [name for name in self.variable.columns if name in self.frame]
        frame = self.frame[used].take(rows)
        frame[self.name] = x
        value = Evaluator(frame, states=self.states, notices=[])(self.variable)
        if isinstance(value, Basis):
            return value.columns
        if isinstance(value, Factor):
            return value.codes[:, None]
        return value[:, None]

    def derivative(self) -> Array:
        """Return each row's derivative, or NaN where it has none.

        Each row's step shrinks until its central difference settles. No one step would do:
        log(x) needs one below x, and x + 1 one above its rounding error. A row exactly at a kink
        gets the mean of the two slopes.
        """
        x = self.x
        rows = np.flatnonzero(~np.isnan(x))
        if isinstance(self.variable.node, Name):
            return np.ones((len(x), 1))
        spread = _spread(x)
        step = FIRST_STEP * (np.abs(x - np.nanmedian(x)) + spread)
        step = np.maximum(step, 16 * np.spacing(np.abs(x)))
        least_step = LEAST_STEP * np.where(x == 0, spread, np.abs(x))
        first = self._differences(rows, step[rows])
        # A slope of zero, as of x^3 at 0, has settled once its gap is small beside the first one.
        floor = np.zeros(len(x))
        floor[rows] = 1e-3 * np.nan_to_num(first.gap, posinf=0)
        best_slopes = np.zeros((len(x), first.slope.shape[1]))
        best_slopes[rows] = first.slope
        best_errors = np.zeros(len(x))
        best_errors[rows] = first.error(floor[rows])
        was_flat = np.zeros(len(x), dtype=bool)
        was_flat[rows] = first.has_flat_side
        while True:
            is_unsettled = best_errors[rows] > AGREED
            can_shrink = step[rows] > SHRINKAGE * least_step[rows]
            rows = rows[is_unsettled & can_shrink]
            if not len(rows):
                break
            step[rows] /= SHRINKAGE
            finer = self._differences(rows, step[rows])
            errors = finer.error(floor[rows])
            # A curve that only now looks flat has lost the step to rounding.
            is_lost = ~was_flat[rows] & ~finer.slope.any(axis=1) & (best_errors[rows] < DISAGREED)
            is_better = (errors < best_errors[rows]) & ~is_lost
            best_slopes[rows[is_better]] = finer.slope[is_better]
            best_errors[rows[is_better]] = errors[is_better]
            rows = rows[~is_lost]
        return np.where(best_errors[:, None] < DISAGREED, best_slopes, np.nan)

    def _differences(self, rows: Array, step: Array) -> _Differences:
        """Take the rows' central differences at `step`, and at a narrower step."""
        points = [self.x[rows] + share * step for share in (-1, -NARROWER, NARROWER, 1)]
        x_lowest, x_low, x_high, x_highest = points
        lowest, low, high, highest = (self.at(rows, x) for x in points)
        with np.errstate(all="ignore"):
            wide = (highest - lowest) / (x_highest - x_lowest)[:, None]
            narrow = (high - low) / (x_high - x_low)[:, None]
            rounding = 8 * EPSILON * np.abs(high) / step[:, None]
            return _Differences(
                slope=narrow + (narrow - wide) / 2,  # Richardson's extrapolation
                gap=np.maximum(np.abs(narrow - wide) - rounding, 0).max(axis=1),
                has_flat_side=(lowest == low).all(axis=1) | (highest == high).all(axis=1),
            )

    def jumps(self) -> bool:
        """Tell whether the variable differs across a point where one of its step functions does.

        So I(x * (x > 40)) jumps, and I((x - 40) * (x > 40)) does not.
        """
        step_curves = []
        for node in _step_functions(self.variable.node):
            step_variable = Variable(node, self.variable.label)
            if self.name in step_variable.columns:
                step_curves.append(replace(self, variable=step_variable))
        if not step_curves:
            return False
        known = np.flatnonzero(~np.isnan(self.x))
        x = self.x[known]
        values = self.at(known, x)
        tolerance = JUMP * np.array([_spread(column) for column in values.T])
        for step_curve in step_curves:
            # Search rows that span the column, the variable and the step function.
            spanned = (x, values[:, 0], step_curve.at(known, x)[:, 0])
            positions = np.concatenate([_rows_across(series) for series in spanned])
            rows = known[np.unique(positions)]
            for end in (np.nanmin(self.x), np.nanmax(self.x)):
                steps = step_curve._locate_steps(rows, end)
                if not len(steps.rows):
                    continue
                before = self.at(steps.rows, steps.x_before)
                after = self.at(steps.rows, steps.x_after)
                with np.errstate(invalid="ignore"):
                    if (np.abs(after - before) > tolerance + 1e3 * EPSILON * np.abs(before)).any():
                        return True
        return False

    def _locate_steps(self, rows: Array, end: float) -> _Steps:
        """Find the rows whose value changes on the way to `end`, and bisect to a step of each."""
        near = self.x[rows]
        far = np.full(len(rows), end)
        start_value = self.at(rows, near)[:, 0]
        changes = self.at(rows, far)[:, 0] != start_value
        rows = rows[changes]
        near, far = near[changes], far[changes]
        start_value = start_value[changes]
        if not len(rows):
            return _Steps(rows, near, far)
        for _ in range(BISECTIONS):
            middle = (near + far) / 2
            is_same = self.at(rows, middle)[:, 0] == start_value
            near = np.where(is_same, middle, near)
            far = np.where(is_same, far, middle)
        return _Steps(rows, near, far)


class _Steps(NamedTuple):
    """The rows in which a step function steps, and the column's values on both sides of it."""

    rows: Array
    x_before: Array
    x_after: Array


@dataclass(frozen=True, eq=False)
class _Differences:
    """The rows' slopes, from central differences at a step and at a narrower one.

    `gap` is how far those two differences lie apart.
    """

    slope: Array
    gap: Array
    has_flat_side: Array

    def error(self, floor: Array) -> Array:
        """Return the gap as a share of |slope| + `floor`, or infinity where that is undefined."""
        with np.errstate(all="ignore"):
            relative = np.where(
                self.gap == 0, 0, self.gap / (np.abs(self.slope).max(axis=1) + floor)
            )
        return np.where(np.isfinite(relative), relative, np.inf)


def _step_functions(root: Node) -> Iterator[Node]:
    """Yield the piecewise constant expressions at whose steps the root could jump."""
    for node in walk(root):
        if isinstance(node, Chain):
            for k, (symbol, operand) in enumerate(node.links):
                # A remainder jumps where the quotient does.
                if symbol in (*_STEP_OPERATORS, "%%"):
                    step_symbol = "%/%" if symbol == "%%" else symbol
                    yield Chain(node.first, (*node.links[:k], (step_symbol, operand)))
        elif isinstance(node, Call):
            if is_call(node, _STEP_FUNCTIONS):
                yield node
            elif is_call(node, ("mod", "remainder", "fmod")):
                yield Call("np.floor_divide", node.args)
            elif is_call(node, ("ifelse", "where")):
                condition = dict(node.keywords).get("test") or node.args[0]
                yield Call("!", (condition,))


def _rows_across(values: Array) -> Array:
    """Return positions with distinct values, evenly spread from the least to the greatest."""
    _, positions = np.unique(values, return_index=True)
    count = min(len(positions), ROWS_TO_SEARCH)
    return positions[np.linspace(0, len(positions) - 1, count).astype(int)]


def _spread(values: Array) -> float:
    """Return the median of the nonzero distances from the median.

    Neither a heap nor a long tail upsets it.
    """
    distances = np.abs(values - np.nanmedian(values))
    return float(np.median(distances[distances > 0])) if (distances > 0).any() else 0.0
