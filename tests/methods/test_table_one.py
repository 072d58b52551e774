"""Table 1 gives an expression one meaning, and takes no rounding for signal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import (
    SurveyDesign,
    SvyCausalError,
    svy_ipw,
    svy_match,
    svy_table_one,
)
from tests.contracts.estimators import over
from tests.helpers import clustered, flat, simulated

LEARNT = ["I(x1 > median(x1))", "I(x2 > quantile(x2, 0.8))", "cut(x1, 3)", "scale(x2)"]


def versions():
    data = simulated()
    return [data.assign(x1=data.x1 + shift * data.copied) for shift in (0, 0.5, 1)]


def table(formula, design, **options):
    return svy_table_one(formula, design, **options).to_frame()


@pytest.mark.parametrize("expression", LEARNT)
def test_both_panels_use_what_the_design_gives(expression):
    data = simulated().assign(y=lambda d: d.y.where(d.x1 < 1.5))
    design = clustered(data).assign(made=expression)
    result = svy_match("y ~ t | x1 + x2", design, caliper=0.01)
    assert_allclose(table(expression, result), table("made", result))


def test_each_imputation_has_one_median():
    design = clustered(versions()).assign(made="x1 > median(x1)")
    result = svy_match("y ~ t | x1 + x2", design, caliper=0.01)
    assert_allclose(table(LEARNT[0], result), table("made", result))


def test_the_groups_are_those_that_were_compared():
    data = simulated().assign(y=lambda d: d.y.where(d.x2 < 50))
    result = svy_ipw("y ~ I(x2 > median(x2)) | x1", clustered(data))
    older = (data.x2[data.y.notna()] > data.x2.median()).sum()
    found = table("x1", result)
    for stage in ("before", "after"):
        assert found.loc["x1", (f"I(x2 > median(x2)) = 1, {stage}", "n")] == older


def test_rows_without_a_group_do_not_move_the_breaks():
    by = "cut(x1, quantile(x1, c(0.2, 0.6, 1)))"
    design = clustered(simulated()).assign(group=by, made=LEARNT[0])
    assert_allclose(table(LEARNT[0], design, by=by), table("made", design, by="group"))


def test_breaks_that_differ_between_imputations_are_numbered():
    design, cut = clustered(versions()), "cut(x1, quantile(x1, c(0, 0.5, 1)), include.lowest=TRUE"
    assert table(f"{cut})", design)["Overall", "n"].tolist() == [300, 300]
    assert table(f"{cut}, labels=c('low', 'high'))", design)["Overall", "n"].tolist() == [300, 300]


@pytest.mark.parametrize(
    "value",
    [
        0.1,
        1e9 + 0.1,
        1e-20,
        lambda d: np.where(d.t, 0.1 + 0.2, 0.3),
        lambda d: (d.x2 + 0.1) - d.x2,
    ],
)
@pytest.mark.parametrize("median", [False, True])
def test_a_constant_has_no_spread_difference_or_test(value, median):
    data = simulated().assign(dose=value)
    for design in (clustered(data), clustered(data).as_replicates(), clustered([data, data])):
        for by in ("t", "f"):
            row = table("dose", design, by=by, median=median).loc["dose"]
            assert row["smd"].item() == 0 and np.isnan(row["p"].item())
            assert (row.xs("sd", level=1) == 0).all()
    row = table("dose", svy_ipw("y ~ t | x1", clustered(data)), median=median).loc["dose"]
    assert row["smd before"].item() == row["smd after"].item() == 0


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("median", [False, True])
def test_a_constant_in_each_group_separates_them_without_a_test(unit, median):
    design = clustered(simulated().assign(dose=lambda d: unit * (0.1 + 0.2 * d.t)))
    row = table("dose", design, by="t", median=median).loc["dose"]
    assert np.isinf(row["smd"].item()) and np.isnan(row["p"].item())


@pytest.mark.parametrize("change", ["x1 * 1e-30", "x1 * 1e30", "x1 + 1e9"])
def test_units_do_not_matter(change):
    data = simulated()
    moments = [
        (np.average(g.x1, weights=g.w), np.cov(g.x1, aweights=g.w, ddof=0) * len(g) / (len(g) - 1))
        for _, g in data.groupby("t")
    ]
    (first, one), (second, other) = moments
    found = table(f"x1 + I({change})", clustered(data), by="t")
    assert_allclose(found["smd"], abs(first - second) / np.sqrt((one + other) / 2), rtol=1e-5)
    assert_allclose(*found["p"], rtol=1e-3)


def test_the_rank_test_ties_values_that_differ_by_rounding():
    data = simulated().assign(exact=lambda d: d.x2 % 4 * 3 / 10)
    data["rough"] = np.where(data.t, np.nextafter(data.exact, 1) * (data.exact > 0), data.exact)
    assert_allclose(*table("exact + rough", clustered(data), by="t", median=True)["p"])


def test_known_shares_get_no_test():
    cells = {(0, 0): 100, (0, 1): 200, (1, 0): 300, (1, 1): 600}
    design = clustered(simulated()).poststratify("~t + yb", cells)
    assert table("yb + I(2 * yb)", design, by="t")["p"].isna().all()


DESIGNS = {
    "linearised": clustered,
    "replicates": lambda data: clustered(data).as_replicates(),
    "calibrated": lambda data: clustered(data).trim_weights(4.5).calibrate("~x2", [1800, 75_000]),
    "imputed": lambda data: clustered(data).impute("~ y + yb + t + x1 + x2 + f", 3),
}


@over(DESIGNS, "build")
def test_table_ones_cells_equal_the_single_calls(build, data):
    design = build(data.assign(x1=data.x1.mask(data.index < 50), f=data.f.mask(data.index > 570)))
    table = sc.svy_table_one("~ x1 + y + f + yb", design, by="t", median="y").to_frame()
    for column, domain in {
        "Overall": design,
        "t = 0": design.subset("t == 0"),
        "t = 1": design.subset("t == 1"),
    }.items():
        assert_allclose(table.loc["x1", (column, "mean")], sc.svy_mean("x1", domain).coef())
        quartiles = table.loc["y", column][["lower_quartile", "median", "upper_quartile"]]
        assert_allclose(quartiles, sc.svy_quantile("y", domain).coef())
        percents = table.loc[["f[a]", "f[b]", "f[c]", "yb"], (column, "percent")]
        assert_allclose(
            percents / 100, [*sc.svy_mean("f", domain).coef(), *sc.svy_mean("yb", domain).coef()]
        )
    assert_allclose(table["p"]["f[a]"], sc.svy_chisq("f + t", design).pvalue)
    assert_allclose(table["p"]["yb"], sc.svy_chisq("yb + t", design).pvalue)
    assert_allclose(table["p"]["x1"], sc.svy_ttest("x1 ~ t", design).pvalue())


def test_each_variable_uses_its_own_rows(data):
    data = data.assign(x1=data.x1.mask(data.index < 50), t=data.t.mask(data.index > 589))
    table = sc.svy_table_one("x1 + x2", clustered(data), by="t")
    assert table.to_frame()["Overall"][["n", "missing"]].to_numpy().tolist() == [
        [540, 50],
        [590, 0],
    ]
    assert "Left out: 10 observations without t" in flat(table)
    assert sc.svy_table_one("x1", clustered(data)).to_frame().loc["x1", ("Overall", "n")] == 550


def test_standardised_differences(data):
    table = sc.svy_table_one("x1 + yb + f", SurveyDesign(data), by="t").to_frame()["smd"]
    x = data.groupby("t").x1
    assert_allclose(table["x1"], np.ptp(x.mean()) / x.var().mean() ** 0.5)
    shares = data.groupby("t").yb.mean()
    assert_allclose(table["yb"], np.ptp(shares) / (shares * (1 - shares)).mean() ** 0.5)
    a, b = pd.crosstab(data.t, data.f, normalize="index").to_numpy()[:, 1:]
    pooled = (np.diag(a + b) - np.outer(a, a) - np.outer(b, b)) / 2
    assert_allclose(table["f[a]"] ** 2, (a - b) @ np.linalg.solve(pooled, a - b))


@pytest.mark.parametrize("method", [sc.svy_ipw, sc.svy_match, sc.svy_subclass])
def test_table_one_before_and_after(method, design):
    result = method("y ~ t | x1 + yb", design)
    table, balance = sc.svy_table_one("x1 + yb", result).to_frame(), result.balance().to_frame()
    for stage in ("before", "after"):
        assert_allclose(
            table.loc["x1", (f"t = 0, {stage}", "mean")], balance.loc["x1", f"second_{stage}"]
        )
        assert_allclose(table[f"smd {stage}"]["yb"], abs(balance.loc["yb", f"smd_{stage}"]))


def test_a_variable_that_one_group_lacks(data):
    design = clustered(data.assign(x1=data.x1.where(data.t == 1), f=data.f.where(data.t == 1)))
    table = sc.svy_table_one("x1 + f", design, by="t")
    assert table.to_frame()[["p", "smd"]].isna().all(axis=None) and "NA (NA)" in str(table)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sc.svy_table_one("y", d, by="x1"), "600 groups"),
        (lambda d: sc.svy_table_one("y + f", d, median="f"), "no number"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
