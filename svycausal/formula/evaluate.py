"""Evaluate an expression on the data's columns, and on nothing else."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from svycausal.errors import Notice, SvyCausalError, counted, listing, spelling_hint, warning
from svycausal.formula import functions
from svycausal.formula.comparisons import compare
from svycausal.formula.learned import LEARNED, State, numbered_levels
from svycausal.formula.quantile_groups import learn_groups, ntile
from svycausal.formula.survival import (
    Survival,
    is_survival,
    lacks_only_event,
    missing_events,
    survival,
    survival_arguments,
    wanted_causes,
    without_empty_spells,
)
from svycausal.formula.syntax import COMPARISONS, Call, Chain, Constant, Name, Node, Variable, spelt
from svycausal.formula.values import (
    Basis,
    Evaluated,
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
from svycausal.numerics.noise import has_cancelled, without_noise

Reader = Callable[[str], Value]
E = TypeVar("E", bound=Evaluated)

MAX_LISTED = 1_000_000  # values in all the lists of one expression

_ARITHMETIC = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.float_power,
    "%%": np.mod, "%/%": np.floor_divide,
}  # fmt: skip
_PACKAGES = ("np.", "splines.", "splines::", "stats::", "base::", "rms::", "survival::")
_FACTOR_MAKERS = ("factor", "as.factor", "ordered", "relevel", "C")


class Evaluator:
    """An evaluator of variables on some rows of a frame.

    Parameters
    ----------
    states
        What a fitted model's functions learnt, such as knots and levels, to apply to new data.
    learnt
        Knots, cuts and scales to use in place of those that these rows would give.
    weights
        The rows' survey weights. Functions such as `poly` learn only from rows that have some.
    read
        Gives a column's values on these rows, where that is quicker than reading the frame.
    notices
        Gathers the warnings. Without it they are raised at once.
    imputed
        The columns that differ between imputations, as breaks that are learnt from them do.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        rows: Array | None = None,
        states: dict[Node, State] | None = None,
        *,
        learnt: Mapping[Node, State] | None = None,
        weights: Array | None = None,
        read: Reader | None = None,
        notices: list[Notice] | None = None,
        imputed: frozenset[str] = frozenset(),
    ) -> None:
        self.frame = frame
        self.rows = rows
        self.size = len(frame) if rows is None else len(rows)
        self.on_new_data = states is not None
        self.states = dict(learnt or {}) if states is None else states
        self._weights = weights
        self._weighted = None if weights is None or weights.all() else weights > 0
        self._read = read or self._read_column
        self._imputed = imputed
        self._columns: dict[str, Value] = {}
        self._notify: Callable[[Notice], None] = Notice.emit if notices is None else notices.append
        self._branch_rows: Array | bool = True  # where the present ifelse branch is taken
        self._listed_count = 0  # the values in all the lists of the present expression

    def __call__(self, variable: Variable) -> Value:
        """Return the variable's value for each row.

        As in R, 0/0 and log(-1) are missing, and 1/0 is infinite.
        """
        self._branch_rows = True
        self._listed_count = 0
        try:
            with np.errstate(all="ignore"):
                value = self._evaluate(variable.node)
        except SvyCausalError as error:
            if isinstance(variable.node, Name):
                raise
            raise SvyCausalError(f"In {variable.label}: {error}") from None
        except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError) as error:
            reason = str(error).rpartition("() ")[2]  # without the Python function's name
            raise SvyCausalError(
                f"Cannot evaluate {variable.label}: check its arguments ({reason})."
            ) from error
        if isinstance(value, Survival):
            return self._checked_survival(variable, value)
        per_row = value.codes if isinstance(value, Factor) else value
        if isinstance(value, Basis) or getattr(per_row, "shape", None) == (self.size,):
            return cast(Value, value)
        raise SvyCausalError(f"{variable.label} uses no column, so it has no value for each row.")

    def condition(self, variable: Variable) -> Array:
        """Return a condition's 1, 0 or NaN for each row."""
        return checked_condition(variable, self(variable))

    def _checked_survival(self, variable: Variable, value: Survival) -> Survival:
        """Warn of the rows that a `Surv()` outcome loses though their times are known."""
        if not is_survival(variable):
            raise SvyCausalError(f"In {variable.label}: write Surv() alone, inside no function.")
        weighted = True if self._weighted is None else self._weighted
        value, notices = without_empty_spells(value, weighted)
        lost = lacks_only_event(value) & weighted
        if lost.any():
            columns = [name for name in variable.columns if name in self._columns]
            blank = [name for name in columns if is_missing(self._columns[name])[lost].any()]
            notices.append(missing_events(variable.label, value, blank, int(lost.sum())))
        for notice in notices:
            self._notify(notice)
        return value

    def _evaluate(self, node: Node) -> Evaluated:
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Name):
            return self._look_up(node)
        value = self._call(node) if isinstance(node, Call) else self._chain(node)
        self._count_listed(value)
        return value

    def _count_listed(self, value: Evaluated) -> None:
        """Add a list's length to the expression's total, and refuse a total over the limit."""
        if isinstance(value, list):
            self._listed_count += len(value)
        if self._listed_count > MAX_LISTED:
            raise SvyCausalError(f"its lists are over the limit of {MAX_LISTED:,} values.")

    def _look_up(self, node: Name) -> Evaluated:
        """Return the column of this name, or else the constant, such as TRUE or pi."""
        if node.name in functions.CONSTANTS and node.name not in self.frame.columns:
            return functions.CONSTANTS[node.name]
        if node.name not in self._columns:
            self._columns[node.name] = self._without_noise(self._read(node.name))
        value = self._columns[node.name]
        return self._with_fitted_levels(node, value) if isinstance(value, Factor) else value

    def _without_noise(self, value: E) -> E:
        """Make a column exactly constant if rounding is all that varies in the rows with weight.

        Centring, scaling or cutting would turn that noise into a variable.
        """
        if self.on_new_data or not isinstance(value, np.ndarray) or value.shape != (self.size,):
            return value
        return cast(E, without_noise(value, self._weighted))

    def _read_column(self, name: str) -> Value:
        value = read_column(find_column(self.frame, name))
        return value if self.rows is None else take(value, self.rows)

    def _with_fitted_levels(self, node: Node, factor: Factor) -> Factor:
        """Record a factor's levels when fitting, and recode to those levels on new data.

        New data may lack levels, yet each must keep its place. Unseen levels go at the end.
        """
        if not self.on_new_data:
            self.states[node] = {"levels": replace(factor, codes=factor.codes[:0].copy())}
            return factor
        if node not in self.states:
            return factor
        fitted = self.states[node]["levels"]
        present = [factor.levels[code] for code in factor.used()]
        unseen = [level for level in present if fitted.find(level) is None]
        levels = (*fitted.levels, *unseen)
        return replace(fitted, codes=factor.with_levels(levels).codes, levels=levels)

    def _call(self, call: Call) -> Evaluated:
        """Evaluate a function call. A package before the name, as in splines::bs, is optional."""
        package = next((prefix for prefix in _PACKAGES if call.function.startswith(prefix)), "")
        name = call.function.removeprefix(package)
        if name in ("ifelse", "where"):
            return self._ifelse(call)
        if name == "Surv":
            return self._survival(call)
        args = [self._evaluate(argument) for argument in call.args]
        options = {key.replace(".", "_"): self._evaluate(value) for key, value in call.keywords}
        if name in _FACTOR_MAKERS:
            args[0] = self._with_fitted_levels(call, as_factor(args[0]))
        if name in ("as.numeric", "as.integer") and isinstance(args[0], Factor):
            # Text in the rows that take the other branch of an ifelse() need not be a number.
            args[0] = replace(args[0], codes=np.where(self._branch_rows, args[0].codes, -1))
        if name == "isin":
            return self._is_in(*args, **options)
        if name == "between":
            return self._between(*args, **options)
        if name == "relevel":
            self._warn_of_ambiguous_reference(*args, **options)
        if name in functions.ON_ANYTHING:
            return functions.ON_ANYTHING[name](*args, **options)
        if name == "ntile":
            return self._ntile(call, args, options)
        if name == "cut":
            return self._cut(call, args, options)
        if name in LEARNED:
            return self._call_learned(call, LEARNED[name], args, options)
        function = _numeric_function(package, name)
        if isinstance(function, np.ufunc) and (len(args) != function.nin or options):
            # A further argument would be NumPy's `out`, and overwrite the user's column.
            raise SvyCausalError(f"{call.function}() takes {counted(function.nin, 'argument')}.")
        labels = [_label(node) for node in call.args]
        return _apply(function, args, labels, options, name in functions.HANDLE_MISSING)

    def _survival(self, call: Call) -> Survival:
        """Evaluate Surv(time, event) or Surv(entry, exit, event)."""
        *time_nodes, event_node = survival_arguments(call)
        times = [as_numbers(self._evaluate(node), _label(node)) for node in time_nodes]
        event_name = "status"
        if isinstance(event_node, Name):
            event_name = spelt(Variable(event_node, event_node.name))

        def event_in_all_rows() -> Evaluated:
            return Evaluator(self.frame, notices=[])._evaluate(event_node)

        event = self._evaluate(event_node)
        value, notices = survival(times, event, event_name, event_in_all_rows, wanted_causes(call))
        for notice in notices:
            self._notify(notice)
        return value

    def _call_learned(
        self,
        call: Call,
        function: Callable[..., Evaluated],
        args: list[Evaluated],
        options: dict[str, Evaluated],
    ) -> Evaluated:
        """Apply a function such as poly() to every row, once it has learnt from the weighted."""
        column = cast(Array, as_numbers(args[0], _label(call.args[0])))
        state = self.states.setdefault(call, {})
        if self._weighted is not None and not state:
            function(state, column[self._weighted], *args[1:], **options)  # only fills `state`
        return function(state, column, *args[1:], **options)

    def _cut(self, call: Call, args: list[Evaluated], options: dict[str, Evaluated]) -> Evaluated:
        """Evaluate cut(). Breaks that differ between imputations give levels like "1 of 4"."""
        value = self._call_learned(call, LEARNED["cut"], args, options)
        state = self.states[call]
        if not self.on_new_data:
            breaks = dict(call.keywords).get("breaks") or call.args[1]
            has_labels = len(args) > 2 or "labels" in options
            is_learnt = not self._imputed.isdisjoint(Variable(breaks, "").columns)
            state["is_numbered"] = is_learnt and not has_labels
        if isinstance(value, Factor) and state.get("is_numbered"):
            return replace(value, levels=numbered_levels(len(value.levels)))
        return value

    def _ntile(self, call: Call, args: list[Evaluated], options: dict[str, Any]) -> Factor:
        """Evaluate ntile(x, n), which learns its cuts from the survey's weights."""
        name = call.args[0].name if isinstance(call.args[0], Name) else "the variable"
        column = cast(Array, as_numbers(args[0], name))
        if call not in self.states:
            if self._weights is None:
                raise SvyCausalError(
                    "it has no survey weights here. Make it a column with design.assign(...) first."
                )
            counts = cast(list[float], args[1:])
            self.states[call], notices = learn_groups(
                column, self._weights, name, *counts, **options
            )
            for notice in notices:
                self._notify(notice)
        return ntile(self.states[call], column)

    def _ifelse(self, call: Call) -> Array | Factor:
        """Evaluate ifelse(test, yes, no), noting for each branch the rows that take it."""
        nodes = dict(zip(("test", "yes", "no"), call.args))
        nodes.update(call.keywords)
        if len(call.args) + len(call.keywords) != 3 or set(nodes) != {"test", "yes", "no"}:
            raise SvyCausalError("ifelse() takes a condition and two values.")
        test = functions.truth(self._evaluate(nodes["test"]))
        outer_rows = self._branch_rows
        self._branch_rows = outer_rows & (test == 1)
        yes = self._evaluate(nodes["yes"])
        self._branch_rows = outer_rows & (test == 0)
        no = self._evaluate(nodes["no"])
        self._branch_rows = outer_rows
        return functions.ifelse(test, yes, no)

    def _is_in(self, x: Evaluated, table: Evaluated) -> Array:
        """Evaluate `x %in% table`, and warn of a listed level that the factor lacks."""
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
        return functions.is_in(cast(Array | Factor, x), wanted)

    def _between(self, x: Evaluated, low: Evaluated, high: Evaluated) -> Array:
        """Evaluate low <= x <= high."""
        labels = ("the operand", "its bound")
        above = compare(">=", x, low, labels, self.on_new_data)
        below = compare("<=", x, high, labels, self.on_new_data)
        return _both(above, below)

    def _warn_of_ambiguous_reference(self, x: Evaluated, ref: Evaluated) -> None:
        """Warn where relevel's `ref` is the value of one level and the position of another."""
        assert isinstance(x, Factor)
        is_position = ref in range(1, len(x.levels) + 1)
        if is_position and x.find(ref) not in (None, cast(int, ref) - 1):
            cause = "relevel took {ref:g} as a level, where R would take it as a position."
            self._notify(warning(cause, "Quote it to say so.", ref=ref))

    def _chain(self, chain: Chain) -> Evaluated:
        """Apply a chain's operators from left to right.

        Comparisons in a row share an operand, so 18 <= age <= 64 is 18 <= age & age <= 64.
        """
        value = self._evaluate(chain.first)
        first_label = _label(chain.first)
        follows_comparison = False
        previous: Evaluated = None
        previous_label = ""
        terms = [value]  # of the sum so far
        for symbol, node in chain.links:
            right = self._evaluate(node)
            right_label = _label(node)
            _refuse_slips(symbol, right)
            if symbol in COMPARISONS and follows_comparison:
                labels = (previous_label, right_label)
                value = _both(value, compare(symbol, previous, right, labels, self.on_new_data))
            else:
                value = self._operate(symbol, value, right, (first_label, right_label))
            if symbol in ("+", "-") and not self.on_new_data:
                terms.append(right)
                value = _zero_if_cancelled(value, terms)
            else:
                terms = [value]
            follows_comparison = symbol in COMPARISONS
            previous = right if follows_comparison else None
            previous_label = right_label
        return value

    def _operate(
        self, symbol: str, left: Evaluated, right: Evaluated, labels: tuple[str, str]
    ) -> Evaluated:
        """Apply one infix operator. `labels` name its operands in messages."""
        if symbol in COMPARISONS:
            return compare(symbol, left, right, labels, self.on_new_data)
        if symbol in _ARITHMETIC:
            result = _apply(_ARITHMETIC[symbol], [left, right], labels, {})
            self._count_listed(result)
            return self._without_noise(result)
        if symbol == "&":
            return _both(left, right)
        if symbol == "|":
            return _either(left, right)
        if symbol == ":":
            if not np.isscalar(left) or not np.isscalar(right):
                raise SvyCausalError(
                    "':' here needs two numbers. Cross columns with interaction()."
                )
            sequence = functions.sequence(cast(float, left), cast(float, right))
            self._count_listed(sequence)
            return sequence
        is_member = self._is_in(left, right)
        return 1 - is_member if symbol == "not in" else is_member


def _numeric_function(package: str, name: str) -> Callable[..., ArrayLike]:
    """Look up a function of numbers, and refuse a name that is no function at all."""
    if name in functions.ON_NUMBERS:
        return functions.ON_NUMBERS[name]
    if package == "np." and name in functions.NUMPY:
        return functions.NUMPY[name]
    known = [*functions.ON_NUMBERS, *functions.ON_ANYTHING, *LEARNED, "ifelse", "ntile", "Surv"]
    raise SvyCausalError(
        f"there is no function {package}{name}().{spelling_hint(name, known, shortest=3)} "
        "Anything else can be computed with design.assign(...)."
    )


def _apply(
    function: Callable[..., ArrayLike],
    args: list[Evaluated],
    labels: Sequence[str],
    options: dict[str, Evaluated],
    handles_missing: bool = False,
) -> Evaluated:
    """Apply a function to columns, numbers or lists of numbers.

    Lists are never recycled over rows. The result is missing wherever an argument is, unless the
    function `handles_missing`.
    """
    has_list = any(isinstance(arg, list) for arg in args)
    if has_list and all(isinstance(arg, list) or np.isscalar(arg) for arg in args):
        args = [np.array(arg, dtype=float) if isinstance(arg, list) else arg for arg in args]
    numbers = [as_numbers(arg, label) for arg, label in zip(args, labels)]
    result = np.asarray(function(*numbers, **options), dtype=float)
    if not handles_missing:
        for number in numbers:
            result = np.where(np.isnan(number), np.nan, result)  # NumPy has NaN^0 = 1
    return result.tolist() if has_list or not result.ndim else result


def _zero_if_cancelled(result: Evaluated, terms: list[Evaluated]) -> Evaluated:
    """Return zeros for a sum or difference of which only rounding error is left."""
    columns = [term for term in terms if isinstance(term, np.ndarray)]
    if isinstance(result, np.ndarray) and columns and has_cancelled(result, columns):
        return np.where(np.isnan(result), np.nan, 0.0)
    return result


def _refuse_slips(symbol: str, right: Evaluated) -> None:
    """Refuse conditions that R would answer, but not as their writer meant."""
    equals_list = symbol in ("==", "!=") and isinstance(right, list)  # x == c(1, 2)
    joins_constant = symbol in ("&", "|") and isinstance(right, float | str)  # x == 1 | 2
    if equals_list or joins_constant:
        raise SvyCausalError("to allow several values, write x %in% c(1, 2).")
    if symbol in COMPARISONS and isinstance(right, float) and np.isnan(right):
        raise SvyCausalError("nothing compares with NA. Write is.na(x) or !is.na(x).")


def _both(left: Evaluated, right: Evaluated) -> Array:
    """Return the three-valued `and`, in which false beats missing."""
    left, right = functions.truth(left), functions.truth(right)
    return np.where((left == 0) | (right == 0), 0.0, left * right)


def _either(left: Evaluated, right: Evaluated) -> Array:
    """Return the three-valued `or`, in which true beats missing."""
    return 1 - _both(1 - functions.truth(left), 1 - functions.truth(right))


def _label(node: Node) -> str:
    """Return what a message calls an operand."""
    return node.name if isinstance(node, Name) else "the operand"


def checked_condition(variable: Variable, value: Value) -> Array:
    """Return a value as 1, 0 or NaN for each row, and refuse one that is no condition."""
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
