"""Degrees of freedom and joint tests after imputation."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import svycausal as sc
from svycausal import SurveyDesign
from tests.helpers import clustered
from tests.imputed import rubin, versions


def test_degrees_of_freedom_and_missing_information(data):
    frames = versions(data, ["y"], 4)
    (_,), ((within,),), ((between,),) = rubin([sc.svy_mean("y", clustered(f)) for f in frames])
    share = between / (within + between)
    large, observed = 3 / share**2, 9 / 11 * 8 * (1 - share)
    row = sc.svy_mean("y", clustered(frames)).tidy().iloc[0]
    assert_allclose(row.df, large * observed / (large + observed))
    assert_allclose(row.fmi, (between / within + 2 / (large + 3)) / (1 + between / within))
    assert_allclose(row.upper - row.estimate, stats.t.ppf(0.975, row.df) * row.se)


def test_the_joint_test_is_d1(data):
    frames = versions(data, ["y"], 5)
    fits = [sc.svy_glm("y ~ f", SurveyDesign(f, "w", df=np.inf)) for f in frames]
    q, within, between = (each[1:, 1:] if each.ndim > 1 else each[1:] for each in rubin(fits))
    increase = np.trace(between @ np.linalg.inv(within)) / 2
    test = sc.svy_glm("y ~ f", SurveyDesign(frames, "w", df=np.inf)).wald_test("f")
    assert_allclose(test.statistic, q @ np.linalg.solve(within, q) / 2 / (1 + increase))
    assert_allclose(test.df2, 4 + 4 * (1 + 0.75 / increase) ** 2)


def test_predictions_are_pooled_by_rubins_rules(data):
    frames = versions(data, ["y"], 4)
    tables = [sc.svy_glm("y ~ x1", clustered(frame)).predict(data.head()) for frame in frames]
    within = np.mean([table.se**2 for table in tables], axis=0)
    between = np.var([table.estimate for table in tables], axis=0, ddof=1)
    pooled = sc.svy_glm("y ~ x1", clustered(frames)).predict(data.head())
    assert_allclose(pooled.se**2, within + (1 + 1 / 4) * between)
