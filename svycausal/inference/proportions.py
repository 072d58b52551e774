"""Intervals for proportions that stay within 0 to 1, and NCHS's rule on which to publish."""

from __future__ import annotations

import math

from scipy import special

from svycausal.inference.wald import t_quantile

FEWEST_OBSERVATIONS, FEWEST_DF = 30, 8
NARROW, WIDE, RELATIVELY_WIDE = 0.05, 0.3, 1.3


def effective_count(count: float, share: float, se: float) -> float:
    """p (1 - p) / variance, but no more than the observations, nor unknown without events."""
    return min(share * (1 - share) / se**2, count) if se > 0 and 0 < share < 1 else count


def korn_graubard(
    count: float, share: float, se: float, df: float, level: float
) -> tuple[float, float]:
    """Clopper and Pearson's interval, on the effective size times (t_(n - 1) / t_df)^2."""
    size = share * (1 - share) / se**2 if se > 0 and 0 < share < 1 else count
    size *= float(t_quantile(level, count - 1) / t_quantile(level, df)) ** 2
    if math.isnan(size):
        return math.nan, math.nan
    size, tail = min(size, count), (1 - level) / 2
    events, others = size * share, size * (1 - share)
    return (
        float(special.betaincinv(events, others + 1, tail)) if events > 0 else 0.0,
        float(special.betaincinv(events + 1, others, 1 - tail)) if others > 0 else 1.0,
    )


def logit_interval(
    count: float, share: float, se: float, df: float, level: float
) -> tuple[float, float]:
    """At 0 or 1, which have no logit, Korn and Graubard's."""
    if not (0 < share < 1 and se > 0):
        return korn_graubard(count, share, se, df, level)
    half = t_quantile(level, df) * se / (share * (1 - share))
    return special.expit(special.logit(share) - half), special.expit(special.logit(share) + half)


def reliability(count: float, share: float, se: float, df: float) -> str:
    """Whether NCHS would present a proportion, have it reviewed, or suppress it."""
    low, high = korn_graubard(count, share, se, df, 0.95)
    width = high - low
    if (
        math.isnan(se)
        or effective_count(count, share, se) < FEWEST_OBSERVATIONS
        or not width < WIDE
    ):
        return "suppress"
    if width > NARROW and width > RELATIVELY_WIDE * share:
        return "suppress"
    return "review" if share in (0, 1) or df < FEWEST_DF else "reliable"
