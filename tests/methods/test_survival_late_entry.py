"""Late entry: early events among few rows, gaps, and groups that start apart."""

import re
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import clustered, flat

AGES = "Surv(entry, exit, died)"
HAZARD = 0.03
QUIET = pytest.mark.filterwarnings("error::svycausal.SvyCausalWarning")
CURVE_METHODS = pytest.mark.parametrize(
    ("method", "terms"),
    [
        (partial(sc.svy_km, times=65), "t"),
        (partial(sc.svy_ipw, time=65), "t | x"),
        (partial(sc.svy_subclass, time=65, effect="rmst"), "t | x"),
        (partial(sc.svy_match, time=65, effect="risk_ratio"), "t | x"),
    ],
)


def adults(n=3000):
    """People enter at whole ages from 30 to 64, for 12 years, and all have one hazard."""
    rng, rows = np.random.default_rng(0), np.arange(n)
    entry, years = rng.integers(30, 65, n).astype(float), rng.exponential(1 / HAZARD, n)
    return pd.DataFrame(
        {
            "entry": entry,
            "exit": entry + np.minimum(years, 12),
            "died": (years < 12) * 1,
            "t": (rng.random(n) < 0.3) * 1,
            "x": rng.normal(size=n),
            "w": rng.uniform(1, 3, n),
            "stratum": rows % 15,
            "psu": rows // 15 % 3,
        }
    )


def with_early_death(survivors=0):
    data = adults()
    data.loc[:survivors, ["entry", "exit", "died", "t"]] = 27, 33, 0, 1
    data.loc[0, ["exit", "died"]] = 28, 1
    return data


def with_late_group(has_stray=False):
    data = adults().query("t == 0 or entry >= 50").reset_index(drop=True)
    if has_stray:
        data.loc[0, ["entry", "exit", "died", "t"]] = 30, 55, 0, 1
    return data


def with_gap():
    return adults().query("entry >= 45 or (entry < 32 and exit < 44)")


@CURVE_METHODS
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (with_early_death, "at 28 .* only 1 row at risk"),
        (partial(with_early_death, 3), "at 28 .* only 4 rows at risk"),
        (with_late_group, "different starts"),
        (partial(with_late_group, True), "different starts"),
        (with_gap, "nobody .* is at risk from 43 to 45"),
    ],
)
def test_following_the_advice_gives_the_true_curves(method, terms, make, cause, recwarn):
    design = clustered(make())
    method(f"{AGES} ~ {terms}", design)
    said = next(str(each.message) for each in recwarn if re.search(cause, str(each.message)))
    advice = r"at ([\d.]+): write (.*) and use design.subset\('(.*)'\)"
    start, outcome, condition = re.search(advice, said).groups()
    recwarn.clear()
    result = method(f"{outcome} ~ {terms}", design.subset(condition))
    assert not [each for each in recwarn if "late entry" in str(each.message)]
    assert f"before the first entry, at {start}" in flat(result)
    truth = np.exp(-HAZARD * (65 - float(start)))
    if method.func is not sc.svy_km:
        truth = 1 if method.keywords.get("effect") == "risk_ratio" else 0
    limits = result.confint(0.999)
    assert ((limits.lower < truth) & (truth < limits.upper)).all()


@QUIET
@CURVE_METHODS
def test_a_sound_analysis_draws_no_warning(method, terms):
    method(f"{AGES} ~ {terms}", clustered(adults()))


def test_the_members_of_a_curve_warn_too():
    design = clustered(with_early_death())
    curves = sc.svy_km(f"{AGES} ~ t", design)
    hazards = sc.svy_ipw(f"{AGES} ~ t | x", design, effect="hazard_ratio")
    members = curves.median, partial(curves.rmst, 60), curves.plot
    for member in (*members, partial(hazards.plot, "survival")):
        with pytest.warns(SvyCausalWarning, match="only 1 row at risk"):
            member()
    assert "only 1 row at risk" in flat(curves.median())
    plt.close("all")


@QUIET
def test_hazard_ratios_ignore_an_event_with_nobody_else_at_risk():
    designs = clustered(with_early_death()), clustered(with_early_death()).subset("entry >= 30")
    fits = (sc.svy_cox(f"{AGES} ~ t + x", design) for design in designs)
    assert_allclose(*(fit.proportional_hazards().to_frame() for fit in fits), rtol=1e-6)
    sc.svy_ipw(f"{AGES} ~ t | x", clustered(with_late_group()), effect="hazard_ratio")


def test_proportional_hazards_need_two_event_times():
    fit = sc.svy_cox("Surv(ifelse(died, 1, 2), died) ~ x", clustered(adults()))
    with pytest.raises(SvyCausalError, match="two or more times"):
        fit.proportional_hazards()


def test_a_time_before_entry_has_no_estimate():
    design = clustered(with_late_group())
    with pytest.warns(SvyCausalWarning, match=r"Nobody enters before 50 in t\[1\]"):
        curves = sc.svy_km(f"{AGES} ~ t", design, times=[40, 60])
    assert "t[1]:survival[40]" not in curves.coef()
    line = curves.plot().lines[1]
    assert (line.get_xdata()[0], line.get_ydata()[0]) == (50, 1)
    plt.close("all")
    with pytest.raises(SvyCausalError, match="starts at 50, after 10"):
        sc.svy_km(f"{AGES} ~ t", design, times=10)
    with pytest.raises(SvyCausalError, match="first entry, which is 50 where t = 1"):
        sc.svy_ipw(f"{AGES} ~ t | x", design, time=[40, 60])


def test_subgroups_that_start_apart_are_named():
    with pytest.warns(SvyCausalWarning, match=r"t\[1\] has few or no rows at risk until 50"):
        sc.svy_km(f"{AGES} ~ 1", clustered(with_late_group()), by="t", times=65)


def test_a_curve_that_one_survivor_starts_is_named():
    design = clustered(with_late_group(has_stray=True)).subset("t == 1")
    with pytest.warns(SvyCausalWarning, match="hardly anyone is at risk until 50"):
        sc.svy_km(f"{AGES} ~ 1", design, times=65)


def test_groups_that_never_meet_have_no_test():
    design = clustered(adults().query("(t == 0 and entry < 35) or (t == 1 and entry > 50)"))
    with pytest.warns(SvyCausalWarning, match="No stretch of time"):
        curves = sc.svy_km(f"{AGES} ~ t", design)
    with pytest.raises(SvyCausalError, match="at risk at the same times"):
        curves.logrank()
    with pytest.raises(SvyCausalError, match="never at risk together"):
        sc.svy_ipw(f"{AGES} ~ t | x", design, effect="hazard_ratio")
