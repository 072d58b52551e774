"""What a model cannot determine once it predicts some rows exactly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svycausal.numerics.arrays import Array, row_blocks
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import NormalEquations, factorise

NEGLIGIBLE = 1e-6  # a part of a sum this small beside the others is rounding error


@dataclass(frozen=True, eq=False)
class Separation:
    """Each column of `directions` changes the coefficients, yet moves only exactly predicted rows.

    The likelihood is flat or still rising along each, so the data give it no value.
    """

    directions: Array

    @classmethod
    def none(cls, width: int) -> Separation:
        """Return the absence of separation, in a model of `width` columns."""
        return cls(np.zeros((width, 0)))

    @classmethod
    def of(cls, matrix: ModelMatrix, weights: Array, rank: NormalEquations) -> Separation:
        """Take the null space of the rows with weight, which are those not fitted exactly."""
        return cls.along(factorise(matrix, np.abs(weights), rank.kept).null, rank)

    @classmethod
    def along(
        cls, directions: Array, rank: NormalEquations, noise: float = NEGLIGIBLE
    ) -> Separation:
        """Keep these directions, less each coefficient whose share in one is below `noise`."""
        movement = np.abs(directions) * rank.lengths[:, None]
        return cls(np.where(movement > noise * movement.max(axis=0, initial=0), directions, 0))

    @property
    def columns(self) -> Array:
        """The mask of the columns whose coefficients are undetermined."""
        return np.count_nonzero(self.directions, axis=1) > 0

    def rows(self, matrix: ModelMatrix) -> Array:
        """Mark the rows of any matrix whose linear predictor is undetermined."""
        undetermined = np.zeros(len(matrix), dtype=bool)
        if not self.directions.size:
            return undetermined
        for span in row_blocks(len(matrix), matrix.width):
            block = matrix.take(span).toarray()
            rounding = NEGLIGIBLE * (np.abs(block) @ np.abs(self.directions))
            undetermined[span] = (np.abs(block @ self.directions) > rounding).any(axis=1)
        return undetermined
