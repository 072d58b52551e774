"""The outcome's distribution in one group, and its RIFs (Firpo, Fortin and Lemieux)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from svycausal.errors import Notice, SvyCausalError, note, warning
from svycausal.numerics.arrays import Array, effective_size
from svycausal.numerics.estimate import Estimate, mean
from svycausal.numerics.glm import Fit
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.quantiles import Distribution
from svycausal.numerics.statistics import (
    DistributionalStatistic,
    Rif,
    gaussian_kernel,
    rif_slopes,
    silverman,
)

# From a regression's matrix and weights to the influence on X'W RIF that comes through the RIF
Through = Callable[[ModelMatrix, Array], Influence]

LOPSIDED = 0.2  # an estimate's skewness, beyond which Cochran doubts a symmetric interval
SKEWED, HEAVY_TAILED = 0.75, 6.0  # an outcome's skewness and kurtosis
TOP_CODED = 0.01  # the share of the weight at the largest value


@dataclass(frozen=True, eq=False)
class Response:
    """What is regressed: the outcome, or RIFs, which are themselves estimated."""

    values: Array
    stages: tuple[Through, ...] = ()

    def __add__(self, other: Response) -> Response:
        return Response(self.values + other.values, self.stages + other.stages)

    def coefficients(self, fit: Fit) -> Estimate:
        estimate = fit.estimate()
        for stage in () if fit.is_refit else self.stages:
            estimate = estimate.plus_influence(
                stage(fit.matrix, fit.weights) @ fit.hessian.inverse()
            )
        return estimate


@dataclass(frozen=True, eq=False)
class Values:
    """One group's distinct values in order. Rows of other groups have the code after the last."""

    label: str
    distinct: Array
    codes: Array

    @classmethod
    def of(cls, label: str, y: Array, members: Array) -> Values:
        own, distinct = pd.factorize(y[members], sort=True)
        codes = np.full(len(y), len(distinct))
        codes[members] = own
        return cls(label, distinct, codes)

    def per_row(self, by_value: Array) -> Array:
        return np.append(by_value, 0)[self.codes]


@dataclass(frozen=True, eq=False)
class WeightedDistribution:
    """Those values under some weights, which are zero in other groups."""

    values: Values
    weights: Array
    bandwidth: float | None = None

    @cached_property
    def shares(self) -> Array:
        sums = np.bincount(self.values.codes, self.weights, len(self.values.distinct) + 1)[:-1]
        return sums / sums.sum()

    @cached_property
    def distribution(self) -> Distribution:
        return Distribution(self.values.distinct, np.cumsum(self.shares))

    @cached_property
    def size(self) -> float:
        return effective_size(self.weights)

    @cached_property
    def width(self) -> float:
        if len(self.values.distinct) < 3:
            raise SvyCausalError(
                f"The outcome has fewer than three values where {self.values.label}, so it has no "
                "density. Decompose its mean, or use svy_fairlie for a binary outcome."
            )
        return self.bandwidth or silverman(self.distribution, self.size)

    def response(self, statistic: DistributionalStatistic) -> Response:
        if statistic.rif is None:
            first, *second = statistic.shares
            return sum((self._quantile(share, -1) for share in second), self._quantile(first, 1))
        y, label = self.values.distinct, self.values.label
        if statistic.name == "gini" and not self.shares @ y > 0:
            raise SvyCausalError(
                f"The outcome's mean is not positive where {label}, so it has no Gini. Use 'sd'."
            )
        if statistic.name == "sd" and len(y) < 2:
            raise SvyCausalError(f"The outcome is constant where {label}. Check the subset.")
        stages = (
            (partial(self._through_distribution, statistic.rif),) if statistic.is_spread else ()
        )
        return Response(self.values.per_row(statistic.rif(y, self.shares)), stages)

    def _through_distribution(self, rif: Rif, matrix: ModelMatrix, weights: Array) -> Influence:
        y, codes = self.values.distinct, self.values.codes
        directions = matrix.totals(weights, codes, len(y) + 1)[:-1]
        table = np.zeros((len(y) + 1, matrix.width))
        for k, direction in enumerate(directions.T):
            table[:-1, k] = rif_slopes(rif, y, self.shares, direction)
        return Influence.of(self.weights / self.weights.sum(), ModelMatrix.lookup(codes, table))

    def _quantile(self, share: float, sign: int) -> Response:
        """q + (F(q) - 1[y <= q]) / f(q), with a Gaussian kernel for the density f."""
        y, per_row, width = self.values.distinct, self.values.per_row, self.width
        quantile = float(self.distribution.quantile(share))
        if quantile == y[-1]:
            raise SvyCausalError(
                f"Where {self.values.label}, the {share:g} quantile is the largest value, "
                f"{quantile:g}, as at a top code. Choose a lower quantile."
            )
        kernel, is_below = gaussian_kernel(y - quantile, width), (y <= quantile) * 1.0
        height = float(self.shares @ kernel)
        centred = (self.shares @ is_below - is_below) / height

        def through(matrix: ModelMatrix, weights: Array) -> Influence:
            located = mean(self.weights, per_row(centred)).influence
            slope = np.array([self.shares @ (kernel * (y - quantile)) / width**2])
            density = mean(self.weights, per_row(kernel)).influence + located @ slope
            moves = (
                matrix.tdot(sign * weights * per_row(x))
                for x in (1 - kernel / height, -centred / height)
            )
            return located @ next(moves) + density @ next(moves)

        return Response(per_row(sign * (quantile + centred)), (through,))

    def rests_on_extremes(self, rif: Rif) -> bool:
        """Whether the outcome has a long tail, whose few rows skew this statistic's error."""
        y, shares = self.values.distinct, self.shares
        centred = y - shares @ y
        if not (variance := shares @ centred**2) > 0:
            return False
        scores = centred / np.sqrt(variance)
        if abs(shares @ scores**3) < SKEWED and shares @ scores**4 < HEAVY_TAILED:
            return False
        by_value = rif(y, shares)
        influence = self.weights * self.values.per_row(by_value - shares @ by_value)
        influence /= np.linalg.norm(influence) or 1
        return bool(abs(influence**2 @ influence) > LOPSIDED)

    def heaping(self, share: float) -> float:
        """The share at a quantile, if it is so large that the quantile sticks to it."""
        at = np.searchsorted(self.values.distinct, self.distribution.quantile(share))
        noise = np.sqrt(share * (1 - share) / self.size)
        is_heap = (
            self.shares[at] > max(2 * noise, 0.01) and np.count_nonzero(self.values.codes == at) > 1
        )
        return float(self.shares[at]) if is_heap else 0.0


def distribution_notices(
    groups: Sequence[WeightedDistribution], statistics: Iterable[DistributionalStatistic]
) -> list[Notice]:
    heaps, spreads, notices = {}, [], []
    for statistic in statistics:
        heaps[statistic.name] = max(
            (g.heaping(p) for g in groups for p in statistic.shares), default=0
        )
        spreads += [statistic.name] * statistic.is_spread
    if heaped := [f"{name} ({share:.0%})" for name, share in heaps.items() if share]:
        cause = (
            "Much of a group has exactly the value of {heaped}. The method assumes a continuous "
            "outcome, so those standard errors are rough."
        )
        notices.append(warning(cause, heaped=heaped))
    for group in groups if spreads else ():
        y, top = group.values.distinct, group.shares[-1]
        if (
            top > TOP_CODED
            and len(y) > 20
            and np.count_nonzero(group.values.codes == len(y) - 1) > 4
        ):
            cause = (
                "Where {label}, {top:.1%} have the largest value, {value:g}. If that is a top "
                "code, it biases {names}."
            )
            notices.append(
                warning(cause, label=group.values.label, top=top, value=y[-1], names=spreads)
            )
        if "gini" in spreads and y[0] < 0:
            cause = (
                "Where {label}, {share:.1%} have negative values. The Gini counts them, and so "
                "can exceed 1."
            )
            notices.append(note(cause, label=group.values.label, share=group.shares[y < 0].sum()))
    return notices


def long_tails(
    distributions: Sequence[WeightedDistribution], statistics: Iterable[DistributionalStatistic]
) -> list[Notice]:
    """Warn of each measure of spread that rests on a few extreme values in some distribution."""
    names = [
        statistic.name
        for statistic in statistics
        if statistic.is_spread
        and statistic.rif is not None
        and any(each.rests_on_extremes(statistic.rif) for each in distributions)
    ]
    cause = (
        "The outcome has a long tail, so a few extreme values decide its {names}. Samples often "
        "lack them, and those intervals then miss far more often than they should."
    )
    advice = "Decompose a range such as 'p75-p25', or take the log of an unlogged amount."
    return [warning(cause, advice, names=names)] if names else []
