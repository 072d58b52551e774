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
    """From the shares at or below some quantiles to the quantiles themselves.

    An interval inverts that of the share. The standard error is the 95% interval's width over
    twice the t quantile, and the correlations are the shares'.
    """
    intervals = [
        partial(_inverted, distribution, share, se)
        for distribution, share, se in zip(distributions, shares.values, shares.se)
    ]
    low, high = np.array([each(0, 0, df, 0.95) for each, df in zip(intervals, shares.df)]).T
    se = (high - low) / (2 * t_quantile(0.95, shares.df))
    slopes = np.divide(
        -se, shares.se, out=np.full(len(se), 0.0 if is_census else np.nan), where=shares.se > 0
    )
    deviations = shares.versions[0].deviations
    numbers = Numbers(
        points,
        shares.covariance * np.outer(slopes, slopes),
        None if deviations is None else deviations @ np.diag(np.nan_to_num(slopes)),
    )
    rows = (row._replace(inversion=each) for row, each in zip(shares.rows, intervals))
    return replace(shares, rows=tuple(rows), versions=(numbers,))


def _inverted(
    distribution: Distribution,
    share: float,
    se: float,
    _: float,
    __: float,
    df: float,
    level: float,
) -> tuple[float, float]:
    low, high = distribution.quantile(share + np.array([-1, 1]) * t_quantile(level, df) * se)
    return low, high
