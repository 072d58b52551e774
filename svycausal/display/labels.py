"""What rows and variables are called: as in the code, or as a journal prints them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from svycausal.display.codebook import Codebook
from svycausal.display.prose import (
    CONSTANTS,
    FUNCTIONS,
    TIMES,
    parsed,
    word_expression,
    word_formula,
)
from svycausal.errors import SvyCausalError, Worded, warn
from svycausal.formula.syntax import Chain, Constant, Name

Labels = Mapping[str, str] | bool | None

_FACTOR = re.compile(
    r"(?:factor|as\.factor|ordered|relevel|C)\((?:factor\()?`?([\w. ]+)`?(?:[,)].*)?\)"
)
# One factor of an interaction: a variable, and any level of it in brackets
_VARIABLE_AND_LEVEL = r"((?:\([^\[]*?\)|[^:\[])+)(?:\[(.+?)\](?=:|$))?"
_VARIABLE_NAME = re.compile(r"[\w.]+(?![\w.(])")  # a word that is not called as a function
_GROUP = r"([\w.]+|[\w.]+\(.*\)) = (.+)"  # a variable and one of its levels
_TWO_ROWS = re.compile(r"\] *[-+*/] *[\w.(]+\[")  # the middle of "f[b] - f[c]"
_BRACKETED_LEVEL = re.compile(r"\[(.+?)\](?!\])")
# What stands on either side of a bare name in the package's own sentences
_BEFORE_A_NAME = re.compile(r"(^|[,;:] |[(:]|\b(of|on|for|in|by|without|where|selected|x) )$")
_AFTER_A_NAME = re.compile(r"$|[,;).:]| [\d(]| (within|counts|where|x|and) ")
_ACRONYMS = ("PSU", "PSUs", "SD", "SE", "SMD", "KS", "ATE", "ATT", "ATC", "ATO")


class Label(NamedTuple):
    """A row's label. A journal prints its `caption`, each part of which may name a variable.

    With a `level`, the row is that level of the variable `text`, and is indented below it.
    """

    text: str
    caption: tuple[str, ...] = ()
    subgroup: str = ""
    suffix: str = ""
    level: str | None = None
    gloss: str = ""  # a suffix for which only a journal has room
    is_sentence: bool = False  # so the text is prose, which may quote variables
    is_indented: bool = False  # as a level always is


class Clauses(str):
    """A header's line that keeps its clauses apart, since some are the user's own text."""

    parts: tuple[str, ...]

    def __new__(cls, parts: Sequence[str]) -> Clauses:
        line = super().__new__(cls, "; ".join(parts))
        line.parts = tuple(parts)
        return line

    def __getnewargs__(self) -> tuple[tuple[str, ...]]:  # type: ignore[override]
        return (self.parts,)


@dataclass(frozen=True)
class Naming:
    """The rules by which names are worded.

    `given` are the labels of one call, which come before the design's. A `journal` also takes the
    file's, and shows no code. With `ignores_codebook`, it takes neither the design's nor the
    file's. With `says_yes`, every 0/1 column reads No and Yes, and not only a labelled
    condition.
    """

    codebook: Codebook = field(default_factory=Codebook)
    given: Mapping[str, str] = field(default_factory=dict)
    journal: bool = False
    ignores_codebook: bool = False
    says_yes: bool = False

    def with_labels(self, labels: object) -> Naming:
        """Return this naming under the user's `labels=`: a mapping, True, False or None."""
        if labels is None:
            return self
        if not isinstance(labels, Mapping | bool):
            raise SvyCausalError("labels= must map names to their labels, or be True.")
        if labels is True and not (self.codebook.variables or self.codebook.design.has_labels):
            warn("The data has no variable labels. Pass labels={'column': 'Label'} instead.")
        if labels is False:
            return replace(self, given={}, ignores_codebook=True)
        chosen = labels
        if isinstance(chosen, bool):
            chosen = {**self.codebook.variables, **self.codebook.design.variables}
        given = {str(name): str(text) for name, text in chosen.items()}
        return replace(self, given=given, ignores_codebook=False)

    def word_label(self, label: str | Label) -> str:
        """Return the text to show for a row's or a column's label."""
        if isinstance(label, Worded):
            return label.for_reader if self.journal else label
        if isinstance(label, str):
            label = Label(label)
        if label.is_sentence:
            return self.word_sentence(label.text)
        if label.level is not None:
            return self._level_with_range(label.text, label.level) + label.suffix
        suffix = label.suffix + label.gloss if self.journal else label.suffix
        if label.text in self.given:
            return self.given[label.text] + suffix
        if not self.journal:
            return self._word_for_console(label.text) + suffix
        caption = ": ".join(map(self._word_term, label.caption or [label.text]))
        return ", ".join(filter(None, [self._word_term(label.subgroup), caption])) + suffix

    def word_sentence(self, text: str, *, is_title: bool = False) -> str:
        """Word prose for a journal: the variables, rows and conditions that it quotes.

        A title has few words of its own, so there any labelled name is a variable.
        """
        if not self.journal:
            return text
        if isinstance(text, Worded):
            return text.for_reader
        if text in self._labels_in_use:
            return self._labels_in_use[text]
        if re.fullmatch(r"[^\s:]+(:[^\s:]+)+", text) and self._is_term(text):
            return self._word_term(text)
        worded = ""
        position = 0
        while found := self._variable_pattern.search(text, position):
            quoted = self._word_quoted(text, found, is_title)
            worded += text[position : found.start()] + quoted.words
            position = quoted.end
            if re.match(r":[^\W\d]", text[position:]) and quoted.is_code:  # an interaction
                worded += f" {TIMES} "
                position += 1
        return worded + text[position:]

    def word_fact(self, text: str) -> str:
        """Word a line of a header, any clause of which may be a formula."""
        if not self.journal:
            return text
        if isinstance(text, Clauses):
            return "; ".join(map(self.word_sentence, text.parts))
        clauses = []
        for clause in text.split("; "):
            try:
                is_formula = "~" in clause and clause not in self.codebook.expressions
                clauses.append(
                    word_formula(clause, self) if is_formula else self.word_sentence(clause)
                )
            except SvyCausalError:  # a tilde in prose
                clauses.append(clause)
        return "; ".join(clauses)

    def word_title(self, text: str) -> str:
        """Word a plot's title or axis, whose words may be variables."""
        return (
            self.word_sentence(text, is_title=True) if self.journal else self._replace_names(text)
        )

    def column_label(self, column: str) -> str:
        """Return a column's label, or else its name."""
        return self._labels_in_use.get(column, column)

    def level_label(self, variable: str, level: str) -> str:
        """Return a level's label: the call's, the design's or the file's, or else the level."""
        column = column_of(variable)
        if given := self.given.get(f"{column}[{level}]"):
            return given
        label = self._level_labels(column).get(level)
        if label is not None:
            return label
        if self.journal and level in ("True", "TRUE", "False", "FALSE"):
            return CONSTANTS[level]
        if level in ("0", "1") and self._reads_yes_or_no(variable):
            return "Yes" if level == "1" else "No"
        return level

    def _level_labels(self, column: str) -> Mapping[str, str]:
        if self.ignores_codebook:
            return {}
        return {**self.codebook.levels(column), **self.codebook.design.levels.get(column, {})}

    def _reads_yes_or_no(self, variable: str) -> bool:
        """Tell whether 1 and 0 stand for a condition that holds and one that does not."""
        if _is_condition(variable):
            return self.journal
        column = column_of(variable)
        if self.says_yes:
            return self.codebook.is_indicator(column)
        is_labelled = self.codebook.design.names(column) and not self.ignores_codebook
        return is_labelled and self.codebook.is_condition(column)

    def _level_with_range(self, variable: str, level: str) -> str:
        """Word a level. A group by quantile that has no label of its own shows its range."""
        label = self.level_label(variable, level)
        limits = self.codebook.range_of(column_of(variable), level)
        is_shown = limits and label == level and not self.ignores_codebook
        return f"{label} ({limits})" if is_shown else label

    @cached_property
    def _labels_in_use(self) -> dict[str, str]:
        """The call's labels, over any of the design's and the file's that apply."""
        if self.ignores_codebook:
            return dict(self.given)
        of_file = self.codebook.variables if self.journal else {}
        return {**of_file, **self.codebook.design.variables, **self.given}

    def _replace_names(self, text: str) -> str:
        """Replace each variable's name in the text by its label."""
        return _VARIABLE_NAME.sub(lambda name: self.column_label(name[0]), text)

    def _word_for_console(self, text: str) -> str:
        """Put labels into a row's name or a group's, and keep its form: "Sex[Female]:Age"."""
        design = self.codebook.design
        group = re.fullmatch(_GROUP, text)
        if group and design.names(column_of(group[1])):
            return self._word_condition(group[1], group[2])
        worded = []
        variable = ""
        for piece in re.split(r"(:|\[[^\]]*\])", text):
            if piece.startswith("[") and design.names(column_of(variable)):
                worded.append(f"[{self.level_label(variable, piece[1:-1])}]")
            else:
                worded.append(self._word_variable(piece))
                variable = piece
        return "".join(worded)

    def _word_term(self, text: str) -> str:
        """Word `sex[2]:age` as "Sex: Female x Age", and `sex = 2` as "Sex = Female"."""
        if text in self._labels_in_use:
            return self._labels_in_use[text]
        if match := re.fullmatch(r"(.+ = .+)(, before|, after)", text):
            condition, stage = match.groups()
            return self._word_term(condition) + stage
        if match := re.fullmatch(_GROUP, text):
            variable, level = match.groups()
            given = self.given.get(f"{column_of(variable)}[{level}]")
            return given or self._word_condition(variable, level)
        ratio = text.split("/")
        if len(ratio) == 2 and any(name in self._labels_in_use for name in ratio):
            return " / ".join(map(self._word_variable, ratio))
        if not self._is_term(text):
            return self.word_sentence(text)
        factors = re.findall(_VARIABLE_AND_LEVEL, text)
        return f" {TIMES} ".join(self._word_factor(name, level) for name, level in factors)

    def _is_term(self, text: str) -> bool:
        """Tell whether the text is variables, with any levels, that colons join."""
        factors = re.findall(_VARIABLE_AND_LEVEL, text)
        respelt = ":".join(f"{name}[{level}]" if level else name for name, level in factors)
        is_prose = ": " in text or any(name != name.strip() for name, _ in factors)
        is_contrast = any(_TWO_ROWS.search(level) for _, level in factors)
        return respelt == text and not (
            is_prose or is_contrast or any(self._is_prose(name) for name, _ in factors)
        )

    def _is_prose(self, text: str) -> bool:
        """Tell whether a piece of a label is neither a column nor an expression of the analysis."""
        if text in self._labels_in_use or text in self.codebook.expressions:
            return False
        variable = parsed(text)
        return variable is None or isinstance(variable.node, Chain)

    def _word_factor(self, variable: str, level: str) -> str:
        """Word one factor of an interaction as "Sex: Female", or as "Age" if it has no level."""
        if given := self.given.get(f"{variable}[{level}]"):
            return given
        if not level:
            return self._word_variable(variable)
        return f"{self._word_variable(variable)}: {self._level_with_range(variable, level)}"

    def _word_condition(self, variable: str, level: str) -> str:
        sign = ":" if self.journal and _is_condition(variable) else " ="
        return f"{self._word_variable(variable)}{sign} {self.level_label(variable, level)}"

    def _word_variable(self, text: str) -> str:
        """Word a variable or an expression, which a journal shows without its code."""
        if text in self._labels_in_use:
            return self._labels_in_use[text]
        if self.journal and (variable := parsed(text)):
            is_plain = isinstance(variable.node, Name | Constant)
            return text if is_plain else word_expression(variable.node, self)
        column = column_of(text)
        if column != text:
            return self._labels_in_use.get(column, text)
        if "(" not in text or text.startswith("["):
            return text
        return self._replace_names(text)

    @cached_property
    def _variable_pattern(self) -> re.Pattern[str]:
        """The pattern of an expression of the analysis, a labelled column, or any other name."""
        spaced_names = [name for name in self._labels_in_use if not name.isidentifier()]
        known = sorted({*self.codebook.expressions, *spaced_names}, key=len, reverse=True)
        any_known = "|".join(map(re.escape, known)) or "(?!)"  # which never matches
        return re.compile(rf"(?<![\w.])(?:(?P<known>{any_known})(?!\w)|[^\W\d](?:[\w.]*\w)?)")

    def _word_quoted(self, text: str, found: re.Match[str], is_title: bool) -> _Quoted:
        """Word the variable that starts at a match, with the level that follows it."""
        start, end = found.span()
        is_call = found[0].removeprefix("np.") in FUNCTIONS and text[end : end + 1] == "("
        if is_call:
            end = _closing_bracket(text, end)
        variable = text[start:end]
        if bracketed := _BRACKETED_LEVEL.match(text, end):
            return _Quoted(self._word_factor(variable, bracketed[1]), bracketed.end(), True)
        if level := self._level_after_equals(variable, text[end:]):
            words = self._word_condition(variable, level)
            return _Quoted(words, end + len(" = ") + len(level), False)
        is_name = variable in self._labels_in_use and (
            is_title or _stands_for_a_variable(text, start, end)
        )
        if is_call or found["known"] or is_name:
            return _Quoted(self._word_variable(variable), end, True)
        return _Quoted(variable, end, False)

    def _level_after_equals(self, variable: str, rest: str) -> str:
        """Return the level with which the rest of a sentence starts, as in " = 2", if any."""
        labelled = sorted(self._level_labels(column_of(variable)), key=len, reverse=True)
        any_level = "|".join([*map(re.escape, labelled), r"[-\w.]*\w"])
        match = re.match(rf" = ({any_level})(?![\w]|\.\d)", rest)
        return match[1] if match else ""


class _Quoted(NamedTuple):
    """The words for a variable in a sentence, and where it ends there."""

    words: str
    end: int
    is_code: bool


def _is_condition(text: str) -> bool:
    variable = parsed(text)
    return variable is not None and variable.is_condition


def _closing_bracket(text: str, opening: int) -> int:
    """Return the position after the bracket that closes the one at `opening`."""
    depth = 0
    for position in range(opening, len(text)):
        depth += {"(": 1, ")": -1}.get(text[position], 0)
        if depth == 0:
            return position + 1
    return opening


def _stands_for_a_variable(text: str, start: int, end: int) -> bool:
    """Tell a column's name from the same word in our own prose, as in "effective sample size"."""
    is_no_word = re.search(r"[\d_.]|.[A-Z]", text[start:end]) and text[start:end] not in _ACRONYMS
    stands_alone = _BEFORE_A_NAME.search(text[:start]) and _AFTER_A_NAME.match(text, end)
    return bool(is_no_word or stands_alone)


def column_of(variable: str) -> str:
    """Return the column inside a wrapper such as `factor(sex)`, or else the variable as it is."""
    wrapped = _FACTOR.fullmatch(variable)
    return wrapped[1] if wrapped else variable
