"""The unweighted counts that a medical table shows beside an estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from svycausal.numerics.arrays import Array


class Observed(NamedTuple):
    """Some rows of a survey's data, with their events if the outcome has any."""

    rows: Array
    events: Array | None

    def where(self, mask: Array) -> Observed:
        return Observed(self.rows[mask], None if self.events is None else self.events[mask])


class Tally(NamedTuple):
    """A count of observations, and of their events."""

    n: float = math.nan
    events: float = math.nan


def tally(by_imputation: Sequence[Observed]) -> Tally:
    """Count the rows and their events, and average the counts over the imputations."""
    counts = [
        (len(rows), math.nan if events is None else events.sum()) for rows, events in by_imputation
    ]
    return Tally(*np.mean(counts, axis=0).tolist())
