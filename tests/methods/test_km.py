"""Survival curves."""

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import TIMED, assert_same_result


def test_without_censoring_a_curve_is_a_share_and_a_restricted_mean_a_mean(design):
    design = design.assign(always=1)
    curves = sc.svy_km("Surv(x2, always) ~ t", design, times=40)
    assert_same_result(curves, sc.svy_mean("x2 > 40", design, by="t"))
    assert_same_result(curves.rmst(40), sc.svy_mean("pmin(x2, 40)", design, by="t"))
    assert_same_result(curves.median(), sc.svy_quantile("x2", design, 0.5, by="t"))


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
        (lambda d: sc.svy_km(f"{TIMED} ~ t", d, times=99), "Follow-up ends at 64"),
        (lambda d: sc.svy_km(f"{TIMED} ~ x1", d), "identifier"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
