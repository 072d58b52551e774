"""One variable described in each group, with the test that the groups differ."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import MAIN, NOTHING, Fitted, Labelled
from svycausal.design.sample import Inputs, Sample
from svycausal.formula.values import Factor
from svycausal.inference.association import rao_scott
from svycausal.inference.inference import Row
from svycausal.methods.descriptive.rounding import is_constant, with_ties_restored
from svycausal.numerics.arrays import Array, split_rows
from svycausal.numerics.estimate import Estimate, means_by, totals_by
from svycausal.numerics.quantiles import Distribution
from svycausal.results.result import Result

Summary = Literal["mean", "median", "binary", "factor"]
Groups = Sequence[str | None]

QUARTILES = np.array([0.5, 0.25, 0.75])
STATISTICS = ["n", "percent", "mean", "sd", "median", "lower_quartile", "upper_quartile"]
OVERALL = "Overall"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Summarised(Result[pd.DataFrame]):
    """The estimates are what the test needs: the cells' shares, or the groups' means.

    A fit's details are the STATISTICS by group and level. A number has the one level "".
    """

    @property
    def statistics(self) -> pd.DataFrame:
        """Averaged over the imputations, in which an absent level has no observations."""
        each = self._each(lambda fit: fit.details)
        frame = pd.concat(each).groupby(level=[0, 1], sort=False).mean()
        totals = pd.concat(each).groupby(level=[0, 1], sort=False).sum(min_count=1) / len(each)
        return frame.assign(n=totals["n"], percent=totals["percent"])

    def test_of(self, summary: Summary) -> float:
        """The p-value of `svy_chisq`, or of the groups' dummies in `svy_glm`."""
        inference = self._inference
        groups = list(dict.fromkeys(row.term for row in inference.rows))
        if len(groups) < 2 or all(row.variance == "zero" for row in inference.rows):
            return math.nan
        if summary in ("mean", "median"):
            differences = np.eye(len(groups))[1:] - np.eye(len(groups))[0]
            return inference.test("", differences, method="F").pvalue
        levels = list(dict.fromkeys(row.caption for row in inference.rows))
        wanted = [(level, group) for level in levels for group in groups]
        matrix = np.array(
            [[(r.caption, r.term) == cell for r in inference.rows] for cell in wanted]
        )
        cells = inference.combined([Row("")] * len(wanted), matrix * 1.0)
        return rao_scott("", cells, (len(levels), len(groups)), self.nobs).pvalue


@dataclass(frozen=True, kw_only=True)
class Summariser:
    """`inputs.extra` is the groups' variable, if there is one."""

    inputs: Inputs
    summary: Summary
    is_tested: bool
    title: str = ""

    def fit(self, sample: Sample) -> Fitted:
        (variable,), weights = sample.formula.outcomes, sample.weights
        groups = Factor(np.zeros(len(sample), dtype=np.intp), (OVERALL,))
        if self.inputs.extra:
            groups = sample.factor(self.inputs.extra[0])
        if self.summary in ("binary", "factor"):
            factor, count = sample.factor(variable), len(groups.levels)
            codes, size = factor.codes * count + groups.codes, len(factor.levels) * count
            frame = _shares(factor, groups, codes, weights)
            rows = [
                Row(f"{k}:{j}", term=j, caption=(k,), zero_if_absent=True)
                for k in factor.labels
                for j in groups.labels
            ]

            magnitudes = np.ones(size)

            def tested(weights: Array) -> Estimate:
                totals = totals_by(codes, size, weights)
                return totals / totals.sum()

        else:
            y, members = sample.numbers(variable), split_rows(groups.codes, len(groups.levels))
            if self.summary == "median":
                y = with_ties_restored(y)
            frame = _centres(y, groups, weights, self.summary == "median")
            slopes = len(groups.levels) - 1 if sample.survey.df is None else 0
            rows = [Row(j, term=j, slopes=slopes) for j in groups.labels]
            if all(is_constant(y[at]) for at in members):
                rows = [row._replace(variance="zero") for row in rows]
            y = mid_ranks(y, weights) if self.summary == "median" and self.is_tested else y
            # A group that varies is judged by its range, so that a large offset hides no variance.
            magnitudes = np.array(
                [abs(y[at[0]]) if is_constant(y[at]) else np.ptp(y[at]) for at in members]
            )

            def tested(weights: Array) -> Estimate:
                return means_by(groups.codes, len(groups.levels), weights, y)

        if not self.is_tested:
            return Fitted(sample=sample, estimates={MAIN: NOTHING}, details=frame)
        return Fitted(
            sample=sample,
            estimates={
                MAIN: Labelled(rows, tested(weights), magnitudes, has_structural_zeros=True)
            },
            refit=lambda replicate: {MAIN: Labelled(rows, tested(replicate.survey))},
            lone=[j for k, j in enumerate(groups.labels) if sample.is_one_unit(groups.codes == k)],
            details=frame,
        )


def mid_ranks(y: Array, weights: Array) -> Array:
    """Lumley and Scott's: the share of the population below, plus half of that which ties."""
    codes = np.unique(y, return_inverse=True)[1]
    shares = np.bincount(codes, weights) / weights.sum()
    return (np.cumsum(shares) - shares / 2)[codes]


def _frame(groups: Factor, levels: list[str], columns: dict[str, Array]) -> pd.DataFrame:
    """The whole sample comes first, as the group ""."""
    index = pd.MultiIndex.from_product([["", *groups.labels], levels], names=["group", "level"])
    return pd.DataFrame(columns, index, dtype=float).reindex(columns=STATISTICS)


def _shares(factor: Factor, groups: Factor, codes: Array, weights: Array) -> pd.DataFrame:
    shape = len(factor.levels), len(groups.levels)
    each = (np.bincount(codes, w, math.prod(shape)).reshape(shape).T for w in (None, weights))
    counts, totals = (np.vstack([table.sum(axis=0), table]) for table in each)
    percents = 100 * (totals / totals.sum(axis=1, keepdims=True))
    return _frame(groups, factor.labels, {"n": counts.ravel(), "percent": percents.ravel()})


def _centres(y: Array, groups: Factor, weights: Array, with_quartiles: bool) -> pd.DataFrame:
    """The variance has the factor n / (n - 1), as in R's ``svyvar``."""
    found = []
    for rows in (np.arange(len(y)), *split_rows(groups.codes, len(groups.levels))):
        values, shares = y[rows], weights[rows] / weights[rows].sum()
        count, centre, spread = len(values), values[0], 0.0
        if not is_constant(values):
            centre = shares @ values
            unit = np.ptp(values)  # keeps the squares from overflowing or vanishing
            spread = unit * math.sqrt(shares @ ((values - centre) / unit) ** 2)
        sd = spread * math.sqrt(count / (count - 1)) if count > 1 else math.nan
        quartiles: Iterable[float] = (
            Distribution.of(values, shares).quantile(QUARTILES) if with_quartiles else ()
        )
        found.append([count, centre, sd, *quartiles])
    names = [name for name in STATISTICS if name != "percent"]
    return _frame(groups, [""], dict(zip(names, np.transpose(found))))


def standardised_difference(
    statistics: pd.DataFrame, reference: pd.DataFrame, focal: str | None, *, worst: bool
) -> float:
    """Between two groups, sqrt(d' S^-1 d); between more, its mean over the pairs, or the worst.

    d is the difference of means or, after Yang and Dalton, of a factor's shares. S is the pair's
    mean covariance in `reference`, or the `focal` group's.
    """
    groups = [group for group in statistics.index.unique("group") if group]
    compare = _between_means if reference["percent"].isna().all() else _between_shares
    found = []
    for pair in itertools.combinations(groups, 2):
        # Where the focal group does not vary in the way that the groups differ, the pair may.
        for standard in [(focal,), pair] if focal in groups else [pair]:
            distance = compare(statistics, pair, reference, standard)
            if not math.isinf(distance):
                break
        if math.isnan(distance):
            return math.nan
        found.append(distance)
    return float((max if worst else np.mean)(found)) if found else math.nan


def _between_means(
    statistics: pd.DataFrame, pair: Groups, reference: pd.DataFrame, standard: Groups
) -> float:
    means = statistics["mean"].droplevel("level")[list(pair)].to_numpy()
    sds = reference["sd"].droplevel("level").reindex(list(standard)).to_numpy()
    sd = math.hypot(*sds) / math.sqrt(len(sds))
    if sd == 0:
        return 0.0 if is_constant(means) else math.inf
    return float(abs(means[0] - means[1]) / sd)


def _between_shares(
    statistics: pd.DataFrame, pair: Groups, reference: pd.DataFrame, standard: Groups
) -> float:
    if not set(standard) <= set(reference.index.unique("group")):
        return math.nan
    levels = reference.index.unique("level")

    def shares(frame: pd.DataFrame, group: str | None) -> Array:
        return frame.loc[group, "percent"].reindex(levels).fillna(0).to_numpy() / 100

    difference = shares(statistics, pair[0]) - shares(statistics, pair[1])
    each = [shares(reference, group) for group in standard]
    covariance = np.mean([np.diag(p) - np.outer(p, p) for p in each], axis=0)
    solved = np.linalg.pinv(covariance, 1e-10, hermitian=True) @ difference
    is_spanned = np.allclose(covariance @ solved, difference)
    return math.sqrt(abs(difference @ solved)) if is_spanned else math.inf
