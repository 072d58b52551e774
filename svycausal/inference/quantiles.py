"""Woodruff's intervals for quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from svycausal.inference.inference import Inference, Numbers
from svycausal.inference.wald import t_quantile
from svycausal.numerics.arrays import Array
from svycausal.numerics.quantiles import Distribution


def woodruff(
    shares: Inference, points: Array, distributions: Sequence[Distribution], is_census: bool
) -> Inference:
    """Turn inference on the shares at or below some quantiles into inference on the quantiles.

    An interval inverts that of the share. The standard error is the 95% interval's width over
    twice the t quantile, and the correlations are the shares'.
    """
    intervals = [
        partial(_woodruff_interval, distribution, share, se)
        for distribution, share, se in zip(distributions, shares.values, shares.se)
    ]
    limits = [interval(0, 0, df, 0.95) for interval, df in zip(intervals, shares.df)]
    low, high = np.array(limits).T
    se = (high - low) / (2 * t_quantile(0.95, shares.df))
    # A quantile falls as the share below it rises. Where the share has no variance, the quantile's
    # is zero in a census, and otherwise unknown.
    slopes = np.full(len(se), 0.0 if is_census else np.nan)
    np.divide(-se, shares.se, out=slopes, where=shares.se > 0)
    deviations = shares.versions[0].deviations
    if deviations is not None:
        deviations = deviations @ np.diag(np.nan_to_num(slopes))
    numbers = Numbers(points, shares.covariance * np.outer(slopes, slopes), deviations)
    rows = (
        row if row.variance == "zero" else row._replace(inversion=interval)
        for row, interval in zip(shares.rows, intervals)
    )
    return replace(shares, rows=tuple(rows), versions=(numbers,))


def _woodruff_interval(
    distribution: Distribution,
    share: float,
    share_se: float,
    _estimate: float,
    _se: float,
    df: float,
    level: float,
) -> tuple[float, float]:
    """Return the quantiles at the two limits of the share's t interval.

    The last four parameters are those of an `Interval`. Its estimate and se are not needed.
    """
    share_limits = share + np.array([-1, 1]) * t_quantile(level, df) * share_se
    low, high = distribution.quantile(share_limits)
    return low, high
