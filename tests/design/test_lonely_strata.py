"""Replicates treat a stratum with one PSU as linearisation does."""

import pytest
from numpy.testing import assert_allclose

from svycausal import (
    SvyCausalError,
    svy_glm,
    svy_total,
)
from tests.helpers import clustered, simulated

ANALYSES = {
    "whole": lambda design: svy_total("y", design),
    "outside": lambda design: svy_total("y", design.subset("stratum > 0")),
    "partly": lambda design: svy_total("y", design.subset("stratum < 2")),
    "domains": lambda design: svy_total("y", design, by="I(stratum < 2)"),
    "missing": lambda design: svy_total("gappy", design),
}


def lonely(rule):
    data = simulated().query("stratum > 0 or psu == 0")
    return clustered(data.assign(gappy=data.y.where(data.stratum > 0)), lonely_psu=rule)


@pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)
@pytest.mark.parametrize("rule", ["remove", "certainty", "adjust", "average"])
def test_a_total_has_the_linearised_variance(rule, analysis):
    design = lonely(rule)
    expected = analysis(design)
    assert_allclose(analysis(design.as_replicates()).vcov(), expected.vcov(), atol=1e-6)
    # The standard error of 1,000 replicates is itself uncertain by 2.2%.
    resampled = design.as_replicates("bootstrap", replicates=1000)
    assert_allclose(analysis(resampled).se(), expected.se(), rtol=0.07)


def test_the_average_is_over_the_strata_reached():
    data = simulated().query("stratum == 1")
    variance = 3 * (data.w * data.y).groupby(data.psu).sum().var()
    design = lonely("average").subset("stratum < 2").as_replicates()
    assert_allclose(svy_total("y", design).se() ** 2, 2 * variance)


@pytest.mark.parametrize("kind", ["jackknife", "bootstrap"])
@pytest.mark.parametrize("rule", ["fail", "average"])
def test_an_unused_stratum_changes_nothing(rule, kind):
    def se(design):
        design = design.as_replicates(kind, replicates=30).subset("stratum > 0")
        calibrated = design.poststratify("copied", {0: 900, 1: 400})
        return [*svy_glm("y ~ x1", design, by="t").se(), *svy_total("y", calibrated).se()]

    assert_allclose(se(lonely(rule)), se(lonely("remove")))


@pytest.mark.parametrize("kind", ["jackknife", "bootstrap"])
@pytest.mark.parametrize("name", ["whole", "partly", "domains"])
def test_an_analysis_that_uses_the_stratum_fails(name, kind):
    design = lonely("fail").as_replicates(kind)
    with pytest.raises(SvyCausalError, match="only one PSU in 1 stratum"):
        ANALYSES[name](design)


def test_lonely_adjust_centres_a_total_on_the_mean_psu(data):
    data = data.query("stratum > 0 or psu == 0")
    totals = (data.w * data.y).groupby([data.stratum, data.psu]).sum()
    expected = sum(3 * totals[h].var() for h in (1, 2, 3)) + (totals[0, 0] - totals.mean()) ** 2
    design = clustered(data, lonely_psu="adjust")
    assert_allclose(svy_total("y", design).vcov().iloc[0, 0], expected)
    assert_allclose(svy_total("y", design.as_replicates(mse=True)).vcov().iloc[0, 0], expected)
