"""The factors for sampling fractions and lonely strata, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from svycausal import SurveyDesign, svy_total
from tests.helpers import clustered


@pytest.fixture
def lonely(data):
    """The data with a single PSU in the first of the four strata."""
    return data.query("stratum > 0 or psu == 0")


def psu_totals(data):
    return (data.w * data.y).groupby([data.stratum, data.psu]).sum()


def test_a_third_stage_counts_with_both_earlier_fractions(data):
    data = data.assign(home=data.index // 12 % 5, row=data.index, f1=0.5, f2=0.4, f3=0.2)
    levels = ["stratum", "psu", "home", "row"]
    expected = 0
    for depth, factor in ((1, 0.5), (2, 0.5 * 0.6), (3, 0.5 * 0.4 * 0.8)):
        totals = data.assign(wy=data.w * data.y).groupby(levels[: depth + 1]).wy.sum()
        by_parent = totals.groupby(levels[:depth])
        expected += factor * (by_parent.size() * by_parent.var()).sum()
    design = SurveyDesign(data, "w", "stratum", levels[1:], fpc=["f1", "f2", "f3"])
    assert_allclose(svy_total("y", design).se() ** 2, expected)


def test_an_adjusted_lonely_psu_has_its_finite_population_correction(lonely):
    totals = psu_totals(lonely)
    sound = sum(3 * totals[stratum].var() for stratum in (1, 2, 3))
    expected = 0.7 * (sound + (totals[0, 0] - totals.mean()) ** 2)
    design = clustered(lonely.assign(fraction=0.3), fpc="fraction", lonely_psu="adjust")
    assert_allclose(svy_total("y", design).se() ** 2, expected)
    assert_allclose(svy_total("y", design.as_replicates(mse=True)).se() ** 2, expected)


def test_the_bootstrap_swings_a_lonely_psu_about_the_mean_psu(lonely):
    """The other strata are censuses, so each replicate is s d / (1 + s / 10), for s = +-0.8."""
    data = lonely.assign(fraction=np.where(lonely.stratum == 0, 0.36, 1))
    totals = psu_totals(data)
    swing = 0.8 * abs(totals[0, 0] - totals.mean())
    design = clustered(data, fpc="fraction", lonely_psu="adjust")
    (se,) = svy_total("y", design.as_replicates("bootstrap", replicates=20, mse=True)).se()
    assert swing / 1.08 < se < swing / 0.92


def test_a_bootstrap_about_its_own_mean_divides_by_one_less(data):
    """Each replicate doubles one of two PSUs, and so moves the total by their difference."""
    data = data.query("stratum == 0 and psu < 2")
    first, second = psu_totals(data)
    design = clustered(data).as_replicates("bootstrap", replicates=11)
    (variance,) = svy_total("y", design).se() ** 2
    possible = [np.var([1] * ups + [-1] * (11 - ups), ddof=1) for ups in range(1, 6)]
    assert np.isclose(variance / (first - second) ** 2, possible).any()


def test_each_domain_averages_over_the_strata_that_it_reaches(lonely):
    totals = psu_totals(lonely)
    variances = {stratum: 3 * totals[stratum].var() for stratum in (1, 2, 3)}
    result = svy_total("y", clustered(lonely, lonely_psu="average"), by="I(stratum > 1)")
    assert_allclose(result.se() ** 2, [2 * variances[1], variances[2] + variances[3]])


def test_calibration_brings_every_stratum_into_the_average(lonely):
    counts = lonely.groupby("f").w.sum().to_dict()
    inside = lonely.y * (lonely.stratum > 1)
    cell_means = lonely.f.map((lonely.w * inside).groupby(lonely.f).sum() / list(counts.values()))
    totals = psu_totals(lonely.assign(y=inside - cell_means))
    expected = 4 / 3 * sum(3 * totals[stratum].var() for stratum in (1, 2, 3))
    design = clustered(lonely, lonely_psu="average").poststratify("f", counts)
    assert_allclose(svy_total("y", design.subset("stratum > 1")).se() ** 2, expected)
