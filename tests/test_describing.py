"""Table 1, tests, proportions, margins and the adjustment of weights."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError, SvyCausalWarning
from tests.contracts.estimators import over
from tests.contracts.frames import DTYPES
from tests.helpers import FORMULA, clustered, flat

CALLS = {
    "chisq": lambda d: [(test := sc.svy_chisq("f + I(x1 > 0)", d)).statistic, test.df1],
    "prop": lambda d: sc.svy_prop("yb + I(x1 > 0) + f", d, by="t").tidy()[["estimate", "se"]],
    "km": lambda d: sc.svy_km("Surv(x2 + x1, yb) ~ t", d, times=[30, 50]).tidy()[
        ["estimate", "se"]
    ],
    "ttest": lambda d: sc.svy_ttest("x1 + yb ~ t", d).tidy()[["estimate", "se"]],
    "table_one": lambda d: sc.svy_table_one("x1", d, by="t").to_frame().filter(regex="mean|sd"),
    "margins": lambda d: (
        sc.svy_glm("yb ~ t + x1 + f + I(x2^2)", d, "binomial").margins("f * t").se()
    ),
    "effects": lambda d: (
        sc.svy_glm("yb ~ t + x1 + f + I(x2^2)", d, "binomial").marginal_effects().se()
    ),
}
DESIGNS = {
    "linearised": clustered,
    "replicates": lambda data: clustered(data).as_replicates(),
    "calibrated": lambda data: clustered(data).trim_weights(4.5).calibrate("~x2", [1800, 75_000]),
    "imputed": lambda data: clustered(data).impute("~ y + yb + t + x1 + x2 + f", 3),
}


@over(CALLS, "call")
def test_the_input_grid(call, data, design):
    expected = call(design)
    for changed in (
        *(convert(data) for convert in DTYPES.values()),
        data.sample(frac=1, random_state=0).assign(w=lambda d: d.w * 1e6),
        [data] * 3,
    ):
        assert_allclose(call(clustered(changed)), expected, rtol=1e-6)
    out = data.index % 11 == 0
    for changed in (data.assign(x1=data.x1.mask(out)), data.assign(w=data.w.mask(out, 0))):
        assert_allclose(call(clustered(changed)), call(design.subset(~out)))
    with pytest.raises(SvyCausalError, match="Did you mean 'xx1'"):
        call(clustered(data.rename(columns={"x1": "xx1"})))
    with pytest.raises(SvyCausalError, match="No rows are left"):
        call(clustered(data.assign(x1=np.nan)))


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


def test_margins_average_the_predictions(data, design):
    fit = sc.svy_glm("yb ~ ns(x1, 3) + factor(t) * f + offset(x2 / 100)", design, "binomial")
    margins = fit.margins("f", at={"x1": [-1, 1]}).coef()
    assert list(margins.index[:3]) == ["f[a]:x1[-1]", "f[a]:x1[1]", "f[b]:x1[-1]"]
    expected = np.average(fit.predict(data.assign(f="b", x1=1)).estimate, weights=data.w)
    assert_allclose(margins["f[b]:x1[1]"], expected)
    assert_allclose(fit.margins().coef(), sc.svy_mean("yb", design).coef())
    assert_allclose(
        fit.margins("factor(t)").contrast("t[1] - t[0]").se(), fit.marginal_effects("t").se()
    )
    assert len(fit.margins("x1 * t").plot().lines) == 2
    plt.close("all")
    with pytest.warns(SvyCausalWarning, match="x1 = 9 lies beyond the data"):
        fit.margins("x1", at=[9])


def test_a_marginal_effect_is_the_mean_derivative(data, design):
    fit = sc.svy_glm("yb ~ x1 + I(x1^2)", design, "binomial")
    a, b, c = fit.coef()
    risks = expit(a + b * data.x1 + c * data.x1**2)
    slopes = risks * (1 - risks) * (b + 2 * c * data.x1)
    assert_allclose(fit.marginal_effects().coef(), np.average(slopes, weights=data.w), rtol=1e-6)


def test_margins_in_subgroups_and_in_the_order_of_the_levels(data):
    design = clustered(data.assign(f=pd.Categorical(data.f, ["c", "a", "b"])))
    margins = sc.svy_glm("y ~ f + x1", design, by="t").margins("f")
    assert list(margins.coef().index[:3]) == ["t[0]:f[c]", "t[0]:f[a]", "t[0]:f[b]"]
    assert_allclose(
        margins.se()[3:], sc.svy_glm("y ~ f + x1", design.subset("t == 1")).margins("f").se()
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sc.svy_chisq("f", d), "two variables"),
        (lambda d: sc.svy_chisq("f + x1", d), "over the limit"),
        (lambda d: sc.svy_chisq("f + t", d.subset("t == 1")), "no association"),
        (lambda d: sc.svy_ttest(FORMULA, d), "no covariates"),
        (lambda d: sc.svy_prop("x2", d), "two levels"),
        (lambda d: sc.svy_ratio("y", "t", d, by="t"), r"totals zero in t\[0\]"),
        (lambda d: sc.svy_table_one("y", d, by="x1"), "600 groups"),
        (lambda d: sc.svy_table_one("y + f", d, median="f"), "no number"),
        (lambda d: sc.svy_glm("y ~ x1", d).margins("x2"), "no covariate 'x2'"),
        (lambda d: sc.svy_glm("y ~ cut(x2, 3)", d).marginal_effects(), "in steps"),
        (lambda d: sc.svy_glm("y ~ f * t", d.subset("f != 'a' | t == 1")).margins("f"), "cell"),
        (lambda d: d.calibrate("~x2", {"x2": 5}), "lack Intercept"),
        (lambda d: d.calibrate("~x2", [1800, 40], method="raking"), "totals and not means"),
        (lambda d: d.calibrate("~x2", [1800, 110_000]), "zero or negative"),
        (lambda d: d.calibrate("~x2", [1800, 90_000], bounds=(0.9, 1.1)), "widen any bounds"),
        (lambda d: d.assign(z="ifelse(t, NA, x2)").calibrate("~z", [1, 1]), "needs every value"),
        (lambda d: d.trim_weights(0.99), "quantile= is a high share"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)


@pytest.mark.parametrize("replicated", [False, True])
def test_calibrated_totals_are_known_exactly(replicated, design):
    design = (design.as_replicates() if replicated else design).subset("x1 > -1")
    calibrated = design.calibrate("~ x2 + t", [1500, 62_000, 500], method="raking")
    totals = sc.svy_total("x2 + t", calibrated)
    assert_allclose(totals.coef(), [62_000, 500])
    assert (totals.se() < 1e-5).all()
