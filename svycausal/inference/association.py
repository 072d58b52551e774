"""Rao and Scott's test of independence in a two-way table."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from svycausal.inference.inference import Inference
from svycausal.inference.wald import WaldTest
from svycausal.numerics.arrays import Array


def rao_scott(hypothesis: str, cells: Inference, shape: tuple[int, int], count: int) -> WaldTest:
    """Return the second-order F test, from the cells' shares p of `count` observations.

    With C the interactions less their projection on the margins, and D = diag(p), the design
    effects are Delta = n (C' D^-1 C)^-1 C' D^-1 V D^-1 C. Pearson's statistic over tr(Delta) is
    then F on d = tr(Delta)^2 / tr(Delta^2), and d times the design's degrees of freedom.
    """
    row_count, column_count = shape
    shares = cells.values.reshape(shape)
    df = float(np.median(cells.df))
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    if min(shape) < 2 or np.isnan(cells.covariance).any() or not expected.all() or df <= 0:
        return WaldTest(hypothesis, math.nan, (row_count - 1) * (column_count - 1), df, math.nan)
    pearson = count * ((shares - expected) ** 2 / expected).sum()
    contrasts = np.kron(_centred_contrasts(row_count), _centred_contrasts(column_count))
    # D^-1 C, in which an empty cell counts for nothing
    scaled = contrasts / np.where(cells.values > 0, cells.values, np.inf)[:, None]
    srs_precision = np.linalg.pinv(contrasts.T @ scaled / count, hermitian=True)
    design_effects = srs_precision @ scaled.T @ cells.covariance @ scaled
    trace = np.trace(design_effects)
    if not trace > 0:
        return WaldTest(hypothesis, math.nan, len(design_effects), df, math.nan)
    statistic = float(pearson / trace)
    df1 = float(trace**2 / (design_effects * design_effects.T).sum())
    if math.isinf(df):
        return WaldTest(hypothesis, statistic, df1, df, float(special.chdtrc(df1, df1 * statistic)))
    df2 = df1 * df
    return WaldTest(hypothesis, statistic, df1, df2, float(special.fdtrc(df1, df2, statistic)))


def _centred_contrasts(size: int) -> Array:
    """Return the indicators of all levels but the first, each less its mean over the levels."""
    return (np.eye(size) - 1 / size)[:, 1:]
