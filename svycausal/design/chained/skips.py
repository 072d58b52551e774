"""Items that not everyone was asked: `where=`, and the signs that it is needed."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from svycausal.design.chained.items import Item, refuse_unlisted
from svycausal.errors import SvyCausalError, counted, listing, warn
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import Variable, column_variable, spelt
from svycausal.formula.terms import parse_expression
from svycausal.formula.values import Factor, as_factor, is_missing, level_label
from svycausal.numerics.arrays import Array

MOSTLY_MISSING = 0.5
STRAY_ANSWERS = 0.02  # the share of answers that may break a skip, as slips do
BY_CHANCE = 1e-3  # the chance that gaps at random look like a skip, for one pair of columns
FEWEST_ROWS = 5  # of a skipped level
FEW_VALUES = 20  # of a number whose values are looked at one by one


@dataclass(frozen=True, eq=False)
class Skip:
    """The condition under which an item was asked, with the columns that it uses.

    Attributes
    ----------
    asked
        1, 0 or NaN for each row, as the data stands.
    is_strict
        Whether an answer shows that the item was asked. It does not where the others have a zero.
    """

    condition: Variable
    filters: tuple[str, ...]
    asked: Array
    is_strict: bool

    def donors(self, item: Item) -> Array:
        """Return the mask of the rows that were asked, and answered."""
        was_asked = self.asked != 0 if self.is_strict else self.asked == 1
        return was_asked & ~item.missing


def read_skips(
    where: object, items: Mapping[str, Item], evaluate: Evaluator, *, warns: bool
) -> dict[str, Skip]:
    """Check the user's `where=`, and return each item's skip, after those of its filters."""
    if where is None:
        return {}
    if not isinstance(where, Mapping) or not all(isinstance(text, str) for text in where.values()):
        raise SvyCausalError(
            "where= gives a condition for each column that not everyone was asked, as in "
            """where={"cigarettes": "smoker == 'yes'"}."""
        )
    refuse_unlisted("where", where, list(items))
    skips = {name: _read_skip(items[name], text, evaluate) for name, text in where.items()}
    try:
        order = list(
            TopologicalSorter({n: skip.filters for n, skip in skips.items()}).static_order()
        )
    except CycleError as error:
        raise SvyCausalError(
            f"In where=, whether {error.args[1][0]} was asked depends on its own answer. Give the "
            "condition on the earlier question alone."
        ) from None
    for name, skip in skips.items():
        unlisted = [column for column in skip.filters if column not in items]
        unknown = np.isnan(skip.asked) & items[name].missing
        blank = [c for c in unlisted if is_missing(evaluate(column_variable(c)))[unknown].any()]
        if blank and warns:
            warn(
                f"{name} stays missing where {listing(blank)} is missing, since it is not known "
                f"whether it was asked. To impute both, add {listing(blank)} to the formula."
            )
    return {name: skips[name] for name in order if name in skips}


def _read_skip(item: Item, text: str, evaluate: Evaluator) -> Skip:
    names = list(map(str, evaluate.frame.columns))
    condition = parse_expression(text, names)
    asked = evaluate.condition(condition)
    if not (asked == 1).any():
        raise SvyCausalError(
            f"No row meets {condition.label}, which where= gives for {item.name}. Check its "
            "values, or widen the subset."
        )
    answered = ~item.missing
    stray_count = np.count_nonzero(answered & (asked == 0))
    return Skip(
        condition=condition,
        filters=tuple(name for name in condition.columns if name in names),
        asked=asked,
        is_strict=bool(stray_count <= STRAY_ANSWERS * answered.sum()),
    )


def items_behind(name: str, skips: Mapping[str, Skip]) -> list[str]:
    """Return the items whose skips depend on this column, directly or through one another."""
    behind: list[str] = []
    for item, skip in skips.items():  # filters come first
        if not {name, *behind}.isdisjoint(skip.filters):
            behind.append(item)
    return behind


class _Gap(NamedTuple):
    """Some rows that all lack an item, in words, and the condition that leaves them out."""

    rows: Array
    description: str
    condition: str


def warn_of_skips(
    items: Mapping[str, Item], skips: Mapping[str, Skip], columns: Mapping[str, Array | Factor]
) -> None:
    """Warn of each item that a whole level or range of another column lacks, or most rows do."""
    factors = {name: as_factor(value) for name, value in columns.items()}
    numbers = {name for name, value in columns.items() if not isinstance(value, Factor)}
    for name, item in items.items():
        not_filters = {name, *items_behind(name, skips)}
        filters = {other: factor for other, factor in factors.items() if other not in not_filters}
        _warn_of_skip(item, skips.get(name), filters, numbers)


def _warn_of_skip(
    item: Item, skip: Skip | None, filters: Mapping[str, Factor], numbers: Collection[str]
) -> None:
    """Warn of the largest gap that one of the possible `filters` explains. Some are `numbers`."""
    asked = np.ones(len(item.missing), dtype=bool) if skip is None else skip.asked == 1
    missing = item.missing[asked]
    if not missing.any():
        return
    gaps = []
    for name, factor in filters.items():
        is_range = name in numbers and len(factor.levels) > FEW_VALUES
        find_gap = _gap_at_ends if is_range else _gap_at_levels
        gap = find_gap(spelt(column_variable(name)), factor.codes[asked], factor.levels, missing)
        if gap is not None:
            gaps.append(gap)
    if gaps:
        gap = max(gaps, key=lambda gap: gap.rows.sum())
        condition = gap.condition if skip is None else f"({skip.condition.label}) & {gap.condition}"
        warn(
            f"{item.name} is missing in {_all_of(missing[gap.rows])} where {gap.description}, as "
            "if they were never asked, and yet it is imputed there. To confine it to those who "
            f"were asked, use where={{{item.name!r}: {condition!r}}}."
        )
    elif missing.mean() > MOSTLY_MISSING:
        warn(
            f"{item.name} is missing in {missing.mean():.0%} of the rows. If it was not asked of "
            "everyone, say who was asked with where=."
        )


def _all_of(missing: Array) -> str:
    quantity = "all" if missing.all() else "nearly all"
    return f"{quantity} {counted(len(missing), 'row')}"


def _is_beyond_chance(rows: Array, codes: Array, missing: Array, comparisons: int) -> bool:
    """Tell whether gaps at the other rows' rate would hardly ever fill these `rows`."""
    others = missing[~rows & (codes >= 0)]
    if not len(others) or rows.sum() < FEWEST_ROWS:
        return False
    rate = (others.sum() + 1) / (len(others) + 2)
    return bool(comparisons * rate ** rows.sum() < BY_CHANCE)


def _gap_at_levels(
    name: str, codes: Array, levels: Sequence[object], missing: Array
) -> _Gap | None:
    """Return the levels of a column at which an item is always missing, or nearly so."""
    counts = np.bincount(codes + 1)[1:]
    answers = np.bincount(codes + 1, ~missing)[1:]
    empty = np.flatnonzero((counts > 0) & (answers <= STRAY_ANSWERS * counts))
    skipped = [
        k for k in empty.tolist() if _is_beyond_chance(codes == k, codes, missing, len(counts))
    ]
    if not skipped:
        return None
    labels = [level_label(levels[code]) for code in skipped]
    literals = [_literal(levels[code]) for code in skipped]
    return _Gap(
        np.isin(codes, skipped),
        f"{name} is {' or '.join(labels)}",
        " & ".join(f"{name} != {literal}" for literal in literals),
    )


def _gap_at_ends(name: str, codes: Array, levels: Sequence[object], missing: Array) -> _Gap | None:
    """Return the lowest or highest values of a number, if an item is missing at all of them."""
    answered = codes[~missing & (codes >= 0)]
    if not len(answered):
        return None
    lowest = level_label(levels[answered.min()])
    highest = level_label(levels[answered.max()])
    ends = [
        _Gap((codes >= 0) & (codes < answered.min()), f"{name} < {lowest}", f"{name} >= {lowest}"),
        _Gap(codes > answered.max(), f"{name} > {highest}", f"{name} <= {highest}"),
    ]
    # Gaps that depend on a number are commonest at its ends, so a skip must be a long run.
    shortest = max(30, 0.02 * len(codes))
    ends = [
        end
        for end in ends
        if end.rows.sum() >= shortest and _is_beyond_chance(end.rows, codes, missing, 2)
    ]
    if not ends:
        return None
    return _Gap(
        np.any([end.rows for end in ends], axis=0),
        " or ".join(end.description for end in ends),
        " & ".join(end.condition for end in ends),
    )


def _literal(level: object) -> str:
    """Return a level as a condition writes it: a number in full, and anything else quoted."""
    if isinstance(level, int | float):
        return repr(level).removesuffix(".0")
    return repr(level_label(level))
