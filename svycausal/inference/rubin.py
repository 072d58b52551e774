"""Rubin's rules for M versions of the data."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from svycausal.inference.wald import WaldMethod, WaldTest, wald
from svycausal.numerics.arrays import Array


class PooledEstimates(NamedTuple):
    """Estimates pooled one by one, with their standard errors and degrees of freedom."""

    values: Array
    se: Array
    df: Array | float


def between_covariance(values: Array) -> Array:
    """Return (1 + 1/M) B, where B is the covariance of the M versions in the rows of `values`."""
    shifted = values - values[0]  # so that equal versions give exactly zero
    centred = shifted - shifted.mean(axis=0)
    return (1 + 1 / len(values)) * (centred.T @ centred) / max(len(values) - 1, 1)


def missing_share(between: Array, total: Array) -> Array:
    """Return the share of a variance that comes from the missing data."""
    return np.divide(between, total, out=np.zeros(np.shape(total)), where=total > 0)


def pooled_df(complete_df: Array | float, share: Array | float, count: int) -> Array:
    """Return the degrees of freedom of an estimate pooled over M = `count` versions.

    They are Barnard and Rubin's, with v_m = (M - 1) / share^2 for the missing `share`.
    """
    inverse_imputation_df = np.square(share) / (count - 1)
    return _barnard_rubin_df(inverse_imputation_df, np.asarray(complete_df, dtype=float), share)


def _barnard_rubin_df(
    inverse_imputation_df: Array | float, complete_df: Array, share: Array | float
) -> Array:
    """Return 1 / (1 / v_m + 1 / v_obs), given 1 / v_m.

    With v the complete data's degrees of freedom, v_obs = (v + 1) / (v + 3) v (1 - share).
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        observed_df = (1 - 2 / (complete_df + 3)) * complete_df * np.maximum(1 - share, 1e-12)
        return 1 / (inverse_imputation_df + 1 / observed_df)


def pool_independent(estimates: Array, se: Array, complete_df: float) -> PooledEstimates:
    """Pool many estimates (versions x estimates) without their covariances."""
    count = len(estimates)
    if count == 1:
        return PooledEstimates(estimates[0], se[0], complete_df)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = (se**2).mean(axis=0) + between
    df = pooled_df(complete_df, missing_share(between, total), count)
    return PooledEstimates(estimates.mean(axis=0), np.sqrt(total), df)


def missing_information(share: Array, count: int) -> Array:
    """Return Rubin's fraction of missing information, share + (1 - share) 2 / (v_m + 3)."""
    inverse_df = share**2 / (count - 1)  # 1 / v_m
    return share + (1 - share) * 2 * inverse_df / (1 + 3 * inverse_df)


def pooled_wald(
    hypothesis: str, values: Array, within: Array, df: float, method: WaldMethod
) -> WaldTest:
    """Return Li, Raghunathan and Rubin's D1 test, from each version's `values`.

    With W their mean covariance `within`, the Wald statistic of q restrictions is divided by
    1 + r, where r = (1 + 1/M) tr(W^-1 B) / q is the average relative increase in variance. Its
    denominator degrees of freedom are combined with the design's, as Barnard and Rubin's are.
    """
    count = len(values)
    test = wald(hypothesis, values.mean(axis=0), within, df, method)
    if count == 1 or math.isnan(test.pvalue):
        return test
    scale = np.sqrt(np.where(np.diag(within) > 0, np.diag(within), 1))
    inverse = np.linalg.pinv(within / np.outer(scale, scale), 1e-12, hermitian=True)
    increase = float(np.trace(inverse @ between_covariance(values / scale))) / test.df1
    statistic = test.statistic / (1 + increase)
    if str(method).lower() == "chisq":
        return replace(test, statistic=statistic, pvalue=float(special.chdtrc(test.df1, statistic)))
    if test.df2 is None:  # from chi-squared to F
        statistic /= test.df1
    share = increase / (1 + increase)
    between_df = test.df1 * (count - 1)
    if between_df > 4 and test.df1 > 1 and increase > 0:
        inverse_df = 1 / (4 + (between_df - 4) * (1 + (1 - 2 / between_df) / increase) ** 2)
    else:
        inverse_df = 2 * share**2 / (between_df * (1 + 1 / test.df1))
    complete_df = np.array(test.df2 or math.inf, dtype=float)
    df2 = min(float(_barnard_rubin_df(inverse_df, complete_df, share)), 1e9)
    pvalue = float(special.fdtrc(test.df1, df2, statistic))
    return WaldTest(hypothesis, statistic, test.df1, df2, pvalue)
