"""Rao and Scott's test of independence in a two-way table."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from svycausal.inference.inference import Inference
from svycausal.inference.wald import WaldTest


def rao_scott(hypothesis: str, cells: Inference, shape: tuple[int, int], count: int) -> WaldTest:
    """The second-order F, from the cells' shares p of `count` observations.

    With C the interactions less their projection on the margins, and D = diag(p), the design
    effects are Delta = n (C' D^-1 C)^-1 C' D^-1 V D^-1 C. Pearson's statistic over tr(Delta) is
    then F on d = tr(Delta)^2 / tr(Delta^2), and d times the design's degrees of freedom.
    """
    shares, df = cells.values.reshape(shape), float(np.median(cells.df))
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    if min(shape) < 2 or np.isnan(cells.covariance).any() or not expected.all() or df <= 0:
        return WaldTest(hypothesis, math.nan, (shape[0] - 1) * (shape[1] - 1), df, math.nan)
    pearson = count * ((shares - expected) ** 2 / expected).sum()
    contrasts = np.kron(*((np.eye(size) - 1 / size)[:, 1:] for size in shape))
    scaled = contrasts / np.where(cells.values > 0, cells.values, np.inf)[:, None]
    simple = np.linalg.pinv(contrasts.T @ scaled / count, hermitian=True)
    effects = simple @ scaled.T @ cells.covariance @ scaled
    if not (trace := np.trace(effects)) > 0:
        return WaldTest(hypothesis, math.nan, len(effects), df, math.nan)
    statistic, df1 = float(pearson / trace), float(trace**2 / (effects * effects.T).sum())
    if math.isinf(df):
        return WaldTest(hypothesis, statistic, df1, df, float(special.chdtrc(df1, df1 * statistic)))
    return WaldTest(
        hypothesis, statistic, df1, df1 * df, float(special.fdtrc(df1, df1 * df, statistic))
    )
