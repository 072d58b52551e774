"""Woodruff's intervals for quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from svycausal.numerics.arrays import Array
from svycausal.numerics.quantiles import Distribution
from svycausal.results.inference import Inference, t_quantile


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileInference(Inference):
    """`shares` are the distribution functions at the quantiles, whose intervals are inverted."""

    shares: Inference
    distributions: tuple[Distribution, ...]

    def limits(self, level: float) -> tuple[Array, Array]:
        low, high = (
            np.array([each.quantile(share) for each, share in zip(self.distributions, bound)])
            for bound in self.shares.limits(level)
        )
        return (np.exp(low), np.exp(high)) if self.ratios else (low, high)


def woodruff(shares: Inference, points: Array, distributions: Sequence[Distribution]) -> Inference:
    """The quantiles take their standard errors from the intervals, and the shares' correlation."""
    inference = QuantileInference(
        shares.names,
        points,
        shares.covariance,
        shares.df,
        shares=shares,
        distributions=tuple(distributions),
    )
    low, high = inference.limits(0.95)
    errors = (high - low) / (2 * t_quantile(0.95, shares.df))
    slopes = np.divide(
        errors, shares.errors, out=np.full(len(errors), np.nan), where=shares.errors > 0
    )
    return replace(inference, covariance=shares.covariance * np.outer(slopes, slopes))
