"""The parts of a formula: `outcomes ~ group | covariates`."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

from svycausal.errors import SvyCausalError, listing
from svycausal.formula.algebra import expand
from svycausal.formula.survival import is_survival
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

_TERM_OPERATORS = ("+", "-", "*", "/", ":", "^", "%in%", "(", ")")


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
        """The distinct variables of the terms, and then the offsets."""
        in_terms = [variable for term in self.terms for variable in term]
        return list(dict.fromkeys([*in_terms, *self.offsets]))

    @property
    def labels(self) -> list[str]:
        return [term_label(term) for term in self.terms]

    def plain(self, source: str) -> Terms:
        """Return the terms, after refusing what only `svy_glm` honours: offsets, no intercept."""
        if not self.intercept or self.offsets:
            refuse(source, "this model always has an intercept and takes no offset.")
        return self


@dataclass(frozen=True)
class Formula:
    """A parsed `outcomes ~ group | covariates`. A regression has no `group`."""

    text: str
    outcomes: tuple[Variable, ...]
    group: Variable | None
    covariates: Terms


def parse_comparison(
    source: str, columns: Sequence[str], needs_outcome: bool = False, takes_offsets: bool = False
) -> Formula:
    """Read `outcomes ~ group | covariates`. `columns` are what '.' may stand for."""
    left, right = _sides(source)
    sections = split(right, "|")
    if len(sections) > 2 or not all(sections) or (needs_outcome and not left):
        refuse(source, "write outcome ~ group | covariates, with one '|'.")
    group_tokens = sections[0]
    covariate_tokens = sections[1] if len(sections) == 2 else []
    group_pieces = split(group_tokens, "+")
    is_dot = [token.text for token in group_tokens] == ["."]
    if len(group_pieces) > 1 or is_dot:
        if covariate_tokens:
            refuse(source, _group_goes_first(source, left, group_tokens, covariate_tokens))
        refuse(source, _where_the_bar_goes(source, left, group_pieces, needs_outcome))
    outcomes = _listed_variables(source, left)
    group = parse_variable(source, group_tokens)
    covariates = _expand_terms(source, covariate_tokens, columns, [*outcomes, group])
    (replace(covariates, offsets=()) if takes_offsets else covariates).plain(source)
    formula = Formula(" ".join(source.split()), outcomes, group, covariates)
    refuse_overlap(formula, covariates)
    return formula


def _group_goes_first(
    source: str, left: Sequence[Token], before_bar: Sequence[Token], after_bar: Sequence[Token]
) -> str:
    """Return the advice for a formula with several variables before its '|'."""
    if len(split(after_bar, "+")) > 1:
        right = "group | x1 + x2"
    else:
        right = f"{text_of(source, after_bar)} | {text_of(source, before_bar)}"
    example = f"{text_of(source, left)} ~ {right}".strip()
    return f"one group variable comes first, and the covariates after it: {example!r}."


def _where_the_bar_goes(
    source: str, left: Sequence[Token], pieces: Sequence[Sequence[Token]], needs_outcome: bool
) -> str:
    """Return the advice for a formula without '|'.

    It may be a regression's, or a score model's as in MatchIt.
    """
    outcome = text_of(source, left)
    terms = [text_of(source, piece) for piece in pieces]
    readings = []
    if len(terms) > 1:
        as_regression = f"{outcome} ~ {terms[0]} | {' + '.join(terms[1:])}".strip()
        readings.append(f"If {terms[0]} is the group, write {as_regression!r}.")
    could_be_group = bool(left) and len(split(left, "+")) == 1
    if could_be_group and not is_survival(parse_variable(source, left)):
        as_score = f"~ {outcome} | {' + '.join(terms)}"
        article = "the" if needs_outcome else "any"
        readings.append(
            f"If {outcome} is the group, write {as_score!r}, with {article} outcome before '~'."
        )
    if not readings:
        template = f"{outcome} ~ group | {' + '.join(terms)}".strip()
        readings.append(f"Write {template!r}, with the group's column in place of group.")
    return " ".join(["put '|' between the group and the covariates.", *readings])


def parse_regression(source: str, columns: Sequence[str]) -> Formula:
    """Read `outcomes ~ terms`."""
    left, right = _sides(source)
    if not left or not right:
        refuse(source, "write outcome ~ covariates, or outcome ~ 1 for the mean alone.")
    if len(split(right, "|")) > 1:
        refuse(source, "this model has no group part. Write + in place of '|'.")
    outcomes = _listed_variables(source, left)
    covariates = _expand_terms(source, right, columns, outcomes)
    formula = Formula(" ".join(source.split()), outcomes, None, covariates)
    refuse_overlap(formula, covariates)
    return formula


def parse_ranked(source: str, columns: Sequence[str]) -> tuple[Formula, Variable]:
    """Read `outcome ~ rank | covariates`, and return the rank apart. It may be a covariate too."""
    left, right = _sides(source)
    rank_tokens, *rest = split(right, "|")
    is_one_variable = len(split(rank_tokens, "+")) == 1 and text_of(source, rank_tokens) != "."
    if not left or not rank_tokens or len(rest) > 1 or not all(rest) or not is_one_variable:
        refuse(source, "write outcome ~ rank, or outcome ~ rank | x1 + x2 for the decomposition.")
    outcomes = _listed_variables(source, left)
    rank = parse_variable(source, rank_tokens)
    covariates = _expand_terms(source, rest[0] if rest else [], columns, [*outcomes, rank])
    formula = Formula(" ".join(source.split()), outcomes, None, covariates.plain(source))
    refuse_overlap(formula, covariates)
    return formula, rank


def parse_either(source: str, columns: Sequence[str]) -> Formula:
    """Read a regression, whose first covariate may be set apart as a group."""
    _, right = _sides(source)
    if len(split(right, "|")) > 1:
        return parse_comparison(source, columns, needs_outcome=True)
    formula = parse_regression(source, columns)
    formula.covariates.plain(source)
    return formula


def parse_terms(source: str, columns: Sequence[str], formula: Formula) -> Terms:
    """Read further covariates for `formula`, as `~ x1 + x2` or `x1 + x2`."""
    taken = list(formula.outcomes)
    if formula.group is not None:
        taken.append(formula.group)
    terms = _expand_terms(source, _one_sided(source), columns, taken).plain(source)
    refuse_overlap(formula, terms)
    return terms


def parse_model(source: str, columns: Sequence[str]) -> Terms:
    """Read a one-sided formula."""
    return _expand_terms(source, _one_sided(source), columns, ())


def term_labels(source: str) -> list[str]:
    """Return the labels of the terms that a one-sided formula expands to."""
    return _expand_terms(source, _one_sided(source), (), ()).labels


def parse_expression(source: str, columns: Container[str]) -> Variable:
    """Read one expression, or the exact name of one of `columns`."""
    is_column = isinstance(source, str) and source in columns
    return column_variable(source) if is_column else parse_variable(source)


def parse_variables(source: Names, columns: Sequence[str] = ()) -> tuple[Variable, ...]:
    """Read `~ x + z`, `x + z`, a list of names, or the exact name of one of `columns`."""
    variables = []
    for text in _texts(source):
        if text in columns:
            variables.append(column_variable(text))
        else:
            variables.extend(_listed_variables(text, _one_sided(text)))
    return tuple(variables)


def parse_columns(
    option: str, source: Names, columns: Sequence[str], joined_by: str = "*:/"
) -> tuple[Variable, ...]:
    """Read the variables that an option such as `by=` names.

    The operators in `joined_by` list their operands, as in R. Arithmetic needs I().
    """
    variables = []
    for text in _texts(source):
        if text in columns:
            variables.append(column_variable(text))
        else:
            variables.extend(_joined_variables(option, text, _one_sided(text), joined_by))
    return tuple(dict.fromkeys(variables))


def _texts(source: Names) -> list[str]:
    """Return one text, or any nested lists of texts, as a flat list."""
    if isinstance(source, list | tuple):
        if not source:
            raise SvyCausalError("An empty list names no column.")
        return [text for item in source for text in _texts(item)]
    if not isinstance(source, str):
        raise SvyCausalError(
            f"Name columns with text, such as '~x + z', not with a {type(source).__name__}."
        )
    return [source]


def _joined_variables(
    option: str, source: str, tokens: Sequence[Token], operators: str
) -> list[Variable]:
    """Return the variables that '+' or any of the `operators` join, and refuse other arithmetic."""
    pieces = split(tokens, "+")
    if len(pieces) == 1:
        variable = parse_variable(source, tokens)
        node = variable.node
        if not variable.columns:
            refuse(
                source,
                f"{option}= names columns, and {variable.label} is none. Put it in a column.",
            )
        symbols = {symbol for symbol, _ in node.links} if isinstance(node, Chain) else set()
        is_signed = isinstance(node, Call) and node.function in ("-", "+")
        looks_like_arithmetic = is_signed or bool(symbols & set("+-*/:^"))
        if variable.is_condition or not looks_like_arithmetic:
            return [variable]
        if is_signed or symbols - set("+" + operators) or _has_constant_operand(node):
            refuse(source, f"{option}= does no arithmetic. {_ways_to_combine(option, variable)}")
        pieces = _operands(tokens, operators)
    variables = []
    for piece in pieces:
        variables += _joined_variables(option, source, piece, operators)
    return variables


def _operands(tokens: Sequence[Token], operators: str) -> list[list[Token]]:
    """Split at the first of the `operators` that is outside brackets, or else strip those."""
    for operator in operators:
        pieces = split(tokens, operator)
        if len(pieces) > 1:
            return pieces
    return [list(tokens[1:-1])]


def _ways_to_combine(option: str, variable: Variable) -> str:
    """Return the advice for arithmetic in an option that names columns.

    Arithmetic on two identifiers would merge units that differ, so those are only crossed.
    """
    wrap = f"If you mean arithmetic, wrap it in I(), as in '~I({variable.label})'."
    if option in ("weights", "fpc") or len(variable.columns) < 2:
        return wrap
    names = ", ".join(spelt(column_variable(name)) for name in variable.columns)
    cross = f"To cross the columns, write '~interaction({names})'."
    return cross if option in ("strata", "clusters") else f"{cross} {wrap}"


def _has_constant_operand(node: Node) -> bool:
    if not isinstance(node, Chain):
        return False
    operands = [node.first, *(operand for _, operand in node.links)]
    return any(isinstance(operand, Constant) for operand in operands)


def refuse_overlap(formula: Formula, terms: Terms) -> None:
    """Refuse a variable that has two roles among outcome, group and covariate."""
    roles = [(outcome, "outcome") for outcome in formula.outcomes]
    if formula.group is not None:
        if formula.group in formula.outcomes:
            refuse(formula.text, f"{formula.group.label} is both the outcome and the group.")
        roles.append((formula.group, "group"))
    for variable, role in roles:
        if variable in terms.variables:
            refuse(formula.text, f"{variable.label} is the {role}, so drop it from the covariates.")


def _sides(source: str) -> tuple[list[Token], list[Token]]:
    """Return the tokens to the left and to the right of the formula's '~'."""
    sides = split(tokenise(source), "~")
    if len(sides) != 2:
        refuse(source, "a formula has one '~', with the outcome on its left.")
    return sides[0], sides[1]


def _one_sided(source: str) -> list[Token]:
    """Return the tokens of `~ x + z` or `x + z`, without the '~'."""
    *before, right = split(tokenise(source), "~")
    if len(before) > 1 or any(before) or not right:
        refuse(source, "write variables alone here, as in '~ x + z'.")
    return right


def _listed_variables(source: str, tokens: Sequence[Token]) -> tuple[Variable, ...]:
    """Return the distinct variables that '+' lists, and refuse a list that looks like a sum."""
    pieces = split(tokens, "+") if tokens else []
    variables = [parse_variable(source, piece) for piece in pieces]
    if len(pieces) > 1:
        for piece, variable in zip(pieces, variables):
            subtracts = len(split(piece[1:], "-")) > 1  # a leading '-' is only a sign
            if subtracts or not variable.columns:
                refuse(source, "'+' lists variables here. Wrap arithmetic in I(), as in I(y + 1).")
    return tuple(dict.fromkeys(variables))


def _expand_terms(
    source: str, tokens: Sequence[Token], columns: Sequence[str], taken: Sequence[Variable]
) -> Terms:
    """Expand a right-hand side. '.' stands for the `columns` that no `taken` variable uses."""
    symbols, variables = _number_variables(source, tokens, columns, taken)
    try:
        expansion = expand(symbols)
    except SvyCausalError as error:
        refuse(source, str(error))
    if any(token.text == "." for token in tokens):
        in_use = {number for term in expansion.terms for number in term}
        removed = [variable for number, variable in enumerate(variables) if number not in in_use]
        names = [variable.label for variable in removed if isinstance(variable.node, Name)]
        unknown = [name for name in names if name not in columns]
        if unknown:
            refuse(source, f"'.' does not include {listing(unknown)}, so check the spelling.")
    terms = [tuple(variables[number] for number in term) for term in expansion.terms]
    return _with_offsets_apart(source, Terms(tuple(terms), expansion.intercept))


def _number_variables(
    source: str, tokens: Sequence[Token], columns: Sequence[str], taken: Sequence[Variable]
) -> tuple[list[str | int], list[Variable]]:
    """Return the symbols to expand, with a number for each variable, and those variables."""
    numbers: dict[Variable, int] = {}
    symbols: list[str | int] = []
    parser = Parser(source, tokens)
    follows_value = False
    while (token := parser.peek()).kind != "end":
        starts_value = token.kind != "operator" or token.text == "("
        if starts_value and follows_value:
            parser.unexpected()
        follows_value = token.kind != "operator" or token.text == ")"
        if token.kind in ("name", "quoted"):
            variables = _next_variables(parser, columns, taken)
            symbols += _sum_of(
                [numbers.setdefault(variable, len(numbers)) for variable in variables]
            )
        else:
            symbols.append(_next_symbol(parser, symbols))
    return symbols, list(numbers)


def _next_variables(
    parser: Parser, columns: Sequence[str], taken: Sequence[Variable]
) -> list[Variable]:
    """Read one variable, or all those that '.' stands for."""
    start = parser.position
    is_dot = parser.peek().text == "."
    node = parser.atom()
    if is_dot:
        used = {column for variable in taken for column in variable.columns}
        variables = [column_variable(column) for column in columns if column not in used]
        if not variables:
            refuse(parser.source, "no column is left for '.' to stand for.")
        return variables
    if isinstance(node, Name):
        return [Variable(node, node.name)]
    return [Variable(node, text_of(parser.source, parser.tokens[start : parser.position]))]


def _sum_of(numbers: list[int]) -> list[str | int]:
    """Return the symbols for one variable, or for the bracketed sum of several."""
    symbols: list[str | int] = [numbers[0]]
    for number in numbers[1:]:
        symbols += ["+", number]
    return symbols if len(numbers) == 1 else ["(", *symbols, ")"]


def _next_symbol(parser: Parser, earlier: list[str | int]) -> str:
    """Read an operator, a power, or the intercept's 0 or 1. Refuse what belongs inside I()."""
    source = parser.source
    start = parser.position
    token = parser.peek()
    parser.position += 1
    is_power = earlier[-1:] == ["^"] and token.text.isdigit()
    is_intercept = token.kind == "number" and token.text in ("0", "1")
    if is_power:
        follows_bracket = earlier[-2:-1] == [")"]
        if not follows_bracket:
            base = text_of(source, parser.tokens[max(start - 2, 0) : start - 1])
            if base == ")":
                base = "..."
            power = f"I({base}^{token.text})"
            refuse(source, f"'^' outside I() crosses terms and squares nothing. Write {power}.")
    elif token.is_operator(","):
        refuse(source, "join covariates with +, not with commas.")
    elif not is_intercept and not token.is_operator(*_TERM_OPERATORS):
        refuse(source, f"wrap arithmetic and conditions in I(); {token.text!r} is outside one.")
    if token.text != "%in%":
        return token.text
    if parser.peek().is_operator("("):
        refuse(source, "write a nested term with ':', or wrap a condition in I().")
    return ":"


def _with_offsets_apart(source: str, terms: Terms) -> Terms:
    """Move each offset() from the terms to the offsets."""
    offsets = tuple(
        variable
        for variable in terms.variables
        if isinstance(variable.node, Call) and variable.node.function == "offset"
    )
    if any(len(term) > 1 and set(term) & set(offsets) for term in terms.terms):
        refuse(source, "an offset cannot be part of an interaction.")
    fitted = tuple(term for term in terms.terms if term[0] not in offsets)
    return replace(terms, terms=fitted, offsets=offsets)
