"""Oaxaca-Blinder decompositions of other statistics, and with reweighting."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import svycausal as sc
from svycausal import (
    SurveyDesign,
    SvyCausalError,
    SvyCausalWarning,
    svy_fairlie,
    svy_oaxaca,
    svy_quantile,
)
from tests.helpers import FORMULA, clustered
from tests.methods.by_hand import BY_HAND, NAMES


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


def test_heaps_top_codes_and_groups_without_events(design):
    with pytest.warns(SvyCausalWarning, match="exactly the value of q0.5"):
        svy_oaxaca("round(y) ~ t | x1", design, quantiles=0.5)
    with pytest.raises(SvyCausalError, match="top code"):
        svy_oaxaca("pmin(y, 2) ~ t | x1", design, quantiles=0.9)
    with pytest.raises(SvyCausalError, match="another reference"):
        svy_fairlie("yb * (1 - t) ~ t | x1", design)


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


@pytest.mark.parametrize(
    ("call", "message"),
    [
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
