"""What `svy_km` and `svy_cox` share: strata, circular predictors and the count of events."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from svycausal.design.sample import Sample
from svycausal.errors import Notice, counted
from svycausal.formula.survival_terms import outcome_as_predictor
from svycausal.formula.syntax import Variable
from svycausal.numerics.arrays import Array, combine_codes
from svycausal.results.facts import Varying


def strata_codes(sample: Sample, strata: Sequence[Variable]) -> tuple[Array | None, int]:
    """Cross the strata() terms. Return each row's stratum, or None without any, and their count."""
    if not strata:
        return None, 1
    return combine_codes([sample.factor(variable).codes for variable in strata])


def circular_predictors(sample: Sample) -> list[Notice]:
    """Warn of the groups and covariates that are made from the survival outcome."""
    outcome = sample.formula.outcomes[0]
    return outcome_as_predictor(outcome, sample.values, sample.survey.data.columns)


def describe_events(by_imputation: Sequence[int]) -> str:
    """Return the header's count of events, which speaks of one subgroup alone."""
    if len(set(by_imputation)) == 1:
        return Varying(counted(by_imputation[0], "event"))
    return Varying(f"{np.mean(by_imputation):,.1f} events on average")
