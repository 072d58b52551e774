"""The gap between two groups in a weighted regression on covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.numerics.matrix import ModelMatrix


class Confounded(SvyCausalError):
    """The covariates determine the group, so the regression has no gap to estimate."""


@dataclass(frozen=True, eq=False)
class Gap:
    """The group's coefficient in each outcome's regression, where it is the last column.

    Each outcome's gap is `smoother_row @ y`. A row's influence is that times its residual.
    """

    values: Array
    residuals: Array  # outcomes x rows
    fits: list[Fit]

    @property
    def smoother_row(self) -> Array:
        """The group's row of (X'WX)^-1 X'W, which all outcomes share."""
        fit = self.fits[0]
        return fit.weights * fit.matrix.dot(fit.hessian.inverse()[-1])

    @property
    def aliased(self) -> Array:
        """A mask of the covariates' columns that the regression dropped."""
        return ~self.fits[0].rank.kept[:-1]


def regression_gap(
    covariates: ModelMatrix, first: Array, outcomes: Sequence[Array], weights: Array
) -> Gap:
    """Regress each outcome on the covariates and on the indicator `first` of a group.

    With an intercept alone, the group's coefficient is the difference of the means.
    """
    matrix = covariates.beside(ModelMatrix.indicator(first))
    gram = matrix.gram(weights)
    fits = [fit_glm(matrix, y, weights, gram=gram) for y in outcomes]
    if not fits[0].rank.kept[-1]:
        raise Confounded(
            "The covariates of the outcome model determine the group. Adjust for fewer of them "
            "with adjust=."
        )
    return Gap(
        values=np.array([fit.coef[-1] for fit in fits]),
        residuals=np.array([fit.residuals for fit in fits]),
        fits=fits,
    )
