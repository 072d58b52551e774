"""P values that allow for the number of tests."""

from __future__ import annotations

from typing import Literal

import numpy as np

from svycausal.errors import Notice, choose, note
from svycausal.numerics.arrays import Array

Adjustment = Literal["holm", "bonferroni", "bh"]

_NAMES = {
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "bh": "Benjamini and Hochberg's method, which controls the false discovery rate",
}


def checked_adjustment(adjust: object) -> str:
    """Return the method that the user's adjust= names. R's other name for "bh" is "fdr"."""
    method = choose("adjust", adjust, [*_NAMES, "fdr"])
    return "bh" if method == "fdr" else method


def adjusted_pvalues(pvalues: Array, adjust: object) -> Array:
    """Adjust the m p values that are not missing, as R's p.adjust does.

    With them in rising order, Bonferroni's is m p_i, Holm's the running maximum of (m - i + 1) p_i,
    and Benjamini and Hochberg's the running minimum of m p_i / i from the largest down.
    """
    method = checked_adjustment(adjust)
    known = np.flatnonzero(~np.isnan(pvalues))
    order = known[np.argsort(pvalues[known], kind="stable")]
    rising = pvalues[order]
    count = len(rising)
    ranks = np.arange(1, count + 1)
    if method == "bonferroni":
        values = count * rising
    elif method == "holm":
        values = np.maximum.accumulate((count - ranks + 1) * rising)
    else:
        values = np.minimum.accumulate((count * rising / ranks)[::-1])[::-1]
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.minimum(values, 1)
    return adjusted


def adjustment_note(adjust: object, family: str) -> Notice:
    """Return the note that says how, and over which `family` of tests, p values were adjusted."""
    method = _NAMES[checked_adjustment(adjust)]
    return note(f"P values are adjusted for {family} by {method}. Intervals are not adjusted.")
