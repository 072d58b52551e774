"""Student's t, and Wald's joint test."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy import special

from svycausal.errors import choose, number_between
from svycausal.numerics.arrays import Array

WaldMethod = Literal["F", "adjusted", "chisq"]

NO_GAP = 1e-9  # of the largest standard error
REDUNDANT = 1e-12  # an eigenvalue of the correlation, against the largest
UNMEASURED_GAP = 1e-4


def t_quantile(level: float, df: Array | float) -> Array:
    """The half-width of a central interval, in standard errors. NaN without degrees of freedom."""
    share = (1 + number_between("level", level, 0, 1)) / 2
    finite = special.stdtrit(np.where(np.greater(df, 0), df, np.nan), share)
    return np.where(np.isinf(df), special.ndtri(share), finite)


def t_pvalue(statistic: Array, df: Array | float) -> Array:
    below = -np.abs(statistic)
    finite = special.stdtr(np.where(np.greater(df, 0), df, np.nan), below)
    return 2 * np.where(np.isinf(df), special.ndtr(below), finite)


@dataclass(frozen=True)
class WaldTest:
    """A joint test. `statistic` is F on `df1` and `df2`, or chi-squared if `df2` is None."""

    hypothesis: str
    statistic: float
    df1: float
    df2: float | None
    pvalue: float

    def __repr__(self) -> str:
        return f"Wald test that {self.hypothesis}\n{verdict(self)}"


def verdict(test: WaldTest) -> str:
    if math.isnan(test.pvalue):
        return f"not testable: the design cannot measure {test.df1} restrictions at once"
    name = f"Chi-squared({test.df1})"
    if test.df2 is not None:
        name = f"F({round(test.df1, 2):g}, {round(test.df2, 1):g})"
    p = "p < 0.0001" if test.pvalue < 1e-4 else f"p = {test.pvalue:.4f}"
    return f"{name} = {test.statistic:.3f}, {p}"


def wald(
    hypothesis: str, values: Array, covariance: Array, df: float, method: WaldMethod = "adjusted"
) -> WaldTest:
    """Test that `values` are all zero. Restrictions that repeat others are not counted.

    "adjusted" is Korn and Graubard's F, (d - q + 1) W / (d q) on q and d - q + 1.
    """
    method = choose("method", method, get_args(WaldMethod))
    se = np.sqrt(np.maximum(np.diag(covariance), 0))
    usable = se > 0
    settled = np.abs(values[~usable]) <= NO_GAP * se.max(initial=0)
    if not usable.any() or not settled.all() or np.isnan(covariance).any():
        return WaldTest(hypothesis, math.nan, len(values), df, math.nan)
    correlation = covariance[np.ix_(usable, usable)] / np.outer(se[usable], se[usable])
    variances, axes = np.linalg.eigh(correlation)
    along = axes.T @ (values[usable] / se[usable])
    real = variances > REDUNDANT * variances[-1]
    if np.abs(along[~real]).max(initial=0) > UNMEASURED_GAP * max(np.abs(along).max(), 1):
        # The estimate varies in more directions than the design can measure.
        return WaldTest(hypothesis, math.nan, int(usable.sum()), df, math.nan)
    count, statistic = int(real.sum()), float(along[real] ** 2 @ (1 / variances[real]))
    if method == "chisq" or math.isinf(df):
        return WaldTest(hypothesis, statistic, count, None, float(special.chdtrc(count, statistic)))
    denominator_df = df - count + 1 if method == "adjusted" else df
    if denominator_df <= 0:
        return WaldTest(hypothesis, math.nan, count, denominator_df, math.nan)
    statistic *= denominator_df / df / count
    pvalue = float(special.fdtrc(count, denominator_df, statistic))
    return WaldTest(hypothesis, statistic, count, denominator_df, pvalue)
