"""Calipers on covariates, and coarsened matching."""

import numpy as np
import pytest

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError
from tests.helpers import FORMULA, assert_same_result, simulated


@pytest.mark.parametrize("distance", ["logit", "mahalanobis"])
@pytest.mark.parametrize("replace", [False, True])
def test_calipers_on_covariates_against_brute_force(distance, replace):
    data = simulated(1500)
    options = {"distance": distance, "replace": replace, "exact": "yb"}
    result = sc.svy_match(
        "~ t | x1 + x2", SurveyDesign(data), caliper={"x2": 12, "y": 0.3}, **options
    )
    matching, pairs = result._fits[0].details.matching, result.pairs.set_index("focal").match
    free, expected = (data.t == 0).to_numpy().copy(), {}
    for row in [k for k in matching.by_score[::-1] if data.t[k]]:
        near = (
            (abs(data.x2 - data.x2[row]) <= 12)
            & (abs(data.y - data.y[row]) <= 0.3)
            & (data.yb == data.yb[row])
        )
        if len(allowed := np.flatnonzero(free & near)):
            distances = np.linalg.norm(matching.points[allowed] - matching.points[row], axis=1)
            expected[row] = allowed[distances.argmin()]
            free[expected[row]] = replace
    assert pairs.to_dict() == expected


@pytest.mark.parametrize("method", ["nearest", "optimal"])
def test_both_kinds_of_caliper_hold_at_once(method, data, design):
    result = sc.svy_match(FORMULA, design, method=method, caliper={"x2": 1, "distance": 0.1})
    pairs, scores = result.pairs, sc.svy_ipw(FORMULA, design).data.propensity
    assert 0.08 < pairs.distance.max() / scores.std() <= 0.1
    assert np.abs(data.x2[pairs.focal].to_numpy() - data.x2[pairs.match].to_numpy()).max() == 1


def test_coarsened_matching_on_large_strata_is_weighting(design):
    matched = sc.svy_match("y ~ t | f + yb", design, method="cem", adjust=False)
    assert_same_result(matched, sc.svy_ipw("y ~ t | f * yb", design, estimand="ATT"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sc.svy_match(FORMULA, d, method="cem", ratio=2), "whole strata"),
        (
            lambda d: sc.svy_match(FORMULA, d, method="cem", cutpoints={"x3": 2}),
            "no numeric covariate",
        ),
        (lambda d: sc.svy_match(FORMULA, d, caliper={"f": 1}), "must be numeric"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
