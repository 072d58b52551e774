"""The one variance routine: from estimates with their influence to their deviations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from svycausal.design.deviations import Deviations
from svycausal.design.replicates import DerivedReplicates, Replicates, whole_sample_inflation
from svycausal.design.stages import Stages, UnitInfluence
from svycausal.design.survey import Survey, Weights
from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.influence import NARROW, Influence
from svycausal.parallel import repeat

Refit = Callable[[Weights], Array]


@dataclass(frozen=True, eq=False)
class Statistic:
    """An estimate made from some `rows` of a survey.

    A replicate design calls `refit` with each replicate's weights. Without one, or where not
    `is_smooth`, it applies those weights to the influence. `domains` pairs some estimates with the
    rows that they alone use.
    """

    estimate: Estimate
    rows: Array
    refit: Refit | None = None
    domains: Sequence[tuple[Array, Array]] = ()
    is_smooth: Array | bool = True


def design_deviations(
    survey: Survey, statistics: Sequence[Statistic], n_jobs: int | None
) -> list[tuple[Deviations, int]]:
    """Each statistic's deviations, and the count of replicates in which its refit failed."""
    if isinstance(survey.scheme, Stages):
        return [(_linearised(survey, survey.scheme, each), 0) for each in statistics]
    return _replicated(survey, survey.scheme, statistics, n_jobs)


def _linearised(survey: Survey, scheme: Stages, statistic: Statistic) -> Deviations:
    """A later stage adds to the variance only where those before it have an fpc."""
    influence, rows = _calibrated(survey, statistic.estimate.influence, statistic.rows)
    everything = np.arange(influence.width)
    dense, factored = {}, []
    for number, stage in enumerate(scheme.stages):
        if not stage.inclusion_probability.any():
            continue
        scaled = influence.scaled(np.sqrt(_lonely_inflation(survey, scheme, number, statistic)))
        part = UnitInfluence(stage, scaled, rows, adjusts_lonely=scheme.lonely_psu == "adjust")
        if part.is_small:
            dense[number] = part.deviations()
        else:
            factored.append((number, part, everything))
    return Deviations(scheme, influence.width, dense, tuple(factored))


def _lonely_inflation(survey: Survey, scheme: Stages, number: int, statistic: Statistic) -> Array:
    """The lonely strata that an estimate's rows reach set its factor on a stage's variance."""
    stage, factors = scheme.stages[number], np.ones(len(statistic.estimate))
    if not stage.lonely.any():
        return factors
    domains = statistic.domains or [(np.arange(len(factors)), statistic.rows)]
    if survey.calibrations:
        domains = [(np.arange(len(factors)), np.flatnonzero(survey.calibrations[0].members))]
    for columns, rows in domains:
        reached = stage.strata_reached(rows)
        factors[columns] = stage.lonely_inflation(scheme.lonely_psu, reached, number + 1)
    return factors


def _calibrated(survey: Survey, influence: Influence, rows: Array) -> tuple[Influence, Array]:
    """Calibration ties together all the rows that it covered, also outside the domain."""
    if not survey.calibrations:
        return influence, rows
    size, covered = len(survey.data), np.flatnonzero(survey.calibrations[0].members)
    position, inside = np.zeros(size, dtype=np.intp), np.zeros(size)
    position[rows], inside[rows] = np.arange(len(rows)), 1
    influence = influence.take(position, inside)
    weighted = influence.only(unweighted=False)
    for step in reversed(survey.calibrations):
        weighted = step.residualise(weighted)
    whole = weighted + influence.only(unweighted=True)
    return whole if len(covered) == size else whole.take(covered), covered


def _replicated(
    survey: Survey, scheme: Replicates, statistics: Sequence[Statistic], n_jobs: int | None
) -> list[tuple[Deviations, int]]:
    stretches = [_lonely_stretch(survey, scheme, each) for each in statistics]
    shifters = [_shifter(each, survey.weights[each.rows]) for each in statistics]
    shipped = replace(survey, data=survey.data.iloc[:, :0])
    row_sets = list({id(each.rows): each.rows for each in statistics}.values())
    uses = [[id(rows) for rows in row_sets].index(id(each.rows)) for each in statistics]

    def replicate(number: int) -> list[tuple[Array, bool]]:
        weights = shipped.replicate_weights(number, row_sets)
        return [shifter(weights[k]) for shifter, k in zip(shifters, uses)]

    found = []
    by_statistic = zip(*repeat(replicate, len(scheme), "replicates", n_jobs))
    for outcomes, stretch in zip(by_statistic, stretches):
        shifts = np.array([shift for shift, _ in outcomes]) * stretch
        failures = sum(failed for _, failed in outcomes)
        found.append((Deviations(scheme, shifts.shape[1], {0: shifts}), failures))
    return found


def _lonely_stretch(survey: Survey, scheme: Replicates, statistic: Statistic) -> Array | float:
    """The replicates' scales suit the whole sample, but an estimate may reach fewer strata."""
    if not isinstance(scheme, DerivedReplicates):
        return 1.0
    inflation = _lonely_inflation(survey, scheme.source, 0, statistic)
    return np.sqrt(inflation / whole_sample_inflation(scheme.source))


def _shifter(statistic: Statistic, full: Array) -> Callable[[Weights], tuple[Array, bool]]:
    """From a replicate's weights to its estimates less the full sample's, and whether it failed."""
    estimate, refit = statistic.estimate, statistic.refit
    parts = [estimate.influence.only(unweighted=flag) for flag in (False, True)]
    if refit is None and len(estimate) <= NARROW:
        parts = [Influence.from_array(p.toarray(len(full))) if p.loadings else p for p in parts]

    def shift(weights: Weights) -> tuple[Array, bool]:
        found = np.full(len(estimate), np.nan)
        if refit is not None:
            try:
                with np.errstate(all="ignore"):
                    found = refit(weights) - estimate.value
            except SvyCausalError:
                pass
        failed = ~np.isfinite(found) & np.isfinite(estimate.value) & statistic.is_smooth
        if (is_linear := failed | np.logical_not(statistic.is_smooth)).any():
            linear = parts[0].weighted_sum(weights.survey / full - 1)
            found = np.where(is_linear, linear + parts[1].weighted_sum(weights.equal - 1), found)
        return found, refit is not None and bool(failed.any())

    return shift
