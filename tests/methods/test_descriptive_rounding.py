"""Descriptive statistics take no rounding for variation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from tests.helpers import clustered, simulated


@pytest.fixture(params=["linearised", "jackknife", "imputed"])
def design(request):
    data = simulated()
    data = data.assign(
        flat=0.1,
        large=1e9 + 0.1,
        rough=np.where(data.t, 0.1 + 0.2, 0.3),
        again=data.x1 * 0.1 * 10,
    )
    if request.param == "imputed":
        return clustered([data, data.assign(y=data.y + 1)])
    return clustered(data) if request.param == "linearised" else clustered(data).as_replicates()


@pytest.mark.parametrize("name", ["flat", "large", "rough", "I(again - x1)"])
def test_a_constant_has_no_interval_test_or_design_effect(design, name):
    with pytest.warns(sc.SvyCausalWarning, match="no variation"):
        mean = sc.svy_mean(name, design, by="f")
    assert mean.confint().isna().all(axis=None) and mean.deff().isna().all()
    assert sc.svy_total(name, design).deff().isna().all()
    assert sc.svy_ttest(f"{name} ~ t", design).pvalue().isna().all()
    assert sc.svy_ttest(f"{name} ~ 1", design).pvalue().isna().all()
    assert sc.svy_ratio(name, "flat", design).confint().isna().all(axis=None)
    assert not (sc.svy_quantile(name, design).se() > 0).any()


def test_two_spellings_of_one_value_are_no_proportion(design):
    with pytest.raises(sc.SvyCausalError, match="two levels"):
        sc.svy_prop("rough", design)


@pytest.mark.parametrize("change", ["x1 + 1e9", "x1 * 1e-30", "x1 - 0.999999 * x1"])
def test_small_real_variation_is_kept(design, change):
    assert_allclose(*sc.svy_mean(f"x1 + I({change})", design).deff(), rtol=1e-3)


def test_quantiles_tie_values_that_differ_by_rounding():
    data = simulated().assign(exact=lambda d: d.x2 / 10)
    data["rough"] = np.where(data.t, np.nextafter(data.exact, 9), data.exact)
    exact, rough = (sc.svy_quantile(name, clustered(data)) for name in ("exact", "rough"))
    assert_allclose(rough.confint(), exact.confint())
