"""Stratified multistage sampling, and its linearised covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from svycausal.design.columns import read_amounts, read_identifier
from svycausal.errors import SvyCausalError, counted, listing
from svycausal.formula.syntax import Variable
from svycausal.formula.values import Factor, level_label
from svycausal.numerics.arrays import Array, combine_codes, group_sums, one_row_each
from svycausal.numerics.influence import Influence

LonelyRule = Literal["fail", "remove", "certainty", "adjust", "average"]

FEW_ROWS = 2000
NO_VARIANCE = 1e-13  # of the uncentred squares: what rounding leaves of a variance that is zero
CERTAIN = 1 - 1e-7  # a sampling fraction


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage of selection. At a later stage, the strata lie within the units before it."""

    units: Array | None  # each row's unit; None where the rows are the units
    unit_strata: Array
    sizes: Array  # units drawn in each stratum
    fractions: Array  # their share of the stratum's population; 0 without an fpc
    inclusion_probability: Array  # the product of the earlier stages' fractions
    names: Factor | None  # what to call each stratum in a message

    @cached_property
    def lonely(self) -> Array:
        """The mask of the strata that add to the variance, but have only one unit to show it."""
        return (self.sizes == 1) & (self.fractions < CERTAIN) & (self.inclusion_probability > 0)

    def units_of(self, rows: Array) -> Array:
        return rows if self.units is None else self.units[rows]

    def clusters_or_strata(self, rows: Array) -> Array:
        """Return each row's cluster, or its stratum where there are no clusters."""
        return self.unit_strata[rows] if self.units is None else self.units[rows]

    def strata_reached(self, rows: Array) -> Array:
        """Return the mask of the strata that hold any of these rows."""
        return np.bincount(self.unit_strata[self.units_of(rows)], minlength=len(self.sizes)) > 0

    def lonely_inflation(self, rule: str, reached: Array, number: int = 1) -> float:
        """Refuse lonely units under "fail", and return the variance factor for "average".

        `reached` marks the strata that count, and `number` is this stage's, from 1.
        """
        lonely = self.lonely & reached
        if not lonely.any():
            return 1.0
        sound_count = int((reached & ~lonely).sum())
        if rule == "average" and sound_count:
            return float(reached.sum() / sound_count)
        can_adjust = rule == "adjust" and len(self.unit_strata) > 1
        if rule != "fail" and (sound_count or number > 1 or can_adjust):
            return 1.0
        where = "The sample has only one PSU"
        if self.names is not None:
            names = [level_label(self.names.levels[code]) for code in self.names.codes[lonely]]
            unit = "PSU" if number == 1 else f"unit at stage {number}"
            where = f"There is only one {unit} in {counted(len(names), 'stratum', 'strata')}"
            where += f" ({listing(names)})"
        advice = "Widen the subset, or merge strata."
        if sound_count or number > 1:
            advice = (
                "Merge strata, or set lonely_psu= to 'adjust' (conservative), 'average', "
                f"'certainty' or 'remove' in place of {rule!r}."
            )
        elif len(self.unit_strata) > 1:
            advice = "Merge strata, or set lonely_psu='adjust', which needs no other stratum."
        raise SvyCausalError(f"{where}, so the variance there cannot be estimated. {advice}")

    @cached_property
    def correction(self) -> Array:
        """Each stratum's 1 - f, times the earlier stages' sampling fractions."""
        return self.inclusion_probability * (1 - self.fractions)

    @cached_property
    def scale(self) -> Array:
        """Each stratum's `correction` times n / (n - 1), and 0 for one with a single unit."""
        sizes = self.sizes
        return np.where(sizes > 1, self.correction * sizes / np.maximum(sizes - 1, 1), 0)


@dataclass(frozen=True, eq=False)
class UnitInfluence:
    """The influence of some rows at one stage, where its covariance is

        sum_h (1 - f_h) n_h / (n_h - 1) sum_j (t_hj - mean_h)(t_hj - mean_h)'

    over the strata h and the totals t of their units j.
    """

    stage: Stage
    influence: Influence
    rows: Array
    adjusts_lonely: bool

    @property
    def is_small(self) -> bool:
        """Whether the deviations are worth writing out."""
        count = len(self.stage.unit_strata)
        has_clusters = self.stage.units is not None
        return count <= self.influence.groups_that_fit() and (has_clusters or count <= FEW_ROWS)

    def deviations(self) -> Array:
        """Return D, with a row for each unit: its total less its stratum's mean, scaled."""
        stage = self.stage
        strata = stage.unit_strata
        totals = self.influence.totals(stage.units_of(self.rows), len(strata))
        stratum_sums = group_sums(strata, len(stage.sizes), np.ones(len(strata)), totals)
        roots = np.sqrt(stage.scale)[strata]
        deviations = (totals - (stratum_sums / stage.sizes[:, None])[strata]) * roots[:, None]
        is_rounding = (deviations**2).sum(axis=0) <= NO_VARIANCE * (roots**2 @ totals**2)
        deviations *= ~is_rounding
        if self.adjusts_lonely:
            lonely = stage.lonely[strata]
            deviations[lonely] = self._lonely_deviations(
                totals[lonely], stratum_sums, strata[lonely]
            )
        return deviations

    def cross(self, other: UnitInfluence) -> Array:
        """Return D1'D2, without writing either out."""
        stage = self.stage
        products = self._total_products(other)
        covariance = (
            products - (self._stratum_sums.T * (stage.scale / stage.sizes)) @ other._stratum_sums
        )
        if other is self:
            varies = ~(np.diag(covariance) <= NO_VARIANCE * np.diag(products))
            covariance *= np.outer(varies, varies)
        if self.adjusts_lonely:
            lonely = np.flatnonzero(stage.lonely)
            left = self._lonely_deviations(self._stratum_sums[lonely], self._stratum_sums, lonely)
            right = other._lonely_deviations(
                other._stratum_sums[lonely], other._stratum_sums, lonely
            )
            covariance += left.T @ right
        return covariance

    @cached_property
    def _stratum_sums(self) -> Array:
        strata = self.stage.unit_strata[self.stage.units_of(self.rows)]
        return self.influence.totals(strata, len(self.stage.sizes))

    def _total_products(self, other: UnitInfluence) -> Array:
        """Return the scaled products of the totals, which only units that both reach add to."""
        stage = self.stage
        scale = stage.scale[stage.unit_strata]
        units = stage.units_of(self.rows)
        other_units = stage.units_of(other.rows)
        if other is self and stage.units is None:
            return self.influence.row_squares(scale[units])
        if not np.isin(other_units, units, kind="table").any():
            return np.zeros((self.influence.width, other.influence.width))
        return self.influence.group_products(units, other.influence, other_units, scale)

    def _lonely_deviations(self, totals: Array, stratum_sums: Array, strata: Array) -> Array:
        """Return the lonely units' deviations, which are from the mean of all units."""
        centre = stratum_sums.sum(axis=0) / len(self.stage.unit_strata)
        return (totals - centre) * np.sqrt(self.stage.correction[strata])[:, None]


@dataclass(frozen=True, eq=False)
class Stages:
    """A design given by the strata and units of each stage."""

    stages: tuple[Stage, ...]
    lonely_psu: LonelyRule

    @property
    def is_census(self) -> bool:
        return not any(stage.correction.any() for stage in self.stages)

    def degrees_of_freedom(self, rows: Array) -> int:
        """Return the count of PSUs less that of strata, among these rows."""
        first = self.stages[0]
        units = rows if first.units is None else np.flatnonzero(np.bincount(first.units[rows]))
        return len(units) - int(np.count_nonzero(np.bincount(first.unit_strata[units])))

    def implied_weights(self) -> Array:
        """Return each row's weight as one over the product of its sampling fractions."""
        last = self.stages[-1]
        strata = last.unit_strata if last.units is None else last.unit_strata[last.units]
        probabilities = (last.inclusion_probability * last.fractions)[strata]
        if not probabilities.all():
            raise SvyCausalError("Give weights=, or an fpc above zero for every stage.")
        return 1 / probabilities

    def describe(self) -> str:
        first = self.stages[0]
        phrases = []
        if len(first.sizes) > 1:
            phrases.append(counted(len(first.sizes), "stratum", "strata"))
        if first.units is None:
            phrases.append("no clusters")
        else:
            phrases.append(counted(len(first.unit_strata), "PSU"))
        if len(self.stages) > 1:
            phrases.append(f"{len(self.stages)} stages")
        if first.fractions.any():
            phrases.append("finite population correction")
        if lonely := sum(int(stage.lonely.sum()) for stage in self.stages):
            phrases.append(f"{counted(lonely, 'lonely PSU')} ({self.lonely_psu})")
        return ", ".join(phrases)


def build_stages(
    frame: pd.DataFrame,
    strata: list[Variable],
    clusters: list[Variable],
    fpc: list[Variable],
    lonely_psu: LonelyRule,
    check_clusters: Callable[[Variable, Factor, Array], None],
) -> Stages:
    """Read each stage's strata, units and sampling fractions, nested in the stage before.

    `check_clusters` gets each stage's variable, its values, and the units after nesting.
    """
    stage_count = max(len(clusters), 1)
    for option, given in (("strata", strata), ("fpc", fpc)):
        if len(given) > stage_count:
            crossing = " To cross them, write '~interaction(a, b)'." if option == "strata" else ""
            raise SvyCausalError(
                f"{option}= names {len(given)} columns, one for each stage, but the design has "
                f"{counted(stage_count, 'stage')}. Name each stage's units in clusters=.{crossing}"
            )
    stages: list[Stage] = []
    parent_units = np.zeros(len(frame), dtype=np.intp)
    identifier = None  # the latest identifier, which names a stratum in messages
    inclusion_probability = np.ones(len(frame))
    for k in range(stage_count):
        row_strata = parent_units
        stratum_count = int(parent_units.max()) + 1
        if k < len(strata):
            identifier = read_identifier("stratum", strata[k], frame)
            row_strata, stratum_count = combine_codes([parent_units, identifier.codes])
        example_rows = one_row_each(row_strata, stratum_count)
        stratum_names = (
            None
            if identifier is None
            else Factor(identifier.codes[example_rows], identifier.levels)
        )
        units = None
        unit_strata = row_strata
        if clusters:
            identifier = read_identifier("cluster", clusters[k], frame)
            parent_units, unit_count = combine_codes([row_strata, identifier.codes])
            units = parent_units
            unit_strata = row_strata[one_row_each(units, unit_count)]
            check_clusters(clusters[k], identifier, units)
        sizes = np.bincount(unit_strata)
        fractions = np.zeros(stratum_count)
        if k < len(fpc):
            fractions = _sampling_fractions(frame, fpc[k], row_strata, example_rows, sizes)
        stages.append(
            Stage(
                units,
                unit_strata,
                sizes,
                fractions,
                inclusion_probability[example_rows],
                stratum_names,
            )
        )
        if k + 1 < stage_count:
            inclusion_probability = inclusion_probability * fractions[row_strata]
    return Stages(tuple(stages), lonely_psu)


def _sampling_fractions(
    frame: pd.DataFrame, variable: Variable, strata: Array, example_rows: Array, sizes: Array
) -> Array:
    """Read each stratum's fraction, from fractions or population sizes, which may be infinite."""
    values = read_amounts("fpc", variable, frame, unbounded=True)
    given = values[example_rows]
    if varying_count := len(np.unique(strata[~np.isclose(values, given[strata])])):
        raise SvyCausalError(
            f"The fpc {variable.label} varies within "
            f"{counted(varying_count, 'stratum', 'strata')}. It must hold each stratum's "
            "population count of units, or its sampling fraction."
        )
    if given.max() <= 1:
        return given
    if short_count := int((given < sizes).sum()):
        raise SvyCausalError(
            f"The fpc {variable.label} is below the number of units sampled in "
            f"{counted(short_count, 'stratum', 'strata')}. Give population counts of units "
            "throughout, or sampling fractions throughout."
        )
    return sizes / given
