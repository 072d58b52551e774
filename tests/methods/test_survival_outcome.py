"""Times that differ by rounding, blank events, and the counts in the header."""

import re
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalWarning
from svycausal.numerics.times import tie_times
from tests.helpers import assert_same_result, clustered, flat

EVERY_METHOD = pytest.mark.parametrize(
    ("method", "terms"),
    [
        (sc.svy_km, "t"),
        (sc.svy_cox, "t + x1"),
        (partial(sc.svy_ipw, time=40), "t | x1"),
        (partial(sc.svy_subclass, time=40, effect="rmst"), "t | x1"),
        (partial(sc.svy_match, time=40, effect="hazard_ratio"), "t | x1"),
    ],
)


def blurred(times, seed):
    return times * (1 + np.random.default_rng(seed).uniform(-1e-11, 1e-11, len(times)))


@EVERY_METHOD
@pytest.mark.parametrize("times", ["x2", "entry, x2"])
def test_rounding_in_the_times_changes_nothing(method, terms, times, data):
    exact = data.assign(entry=np.minimum(data.x2, 10 + 20 * data.copied))
    rough = exact.assign(entry=blurred(exact.entry, 1), x2=blurred(exact.x2, 2))
    formula = f"Surv({times}, yb) ~ {terms}"
    assert_same_result(method(formula, clustered(rough)), method(formula, clustered(exact)))


@pytest.mark.parametrize("unit", [1e-12, 0.1, 1e12])
@pytest.mark.parametrize("error", [-1e-12, 1e-12])
def test_a_horizon_is_tied_with_the_data_in_any_units(unit, error, data):
    scaled = clustered(data.assign(x2=data.x2 * unit * (1 + error)))
    times = [40 * unit, 64 * unit]  # the second is the last exit
    expected = sc.svy_km("Surv(x2, yb) ~ t", clustered(data), times=[40, 64])
    found = sc.svy_km("Surv(x2, yb) ~ t", scaled, times=times)
    assert_same_result(found, expected)
    assert_allclose(found.at_risk(times)[times[0]], data[data.x2 >= 40].groupby("t").size())
    assert_same_result(
        sc.svy_ipw("Surv(x2, yb) ~ t | x1", scaled, time=times),
        sc.svy_ipw("Surv(x2, yb) ~ t | x1", clustered(data), time=[40, 64]),
    )


def test_rounded_times_agree_with_svycoxph(design):
    fit = sc.svy_cox("Surv((x1 * 10 + x2 %/% 10 * 1.1) - x1 * 10, yb) ~ t + x1", design)
    assert_allclose(fit.coef(), [0.08675196899, 0.24810939008], rtol=1e-6)


@pytest.mark.parametrize(
    "times", [1.7e9 + np.arange(5000.0), np.r_[np.arange(5000.0), 1e15], np.logspace(-6, 6, 50)]
)
def test_times_that_truly_differ_stay_apart(times):
    assert (tie_times(times)[0] == times).all()


def test_only_rows_with_weight_count_as_leaving_on_entry(data):
    entry = np.where(data.index < 10, data.x2 * (1 + 1e-14), 0)
    design = clustered(data.assign(entry=entry, w=data.w * (data.index >= 4)))
    with pytest.warns(SvyCausalWarning, match="^6 rows left follow-up"):
        assert sc.svy_cox("Surv(entry, x2, yb) ~ t", design).nobs == 590


@EVERY_METHOD
@pytest.mark.parametrize(
    "arguments",
    ["x2, cause == 1", "x2, text == 'heart'", "event = flag, time = pmin(x2, 99)", "x2, status"],
)
def test_the_advice_for_a_blank_cause_keeps_the_survivors(method, terms, arguments, data):
    cause = (1 + data.copied).where(data.yb == 1)
    design = clustered(
        data.assign(
            cause=cause,
            text=cause.map({1: "heart", 2: "other"}).fillna(""),
            flag=(cause == 1).astype("boolean").mask(cause.isna()),
            status=3 - cause,
            heart=cause == 1,
        )
    )
    message = f"^(cause|text|flag|status) is missing in {cause.isna().sum()} rows"
    with pytest.warns(SvyCausalWarning, match=message) as caught:
        method(f"Surv({arguments}) ~ {terms}", design)
    outcome = re.search(r"write (Surv.*) as the outcome", str(caught[0].message))[1]
    assert_same_result(
        method(f"{outcome} ~ {terms}", design), method(f"Surv(x2, heart) ~ {terms}", design)
    )


@pytest.mark.filterwarnings("error::svycausal.SvyCausalWarning")
def test_rows_that_lack_both_or_lack_weight_draw_no_warning(data):
    rows = data.index
    blank = data.assign(
        x2=data.x2.mask(rows < 30), yb=data.yb.mask(rows < 40), w=data.w * (rows // 10 != 3)
    )
    assert sc.svy_cox("Surv(x2, yb) ~ t", clustered(blank)).nobs == 560


@pytest.mark.parametrize("method", [sc.svy_ipw, sc.svy_subclass, sc.svy_match])
def test_the_header_counts_the_events_of_the_rows_used(method, design):
    result = method("Surv(x2, yb) ~ t | x1", design, time=40, trim=(0.2, 0.5))
    counts = result.data.query("final_weight > 0 and x2 <= 40").groupby("t").yb.sum()
    assert f"events up to 40: {counts[1]} with t = 1, {counts[0]} with t = 0" in flat(result)
