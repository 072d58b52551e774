"""Splitting rows by the levels of some variables."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from svycausal.formula.syntax import Variable
from svycausal.formula.values import Value, as_factor, level_label
from svycausal.numerics.arrays import Array, combine_codes, split_rows


@dataclass(frozen=True, eq=False)
class Cell:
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
        return ":".join(f"{name}[{level_label(level)}]" for name, level in self.levels.items())

    @property
    def condition(self) -> str:
        return " & ".join(f"{name} = {level_label(level)}" for name, level in self.levels.items())


def cross_classify(values: Mapping[Variable, Value]) -> list[Cell]:
    """The cells that occur, with the last variable running fastest. A missing value is in none."""
    factors = {variable.label: as_factor(value) for variable, value in values.items()}
    complete = np.flatnonzero(np.all([factor.codes >= 0 for factor in factors.values()], axis=0))
    if not len(complete):
        return []
    members = split_rows(*combine_codes([factor.codes[complete] for factor in factors.values()]))
    return [
        Cell({name: f.levels[f.codes[rows[0]]] for name, f in factors.items()}, rows)
        for rows in (complete[at] for at in members)
    ]
