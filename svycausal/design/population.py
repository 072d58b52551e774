"""Reading a table of population counts, and pairing its columns with the design's variables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from svycausal.design.columns import as_frame, read_amounts
from svycausal.errors import SvyCausalError, listing
from svycausal.formula.syntax import column_variable
from svycausal.formula.values import find_column
from svycausal.numerics.arrays import Array

# The key in a table's `attrs` for the names that its columns came with, where those differ
GIVEN_NAMES = "given names"


def population_table(
    population: Any, names: Sequence[str], sources: Mapping[str, Sequence[str]] | None = None
) -> tuple[pd.DataFrame, Array]:
    """Return a frame with a column for each name, and the count that goes with each of its rows.

    `sources` has the columns that each name is made from, such as x for ``factor(x)``.
    """
    if isinstance(population, Mapping):
        population = pd.Series(population)
    if isinstance(population, pd.Series):
        table = _from_series(population, names, sources or {})
    else:
        table = as_frame(population)
        table.attrs = {}
    for name in names:
        find_column(table, name)
    others = [str(column) for column in table.columns if str(column) not in names]
    if len(others) != 1:
        raise SvyCausalError(
            f"The population table needs the columns {listing(names)} and exactly one more, with "
            f"the counts. It has {listing(table.columns)}."
        )
    return table, read_amounts("count", column_variable(others[0]), table)


def _from_series(
    counts: pd.Series, names: Sequence[str], sources: Mapping[str, Sequence[str]]
) -> pd.DataFrame:
    given: list[Hashable] = list(counts.index.names)
    if len(given) != len(names):
        raise SvyCausalError(
            f"The population counts need one level in their index for each of {listing(names)}, "
            f"but have {len(given)}."
        )
    if given == [None]:
        given = [counts.name]  # where value_counts() put the column's name before pandas 2
    paired = _paired_levels(given, names, sources)
    table = counts.rename_axis(paired).rename("population count").reset_index()
    renamed = {new: old for new, old in zip(paired, given) if isinstance(old, str) and old != new}
    table.attrs = {GIVEN_NAMES: renamed}
    return table


def _paired_levels(
    given: Sequence[Hashable], names: Sequence[str], sources: Mapping[str, Sequence[str]]
) -> list[str]:
    """Each level of an index goes to the variable that it names, and the rest go in order."""
    paired = {k: str(level) for k, level in enumerate(given) if level in names}
    paired = {k: name for k, name in paired.items() if given.index(name) == k}
    left = [name for name in names if name not in paired.values()]
    for k, level in enumerate(given):
        spelt = str(level).lower()
        named = [n for n in left if spelt in map(str.lower, [n, *sources.get(n, ())])]
        if k not in paired and level is not None and named:
            paired[k] = named[0]
            left.remove(named[0])
    return [paired[k] if k in paired else left.pop(0) for k in range(len(given))]
