"""The search for matches, against brute force."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from svycausal.methods.match import kd_tree, sorted_search
from svycausal.methods.match.optimal import optimal
from svycausal.methods.match.problem import Problem
from tests.methods.by_hand import shares


@st.composite
def problems(draw, dimensions, most=60):
    """Points on a coarse or a fine grid, so that ties and shortages are common."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    size, grid = draw(st.integers(2, most)), draw(st.sampled_from([2, 6, 10**6]))
    order, focal = rng.permutation(size), rng.integers(1, size)
    return Problem(
        rng.integers(grid, size=(size, dimensions)) / grid,
        rng.integers(draw(st.sampled_from([1, 3])), size=size),
        order[:focal],
        order[focal:],
        draw(st.integers(1, 3)),
        draw(st.sampled_from([np.inf, 0.21])),
    )


def distances_from(problem, row):
    found = {
        c: np.linalg.norm(problem.points[row] - problem.points[c]).round(10)
        for c in problem.controls
    }
    return {
        c: d
        for c, d in found.items()
        if d <= problem.caliper and problem.cells[c] == problem.cells[row]
    }


@pytest.mark.parametrize(("search", "dimensions"), [(sorted_search, 1), (kd_tree, 1), (kd_tree, 3)])
@given(data=st.data())
def test_greedy_search_equals_brute_force(search, dimensions, data):
    problem, expected = data.draw(problems(dimensions)), {}
    for _, row in itertools.product(range(problem.ratio), problem.focal):
        free = {c: d for c, d in distances_from(problem, row).items() if c not in expected}
        if free:
            expected[min(free, key=free.get)] = row
    assert set(shares(search.greedy(problem))) == {(row, c) for c, row in expected.items()}


@pytest.mark.parametrize(("search", "dimensions"), [(sorted_search, 1), (kd_tree, 1), (kd_tree, 3)])
@given(data=st.data())
def test_search_with_replacement_equals_brute_force(search, dimensions, data):
    problem, expected = data.draw(problems(dimensions)), {}
    for row in problem.focal:
        near = distances_from(problem, row)
        wanted = min(problem.ratio, len(near))
        for control, distance in near.items():
            nearer = sum(d < distance for d in near.values())
            tied = sum(d == distance for d in near.values())
            if nearer < wanted:
                expected[row, control] = min((wanted - nearer) / tied, 1) / wanted
    assert shares(search.with_replacement(problem)) == pytest.approx(expected)


@settings(max_examples=40)
@given(problems(2, most=7))
def test_optimal_equals_brute_force(problem):
    near = {row: distances_from(problem, row) for row in problem.focal}

    def merit(pairs):
        counts = np.bincount([row for row, _ in pairs], minlength=1)
        return *((counts > turn).sum() for turn in range(problem.ratio)), -sum(
            near[r][c] for r, c in pairs
        )

    choices = itertools.product(
        *([None, *(r for r in near if c in near[r])] for c in problem.controls)
    )
    best = max(
        merit([(row, c) for row, c in zip(choice, problem.controls) if row is not None])
        for choice in choices
        if all(choice.count(row) <= problem.ratio for row in near)
    )
    assert merit(list(shares(optimal(problem)))) == pytest.approx(best, abs=1e-5)
