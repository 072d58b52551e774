"""Labelled estimates with their covariance and degrees of freedom."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from svycausal.design.deviations import Deviations, beside
from svycausal.errors import SvyCausalError, suggestion
from svycausal.inference import rubin
from svycausal.inference.wald import WaldMethod, WaldTest, t_pvalue, t_quantile
from svycausal.numerics.arrays import Array, Positions

CANCELLED = 1e-13  # a variance this far below those of its terms is rounding error

# From (estimate, se, df, level) to the limits, for a row whose interval is not estimate +- t se
Interval = Callable[[float, float, float, float], tuple[float, float]]
# From estimates, in the rows of a matrix, to other estimates
Transform = Callable[[Array], Array]


Variance = Literal["measured", "zero", "unmeasured"]
VARIANCE_FACTORS = {"measured": 1.0, "zero": 0.0, "unmeasured": math.nan}


class Row(NamedTuple):
    """What one estimate is."""

    name: str
    subgroup: str = ""
    term: str = ""  # the formula term, block or outcome that it belongs to
    tested: bool = True
    ratio: bool = False  # held as its log, on which tests and intervals are made
    variance: Variance = "measured"
    design_df: float = math.nan
    slopes: int = 0  # which R subtracts from a regression's degrees of freedom
    interval: Interval | None = None
    inversion: Interval | None = None  # an interval that rests on one version's data
    zero_if_absent: bool = False  # as the share of a level that some imputation lacks
    caption: tuple[str, ...] = ()  # the name in a journal's words, where that differs
    measure: str = ""  # such as "risk ratio"

    @property
    def label(self) -> str:
        return f"{self.subgroup}:{self.name}" if self.subgroup else self.name


@dataclass(frozen=True, eq=False)
class Numbers:
    """Estimates and their covariance. A conditional variance has no `deviations`."""

    values: Array
    covariance: Array
    deviations: Deviations | None

    def take(self, at: Array) -> Numbers:
        deviations = None if self.deviations is None else self.deviations.take(at)
        return Numbers(self.values[at], self.covariance[np.ix_(at, at)], deviations)

    def transformed(self, function: Transform, jacobian: Array) -> Numbers:
        """By the delta method, or on a replicate design by evaluating each replicate."""
        with np.errstate(all="ignore"):
            values = function(self.values[None])[0]
        covariance = propagate(jacobian, self.covariance)
        deviations = None if self.deviations is None else self.deviations @ jacobian.T
        shifts = None if self.deviations is None else self.deviations.replicate_shifts
        if deviations is not None and shifts is not None:
            with np.errstate(all="ignore"):
                exact = function(self.values + shifts) - values
            deviations = deviations.with_shifts(
                np.where(np.isfinite(exact), exact, deviations.dense[0])
            )
            covariance = np.where(np.isnan(covariance), np.nan, deviations.covariance())
        terms = jacobian**2 @ np.nan_to_num(np.diag(self.covariance))
        real = ~(np.diag(covariance) <= CANCELLED * terms)
        return Numbers(values, covariance * np.outer(real, real), deviations)


@dataclass(frozen=True, eq=False)
class Inference:
    """Pooled over the `versions` of the data. `design_df` is that of all the rows together."""

    rows: tuple[Row, ...]
    versions: tuple[Numbers, ...]
    design_df: float

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def labels(self) -> list[str]:
        return [row.label for row in self.rows]

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.labels, name="term")

    @property
    def is_pooled(self) -> bool:
        return len(self.versions) > 1

    @cached_property
    def _each_values(self) -> Array:
        return np.array([each.values for each in self.versions])

    @cached_property
    def values(self) -> Array:
        return self._each_values.mean(axis=0)

    @cached_property
    def within(self) -> Array:
        return np.mean([each.covariance for each in self.versions], axis=0)

    @cached_property
    def covariance(self) -> Array:
        return (
            self.within + rubin.between_covariance(self._each_values)
            if self.is_pooled
            else self.within
        )

    @property
    def missing_share(self) -> Array:
        return rubin.missing_share(np.diag(self.covariance - self.within), np.diag(self.covariance))

    @cached_property
    def ratios(self) -> Array:
        return np.array([row.ratio for row in self.rows], dtype=bool)

    @property
    def estimates(self) -> Array:
        return self.reported(self.values)

    def reported(self, values: Array) -> Array:
        """Ratios in place of their logs."""
        with np.errstate(over="ignore"):
            return np.where(self.ratios, np.exp(values * self.ratios), values)

    def reporting_slopes(self, values: Array) -> Array:
        return np.where(self.ratios, self.reported(values), 1)

    @property
    def reported_covariance(self) -> Array:
        slopes = self.reporting_slopes(self.values)
        return self.covariance * np.outer(slopes, slopes)

    @property
    def se(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    @cached_property
    def df(self) -> Array:
        complete = np.array([max(row.design_df - row.slopes, 0) for row in self.rows], dtype=float)
        return (
            rubin.pooled_df(complete, self.missing_share, len(self.versions))
            if self.is_pooled
            else complete
        )

    @property
    def has_subgroups(self) -> bool:
        return any(row.subgroup for row in self.rows)

    @property
    def overall_df(self) -> float:
        if len(self) and not self.has_subgroups:
            return _plain(self.df.min())
        return _plain(max(self.design_df - max((r.slopes for r in self.rows), default=0), 0))

    def least_df(self, labels: Sequence[str]) -> float:
        shown = self.df[self.index.isin(labels)]
        return _plain(shown.min()) if len(shown) else self.overall_df

    def limits(self, level: float) -> tuple[Array, Array]:
        se, half = self.se, t_quantile(level, self.df) * self.se
        limits = self.reported(np.array([self.values - half, self.values + half]))
        for k, row in enumerate(self.rows):
            if (interval := row.inversion or row.interval) and not math.isnan(se[k]):
                ends = np.array(interval(self.values[k], se[k], self.df[k], level))
                limits[:, k] = np.exp(ends) if row.ratio else ends
            elif row.variance == "zero":
                limits[:, k] = np.nan
        return limits[0], limits[1]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        se = self.se
        statistic = np.divide(self.values, se, out=np.full(len(se), np.nan), where=se > 0)
        lower, upper = self.limits(level)
        columns = {
            "estimate": self.estimates,
            "se": se * self.reporting_slopes(self.values),
            "t": statistic,
            "p": t_pvalue(statistic, self.df),
            "lower": lower,
            "upper": upper,
        }
        if self.has_subgroups or self.is_pooled:
            columns["df"] = self.df.copy()
        if self.is_pooled:
            columns["fmi"] = rubin.missing_information(self.missing_share, len(self.versions))
        return pd.DataFrame(columns, self.index)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        return self.tidy(level).drop(columns=["t", "p"])

    def position(self, label: object) -> int:
        if label not in self.labels:
            raise SvyCausalError(
                f"The result has no row {label!r}. {suggestion(label, self.labels)}"
            )
        return self.labels.index(str(label))

    def part(self, positions: Positions) -> Inference:
        at = np.atleast_1d(np.arange(len(self))[positions])
        return replace(
            self,
            rows=tuple(self.rows[k] for k in at),
            versions=tuple(each.take(at) for each in self.versions),
        )

    def where(self, keep: Callable[[Row], bool]) -> Inference:
        return self.part([k for k, row in enumerate(self.rows) if keep(row)])

    def of_term(self, term: str) -> Inference:
        return self.where(lambda row: row.term == term)

    def relabelled(self, rows: Iterable[Row]) -> Inference:
        return replace(self, rows=tuple(rows))

    def with_conditional_covariance(self, covariance: Array) -> Inference:
        """A paper's own formula. What has no variance under the design keeps none."""
        known = np.array([VARIANCE_FACTORS[row.variance] for row in self.rows])
        return replace(
            self, versions=(Numbers(self.values, covariance * np.outer(known, known), None),)
        )

    def transformed(
        self, rows: Sequence[Row], function: Transform, jacobian: Transform
    ) -> Inference:
        """Functions of the values. `jacobian` gives their derivatives at a vector of values."""
        versions = tuple(
            each.transformed(function, jacobian(each.values)) for each in self.versions
        )
        variances, made = np.diag(sum(each.covariance for each in versions)), []
        for row, gradient, variance in zip(rows, jacobian(self.values), variances):
            design_df, lost = self._df_of(gradient)
            used = [self.rows[k] for k in np.flatnonzero(gradient)]
            unknown = variance == 0 and any(each.variance == "zero" for each in used)
            row = row._replace(variance="zero") if unknown else row
            made.append(row._replace(design_df=design_df, slopes=lost))
        return Inference(tuple(made), versions, self.design_df)

    def combined(self, rows: Sequence[Row], matrix: Array) -> Inference:
        """Linear combinations of the values, one for each row of the matrix."""
        return self.transformed(rows, lambda v: np.nan_to_num(v) @ matrix.T, lambda _: matrix)

    def _df_of(self, gradient: Array) -> tuple[float, int]:
        """A combination's design degrees of freedom and slopes.

        Across subgroups that is Welch and Satterthwaite's (sum v)^2 / sum(v^2 / df), over each
        subgroup's part v of the variance, but no more than the design has.
        """
        used = np.flatnonzero(gradient).tolist()
        by_subgroup: dict[str, list[int]] = {}
        for k in used:
            by_subgroup.setdefault(self.rows[k].subgroup, []).append(k)
        lost = max((self.rows[k].slopes for k in used), default=0)
        each = np.array([min(self.rows[k].design_df for k in at) for at in by_subgroup.values()])
        if len(each) < 2:
            return float(each[0] if len(each) else self.design_df), lost
        parts = np.array(
            [
                gradient[at] @ self.covariance[np.ix_(at, at)] @ gradient[at]
                for at in by_subgroup.values()
            ]
        )
        with np.errstate(all="ignore"):
            welch = parts.sum() ** 2 / (parts**2 / each).sum()
        return float(np.fmax(np.minimum(welch, self.design_df), each.min())), lost

    def test(
        self,
        hypothesis: str,
        matrix: Array,
        null: Array | float = 0.0,
        method: WaldMethod = "adjusted",
    ) -> WaldTest:
        """Test that matrix @ values equals `null`."""
        if not len(matrix):
            return WaldTest(hypothesis, math.nan, 0, None, math.nan)
        design_df, lost = zip(*map(self._df_of, matrix))
        df = max(design_df) - (0 if str(method).lower() == "adjusted" else max(lost))
        covariance = propagate(matrix, self.within)
        real = ~(np.diag(covariance) <= CANCELLED * (matrix**2 @ np.nan_to_num(self.se**2)))
        gaps = np.nan_to_num(self._each_values) @ matrix.T - null
        return rubin.pooled_wald(
            hypothesis, gaps, covariance * np.outer(real, real), _plain(max(df, 0)), method
        )


def join(parts: Sequence[Inference], design_df: float) -> Inference:
    """Estimates under one design, end to end. One that needs no imputation is the same in each."""
    versions = (
        _joined([part.versions[k if part.is_pooled else 0] for part in parts])
        for k in range(max(len(part.versions) for part in parts))
    )
    return Inference(tuple(row for part in parts for row in part.rows), tuple(versions), design_df)


def _joined(parts: Sequence[Numbers]) -> Numbers:
    """Conditional variances count as independent."""
    starts = np.cumsum([0, *(len(part.values) for part in parts)])
    deviations = [part.deviations for part in parts if part.deviations is not None]
    covariance, is_joint = np.zeros((starts[-1], starts[-1])), len(deviations) == len(parts)
    for i, own in enumerate(map(slice, starts, starts[1:])):
        covariance[own, own] = parts[i].covariance
        if is_joint and i:
            covariance[own, : starts[i]] = deviations[i].cross(beside(deviations[:i]))
            covariance[: starts[i], own] = covariance[own, : starts[i]].T
    unknown = np.isnan(np.diag(covariance))
    return Numbers(
        np.concatenate([part.values for part in parts]),
        np.where(unknown[:, None] | unknown, np.nan, covariance),
        beside(deviations) if is_joint else None,
    )


def pool(versions: Sequence[Inference]) -> Inference:
    """The rows that every version of the data has, or that are zero where it lacks them."""
    if len(versions) == 1:
        return versions[0]
    found: dict[str, list[Row]] = {}
    for row in (row for each in sorted(versions, key=len, reverse=True) for row in each.rows):
        found.setdefault(row.label, []).append(row)
    subgroups = set.intersection(*({row.subgroup for row in each.rows} for each in versions))
    rows = [
        same[0]._replace(
            design_df=min(row.design_df for row in same),
            variance=max(
                (row.variance for row in same), key=("zero", "measured", "unmeasured").index
            ),
            inversion=None,
        )
        for same in found.values()
        if len(same) == len(versions) or (same[0].zero_if_absent and same[0].subgroup in subgroups)
    ]
    labels, numbers = [row.label for row in rows], []
    for each in versions:
        (own,), positions = each.versions, {label: k for k, label in enumerate(each.labels)}
        if all(label in positions for label in labels):
            numbers.append(
                own.take(np.array([positions[label] for label in labels], dtype=np.intp))
            )
        else:
            matrix = np.equal.outer(labels, each.labels) * 1.0
            numbers.append(own.transformed(lambda values, m=matrix: values @ m.T, matrix))  # type: ignore[misc]
    return Inference(tuple(rows), tuple(numbers), min(each.design_df for each in versions))


def propagate(jacobian: Array, covariance: Array) -> Array:
    """J V J', where a missing variance spoils only the rows that use it."""
    spoilt = (jacobian[:, np.isnan(np.diag(covariance))] != 0).any(axis=1)
    product = jacobian @ np.nan_to_num(covariance) @ jacobian.T
    return np.where(spoilt[:, None] | spoilt, np.nan, product)


def _plain(df: float) -> float:
    return int(df) if float(df).is_integer() else float(df)
