"""The multinomial logit, by Newton's method, sparing with Hessians."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array, row_blocks
from svycausal.numerics.influence import Source
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import NormalEquations, factorise

MAX_STEPS = 200
MAX_COEFFICIENTS = 5000
CONVERGED = 1e-9  # a step, in root mean squares of the linear predictors
NEARLY = 1e-5  # from here, one step with the true Hessian is enough
STALLED = 1e-12  # a gain in the mean log-likelihood
REUSE_RATE = 0.3
PILOT_ROWS_PER_COEFFICIENT = 150


@dataclass(frozen=True, eq=False)
class Multinomial:
    """The first group is the base. `weights` sum to one.

    The coefficients (columns x other groups) are those of X R, whose columns are orthonormal.
    """

    matrix: ModelMatrix
    codes: Array
    weights: Array
    rank: NormalEquations
    coef: Array
    probabilities: Array  # groups x rows
    hessian: Array
    separated: Array  # mask of the columns whose coefficients have no finite value
    is_refit: bool

    def refit(self, weights: Array) -> Multinomial:
        return fit_multinomial(self.matrix, self.codes, len(self.probabilities), weights, self)

    def scores(self, *, unweighted: bool) -> list[Source]:
        return [
            Source(self.weights * ((self.codes == k) - own), self.matrix, unweighted)
            for k, own in enumerate(self.probabilities[1:], 1)
        ]

    def loadings(self, gradients: Array) -> Array:
        """On the scores, from gradients in X's coefficients (other groups x columns x k)."""
        root = self.rank.inverse_root
        whitened = (root.T @ gradients).reshape(len(self.hessian), -1)
        return root @ _solve(self.hessian, whitened).reshape(len(gradients), root.shape[1], -1)


def fit_multinomial(
    matrix: ModelMatrix, codes: Array, count: int, weights: Array, start: Multinomial | None = None
) -> Multinomial:
    weights, size = weights / weights.sum(), matrix.width * (count - 1)
    if size > MAX_COEFFICIENTS:
        raise SvyCausalError(
            f"The score model has {size:,} coefficients, over the limit of {MAX_COEFFICIENTS:,}. "
            "Merge groups, or drop terms."
        )
    guide = start or _pilot(matrix, codes, count, weights)
    rank = factorise(matrix, weights) if guide is None else guide.rank
    root = rank.inverse_root
    coef = np.zeros((root.shape[1], count - 1)) if guide is None else guide.coef
    hessian, previous, runaway = None if guide is None else guide.hessian, np.inf, 0
    probabilities, loss = _predict(matrix, root @ coef, codes, weights)
    observed = np.array([matrix.tdot(weights * (codes == k)) for k in range(1, count)])
    for _ in range(MAX_STEPS):
        if is_fresh := hessian is None:
            hessian = _hessian(matrix, root, weights, probabilities)
        assert hessian is not None
        expected = np.array([matrix.tdot(weights * own) for own in probabilities[1:]])
        gradient = ((observed - expected) @ root).ravel()
        step = _solve(hessian, gradient)
        runaway = runaway + 1 if is_fresh and gradient @ step < STALLED else 0
        length, step = float(np.linalg.norm(step)), step.reshape(count - 1, -1).T
        for _ in range(40):
            probabilities, new_loss = _predict(matrix, root @ (coef + step), codes, weights)
            if new_loss <= loss + 1e-12:
                break
            step = step / 2
        coef, loss = coef + step, new_loss
        if length < (NEARLY if is_fresh else CONVERGED if start else 0) or runaway == 3:
            moves = np.abs(root @ step).max(axis=1) * rank.lengths * (runaway == 3)
            return Multinomial(
                matrix, codes, weights, rank, coef, probabilities, hessian,
                moves > 1e-4 * moves.max(), start is not None,
            )  # fmt: skip
        is_last = start is None and length**2 < NEARLY * previous / 2 < np.inf
        if length > REUSE_RATE * previous or is_last or (length > 0.5 and guide is None):
            hessian = None
        previous = length
    raise SvyCausalError("The multinomial score model did not converge. Merge sparse levels.")


def _predict(matrix: ModelMatrix, coef: Array, codes: Array, weights: Array) -> tuple[Array, float]:
    """Each group's probability, and minus the mean log-likelihood."""
    probabilities, loss = np.empty((coef.shape[1] + 1, len(matrix))), 0.0
    for rows in row_blocks(len(matrix), len(probabilities)):
        odds = probabilities[:, rows]
        odds[0], odds[1:] = 1, np.exp(np.minimum(matrix.take(rows).dot(coef), 600)).T
        odds /= odds.sum(axis=0)
        loss -= weights[rows] @ np.log(odds[codes[rows], np.arange(odds.shape[1])] + 1e-300)
    return probabilities, loss


def _hessian(matrix: ModelMatrix, root: Array, weights: Array, probabilities: Array) -> Array:
    """Block (j, k) is R'X' diag(w p_j (1[j = k] - p_k)) X R."""
    others = probabilities[1:]
    blocks = np.empty((len(others), root.shape[1], len(others), root.shape[1]))
    for j, k in itertools.combinations_with_replacement(range(len(others)), 2):
        curvature = weights * others[j] * ((j == k) - others[k])
        blocks[j, :, k] = blocks[k, :, j] = root.T @ matrix.gram(curvature) @ root
    return blocks.reshape(len(others) * root.shape[1], -1)


def _solve(hessian: Array, right: Array) -> Array:
    return np.linalg.solve(hessian + 1e-15 * np.eye(len(hessian)), right)


def _pilot(matrix: ModelMatrix, codes: Array, count: int, weights: Array) -> Multinomial | None:
    """A fit to a small part of a large sample, to start from. Any doubt about it discards it."""
    size = max(PILOT_ROWS_PER_COEFFICIENT * matrix.width * (count - 1), 10_000)
    if len(codes) < 4 * size:
        return None
    rows = np.sort(np.random.default_rng(0).choice(len(codes), size, replace=False))
    try:
        pilot = fit_multinomial(matrix.take(rows), codes[rows], count, weights[rows])
    except SvyCausalError:
        return None
    return None if pilot.rank.null.size or pilot.separated.any() else pilot
