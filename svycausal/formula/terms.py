"""The parts of a formula: `outcomes ~ group | covariates`."""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

from svycausal.errors import SvyCausalError, listing
from svycausal.formula import library
from svycausal.formula.syntax import (
    Call,
    Name,
    Parser,
    Token,
    Variable,
    column_variable,
    parse_variable,
    refuse,
    split,
    text_of,
    tokenise,
)

MAX_TERMS = 3000

Term = tuple[Variable, ...]


def term_label(term: Term) -> str:
    return ":".join(variable.label for variable in term)


@dataclass(frozen=True)
class Terms:
    """The right-hand side of a model, expanded and in R's order."""

    terms: tuple[Term, ...] = ()
    intercept: bool = True
    offsets: tuple[Variable, ...] = ()

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys([*(v for term in self.terms for v in term), *self.offsets]))

    @property
    def labels(self) -> list[str]:
        return [term_label(term) for term in self.terms]

    def plain(self, source: str) -> Terms:
        """Refuse what only `svy_glm` can honour."""
        if not self.intercept or self.offsets:
            refuse(source, "this method always has an intercept and takes no offset.")
        return self


@dataclass(frozen=True)
class Formula:
    text: str
    outcomes: tuple[Variable, ...]
    group: Variable | None
    covariates: Terms


def parse_comparison(source: str, columns: Sequence[str], needs_outcome: bool = False) -> Formula:
    """Read `outcomes ~ group | covariates`. `columns` are what '.' may stand for."""
    left, right = _sides(source)
    parts = split(right, "|")
    outcome = text_of(source, left)
    if len(parts) > 2 or not all(parts) or (needs_outcome and not left):
        refuse(source, "write outcome ~ group | covariates, with one '|'.")
    grouping = split(parts[0], "+")
    several = len(grouping) > 1 or [token.text for token in parts[0]] == ["."]
    if several and len(parts) == 2:
        turned = f"{outcome} ~ {text_of(source, parts[1])} | {text_of(source, parts[0])}".strip()
        refuse(source, f"one group variable comes first, and the covariates after it: {turned!r}.")
    if several:
        rest = " + ".join(text_of(source, piece) for piece in grouping[1:]) or "."
        guess = f"{outcome} ~ {text_of(source, grouping[0])} | {rest}".strip()
        refuse(source, f"put '|' between the group and the covariates, as in {guess!r}.")
    outcomes, group = _listed(source, left), parse_variable(source, parts[0])
    covariates = _terms(source, parts[1] if len(parts) == 2 else [], columns, [*outcomes, group])
    formula = Formula(" ".join(source.split()), outcomes, group, covariates.plain(source))
    refuse_overlap(formula, covariates)
    return formula


def parse_regression(source: str, columns: Sequence[str]) -> Formula:
    """Read `outcomes ~ terms`."""
    left, right = _sides(source)
    if not left or not right:
        refuse(source, "write outcome ~ covariates, or outcome ~ 1 for the mean alone.")
    if len(split(right, "|")) > 1:
        refuse(source, "this model has no group part. Write + in place of '|'.")
    outcomes = _listed(source, left)
    formula = Formula(
        " ".join(source.split()), outcomes, None, _terms(source, right, columns, outcomes)
    )
    refuse_overlap(formula, formula.covariates)
    return formula


def parse_either(source: str, columns: Sequence[str]) -> Formula:
    """Read a regression, whose first covariate may be set apart as a group."""
    if len(split(_sides(source)[1], "|")) > 1:
        return parse_comparison(source, columns, needs_outcome=True)
    formula = parse_regression(source, columns)
    formula.covariates.plain(source)
    return formula


def parse_terms(source: str, columns: Sequence[str], formula: Formula) -> Terms:
    """Read further covariates for `formula`, as `~ x1 + x2` or `x1 + x2`."""
    taken = [*formula.outcomes, *([formula.group] if formula.group else [])]
    terms = _terms(source, _one_sided(source), columns, taken).plain(source)
    refuse_overlap(formula, terms)
    return terms


def parse_expression(source: str, columns: Container[str]) -> Variable:
    """Read one expression, or the exact name of one of `columns`."""
    exact = isinstance(source, str) and source in columns
    return column_variable(source) if exact else parse_variable(source)


def parse_variables(
    source: str | Sequence[str], columns: Sequence[str] = ()
) -> tuple[Variable, ...]:
    """Read `~ x + z`, `x + z`, a list of names, or the exact name of one of `columns`."""
    if isinstance(source, list | tuple):
        if not source:
            raise SvyCausalError("An empty list names no column.")
        return tuple(variable for item in source for variable in parse_variables(item, columns))
    if not isinstance(source, str):
        raise SvyCausalError(
            f"Name columns with text, such as '~x + z', not with a {type(source).__name__}."
        )
    return (column_variable(source),) if source in columns else _listed(source, _one_sided(source))


def refuse_overlap(formula: Formula, terms: Terms) -> None:
    roles = [(outcome, "outcome") for outcome in formula.outcomes]
    if formula.group is not None:
        if formula.group in formula.outcomes:
            refuse(formula.text, f"{formula.group.label} is both the outcome and the group.")
        roles.append((formula.group, "group"))
    for variable, role in roles:
        if variable in terms.variables:
            refuse(formula.text, f"{variable.label} is the {role}, so drop it from the covariates.")


def _sides(source: str) -> tuple[list[Token], list[Token]]:
    sides = split(tokenise(source), "~")
    if len(sides) != 2:
        refuse(source, "a formula has one '~', with the outcome on its left.")
    return sides[0], sides[1]


def _one_sided(source: str) -> list[Token]:
    sides = split(tokenise(source), "~")
    if len(sides) > 2 or (len(sides) == 2 and sides[0]) or not sides[-1]:
        refuse(source, "write variables alone here, as in '~ x + z'.")
    return sides[-1]


def _listed(source: str, tokens: Sequence[Token]) -> tuple[Variable, ...]:
    pieces = split(tokens, "+") if tokens else []
    variables = [parse_variable(source, piece) for piece in pieces]
    for piece, variable in zip(pieces, variables):
        if len(pieces) > 1 and (len(split(piece[1:], "-")) > 1 or not variable.columns):
            refuse(source, "'+' lists variables here. Wrap arithmetic in I(), as in I(y + 1).")
    return tuple(dict.fromkeys(variables))


def _terms(
    source: str, tokens: Sequence[Token], columns: Sequence[str], taken: Sequence[Variable]
) -> Terms:
    """Stand a plain name in for each variable, and let formulaic expand the operators."""
    numbers: dict[Variable, int] = {}
    parser, algebra = Parser(source, tokens), []
    previous = Token("operator", "+", 0, 0)
    while (token := parser.peek()).kind != "end":
        start = parser.position
        starts_value = token.kind != "operator" or token.text == "("
        if starts_value and (previous.kind != "operator" or previous.text == ")"):
            parser.unexpected()
        previous = token
        if token.kind in ("name", "quoted"):
            node = parser.atom()
            label = (
                node.name
                if isinstance(node, Name)
                else text_of(source, tokens[start : parser.position])
            )
            found = [Variable(node, label)]
            if token.text == ".":
                used = {column for variable in taken for column in variable.columns}
                found = [column_variable(column) for column in columns if column not in used]
                if not found:
                    refuse(source, "no column is left for '.' to stand for.")
            names = [f"v{numbers.setdefault(variable, len(numbers))}" for variable in found]
            algebra += names if len(names) == 1 else ["(", *" + ".join(names).split(), ")"]
            continue
        parser.position += 1
        is_power = algebra[-1:] == ["^"] and token.text.isdigit()
        if not is_power and not (token.kind == "number" and token.text in ("0", "1")):
            if token.is_operator(","):
                refuse(source, "join covariates with +, not with commas.")
            if not token.is_operator("+", "-", "*", "/", ":", "^", "%in%", "(", ")"):
                refuse(
                    source, f"wrap arithmetic and conditions in I(); {token.text!r} is outside one."
                )
        elif is_power and algebra[-2:-1] != [")"]:
            refuse(source, "'^' outside I() crosses terms and squares nothing. Write I(x^2).")
        if token.text == "%in%" and parser.peek().is_operator("("):
            refuse(source, "write a nested term with ':', or wrap a condition in I().")
        algebra.append(":" if token.text == "%in%" else token.text)
    if _most_terms(algebra) > MAX_TERMS:
        refuse(
            source, f"it expands beyond the limit of {MAX_TERMS:,} terms. Cross fewer variables."
        )
    try:
        intercept, expanded = library.expand(" ".join(algebra) or "1")
    except SvyCausalError as error:
        refuse(source, str(error))
    variables = list(numbers)
    unused = [v for k, v in enumerate(variables) if not any(k in term for term in expanded)]
    unknown = [v.label for v in unused if isinstance(v.node, Name) and v.label not in columns]
    if unknown and any(token.text == "." for token in tokens):
        refuse(source, f"'.' does not include {listing(unknown)}, so check the spelling.")
    terms = Terms(tuple(tuple(variables[k] for k in term) for term in expanded), intercept)
    offsets = tuple(
        v for v in terms.variables if isinstance(v.node, Call) and v.node.function == "offset"
    )
    if any(len(term) > 1 and set(term) & set(offsets) for term in terms.terms):
        refuse(source, "an offset cannot be part of an interaction.")
    return replace(
        terms, terms=tuple(t for t in terms.terms if t[0] not in offsets), offsets=offsets
    )


def _most_terms(algebra: list[str]) -> float:
    """A bound on the size of the expansion, so that a huge one is refused before it is made."""
    finished, product, last = [0.0], [1.0], [0.0]
    for previous, symbol in zip(["+", *algebra], [*algebra, "+"]):
        if symbol == "(":
            finished, product, last = [*finished, 0.0], [*product, 1.0], [*last, 0.0]
            continue
        if symbol in ("+", "-", ")", "*", "/"):
            product[-1], last[-1] = product[-1] * (last[-1] + 1), 0.0
            if symbol in ("*", "/"):
                continue
            finished[-1], product[-1] = finished[-1] + product[-1] - 1, 1.0
            if symbol != ")":
                continue
            size = finished.pop()
            del product[-1], last[-1]
        elif previous == "^" and symbol.isdigit():
            # formulaic forms every ordered product before it removes repeats
            power, base = min(int(symbol), 30), max(min(last[-1], 1e6), 2)
            distinct = sum(math.comb(int(base), k) for k in range(1, power + 1))
            last[-1] = max(distinct, base**power / 100)
            continue
        elif symbol in (":", "^"):
            continue
        else:
            size = 1.0
        last[-1] = last[-1] * size if last[-1] else size
    return finished[0]
