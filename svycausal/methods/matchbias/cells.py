"""The hot deck's cells: whose values each imputed row could have received."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from svycausal.design.sample import Sample
from svycausal.errors import Notice, counted, warning
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.model import Model
from svycausal.formula.syntax import Variable, column_variable
from svycausal.formula.terms import term_label
from svycausal.formula.values import Factor, as_factor, is_missing
from svycausal.numerics.arrays import Array, combine_codes, one_row_each

FEW_LOST_DONORS = 0.05
ROWS_TO_INSPECT = 20_000


@dataclass(frozen=True, eq=False)
class DonorCells:
    """Cells at one level of detail. The last code gathers rows in cells that nobody draws on."""

    codes: Array
    recipients: Array  # mask of the imputed rows that draw at this level
    shares: Array  # one over the cell's count of respondents; 0 for other rows
    count: int
    variables: int

    def mean(self, values: Array) -> Array:
        """The unweighted mean among the respondents of each row's cell."""
        return np.bincount(self.codes, self.shares * values, self.count)[self.codes]


def donor_cells(factors: Sequence[Factor], imputed: Array) -> list[DonorCells]:
    """Drop match variables from the last until every imputed row has a respondent to draw on."""
    waiting, levels = imputed.copy(), []
    for size in range(len(factors), -1, -1):
        codes, count = combine_codes(
            [np.zeros(len(imputed), dtype=np.intp), *(f.codes for f in factors[:size])]
        )
        respondents = np.bincount(codes[~imputed], minlength=count)
        recipients = waiting & (respondents > 0)[codes]
        if recipients.any():
            used = np.bincount(codes[recipients], minlength=count) > 0
            shares = (used / np.maximum(respondents, 1))[codes] * ~imputed
            renumbered = np.where(used, np.cumsum(used) - 1, used.sum())[codes]
            levels.append(DonorCells(renumbered, recipients, shares, int(used.sum()) + 1, size))
            waiting &= ~recipients
        if not waiting.any():
            break
    return levels


def outside_donors(
    sample: Sample, flag: Variable, cells: Sequence[Variable], imputed: Array, method: str
) -> list[Notice]:
    """Respondents that the analysis left out may still have been the donors of rows in it."""
    survey, rows = sample.survey, sample.rows
    if len(rows) == len(survey.data):
        return []
    evaluate = Evaluator(survey.data, notices=[])

    def is_known(variable: Variable) -> bool:
        """A column assigned inside the subset says nothing about the rows outside it."""
        return survey.assigned_in_subset.isdisjoint(variable.columns)

    outside, outcome = np.ones(len(survey.data), dtype=bool), sample.formula.outcomes[0]
    beyond = outside.copy()
    beyond[survey.domain_rows] = False
    reported = as_factor(evaluate(flag))
    outside &= (reported.codes == reported.find(0)) | (beyond & (not is_known(flag)))
    outside &= ~is_missing(evaluate(outcome)) | (beyond & (not is_known(outcome)))
    known = [as_factor(evaluate(variable)).codes + 1 for variable in cells if is_known(variable)]
    codes, count = combine_codes([np.zeros(len(outside), dtype=np.intp), *known])
    outside &= (np.bincount(codes[rows[imputed]], minlength=count) > 0)[codes]
    outside[rows] = False
    by_subset = outside.sum() > outside[survey.domain_rows].sum()
    if not by_subset and outside.sum() <= FEW_LOST_DONORS * (~imputed).sum():
        return []
    return [
        warning(
            "{what} out {count} who share cells with the imputed rows and so may be their donors. "
            "The correction assumes that donors resemble the respondents analysed.",
            "Select on match variables only, or use method='ipw'."
            if method == "corrected"
            else "This concerns the corrected fit alone.",
            what="The subset leaves"
            if by_subset
            else "Missing values, zero weights or compare= leave",
            count=counted(outside.sum(), "respondent"),
        )
    ]


def describe_matching(sample: Sample, model: Model, factors: Sequence[Factor]) -> pd.DataFrame:
    """For each term: how the cells match it, and the share of its variance between cells."""
    matrix, rows = model.matrix, len(model.matrix)
    codes, count = combine_codes([factor.codes for factor in factors])
    ones, sizes = np.ones(rows), np.bincount(codes)[:, None]
    (means,), (variances,) = matrix.moments([ones])
    squares = rows * variances
    between = (sizes * (matrix.totals(ones, codes, count) / sizes - means) ** 2).sum(axis=0)
    some = np.arange(rows)[:: max(rows // ROWS_TO_INSPECT, 1)]
    evaluate, found = Evaluator(sample.survey.data, sample.rows[some]), {}
    terms = {term_label(term): term for term in sample.formula.covariates.terms}
    if sample.formula.group is not None:
        terms = {sample.groups.indicator_names[0]: (sample.formula.group,), **terms}
    for label, term in terms.items():
        at = np.array(model.terms) == label
        within = 1 - between[at].sum() / squares[at].sum() if squares[at].sum() > 0 else 0.0
        names = {
            name for variable in term for name in variable.columns if name in sample.survey.data
        }
        sources = [evaluate(column_variable(name)) for name in names]
        coarsened = any(_coarsens(f.codes[some], source) for f in factors for source in sources)
        status = "exactly" if within < 1e-9 else "coarsely" if coarsened else "not at all"
        # Adjusted for the number of cells, since many small ones explain much by chance.
        found[label] = status, max(1 - within * (rows - 1) / max(rows - count, 1), 0)
    return pd.DataFrame.from_dict(found, orient="index", columns=["matched", "between_cells"])


def _coarsens(cell: Array, source: object) -> bool:
    """Whether the match variable merges the source's levels, or cuts it into a few intervals."""
    detail = as_factor(source)
    codes = detail.codes + 1
    of_level = cell[one_row_each(codes, len(detail.levels) + 1)]
    if np.ptp(cell) == 0 or (of_level[codes] != cell).any():
        return False
    changes = int(np.count_nonzero(np.diff(of_level[1:])))
    return isinstance(source, Factor) or changes <= 2 * len(np.unique(cell))
