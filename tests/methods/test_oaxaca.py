"""The Oaxaca-Blinder decomposition of a mean."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

from svycausal import (
    SvyCausalError,
    SvyCausalWarning,
    svy_fairlie,
    svy_glm,
    svy_mean,
    svy_oaxaca,
)
from tests.helpers import BINARY, FORMULA, clustered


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


def test_a_bare_interaction_is_normalised_over_its_cells(design):
    one, other = (svy_oaxaca(f"y ~ t | {f}:factor(yb)", design) for f in ("f", "relevel(f, 'c')"))
    assert_allclose(one.tidy()[["estimate", "se"]], other.tidy()[["estimate", "se"]])
