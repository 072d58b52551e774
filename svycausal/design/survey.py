"""A design's state: its rows, weights, sampling scheme and domain."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from svycausal.design.raking import Adjustment, Reweighting
from svycausal.design.replicates import DerivedReplicates, Replicates, SuppliedReplicates
from svycausal.design.stages import Stages
from svycausal.design.weights import Batch, ReplicateInBatch, Weights
from svycausal.display.codebook import Codebook, DesignLabels
from svycausal.errors import Notice, SvyCausalError, Worded
from svycausal.formula.evaluate import Evaluator, Reader
from svycausal.formula.learned import State
from svycausal.formula.syntax import Node
from svycausal.formula.values import Factor, read_column
from svycausal.numerics.arrays import Array
from svycausal.numerics.replicate_sums import Multiplicities

MASK = Worded("a mask", "a further condition")  # what an unlabelled mask is called


class Trace(NamedTuple):
    """The mean of a column's imputed values, or their share at a level, as chains x passes."""

    column: str
    level: str | None
    means: Array


class Modelled(NamedTuple):
    """The columns that one call of `impute` filled in, and those that its models knew."""

    imputed: frozenset[str]
    known: frozenset[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Imputation:
    """What the versions of a survey have in common.

    `varying` are the columns in which they differ. `modelled` has an entry for each call of
    `impute`, and `original` is the incomplete data, if known. Where imputations are nested in
    plausible values, version k has the value k % `nests`. `methods`, `clusters` and `traces` are
    those of `impute`.
    """

    kind: str
    column: str
    labels: tuple[Hashable, ...]
    varying: frozenset[str] = frozenset()
    modelled: tuple[Modelled, ...] = ()
    original: pd.DataFrame | None = None
    has_same_rows: bool = True  # which `unweighted` undoes if the subsets differ
    nests: int = 0
    methods: Mapping[str, str] = field(default_factory=dict)
    clusters: str = ""
    traces: tuple[Trace, ...] = ()

    def varies(self, columns: Iterable[str]) -> bool:
        """Return whether any of these columns differs between the versions."""
        return not (self.has_same_rows and self.varying.isdisjoint(columns))

    def describe(self) -> str:
        return f"{len(self.labels)} {self.kind}"


class Step(NamedTuple):
    """One narrowing of a survey, with the counts of rows before and after it.

    Its `description` is the user's label or else the condition, which may be code. A step that is
    no subset is an analysis's own, and may give the `reasons` for its losses.
    """

    description: str
    before: int
    after: int
    is_code: bool = False
    is_subset: bool = True
    reasons: tuple[tuple[str, int], ...] = ()


@dataclass(frozen=True, eq=False)
class Survey:
    """One version of the data with its design.

    Every sampled row stays in `data`; `domain` holds the positions of those under study.
    """

    data: pd.DataFrame
    source: pd.DataFrame  # the data as given
    base_weights: Array  # the weights as given
    weights: Array  # the weights after every adjustment
    scheme: Stages | Replicates
    design_columns: frozenset[str]
    weight_label: str
    df: float | None = None
    domain: Array | None = None
    steps: tuple[Step, ...] = ()  # that narrowed the domain
    adjustments: tuple[Adjustment | Reweighting, ...] = ()
    assigned_in_subset: frozenset[str] = frozenset()  # columns without values outside the domain
    unit_columns: frozenset[str] = frozenset()  # those of the strata and clusters
    imputation: Imputation | None = None
    labels: DesignLabels = field(default_factory=DesignLabels)
    learnt: Mapping[Node, State] = field(default_factory=dict)  # knots and cuts that subsets keep

    @property
    def domain_rows(self) -> Array:
        """The positions of the rows under study."""
        return np.arange(len(self.data)) if self.domain is None else self.domain

    @property
    def domain_weights(self) -> Array:
        return self.weights if self.domain is None else self.weights[self.domain]

    @property
    def imputed_columns(self) -> frozenset[str]:
        """The columns that differ between the imputations."""
        return frozenset() if self.imputation is None else self.imputation.varying

    @property
    def nests(self) -> int:
        """The count of plausible values in which imputations are nested, or 0."""
        return 0 if self.imputation is None else self.imputation.nests

    @property
    def active_rows(self) -> Array:
        """The positions of the rows under study that have weight."""
        return self.domain_rows[self.weights[self.domain_rows] > 0]

    @property
    def column_names(self) -> list[str]:
        return [str(name) for name in self.data.columns]

    @property
    def free_columns(self) -> list[str]:
        """The columns outside the design, which '.' in a formula may stand for."""
        return [name for name in self.column_names if name not in self.design_columns]

    @property
    def calibrations(self) -> list[Adjustment]:
        """The adjustments that were estimated from the sample, and so change the variance."""
        return [step for step in self.adjustments if not isinstance(step, Reweighting)]

    def evaluator(
        self, read: Reader | None = None, notices: list[Notice] | None = None
    ) -> Evaluator:
        """Return an evaluator on the domain. Rows without weight set no knots, breaks or means."""
        return Evaluator(
            self.data,
            self.domain,
            learnt=self.learnt,
            weights=self.domain_weights,
            read=read,
            notices=notices,
            imputed=self.imputed_columns,
        )

    @property
    def subsets(self) -> tuple[str, ...]:
        """The label or the condition of each subset."""
        return tuple(step.description for step in self.steps if step.is_subset)

    @property
    def codebook(self) -> Codebook:
        """The labels of the data and the design, and the conditions that a header may quote."""
        conditions = frozenset(step.description for step in self.steps if step.is_code)
        return Codebook((self.data,), self.labels, conditions)

    def within(self, rows: Array, description: str, *, is_code: bool = False) -> Survey:
        """Return this survey with `rows` for its domain, and one more step that led there."""
        before = len(self.data if self.domain is None else self.domain)
        step = Step(description, before, len(rows), is_code)
        return replace(self, domain=rows, steps=(*self.steps, step))

    def shared_part(self, others: Sequence[Survey], rows: Array) -> Survey:
        """Return this survey on `rows`, with only the steps that the others have too."""
        steps = tuple(
            step
            for step in self.steps
            if step.is_subset and all(step.description in survey.subsets for survey in others)
        )
        return replace(self, domain=rows, steps=steps)

    def adjusted(self, step: Adjustment | Reweighting) -> Survey:
        """Return this survey with its weights changed by one more step."""
        weights = step.apply(self.weights) if isinstance(step, Reweighting) else step.calibrated
        return replace(self, weights=weights, adjustments=(*self.adjustments, step))

    def describe(self) -> str:
        """Word the sampling scheme, the weights and their adjustments in one line."""
        steps = [step.label for step in self.adjustments]
        return ", ".join([self.scheme.describe(), self.weight_label, *steps])

    def degrees_of_freedom(self, rows: Array) -> float:
        """Return the user's degrees of freedom if any were given, or the scheme's on these rows."""
        return self.scheme.degrees_of_freedom(rows) if self.df is None else self.df

    @property
    def stages(self) -> Stages | None:
        """The strata and PSUs, where they are known."""
        scheme = self.scheme.source if isinstance(self.scheme, DerivedReplicates) else self.scheme
        return scheme if isinstance(scheme, Stages) else None

    @property
    def is_census(self) -> bool:
        """Whether every unit was certain to be drawn, so that there is no sampling variance."""
        return self.stages is not None and self.stages.is_census

    def units_of(self, rows: Array) -> Array:
        """Return the unit in which each row varies.

        That is its PSU, or the row itself where no PSUs hold the variance.
        """
        stages = self.stages
        if stages is None or any(stage.inclusion_probability.any() for stage in stages.stages[1:]):
            return rows
        return stages.stages[0].units_of(rows)

    def is_one_unit(self, rows: Array) -> bool:
        """Return whether the rows are one row or lie in one PSU, so their variance is unseen."""
        if not len(rows) or self.is_census:
            return False
        # The first and last rows usually differ, which spares a pass over them all.
        if np.ptp(self.units_of(rows[[0, -1]])) != 0:
            return False
        return bool(np.ptp(self.units_of(rows)) == 0)

    def same_sample(self, other: Survey) -> bool:
        """Return whether both describe one sample alike, so their estimates have a covariance."""
        if self.scheme is other.scheme:
            return True
        shared_columns = [name for name in self.source.columns if name in other.source.columns]
        if not shared_columns:
            return False
        same_rows = self.source[shared_columns].equals(other.source[shared_columns])
        return same_rows and same_record(self.scheme, other.scheme)

    def sort_keys(self, rows: Array) -> Iterator[Array]:
        """Yield keys that tell rows apart whatever their order: the design, then every column."""
        if self.stages is not None:
            first_stage = self.stages.stages[0]
            yield first_stage.clusters_or_strata(rows)
        for position in range(self.data.shape[1]):
            column = self.data.iloc[:, position].take(rows)
            try:
                value = read_column(column)
            except (SvyCausalError, TypeError):  # durations, or cells that hold lists
                value = read_column(column.astype(str))
            yield value.codes if isinstance(value, Factor) else value

    def replicate_weights(
        self, numbers: range, row_sets: Sequence[Array], threads: int
    ) -> Callable[[int], list[Weights]]:
        """Return a function from one of some replicates' `numbers` to its weights on each row set.

        A calibration is repeated on all the rows of each replicate, so those come one at a time.
        """
        scheme = self.scheme
        assert isinstance(scheme, Replicates)
        if self.calibrations:
            return partial(self._calibrated_replicate, row_sets=row_sets)

        def batch(rows: Array, multiplicities: Multiplicities) -> Batch:
            # Every row in order needs no gathering.
            is_whole = len(rows) == len(self.data) and isinstance(scheme, SuppliedReplicates)
            selection = slice(None) if is_whole else rows
            full_weights = self.weights[selection]
            return Batch(
                multiplicities,
                full_weights,
                lambda position: scheme.multiplicity(numbers[position], selection),
                lambda position: scheme.weights(numbers[position], selection, full_weights),
            )

        batches = list(map(batch, row_sets, scheme.multiplicities(numbers, row_sets, threads)))
        return lambda number: [
            ReplicateInBatch(on_rows, numbers.index(number)) for on_rows in batches
        ]

    def _calibrated_replicate(self, number: int, row_sets: Sequence[Array]) -> list[Weights]:
        """Return one replicate's weights on each set of rows, with every adjustment repeated."""
        assert isinstance(self.scheme, Replicates)
        multiplicity = self.scheme.multiplicity(number, np.arange(len(self.data)))
        weights = self.base_weights * multiplicity
        for step in self.adjustments:
            weights = step.apply(weights)
        return [Weights(weights[rows], multiplicity[rows]) for rows in row_sets]


def same_record(left: object, right: object) -> bool:
    """Return whether two values are equal, looking inside dataclasses, tuples and arrays."""
    if left is right:
        return True
    if is_dataclass(left) and type(left) is type(right):
        names = [attribute.name for attribute in fields(left)]
        return all(same_record(getattr(left, name), getattr(right, name)) for name in names)
    if isinstance(left, tuple) and isinstance(right, tuple):
        return len(left) == len(right) and all(map(same_record, left, right))
    return bool(np.array_equal(left, right))  # type: ignore[arg-type]
