"""Regressions of an outcome with several levels: the ordinal and the multinomial, in one form.

With K levels, each model has K - 1 indices: eta = X B, less any offset. In the multinomial model
they are the log odds against the first level. In the ordinal model they are cut_j - x'b.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg, special

from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, stack
from svycausal.numerics.influence import Influence
from svycausal.numerics.likelihood import Evaluation, Likelihood, maximise
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.multinomial import Multinomial, fit_multinomial
from svycausal.numerics.ordinal import Ends, Latent, OrdinalLikelihood
from svycausal.numerics.solve import NormalEquations, factorise

TOLERANCE = 1e-14  # a gain in the mean log-likelihood
UNDETERMINED = 1e6  # how many times its variance without covariates' effects a variance has grown
PILOT_ROWS = 40_000


class CategoricalFit(Protocol):
    """A solved model. Its coefficients lie in one vector, in which aliased ones are zero."""

    @property
    def matrix(self) -> ModelMatrix:
        """X, whose first column is the intercept."""

    @property
    def rank(self) -> NormalEquations: ...

    @property
    def coef(self) -> Array: ...

    @property
    def inverse(self) -> Array:
        """The inverse of the information, for weights that sum to one."""

    @property
    def loss(self) -> float:
        """Minus the mean log-likelihood."""

    @property
    def undetermined(self) -> Array:
        """The mask of the coefficients that separation leaves without a finite value."""

    @property
    def layout(self) -> Array:
        """The array L (indices x columns x coefficients) with B' = L @ coef."""

    def estimate(self) -> Estimate:
        """Return the coefficients with their influence. A refit needs none."""

    def refit(self, weights: Array) -> CategoricalFit: ...

    def probabilities(self, eta: Array) -> Array:
        """Return each level's probability p (levels x rows), at the indices (indices x rows)."""

    def slopes(self, eta: Array, p: Array, level: int) -> Array:
        """Return the derivative of one level's probability in each index."""

    def bends(self, eta: Array, p: Array, level: int, direction: Array) -> Array:
        """Return the derivative of those slopes, as the indices move in this direction."""


@dataclass(frozen=True, eq=False)
class MultinomialFit:
    """The multinomial logit. Its coefficients run level by level, from the second."""

    solved: Multinomial

    @classmethod
    def of(cls, matrix: ModelMatrix, codes: Array, count: int, weights: Array) -> MultinomialFit:
        return cls(fit_multinomial(matrix, codes, count, weights).with_final_hessian())

    @property
    def matrix(self) -> ModelMatrix:
        return self.solved.matrix

    @property
    def rank(self) -> NormalEquations:
        return self.solved.rank

    @property
    def _equations(self) -> int:
        return len(self.solved.probabilities) - 1

    @cached_property
    def coef(self) -> Array:
        return (self.rank.inverse_root @ self.solved.coef).T.ravel()

    @cached_property
    def inverse(self) -> Array:
        size = len(self.coef)
        identity = np.eye(size).reshape(self._equations, -1, size)
        return self.solved.loadings(identity).reshape(size, size)

    @property
    def loss(self) -> float:
        solved = self.solved
        of_own_level = solved.probabilities[solved.codes, np.arange(len(solved.codes))]
        return -float(solved.weights @ np.log(np.maximum(of_own_level, 1e-300)))

    @cached_property
    def undetermined(self) -> Array:
        if not self.solved.separated.any():
            return np.zeros(len(self.coef), dtype=bool)
        shares = np.bincount(self.solved.codes, self.solved.weights)
        at_null = np.outer(1 / shares[1:] + 1 / shares[0], np.diag(self.rank.inverse())).ravel()
        return np.abs(np.diag(self.inverse)) > UNDETERMINED * at_null

    @cached_property
    def layout(self) -> Array:
        return np.eye(len(self.coef)).reshape(self._equations, self.matrix.width, -1)

    def estimate(self) -> Estimate:
        if self.solved.is_refit:
            return Estimate.fixed(self.coef)
        loadings = np.split(self.inverse, self._equations)
        sources = self.solved.scores(unweighted=False)
        return Estimate(self.coef, Influence(len(self.coef), dict(zip(sources, loadings))))

    def refit(self, weights: Array) -> MultinomialFit:
        _refuse_empty_levels(self.solved.codes, weights)
        refitted = self.solved.refit(weights)
        if (refitted.separated & ~self.solved.separated).any():
            raise SvyCausalError("These weights let the covariates predict a level exactly.")
        return MultinomialFit(refitted)

    def probabilities(self, eta: Array) -> Array:
        return special.softmax(np.vstack([np.zeros(eta.shape[1]), eta]), axis=0)

    def slopes(self, eta: Array, p: Array, level: int) -> Array:
        """Return d p_k / d eta_j = p_k (1[j = k] - p_j)."""
        is_own = np.arange(1, len(p))[:, None] == level
        return p[level] * (is_own - p[1:])

    def bends(self, eta: Array, p: Array, level: int, direction: Array) -> Array:
        """Differentiate the slopes, where p_k moves by p_k (d_k - sum_j p_j d_j)."""
        is_own = np.arange(1, len(p))[:, None] == level
        moves = p * (np.vstack([np.zeros(p.shape[1]), direction]) - (p[1:] * direction).sum(axis=0))
        return moves[level] * (is_own - p[1:]) - p[level] * moves[1:]


@dataclass(frozen=True, eq=False)
class _Whitened:
    """A likelihood in the coordinates u, where the coefficients are `transform` @ u."""

    likelihood: Likelihood
    transform: Array

    def at(self, coef: Array) -> Evaluation:
        transform = self.transform
        loss, score, information = self.likelihood.at(transform @ coef)
        return Evaluation(
            loss, lambda: score() @ transform, lambda: transform.T @ information() @ transform
        )


@dataclass(frozen=True, eq=False)
class OrdinalFit:
    """The ordinal model. The coefficients are the cut points, and then the slopes.

    They are solved for as `position`, in coordinates that make X's columns orthonormal.
    """

    likelihood: OrdinalLikelihood
    matrix: ModelMatrix
    rank: NormalEquations
    position: Array
    is_refit: bool = False

    @classmethod
    def of(
        cls,
        matrix: ModelMatrix,
        codes: Array,
        count: int,
        weights: Array,
        offset: Array | float,
        latent: Latent,
    ) -> OrdinalFit:
        weights = weights / weights.sum()
        rank = factorise(matrix, weights)
        slopes = matrix.select(np.arange(1, matrix.width))
        likelihood = OrdinalLikelihood(slopes, codes, count, weights, offset, latent)
        cuts = likelihood.start()[: count - 1] + np.mean(offset)
        fit = cls(likelihood, matrix, rank, np.r_[cuts, np.zeros(rank.kept.sum() - 1)])
        return fit._after_pilot()._solved()

    def _after_pilot(self) -> OrdinalFit:
        """Start from the fit of a part of a large sample. Any doubt about that fit discards it."""
        full = self.likelihood
        size = max(PILOT_ROWS, len(full.codes) // 16)
        if len(full.codes) < 4 * size:
            return self
        rows = np.sort(np.random.default_rng(0).choice(len(full.codes), size, replace=False))
        part = replace(
            full,
            matrix=full.matrix.take(rows),
            codes=full.codes[rows],
            weights=full.weights[rows] / full.weights[rows].sum(),
            offset=np.broadcast_to(full.offset, len(full.codes))[rows],
        )
        try:
            _refuse_empty_levels(part.codes, part.weights, full.count)
            pilot = replace(self, likelihood=part)._solved()
        except SvyCausalError:
            return self
        return self if pilot.undetermined.any() else replace(self, position=pilot.position)

    def _solved(self) -> OrdinalFit:
        whitened = _Whitened(self.likelihood, self._transform)
        try:
            best = maximise(whitened, self.position, np.zeros(len(self.position)), TOLERANCE)
        except linalg.LinAlgError:
            raise SvyCausalError("These weights leave the model without a solution.") from None
        return replace(self, position=best.coef)

    @cached_property
    def _transform(self) -> Array:
        """The map to the coefficients. Centring the columns moves the cut points."""
        root = self.rank.inverse_root[:, 1:]
        cut_count = self.likelihood.count - 1
        return np.block(
            [
                [np.eye(cut_count), np.tile(-root[0], (cut_count, 1))],
                [np.zeros((len(root) - 1, cut_count)), root[1:]],
            ]
        )

    @cached_property
    def coef(self) -> Array:
        return self._transform @ self.position

    @cached_property
    def _ends(self) -> Ends:
        return self.likelihood.ends(self.coef)

    @cached_property
    def inverse(self) -> Array:
        transform = self._transform
        information = transform.T @ self.likelihood.information(self._ends) @ transform
        ridge = 1e-15 * np.eye(len(information))  # as separation makes it singular
        return transform @ np.linalg.solve(information + ridge, transform.T)

    @property
    def loss(self) -> float:
        return -float(self.likelihood.weights @ np.log(self._ends.probability))

    @cached_property
    def undetermined(self) -> Array:
        likelihood = self.likelihood
        shares = np.bincount(likelihood.codes, likelihood.weights)
        # Without effects, the information is about that of the rarest outer level.
        at_null = (self._transform**2).sum(axis=1) / min(shares[0], shares[-1])
        return np.abs(np.diag(self.inverse)) > UNDETERMINED * at_null

    @cached_property
    def layout(self) -> Array:
        cut_count = self.likelihood.count - 1
        layout = np.zeros((cut_count, self.matrix.width, len(self.coef)))
        layout[:, 0, :cut_count] = np.eye(cut_count)
        layout[:, 1:, cut_count:] = -np.eye(self.matrix.width - 1)
        return layout

    def estimate(self) -> Estimate:
        if self.is_refit:
            return Estimate.fixed(self.coef)
        return Estimate(self.coef, self.likelihood.score_influence(self._ends) @ self.inverse)

    def refit(self, weights: Array) -> OrdinalFit:
        _refuse_empty_levels(self.likelihood.codes, weights)
        likelihood = replace(self.likelihood, weights=weights / weights.sum())
        refitted = replace(self, likelihood=likelihood, is_refit=True)._solved()
        if (refitted.undetermined & ~self.undetermined).any():
            raise SvyCausalError("These weights leave a coefficient without a finite value.")
        return refitted

    def probabilities(self, eta: Array) -> Array:
        return np.diff(self.likelihood.latent.cdf(eta), axis=0, prepend=0, append=1)

    def slopes(self, eta: Array, p: Array, level: int) -> Array:
        """Return the derivatives of F(eta_k) - F(eta_(k - 1))."""
        latent = self.likelihood.latent
        slopes = np.zeros(eta.shape)
        for j, sign in ((level, 1), (level - 1, -1)):
            if 0 <= j < len(eta):
                slopes[j] = sign * latent.density(eta[j], latent.cdf(eta[j]))
        return slopes

    def bends(self, eta: Array, p: Array, level: int, direction: Array) -> Array:
        latent = self.likelihood.latent
        return self.slopes(eta, p, level) * latent.log_slope(eta, latent.cdf(eta)) * direction

    def departure_scores(self) -> Estimate:
        """Return the scores for giving each cut point but the last its own slopes.

        They allow for the fitted coefficients: the influence is U_i - I_(new, old) I^-1 U_i(old).
        """
        likelihood = self.likelihood
        slopes = likelihood.matrix
        upper, lower = self._ends.scores
        curvatures = self._ends.curvatures()
        coefficients = self.estimate().influence
        by_cut = []
        for j in range(likelihood.count - 2):
            below = likelihood.weights * (likelihood.codes == j)
            above = likelihood.weights * (likelihood.codes == j + 1)
            scores = below * upper + above * lower
            # The information between this cut point's index and each of its neighbours'
            with_index = {
                j - 1: below * curvatures.between,
                j: below * curvatures.upper + above * curvatures.lower,
                j + 1: above * curvatures.between,
            }
            information = sum(
                slopes.cross(self.matrix, weights) @ self.layout[k]
                for k, weights in with_index.items()
                if k >= 0
            )
            influence = Influence.of(scores, slopes) + coefficients @ -np.transpose(information)
            by_cut.append(Estimate(slopes.tdot(scores), influence))
        return stack(by_cut)


def _refuse_empty_levels(codes: Array, weights: Array, count: int = 0) -> None:
    if not (np.bincount(codes, weights, count) > 0).all():
        raise SvyCausalError("These weights leave a level of the outcome without rows.")
