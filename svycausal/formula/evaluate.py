"""Evaluate an expression on the data's columns, and on nothing else."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, counted, listing, suggestion
from svycausal.formula import functions
from svycausal.formula.learned import LEARNED, State
from svycausal.formula.syntax import COMPARISONS, Call, Chain, Constant, Name, Node, Variable
from svycausal.formula.values import (
    Basis,
    Factor,
    Value,
    as_factor,
    as_numbers,
    find_column,
    is_missing,
    read_column,
    take,
)
from svycausal.numerics.arrays import Array

_ARITHMETIC = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.float_power,
    "%%": np.mod, "%/%": np.floor_divide,
}  # fmt: skip
_COMPARE = dict(
    zip(COMPARISONS, (operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge))
)


class Evaluator:
    """Evaluates variables on some rows of a frame.

    `states` holds what functions such as `poly` have learnt. Passing the states of a fitted
    model evaluates new data in the same way.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        rows: Array | None = None,
        states: dict[Node, State] | None = None,
    ) -> None:
        self.frame, self.rows = frame, rows
        self.size = len(frame) if rows is None else len(rows)
        self.on_new_data = states is not None
        self.states = {} if states is None else states
        self._undefined: Any = False

    def __call__(self, variable: Variable) -> Value:
        """The variable's values. Rows that arithmetic left undefined are infinite, not missing."""
        self._undefined = False
        with np.errstate(all="ignore"):
            value = self._per_row(variable)
        if np.any(self._undefined) and not isinstance(value, Factor):
            undefined = self._undefined & is_missing(value)
            if isinstance(value, Basis):
                return Basis(np.where(undefined[:, None], np.inf, value.columns))
            return np.where(undefined, np.inf, value)
        return value

    def _per_row(self, variable: Variable) -> Value:
        try:
            value = self._evaluate(variable.node)
        except SvyCausalError as error:
            if isinstance(variable.node, Name):
                raise
            raise SvyCausalError(f"In {variable.label}: {error}") from None
        except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
            raise SvyCausalError(
                f"Cannot evaluate {variable.label}: check its arguments "
                f"({str(error).rpartition('() ')[2]})."
            ) from error
        if isinstance(value, Factor | Basis) or getattr(value, "shape", None) == (self.size,):
            return value
        raise SvyCausalError(f"{variable.label} uses no column, so it has no value for each row.")

    def condition(self, variable: Variable) -> Array:
        """1, 0 or NaN for each row."""
        return checked_condition(variable.label, self(variable))

    def _evaluate(self, node: Node) -> Any:
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Name):
            if node.name in functions.CONSTANTS and node.name not in self.frame.columns:
                return functions.CONSTANTS[node.name]
            value = read_column(find_column(self.frame, node.name))
            return value if self.rows is None else take(value, self.rows)
        return self._call(node) if isinstance(node, Call) else self._chain(node)

    def _call(self, call: Call) -> Any:
        name = call.function.removeprefix("np.").removeprefix("splines.")
        args = [self._evaluate(argument) for argument in call.args]
        options = {key.replace(".", "_"): self._evaluate(value) for key, value in call.keywords}
        if name in functions.ON_ANYTHING:
            return functions.ON_ANYTHING[name](*args, **options)
        if name in LEARNED:
            column = as_numbers(args[0], _label(call.args[0]))
            return LEARNED[name](self.states.setdefault(call, {}), column, *args[1:], **options)
        function = functions.ON_NUMBERS.get(name)
        if function is None and call.function.startswith("np."):
            function = getattr(np, name) if isinstance(getattr(np, name, None), np.ufunc) else None
        if function is None:
            known = [*functions.ON_NUMBERS, *functions.ON_ANYTHING, *LEARNED]
            raise SvyCausalError(
                f"there is no function {call.function}(). "
                f"{suggestion(name, [f for f in known if f[0].isalpha()])} "
                "Anything else can be computed with design.assign(...)."
            )
        if isinstance(function, np.ufunc) and (len(args) != function.nin or options):
            # A further argument would be NumPy's `out`, and overwrite the user's column.
            raise SvyCausalError(f"{call.function}() takes {counted(function.nin, 'argument')}.")
        numbers = [as_numbers(value, _label(node)) for value, node in zip(args, call.args)]
        return self._compute(function, *numbers, **options)

    def _compute(self, function: Callable[..., Any], *numbers: Any, **options: Any) -> Any:
        result = np.asarray(function(*numbers, **options), dtype=float)
        known = np.ones(result.shape, dtype=bool)
        for number in numbers:
            known &= ~np.isnan(number)
        self._undefined = self._undefined | (np.isnan(result) & known)
        return np.where(known, result, np.nan) if result.ndim else float(result)

    def _chain(self, chain: Chain) -> Any:
        value, label = self._evaluate(chain.first), _label(chain.first)
        compared: tuple[Any, str] | None = None
        for symbol, node in chain.links:
            right = self._evaluate(node)
            _refuse_slips(symbol, right)
            if symbol in _COMPARE and compared is not None:  # 18 <= age <= 64
                value = _both(
                    value, self._compare(symbol, compared[0], right, compared[1], _label(node))
                )
            elif symbol in _COMPARE:
                value = self._compare(symbol, value, right, label, _label(node))
            elif symbol in _ARITHMETIC:
                pair = as_numbers(value, label), as_numbers(right, _label(node))
                value = self._compute(_ARITHMETIC[symbol], *pair)
            elif symbol == "&":
                value = _both(value, right)
            elif symbol == "|":
                value = 1 - _both(1 - functions.truth(value), 1 - functions.truth(right))
            elif symbol == ":":
                if not np.isscalar(value) or not np.isscalar(right):
                    raise SvyCausalError(
                        "':' here needs two numbers. Cross columns with interaction()."
                    )
                value = functions.sequence(value, right)  # type: ignore[arg-type]
            else:
                value = functions.is_in(value, right, not self.on_new_data)
                value = 1 - value if symbol == "not in" else value
            compared = (right, _label(node)) if symbol in _COMPARE else None
        return value

    def _compare(self, symbol: str, left: Any, right: Any, label: str, right_label: str) -> Any:
        test = _COMPARE[symbol]
        if isinstance(left, Factor) and isinstance(right, Factor) and symbol in ("==", "!="):
            same = left.codes == right.with_levels(left.levels).codes
            return np.where(is_missing(left) | is_missing(right), np.nan, test(same, True))
        if isinstance(right, Factor) and np.isscalar(left):
            return self._compare_levels(lambda a, b: test(b, a), symbol, right, left, right_label)
        if isinstance(left, Factor) and np.isscalar(right):
            return self._compare_levels(test, symbol, left, right, label)
        if isinstance(left, str) or isinstance(right, str):
            raise SvyCausalError(
                "a numeric column is compared with quoted text. Use its numeric code."
            )
        return self._compute(test, as_numbers(left, label), as_numbers(right, right_label))

    def _compare_levels(
        self, test: Callable[[Any, Any], Any], symbol: str, factor: Factor, level: Any, label: str
    ) -> Array:
        numeric = not any(isinstance(each, str) for each in (level, *factor.levels))
        if numeric or not (symbol in ("==", "!=") or factor.ordered):
            return self._compute(test, as_numbers(factor, label), as_numbers(level, label))
        if self.on_new_data and symbol in ("==", "!=") and factor.find(level) is None:
            position = -1
        else:
            position = factor.position(level, label)
        return factor.per_row(test(np.arange(len(factor.levels)), position))


def _refuse_slips(symbol: str, right: Any) -> None:
    """Conditions that R would answer, but not as their writer meant."""
    several = isinstance(right, list) and symbol in ("==", "!=")
    if several or (symbol in ("&", "|") and isinstance(right, float | str)):
        raise SvyCausalError("to allow several values, write x %in% c(1, 2).")
    if symbol in _COMPARE and isinstance(right, float) and np.isnan(right):
        raise SvyCausalError("nothing compares with NA. Write is.na(x) or !is.na(x).")


def _both(left: Any, right: Any) -> Any:
    """Three-valued `and`: false beats missing."""
    left, right = functions.truth(left), functions.truth(right)
    return np.where((left == 0) | (right == 0), 0.0, left * right)


def _label(node: Node) -> str:
    return node.name if isinstance(node, Name) else "the operand"


def checked_condition(label: str, value: Value) -> Array:
    if isinstance(value, Factor) and all(level in (0, 1) for level in value.levels):
        return value.per_row(value.levels)
    if isinstance(value, np.ndarray) and ((value == 0) | (value == 1) | np.isnan(value)).all():
        return value
    levels = as_factor(value).labels
    example = levels[-1] if isinstance(value, np.ndarray) else repr(levels[-1])
    raise SvyCausalError(
        f"{label} must be 0/1 or true/false, but takes the values {listing(levels)}. "
        f'Write a condition, such as "{label} == {example}".'
    )
