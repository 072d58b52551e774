"""The one road from a formula to the analysis sample: the rows used, and why the others left."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from svycausal.design.losses import Loss, losses_by_level
from svycausal.design.survey import Survey, Weights, same_record
from svycausal.design.variance import Refit, Statistic, design_deviations
from svycausal.errors import Notice, SvyCausalError, listing, warning
from svycausal.formula.evaluate import Evaluator, Reader
from svycausal.formula.groups import Compare, Groups, compared_levels
from svycausal.formula.learned import State
from svycausal.formula.model import Model, build_model, check_covariates
from svycausal.formula.outcomes import Outcome, read_outcome
from svycausal.formula.survival import TAKEN_BY, FollowUp, Survival, read_follow_up
from svycausal.formula.syntax import Node, Variable, column_variable, refuse, walk
from svycausal.formula.terms import Formula, Terms
from svycausal.formula.values import (
    Basis,
    Factor,
    Value,
    as_factor,
    as_numbers,
    checked_finite,
    find_column,
    is_missing,
    take,
)
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate

MISSING = "with missing values"


class BuiltModel(NamedTuple):
    """A model, with the values that it was built from."""

    values: list[Value]
    model: Model


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """What an estimator needs from the data."""

    formula: Formula
    extra: tuple[Variable, ...] = ()
    crossings: tuple[tuple[Variable, ...], ...] = ()  # whose cells' losses are counted apart
    compare: Compare = None
    leading: tuple[Hashable, ...] = ()  # of all the levels: the base, and any focal one
    keep_other_levels: bool = False
    takes_survival: bool = False
    unimputable: tuple[Variable, ...] = ()  # those that must be the same in every imputation
    outcome_in_first_only: bool = False  # then it is blank elsewhere, and may be missing

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys([*self.formula.outcomes, *self.predictors]))

    @property
    def predictors(self) -> list[Variable]:
        """The group, the covariates and the extra variables."""
        formula = self.formula
        group = [formula.group] if formula.group else []
        return list(dict.fromkeys([*group, *formula.covariates.variables, *self.extra]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """`rows` are positions in the survey's data; `values` hold each variable on those rows."""

    survey: Survey
    formula: Formula
    rows: Array
    weights: Array
    values: dict[Variable, Value]
    compared: Groups | None
    dropped: dict[str, int]
    missing: dict[str, int]
    states: dict[Node, State]
    notices: tuple[Notice, ...]
    losses: dict[str, Loss]  # in each group by its label, and under "" in the whole
    lacks_outcome: Array  # mask of the domain's rows
    n_jobs: int | None = None
    _models: dict[tuple[Terms, bool], BuiltModel] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def groups(self) -> Groups:
        assert self.compared is not None
        return self.compared

    @property
    def full_weights(self) -> Weights:
        return Weights(self.weights, np.ones(len(self)))

    def model(self, terms: Terms, *, centred: bool = False) -> Model:
        """Return the model of these terms. It is built again only if their values are others."""
        values = [self.values[variable] for variable in terms.variables]
        built = self._models.get((terms, centred))
        if built is None or any(old is not new for old, new in zip(built.values, values)):
            check_covariates(terms, self.values, len(self))
            model = build_model(terms, self.values, len(self), centred=centred)
            built = self._models[terms, centred] = BuiltModel(values, model)
        return built.model

    def covariate_model(self, terms: Terms, *, centred: bool = False) -> Model:
        """A model of covariates, which must keep their values when a row's group is switched."""
        group = self.formula.group
        assert group is not None
        for variable in terms.variables:
            shared = set(group.columns) & set(variable.columns) & set(self.survey.data.columns)
            if group.node in walk(variable.node) or any(map(self._is_the_group, shared)):
                refuse(
                    self.formula.text,
                    f"{variable.label} is made from the group, so it is no covariate. Drop it; "
                    "svy_regress fits the group's interactions itself.",
                )
        return self.model(terms, centred=centred)

    def _is_the_group(self, column: str) -> bool:
        codes = as_factor(Evaluator(self.survey.data, self.rows)(column_variable(column))).codes
        return all(np.ptp(codes[mask]) == 0 for mask in self.groups.masks)

    def model_with_group(self) -> Model:
        """The model's columns, with the first group's indicator after the intercept."""
        terms = self.formula.covariates
        if self.formula.group is None:
            return self.model(terms)
        indicator = replace(self.formula.group, label=self.groups.indicator_names[0])
        values = {**self.values, indicator: self.groups.first.astype(float)}
        return replace(self, values=values).model(
            replace(terms, terms=((indicator,), *terms.terms))
        )

    def factor(self, variable: Variable) -> Factor:
        return as_factor(self.values[variable])

    def numbers(self, variable: Variable) -> Array:
        return as_numbers(self.values[variable], variable.label)

    def outcomes(self, binary: bool | None = None) -> list[Outcome]:
        return [read_outcome(y.label, self.values[y], binary) for y in self.formula.outcomes]

    def single_outcome(self, binary: bool | None = None) -> Outcome:
        if len(self.formula.outcomes) > 1:
            raise SvyCausalError(
                "This method takes one outcome. Run it for each, and join them with svy_table."
            )
        return self.outcomes(binary)[0]

    def follow_up(self) -> FollowUp:
        variable, *others = self.formula.outcomes
        if others:
            raise SvyCausalError(
                "Surv() must be the only outcome. Run the others apart, and use svy_joint."
            )
        return read_follow_up(variable.label, self.values[variable])

    def is_one_unit(self, members: Array) -> bool:
        """Whether these rows of the sample are one row, or lie in one PSU."""
        return self.survey.is_one_unit(self.rows[members])

    def covariance(self, estimate: Estimate, refit: Refit | None = None) -> Array:
        """For a stage that chooses a model by design-based tests. Results get theirs elsewhere."""
        statistic = Statistic(estimate, self.rows, refit)
        return design_deviations(self.survey, [statistic], self.n_jobs)[0][0].covariance()


def build_sample(
    survey: Survey,
    inputs: Inputs,
    n_jobs: int | None = None,
    read: Reader | None = None,
) -> Sample:
    """Evaluate every variable in the domain, and keep the complete rows that have weight."""
    frame, domain, formula = survey.data, survey.domain, inputs.formula
    weighted = (survey.weights if domain is None else survey.weights[domain]) > 0
    notices: list[Notice] = []
    evaluate = Evaluator(frame, domain, weighted=weighted, read=read, notices=notices)
    values = {variable: evaluate(variable) for variable in inputs.variables}
    for variable, value in values.items():
        if isinstance(value, Survival) and not (
            inputs.takes_survival and variable in formula.outcomes
        ):
            raise SvyCausalError(f"{variable.label} can only be the outcome of {TAKEN_BY}.")
    gaps = {variable: is_missing(value) & weighted for variable, value in values.items()}
    factor = as_factor(values[formula.group]) if formula.group else None
    if inputs.outcome_in_first_only and factor is not None:
        if (known := weighted & (factor.codes >= 0)).any():
            first = compared_levels(formula, factor, known, inputs.compare)[0]
            values.update({y: _blank(values[y], factor.codes != first) for y in formula.outcomes})
        gaps = {variable: gap for variable, gap in gaps.items() if variable not in formula.outcomes}
    lacks_outcome = _any([gaps[y] for y in formula.outcomes if y in gaps], evaluate.size)
    keep = weighted & ~_any([gap for gap in gaps.values() if gap.any()], evaluate.size)
    studied, levels = weighted, []
    if formula.group is not None and factor is not None and keep.any():
        levels = compared_levels(formula, factor, keep, inputs.compare, inputs.leading)
        if inputs.compare != "all" and inputs.compare and not inputs.keep_other_levels:
            # A level that was not asked for is no loss, whatever it lacks.
            studied = weighted & factor.per_row(np.isin(range(len(factor.levels)), levels), True)
            keep &= studied
            gaps = {variable: gap & studied for variable, gap in gaps.items()}
    dropped = {
        "outside the subset": len(frame) - evaluate.size,
        "with zero weight": int((~weighted).sum()),
        MISSING: int(studied.sum() - keep.sum()),
    }
    counts = {name: int(gap.sum()) for name, gap in _by_column(gaps, frame).items()}
    if not keep.any():
        raise SvyCausalError(
            f"No rows are left to analyse: {describe_dropped(dropped, counts)}. "
            "Widen the subset, or drop the variable that is missing."
        )

    groups, members = None, {"": studied}
    if formula.group is not None and factor is not None:
        dropped[f"at other levels of {formula.group.label}"] = int(weighted.sum() - studied.sum())
        codes = factor.codes[keep]
        groups = Groups(
            name=formula.group.label,
            levels=tuple(factor.labels[k] for k in levels),
            masks=tuple(codes == k for k in levels),
            base=0 if inputs.compare == "all" else 1,
            factor=Factor(codes, factor.levels).compact(),
        )
        if dropped[MISSING]:
            members |= {label: factor.codes == k for label, k in zip(groups.labels, levels)}
    weights = survey.weights if domain is None else survey.weights[domain]
    losses = {
        label: Loss(float(weights @ (rows & ~keep)), float(weights @ (rows & keep)))
        for label, rows in members.items()
    }
    if dropped[MISSING] and formula.group is None:
        covariates = formula.covariates.variables
        losses |= losses_by_level(inputs.crossings, covariates, values, weights, keep)
    kept = np.flatnonzero(keep)
    for variable, value in values.items():
        values[variable] = _finished(variable, value if keep.all() else take(value, kept))
    rows = kept if domain is None else domain[kept]
    return Sample(
        survey=survey,
        formula=formula,
        rows=rows,
        weights=survey.weights[rows],
        values=values,
        compared=groups,
        dropped=dropped,
        missing=counts,
        states=evaluate.states,
        notices=(*notices, *left_out_of_imputation(survey, inputs.variables, inputs.variables)),
        losses=losses,
        lacks_outcome=lacks_outcome,
        n_jobs=n_jobs,
    )


def with_new_outcomes(
    first: Sample, survey: Survey, inputs: Inputs, read: Reader | None = None
) -> Sample | None:
    """Return a further imputation's sample if it differs from the first in its outcomes alone."""
    imputation = survey.imputation
    assert imputation is not None
    if (
        survey.weights is not first.survey.weights
        or not same_record(survey.domain, first.survey.domain)
        or inputs.outcome_in_first_only
        or any(imputation.varies(variable.columns) for variable in inputs.predictors)
    ):
        return None
    weighted = (survey.weights if survey.domain is None else survey.weights[survey.domain]) > 0
    evaluate = Evaluator(survey.data, survey.domain, weighted=weighted, read=read, notices=[])
    outcomes = {variable: evaluate(variable) for variable in inputs.formula.outcomes}
    gaps = _any([is_missing(value) & weighted for value in outcomes.values()], evaluate.size)
    if not np.array_equal(gaps, first.lacks_outcome):
        return None
    kept = first.rows if survey.domain is None else np.searchsorted(survey.domain, first.rows)
    outcomes = {y: _finished(y, take(value, kept)) for y, value in outcomes.items()}
    return replace(first, survey=survey, values={**first.values, **outcomes})


def without_outcomes(sample: Sample, inputs: Inputs) -> Sample:
    """Return the sample as a design stage sees it.

    With imputations, its data keep only the columns that the predictors and the design use. So
    work that several imputations share cannot read a column in which they differ.
    """
    survey = sample.survey
    if survey.imputation is not None:
        needed = {name for variable in inputs.predictors for name in variable.columns}
        needed |= survey.design_columns
        columns = {name: survey.data[name] for name in survey.data.columns if str(name) in needed}
        survey = replace(survey, data=pd.DataFrame(columns, survey.data.index, copy=False))
    return replace(
        sample,
        survey=survey,
        formula=replace(sample.formula, outcomes=()),
        values={variable: sample.values[variable] for variable in inputs.predictors},
    )


def _any(masks: list[Array], size: int) -> Array:
    return reduce(np.logical_or, masks, np.zeros(size, dtype=bool))


def left_out_of_imputation(
    survey: Survey, variables: Sequence[Variable], beside: Sequence[Variable]
) -> list[Notice]:
    """Those `variables` that the imputation did not know, if any of the others were imputed."""
    record = survey.imputation
    used = [name for v in variables for name in v.columns if name in survey.data.columns]
    if (
        record is None
        or record.modelled is None
        or not any(record.varies(v.columns) for v in beside)
    ):
        return []
    left_out = [n for n in dict.fromkeys(used) if n not in record.modelled | survey.design_columns]
    cause = (
        "The imputation left out {columns}, so the imputed values are unrelated to it and "
        "estimates are biased."
    )
    return (
        [warning(cause, "Add it to the formula of impute().", columns=left_out)] if left_out else []
    )


def describe_dropped(dropped: Mapping[str, float], missing: Mapping[str, float]) -> str:
    by_column = listing((f"{name} {count:,.0f}" for name, count in missing.items()), 20)
    return "; ".join(
        f"{count:,.0f} {reason}" + (f" ({by_column})" if reason == MISSING else "")
        for reason, count in dropped.items()
        if count
    )


def _by_column(gaps: Mapping[Variable, Array], frame: pd.DataFrame) -> dict[str, Array]:
    missing: dict[str, Array] = {}
    for variable, gap in gaps.items():
        if gap.any():
            columns = [name for name in variable.columns if name in frame.columns]
            name = variable.label
            if len(columns) == 1 and find_column(frame, columns[0]).hasnans:
                name = columns[0]
            missing[name] = missing[name] | gap if name in missing else gap
    return missing


def _finished(variable: Variable, value: Value) -> Value:
    if not isinstance(value, Factor):
        return checked_finite(variable.label, value)
    if (value.codes >= 0).all():
        return value.compact()
    return value.with_levels([value.levels[k] for k in value.used()])


def _blank(value: Value, rows: Array) -> Value:
    if isinstance(value, Factor):
        return replace(value, codes=np.where(rows, -1, value.codes))
    return value if isinstance(value, Basis) else np.where(rows, np.nan, value)
