"""What `svy_km` and `svy_cox` share: strata, and the count of events."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from svycausal.design.sample import Sample
from svycausal.errors import counted
from svycausal.formula.syntax import Variable
from svycausal.numerics.arrays import Array, combine_codes
from svycausal.results.facts import Varying


def strata_codes(sample: Sample, strata: Sequence[Variable]) -> tuple[Array | None, int]:
    """This crosses the strata() terms, and gives each row's stratum and their count."""
    if not strata:
        return None, 1
    return combine_codes([sample.factor(variable).codes for variable in strata])


def describe_events(by_imputation: Sequence[int]) -> str:
    """Return the header's count of events, which speaks of one subgroup alone."""
    if len(set(by_imputation)) == 1:
        return Varying(counted(by_imputation[0], "event"))
    return Varying(f"{np.mean(by_imputation):,.1f} events on average")
