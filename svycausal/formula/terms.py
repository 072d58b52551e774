"""The parts of a formula: `outcomes ~ group | covariates`."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

from svycausal.errors import SvyCausalError, listing
from svycausal.formula.algebra import expand
from svycausal.formula.syntax import (
    Call,
    Chain,
    Constant,
    Name,
    Node,
    Parser,
    Token,
    Variable,
    column_variable,
    parse_variable,
    refuse,
    spelt,
    split,
    text_of,
    tokenise,
)

Names = str | Sequence[str]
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
        if len(split(parts[1], "+")) > 1:
            turned = f"{outcome} ~ group | x1 + x2".strip()
        refuse(source, f"one group variable comes first, and the covariates after it: {turned!r}.")
    if several:
        refuse(source, _where_the_bar_goes(source, left, grouping, needs_outcome))
    outcomes, group = _listed(source, left), parse_variable(source, parts[0])
    covariates = _terms(source, parts[1] if len(parts) == 2 else [], columns, [*outcomes, group])
    formula = Formula(" ".join(source.split()), outcomes, group, covariates.plain(source))
    refuse_overlap(formula, covariates)
    return formula


def _where_the_bar_goes(
    source: str, left: Sequence[Token], pieces: Sequence[Sequence[Token]], needs_outcome: bool
) -> str:
    """A formula without '|' may be a regression's, or a score model's as in MatchIt."""
    outcome, terms = text_of(source, left), [text_of(source, piece) for piece in pieces]
    readings = []
    if len(terms) > 1:
        as_regression = f"{outcome} ~ {terms[0]} | {' + '.join(terms[1:])}".strip()
        readings.append(f"If {terms[0]} is the group, write {as_regression!r}.")
    if len(split(left, "+")) == 1 and left:
        as_score = f"~ {outcome} | {' + '.join(terms)}"
        reading = f"If {outcome} is the group, write {as_score!r}"
        readings.append(f"{reading}, with {'the' if needs_outcome else 'any'} outcome before '~'.")
    return " ".join(["put '|' between the group and the covariates.", *readings])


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


def parse_model(source: str, columns: Sequence[str]) -> Terms:
    """Read a one-sided formula."""
    return _terms(source, _one_sided(source), columns, ())


def term_labels(source: str) -> list[str]:
    """The terms that a one-sided formula expands to."""
    return _terms(source, _one_sided(source), (), ()).labels


def parse_expression(source: str, columns: Container[str]) -> Variable:
    """Read one expression, or the exact name of one of `columns`."""
    exact = isinstance(source, str) and source in columns
    return column_variable(source) if exact else parse_variable(source)


def parse_variables(source: Names, columns: Sequence[str] = ()) -> tuple[Variable, ...]:
    """Read `~ x + z`, `x + z`, a list of names, or the exact name of one of `columns`."""
    return tuple(
        v
        for text, piece in _pieces(source, columns)
        for v in piece or _listed(text, _one_sided(text))
    )


def parse_columns(
    option: str, source: Names, columns: Sequence[str], joined_by: str = "*:/"
) -> tuple[Variable, ...]:
    """Read the variables that an option such as `by=` names.

    The operators in `joined_by` list their operands, as in R. Arithmetic needs I().
    """
    found: list[Variable] = []
    for text, exact in _pieces(source, columns):
        found += exact or _joined(option, text, _one_sided(text), joined_by)
    return tuple(dict.fromkeys(found))


def _pieces(source: Names, columns: Sequence[str]) -> list[tuple[str, tuple[Variable, ...]]]:
    """Each text, with its variable if it is a column's exact name."""
    if isinstance(source, list | tuple):
        if not source:
            raise SvyCausalError("An empty list names no column.")
        return [piece for item in source for piece in _pieces(item, columns)]
    if not isinstance(source, str):
        raise SvyCausalError(
            f"Name columns with text, such as '~x + z', not with a {type(source).__name__}."
        )
    return [(source, (column_variable(source),) if source in columns else ())]


def _joined(option: str, source: str, tokens: Sequence[Token], operators: str) -> list[Variable]:
    pieces = split(tokens, "+")
    if len(pieces) == 1:
        variable = parse_variable(source, tokens)
        node, label = variable.node, variable.label
        if not variable.columns:
            refuse(source, f"{option}= names columns, and {label} is none. Put it in a column.")
        symbols = [symbol for symbol, _ in node.links] if isinstance(node, Chain) else []
        is_negated = isinstance(node, Call) and node.function in ("-", "+")
        if variable.is_condition or not (is_negated or set(symbols) & set("+-*/:^")):
            return [variable]
        if is_negated or set(symbols) - set("+" + operators) or not _only_columns(node):
            refuse(source, f"{option}= does no arithmetic. {_ways_to_combine(option, variable)}")
        splits = [split(tokens, symbol) for symbol in operators]
        pieces = next((parts for parts in splits if len(parts) > 1), [list(tokens[1:-1])])
    return [variable for piece in pieces for variable in _joined(option, source, piece, operators)]


def _ways_to_combine(option: str, variable: Variable) -> str:
    """Arithmetic on two identifiers would merge units that differ."""
    wrap = f"If you mean arithmetic, wrap it in I(), as in '~I({variable.label})'."
    if option in ("weights", "fpc") or len(variable.columns) < 2:
        return wrap
    names = ", ".join(spelt(column_variable(name)) for name in variable.columns)
    cross = f"To cross the columns, write '~interaction({names})'."
    return cross if option in ("strata", "clusters") else f"{cross} {wrap}"


def _only_columns(node: Node) -> bool:
    operands = [node.first, *(each for _, each in node.links)] if isinstance(node, Chain) else []
    return not any(isinstance(operand, Constant) for operand in operands)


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
    """Stand a number in for each variable, and expand the operators."""
    numbers: dict[Variable, int] = {}
    algebra: list[str | int] = []
    parser = Parser(source, tokens)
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
            named = [numbers.setdefault(variable, len(numbers)) for variable in found]
            summed = [symbol for number in named for symbol in ("+", number)][1:]
            algebra += summed if len(named) == 1 else ["(", *summed, ")"]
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
            base = text_of(source, tokens[max(start - 2, 0) : start - 1])
            power = f"I({base if base != ')' else '...'}^{token.text})"
            refuse(source, f"'^' outside I() crosses terms and squares nothing. Write {power}.")
        if token.text == "%in%" and parser.peek().is_operator("("):
            refuse(source, "write a nested term with ':', or wrap a condition in I().")
        algebra.append(":" if token.text == "%in%" else token.text)
    try:
        intercept, expanded = expand(algebra)
    except SvyCausalError as error:
        refuse(source, str(error))
    variables = list(numbers)
    in_use = {k for term in expanded for k in term}
    unused = [v for k, v in enumerate(variables) if k not in in_use]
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
