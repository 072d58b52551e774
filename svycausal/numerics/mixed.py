"""Posterior draws for regressions that have a random effect for each cluster."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from svycausal.numerics.arrays import Array, group_sums

STEPS = 4  # of Newton's method, for the clusters' effects on a logit
LONGEST_STEP = 1.5
HIGHEST_VARIANCE = 25.0  # of those effects


class Clusters(NamedTuple):
    """Each row's cluster, and the count of clusters, some of which may have no row here."""

    codes: Array
    size: int

    def sums(self, values: Array) -> Array:
        return np.bincount(self.codes, values, self.size)


class LinearDraw(NamedTuple):
    """A draw of b, u and SD(e) in y = x'b + u + e."""

    coef: Array
    cluster_effects: Array
    sd: float


def ridge_regression(
    gram: Array, cross: Array, squares: float, total: float
) -> tuple[Array, Array]:
    """Return the coefficients, and X'X with the ridge added. `squares` is y'y, for a centred y.

    The ridge is a prior that no column on the unit scale moves y by much more than its SD. It
    serves a column that the rows leave undetermined, and hardly touches a close fit.
    """
    identity = np.eye(len(gram))
    unexplained = squares - cross @ np.linalg.solve(gram + identity, cross)
    ridge = np.clip(unexplained / total, 1e-6, 1) if total > 0 else 1.0
    penalised = gram + ridge * identity
    return np.linalg.solve(penalised, cross), penalised


def draw_linear_model(
    x: Array, y: Array, clusters: Clusters, rng: np.random.Generator
) -> LinearDraw:
    """Fit y = x'b + u + e, with u for each cluster, and draw from the posterior. y is centred.

    With r = var(u) / var(e), generalised least squares takes r / (1 + n r) of the squared sums of
    each cluster of n rows off the normal equations.
    """
    sizes = clusters.sums(np.ones(len(y)))
    x_sums = group_sums(clusters.codes, clusters.size, np.ones(len(y)), x)
    y_sums = clusters.sums(y)
    cross = y @ x
    squares = float(y @ y)
    coef, gram = ridge_regression(x.T @ x, cross, squares, squares)
    ratio = _variance_ratio(squares - coef @ cross, y_sums - x_sums @ coef, sizes)
    shrinkage = ratio / (1 + sizes * ratio)
    gram = gram - (x_sums.T * shrinkage) @ x_sums
    cross = cross - (shrinkage * y_sums) @ x_sums
    root = linalg.cholesky(gram, lower=True)
    coef = linalg.cho_solve((root, True), cross)

    residual_squares = max(squares - shrinkage @ y_sums**2 - coef @ cross, 0)
    residual_df = max(len(y) - len(coef), min(len(y) - 1, 3), 1)
    sd = float(np.sqrt(residual_squares / rng.chisquare(residual_df)))
    noise = linalg.solve_triangular(root, rng.standard_normal(len(coef)), lower=True, trans="T")
    coef = coef + sd * noise
    effects = shrinkage * (y_sums - x_sums @ coef)
    effects += sd * np.sqrt(shrinkage) * rng.standard_normal(clusters.size)
    return LinearDraw(coef, effects, sd)


def _variance_ratio(squares: float, sums: Array, sizes: Array) -> float:
    """Return var(u) / var(e), by the analysis of variance of residuals with these cluster sums."""
    row_count = sizes.sum()
    cluster_count = np.count_nonzero(sizes)
    if not 1 < cluster_count < row_count:
        return 0.0
    between = (sums**2 / np.maximum(sizes, 1)).sum()
    within = max(squares - between, 1e-6 * squares, 1e-300) / (row_count - cluster_count)
    typical_size = row_count - sizes @ sizes / row_count
    return float(np.clip((between / within - (cluster_count - 1)) / typical_size, 0, 1e6))


def draw_cluster_effects(
    derivatives: Callable[[Array], tuple[Array, Array]],
    clusters: Clusters,
    rng: np.random.Generator,
) -> Array:
    """Draw each cluster's effect u on the index of a logit, given the rest of the model.

    `derivatives` gives each row's score and information when its index is shifted. With their sums
    S and I, a cluster's own estimate z = u + S / I has the variance v + 1 / I. The effects'
    variance v comes from the mean of z^2 - 1 / I, weighted by the inverse square of that.
    """
    effects = np.zeros(clusters.size)
    if clusters.size == 1:
        return effects
    variance = 0.0
    for _ in range(STEPS):
        score, information = map(clusters.sums, derivatives(effects[clusters.codes]))
        weighted_estimates = information * effects + score  # I z
        damping = 1 + variance * information
        excess = ((weighted_estimates**2 - information) / damping**2).sum()
        if not excess > 0:
            return np.zeros(clusters.size)
        variance = min(excess / ((information / damping) ** 2).sum(), HIGHEST_VARIANCE)
        precision = information + 1 / variance
        effects += np.clip((score - effects / variance) / precision, -LONGEST_STEP, LONGEST_STEP)
    effects += rng.standard_normal(clusters.size) / np.sqrt(precision)
    return effects - effects.mean()  # the intercept is drawn afterwards
