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

    What is predicted is the first of those columns or, with `levels`, a factor's codes in `values`.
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
    plans = [_Plan.of(variable, clusters) for variable in variables]
    for plan in plans:
        donors.append(rng.choice(plan.observed, len(plan.recipients)))
        filled[plan.recipients, plan.variable.columns] = predictors[
            donors[-1], plan.variable.columns
        ]
    everyone = _Sums.of(filled, _members(clusters, np.arange(len(filled))))
    for _ in range(iterations if len(variables) > 1 else 1):
        for k, plan in enumerate(plans):
            rows, columns = filled.take(plan.recipients, axis=0), plan.variable.columns
            observed = everyone - _Sums.of(rows, plan.members)
            donors[k] = plan.donors(filled, rows, observed, clusters, rng)
            filled[plan.recipients, columns] = rows[:, columns] = predictors[donors[k], columns]
            everyone = observed + _Sums.of(rows, plan.members)
    return donors


@dataclass(frozen=True, eq=False)
class _Sums:
    """X'X and each cluster's column sums. Adding and taking off rows spares full passes."""

    gram: Array
    by_cluster: Array

    @classmethod
    def of(cls, x: Array, members: sparse.csr_array) -> _Sums:
        return cls(x.T @ x, members @ x)

    def __add__(self, other: _Sums) -> _Sums:
        return _Sums(self.gram + other.gram, self.by_cluster + other.by_cluster)

    def __sub__(self, other: _Sums) -> _Sums:
        return _Sums(self.gram - other.gram, self.by_cluster - other.by_cluster)


def _members(clusters: Array, rows: Array) -> sparse.csr_array:
    """The indicator matrix of clusters by these rows."""
    shape = int(clusters.max()) + 1, len(rows)
    return sparse.csr_array((np.ones(len(rows)), (clusters[rows], np.arange(len(rows)))), shape)


@dataclass(frozen=True, eq=False)
class _Plan:
    """How one variable is imputed.

    A factor is settled a level at a time, from the commonest: is it this one, or a later? The
    `observed` rows are in that order, and `levels` holds each one's code, rows and clusters.
    """

    variable: Incomplete
    observed: Array
    recipients: Array
    members: sparse.csr_array  # of the recipients
    levels: list[tuple[int, slice, sparse.csr_array]]

    @classmethod
    def of(cls, variable: Incomplete, clusters: Array) -> _Plan:
        observed, recipients = np.flatnonzero(~variable.missing), np.flatnonzero(variable.missing)
        levels = []
        if variable.levels:
            counts = np.bincount(variable.values[observed])
            order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
            each = [observed[variable.values[observed] == level] for level in order]
            observed, edges = np.concatenate(each), np.cumsum([0, *counts[order]])
            levels = [
                (level, slice(start, end), _members(clusters, rows))
                for level, start, end, rows in zip(order, edges, edges[1:], each)
            ]
        return cls(variable, observed, recipients, _members(clusters, recipients), levels)

    def donors(
        self, filled: Array, rows: Array, sums: _Sums, clusters: Array, rng: np.random.Generator
    ) -> Array:
        """For the recipients, whose predictors are `rows`. `sums` are over the observed rows."""
        others = np.delete(np.arange(filled.shape[1]), self.variable.columns)
        here, there = clusters[self.observed], clusters[self.recipients]
        if not self.levels:
            y = self.variable.columns.start
            coef, effects = _fit_and_draw(
                sums, others, sums.gram[y], sums.by_cluster[:, y], sums.gram[y, y], rng
            )
            fitted = (filled @ coef[0])[self.observed] + effects[0][here]
            return self.observed[nearest(fitted, rows @ coef[1] + effects[1][there], rng)]
        x, waiting = filled.take(self.observed, axis=0), np.arange(len(rows))
        found = np.empty(len(rows), dtype=np.intp)
        for level, own, members in self.levels[: max(len(self.levels) - 1, 1)]:
            part, rest = _Sums.of(x[own], members), slice(own.start, None)
            coef, effects = _fit_and_draw(
                sums, others, part.gram[0], part.by_cluster[:, 0], part.gram[0, 0], rng
            )
            fitted = x[rest] @ coef[0] + effects[0][here[rest]]
            wanted = (rows @ coef[1] + effects[1][there])[waiting]
            found[waiting] = self.observed[rest][nearest(fitted, wanted, rng)]
            waiting, sums = waiting[self.variable.values[found[waiting]] != level], sums - part
        return found


def _fit_and_draw(
    x: _Sums, others: Array, cross: Array, y_sums: Array, squares: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """b and u in y = x'b + u + e, with u for each cluster: the estimates, above a posterior draw.

    `cross`, `y_sums` and `squares` are X'y, the clusters' sums of y, and y'y. With
    r = var(u) / var(e), generalised least squares takes r / (1 + n r) of each cluster's squared
    sums off the normal equations. A unit ridge keeps sparse columns in check.
    """
    count, sizes, sums = x.gram[0, 0], x.by_cluster[:, 0].round(), x.by_cluster[:, others]
    centre = cross[0] / count
    cross, y_sums = (cross - centre * x.gram[0])[others], y_sums - centre * sizes
    squares, gram = squares - centre**2 * count, x.gram[others][:, others] + np.eye(len(others))
    coef = np.linalg.solve(gram, cross)
    ratio = _variance_ratio(squares - coef @ cross, y_sums - sums @ coef, sizes)
    shares = ratio / (1 + sizes * ratio)
    if ratio:
        gram, cross = gram - (sums.T * shares) @ sums, cross - (shares * y_sums) @ sums
    noise = np.linalg.cholesky(gram) @ rng.standard_normal(len(coef))
    coef, shift = np.linalg.solve(gram, np.column_stack([cross, noise])).T
    squares = max(squares - shares @ y_sums**2 - coef @ cross, 0)
    sd = np.sqrt(squares / rng.chisquare(max(count - len(coef), 1)))
    both = np.zeros((2, len(x.gram)))
    both[:, others] = coef, coef + sd * shift
    effects = shares * (y_sums - both @ x.by_cluster.T)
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
    fitted, wanted = fitted.round(TIED_DIGITS), wanted.round(TIED_DIGITS)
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
