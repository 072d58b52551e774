"""Post-stratification, raking and calibration."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import (
    SvyCausalError,
    svy_mean,
    svy_total,
)
from tests.helpers import assert_same_result, clustered


def test_population_tables_in_every_form(data, design):
    counts = data.groupby(["f", "t"]).size() * 7.0
    expected = svy_mean("y", design.poststratify("~f + t", counts))
    for table in (counts.to_dict(), counts.reset_index(name="Freq"), counts.swaplevel()):
        assert_same_result(svy_mean("y", design.poststratify(["f", "t"], table)), expected)
    assert_allclose(
        expected.coef(), (svy_mean("y", design, by="f + t").coef().values @ counts) / counts.sum()
    )


def test_raked_margins_hold_and_have_no_variance(design):
    raked = design.rake(["f", "t"], [pd.Series({"a": 10, "b": 20, "c": 30}), {0: 45, 1: 15}])
    result = svy_total("~f + t", raked)
    assert_allclose(result.coef(), [10, 20, 30, 15])
    assert_allclose(result.se(), 0, atol=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda d: clustered(d).poststratify("f", {"a": 1, "b": 2}), "no count for.*: c"),
        (lambda d: clustered(d).poststratify("t", {0: 1, 1: 2, 9: 3}), "no sampled row: 9"),
        (
            lambda d: clustered(d).rake({"t": {0: 1, 1: 2}, "yb": {0: 5, 1: 5}}),
            "different populations",
        ),
    ],
)
def test_refusals(build, message, data):
    with pytest.raises(SvyCausalError, match=message):
        build(data)


def test_a_stratum_outside_a_calibrated_subset_plays_no_part(data):
    lonely = data.query("stratum > 0 or psu == 0")
    designs = clustered(lonely).subset("stratum > 0"), clustered(data.query("stratum > 0"))
    assert_same_result(*(svy_mean("y", d.poststratify("t", {False: 6, True: 4})) for d in designs))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.calibrate("~x2", {"x2": 5}), "lack Intercept"),
        (lambda d: d.calibrate("~x2", [1800, 40], method="raking"), "totals and not means"),
        (lambda d: d.calibrate("~x2", [1800, 110_000]), "zero or negative"),
        (lambda d: d.calibrate("~x2", [1800, 90_000], bounds=(0.9, 1.1)), "widen any bounds"),
        (lambda d: d.assign(z="ifelse(t, NA, x2)").calibrate("~z", [1, 1]), "needs every value"),
    ],
)
def test_refusals_of_calibrate(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)


@pytest.mark.parametrize("replicated", [False, True])
def test_calibrated_totals_are_known_exactly(replicated, design):
    design = (design.as_replicates() if replicated else design).subset("x1 > -1")
    calibrated = design.calibrate("~ x2 + t", [1500, 62_000, 500], method="raking")
    totals = sc.svy_total("x2 + t", calibrated)
    assert_allclose(totals.coef(), [62_000, 500])
    assert (totals.se() < 1e-5).all()
