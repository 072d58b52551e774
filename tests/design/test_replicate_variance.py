"""What a replicate design does with stages that are not simply refitted under its weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from svycausal import svy_match, svy_mean, svy_subclass
from svycausal.design.variance import Statistic, design_deviations
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.influence import Influence
from tests.helpers import FORMULA, clustered


@pytest.mark.parametrize("method", [svy_match, svy_subclass])
def test_replicates_apply_to_the_influence_of_an_unweighted_score(method, design):
    """The jackknife of a total is its linearised variance exactly."""
    linearised, replicated = (
        method(FORMULA, each, ps_weights="unweighted", adjust=False)
        for each in (design, design.as_replicates())
    )
    assert_allclose(replicated.se(), linearised.se())


def test_a_replicate_shares_out_its_own_trimmed_excess(data):
    """The bounds count as given, so the rows that they hold stay held."""
    w = data.w.to_numpy()
    shift = brentq(lambda shift: ((w + shift).clip(1.5, 4) - w).sum(), -2, 2, xtol=1e-14)
    trimmed = (w + shift).clip(1.5, 4)
    free, deviations = trimmed == w + shift, []
    for (stratum, psu), _ in data.groupby(["stratum", "psu"]):
        counts = np.where(data.stratum == stratum, 1.5 * (data.psu != psu), 1)
        weights = counts * (trimmed + free * (counts @ (w - trimmed)) / (counts @ free))
        deviations.append(np.average(data.y, weights=weights) - np.average(data.y, weights=trimmed))
    result = svy_mean("y", clustered(data).trim_weights(4, 1.5).as_replicates(mse=True))
    assert_allclose(result.se() ** 2, 2 / 3 * np.square(deviations).sum())


@pytest.mark.parametrize("unweighted", [False, True])
def test_an_influence_that_does_not_sum_to_zero_adds_no_bias_to_replicates(
    unweighted, data, design
):
    values = data.y.to_numpy()
    estimate = Estimate(np.zeros(1), Influence.from_array(values, unweighted))
    survey = design.as_replicates(mse=True)._survey
    (found,) = design_deviations(survey, [Statistic(estimate, np.arange(len(data)))], n_jobs=1)
    totals = data.groupby(["stratum", "psu"]).y.sum()
    assert_allclose(found.deviations.covariance(), 3 * totals.groupby("stratum").var().sum())
