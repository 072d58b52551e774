"""A design's state, and the covariance of any estimate under it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from svycausal.design.calibration import Calibration, Reweighting
from svycausal.design.replicates import DerivedReplicates, Replicates
from svycausal.design.stages import Stages
from svycausal.errors import SvyCausalError, counted, warn
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.values import Factor, read_column
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.influence import NARROW, Influence
from svycausal.parallel import repeat


class Weights(NamedTuple):
    """The weights for a stage that uses the survey's, and for one that counts rows alike."""

    survey: Array
    equal: Array


Refit = Callable[[Weights], Array]


@dataclass(frozen=True, eq=False)
class Survey:
    """Every sampled row stays in `data`; `domain` holds the positions of those under study."""

    data: pd.DataFrame
    drawn: Array  # the weights as given
    weights: Array  # the weights after every adjustment
    scheme: Stages | Replicates
    design_columns: frozenset[str]
    weight_label: str
    df: float | None = None
    domain: Array | None = None
    subsets: tuple[str, ...] = ()
    adjustments: tuple[Calibration | Reweighting, ...] = ()
    assigned_in_subset: frozenset[str] = frozenset()  # columns without values outside the domain

    @property
    def domain_rows(self) -> Array:
        return np.arange(len(self.data)) if self.domain is None else self.domain

    @property
    def active_rows(self) -> Array:
        return self.domain_rows[self.weights[self.domain_rows] > 0]

    @property
    def free_columns(self) -> list[str]:
        """What '.' in a formula may stand for."""
        return [str(name) for name in self.data.columns if str(name) not in self.design_columns]

    @property
    def calibrations(self) -> list[Calibration]:
        return [step for step in self.adjustments if isinstance(step, Calibration)]

    def evaluator(self) -> Evaluator:
        """Evaluates on the domain. Rows without weight set no knots, breaks or means."""
        return Evaluator(self.data, self.domain, weighted=self.weights[self.domain_rows] > 0)

    def within(self, rows: Array, label: str) -> Survey:
        return replace(self, domain=rows, subsets=(*self.subsets, label))

    def adjusted(self, step: Calibration | Reweighting) -> Survey:
        return replace(
            self, weights=step.apply(self.weights), adjustments=(*self.adjustments, step)
        )

    def describe(self) -> str:
        steps = [step.label for step in self.adjustments]
        return ", ".join([self.scheme.describe(), self.weight_label, *steps])

    def degrees_of_freedom(self, rows: Array) -> float:
        return self.scheme.degrees_of_freedom(rows) if self.df is None else self.df

    def is_one_unit(self, rows: Array) -> bool:
        """Whether the rows are one row or lie in one PSU, so that their variance is unseen."""
        stages = self.scheme.source if isinstance(self.scheme, DerivedReplicates) else self.scheme
        if isinstance(stages, Stages) and not any(stage.reach.any() for stage in stages.stages[1:]):
            rows = stages.stages[0].units_of(rows)
        return len(rows) > 0 and bool(rows.min() == rows.max())

    def sort_keys(self, rows: Array) -> Iterator[Array]:
        """Keys that tell rows apart whatever their order: the design, and then every column."""
        if isinstance(self.scheme, Stages):
            first = self.scheme.stages[0]
            yield first.unit_strata[rows] if first.units is None else first.units[rows]
        elif isinstance(self.scheme, DerivedReplicates):
            yield from replace(self, scheme=self.scheme.source).sort_keys(rows)
            return
        for position in range(self.data.shape[1]):
            column = self.data.iloc[:, position].take(rows)
            try:
                value = read_column(column)
            except (SvyCausalError, TypeError):  # durations, or cells that hold lists
                value = read_column(column.astype(str))
            yield value.codes if isinstance(value, Factor) else value

    def replicate_weights(self, number: int, rows: Array) -> Weights:
        assert isinstance(self.scheme, Replicates)
        if not self.calibrations:
            multiplicity = self.scheme.multiplicity(number, rows)
            return Weights(self.weights[rows] * multiplicity, multiplicity)
        multiplicity = self.scheme.multiplicity(number, np.arange(len(self.data)))
        weights = self.drawn * multiplicity
        for step in self.adjustments:
            weights = step.apply(weights)
        return Weights(weights[rows], multiplicity[rows])

    def covariance(
        self, estimate: Estimate, rows: Array, refit: Refit | None = None, n_jobs: int | None = None
    ) -> Array:
        """The covariance of an estimate made from `rows`.

        A replicate design calls `refit` with each replicate's weights. Without one, it applies
        those weights to the influence values.
        """
        if isinstance(self.scheme, Replicates):
            covariance = self.scheme.covariance(self._deviations(estimate, rows, refit, n_jobs))
        else:
            covariance = self.scheme.covariance(*self._calibrated(estimate.influence, rows))
        return (covariance + covariance.T) / 2

    def _calibrated(self, influence: Influence, rows: Array) -> tuple[Influence, Array]:
        """Calibration ties together all the rows that it covered, also outside the domain."""
        if not self.calibrations:
            return influence, rows
        covered = np.flatnonzero(self.calibrations[0].members)
        position = np.zeros(len(self.data), dtype=np.intp)
        inside = np.zeros(len(self.data))
        position[rows], inside[rows] = np.arange(len(rows)), 1
        influence = influence.take(position, inside)
        weighted = influence.only(unweighted=False)
        for step in reversed(self.calibrations):
            weighted = step.residualise(weighted)
        whole = weighted + influence.only(unweighted=True)
        return whole if len(covered) == len(self.data) else whole.take(covered), covered

    def _deviations(
        self, estimate: Estimate, rows: Array, refit: Refit | None, n_jobs: int | None
    ) -> Array:
        assert isinstance(self.scheme, Replicates)
        parts = [estimate.influence.only(unweighted=flag) for flag in (False, True)]
        if refit is None and len(estimate) <= NARROW:
            parts = [Influence.from_array(p.toarray(len(rows))) if p.loadings else p for p in parts]
        full, shipped = self.weights[rows], replace(self, data=self.data.iloc[:, :0])

        def deviation(number: int) -> tuple[Array, bool]:
            weights = shipped.replicate_weights(number, rows)
            found = np.full(len(estimate), np.nan)
            if refit is not None:
                try:
                    with np.errstate(all="ignore"):
                        found = refit(weights) - estimate.value
                except SvyCausalError:
                    pass
            failed = ~np.isfinite(found) & np.isfinite(estimate.value)
            if failed.any():
                linear = parts[0].weighted_sum(weights.survey / full - 1)
                found = np.where(failed, linear + parts[1].weighted_sum(weights.equal - 1), found)
            return found, refit is not None and bool(failed.any())

        outcomes = repeat(deviation, len(self.scheme), "replicates", n_jobs)
        if failures := sum(failed for _, failed in outcomes):
            warn(
                f"The estimate does not exist in {counted(failures, 'replicate')} of "
                f"{len(outcomes):,}, as when a sparse level loses its rows. The linear "
                "approximation stands in there. Merge sparse levels for a firmer variance."
            )
        return np.array([found for found, _ in outcomes])
