"""The multinomial logit, by Newton's method, sparing with Hessians."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array, row_blocks
from svycausal.numerics.influence import Source
from svycausal.numerics.likelihood import Evaluation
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
    """A solved multinomial logit. The first group is the base, and `weights` sum to one.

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
        """Fit the same model on the same rows with a replicate's weights."""
        return fit_multinomial(self.matrix, self.codes, len(self.probabilities), weights, self)

    def with_final_hessian(self) -> Multinomial:
        """Return the fit with its Hessian at the solution, and not one short step before it."""
        hessian = _hessian(self.matrix, self.rank.inverse_root, self.weights, self.probabilities)
        return replace(self, hessian=hessian)

    def scores(self, *, unweighted: bool) -> list[Source]:
        """Return each row's score w (1[group = k] - p_k) x, for each group k but the base."""
        return [
            Source(self.weights * ((self.codes == k) - probability), self.matrix, unweighted)
            for k, probability in enumerate(self.probabilities[1:], 1)
        ]

    def loadings(self, gradients: Array) -> Array:
        """Return the loadings on the scores, from gradients in X's coefficients.

        Both are arrays of other groups x columns x estimates.
        """
        root = self.rank.inverse_root
        whitened = (root.T @ gradients).reshape(len(self.hessian), -1)
        return root @ _solve(self.hessian, whitened).reshape(len(gradients), root.shape[1], -1)


def fit_multinomial(
    matrix: ModelMatrix, codes: Array, count: int, weights: Array, start: Multinomial | None = None
) -> Multinomial:
    """Fit the probabilities of `count` groups. `start` is for `Multinomial.refit`."""
    weights = weights / weights.sum()
    coef_count = matrix.width * (count - 1)
    if coef_count > MAX_COEFFICIENTS:
        raise SvyCausalError(
            f"The multinomial model has {coef_count:,} coefficients, over the limit of "
            f"{MAX_COEFFICIENTS:,}. Merge levels, or drop terms."
        )
    guide = start or _pilot(matrix, codes, count, weights)
    rank = factorise(matrix, weights) if guide is None else guide.rank
    root = rank.inverse_root
    coef = np.zeros((root.shape[1], count - 1)) if guide is None else guide.coef
    hessian = None if guide is None else guide.hessian
    previous_length = np.inf
    runaway_steps = 0
    probabilities, loss = _predict(matrix, root @ coef, codes, weights)
    observed = np.array([matrix.tdot(weights * (codes == k)) for k in range(1, count)])
    for _ in range(MAX_STEPS):
        is_fresh = hessian is None  # whether this step uses the Hessian at `coef`
        if hessian is None:
            hessian = _hessian(matrix, root, weights, probabilities)
        expected = np.array(
            [matrix.tdot(weights * probability) for probability in probabilities[1:]]
        )
        gradient = ((observed - expected) @ root).ravel()
        step = _solve(hessian, gradient)
        is_stalled = is_fresh and gradient @ step < STALLED
        runaway_steps = runaway_steps + 1 if is_stalled else 0
        length = float(np.linalg.norm(step))
        step = step.reshape(count - 1, -1).T
        for _ in range(40):  # halve the step until the loss is no worse
            probabilities, new_loss = _predict(matrix, root @ (coef + step), codes, weights)
            if new_loss <= loss + 1e-12:
                break
            step = step / 2
        coef = coef + step
        loss = new_loss
        diverges = runaway_steps == 3
        # Only a refit, which needs no influence, may end on an old Hessian.
        has_converged = (is_fresh and length < NEARLY) or (start is not None and length < CONVERGED)
        if has_converged or diverges:
            separated = np.zeros(matrix.width, dtype=bool)
            if diverges:
                movement = np.abs(root @ step).max(axis=1) * rank.lengths
                separated = movement > 1e-4 * movement.max()
            return Multinomial(
                matrix=matrix,
                codes=codes,
                weights=weights,
                rank=rank,
                coef=coef,
                probabilities=probabilities,
                hessian=hessian,
                separated=separated,
                is_refit=start is not None,
            )
        is_last = start is None and length**2 < NEARLY * previous_length / 2 < np.inf
        if length > REUSE_RATE * previous_length or is_last or (length > 0.5 and guide is None):
            hessian = None
        previous_length = length
    raise SvyCausalError("The multinomial model did not converge. Merge sparse levels.")


@dataclass(frozen=True, eq=False)
class MultinomialLikelihood:
    """The likelihood of `count` levels, of which the first is the base.

    The coefficients are those of the second level, then those of the third, and so on. `offsets`
    (other levels x rows) are added to the log odds against the base.
    """

    matrix: ModelMatrix
    codes: Array
    count: int
    weights: Array
    offsets: Array | None = None

    def at(self, coef: Array) -> Evaluation:
        by_level = coef.reshape(self.count - 1, -1).T
        probabilities, loss = _predict(
            self.matrix, by_level, self.codes, self.weights, self.offsets
        )

        def score() -> Array:
            residuals = ((self.codes == k) - probabilities[k] for k in range(1, self.count))
            return np.concatenate([self.matrix.tdot(self.weights * row) for row in residuals])

        return Evaluation(loss, score, lambda: self._information(probabilities))

    def _information(self, probabilities: Array) -> Array:
        """Return minus the Hessian.

        For dense columns, one large product is quicker than one for each pair of levels. It is
        Z'Z, where a row of Z holds sqrt(w) p_k x for each level k.
        """
        matrix = self.matrix
        if matrix.blocks or self.count == 2 or (self.weights < 0).any():
            return _hessian(matrix, np.eye(matrix.width), self.weights, probabilities)
        others = probabilities[1:]
        information = linalg.block_diag(*(matrix.gram(self.weights * p) for p in others))
        for rows in row_blocks(len(matrix), matrix.width):
            x = matrix.take(rows).toarray().T * np.sqrt(self.weights[rows])
            z = (others[:, None, rows] * x).reshape(len(information), -1)
            information -= z @ z.T
        return information


class _Prediction(NamedTuple):
    probabilities: Array  # groups x rows
    loss: float


def _predict(
    matrix: ModelMatrix, coef: Array, codes: Array, weights: Array, offsets: Array | None = None
) -> _Prediction:
    """Return each group's probability, and minus the mean log-likelihood."""
    probabilities = np.empty((coef.shape[1] + 1, len(matrix)))
    loss = 0.0
    for rows in row_blocks(len(matrix), len(probabilities)):
        block = probabilities[:, rows]  # a view, which first holds the odds against the base
        block[0] = 1
        log_odds = matrix.take(rows).dot(coef).T
        if offsets is not None:
            log_odds = log_odds + offsets[:, rows]
        block[1:] = np.exp(np.minimum(log_odds, 600))
        block /= block.sum(axis=0)
        of_observed_group = block[codes[rows], np.arange(block.shape[1])]
        loss -= weights[rows] @ np.log(of_observed_group + 1e-300)
    return _Prediction(probabilities, loss)


def _hessian(matrix: ModelMatrix, root: Array, weights: Array, probabilities: Array) -> Array:
    """Return the Hessian, whose block (j, k) is R'X' diag(w p_j (1[j = k] - p_k)) X R."""
    p = probabilities[1:]
    blocks = np.empty((len(p), root.shape[1], len(p), root.shape[1]))
    for j, k in itertools.combinations_with_replacement(range(len(p)), 2):
        kronecker_delta = 1 if j == k else 0
        curvature = weights * p[j] * (kronecker_delta - p[k])
        blocks[j, :, k] = blocks[k, :, j] = root.T @ matrix.gram(curvature) @ root
    return blocks.reshape(len(p) * root.shape[1], -1)


def _solve(hessian: Array, right: Array) -> Array:
    """Solve with a trace of a ridge, since separation makes the Hessian singular."""
    return np.linalg.solve(hessian + 1e-15 * np.eye(len(hessian)), right)


def _pilot(matrix: ModelMatrix, codes: Array, count: int, weights: Array) -> Multinomial | None:
    """Fit a small part of a large sample, to start from. Any doubt about the fit discards it."""
    size = max(PILOT_ROWS_PER_COEFFICIENT * matrix.width * (count - 1), 10_000)
    if len(codes) < 4 * size:
        return None
    rows = np.sort(np.random.default_rng(0).choice(len(codes), size, replace=False))
    try:
        pilot = fit_multinomial(matrix.take(rows), codes[rows], count, weights[rows])
    except SvyCausalError:
        return None
    return None if pilot.rank.null.size or pilot.separated.any() else pilot
