"""What late entry can do to a survival curve, as notices.

A curve multiplies the hazards from its first entry on. So a few early rows can decide all of it,
and it takes the hazard as zero wherever nobody is at risk. Hazard ratios suffer from neither.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from svycausal.errors import Notice, counted, note, warning
from svycausal.formula.survival import FollowUp, argument_texts
from svycausal.numerics.arrays import Array
from svycausal.numerics.late_entry import ENOUGH_AT_RISK, FEW_AT_RISK, Cohort

HANDFUL = 5  # rows at risk
LONG_STRETCH = 0.2  # of the time that a curve covers
NOTABLE_SHARE = 0.25  # of a cumulative hazard

Cohorts = Mapping[str, Cohort]


class _Stretch(NamedTuple):
    """A stretch of time."""

    start: float
    end: float


def cohort_of(follow_up: FollowUp, weights: Array, rows: Array | slice = slice(None)) -> Cohort:
    """Return the rows' entries and exits, with the hazards of failure from any cause."""
    failed = follow_up.event | follow_up.competing
    return Cohort.of(follow_up.entry[rows], follow_up.exit[rows], failed[rows], weights[rows])


def final_risk(follow_up: FollowUp, weights: Array) -> float:
    """Return the share that has had the event by the end of follow-up."""
    if follow_up.has_causes:
        return float(follow_up.curve(weights).curve[-1])
    cohort = cohort_of(follow_up, weights, weights > 0)
    return float(cohort.share_failed(cohort.times)[-1])


def late_entry_notices(outcome: str, cohorts: Cohorts, times: Array) -> list[Notice]:
    """Return notices of what the labelled curves rest on, up to the rising `times`."""
    notices = [
        *_premature_steps(outcome, cohorts, times),
        *_gaps(outcome, cohorts, times),
        *different_starts(outcome, cohorts, times),
    ]
    if not notices:
        notices = _thin_starts(outcome, cohorts, times)
    start = min(cohort.entries[0] for cohort in cohorts.values())
    if start > 0:
        cause = "Estimates are conditional on having no event before the first entry, at {start:g}."
        notices.append(note(cause, start=start))
    return notices


def different_starts(outcome: str, cohorts: Cohorts, times: Array) -> list[Notice]:
    """Warn if one curve misses risk that another gathers before the first is under way."""
    for late_label, late in cohorts.items():
        for early_label, early in cohorts.items():
            if early is not late and _misses_risk(late, early, times):
                notice = warning(
                    "With late entry, {late} has few or no rows at risk until {time:g}, while "
                    "{early} has events from {first:g}. Their curves are conditional on different "
                    "starts, so they differ even if the hazards are equal.",
                    _advice(outcome, cohorts, times),
                    late=late_label,
                    early=early_label,
                    time=late.filled_by(min(FEW_AT_RISK, late.peak)),
                    first=early.times[0],
                )
                return [notice]
    return []


def _misses_risk(late: Cohort, early: Cohort, times: Array) -> bool:
    """Return whether `early` gathers enough hazard to matter while `late` has few rows at risk.

    The hazard that `late` cannot see matters if it rivals the comparison's standard error.
    """
    hazards = np.where(early.is_premature, 0, early.hazards)
    late_at_risk = late.at_risk(early.times)
    early_at_risk = early.at_risk(early.times)
    is_outnumbered = (late_at_risk < FEW_AT_RISK) & (early_at_risk > 2 * late_at_risk)
    is_sparse_start = is_outnumbered & (early.times <= late.peak_time)
    unseen = early.summed(hazards * (early.times <= late.entries[0]), times)
    barely_seen = early.summed(hazards * is_sparse_start, times)
    # The variance is that under equal hazards, since a small group may have no events of its own.
    variance_per_hazard = 1 / np.maximum(early_at_risk, FEW_AT_RISK)
    variance_per_hazard += np.where(is_sparse_start, 0, 1 / np.maximum(late_at_risk, FEW_AT_RISK))
    standard_error = np.sqrt(early.summed(hazards * variance_per_hazard, times))
    return bool(
        (unseen > standard_error / 2).any()
        or unseen[-1] > NOTABLE_SHARE * early.summed(hazards, times)[-1]
        or (late.peak >= ENOUGH_AT_RISK and (barely_seen > standard_error).any())
    )


def _premature_steps(outcome: str, cohorts: Cohorts, times: Array) -> list[Notice]:
    """Warn of the first curve that takes a large step before most of its rows have entered."""
    for label, cohort in cohorts.items():
        steps = cohort.hazards * (cohort.is_premature & (cohort.times <= times[-1]))
        if steps.any():
            time = cohort.times[steps.argmax()]
            notice = warning(
                "With late entry, an event at {time:g}{place} comes with only {rows} at risk, "
                "before others have entered. It takes {step:.0%} off the curve from then on.",
                _advice(outcome, cohorts, times),
                time=time,
                place=_place(label),
                rows=counted(cohort.at_risk(time).item(), "row"),
                step=steps.max(),
            )
            return [notice]
    return []


def _gaps(outcome: str, cohorts: Cohorts, times: Array) -> list[Notice]:
    """Warn of the first curve that has a stretch of time with nobody at risk."""
    for label, cohort in cohorts.items():
        if len(cohort.gaps) and cohort.gaps[0, 0] < times[-1]:
            start, end = cohort.gaps[0]
            notice = warning(
                "With late entry, nobody{place} is at risk from {start:g} to {end:g}, so the curve "
                "takes the risk there as zero.",
                _advice(outcome, cohorts, times),
                place=_place(label),
                start=start,
                end=end,
            )
            return [notice]
    return []


def _thin_starts(outcome: str, cohorts: Cohorts, times: Array) -> list[Notice]:
    """Warn of the first curve that starts with a long stretch in which few rows are at risk."""
    for label, cohort in cohorts.items():
        if cohort.peak < ENOUGH_AT_RISK:
            continue
        start = cohort.entries[0]
        end = cohort.filled_by(HANDFUL)
        if end - start > LONG_STRETCH * (times[-1] - start) > 0:
            notice = warning(
                "With late entry, the curve{place} starts at {start:g}, but hardly anyone is at "
                "risk until {end:g}, so it can miss the risk in between.",
                _advice(outcome, cohorts, times),
                place=_place(label),
                start=start,
                end=end,
            )
            return [notice]
    return []


def _place(label: str) -> str:
    """Return the words that name a curve in a notice, or none if it has no label."""
    return f" in {label}" if label else ""


def _advice(outcome: str, cohorts: Cohorts, times: Array) -> str:
    """Return advice on how to keep to the times at which every curve has enough rows at risk."""
    first_entry = min(cohort.entries[0] for cohort in cohorts.values())
    last_exits = [cohort.exits[-1] for cohort in cohorts.values()]
    stretches = [_sound_stretch(cohort) for cohort in cohorts.values()]
    latest_start = max(stretch.start for stretch in stretches)
    # The user is to type the start, so it is rounded up to a round number.
    unit = 10.0 ** math.floor(math.log10((max(last_exits) - first_entry) / 20))
    start = unit * math.ceil(latest_start / unit - 1e-9)
    end = min(stretch.end for stretch in stretches)
    if start >= min(end, *last_exits):
        return "No stretch of time has enough rows at risk in every curve. Merge or drop groups."
    limits = []
    if times[0] <= start:
        limits.append(f"after {start:.12g}")
    if times[-1] > end:
        limits.append(f"up to {end:.12g}")
    choice = f"Choose times {' and '.join(limits)}." if limits else ""
    if latest_start == first_entry:
        return choice
    entry, exit, event = argument_texts(outcome)
    condition = f"{exit} > {start:.12g}"
    return (
        f"Start everyone at {start:.12g}: write Surv(pmax({entry}, {start:.12g}), {exit}, {event}) "
        f"and use design.subset({condition!r}). {choice}"
    ).strip()


def _sound_stretch(cohort: Cohort) -> _Stretch:
    """Return the stretch around the cohort's peak that has no gap and no premature step."""
    peak_time = cohort.peak_time
    step_times = cohort.times[cohort.is_premature]
    filled_time = cohort.filled_by(min(ENOUGH_AT_RISK, cohort.peak / 2))
    start = max([filled_time, *step_times[step_times <= peak_time]])
    later_gaps = [gap_start for gap_start in cohort.gaps[:, 0] if gap_start > peak_time]
    end = min(later_gaps, default=math.inf)
    later_steps = step_times[step_times > peak_time]
    if len(later_steps):  # the stretch stops at the last exit before the first of them
        earlier_exits = cohort.exits[cohort.exits < later_steps[0]]
        end = min(end, earlier_exits.max(initial=start))
    return _Stretch(start, end)
