import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.api import families

from svycausal import (
    SurveyDesign,
    SvyCausalError,
    SvyCausalWarning,
    svy_fairlie,
    svy_glm,
    svy_mean,
    svy_oaxaca,
    svy_quantile,
    svy_table,
)
from svycausal.methods.decomposition.fairlie import orders
from tests.helpers import BINARY, FORMULA, assert_same_result, clustered, flat, simulated

BLOCKS = ["explained:x1", "explained:x2", "explained:f"]


def regression(rows, terms="x1 + x2 + C(f, Sum)"):
    fit = smf.wls(f"y ~ {terms}", rows, weights=rows.w).fit()
    return fit.params.to_numpy()[:5], np.average(fit.model.exog, axis=0, weights=rows.w)[:5]


@pytest.mark.parametrize(
    "reference", ["pooled", "omega", "first", "second", "reimers", "cotton", 0.3]
)
def test_twofold_by_hand(reference, data, design):
    (b1, x1), (b2, x2) = (regression(data[data.t == t]) for t in (1, 0))
    share = {
        "first": 1,
        "second": 0,
        "reimers": 0.5,
        "cotton": np.average(data.t, weights=data.w),
    }.get(reference, 0.3)
    pooled = {"pooled": "x1 + x2 + C(f, Sum) + I(1 - t)", "omega": "x1 + x2 + C(f, Sum)"}
    b = (
        regression(data, pooled[reference])[0]
        if reference in pooled
        else share * b1 + (1 - share) * b2
    )
    explained, above, below = (x1 - x2) * b, x1 * (b1 - b), x2 * (b - b2)
    expected = {
        "gap": x1 @ b1 - x2 @ b2,
        "explained:f": explained[1:3].sum(),
        "explained:x1": explained[3],
        "unexplained:f": (above + below)[1:3].sum(),
        "unexplained:Intercept": b1[0] - b2[0],
        "unexplained_first": above.sum(),
        "unexplained_second:x2": below[4],
    }
    found = svy_oaxaca(FORMULA, design, reference=reference, split=True).coef()
    assert_allclose(found[list(expected)], list(expected.values()), atol=1e-10)


def test_threefold_by_hand_and_reversed(data, design):
    (b1, x1), (b2, x2) = (regression(data[data.t == t]) for t in (1, 0))
    parts = ["endowments", "coefficients", "interaction"]
    found = svy_oaxaca(FORMULA, design, kind="threefold").coef()[parts]
    assert_allclose(found, [(x1 - x2) @ b2, x2 @ (b1 - b2), (x1 - x2) @ (b1 - b2)])
    reverse = svy_oaxaca(FORMULA, design, kind="threefold", reverse=True)
    swapped = svy_oaxaca(FORMULA, design, kind="threefold", compare=(0, 1))
    assert_allclose(reverse.coef()[parts], -swapped.coef()[parts])


def test_all_levels_as_the_reference(design):
    slope = svy_glm("y ~ x1 + f", design).coef()["x1"]
    means = svy_mean("x1", design, by="f").coef()
    result = svy_oaxaca("y ~ f | x1", design, reference="all", compare=("c", "b"))
    assert_allclose(result.coef()["explained"], (means["f[c]:x1"] - means["f[b]:x1"]) * slope)


@pytest.mark.parametrize(
    "call",
    [
        lambda d: svy_oaxaca("y ~ t | x1 * f + factor(yb) * f", d, detail="level", split=True),
        lambda d: svy_oaxaca("y ~ t | x1 * f", d, kind="threefold", quantiles=0.5),
        lambda d: svy_fairlie(BINARY, d),
    ],
)
def test_parts_add_up_whatever_the_base_level(call, data, design):
    result = call(design)
    frame = result.tidy().rename(lambda name: name.removeprefix("q0.5:"))
    parts = [
        p
        for p in ("explained", "unexplained", "endowments", "coefficients", "interaction")
        if p in frame.index
    ]
    assert_allclose(frame.percent[parts].sum(), 100)
    for part in parts:
        details = frame.index.str.startswith(f"{part}:")
        if details.any():
            assert_allclose(
                result.contrast(details * 1.0).tidy().iloc[0, :2], frame.loc[part].iloc[:2]
            )
    relevelled = call(clustered(data.assign(f=pd.Categorical(data.f, ["c", "a", "b"]))))
    assert_allclose(relevelled.tidy().loc[result.coef().index], result.tidy(), rtol=1e-6, atol=1e-9)


def test_without_normalising_only_the_unexplained_detail_moves(design):
    plain, normalised = (svy_oaxaca(FORMULA, design, normalize=n).coef() for n in (False, True))
    assert set(plain.index[~np.isclose(plain, normalised)]) == {
        "unexplained:f",
        "unexplained:Intercept",
    }


@pytest.mark.parametrize(("method", "formula"), [(svy_oaxaca, FORMULA), (svy_fairlie, BINARY)])
def test_swapping_the_groups_flips_the_signs(method, formula, design):
    one, other = (
        method(formula, design, reference="omega", compare=c)
        .tidy()
        .drop(["mean_first", "mean_second"])
        for c in ((1, 0), (0, 1))
    )
    assert_allclose([one.estimate, one.se], [-other.estimate, other.se], rtol=1e-6)


def test_blocks(design):
    formula = "y ~ t | x1 + factor(f) + x2 + I(x2^2)"
    single = svy_oaxaca(formula, design)
    blocked = svy_oaxaca(formula, design, blocks={"Age": ["x2", "I(x2 ^ 2)"], "Kind": "f"})
    assert blocked.coef().index[5:8].tolist() == ["explained:x1", "explained:Kind", "explained:Age"]
    assert_allclose(
        blocked.tidy().loc["explained:Age"].iloc[:2],
        single.contrast({"explained:x2": 1, "explained:I(x2^2)": 1}).tidy().iloc[0, :2],
    )
    for blocks, message in (
        ({"A": ["x3"]}, "no term"),
        ({"A": "x1", "B": "x1"}, "two blocks"),
        ({"x1": "x2"}, "Rename"),
    ):
        with pytest.raises(SvyCausalError, match=message):
            svy_oaxaca(formula, design, blocks=blocks)


def test_a_level_in_one_group_only(data):
    design = clustered(data.assign(f=data.f.mask((data.t == 1) & (data.index < 60), "d")))
    for normalize in (True, False):
        with pytest.warns(SvyCausalWarning, match="Where t = 0, f lacks a level"):
            found = svy_oaxaca(FORMULA, design, normalize=normalize).coef()
        assert_allclose(found.filter(like="unexplained:").sum(), found["unexplained"])
        assert_allclose(found["unexplained"], svy_glm("y ~ t + x1 + x2 + f", design).coef()["t"])
    for method, formula in ((svy_oaxaca, FORMULA), (svy_fairlie, BINARY)):
        with pytest.raises(SvyCausalError, match="f cannot be estimated"):
            method(formula, design, reference="second")


def test_paper_variance_is_the_delta_method_in_the_coefficients(data, design):
    fit = svy_glm("yb ~ x1 + x2 + f", design, "binomial")
    x = np.c_[np.ones(len(data)), data.x1, data.x2, data.f == "b", data.f == "c"]
    signed = data.w * np.where(
        data.t == 1, 1 / data.w[data.t == 1].sum(), -1 / data.w[data.t == 0].sum()
    )
    chance = expit(x @ fit.coef())
    gradient = (signed * chance * (1 - chance)) @ x
    result = svy_fairlie(BINARY, design, reference="omega", variance="paper")
    assert_allclose(result.se()["explained"] ** 2, gradient @ fit.vcov() @ gradient)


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


def test_quantile_gaps_and_their_known_split():
    """Group 1 is group 0 with x shifted by 0.1 and y by a further 0.5, at every quantile."""
    rng = np.random.default_rng(0)
    t = rng.integers(2, size=100_000)
    x = rng.normal(0.1 * t)
    design = SurveyDesign(
        pd.DataFrame({"t": t, "x": x, "y": x + 0.5 * t + rng.normal(size=len(t))})
    )
    result = svy_oaxaca("y ~ t | x", design, quantiles=[0.1, 0.5])
    groups = svy_quantile("y", design, [0.1, 0.5], by="t")
    for share in (0.1, 0.5):
        frame = (
            result.tidy()
            .filter(like=f"q{share}:", axis=0)
            .rename(lambda name: name.partition(":")[2])
        )
        assert_allclose(frame.estimate["mean_first"], groups.coef()[f"t[1]:y[{share}]"])
        assert (
            abs(frame.estimate[["explained", "unexplained"]] - [0.1, 0.5])
            < 3 * frame.se[["explained", "unexplained"]]
        ).all()
        density = stats.norm.pdf(stats.norm.ppf(share)) / 2**0.5
        assert_allclose(
            frame.se["gap"], np.sqrt(share * (1 - share) * 2 / 50_000) / density, rtol=0.04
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


def test_heaps_top_codes_and_groups_without_events(design):
    with pytest.warns(SvyCausalWarning, match="exactly the value of q0.5"):
        svy_oaxaca("round(y) ~ t | x1", design, quantiles=0.5)
    with pytest.raises(SvyCausalError, match="top code"):
        svy_oaxaca("pmin(y, 2) ~ t | x1", design, quantiles=0.9)
    with pytest.raises(SvyCausalError, match="another reference"):
        svy_fairlie("yb * (1 - t) ~ t | x1", design)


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


def test_a_bare_interaction_is_normalised_over_its_cells(design):
    one, other = (svy_oaxaca(f"y ~ t | {f}:factor(yb)", design) for f in ("f", "relevel(f, 'c')"))
    assert_allclose(one.tidy()[["estimate", "se"]], other.tidy()[["estimate", "se"]])
