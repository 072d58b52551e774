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
]
LOGS = [
    "svy_ipw('log(x2) ~ t | x1', d)",
    "svy_oaxaca('log(x2) ~ t | x1', d, quantiles=0.5)",
    "svy_glm('yb ~ t + x1', d, 'binomial').contrast('t + x1')",
    "svy_glm('yb ~ t + x1', d, 'binomial', by='f').contrast('`f[a]:t` - `f[b]:t`')",
    "svy_cox('Surv(x2, yb) ~ t + x1', d).contrast('t + x1')",
    "svy_regress('yb ~ t | x1', d, family='binomial').model()",
    "svy_mean('~ yb + t', d).contrast('log(yb / t)')",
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
