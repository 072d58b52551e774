"""Entropy balancing, learners, several groups, caps, rates, calipers and fuller balance."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError
from tests.helpers import FORMULA, assert_same_result, clustered, flat, simulated

THREE = "y ~ f | x1 + x2 + t"
LEARNERS = (
    LogisticRegression(solver="newton-cholesky", tol=1e-10),
    DecisionTreeRegressor(max_depth=3, random_state=1),
)
CALLS = {
    "entropy": lambda d, **o: sc.svy_ipw(FORMULA, d, method="entropy", **o),
    "learners": lambda d, **o: sc.svy_ipw(FORMULA, d, learners=LEARNERS, **o),
    "all": lambda d, **o: sc.svy_ipw(THREE, d, compare="all", cap=0.99, **o),
    "learners, all": lambda d, **o: sc.svy_ipw(THREE, d, compare="all", learners=LEARNERS, **o),
    "regress, all": lambda d, **o: sc.svy_regress(THREE, d, compare="all", **o),
    "cem": lambda d, **o: sc.svy_match(FORMULA, d, method="cem", cutpoints={"x1": 3, "x2": 2}, **o),
    "calipers": lambda d, **o: sc.svy_match(FORMULA, d, caliper={"x2": 3}, link="probit", **o),
    "rates": lambda d, **o: sc.svy_subclass(
        "yb ~ t | x1", d, exposure="x2", effect="rate_ratio", **o
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_subgroups_imputations_replicates_and_order(call, data, design):
    plain = call(design)
    assert_same_result(call(clustered([data, data])), plain)
    assert_same_result(
        call(clustered(data.sample(frac=1, random_state=0).assign(w=lambda d: d.w * 1e5))),
        plain,
        1e-5,
    )
    assert_same_result(call(design, by="x2 > 40")[1], call(design.subset("x2 > 40")))
    assert_allclose(call(design.as_replicates()).se(), plain.se(), rtol=0.25)
    assert len(plain.sensitivity().to_frame()) == len(plain.coef())
    assert max(map(len, str(plain).splitlines())) <= 88
    for kind in getattr(plain, "_PLOTS", ())[:3]:
        assert plain.plot(kind).has_data()
    plt.close("all")


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
def test_entropy_weights_are_the_nearest_that_balance(estimand):
    data = simulated(90)
    rows = sc.svy_ipw("~ t | x1 + x2", clustered(data), method="entropy", estimand=estimand).data
    x = np.column_stack([np.ones(90), data.x1, data.x2 / 40])
    target = data.w * {"ATT": data.t, "ATC": 1 - data.t, "ATE": 1}[estimand]
    for members in (data.t == 0, data.t == 1):
        w = data.w[members].to_numpy()
        found = optimize.minimize(
            lambda a, w=w: a @ np.log(a / w), w, jac=lambda a, w=w: np.log(a / w) + 1,
            method="SLSQP", bounds=[(1e-9, None)] * len(w), tol=1e-14, options={"maxiter": 500},
            constraints=optimize.LinearConstraint(x[members].T, target @ x, target @ x),
        )  # fmt: skip
        assert_allclose(rows.final_weight[members], found.x, rtol=1e-3)


def test_impossible_balance_names_its_columns(data):
    design = clustered(
        data.assign(z=data.t + data.x1 / 99, f=data.f.mask((data.t == 1) & (data.index < 30), "d"))
    )
    with pytest.raises(SvyCausalError, match=r"impossible.*means of z\."):
        sc.svy_ipw("y ~ t | z + x2", design, method="entropy", estimand="ATT")
    with pytest.raises(SvyCausalError, match=r"impossible.*t = 0.*f\[d\]"):
        sc.svy_ipw(FORMULA, design, method="entropy", estimand="ATT")


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_that_the_target_lacks_gets_no_weight(level, design):
    design = design.subset(f"t == 0 | f != '{level}'")
    for whole in (design, design.as_replicates()):
        found, expected = (
            CALLS["entropy"](d, estimand="ATT") for d in (whole, whole.subset(f"f != '{level}'"))
        )
        assert_same_result(found, expected, 1e-4)


def test_entropy_with_negative_replicate_weights(data):
    rng = np.random.default_rng(0)
    columns = {f"r{k}": data.w * rng.choice([-0.2, 1, 1, 2.2], 600) for k in range(8)}
    x, estimates = np.column_stack([np.ones(600), data.x1]), []
    for w in columns.values():
        controls, treated = w * (1 - data.t), w * data.t
        b = optimize.fsolve(
            lambda b, c=controls, t=treated: (c * np.exp(x @ b) - t) @ x, [0, 0], xtol=1e-12
        )
        estimates.append((treated - controls * np.exp(x @ b)) @ data.y / treated.sum())
    design = SurveyDesign.from_replicates(data.assign(**columns), "w", "r[0-9]", "brr")
    assert_allclose(
        sc.svy_ipw("y ~ t | x1", design, method="entropy", estimand="ATT").se(), np.std(estimates)
    )


@pytest.mark.parametrize(("estimand", "score"), [("ATE", "ATE"), ("ATT", "ATTE")])
def test_learners_equal_doubleml(estimand, score, data):
    import doubleml

    data = data.assign(fold=data.index % 3)
    splits = [(np.flatnonzero(data.fold != k), np.flatnonzero(data.fold == k)) for k in range(3)]
    theirs = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(data, "y", "t", ["x1", "x2"]), LEARNERS[1], LEARNERS[0], score=score
    )
    theirs.set_sample_splitting(splits).fit()
    ours = sc.svy_ipw(
        "y ~ t | x1 + x2",
        SurveyDesign(data),
        learners=LEARNERS,
        folds="fold",
        normalize=False,
        estimand=estimand,
    )
    assert_allclose(ours.coef(), theirs.coef, rtol=1e-7)
    assert_allclose(ours.se() * (599 / 600) ** 0.5, theirs.se, rtol=1e-7)


def test_folds_hold_whole_psus_and_get_the_weights(data):
    calls = []

    class Spy(LinearRegression):
        def fit(self, x, y, sample_weight):
            calls.append((x[:, 0], sample_weight))
            return super().fit(x, y, sample_weight)

    learners = make_pipeline(StandardScaler(), LogisticRegression()), Spy()
    sc.svy_ipw(FORMULA, clustered(data), learners=learners, estimand="ATT", folds=4)
    controls = data[data.t == 0].set_index("x1")
    assert len(calls) == 4 and not hasattr(learners[1], "coef_")
    for x1, weights in calls:
        assert_allclose(weights, controls.w[x1] / controls.w[x1].mean())
        seen = controls.assign(seen=controls.index.isin(x1)).groupby(["stratum", "psu"]).seen.mean()
        assert seen.value_counts().to_dict() == {1: 9, 0: 3}


@pytest.mark.parametrize("preset", ["boosting", "forest"])
def test_presets_find_what_linear_models_miss(preset):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 2000)
    t = rng.random(2000) < 0.2 + 0.15 * x**2
    design = SurveyDesign(pd.DataFrame({"x": x, "t": t, "y": t + x**2 + rng.normal(size=2000)}))
    linear = sc.svy_ipw("y ~ t | x", design, adjust=True)
    learnt = sc.svy_ipw("y ~ t | x", design, learners=preset, folds=2)
    assert linear.coef()["y"] > 1.6 and abs(learnt.coef()["y"] - 1) < 3 * learnt.se()["y"] < 0.25


def test_learners_repeat_with_any_workers(design):
    assert_same_result(CALLS["learners"](design, n_jobs=2), CALLS["learners"](design))
    assert CALLS["learners"](design, seed=1).coef()["y"] != CALLS["learners"](design).coef()["y"]


def test_the_multinomial_score_is_statsmodels(data):
    scores = (
        sm.MNLogit(pd.factorize(data.f, sort=True)[0], sm.add_constant(data[["x1", "x2", "t"]]))
        .fit(disp=0)
        .predict()
    )
    propensity = (scores * pd.get_dummies(data.f)).sum(axis=1)
    for options, tilt in (
        ({}, 1),
        ({"estimand": "ATO"}, 1 / (1 / scores).sum(axis=1)),
        ({"focal": "b"}, scores[:, 1]),
    ):
        result = sc.svy_ipw(
            THREE, clustered(data), compare="all", ps_weights="unweighted", **options
        )
        weights = data.w * tilt / propensity
        means = (weights * data.y).groupby(data.f).sum() / weights.groupby(data.f).sum()
        assert_allclose(result.means().coef().sort_index(), means)
        assert_allclose(result.data.propensity, propensity)


def test_a_large_multinomial_starts_from_a_pilot_and_ends_at_the_same_place(monkeypatch):
    design = clustered(simulated(41_000))
    piloted = sc.svy_ipw(THREE, design, compare="all")
    monkeypatch.setattr("svycausal.numerics.multinomial._pilot", lambda *_: None)
    assert_same_result(piloted, sc.svy_ipw(THREE, design, compare="all"), 1e-5)


def test_all_of_two_levels_is_the_pair(design):
    for method in (sc.svy_ipw, sc.svy_regress):
        assert_same_result(
            method(FORMULA, design, compare="all"), method(FORMULA, design, estimand="ATE"), 1e-5
        )


def test_several_groups_against_a_base(design):
    result = sc.svy_ipw(THREE, design, compare="all", base="b")
    means = result.means()
    assert list(result.coef().index) == ["y:f[a]", "y:f[c]"] and "Equal means: F(2, 7)" in flat(
        result
    )
    assert_allclose(result.coef(), means.coef()[1:] - means.coef()["y: f = b"])
    assert means.se().equals(means["se"]) and means.se.tolist() == means["se"].tolist()
    balance = result.balance().to_frame().loc["x1"]
    sd = np.sqrt(np.mean([np.cov(g.x1, aweights=g.w) for _, g in design.data.groupby("f")]))
    assert_allclose(balance.smd_after, np.ptp(balance[["a_after", "b_after", "c_after"]]) / sd)


def test_a_cap_keeps_every_row(data, design):
    free, capped = (sc.svy_ipw(FORMULA, design, estimand="ATT", cap=cap) for cap in (None, 0.95))
    factors = (free.data.final_weight / data.w)[data.t == 0]
    weights = data.w[data.t == 0] * factors.clip(upper=factors.quantile(0.95))
    assert_allclose(capped.data.final_weight[data.t == 0], weights)
    assert capped.nobs == 600
    assert f"{1 - weights.sum() / (factors * data.w).sum():.1%} where t = 0" in flat(capped)


def test_rate_ratios_are_poisson_regressions(data):
    design = clustered(data.assign(n=np.random.default_rng(0).poisson(data.x2 / 20 * (1 + data.t))))
    options = {"effect": "rate_ratio", "exposure": "x2"}
    weighted = sc.svy_ipw("n ~ t | x1", design, variance="paper", **options)
    regressed = sc.svy_regress(
        "n ~ t | x1", design, family="poisson", interactions=False, **options
    )
    for result, formula, fitted_on in (
        (weighted, "t", weighted.design),
        (regressed, "t + x1", design),
    ):
        expected = sc.svy_glm(
            f"n ~ {formula} + offset(log(x2))", fitted_on, "poisson"
        ).exponentiate()
        assert_allclose(
            [result.coef()["n"], result.se()["n"]], [expected.coef()["t"], expected.se()["t"]]
        )


@pytest.mark.parametrize("distance", ["logit", "mahalanobis"])
@pytest.mark.parametrize("replace", [False, True])
def test_calipers_on_covariates_against_brute_force(distance, replace):
    data = simulated(1500)
    options = {"distance": distance, "replace": replace, "exact": "yb"}
    result = sc.svy_match(
        "~ t | x1 + x2", SurveyDesign(data), caliper={"x2": 12, "y": 0.3}, **options
    )
    matching, pairs = result._details.matching, result.pairs.set_index("focal").match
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


def test_balance_in_further_terms_and_whole_distributions(data):
    data = data.assign(z=data.y.mask(data.index < 99))
    result = sc.svy_match("~ t | x1 + f", SurveyDesign(data))
    frame, rows = result.balance("~ z + x1:f + x1").to_frame(), result.data
    for name in ("x1", "z"):
        for stage, sample in (("before", data), ("after", rows)):
            treated, controls = (sample[name][sample.t == t].dropna() for t in (1, 0))
            assert_allclose(
                frame.loc[name, f"ks_{stage}"], stats.ks_2samp(treated, controls).statistic
            )
            assert_allclose(frame.loc[name, f"second_{stage}"], controls.mean())
    assert frame.index.is_unique and "x1:f[b]" in frame.index
    line = result.balance().plot("x1").lines[-1]
    assert_allclose(
        line.get_ydata(), [(rows.x1[rows.t == 0] <= x).mean() for x in line.get_xdata()]
    )
    assert len(result.balance().plot("f").lines) == 4
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sc.svy_match(THREE, d, compare="all"), "each pair"),
        (lambda d: sc.svy_oaxaca(THREE, d, compare="all"), "each pair"),
        (lambda d: sc.svy_ipw(THREE, d, compare="all", estimand="ATT"), "focal= alone"),
        (lambda d: sc.svy_ipw(THREE, d, compare="all", focal="d"), "no level 'd'"),
        (
            lambda d: sc.svy_ipw(THREE, d.subset("f != 'a' | t == 1"), compare="all"),
            "score is 0 or 1",
        ),
        (lambda d: sc.svy_ipw(FORMULA, d, method="entropy", estimand="ATO"), "does not go with"),
        (
            lambda d: sc.svy_ipw(FORMULA, d, learners=(LEARNERS[0], KNeighborsRegressor())),
            "sample_weight",
        ),
        (lambda d: sc.svy_ipw(FORMULA, d, learners=LEARNERS[::-1]), "and then a regressor"),
        (lambda d: sc.svy_ipw(FORMULA, d, learners=LEARNERS, folds="yb"), "splits a PSU"),
        (lambda d: sc.svy_ipw(FORMULA, d, effect="rate_ratio"), "needs a count"),
        (lambda d: sc.svy_ipw("yb ~ t | x1", d, exposure="x1"), "zero or negative"),
        (lambda d: sc.svy_regress("yb ~ t | x1", d, exposure="x2"), "poisson"),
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
