"""What rows and variables are called: as in the code, or as a journal prints them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from svycausal.errors import SvyCausalError, warn

Labels = Mapping[str, str] | bool | None

_FACTOR = re.compile(
    r"(?:factor|as\.factor|ordered|relevel|C)\((?:factor\()?`?([\w. ]+)`?(?:[,)].*)?\)"
)
# One factor of an interaction: a variable, and any level of it in brackets
_VARIABLE_AND_LEVEL = r"((?:\([^\[]*?\)|[^:\[])+)(?:\[(.+?)\](?=:|$))?"
_VARIABLE_NAME = re.compile(r"[\w.]+(?![\w.(])")  # a word that is not called as a function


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


@dataclass(frozen=True, eq=False)
class Codebook:
    """The labels that came with some tables of data."""

    frames: tuple[pd.DataFrame, ...] = ()
    _cached_levels: dict[str, dict[str, str]] = field(default_factory=dict)

    @cached_property
    def variables(self) -> dict[str, str]:
        """The label of each variable that has one."""
        labels = {}
        for frame in self.frames:
            labels.update(frame.attrs.get("labels", {}))
        return labels

    def levels(self, column: str) -> dict[str, str]:
        """Return a column's value labels, by the text of their codes.

        Value labels that miss one of the column's values are ignored, as it was recoded.
        """
        if column not in self._cached_levels:
            self._cached_levels[column] = {}
            for frame in self.frames:
                labels = frame.attrs.get("value_labels", {}).get(column)
                if not labels or column not in frame:
                    continue
                if set(frame[column].dropna().unique()) <= set(labels):
                    self._cached_levels[column] = {
                        _code_text(code): str(label) for code, label in labels.items()
                    }
        return self._cached_levels[column]


def _code_text(code: object) -> str:
    return f"{code:.15g}" if isinstance(code, float) else str(code)


@dataclass(frozen=True)
class Naming:
    """The rules by which names are worded.

    `given` are the user's labels. A `journal` also takes the codebook's, unless `ignores_codebook`.
    """

    codebook: Codebook = field(default_factory=Codebook)
    given: Mapping[str, str] = field(default_factory=dict)
    journal: bool = False
    ignores_codebook: bool = False

    def with_labels(self, labels: object) -> Naming:
        """Return this naming under the user's `labels=`: a mapping, True, False or None."""
        if labels is None:
            return self
        if not isinstance(labels, Mapping | bool):
            raise SvyCausalError("labels= must map names to their labels, or be True.")
        if labels is True and not self.codebook.variables:
            warn("The data has no variable labels. Pass labels={'column': 'Label'} instead.")
        if labels is False:
            return Naming(self.codebook, {}, self.journal, ignores_codebook=True)
        chosen = self.codebook.variables if labels is True else labels
        given = {str(name): str(text) for name, text in chosen.items()}
        return Naming(self.codebook, given, self.journal)

    def word_label(self, label: str | Label) -> str:
        """Return the text to show for a row's or a column's label."""
        if isinstance(label, str):
            label = Label(label)
        if label.level is not None:
            return self._word_level(label.text, label.level)
        suffix = label.suffix + label.gloss if self.journal else label.suffix
        if label.text in self.given:
            return self.given[label.text] + suffix
        if not self.journal:
            pieces = re.split(r"(:|\[[^\]]*\])", label.text)
            return "".join(map(self._word_variable, pieces)) + suffix
        caption = ": ".join(map(self._word_term, label.caption or [label.text]))
        return ", ".join(filter(None, [self._word_term(label.subgroup), caption])) + suffix

    def word_sentence(self, text: str) -> str:
        """Word prose for a journal, in which conditions such as `sex = 2` name groups."""
        if not self.journal:
            return text
        return re.sub(
            r"([\w.]+) = ([-\w.]*\w)", lambda match: self._word_condition(match[1], match[2]), text
        )

    def word_title(self, text: str) -> str:
        """Word a plot's title or axis, whose words may be variables."""
        return self._replace_names(self.word_sentence(text))

    @cached_property
    def _labels_in_use(self) -> dict[str, str]:
        """The user's labels, over any of the codebook's that apply."""
        stored = self.codebook.variables if self.journal and not self.ignores_codebook else {}
        return {**stored, **self.given}

    def _replace_names(self, text: str) -> str:
        """Replace each variable's name in the text by its label."""
        return _VARIABLE_NAME.sub(lambda name: self._labels_in_use.get(name[0], name[0]), text)

    def _word_term(self, text: str) -> str:
        """Word `sex[2]:age` as "Sex: Female x Age", and `sex = 2` as "Sex = Female"."""
        if text in self._labels_in_use:
            return self._labels_in_use[text]
        if match := re.fullmatch(r"(.+ = .+)(, before|, after)", text):
            condition, stage = match.groups()
            return self._word_term(condition) + stage
        if match := re.fullmatch(r"([\w.]+|[\w.]+\(.*\)) = (.+)", text):
            variable, level = match.groups()
            given = self.given.get(f"{column_of(variable)}[{level}]")
            return given or self._word_condition(variable, level)
        factors = re.findall(_VARIABLE_AND_LEVEL, text)
        respelt = ":".join(f"{name}[{level}]" if level else name for name, level in factors)
        is_prose = ": " in text or any(name != name.strip() for name, _ in factors)
        if respelt != text or is_prose:
            return text
        worded = [self._word_factor(name, level) for name, level in factors]
        return " \N{MULTIPLICATION SIGN} ".join(worded)

    def _word_factor(self, variable: str, level: str) -> str:
        """Word one factor of an interaction as "Sex: Female", or as "Age" if it has no level."""
        if given := self.given.get(f"{variable}[{level}]"):
            return given
        if not level:
            return self._word_variable(variable)
        return f"{self._word_variable(variable)}: {self._word_level(variable, level)}"

    def _word_condition(self, variable: str, level: str) -> str:
        return f"{self._word_variable(variable)} = {self._word_level(variable, level)}"

    def _word_variable(self, text: str) -> str:
        """Word a variable or an expression. A journal shows no `factor()` or `I()` around it."""
        if text in self._labels_in_use:
            return self._labels_in_use[text]
        column = column_of(text)
        if column != text:
            return self._labels_in_use.get(column, column if self.journal else text)
        if "(" not in text or text.startswith("["):
            return text
        expression = self._replace_names(text)
        return re.sub(r"^I\((.*)\)$", r"\1", expression) if self.journal else expression

    def _word_level(self, variable: str, level: str) -> str:
        """Return the user's label for a level, or else the codebook's, or else the level itself."""
        column = column_of(variable)
        stored = {} if self.ignores_codebook else self.codebook.levels(column)
        return self.given.get(f"{column}[{level}]", stored.get(level, level))


def column_of(variable: str) -> str:
    """Return the column inside a wrapper such as `factor(sex)`, or else the variable as it is."""
    wrapped = _FACTOR.fullmatch(variable)
    return wrapped[1] if wrapped else variable
