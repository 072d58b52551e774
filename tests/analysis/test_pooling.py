"""Results pooled over imputations, and their members."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalWarning
from tests.contracts.estimators import METHODS
from tests.helpers import BINARY, FORMULA, clustered, warned
from tests.imputed import rubin, versions


def test_plausible_values_share_the_score_and_the_columns(data, monkeypatch):
    design = (
        clustered(data.assign(a=data.y, b=-data.y)).plausible_values(y=["a", "b"]).subset("x2 > 20")
    )
    calls, fit = [], sc.effects.scores.fit_glm
    monkeypatch.setattr(sc.effects.scores, "fit_glm", lambda *given: calls.append(1) or fit(*given))
    sc.svy_ipw(FORMULA, design, by="yb")
    assert len(calls) == 2
    assert np.shares_memory(*(each.data.x1.to_numpy() for each in design._versions))


def test_ratios_and_contrasts_are_made_in_each_version(data):
    frames = versions(data)
    logs = [np.log(sc.svy_ipw(BINARY, clustered(f), effect="risk_ratio").coef()) for f in frames]
    assert_allclose(
        sc.svy_ipw(BINARY, clustered(frames), effect="risk_ratio").coef(), np.exp(np.mean(logs))
    )

    def analyse(design):
        both = sc.svy_joint(
            {"a": sc.svy_ipw(FORMULA, design, by="yb"), "b": sc.svy_regress(FORMULA, design)}
        )
        return both.contrast("a:yb[1]:y / b:y")

    estimates, within, between = rubin([analyse(clustered(frame)) for frame in frames])
    assert_allclose(
        analyse(clustered(frames)).tidy()[["estimate", "se"]].iloc[0],
        [*estimates, *np.sqrt(within + between)[0]],
    )


def test_a_level_that_one_version_lacks(data):
    frames = [data.assign(f=data.f.mask(data.index < k, level)) for level in "z-" for k in (40, 0)]
    shares = sc.svy_mean("f", clustered(frames[:2])).coef()
    assert_allclose([shares.sum(), shares["f[z]"]], [1, data.w[:40].sum() / data.w.sum() / 2])
    with pytest.warns(SvyCausalWarning, match=r"f\[z\] cannot be pooled"):
        assert "f[c]" in sc.svy_glm("y ~ f + x1", clustered(frames[:2])).coef()
    with pytest.warns(SvyCausalWarning, match="Intercept, f"):
        assert sc.svy_glm("y ~ f + x1", clustered(frames[2:])).coef().index.tolist() == ["x1"]
    with pytest.warns(SvyCausalWarning, match=r"In f\[z\]: Not estimated"):
        assert len(sc.svy_ipw("y ~ t | x1", clustered(frames[:2]), by="f").coef()) == 3


def test_a_matched_result_keeps_every_version(data):
    frames = versions(data)
    result, each = (
        sc.svy_match(FORMULA, clustered(frames)),
        [sc.svy_match(FORMULA, clustered(f)) for f in frames],
    )
    pd.testing.assert_frame_equal(
        result.pairs.query("imputation == 2").drop(columns="imputation"), each[1].pairs
    )
    pd.testing.assert_frame_equal(
        result.data.query("imputation == 3").drop(columns="imputation"), each[2].data
    )
    differences = np.array([r.balance().to_frame().smd_after for r in each])
    balance = result.balance().to_frame()
    assert_allclose(balance.smd_after, differences.mean(axis=0))
    assert_allclose(balance.smd_worst.abs(), np.abs(differences).max(axis=0))
    assert_allclose(sc.svy_glm("y ~ t + x1 + x2 + f", result.design).coef()["t"], result.coef())
    assert_allclose(
        result.sensitivity().to_frame(),
        np.mean([r.sensitivity().to_frame() for r in each], axis=0),
        rtol=0.1,
    )


def test_the_members_of_pooled_results(data):
    frames = versions(data)
    members = [
        lambda d: sc.svy_glm("yb ~ x1", d, "binomial").predict(type="link").estimate,
        lambda d: sc.svy_direct(FORMULA, d).quantiles().adjusted,
        lambda d: sc.svy_direct(FORMULA, d).cdf(at=[1, 2]).adjusted,
        lambda d: sc.svy_direct(FORMULA, d).probabilities("f"),
        lambda d: sc.svy_ipw(FORMULA, d).differences(),
        lambda d: sc.svy_regress(FORMULA, d).model().coef(),
        lambda d: sc.svy_subclass(FORMULA, d).means().estimate,
        lambda d: METHODS["matchbias"](d).profile("f").estimate,
        lambda d: sc.svy_match_variants(FORMULA, d).adjusted["Naive"].coef(),
    ]
    for member in members:
        assert_allclose(
            member(clustered(frames)), np.mean([member(clustered(f)) for f in frames], axis=0)
        )


def test_each_warning_appears_once(data):
    _, caught = warned(sc.svy_ipw, "y ~ t | x1 + I(2 * x1)", clustered(versions(data)), trim=0.25)
    messages = [str(each.message) for each in caught]
    assert len(messages) == 2 and messages[1].startswith("In 3 of 3 imputations, for example")
