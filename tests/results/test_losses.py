"""What was left out is counted truly, and said."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from tests.helpers import clustered, flat, said, simulated

METHODS = [sc.svy_ipw, sc.svy_match, sc.svy_subclass, sc.svy_regress, sc.svy_oaxaca, sc.svy_dfl]


@pytest.mark.parametrize("method", METHODS)
def test_a_loss_in_one_small_group_is_noted(method):
    data = simulated(2000).assign(t=lambda d: (d.index % 10 == 0) * 1)
    lost = (data.t == 1) & (data.x1 > 0)
    text = flat(method("y ~ t | z", clustered(data.assign(z=data.x2.mask(lost)))))
    overall, treated = data.w[lost].sum() / np.array([data.w.sum(), data.w[data.t == 1].sum()])
    assert f"{overall:.0%} of the weight ({treated:.0%} where t = 1)" in text


BY_LEVEL = {
    "mean": lambda design: sc.svy_mean("z", design, by="t"),
    "total": lambda design: sc.svy_total("z", design, by="t"),
    "prop": lambda design: sc.svy_prop("z > 40", design, by="t"),
    "quantile": lambda design: sc.svy_quantile("z", design, 0.5, by="t"),
    "ratio": lambda design: sc.svy_ratio("y", "z", design, by="t"),
    "chisq": lambda design: sc.svy_chisq("~ I(z > 40) + t", design),
    "km": lambda design: sc.svy_km("Surv(z, yb) ~ t", design),
    "cox": lambda design: sc.svy_cox("Surv(z, yb) ~ t + x1", design),
    "glm": lambda design: sc.svy_glm("y ~ t + z", design),
    "glm with a factor": lambda design: sc.svy_glm(
        "y ~ t + z", clustered(design.data.astype({"t": "category"}))
    ),
}


@pytest.mark.parametrize("name", BY_LEVEL)
def test_a_loss_at_one_level_is_noted_without_a_compared_group(name):
    data = simulated(2000).assign(t=lambda d: (d.index % 10 == 0) * 1)
    lost = (data.t == 1) & (data.x1 > 0)
    text = flat(BY_LEVEL[name](clustered(data.assign(z=data.x2.mask(lost)))))
    overall, treated = data.w[lost].sum() / np.array([data.w.sum(), data.w[data.t == 1].sum()])
    assert f"{overall:.0%} of the weight ({treated:.0%} where t = 1)" in text


@pytest.mark.parametrize("seed", range(5))
def test_a_random_loss_over_many_small_levels_is_not_noted(seed):
    data = simulated(1200, seed)
    lost = np.random.default_rng(seed + 9).random(len(data)) < 0.06
    design = clustered(data.assign(z=data.y.mask(lost), state=data.index // 24))
    assert "Complete" not in flat(sc.svy_mean("z", design, by="state"))
    assert "Complete" not in flat(sc.svy_glm("z ~ factor(state)", design, df="design"))


def test_each_domain_reports_the_share_that_it_lost(data):
    in_cell = (data.f == "a") & (data.t == 1)
    lost = in_cell & (data.x1 > 0)
    result = sc.svy_mean("z", clustered(data.assign(z=data.y.mask(lost))), by="f + t")
    share = data.w[lost].sum() / data.w[in_cell].sum()
    assert f"{share:.0%} where f = a & t = 1" in flat(result)
    assert f"leave out {share:.0%} of the weight" in flat(result["a", 1])
    assert "Complete" not in flat(result["b", 1])


def test_a_domain_that_is_wholly_lost_is_named(data):
    design = clustered(data.assign(z=data.y.mask(data.f == "c")))
    assert "100% where f = c" in flat(sc.svy_mean("z", design, by="f"))


def test_a_loss_in_one_subgroup_is_noted(data):
    lost = (data.copied == 1) & (data.x1 > 0.6)
    result = sc.svy_glm("y ~ z", clustered(data.assign(z=data.x2.mask(lost))), by="copied")
    share = data.w[lost].sum() / data.w[data.copied == 1].sum()
    assert f"{share:.0%} where copied = 1" in flat(result)


@pytest.mark.parametrize(
    ("method", "options"), [(sc.svy_match, {"caliper": 0.005}), (sc.svy_ipw, {"trim": (0.3, 0.5)})]
)
def test_the_share_lost_is_of_the_rows_before_any_trimming(method, options, data):
    lost = data.index % 5 == 0
    text = flat(method("y ~ t | z", clustered(data.assign(z=data.x1.mask(lost))), **options))
    assert f"leave out {data.w[lost].sum() / data.w.sum():.0%} of the weight" in text


def test_gaps_at_a_level_that_is_not_compared_are_no_loss(data):
    design = clustered(data.assign(z=data.x1.mask(data.f == "c")))
    text = flat(sc.svy_ipw("y ~ f | z", design, compare=("a", "b")))
    assert f"Dropped: {(data.f == 'c').sum()} at other levels" in text and "Complete" not in text


def test_imputing_is_advised_only_where_it_would_help(data):
    design = clustered(data.assign(z=data.x1.mask(data.index % 4 == 0)))
    assert "impute" in flat(sc.svy_glm("y ~ z", design))
    assert "impute" not in flat(sc.svy_glm("y ~ log(x1)", design))
    assert "design.impute" not in flat(sc.svy_matchbias("z ~ t + x2", design, "copied", "f"))


def test_entropy_balancing_drops_a_level_that_the_target_lacks(data):
    is_far = (data.t == 0) & (data.index % 3 == 0)
    design = clustered(data.assign(far=is_far))
    options = {"estimand": "ATT", "method": "entropy"}
    result, text = said(sc.svy_ipw, "y ~ t | x1 + far", design, **options)
    assert result.nobs == len(result.data) == (~is_far).sum() and "collinear" not in text
    without = sc.svy_ipw("y ~ t | x1", design.subset("!far"), **options)
    assert_allclose(result.coef(), without.coef())


def test_trimming_a_decomposition_says_that_the_gap_changes(design):
    _, text = said(sc.svy_dfl, "y ~ t | x1 + x2", design, trim=0.3, statistics="mean")
    kept = sc.svy_ipw("~ t | x1 + x2", design, trim=0.3).data
    share = 1 - kept.w[kept.t == 0].sum() / design.data.query("t == 0").w.sum()
    assert f"{share:.1%} of the weight where t = 0" in text


def test_matches_that_run_out_point_to_replacement(design):
    _, text = said(sc.svy_match, "y ~ t | x1", design, estimand="ATC")
    assert "replace=True" in text and "no counterpart" not in text
    assert (
        "left out" not in said(sc.svy_match, "y ~ t | x1", design, estimand="ATC", replace=True)[1]
    )


def test_the_variants_raise_each_warning_once(design):
    _, text = said(sc.svy_match_variants, "y ~ t | x1", design, estimand="ATC")
    assert 1 <= len(re.findall("found no free match", text)) <= 7


def test_glance_averages_over_imputations(data):
    versions = [data.assign(x1=data.x1 + k * np.sin(data.index)) for k in range(3)]
    row = sc.svy_match("y ~ t | x1", clustered(versions), caliper=0.01).glance().iloc[0]
    assert abs(row.nobs + row.dropped - len(data)) <= 1


def test_direct_adjustment_counts_the_groups_as_the_data_has_them(data):
    design = clustered(data.assign(z=data.y.mask(data.index % 3 == 0)))
    assert f"({data.t.sum()} with t = 1" in flat(sc.svy_direct("y + z ~ t | x1", design))
