"""Scores and statistics computed without the package."""

import statsmodels.formula.api as smf
from statsmodels.api import families


def scores(data, weights=None):
    weights = data.w if weights is None else weights
    return (
        smf.glm("t ~ x1 + x2 + f", data, family=families.Binomial(), var_weights=weights)
        .fit(tol=1e-12)
        .mu
    )
