"""The rules by which a member is pooled over imputations and stacked over subgroups.

Two more need what lies above this folder: `further_estimates` in analysis.further, and
`BALANCE` in effects.balance.rule. A test or a single number does not stack, so its member
refuses subgroups.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from svycausal.design.imputations import stack_versions
from svycausal.display.report import Report, reports_by_subgroup
from svycausal.results.result import Result, Rule
from svycausal.results.split import Split


def stack_frames(frames: Mapping[str, pd.DataFrame], split: Split) -> pd.DataFrame:
    """Put the frames one below another, under an index level named "subgroup"."""
    return pd.concat(frames, names=["subgroup"])


def stack_reports(reports: Mapping[str, Report], split: Split) -> Report:
    """Join the subgroups' reports into one."""
    return reports_by_subgroup(reports)


def mean_of_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return each row's mean over the frames that have it."""
    if len(frames) == 1:
        return frames[0]
    levels = list(range(frames[0].index.nlevels))
    return pd.concat(frames).groupby(level=levels, sort=False).mean()


def _average(frames: Sequence[pd.DataFrame], result: Result) -> pd.DataFrame:
    return mean_of_frames(frames)


def _concatenate(frames: Sequence[pd.DataFrame], result: Result) -> pd.DataFrame:
    """Put the imputations' frames one below another, with a column that numbers them."""
    return stack_versions(result._record.count.survey, frames)


# A table of statistics, which is averaged over the imputations
AVERAGE = Rule(pool=_average, stack=stack_frames)
# A table with a row for each observation, pair or subclass. A column numbers the imputations.
ROWS = Rule(pool=_concatenate, stack=stack_frames)
