"""What a search is given, and the links that it finds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.numerics.arrays import Array, stable_order

TIED = 1e-12  # distances this close are the same distance
WITHIN = 1e-9  # so that a difference of exactly a caliper is within it


@dataclass(frozen=True, eq=False)
class Problem:
    """`points` and `cells` cover all rows. `focal` rows choose in order among `controls`.

    Among equally near controls, the one that comes first in `controls` wins.
    """

    points: Array  # rows x dimensions
    cells: Array
    focal: Array
    controls: Array
    ratio: int
    caliper: float
    covariates: Array | None = None  # in units of their calipers

    def pools(self) -> Pools:
        """Controls at the same point of the same cell, ordered by cell and then by point."""
        points = self.points.take(self.controls, axis=0)
        order, new_cell = stable_order(*points.T), False
        if self.cells.any():
            cells = self.cells[self.controls]
            order = order[np.argsort(cells[order], kind="stable")]
            new_cell = np.diff(cells[order]) != 0
        points = points.take(order, axis=0)
        starts = np.flatnonzero(np.r_[True, (points[1:] != points[:-1]).any(axis=1) | new_cell])
        return Pools(self.controls[order], order, starts, np.diff(starts, append=len(order)))


@dataclass(frozen=True, eq=False)
class Pools:
    """Pool k is `rows[starts[k]:][:sizes[k]]`; `ranks` are the rows' places in the tie order."""

    rows: Array
    ranks: Array
    starts: Array
    sizes: Array

    @cached_property
    def heads(self) -> Array:
        return self.rows[self.starts]


@dataclass(frozen=True, eq=False)
class Links:
    """Each link gives a share of one focal row to a pool, whose members split it evenly.

    Linking to pools, not rows, keeps the size linear when thousands of controls tie.
    """

    focal: Array
    pool: Array
    share: Array
    distance: Array
    pools: Pools

    @classmethod
    def of_pairs(cls, focal: Array, controls: Array, distance: Array) -> Links:
        focal, each = np.asarray(focal, dtype=np.intp), np.arange(len(controls))
        pools = Pools(np.asarray(controls, dtype=np.intp), each, each, np.ones_like(each))
        return cls(focal, each, 1 / np.bincount(focal)[focal], np.asarray(distance), pools)

    @cached_property
    def member_pools(self) -> Array:
        return np.repeat(np.arange(len(self.pools.sizes)), self.pools.sizes)

    def received(self, amounts: Array) -> Array:
        """What each row gets when every focal row shares out its amount."""
        pooled = np.bincount(self.pool, amounts[self.focal] * self.share, len(self.pools.sizes))
        received = np.zeros(len(amounts))
        received[self.pools.rows] = (pooled / self.pools.sizes)[self.member_pools]
        return received

    def match_means(self, values: Array) -> Array:
        """For each focal row, the mean value of its matches; 0 for every other row."""
        pooled = np.bincount(self.member_pools, values[self.pools.rows]) / self.pools.sizes
        return np.bincount(self.focal, pooled[self.pool] * self.share, len(values))

    def matched(self, rows: int) -> Array:
        return np.bincount(self.focal, minlength=rows) > 0

    def linked_controls(self) -> Array:
        linked = np.bincount(self.pool, minlength=len(self.pools.sizes)) > 0
        return self.pools.rows[np.repeat(linked, self.pools.sizes)]

    def expanded(self) -> tuple[Array, Array, Array, Array]:
        """Focal row, control row, distance and share, for every pair."""
        sizes = self.pools.sizes[self.pool]
        link = np.repeat(np.arange(len(sizes)), sizes)
        within = np.arange(len(link)) - (np.cumsum(sizes) - sizes)[link]
        controls = self.pools.rows[self.pools.starts[self.pool][link] + within]
        return self.focal[link], controls, self.distance[link], (self.share / sizes)[link]


def share_out(
    focal: Array, candidates: Array, distances: Array, pools: Pools, ratio: int
) -> tuple[Array, Array, Array, Array]:
    """Links to the nearest `ratio` controls, from candidate pools in order of distance.

    Controls that tie for the last place share what is left. An infinite distance is no candidate.
    """
    sizes = np.where(np.isfinite(distances), pools.sizes.take(candidates, mode="clip"), 0)
    wanted = np.minimum(sizes.sum(axis=1), ratio)[:, None]
    last = np.take_along_axis(
        distances, (sizes.cumsum(axis=1) >= wanted).argmax(axis=1)[:, None], 1
    )
    nearer = sizes * (distances < last - TIED)
    tied = sizes * (distances <= last + TIED) - nearer
    left = (wanted - nearer.sum(axis=1, keepdims=True)) / np.maximum(
        tied.sum(axis=1, keepdims=True), 1
    )
    shares = (nearer + tied * left) / np.maximum(wanted, 1)
    at = np.nonzero(shares)
    return focal[at[0]], candidates[at], shares[at], distances[at]
