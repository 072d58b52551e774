"""The design of the rows that a method used, with their final weights."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from svycausal.design.design import SurveyDesign, design_of
from svycausal.design.editing import with_columns
from svycausal.design.imputations import share_equal_parts
from svycausal.design.raking import Reweighting
from svycausal.design.sample import Sample
from svycausal.design.survey import Survey
from svycausal.numerics.arrays import Array
from svycausal.results.result import Result

D = TypeVar("D")


class FinalWeights(NamedTuple):
    """A sample's final weights, and the columns that the method adds to its data.

    `numberings` are the columns that number sets of rows from 1, such as subclasses.
    """

    sample: Sample
    weights: Array
    columns: Mapping[str, Array]
    numberings: Mapping[str, Array]


def final_design(result: Result[D], final_weights: Callable[[D], FinalWeights]) -> SurveyDesign:
    """Return one design, with every imputation and the rows of every subgroup."""
    parts = result._parts.values() or [result]
    by_subgroup = [part._each(lambda fit: final_weights(fit.details)) for part in parts]
    versions = []
    for count, subgroups in zip(result._record.counts, zip(*by_subgroup)):
        versions.append(replace(_reweighted(subgroups), steps=count.steps))
    return design_of(*share_equal_parts(versions))


def _reweighted(subgroups: Sequence[FinalWeights]) -> Survey:
    """Return the survey on the rows that have a final weight, with the added columns."""
    survey = subgroups[0].sample.survey
    rows = np.concatenate([part.sample.rows for part in subgroups])
    final = np.concatenate([part.weights for part in subgroups])
    used = np.flatnonzero(final > 0)
    used = used[np.argsort(rows[used], kind="stable")]
    columns = {
        name: np.concatenate([part.columns[name] for part in subgroups])
        for name in subgroups[0].columns
    }
    for name in subgroups[0].numberings:
        columns[name] = _numbered_throughout(subgroups, name)
    added = {}
    for name, values in {**columns, "final_weight": final}.items():
        while name in survey.data.columns:
            name += "_"
        added[name] = values[used]
    factors = np.zeros(len(survey.data))
    factors[rows] = final / np.concatenate([part.sample.weights for part in subgroups])
    survey = with_columns(survey, rows[used], added, 0)
    survey = survey.adjusted(Reweighting("reweighted by score", factors))
    imputation = survey.imputation
    if imputation is not None:
        imputation = replace(imputation, varying=imputation.varying | set(added))
    return replace(
        survey,
        domain=rows[used],
        design_columns=survey.design_columns | set(added),
        imputation=imputation,
    )


def _numbered_throughout(subgroups: Sequence[FinalWeights], name: str) -> Array:
    """Join the subgroups' columns of set numbers, so that no two subgroups share a number."""
    columns = []
    last_number = 0
    for part in subgroups:
        numbers = part.numberings[name] + last_number
        last_number = numbers[part.weights > 0].max(initial=last_number)
        columns.append(numbers)
    return np.concatenate(columns)
