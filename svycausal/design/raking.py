"""Adjustments of the weights: post-stratification, raking, and a method's own factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np
import pandas as pd

from svycausal.design.population import GIVEN_NAMES, population_table
from svycausal.errors import SvyCausalError, counted, listing
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.model import MAX_COLUMNS
from svycausal.formula.syntax import Variable, column_variable
from svycausal.formula.values import Factor, as_factor, find_column, level_label, read_column
from svycausal.numerics.arrays import Array, combine_codes, one_row_each
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import factorise

MAX_SWEEPS = 2000


@dataclass(frozen=True, eq=False)
class Margin:
    """One set of cells, and the population count of each."""

    label: str
    codes: Array  # each row's cell, and 0 for a row that takes no part
    totals: Array


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Fixed factors on the weights, such as those that matching gives."""

    label: str
    factors: Array

    def apply(self, weights: Array) -> Array:
        return weights * self.factors


class Adjustment(Protocol):
    """A step that changes the weights of its `members` to `calibrated`, and is itself estimated."""

    @property
    def label(self) -> str: ...

    @property
    def members(self) -> Array: ...

    @property
    def calibrated(self) -> Array: ...

    def apply(self, weights: Array) -> Array:
        """Repeat the step on a replicate."""

    def residualise(self, influence: Influence) -> Influence:
        """Turn derivatives in the log of the new weights into those in the log of the old."""


@dataclass(frozen=True, eq=False)
class Raking:
    """The step that scales the weights of its `members` to every margin's counts."""

    label: str
    margins: tuple[Margin, ...]
    members: Array
    calibrated: Array  # the full-sample weights after this step

    def apply(self, weights: Array) -> Array:
        return rake(self.margins, weights * self.members)

    def residualise(self, influence: Influence) -> Influence:
        """Take out what the known totals fix: the influence's regression on the cells."""
        dummies = [
            ModelMatrix.lookup(margin.codes, np.eye(len(margin.totals))) for margin in self.margins
        ]
        matrix = reduce(ModelMatrix.beside, dummies)
        sums = np.vstack(
            [influence.totals(margin.codes, len(margin.totals)) for margin in self.margins]
        )
        slopes = factorise(matrix, self.calibrated).solve(sums)
        return influence + Influence.of(self.calibrated, matrix) @ -slopes


def rake(margins: Sequence[Margin], weights: Array) -> Array:
    """Scale the weights to each margin in turn until all hold. One margin takes one step."""
    for _ in range(MAX_SWEEPS):
        worst = 0.0
        for margin in margins:
            sums = np.bincount(margin.codes, weights, len(margin.totals))
            if (sums <= 0).any():
                raise SvyCausalError(
                    f"A replicate leaves a cell of {margin.label} without weight, so it cannot be "
                    "calibrated. Merge the smallest cells."
                )
            ratios = margin.totals / sums
            weights = weights * ratios[margin.codes]
            worst = max(worst, np.abs(ratios - 1).max())
        if worst < 1e-12 or len(margins) == 1:
            return weights
    raise SvyCausalError(
        f"Raking did not converge in {MAX_SWEEPS:,} sweeps: no weights give all the margins at "
        "once. Merge sparse levels, or drop a margin."
    )


def raking(label: str, margins: Sequence[Margin], weights: Array, rows: Array) -> Raking:
    """Return the step that rakes the weights of `rows` to margins of one population."""
    sizes = np.array([margin.totals.sum() for margin in margins])
    if not np.allclose(sizes, sizes[0], rtol=1e-4, atol=0):
        shown = listing(f"{margin.label} {size:,.6g}" for margin, size in zip(margins, sizes))
        raise SvyCausalError(f"The margins add up to different populations: {shown}. Rescale them.")
    # Published margins differ by their rounding, which would keep raking from converging.
    agreed = tuple(
        Margin(margin.label, margin.codes, margin.totals * sizes[0] / size)
        for margin, size in zip(margins, sizes)
    )
    members = np.zeros(len(weights), dtype=bool)
    members[rows] = True
    description = f"{label} on {listing(margin.label for margin in margins)}"
    return Raking(description, agreed, members, rake(agreed, weights * members))


def read_margin(
    frame: pd.DataFrame, rows: Array, variables: Sequence[Variable], population: Any
) -> Margin:
    """Match the cells of `variables` among `rows` with a table of their population counts."""
    names = [variable.label for variable in variables]
    label = " x ".join(names)
    sources = {variable.label: variable.columns for variable in variables}
    table, counts = population_table(population, names, sources)
    is_populated = counts > 0
    table = table[is_populated]
    counts = counts[is_populated]
    if len(table) > MAX_COLUMNS:
        raise SvyCausalError(
            f"{label} has {len(table):,} cells, over the limit of {MAX_COLUMNS:,}."
        )
    codes = np.zeros(len(frame), dtype=np.intp)
    codes[rows] = locate_cells(frame, rows, variables, table)
    empty = np.bincount(codes[rows], minlength=len(table)) == 0
    _refuse_cells(names, "counts cells that have no sampled row", _cell_keys(table[empty], names))
    return Margin(label, codes, counts)


def locate_cells(
    frame: pd.DataFrame, rows: Array, variables: Sequence[Variable], table: pd.DataFrame
) -> Array:
    """Return the position in the population table of each row's cell."""
    names = [variable.label for variable in variables]
    evaluate = Evaluator(frame, rows)
    factors = [as_factor(evaluate(variable)) for variable in variables]
    for name, factor in zip(names, factors):
        if missing := int((factor.codes < 0).sum()):
            raise SvyCausalError(
                f"{name} is missing in {counted(missing, 'row')}, which so belong to no cell. "
                "Impute it, or remove the rows with design.subset(...) first."
            )
    for variable, factor in zip(variables, factors):
        _refuse_counts_of_another_column(evaluate, variable, factor, table)
    codes, count = combine_codes(
        [np.zeros(len(rows), dtype=np.intp), *(factor.codes for factor in factors)]
    )
    sampled = _level_texts(factors, one_row_each(codes, count))
    listed = _cell_keys(table, names)
    positions = {cell: position for position, cell in enumerate(listed)}
    repeated = [cell for position, cell in enumerate(listed) if positions[cell] != position]
    _refuse_cells(names, "lists some cells twice", repeated)
    uncounted = [cell for cell in sampled if cell not in positions]
    _refuse_cells(names, "has no count for cells in the sample", uncounted)
    return np.array([positions[cell] for cell in sampled])[codes]


def _refuse_counts_of_another_column(
    evaluate: Evaluator, variable: Variable, factor: Factor, table: pd.DataFrame
) -> None:
    """Refuse counts that came named for another column, fit it, and would mean something else.

    Any other name is harmless, such as a census's own, or "age" on the counts of age groups.
    """
    given = table.attrs.get(GIVEN_NAMES, {}).get(variable.label)
    if given is None:
        return
    columns = [str(name) for name in evaluate.frame.columns]
    if given in columns:
        named = [given]
    else:
        named = [column for column in columns if column.lower() == given.lower()]
    if not named or named[0] in variable.columns:
        return
    named_factor = as_factor(evaluate(column_variable(named[0])))
    known = np.flatnonzero(named_factor.codes >= 0)
    if not len(known):
        return
    pairs, count = combine_codes([factor.codes[known], named_factor.codes[known]])
    cells = _level_texts([factor, named_factor], known[one_row_each(pairs, count)])
    listed = {level for (level,) in _cell_keys(table, [variable.label])}
    is_listed = np.array([named_level in listed for _, named_level in cells])
    fits_named_column = is_listed[pairs].mean() > 0.5
    if fits_named_column and any(level != named_level for level, named_level in cells):
        raise SvyCausalError(
            f"The population counts given for {variable.label} are named for {given}, another "
            f"column of the data. Give each variable its own counts. If these are the counts of "
            f"{variable.label}, say so with counts.rename_axis({list(table.columns[:-1])!r})."
        )


def _cell_keys(table: pd.DataFrame, names: Sequence[str]) -> list[tuple[str, ...]]:
    """Return the levels of each row of a population table, as text."""
    factors = [as_factor(read_column(find_column(table, name))) for name in names]
    return _level_texts(factors, np.arange(len(table)))


def _level_texts(factors: Sequence[Factor], rows: Array) -> list[tuple[str, ...]]:
    """Return each row's levels as text, so that the data and a table can be compared."""
    columns = []
    for factor in factors:
        # A boolean column reads as 0 and 1, but a category or a key keeps False and True.
        levels = [int(level) if isinstance(level, bool) else level for level in factor.levels]
        texts = np.array([*map(level_label, levels), "NA"], dtype=object)
        columns.append(texts[factor.codes[rows]])
    if not columns:
        return [()] * len(rows)
    return list(zip(*columns))


def _refuse_cells(names: Sequence[str], problem: str, cells: Sequence[tuple[str, ...]]) -> None:
    """Raise an error that lists the cells with this problem, if there are any."""
    if cells:
        raise SvyCausalError(
            f"The population table for {' x '.join(names)} {problem}: "
            f"{listing(' x '.join(cell) for cell in cells)}. Correct it, or merge cells."
        )
