"""A number is called what it is, and rounding error is no signal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from tests.helpers import clustered, flat, said

NOT_LOGS = [
    "svy_ipw('yb ~ t | x1', d)",
    "svy_ipw('yb ~ t | x1', d, by='f')",
    "svy_ipw('log10(x2) ~ t | x1', d)",
    "svy_ipw('Surv(x2, yb) ~ t | x1', d, time=40)",
    "svy_ipw('x2 ~ t | x1', d, exposure='w')",
    "svy_match('yb ~ t | x1', d).contrast([2])",
    "svy_regress('yb ~ t | x1', d, family='binomial')",
    "svy_ttest('yb ~ t', d)",
    "svy_mean('~ f', d)",
    "svy_prop('~ yb', d)",
    "svy_oaxaca('yb ~ t | x1', d)",
    "svy_oaxaca('log(x2) ~ t | x1', d, statistics='gini')",
    "svy_fairlie('yb ~ t | x1', d)",
    "svy_km('Surv(x2, yb) ~ t', d)",
    "svy_glm('yb ~ t', d, 'binomial').marginal_effects()",
    "svy_joint([svy_ipw('y ~ t | x1', d), svy_ipw('yb ~ t | x1', d)])",
    "svy_regress('x2 ~ t | x1', d, family='poisson')",
    "svy_regress('x2 ~ t | x1', d, family='gamma', by='f')",
    "svy_regress('I(x2 / 100) ~ t | x1', d, family='binomial')",
    "svy_regress('w ~ t | x1', d, link='log').contrast([2])",
    "svy_glm('x2 ~ t', d, 'poisson').margins('t')",
    "svy_glm('x2 ~ t', d, 'poisson', by='f').marginal_effects()",
    "svy_glm('w ~ t', d, 'gamma', link='log').margins('t').contrast([-1, 1])",
    "svy_glm('I(100 * yb) ~ t', d)",
    "svy_glm('sqrt(x2) ~ t', d)",
    "svy_ipw('I(100 * yb) ~ t | x1', d)",
    "svy_ipw('I(sqrt(x2)) ~ t | x1', d)",
    "svy_ttest('I(100 * log(x2)) ~ t', d)",
    "svy_ttest('log(x2, 10) ~ t', d)",
    "svy_ttest('scale(log(x2)) ~ t', d)",
    "svy_ttest('ifelse(yb, 100, 0) ~ t', d)",
    "svy_total('~ y', d)",
    "svy_ratio('~ y', '~ x2', d)",
    "svy_chisq('~ stratum + I(psu + 5)', d)",
]
LOGS = [
    "svy_ipw('log(x2) ~ t | x1', d)",
    "svy_oaxaca('log(x2) ~ t | x1', d, quantiles=0.5)",
    "svy_glm('yb ~ t + x1', d, 'binomial').contrast('t + x1')",
    "svy_glm('yb ~ t + x1', d, 'binomial', by='f').contrast('`f[a]:t` - `f[b]:t`')",
    "svy_cox('Surv(x2, yb) ~ t + x1', d).contrast('t + x1')",
    "svy_regress('yb ~ t | x1', d, family='binomial').model()",
    "svy_mean('~ yb + t', d).contrast('log(yb / t)')",
    "svy_regress('y ~ t | x1', d)",
    "svy_regress('x2 ~ t | x1', d, family='poisson').model()",
    "svy_glm('x2 ~ t', d, 'poisson').contrast([0, 2])",
    "svy_glm('log(x2) ~ t', d).marginal_effects()",
    "svy_ttest('I(log(x2) - np.log(w)) ~ t', d)",
    "svy_ttest('pmin(y, log(20)) ~ t', d)",
    "svy_ttest('ifelse(x1 > 0, y, log(w)) ~ t', d)",
]


@pytest.mark.parametrize("call", NOT_LOGS + LOGS)
def test_only_the_exponential_of_a_log_is_a_ratio(call, design):
    result, text = said(eval(call, {**vars(sc), "d": design}).exponentiate)
    assert ("not natural logs" in text) == ("(not a ratio)" in flat(result)) == (call in NOT_LOGS)


@pytest.mark.parametrize("units", [1e-9, 1, 1e9])
@pytest.mark.parametrize("method", [sc.svy_oaxaca, sc.svy_dfl])
def test_a_gap_has_percentages_unless_it_is_rounding_error(method, units, data):
    means = data.groupby("t").apply(lambda rows: np.average(rows.y, weights=rows.w))
    design = clustered(
        data.assign(level=units * (data.y + 7 - data.t.map(means)), y=units * data.y)
    )
    assert method("level ~ t | x1", design, statistics="mean").tidy().percent.isna().all()
    assert_allclose(method("y ~ t | x1", design, statistics="mean").tidy().percent.iloc[0], 100)


@pytest.mark.parametrize("by", [None, "f"])
@pytest.mark.parametrize("method", [sc.svy_oaxaca, sc.svy_dfl])
def test_the_usual_wald_test_does_not_depend_on_the_outcomes_origin(method, by, data):
    results = [
        method(
            "y ~ t | x1", sc.SurveyDesign(data.assign(y=data.y + k), "w"), statistics="mean", by=by
        )
        for k in (0, 100)
    ]
    assert_allclose(*(result.wald_test().statistic for result in results), rtol=1e-5)


def test_an_outcome_that_varies_by_rounding_alone_is_constant(data):
    design = clustered(data.assign(y=np.where(data.t, 0.1 + 0.2, 0.3)))
    for method in (sc.svy_ipw, sc.svy_regress, sc.svy_oaxaca):
        result, text = said(method, "y ~ t | x1", design)
        assert result.pvalue().isna().all() and "no variation" in text
