"""The AIC, the AUC, the concordance, the test of fit and the VIFs."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import cells_of, clustered, covariance_by_derivatives, said, simulated
from tests.imputed import versions

LATE = "17 * (y > 1) + x2 / 2 * (y < 0)"


def logit(design, terms="x1 + t", **options):
    return sc.svy_glm(f"yb ~ {terms}", design, "binomial", **options)


def share_in_order(comparable, risks, weights):
    """Over every pair (i, j) in which i fails first."""
    pairs = comparable * np.outer(weights, weights)
    return (pairs * (np.sign(np.subtract.outer(risks, risks)) + 1) / 2).sum() / pairs.sum()


@pytest.mark.parametrize(
    ("outcome", "family"),
    [("yb", sm.families.Binomial()), ("x2", sm.families.Poisson()), ("y", sm.families.Gaussian())],
)
def test_the_aic_is_the_deviance_plus_twice_the_design_effects(data, design, outcome, family):
    weights = data.w / data.w.mean()
    model = sm.GLM(data[outcome], sm.add_constant(data[["x1", "t"]]), family, var_weights=weights)
    expected = model.fit(scale=1.0)
    deviance, variance = expected.deviance, 1.0
    if outcome == "y":
        variance = deviance / len(data)
        deviance = -2 * weights @ stats.norm.logpdf(expected.resid_response, scale=variance**0.5)
    fit = sc.svy_glm(f"{outcome} ~ x1 + t", design, type(family).__name__.lower())
    model_based = variance * expected.cov_params().iloc[1:, 1:]
    penalty = np.trace(np.linalg.solve(model_based, fit.vcov().iloc[1:, 1:]))
    assert fit.aic() == pytest.approx(deviance + 2 * penalty)


def test_coxs_aic_rests_on_the_partial_likelihood(data):
    expected = sm.PHReg(data.x2, data[["x1", "t"]], data.yb, ties="efron").fit()
    fit = sc.svy_cox("Surv(x2, yb) ~ x1 + t", clustered(data.assign(w=7.0)))
    penalty = np.trace(np.linalg.solve(expected.cov_params(), fit.vcov()))
    assert fit.aic() == pytest.approx(-2 * expected.llf + 2 * penalty)


@pytest.mark.parametrize("terms", ["x1 + t", "f + t"])
def test_the_auc_is_the_share_of_pairs_in_order(data, design, terms):
    fit = logit(design, terms)
    risks = fit.predict().estimate.round(12).to_numpy()
    comparable = np.outer(data.yb, 1 - data.yb)
    area = fit.auc()
    assert_allclose(area.coef(), share_in_order(comparable, risks, data.w))
    expected = covariance_by_derivatives(lambda f: share_in_order(comparable, risks, f.w), data)
    assert_allclose(area.vcov(), expected, rtol=1e-5)
    x, y = area.plot().lines[-1].get_data()
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(area.coef().iloc[0], abs=1e-3)


@pytest.mark.parametrize("entry", ["0 * y", LATE])
@pytest.mark.parametrize("terms", ["x1 + t", "t + copied + strata(f)"])
def test_the_concordance_is_the_share_of_pairs_in_order(design, entry, terms):
    design = design.assign(entry=entry)
    data = design.data
    fit = sc.svy_cox(f"Surv(entry, x2, yb) ~ {terms}", design)
    risks = (data[fit.coef().index] * fit.coef()).sum(axis=1).to_numpy()
    start, end, died, stratum = (data[name].to_numpy() for name in ("entry", "x2", "yb", "f"))
    outlives = (end[:, None] < end) | ((end[:, None] == end) & (died == 0))
    comparable = died[:, None] * outlives * (start < end[:, None])
    if "strata" in terms:
        comparable *= stratum[:, None] == stratum
    assert_allclose(fit.concordance().coef(), share_in_order(comparable, risks, data.w))
    expected = covariance_by_derivatives(lambda f: share_in_order(comparable, risks, f.w), data)
    assert_allclose(fit.concordance().vcov(), expected, rtol=1e-5)


def test_the_test_of_fit_is_archer_and_lemeshows():
    data = simulated(2000).assign(psu=lambda data: data.index // 4 % 8)
    fit = logit(clustered(data))
    data["risk"] = fit.predict().estimate
    rising = data.sort_values("risk")
    data["decile"] = np.floor(10 * (rising.w.cumsum() - rising.w) / data.w.sum())

    def residuals(frame):
        totals = (frame.w * (frame.yb - frame.risk)).groupby(frame.decile).sum()
        return (totals / frame.w.groupby(frame.decile).sum()).to_numpy()

    means = residuals(data)
    wald = means @ np.linalg.solve(covariance_by_derivatives(residuals, data), means)
    statistic = (28 - 8) * wald / (10 * 28)
    test = fit.goodness_of_fit()
    expected = [statistic, 9, 20, stats.f.sf(statistic, 9, 20)]
    assert_allclose([test.statistic, test.df1, test.df2, test.pvalue], expected, rtol=1e-5)


def test_imputations_that_agree_give_the_plain_statistic():
    data = simulated(2000).assign(psu=lambda data: data.index // 4 % 4)
    plain, pooled = (logit(clustered(each)).goodness_of_fit() for each in (data, [data, data]))
    assert pooled.statistic == pytest.approx(plain.statistic)
    assert 0.8 * plain.df2 < pooled.df2 <= plain.df2


def test_a_group_without_events_joins_its_neighbour(data):
    data.loc[data.x1 < data.x1.quantile(0.3), "yb"] = 0
    with pytest.warns(SvyCausalWarning, match="4 groups of fitted risk and not 5"):
        assert logit(clustered(data), "x1").goodness_of_fit(5).df1 == 3


@pytest.mark.parametrize(
    ("member", "message"),
    [
        (lambda d: logit(d).goodness_of_fit(), "8 degrees of freedom, too few"),
        (lambda d: logit(d, "t").goodness_of_fit(5), "this model gives"),
        (lambda d: logit(d, "f").goodness_of_fit(8), "fits them exactly"),
        (lambda d: sc.svy_glm("y ~ x1", d).auc(), "two levels"),
        (lambda d: sc.svy_glm("x2 ~ x1", d, "gamma").aic(), "wald_test"),
        (lambda d: logit(d, "1").vif(), "no covariate"),
        (lambda d: said(logit, d, "I(yb * t)")[0].aic(), "standard error for every slope"),
    ],
)
def test_refusals(design, member, message):
    with pytest.raises(SvyCausalError, match=message):
        member(design)


def test_a_vif_is_that_of_a_weighted_regression_on_the_others(data, design):
    columns = data[["x1", "y"]].assign(b=1.0 * (data.f == "b"), c=1.0 * (data.f == "c"))
    fits = (
        sm.WLS(columns[x], sm.add_constant(columns.drop(columns=x)), data.w).fit() for x in columns
    )
    expected = [1 / (1 - fit.rsquared) for fit in fits]
    assert_allclose(logit(design, "x1 + y + f").vif(), expected)
    assert_allclose(sc.svy_cox("Surv(x2, yb) ~ x1 + y + f", design).vif(), expected)
    aliased, _ = said(logit, design, "x1 + I(2 * x1) + t")
    assert list(np.isinf(aliased.vif())) == [True, True, False]


def test_imputations_average_each_check(data):
    frames = versions(data)
    pooled = logit(clustered(frames))
    for check in (lambda fit: fit.aic(), lambda fit: fit.vif(), lambda fit: fit.auc().coef()):
        assert_allclose(
            check(pooled), np.mean([check(logit(clustered(f))) for f in frames], axis=0)
        )


def test_a_table_shows_the_checks_that_each_model_has(design):
    models = {"Logit": logit(design), "Linear": sc.svy_glm("y ~ x1", design)}
    with pytest.warns(SvyCausalWarning, match="Linear: No AUC"):
        table = sc.svy_table(models, statistics=["auc", "vif"])
    rows = {row[0]: row[1:] for row in cells_of(table)}
    assert rows["AUC (95% CI)"][0].startswith(f"{models['Logit'].auc().coef().iloc[0]:.2f}")
    assert rows["AUC (95% CI)"][1] == "" and rows["Largest VIF"][1] == "1.00"


def test_a_table_warns_of_aics_that_cannot_be_compared(data):
    data.loc[:9, "x1"] = None
    design = clustered(data)
    _, text = said(sc.svy_table, [logit(design, "x1"), logit(design)], statistics="aic")
    assert not text
    with pytest.warns(SvyCausalWarning, match="different observations"):
        sc.svy_table([logit(design, "t"), logit(design)], statistics="aic")
    with pytest.warns(SvyCausalWarning, match="different outcomes"):
        sc.svy_table([sc.svy_glm("y ~ t", design), logit(design, "t")], statistics="aic")
    with pytest.warns(SvyCausalWarning, match="different outcomes"):
        graded = [sc.svy_glm(f"ntile({y}, 3) ~ t", design, "ordinal") for y in ("y", "x2")]
        sc.svy_table(graded, statistics="aic")
