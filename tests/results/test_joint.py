"""The joint covariance of subgroups and of several results."""

import pickle

import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError
from tests.helpers import (
    BINARY,
    FORMULA,
    clustered,
    covariance_by_derivatives,
    simulated,
)


@pytest.mark.parametrize(
    "analyse",
    [
        lambda d: sc.svy_ipw(FORMULA, d, by="x2 > 40"),
        lambda d: sc.svy_glm("yb ~ x1", d, "binomial", by="f"),
        lambda d: sc.svy_joint(
            {
                "ipw": sc.svy_ipw(BINARY, d, effect="risk_ratio"),
                "regress": sc.svy_regress(FORMULA, d.subset("x2 > 25")),
                "gap": sc.svy_oaxaca(FORMULA, d.subset("x2 < 55")),
                "mean": sc.svy_mean("y", d, by="t"),
            }
        ),
    ],
)
def test_the_joint_covariance_is_that_of_the_derivatives(analyse, data):
    expected = covariance_by_derivatives(lambda frame: analyse(clustered(frame)).coef(), data)
    assert_allclose(analyse(clustered(data)).vcov(), expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("clusters", [None, "pair"])
@pytest.mark.parametrize("rule", ["adjust", "average"])
def test_very_many_units_give_the_same_joint_covariance(clusters, rule, data, monkeypatch):
    data = data.assign(pair=data.index // 8, stratum=data.stratum.mask(data.index == 0, 9))

    def covariance(limit):
        design = sc.SurveyDesign(data, "w", "stratum", clusters, lonely_psu=rule)
        narrow = sc.svy_mean("y", design.subset("x2 < 55"))
        with monkeypatch.context() as patch:
            patch.setattr("svycausal.numerics.influence.TOTALS_LIMIT", limit)
            parts = [sc.svy_ipw(FORMULA, design, by="f"), sc.svy_regress(FORMULA, design)]
            joint = sc.svy_joint([narrow, *parts])
            return sc.svy_joint([joint, joint.contrast("(1):y * (3):y")]).vcov()

    assert_allclose(covariance(400), covariance(2**23), rtol=1e-8, atol=1e-14)


def test_joint_results_need_one_sample(data, design):
    mean = sc.svy_mean("y", design)
    rebuilt = pickle.loads(pickle.dumps(sc.svy_mean("y", clustered(data.assign(z=1)))))
    assert sc.svy_joint([mean, rebuilt]).contrast([1, -1]).se().iloc[0] == 0
    others = [
        clustered(simulated(seed=1)),
        design.unweighted(),
        design.as_replicates(),
        clustered(data[1:]),
    ]
    for other in others:
        with pytest.raises(SvyCausalError, match="different designs"):
            sc.svy_joint([mean, sc.svy_mean("y", other)])
    with pytest.raises(SvyCausalError, match="variance='paper'"):
        sc.svy_joint([mean, sc.svy_oaxaca(FORMULA, design, variance="paper")])
