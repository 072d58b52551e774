"""Reading a variable as an outcome."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.errors import SvyCausalError, listing
from svycausal.formula.values import Basis, Value, as_factor, as_numbers, not_numeric
from svycausal.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Outcome:
    """An outcome's numbers. `levels` are those counted as 0 and 1, where it was recoded."""

    name: str
    values: Array
    binary: bool
    levels: tuple[str, ...] = ()

    @property
    def coding(self) -> str:
        if not self.levels:
            return ""
        return f"{self.name} counts {self.levels[1]} as 1 and {self.levels[0]} as 0"

    @cached_property
    def range(self) -> tuple[float, float]:
        return float(self.values.min()), float(self.values.max())

    @property
    def magnitude(self) -> float:
        return max(map(abs, self.range))

    @property
    def is_constant(self) -> bool:
        return self.range[0] == self.range[1]


def read_outcome(name: str, value: Value, binary: bool | None = None) -> Outcome:
    """Numbers, or 0/1 for two levels. `binary` demands the latter, or leaves numbers be."""
    if isinstance(value, Basis):
        raise SvyCausalError(f"The outcome {name} has several columns. List outcomes with +.")
    if isinstance(value, np.ndarray):
        low, high = value.min(), value.max()
        if low >= 0 and high <= 1 and ((value == 0) | (value == 1)).all():
            return Outcome(name, value, True)
        one_two = low == 1 and high == 2 and (value == value.round()).all()
        if binary is False or (binary is None and not one_two):
            return Outcome(name, value, False)
    factor = as_factor(value)
    if len(factor.levels) == 2 and not (binary is False and factor.mostly_numbers()):
        return Outcome(name, factor.per_row([0, 1]), True, tuple(factor.labels))
    if not binary and factor.mostly_numbers():
        if not any(isinstance(level, str) for level in factor.levels):
            return Outcome(name, as_numbers(value, name), False)
        raise SvyCausalError(not_numeric(factor, name))
    raise SvyCausalError(
        f"The outcome {name} must {'' if binary else 'be numeric or '}have two levels, but has "
        f"{len(factor.levels):,}: {listing(factor.labels)}. Remove the others with "
        "design.subset(...), or write the outcome as a condition."
    )
