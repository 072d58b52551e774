"""Survival curves, Cox models and adjusted effects on a time to an event."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError, SvyCausalWarning
from tests.helpers import TIMED, assert_same_result, clustered, flat

EFFECT = f"{TIMED} ~ t | x1 + f"
METHODS = pytest.mark.parametrize("method", [sc.svy_ipw, sc.svy_subclass, sc.svy_match])


def test_without_censoring_a_curve_is_a_share_and_a_restricted_mean_a_mean(design):
    design = design.assign(always=1)
    curves = sc.svy_km("Surv(x2, always) ~ t", design, times=40)
    assert_same_result(curves, sc.svy_mean("x2 > 40", design, by="t"))
    assert_same_result(curves.rmst(40), sc.svy_mean("pmin(x2, 40)", design, by="t"))
    assert_same_result(curves.median(), sc.svy_quantile("x2", design, 0.5, by="t"))


@METHODS
@pytest.mark.parametrize("adjust", [False, True])
def test_without_censoring_an_effect_is_that_on_the_outcome_itself(method, adjust, design):
    design = design.assign(always=1)
    for effect, outcome in (("difference", "(x2 <= 40) * 2"), ("rmst", "pmin(x2, 40) * 2")):
        found = method(
            "Surv(x2, always) ~ t | x1 + f", design, time=40, effect=effect, adjust=adjust
        )
        doubled = method(f"I({outcome}) ~ t | x1 + f", design, adjust=adjust)
        assert_allclose(2 * found.tidy()[["estimate", "se"]], doubled.tidy()[["estimate", "se"]])


@METHODS
def test_effects_are_those_of_the_reweighted_rows(method, design):
    risks = method(EFFECT, design, time=50, adjust=False, effect="risk_ratio")
    curves = sc.svy_km(f"{TIMED} ~ t", risks.design, times=50).coef()
    assert_allclose(risks.means().estimate, 1 - curves[::-1])
    assert_allclose(risks.coef(), (1 - curves.iloc[1]) / (1 - curves.iloc[0]))
    hazards = method(EFFECT, design, effect="hazard_ratio", adjust=True)
    assert_allclose(
        hazards.coef(), sc.svy_cox(f"{TIMED} ~ t", hazards.design).exponentiate().coef()
    )
    assert "Adjustment: none was made, since" in flat(hazards)
    line = risks.plot("survival").lines[1]
    assert_allclose(line.get_ydata()[line.get_xdata() == 50], curves.iloc[1])
    plt.close("all")


def test_late_entry_is_not_adjusted_and_says_so(design):
    result = sc.svy_subclass("Surv(x2 / 2, x2, yb) ~ t | x1", design, time=50)
    assert "none was made, since an outcome model does not allow for late entry" in flat(result)
    assert_same_result(
        result, sc.svy_subclass("Surv(x2 / 2, x2, yb) ~ t | x1", design, time=50, adjust=False)
    )


def test_the_simulated_truth_is_found():
    data = sc.datasets.simulated_mortality(60_000)
    design, smokers = SurveyDesign(data, "weight", "stratum", "psu"), data[data.smoker == 1]
    truth = np.average(smokers.risk1 - smokers.risk0, weights=smokers.weight)
    formula = "Surv(months, died) ~ smoker | age + female + income"
    for method in (sc.svy_ipw, sc.svy_subclass, sc.svy_match):
        row = method(formula, design, estimand="ATT", time=120).tidy().iloc[0]
        assert abs(row.estimate - truth) < 3 * row.se < truth / 5


def test_e_values(design):
    ratio = sc.svy_ipw(EFFECT, design, time=50, effect="risk_ratio").coef().iloc[0]
    found = sc.svy_ipw(EFFECT, design, time=50).sensitivity().to_frame()
    assert_allclose(found.risk_ratio, ratio)
    assert_allclose(found.e_value, (1 + np.sqrt(1 - ratio)) / ratio)
    means = (result := sc.svy_ipw(EFFECT, design, time=50, effect="rmst")).means().estimate
    assert_allclose(
        result.sensitivity().to_frame().risk_ratio, (50 - means.iloc[0]) / (50 - means.iloc[1])
    )
    root = (result := sc.svy_ipw(EFFECT, design, effect="hazard_ratio")).coef().iloc[0] ** 0.5
    assert_allclose(
        result.sensitivity().to_frame().risk_ratio, (1 - 0.5**root) / (1 - 0.5 ** (1 / root))
    )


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


def test_intervals_stay_within_0_to_1(design):
    curves = sc.svy_km(f"{TIMED} ~ t + f", design.subset("x1 > 0.5"), times=[19, 22, 60])
    limits = curves.confint()[curves.coef().between(0, 1, inclusive="neither")]
    assert (curves.coef() + 2 * curves.se() > 1).any() and ((limits > 0) & (limits < 1)).all(
        axis=None
    )


def test_the_plot_shows_the_curves_and_those_at_risk(data, design):
    curves = sc.svy_km(f"{TIMED} ~ t", design, times=40)
    ax = curves.plot()
    assert_allclose(
        [line.get_ydata()[line.get_xdata() == 40][0] for line in ax.lines], curves.coef()
    )
    assert str(((data.x2 >= 40) & (data.t == 1)).sum()) in [text.get_text() for text in ax.texts]
    plt.close("all")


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
        fit = sc.svy_cox(f"{TIMED} ~ x1 + t", clustered(frame))._details.fit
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


@METHODS
def test_a_group_without_events(method, design):
    design = design.assign(yb="yb * t")
    with pytest.warns(SvyCausalWarning, match="no events.*t = 0"):
        assert method(EFFECT, design, time=50).se().isna().all()
    with pytest.raises(SvyCausalError, match="no events where t = 0"):
        method(EFFECT, design, effect="hazard_ratio")


def test_a_curve_ends_with_its_follow_up(design):
    with pytest.warns(SvyCausalWarning, match=r"ends at 49 in t\[1\].*at 60"):
        curves = sc.svy_km(f"{TIMED} ~ t", design.subset("t == 0 | x2 < 50"), times=[40, 60])
    assert list(curves.coef().index) == [
        "t[0]:survival[40]",
        "t[0]:survival[60]",
        "t[1]:survival[40]",
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sc.svy_km("Surv(x1, yb) ~ t", d), "negative time"),
        (lambda d: sc.svy_cox("Surv(x2, yb + t) ~ x1", d), "takes the values 0, 1, 2"),
        (lambda d: sc.svy_cox("Surv(x2, f) ~ x1", d), "Say which is the event"),
        (lambda d: sc.svy_cox("Surv(x2, x2 - 1, yb) ~ x1", d), "exits before it enters"),
        (lambda d: sc.svy_cox("Surv(x2) ~ x1", d), "write Surv"),
        (lambda d: sc.svy_cox("y ~ x1", d), "must be like Surv"),
        (lambda d: sc.svy_cox(f"{TIMED} ~ strata(f)", d), "no covariates"),
        (lambda d: sc.svy_cox(f"{TIMED} ~ x1", d.subset("yb == 0")), "No row left has an event"),
        (lambda d: sc.svy_km(f"{TIMED} ~ t", d, times=99), "Follow-up ends at 64"),
        (lambda d: sc.svy_km(f"{TIMED} ~ x1", d), "identifier"),
        (lambda d: sc.svy_ipw(EFFECT, d), "Give time="),
        (lambda d: sc.svy_match(EFFECT, d, time=99), "past the end of follow-up"),
        (lambda d: sc.svy_ipw("y ~ t | x1", d, time=9), "needs an outcome such as Surv"),
        (lambda d: sc.svy_ipw(f"y + {EFFECT}", d, time=40), "the only outcome"),
        *(
            (lambda d, method=method: method(EFFECT, d), "svy_km, svy_cox, svy_ipw")
            for method in (sc.svy_regress, sc.svy_oaxaca, sc.svy_fairlie, sc.svy_direct)
        ),
        (lambda d: sc.svy_glm(f"{TIMED} ~ t", d), "svy_km, svy_cox"),
        (lambda d: sc.svy_mean(TIMED, d), "svy_km, svy_cox"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
