"""Weights w g(x'lambda) that give known totals: calibration, and entropy balancing."""

from __future__ import annotations

from dataclasses import dataclass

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


@dataclass(frozen=True)
class Distance:
    """The factor g(u) is exp(u) or 1 + u, held within the bounds."""

    exponential: bool = True
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def factors(self, index: Array) -> tuple[Array, Array]:
        """g, and its derivative."""
        free = np.exp(np.minimum(index, 300)) if self.exponential else 1 + index
        slopes = free if self.exponential else np.ones(len(index))
        if np.isinf(self.bounds).all():
            return free, slopes
        held = free.clip(*self.bounds)
        return held, slopes * (held == free)

    def integral(self, index: Array, factors: Array) -> Array:
        """G, with G' = g. The solution makes sum(w G) - lambda' totals least."""
        if not self.exponential:
            return factors * (index + 1 - factors / 2)
        if np.isinf(self.bounds).all():
            return factors
        return factors * (1 + index - np.log(np.maximum(factors, 1e-300)))


@dataclass(frozen=True, eq=False)
class Calibrated:
    """`hessian` is X' diag(w g') X at the solution, or for a refit near it."""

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
    size = weights.sum()
    rank = factorise(matrix, weights) if start is None else start.hessian
    scale = np.sqrt(np.abs(size)) * rank.lengths
    if (unreachable := rank.undetermined(totals / size)).any():
        raise Infeasible(unreachable)
    multipliers = np.zeros(matrix.width) if start is None else start.multipliers
    hessian, is_fresh, previous = rank, start is None, np.inf

    def at(multipliers: Array) -> tuple[Array, Array, float]:
        index = matrix.dot(multipliers)
        factors, slopes = distance.factors(index)
        return factors, slopes, weights @ distance.integral(index, factors) - multipliers @ totals

    factors, slopes, loss = at(multipliers)
    for _ in range(MAX_STEPS):
        shortfall = totals - matrix.tdot(weights * factors)
        error = np.abs(shortfall / scale).max()
        if error < SOLVED or previous <= error < CLOSE:
            if start is None and not is_fresh:
                hessian = factorise(matrix, weights * slopes, rank.kept)
            return Calibrated(multipliers, factors, slopes, hessian)
        if error > REUSE_RATE * previous:
            # Rows at a bound keep a trace of weight, so that the equations keep their rank.
            hessian = factorise(matrix, weights * np.maximum(slopes, 1e-9), rank.kept)
        step, is_fresh, previous = hessian.solve(shortfall), False, error
        for _ in range(50):
            factors, slopes, new_loss = at(multipliers + step)
            if new_loss <= loss + 1e-13 * (abs(loss) + abs(size)):
                break
            step = step / 2
        multipliers, loss = multipliers + step, new_loss
        if (
            not np.isfinite(loss)
            or np.abs(multipliers * rank.lengths).max() > 1e8 * abs(size) ** 0.5
        ):
            break
    blame = np.abs(shortfall / scale)
    raise Infeasible(blame > blame.max() / 4)
