"""Wald tests."""

import pytest
from numpy.testing import assert_allclose

from svycausal import SvyCausalError, svy_glm, svy_mean, svy_regress
from tests.helpers import BINARY, flat


def test_wald_tests_test_what_was_asked(design):
    fit, difference = svy_glm("y ~ x1 * f", design), {"f[b]": 1, "f[c]": -1}
    assert_allclose(fit.wald_test(difference).pvalue, fit.contrast(difference).pvalue())
    assert fit.wald_test("f:x1") == fit.wald_test(["x1:f[b]", "x1:f[c]"])
    assert svy_glm("y + yb ~ x1", design).wald_test().df1 == 2
    ratio = svy_regress(BINARY, design, effect="risk_ratio")
    assert_allclose(
        [ratio.wald_test().pvalue, ratio.wald_test(value=1).pvalue], ratio.pvalue()["yb"]
    )
    assert_allclose(ratio.wald_test(value=ratio.confint()["upper"]["yb"]).pvalue, 0.05)
    assert "not testable" in flat(svy_mean("~y + I(x2 > 0)", design).wald_test())
    assert "not testable" in flat(svy_glm("y ~ poly(x2, 9)", design).wald_test())
    with pytest.raises(SvyCausalError, match="restriction"):
        fit.wald_test(1)
