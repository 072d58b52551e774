"""Table 2's comparisons between the fits: ratios, tests of equality, and factors' spread."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from svycausal.display.table import Cell, Kind, Table
from svycausal.formula.model import INTERCEPT, Model
from svycausal.inference.inference import Inference, join
from svycausal.inference.wald import WaldTest
from svycausal.methods.matchbias.fits import FULL_WITH_DONORS, METHODS

PAIRS = (
    ("full", "respondents"),
    ("full", "ipw"),
    ("full", "corrected"),
    ("respondents", "ipw"),
    ("respondents", "corrected"),
    ("ipw", "corrected"),
)

Fits = Mapping[str, Inference]

_TEST_KINDS: dict[str, Kind] = {
    "F": "statistic",
    "Chi-squared": "statistic",
    "df1": "count",
    "df2": "count",
    "p": "p",
}


def difference(fits: Fits, first: str, second: str) -> Inference:
    """Return the first fit less the second, in the coefficients that both have.

    The samples overlap, so this needs the joint covariance.
    """
    first_fit = _for_comparison(fits, first)
    second_fit = _for_comparison(fits, second)
    shared = set(first_fit.labels) & set(second_fit.labels)
    first_fit = first_fit.where(lambda row: row.label in shared)
    second_fit = second_fit.where(lambda row: row.label in shared)
    rows = [row._replace(variance="measured") for row in first_fit.rows]
    identity = np.eye(len(rows))
    joint = join([first_fit, second_fit], first_fit.design_df)
    return joint.combined(rows, np.hstack([identity, -identity]))


def _for_comparison(fits: Fits, name: str) -> Inference:
    """Return the named fit. For the full fit, prefer the version that counts its donors' reuse."""
    if name == "full" and FULL_WITH_DONORS in fits:
        return fits[FULL_WITH_DONORS]
    return fits[name]


def equal_slopes(fits: Fits, first: str, second: str) -> WaldTest:
    """Test that two fits have the same slopes, or the same intercept if that is all they have."""
    gaps = difference(fits, first, second)
    is_compared = [label != INTERCEPT or len(gaps) == 1 for label in gaps.labels]
    tested = ~np.isnan(gaps.se) & is_compared
    return gaps.test(f"the slopes of {first} and {second} are equal", np.eye(len(gaps))[tested])


def ratio_tables(fits: Fits) -> tuple[Table, Table]:
    """Return the table of the coefficients' ratios, and that of the joint tests."""
    pairs = [(first, second) for first, second in PAIRS if first in fits and second in fits]
    return _ratio_table(fits, pairs), _joint_test_table(fits, pairs)


def _ratio_table(fits: Fits, pairs: list[tuple[str, str]]) -> Table:
    """Tabulate each pair of fits' ratios of slopes, starred where equality is rejected."""
    estimates = pd.DataFrame({name: fit.tidy()["estimate"] for name, fit in fits.items()})
    estimates = estimates.reindex(fits["full"].labels).drop(INTERCEPT)
    ratio_columns = {}
    pvalue_columns = {}
    for first, second in pairs:
        heading = f"{first} / {second}"
        ratio_columns[heading] = estimates[first] / estimates[second]
        pvalue_columns[heading] = difference(fits, first, second).tidy()["p"]
    ratios = pd.DataFrame(ratio_columns)
    pvalues = pd.DataFrame(pvalue_columns).reindex(ratios.index)
    rows = []
    for name, row_ratios, row_pvalues in zip(ratios.index, ratios.to_numpy(), pvalues.to_numpy()):
        cells = tuple(Cell(ratio, "statistic", p=p) for ratio, p in zip(row_ratios, row_pvalues))
        rows.append((name, cells))
    title = "Ratios of coefficients, starred where they differ"
    frame = pd.concat({"ratio": ratios, "p": pvalues}, axis=1)
    return Table(title, tuple(ratio_columns), tuple(rows), frame)


def _joint_test_table(fits: Fits, pairs: list[tuple[str, str]]) -> Table:
    """Tabulate, for each pair of fits, the test that all their slopes are equal."""
    tests = {f"{first} = {second}": equal_slopes(fits, first, second) for first, second in pairs}
    frame = pd.DataFrame(
        [(test.statistic, test.df1, test.df2, test.pvalue) for test in tests.values()],
        index=list(tests),
        columns=["F", "df1", "df2", "p"],
        dtype=float,
    )
    if np.isinf(fits["full"].overall_df):
        frame = frame.drop(columns="df2").rename(columns={"F": "Chi-squared"})
    return Table.of("Joint tests that all slopes are equal", frame, _TEST_KINDS)


def dispersion(fits: Fits, model: Model, factors: list[str]) -> pd.DataFrame:
    """Return the mean absolute deviation of each factor's coefficients, its base counted as 0."""
    methods = [name for name in METHODS if name in fits]
    estimates = pd.DataFrame({name: fits[name].tidy()["estimate"] for name in methods})
    deviations = {}
    for term in factors:
        columns = np.array(model.terms) == term
        coding = model.coding[np.array(model.levels.terms) == term][:, columns]
        by_level = coding @ estimates.reindex(model.named(columns)).to_numpy()
        deviations[term] = np.abs(by_level - by_level.mean(axis=0)).mean(axis=0)
    return pd.DataFrame.from_dict(deviations, orient="index", columns=methods)
