"""A code for no cluster is noticed, and a cluster that is merely large is not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svycausal import SurveyDesign, SvyCausalWarning, datasets, svy_mean
from tests.helpers import said


def households(code, share=0.25, size=3000):
    """Households have three members. `truth` gives each of the others a cluster."""
    rng, rows = np.random.default_rng(1), np.arange(size)
    alone, home = rows < share * size, 1 + rows // 3
    labels = np.array([f"H{k}" for k in home], dtype=object) if isinstance(code, str) else home
    return pd.DataFrame(
        {
            "y": rng.normal(size=size) + alone,
            "w": rng.uniform(1, 3, size),
            "region": home % 40,
            "home": np.where(alone, code, labels),
            "truth": np.where(alone, -rows, home),
        }
    )


def followed(caught, data):
    """Return the data after running the line that the one warning gives."""
    (message,) = [str(each.message) for each in caught]
    exec(message.split("`")[1], {"data": data, "np": np})
    return data


def assert_silent(*args, **options):
    design, text = said(SurveyDesign, *args, **options)
    assert not text
    return design


@pytest.mark.parametrize(
    "code",
    [
        0,
        0.0,
        -1,
        -9,
        -10,
        -13,
        9999,
        500000,
        9999998,
        2147483647,
        "none",
        "other",
        "ZZ",
        "0000",
        "Not linked",
    ],
)
@pytest.mark.parametrize("strata", [None, "region"])
@pytest.mark.parametrize("share", [0.02, 0.25, 0.9])
def test_the_advice_gives_each_row_a_cluster(code, strata, share):
    data = households(code, share)
    with pytest.warns(SvyCausalWarning, match=f"home is .* in {share * 3000:,.0f} rows") as caught:
        SurveyDesign(data, "w", strata, "home")
    mended = assert_silent(followed(caught, data), "w", strata, "home_or_row")
    expected = svy_mean("y", SurveyDesign(data, "w", strata, "truth"))
    assert_allclose(svy_mean("y", mended).se(), expected.se())


def test_the_advice_runs_on_a_long_file_of_imputations():
    data = households(0)
    long = pd.concat([data.assign(m=1), data.assign(m=2, y=data.y + 0.1)])
    with pytest.warns(SvyCausalWarning) as caught:
        SurveyDesign(long, "w", clusters="home", imputation="m")
    found, expected = (
        svy_mean("y", assert_silent(followed(caught, long), "w", clusters=name, imputation="m"))
        for name in ("home_or_row", "truth")
    )
    assert_allclose(found.se(), expected.se())


@pytest.mark.parametrize(
    "clusters", ["~region + home", "factor(home)", "interaction(region, home)"]
)
def test_later_stages_and_expressions_are_checked(clusters):
    with pytest.warns(SvyCausalWarning, match="home is 0 in 750 rows"):
        SurveyDesign(households(0), "w", clusters=clusters)


def test_two_codes_do_not_hide_each_other():
    data = households(9998)
    data.loc[:300, "home"] = 9999
    with pytest.warns(SvyCausalWarning, match="9998, 9999 in 750 rows"):
        SurveyDesign(data, "w", clusters="home")


def test_a_code_in_one_stratum_is_found_where_numbering_restarts():
    rows = np.arange(6000)
    data = pd.DataFrame({"region": rows // 150, "home": np.where(rows < 90, 0, 1 + rows % 50)})
    with pytest.warns(SvyCausalWarning, match="home is 0 in 90 rows"):
        SurveyDesign(data, strata="region", clusters="home")


def test_a_code_is_found_among_a_few_households_in_each_psu():
    rows = np.arange(3000)
    data = pd.DataFrame({"psu": rows // 30, "home": np.where(rows % 30 < 15, 0, 1 + rows % 5)})
    with pytest.warns(SvyCausalWarning, match="home is 0 in 1,500 rows"):
        SurveyDesign(data, clusters="~psu + home")


def test_rows_without_weight_do_not_count():
    data = households(0)
    assert_silent(data.assign(w=data.w * (data.home != 0)), "w", clusters="home")


@pytest.mark.parametrize(
    "sizes",
    [
        5000 // np.arange(1, 400),  # Zipf's law, with the largest numbered 0
        5000 // np.arange(1, 60) ** 2 + 1,
        5000 // np.arange(100, 0, -1),  # the largest is numbered 99
        np.r_[[10] * 50, 900, [10] * 50],
        np.r_[300, 40],
    ],
)
def test_clusters_may_differ_in_size(sizes):
    assert_silent(pd.DataFrame({"firm": np.repeat(np.arange(len(sizes)), sizes)}), clusters="firm")


@pytest.mark.parametrize(
    "names", [np.arange(-70, 31), [f"county {chr(300 + k)}" for k in range(101)]]
)
def test_a_vast_cluster_that_is_named_like_the_others_is_silent(names):
    sizes = np.r_[[10] * 50, 900, [10] * 50]
    assert_silent(pd.DataFrame({"firm": np.repeat(names, sizes)}), clusters="firm")


def test_real_designs_are_silent():
    assert_silent(datasets.api("clus1"), "pw", clusters="dnum")
    assert_silent(datasets.api("clus2"), "pw", clusters="~dnum + snum")
    data = datasets.nhanes()
    assert_silent(data.assign(psu=data.SDMVPSU - 1), "WTMEC2YR", "SDMVSTRA", "psu")
