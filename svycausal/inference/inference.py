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
_POOLING_ORDER = ("zero", "measured", "unmeasured")  # a pooled row takes the last that it meets


class _CombinationDf(NamedTuple):
    """The design's degrees of freedom for a combination of rows, and the slopes to subtract."""

    design_df: float
    slopes: int


class Row(NamedTuple):
    """The description of one estimate: its name, its scale, and how to test it."""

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
    adjusted_p: float | None = None  # which tables show in place of its own
    is_cut_point: bool = False  # of an ordinal model

    @property
    def label(self) -> str:
        return f"{self.subgroup}:{self.name}" if self.subgroup else self.name

    @property
    def is_intercept(self) -> bool:
        """Whether the row is an equation's intercept, or a cut point that stands for one."""
        return self.is_cut_point or self.name.rpartition(":")[2] == "Intercept"


@dataclass(frozen=True, eq=False)
class Numbers:
    """Estimates and their covariance. A conditional variance has no `deviations`."""

    values: Array
    covariance: Array
    deviations: Deviations | None

    def take(self, at: Array) -> Numbers:
        """Return the estimates at these positions."""
        deviations = None if self.deviations is None else self.deviations.take(at)
        return Numbers(self.values[at], self.covariance[np.ix_(at, at)], deviations)

    def transformed(self, function: Transform, jacobian: Array) -> Numbers:
        """Return functions of the estimates, with their covariance.

        It comes from the delta method, or on a replicate design from evaluating each replicate.
        """
        with np.errstate(all="ignore"):
            values = function(self.values[None])[0]
        covariance = propagate(jacobian, self.covariance)
        deviations = None
        if self.deviations is not None:
            deviations = self.deviations @ jacobian.T
            shifts = self.deviations.replicate_shifts
            if shifts is not None:
                with np.errstate(all="ignore"):
                    exact = function(self.values + shifts) - values
                linearised = deviations.dense[0]
                deviations = deviations.with_shifts(np.where(np.isfinite(exact), exact, linearised))
                covariance = np.where(np.isnan(covariance), np.nan, deviations.covariance())
        covariance = _without_rounding_error(covariance, jacobian, np.diag(self.covariance))
        return Numbers(values, covariance, deviations)


@dataclass(frozen=True, eq=False)
class Inference:
    """Estimates with their covariance, pooled over the `versions` of the data.

    `design_df` is that of all the rows together. With `nests`, version k is an imputation on
    plausible value k % nests.
    """

    rows: tuple[Row, ...]
    versions: tuple[Numbers, ...]
    design_df: float
    nests: int = 0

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
        """Whether there are several imputations."""
        return len(self.versions) > 1

    @cached_property
    def _values_by_version(self) -> Array:
        return np.array([version.values for version in self.versions])

    @cached_property
    def values(self) -> Array:
        """The estimates averaged over the versions, with each ratio as its log."""
        return self._values_by_version.mean(axis=0)

    @cached_property
    def within(self) -> Array:
        """The covariance within a version, averaged over the versions."""
        return np.mean([version.covariance for version in self.versions], axis=0)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of `values`, which is Rubin's W + (1 + 1/M) B if they are pooled."""
        if not self.is_pooled:
            return self.within
        return self.within + rubin.between_covariance(self._values_by_version, self.nests)

    @property
    def missing_share(self) -> Array:
        """The share of each variance that comes from the missing data."""
        return rubin.missing_share(np.diag(self.covariance - self.within), np.diag(self.covariance))

    @cached_property
    def ratios(self) -> Array:
        """The mask of the rows that are ratios, held as their logs."""
        return np.array([row.ratio for row in self.rows], dtype=bool)

    @property
    def estimates(self) -> Array:
        """The estimates as they are reported, with ratios in place of their logs."""
        return self.reported(self.values)

    def reported(self, values: Array) -> Array:
        """Return `values` with ratios in place of their logs."""
        with np.errstate(over="ignore"):
            return np.where(self.ratios, np.exp(values * self.ratios), values)

    def reporting_slopes(self, values: Array) -> Array:
        """Return the derivative of `reported`: the ratio itself for a ratio, and otherwise 1."""
        return np.where(self.ratios, self.reported(values), 1)

    @property
    def reported_covariance(self) -> Array:
        """The covariance of `estimates`, by the delta method."""
        slopes = self.reporting_slopes(self.values)
        return self.covariance * np.outer(slopes, slopes)

    @property
    def se(self) -> Array:
        """The standard errors of `values`, so of a ratio's log."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    @cached_property
    def df(self) -> Array:
        """Each row's degrees of freedom: the design's less the slopes, and fewer if pooled."""
        complete = np.array([max(row.design_df - row.slopes, 0) for row in self.rows], dtype=float)
        if not self.is_pooled:
            return complete
        return rubin.pooled_df(complete, self.missing_share, self._between_df)

    @property
    def _between_df(self) -> Array:
        return rubin.between_df(self._values_by_version, self.nests)

    @property
    def has_subgroups(self) -> bool:
        return any(row.subgroup for row in self.rows)

    @property
    def overall_df(self) -> float:
        """The least degrees of freedom of any row, or with subgroups those of the whole design."""
        if len(self) and not self.has_subgroups:
            return _int_if_whole(self.df.min())
        slopes = max((row.slopes for row in self.rows), default=0)
        return _int_if_whole(max(self.design_df - slopes, 0))

    def least_df(self, labels: Sequence[str]) -> float:
        """Return the least degrees of freedom of these rows, or `overall_df` without any."""
        shown = self.df[self.index.isin(labels)]
        return _int_if_whole(shown.min()) if len(shown) else self.overall_df

    def limits(self, level: float) -> tuple[Array, Array]:
        """Return the lower and upper confidence limits, on the reported scale.

        They are estimate +- t se, unless a row has its own interval or a variance of zero.
        """
        se = self.se
        half_width = t_quantile(level, self.df) * se
        limits = self.reported(np.array([self.values - half_width, self.values + half_width]))
        for k, row in enumerate(self.rows):
            interval = row.inversion or row.interval
            if interval and not math.isnan(se[k]):
                ends = np.array(interval(self.values[k], se[k], self.df[k], level))
                limits[:, k] = np.exp(ends) if row.ratio else ends
            elif row.variance == "zero":
                limits[:, k] = np.nan
        lower, upper = limits
        return lower, upper

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return a table of the estimates, standard errors, tests and confidence limits."""
        se = self.se
        statistic = np.divide(self.values, se, out=np.full(len(se), np.nan), where=se > 0)
        pvalues = t_pvalue(statistic, self.df)
        for k, row in enumerate(self.rows):
            if row.adjusted_p is not None:
                pvalues[k] = row.adjusted_p
        lower, upper = self.limits(level)
        columns = {
            "estimate": self.estimates,
            "se": se * self.reporting_slopes(self.values),
            "t": statistic,
            "p": pvalues,
            "lower": lower,
            "upper": upper,
        }
        if self.has_subgroups or self.is_pooled:
            columns["df"] = self.df.copy()
        if self.is_pooled:
            columns["fmi"] = rubin.missing_information(self.missing_share, self._between_df)
        return pd.DataFrame(columns, self.index)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Return the table of `tidy` without its tests."""
        return self.tidy(level).drop(columns=["t", "p"])

    def position(self, label: object) -> int:
        """Return the position of the row with this label, and refuse an unknown label."""
        if label not in self.labels:
            raise SvyCausalError(
                f"The result has no row {label!r}. {suggestion(label, self.labels)}"
            )
        return self.labels.index(str(label))

    def part(self, positions: Positions) -> Inference:
        """Return the rows at these positions."""
        chosen = np.atleast_1d(np.arange(len(self))[positions])
        return replace(
            self,
            rows=tuple(self.rows[k] for k in chosen),
            versions=tuple(version.take(chosen) for version in self.versions),
        )

    def where(self, keep: Callable[[Row], bool]) -> Inference:
        """Return the rows for which `keep` is true."""
        return self.part([k for k, row in enumerate(self.rows) if keep(row)])

    def of_term(self, term: str) -> Inference:
        """Return the rows that belong to a term."""
        return self.where(lambda row: row.term == term)

    def relabelled(self, rows: Iterable[Row]) -> Inference:
        """Return the same numbers, described by other rows."""
        return replace(self, rows=tuple(rows))

    def with_conditional_covariance(self, covariance: Array) -> Inference:
        """Replace the covariance with that from a paper's own formula.

        What has no variance under the design keeps none.
        """
        factors = np.array([VARIANCE_FACTORS[row.variance] for row in self.rows])
        numbers = Numbers(self.values, covariance * np.outer(factors, factors), deviations=None)
        return replace(self, versions=(numbers,))

    def transformed(
        self, rows: Sequence[Row], function: Transform, jacobian: Transform
    ) -> Inference:
        """Return functions of the values. `jacobian` gives their derivatives at a vector."""
        versions = tuple(
            version.transformed(function, jacobian(version.values)) for version in self.versions
        )
        variances = np.diag(sum(version.covariance for version in versions))
        new_rows = []
        for row, gradient, variance in zip(rows, jacobian(self.values), variances):
            sources = [self.rows[k] for k in np.flatnonzero(gradient)]
            if variance == 0 and any(source.variance == "zero" for source in sources):
                row = row._replace(variance="zero")
            design_df, slopes = self._combination_df(gradient)
            new_rows.append(row._replace(design_df=design_df, slopes=slopes))
        return replace(self, rows=tuple(new_rows), versions=versions)

    def combined(self, rows: Sequence[Row], matrix: Array) -> Inference:
        """Return linear combinations of the values, one for each row of the matrix."""
        return self.transformed(
            rows,
            function=lambda values: np.nan_to_num(values) @ matrix.T,
            jacobian=lambda _: matrix,
        )

    def _combination_df(self, gradient: Array) -> _CombinationDf:
        """Return the design degrees of freedom and slopes of the combination with this gradient.

        Across subgroups that is Welch and Satterthwaite's (sum v)^2 / sum(v^2 / df), over each
        subgroup's part v of the variance, but no more than the design has.
        """
        used = np.flatnonzero(gradient).tolist()
        if not used:
            return _CombinationDf(float(self.design_df), 0)
        slopes = max(self.rows[k].slopes for k in used)
        by_subgroup: dict[str, list[int]] = {}
        for k in used:
            by_subgroup.setdefault(self.rows[k].subgroup, []).append(k)
        subgroup_df = np.array(
            [min(self.rows[k].design_df for k in members) for members in by_subgroup.values()]
        )
        if len(by_subgroup) == 1:
            return _CombinationDf(float(subgroup_df[0]), slopes)
        variances = np.array(
            [
                gradient[members] @ self.covariance[np.ix_(members, members)] @ gradient[members]
                for members in by_subgroup.values()
            ]
        )
        with np.errstate(all="ignore"):
            welch_df = variances.sum() ** 2 / (variances**2 / subgroup_df).sum()
        design_df = np.fmax(np.minimum(welch_df, self.design_df), subgroup_df.min())
        return _CombinationDf(float(design_df), slopes)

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
        restrictions = [self._combination_df(gradient) for gradient in matrix]
        df = max(restriction.design_df for restriction in restrictions)
        if str(method).lower() != "adjusted":
            df -= max(restriction.slopes for restriction in restrictions)
        within = _without_rounding_error(propagate(matrix, self.within), matrix, self.se**2)
        gaps = np.nan_to_num(self._values_by_version) @ matrix.T - null
        return rubin.pooled_wald(
            hypothesis, gaps, within, _int_if_whole(max(df, 0)), method, self.nests
        )


def join(parts: Sequence[Inference], design_df: float) -> Inference:
    """Put estimates under one design end to end.

    One that needs no imputation is the same in each version.
    """
    version_count = max(len(inference.versions) for inference in parts)
    versions = []
    for k in range(version_count):
        blocks = [inference.versions[k if inference.is_pooled else 0] for inference in parts]
        versions.append(_join_numbers(blocks))
    rows = tuple(row for inference in parts for row in inference.rows)
    nests = max(inference.nests for inference in parts)
    return Inference(rows, tuple(versions), design_df, nests)


def _join_numbers(blocks: Sequence[Numbers]) -> Numbers:
    """Put estimates end to end, with the covariances between the blocks.

    If any block has a conditional variance, they all count as independent.
    """
    starts = np.cumsum([0, *(len(block.values) for block in blocks)])
    deviations = [block.deviations for block in blocks if block.deviations is not None]
    is_joint = len(deviations) == len(blocks)
    covariance = np.zeros((starts[-1], starts[-1]))
    for k, block in enumerate(blocks):
        current = slice(starts[k], starts[k + 1])
        covariance[current, current] = block.covariance
        if is_joint and k > 0:
            earlier = slice(0, starts[k])
            covariance[current, earlier] = deviations[k].cross(beside(deviations[:k]))
            covariance[earlier, current] = covariance[current, earlier].T
    unknown = np.isnan(np.diag(covariance))
    return Numbers(
        np.concatenate([block.values for block in blocks]),
        np.where(unknown[:, None] | unknown, np.nan, covariance),
        beside(deviations) if is_joint else None,
    )


def pool(versions: Sequence[Inference], nests: int) -> Inference:
    """Pool the rows that every version of the data has, or that are zero where it lacks them."""
    if len(versions) == 1:
        return versions[0]
    rows = _pooled_rows(versions)
    labels = [row.label for row in rows]
    numbers = tuple(_numbers_for(labels, version) for version in versions)
    design_df = min(version.design_df for version in versions)
    return Inference(tuple(rows), numbers, design_df, nests)


def _pooled_rows(versions: Sequence[Inference]) -> list[Row]:
    """Return the rows to pool, in the fullest version's order, each with its least design df."""
    copies_by_label: dict[str, list[Row]] = {}
    for version in sorted(versions, key=len, reverse=True):
        for row in version.rows:
            copies_by_label.setdefault(row.label, []).append(row)
    subgroups_by_version = [{row.subgroup for row in version.rows} for version in versions]
    shared_subgroups = set.intersection(*subgroups_by_version)
    rows = []
    for copies in copies_by_label.values():
        first = copies[0]
        in_every_version = len(copies) == len(versions)
        zero_elsewhere = first.zero_if_absent and first.subgroup in shared_subgroups
        if in_every_version or zero_elsewhere:
            design_df = min(row.design_df for row in copies)
            variance = max((row.variance for row in copies), key=_POOLING_ORDER.index)
            rows.append(first._replace(design_df=design_df, variance=variance, inversion=None))
    return rows


def _numbers_for(labels: list[str], version: Inference) -> Numbers:
    """Return one version's numbers in the order of `labels`, with zero for a row that it lacks."""
    (numbers,) = version.versions
    position_of = {label: k for k, label in enumerate(version.labels)}
    if all(label in position_of for label in labels):
        return numbers.take(np.array([position_of[label] for label in labels], dtype=np.intp))
    selection = np.equal.outer(labels, version.labels).astype(float)
    return numbers.transformed(lambda values: values @ selection.T, selection)


def propagate(jacobian: Array, covariance: Array) -> Array:
    """Return J V J', where a missing variance spoils only the rows that use it."""
    spoilt = (jacobian[:, np.isnan(np.diag(covariance))] != 0).any(axis=1)
    product = jacobian @ np.nan_to_num(covariance) @ jacobian.T
    return np.where(spoilt[:, None] | spoilt, np.nan, product)


def _without_rounding_error(covariance: Array, jacobian: Array, variances: Array) -> Array:
    """Zero the covariances of each combination whose variance cancels to rounding error.

    The combinations are the rows of `jacobian`, applied to estimates with these `variances`.
    """
    variance_of_terms = jacobian**2 @ np.nan_to_num(variances)
    kept = ~(np.diag(covariance) <= CANCELLED * variance_of_terms)  # so a NaN is kept
    return covariance * np.outer(kept, kept)


def _int_if_whole(df: float) -> float:
    """Return whole degrees of freedom as an int, so that they print without a decimal point."""
    return int(df) if float(df).is_integer() else float(df)
