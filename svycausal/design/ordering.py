"""An order of a sample's rows in which neither the file's order nor the outcomes have a say."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from svycausal.design.sample import Sample
from svycausal.formula.values import Basis, Factor, take
from svycausal.numerics.arrays import Array, argsort, combine_codes, ties


def canonical_order(sample: Sample, key: Array, *further: Array) -> Array:
    """Return the order of all rows by `key`, and then by their values.

    The covariates, the group, any `further` keys and the weights sort first. The data's other
    columns only tell apart rows that agree in those.
    """
    order = argsort(key)
    tied = ties(key[order])
    rows = order[tied]
    if not len(rows):
        return order
    groups = sample.groups.first if sample.groups.is_pair else sample.groups.codes
    keys = itertools.chain(
        _covariate_keys(sample, rows),
        (values[rows] for values in (groups, *further, sample.weights)),
        sample.survey.sort_keys(sample.rows[rows]),
    )
    codes = pd.factorize(key[rows], sort=True)[0]
    for tie_breaker in keys:
        ranks = pd.factorize(tie_breaker, sort=True)[0] + 1  # a missing value has the code -1
        codes, distinct_count = combine_codes([codes, ranks])
        if distinct_count == len(rows):
            break
    order[tied] = rows[np.argsort(codes, kind="stable")]
    return order


def _covariate_keys(sample: Sample, rows: Array) -> Iterator[Array]:
    """Yield the covariates' values on these rows, a column at a time."""
    for variable in sample.formula.covariates.variables:
        value = take(sample.values[variable], rows)
        if isinstance(value, Basis):
            yield from value.columns.round(9).T
        else:
            yield value.codes if isinstance(value, Factor) else value
