"""Stratified multistage sampling, and its linearised covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from svycausal.design.columns import read_amounts, read_identifier
from svycausal.errors import SvyCausalError, counted, listing
from svycausal.formula.syntax import Variable
from svycausal.formula.values import Factor, level_label
from svycausal.numerics.arrays import Array, combine_codes, group_sums, one_row_each
from svycausal.numerics.influence import Influence

LONELY_RULES = ("fail", "remove", "certainty", "adjust", "average")


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage of selection. At a later stage, the strata lie within the units before it."""

    units: Array | None  # each row's unit; None where the rows are the units
    unit_strata: Array
    sizes: Array  # units drawn in each stratum
    fractions: Array  # their share of the stratum's population; 0 without an fpc
    reach: Array  # the product of the earlier stages' fractions
    names: Factor | None  # what to call each stratum in a message

    @property
    def lonely(self) -> Array:
        return (self.sizes == 1) & (self.fractions < 1 - 1e-7) & (self.reach > 0)

    def units_of(self, rows: Array) -> Array:
        return rows if self.units is None else self.units[rows]

    def strata_reached(self, rows: Array) -> Array:
        return np.bincount(self.unit_strata[self.units_of(rows)], minlength=len(self.sizes)) > 0

    def lonely_inflation(self, rule: str, reached: Array, number: int = 1) -> float:
        """Refuse lonely units under "fail", and give the variance factor for "average"."""
        lonely = self.lonely & reached
        if not lonely.any():
            return 1.0
        others = int((reached & ~lonely).sum())
        if rule == "average" and others:
            return float(reached.sum() / others)
        can_adjust = rule == "adjust" and len(self.unit_strata) > 1
        if rule != "fail" and (others or number > 1 or can_adjust):
            return 1.0
        where = "The sample has only one PSU"
        if self.names is not None:
            names = [level_label(self.names.levels[k]) for k in self.names.codes[lonely]]
            unit = "PSU" if number == 1 else f"unit at stage {number}"
            where = f"There is only one {unit} in {counted(len(names), 'stratum', 'strata')}"
            where += f" ({listing(names)})"
        raise SvyCausalError(
            f"{where}, so the variance there cannot be estimated. Merge strata, or set lonely_psu= "
            "to 'adjust' (conservative), 'average', 'certainty' or 'remove' in place of "
            f"{rule!r}."
        )

    def covariance(self, influence: Influence, rows: Array, rule: str, number: int) -> Array:
        """sum_h (1 - f_h) n_h / (n_h - 1) sum_j (t_hj - mean_h)(t_hj - mean_h)'."""
        count, units = len(self.sizes), self.units_of(rows)
        correction = self.reach * (1 - self.fractions)
        scale = np.where(self.sizes > 1, correction * self.sizes / np.maximum(self.sizes - 1, 1), 0)
        if self.units is not None and len(self.unit_strata) <= influence.groups_that_fit():
            totals = influence.totals(units, len(self.unit_strata))
            squares = (totals.T * scale[self.unit_strata]) @ totals
            sums = group_sums(self.unit_strata, count, np.ones(len(totals)), totals)
        else:
            strata = self.unit_strata[units]
            sums = influence.totals(strata, count)
            if self.units is None:
                squares = influence.row_squares(scale[strata])
            else:
                squares = influence.group_squares(units, scale[self.unit_strata])
        covariance = squares - (sums.T * (scale / self.sizes)) @ sums
        # What is left of a variance that is truly zero, such as a stratum's size, is rounding.
        real = ~(np.diag(covariance) <= 1e-13 * np.diag(squares))
        covariance *= np.outer(real, real)
        if self.lonely.any():
            covariance *= self.lonely_inflation(rule, self.strata_reached(rows), number)
            if rule == "adjust":
                off_centre = sums[self.lonely] - sums.sum(axis=0) / len(self.unit_strata)
                covariance += (off_centre.T * correction[self.lonely]) @ off_centre
        return covariance


@dataclass(frozen=True, eq=False)
class Stages:
    stages: tuple[Stage, ...]
    lonely_psu: str

    def covariance(self, influence: Influence, rows: Array) -> Array:
        """A later stage adds to the variance only where those before it have an fpc."""
        parts = [
            stage.covariance(influence, rows, self.lonely_psu, number)
            for number, stage in enumerate(self.stages, 1)
            if stage.reach.any()
        ]
        return np.sum(parts, axis=0)

    def degrees_of_freedom(self, rows: Array) -> int:
        first = self.stages[0]
        present = np.zeros(len(first.unit_strata), dtype=bool)
        present[first.units_of(rows)] = True
        return int(present.sum() - np.count_nonzero(np.bincount(first.unit_strata[present])))

    def implied_weights(self) -> Array:
        """One over the product of the sampling fractions."""
        last = self.stages[-1]
        strata = last.unit_strata if last.units is None else last.unit_strata[last.units]
        chances = (last.reach * last.fractions)[strata]
        if not chances.all():
            raise SvyCausalError("Give weights=, or an fpc above zero for every stage.")
        return 1 / chances

    def describe(self) -> str:
        first = self.stages[0]
        parts = [counted(len(first.sizes), "stratum", "strata")] if len(first.sizes) > 1 else []
        parts.append(
            "no clusters" if first.units is None else counted(len(first.unit_strata), "PSU")
        )
        if len(self.stages) > 1:
            parts.append(f"{len(self.stages)} stages")
        if first.fractions.any():
            parts.append("finite population correction")
        if lonely := sum(int(stage.lonely.sum()) for stage in self.stages):
            parts.append(f"{counted(lonely, 'lonely PSU')} ({self.lonely_psu})")
        return ", ".join(parts)


def build_stages(
    frame: pd.DataFrame,
    strata: list[Variable],
    clusters: list[Variable],
    fpc: list[Variable],
    lonely_psu: str,
) -> Stages:
    count = max(len(clusters), 1)
    for option, given in (("strata", strata), ("fpc", fpc)):
        if len(given) > count:
            crossing = " To cross them, write '~interaction(a, b)'." if option == "strata" else ""
            raise SvyCausalError(
                f"{option}= names {len(given)} columns, one for each stage, but the design has "
                f"{counted(count, 'stage')}. Name each stage's units in clusters=.{crossing}"
            )
    stages: list[Stage] = []
    parents, names = np.zeros(len(frame), dtype=np.intp), None
    reach = np.ones(len(frame))
    for k in range(count):
        row_strata, stratum_count = parents, int(parents.max()) + 1
        if k < len(strata):
            names = read_identifier("stratum", strata[k], frame)
            row_strata, stratum_count = combine_codes([parents, names.codes])
        examples = one_row_each(row_strata, stratum_count)
        stratum_names = None if names is None else Factor(names.codes[examples], names.levels)
        units, unit_strata = None, row_strata
        if clusters:
            names = read_identifier("cluster", clusters[k], frame)
            parents, unit_count = combine_codes([row_strata, names.codes])
            units, unit_strata = parents, row_strata[one_row_each(parents, unit_count)]
        sizes = np.bincount(unit_strata)
        fractions = np.zeros(stratum_count)
        if k < len(fpc):
            fractions = _fractions(frame, fpc[k], row_strata, examples, sizes)
        stages.append(Stage(units, unit_strata, sizes, fractions, reach[examples], stratum_names))
        if k + 1 < count:
            reach = reach * fractions[row_strata]
    return Stages(tuple(stages), lonely_psu)


def _fractions(
    frame: pd.DataFrame, variable: Variable, strata: Array, examples: Array, sizes: Array
) -> Array:
    """Sampling fractions, from fractions or from population sizes, which may be infinite."""
    values = read_amounts("fpc", variable, frame, unbounded=True)
    given = values[examples]
    if varies := len(np.unique(strata[~np.isclose(values, given[strata])])):
        raise SvyCausalError(
            f"The fpc {variable.label} varies within {counted(varies, 'stratum', 'strata')}. It "
            "must hold each stratum's population count of units, or its sampling fraction."
        )
    if given.max() <= 1:
        return given
    if short := int((given < sizes).sum()):
        raise SvyCausalError(
            f"The fpc {variable.label} is below the number of units sampled in "
            f"{counted(short, 'stratum', 'strata')}. Give population counts of units throughout, "
            "or sampling fractions throughout."
        )
    return sizes / given
