"""The maximum of a concave likelihood, with or without normal priors, and draws around it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array

MAX_STEPS = 200
MAX_HALVINGS = 40


class Evaluation(NamedTuple):
    """Minus a log-likelihood at some coefficients, and its derivatives, computed when asked."""

    loss: float
    score: Callable[[], Array]  # the gradient of the log-likelihood
    information: Callable[[], Array]  # minus its Hessian


class Likelihood(Protocol):
    def at(self, coef: Array) -> Evaluation: ...


class Maximum(NamedTuple):
    """The best coefficients, and the lower Cholesky factor of the information near them."""

    coef: Array
    root: Array

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw coefficients from the normal approximation to their posterior."""
        noise = rng.standard_normal(len(self.coef))
        return self.coef + linalg.solve_triangular(self.root, noise, lower=True, trans="T")


def maximise(
    likelihood: Likelihood,
    start: Array,
    precision: Array,
    tolerance: float,
    root: Array | None = None,
) -> Maximum:
    """Maximise log L(b) - sum(precision b^2) / 2 by Newton's method.

    A positive `precision` is a normal prior, which keeps a coefficient finite under separation.
    The last step is the first that is shorter than `tolerance`, in squared standard errors. `root`
    may come from a like problem, and is used again if that step is the first.
    """

    def penalised(evaluation: Evaluation, coef: Array) -> float:
        return evaluation.loss + precision @ coef**2 / 2

    coef = start
    current = likelihood.at(coef)
    for _ in range(MAX_STEPS):
        score = current.score() - precision * coef
        if root is None or score @ linalg.cho_solve((root, True), score) > tolerance:
            root = _cholesky(current.information() + np.diag(precision))
        step = linalg.cho_solve((root, True), score)
        is_last = score @ step <= tolerance
        loss = penalised(current, coef)
        for _ in range(MAX_HALVINGS):
            trial = likelihood.at(coef + step)
            if penalised(trial, coef + step) <= loss + 1e-12 * abs(loss):
                coef = coef + step
                current = trial
                break
            step = step / 2
        if is_last:
            return Maximum(coef, root)
    raise SvyCausalError("The model did not converge. Merge its sparse levels.")


def _cholesky(information: Array) -> Array:
    """Return the lower factor, with a trace of a ridge for a direction that the data leave free."""
    ridge = 1e-12 * max(np.diag(information).max(), 1.0)
    return linalg.cholesky(information + ridge * np.eye(len(information)), lower=True)
