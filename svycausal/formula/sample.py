"""The analysis sample: the rows that a method uses, and why the others left."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, counted, listing
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.learned import State
from svycausal.formula.model import Model, build_model, check_covariates
from svycausal.formula.syntax import Node, Variable
from svycausal.formula.terms import Formula, Terms
from svycausal.formula.values import (
    Basis,
    Factor,
    Value,
    as_factor,
    as_numbers,
    find_column,
    is_missing,
    not_numeric,
    take,
)
from svycausal.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Groups:
    """Who is compared with whom. `first` and `second` are masks over the sample's rows."""

    name: str
    first_label: str
    second_label: str
    first: Array
    second: Array
    factor: Factor

    @property
    def masks(self) -> tuple[Array, Array]:
        return self.first, self.second

    @property
    def labels(self) -> tuple[str, str]:
        return f"{self.name} = {self.first_label}", f"{self.name} = {self.second_label}"

    @property
    def indicator_name(self) -> str:
        """What a regression calls the first group's dummy."""
        plain = (self.first_label, self.second_label) == ("1", "0")
        return self.name if plain else f"{self.name}[{self.first_label}]"

    @property
    def contrast(self) -> str:
        return " minus ".join(self.labels)


@dataclass(frozen=True, eq=False)
class Outcome:
    """An outcome's numbers. `coding` says which level is 1, where it was recoded."""

    name: str
    values: Array
    binary: bool
    coding: str = ""


@dataclass(frozen=True, eq=False)
class Sample:
    """`rows` are positions in the design's data; `values` hold each variable on those rows."""

    rows: Array
    weights: Array
    values: dict[Variable, Value]
    groups: Groups | None
    dropped: dict[str, int]
    missing: dict[str, int]
    states: dict[Node, State]

    def __len__(self) -> int:
        return len(self.rows)

    def model(self, terms: Terms, *, centred: bool = False) -> Model:
        check_covariates(terms, self.values, len(self))
        return build_model(terms, self.values, len(self), centred=centred)

    def factor(self, variable: Variable) -> Factor:
        return as_factor(self.values[variable])

    def sort_keys(self, variable: Variable, rows: Array) -> list[Array]:
        value = take(self.values[variable], rows)
        if isinstance(value, Basis):
            return list(value.columns.round(9).T)
        return [value.codes if isinstance(value, Factor) else value]

    def numbers(self, variable: Variable) -> Array:
        return as_numbers(self.values[variable], variable.label)

    def outcome(self, variable: Variable, binary: bool | None = None) -> Outcome:
        """Numbers, or 0/1 for two levels. `binary` demands the latter, or leaves numbers be."""
        value, name = self.values[variable], variable.label
        if isinstance(value, Basis):
            raise SvyCausalError(f"The outcome {name} has several columns. List outcomes with +.")
        if isinstance(value, np.ndarray):
            known = value[~np.isnan(value)]
            if ((known == 0) | (known == 1)).all():
                return Outcome(name, value, True)
            one_two = known.min() == 1 and known.max() == 2 and (known == known.round()).all()
            if binary is False or (binary is None and not one_two):
                return Outcome(name, value, False)
        factor = as_factor(value)
        if len(factor.levels) == 2 and not (binary is False and factor.mostly_numbers()):
            coding = f"{name} counts {factor.labels[1]} as 1 and {factor.labels[0]} as 0"
            return Outcome(name, factor.per_row([0, 1]), True, coding)
        if not binary and factor.mostly_numbers():
            if not any(isinstance(level, str) for level in factor.levels):
                return Outcome(name, self.numbers(variable), False)
            raise SvyCausalError(not_numeric(factor, name))
        raise SvyCausalError(
            f"The outcome {name} must {'' if binary else 'be numeric or '}have two levels, but has "
            f"{len(factor.levels):,}: {listing(factor.labels)}. Remove the others with "
            "design.subset(...), or write the outcome as a condition."
        )


def build_sample(
    frame: pd.DataFrame,
    weights: Array,
    domain: Array | None,
    formula: Formula,
    extra: Sequence[Variable] = (),
    *,
    compare: Any = None,
    keep_other_levels: bool = False,
    outcome_in_first_only: bool = False,
) -> Sample:
    """Evaluate every variable in the domain, and keep the complete rows that have weight.

    With `outcome_in_first_only`, outcomes are kept for the first group alone, and may be missing.
    """
    weighted = (weights if domain is None else weights[domain]) > 0
    evaluate = Evaluator(frame, domain, weighted=weighted)
    group = [formula.group] if formula.group else []
    variables = dict.fromkeys([*formula.outcomes, *group, *formula.covariates.variables, *extra])
    values = {variable: evaluate(variable) for variable in variables}
    gaps = {variable: is_missing(value) & weighted for variable, value in values.items()}
    if outcome_in_first_only and formula.group is not None:
        known = weighted & ~gaps[formula.group]
        observed = _observed(formula, as_factor(values[formula.group]), known, compare)
        values.update({y: _blank(values[y], ~observed) for y in formula.outcomes})
        gaps = {variable: gap for variable, gap in gaps.items() if variable not in formula.outcomes}
    missing = _by_column(gaps, frame)
    keep = weighted.copy()
    for gap in missing.values():
        keep &= ~gap
    dropped = {
        "outside the subset": len(frame) - evaluate.size,
        "with zero weight": int((~weighted).sum()),
        "with missing values": int(weighted.sum() - keep.sum()),
    }
    counts = {name: int(gap.sum()) for name, gap in missing.items()}
    if not keep.any():
        raise SvyCausalError(
            f"No rows are left to analyse: {describe_dropped(dropped, counts)}. "
            "Widen the subset, or drop the variable that is missing."
        )
    if formula.group is not None:
        factor = as_factor(values[formula.group])
        pair = _compared_levels(formula, factor, keep, compare)
        if not keep_other_levels:
            compared = (factor.codes == pair[0]) | (factor.codes == pair[1])
            dropped[f"at other levels of {formula.group.label}"] = int((keep & ~compared).sum())
            keep &= compared
    kept = np.flatnonzero(keep)
    for variable, value in values.items():
        values[variable] = _finished(variable, value if keep.all() else take(value, kept))
    groups = None
    if formula.group is not None:
        codes, labels = factor.codes[kept], factor.labels
        masks = codes == pair[0], codes == pair[1]
        own = Factor(codes, factor.levels).compact()
        groups = Groups(formula.group.label, labels[pair[0]], labels[pair[1]], *masks, own)
    rows = kept if domain is None else domain[kept]
    return Sample(rows, weights[rows], values, groups, dropped, counts, evaluate.states)


def describe_dropped(dropped: Mapping[str, int], missing: Mapping[str, int]) -> str:
    by_column = listing((f"{name} {count:,}" for name, count in missing.items()), 20)
    return "; ".join(
        f"{count:,} {reason}" + (f" ({by_column})" if reason == "with missing values" else "")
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
    if isinstance(value, Factor):
        present = value.codes >= 0
        if present.all():
            return value.compact()
        return value.with_levels([value.levels[k] for k in np.unique(value.codes[present])])
    return checked_finite(variable, value)


def checked_finite(variable: Variable, value: Value) -> Value:
    if isinstance(value, Factor):
        return value
    infinite = np.isinf(value.columns).any(axis=1) if isinstance(value, Basis) else np.isinf(value)
    if infinite.any():
        raise SvyCausalError(
            f"{variable.label} is infinite in {counted(infinite.sum(), 'row')}, as "
            "after the log of zero or a division by zero. Remove those "
            "rows with design.subset(...), or recode them."
        )
    return value


def _blank(value: Value, rows: Array) -> Value:
    if isinstance(value, Factor):
        return replace(value, codes=np.where(rows, -1, value.codes))
    return value if isinstance(value, Basis) else np.where(rows, np.nan, value)


def _observed(formula: Formula, factor: Factor, known: Array, compare: Any) -> Array:
    if not known.any():
        return known
    return factor.codes == _compared_levels(formula, factor, known, compare)[0]


def _compared_levels(
    formula: Formula, factor: Factor, keep: Array, compare: Any
) -> tuple[int, int]:
    assert formula.group is not None
    name, labels = formula.group.label, factor.labels
    present = np.flatnonzero(np.bincount(factor.codes[keep], minlength=len(labels)))
    shown = listing(labels[k] for k in present)
    if compare is None:
        if len(present) == 2:
            return int(present[1]), int(present[0])
        if len(present) == 1:
            raise SvyCausalError(
                f"Every row left has {name} = {shown}, so one group is empty. Check the subset, "
                "and whether a variable is missing for the whole of the other group."
            )
        terms, hint = formula.covariates.labels, ""
        if len(terms) == 1 and len(present) > 12:
            outcomes = " + ".join(outcome.label for outcome in formula.outcomes)
            hint = f" If {terms[0]} is the group, write '{outcomes} ~ {terms[0]} | {name}'."
        raise SvyCausalError(
            f"The group {name} has {len(present):,} levels: {shown}. Name two with "
            f"compare=(first, second), or remove the others with design.subset(...).{hint}"
        )
    if not isinstance(compare, tuple | list) or len(compare) != 2:
        raise SvyCausalError(f"compare={compare!r} must be two levels of {name}: {shown}.")
    first, second = (factor.position(level, name) for level in compare)
    if first == second:
        raise SvyCausalError(f"compare={compare!r} names one level of {name} twice.")
    for level in (first, second):
        if level not in present:
            raise SvyCausalError(
                f"No row left has {name} = {labels[level]}, so that group is empty. The levels "
                f"left are {shown}. Check the subset and the missing values."
            )
    return first, second
