"""The scale on which a number is imputed: its own, or one such as log(x + 1)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import Call, Name, Node, Variable, inside_identity, walk
from svycausal.numerics.arrays import Array


def _same(values: Array) -> Array:
    return values


def _square(values: Array) -> Array:
    return np.maximum(values, 0) ** 2


# Each function with its inverse. A log's base makes no difference to a regression.
_FUNCTIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "": (_same, _same),
    "log": (np.log, np.exp),
    "log2": (np.log, np.exp),
    "log10": (np.log, np.exp),
    "log1p": (np.log1p, np.expm1),
    "sqrt": (np.sqrt, _square),
    "asinh": (np.arcsinh, np.sinh),
    "arcsinh": (np.arcsinh, np.sinh),
}


@dataclass(frozen=True)
class Scale:
    """The transformation function(intercept + slope * x). By default it leaves x alone."""

    function: str = ""
    intercept: float = 0.0
    slope: float = 1.0
    label: str = ""

    def forward(self, x: Array) -> Array:
        function, _ = _FUNCTIONS[self.function]
        return function(self.intercept + self.slope * x)

    def inverse(self, y: Array) -> Array:
        _, inverse = _FUNCTIONS[self.function]
        return (inverse(y) - self.intercept) / self.slope


def listed_scale(
    x: Array, variables: Sequence[Variable], evaluate: Evaluator, *, draws_new_values: bool
) -> Scale:
    """Return the scale of the first of a column's `variables` that is x itself, a log or a root.

    A spline, a power or a step is no scale: x is imputed, and they are derived from it. New values
    must lie where every term exists, so they take a log or a root from anywhere in the formula.
    """
    is_known = ~np.isnan(x)
    if np.ptp(x[is_known]) == 0:
        return Scale()
    # The candidates end where x itself is listed, which then leaves x its own scale.
    for variable, node in _candidates(variables, from_anywhere=draws_new_values):
        if not isinstance(node, Call) or not node.args:
            continue
        function = node.function.removeprefix("np.")
        if function not in _FUNCTIONS:
            continue
        argument = np.asarray(evaluate(Variable(node.args[0], variable.label)))[is_known]
        low, high = x[is_known].argmin(), x[is_known].argmax()
        slope = (argument[high] - argument[low]) / np.ptp(x[is_known])
        intercept = argument[low] - slope * x[is_known][low]
        if slope and np.allclose(argument, intercept + slope * x[is_known], rtol=1e-9, atol=0):
            return Scale(function, float(intercept), float(slope), _label(variable, node))
    return Scale()


def _candidates(
    variables: Sequence[Variable], from_anywhere: bool
) -> Iterator[tuple[Variable, Node]]:
    """Yield the expressions that may set the scale, each with the variable that it is in.

    They are the variables listed before the plain column or, `from_anywhere`, every part of any.
    """
    for variable in variables:
        if from_anywhere:
            yield from ((variable, node) for node in walk(variable.node))
            continue
        node = inside_identity(variable.node)
        if isinstance(node, Name):
            return
        yield variable, node


def _label(variable: Variable, node: Call) -> str:
    return variable.label if node is variable.node else f"the {node.function} scale"
