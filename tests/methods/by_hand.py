"""Scores, statistics and shares of matches, computed without the package."""

import numpy as np
import statsmodels.formula.api as smf
from statsmodels.api import families


def scores(data, weights=None):
    weights = data.w if weights is None else weights
    return (
        smf.glm("t ~ x1 + x2 + f", data, family=families.Binomial(), var_weights=weights)
        .fit(tol=1e-12)
        .mu
    )


def quantile(y, w, share):
    return np.quantile(y, share, weights=w, method="inverted_cdf")


BY_HAND = {
    "mean": lambda y, w: np.average(y, weights=w),
    "variance": lambda y, w: np.cov(y, aweights=w, ddof=0),
    "sd": lambda y, w: np.cov(y, aweights=w, ddof=0) ** 0.5,
    "gini": lambda y, w: w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y)),
    "below(1.5)": lambda y, w: np.average(y < 1.5, weights=w),
    "p10": lambda y, w: quantile(y, w, 0.1),
    "p90-p50": lambda y, w: quantile(y, w, 0.9) - quantile(y, w, 0.5),
}
NAMES = list(BY_HAND)


def shares(links):
    focal, control, _, share = links.expanded()
    return dict(zip(zip(focal, control), share))
