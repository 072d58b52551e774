"""Cox models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError, SvyCausalWarning
from svycausal.numerics import cox
from tests.helpers import TIMED, assert_same_result, clustered


def test_codings_of_the_event(data, design):
    expected = sc.svy_cox(f"{TIMED} ~ x1", design)
    recoded = design.assign(status="yb + 1", text="ifelse(yb, 'dead', 'alive')")
    for outcome in (
        "Surv(x2, status)",
        "Surv(x2, text == 'dead')",
        "survival::Surv(event = yb, time = x2)",
    ):
        assert_same_result(sc.svy_cox(f"{outcome} ~ x1", recoded), expected)
    # Here every status is 1, which in this coding is censored.
    assert (
        sc.svy_km("Surv(x2, status) ~ 1", recoded.subset("yb == 0"), times=60).coef().iloc[0] == 1
    )


def test_the_check_of_proportional_hazards():
    """The hazard ratio of x drifts, and that of z does not."""
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(100):
        x, z = rng.integers(2, size=(2, 600))
        time = rng.weibull(1 + x) * np.exp(-z / (1 + x))
        data = pd.DataFrame({"time": time, "event": 1, "x": x, "z": z, "psu": np.arange(600) % 40})
        design = SurveyDesign(data, clusters="psu")
        fits = (
            sc.svy_cox(f"Surv(time, event) ~ {terms}", design) for terms in ("x", "z + strata(x)")
        )
        pvalues.append([fit.proportional_hazards().to_frame().p.iloc[0] for fit in fits])
    drifting, steady = np.transpose(pvalues)
    assert drifting.max() < 0.01 and stats.kstest(steady, "uniform").pvalue > 0.01


def test_a_large_fit_starts_from_a_pilot_and_ends_at_the_same_place(monkeypatch):
    design = SurveyDesign(sc.datasets.simulated_mortality(90_000), "weight", "stratum", "psu")
    formula = "Surv(age, age + months / 12, died) ~ smoker + income + strata(female)"
    piloted = sc.svy_cox(formula, design)
    monkeypatch.setattr("svycausal.numerics.cox._pilot", lambda *_: None)
    assert_same_result(piloted, sc.svy_cox(formula, design), 1e-5)


def test_the_time_score_has_the_influence_of_its_derivative(data):
    def score(frame):
        fit = sc.svy_cox(f"{TIMED} ~ x1 + t", clustered(frame))._fits[0].details.fit
        g = np.linspace(-1, 1, len(fit.likelihood.sets))
        return fit.time_score(g), frame.w @ frame.yb

    def total(row, step):
        found, size = score(data.assign(w=data.w * np.exp(step * (data.index == row))))
        return found.value * size

    found, size = score(data)
    for row in range(4):
        slope = (total(row, 1e-3) - total(row, -1e-3)) / 2e-3
        assert_allclose(found.influence.toarray(600)[row] * size, slope, rtol=1e-3)


def test_monotone_likelihood_is_named(data):
    design = clustered(data.assign(safe=(data.yb == 0) & (data.index < 99)))
    with pytest.warns(SvyCausalWarning, match=r"safe orders.*monotone likelihood"):
        fit = sc.svy_cox(f"{TIMED} ~ x1 + safe", design)
    assert np.isnan(fit.se()["safe"])
    assert_allclose(
        fit.tidy().loc["x1"],
        sc.svy_cox(f"{TIMED} ~ x1", design.subset("!safe")).tidy().loc["x1"],
        rtol=1e-5,
    )


def test_a_column_that_is_constant_within_strata_is_dropped(design):
    with pytest.warns(SvyCausalWarning, match=r"collinear: f\[b\], f\[c\]"):
        fit = sc.svy_cox(f"{TIMED} ~ x1 + f + strata(f, t)", design)
    assert_same_result(fit, sc.svy_cox(f"{TIMED} ~ x1 + strata(t) + strata(f)", design))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sc.svy_cox("Surv(x2, yb + t) ~ x1", d), "takes the values 0, 1, 2"),
        (lambda d: sc.svy_cox("Surv(x2, f) ~ x1", d), "Say which means no event"),
        (lambda d: sc.svy_cox("Surv(x2, x2 - 1, yb) ~ x1", d), "exits before it enters"),
        (lambda d: sc.svy_cox("Surv(x2) ~ x1", d), "write Surv"),
        (lambda d: sc.svy_cox("y ~ x1", d), "must be like Surv"),
        (lambda d: sc.svy_cox(f"{TIMED} ~ strata(f)", d), "no covariates"),
        (lambda d: sc.svy_cox(f"{TIMED} ~ x1", d.subset("yb == 0")), "No row left has an event"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)


def test_a_few_ties_among_many_times_agree_with_svycoxph(design):
    fit = sc.svy_cox("Surv(ifelse(x2 < 22, x2, x2 + w / 10), yb) ~ t + x1", design)
    assert_allclose(fit.coef(), [0.07679524617, 0.2086258954], rtol=1e-6)
    assert_allclose(fit.se(), [0.1518419256, 0.07259767595], rtol=1e-6)


@pytest.mark.parametrize("outcome", ["Surv(time, yb)", "Surv(time / 3, time, yb)"])
def test_a_few_ties_are_corrected_as_many_are(data, outcome, monkeypatch):
    """The way that serves many ties is the one that is checked against R."""
    times = np.where(data.index < 45, 30 + data.index % 4, data.x2 + data.index / 1000)
    design = clustered(data.assign(time=times))

    def numbers():
        fit = sc.svy_cox(f"{outcome} ~ x1 + f + strata(t)", design)
        has_few = isinstance(fit._fits[0].details.fit.likelihood.events.tied_times, np.ndarray)
        checks = fit.proportional_hazards().to_frame().to_numpy(float)
        return has_few, np.r_[fit.coef(), fit.vcov().to_numpy().ravel(), checks.ravel()]

    has_few, found = numbers()
    monkeypatch.setattr(cox, "FEW_TIES", 0)
    still_has_few, expected = numbers()
    assert has_few and not still_has_few
    assert_allclose(found, expected, rtol=1e-8)
