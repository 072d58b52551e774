"""A cell hot deck of one's own, and the age of the donors that it finds (section 4.2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.columns import as_frame, read_amounts
from svycausal.display.report import Printable, Report
from svycausal.display.table import Kind, Table
from svycausal.errors import (
    SvyCausalError,
    checks_keywords,
    choose,
    counted,
    ignored,
    number_between,
    warn,
    whole_number,
)
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.terms import Names, parse_columns, parse_expression
from svycausal.formula.values import as_factor, find_column
from svycausal.numerics.arrays import Array, combine_codes


@checks_keywords
def hot_deck(
    data: Any,
    outcome: str,
    cells: Names,
    *,
    missing: str | None = None,
    donor: str = "random",
    month: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Fill `outcome` from respondents in the same cell, as the CPS does.

    Returns a copy of the data with the outcome filled in, and the columns ``<outcome>_imputed``
    (0/1) and ``<outcome>_donor`` (the donor's index label). A row whose cell has no donor falls
    back on fewer match variables, dropped from the last, with a warning.

    Parameters
    ----------
    data : pandas, Polars or Arrow table
        One row for each worker.
    outcome : str
        The column whose missing values are filled.
    cells : str or list of str
        The match variables. Add one, such as union status, to remove its match bias.
    missing : str, optional
        A condition for further rows to impute, such as those that the agency imputed.
    donor : {"random", "recent"}
        Any respondent in the cell, or the last before the row, by `month` and then by file order.
    month : str, optional
        A column of dates or of consecutive month numbers.
    seed : int
        Seeds the choice of random donors.

    Examples
    --------
    >>> import pandas as pd
    >>> from svycausal import hot_deck
    >>> rows = pd.DataFrame({"wage": [10, 30, None, None], "sex": ["f", "m", "m", "f"]})
    >>> hot_deck(rows, "wage", "sex")["wage"].tolist()
    [10.0, 30.0, 30.0, 10.0]
    """
    frame = as_frame(data)
    by_recency = choose("donor", donor, ("random", "recent")) == "recent"
    if not by_recency:
        ignored("unless donor='recent'", month=month is not None)
    column = find_column(frame, outcome)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    recipients = column.isna().to_numpy()
    if missing is not None:
        recipients = recipients | _holds(frame, missing)
    if taken := [name for name in (f"{outcome}_imputed", f"{outcome}_donor") if name in frame]:
        raise SvyCausalError(f"The data already has a column {taken[0]}. Rename or drop it.")
    codes = _match_codes(frame, cells)
    order = np.argsort(_months(frame, month), kind="stable")
    donors = np.full(len(frame), -1)
    from_coarser_cells = 0
    for variables in range(len(codes), -1, -1):
        cell, _ = combine_codes([np.zeros(len(frame), dtype=np.intp), *codes[:variables]])
        if by_recency:
            candidates = _most_recent_donors(cell, recipients, order)
        else:
            candidates = _random_donors(cell, recipients, rng)
        newly_filled = recipients & (donors < 0) & (candidates >= 0)
        donors[newly_filled] = candidates[newly_filled]
        if variables < len(codes):
            from_coarser_cells += int(newly_filled.sum())
        if (donors[recipients] >= 0).all():
            break
    filled = donors >= 0
    unfilled = recipients & ~filled
    if from_coarser_cells:
        rows = counted(from_coarser_cells, "row")
        warn(f"{rows} had no donor in the cell, and took one from a coarser cell.")
    if unfilled.any():
        rows = counted(int(unfilled.sum()), "row")
        warn(f"{rows} had no donor at all, so {outcome} stays missing there.")
    row_labels = frame.index.to_flat_index().to_numpy(dtype=object)
    donor_labels = pd.Series(row_labels[donors]).where(filled, None)
    source_rows = np.where(filled, donors, np.arange(len(frame)))
    values = column.take(source_rows).set_axis(frame.index).mask(unfilled)
    added = {f"{outcome}_imputed": filled.astype(int), f"{outcome}_donor": donor_labels.array}
    return frame.assign(**{outcome: values.array}, **added)


@dataclass(frozen=True, eq=False, repr=False)
class DonorAge(Printable):
    """The age of the hot deck's donors, in months.

    `understatement` is the share by which mean earnings fall short.
    """

    mean: float
    median: float
    understatement: float
    _printed: Report

    def _report(self) -> Report:
        return self._printed


@checks_keywords
def donor_age(
    data: Any,
    imputed: str,
    cells: Names,
    month: str,
    *,
    growth: float = 0.03,
    among: str | None = None,
    beyond: float = 6,
) -> DonorAge:
    """Report how old the CPS hot deck's donors are, and how far that understates earnings.

    Each imputed row takes the last respondent before it in its cell. Mean earnings fall short by
    about ``mean age in years * growth * share imputed`` (Bollinger and Hirsch, section 4.2).

    Parameters
    ----------
    data : pandas, Polars or Arrow table
        One row for each worker.
    imputed, cells, month : str
        The flag, the match variables, and a column of dates or consecutive month numbers.
    growth : float
        Yearly growth of nominal earnings.
    among : str, optional
        A condition for the rows to report on, so that earlier months serve only as donors.
    beyond : float
        A row with no donor in the file is taken to find one this many months before it starts.
    """
    frame = as_frame(data)
    growth = number_between("growth", growth, -1, 1)
    recipients = _holds(frame, imputed)
    months = _months(frame, month)
    studied = np.ones(len(frame), dtype=bool) if among is None else _holds(frame, among)
    rows = recipients & studied
    if not rows.any():
        raise SvyCausalError(f"{imputed} marks no row as imputed among those studied.")
    cell, _ = combine_codes(_match_codes(frame, cells))
    donors = _most_recent_donors(cell, recipients, np.argsort(months, kind="stable"))[rows]
    has_donor = donors >= 0
    month_before_file = months.min() - number_between("beyond", beyond, -1e-9)
    ages = months[rows] - np.where(has_donor, months[donors], month_before_file)
    mean = float(ages.mean())
    median = float(np.median(ages))
    imputed_share = len(ages) / studied.sum()
    shortfall = float(mean / 12 * growth * imputed_share)
    facts = (
        ("Imputed", f"{len(ages):,} rows, {imputed_share:.1%} of those studied"),
        ("Donor age", f"mean {mean:.1f} months, median {median:g}"),
        ("Earnings", f"understated by {shortfall:.3%} at {growth:.1%} growth a year"),
    )
    table = _age_table(ages, has_donor)
    report = Report(_title="Age of the hot deck's donors", _tables=(table,), _facts=facts)
    return DonorAge(mean, median, shortfall, report)


def _age_table(ages: Array, has_donor: Array) -> Table:
    """Count the imputed rows by their donor's age, and last those with no donor in the file."""
    counts = pd.Series(ages[has_donor]).value_counts().sort_index().rename(lambda age: f"{age:g}")
    if not has_donor.all():
        counts["none in the file"] = (~has_donor).sum()
    percents = 100 * counts / len(ages)
    frame = pd.DataFrame({"Rows": counts, "Percent": percents, "Cumulative": percents.cumsum()})
    kinds: dict[str, Kind] = {"Rows": "count", "Percent": "percent", "Cumulative": "percent"}
    return Table.of("", frame.rename_axis("Months"), kinds)


def _holds(frame: pd.DataFrame, condition: str) -> Array:
    """Mark the rows where the condition is true, and not missing."""
    return Evaluator(frame).condition(parse_expression(condition, frame.columns)) == 1


def _match_codes(frame: pd.DataFrame, cells: Names) -> list[Array]:
    """Return each match variable's codes. A missing value is a category of its own."""
    variables = parse_columns("cells", cells, [str(name) for name in frame.columns])
    return [as_factor(Evaluator(frame)(variable)).codes + 1 for variable in variables]


def _months(frame: pd.DataFrame, month: str | None) -> Array:
    """Return consecutive month numbers, from dates, YYYYMM or such numbers. No column gives 0."""
    if month is None:
        return np.zeros(len(frame))
    column = frame.get(month)
    if column is not None and (
        column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
    ):
        frame = (column.dt.year * 12 + column.dt.month).where(column.notna()).to_frame(month)
    months = read_amounts("month", parse_expression(month, frame.columns), frame, signed=True)
    if months.min() > 190_000 and ((months % 100 >= 1) & (months % 100 <= 12)).all():
        return months // 100 * 12 + months % 100  # written as YYYYMM
    return months


def _random_donors(cell: Array, recipients: Array, rng: np.random.Generator) -> Array:
    """Return for each row a random respondent of its cell, or -1 if the cell has none."""
    respondents = np.flatnonzero(~recipients)[np.argsort(cell[~recipients], kind="stable")]
    sizes = np.bincount(cell[~recipients], minlength=cell.max() + 1)
    starts = np.cumsum(sizes) - sizes  # of each cell among the sorted respondents
    picks = starts[cell] + rng.integers(np.maximum(sizes[cell], 1))
    # An empty cell's pick can lie one past the last respondent.
    return np.where(sizes[cell] > 0, np.append(respondents, -1)[picks], -1)


def _most_recent_donors(cell: Array, recipients: Array, order: Array) -> Array:
    """Return for each row its cell's last respondent so far in `order`, or -1 if there is none."""
    rows = order[np.argsort(cell[order], kind="stable")]
    last_position = np.maximum.accumulate(np.where(recipients[rows], -1, np.arange(len(rows))))
    last_respondent = rows[last_position]
    is_in_cell = (last_position >= 0) & (cell[last_respondent] == cell[rows])
    donors = np.empty(len(rows), dtype=np.intp)
    donors[rows] = np.where(is_in_cell, last_respondent, -1)
    return donors
