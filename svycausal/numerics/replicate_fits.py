"""A generalised linear model refitted under many replicates at once.

Each starts from the full sample's coefficients b. Its own Hessian at b gives the first step, which
for a linear model is the last. Further steps keep that Hessian, and share each reading of the rows.
"""

from __future__ import annotations

import numpy as np

from svycausal.numerics.arrays import Array
from svycausal.numerics.glm import Fit
from svycausal.numerics.replicate_sums import (
    Multiplicities,
    ReplicateCrossProducts,
    blocks_of,
    by_row,
    code_entries,
    decoded,
)
from svycausal.parallel import progress

MOST_DENSE_COLUMNS = 60  # beyond which their products cost more than fitting one at a time
MOST_GRAM_ELEMENTS = 3e7
LEAST_INFORMATION = 0.02  # that a replicate must keep in every direction, as a share
WELL_CONDITIONED = 1e-2  # a linear fit needs no second step if each column keeps this much length
TOLERANCE = 3e-7  # the error left in a coefficient, as a share of its usual shift
LINEAR_TOLERANCE = 1e-9
LEAST_MOVE = 1e-3  # in standard errors
SLOW = 0.6  # the ratio of one step to the last
MAX_STEPS = 30


def refit_together(fit: Fit, replicates: Multiplicities) -> Array:
    """Return each replicate's coefficients: replicates x p.

    A replicate that needs care is left as NaN, to be fitted alone: one that all but loses a level,
    or whose steps shrink slowly, as under separation.
    """
    coefs = np.full((replicates.count, len(fit.coef)), np.nan)
    products = ReplicateCrossProducts(fit.matrix)
    elements = replicates.count * max(sum(products.sizes), len(fit.coef) ** 2)
    is_wide = products.dense_width > MOST_DENSE_COLUMNS or elements > MOST_GRAM_ELEMENTS
    if is_wide or not fit.family.exact_curvature or fit.separated.any():
        return coefs
    root = fit.observed.inverse_root  # in whose units the full sample's Hessian is the identity
    if not root.size:
        return coefs
    curvature = fit.weights * fit.family.curvature(fit.y, fit.linear_predictor)
    full_scores = fit.weights * fit.family.score(fit.y, fit.linear_predictor)
    grams, first_scores = products.under(replicates, curvature, full_scores)
    hessians = root.T @ grams @ root
    active = np.flatnonzero([_keeps_information(hessian) for hessian in hessians])
    if not len(active):
        return coefs

    def newton_steps(scores: Array) -> Array:
        return np.linalg.solve(hessians[active], (scores @ root)[:, :, None])[:, :, 0] @ root.T

    steps = newton_steps(first_scores[active])
    current = fit.coef + steps
    if fit.family.linear and np.abs(np.diag(fit.observed.upper)).min() > WELL_CONDITIONED:
        coefs[active] = current
        return coefs
    tolerance = LINEAR_TOLERANCE if fit.family.linear else TOLERANCE
    usual_shifts = _usual_shifts(fit, full_scores, steps)
    sizes = np.abs(steps / usual_shifts).max(axis=1)
    for _ in progress(iter(range(MAX_STEPS)), "replicates' steps"):
        steps = newton_steps(_scores(fit, replicates, active, current))
        current = current + steps
        last_sizes, sizes = sizes, np.abs(steps / usual_shifts).max(axis=1)
        rates = sizes / np.maximum(last_sizes, 1e-300)
        # The steps to come shrink at about twice the rate of the first two.
        is_done = (sizes <= tolerance) | ((3 * rates * sizes <= tolerance) & (rates < SLOW))
        coefs[active[is_done]] = current[is_done]
        goes_on = ~is_done & (rates < SLOW)
        active = active[goes_on]
        current = current[goes_on]
        sizes = sizes[goes_on]
        usual_shifts = usual_shifts[goes_on]
        if not len(active):
            break
    return coefs


def _usual_shifts(fit: Fit, scores: Array, first_steps: Array) -> Array:
    """Return the size against which to judge each replicate's steps in each coefficient.

    It is the coefficient's sandwich standard error, times how far that replicate moves them all.
    So no slow coefficient hides behind the others, and no replicate depends on its batch.
    """
    root = fit.observed.inverse_root
    meat = root.T @ fit.matrix.gram(scores**2) @ root
    errors = np.sqrt(np.abs(np.einsum("jk,jk->j", root @ meat, root)))
    errors = np.where(errors > 0, errors, np.inf)  # an aliased coefficient never moves
    moves = np.sqrt(np.mean((first_steps / errors) ** 2, axis=1))
    return np.maximum(moves, LEAST_MOVE)[:, None] * errors


def _keeps_information(hessian: Array) -> bool:
    """Tell whether a Hessian, relative to the full sample's, has no small eigenvalue."""
    try:
        root = np.linalg.cholesky(hessian - LEAST_INFORMATION * np.eye(len(hessian)))
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(root).all())


def _scores(fit: Fit, replicates: Multiplicities, active: Array, coefs: Array) -> Array:
    """Return each `active` replicate's sum of scores at its own coefficients: replicates x p."""
    matrix = fit.matrix
    dense_coefs = np.ascontiguousarray(coefs[:, matrix.dense_columns].T)
    effects_by_code = [block.table @ coefs[:, block.columns].T for block in matrix.blocks]
    offset = np.broadcast_to(fit.offset, len(fit.y))
    has_offset = np.any(fit.offset)

    def work(rows: slice, stored: Array) -> Array:
        chunk = matrix.take(rows)
        weights = fit.weights[rows] / replicates.divisor[rows]
        y = fit.y[rows]
        # This holds the multiplicities, and is then multiplied by the scores in place.
        terms = by_row(stored if len(active) == len(stored) else stored[active])
        for block in blocks_of(terms.T):
            index = chunk.dense[block] @ dense_coefs
            for factor, effects in zip(chunk.blocks, effects_by_code):
                by_row_effects = effects.take(factor.codes[block], axis=0)
                if factor.values is not None:
                    by_row_effects *= factor.values[block, None]
                index += by_row_effects
            if has_offset:
                index += offset[rows][block, None]
            terms[block] *= fit.family.score(y[block, None], index)
        dense_sums = (chunk.dense.T * weights) @ terms
        if not chunk.blocks:
            return dense_sums
        return np.vstack([dense_sums, code_entries(chunk.blocks, weights) @ terms])

    return decoded(matrix, replicates.sum_over_chunks(work))
