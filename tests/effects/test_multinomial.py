"""Comparisons of more than two groups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError
from tests.helpers import FORMULA, assert_same_result, clustered, flat, simulated
from tests.variants import THREE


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
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
