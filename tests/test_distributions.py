"""Decompositions of whole distributions."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import FORMULA, assert_same_result, clustered, flat


def quantile(y, w, share):
    return np.quantile(y, share, weights=w, method="inverted_cdf")


BY_HAND = {
    "mean": lambda y, w: np.average(y, weights=w),
    "variance": lambda y, w: np.cov(y, aweights=w, ddof=0),
    "sd": lambda y, w: np.cov(y, aweights=w, ddof=0) ** 0.5,
    "gini": lambda y, w: w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y)),
    "below(1.5)": lambda y, w: np.average(y < 1.5, weights=w),
    "p10": lambda y, w: quantile(y, w, 0.1),
    "p90-p50": lambda y, w: quantile(y, w, 0.9) - quantile(y, w, 0.5),
}
NAMES = list(BY_HAND)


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


@pytest.mark.parametrize("name", ["variance", "sd", "gini", "below(1.5)"])
def test_a_rif_is_the_statistic_plus_its_derivative(name, data, design):
    rifs = np.zeros(len(data))
    for t in (0, 1):
        members = data[data.t == t]
        y, w = members.y.to_numpy(), members.w.to_numpy() / members.w.sum()
        slopes = [
            (BY_HAND[name](y, w + e) - BY_HAND[name](y, w - e)) / 2e-6
            for e in 1e-6 * np.eye(len(w))
        ]
        rifs[members.index] = BY_HAND[name](y, w) + np.array(slopes)
    expected = sc.svy_oaxaca(FORMULA, clustered(data.assign(y=rifs))).coef()
    assert_allclose(sc.svy_oaxaca(FORMULA, design, statistics=name).coef(), expected, atol=1e-7)


def test_a_range_is_the_difference_of_its_quantiles(design):
    result = sc.svy_oaxaca(FORMULA, design, quantiles=[0.5, 0.9], statistics="p90-p50")
    difference = result.contrast("q0.9:explained:x1 - q0.5:explained:x1").tidy().iloc[0]
    assert_allclose(
        result.tidy().loc["p90-p50:explained:x1"][difference.index], difference, rtol=1e-6
    )


@pytest.mark.parametrize("reference", ["second", "first"])
def test_the_reweighted_parts_add_up_to_those_of_reweighting_alone(reference, design):
    both = sc.svy_joint(
        {
            "a": sc.svy_oaxaca(
                FORMULA, design, statistics=NAMES, reweight=True, reference=reference
            ),
            "b": sc.svy_dfl(FORMULA, design, statistics=NAMES, reference=reference),
        }
    )
    for name in NAMES:
        for part, error in (
            ("explained", "specification_error"),
            ("unexplained", "reweighting_error"),
        ):
            summed = both.contrast({f"a:{name}:{part}": 1, f"a:{name}:{error}": 1})
            assert_allclose(summed.coef(), both.coef()[f"b:{name}:{part}"], atol=1e-10)
            if not name.startswith("p"):
                assert_allclose(summed.se(), both.se()[f"b:{name}:{part}"])
            detail = both.coef().filter(like=f"a:{name}:{error}:")
            assert_allclose(detail.sum(), both.coef()[f"a:{name}:{error}"], atol=1e-10)


def test_entropy_leaves_no_reweighting_error(design):
    assert (
        abs(sc.svy_oaxaca(FORMULA, design, reweight="entropy").coef()["reweighting_error"]) < 1e-9
    )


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
        (
            lambda d: sc.svy_oaxaca(FORMULA, d, reweight=True, reference="cotton"),
            "'second' or 'first'",
        ),
        (lambda d: sc.svy_oaxaca(FORMULA, d).balance(), "Nothing was reweighted"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
