"""Plots show the numbers of their tables."""

import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError
from tests.helpers import BINARY, FORMULA


def test_plots_of_parts_show_their_numbers(design):
    result = sc.svy_oaxaca(FORMULA, design)
    expected = result.coef()[[f"explained{block}" for block in (":x1", ":x2", ":f", "")]]
    assert_allclose(result.plot().lines[-1].get_xdata(), expected)
    result = sc.svy_subclass(FORMULA, design)
    expected = [*result.subclasses.estimate, *result.coef()]
    assert_allclose(result.plot("subclasses").lines[-1].get_xdata(), expected)
    plt.close("all")


def test_the_overlap_plot_shows_each_groups_distribution(design):
    result = sc.svy_ipw(FORMULA, design)
    rows = result.data
    drawn = [patch.get_data() for patch in result.plot("overlap").patches]
    for (heights, edges, _), (t, weight) in zip(
        drawn, itertools.product((1, 0), ("w", "final_weight"))
    ):
        members = rows[rows.t == t]
        shares = np.histogram(
            members.propensity, edges, weights=members[weight] / members[weight].sum()
        )[0]
        assert_allclose(heights, shares if t else -shares)
    plt.close("all")


def test_a_love_plot_shows_the_balance_table(design):
    balance = sc.svy_match(FORMULA, design).balance()
    after = next(line for line in balance.plot().lines if line.get_label() == "after")
    assert_allclose(after.get_xdata(), balance.to_frame()["smd_after"])
    plt.close("all")


def test_plots_need_their_extra(design, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(SvyCausalError, match="pip install matplotlib"):
        sc.svy_mean("y", design).plot()


def test_ratios_are_drawn_on_a_log_axis_that_names_them(design):
    logit = sc.svy_glm("yb ~ t", design, "binomial")
    odds = sc.svy_ipw(BINARY, design, effect="odds_ratio")
    for result in (logit.exponentiate(), odds, sc.svy_table([logit.exponentiate(), odds])):
        ax = result.plot("estimates") if result is odds else result.plot()
        assert ax.get_xscale() == "log" and ax.get_xlabel().startswith("Odds ratio")
    with pytest.raises(SvyCausalError, match="both ratios and differences"):
        sc.svy_table([logit, odds]).plot()
    plt.close("all")


def test_the_labels_of_close_differences_do_not_collide(design):
    ax = sc.svy_ipw("y + I(y + x1 / 99) + I(y * 1.001) + yb ~ t | x1", design).plot("differences")
    ax.figure.canvas.draw()
    boxes = [plt.Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 4 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    plt.close("all")
