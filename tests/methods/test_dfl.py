"""Decompositions of whole distributions by reweighting."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import FORMULA, assert_same_result, flat
from tests.methods.by_hand import BY_HAND, NAMES


def odds(data, terms="x1 + x2 + f"):
    scores = smf.logit(f"t ~ {terms}", data).fit(disp=0).predict()
    return scores / (1 - scores)


def statistic(name, data, t, factors=1):
    members = data.assign(w=data.w * factors)[data.t == t]
    return BY_HAND[name](members.y.to_numpy(), members.w.to_numpy())


@pytest.mark.parametrize("reference", ["second", "first"])
def test_the_counterfactual_is_the_reweighted_group(reference, data, design):
    found = sc.svy_dfl(
        FORMULA, design, statistics=NAMES, reference=reference, ps_weights="unweighted"
    ).coef()
    for name in NAMES:
        first, second = statistic(name, data, 1), statistic(name, data, 0)
        explained = statistic(name, data, 0, odds(data)) - second
        if reference == "first":
            explained = first - statistic(name, data, 1, 1 / odds(data))
        parts = found[[f"{name}:{part}" for part in ("gap", "explained", "unexplained")]]
        assert_allclose(parts, [first - second, explained, first - second - explained], atol=1e-9)


def test_the_mean_is_weighting_for_the_att(design):
    for options in ({}, {"method": "entropy"}, {"trim": 0.15}, {"trim": 0.15, "method": "entropy"}):
        found = (
            sc.svy_dfl(FORMULA, design, statistics="mean", **options).tidy().loc["mean:unexplained"]
        )
        expected = sc.svy_ipw(FORMULA, design, estimand="ATT", **options).tidy().loc["y"]
        assert_allclose(found[expected.index], expected)


def test_the_detail_is_sequential(data, design):
    result = sc.svy_dfl(
        FORMULA, design, statistics="sd", blocks={"Kind": "f", "Age": "x2"}, ps_weights="unweighted"
    )
    path = [
        statistic("sd", data, 0, factors)
        for factors in (1, *(odds(data, x) for x in ("f", "f + x2", "f + x2 + x1")))
    ]
    assert_allclose(
        result.coef()[[f"sd:explained:{x}" for x in ("Kind", "Age", "x1")]],
        np.diff(path),
        atol=1e-9,
    )
    assert "in the order Kind, Age, x1" in flat(result)


@pytest.mark.parametrize("method", [sc.svy_dfl, sc.svy_oaxaca])
def test_replicates_refit_the_smooth_statistics_and_linearise_the_others(method, design):
    jackknife = design.as_replicates()
    together = method(FORMULA, jackknife, statistics=["sd", "p50"])
    alone = sc.svy_joint([method(FORMULA, jackknife, statistics=name) for name in ("sd", "p50")])
    assert_same_result(together, alone)
    assert "does not exist" not in flat(together)
    assert_allclose(
        together.se().filter(like="p50"), method(FORMULA, design, statistics="p50").se()
    )


def test_negative_values_heaps_and_top_codes(design):
    assert "negative values. The Gini counts them" in flat(
        sc.svy_dfl(FORMULA, design, statistics="gini")
    )
    with pytest.warns(SvyCausalWarning, match=r"exactly the value of p50"):
        sc.svy_dfl(FORMULA, design.assign(y="round(y)"), statistics="p50")
    with pytest.warns(SvyCausalWarning, match="top code, it biases sd"):
        sc.svy_dfl(FORMULA, design.assign(y="pmin(y, 4)"), statistics="sd")


def test_plots(data, design):
    result = sc.svy_dfl(FORMULA, design, statistics="gini")
    expected = sc.svy_dfl(FORMULA, design, statistics=[f"p{k}" for k in range(5, 100, 5)]).coef()
    assert_allclose(result.plot().lines[2].get_ydata(), expected.filter(like=":explained"))
    x, density = result.plot("densities").lines[2].get_data()
    assert_allclose(density.sum() * (x[1] - x[0]), 1, atol=0.01)
    centre = sc.svy_dfl(FORMULA, design).coef()["mean:counterfactual"]
    assert_allclose(np.average(x, weights=density), centre, atol=0.03)
    assert all(result.plot(kind).has_data() for kind in ("balance", "overlap", "explained"))
    assert len(sc.svy_oaxaca(FORMULA, design, quantiles=[0.2, 0.8]).plot("quantiles").lines) == 4
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sc.svy_dfl(FORMULA, d, statistics="varaince"), "Did you mean 'variance'"),
        (lambda d: sc.svy_dfl(FORMULA, d, statistics="p100"), "a percentile such as"),
        (lambda d: sc.svy_dfl("I(y - 9) ~ t | x1", d, statistics="gini"), "no Gini"),
        (lambda d: sc.svy_dfl("pmin(y, 2) ~ t | x1", d), "top code"),
        (lambda d: sc.svy_dfl(FORMULA, d.subset("t == 1 | f != 'a'")), "gives their group away"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
