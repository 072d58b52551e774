"""Wilkinson and Rogers' algebra of terms, over numbered variables."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from svycausal.errors import SvyCausalError

MAX_TERMS = 3000
MAX_PRODUCTS = 2_000_000  # of two terms, counting those that repeat

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "^": 4}
_TOO_MANY = f"it expands beyond the limit of {MAX_TERMS:,} terms. Cross fewer variables."
_MISFIT = "its terms and operators do not fit together."

# An ordered set of terms. Bit k of a term is set if it holds variable k.
TermSet = dict[int, None]


class Expansion(NamedTuple):
    """An expanded right-hand side. Each of the `terms` holds the numbers of its variables."""

    intercept: bool
    terms: list[tuple[int, ...]]


def expand(symbols: Sequence[str | int]) -> Expansion:
    """Expand operators and variables into terms, in order of degree. An `int` is a variable."""
    expander = _Expander(symbols)
    terms = expander.expression() if symbols else {}
    if expander.peek() is not None:
        raise SvyCausalError(_MISFIT)
    by_degree = sorted(terms, key=int.bit_count)
    return Expansion(expander.intercept, [_variables_in(term) for term in by_degree])


def _variables_in(term: int) -> tuple[int, ...]:
    """Return the numbers of a term's variables, which are the positions of its set bits."""
    variables = []
    while term:
        lowest_bit = term & -term
        variables.append(lowest_bit.bit_length() - 1)
        term ^= lowest_bit
    return tuple(variables)


class _Expander:
    """A reader of the algebra by precedence climbing.

    As in R, the last 0 or 1 settles the intercept, even in brackets.
    """

    def __init__(self, symbols: Sequence[str | int]) -> None:
        self.symbols = list(reversed(symbols))
        self.intercept = True
        self.products = 0

    def peek(self) -> str | int | None:
        """Return the next symbol without consuming it, or None at the end."""
        return self.symbols[-1] if self.symbols else None

    def pop(self) -> str | int:
        """Consume and return the next symbol."""
        if not self.symbols:
            raise SvyCausalError(_MISFIT)
        return self.symbols.pop()

    def expression(self, binding: int = 0, removing: bool = False) -> TermSet:
        """Expand the next operand, and each later operator that binds tighter than `binding`.

        `removing` says that the expression is being subtracted.
        """
        starts_with_sign = binding == 0 and self.peek() in ("+", "-")
        terms = {} if starts_with_sign else self._operand(removing)
        while isinstance(symbol := self.peek(), str) and _BINDING.get(symbol, 0) > binding:
            self.pop()
            if symbol == "^":
                terms = self._power(terms)
                continue
            while symbol in "+-" and self.peek() in ("+", "-"):  # two like signs make a plus
                symbol = "+" if self.pop() == symbol else "-"
            removing_right = not removing if symbol == "-" else removing
            right = self.expression(_BINDING[symbol], removing_right)
            terms = self._combine(symbol, terms, right)
            if len(terms) > MAX_TERMS:
                raise SvyCausalError(_TOO_MANY)
        return terms

    def _operand(self, removing: bool) -> TermSet:
        """Read a variable, a bracketed expression, or the 0 or 1 that sets the intercept."""
        symbol = self.pop()
        if isinstance(symbol, int):
            return {1 << symbol: None}
        if symbol in ("0", "1"):
            self.intercept = symbol == ("0" if removing else "1")  # "+ 1" and "- 0" both keep it
            return {}
        if symbol != "(":
            raise SvyCausalError(_MISFIT)
        terms = self.expression(0, removing)
        if self.pop() != ")":
            raise SvyCausalError(_MISFIT)
        return terms

    def _combine(self, symbol: str, left: TermSet, right: TermSet) -> TermSet:
        """Apply +, -, /, : or * to two sets of terms. `left` may be changed in place."""
        if symbol == "+":
            left.update(right)
            return left
        if symbol == "-":
            for term in right:
                left.pop(term, None)
            return left
        if not left or not right:
            raise SvyCausalError(f"{symbol!r} crosses terms, not numbers. Wrap arithmetic in I().")
        if symbol == "/":  # (a + b) / c is a + b + a:b:c
            all_left_variables = 0
            for term in left:
                all_left_variables |= term
            return left | self._crossed([all_left_variables], right)
        crossed = self._crossed(left, right)
        return crossed if symbol == ":" else left | right | crossed

    def _power(self, base: TermSet) -> TermSet:
        """Read the n of `base^n`, and return the interactions of up to n of the base's terms."""
        power = self.pop()
        if not isinstance(power, str) or not power.isdigit() or not power.strip("0"):
            raise SvyCausalError("'^' needs a whole number after it, as in (a + b)^2.")
        terms = base
        for _ in range(int(min(float(power), len(base))) - 1):
            terms = terms | self._crossed(terms, base)
        return terms

    def _crossed(self, left: Iterable[int], right: TermSet) -> TermSet:
        """Return the interaction of each left term with each right term."""
        crossed: TermSet = {}
        for left_term in left:
            crossed.update(dict.fromkeys(left_term | right_term for right_term in right))
            self.products += len(right)
            if len(crossed) > MAX_TERMS or self.products > MAX_PRODUCTS:
                raise SvyCausalError(_TOO_MANY)
        return crossed
