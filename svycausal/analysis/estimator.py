"""What a method gives the pipeline."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol, TypeAlias, TypeVar, get_args, runtime_checkable

import numpy as np

from svycausal.design.sample import Inputs, Sample
from svycausal.design.weights import Weights
from svycausal.errors import Notice, choose
from svycausal.inference.inference import Inference, Row
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.results.record import Coding

VarianceRule = Literal["full", "paper"]

Guard = Literal["constant outcome", "lone group", "no events"]

Prepared = TypeVar("Prepared")

MAIN = "estimates"


class Labelled(NamedTuple):
    """Estimates with their rows.

    A standard error that is rounding error beside the estimate's magnitude counts as zero: a sign
    that the data do not vary or, if `has_structural_zeros`, that the estimate is zero by
    construction. `magnitude` replaces the one that the estimate carries.
    """

    rows: Sequence[Row]
    estimate: Estimate
    magnitude: Array | float | None = None
    has_structural_zeros: bool = False
    is_smooth: Array | bool = True  # where not, a refit is ignored, and the influence stands in


NOTHING = Labelled([], Estimate.fixed(np.empty(0)))

Estimates = Mapping[str, Labelled]
Inferences = dict[str, Inference]
Finish = Callable[[Inferences], tuple[Inferences, Sequence[Notice]]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    """One fit, as data. `estimates[MAIN]` are the result's rows, and any others go beside them.

    Attributes
    ----------
    refit
        The same estimates under a replicate's weights. Without it, those weights apply to the
        influence.
    dropped
        For each reason in turn, a mask of the sample's rows that it leaves out.
    domains
        The sample's rows in each subgroup, for an estimator that splits them itself.
    lone
        What lies in one row or one PSU, beyond the compared groups, so that nothing has a standard
        error.
    unguarded
        The checks of `analysis.guards` that do not apply, or that the estimator makes itself.
    codings
        How each variable was read, where subgroups could differ in it.
    finish
        A last step that needs the covariance, such as Woodruff's intervals or a paper's formula.
    may_be_logs
        False if the estimates are no logs, even where the outcome is one.
    qualifiers
        Sentences that any table of the estimates must repeat.
    details
        Whatever the result needs for its header and its own members.
    """

    sample: Sample
    estimates: Estimates
    refit: Callable[[Weights], Estimates] | None = None
    dropped: Mapping[str, Array] = field(default_factory=dict)
    domains: Mapping[str, Array] = field(default_factory=dict)
    lone: Sequence[str] = ()
    unguarded: Collection[Guard] = ()
    notices: Sequence[Notice] = ()
    codings: Mapping[str, Coding] = field(default_factory=dict)
    finish: Finish | None = None
    conditional: bool = False
    statistics: Mapping[str, str | float] = field(default_factory=dict)
    may_be_logs: bool = True
    qualifiers: tuple[str, ...] = ()
    details: object = None


class Options(Protocol):
    """A frozen record of checked options."""

    @property
    def inputs(self) -> Inputs: ...

    @property
    def title(self) -> str: ...


class OneStepEstimator(Options, Protocol):
    """An estimator that fits a sample in a single step."""

    def fit(self, sample: Sample) -> Fitted: ...


@runtime_checkable
class TwoStepEstimator(Options, Protocol[Prepared]):
    """An estimator whose first step, such as a score model or matching, sees no outcome.

    Imputations that differ in their outcomes alone share that step.
    """

    def prepare(self, sample: Sample) -> Prepared: ...

    def fit(self, sample: Sample, prepared: Prepared) -> Fitted: ...


Estimator: TypeAlias = OneStepEstimator | TwoStepEstimator[Prepared]


def is_paper(variance: VarianceRule) -> bool:
    """Check the option `variance`, and tell whether it asks for the paper's formula."""
    return choose("variance", variance, get_args(VarianceRule)) == "paper"
