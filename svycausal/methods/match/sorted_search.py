"""Nearest neighbours on one score, by sorted search: O(n log n) however the scores lie."""

import math
import sys
from typing import NamedTuple

import numpy as np

from svycausal.methods.match.problem import TIED, Links, Pools, Problem, share_out
from svycausal.numerics.arrays import Array, row_blocks
from svycausal.parallel import progress


class _Brackets(NamedTuple):
    """Where each focal row falls among the sorted pools."""

    cell_start: Array  # the first pool of its cell
    above: Array  # the first pool that is not below it
    cell_end: Array  # the pool after the last of its cell


def _brackets(problem: Problem, pools: Pools, positions: Array) -> _Brackets:
    """Locate each focal row among the pools, whose scores are `positions`."""
    points = problem.points[:, 0]
    cells = problem.cells
    heads = pools.heads
    focal = problem.focal
    if not cells.any():
        above = np.searchsorted(positions, points[focal])
        return _Brackets(np.zeros_like(above), above, np.full_like(above, len(heads)))
    # Complex numbers sort by their real part, and then by their imaginary one.
    above = np.searchsorted(cells[heads] + 1j * positions, cells[focal] + 1j * points[focal])
    cell_edges = np.searchsorted(cells[heads], np.arange(cells.max() + 2))
    return _Brackets(cell_edges[cells[focal]], above, cell_edges[cells[focal] + 1])


def with_replacement(problem: Problem) -> Links:
    """Link each focal row to its nearest `ratio` controls, which others may reuse."""
    pools = problem.pools()
    points = problem.points[:, 0]
    positions = points[pools.heads]
    reach = min(problem.ratio, len(pools.sizes))  # pools on each side of a focal row
    cell_start, above, cell_end = _brackets(problem, pools, positions)
    batches = []
    for block in row_blocks(len(above), 2 * reach):
        focal = problem.focal[block]
        candidates = above[block, None] + np.arange(-reach, reach)
        distances = np.abs(positions.take(candidates, mode="clip") - points[focal, None])
        outside = (candidates < cell_start[block, None]) | (candidates >= cell_end[block, None])
        distances[outside | (distances > problem.caliper)] = np.inf
        order = distances.argsort(axis=1, kind="stable")
        candidates = np.take_along_axis(candidates, order, 1)
        distances = np.take_along_axis(distances, order, 1)
        batches.append(share_out(focal, candidates, distances, pools, problem.ratio))
    return Links.of_batches(batches, pools)


def greedy(problem: Problem) -> Links:
    """Give each focal row in turn its nearest free control, in `ratio` rounds."""
    pools = problem.pools()
    points = problem.points[:, 0]
    positions = points[pools.heads]
    free_controls = _FreeControls(pools, positions)
    waiting = problem.focal
    brackets = np.array(_brackets(problem, pools, positions)) + 1  # free pools count from 1
    focal_by_round = []
    controls_by_round = []
    for _ in range(min(problem.ratio, len(pools.rows))):
        taken = free_controls.serve(points[waiting], brackets, problem.caliper)
        is_served = taken >= 0
        waiting = waiting[is_served]
        brackets = brackets[:, is_served]
        focal_by_round.append(waiting)
        controls_by_round.append(pools.rows[taken[is_served]])
    focal = np.concatenate(focal_by_round)
    controls = np.concatenate(controls_by_round)
    return Links.of_pairs(focal, controls, np.abs(points[focal] - points[controls]))


class _FreeControls:
    """The controls still free. Pools are numbered from 1, between two that never run out.

    Used-up pools are skipped through pointers, which shorten as they are followed. The arrays
    are memoryviews, as those are the quickest to index one item at a time.
    """

    def __init__(self, pools: Pools, positions: Array) -> None:
        numbers = np.arange(len(pools.sizes) + 2)
        self.positions = np.r_[-np.inf, positions, np.inf].data
        self.next_free = np.r_[0, pools.starts, 0].data
        self.ends = np.r_[0, pools.starts + pools.sizes, 0].data
        # A pool points to itself until it is used up.
        self.downward = numbers.data
        self.upward = numbers.copy().data
        self.ranks = pools.ranks.data

    def serve(self, points: Array, brackets: Array, caliper: float) -> Array:
        """Give each point in turn its nearest free control: a position in the pools, or -1.

        `brackets` has the three rows of `_Brackets`, in this class's numbering.
        """
        # Local names are quicker than attributes in the loop.
        positions = self.positions
        next_free = self.next_free
        ends = self.ends
        downward = self.downward
        upward = self.upward
        ranks = self.ranks
        inf = math.inf

        reach = min(caliper, sys.float_info.max)
        nearest_pools = self._nearest_pools(points, brackets, reach)
        requests = zip(points.data, nearest_pools.data, *(bracket.data for bracket in brackets))
        taken = []
        for point, pool, cell_start, above, cell_end in progress(requests, "matching", len(points)):
            control = next_free[pool]
            end = ends[pool]
            if control == end:  # the nearest pool is used up, or was unclear
                below = above - 1
                while (pointer := downward[below]) != below:
                    further = downward[pointer]
                    downward[below] = further
                    below = further
                while (pointer := upward[above]) != above:
                    further = upward[pointer]
                    upward[above] = further
                    above = further
                distance_down = point - positions[below] if below >= cell_start else inf
                distance_up = positions[above] - point if above < cell_end else inf
                if distance_down > reach and distance_up > reach:
                    taken.append(-1)
                    continue
                if abs(distance_down - distance_up) <= TIED:
                    pool = below if ranks[next_free[below]] < ranks[next_free[above]] else above
                else:
                    pool = below if distance_down < distance_up else above
                control = next_free[pool]
                end = ends[pool]
            taken.append(control)
            next_free[pool] = control + 1
            if control + 1 == end:
                downward[pool] = pool - 1
                upward[pool] = pool + 1
        return np.array(taken, dtype=np.intp)

    def _nearest_pools(self, points: Array, brackets: Array, reach: float) -> Array:
        """Return each point's nearest pool, which spares the search while it lasts, or 0.

        It is 0 where two pools tie, or none is within reach.
        """
        cell_start, above, cell_end = brackets
        below = above - 1
        positions = np.asarray(self.positions)
        distance_down = np.where(above > cell_start, points - positions[below], np.inf)
        distance_up = np.where(above < cell_end, positions[above] - points, np.inf)
        is_in_reach = np.minimum(distance_down, distance_up) <= reach
        is_untied = (distance_down < distance_up - TIED) | (distance_up < distance_down - TIED)
        nearest = np.where(distance_down < distance_up, below, above)
        return nearest * (is_in_reach & is_untied)
