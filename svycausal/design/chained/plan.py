"""From the user's arguments to the steps of a chain. All bad input is refused here."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from svycausal.design.chained.clusters import find_clusters
from svycausal.design.chained.formula import ImputationFormula
from svycausal.design.chained.items import Item, checked_methods, is_identifier, read_item
from svycausal.design.chained.models import Model
from svycausal.design.chained.predictors import Predictors
from svycausal.design.chained.skips import Skip, items_behind, read_skips, warn_of_skips
from svycausal.design.survey import Survey
from svycausal.errors import SvyCausalError, counted, listing, warn
from svycausal.formula.cells import cross_classify
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.model import check_covariates
from svycausal.formula.syntax import Name, Variable, column_variable
from svycausal.formula.terms import Terms
from svycausal.formula.values import Factor, checked_finite, is_missing, take
from svycausal.numerics.arrays import Array, combine_codes
from svycausal.numerics.mixed import Clusters


class Request(NamedTuple):
    """What the user asked of `impute`. `method` and `where` are not yet checked."""

    formula: ImputationFormula
    by: Sequence[Variable]
    clusters: Sequence[Variable]
    method: object
    where: object


class FollowUpItem(NamedTuple):
    """An item behind a filter: its condition, and a mask of the rows that must have been asked."""

    condition: Variable
    answered: Array


@dataclass(frozen=True, eq=False)
class Step:
    """The imputation of one column in one group.

    Attributes
    ----------
    donors, gaps
        The positions of the rows that the model is fitted to, and of those that may need a value.
    predictors
        A mask of those that this column's model has.
    cells
        A mask of the predictors of the factors that it interacts with.
    condition
        Under which the column was asked, if not of everyone.
    follow_ups
        The items for which this column is a filter.
    given_answers
        For a filter, the second step for the rows that answered an item behind it.
    """

    item: Item
    donors: Array
    gaps: Array
    predictors: Array
    cells: Array
    condition: Variable | None
    follow_ups: Sequence[FollowUpItem]
    given_answers: Step | None = None

    def new_model(self, clusters: Clusters) -> Model:
        return self.item.new_model(self.donors, clusters)


@dataclass(frozen=True, eq=False)
class Group:
    """The rows that are imputed together, as positions among the rows under study.

    The `steps` are in the first pass's order. Later passes end with the outcomes, so that these
    follow their own model, with its curves and products, where a covariate was missing too.
    """

    positions: Array
    values: Mapping[str, Array | Factor]
    x: Array  # predictors x rows
    clusters: Clusters
    steps: Sequence[Step]
    later_order: Sequence[str]


@dataclass(frozen=True, eq=False)
class Plan:
    """All that the chains on one version of the data need. `rows` are those under study."""

    rows: Array
    items: Mapping[str, Item]
    predictors: Predictors
    groups: Sequence[Group]
    cluster_description: str

    @property
    def incomplete(self) -> list[Item]:
        """The items that are imputed, in the formula's order."""
        names = {step.item.name for group in self.groups for step in group.steps}
        return [item for item in self.items.values() if item.name in names]


def make_plan(survey: Survey, request: Request, *, warns: bool) -> Plan:
    """Check the request on one version of the data, and lay out its imputation."""
    rows = survey.active_rows
    evaluate = Evaluator(
        survey.data, rows, weights=survey.weights[rows], notices=None if warns else []
    )
    formula = _without_identifiers(survey, request.formula, warns)
    items = _read_items(formula, request.method, evaluate)
    skips = read_skips(request.where, items, evaluate, warns=warns)
    predictors = Predictors.of(formula, skips, evaluate)
    items = {name: item.within_limit(predictors.width) for name, item in items.items()}
    filters = [name for skip in skips.values() for name in skip.filters]
    values = _read_columns(filters, evaluate) | {name: item.value for name, item in items.items()}
    clusters = find_clusters(survey, rows, request.clusters, evaluate)
    items = {name: item.in_clusters(clusters.codes) for name, item in items.items()}
    x = predictors.matrix(values, survey.weights[rows])

    gaps = _fillable_gaps(items, skips)
    outcomes = {name for outcome in formula.outcomes for name in outcome.columns}
    cells = {name: predictors.cells_for(name, formula, evaluate) for name in items}
    groups = []
    for place, positions in _group_positions(request.by, evaluate).items():
        codes, count = combine_codes([clusters.codes[positions]])
        group = Group(
            positions=positions,
            values={name: _take(value, positions) for name, value in values.items()},
            x=x[:, positions],
            clusters=Clusters(codes, count),
            steps=_steps(items, skips, gaps, cells, predictors, positions, place),
            later_order=_visiting_order(gaps, skips, last=outcomes),
        )
        groups.append(group)
    if warns and survey.stages is None and not (request.clusters or clusters.description):
        warn(
            "The replicate weights show no clusters, so the imputation has none. If the sample was "
            "drawn in clusters, name their column with clusters=, or standard errors will be too "
            "small."
        )
    if warns:
        warn_of_skips(items, skips, values)
    return Plan(rows, items, predictors, groups, clusters.description)


def _take(value: Array | Factor, positions: Array) -> Array | Factor:
    part = take(value, positions)
    assert isinstance(part, np.ndarray | Factor)
    return part


def _read_columns(names: Sequence[str], evaluate: Evaluator) -> dict[str, Array | Factor]:
    columns = {}
    for name in names:
        value = evaluate(column_variable(name))
        assert isinstance(value, np.ndarray | Factor)
        columns[name] = value
    return columns


def _without_identifiers(
    survey: Survey, formula: ImputationFormula, warns: bool
) -> ImputationFormula:
    """Refuse a column that numbers the rows, or leave it out if '.' brought it in."""
    names = [variable.label for variable in formula.variables if isinstance(variable.node, Name)]
    whole_columns = _read_columns(names, Evaluator(survey.data))
    identifiers = [name for name, value in whole_columns.items() if is_identifier(name, value)]
    if not identifiers:
        return formula
    cause = f"{listing(identifiers)} has another whole number in every row, like an identifier."
    if not formula.has_dot:
        raise SvyCausalError(
            f"{cause} Drop it from the formula. If it is a measurement, write it inside I()."
        )
    if warns:
        warn(f"{cause} It was left out of the imputation.")
    dropped = {column_variable(name) for name in identifiers}
    variables = tuple(variable for variable in formula.variables if variable not in dropped)
    return replace(
        formula,
        variables=variables,
        interactions=tuple(term for term in formula.interactions if dropped.isdisjoint(term)),
        outcomes=tuple(outcome for outcome in formula.outcomes if outcome not in dropped),
    )


def _read_items(formula: ImputationFormula, method: object, evaluate: Evaluator) -> dict[str, Item]:
    """Return each column that the formula uses, after checking the variables made from it."""
    values = {
        variable: checked_finite(variable.label, evaluate(variable))
        for variable in formula.variables
    }
    in_data = set(map(str, evaluate.frame.columns))
    columns_by_variable = {
        variable: [name for name in variable.columns if name in in_data] for variable in values
    }
    names = list(dict.fromkeys(name for used in columns_by_variable.values() for name in used))
    methods = checked_methods(method, names)
    items = {}
    for name in names:
        alone = [variable for variable, used in columns_by_variable.items() if used == [name]]
        items[name] = read_item(name, alone, methods.get(name), evaluate)
        checked_finite(name, items[name].value)
    check_covariates(Terms(tuple((variable,) for variable in values)), values, evaluate.size)
    for variable, used in columns_by_variable.items():
        has_columns = ~np.any([items[name].missing for name in used], axis=0)
        if lost := np.count_nonzero(is_missing(values[variable]) & has_columns):
            raise SvyCausalError(
                f"{variable.label} and {listing(used)} are missing in different rows ({lost:,} "
                "differ). Make it a column with design.assign(...), and impute that."
            )
    return items


def _group_positions(by: Sequence[Variable], evaluate: Evaluator) -> dict[str, Array]:
    """Return the rows of each group of `by`, under its words for a message, or all the rows."""
    if not by:
        return {"": np.arange(evaluate.size)}
    cells = cross_classify({variable: evaluate(variable) for variable in by})
    if outside := evaluate.size - sum(len(cell.rows) for cell in cells):
        raise SvyCausalError(
            f"by= is missing in {counted(outside, 'row')}. Leave them out with "
            "design.subset(...), or impute that variable in the formula instead."
        )
    return {f" where {cell.condition}": cell.rows for cell in cells}


def _steps(
    items: Mapping[str, Item],
    skips: Mapping[str, Skip],
    gaps: Mapping[str, Array],
    cells: Mapping[str, Array],
    predictors: Predictors,
    positions: Array,
    place: str,
) -> list[Step]:
    """Return a step for each item with gaps in one group, which `place` words for a message."""
    steps = []
    for name in _visiting_order(gaps, skips):
        item = items[name]
        skip = skips.get(name)
        if not gaps[name][positions].any():
            continue
        is_donor = ~item.missing if skip is None else skip.donors(item)
        if not is_donor[positions].any():
            asked = "" if skip is None else f" with {skip.condition.label}"
            advice = "Say who was asked with where=, or use other groups in by=."
            raise SvyCausalError(
                f"{name} is missing in every row{asked}{place}, so it has no donors. "
                + (advice if place else "Check the condition in where=.")
            )
        follow_ups = [
            FollowUpItem(later.condition, _shown_to_be_asked(later_name, items, skips)[positions])
            for later_name, later in skips.items()
            if name in later.filters and later.is_strict
        ]
        step = Step(
            item=replace(item, value=_take(item.value, positions)),
            donors=np.flatnonzero(is_donor[positions]),
            gaps=np.flatnonzero(gaps[name][positions]),
            # An imputed item would predict its filter exactly, and so hold it where it started.
            predictors=predictors.for_column(name, excluded=items_behind(name, skips)),
            cells=cells[name],
            condition=None if skip is None else skip.condition,
            follow_ups=follow_ups,
        )
        if behind := items_behind(name, skips):
            has_answer = ~np.all([items[later].missing[positions] for later in behind], axis=0)
            step = replace(step, given_answers=_given_answers(step, has_answer, predictors))
        steps.append(step)
    return steps


def _given_answers(step: Step, has_answer: Array, predictors: Predictors) -> Step | None:
    """Return a filter's step among the rows that answered an item behind it, which predicts it."""
    donors = step.donors[has_answer[step.donors]]
    gaps = step.gaps[has_answer[step.gaps]]
    if not (len(donors) and len(gaps)):
        return None
    all_predictors = predictors.for_column(step.item.name, excluded=())
    return replace(step, donors=donors, gaps=gaps, predictors=all_predictors)


def _fillable_gaps(items: Mapping[str, Item], skips: Mapping[str, Skip]) -> dict[str, Array]:
    """Return each item's mask of the gaps where it was asked, or where a filter is imputed."""
    gaps = {name: item.missing for name, item in items.items()}
    for name, skip in skips.items():  # filters come first
        may_be_asked = skip.asked == 1
        for column in skip.filters:
            if column in gaps:
                may_be_asked |= gaps[column]
        gaps[name] = gaps[name] & may_be_asked
    return gaps


def _shown_to_be_asked(name: str, items: Mapping[str, Item], skips: Mapping[str, Skip]) -> Array:
    """Return a mask of the rows that answered an item, or one that only its answer leads to."""
    behind = [later for later in items_behind(name, skips) if skips[later].is_strict]
    return np.any([skips[later].donors(items[later]) for later in (name, *behind)], axis=0)


def _visiting_order(
    gaps: Mapping[str, Array], skips: Mapping[str, Skip], last: Collection[str] = ()
) -> list[str]:
    """Return the items from the fewest gaps to the most, and then the `last`.

    An item with a skip comes straight after its filters.
    """
    filters = {name: set(skip.filters) & set(gaps) for name, skip in skips.items()}
    order: list[str] = []

    def visit(name: str) -> None:
        order.append(name)
        for later, needed in filters.items():
            if name in needed and later not in order and needed.issubset(order):
                visit(later)

    for name in sorted(gaps, key=lambda name: (name in last, np.count_nonzero(gaps[name]))):
        if not filters.get(name):
            visit(name)
    return order
