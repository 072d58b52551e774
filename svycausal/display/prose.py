"""Code in a reader's words: `!is.na(bmi)` as "Body mass known"."""

from __future__ import annotations

from functools import lru_cache
from typing import Protocol

from svycausal.errors import MOST_FOR_A_READER, SvyCausalError, prose_list
from svycausal.formula.syntax import (
    Call,
    Chain,
    Constant,
    Name,
    Node,
    Variable,
    function_name,
    inside_identity,
    is_call,
    parse_variable,
    split,
    text_of,
    tokenise,
)
from svycausal.formula.values import level_label

TIMES = "\N{MULTIPLICATION SIGN}"

CONSTANTS = {"TRUE": "Yes", "True": "Yes", "FALSE": "No", "False": "No", "NA": "missing"}
_OPERATORS = {
    "==": " = ", "!=": " ≠ ", "<=": " ≤ ", ">=": " ≥ ", "&": " and ", "|": " or ", "^": "^",
    "%in%": " is ", "in": " is ", "not in": " is not ", "*": f" {TIMES} ", ":": f" {TIMES} ",
    "%%": " modulo ", "%/%": " divided by ",
}  # fmt: skip
_MISSING = ("is.na", "isna", "isnull", "isnan")
_KNOWN = ("notna", "notnull")
_QUANTILES = {3: "Tertile", 4: "Quartile", 5: "Quintile", 10: "Decile"}
# How a function of one variable reads. Those that only code the variable add nothing.
_TEMPLATES = {
    **dict.fromkeys(("I", "factor", "as.factor", "ordered", "relevel", "C", "strata"), "{}"),
    **dict.fromkeys(("as.numeric", "as.integer", "as.character", "as.Date", "offset"), "{}"),
    **dict.fromkeys(("ns", "bs", "rcs", "cr", "cc"), "{} (spline)"),
    **dict.fromkeys(("scale", "standardize"), "{} (standardised)"),
    **dict.fromkeys(_MISSING, "{} missing"),
    **dict.fromkeys(_KNOWN, "{} known"),
    "center": "{} (centred)",
    "poly": "{} (polynomial)",
    "cut": "{} (grouped)",
    "round": "{} (rounded)",
    "floor": "{} (rounded down)",
    "ceiling": "{} (rounded up)",
    "sqrt": "square root of {}",
    "mean": "the mean of {}",
    "median": "the median of {}",
    "quantile": "a quantile of {}",
}
_AS_IN_MATHEMATICS = {
    **{name: name for name in ("log", "log2", "log10", "exp", "abs", "asinh", "sin", "cos")},
    "pmin": "min", "minimum": "min", "pmax": "max", "maximum": "max",
}  # fmt: skip
FUNCTIONS = frozenset(
    {*_TEMPLATES, *_AS_IN_MATHEMATICS, "Surv", "ntile", "ifelse", "interaction", "log1p", "Q"}
)


class Names(Protocol):
    """The source of the words for columns and their levels."""

    def column_label(self, column: str) -> str: ...

    def level_label(self, variable: str, level: str) -> str: ...


@lru_cache(maxsize=4096)
def parsed(text: str) -> Variable | None:
    """Return the expression that the text spells, or None if it is no code."""
    try:
        return parse_variable(text)
    except SvyCausalError:
        return None


def word_expression(node: Node, names: Names) -> str:
    """Return an expression in words and the signs of arithmetic."""
    if isinstance(node, Name):
        return CONSTANTS.get(node.name) or names.column_label(node.name)
    if isinstance(node, Constant):
        return level_label(node.value)
    return _word_chain(node, names) if isinstance(node, Chain) else _word_call(node, names)


def _word_chain(chain: Chain, names: Names) -> str:
    text = _word_operand(chain.first, chain.links[0][0], names)
    for symbol, operand in chain.links:
        if symbol in ("==", "!=", "%in%", "in", "not in") and isinstance(chain.first, Name):
            worded = _word_levels(chain.first.name, operand, names)
        else:
            worded = _word_operand(operand, symbol, names)
        text += _OPERATORS.get(symbol, f" {symbol} ") + worded
    return text


def _word_operand(node: Node, symbol: str, names: Names) -> str:
    """Word one side of an operator, in brackets unless it plainly binds tighter."""
    text = word_expression(node, names)
    node = inside_identity(node)
    if not isinstance(node, Chain):
        return text
    inner, _ = node.links[-1]
    is_comparison_in_logic = symbol in ("&", "|") and inner not in ("&", "|")
    is_product_in_sum = symbol in ("+", "-") and inner in ("*", "/")
    return text if is_comparison_in_logic or is_product_in_sum or inner == "^" else f"({text})"


def _word_levels(column: str, node: Node, names: Names) -> str:
    """Word what a column is compared with: one of its levels, a list of them, or anything else."""
    if isinstance(node, Constant):
        return names.level_label(column, level_label(node.value))
    if isinstance(node, Call) and node.function == "c":
        return " or ".join(_word_levels(column, item, names) for item in node.args)
    if isinstance(node, Chain) and [symbol for symbol, _ in node.links] == [":"]:
        return f"{word_expression(node.first, names)} to {word_expression(node.links[0][1], names)}"
    return _word_operand(node, "==", names)


def _word_call(call: Call, names: Names) -> str:
    function = function_name(call).removeprefix("splines.")
    nodes = [*call.args, *(node for _, node in call.keywords)]
    if not nodes:
        return function
    words = [word_expression(node, names) for node in nodes]
    first = words[0]
    if function in _TEMPLATES and (function != "strata" or len(words) == 1):
        return _TEMPLATES[function].format(first)
    if function == "!":
        return _word_negation(nodes[0], names)
    if function in ("-", "+"):
        return function + _word_operand(nodes[0], "^", names)
    if function == "Surv":
        event = dict(call.keywords).get("event", nodes[-1])
        return f"{word_expression(event, names)} (time to event)"
    if function == "ntile":
        count = nodes[1].value if len(nodes) > 1 and isinstance(nodes[1], Constant) else 4
        return f"{_QUANTILES.get(int(count), 'Quantile')} of {first}"
    if function in ("ifelse", "where") and len(words) == 3:
        return f"{words[1]} if {first}, otherwise {words[2]}"
    if function == "between" and len(words) == 3:
        return f"{first} from {words[1]} to {words[2]}"
    if function == "isin" and len(words) == 2:
        return f"{first} is {words[1]}"
    if function == "log1p":
        return f"log(1 + {first})"
    if function == "c":
        return " or ".join(words)
    if function in ("interaction", "strata"):
        return " by ".join(words[: len(call.args)])
    return f"{_AS_IN_MATHEMATICS.get(function, function)}({', '.join(words[: len(call.args)])})"


def _word_negation(node: Node, names: Names) -> str:
    if isinstance(node, Call) and is_call(node, _MISSING) and node.args:
        return f"{word_expression(node.args[0], names)} known"
    return f"not {_word_operand(node, '^', names)}"


def word_formula(text: str, names: Names) -> str:
    """Word a header's formula: "y ~ t | x + z, by g" as "y by t, given x and z, within g"."""
    formula, _, subgroups = text.partition(", by ")
    worded = " over ".join(_word_sides(part, names) for part in formula.split(" over ~"))
    return f"{worded}, within {_word_terms(subgroups, names)}" if subgroups else worded


def _word_sides(formula: str, names: Names) -> str:
    *left, right = (text_of(formula, side) for side in split(tokenise(formula), "~"))
    group, *covariates = (text_of(right, part) for part in split(tokenise(right), "|"))
    outcomes = _word_terms("".join(left), names)
    text = " by ".join(filter(None, [outcomes, _word_terms(group, names)]))
    given = _word_terms("".join(covariates), names)
    return f"{text}, given {given}" if given else text


def _word_terms(text: str, names: Names) -> str:
    """Word the terms that '+' lists, without the intercept's 0 or 1."""
    words = []
    for piece in filter(None, split(tokenise(text), "+")):
        term = text_of(text, piece).removesuffix("- 1").removesuffix("-1").strip()
        variable = parsed(term)
        if term.startswith("."):
            words.append("the other variables")
        elif variable is not None and not isinstance(variable.node, Constant):
            words.append(word_expression(variable.node, names))
    return prose_list(words, MOST_FOR_A_READER)
