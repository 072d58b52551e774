"""Multiple imputation by chained equations, with predictive mean matching."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from svycausal.numerics.arrays import Array

DONORS = 5
TIED_DIGITS = 9  # so that a count of threads, which moves the last bits, cannot move a donor


@dataclass(frozen=True, eq=False)
class Incomplete:
    """A variable with `missing` rows, which stands in the predictors at `columns`.

    `values` is what to predict: standardised numbers, or with `levels` a factor's codes.
    """

    columns: slice
    missing: Array
    values: Array
    levels: int = 0


def run_chain(
    predictors: Array,
    variables: Sequence[Incomplete],
    clusters: Array,
    iterations: int,
    rng: np.random.Generator,
) -> list[Array]:
    """For each variable, the donor of each of its missing rows.

    `predictors` (rows x columns) holds an intercept, and columns on about the unit scale.
    """
    filled, donors = predictors.copy(), []
    plans = [_Regression.sequence(variable, clusters) for variable in variables]
    for variable in variables:
        donors.append(rng.choice(np.flatnonzero(~variable.missing), variable.missing.sum()))
        filled[variable.missing, variable.columns] = predictors[donors[-1], variable.columns]
    for _ in range(iterations if len(variables) > 1 else 1):
        for k, (variable, plan) in enumerate(zip(variables, plans)):
            rows, others = np.flatnonzero(variable.missing), np.ones(filled.shape[1], dtype=bool)
            others[variable.columns], waiting = False, np.arange(len(rows))
            for regression in plan:
                found = regression.match(filled, others, rows[waiting], clusters, rng)
                donors[k][waiting] = found
                waiting = waiting[variable.values[found] != regression.level]
            filled[rows, variable.columns] = predictors[donors[k], variable.columns]
    return donors


@dataclass(frozen=True, eq=False)
class _Regression:
    """y = x'b + u + e on the `observed` rows, with a random effect u for each cluster."""

    observed: Array
    y: Array
    members: sparse.csr_array  # clusters x observed rows
    level: float

    @classmethod
    def sequence(cls, variable: Incomplete, clusters: Array) -> list[_Regression]:
        """A factor is settled a level at a time, from the commonest: is it this one, or a later?"""
        rows, values, found = np.flatnonzero(~variable.missing), variable.values, []
        levels = [np.nan]
        if variable.levels:
            counts = np.bincount(values[rows], minlength=variable.levels)
            levels = list(
                np.argsort(-counts, kind="stable")[: max(np.count_nonzero(counts) - 1, 1)]
            )
        for level in levels:
            y = values[rows] == level if variable.levels else values[rows]
            shape = int(clusters.max()) + 1, len(rows)
            members = sparse.csr_array(
                (np.ones(len(rows)), (clusters[rows], np.arange(len(rows)))), shape
            )
            found.append(cls(rows, y - y.mean(), members, level))
            rows = rows[values[rows] != level]
        return found

    def match(
        self,
        filled: Array,
        others: Array,
        recipients: Array,
        clusters: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Donors whose fitted means are nearest to the recipients' means under drawn parameters."""
        x = filled.take(self.observed, axis=0)
        coef, effects = np.zeros((2, len(others))), np.zeros((2, self.members.shape[0]))
        coef[:, others], effects[:] = self._fit_and_draw(x, others, rng)
        fitted = x @ coef[0] + effects[0][clusters[self.observed]]
        wanted = filled.take(recipients, axis=0) @ coef[1] + effects[1][clusters[recipients]]
        return self.observed[nearest(fitted.round(TIED_DIGITS), wanted.round(TIED_DIGITS), rng)]

    def _fit_and_draw(
        self, x: Array, others: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The estimates of b and u, each above a draw from its posterior.

        With r = var(u) / var(e), generalised least squares takes r / (1 + n r) of each cluster's
        squared sums off the normal equations. A unit ridge keeps sparse columns in check.
        """
        y, sizes = self.y, np.diff(self.members.indptr)
        gram = (x.T @ x)[np.ix_(others, others)] + np.eye(others.sum())
        cross, sums, y_sums = (y @ x)[others], (self.members @ x)[:, others], self.members @ y
        coef = np.linalg.solve(gram, cross)
        ratio = _variance_ratio(y @ y - coef @ cross, y_sums - sums @ coef, sizes)
        shares = ratio / (1 + sizes * ratio)
        gram, cross = gram - (sums.T * shares) @ sums, cross - (shares * y_sums) @ sums
        root = np.linalg.inv(np.linalg.cholesky(gram))
        coef = root.T @ (root @ cross)
        squares = max(y @ y - shares @ y_sums**2 - coef @ cross, 0)
        sd = np.sqrt(squares / rng.chisquare(max(len(y) - len(coef), 1)))
        both = np.array([coef, coef + sd * root.T @ rng.standard_normal(len(coef))])
        effects = shares * (y_sums - both @ sums.T)
        effects[1] += sd * np.sqrt(shares) * rng.standard_normal(len(shares))
        return both, effects


def _variance_ratio(squares: float, sums: Array, sizes: Array) -> float:
    """var(u) / var(e), by the analysis of variance of some residuals with these cluster sums."""
    total, count = sizes.sum(), np.count_nonzero(sizes)
    if not 1 < count < total:
        return 0.0
    between = (sums**2 / np.maximum(sizes, 1)).sum()
    within = max(squares - between, 1e-6 * squares, 1e-300) / (total - count)
    return max((between / within - (count - 1)) / (total - sizes @ sizes / total), 0.0)


def nearest(fitted: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """For each wanted value, the position of one of the nearest fitted values, at random.

    Values that tie with the one drawn are all as likely, so that the file's order has no say.
    """
    order = np.argsort(fitted)
    padded = np.concatenate([[-np.inf], fitted[order], [np.inf]])
    above = np.searchsorted(padded, wanted)
    below, chosen = above - 1, above.copy()
    turns = rng.integers(min(DONORS, len(fitted)), size=len(wanted))
    for turn in range(min(DONORS, len(fitted))):
        is_below = wanted - padded[below] < padded[above] - wanted
        np.copyto(chosen, np.where(is_below, below, above), where=turns == turn)
        below, above = below - is_below, above + ~is_below
    values, draws = padded[chosen], rng.random(len(wanted))
    tied = np.flatnonzero((padded[chosen - 1] == values) | (padded[chosen + 1] == values))
    low, high = (np.searchsorted(padded, values[tied], side=side) for side in ("left", "right"))
    chosen[tied] = low + (draws[tied] * (high - low)).astype(np.intp)
    return order[chosen - 1]
