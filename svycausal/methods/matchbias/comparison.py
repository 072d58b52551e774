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


def difference(fits: Fits, one: str, other: str) -> Inference:
    """One fit less another. The samples overlap, so this needs the joint covariance."""
    pair = [
        fits.get(FULL_WITH_DONORS, fits[name]) if name == "full" else fits[name]
        for name in (one, other)
    ]
    shared = set(pair[0].labels) & set(pair[1].labels)
    pair = [fit.where(lambda row: row.label in shared) for fit in pair]
    rows = [row._replace(variance="measured") for row in pair[0].rows]
    identity = np.eye(len(rows))
    return join(pair, pair[0].design_df).combined(rows, np.hstack([identity, -identity]))


def equal_slopes(fits: Fits, one: str, other: str) -> WaldTest:
    gaps = difference(fits, one, other)
    tested = ~np.isnan(gaps.se) & [label != INTERCEPT or len(gaps) == 1 for label in gaps.labels]
    return gaps.test(f"the slopes of {one} and {other} are equal", np.eye(len(gaps))[tested])


def ratio_tables(fits: Fits) -> tuple[Table, Table]:
    """The ratios, starred where equality is rejected, and the joint tests."""
    pairs = {f"{a} / {b}": (a, b) for a, b in PAIRS if a in fits and b in fits}
    estimates = pd.DataFrame({name: fit.tidy()["estimate"] for name, fit in fits.items()})
    estimates = estimates.reindex(fits["full"].labels).drop(INTERCEPT)
    ratios = pd.DataFrame({key: estimates[a] / estimates[b] for key, (a, b) in pairs.items()})
    p = pd.DataFrame({key: difference(fits, *pair).tidy()["p"] for key, pair in pairs.items()})
    p = p.reindex(ratios.index)
    rows = tuple(
        (name, tuple(Cell(r, "statistic", p=q) for r, q in zip(own, tests)))
        for name, own, tests in zip(ratios.index, ratios.to_numpy(), p.to_numpy())
    )
    tests = {" = ".join(pair): equal_slopes(fits, *pair) for pair in pairs.values()}
    joint = pd.DataFrame(
        [(t.statistic, t.df1, t.df2, t.pvalue) for t in tests.values()],
        list(tests),
        ["F", "df1", "df2", "p"],
        dtype=float,
    )
    kinds: dict[str, Kind] = {
        "F": "statistic",
        "Chi-squared": "statistic",
        "df1": "count",
        "df2": "count",
        "p": "p",
    }
    if np.isinf(fits["full"].overall_df):
        joint = joint.drop(columns="df2").rename(columns={"F": "Chi-squared"})
    title = "Ratios of coefficients, starred where they differ"
    return (
        Table(title, tuple(pairs), rows, pd.concat({"ratio": ratios, "p": p}, axis=1)),
        Table.of("Joint tests that all slopes are equal", joint, kinds),
    )


def dispersion(fits: Fits, model: Model, factors: list[str]) -> pd.DataFrame:
    """The mean absolute deviation of each factor's coefficients, its base counted as zero."""
    methods, found = [name for name in METHODS if name in fits], {}
    estimates = pd.DataFrame({name: fits[name].tidy()["estimate"] for name in methods})
    for term in factors:
        columns = np.array(model.terms) == term
        coding = model.coding[np.array(model.levels.terms) == term][:, columns]
        levels = coding @ estimates.reindex(model.named(columns)).to_numpy()
        found[term] = np.abs(levels - levels.mean(axis=0)).mean(axis=0)
    return pd.DataFrame.from_dict(found, orient="index", columns=methods)
