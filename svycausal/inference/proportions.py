"""Intervals for proportions that stay within 0 to 1, and NCHS's rule on which to publish."""

from __future__ import annotations

import math

from scipy import special

from svycausal.inference.wald import t_quantile

FEWEST_OBSERVATIONS = 30
FEWEST_DF = 8
# Widths of the 95% interval. The last is a multiple of the proportion.
NARROW = 0.05
WIDE = 0.3
RELATIVELY_WIDE = 1.3


def effective_count(count: float, share: float, se: float) -> float:
    """Return the effective sample size, but no more than the `count` of observations."""
    return min(_uncapped_effective_count(count, share, se), count)


def _uncapped_effective_count(count: float, share: float, se: float) -> float:
    """Return p (1 - p) / variance, or `count` where that is unknown, as without events."""
    if se > 0 and 0 < share < 1:
        return share * (1 - share) / se**2
    return count


def korn_graubard(
    count: float, share: float, se: float, df: float, level: float
) -> tuple[float, float]:
    """Return Clopper and Pearson's interval, on the effective size times (t_(n - 1) / t_df)^2."""
    size = _uncapped_effective_count(count, share, se)
    size *= float(t_quantile(level, count - 1) / t_quantile(level, df)) ** 2
    if math.isnan(size):
        return math.nan, math.nan
    size = min(size, count)
    tail = (1 - level) / 2
    events = size * share
    non_events = size * (1 - share)
    low = float(special.betaincinv(events, non_events + 1, tail)) if events > 0 else 0.0
    high = float(special.betaincinv(events + 1, non_events, 1 - tail)) if non_events > 0 else 1.0
    return low, high


def logit_interval(
    count: float, share: float, se: float, df: float, level: float
) -> tuple[float, float]:
    """Return the t interval on the logit scale, transformed back to a proportion.

    At 0 or 1, which have no logit, and without a standard error, it is Korn and Graubard's.
    """
    if not (0 < share < 1 and se > 0):
        return korn_graubard(count, share, se, df, level)
    return log_odds_interval(share, se, df, level)


def log_odds_interval(share: float, se: float, df: float, level: float) -> tuple[float, float]:
    """Return the interval that is symmetric in the log odds of a share between 0 and 1."""
    logit = special.logit(share)
    half_width = t_quantile(level, df) * se / (share * (1 - share))
    return special.expit(logit - half_width), special.expit(logit + half_width)


def reliability(count: float, share: float, se: float, df: float) -> str:
    """Return whether NCHS would present a proportion, have it reviewed, or suppress it."""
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
