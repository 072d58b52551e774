"""Cutting the scores into subclasses that each hold both groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.effects.propensity_stage import DesignStage
from svycausal.errors import Notice, SvyCausalError, counted, note, warning, whole_number
from svycausal.numerics.arrays import Array, split_rows

MAX_SUBCLASSES = 500


@dataclass(frozen=True, eq=False)
class Subclasses:
    """`codes` are valid where `weights` are not zero, which is on the rows that were kept."""

    codes: Array
    edges: Array
    weights: Array
    at_quantiles: bool

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def members(self) -> list[Array]:
        return split_rows(np.where(self.weights > 0, self.codes, len(self)), len(self) + 1)[:-1]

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


def checked_subclasses(subclasses: object) -> int | tuple[float, ...]:
    cuts = np.asarray(subclasses)
    if not cuts.ndim:
        count = whole_number("subclasses", subclasses)
    elif (
        cuts.ndim > 1
        or cuts.dtype.kind not in "iuf"
        or not ((cuts >= 0) & (cuts <= 1)).all()
        or (np.diff(cuts) <= 0).any()
    ):
        raise SvyCausalError("subclasses= must be a count, or rising cut points within 0 to 1.")
    else:
        cuts = cuts[(cuts > 0) & (cuts < 1)]
        count = len(cuts) + 1
    if count > MAX_SUBCLASSES:
        raise SvyCausalError(f"subclasses= is over the limit of {MAX_SUBCLASSES}. Try svy_match.")
    return tuple(cuts) if cuts.ndim else count


def form_subclasses(
    stage: DesignStage, wanted: int | tuple[float, ...]
) -> tuple[Subclasses, list[Notice]]:
    scores, kept, notices = stage.score.values, stage.kept, []
    if isinstance(wanted, int):
        cuts = quantile_cuts(scores[kept & stage.target], wanted)
    else:
        cuts = np.array(wanted)
    codes = np.searchsorted(cuts, scores, side="right")
    counts = np.column_stack(
        [np.bincount(codes[kept & mask], minlength=len(cuts) + 1) for mask in stage.groups.masks]
    )
    starts = _merge(counts)
    if lacking := [k + 1 for k, pair in enumerate(counts) if not pair.all()]:
        notices.append(
            warning(
                "{some} of {count} lacked a group (number {numbers}) and merged with a neighbour, "
                "leaving {left}.",
                some=counted(len(lacking), "subclass", "subclasses"),
                count=len(counts),
                numbers=lacking,
                left=len(starts),
            )
        )
    if isinstance(wanted, int) and len(counts) < wanted:
        cause = "So many scores tie that they make {count} of the {wanted} subclasses asked for."
        notices.append(note(cause, count=len(counts), wanted=wanted))
    if (np.add.reduceat(counts, starts) == 1).any() and stage.has_outcome:
        cause = "A subclass has a single row of one group, whose variance cannot be measured."
        notices.append(warning(cause, "Use fewer subclasses."))
    codes = (np.searchsorted(starts, np.arange(len(counts)), side="right") - 1)[codes]
    edges = np.r_[scores[kept].min(), cuts[starts[1:] - 1], scores[kept].max()]
    return Subclasses(codes, edges, stage.sample.weights * kept, isinstance(wanted, int)), notices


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
