"""Expressions in R's grammar, with pandas' spellings beside it, parsed into trees."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn, TypeAlias

from svycausal.errors import SvyCausalError

MAX_LENGTH = 100_000
MAX_NESTING = 50

_TOKEN = re.compile(
    r"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    |(?P<operator>(?:not\s+in|and|or|not|in)(?![\w.])
        |%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|[-+*/^%:<>=!&|~(),\[\]])
    |(?P<name>(?:[a-z]+::)?(?:[^\W\d]|\.)[\w.]*)
    |(?P<quoted>`[^`]+`)
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')""",
    re.VERBOSE,
)
_SYNONYMS = {
    "**": "^", "&&": "&", "and": "&", "||": "|", "or": "|", "not": "!", "%": "%%", "//": "%/%",
}  # fmt: skip
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_BINDING = {
    "|": 1, "&": 2, **dict.fromkeys((*COMPARISONS, "in", "not in"), 4), "+": 5, "-": 5,
    "*": 6, "/": 6, "%in%": 7, "%%": 7, "%/%": 7, ":": 8, "^": 10,
}  # fmt: skip
_PREFIX_BINDING = {"!": 3, "~": 3, "-": 9, "+": 9}
_METHODS = ("isin", "isna", "isnull", "notna", "notnull", "between")


class Token(NamedTuple):
    """A piece of the source, from `start` up to `end`. Its `kind` is a group of `_TOKEN`."""

    kind: str
    text: str
    start: int
    end: int

    def is_operator(self, *texts: str) -> bool:
        """Return whether the token is one of these operators."""
        return self.kind == "operator" and self.text in texts


@dataclass(frozen=True)
class Constant:
    """A number or quoted text."""

    value: float | str


@dataclass(frozen=True)
class Name:
    """The name of a column, or of a constant such as TRUE."""

    name: str


@dataclass(frozen=True)
class Call:
    """A function call. A prefix operator is a call with one argument."""

    function: str
    args: tuple[Node, ...]
    keywords: tuple[tuple[str, Node], ...] = ()


@dataclass(frozen=True)
class Chain:
    """Infix operators applied from left to right: flat, so a long sum is not a deep tree."""

    first: Node
    links: tuple[tuple[str, Node], ...]


Node: TypeAlias = Constant | Name | Call | Chain


@dataclass(frozen=True)
class Variable:
    """An expression, and its label as the user typed it."""

    node: Node
    label: str = field(compare=False)

    @property
    def columns(self) -> list[str]:
        """The distinct names in the expression, in order. They may include constants, as pi."""
        return list(dict.fromkeys(node.name for node in walk(self.node) if isinstance(node, Name)))

    @property
    def is_condition(self) -> bool:
        """Whether the outermost operation, inside any I(), gives true or false."""
        node = inside_identity(self.node)
        if isinstance(node, Chain):
            last_operator, _ = node.links[-1]
            return last_operator in (*COMPARISONS, "&", "|", "%in%", "in", "not in")
        return isinstance(node, Call) and node.function in ("!", "is.na", *_METHODS)


def walk(node: Node) -> Iterator[Node]:
    """Yield the node, and every node inside it."""
    yield node
    if isinstance(node, Call):
        for argument in node.args:
            yield from walk(argument)
        for _, argument in node.keywords:
            yield from walk(argument)
    elif isinstance(node, Chain):
        yield from walk(node.first)
        for _, operand in node.links:
            yield from walk(operand)


def function_name(call: Call) -> str:
    """Return the name of the function that is called, without its package."""
    return call.function.removeprefix("np.").rpartition("::")[2]


def is_call(node: Node, functions: Collection[str]) -> bool:
    """Tell whether the node calls one of the functions, named with or without its package."""
    return isinstance(node, Call) and function_name(node) in functions


def inside_identity(node: Node) -> Node:
    """Return the expression without any I() around it."""
    while isinstance(node, Call) and node.function == "I" and node.args:
        node = node.args[0]
    return node


def column_variable(name: str) -> Variable:
    """Return the variable that is just the column of this name."""
    return Variable(Name(name), name)


def spelt(variable: Variable) -> str:
    """Return the variable as a formula must write it, with an unusual name in backticks."""
    if not isinstance(variable.node, Name):
        return variable.label
    token = _TOKEN.fullmatch(variable.label)
    return variable.label if token and token.lastgroup == "name" else f"`{variable.label}`"


def refuse(source: str, problem: str) -> NoReturn:
    """Raise the error for text that cannot be read, quoting its start."""
    shown = source if len(source) <= 200 else source[:200] + " ..."
    raise SvyCausalError(f"Cannot read {shown!r}: {problem}")


def tokenise(source: str) -> list[Token]:
    """Split text into tokens, with operators in R's spelling, and check its brackets."""
    if not isinstance(source, str):
        raise SvyCausalError(f"A formula or condition must be text, not {type(source).__name__}.")
    if len(source) > MAX_LENGTH:
        refuse(
            source, f"it is over the limit of {MAX_LENGTH:,} characters. Write '.' for all columns."
        )
    tokens = []
    position = 0
    depth = 0
    while position < len(source):
        match = _TOKEN.match(source, position)
        if match is None:
            refuse(
                source,
                f"{source[position]!r} at position {position + 1} is unexpected. Close every "
                "quote, and put an unusual column name in `backticks`.",
            )
        kind = str(match.lastgroup)
        text = match.group()
        position = match.end()
        if kind == "operator":
            text = _SYNONYMS.get(text, " ".join(text.split()))
            if text in ("(", "["):
                depth += 1
            elif text in (")", "]"):
                depth -= 1
            if depth > MAX_NESTING:
                refuse(source, f"brackets nest beyond the limit of {MAX_NESTING}.")
            if depth < 0:
                refuse(source, f"the bracket at position {position} closes nothing.")
        if kind != "space":
            tokens.append(Token(kind, text, match.start(), position))
    if depth:
        refuse(source, "a bracket is not closed.")
    return tokens


def split(tokens: Sequence[Token], operator: str) -> list[list[Token]]:
    """Split at each `operator` that is outside all brackets."""
    pieces: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        if token.is_operator("(", "["):
            depth += 1
        elif token.is_operator(")", "]"):
            depth -= 1
        if depth == 0 and token.is_operator(operator):
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def text_of(source: str, tokens: Sequence[Token]) -> str:
    """Return the source that the tokens span, with each run of spaces made one."""
    return " ".join(source[tokens[0].start : tokens[-1].end].split()) if tokens else ""


def parse_variable(source: str, tokens: Sequence[Token] | None = None) -> Variable:
    """Parse one whole expression."""
    tokens = tokenise(source) if tokens is None else tokens
    parser = Parser(source, tokens)
    node = parser.expression()
    if parser.position < len(tokens):
        parser.unexpected()
    return Variable(node, node.name if isinstance(node, Name) else text_of(source, tokens))


class Parser:
    """A parser of expressions by precedence climbing, with R's precedence."""

    def __init__(self, source: str, tokens: Sequence[Token]) -> None:
        self.source = source
        self.tokens = tokens
        self.position = 0
        self.depth = 0

    def peek(self, ahead: int = 0) -> Token:
        """Return a coming token without consuming it. Past the last, its kind is "end"."""
        position = self.position + ahead
        return self.tokens[position] if position < len(self.tokens) else Token("end", "", 0, 0)

    def accept(self, operator: str) -> bool:
        """Consume the next token if it is this operator, and return whether it was."""
        if not self.peek().is_operator(operator):
            return False
        self.position += 1
        return True

    def unexpected(self) -> NoReturn:
        """Refuse the next token, or the lack of one."""
        token = self.peek()
        if token.kind == "end":
            refuse(self.source, "a name or a value is missing.")
        hint = (
            "Compare with ==, >= or <=."
            if token.text == "="
            else "Put a name with spaces in `backticks`."
        )
        refuse(self.source, f"{token.text!r} at position {token.start + 1} is unexpected. {hint}")

    def expression(self, binding: int = 0) -> Node:
        """Parse the next operand, and each later operator that binds tighter than `binding`."""
        self.depth += 1
        if self.depth > 2 * MAX_NESTING + 2:
            refuse(self.source, f"operators nest beyond the limit of {2 * MAX_NESTING}.")
        first = self._operand()
        links = []
        while (token := self.peek()).kind == "operator" and _BINDING.get(token.text, 0) > binding:
            self.position += 1
            right_binding = _BINDING[token.text]
            if token.text == "^":  # a^b^c is a^(b^c)
                right_binding -= 1
            links.append((token.text, self.expression(right_binding)))
        self.depth -= 1
        return Chain(first, tuple(links)) if links else first

    def _operand(self) -> Node:
        """Parse an atom, or a prefix operator with what it applies to."""
        token = self.peek()
        if token.is_operator(*_PREFIX_BINDING):
            self.position += 1
            operator = "!" if token.text == "~" else token.text
            return Call(operator, (self.expression(_PREFIX_BINDING[token.text]),))
        return self.atom()

    def atom(self) -> Node:
        """Parse a constant, a name, a call, a list or a bracketed expression."""
        token = self.peek()
        if self.accept("["):
            return self._call("c", "]")
        if self.accept("("):
            inner = self._call("c", ")")
            # (x) only groups, whereas (1, 2) is a list.
            return inner.args[0] if len(inner.args) == 1 and not inner.keywords else inner
        if token.kind in ("operator", "end"):
            self.unexpected()
        self.position += 1
        if token.kind == "number":
            digits = token.text.rstrip("L")
            # A double would lose the last digits of a long identifier.
            is_identifier = digits.isdigit() and 15 < len(digits) < 100
            return Constant(int(digits) if is_identifier else float(digits))
        if token.kind == "text":
            return Constant(re.sub(r"\\(.)", r"\1", token.text[1:-1]))
        if token.kind == "quoted":
            return Name(token.text[1:-1])
        if not self.accept("("):
            return Name(token.text)
        return _from_python_spelling(self._call(token.text, ")"))

    def _call(self, function: str, closer: str) -> Call:
        """Parse arguments up to the bracket `closer`, as a call of `function`."""
        args = []
        keywords = []
        while not self.accept(closer):
            if self.peek().kind == "name" and self.peek(1).is_operator("="):
                keyword = self.peek().text
                self.position += 2
                keywords.append((keyword, self.expression()))
            else:
                args.append(self.expression())
            if not self.accept(",") and not self.peek().is_operator(closer):
                self.unexpected()
        return Call(function, tuple(args), tuple(keywords))


def _from_python_spelling(call: Call) -> Node:
    """Read x.isna() and pd.isna(x) as isna(x), and patsy's Q('a b') as the column `a b`."""
    owner, _, method = call.function.rpartition(".")
    if owner and method in _METHODS:
        args = call.args if owner == "pd" else (Name(owner), *call.args)
        return Call(method, args, call.keywords)
    if call.function == "Q" and len(call.args) == 1 and isinstance(call.args[0], Constant):
        return Name(str(call.args[0].value))
    return call
