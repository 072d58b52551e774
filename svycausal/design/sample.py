"""The analysis sample of a formula: the rows that are used, and why the others are left out."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from svycausal.design.losses import Loss, losses_by_level
from svycausal.design.survey import Survey, same_record
from svycausal.design.variance import Refit, Statistic, design_deviations
from svycausal.design.weights import Weights
from svycausal.display.codebook import Codebook
from svycausal.errors import Notice, SvyCausalError, listing, warning
from svycausal.formula.evaluate import Evaluator, Reader
from svycausal.formula.groups import Compare, Groups, compared_levels
from svycausal.formula.learned import State
from svycausal.formula.missing_codes import codes_used_as_numbers
from svycausal.formula.model import Model, build_model, check_covariates
from svycausal.formula.outcomes import Outcome, read_outcome
from svycausal.formula.survival import TAKEN_BY, FollowUp, Survival, read_follow_up
from svycausal.formula.syntax import Name, Node, Variable, column_variable, refuse, walk
from svycausal.formula.terms import Formula, Terms
from svycausal.formula.values import (
    Basis,
    Factor,
    Ranges,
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
from svycausal.numerics.replicate_sums import FEWEST_ROWS_FOR_THREADS
from svycausal.parallel import thread_count

MISSING = "with missing values"
OUTSIDE = "outside the subset"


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
    levels_only: tuple[Variable, ...] = ()  # those of `extra` that just sort rows into groups
    compare: Compare = None
    leading: tuple[Hashable, ...] = ()  # of all the levels: the base, and any focal one
    keep_other_levels: bool = False
    takes_survival: bool = False
    unimputable: tuple[Variable, ...] = ()  # those that must be the same in every imputation
    outcome_in_first_only: bool = False  # then it is blank elsewhere, and may be missing
    selection: Variable | None = None  # marks the only rows that need what is not in `extra`
    corrected_level: Hashable = None  # the one group that needs the selection's covariates

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys([*self.formula.outcomes, *self.predictors]))

    @property
    def quantities(self) -> list[Variable]:
        """The variables, less the plain columns that only sort the rows into groups."""
        crossed = [each for cells in self.crossings for each in cells]
        grouping = [self.formula.group, *self.levels_only, *crossed]
        if not self.formula.outcomes:
            grouping += self.extra
        return [v for v in self.variables if v not in grouping or not isinstance(v.node, Name)]

    @property
    def predictors(self) -> list[Variable]:
        """The group, the covariates and the extra variables."""
        formula = self.formula
        group = [formula.group] if formula.group else []
        return list(dict.fromkeys([*group, *formula.covariates.variables, *self.extra]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """The rows that an analysis uses, with each variable's values on those rows.

    `rows` are positions in the survey's data. `dropped` counts the other rows by their reason, and
    `missing` counts the missing values by column.
    """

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
        """The compared groups, for a formula that has them."""
        assert self.compared is not None
        return self.compared

    @property
    def threads(self) -> int:
        """The threads that one large fit may use."""
        return thread_count(self.n_jobs) if len(self) >= FEWEST_ROWS_FOR_THREADS else 1

    @property
    def full_weights(self) -> Weights:
        """The weights of the full sample, in the form that a replicate's have."""
        return Weights(self.weights)

    @property
    def expressions(self) -> frozenset[str]:
        """The variables that are no plain columns, as the user typed them."""
        return frozenset(v.label for v in self.values if not isinstance(v.node, Name))

    @property
    def ranges(self) -> dict[str, Ranges]:
        """The groups' ranges, for each variable that the formula cuts by quantile."""
        return {
            variable.label: value.ranges
            for variable, value in self.values.items()
            if isinstance(value, Factor) and value.ranges
        }

    @property
    def codebook(self) -> Codebook:
        return self.survey.codebook.extended(self.expressions, self.ranges)

    def model(self, terms: Terms, *, centred: bool = False) -> Model:
        """Return the model of these terms, which is cached while their values stay the same."""
        values = [self.values[variable] for variable in terms.variables]
        built = self._models.get((terms, centred))
        if built is None or any(old is not new for old, new in zip(built.values, values)):
            check_covariates(terms, self.values, len(self))
            model = build_model(terms, self.values, len(self), centred=centred)
            built = BuiltModel(values, model)
            self._models[terms, centred] = built
        return built.model

    def covariate_model(self, terms: Terms, *, centred: bool = False) -> Model:
        """Return the model of these covariates. Refuse one made from the group."""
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
        """Tell whether a column of the data is constant within each compared group."""
        codes = as_factor(Evaluator(self.survey.data, self.rows)(column_variable(column))).codes
        return all(np.ptp(codes[mask]) == 0 for mask in self.groups.masks)

    def model_with_group(self) -> Model:
        """Return the model with the first group's indicator after the intercept."""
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
        """Return the outcome, and refuse a formula that has several."""
        self.refuse_several_outcomes()
        return self.outcomes(binary)[0]

    def refuse_several_outcomes(self) -> None:
        if len(self.formula.outcomes) > 1:
            raise SvyCausalError(
                "This method takes one outcome. Run it for each, and join them with svy_table."
            )

    def follow_up(self) -> FollowUp:
        """Return the times and events of a survival outcome, which must be the only one."""
        variable, *others = self.formula.outcomes
        if others:
            raise SvyCausalError(
                "Surv() must be the only outcome. Run the others apart, and use svy_joint."
            )
        return read_follow_up(variable.label, self.values[variable])

    def is_one_unit(self, members: Array) -> bool:
        """Tell whether these rows of the sample are one row, or lie in one PSU."""
        if members.dtype == bool and members.any():
            # The first and last usually differ, which spares gathering them all.
            ends = [members.argmax(), len(members) - 1 - members[::-1].argmax()]
            if not self.survey.is_one_unit(self.rows[ends]):
                return False
        return self.survey.is_one_unit(self.rows[members])

    def covariance(self, estimate: Estimate, refit: Refit | None = None) -> Array:
        """Return an estimate's design-based covariance.

        It is for a stage that chooses a model by tests. A result's covariance comes from the
        pipeline.
        """
        statistic = Statistic(estimate, self.rows, refit)
        deviations, _ = design_deviations(self.survey, [statistic], self.n_jobs)[0]
        return deviations.covariance()


@dataclass(frozen=True, eq=False, kw_only=True)
class Screening:
    """Which of the domain's rows an analysis keeps. Each array is a mask of the domain's rows."""

    weighted: Array  # the rows with a positive weight
    studied: Array  # of those, the ones that are not at a level which compare= leaves out
    kept: Array  # of those, the complete ones
    gaps: dict[Variable, Array]  # the studied rows that lack each variable
    lacks_outcome: Array
    levels: list[int]  # the codes of the compared levels of the group


def build_sample(
    survey: Survey,
    inputs: Inputs,
    n_jobs: int | None = None,
    read: Reader | None = None,
) -> Sample:
    """Evaluate every variable in the domain, and keep the complete rows that have weight."""
    formula = inputs.formula
    weights = survey.domain_weights
    weighted = weights > 0
    notices: list[Notice] = []
    evaluate = survey.evaluator(read, notices=notices)
    needed_in: dict[Variable, Array] = {}
    if inputs.selection is None:
        values = {variable: evaluate(variable) for variable in inputs.variables}
    else:
        values, needed_in = _values_under_selection(survey, inputs, evaluate, read, notices)
    _refuse_misplaced_survival(values, inputs)
    group = as_factor(values[formula.group]) if formula.group else None
    if inputs.outcome_in_first_only and group is not None:
        values |= _outcomes_blanked_outside_first_group(values, inputs, group, weighted)
    screening = _screen_rows(values, inputs, group, weighted, needed_in)
    dropped = _count_dropped(screening, len(survey.data))
    missing = _count_missing(screening.gaps, survey.data)
    if not screening.kept.any():
        raise SvyCausalError(
            f"No rows are left to analyse: {describe_dropped(dropped, missing)}. "
            "Widen the subset, or drop the variable that is missing."
        )

    groups = None
    losses = {"": _loss(weights, screening.studied, screening.kept)}
    if group is not None:
        groups = _compared_groups(inputs, group, screening)
        at_other_levels = int(weighted.sum() - screening.studied.sum())
        dropped[f"at other levels of {groups.name}"] = at_other_levels
        if dropped[MISSING]:
            for label, level in zip(groups.labels, screening.levels):
                losses[label] = _loss(weights, group.codes == level, screening.kept)
    if dropped[MISSING] and formula.group is None:
        covariates = [each for each in formula.covariates.variables if each not in needed_in]
        losses |= losses_by_level(inputs.crossings, covariates, values, weights, screening.kept)
    kept = np.flatnonzero(screening.kept)
    for variable, value in values.items():
        values[variable] = _compact_or_finite(
            variable, value if screening.kept.all() else take(value, kept)
        )
    rows = kept if survey.domain is None else survey.domain[kept]
    notices += left_out_of_imputation(survey, inputs.variables)
    notices += survey.labels.cautions_for(inputs.variables)
    notices += codes_used_as_numbers(survey.data, inputs.quantities, rows)
    return Sample(
        survey=survey,
        formula=formula,
        rows=rows,
        weights=survey.weights[rows],
        values=values,
        compared=groups,
        dropped=dropped,
        missing=missing,
        states=evaluate.states,
        notices=tuple(notices),
        losses=losses,
        lacks_outcome=screening.lacks_outcome,
        n_jobs=n_jobs,
    )


def _values_under_selection(
    survey: Survey, inputs: Inputs, evaluate: Evaluator, read: Reader | None, notices: list[Notice]
) -> tuple[dict[Variable, Value], dict[Variable, Array]]:
    """Return the values, and the selected rows for each variable that only they need.

    Such a variable is blank elsewhere, and takes its knots and scale from the selected alone.
    """
    assert inputs.selection is not None
    for_everyone = [*inputs.extra, *([inputs.formula.group] if inputs.formula.group else [])]
    values = {variable: evaluate(variable) for variable in for_everyone}
    indicator = values[inputs.selection]
    known = ~is_missing(indicator) & (survey.domain_weights > 0)
    selected = np.zeros(len(known), dtype=bool)
    mark = inputs.selection.label
    if known.any():
        answers = _compact_or_finite(inputs.selection, take(indicator, np.flatnonzero(known)))
        coded = read_outcome(mark, answers, binary=True)
        selected[known] = coded.values == 1
        mark = coded.coding or mark
    if not selected.any():
        raise SvyCausalError(
            f"{inputs.selection.label} selects no row, so there is no outcome to model. Check its "
            "coding and the subset."
        )
    weights = survey.weights.copy()
    weights[survey.domain_rows[~selected]] = 0
    among_selected = replace(survey, weights=weights).evaluator(read, notices=notices)
    others = [variable for variable in inputs.variables if variable not in values]
    values |= {variable: _blank(among_selected(variable), ~selected) for variable in others}
    for variable in set(inputs.formula.outcomes).intersection(others):
        _check_outcome_of_selected(variable, values[variable], selected, mark)
    needed_in = dict.fromkeys(others, selected)
    if inputs.formula.group:
        group = as_factor(values[inputs.formula.group])
        in_probits = np.isin(group.codes, group.codes[known & ~selected])
        if inputs.corrected_level is not None:
            in_probits &= group.codes == group.find(inputs.corrected_level)
        for variable in set(inputs.extra) - {inputs.selection}:
            is_shared = variable in inputs.formula.covariates.variables
            needed_in[variable] = in_probits | selected if is_shared else in_probits
    return values, needed_in


def _check_outcome_of_selected(outcome: Variable, value: Value, selected: Array, mark: str) -> None:
    """Refuse an outcome that suggests that the wrong rows were selected."""
    advice = f"Check who is selected ({mark}), or give a condition: selection='wage > 0 ~ kids'."
    if is_missing(value)[selected].all():
        raise SvyCausalError(f"No selected row has {outcome.label}. {advice}")
    if isinstance(value, np.ndarray) and np.isinf(value).any():
        raise SvyCausalError(f"{outcome.label} is infinite in some selected rows. {advice}")


def _refuse_misplaced_survival(values: Mapping[Variable, Value], inputs: Inputs) -> None:
    """Refuse Surv() anywhere but as the outcome of a method that takes one."""
    for variable, value in values.items():
        is_allowed = inputs.takes_survival and variable in inputs.formula.outcomes
        if isinstance(value, Survival) and not is_allowed:
            raise SvyCausalError(f"{variable.label} can only be the outcome of {TAKEN_BY}.")


def _screen_rows(
    values: Mapping[Variable, Value],
    inputs: Inputs,
    group: Factor | None,
    weighted: Array,
    needed_in: Mapping[Variable, Array],
) -> Screening:
    """Find the weighted rows that have every variable they need, at a level that is studied."""
    formula = inputs.formula
    gaps = {variable: is_missing(value) & weighted for variable, value in values.items()}
    gaps |= {variable: gaps[variable] & rows for variable, rows in needed_in.items()}
    if inputs.outcome_in_first_only and group is not None:
        gaps = {variable: gap for variable, gap in gaps.items() if variable not in formula.outcomes}
    lacks_outcome = _union([gaps[y] for y in formula.outcomes if y in gaps], len(weighted))
    kept = weighted & ~_union([gap for gap in gaps.values() if gap.any()], len(weighted))
    studied = weighted
    levels = []
    if group is not None and kept.any():
        levels = compared_levels(formula, group, kept, inputs.compare, inputs.leading)
        if inputs.compare != "all" and inputs.compare and not inputs.keep_other_levels:
            # A level that was not asked for is no loss, whatever it lacks.
            is_compared = np.isin(range(len(group.levels)), levels)
            studied = weighted & group.per_row(is_compared, True)
            kept &= studied
            gaps = {variable: gap & studied for variable, gap in gaps.items()}
    return Screening(
        weighted=weighted,
        studied=studied,
        kept=kept,
        gaps=gaps,
        lacks_outcome=lacks_outcome,
        levels=levels,
    )


def _outcomes_blanked_outside_first_group(
    values: Mapping[Variable, Value], inputs: Inputs, group: Factor, weighted: Array
) -> dict[Variable, Value]:
    """Return the outcomes, made missing outside the first of the compared groups."""
    has_group = weighted & (group.codes >= 0)
    if not has_group.any():
        return {}
    first = compared_levels(inputs.formula, group, has_group, inputs.compare)[0]
    return {y: _blank(values[y], group.codes != first) for y in inputs.formula.outcomes}


def _count_dropped(screening: Screening, rows_in_data: int) -> dict[str, int]:
    """Count the rows that the subset, zero weights and missing values leave out."""
    return {
        OUTSIDE: rows_in_data - len(screening.weighted),
        "with zero weight": int((~screening.weighted).sum()),
        MISSING: int(screening.studied.sum() - screening.kept.sum()),
    }


def _compared_groups(inputs: Inputs, group: Factor, screening: Screening) -> Groups:
    """Return the compared levels of the group variable, on the rows that are kept."""
    assert inputs.formula.group is not None
    codes = group.codes[screening.kept]
    return Groups(
        name=inputs.formula.group.label,
        levels=tuple(group.labels[level] for level in screening.levels),
        masks=tuple(codes == level for level in screening.levels),
        base=0 if inputs.compare == "all" else 1,
        factor=Factor(codes, group.levels).compact(),
    )


def _loss(weights: Array, members: Array, kept: Array) -> Loss:
    """Split the weight of `members` into what is lost and what is kept."""
    return Loss(lost=float(weights @ (members & ~kept)), kept=float(weights @ (members & kept)))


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
        or inputs.selection is not None
        or any(imputation.varies(variable.columns) for variable in inputs.predictors)
    ):
        return None
    weighted = survey.domain_weights > 0
    evaluate = survey.evaluator(read, notices=[])
    outcomes = {variable: evaluate(variable) for variable in inputs.formula.outcomes}
    gaps = _union([is_missing(value) & weighted for value in outcomes.values()], evaluate.size)
    if not np.array_equal(gaps, first.lacks_outcome):
        return None
    kept = first.rows if survey.domain is None else np.searchsorted(survey.domain, first.rows)
    outcomes = {y: _compact_or_finite(y, take(value, kept)) for y, value in outcomes.items()}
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


def _union(masks: list[Array], size: int) -> Array:
    """Return the mask of the rows that are in any of these masks."""
    return reduce(np.logical_or, masks, np.zeros(size, dtype=bool))


def left_out_of_imputation(
    survey: Survey, variables: Sequence[Variable], beside: Sequence[Variable] | None = None
) -> list[Notice]:
    """Warn of `variables` that the imputation's model lacked, if any of them was imputed.

    With `beside`, it is those that must have been imputed, as the analysis's are for `by=`.
    """
    beside = variables if beside is None else beside
    imputation = survey.imputation
    used = {name for variable in beside for name in variable.columns}
    calls = () if imputation is None else imputation.modelled
    known_by_call = [call.known for call in calls if not call.imputed.isdisjoint(used)]
    if not known_by_call:
        return []
    known = frozenset.intersection(*known_by_call) | survey.design_columns
    names = dict.fromkeys(name for variable in variables for name in variable.columns)
    left_out = [name for name in names if name in survey.data.columns and name not in known]
    if not left_out:
        return []
    cause = (
        "The imputation left out {columns}, so the imputed values ignore it and "
        "estimates can be biased."
    )
    return [warning(cause, "Add it to the formula of impute().", columns=left_out)]


def describe_dropped(dropped: Mapping[str, float], missing: Mapping[str, float]) -> str:
    """Say how many rows left for each reason, and which columns had missing values."""
    by_column = listing((f"{name} {count:,.0f}" for name, count in missing.items()), 20)
    return "; ".join(
        f"{count:,.0f} {reason}" + (f" ({by_column})" if reason == MISSING else "")
        for reason, count in dropped.items()
        if count
    )


def _count_missing(gaps: Mapping[Variable, Array], frame: pd.DataFrame) -> dict[str, int]:
    """Count the missing values under the column that causes them, or else under the variable."""
    missing: dict[str, Array] = {}
    for variable, gap in gaps.items():
        if gap.any():
            columns = [name for name in variable.columns if name in frame.columns]
            name = variable.label
            if len(columns) == 1 and find_column(frame, columns[0]).hasnans:
                name = columns[0]
            missing[name] = missing[name] | gap if name in missing else gap
    return {name: int(gap.sum()) for name, gap in missing.items()}


def _compact_or_finite(variable: Variable, value: Value) -> Value:
    """Return a factor without its unused levels, or numbers that are checked to be finite."""
    if not isinstance(value, Factor):
        return checked_finite(variable.label, value)
    if (value.codes >= 0).all():
        return value.compact()
    return value.with_levels([value.levels[k] for k in value.used()])


def _blank(value: Value, rows: Array) -> Value:
    """Return the value with these rows made missing."""
    if isinstance(value, Factor):
        return replace(value, codes=np.where(rows, -1, value.codes))
    if isinstance(value, Basis):
        return replace(value, columns=np.where(rows[:, None], np.nan, value.columns))
    return np.where(rows, np.nan, value)
