"""Splitting rows by the levels of some variables."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from svycausal.formula.evaluate import Reader
from svycausal.formula.syntax import Variable
from svycausal.formula.values import (
    Factor,
    Value,
    as_factor,
    find_column,
    level_label,
    read_column,
    take,
)
from svycausal.numerics.arrays import Array, combine_codes, split_rows


@dataclass(frozen=True, eq=False)
class CrossedCell:
    """The rows that have one level of each variable."""

    levels: Mapping[str, Hashable]
    rows: Array

    @property
    def key(self) -> Hashable:
        """The level, or a tuple of them, as in pandas."""
        levels = tuple(
            int(level) if isinstance(level, float) and level.is_integer() else level
            for level in self.levels.values()
        )
        return levels if len(levels) > 1 else levels[0]

    @property
    def label(self) -> str:
        """The cell as a row's label writes it, such as `sex[F]:race[2]`."""
        return ":".join(f"{name}[{level_label(level)}]" for name, level in self.levels.items())

    @property
    def condition(self) -> str:
        """The cell as a message writes it, such as `sex = F & race = 2`."""
        return " & ".join(f"{name} = {level_label(level)}" for name, level in self.levels.items())


def cross_classify(values: Mapping[Variable, Value]) -> list[CrossedCell]:
    """Return the cells that occur, with the last variable running fastest.

    A row with a missing value is in no cell.
    """
    factors = {variable.label: as_factor(value) for variable, value in values.items()}
    complete = np.flatnonzero(np.all([factor.codes >= 0 for factor in factors.values()], axis=0))
    if not len(complete):
        return []
    members = split_rows(*combine_codes([factor.codes[complete] for factor in factors.values()]))
    cells = []
    for positions in members:
        rows = complete[positions]
        levels = {name: factor.levels[factor.codes[rows[0]]] for name, factor in factors.items()}
        cells.append(CrossedCell(levels, rows))
    return cells


def readers_by_cell(frame: pd.DataFrame, members: Sequence[Array]) -> list[Reader]:
    """Return a reader of the frame's columns for each of some disjoint sets of rows.

    A column is read once and sorted by cell in one pass, which is far quicker than a gather for
    each cell.
    """
    ends = np.cumsum([len(rows) for rows in members])
    row_count = ends[-1]
    destinations = np.full(len(frame), row_count)  # rows in no cell share a spare last place
    destinations[np.concatenate(members)] = np.arange(row_count)

    @cache
    def sorted_by_cell(name: str) -> Value:
        value = read_column(find_column(frame, name))
        source = value.codes if isinstance(value, Factor) else value
        ordered = np.empty(row_count + 1, source.dtype)
        ordered[destinations] = source
        return replace(value, codes=ordered) if isinstance(value, Factor) else ordered

    def read(rows: slice, name: str) -> Value:
        return take(sorted_by_cell(name), rows)

    return [partial(read, slice(end - len(rows), end)) for rows, end in zip(members, ends)]
