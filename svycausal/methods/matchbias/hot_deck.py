"""A cell hot deck of one's own, and the age of the donors that it finds (section 4.2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.columns import as_frame, read_amounts
from svycausal.display.report import Printable, Report
from svycausal.display.table import Table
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
    recent = choose("donor", donor, ("random", "recent")) == "recent"
    if not recent:
        ignored("unless donor='recent'", month=month is not None)
    column = find_column(frame, outcome)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    recipients = column.isna().to_numpy() | (False if missing is None else _holds(frame, missing))
    if taken := [name for name in (f"{outcome}_imputed", f"{outcome}_donor") if name in frame]:
        raise SvyCausalError(f"The data already has a column {taken[0]}. Rename or drop it.")
    codes = _match_codes(frame, cells)
    order = np.argsort(_months(frame, month), kind="stable")
    donors, coarser = np.full(len(frame), -1), 0
    for size in range(len(codes), -1, -1):
        cell = combine_codes([np.zeros(len(frame), dtype=np.intp), *codes[:size]])[0]
        found = _most_recent(cell, recipients, order) if recent else _random(cell, recipients, rng)
        new = recipients & (donors < 0) & (found >= 0)
        donors[new], coarser = found[new], coarser + int(new.sum()) * (size < len(codes))
        if (donors[recipients] >= 0).all():
            break
    filled = donors >= 0
    if coarser:
        warn(
            f"{counted(coarser, 'row')} had no donor in the cell, and took one from a coarser cell."
        )
    if left := int((recipients & ~filled).sum()):
        warn(f"{counted(left, 'row')} had no donor at all, so {outcome} stays missing there.")
    labels = pd.Series(frame.index.to_flat_index().to_numpy(dtype=object)[donors]).where(
        filled, None
    )
    values = (
        column.take(np.where(filled, donors, np.arange(len(frame))))
        .set_axis(frame.index)
        .mask(recipients & ~filled)
    )
    added = {f"{outcome}_imputed": filled.astype(int), f"{outcome}_donor": labels.array}
    return frame.assign(**{outcome: values.array}, **added)


@dataclass(frozen=True, eq=False, repr=False)
class DonorAge(Printable):
    """Ages are in months. `understatement` is the share by which mean earnings fall short."""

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
    """How old the CPS hot deck's donors are, and how far that understates earnings.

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
    frame, growth = as_frame(data), number_between("growth", growth, -1, 1)
    recipients, months = _holds(frame, imputed), _months(frame, month)
    studied = np.ones(len(frame), dtype=bool) if among is None else _holds(frame, among)
    if not (rows := recipients & studied).any():
        raise SvyCausalError(f"{imputed} marks no row as imputed among those studied.")
    donors = _most_recent(
        combine_codes(_match_codes(frame, cells))[0], recipients, np.argsort(months, kind="stable")
    )[rows]
    found = donors >= 0
    ages = months[rows] - np.where(
        found, months[donors], months.min() - number_between("beyond", beyond, -1e-9)
    )
    counts = pd.Series(ages[found]).value_counts().sort_index().rename(lambda age: f"{age:g}")
    if not found.all():
        counts["none in the file"] = (~found).sum()
    shares = 100 * counts / len(ages)
    frame = pd.DataFrame(
        {"Rows": counts, "Percent": shares, "Cumulative": shares.cumsum()}
    ).rename_axis("Months")
    mean = float(ages.mean())
    median = float(np.median(ages))
    rate = len(ages) / studied.sum()
    shortfall = float(mean / 12 * growth * rate)
    facts = (
        ("Imputed", f"{len(ages):,} rows, {rate:.1%} of those studied"),
        ("Donor age", f"mean {mean:.1f} months, median {median:g}"),
        ("Earnings", f"understated by {shortfall:.3%} at {growth:.1%} growth a year"),
    )
    table = Table.of("", frame, {"Rows": "count", "Percent": "percent", "Cumulative": "percent"})
    return DonorAge(
        mean,
        median,
        shortfall,
        Report(_title="Age of the hot deck's donors", _tables=(table,), _facts=facts),
    )


def _holds(frame: pd.DataFrame, condition: str) -> Array:
    return Evaluator(frame).condition(parse_expression(condition, frame.columns)) == 1


def _match_codes(frame: pd.DataFrame, cells: Names) -> list[Array]:
    """A missing value of a match variable is a category of its own."""
    variables = parse_columns("cells", cells, [str(name) for name in frame.columns])
    return [as_factor(Evaluator(frame)(variable)).codes + 1 for variable in variables]


def _months(frame: pd.DataFrame, month: str | None) -> Array:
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


def _random(cell: Array, recipients: Array, rng: np.random.Generator) -> Array:
    respondents = np.flatnonzero(~recipients)[np.argsort(cell[~recipients], kind="stable")]
    sizes = np.bincount(cell[~recipients], minlength=cell.max() + 1)
    picks = (np.cumsum(sizes) - sizes)[cell] + rng.integers(np.maximum(sizes[cell], 1))
    return np.where(sizes[cell] > 0, np.append(respondents, -1)[picks], -1)


def _most_recent(cell: Array, recipients: Array, order: Array) -> Array:
    rows = order[np.argsort(cell[order], kind="stable")]
    last = np.maximum.accumulate(np.where(recipients[rows], -1, np.arange(len(rows))))
    donors = np.empty(len(rows), dtype=np.intp)
    donors[rows] = np.where((last >= 0) & (cell[rows[last]] == cell[rows]), rows[last], -1)
    return donors
