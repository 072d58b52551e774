"""Proportions, and what the descriptive statistics refuse."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError
from tests.helpers import FORMULA


def test_a_proportion_without_events(data):
    design = SurveyDesign(data.assign(never=0, always=1), "w")
    for method in ("beta", "logit"):
        table = sc.svy_prop("never + always", design, method=method).tidy()
        upper = 1 - 0.025 ** (1 / 600)
        assert_allclose(table[["lower", "upper"]], [[0, upper], [1 - upper, 1]])
        assert list(table.reliability) == ["review"] * 2


@pytest.mark.parametrize(
    ("events", "size", "verdict"),
    [
        (10, 29, "suppress"),
        (20, 40, "suppress"),
        (30, 60, "reliable"),
        (4, 100, "suppress"),
        (2, 400, "reliable"),
    ],
)
def test_the_nchs_standards(events, size, verdict):
    design = SurveyDesign(pd.DataFrame({"y": np.arange(size) < events}))
    row = sc.svy_prop("y", design).tidy().iloc[0]
    assert (row.reliability, row.unreliable) == (verdict, verdict != "reliable")
    exact = stats.binomtest(events, size).proportion_ci()
    assert_allclose([row.lower, row.upper], exact, rtol=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sc.svy_chisq("f", d), "two variables"),
        (lambda d: sc.svy_chisq("f + x1", d), "over the limit"),
        (lambda d: sc.svy_chisq("f + t", d.subset("t == 1")), "no association"),
        (lambda d: sc.svy_ttest(FORMULA, d), "no covariates"),
        (lambda d: sc.svy_prop("x2", d), "two levels"),
        (lambda d: sc.svy_ratio("y", "t", d, by="t"), r"totals zero in t\[0\]"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
