"""Weights w g(x'lambda) that give known totals: calibration, and entropy balancing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import NormalEquations, factorise

MAX_STEPS = 100
SOLVED = 1e-11  # a total's error, in root mean squares of its column
CLOSE = 1e-8  # from here, a step that gains nothing is rounding error
REUSE_RATE = 0.1  # a Hessian is kept while it shrinks the errors this fast


class Infeasible(SvyCausalError):
    """No weights give the totals. `columns` marks those that are most to blame."""

    def __init__(self, columns: Array) -> None:
        super().__init__(columns)
        self.columns = columns


class _Factors(NamedTuple):
    values: Array  # g(u)
    slopes: Array  # g'(u)


class _Trial(NamedTuple):
    """The factors, their slopes and the loss at one value of the multipliers."""

    factors: Array
    slopes: Array
    loss: float


@dataclass(frozen=True)
class Distance:
    """The factor g(u) is exp(u) or 1 + u, held within the bounds."""

    exponential: bool = True
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def factors(self, index: Array) -> _Factors:
        """Return g and its derivative at each row's index u = x'lambda."""
        if self.exponential:
            unbounded = np.exp(np.minimum(index, 300))
            slopes = unbounded
        else:
            unbounded = 1 + index
            slopes = np.ones(len(index))
        if np.isinf(self.bounds).all():
            return _Factors(unbounded, slopes)
        bounded = unbounded.clip(*self.bounds)
        return _Factors(bounded, slopes * (bounded == unbounded))

    def integral(self, index: Array, factors: Array) -> Array:
        """Return G, with G' = g. The solution makes sum(w G) - lambda' totals least."""
        if not self.exponential:
            return factors * (index + 1 - factors / 2)
        if np.isinf(self.bounds).all():
            return factors
        return factors * (1 + index - np.log(np.maximum(factors, 1e-300)))


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A solution. `hessian` is X' diag(w g') X at the solution, or for a refit near it."""

    multipliers: Array
    factors: Array
    slopes: Array
    hessian: NormalEquations


def calibrate_weights(
    matrix: ModelMatrix,
    weights: Array,
    totals: Array,
    distance: Distance,
    start: Calibrated | None = None,
) -> Calibrated:
    """Solve X'(w g) = totals by Newton's method. With `start`, the weights may be negative."""
    total_weight = weights.sum()
    first_hessian = factorise(matrix, weights) if start is None else start.hessian
    scale = np.sqrt(np.abs(total_weight)) * first_hessian.lengths
    if (unreachable := first_hessian.undetermined(totals / total_weight)).any():
        raise Infeasible(unreachable)
    multipliers = np.zeros(matrix.width) if start is None else start.multipliers
    hessian = first_hessian
    is_fresh = start is None  # whether the Hessian is the one at the present multipliers
    previous_error = np.inf

    def evaluate(multipliers: Array) -> _Trial:
        index = matrix.dot(multipliers)
        factors, slopes = distance.factors(index)
        loss = weights @ distance.integral(index, factors) - multipliers @ totals
        return _Trial(factors, slopes, loss)

    factors, slopes, loss = evaluate(multipliers)
    for _ in range(MAX_STEPS):
        shortfall = totals - matrix.tdot(weights * factors)
        error = np.abs(shortfall / scale).max()
        if error < SOLVED or previous_error <= error < CLOSE:
            if start is None and not is_fresh:
                hessian = factorise(matrix, weights * slopes, first_hessian.kept)
            return Calibrated(multipliers, factors, slopes, hessian)
        if error > REUSE_RATE * previous_error:
            # Rows at a bound keep a trace of weight, so that the equations keep their rank.
            hessian = factorise(matrix, weights * np.maximum(slopes, 1e-9), first_hessian.kept)
        step = hessian.solve(shortfall)
        is_fresh = False
        previous_error = error
        for _ in range(50):  # halve the step until the loss is no worse
            factors, slopes, new_loss = evaluate(multipliers + step)
            if new_loss <= loss + 1e-13 * (abs(loss) + abs(total_weight)):
                break
            step = step / 2
        multipliers = multipliers + step
        loss = new_loss
        if not np.isfinite(loss):
            break
        if np.abs(multipliers * first_hessian.lengths).max() > 1e8 * abs(total_weight) ** 0.5:
            break  # the multipliers are running away
    blame = np.abs(shortfall / scale)
    raise Infeasible(blame > blame.max() / 4)
