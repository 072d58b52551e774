"""Codes for "no cluster", which would join unrelated rows into one vast cluster."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from svycausal.errors import counted, listing, warn
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import Call, Name, Variable, column_variable
from svycausal.formula.values import Factor, as_factor, level_label
from svycausal.numerics.arrays import Array, one_row_each

_INTEGER_LIMITS = "32767|-32768|65535|-?2147483647|-2147483648|4294967295"
_NUMBER = re.compile(rf"(0+|-[1-9]|-10+|-?(9+[6-9]|99+[0-9]|88+|77+)|{_INTEGER_LIMITS})(\.0*)?")
_WORD = re.compile(
    r"[-.?]*|<?na>?|n/a|nan|null|none|missing|unknown|niu|not?[ _-].*|(all )?others?|misc"
    r"|miscellaneous|blank|empty|refused|dk|don'?t know|inapplicable|unk|suppressed"
    r"|un(assigned|classified|defined|identified|linked|matched|specified)"
)

FEWEST_ROWS = 10
FEWEST_CLUSTERS = 10
LARGEST_CLUSTERS = 20  # those that show how heavy the tail of the sizes is


def check_placeholders(
    frame: pd.DataFrame,
    variable: Variable,
    identifier: Factor,
    units: Array,
    weighted: Array | slice,
    imputation: str | None,
) -> None:
    """Warn where a cluster both has a code that surveys use for "none" and is far too large.

    Neither sign is enough alone: clusters may be numbered from 0, and a real one may be vast.
    `units` are the clusters after nesting, and `weighted` picks the rows that have weight.
    """
    node = variable.node
    columns: dict[str, Factor] = {}
    if isinstance(node, Name):
        columns = {node.name: identifier}
    elif isinstance(node, Call) and node.function in ("factor", "as.factor", "C", "interaction"):
        names = [argument.name for argument in node.args if isinstance(argument, Name)]
        columns = {name: as_factor(Evaluator(frame)(column_variable(name))) for name in names}
    for name, factor in columns.items():
        codes = factor.codes[weighted]
        placeholders = _placeholder_codes(
            codes, factor.levels, units[weighted], is_crossed=len(columns) > 1
        )
        if placeholders:
            levels = [factor.levels[code] for code in placeholders]
            warn(_warning_text(name, levels, int(np.isin(codes, placeholders).sum()), imputation))


def _placeholder_codes(
    codes: Array, levels: Sequence[object], units: Array, is_crossed: bool
) -> list[int]:
    """Return the codes that look like "none" and hold far more rows than the others."""
    counts = np.bincount(codes, minlength=len(levels))
    # A cluster of m rows among n changes the variance by a share of the order of m^2 / n.
    common = np.flatnonzero(counts >= max(FEWEST_ROWS, len(codes) ** 0.5 / 2))
    suspects = [code for code in common.tolist() if _is_spelt_like_none(levels[code])]
    ordinary = counts > 0
    ordinary[suspects] = False
    suspects += _vast_strays(common[ordinary[common]], counts, levels, ordinary)
    ordinary[suspects] = False
    if not suspects or ordinary.sum() < 2:
        return []
    unit_sizes = np.bincount(units)
    unit_codes = codes[one_row_each(units, len(unit_sizes))][unit_sizes > 0]
    unit_sizes = unit_sizes[unit_sizes > 0]
    placeholders = []
    for code in suspects:
        # Nesting may split the code into small clusters, or the other codes may recur in each
        # stratum. So sizes are compared both after nesting and before it.
        comparisons = [(unit_sizes[unit_codes == code].max(), unit_sizes[ordinary[unit_codes]])]
        if not is_crossed:
            comparisons.append((counts[code], counts[ordinary]))
        if not any(size > 3 * np.quantile(others, 0.95) for size, others in comparisons):
            continue
        is_outlier = ordinary.sum() > 2 and any(
            _is_beyond_tail(size, others) for size, others in comparisons
        )
        if is_outlier or _stands_apart(levels[code], list(compress(levels, ordinary))):
            placeholders.append(code)
    return placeholders


def _vast_strays(
    candidates: Array, counts: Array, levels: Sequence[object], ordinary: Array
) -> list[int]:
    """Return the largest candidate if it is vast and far outside the others' numbering.

    No list holds every spelling of "none", so this finds codes such as -13, 500000 or "ZZ".
    """
    if not len(candidates):
        return []
    code = int(candidates[counts[candidates].argmax()])
    others = ordinary & (np.arange(len(levels)) != code)
    if not _is_beyond_tail(counts[code], counts[others]):
        return []
    other_levels = list(compress(levels, others))
    if _has_digit(levels[code]):
        is_stray = _is_outside_numbering(levels[code], other_levels)
    else:
        is_stray = all(map(_has_digit, other_levels))
    return [code] if is_stray else []


def _has_digit(level: object) -> bool:
    return any(character.isdigit() for character in level_label(level))


def _is_spelt_like_none(level: object) -> bool:
    """Return whether a level is a usual code for none, such as 0, -1, 9999 or "unknown"."""
    label = level_label(level).strip().lower()
    return bool(_NUMBER.fullmatch(label) or _WORD.fullmatch(label))


def _stands_apart(level: object, others: Sequence[object]) -> bool:
    """Return whether the code is no part of the others' numbering, unlike 0 before 1, 2 and 3."""
    if not _NUMBER.fullmatch(level_label(level).strip()):
        return True
    return bool(_numbers(others).isna().all()) or _is_outside_numbering(level, others)


def _numbers(levels: Sequence[object]) -> pd.Series:
    """Return the levels as numbers, with NaN for those that spell none."""
    return pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")


def _is_outside_numbering(level: object, others: Sequence[object]) -> bool:
    """Return whether a number is the only negative one, or lies far beyond the others' range."""
    code = float(_numbers([level]).iloc[0])
    numbers = _numbers(others)
    low, high = float(numbers.min()), float(numbers.max())
    spacing = (high - low) / (len(numbers) - 1)
    return code < 0 <= low or max(low - code, code - high) > 10 * spacing


def _is_beyond_tail(size: int, others: Array) -> bool:
    """Return whether even a Pareto tail, fitted by Hill's estimator, rarely reaches this size."""
    if len(others) < FEWEST_CLUSTERS:
        return False
    largest = np.sort(others)[-LARGEST_CLUSTERS - 1 :]
    tail_index = np.log(largest[1:] / largest[0]).mean()
    return bool(np.log(size / largest[-1]) >= max(np.log(4), 6 * tail_index))


def _warning_text(name: str, levels: list[object], count: int, imputation: str | None) -> str:
    """Word the warning, with code that gives each of these rows a cluster of its own."""
    levels = [level.item() if isinstance(level, np.generic) else level for level in levels]
    shown = listing(
        repr(level) if isinstance(level, str) else level_label(level) for level in levels
    )
    column = f"data[{name!r}]"
    mended = f"{name}_or_row"
    # A row must get the same identifier in every version of a long file.
    row = f"data.groupby({imputation!r}).cumcount()" if imputation else "np.arange(len(data))"
    return (
        f"The cluster identifier {name} is {shown} in {counted(count, 'row')}, far more than in "
        "other clusters. If that is a code for none, it joins unrelated rows into one cluster, "
        "which can make standard errors badly wrong. Use a column that has those rows' true "
        "clusters, if there is one. Otherwise, to make each of them a cluster, run "
        f"`data[{mended!r}] = np.where({column}.isin({levels!r}), -1 - {row}, "
        f"{column}.factorize()[0])` and name {mended} in place of {name} in clusters=."
    )
