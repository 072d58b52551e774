"""Deviations D, with V = D'D. Two estimates under one design have the covariance D1'D2."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from svycausal.design.replicates import Replicates
from svycausal.design.stages import Stages, UnitInfluence
from svycausal.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Deviations:
    """Those of k estimates, by stage of sampling.

    `dense` has a row for each of a stage's units or, as stage 0, each replicate's estimates less
    the full-sample ones. A stage with too many units keeps the influence instead: `factored` holds
    the stage's number, that influence, and the estimates that it belongs to.
    """

    scheme: Stages | Replicates
    width: int
    dense: Mapping[int, Array] = field(default_factory=dict)
    factored: tuple[tuple[int, UnitInfluence, Array], ...] = ()

    @property
    def replicate_shifts(self) -> Array | None:
        return self.dense[0] if isinstance(self.scheme, Replicates) else None

    def with_shifts(self, shifts: Array) -> Deviations:
        return Deviations(self.scheme, shifts.shape[1], {0: shifts})

    def take(self, positions: Array) -> Deviations:
        factored = []
        for stage, part, columns in self.factored:
            own = np.full(self.width, -1)
            own[columns] = np.arange(len(columns))
            if len(new := np.flatnonzero(own[positions] >= 0)):
                influence = part.influence.columns(own[positions][new])
                factored.append((stage, replace(part, influence=influence), new))
        dense = {stage: matrix[:, positions] for stage, matrix in self.dense.items()}
        return Deviations(self.scheme, len(positions), dense, tuple(factored))

    def __matmul__(self, jacobian: Array) -> Deviations:
        factored = []
        for stage, part, columns in self.factored:
            if len(new := np.flatnonzero(jacobian[columns].any(axis=0))):
                influence = part.influence @ jacobian[np.ix_(columns, new)]
                factored.append((stage, replace(part, influence=influence), new))
        dense = {stage: np.nan_to_num(matrix) @ jacobian for stage, matrix in self.dense.items()}
        return Deviations(self.scheme, jacobian.shape[1], dense, tuple(factored))

    def cross(self, other: Deviations) -> Array:
        """D1'D2."""
        if isinstance(self.scheme, Replicates):
            return self.scheme.covariance(self.dense[0], other.dense[0])
        product = np.zeros((self.width, other.width))
        for stage in {*self.dense, *other.dense}:
            product += self._written_out(stage).T @ other._written_out(stage)
        for stage, one, rows in self.factored:
            for other_stage, another, columns in other.factored:
                if stage == other_stage and stage not in self.dense and stage not in other.dense:
                    product[np.ix_(rows, columns)] += one.cross(another)
        return product

    def covariance(self) -> Array:
        covariance = self.cross(self)
        return (covariance + covariance.T) / 2

    def _written_out(self, stage: int) -> Array:
        assert isinstance(self.scheme, Stages)
        parts = [(part, columns) for own, part, columns in self.factored if own == stage]
        if stage in self.dense and not parts:
            return self.dense[stage]
        matrix = np.zeros((len(self.scheme.stages[stage].unit_strata), self.width))
        for part, columns in parts:
            matrix[:, columns] += part.deviations()
        return matrix + self.dense.get(stage, 0)


def beside(parts: Sequence[Deviations]) -> Deviations:
    """The deviations of several estimates, end to end."""
    starts = np.cumsum([0, *(part.width for part in parts)])
    dense: dict[int, Array] = {}
    for part, start in zip(parts, starts):
        for stage, matrix in part.dense.items():
            if stage not in dense:
                dense[stage] = np.zeros((len(matrix), starts[-1]))
            dense[stage][:, start : start + part.width] = matrix
    factored = tuple(
        (stage, influence, columns + start)
        for part, start in zip(parts, starts)
        for stage, influence, columns in part.factored
    )
    return Deviations(parts[0].scheme, int(starts[-1]), dense, factored)
