"""The package's errors and warnings, and the helpers that word them."""

import difflib
import functools
import importlib
import inspect
import numbers
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import FrameType, ModuleType
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
from typing_extensions import Self

P = ParamSpec("P")
T = TypeVar("T")

MOST_FOR_A_READER = 60  # items in a list, which a paper should give whole
_PACKAGE = os.path.dirname(__file__) + os.sep


class SvyCausalError(ValueError):
    """The input cannot be analysed as asked. The message names the cause and the way out."""


class SvyCausalWarning(UserWarning):
    """The analysis ran, but something about it needs the analyst's attention."""


class UnknownArgumentError(SvyCausalError, TypeError):
    """An argument that the function does not take."""


class MissingExtraError(SvyCausalError, ImportError):
    """An optional dependency is not installed."""


def warn(message: str) -> None:
    """Warn at the first line outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, SvyCausalWarning, stacklevel=level)


def ignored(situation: str, **is_given: bool) -> None:
    """Warn of each argument that was given, though it has no effect in this situation."""
    if names := [f"{name}=" for name, given in is_given.items() if given]:
        verb = "has" if len(names) == 1 else "have"
        warn(f"{' and '.join(names)} {verb} no effect {situation}.")


class Worded(str):
    """Text for the console, with another wording `for_reader`, who sees no code.

    Without that second wording, it is a user's own text, which is shown as it is.
    """

    for_reader: str

    def __new__(cls, text: str, for_reader: str | None = None) -> Self:
        worded = super().__new__(cls, text)
        worded.for_reader = text if for_reader is None else for_reader
        return worded


@dataclass(frozen=True, eq=False)
class Notice:
    """Something that the analyst should know, held as data until it is shown.

    `cause` is a template for `values`, and `advice` is the way out. A cause or a value that names
    an argument must be `Worded`, with a wording for a reader.

    A "warning" is raised and printed; a "caution" is printed as a warning, but not raised; a
    "note" is only printed.
    """

    level: Literal["warning", "caution", "note"]
    cause: str
    advice: str
    values: Mapping[str, Any]
    where: str = ""  # the subgroups or imputations that it applies to

    def text(self) -> str:
        """Return the message for the console: where it applies, its cause and the advice."""
        shown = dict(self.values)
        for name, value in self.values.items():
            if isinstance(value, list):
                shown[name] = listing(value, 6)
            elif isinstance(value, Notice):
                shown[name] = value.text()
        message = " ".join(filter(None, [self.cause.format(**shown), self.advice]))
        return f"{self.where}: {message}" if self.where else message

    def for_reader(self, word: Callable[[str], str]) -> str:
        """Return the message for a paper's reader: no advice, and each name put into words."""
        shown = dict(self.values)
        for name, value in self.values.items():
            if isinstance(value, list):
                shown[name] = prose_list(
                    [word(item if isinstance(item, str) else str(item)) for item in value],
                    MOST_FOR_A_READER,
                )
            elif isinstance(value, str):
                shown[name] = word(value)
            elif isinstance(value, Notice):
                shown[name] = value.for_reader(word)
        cause = self.cause.for_reader if isinstance(self.cause, Worded) else self.cause
        message = cause.format(**shown)
        return f"{word(self.where)}: {message}" if self.where else message

    def emit(self) -> None:
        """Raise this as a Python warning, if its level is "warning"."""
        if self.level == "warning":
            warn(self.text())


def warning(cause: str, advice: str = "", **values: object) -> Notice:
    """Return a notice that is raised as a warning, and printed with the result."""
    return Notice("warning", cause, advice, values)


def caution(cause: str, advice: str = "", **values: object) -> Notice:
    """Return a notice that is printed with the result as a warning, but not raised."""
    return Notice("caution", cause, advice, values)


def note(cause: str, advice: str = "", **values: object) -> Notice:
    """Return a notice that is only printed with the result."""
    return Notice("note", cause, advice, values)


def failure(lead: str, error: str) -> Notice:
    """Return a warning that passes on an error. A reader gets its first sentence, the cause."""
    cause = re.split(r"(?<=\.) (?=[A-Z])", error, maxsplit=1)[0]
    if re.search(r"\w=|svy_|\w\(\)|design\.", cause):
        cause = "The data there do not allow it."
    return warning(Worded(f"{lead} {{error}}", f"{lead} {{reason}}"), error=error, reason=cause)


def listing(items: Iterable[object], most: int = 10) -> str:
    """Join items with commas, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def prose_list(items: Sequence[str], most: int) -> str:
    """Join items as a sentence does: "a, b and c". Semicolons part items that have commas."""
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most:,} more"]
    if len(items) < 2:
        return "".join(items)
    if any(", " in item for item in items):
        return f"{'; '.join(items[:-1])}; and {items[-1]}"
    return f"{', '.join(items[:-1])} and {items[-1]}"


def counted(count: float | np.number, noun: str, plural: str | None = None) -> str:
    """Return a count with its noun, as in "1 row" or "2,000 rows"."""
    if count != 1:
        noun = plural or noun + "s"
    return f"{count:,.0f} {noun}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence with the nearest known name, or with the known names if none is near."""
    by_lower = {str(item).lower(): item for item in known}
    if not by_lower:
        return "There is nothing to choose from."
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"The choices are {listing(map(repr, by_lower.values()))}."


def spelling_hint(name: object, known: Iterable[object], shortest: int = 5) -> str:
    """Return a sentence with the choice that `name` is a slip of the keyboard for, or nothing.

    Only a slip counts, since a merely similar word is another model: log is not logit, clogit
    is not logit, and Stata's ATET is not the ATE. A name of fewer than `shortest` letters gets no
    hint.
    """
    typed = str(name).lower()
    for choice in known:
        word = str(choice).lower()
        has_same_letters = sorted(typed) == sorted(word)
        has_like_length = len(typed) >= 5 and abs(len(typed) - len(word)) <= 2
        similarity = difflib.SequenceMatcher(None, typed[:100], word).ratio()
        is_slip = (has_same_letters and similarity > 0.6) or (has_like_length and similarity >= 0.8)
        if len(typed) >= shortest and typed[0] == word[0] and is_slip:
            return f" Did you mean {choice!r}?"
    return ""


def choose(option: str, value: object, choices: Sequence[T]) -> T:
    """Return the choice that `value` names, in any letter case."""
    is_scalar = isinstance(value, str | numbers.Real) or getattr(value, "ndim", None) == 0
    if is_scalar:
        for choice in choices:
            if value == choice:
                return choice
            if isinstance(choice, str) and str(value).lower() == choice.lower():
                return choice
    hint = spelling_hint(value, choices)
    raise SvyCausalError(
        f"{option}={value!r} is not one of {listing(map(repr, choices), 20)}.{hint}"
    )


def flag(option: str, value: object) -> bool:
    """Return `value` as a Boolean, if it equals True or False."""
    return choose(option, value, (True, False))


def whole_number(option: str, value: object, least: int = 1) -> int:
    """Return `value` if it is an integer, and no less than `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SvyCausalError(f"{option}={value!r} must be a whole number, at least {least}.")
    return int(value)


def number_between(option: str, value: object, low: float = 0, high: float = float("inf")) -> float:
    """Return `value` if it is a number strictly between the bounds."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low < float(value) < high
    ):
        bounds = f"above {low:g}" if high == float("inf") else f"between {low:g} and {high:g}"
        raise SvyCausalError(f"{option}={value!r} must be a number {bounds}.")
    return float(value)


def checks_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function answer a misspelt keyword with the nearest real one.

    Given too many arguments by position, it lists its options.
    """
    parameters = inspect.signature(function).parameters
    known = [name for name in parameters if name not in ("self", "cls")]
    positional = [
        parameter for parameter in parameters.values() if parameter.kind != parameter.KEYWORD_ONLY
    ]
    shown_name = function.__qualname__.removesuffix(".__init__").removeprefix("Printable.")

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        if len(args) > len(positional):
            returns_text = shown_name.startswith("to_") and "path" not in known
            advice = " It returns text, for you to write to a file." if returns_text else ""
            raise UnknownArgumentError(
                f"{shown_name}() takes fewer arguments by position. Its options are "
                f"{listing(known, 20)}.{advice}"
            )
        for name in kwargs:
            if name not in known:
                raise UnknownArgumentError(
                    f"{shown_name}() has no argument {name!r}. {suggestion(name, known)}"
                )
        return function(*args, **kwargs)

    return checked


def import_extra(module: str, extra: str, package: str = "") -> ModuleType:
    """Import an optional module, or raise with the name of the `package` to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise MissingExtraError(
            f"This needs {package}, which is part of svycausal's '{extra}' extra. "
            f"Install it with: pip install {package}"
        ) from error
