"""`ntile(x, n)`: groups of about equal weight."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.learned import State, checked_count
from svycausal.formula.values import Factor, GroupRange, Ranges, Value, level_label, mean_ranges
from svycausal.numerics.arrays import Array
from svycausal.numerics.noise import NOISE
from svycausal.numerics.quantiles import Distribution

FEWER_GROUPS = (
    "{share:.0%} of the weight has {name} = {value}, and ties are never split, so there are only "
    "{made} of the {count} groups by quantile."
)


def learn_groups(x: Array, weights: Array, name: str, n: float = 4) -> tuple[State, list[Notice]]:
    """Find the cuts at the weighted quantiles of x, and warn if ties leave fewer than n groups.

    A cut is the least value whose share of the weight at or below it reaches k / n.
    """
    count = checked_count("the count of groups", n, 2)
    is_used = np.isfinite(x) & (weights > 0)
    if not is_used.any():
        raise SvyCausalError("every value is missing.")
    x = x[is_used]
    weights = weights[is_used]
    distribution = Distribution.of(x, weights)
    cuts = np.unique(distribution.quantile(np.arange(1, count) / count))
    cuts = cuts + NOISE * np.abs(cuts)  # so that rounding error splits no tie
    # Keep the cuts that have a value above them, up to the next cut.
    cuts = cuts[np.unique(np.searchsorted(cuts, distribution.values))[:-1]]
    codes = np.searchsorted(cuts, x)
    ranges = {}
    for code in range(len(cuts) + 1):
        group = Distribution.of(x[codes == code], weights[codes == code])
        ranges[f"Q{code + 1}"] = GroupRange(
            float(group.values[0]), float(group.quantile(0.5)), float(group.values[-1])
        )
    notices = []
    if len(ranges) < count:
        shares = np.diff(distribution.shares, prepend=0)
        notices.append(
            warning(
                FEWER_GROUPS,
                "Ask for fewer groups, or choose the breaks with cut().",
                share=shares.max(),
                name=name,
                value=level_label(distribution.values[shares.argmax()]),
                made=len(ranges),
                count=count,
            )
        )
    return {"cuts": cuts, "ranges": ranges}, notices


def ntile(state: State, x: Array) -> Factor:
    """Return each row's group, Q1 and up. A value at a cut is in the group below it."""
    codes = np.where(np.isnan(x), -1, np.searchsorted(state["cuts"], x))
    return Factor(codes, tuple(state["ranges"]), ordered=True, ranges=state["ranges"])


def common_ranges(name: str, by_imputation: Sequence[Value]) -> Ranges | None:
    """Return a variable's mean ranges, if it has some. Refuse groups that differ in number."""
    ranges = [value.ranges for value in by_imputation if isinstance(value, Factor) and value.ranges]
    if not ranges:
        return None
    counts = sorted(set(map(len, ranges)))
    if len(counts) > 1:
        raise SvyCausalError(
            f"Ties leave {name} with {counts[0]} groups in some imputations and {counts[-1]} in "
            "others. Ask for fewer groups, or choose the breaks with cut()."
        )
    return mean_ranges(ranges)
