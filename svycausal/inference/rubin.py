"""Rubin's rules for M versions of the data."""

from __future__ import annotations

import math
from collections.abc import Sequence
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


class _Part(NamedTuple):
    """A part of the variance between versions, as the deviations D with D'D, and its df."""

    deviations: Array
    df: int


def _parts(values: Array, nests: int) -> list[_Part]:
    """Return the parts of the variance between the versions in the rows of `values`.

    For M independent versions that is (1 + 1/M) B. For N imputations in each of M `nests`, B is
    that of the nests' means, and (1 - 1/N) times the variance within the nests is added.
    """
    nest_count = nests or len(values)
    shifted = values - values[0]  # so that equal versions give exactly zero
    by_nest = shifted.reshape(len(values) // nest_count, nest_count, values.shape[1])
    nest_means = by_nest.mean(axis=0)
    between_df = max(nest_count - 1, 1)
    factor = (1 + 1 / nest_count) / between_df
    parts = [_Part(np.sqrt(factor) * (nest_means - nest_means.mean(axis=0)), between_df)]
    if len(by_nest) > 1:
        within_df = len(values) - nest_count
        factor = (1 - 1 / len(by_nest)) / within_df
        parts.append(
            _Part(np.sqrt(factor) * (by_nest - nest_means).reshape(values.shape), within_df)
        )
    return parts


def between_covariance(values: Array, nests: int) -> Array:
    """Return the covariance that the differences between the versions add."""
    deviations = np.vstack([part.deviations for part in _parts(values, nests)])
    return deviations.T @ deviations


def between_df(values: Array, nests: int) -> Array:
    """Return the degrees of freedom of each estimate's variance between versions: M - 1.

    For nested imputations, they are Satterthwaite's for the sum of its two parts.
    """
    parts = _parts(values, nests)
    return _satterthwaite([(part.deviations**2).sum(axis=0) for part in parts], parts)


def _satterthwaite(variances: Sequence[Array], parts: Sequence[_Part]) -> Array:
    """Return (sum v)^2 / sum(v^2 / df), or the first part's df where there is nothing to sum."""
    total = np.sum(variances, axis=0)
    if len(parts) == 1:
        return np.full(np.shape(total), float(parts[0].df))
    with np.errstate(all="ignore"):
        inverse = sum((variance / total) ** 2 / part.df for variance, part in zip(variances, parts))
        return np.where(total > 0, 1 / inverse, parts[0].df)


def missing_share(between: Array, total: Array) -> Array:
    """Return the share of a variance that comes from the missing data."""
    return np.divide(between, total, out=np.zeros(np.shape(total)), where=total > 0)


def pooled_df(complete_df: Array | float, share: Array | float, versions_df: Array) -> Array:
    """Return the degrees of freedom of a pooled estimate, given those of `between_df`.

    They are Barnard and Rubin's, with v_m = (M - 1) / share^2 for the missing `share`.
    """
    inverse_imputation_df = np.square(share) / versions_df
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


def pool_independent(
    estimates: Array, se: Array, complete_df: float, nests: int
) -> PooledEstimates:
    """Pool many estimates (versions x estimates) without their covariances."""
    if len(estimates) == 1:
        return PooledEstimates(estimates[0], se[0], complete_df)
    between = sum((part.deviations**2).sum(axis=0) for part in _parts(estimates, nests))
    total = (se**2).mean(axis=0) + between
    df = pooled_df(
        complete_df, missing_share(np.asarray(between), total), between_df(estimates, nests)
    )
    return PooledEstimates(estimates.mean(axis=0), np.sqrt(total), df)


def missing_information(share: Array, versions_df: Array) -> Array:
    """Return Rubin's fraction of missing information, share + (1 - share) 2 / (v_m + 3)."""
    inverse_df = share**2 / versions_df  # 1 / v_m
    return share + (1 - share) * 2 * inverse_df / (1 + 3 * inverse_df)


def pooled_wald(
    hypothesis: str, values: Array, within: Array, df: float, method: WaldMethod, nests: int
) -> WaldTest:
    """Return Li, Raghunathan and Rubin's D1 test, from each version's `values`.

    With W their mean covariance `within`, the Wald statistic of q restrictions is divided by
    1 + r, where r = (1 + 1/M) tr(W^-1 B) / q is the average relative increase in variance. Its
    denominator degrees of freedom are combined with the design's, as Barnard and Rubin's are.
    """
    test = wald(hypothesis, values.mean(axis=0), within, df, method)
    if len(values) == 1 or math.isnan(test.pvalue):
        return test
    scale = np.sqrt(np.where(np.diag(within) > 0, np.diag(within), 1))
    inverse = np.linalg.pinv(within / np.outer(scale, scale), 1e-12, hermitian=True)
    parts = _parts(values / scale, nests)
    increases = [((part.deviations @ inverse) * part.deviations).sum() / test.df1 for part in parts]
    increase = float(sum(increases))
    statistic = test.statistic / (1 + increase)
    if str(method).lower() == "chisq":
        return replace(test, statistic=statistic, pvalue=float(special.chdtrc(test.df1, statistic)))
    if test.df2 is None:  # from chi-squared to F
        statistic /= test.df1
    share = increase / (1 + increase)
    increase_df = test.df1 * float(_satterthwaite(increases, parts))
    if increase_df > 4 and test.df1 > 1 and increase > 0:
        inverse_df = 1 / (4 + (increase_df - 4) * (1 + (1 - 2 / increase_df) / increase) ** 2)
    else:
        inverse_df = 2 * share**2 / (increase_df * (1 + 1 / test.df1))
    complete_df = np.array(test.df2 or math.inf, dtype=float)
    df2 = min(float(_barnard_rubin_df(inverse_df, complete_df, share)), 1e9)
    pvalue = float(special.fdtrc(test.df1, df2, statistic))
    return WaldTest(hypothesis, statistic, test.df1, df2, pvalue)
