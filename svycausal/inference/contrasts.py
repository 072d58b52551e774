"""Reading the contrasts and restrictions that users write."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, listing
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.functions import CONSTANTS
from svycausal.formula.syntax import parse_variable
from svycausal.formula.terms import term_labels
from svycausal.formula.values import as_numbers
from svycausal.inference.inference import Inference, Row, Transform
from svycausal.numerics.arrays import Array

STEP = 1e-5  # of an estimate or its standard error, for a numerical derivative


class _ContrastFunction(NamedTuple):
    """A contrast's `value` at each row of a matrix of estimates, and `gradient` at one vector."""

    value: Transform
    gradient: Transform


def contrasts_of(inference: Inference, named: Mapping[str, Any]) -> Inference:
    """Estimate contrasts, each given as an expression or as multipliers.

    They apply to the estimates as they are reported, so to ratios, not to their logs.
    """
    contrasts = [_read_contrast(inference, contrast) for contrast in named.values()]

    def function(values: Array) -> Array:
        estimates = inference.reported(values)
        return np.column_stack([contrast.value(estimates) for contrast in contrasts])

    def jacobian(values: Array) -> Array:
        estimates = inference.reported(values)
        gradients = np.array([contrast.gradient(estimates) for contrast in contrasts])
        return gradients * inference.reporting_slopes(values)

    rows = [Row(str(name)) for name in named]
    for k, (name, contrast) in enumerate(named.items()):
        if isinstance(contrast, str) and name == contrast:  # its backticks are code
            rows[k] = Row(name, caption=(name.replace("`", ""),))
    result = inference.transformed(rows, function, jacobian)
    for name, value in zip(named, result.values):
        if not np.isfinite(value):
            raise SvyCausalError(
                f"The contrast {name} has no finite value, as after a division by zero or the log "
                "of a negative estimate."
            )
    return result


def _read_contrast(inference: Inference, contrast: Any) -> _ContrastFunction:
    """Read text as an expression, and anything else as multipliers."""
    if isinstance(contrast, str):
        return _read_expression(inference, contrast)
    weights = multipliers(inference, contrast)
    used = weights != 0
    return _ContrastFunction(
        value=lambda estimates: estimates[:, used] @ weights[used], gradient=lambda _: weights
    )


def _read_expression(inference: Inference, expression: str) -> _ContrastFunction:
    """Read an expression in the rows' labels. Its gradient is by central differences."""
    text, position_of = _with_stand_ins(expression, inference)
    variable = parse_variable(text)
    for name in variable.columns:
        if name not in position_of and name not in CONSTANTS:
            inference.position(name)  # refuses an unknown row
    positions = list(position_of.values())

    def value(estimates: Array) -> Array:
        frame = pd.DataFrame(estimates[:, positions], columns=list(position_of))
        return as_numbers(Evaluator(frame)(variable), expression)

    def gradient(estimates: Array) -> Array:
        steps = STEP * np.fmax(np.abs(estimates), inference.se)[positions] + 1e-100
        moves = np.zeros((len(positions), len(estimates)))  # each row moves one estimate
        moves[np.arange(len(positions)), positions] = steps
        slopes = np.zeros(len(estimates))
        with np.errstate(all="ignore"):
            slopes[positions] = (value(estimates + moves) - value(estimates - moves)) / (2 * steps)
        return slopes

    return _ContrastFunction(value, gradient)


def _with_stand_ins(text: str, inference: Inference) -> tuple[str, dict[str, int]]:
    """Put a plain name in for each row that the text names, with or without backticks.

    Return the new text, and the position of the row that each name stands for.
    """
    present = [label for label in inference.labels if label in text]
    present.sort(key=len, reverse=True)  # so that the longest label matches first
    any_label = "|".join(map(re.escape, present)) or "(?!)"  # which never matches
    position_of: dict[str, int] = {}

    def stand_in(match: re.Match[str]) -> str:
        label = match["quoted"] or match["bare"]
        position = inference.position(label)
        name = label if re.fullmatch(r"[^\W\d]\w*", label) else f"row.{position}"
        position_of[name] = position
        return f"`{name}`"

    pattern = rf"`(?P<quoted>{any_label}|[^`]+)`|(?<![\w.])(?P<bare>{any_label})(?![\w.(\[])"
    return re.sub(pattern, stand_in, text), position_of


def multipliers(inference: Inference, contrast: Any) -> Array:
    """Return a multiplier for each row, from a mapping of some rows or from a full vector."""
    weights = np.zeros(len(inference))
    is_named = isinstance(contrast, Mapping | pd.Series)
    given = np.asarray(list(dict(contrast).values()) if is_named else contrast)
    if given.dtype.kind not in "iufb" or not (is_named or given.shape == weights.shape):
        raise SvyCausalError(
            f"A contrast needs a multiplier for each of {listing(inference.labels)}."
        )
    if is_named:
        positions = [inference.position(name) for name in dict(contrast)]
        weights[positions] = given
    else:
        weights[:] = given
    return weights


def restrictions(inference: Inference, terms: Any) -> tuple[Array, str]:
    """Return a matrix with a restriction in each row, and what to call them.

    `terms` is a mapping of rows to multipliers, names of rows or terms, a matrix, or None for the
    rows that are usually tested.
    """
    if isinstance(terms, Mapping | pd.Series):
        return multipliers(inference, terms)[None, :], "the contrast"
    if terms is None:
        labels = _usual_rows(inference.rows)
    elif isinstance(terms, str) or (
        np.iterable(terms) and all(isinstance(term, str) for term in terms)
    ):
        labels = rows_named(inference.rows, terms)
    else:
        return np.atleast_2d(np.asarray(terms, dtype=float)), "the restrictions"
    positions = [inference.position(label) for label in labels]
    return np.eye(len(inference))[positions], listing(labels, 6)


def _usual_rows(rows: Sequence[Row]) -> list[str]:
    """Return the labels to test by default.

    That leaves out the intercepts, and levels such as the groups' means beside a gap.
    """
    subgroups_with_tests = {row.subgroup for row in rows if row.tested}
    labels = []
    for row in rows:
        is_level = not row.tested and row.subgroup in subgroups_with_tests
        if not is_level and not row.is_intercept:
            labels.append(row.label)
    return labels


def rows_named(rows: Iterable[Row], terms: str | Iterable[str]) -> list[str]:
    """Return the labels that some rows' names, terms or a formula of terms stand for."""
    labels_by_term: dict[frozenset[str], list[str]] = {}
    labels = set()
    for row in rows:
        labels.add(row.label)
        if row.term:
            for name in (row.term, f"{row.subgroup}:{row.term}"):
                labels_by_term.setdefault(_term_key(name), []).append(row.label)

    def is_known(term: str) -> bool:
        return term in labels or _term_key(term) in labels_by_term

    if isinstance(terms, str):
        listed = [term.strip() for term in terms.lstrip("~ ").split("+")]
        if is_known(terms):
            terms = [terms]
        elif all(map(is_known, listed)) or "[" in terms:
            terms = listed
        else:
            terms = term_labels(terms)
    named = []
    for term in terms:
        named += labels_by_term.get(_term_key(term), [term])
    return list(dict.fromkeys(named))


def _term_key(term: str) -> frozenset[str]:
    """Return a key that ignores spaces and the order of an interaction's variables."""
    return frozenset(term.replace(" ", "").split(":"))
