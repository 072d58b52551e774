"""Every smooth estimator's covariance equals the one from numerical derivatives."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import svycausal as sc
from tests.contracts.estimators import having
from tests.helpers import BINARY, FORMULA, clustered, covariance_by_derivatives

LATE = "Surv(17 * (y > 1) + x2 / 2 * (y < 0), x2, yb)"
CAUSES = "Surv(x2, yb * (1 + (y > 2)))"
LATE_CAUSES = LATE.replace("yb)", "yb * (1 + copied))")
GRADE = "I((y > 0.5) + (y > 1.5) + (y > 2.5))"
STANDARD = {"a": 2, "b": 3, "c": 5}
SPREADS = ["mean", "variance", "sd", "gini", "below(30)"]
THREE = "y + yb ~ f | x1 + t"
SMOOTH = {
    **{f"registered {name}": method for name, method in having("smooth").items()},
    # Further options, and members that make estimates of their own.
    "mean": lambda d: sc.svy_mean("~y + f", d, by="t"),
    "total": lambda d: sc.svy_total("~y + f", d.subset("x1 > 0"), by="t"),
    "ratio": lambda d: sc.svy_ratio("~y + yb", "~x2", d, by="f"),
    "t test": lambda d: sc.svy_ttest("y + yb ~ t", d),
    "margins": lambda d: sc.svy_glm("yb ~ x1 * f + t", d, "binomial").margins("f * t"),
    "margins, gamma": lambda d: sc.svy_glm("x2 ~ x1 + f", d, "gamma", link="log").margins(
        "x1", at=[0, 1]
    ),
    "marginal effects": lambda d: sc.svy_glm(
        "yb ~ x1 + I(x1^2) + f", d, "binomial"
    ).marginal_effects(),
    "gaussian": lambda d: sc.svy_glm("y + x2 ~ x1 * f", d),
    "logit": lambda d: sc.svy_glm("yb ~ x1 + f", d, "binomial"),
    "poisson": lambda d: sc.svy_glm("x2 ~ x1 + f", d, "poisson"),
    "oaxaca": lambda d: sc.svy_oaxaca("y ~ t | x1 * f + x2", d, split=True),
    "oaxaca cotton": lambda d: sc.svy_oaxaca(FORMULA, d, reference="cotton", detail="level"),
    "oaxaca threefold": lambda d: sc.svy_oaxaca(FORMULA, d, kind="threefold"),
    "oaxaca all": lambda d: sc.svy_oaxaca("y ~ f | x1 + t", d, reference="all", compare=("b", "c")),
    "yun, threefold": lambda d: sc.svy_oaxaca(BINARY, d, family="binomial", kind="threefold"),
    "yun probit, cotton": lambda d: sc.svy_oaxaca(
        BINARY, d, family="binomial", link="probit", reference="cotton", detail="level"
    ),
    "yun rates": lambda d: sc.svy_oaxaca("x2 ~ t | y + f + offset(x1 / 9)", d, family="poisson"),
    "heckman": lambda d: sc.svy_heckman("y ~ x2 + f", d, selection="yb ~ x1 + f"),
    "selection, threefold": lambda d: sc.svy_oaxaca(
        "y ~ t | x2 + f", d, selection="yb ~ x1 + f", kind="threefold"
    ),
    "selection in one group": lambda d: sc.svy_oaxaca(
        "y ~ t | x2 + f", d, selection="yb ~ x1", selected=1
    ),
    **{
        f"concentration, {kind}": lambda d, kind=kind: sc.svy_concentration(
            "yb ~ x2 | x1 + f", d, kind=kind
        )
        for kind in ("standard", "erreygers", "wagstaff")
    },
    "fairlie, one block": lambda d: sc.svy_fairlie(BINARY, d, blocks={"all": ["x1", "x2", "f"]}),
    "fairlie probit, discrete": lambda d: sc.svy_fairlie(
        "yb ~ t | f + I(x1 > 0)", d, link="probit", order="given"
    ),
    **{
        f"ipw {estimand} {adjust} {normalize}": lambda d, o=(estimand, adjust, normalize): (
            sc.svy_ipw("y + yb ~ t | x1 + f", d, estimand=o[0], adjust=o[1], normalize=o[2])
        )
        for estimand in ("ATE", "ATT", "ATC", "ATO")
        for adjust, normalize in ((False, True), ("x1 + x2", True), (True, False))
    },
    **{
        f"entropy {estimand}": lambda d, e=estimand: sc.svy_ipw(
            FORMULA, d, method="entropy", estimand=e
        )
        for estimand in ("ATE", "ATT")
    },
    "entropy, augmented": lambda d: sc.svy_ipw(BINARY, d, method="entropy", adjust=True),
    "entropy, all": lambda d: sc.svy_ipw(THREE, d, compare="all", method="entropy", focal="b"),
    "multinomial": lambda d: sc.svy_ipw(THREE, d, compare="all"),
    "multinomial ATO": lambda d: sc.svy_ipw(THREE, d, compare="all", estimand="ATO", adjust=True),
    "multinomial, focal": lambda d: sc.svy_ipw(THREE, d, compare="all", focal="c", base="b"),
    "regress, all": lambda d: sc.svy_regress(THREE, d, compare="all", estimand="ATO"),
    "ipw rates": lambda d: sc.svy_ipw("x2 ~ t | x1", d, exposure="exp(x1 / 9)"),
    "regress rates": lambda d: sc.svy_regress(
        "x2 ~ t | f", d, family="poisson", exposure="exp(x1)"
    ),
    "curves": lambda d: sc.svy_km("Surv(x2, yb) ~ t", d, times=[30, 50]),
    "curves, late entry": lambda d: sc.svy_km(f"{LATE} ~ 1", d, times=[25, 40, 50]),
    "restricted means": lambda d: sc.svy_km(f"{LATE} ~ t", d).rmst([40, 55]),
    "cox": lambda d: sc.svy_cox("Surv(x2, yb) ~ x1 + f", d),
    "cox, strata": lambda d: sc.svy_cox(f"{LATE} ~ x1 * t + strata(f)", d, ties="breslow"),
    "ordered probit, offset": lambda d: sc.svy_glm(
        f"{GRADE} ~ x1 + f + offset(t)", d, "ordinal", link="probit"
    ),
    **{
        f"{family} {member}": lambda d, family=family, member=member: getattr(
            sc.svy_glm(f"{GRADE} ~ x1 * t + I(x1^2)", d, family), member
        )("t" if member == "margins" else None)
        for family in ("ordinal", "multinomial")
        for member in ("margins", "marginal_effects")
    },
    "ordered probit's effects": lambda d: sc.svy_glm(
        f"{GRADE} ~ x1 + offset(x1^2 / 9)", d, "ordinal", link="probit"
    ).marginal_effects(),
    "incidence, late entry": lambda d: sc.svy_km(f"{LATE_CAUSES} ~ t", d, times=[30, 50], event=2),
    "fine and gray, ties": lambda d: sc.svy_cox(
        f"{CAUSES} ~ x1 + f", d, event=1, model="fine_gray"
    ),
    "fine and gray, strata": lambda d: sc.svy_cox(
        f"{CAUSES} ~ x1 * t + strata(f)", d, event=2, model="fine_gray", ties="breslow"
    ),
    "cause-specific hazard ratio": lambda d: sc.svy_ipw(
        f"{CAUSES} ~ t | x1", d, event=2, effect="hazard_ratio"
    ),
    "subclass incidences": lambda d: sc.svy_subclass(
        f"{CAUSES} ~ t | x1",
        d.assign(e="1 / (1 + exp(-x1))"),
        scores="e",
        adjust=False,
        time=50,
        event=1,
    ),
    "standardised means": lambda d: sc.svy_mean(
        "y", d.standardize("f", STANDARD, over="t"), by="t"
    ),
    "standardised total": lambda d: sc.svy_total(
        "y", d.subset("x1 > 0").standardize("f", STANDARD, over="t")
    ),
    "ipw risks": lambda d: sc.svy_ipw("Surv(x2, yb) ~ t | x1", d, time=[30, 50]),
    "ipw rmst": lambda d: sc.svy_ipw(
        f"{LATE} ~ t | x1", d, time=50, effect="rmst", method="entropy"
    ),
    "ipw hazard ratio": lambda d: sc.svy_ipw(
        f"{LATE} ~ t | x1", d, effect="hazard_ratio", estimand="ATO"
    ),
    "hazard ratios": lambda d: sc.svy_ipw(
        "Surv(x2, yb) ~ f | x1", d, effect="hazard_ratio", compare="all"
    ),
    "subclass risks": lambda d: sc.svy_subclass(
        "Surv(x2, yb) ~ t | x1", d.assign(e="1 / (1 + exp(-x1))"), scores="e", adjust=False, time=50
    ),
    "subclass hazard ratio": lambda d: sc.svy_subclass(
        "Surv(x2, yb) ~ t | x1", d.assign(e="1 / (1 + exp(-x1))"), scores="e", effect="hazard_ratio"
    ),
    "dfl": lambda d: sc.svy_dfl("x2 ~ t | x1 + f", d, statistics=SPREADS, blocks={"F": "f"}),
    "dfl entropy": lambda d: sc.svy_dfl(
        FORMULA, d, statistics="sd", method="entropy", reference="first"
    ),
    "oaxaca rif": lambda d: sc.svy_oaxaca("x2 ~ t | x1 + f", d, statistics=SPREADS),
    "oaxaca reweighted": lambda d: sc.svy_oaxaca(FORMULA, d, reweight=True),
    "oaxaca rif, reweighted": lambda d: sc.svy_oaxaca(
        "x2 ~ t | x1 + f", d, statistics=SPREADS, reweight=True, reference="first"
    ),
    "ipw probit": lambda d: sc.svy_ipw(BINARY, d, link="probit", effect="risk_ratio"),
    "direct": lambda d: sc.svy_direct("y + f ~ t | x1 + x2", d),
    "direct normalised": lambda d: sc.svy_direct(FORMULA, d, normalize=True, link="probit"),
    "regress": lambda d: sc.svy_regress(FORMULA, d),
    "regress probit": lambda d: sc.svy_regress(
        BINARY, d, estimand="ATE", family="binomial", link="probit", effect="odds_ratio"
    ),
    "subclass, known scores": lambda d: sc.svy_subclass(
        FORMULA, d.assign(e="1 / (1 + exp(-x1))"), scores="e", adjust=False, estimand="ATE"
    ),
}
CALIBRATIONS = {
    "as drawn": lambda d: d,
    "raked, then post-stratified": lambda d: d.rake(
        {"t": {0: 60, 1: 40}, "f": {"a": 30, "b": 30, "c": 40}}
    ).poststratify("yb", {0: 55, 1: 45}),
    "calibrated within bounds": lambda d: d.calibrate(
        "~ x2 + f", [1800, 78_000, 560, 640], method="raking", bounds=(0.8, 1.25)
    ),
}
# The registered calls repeat the others' estimators, so they are spared the slower designs.
CASES = [
    (name, calibration)
    for name in SMOOTH
    for calibration in CALIBRATIONS
    if calibration == "as drawn" or not name.startswith("registered")
]


@pytest.mark.parametrize(("name", "calibration"), CASES)
def test_covariance_is_that_of_the_derivatives(name, calibration, data, monkeypatch):
    # The leverage correction is no derivative, and has tests of its own.
    monkeypatch.setattr("svycausal.numerics.glm.FITTED_EXACTLY", -np.inf)

    def analyse(frame):
        return SMOOTH[name](CALIBRATIONS[calibration](clustered(frame)))

    expected = covariance_by_derivatives(lambda frame: analyse(frame).coef(), data)
    assert_allclose(analyse(data).vcov(), expected, rtol=1e-4, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize(
    "name", [name for name in SMOOTH if not re.search("subclass|probit|hazard ratio", name)]
)
def test_a_jackknife_refits_every_stage(name, data, design):
    full = SMOOTH[name](design).coef().to_numpy()
    deviations = []
    for (stratum, psu), _ in data.groupby(["stratum", "psu"]):
        factor = np.where(data.stratum == stratum, 1.5 * (data.psu != psu), 1)
        deviations.append(
            SMOOTH[name](clustered(data.assign(w=data.w * factor))).coef().to_numpy() - full
        )
    expected = np.sqrt(2 / 3 * np.square(deviations).sum(axis=0))
    assert_allclose(
        SMOOTH[name](design.as_replicates(mse=True)).se(), expected, rtol=1e-6, atol=1e-9
    )


def test_an_unweighted_stage_is_left_alone_by_calibration(data):
    def change(frame):
        weights = clustered(frame).poststratify("t", {0: 60, 1: 40}).weights
        factor = frame.get("factor", np.ones(len(frame)))
        return np.average(frame.y, weights=weights) - np.average(frame.y, weights=factor)

    result = sc.svy_weight_test("y ~ 1", clustered(data).poststratify("t", {0: 60, 1: 40}))
    assert_allclose(result.vcov(), covariance_by_derivatives(change, data), rtol=1e-6)


def test_trimming_shares_out_the_excess_of_the_rows_that_were_drawn(data):
    trimmed = clustered(data).trim_weights(4, 1.5)

    def statistic(frame):
        counts = frame.factor

        def excess(shift):
            return counts @ ((data.w + shift).clip(1.5, 4) - data.w)

        return np.average(data.y, weights=counts * (data.w + brentq(excess, -2, 2)).clip(1.5, 4))

    result = sc.svy_mean("y", trimmed)
    assert_allclose(trimmed.weights.sum(), data.w.sum())
    assert_allclose(result.vcov(), covariance_by_derivatives(statistic, data), rtol=1e-5)
    assert_allclose(sc.svy_mean("y", trimmed.as_replicates()).se(), result.se(), rtol=0.01)
