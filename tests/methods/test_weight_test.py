"""The test of whether the weights matter."""

import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from svycausal import (
    svy_weight_test,
)
from tests.helpers import FORMULA


def test_weight_test(data, design):
    result = svy_weight_test(FORMULA, design)
    small, large = (
        smf.ols(f, data).fit() for f in ("y ~ t + x1 + x2 + f", "y ~ (t + x1 + x2 + f) * w")
    )
    assert_allclose(
        [result.test.statistic, result.test.pvalue, result.test.df1], large.compare_f_test(small)
    )
    treated = data[data.t == 1]
    assert_allclose(result.correlations.loc["t = 1"].iloc[:2], stats.pearsonr(treated.w, treated.y))
