"""Replicate weights, made or given."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svycausal import (
    SurveyDesign,
    SvyCausalError,
    SvyCausalWarning,
    datasets,
    svy_glm,
    svy_mean,
)
from tests.helpers import assert_same_result, clustered, flat


@pytest.mark.parametrize("rule", ["remove", "average", "adjust"])
def test_bootstrap_approaches_linearisation(rule):
    data = datasets.api("strat").assign(stype=lambda d: d.stype.mask(d.index == 0, "alone"))
    design = SurveyDesign(data, "pw", "stype", fpc="~I(0 * pw + 0.4)", lonely_psu=rule)
    resampled = design.as_replicates("bootstrap", replicates=2000)
    # The standard error of 2,000 replicates is itself uncertain by 1.6%.
    assert_allclose(svy_mean("api00", resampled).se(), svy_mean("api00", design).se(), rtol=0.05)


def test_negative_replicate_weights_are_solved_exactly(data):
    factors = np.random.default_rng(1).normal(1, 0.6, (len(data), 8))
    names = [f"r{k}" for k in range(8)]
    data[names] = factors
    design = SurveyDesign.from_replicates(data, "w", names, "acs", combined=False)
    x = np.c_[np.ones(len(data)), data.x1]
    solve = lambda w: np.linalg.solve((x.T * w) @ x, (x.T * w) @ data.y)  # noqa: E731
    deviations = np.array([solve(data.w.values * f) - solve(data.w.values) for f in factors.T])
    assert (factors < 0).any()
    assert_allclose(svy_glm("y ~ x1", design).vcov(), deviations.T @ deviations / 2)


def test_a_replicate_without_the_domain_is_reported(data):
    design = clustered(data.assign(d=(data.stratum == 0) & (data.psu == 0))).as_replicates()
    with pytest.warns(SvyCausalWarning, match="1 replicate of 12"):
        result = svy_mean("y", design, by="d")
    assert "1 replicate of 12" in flat(result)
    assert np.isfinite(result.se()).tolist() == [True, False]  # the second is one PSU


def replicates(data, pattern="r[0-9]", kind="brr", **options):
    return SurveyDesign.from_replicates(
        data.assign(r1=data.w, r2=data.w, s1=1, s2=1), "w", pattern, kind, **options
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda d: replicates(d, "r"), "whole names"),
        (lambda d: replicates(d, "s[0-9]"), "combined=False"),
        (lambda d: replicates(d, kind="fay"), "rho"),
        (lambda d: replicates(d, kind="jkn"), "rscales"),
        (lambda d: replicates(d, scale=2), "fixes its own scale"),
        (lambda d: replicates(d).as_replicates(), "already"),
    ],
)
def test_refusals(build, message, data):
    with pytest.raises(SvyCausalError, match=message):
        build(data)


def replicated(data, **changes):
    factors = np.random.default_rng(0).choice([0.3, 1, 1.7], (len(data), 40))
    weights = pd.DataFrame(100 * factors * data[["w"]].to_numpy()).add_prefix("r")
    return pd.concat([data.assign(w=100 * data.w), weights], axis=1).assign(**changes)


@pytest.mark.parametrize("column", [1, 300.0, 0, lambda d: d.t, lambda d: 10**6 + d.index])
def test_a_column_that_is_no_replicate_weight_is_refused(column, data):
    with pytest.raises(SvyCausalError, match="r cannot be a replicate weight"):
        SurveyDesign.from_replicates(replicated(data, r=column), "w", "r.*", "sdr")


def test_replicates_that_do_not_go_with_the_weights_warn(data):
    frame, columns = replicated(data), [f"r{k}" for k in range(40)]
    with pytest.warns(SvyCausalWarning, match="r3 totals 2"):
        SurveyDesign.from_replicates(frame.assign(r3=2.2 * frame.r3), "w", columns, "sdr")
    frame.loc[:9, columns] = np.nan
    with pytest.raises(SvyCausalError, match="set the full-sample weight to 0"):
        SurveyDesign.from_replicates(frame, "w", columns, "sdr")
    with pytest.warns(SvyCausalWarning, match="is 0 in 10 rows"):
        SurveyDesign.from_replicates(frame.fillna(0), "w", columns, "sdr")
    advised = frame.assign(w=frame.w.mask(frame.index < 10, 0))
    designs = (SurveyDesign.from_replicates(f, "w", columns, "sdr") for f in (advised, frame[10:]))
    assert_same_result(*(svy_mean("y", design) for design in designs))
