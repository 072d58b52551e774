"""A design's state: its rows, weights, sampling scheme and domain."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from svycausal.design.raking import Adjustment, Reweighting
from svycausal.design.replicates import DerivedReplicates, Replicates
from svycausal.design.stages import Stages
from svycausal.errors import SvyCausalError
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.values import Factor, read_column
from svycausal.numerics.arrays import Array

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights for a stage that uses the survey's, and for one that counts rows alike."""

    survey: Array
    equal: Array
    _refits: dict[Hashable, Any] = field(default_factory=dict)

    def of(self, *, unweighted: bool) -> Array:
        return self.equal if unweighted else self.survey

    def once(self, stage: Hashable, refit: Callable[[], T]) -> T:
        """A stage that several versions of the data share is refitted once."""
        if stage not in self._refits:
            self._refits[stage] = refit()
        return self._refits[stage]


@dataclass(frozen=True, eq=False, kw_only=True)
class Imputation:
    """What the versions of a survey have in common.

    `varying` are the columns in which they differ. `modelled` are those that the imputation knew,
    and `original` is the incomplete data, where either is known.
    """

    kind: str
    column: str
    labels: tuple[Hashable, ...]
    varying: frozenset[str] = frozenset()
    modelled: frozenset[str] | None = None
    original: pd.DataFrame | None = None

    def varies(self, columns: Iterable[str]) -> bool:
        return not self.varying.isdisjoint(columns)

    def describe(self) -> str:
        return f"{len(self.labels)} {self.kind}"


@dataclass(frozen=True, eq=False)
class Survey:
    """Every sampled row stays in `data`; `domain` holds the positions of those under study."""

    data: pd.DataFrame
    source: pd.DataFrame  # the data as given
    base_weights: Array  # the weights as given
    weights: Array  # the weights after every adjustment
    scheme: Stages | Replicates
    design_columns: frozenset[str]
    weight_label: str
    df: float | None = None
    domain: Array | None = None
    subsets: tuple[str, ...] = ()
    adjustments: tuple[Adjustment | Reweighting, ...] = ()
    assigned_in_subset: frozenset[str] = frozenset()  # columns without values outside the domain
    unit_columns: frozenset[str] = frozenset()  # those of the strata and clusters
    imputation: Imputation | None = None

    @property
    def domain_rows(self) -> Array:
        return np.arange(len(self.data)) if self.domain is None else self.domain

    @property
    def active_rows(self) -> Array:
        return self.domain_rows[self.weights[self.domain_rows] > 0]

    @property
    def column_names(self) -> list[str]:
        return [str(name) for name in self.data.columns]

    @property
    def free_columns(self) -> list[str]:
        """What '.' in a formula may stand for."""
        return [name for name in self.column_names if name not in self.design_columns]

    @property
    def calibrations(self) -> list[Adjustment]:
        return [step for step in self.adjustments if not isinstance(step, Reweighting)]

    def evaluator(self) -> Evaluator:
        """Evaluates on the domain. Rows without weight set no knots, breaks or means."""
        return Evaluator(self.data, self.domain, weighted=self.weights[self.domain_rows] > 0)

    def within(self, rows: Array, label: str) -> Survey:
        return replace(self, domain=rows, subsets=(*self.subsets, label))

    def shared_part(self, others: Sequence[Survey], rows: Array) -> Survey:
        """This survey on `rows`, with only the subsets that the others have too."""
        subsets = tuple(each for each in self.subsets if all(each in o.subsets for o in others))
        return replace(self, domain=rows, subsets=subsets)

    def adjusted(self, step: Adjustment | Reweighting) -> Survey:
        weights = step.apply(self.weights) if isinstance(step, Reweighting) else step.calibrated
        return replace(self, weights=weights, adjustments=(*self.adjustments, step))

    def describe(self) -> str:
        steps = [step.label for step in self.adjustments]
        return ", ".join([self.scheme.describe(), self.weight_label, *steps])

    def degrees_of_freedom(self, rows: Array) -> float:
        return self.scheme.degrees_of_freedom(rows) if self.df is None else self.df

    @property
    def stages(self) -> Stages | None:
        """The strata and PSUs, where they are known."""
        scheme = self.scheme.source if isinstance(self.scheme, DerivedReplicates) else self.scheme
        return scheme if isinstance(scheme, Stages) else None

    @property
    def is_census(self) -> bool:
        return self.stages is not None and self.stages.is_census

    def units_of(self, rows: Array) -> Array:
        """The unit in which each row varies: its PSU, or itself where no PSUs hold the variance."""
        stages = self.stages
        if stages is None or any(stage.inclusion_probability.any() for stage in stages.stages[1:]):
            return rows
        return stages.stages[0].units_of(rows)

    def is_one_unit(self, rows: Array) -> bool:
        """Whether the rows are one row or lie in one PSU, so that their variance is unseen."""
        if not len(rows) or self.is_census:
            return False
        return all(np.ptp(self.units_of(part)) == 0 for part in (rows[[0, -1]], rows))

    def same_sample(self, other: Survey) -> bool:
        """Whether both describe one sample alike, so that their estimates have a covariance."""
        if self.scheme is other.scheme:
            return True
        mine, theirs = self.source, other.source
        shared = [name for name in mine.columns if name in theirs.columns]
        same_rows = bool(shared) and mine[shared].equals(theirs[shared])
        return same_rows and same_record(self.scheme, other.scheme)

    def sort_keys(self, rows: Array) -> Iterator[Array]:
        """Keys that tell rows apart whatever their order: the design, and then every column."""
        if self.stages is not None:
            first = self.stages.stages[0]
            yield first.unit_strata[rows] if first.units is None else first.units[rows]
        for position in range(self.data.shape[1]):
            column = self.data.iloc[:, position].take(rows)
            try:
                value = read_column(column)
            except (SvyCausalError, TypeError):  # durations, or cells that hold lists
                value = read_column(column.astype(str))
            yield value.codes if isinstance(value, Factor) else value

    def replicate_weights(self, number: int, row_sets: Sequence[Array]) -> list[Weights]:
        """One replicate's weights on each set of rows, with every adjustment repeated."""
        assert isinstance(self.scheme, Replicates)
        if not self.calibrations:
            counts = [self.scheme.multiplicity(number, rows) for rows in row_sets]
            return [Weights(self.weights[rows] * n, n) for rows, n in zip(row_sets, counts)]
        multiplicity = self.scheme.multiplicity(number, np.arange(len(self.data)))
        weights = self.base_weights * multiplicity
        for step in self.adjustments:
            weights = step.apply(weights)
        return [Weights(weights[rows], multiplicity[rows]) for rows in row_sets]


def same_record(one: object, other: object) -> bool:
    if one is other:
        return True
    if is_dataclass(one) and type(one) is type(other):
        return all(same_record(getattr(one, f.name), getattr(other, f.name)) for f in fields(one))
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(same_record, one, other))
    return bool(np.array_equal(one, other))  # type: ignore[arg-type]
