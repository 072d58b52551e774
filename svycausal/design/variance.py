"""The one variance routine: from estimates with their influence to their deviations."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from svycausal.design.deviations import Deviations, FactoredStage
from svycausal.design.replicates import DerivedReplicates, Replicates, whole_sample_inflation
from svycausal.design.stages import Stages, UnitInfluence
from svycausal.design.survey import Survey
from svycausal.design.weights import Weights
from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.influence import NARROW, Influence
from svycausal.numerics.replicate_sums import FEWEST_ROWS_FOR_THREADS
from svycausal.parallel import in_threads, progress, repeat, thread_count, worker_count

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


class DeviationsAndFailures(NamedTuple):
    deviations: Deviations
    failures: int  # the replicates in which the refit failed


class _Shift(NamedTuple):
    """One replicate's estimates less the full sample's, and whether its refit failed."""

    values: Array
    failed: bool


def design_deviations(
    survey: Survey, statistics: Sequence[Statistic], n_jobs: int | None
) -> list[DeviationsAndFailures]:
    """Return each statistic's deviations, and the count of replicates in which its refit failed."""
    if isinstance(survey.scheme, Stages):
        return [
            DeviationsAndFailures(
                _linearised_deviations(survey, survey.scheme, statistic), failures=0
            )
            for statistic in statistics
        ]
    return _replicate_deviations(survey, survey.scheme, statistics, n_jobs)


def _linearised_deviations(survey: Survey, scheme: Stages, statistic: Statistic) -> Deviations:
    """Return the deviations by Taylor linearisation, stage by stage.

    A later stage adds to the variance only where those before it have an fpc.
    """
    influence, rows = _calibrated_influence(survey, statistic.estimate.influence, statistic.rows)
    all_columns = np.arange(influence.width)
    dense = {}
    factored = []
    for number, stage in enumerate(scheme.stages):
        if not stage.inclusion_probability.any():
            continue
        scaled = influence.scaled(np.sqrt(_lonely_inflation(survey, scheme, number, statistic)))
        units = UnitInfluence(stage, scaled, rows, adjusts_lonely=scheme.lonely_psu == "adjust")
        if units.is_small:
            dense[number] = units.deviations()
        else:
            factored.append(FactoredStage(number, units, all_columns))
    return Deviations(scheme, influence.width, dense, tuple(factored))


def _lonely_inflation(survey: Survey, scheme: Stages, number: int, statistic: Statistic) -> Array:
    """Return each estimate's factor on a stage's variance, from the lonely strata it reaches."""
    stage = scheme.stages[number]
    factors = np.ones(len(statistic.estimate))
    if not stage.lonely.any():
        return factors
    domains = statistic.domains or [(np.arange(len(factors)), statistic.rows)]
    if survey.calibrations:
        domains = [(np.arange(len(factors)), np.flatnonzero(survey.calibrations[0].members))]
    for columns, rows in domains:
        reached = stage.strata_reached(rows)
        factors[columns] = stage.lonely_inflation(scheme.lonely_psu, reached, number + 1)
    return factors


def _calibrated_influence(
    survey: Survey, influence: Influence, rows: Array
) -> tuple[Influence, Array]:
    """Return the influence after every calibration, and the rows that it is then on.

    Calibration ties together all the rows that it covered, also outside the domain.
    """
    if not survey.calibrations:
        return influence, rows
    size = len(survey.data)
    covered = np.flatnonzero(survey.calibrations[0].members)
    # Spread the influence over every row of the data, with zeros outside `rows`.
    position = np.zeros(size, dtype=np.intp)
    position[rows] = np.arange(len(rows))
    inside = np.zeros(size)
    inside[rows] = 1
    influence = influence.take(position, inside)
    weighted = influence.only(unweighted=False)
    for step in reversed(survey.calibrations):
        weighted = step.residualise(weighted)
    total = weighted + influence.only(unweighted=True)
    if len(covered) < size:
        total = total.take(covered)
    return total, covered


def _replicate_deviations(
    survey: Survey, scheme: Replicates, statistics: Sequence[Statistic], n_jobs: int | None
) -> list[DeviationsAndFailures]:
    """Return each statistic's deviations from one pass over the replicates."""
    stretches = [_lonely_stretch(survey, scheme, statistic) for statistic in statistics]
    shift_functions = [
        _shift_function(statistic, survey.weights[statistic.rows]) for statistic in statistics
    ]
    without_data = replace(survey, data=survey.data.iloc[:, :0])  # less to send to the workers
    # Statistics on the same rows share each replicate's weights.
    rows_by_id = {id(statistic.rows): statistic.rows for statistic in statistics}
    row_sets = list(rows_by_id.values())
    set_numbers = [list(rows_by_id).index(id(statistic.rows)) for statistic in statistics]

    threads = thread_count(n_jobs)
    is_large = max(map(len, row_sets)) >= FEWEST_ROWS_FOR_THREADS

    def shifts_in_batch(numbers: range) -> Iterator[list[_Shift]]:
        weights_of = without_data.replicate_weights(numbers, row_sets, threads)

        def replicate(number: int) -> list[_Shift]:
            weights = weights_of(number)
            return [shift(weights[k]) for shift, k in zip(shift_functions, set_numbers)]

        yield replicate(numbers[0])  # which computes all that the batch shares
        yield from in_threads(replicate, numbers[1:], threads if is_large else 1)

    # Each worker gets one share of the replicates, so that the data is sent to it once.
    shares = _even_ranges(range(len(scheme)), worker_count(n_jobs))

    def shifts_in_share(share: int) -> list[list[_Shift]]:
        numbers = shares[share]
        batches = _even_ranges(numbers, math.ceil(len(numbers) / scheme.batch_size))
        shifts = itertools.chain.from_iterable(map(shifts_in_batch, batches))
        return list(progress(shifts, "replicates", len(numbers)) if len(shares) == 1 else shifts)

    if len(shares) == 1:
        by_share = [shifts_in_share(0)]
    else:
        by_share = repeat(shifts_in_share, len(shares), "shares of the replicates", n_jobs)
    results = []
    shifts_by_statistic = zip(*itertools.chain.from_iterable(by_share))
    for shifts, stretch in zip(shifts_by_statistic, stretches):
        matrix = np.array([shift.values for shift in shifts]) * stretch
        failures = sum(shift.failed for shift in shifts)
        deviations = Deviations(scheme, matrix.shape[1], {0: matrix})
        results.append(DeviationsAndFailures(deviations, failures))
    return results


def _even_ranges(numbers: range, count: int) -> list[range]:
    """Cut a range into at most `count` of about the same length."""
    size = math.ceil(len(numbers) / count)
    return [numbers[start : start + size] for start in range(0, len(numbers), size)]


def _lonely_stretch(survey: Survey, scheme: Replicates, statistic: Statistic) -> Array | float:
    """Return the factor on each estimate's shifts that corrects for lonely strata.

    The replicates' scales suit the whole sample, but an estimate may reach fewer strata.
    """
    if not isinstance(scheme, DerivedReplicates):
        return 1.0
    inflation = _lonely_inflation(survey, scheme.source, 0, statistic)
    return np.sqrt(inflation / whole_sample_inflation(scheme.source))


def _written_out(influence: Influence, row_count: int) -> Influence:
    """Return the influence as dense columns, which are quicker to sum for every replicate."""
    written = Influence(influence.width)
    for unweighted in (False, True):
        part = influence.only(unweighted=unweighted)
        if part.loadings:
            written += Influence.from_array(part.toarray(row_count), unweighted)
    return written


def _shift_function(statistic: Statistic, full_weights: Array) -> Callable[[Weights], _Shift]:
    """Return the function from a replicate's weights to its estimates less the full sample's.

    An estimate that is not smooth, or whose refit fails, takes its shift from its influence.
    """
    estimate = statistic.estimate
    refit = statistic.refit
    influence = estimate.influence
    if refit is None and len(estimate) <= NARROW:
        influence = _written_out(influence, len(full_weights))

    def shift(weights: Weights) -> _Shift:
        shifts = np.full(len(estimate), np.nan)
        if refit is not None:
            try:
                with np.errstate(all="ignore"):
                    shifts = refit(weights) - estimate.value
            except SvyCausalError:
                pass
        failed = ~np.isfinite(shifts) & np.isfinite(estimate.value) & statistic.is_smooth
        is_linear = failed | np.logical_not(statistic.is_smooth)
        if is_linear.any():
            shifts = np.where(is_linear, weights.linear_shift(influence, full_weights), shifts)
        return _Shift(shifts, failed=refit is not None and bool(failed.any()))

    return shift
