"""Multiple imputation by chained equations, with predictive mean matching."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from svycausal.numerics.arrays import Array, argsort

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
    """Return, for each variable, the donor of each of its missing rows.

    `predictors` (rows x columns) holds an intercept, and columns on about the unit scale.
    """
    filled = predictors.copy()
    donors = []
    plans = [_Plan.of(variable, clusters) for variable in variables]
    for plan in plans:
        random_donors = rng.choice(plan.observed, len(plan.recipients))
        donors.append(random_donors)
        columns = plan.variable.columns
        filled[plan.recipients, columns] = predictors[random_donors, columns]
    all_sums = _Sums.of(filled, _cluster_indicators(clusters, np.arange(len(filled))))
    rounds = iterations if len(variables) > 1 else 1  # a lone variable's predictors never change
    for _ in range(rounds):
        for k, plan in enumerate(plans):
            recipient_rows = filled.take(plan.recipients, axis=0)
            columns = plan.variable.columns
            observed_sums = all_sums - _Sums.of(recipient_rows, plan.members)
            donors[k] = plan.donors(filled, recipient_rows, observed_sums, clusters, rng)
            filled[plan.recipients, columns] = recipient_rows[:, columns] = predictors[
                donors[k], columns
            ]
            all_sums = observed_sums + _Sums.of(recipient_rows, plan.members)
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

    def of_outcome(self, column: int) -> _OutcomeSums:
        """Return the sums for a regression whose outcome is this column."""
        return _OutcomeSums(
            self.gram[column], self.by_cluster[:, column], self.gram[column, column]
        )


def _cluster_indicators(clusters: Array, rows: Array) -> sparse.csr_array:
    """Return the indicator matrix of clusters by these rows."""
    shape = int(clusters.max()) + 1, len(rows)
    return sparse.csr_array((np.ones(len(rows)), (clusters[rows], np.arange(len(rows)))), shape)


class _Level(NamedTuple):
    """One level of a factor that is imputed."""

    code: int
    rows: slice  # its place among the observed rows
    members: sparse.csr_array  # the clusters of those rows


class _OutcomeSums(NamedTuple):
    """The sums of a regression that involve its outcome y."""

    cross: Array  # X'y
    by_cluster: Array  # each cluster's sum of y
    squares: float  # y'y


class _MixedModel(NamedTuple):
    """The estimates of b and u in y = x'b + u + e, and a draw of each from their posterior."""

    coef: Array
    cluster_effects: Array
    drawn_coef: Array
    drawn_cluster_effects: Array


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
    levels: list[_Level]

    @classmethod
    def of(cls, variable: Incomplete, clusters: Array) -> _Plan:
        observed = np.flatnonzero(~variable.missing)
        recipients = np.flatnonzero(variable.missing)
        levels = []
        if variable.levels:
            counts = np.bincount(variable.values[observed])
            commonest_first = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
            rows_by_level = [
                observed[variable.values[observed] == level] for level in commonest_first
            ]
            observed = np.concatenate(rows_by_level)
            edges = np.cumsum([0, *counts[commonest_first]])
            levels = [
                _Level(level, slice(start, end), _cluster_indicators(clusters, rows))
                for level, start, end, rows in zip(commonest_first, edges, edges[1:], rows_by_level)
            ]
        return cls(
            variable, observed, recipients, _cluster_indicators(clusters, recipients), levels
        )

    def donors(
        self, filled: Array, rows: Array, sums: _Sums, clusters: Array, rng: np.random.Generator
    ) -> Array:
        """Return a donor for each recipient, whose predictors are `rows`.

        `sums` are over the observed rows. Their predictions use the estimates, and the
        recipients' use a posterior draw.
        """
        predictor_columns = np.delete(np.arange(filled.shape[1]), self.variable.columns)
        observed_clusters = clusters[self.observed]
        recipient_clusters = clusters[self.recipients]
        if not self.levels:
            outcome = sums.of_outcome(self.variable.columns.start)
            model = _fit_and_draw(sums, predictor_columns, outcome, rng)
            fitted = (filled @ model.coef)[self.observed] + model.cluster_effects[observed_clusters]
            wanted = rows @ model.drawn_coef + model.drawn_cluster_effects[recipient_clusters]
            return self.observed[_draw_near_match(fitted, wanted, rng)]

        x = filled.take(self.observed, axis=0)
        unsettled = np.arange(len(rows))
        donors = np.empty(len(rows), dtype=np.intp)
        # Whoever is left for the last level already has a donor from it.
        for level in self.levels[: max(len(self.levels) - 1, 1)]:
            level_sums = _Sums.of(x[level.rows], level.members)
            # y is 1 at this level and 0 at later ones, so its sums are the intercept's here.
            model = _fit_and_draw(sums, predictor_columns, level_sums.of_outcome(0), rng)
            candidates = slice(level.rows.start, None)
            fitted = (
                x[candidates] @ model.coef + model.cluster_effects[observed_clusters[candidates]]
            )
            wanted = rows @ model.drawn_coef + model.drawn_cluster_effects[recipient_clusters]
            matches = _draw_near_match(fitted, wanted[unsettled], rng)
            donors[unsettled] = self.observed[candidates][matches]
            unsettled = unsettled[self.variable.values[donors[unsettled]] != level.code]
            sums = sums - level_sums
        return donors


def _fit_and_draw(
    x: _Sums, columns: Array, y: _OutcomeSums, rng: np.random.Generator
) -> _MixedModel:
    """Fit y = x'b + u + e on these columns, with u for each cluster, and draw from the posterior.

    With r = var(u) / var(e), generalised least squares takes r / (1 + n r) of each cluster's
    squared sums off the normal equations. A unit ridge keeps sparse columns in check.
    """
    # Column 0 is the intercept, so its sums count the rows.
    row_count = x.gram[0, 0]
    cluster_sizes = x.by_cluster[:, 0].round()
    x_sums = x.by_cluster[:, columns]
    gram = x.gram[columns][:, columns] + np.eye(len(columns))

    # Centre y.
    y_mean = y.cross[0] / row_count
    cross = (y.cross - y_mean * x.gram[0])[columns]
    y_sums = y.by_cluster - y_mean * cluster_sizes
    squares = y.squares - y_mean**2 * row_count

    # The residuals of a fit without the clusters give r.
    coef = np.linalg.solve(gram, cross)
    ratio = _variance_ratio(squares - coef @ cross, y_sums - x_sums @ coef, cluster_sizes)
    shrinkage = ratio / (1 + cluster_sizes * ratio)
    if ratio:
        gram = gram - (x_sums.T * shrinkage) @ x_sums
        cross = cross - (shrinkage * y_sums) @ x_sums

    noise = np.linalg.cholesky(gram) @ rng.standard_normal(len(coef))
    coef, coef_noise = np.linalg.solve(gram, np.column_stack([cross, noise])).T
    residual_squares = max(squares - shrinkage @ y_sums**2 - coef @ cross, 0)
    drawn_sd = np.sqrt(residual_squares / rng.chisquare(max(row_count - len(coef), 1)))
    coefs = np.zeros((2, len(x.gram)))  # the estimate, and then the draw
    coefs[:, columns] = coef, coef + drawn_sd * coef_noise
    effects, drawn_effects = shrinkage * (y_sums - coefs @ x.by_cluster.T)
    drawn_effects += drawn_sd * np.sqrt(shrinkage) * rng.standard_normal(len(shrinkage))
    estimated_coef, drawn_coef = coefs
    return _MixedModel(estimated_coef, effects, drawn_coef, drawn_effects)


def _variance_ratio(squares: float, sums: Array, sizes: Array) -> float:
    """Return var(u) / var(e), by the analysis of variance of residuals with these cluster sums."""
    row_count = sizes.sum()
    cluster_count = np.count_nonzero(sizes)
    if not 1 < cluster_count < row_count:
        return 0.0
    between = (sums**2 / np.maximum(sizes, 1)).sum()
    within = max(squares - between, 1e-6 * squares, 1e-300) / (row_count - cluster_count)
    return max(
        (between / within - (cluster_count - 1)) / (row_count - sizes @ sizes / row_count), 0.0
    )


def _draw_near_match(fitted: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """Return, for each wanted value, the position of one of the nearest fitted values, at random.

    Values that tie with the one drawn are all as likely, so that the file's order has no say.
    """
    fitted = fitted.round(TIED_DIGITS)
    wanted = wanted.round(TIED_DIGITS)
    order = argsort(fitted)  # stable, as NumPy's order of ties depends on the processor
    padded = np.concatenate([[-np.inf], fitted[order], [np.inf]])
    above = np.searchsorted(padded, wanted)
    below = above - 1
    chosen = above.copy()
    # Walk outwards to the next nearest value at each turn. Each wanted value stops at a random one.
    turns = rng.integers(min(DONORS, len(fitted)), size=len(wanted))
    for turn in range(min(DONORS, len(fitted))):
        is_below = wanted - padded[below] < padded[above] - wanted
        np.copyto(chosen, np.where(is_below, below, above), where=turns == turn)
        below = below - is_below  # only the side that was taken moves on
        above = above + ~is_below
    values = padded[chosen]
    draws = rng.random(len(wanted))
    tied = np.flatnonzero((padded[chosen - 1] == values) | (padded[chosen + 1] == values))
    low = np.searchsorted(padded, values[tied], side="left")
    high = np.searchsorted(padded, values[tied], side="right")
    chosen[tied] = low + (draws[tied] * (high - low)).astype(np.intp)
    return order[chosen - 1]
