"""Evaluate an expression on the data's columns, and on nothing else."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svycausal.errors import Notice, SvyCausalError, counted, listing, spelling_hint, warning
from svycausal.formula import functions
from svycausal.formula.comparisons import compare
from svycausal.formula.learned import LEARNED, State
from svycausal.formula.survival import (
    Survival,
    is_survival,
    lacks_only_event,
    missing_events,
    survival,
    survival_arguments,
    without_empty_spells,
)
from svycausal.formula.syntax import COMPARISONS, Call, Chain, Constant, Name, Node, Variable, spelt
from svycausal.formula.values import (
    Basis,
    Factor,
    Value,
    as_factor,
    as_numbers,
    conditions_for,
    find_column,
    is_missing,
    read_column,
    take,
)
from svycausal.numerics.arrays import Array

Reader = Callable[[str], Value]

MAX_LISTED = 1_000_000  # values in all the lists of one expression

_ARITHMETIC = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.float_power,
    "%%": np.mod, "%/%": np.floor_divide,
}  # fmt: skip
_PACKAGES = ("np.", "splines.", "splines::", "stats::", "base::", "rms::", "survival::")
_FACTOR_MAKERS = ("factor", "as.factor", "ordered", "relevel", "C")


class Evaluator:
    """Evaluates variables on some rows of a frame.

    Parameters
    ----------
    states
        What a fitted model's functions learnt, such as knots and levels, to apply to new data.
    weighted
        Mask of the rows that functions such as `poly` may learn from. By default, all.
    read
        Gives a column's values on these rows, where that is quicker than reading the frame.
    notices
        Gathers the warnings. Without it they are raised at once.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        rows: Array | None = None,
        states: dict[Node, State] | None = None,
        *,
        weighted: Array | None = None,
        read: Reader | None = None,
        notices: list[Notice] | None = None,
    ) -> None:
        self.frame, self.rows = frame, rows
        self.size = len(frame) if rows is None else len(rows)
        self.on_new_data = states is not None
        self.states = {} if states is None else states
        self._weighted = None if weighted is None or weighted.all() else weighted
        self._read = read or self._read_column
        self._columns: dict[str, Value] = {}
        self._notify: Callable[[Notice], None] = Notice.emit if notices is None else notices.append
        self._branch: Array | bool = True  # the rows on which the present ifelse branch is taken
        self._listed = 0

    def __call__(self, variable: Variable) -> Value:
        """The variable's values. As in R, 0/0 and log(-1) are missing, and 1/0 is infinite."""
        self._branch, self._listed = True, 0
        try:
            with np.errstate(all="ignore"):
                value = self._evaluate(variable.node)
        except SvyCausalError as error:
            if isinstance(variable.node, Name):
                raise
            raise SvyCausalError(f"In {variable.label}: {error}") from None
        except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError) as error:
            raise SvyCausalError(
                f"Cannot evaluate {variable.label}: check its arguments "
                f"({str(error).rpartition('() ')[2]})."
            ) from error
        if isinstance(value, Survival):
            return self._checked_survival(variable, value)
        per_row = value.codes if isinstance(value, Factor) else value
        if isinstance(value, Basis) or getattr(per_row, "shape", None) == (self.size,):
            return value
        raise SvyCausalError(f"{variable.label} uses no column, so it has no value for each row.")

    def condition(self, variable: Variable) -> Array:
        """1, 0 or NaN for each row."""
        return checked_condition(variable, self(variable))

    def _checked_survival(self, variable: Variable, value: Survival) -> Survival:
        """This warns of the rows that a `Surv()` outcome loses though their times are known."""
        if not is_survival(variable):
            raise SvyCausalError(f"In {variable.label}: write Surv() alone, inside no function.")
        weighted = True if self._weighted is None else self._weighted
        value, notices = without_empty_spells(value, weighted)
        if (lost := lacks_only_event(value) & weighted).any():
            read = [name for name in variable.columns if name in self._columns]
            blank = [name for name in read if is_missing(self._columns[name])[lost].any()]
            notices.append(missing_events(variable.label, value, blank, int(lost.sum())))
        for notice in notices:
            self._notify(notice)
        return value

    def _evaluate(self, node: Node) -> Any:
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Name):
            return self._name(node)
        return self._counted(self._call(node) if isinstance(node, Call) else self._chain(node))

    def _counted(self, value: Any) -> Any:
        self._listed += len(value) if isinstance(value, list) else 0
        if self._listed > MAX_LISTED:
            raise SvyCausalError(f"its lists are over the limit of {MAX_LISTED:,} values.")
        return value

    def _name(self, node: Name) -> Any:
        if node.name in functions.CONSTANTS and node.name not in self.frame.columns:
            return functions.CONSTANTS[node.name]
        if node.name not in self._columns:
            self._columns[node.name] = self._read(node.name)
        value = self._columns[node.name]
        return self._with_fitted_levels(node, value) if isinstance(value, Factor) else value

    def _read_column(self, name: str) -> Value:
        value = read_column(find_column(self.frame, name))
        return value if self.rows is None else take(value, self.rows)

    def _with_fitted_levels(self, node: Node, factor: Factor) -> Factor:
        """New data may lack levels, yet each must keep its place."""
        if not self.on_new_data:
            self.states[node] = {"levels": replace(factor, codes=factor.codes[:0].copy())}
        if not self.on_new_data or node not in self.states:
            return factor
        fitted = self.states[node]["levels"]
        present = [factor.levels[k] for k in factor.used()]
        levels = (*fitted.levels, *(each for each in present if fitted.find(each) is None))
        return replace(fitted, codes=factor.with_levels(levels).codes, levels=levels)

    def _call(self, call: Call) -> Any:
        package = next((each for each in _PACKAGES if call.function.startswith(each)), "")
        name = call.function.removeprefix(package)
        if name in ("ifelse", "where"):
            return self._ifelse(call)
        if name == "Surv":
            *times, event = survival_arguments(call)
            return survival(
                [as_numbers(self._evaluate(node), _label(node)) for node in times],
                self._evaluate(event),
                spelt(Variable(event, event.name)) if isinstance(event, Name) else "status",
                lambda: Evaluator(self.frame, notices=[])._evaluate(event),
            )
        args = [self._evaluate(argument) for argument in call.args]
        options = {key.replace(".", "_"): self._evaluate(value) for key, value in call.keywords}
        if name in _FACTOR_MAKERS:
            args[0] = self._with_fitted_levels(call, as_factor(args[0]))
        if name in ("as.numeric", "as.integer") and isinstance(args[0], Factor):
            args[0] = replace(args[0], codes=np.where(self._branch, args[0].codes, -1))
        if name == "isin":
            return self._is_in(*args, **options)
        if name == "between":
            return self._between(*args, **options)
        if name == "relevel":
            self._check_reference(*args, **options)
        if name in functions.ON_ANYTHING:
            return functions.ON_ANYTHING[name](*args, **options)
        if name in LEARNED:
            return self._learned(call, LEARNED[name], args, options)
        function = functions.ON_NUMBERS.get(name)
        if function is None and package == "np.":
            function = functions.NUMPY.get(name)
        if function is None:
            known = [*functions.ON_NUMBERS, *functions.ON_ANYTHING, *LEARNED, "ifelse", "Surv"]
            raise SvyCausalError(
                f"there is no function {call.function}().{spelling_hint(name, known, shortest=3)} "
                "Anything else can be computed with design.assign(...)."
            )
        if isinstance(function, np.ufunc) and (len(args) != function.nin or options):
            # A further argument would be NumPy's `out`, and overwrite the user's column.
            raise SvyCausalError(f"{call.function}() takes {counted(function.nin, 'argument')}.")
        labels = [_label(node) for node in call.args]
        return _apply(function, args, labels, options, name in functions.HANDLE_MISSING)

    def _learned(
        self, call: Call, function: Callable[..., Any], args: list[Any], options: dict[str, Any]
    ) -> Any:
        column = as_numbers(args[0], _label(call.args[0]))
        state = self.states.setdefault(call, {})
        if self._weighted is not None and not state:
            function(state, column[self._weighted], *args[1:], **options)
        return function(state, column, *args[1:], **options)

    def _ifelse(self, call: Call) -> Any:
        nodes = dict(zip(("test", "yes", "no"), call.args), **dict(call.keywords))
        if len(call.args) + len(call.keywords) != 3 or set(nodes) != {"test", "yes", "no"}:
            raise SvyCausalError("ifelse() takes a condition and two values.")
        test, outer, branches = functions.truth(self._evaluate(nodes["test"])), self._branch, []
        for name, taken in (("yes", test == 1), ("no", test == 0)):
            self._branch = outer & taken
            branches.append(self._evaluate(nodes[name]))
        self._branch = outer
        return functions.ifelse(test, *branches)

    def _is_in(self, x: Any, table: Any) -> Array:
        wanted = functions.combine(table)
        if isinstance(x, Factor) and not self.on_new_data:
            absent = [item for item in wanted if not pd.isna(item) and x.find(item) is None]
            if absent:
                self._notify(
                    warning(
                        "No row has the level {absent}.",
                        x.suggestion(absent[0]),
                        absent=[repr(functions.level_label(item)) for item in absent],
                    )
                )
        return functions.is_in(x, wanted)

    def _between(self, x: Any, low: Any, high: Any) -> Array:
        above, below = (
            compare(symbol, x, bound, ("the operand", "its bound"), self.on_new_data)
            for symbol, bound in ((">=", low), ("<=", high))
        )
        return _both(above, below)

    def _check_reference(self, x: Factor, ref: Any) -> None:
        if ref in range(1, len(x.levels) + 1) and x.find(ref) not in (None, ref - 1):
            cause = "relevel took {ref:g} as a level, where R would take it as a position."
            self._notify(warning(cause, "Quote it to say so.", ref=ref))

    def _chain(self, chain: Chain) -> Any:
        value, label = self._evaluate(chain.first), _label(chain.first)
        compared: tuple[Any, str] | None = None
        for symbol, node in chain.links:
            right, labels = self._evaluate(node), (label, _label(node))
            _refuse_slips(symbol, right)
            if symbol in COMPARISONS and compared is not None:  # 18 <= age <= 64
                labels = compared[1], labels[1]
                value = _both(value, compare(symbol, compared[0], right, labels, self.on_new_data))
            elif symbol in COMPARISONS:
                value = compare(symbol, value, right, labels, self.on_new_data)
            elif symbol in _ARITHMETIC:
                value = self._counted(_apply(_ARITHMETIC[symbol], [value, right], labels, {}))
            elif symbol == "&":
                value = _both(value, right)
            elif symbol == "|":
                value = 1 - _both(1 - functions.truth(value), 1 - functions.truth(right))
            elif symbol == ":":
                if not np.isscalar(value) or not np.isscalar(right):
                    raise SvyCausalError(
                        "':' here needs two numbers. Cross columns with interaction()."
                    )
                value = self._counted(functions.sequence(value, right))
            else:
                value = self._is_in(value, right)
                value = 1 - value if symbol == "not in" else value
            compared = (right, labels[1]) if symbol in COMPARISONS else None
        return value


def _apply(
    function: Callable[..., Any],
    args: list[Any],
    labels: list[str] | tuple[str, ...],
    options: dict[str, Any],
    handles_missing: bool = False,
) -> Any:
    """A function of columns, numbers or lists of numbers. Lists are never recycled over rows."""
    listed = any(isinstance(each, list) for each in args)
    if listed and all(isinstance(each, list) or np.isscalar(each) for each in args):
        args = [np.array(each, dtype=float) if isinstance(each, list) else each for each in args]
    numbers = [as_numbers(value, label) for value, label in zip(args, labels)]
    result = np.asarray(function(*numbers, **options), dtype=float)
    for number in () if handles_missing else numbers:
        result = np.where(np.isnan(number), np.nan, result)  # NumPy has NaN^0 = 1
    return result.tolist() if listed or not result.ndim else result


def _refuse_slips(symbol: str, right: Any) -> None:
    """Conditions that R would answer, but not as their writer meant."""
    several = isinstance(right, list) and symbol in ("==", "!=")
    if several or (symbol in ("&", "|") and isinstance(right, float | str)):
        raise SvyCausalError("to allow several values, write x %in% c(1, 2).")
    if symbol in COMPARISONS and isinstance(right, float) and np.isnan(right):
        raise SvyCausalError("nothing compares with NA. Write is.na(x) or !is.na(x).")


def _both(left: Any, right: Any) -> Array:
    """Three-valued `and`: false beats missing."""
    left, right = functions.truth(left), functions.truth(right)
    return np.where((left == 0) | (right == 0), 0.0, left * right)


def _label(node: Node) -> str:
    return node.name if isinstance(node, Name) else "the operand"


def checked_condition(variable: Variable, value: Value) -> Array:
    if isinstance(value, Factor) and all(level in (0, 1) for level in value.levels):
        return value.per_row(value.levels)
    if isinstance(value, np.ndarray) and ((value == 0) | (value == 1) | np.isnan(value)).all():
        return value
    factor = as_factor(value)
    raise SvyCausalError(
        f"{variable.label} must be 0/1 or true/false, but takes the values "
        f"{listing(factor.labels)}. Write the condition that you mean, as in "
        f"{conditions_for(spelt(variable), factor)}."
    )
