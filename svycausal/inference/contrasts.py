"""Reading the contrasts and restrictions that users write."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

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


def contrasts_of(inference: Inference, named: Mapping[str, Any]) -> Inference:
    """Expressions or multipliers of the estimates as they are reported, so of ratios, not logs."""
    functions, gradients = zip(*(_read(inference, each) for each in named.values()))

    def function(values: Array) -> Array:
        return np.column_stack([each(inference.reported(values)) for each in functions])

    def jacobian(values: Array) -> Array:
        estimates = inference.reported(values)
        return np.array([each(estimates) for each in gradients]) * inference.reporting_slopes(
            values
        )

    result = inference.transformed([Row(str(name)) for name in named], function, jacobian)
    for name, value in zip(named, result.values):
        if not np.isfinite(value):
            raise SvyCausalError(
                f"The contrast {name} has no finite value, as after a division by zero or the log "
                "of a negative estimate."
            )
    return result


def _read(inference: Inference, contrast: Any) -> tuple[Transform, Transform]:
    """A contrast as a function of rows of estimates, and its gradient at one row."""
    if not isinstance(contrast, str):
        weights = multipliers(inference, contrast)
        used = weights != 0
        return lambda estimates: estimates[:, used] @ weights[used], lambda _: weights
    text, names = _with_stand_ins(contrast, inference)
    variable = parse_variable(text)
    for name in variable.columns:
        if name not in names and name not in CONSTANTS:
            inference.position(name)
    at = list(names.values())

    def function(estimates: Array) -> Array:
        frame = pd.DataFrame(estimates[:, at], columns=list(names))
        return as_numbers(Evaluator(frame)(variable), contrast)

    def gradient(estimates: Array) -> Array:
        steps = STEP * np.fmax(np.abs(estimates), inference.se)[at] + 1e-100
        moves, slopes = np.zeros((len(at), len(estimates))), np.zeros(len(estimates))
        moves[np.arange(len(at)), at] = steps
        with np.errstate(all="ignore"):
            slopes[at] = (function(estimates + moves) - function(estimates - moves)) / (2 * steps)
        return slopes

    return function, gradient


def _with_stand_ins(text: str, inference: Inference) -> tuple[str, dict[str, int]]:
    """Put a plain name in for each row that the text names, with or without backticks."""
    present = sorted((label for label in inference.labels if label in text), key=len, reverse=True)
    labels = "|".join(map(re.escape, present)) or "(?!)"
    names: dict[str, int] = {}

    def stand_in(match: re.Match[str]) -> str:
        label = match["quoted"] or match["bare"]
        name = label if re.fullmatch(r"[^\W\d]\w*", label) else f"row.{inference.position(label)}"
        names[name] = inference.position(label)
        return f"`{name}`"

    pattern = rf"`(?P<quoted>{labels}|[^`]+)`|(?<![\w.])(?P<bare>{labels})(?![\w.(\[])"
    return re.sub(pattern, stand_in, text), names


def multipliers(inference: Inference, contrast: Any) -> Array:
    """From a mapping of rows to multipliers, or from a full vector."""
    weights = np.zeros(len(inference))
    is_named = isinstance(contrast, Mapping | pd.Series)
    given = np.asarray(list(dict(contrast).values()) if is_named else contrast)
    if given.dtype.kind not in "iufb" or not (is_named or given.shape == weights.shape):
        raise SvyCausalError(
            f"A contrast needs a multiplier for each of {listing(inference.labels)}."
        )
    weights[[inference.position(name) for name in dict(contrast)] if is_named else ...] = given
    return weights


def restrictions(inference: Inference, terms: Any) -> tuple[Array, str]:
    """A matrix with a restriction in each row, and what to call them."""
    if isinstance(terms, Mapping | pd.Series):
        return multipliers(inference, terms)[None, :], "the contrast"
    if terms is None:
        labels = _usual_rows(inference.rows)
    elif isinstance(terms, str) or (np.iterable(terms) and all(isinstance(t, str) for t in terms)):
        labels = rows_named(inference.rows, terms)
    else:
        return np.atleast_2d(np.asarray(terms, dtype=float)), "the restrictions"
    positions = [inference.position(label) for label in labels]
    return np.eye(len(inference))[positions], listing(labels, 6)


def _usual_rows(rows: Sequence[Row]) -> list[str]:
    """Return all but the intercepts, and levels such as the groups' means beside a gap."""
    with_tests = {row.subgroup for row in rows if row.tested}
    return [
        row.label
        for row in rows
        if (row.tested or row.subgroup not in with_tests)
        and row.label.rpartition(":")[2] != "Intercept"
    ]


def rows_named(rows: Iterable[Row], terms: str | Iterable[str]) -> list[str]:
    """The labels that some rows' names, terms or a formula of terms stand for."""

    def key(term: str) -> frozenset[str]:
        return frozenset(term.replace(" ", "").split(":"))

    by_term: dict[frozenset[str], list[str]] = {}
    labels = set()
    for row in rows:
        labels.add(row.label)
        for name in {row.term, f"{row.subgroup}:{row.term}"} if row.term else ():
            by_term.setdefault(key(name), []).append(row.label)

    def is_known(term: str) -> bool:
        return term in labels or key(term) in by_term

    if isinstance(terms, str):
        listed = [part.strip() for part in terms.lstrip("~ ").split("+")]
        is_formula = not all(map(is_known, listed)) and "[" not in terms
        terms = [terms] if is_known(terms) else term_labels(terms) if is_formula else listed
    found = (label for term in terms for label in by_term.get(key(term), [term]))
    return list(dict.fromkeys(found))
