"""Contrasts of estimates."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import svycausal as sc
from tests.helpers import (
    FORMULA,
)


def test_a_contrast_across_strata_has_welchs_degrees_of_freedom(data):
    design = sc.SurveyDesign(data.head(30).assign(g=lambda d: d.index < 8), strata="g")
    found = sc.svy_mean("y", design, by="g").contrast("g[1]:y - g[0]:y")
    expected = stats.ttest_ind(data.y[:8], data.y[8:30], equal_var=False)
    assert_allclose([found.df, found.pvalue().iloc[0]], [expected.df, expected.pvalue])


def test_a_contrast_reads_the_rows_own_names(design):
    result = sc.svy_oaxaca("y ~ t | x1 + I(x2^2)", design, by="f == 'a'")
    one, other = (f"f == 'a'[{k}]:explained" for k in (1, 0))
    found = result.contrast(f"{one}:I(x2^2) - {other} + `{one}`")
    expected = result.contrast({f"{one}:I(x2^2)": 1, other: -1, one: 1})
    assert_allclose(found.tidy(), expected.tidy(), rtol=1e-7)
    nothing = sc.svy_oaxaca(FORMULA, design).contrast("gap - explained - unexplained")
    assert np.isnan(nothing.pvalue().iloc[0])


def test_a_replicate_design_evaluates_a_contrast_on_each_replicate(data, design):
    def ratio(frame):
        return np.log((frame.w @ frame.yb) / (frame.w @ frame.t))

    shifts = [
        ratio(data.assign(w=data.w * np.where(data.stratum == h, 1.5 * (data.psu != j), 1)))
        - ratio(data)
        for h, j in np.ndindex(4, 3)
    ]
    jackknife = design.as_replicates(mse=True)
    joint = sc.svy_joint({"a": sc.svy_total("yb", jackknife), "b": sc.svy_total("t", jackknife)})
    assert_allclose(
        joint.contrast("log(a:yb / b:t)").se(), np.sqrt(2 / 3 * np.square(shifts).sum())
    )
