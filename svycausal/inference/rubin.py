"""Rubin's rules for M versions of the data."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from svycausal.inference.wald import WaldMethod, WaldTest, wald
from svycausal.numerics.arrays import Array


def between_covariance(values: Array) -> Array:
    """(1 + 1/M) B, from the versions' estimates in the rows of `values`."""
    shifted = values - values[0]  # so that equal versions give exactly zero
    centred = shifted - shifted.mean(axis=0)
    return (1 + 1 / len(values)) * (centred.T @ centred) / max(len(values) - 1, 1)


def missing_share(between: Array, total: Array) -> Array:
    """The share of a variance that comes from the missing data."""
    return np.divide(between, total, out=np.zeros(np.shape(total)), where=total > 0)


def pooled_df(complete_df: Array | float, share: Array | float, count: int) -> Array:
    """Barnard and Rubin's 1 / (1 / v_m + 1 / v_obs), with v_m = (M - 1) / share^2."""
    return _with_observed(
        np.square(share) / (count - 1), np.asarray(complete_df, dtype=float), share
    )


def _with_observed(reciprocal: Array | float, complete: Array, share: Array | float) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = (1 - 2 / (complete + 3)) * complete * np.maximum(1 - share, 1e-12)
        return 1 / (reciprocal + 1 / observed)


def pool_independent(
    estimates: Array, se: Array, complete_df: float
) -> tuple[Array, Array, Array | float]:
    """Many estimates (versions x estimates) without their covariances: values, se and df."""
    if (count := len(estimates)) == 1:
        return estimates[0], se[0], complete_df
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = (se**2).mean(axis=0) + between
    return (
        estimates.mean(axis=0),
        np.sqrt(total),
        pooled_df(complete_df, missing_share(between, total), count),
    )


def missing_information(share: Array, count: int) -> Array:
    """Rubin's fraction of missing information."""
    reciprocal = share**2 / (count - 1)
    return share + (1 - share) * 2 * reciprocal / (1 + 3 * reciprocal)


def pooled_wald(
    hypothesis: str, values: Array, within: Array, df: float, method: WaldMethod
) -> WaldTest:
    """Li, Raghunathan and Rubin's D1, from each version's `values` and their mean covariance.

    Its denominator degrees of freedom are combined with the design's, as Barnard and Rubin's are.
    """
    count, test = len(values), wald(hypothesis, values.mean(axis=0), within, df, method)
    if count == 1 or math.isnan(test.pvalue):
        return test
    scale = np.sqrt(np.where(np.diag(within) > 0, np.diag(within), 1))
    inverse = np.linalg.pinv(within / np.outer(scale, scale), 1e-12, hermitian=True)
    increase = float(np.trace(inverse @ between_covariance(values / scale))) / test.df1
    statistic, share, pairs = (
        test.statistic / (1 + increase),
        increase / (1 + increase),
        test.df1 * (count - 1),
    )
    if str(method).lower() == "chisq":
        return replace(test, statistic=statistic, pvalue=float(special.chdtrc(test.df1, statistic)))
    reciprocal = 2 * share**2 / (pairs * (1 + 1 / test.df1))
    if pairs > 4 and test.df1 > 1 and increase > 0:
        reciprocal = 1 / (4 + (pairs - 4) * (1 + (1 - 2 / pairs) / increase) ** 2)
    statistic /= test.df1 if test.df2 is None else 1
    df2 = min(
        float(_with_observed(reciprocal, np.array(test.df2 or math.inf, dtype=float), share)), 1e9
    )
    return WaldTest(
        hypothesis, statistic, test.df1, df2, float(special.fdtrc(test.df1, df2, statistic))
    )
