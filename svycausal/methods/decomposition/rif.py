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
RifInfluence = Callable[[ModelMatrix, Array], Influence]

LOPSIDED = 0.2  # an estimate's skewness, beyond which Cochran doubts a symmetric interval
SKEWED, HEAVY_TAILED = 0.75, 6.0  # an outcome's skewness and kurtosis
TOP_CODED = 0.01  # the share of the weight at the largest value


@dataclass(frozen=True, eq=False)
class Response:
    """What is regressed: the outcome, or RIFs, which are themselves estimated."""

    values: Array
    stages: tuple[RifInfluence, ...] = ()

    def __add__(self, other: Response) -> Response:
        return Response(self.values + other.values, self.stages + other.stages)

    def coefficients(self, fit: Fit) -> Estimate:
        """Return the fit's coefficients, with the influence that comes from estimating the RIFs."""
        estimate = fit.estimate()
        if fit.is_refit:
            return estimate
        for stage in self.stages:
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
        member_codes, distinct = pd.factorize(y[members], sort=True)
        codes = np.full(len(y), len(distinct))
        codes[members] = member_codes
        return cls(label, distinct, codes)

    def per_row(self, by_value: Array) -> Array:
        """Give each row the entry for its value, and the rows of other groups zero."""
        return np.append(by_value, 0)[self.codes]


@dataclass(frozen=True, eq=False)
class WeightedDistribution:
    """One group's values under some weights, which are zero in other groups."""

    values: Values
    weights: Array
    bandwidth: float | None = None

    @cached_property
    def shares(self) -> Array:
        """Each distinct value's share of the weight."""
        sums = np.bincount(self.values.codes, self.weights, len(self.values.distinct) + 1)[:-1]
        return sums / sums.sum()

    @cached_property
    def distribution(self) -> Distribution:
        return Distribution(self.values.distinct, np.cumsum(self.shares))

    @cached_property
    def size(self) -> float:
        """The effective sample size."""
        return effective_size(self.weights)

    @cached_property
    def width(self) -> float:
        """The kernel's bandwidth: the one given, or else Silverman's."""
        if len(self.values.distinct) < 3:
            raise SvyCausalError(
                f"The outcome has fewer than three values where {self.values.label}, so it has no "
                "density. Decompose its mean, or use svy_fairlie for a binary outcome."
            )
        return self.bandwidth or silverman(self.distribution, self.size)

    def response(self, statistic: DistributionalStatistic) -> Response:
        """Return each row's RIF for the statistic. Rows of other groups get zero."""
        if statistic.rif is None:
            upper, *subtracted = statistic.shares
            response = self._quantile_rif(upper, sign=1)
            for lower in subtracted:
                response = response + self._quantile_rif(lower, sign=-1)
            return response
        y = self.values.distinct
        label = self.values.label
        if statistic.name == "gini" and not self.shares @ y > 0:
            raise SvyCausalError(
                f"The outcome's mean is not positive where {label}, so it has no Gini. Use 'sd'."
            )
        if statistic.name == "sd" and len(y) < 2:
            raise SvyCausalError(f"The outcome is constant where {label}. Check the subset.")
        rifs = self.values.per_row(statistic.rif(y, self.shares))
        if not statistic.is_spread:
            return Response(rifs)
        return Response(rifs, (partial(self._through_distribution, statistic.rif),))

    def _through_distribution(self, rif: Rif, matrix: ModelMatrix, weights: Array) -> Influence:
        """Return the influence on X'W RIF that comes from estimating the values' shares."""
        y = self.values.distinct
        codes = self.values.codes
        totals_by_value = matrix.totals(weights, codes, len(y) + 1)[:-1]
        slopes = np.zeros((len(y) + 1, matrix.width))
        for column, totals in enumerate(totals_by_value.T):
            slopes[:-1, column] = rif_slopes(rif, y, self.shares, totals)
        return Influence.of(self.weights / self.weights.sum(), ModelMatrix.lookup(codes, slopes))

    def _quantile_rif(self, share: float, sign: int) -> Response:
        """Return `sign` times a quantile's RIF, q + (F(q) - 1[y <= q]) / f(q).

        The density f is estimated with a Gaussian kernel.
        """
        y = self.values.distinct
        per_row = self.values.per_row
        width = self.width
        quantile = float(self.distribution.quantile(share))
        if quantile == y[-1]:
            raise SvyCausalError(
                f"Where {self.values.label}, the {share:g} quantile is the largest value, "
                f"{quantile:g}, as at a top code. Choose a lower quantile."
            )
        kernel = gaussian_kernel(y - quantile, width)
        is_below = (y <= quantile) * 1.0
        density = float(self.shares @ kernel)
        centred_rif = (self.shares @ is_below - is_below) / density

        def through_quantile_and_density(matrix: ModelMatrix, weights: Array) -> Influence:
            """Return the influence on X'W RIF that comes from estimating q and f(q)."""
            on_quantile = mean(self.weights, per_row(centred_rif)).influence
            density_slope = np.array([self.shares @ (kernel * (y - quantile)) / width**2])
            on_density = mean(self.weights, per_row(kernel)).influence + on_quantile @ density_slope
            # The derivatives of X'W RIF in q and in f(q)
            per_quantile = matrix.tdot(sign * weights * per_row(1 - kernel / density))
            per_density = matrix.tdot(sign * weights * per_row(-centred_rif / density))
            return on_quantile @ per_quantile + on_density @ per_density

        return Response(per_row(sign * (quantile + centred_rif)), (through_quantile_and_density,))

    def rests_on_extremes(self, rif: Rif) -> bool:
        """Tell whether the outcome has a long tail, whose few rows skew this statistic's error."""
        y, shares = self.values.distinct, self.shares
        centred = y - shares @ y
        variance = shares @ centred**2
        if not variance > 0:
            return False
        z_scores = centred / np.sqrt(variance)
        squares = z_scores**2  # higher powers are many times slower than products
        if abs(shares @ (squares * z_scores)) < SKEWED and shares @ squares**2 < HEAVY_TAILED:
            return False
        rif_by_value = rif(y, shares)
        influence = self.weights * self.values.per_row(rif_by_value - shares @ rif_by_value)
        influence /= np.linalg.norm(influence) or 1
        estimate_skewness = influence**2 @ influence
        return bool(abs(estimate_skewness) > LOPSIDED)

    def heaping(self, share: float) -> float:
        """Return the share at a quantile if it is so large that the quantile sticks, or else 0."""
        code = np.searchsorted(self.values.distinct, self.distribution.quantile(share))
        noise = np.sqrt(share * (1 - share) / self.size)
        is_large = self.shares[code] > max(2 * noise, 0.01)
        if is_large and np.count_nonzero(self.values.codes == code) > 1:
            return float(self.shares[code])
        return 0.0

    def looks_top_coded(self) -> bool:
        """Tell whether an outcome with many values has a heap of rows at its largest."""
        count = len(self.values.distinct)
        return bool(
            self.shares[-1] > TOP_CODED
            and count > 20
            and np.count_nonzero(self.values.codes == count - 1) > 4
        )


def distribution_notices(
    groups: Sequence[WeightedDistribution], statistics: Iterable[DistributionalStatistic]
) -> list[Notice]:
    """Warn of heaps at the quantiles, and of values that distort the measures of spread."""
    largest_heaps = {}
    spreads = []
    for statistic in statistics:
        heaps = [group.heaping(share) for group in groups for share in statistic.shares]
        largest_heaps[statistic.name] = max(heaps, default=0)
        if statistic.is_spread:
            spreads.append(statistic.name)
    notices = []
    if heaped := [f"{name} ({share:.0%})" for name, share in largest_heaps.items() if share]:
        cause = (
            "Much of a group has exactly the value of {heaped}. The method assumes a continuous "
            "outcome, so those standard errors are rough."
        )
        notices.append(warning(cause, heaped=heaped))
    if spreads:
        for group in groups:
            notices += _spread_notices(group, spreads)
    return notices


def _spread_notices(group: WeightedDistribution, spreads: list[str]) -> list[Notice]:
    """Warn of a top code, which biases the `spreads`, and note negative values in a Gini."""
    y = group.values.distinct
    label = group.values.label
    notices = []
    if group.looks_top_coded():
        cause = (
            "Where {label}, {top:.1%} have the largest value, {value:g}. If that is a top "
            "code, it biases {names}."
        )
        notices.append(
            warning(cause, label=label, top=group.shares[-1], value=y[-1], names=spreads)
        )
    if "gini" in spreads and y[0] < 0:
        cause = (
            "Where {label}, {share:.1%} have negative values. The Gini counts them, and so "
            "can exceed 1."
        )
        notices.append(note(cause, label=label, share=group.shares[y < 0].sum()))
    return notices


def long_tails(
    distributions: Sequence[WeightedDistribution], statistics: Iterable[DistributionalStatistic]
) -> list[Notice]:
    """Warn of each measure of spread that rests on a few extreme values in some distribution."""
    names = []
    for statistic in statistics:
        if not statistic.is_spread or statistic.rif is None:
            continue
        if any(distribution.rests_on_extremes(statistic.rif) for distribution in distributions):
            names.append(statistic.name)
    cause = (
        "The outcome has a long tail, so a few extreme values decide its {names}. Samples often "
        "lack them, and those intervals then miss far more often than they should."
    )
    advice = "Decompose a range such as 'p75-p25', or take the log of an unlogged amount."
    return [warning(cause, advice, names=names)] if names else []
