"""Deviations D, with V = D'D. Two estimates under one design have the covariance D1'D2."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from svycausal.design.replicates import Replicates
from svycausal.design.stages import Stages, UnitInfluence
from svycausal.numerics.arrays import Array


class FactoredStage(NamedTuple):
    """The influence at a stage whose deviations are too many to write out."""

    stage: int
    units: UnitInfluence
    columns: Array  # the positions of the estimates that the influence belongs to


@dataclass(frozen=True, eq=False)
class Deviations:
    """The deviations of `width` estimates, by stage of sampling.

    `dense` has a row for each of a stage's units or, as stage 0, each replicate's estimates less
    the full-sample ones. A stage with too many units keeps the influence instead, in `factored`.
    """

    scheme: Stages | Replicates
    width: int
    dense: Mapping[int, Array] = field(default_factory=dict)
    factored: tuple[FactoredStage, ...] = ()

    @property
    def replicate_shifts(self) -> Array | None:
        """Each replicate's estimates less the full-sample ones, or None without replicates."""
        return self.dense[0] if isinstance(self.scheme, Replicates) else None

    def with_shifts(self, shifts: Array) -> Deviations:
        """Return the deviations that have these replicate shifts, under the same scheme."""
        return Deviations(self.scheme, shifts.shape[1], {0: shifts})

    def take(self, positions: Array) -> Deviations:
        """Return the deviations of the estimates at these positions."""
        factored = []
        for stage, units, columns in self.factored:
            influence_column = np.full(self.width, -1)  # -1 for an estimate that has none
            influence_column[columns] = np.arange(len(columns))
            wanted = influence_column[positions]
            new_columns = np.flatnonzero(wanted >= 0)
            if len(new_columns):
                influence = units.influence.columns(wanted[new_columns])
                factored.append(
                    FactoredStage(stage, replace(units, influence=influence), new_columns)
                )
        dense = {stage: matrix[:, positions] for stage, matrix in self.dense.items()}
        return Deviations(self.scheme, len(positions), dense, tuple(factored))

    def __matmul__(self, jacobian: Array) -> Deviations:
        """Return D J, the deviations of linear combinations of the estimates."""
        factored = []
        for stage, units, columns in self.factored:
            new_columns = np.flatnonzero(jacobian[columns].any(axis=0))
            if len(new_columns):
                influence = units.influence @ jacobian[np.ix_(columns, new_columns)]
                factored.append(
                    FactoredStage(stage, replace(units, influence=influence), new_columns)
                )
        dense = {stage: np.nan_to_num(matrix) @ jacobian for stage, matrix in self.dense.items()}
        return Deviations(self.scheme, jacobian.shape[1], dense, tuple(factored))

    def cross(self, other: Deviations) -> Array:
        """Return D1'D2, the covariance of these estimates with the other's."""
        if isinstance(self.scheme, Replicates):
            return self.scheme.covariance(self.dense[0], other.dense[0])
        product = np.zeros((self.width, other.width))
        dense_stages = {*self.dense, *other.dense}
        for stage in dense_stages:
            product += self._dense_at(stage).T @ other._dense_at(stage)
        for left in self.factored:
            for right in other.factored:
                if left.stage == right.stage and left.stage not in dense_stages:
                    product[np.ix_(left.columns, right.columns)] += left.units.cross(right.units)
        return product

    def covariance(self) -> Array:
        """Return D'D, made exactly symmetric."""
        covariance = self.cross(self)
        return (covariance + covariance.T) / 2

    def _dense_at(self, stage: int) -> Array:
        """Return all of one stage's deviations as a matrix, writing out any that are factored."""
        assert isinstance(self.scheme, Stages)
        factored = [block for block in self.factored if block.stage == stage]
        if stage in self.dense and not factored:
            return self.dense[stage]
        matrix = np.zeros((len(self.scheme.stages[stage].unit_strata), self.width))
        for block in factored:
            matrix[:, block.columns] += block.units.deviations()
        return matrix + self.dense.get(stage, 0)


def beside(parts: Sequence[Deviations]) -> Deviations:
    """Join the deviations of several sets of estimates, end to end."""
    starts = np.cumsum([0, *(deviations.width for deviations in parts)])
    dense: dict[int, Array] = {}
    for deviations, start in zip(parts, starts):
        for stage, matrix in deviations.dense.items():
            if stage not in dense:
                dense[stage] = np.zeros((len(matrix), starts[-1]))
            dense[stage][:, start : start + deviations.width] = matrix
    factored = tuple(
        FactoredStage(stage, units, columns + start)
        for deviations, start in zip(parts, starts)
        for stage, units, columns in deviations.factored
    )
    return Deviations(parts[0].scheme, int(starts[-1]), dense, factored)
