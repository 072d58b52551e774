"""Archer and Lemeshow's (2006) test that a binary model's mean residual is zero in each decile."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from svycausal.analysis.estimator import MAIN, Fitted, Labelled
from svycausal.analysis.infer import infer_and_pool
from svycausal.errors import SvyCausalError, warn
from svycausal.inference.inference import Row
from svycausal.inference.wald import WaldTest
from svycausal.methods.regression.discrimination import Classified
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import means_by
from svycausal.numerics.quantiles import Distribution

FEWEST_GROUPS = 3
MOST_GROUPS = 1000
FITTED_EXACTLY = 1e-7  # a mean residual


def archer_lemeshow(by_imputation: Sequence[Classified], groups: int) -> WaldTest:
    """Return F = (d - g + 2) M'V^-1 M / (g d), on g - 1 and d - g + 2 degrees of freedom.

    M has the mean residuals in g groups of fitted risk, V is their covariance, and d is the
    design's degrees of freedom. With imputations, M'V^-1 M / g is the pooled Wald test's, and the
    last degrees of freedom shrink by the share that its own do.
    """
    codes = [_groups_of_risk(version, groups) for version in by_imputation]
    merged = _merged_groups(by_imputation, codes, groups)
    count = merged.max() + 1
    if count < FEWEST_GROUPS:
        raise SvyCausalError(
            f"The test needs {FEWEST_GROUPS} groups of fitted risk that each have both outcomes, "
            f"and this model gives {count}. It needs more covariates or more events."
        )
    fits = [_mean_residuals(each, merged[own], count) for each, own in zip(by_imputation, codes)]
    residuals = infer_and_pool(fits, quietly=True)
    if np.abs(residuals.values).max() < FITTED_EXACTLY:
        raise SvyCausalError(
            "The model has a coefficient for each group of fitted risk, so it fits them exactly "
            "and there is nothing to test."
        )
    wald = residuals.test("", np.eye(count), method="F")
    if math.isnan(wald.pvalue) or residuals.design_df < count:
        raise SvyCausalError(
            f"The design has {residuals.design_df:g} degrees of freedom, too few to measure the "
            f"residuals of {count} groups at once. Ask for fewer with groups=."
        )
    if count < groups:
        warn(
            f"The test has {count} groups of fitted risk and not {groups}, since tied risks are "
            "not split, and a group with no events, or nothing else, joins its neighbour."
        )
    hypothesis = f"the mean residual is zero in {count} groups of fitted risk (Archer and Lemeshow)"
    df1 = int(count - 1)
    if wald.df2 is None:  # the limit as d grows, in which df1 F is chi-squared
        statistic = wald.statistic * df1 / count
        return WaldTest(hypothesis, statistic, df1, None, float(special.chdtrc(df1, statistic)))
    share_left = (residuals.design_df - count + 2) / residuals.design_df
    statistic = float(wald.statistic * share_left)
    df2 = round(float(wald.df2 * share_left), 9)
    return WaldTest(hypothesis, statistic, df1, df2, float(special.fdtrc(df1, df2, statistic)))


def _groups_of_risk(version: Classified, groups: int) -> Array:
    """Number each row's group. A group ends at the first risk whose share reaches k / groups."""
    distribution = Distribution.of(version.risks, version.sample.weights)
    return np.searchsorted(distribution.quantile(np.arange(1, groups) / groups), version.risks)


def _merged_groups(
    by_imputation: Sequence[Classified], codes: Sequence[Array], groups: int
) -> Array:
    """Renumber the groups so that each has both outcomes in every imputation.

    The residuals of a group without events hardly vary, so it alone would reject any model.
    """
    counts = np.array(
        [
            np.bincount(own[members], minlength=groups)
            for version, own in zip(by_imputation, codes)
            for members in (version.cases, ~version.cases)
        ]
    )
    merged = np.zeros(groups, dtype=np.intp)
    complete = 0
    start = 0
    for group in range(groups):
        merged[group] = complete
        if counts[:, start : group + 1].sum(axis=1).all():
            complete += 1
            start = group + 1
    return np.minimum(merged, max(complete - 1, 0))


def _mean_residuals(version: Classified, codes: Array, count: int) -> Fitted:
    sample = version.sample
    residuals = version.cases - version.risks
    rows = [Row(str(k)) for k in range(count)]
    return Fitted(
        sample=sample,
        estimates={MAIN: Labelled(rows, means_by(codes, count, sample.weights, residuals))},
        refit=lambda weights: {MAIN: Labelled(rows, weights.means_by(codes, count, residuals))},
    )
