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
_PART = r"((?:\([^\[]*?\)|[^:\[])+)(?:\[(.+?)\](?=:|$))?"
_NAME = re.compile(r"[\w.]+(?![\w.(])")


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
    _levels: dict[str, dict[str, str]] = field(default_factory=dict)

    @cached_property
    def variables(self) -> dict[str, str]:
        return {k: v for frame in self.frames for k, v in frame.attrs.get("labels", {}).items()}

    def levels(self, column: str) -> dict[str, str]:
        """Value labels that miss one of the column's values are ignored, as it was recoded."""
        if column not in self._levels:
            self._levels[column] = {}
            for frame in self.frames:
                known = frame.attrs.get("value_labels", {}).get(column)
                if known and column in frame and set(frame[column].dropna().unique()) <= set(known):
                    self._levels[column] = {
                        f"{code:.15g}" if isinstance(code, float) else str(code): str(text)
                        for code, text in known.items()
                    }
        return self._levels[column]


@dataclass(frozen=True)
class Naming:
    """`given` are the user's labels. A `journal` also takes the codebook's, unless `is_bare`."""

    codebook: Codebook = field(default_factory=Codebook)
    given: Mapping[str, str] = field(default_factory=dict)
    journal: bool = False
    is_bare: bool = False

    def with_labels(self, labels: object) -> Naming:
        if labels is None:
            return self
        if not isinstance(labels, Mapping | bool):
            raise SvyCausalError("labels= must map names to their labels, or be True.")
        if labels is True and not self.codebook.variables:
            warn("The data has no variable labels. Pass labels={'column': 'Label'} instead.")
        given = self.codebook.variables if labels is True else labels or {}
        texts = {str(name): str(text) for name, text in given.items()}
        return Naming(self.codebook, texts, self.journal, labels is False)

    def __call__(self, label: str | Label) -> str:
        label = Label(label) if isinstance(label, str) else label
        if label.level is not None:
            return self._level(label.text, label.level)
        suffix = label.suffix + label.gloss * self.journal
        if label.text in self.given:
            return self.given[label.text] + suffix
        if not self.journal:
            parts = re.split(r"(:|\[[^\]]*\])", label.text)
            return "".join(map(self._variable, parts)) + suffix
        caption = ": ".join(map(self._term, label.caption or [label.text]))
        return ", ".join(filter(None, [self._term(label.subgroup), caption])) + suffix

    def sentence(self, text: str) -> str:
        """Prose, in which conditions such as `sex = 2` name groups."""
        if not self.journal:
            return text
        return re.sub(r"([\w.]+) = ([-\w.]*\w)", lambda m: self._group(m[1], m[2]), text)

    def title(self, text: str) -> str:
        """A plot's title or axis, whose words may be variables."""
        return _NAME.sub(lambda name: self._known.get(name[0], name[0]), self.sentence(text))

    @cached_property
    def _known(self) -> dict[str, str]:
        stored = self.codebook.variables if self.journal and not self.is_bare else {}
        return {**stored, **self.given}

    def _term(self, text: str) -> str:
        """`sex[2]:age` becomes "Sex: Female x Age", and `sex = 2` "Sex = Female"."""
        if text in self._known:
            return self._known[text]
        if staged := re.fullmatch(r"(.+ = .+)(, before|, after)", text):
            return self._term(staged[1]) + staged[2]
        if group := re.fullmatch(r"([\w.]+|[\w.]+\(.*\)) = (.+)", text):
            named = self.given.get(f"{column_of(group[1])}[{group[2]}]")
            return named or self._group(group[1], group[2])
        parts = re.findall(_PART, text)
        spelt = ":".join(name + (level and f"[{level}]") for name, level in parts)
        if spelt != text or ": " in text or any(name != name.strip() for name, _ in parts):
            return text
        return " \N{MULTIPLICATION SIGN} ".join(
            self.given.get(f"{name}[{level}]")
            or self._variable(name) + (level and f": {self._level(name, level)}")
            for name, level in parts
        )

    def _group(self, name: str, level: str) -> str:
        return f"{self._variable(name)} = {self._level(name, level)}"

    def _variable(self, text: str) -> str:
        if text in self._known:
            return self._known[text]
        if (column := column_of(text)) != text:
            return self._known.get(column, column if self.journal else text)
        if "(" not in text or text.startswith("["):
            return text
        named = _NAME.sub(lambda name: self._known.get(name[0], name[0]), text)
        return re.sub(r"^I\((.*)\)$", r"\1", named) if self.journal else named

    def _level(self, variable: str, level: str) -> str:
        column = column_of(variable)
        stored = {} if self.is_bare else self.codebook.levels(column)
        return self.given.get(f"{column}[{level}]", stored.get(level, level))


def column_of(variable: str) -> str:
    wrapped = _FACTOR.fullmatch(variable)
    return wrapped[1] if wrapped else variable
