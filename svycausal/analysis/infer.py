"""From fits to inference: the design's deviations, degrees of freedom, and what has no variance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from svycausal.analysis.estimator import MAIN, Fitted, Inferences, Labelled
from svycausal.analysis.guards import guarded, no_variation
from svycausal.analysis.pooling import once_each
from svycausal.design.deviations import Deviations
from svycausal.design.sample import Sample
from svycausal.design.survey import Weights
from svycausal.design.variance import Statistic, design_deviations
from svycausal.errors import Notice, counted, warning
from svycausal.inference.inference import VARIANCE_FACTORS, Inference, Numbers, pool
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import stack
from svycausal.results.record import RowCount

KEEP_DF = "pass df='design' to svy_glm, or the design's own as df= in SurveyDesign"
ROUNDING = 1e-11  # a standard error this small beside the data's magnitude is rounding error


@dataclass(frozen=True, eq=False)
class Inferred:
    inferences: Inferences
    count: RowCount
    notices: list[Notice]


def infer(fits: Sequence[Fitted]) -> list[Inferred]:
    """Guard each fit, and give it the design's covariance and degrees of freedom.

    Fits that have the same weights, as subgroups do, share the work on each replicate.
    """
    fits = [guarded(fit) for fit in fits]
    by_weights: dict[tuple[int, int, int], list[Fitted]] = {}
    for fit in fits:
        survey = fit.sample.survey
        identity = id(survey.scheme), id(survey.weights), id(survey.adjustments)
        by_weights.setdefault(identity, []).append(fit)
    inferred: dict[Fitted, Inferred] = {}
    for batch in by_weights.values():
        sample = batch[0].sample
        statistics = [_statistic(fit) for fit in batch]
        found = design_deviations(sample.survey, statistics, sample.n_jobs)
        for fit, (deviations, failures) in zip(batch, found):
            inferred[fit] = _inferred(fit, deviations, failures)
    return [inferred[fit] for fit in fits]


def infer_and_pool(versions: Sequence[Fitted], *, quietly: bool = False) -> Inference:
    """Further estimates that a result makes when asked, pooled. Their warnings are raised here."""
    found = infer(versions)
    for notice in () if quietly else once_each([each.notices for each in found]):
        notice.emit()
    return pool([each.inferences[MAIN] for each in found])


def _statistic(fit: Fitted) -> Statistic:
    names, refit = list(fit.estimates), fit.refit

    def refitted(weights: Weights) -> Array:
        assert refit is not None
        found = refit(weights)
        return np.concatenate([found[name].estimate.value for name in names])

    subgroups = np.array([row.subgroup for each in fit.estimates.values() for row in each.rows])
    return Statistic(
        estimate=stack([each.estimate for each in fit.estimates.values()]),
        rows=fit.sample.rows,
        refit=refitted if refit else None,
        is_smooth=np.concatenate(
            [np.broadcast_to(e.is_smooth, len(e.rows)) for e in fit.estimates.values()]
        ),
        domains=[
            (np.flatnonzero(subgroups == label), fit.sample.rows[members])
            for label, members in fit.domains.items()
        ],
    )


def _inferred(fit: Fitted, deviations: Deviations, failures: int) -> Inferred:
    sample, count, notices = fit.sample, count_rows(fit.sample, fit.dropped), list(fit.notices)
    survey = sample.survey
    design_df = {key: survey.degrees_of_freedom(sample.rows[at]) for key, at in fit.domains.items()}
    design_df[""] = count.design_df
    inferences, start = {}, 0
    for name, labelled in fit.estimates.items():
        own = deviations.take(np.arange(start, start := start + len(labelled.rows)))
        # A row keeps any degrees of freedom that its estimator set.
        rows = [
            row._replace(design_df=design_df[row.subgroup]) if np.isnan(row.design_df) else row
            for row in labelled.rows
        ]
        inferences[name] = _inference(labelled._replace(rows=rows), own, design_df[""])
    if constant := [
        row.label for row in inferences[MAIN].rows if row.variance == "zero" and not row.interval
    ]:
        notices.append(no_variation(constant))
    if fit.finish is not None:
        inferences, further = fit.finish(inferences)
        notices += further
    if failures and (shifts := deviations.replicate_shifts) is not None:
        notices.append(
            warning(
                "The estimate does not exist in {failed} of {count:,}, as when a sparse level "
                "loses its rows. The linear approximation stands in there.",
                "Merge sparse levels for a firmer variance.",
                failed=counted(failures, "replicate"),
                count=len(shifts),
            )
        )
    return Inferred(inferences, count, notices + _few_degrees_of_freedom(inferences[MAIN]))


def _inference(labelled: Labelled, deviations: Deviations, design_df: float) -> Inference:
    assert labelled.magnitude is not None  # the guards set it
    with np.errstate(invalid="ignore"):  # an estimate that does not exist has no variance
        covariance = deviations.covariance()
    noise = ROUNDING * labelled.magnitude
    is_noise, rows, values = np.diag(covariance) < noise**2, labelled.rows, labelled.estimate.value
    if not labelled.has_structural_zeros:
        rows = [
            row._replace(variance="zero") if zero and row.variance == "measured" else row
            for row, zero in zip(rows, is_noise)
        ]
    factors = np.array([VARIANCE_FACTORS[row.variance] for row in rows]) * ~is_noise
    if (factors == 0).any():
        values = np.where((factors == 0) & (np.abs(values) < noise), 0, values)
        deviations = deviations @ np.diag((factors != 0) * 1.0)
    numbers = Numbers(values, covariance * np.outer(factors, factors), deviations)
    return Inference(tuple(rows), (numbers,), design_df)


def count_rows(sample: Sample, left_out: Mapping[str, Array]) -> RowCount:
    used, dropped = np.ones(len(sample), dtype=bool), dict(sample.dropped)
    for reason, rows in left_out.items():
        dropped[reason] = int(np.count_nonzero(used & rows))
        used &= ~rows
    groups = sample.compared
    members = {} if groups is None else dict(zip(groups.labels, groups.masks))
    return RowCount(
        survey=sample.survey,
        rows=sample.rows[used] if left_out else sample.rows,
        by_group={label: int(np.count_nonzero(mask & used)) for label, mask in members.items()},
        dropped=dropped,
        missing=sample.missing,
        losses=sample.losses,
    )


def _few_degrees_of_freedom(inference: Inference) -> list[Notice]:
    spent = [row for row in inference.rows if 0 < row.design_df / 2 < row.slopes < row.design_df]
    none = [row for row, df in zip(inference.rows, inference.df) if df <= 0]
    notices = []
    if none:
        subgroups = list(dict.fromkeys(row.subgroup for row in none if row.subgroup))
        advice = f"Fit fewer terms, or {KEEP_DF}." if none[0].design_df > 0 else ""
        cause = "No degrees of freedom are left{place} (the design has {df:g}), so intervals and "
        notices.append(
            warning(
                cause + "p-values are missing.",
                advice or "Widen the subset, or set df= in SurveyDesign.",
                place=f" in {', '.join(subgroups[:6])}" if subgroups else "",
                df=none[0].design_df,
            )
        )
    if spent:
        notices.append(
            warning(
                "As in R, the {slopes} slopes leave {left:g} of the design's {df:g} degrees of "
                "freedom, which widens the intervals.",
                f"To keep them all, as Stata does, {KEEP_DF}.",
                slopes=spent[0].slopes,
                left=spent[0].design_df - spent[0].slopes,
                df=spent[0].design_df,
            )
        )
    return notices
