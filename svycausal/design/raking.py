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
        """From derivatives in the log of the new weights to those in the log of the old."""


@dataclass(frozen=True, eq=False)
class Raking:
    label: str
    margins: tuple[Margin, ...]
    members: Array
    calibrated: Array  # the full-sample weights after this step

    def apply(self, weights: Array) -> Array:
        return rake(self.margins, weights * self.members)

    def residualise(self, influence: Influence) -> Influence:
        """Take out what the known totals fix: the influence's regression on the cells."""
        cells = [ModelMatrix.lookup(m.codes, np.eye(len(m.totals))) for m in self.margins]
        matrix = reduce(ModelMatrix.beside, cells)
        sums = np.vstack([influence.totals(m.codes, len(m.totals)) for m in self.margins])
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
    sizes = np.array([margin.totals.sum() for margin in margins])
    if not np.allclose(sizes, sizes[0], rtol=1e-4, atol=0):
        shown = listing(f"{m.label} {size:,.6g}" for m, size in zip(margins, sizes))
        raise SvyCausalError(f"The margins add up to different populations: {shown}. Rescale them.")
    # Published margins differ by their rounding, which would keep raking from converging.
    agreed = tuple(
        Margin(m.label, m.codes, m.totals * sizes[0] / n) for m, n in zip(margins, sizes)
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
    table, counts = population_table(population, names, {v.label: v.columns for v in variables})
    table, counts = table[counts > 0], counts[counts > 0]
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
    """For each of `rows`, the position of its cell in the population table."""
    names, evaluate = [variable.label for variable in variables], Evaluator(frame, rows)
    factors = [as_factor(evaluate(variable)) for variable in variables]
    for name, factor in zip(names, factors):
        if missing := int((factor.codes < 0).sum()):
            raise SvyCausalError(
                f"{name} is missing in {counted(missing, 'row')}, which so belong to no cell. "
                "Impute it, or remove the rows with design.subset(...) first."
            )
    for variable, factor in zip(variables, factors):
        _refuse_counts_of_another_column(evaluate, variable, factor, table)
    codes, count = combine_codes([np.zeros(len(rows), dtype=np.intp), *(f.codes for f in factors)])
    sampled = _keys(factors, one_row_each(codes, count))
    listed = _cell_keys(table, names)
    positions = {key: k for k, key in enumerate(listed)}
    _refuse_cells(
        names, "lists some cells twice", [c for k, c in enumerate(listed) if positions[c] != k]
    )
    _refuse_cells(
        names, "has no count for cells in the sample", [c for c in sampled if c not in positions]
    )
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
    named = [given] if given in columns else [c for c in columns if c.lower() == given.lower()]
    if not named or named[0] in variable.columns:
        return
    other = as_factor(evaluate(column_variable(named[0])))
    known = np.flatnonzero(other.codes >= 0)
    if not len(known):
        return
    pairs, count = combine_codes([factor.codes[known], other.codes[known]])
    cells = _keys([factor, other], known[one_row_each(pairs, count)])
    listed = {level for (level,) in _cell_keys(table, [variable.label])}
    fits = np.array([level in listed for _, level in cells])[pairs].mean() > 0.5
    if fits and any(level != other_level for level, other_level in cells):
        raise SvyCausalError(
            f"The population counts given for {variable.label} are named for {given}, another "
            f"column of the data. Give each variable its own counts. If these are the counts of "
            f"{variable.label}, say so with counts.rename_axis({list(table.columns[:-1])!r})."
        )


def _cell_keys(table: pd.DataFrame, names: Sequence[str]) -> list[tuple[str, ...]]:
    return _keys(
        [as_factor(read_column(find_column(table, n))) for n in names], np.arange(len(table))
    )


def _keys(factors: Sequence[Factor], rows: Array) -> list[tuple[str, ...]]:
    # A boolean column reads as 0 and 1, but a category or a key keeps False and True.
    texts = [[level_label(int(x) if isinstance(x, bool) else x) for x in f.levels] for f in factors]
    labels = [np.array([*t, "NA"], dtype=object)[f.codes[rows]] for t, f in zip(texts, factors)]
    return [key[1:] for key in zip(rows, *labels)]


def _refuse_cells(names: Sequence[str], problem: str, cells: Sequence[tuple[str, ...]]) -> None:
    if cells:
        raise SvyCausalError(
            f"The population table for {' x '.join(names)} {problem}: "
            f"{listing(' x '.join(cell) for cell in cells)}. Correct it, or merge cells."
        )
