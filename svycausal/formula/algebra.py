"""Wilkinson and Rogers' algebra of terms, over numbered variables."""

from collections.abc import Iterable, Sequence

from svycausal.errors import SvyCausalError

MAX_TERMS = 3000
MAX_PRODUCTS = 2_000_000  # of two terms, counting those that repeat

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "^": 4}
_TOO_MANY = f"it expands beyond the limit of {MAX_TERMS:,} terms. Cross fewer variables."
_MISFIT = "its terms and operators do not fit together."

# An ordered set of terms. Bit k of a term is set if it holds variable k.
TermSet = dict[int, None]


def expand(symbols: Sequence[str | int]) -> tuple[bool, list[tuple[int, ...]]]:
    """Whether there is an intercept, and the terms by degree. A whole number is a variable."""
    expansion = _Expansion(symbols)
    terms = expansion.expression() if symbols else {}
    if expansion.peek() is not None:
        raise SvyCausalError(_MISFIT)
    ordered = sorted(terms, key=int.bit_count)
    return expansion.intercept, [_members(term) for term in ordered]


def _members(term: int) -> tuple[int, ...]:
    found = []
    while term:
        found.append((term & -term).bit_length() - 1)
        term &= term - 1
    return tuple(found)


class _Expansion:
    """Precedence climbing. As in R, the last 0 or 1 settles the intercept, even in brackets."""

    def __init__(self, symbols: Sequence[str | int]) -> None:
        self.symbols = list(reversed(symbols))
        self.intercept = True
        self.products = 0

    def peek(self) -> str | int | None:
        return self.symbols[-1] if self.symbols else None

    def pop(self) -> str | int:
        if not self.symbols:
            raise SvyCausalError(_MISFIT)
        return self.symbols.pop()

    def expression(self, binding: int = 0, removing: bool = False) -> TermSet:
        signed = binding == 0 and self.peek() in ("+", "-")
        terms = {} if signed else self._operand(removing)
        while isinstance(symbol := self.peek(), str) and _BINDING.get(symbol, 0) > binding:
            self.pop()
            if symbol == "^":
                terms = self._power(terms)
                continue
            while symbol in "+-" and self.peek() in ("+", "-"):
                symbol = "+" if self.pop() == symbol else "-"
            right = self.expression(_BINDING[symbol], removing != (symbol == "-"))
            terms = self._combine(symbol, terms, right)
            if len(terms) > MAX_TERMS:
                raise SvyCausalError(_TOO_MANY)
        return terms

    def _operand(self, removing: bool) -> TermSet:
        symbol = self.pop()
        if isinstance(symbol, int):
            return {1 << symbol: None}
        if symbol in ("0", "1"):
            self.intercept = (symbol == "1") != removing
            return {}
        terms = self.expression(0, removing) if symbol == "(" else {}
        if symbol != "(" or self.pop() != ")":
            raise SvyCausalError(_MISFIT)
        return terms

    def _combine(self, symbol: str, left: TermSet, right: TermSet) -> TermSet:
        if symbol == "+":
            left.update(right)
            return left
        if symbol == "-":
            for term in right:
                left.pop(term, None)
            return left
        if not left or not right:
            raise SvyCausalError(f"{symbol!r} crosses terms, not numbers. Wrap arithmetic in I().")
        if symbol == "/":
            whole = 0
            for term in left:
                whole |= term
            return left | self._crossed([whole], right)
        crossed = self._crossed(left, right)
        return crossed if symbol == ":" else left | right | crossed

    def _power(self, base: TermSet) -> TermSet:
        power = self.pop()
        if not isinstance(power, str) or not power.isdigit() or not power.strip("0"):
            raise SvyCausalError("'^' needs a whole number after it, as in (a + b)^2.")
        terms = base
        for _ in range(int(min(float(power), len(base))) - 1):
            terms = terms | self._crossed(terms, base)
        return terms

    def _crossed(self, left: Iterable[int], right: TermSet) -> TermSet:
        crossed: TermSet = {}
        for one in left:
            crossed.update(dict.fromkeys(one | other for other in right))
            self.products += len(right)
            if len(crossed) > MAX_TERMS or self.products > MAX_PRODUCTS:
                raise SvyCausalError(_TOO_MANY)
        return crossed
