"""Variance inflation factors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError
from svycausal.formula.model import INTERCEPT, Columns
from svycausal.numerics.arrays import Array
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import factorise


def inflation_factors(columns: Columns, weights: Array) -> pd.DataFrame:
    """Return 1 / (1 - R^2) of each column, regressed on an intercept and all the others.

    That is its variance times its diagonal entry of (X'WX)^-1, for weights that sum to one.
    """
    slopes = np.flatnonzero(np.array(columns.terms) != INTERCEPT)
    if not len(slopes):
        raise SvyCausalError("The model has no covariate, so it has no variance inflation factor.")
    shares = weights / weights.sum()
    matrix = columns.matrix.select(slopes)
    equations = factorise(ModelMatrix.of(np.ones(len(shares))).beside(matrix), shares)
    factors = matrix.moments([shares]).variances[0] * np.diag(equations.inverse())[1:]
    factors[equations.dependent[1:]] = np.inf
    return pd.DataFrame({"vif": factors}, pd.Index([columns.names[k] for k in slopes], name="term"))
