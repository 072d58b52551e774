"""Cutting the scores into subclasses that each hold both groups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from svycausal.errors import SvyCausalError, counted, listing, whole_number
from svycausal.numerics.arrays import Array
from svycausal.propensity.study import Study

MAX_SUBCLASSES = 500


@dataclass(frozen=True, eq=False)
class Subclasses:
    """`codes` are valid where `weights` are not zero, which is on the rows that were kept."""

    codes: Array
    edges: Array
    weights: Array
    description: str

    def __len__(self) -> int:
        return len(self.edges) - 1

    def sizes(self, members: Array) -> Array:
        return np.bincount(self.codes, self.weights * members, len(self))

    def counts(self, members: Array) -> Array:
        return np.bincount(self.codes[members & (self.weights > 0)], minlength=len(self))


def quantile_cuts(scores: Array, count: int) -> Array:
    """Type-7 quantiles, placed by whole numbers so that a cut that is a score is exactly it.

    A score that so many rows share that a subclass would be empty gets a subclass of its own.
    """
    ordered = np.sort(scores)
    below, remainder = np.divmod((len(ordered) - 1) * np.arange(1, count), count)
    above = np.minimum(below + 1, len(ordered) - 1)
    cuts = ordered[below] + remainder / count * (ordered[above] - ordered[below])
    repeats = np.diff(cuts, prepend=ordered[0]) == 0
    following = np.searchsorted(ordered, cuts[repeats], side="right")
    kept = np.r_[cuts[~repeats], ordered[following[following < len(ordered)]]]
    return np.unique(kept)


def form_subclasses(study: Study, subclasses: Any) -> Subclasses:
    analysis, scores, kept = study.analysis, study.score.values, study.kept
    if np.ndim(subclasses) == 0:
        count = min(whole_number("subclasses", subclasses), MAX_SUBCLASSES + 1)
        too_many = count > MAX_SUBCLASSES
        cuts = np.empty(count) if too_many else quantile_cuts(scores[kept & study.target], count)
        whose = {"ATT": analysis.groups.labels[0], "ATC": analysis.groups.labels[1]}
        rule = f"at quantiles of the scores for {whose.get(study.estimand, 'both groups')}"
    else:
        cuts, rule = np.asarray(subclasses), "at the given scores"
        if (
            cuts.ndim > 1
            or cuts.dtype.kind not in "iuf"
            or not ((cuts >= 0) & (cuts <= 1)).all()
            or (np.diff(cuts) <= 0).any()
        ):
            raise SvyCausalError("subclasses= must be a count, or rising cut points within 0 to 1.")
        cuts = cuts[(cuts > 0) & (cuts < 1)]
    if len(cuts) >= MAX_SUBCLASSES:
        raise SvyCausalError(f"subclasses= is over the limit of {MAX_SUBCLASSES}. Try svy_match.")
    codes = np.searchsorted(cuts, scores, side="right")
    masks = analysis.groups.masks
    counts = np.array(
        [np.bincount(codes[kept & mask], minlength=len(cuts) + 1) for mask in masks]
    ).T
    starts = _merge(counts)
    if lacking := [k + 1 for k, pair in enumerate(counts) if not pair.all()]:
        analysis.warn(
            f"{counted(len(lacking), 'subclass', 'subclasses')} of {len(counts)} lacked a group "
            f"(number {listing(lacking)}) and merged with a neighbour, leaving {len(starts)}."
        )
    if (np.add.reduceat(counts, starts) == 1).any() and study.outcomes:
        analysis.warn(
            "A subclass has a single row of one group, whose variance cannot be measured. Use "
            "fewer subclasses."
        )
    codes = (np.searchsorted(starts, np.arange(len(counts)), side="right") - 1)[codes]
    edges = np.r_[scores[kept].min(), cuts[starts[1:] - 1], scores[kept].max()]
    return Subclasses(codes, edges, analysis.sample.weights * kept, f"{len(starts)}, cut {rule}")


def _merge(counts: Array) -> Array:
    """Where each subclass starts, once those that lack a group have joined a neighbour.

    The neighbour is the one that has more of the missing group.
    """
    starts = np.arange(len(counts))
    while True:
        merged = np.add.reduceat(counts, starts)
        lacking = np.flatnonzero(~merged.all(axis=1))
        if not len(lacking):
            return starts
        k = lacking[0]
        supply = np.r_[-1, merged[:, merged[k].argmin()], -1]
        starts = np.delete(starts, k if supply[k] >= supply[k + 2] else k + 1)
