"""What `svy_km` and `svy_cox` share: strata, circular predictors and the count of events."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from svycausal.design.sample import Sample
from svycausal.effects.survival import describe_causes
from svycausal.errors import Notice, counted
from svycausal.formula.survival import FollowUp
from svycausal.formula.survival_terms import outcome_as_predictor
from svycausal.formula.syntax import Variable
from svycausal.numerics.arrays import Array, combine_codes
from svycausal.numerics.fine_gray import SubdistributionSets
from svycausal.results.facts import Varying


def strata_codes(sample: Sample, strata: Sequence[Variable]) -> tuple[Array | None, int]:
    """Cross the strata() terms. Return each row's stratum, or None without any, and their count."""
    if not strata:
        return None, 1
    return combine_codes([sample.factor(variable).codes for variable in strata])


def subdistribution_sets(
    follow_up: FollowUp, strata: Array | None, weights: Array
) -> SubdistributionSets:
    return SubdistributionSets.of_causes(
        follow_up.exit, follow_up.event, follow_up.competing, strata, weights
    )


def circular_predictors(sample: Sample) -> list[Notice]:
    """Warn of the groups and covariates that are made from the survival outcome."""
    outcome = sample.formula.outcomes[0]
    return outcome_as_predictor(outcome, sample.values, sample.survey.data.columns)


def describe_outcome(by_imputation: Sequence[FollowUp], follow_up: FollowUp) -> list[str]:
    """Return the header's coding and counts of one fit, which speak of one subgroup alone."""
    events = [each.event.sum() for each in by_imputation]
    if len(set(events)) == 1:
        count = counted(events[0], "event")
    else:
        count = f"{np.mean(events):,.1f} events on average"
    return [follow_up.coding, Varying(count), describe_causes(by_imputation)]
