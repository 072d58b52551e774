"""Intervals and tests from an estimate, its covariance and the degrees of freedom."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from svycausal.errors import SvyCausalError, choose, number_between, suggestion
from svycausal.numerics.arrays import Array
from svycausal.results.table import Cell, Table

WALD_METHODS = ("F", "adjusted", "chisq")


def t_quantile(level: float, df: float) -> float:
    """The half-width of a central interval, in standard errors."""
    share = (1 + number_between("level", level, 0, 1)) / 2
    if df <= 0:
        return math.nan
    return float(special.ndtri(share) if math.isinf(df) else special.stdtrit(df, share))


def t_pvalue(statistic: Any, df: float) -> Any:
    if df <= 0:
        return statistic * math.nan
    below = -np.abs(statistic)
    return 2 * (special.ndtr(below) if math.isinf(df) else special.stdtr(df, below))


@dataclass(frozen=True)
class WaldTest:
    """A joint test. `statistic` is F on `df1` and `df2`, or chi-squared if `df2` is None."""

    hypothesis: str
    statistic: float
    df1: int
    df2: float | None
    pvalue: float

    def __repr__(self) -> str:
        return f"Wald test that {self.hypothesis}\n{self._verdict()}"

    def _verdict(self) -> str:
        if math.isnan(self.pvalue):
            return f"not testable: {self.df1} restrictions are more than the design can measure"
        name = f"Chi-squared({self.df1})" if self.df2 is None else f"F({self.df1}, {self.df2:g})"
        p = "p < 0.0001" if self.pvalue < 1e-4 else f"p = {self.pvalue:.4f}"
        return f"{name} = {self.statistic:.3f}, {p}"


def wald(
    hypothesis: str, values: Array, covariance: Array, df: float, method: str = "adjusted"
) -> WaldTest:
    """Test that `values` are all zero. Restrictions that repeat others are not counted.

    "adjusted" is Korn and Graubard's F, (d - q + 1) W / (d q) on q and d - q + 1.
    """
    method = choose("method", method, WALD_METHODS)
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    usable = spread > 0
    settled = np.abs(values[~usable]) <= 1e-9 * spread.max(initial=0)  # no variance, and no gap
    if not usable.any() or not settled.all() or np.isnan(covariance).any():
        return WaldTest(hypothesis, math.nan, len(values), df, math.nan)
    correlation = covariance[np.ix_(usable, usable)] / np.outer(spread[usable], spread[usable])
    variances, axes = np.linalg.eigh(correlation)
    along = axes.T @ (values[usable] / spread[usable])
    real = variances > 1e-12 * variances[-1]
    if np.abs(along[~real]).max(initial=0) > 1e-4 * max(np.abs(along).max(), 1):
        # The estimate varies in more directions than the design can measure.
        return WaldTest(hypothesis, math.nan, int(usable.sum()), df, math.nan)
    count, statistic = int(real.sum()), float(along[real] ** 2 @ (1 / variances[real]))
    if method == "chisq" or math.isinf(df):
        return WaldTest(hypothesis, statistic, count, None, float(special.chdtrc(count, statistic)))
    below = df - count + 1 if method == "adjusted" else df
    if below <= 0:
        return WaldTest(hypothesis, math.nan, count, below, math.nan)
    statistic *= below / df / count
    return WaldTest(
        hypothesis, statistic, count, below, float(special.fdtrc(count, below, statistic))
    )


@dataclass(frozen=True, eq=False)
class Inference:
    """Named estimates. With `ratios`, `values` are logs, and tests and intervals use those."""

    names: tuple[str, ...]
    values: Array
    covariance: Array
    df: float
    ratios: bool = False

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.names, name="term")

    @property
    def estimates(self) -> Array:
        return np.exp(self.values) if self.ratios else self.values.copy()

    @property
    def reported_covariance(self) -> Array:
        return self.covariance * (np.outer(self.estimates, self.estimates) if self.ratios else 1)

    @property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def limits(self, level: float) -> tuple[Array, Array]:
        half = t_quantile(level, self.df) * self.errors
        low, high = self.values - half, self.values + half
        return (np.exp(low), np.exp(high)) if self.ratios else (low, high)

    def position(self, name: Any) -> int:
        if name not in self.names:
            raise SvyCausalError(f"The result has no row {name!r}. {suggestion(name, self.names)}")
        return self.names.index(name)

    def part(self, positions: Any, names: Any = None) -> Inference:
        at = np.atleast_1d(np.arange(len(self.names))[positions])
        names = tuple(self.names[k] for k in at) if names is None else tuple(names)
        return replace(
            self, names=names, values=self.values[at], covariance=self.covariance[np.ix_(at, at)]
        )

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        errors = self.errors
        statistic = np.divide(
            self.values, errors, out=np.full(len(errors), np.nan), where=errors > 0
        )
        lower, upper = self.limits(level)
        columns = {
            "estimate": self.estimates,
            "se": errors * (self.estimates if self.ratios else 1),
            "t": statistic,
            "p": t_pvalue(statistic, self.df),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, self.index)

    def table(self, title: str = "", *, tests: bool = True, **extra: tuple[str, Any]) -> Table:
        """The regression-style table. Each extra column is given as (kind, values)."""
        frame = self.tidy()
        rows = []
        for k, (name, row) in enumerate(zip(self.names, frame.itertuples(index=False))):
            estimate, se, lower, upper = (
                Cell(x, se=row.se) for x in (row.estimate, row.se, row.lower, row.upper)
            )
            test = [Cell(row.t, "statistic"), Cell(row.p, "p"), Cell("", "stars", p=row.p)]
            more = [Cell(values[k], kind) for kind, values in extra.values()]
            rows.append((name, (estimate, se, *(test if tests else []), lower, upper, *more)))
        tested = ["t value", "Pr(>|t|)", ""] if tests else []
        headers = ("Estimate", "Std. Error", *tested, "2.5 %", "97.5 %", *extra)
        frame = frame.assign(**{name: values for name, (_, values) in extra.items()})
        return Table(
            title, headers, tuple(rows), frame if tests else frame.drop(columns=["t", "p"])
        )


def propagate(jacobian: Array, covariance: Array) -> Array:
    """J V J', where a missing variance spoils only the rows that use it."""
    spoilt = (jacobian[:, np.isnan(np.diag(covariance))] != 0).any(axis=1)
    product = jacobian @ np.nan_to_num(covariance) @ jacobian.T
    return np.where(spoilt[:, None] | spoilt, np.nan, product)
