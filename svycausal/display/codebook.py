"""What is known of the variables for wording: a file's labels, and those given to a design."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from svycausal.errors import Notice
from svycausal.formula.syntax import Variable
from svycausal.formula.values import Ranges

T = TypeVar("T")

MOST_RANGE_DECIMALS = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignLabels:
    """What a design knows of its columns, beyond the data.

    Attributes
    ----------
    variables, levels
        The user's labels: of each column, and of its levels by the text of their codes.
    conditions
        The columns that were made from a condition, so that 1 means yes.
    ranges
        The range of each group, for a variable that was cut by quantile.
    cautions
        What every table that uses a column should say of it.
    """

    variables: Mapping[str, str] = field(default_factory=dict)
    levels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    conditions: frozenset[str] = frozenset()
    ranges: Mapping[str, Ranges] = field(default_factory=dict)
    cautions: Mapping[str, Notice] = field(default_factory=dict)

    @property
    def has_labels(self) -> bool:
        """Whether the user has labelled anything."""
        return bool(self.variables or self.levels)

    def cautions_for(self, variables: Iterable[Variable]) -> list[Notice]:
        """Return the cautions of the columns that these variables use."""
        columns = {name for variable in variables for name in variable.columns}
        return [notice for name, notice in self.cautions.items() if name in columns]

    def names(self, column: str) -> bool:
        """Tell whether the user has labelled this column or its levels."""
        return column in self.variables or column in self.levels


@dataclass(frozen=True, eq=False)
class Codebook:
    """The labels of some tables of data, and of their designs.

    `expressions` are the pieces of code, such as conditions, that a report's sentences may quote.
    """

    frames: tuple[pd.DataFrame, ...] = ()
    design: DesignLabels = field(default_factory=DesignLabels)
    expressions: frozenset[str] = frozenset()
    _cached_levels: dict[str, dict[str, str]] = field(default_factory=dict, init=False)

    @cached_property
    def variables(self) -> dict[str, str]:
        """The file's label of each variable that has one."""
        labels = {}
        for frame in self.frames:
            labels.update(frame.attrs.get("labels", {}))
        return labels

    def levels(self, column: str) -> dict[str, str]:
        """Return the file's value labels of a column, by the text of their codes.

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

    def extended(self, expressions: Iterable[str], ranges: Mapping[str, Ranges]) -> Codebook:
        """Return the codebook with what an analysis adds: its expressions and their ranges."""
        design = replace(self.design, ranges={**self.design.ranges, **ranges})
        return Codebook(self.frames, design, self.expressions.union(expressions))

    def is_condition(self, column: str) -> bool:
        """Tell whether a column holds true and false."""
        if column in self.design.conditions:
            return True
        types = (frame.dtypes.get(column) for frame in self.frames)
        return any(getattr(dtype, "kind", "") == "b" for dtype in types)

    def is_indicator(self, column: str) -> bool:
        """Tell whether a column holds nothing but 0 and 1, or true and false."""
        columns = [frame[column] for frame in self.frames if column in frame]
        return bool(columns) and all(values.dropna().isin((0, 1)).all() for values in columns)

    def range_of(self, variable: str, level: str) -> str:
        """Return the range of a group by quantile, such as "18.5 to 24.9", or else nothing."""
        ranges = self.design.ranges.get(variable, {})
        if level not in ranges:
            return ""
        decimals = _range_decimals(ranges)
        low, _, high = (f"{value:,.{decimals}f}" for value in ranges[level])
        return low if low == high else f"{low} to {high}"


def joint_codebook(codebooks: Sequence[Codebook]) -> Codebook:
    """Return one codebook for several results. Ranges on which they disagree are left out."""
    designs = [codebook.design for codebook in codebooks]
    design = DesignLabels(
        variables=_merged(design.variables for design in designs),
        levels=_merged(design.levels for design in designs),
        conditions=frozenset().union(*(design.conditions for design in designs)),
        ranges=shared_ranges([design.ranges for design in designs]),
    )
    return Codebook(
        tuple(frame for codebook in codebooks for frame in codebook.frames),
        design,
        frozenset().union(*(codebook.expressions for codebook in codebooks)),
    )


def shared_ranges(several: Sequence[Mapping[str, Ranges]]) -> dict[str, Ranges]:
    """Return the ranges of each variable, unless two analyses cut it differently."""
    return {
        name: ranges
        for name, ranges in _merged(several).items()
        if all(other.get(name, ranges) == ranges for other in several)
    }


def _merged(mappings: Iterable[Mapping[str, T]]) -> dict[str, T]:
    return {key: value for mapping in mappings for key, value in mapping.items()}


def _range_decimals(ranges: Ranges) -> int:
    """Return the decimals that the limits have, or else enough for 3 digits of their spacing."""
    limits = np.array([(group.low, group.high) for group in ranges.values()])
    spacing = np.diff([limits[0, 0], *limits[:, 1]])
    least_spacing = spacing[spacing > 0].min(initial=np.abs(limits).max() or 1)
    enough = int(np.clip(2 - math.floor(math.log10(least_spacing)), 0, MOST_RANGE_DECIMALS))
    for decimals in range(enough):
        if np.allclose(limits.round(decimals), limits, rtol=1e-12, atol=0):
            return decimals
    return enough


def _code_text(code: object) -> str:
    return f"{code:.15g}" if isinstance(code, float) else str(code)
