"""The clusters that get a random effect in an imputation's models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from svycausal.design.replicates import Replicates
from svycausal.design.survey import Survey
from svycausal.errors import SvyCausalError, counted, listing
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import Variable
from svycausal.formula.values import as_factor
from svycausal.numerics.arrays import Array, combine_codes, one_row_each

MOVED = 0.2  # a replicate's change in a weight that is more than an adjustment's
MOVED_SHARE = 0.4  # the same, as a share of a usual row's largest change, if that is less
ALIKE = 0.75  # the cosine between two rows' changes, from which they share a PSU
MOST_SEARCHES = 2000
MOSTLY_ALONE = 0.9  # clusters per row, from which they tell nothing


class FoundClusters(NamedTuple):
    """Each row's cluster, and their description, which is empty if there is only one."""

    codes: Array
    description: str


def find_clusters(
    survey: Survey, rows: Array, given: Sequence[Variable], evaluate: Evaluator
) -> FoundClusters:
    """Return the `given` clusters, or else the PSUs, the strata, or what the replicates show."""
    if given:
        factors = [as_factor(evaluate(variable)).codes for variable in given]
        names = listing(variable.label for variable in given)
        if missing := np.count_nonzero(np.min(factors, axis=0) < 0):
            raise SvyCausalError(
                f"clusters= is missing in {counted(missing, 'row')} of {names}. Give every row one."
            )
        units = f"clusters of {names}"
    elif survey.stages is not None:
        first_stage = survey.stages.stages[0]
        factors = [first_stage.clusters_or_strata(rows)]
        units = "strata" if first_stage.units is None else "PSUs"
    else:
        assert isinstance(survey.scheme, Replicates)
        factors = [replicate_clusters(survey.scheme, rows)]
        units = "clusters that the replicates show"
    codes, count = combine_codes(factors)
    if count == 1 or count > MOSTLY_ALONE * len(rows):
        return FoundClusters(np.zeros(len(rows), dtype=np.intp), "")
    return FoundClusters(codes, f"{count:,} {units}")


def replicate_clusters(scheme: Replicates, rows: Array) -> Array:
    """Return a code shared by the rows whose weights rise and fall together in the replicates.

    A replicate drops or doubles whole PSUs. Adjusting it for nonresponse then blurs that, so rows
    are grouped by their pattern of rises and falls, and patterns that are alike are merged.
    """
    some_rows = rows[:: max(len(rows) // 500, 1)]
    some_changes = [scheme.multiplicity(number, some_rows) - 1 for number in range(len(scheme))]
    moved = np.clip(MOVED_SHARE * np.median(np.abs(some_changes).max(axis=0)), 1e-6, MOVED)
    hashes = np.zeros(len(rows), dtype=np.uint64)
    for number in range(len(scheme)):
        change = scheme.multiplicity(number, rows) - 1
        direction = 1 + (change > moved).astype(int) - (change < -moved)
        hashes = hashes * np.uint64(1_000_003) + direction.astype(np.uint64)
    _, patterns, sizes = np.unique(hashes, return_inverse=True, return_counts=True)
    examples = rows[one_row_each(patterns, len(sizes))]
    changes = np.empty((len(sizes), len(scheme)), dtype=np.float32)
    for number in range(len(scheme)):
        changes[:, number] = scheme.multiplicity(number, examples) - 1
    changes /= np.maximum(np.linalg.norm(changes, axis=1), moved)[:, None]

    clusters = np.arange(len(sizes))
    unmerged = np.argsort(-sizes, kind="stable")
    for _ in range(MOST_SEARCHES):
        if not len(unmerged):
            break
        leader, unmerged = unmerged[0], unmerged[1:]
        is_alike = changes[unmerged] @ changes[leader] > ALIKE
        clusters[unmerged[is_alike]] = leader
        unmerged = unmerged[~is_alike]
    return clusters[patterns]
