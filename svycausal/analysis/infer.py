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
from svycausal.design.standardization import standardization_of
from svycausal.design.variance import Statistic, design_deviations
from svycausal.design.weights import Weights
from svycausal.errors import Notice, Worded, counted, warning
from svycausal.inference.inference import VARIANCE_FACTORS, Inference, Numbers, pool
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import stack
from svycausal.results.record import RowCount

KEEP_DF = "pass df='design' to svy_glm, or the design's own as df= in SurveyDesign"
NO_DF_LEFT = (
    "No degrees of freedom are left{place} (the design has {df:g}), so intervals and p-values are "
    "missing."
)
ROUNDING = 1e-11  # a standard error this small beside the data's magnitude is rounding error


@dataclass(frozen=True, eq=False)
class Inferred:
    """One fit's estimates with their covariance, its count of rows, and all its notices."""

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
        deviations_by_fit = design_deviations(sample.survey, statistics, sample.n_jobs)
        for fit, (deviations, failures) in zip(batch, deviations_by_fit):
            inferred[fit] = _inferred(fit, deviations, failures)
    return [inferred[fit] for fit in fits]


def infer_and_pool(versions: Sequence[Fitted], *, quietly: bool = False) -> Inference:
    """Return the main estimates of a fit for each imputation, pooled by Rubin's rules.

    It serves the estimates that a result makes when asked, so it raises their warnings itself.
    """
    by_version = infer(versions)
    if not quietly:
        for notice in once_each([inferred.notices for inferred in by_version]):
            notice.emit()
    return pool(
        [inferred.inferences[MAIN] for inferred in by_version], versions[0].sample.survey.nests
    )


def _statistic(fit: Fitted) -> Statistic:
    """Return all the fit's blocks of estimates as one vector, for the variance routine."""
    blocks = fit.estimates.values()

    def refitted_values(weights: Weights) -> Array:
        assert fit.refit is not None
        refitted = fit.refit(weights)
        return np.concatenate([refitted[name].estimate.value for name in fit.estimates])

    subgroups = np.array([row.subgroup for block in blocks for row in block.rows])
    is_smooth = [np.broadcast_to(block.is_smooth, len(block.rows)) for block in blocks]
    return Statistic(
        estimate=stack([block.estimate for block in blocks]),
        rows=fit.sample.rows,
        refit=refitted_values if fit.refit else None,
        is_smooth=np.concatenate(is_smooth),
        domains=[
            (np.flatnonzero(subgroups == label), fit.sample.rows[members])
            for label, members in fit.domains.items()
        ],
    )


def _inferred(fit: Fitted, deviations: Deviations, failures: int) -> Inferred:
    """Return a fit's inferences and notices. `failures` counts the replicates with no estimate."""
    count = count_rows(fit.sample, fit.dropped)
    notices = list(fit.notices)
    inferences = _inferences_by_block(fit, deviations, count.design_df)
    constant = [
        row.label for row in inferences[MAIN].rows if row.variance == "zero" and not row.interval
    ]
    if constant:
        notices.append(no_variation(constant))
    if fit.finish is not None:
        inferences, further_notices = fit.finish(inferences)
        notices += further_notices
    if failures and deviations.replicate_shifts is not None:
        notices.append(
            warning(
                "The estimate does not exist in {failed} of {count:,}, as when a sparse level "
                "loses its rows. The linear approximation stands in there.",
                "Merge sparse levels for a firmer variance.",
                failed=counted(failures, "replicate"),
                count=len(deviations.replicate_shifts),
            )
        )
    notices += _not_standardised(fit)
    notices += _no_degrees_of_freedom(inferences[MAIN])
    notices += _few_degrees_of_freedom(inferences[MAIN])
    return Inferred(inferences, count, notices)


def _inferences_by_block(fit: Fitted, deviations: Deviations, design_df: float) -> Inferences:
    """Give each block of estimates its deviations, and each row its subgroup's df."""
    sample = fit.sample
    subgroup_df = {
        label: sample.survey.degrees_of_freedom(sample.rows[members])
        for label, members in fit.domains.items()
    }
    subgroup_df[""] = design_df
    inferences = {}
    start = 0
    for name, labelled in fit.estimates.items():
        end = start + len(labelled.rows)
        block_deviations = deviations.take(np.arange(start, end))
        # A row keeps any degrees of freedom that its estimator set.
        rows = [
            row._replace(design_df=subgroup_df[row.subgroup]) if np.isnan(row.design_df) else row
            for row in labelled.rows
        ]
        inferences[name] = _inference(labelled._replace(rows=rows), block_deviations, design_df)
        start = end
    return inferences


def _inference(labelled: Labelled, deviations: Deviations, design_df: float) -> Inference:
    """Return the estimates with their covariance, in which rounding error counts as zero."""
    assert labelled.magnitude is not None  # the guards set it
    with np.errstate(invalid="ignore"):  # an estimate that does not exist has no variance
        covariance = deviations.covariance()
    noise = ROUNDING * labelled.magnitude
    is_noise = np.diag(covariance) < noise**2
    rows = labelled.rows
    values = labelled.estimate.value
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
    """Count the rows used and dropped. A row left out for several reasons counts for the first."""
    used = np.ones(len(sample), dtype=bool)
    dropped = dict(sample.dropped)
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


def _not_standardised(fit: Fitted) -> list[Notice]:
    """Warn if a standardised design's shares do not hold in the rows, domains or groups used."""
    sample = fit.sample
    step = standardization_of(sample.survey)
    if step is None:
        return []
    parts = dict(fit.domains)
    if not parts and sample.compared is not None:
        parts = dict(zip(sample.groups.labels, sample.groups.masks))
    rows = {label: sample.rows[members] for label, members in parts.items()}
    return step.departures(sample.survey.weights, rows or {"": sample.rows})


def _no_degrees_of_freedom(inference: Inference) -> list[Notice]:
    """Warn of estimates that have no degrees of freedom left."""
    rows = [row for row, df in zip(inference.rows, inference.df) if df <= 0]
    if not rows:
        return []
    subgroups = list(dict.fromkeys(row.subgroup for row in rows if row.subgroup))
    if rows[0].design_df > 0:
        advice = f"Fit fewer terms, or {KEEP_DF}."
    else:
        advice = "Widen the subset, or set df= in SurveyDesign."
    place = f" in {', '.join(subgroups[:6])}" if subgroups else ""
    return [warning(NO_DF_LEFT, advice, place=place, df=rows[0].design_df)]


def _few_degrees_of_freedom(inference: Inference) -> list[Notice]:
    """Warn when a model's slopes use over half of the design's degrees of freedom."""
    rows = [row for row in inference.rows if 0 < row.design_df / 2 < row.slopes < row.design_df]
    if not rows:
        return []
    return [
        warning(
            Worded(
                "As in R, the {slopes} slopes leave {left:g} of the design's {df:g} degrees of "
                "freedom, which widens the intervals.",
                "Tests and intervals have {left:g} degrees of freedom: the design's {df:g}, less "
                "one for each of the {slopes} slopes.",
            ),
            f"To keep them all, as Stata does, {KEEP_DF}.",
            slopes=rows[0].slopes,
            left=rows[0].design_df - rows[0].slopes,
            df=rows[0].design_df,
        )
    ]
