"""Reading a variable as an outcome."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.errors import SvyCausalError, listing
from svycausal.formula.syntax import (
    Call,
    Chain,
    Constant,
    Name,
    Node,
    Variable,
    function_name,
    inside_identity,
    walk,
)
from svycausal.formula.values import Basis, Value, as_factor, as_numbers, not_numeric
from svycausal.numerics.arrays import Array

ROUNDING = 1e-15  # so that 0.1 + 0.2 and 0.3 are one value

# These functions leave a value in its units, as a top-coded log wage is still a log wage.
_KEEP_UNITS = (
    "I", "+", "-", "as.numeric", "center", "round", "clip", "pmin", "pmax", "minimum", "maximum",
    "fmin", "fmax", "mean", "median", "min", "max", "quantile", "ifelse", "where",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Outcome:
    """An outcome's numbers. `levels` are those counted as 0 and 1, where it was recoded."""

    name: str
    values: Array
    binary: bool
    levels: tuple[str, ...] = ()

    @property
    def coding(self) -> str:
        """The sentence that says which level counts as 1, or "" if nothing was recoded."""
        if not self.levels:
            return ""
        return f"{self.name} counts {self.levels[1]} as 1 and {self.levels[0]} as 0"

    @cached_property
    def range(self) -> tuple[float, float]:
        return float(self.values.min()), float(self.values.max())

    @property
    def magnitude(self) -> float:
        """The largest absolute value."""
        return max(map(abs, self.range))

    @property
    def is_constant(self) -> bool:
        """Whether the values differ by no more than rounding error."""
        low, high = self.range
        return high - low <= ROUNDING * self.magnitude


def may_be_a_log(variable: Variable, value: Value) -> bool:
    """Return whether an outcome could be a natural log, unlike 0/1, a factor or a square root."""
    if not isinstance(value, np.ndarray) or not _may_be_in_log_units(variable.node):
        return False
    # The first rows usually settle it, and save a pass over them all.
    return not (_holds_only_codes(value[:99]) and _holds_only_codes(value))


def is_natural_log(node: Node) -> bool:
    """Return whether an expression is log(x) to the base e, inside any I()."""
    node = inside_identity(node)
    if not isinstance(node, Call) or function_name(node) != "log":
        return False
    bases = [*node.args[1:], *(base for _, base in node.keywords)]
    return bases in ([], [Call("exp", (Constant(1.0),))])


def _may_be_in_log_units(node: Node) -> bool:
    """Return whether an expression only shifts, caps or chooses among logs and plain columns.

    A plain column may hold logs. Any other function, or a product, changes the units.
    """
    if isinstance(node, Chain):
        if any(symbol not in ("+", "-") for symbol, _ in node.links):
            return False
        operands = [node.first, *(operand for _, operand in node.links)]
    elif isinstance(node, Call):
        function = function_name(node)
        if is_natural_log(node) or function == "log1p":
            return True
        if function not in _KEEP_UNITS:
            return False
        operands = list(node.args)
        if function in ("ifelse", "where"):
            branches = [branch for name, branch in node.keywords if name != "test"]
            operands = [*node.args[1:], *branches]
    else:
        return isinstance(node, Name)
    varying = [operand for operand in operands if _uses_a_column(operand)]
    return bool(varying) and all(map(_may_be_in_log_units, varying))


def _uses_a_column(node: Node) -> bool:
    return any(isinstance(part, Name) for part in walk(node))


def _holds_only_codes(values: Array) -> bool:
    """Return whether every known value is 0, 1 or 2."""
    return bool(np.isin(values[~np.isnan(values)], (0, 1, 2)).all())


def read_outcome(name: str, value: Value, binary: bool | None = None) -> Outcome:
    """Read an outcome as numbers, or as 0/1 if it has two levels.

    `binary=True` demands two levels, and `binary=False` leaves numbers as they are. By default,
    the only numbers that are recoded are those of a column of 1s and 2s.
    """
    if isinstance(value, Basis):
        raise SvyCausalError(f"The outcome {name} has several columns. List outcomes with +.")
    if isinstance(value, np.ndarray):
        low, high = value.min(), value.max()
        if low >= 0 and high <= 1 and ((value == 0) | (value == 1)).all():
            return Outcome(name, value, binary=True)
        is_coded_1_2 = low == 1 and high == 2 and (value == value.round()).all()
        if binary is False or (binary is None and not is_coded_1_2):
            return Outcome(name, value, binary=False)
    factor = as_factor(value)
    if len(factor.levels) == 2 and not (binary is False and factor.mostly_numbers()):
        return Outcome(name, factor.per_row([0, 1]), binary=True, levels=tuple(factor.labels))
    if not binary and factor.mostly_numbers():
        if not any(isinstance(level, str) for level in factor.levels):
            return Outcome(name, as_numbers(value, name), binary=False)
        raise SvyCausalError(not_numeric(factor, name))
    requirement = "have two levels" if binary else "be numeric or have two levels"
    raise SvyCausalError(
        f"The outcome {name} must {requirement}, but has "
        f"{len(factor.levels):,}: {listing(factor.labels)}. Write it as a condition, and remove "
        "any codes for no answer with design.subset(...). For each level's share, svy_prop takes "
        f"factor({name}). For a model, svy_glm takes family='ordinal' or 'multinomial'."
    )
