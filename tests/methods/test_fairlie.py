"""Fairlie's decomposition of a binary outcome."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.api import families

from svycausal import (
    SurveyDesign,
    svy_fairlie,
    svy_glm,
    svy_oaxaca,
    svy_table,
)
from svycausal.methods.decomposition.fairlie import orders
from tests.helpers import BINARY, FORMULA, assert_same_result, clustered, flat, simulated

BLOCKS = ["explained:x1", "explained:x2", "explained:f"]


@pytest.mark.parametrize("reference", ["pooled", "omega", "first", "second"])
@pytest.mark.parametrize("variance", ["full", "paper"])
def test_the_linear_link_is_oaxaca(reference, variance, design):
    linear = svy_fairlie(
        FORMULA, design, link="linear", reference=reference, variance=variance
    ).tidy()
    assert_allclose(
        linear,
        svy_oaxaca(FORMULA, design, reference=reference, variance=variance)
        .tidy()
        .loc[linear.index],
        rtol=1e-6,
    )


def test_exact_pairing_is_rank_matching_of_the_expanded_rows():
    data = simulated(120).assign(w=lambda d: d.w.round())
    b = (
        smf.glm("yb ~ x1 + x2 + I(1 - t)", data, family=families.Binomial(), var_weights=data.w)
        .fit()
        .params
    )
    one, other = (
        data[data.t == t]
        .assign(z1=lambda d: d.x1 * b.x1, z2=lambda d: d.x2 * b.x2)
        .sort_values("z1")
        for t in (1, 0)
    )
    first, second = (
        rows.loc[(rows.z1 + rows.z2).sort_values().index].pipe(
            lambda r, n=int(size): r.loc[r.index.repeat(r.w.astype(int) * n)]
        )
        for rows, size in ((one, other.w.sum()), (other, one.w.sum()))
    )
    steps = [
        expit(b.Intercept + a.z1.values + c.z2.values).mean()
        for a, c in ((first, first), (second, first), (second, second))
    ]
    found = svy_fairlie("yb ~ t | x1 + x2", SurveyDesign(data, "w"), order="given").coef()
    assert_allclose(found[BLOCKS[:2]], -np.diff(steps))


def test_shapley_is_the_average_over_all_orders(design):
    each = [
        svy_fairlie(f"yb ~ t | {' + '.join(o)}", design, order="given").coef()[BLOCKS]
        for o in itertools.permutations(["x1", "x2", "f"])
    ]
    assert_allclose(svy_fairlie(BINARY, design).coef()[BLOCKS], np.mean(each, axis=0))
    assert_allclose(svy_fairlie(BINARY, design, order="reverse").coef()[BLOCKS], each[-1])


def test_sampled_orders_report_an_honest_error(design, monkeypatch):
    formula = "yb ~ t | x1 + x2 + f + I(x1^2) + I(x2^2) + x1:x2"
    exact = svy_fairlie(formula, design).coef()
    monkeypatch.setattr(orders, "MOST_EXACT_BLOCKS", 2)
    sampled = svy_fairlie(formula, design)
    error = sampled.glance().loc[0, "order_error"]
    assert 0.05 * error < (
        sampled.coef() - exact
    ).abs().max() < 4 * error and "200 fixed orders" in flat(sampled)


@pytest.mark.parametrize(("order", "exact_order"), [("given", "given"), ("random", "shapley")])
def test_many_draws_come_close_to_the_exact_pairing(order, exact_order):
    design = clustered(simulated(3000))
    drawn = svy_fairlie(BINARY, design, order=order, draws=300, seed=1)
    exact = svy_fairlie(BINARY, design, order=exact_order)
    assert ((drawn.coef() - exact.coef()).abs() < 0.15 * exact.se()).all()
    assert_allclose(drawn.se(), exact.se(), rtol=0.05)
    assert_same_result(drawn, svy_fairlie(BINARY, design, order=order, draws=300, seed=1), rtol=0)


def test_section_6_with_groups_of_one_size(data):
    rows = data.groupby("t").head(150)
    b = smf.glm("yb ~ x1", rows, family=families.Binomial()).fit().params
    first, second = (rows[rows.t == t].sort_values("x1") for t in (1, 0))
    gaps = expit(b.Intercept + b.x1 * first.x1.values) - expit(
        b.Intercept + b.x1 * second.x1.values
    )
    for choice, group in (("first", first), ("second", second)):
        result = svy_fairlie(
            "yb ~ t | x1",
            clustered(rows),
            reference="omega",
            draws=1,
            pair_weights=choice,
            weighted_fit=False,
        )
        assert_allclose(result.coef()["explained"], np.average(gaps, weights=group.w))
    shuffled = svy_fairlie(
        "yb ~ t | x1", SurveyDesign(rows), reference="omega", draws=2, matching="random"
    )
    assert_allclose(shuffled.coef()["explained"], gaps.mean())


def test_contributions_on_replicate_designs(data, design):
    linearised = svy_fairlie(BINARY, design).se()
    assert_allclose(svy_fairlie(BINARY, design.as_replicates()).se(), linearised, rtol=0.1)
    swings = np.random.default_rng(0).choice([-1.2, 1.2], (len(data), 300))
    names = [f"r{k}" for k in range(300)]
    signed = pd.concat([data, pd.DataFrame(1 + swings, columns=names)], axis=1)
    negative = SurveyDesign.from_replicates(
        signed, "w", names, "other", scale=1 / (300 * 1.44), combined=False
    )
    assert_allclose(
        svy_fairlie(BINARY, negative).se(),
        svy_fairlie(BINARY, SurveyDesign(data, "w")).se(),
        rtol=0.2,
    )


def test_side_by_side_as_in_the_paper(design):
    table = svy_table(
        {
            reference: svy_fairlie(BINARY, design, reference=reference)
            for reference in ("first", "pooled")
        }
    )
    assert table.to_frame().index[:3].tolist() == ["mean_first", "mean_second", "gap"]
    assert f"{svy_fairlie(BINARY, design).tidy().percent['explained:x1']:.1f}%" in str(table)


@pytest.mark.parametrize(("intercept", "share"), [("first", 1), ("average", 0.5), ("second", 0)])
def test_fairlie_predicts_at_the_intercept_asked_for(intercept, share, data, design):
    b = svy_glm("yb ~ t + x1 + x2", design, "binomial").coef()
    risk = expit(b["Intercept"] + share * b["t"] + data[["x1", "x2"]] @ b[["x1", "x2"]])
    expected = np.subtract(*(np.average(risk, weights=data.w * (data.t == k)) for k in (1, 0)))
    result = svy_fairlie("yb ~ t | x1 + x2", design, intercept=intercept)
    assert_allclose(result.coef()["explained"], expected)
    other = {"first": "second", "second": "first"}.get(intercept, intercept)
    turned = svy_fairlie("yb ~ t | x1 + x2", design, intercept=other, compare=(0, 1))
    assert_allclose(turned.coef().filter(like="expl"), -result.coef().filter(like="expl"))
    assert "intercept" in flat(result)
