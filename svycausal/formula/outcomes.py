"""Reading a variable as an outcome."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.errors import SvyCausalError, listing
from svycausal.formula.syntax import Call, Variable
from svycausal.formula.values import Basis, Value, as_factor, as_numbers, not_numeric
from svycausal.numerics.arrays import Array

ROUNDING = 1e-15  # so that 0.1 + 0.2 and 0.3 are one value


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
        return self.range[1] - self.range[0] <= ROUNDING * self.magnitude


def may_be_a_log(variable: Variable, value: Value) -> bool:
    """Whether an outcome could be a natural log, unlike a 0/1 column, a factor or a log10."""
    function = variable.node.function if isinstance(variable.node, Call) else ""
    if not isinstance(value, np.ndarray) or function.endswith(("log2", "log10", "sqrt")):
        return False
    return not all(np.isin(part[~np.isnan(part)], (0, 1, 2)).all() for part in (value[:99], value))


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
        f"{len(factor.levels):,}: {listing(factor.labels)}. Write it as a condition, and remove "
        "any codes for no answer with design.subset(...). For each level's share, svy_prop takes "
        f"factor({name})."
    )
