"""The hot deck's cells: whose values each imputed row could have received."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from svycausal.design.sample import Sample
from svycausal.errors import Notice, Worded, counted, warning
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.model import Model
from svycausal.formula.syntax import Variable, column_variable
from svycausal.formula.terms import term_label
from svycausal.formula.values import Factor, Value, as_factor, is_missing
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
    variables: int  # how many of the match variables define these cells

    def mean(self, values: Array) -> Array:
        """Return the unweighted mean among the respondents of each row's cell."""
        return np.bincount(self.codes, self.shares * values, self.count)[self.codes]


def donor_cells(factors: Sequence[Factor], imputed: Array) -> list[DonorCells]:
    """Drop match variables from the last until every imputed row has a respondent to draw on."""
    waiting = imputed.copy()
    levels = []
    for variables in range(len(factors), -1, -1):
        match_codes = [factor.codes for factor in factors[:variables]]
        codes, count = combine_codes([np.zeros(len(imputed), dtype=np.intp), *match_codes])
        respondents = np.bincount(codes[~imputed], minlength=count)
        recipients = waiting & (respondents > 0)[codes]
        if recipients.any():
            is_used = np.bincount(codes[recipients], minlength=count) > 0
            used_count = int(is_used.sum())
            cells = DonorCells(
                codes=np.where(is_used, np.cumsum(is_used) - 1, used_count)[codes],
                recipients=recipients,
                shares=(is_used / np.maximum(respondents, 1))[codes] * ~imputed,
                count=used_count + 1,
                variables=variables,
            )
            levels.append(cells)
            waiting &= ~recipients
        if not waiting.any():
            break
    return levels


def outside_donors(
    sample: Sample, flag: Variable, cells: Sequence[Variable], imputed: Array, method: str
) -> list[Notice]:
    """Warn of respondents whom the analysis left out, yet who may be the donors of rows in it."""
    survey = sample.survey
    if len(sample.rows) == len(survey.data):
        return []
    left_out = _left_out_donors(sample, flag, cells, imputed)
    by_subset = left_out.sum() > left_out[survey.domain_rows].sum()
    if not by_subset and left_out.sum() <= FEW_LOST_DONORS * (~imputed).sum():
        return []
    cause = (
        "{what} out {count} who share cells with the imputed rows and so may be their donors. "
        "The correction assumes that donors resemble the respondents analysed."
    )
    what = "The subset leaves"
    if not by_subset:
        what = Worded(
            "Missing values, zero weights or compare= leave",
            "Missing values, zero weights or the choice of groups leave",
        )
    if method == "corrected":
        advice = "Select on match variables only, or use method='ipw'."
    else:
        advice = "This concerns the corrected fit alone."
    return [warning(cause, advice, what=what, count=counted(left_out.sum(), "respondent"))]


def _left_out_donors(
    sample: Sample, flag: Variable, cells: Sequence[Variable], imputed: Array
) -> Array:
    """Mark the data's respondents who are not in the sample, but share an imputed row's cell."""
    survey = sample.survey
    outcome = sample.formula.outcomes[0]
    evaluate = Evaluator(survey.data, notices=[])

    def is_known(variable: Variable) -> bool:
        """Tell whether the rows outside the subset have it: a column assigned inside does not."""
        return survey.assigned_in_subset.isdisjoint(variable.columns)

    beyond_subset = np.ones(len(survey.data), dtype=bool)
    beyond_subset[survey.domain_rows] = False
    flags = as_factor(evaluate(flag))
    may_be_respondent = flags.codes == flags.find(0)
    if not is_known(flag):
        may_be_respondent |= beyond_subset
    may_have_outcome = ~is_missing(evaluate(outcome))
    if not is_known(outcome):
        may_have_outcome |= beyond_subset
    match_codes = [
        as_factor(evaluate(variable)).codes + 1 for variable in cells if is_known(variable)
    ]
    codes, count = combine_codes([np.zeros(len(survey.data), dtype=np.intp), *match_codes])
    cell_has_imputed = np.bincount(codes[sample.rows[imputed]], minlength=count) > 0
    left_out = may_be_respondent & may_have_outcome & cell_has_imputed[codes]
    left_out[sample.rows] = False
    return left_out


def describe_matching(sample: Sample, model: Model, factors: Sequence[Factor]) -> pd.DataFrame:
    """Tabulate how the cells match each term, and the share of its variance between cells."""
    matrix = model.matrix
    n = len(matrix)
    codes, cell_count = combine_codes([factor.codes for factor in factors])
    ones = np.ones(n)
    cell_sizes = np.bincount(codes)[:, None]
    (means,), (variances,) = matrix.moments([ones])
    cell_means = matrix.totals(ones, codes, cell_count) / cell_sizes
    total_squares = n * variances
    between_squares = (cell_sizes * (cell_means - means) ** 2).sum(axis=0)
    inspected = np.arange(n)[:: max(n // ROWS_TO_INSPECT, 1)]
    data = sample.survey.data
    evaluate = Evaluator(data, sample.rows[inspected])
    terms = {term_label(term): term for term in sample.formula.covariates.terms}
    if sample.formula.group is not None:
        terms = {sample.groups.indicator_names[0]: (sample.formula.group,), **terms}
    table = {}
    for label, term in terms.items():
        columns = np.array(model.terms) == label
        squares = total_squares[columns].sum()
        within_share = 1 - between_squares[columns].sum() / squares if squares > 0 else 0.0
        names = {name for variable in term for name in variable.columns if name in data}
        sources = [evaluate(column_variable(name)) for name in names]
        is_coarsened = any(
            _coarsens(factor.codes[inspected], source) for factor in factors for source in sources
        )
        if within_share < 1e-9:
            matched = "exactly"
        elif is_coarsened:
            matched = "coarsely"
        else:
            matched = "not at all"
        # Adjusted for the number of cells, since many small ones explain much by chance.
        between_share = max(1 - within_share * (n - 1) / max(n - cell_count, 1), 0)
        table[label] = (matched, between_share)
    return pd.DataFrame.from_dict(table, orient="index", columns=["matched", "between_cells"])


def _coarsens(match_codes: Array, source: Value) -> bool:
    """Tell whether a match variable merges the source's levels, or cuts it into a few intervals."""
    factor = as_factor(source)
    source_codes = factor.codes + 1  # 0 is a missing value
    match_of_level = match_codes[one_row_each(source_codes, len(factor.levels) + 1)]
    if np.ptp(match_codes) == 0 or (match_of_level[source_codes] != match_codes).any():
        return False
    cuts = int(np.count_nonzero(np.diff(match_of_level[1:])))
    return isinstance(source, Factor) or cuts <= 2 * len(np.unique(match_codes))
