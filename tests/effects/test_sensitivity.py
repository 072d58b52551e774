"""E-values and robustness values."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from svycausal import (
    svy_glm,
    svy_ipw,
    svy_match,
    svy_regress,
    svy_subclass,
)
from tests.helpers import (
    BINARY,
    FORMULA,
    clustered,
    flat,
    simulated,
)


def test_the_robustness_value_is_the_strength_that_removes_the_effect():
    """Build a confounder that explains exactly that share of both residuals, and adjust for it."""
    data = simulated()
    found = (
        svy_regress(FORMULA, clustered(data), interactions=False).sensitivity().to_frame().loc["y"]
    )
    rows = data.assign(noise=np.sin(np.arange(len(data))))
    residuals = (
        smf.wls(f"{lhs} x1 + x2 + f", rows, weights=rows.w).fit().resid
        for lhs in ("t ~", "y ~ t +", "noise ~ y + t +")
    )
    group, outcome, noise = (r / np.sqrt(np.average(r**2, weights=rows.w)) for r in residuals)
    share = found.robustness_value
    rows["u"] = share**0.5 * group + (1 - share) ** 0.5 * (
        share**0.5 * outcome + (1 - share) ** 0.5 * noise
    )
    assert abs(svy_glm("y ~ t + x1 + x2 + f + u", clustered(rows)).coef()["t"]) < 1e-9
    assert 0 < found.robustness_value_limit < share


@pytest.mark.parametrize("method", [svy_subclass, svy_match, svy_ipw, svy_regress])
def test_every_effect_estimator_has_e_values(method, design):
    ratio = method(BINARY, design, effect="risk_ratio")
    found = method("yb + y ~ t | x1 + x2 + f", design).sensitivity(level=0.5).to_frame()
    # At the E-value, the bounding factor E^2 / (2E - 1) equals the ratio.
    values = found.loc["yb", ["e_value", "e_value_limit"]]
    assert_allclose(
        values**2 / (2 * values - 1), [ratio.coef()["yb"], ratio.confint(0.5)["lower"]["yb"]]
    )
    assert 0.2 < found.loc["y", "robustness_value"] < 0.6
    assert (
        method(BINARY, design).sensitivity(level=1 - 1e-12).to_frame().loc["yb", "e_value_limit"]
        == 1
    )


def test_no_events_give_no_e_value(design):
    assert "there is no ratio" in flat(
        svy_ipw("yb * t ~ t | x1", design, adjust=True).sensitivity()
    )
