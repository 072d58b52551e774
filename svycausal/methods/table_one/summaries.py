"""One variable described in each group, with the test that the groups differ."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from svycausal.analysis.checks import lone_margins
from svycausal.analysis.estimator import MAIN, NOTHING, Fitted, Labelled
from svycausal.analysis.guards import no_events, share_one_value
from svycausal.design.sample import Inputs, Sample
from svycausal.design.weights import Weights
from svycausal.errors import Notice
from svycausal.formula.syntax import Variable
from svycausal.formula.values import Factor
from svycausal.inference.association import rao_scott
from svycausal.inference.inference import Row
from svycausal.methods.descriptive.rounding import is_constant, with_ties_restored
from svycausal.numerics.arrays import Array, split_rows
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.quantiles import Distribution
from svycausal.results.result import Result

Summary = Literal["mean", "median", "binary", "factor"]
Groups = Sequence[str | None]

QUARTILES = np.array([0.5, 0.25, 0.75])
STATISTICS = ["n", "percent", "mean", "sd", "median", "lower_quartile", "upper_quartile"]
OVERALL = "Overall"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Summarised(Result[pd.DataFrame]):
    """One variable's description in each group.

    The estimates are what the test needs: the cells' shares, or the groups' means.
    A fit's details are the STATISTICS by group and level. A number has the one level "".
    """

    @property
    def statistics(self) -> pd.DataFrame:
        """The STATISTICS, averaged over imputations, in which an absent level has no rows."""
        by_imputation = self._each(lambda fit: fit.details)
        by_cell = pd.concat(by_imputation).groupby(level=[0, 1], sort=False)
        frame = by_cell.mean()
        totals = by_cell.sum(min_count=1) / len(by_imputation)
        return frame.assign(n=totals["n"], percent=totals["percent"])

    def test_of(self, summary: Summary) -> float:
        """Return the p-value of `svy_chisq`, or of the groups' dummies in `svy_glm`."""
        inference = self._inference
        groups = list(dict.fromkeys(row.term for row in inference.rows))
        if len(groups) < 2 or all(row.variance == "zero" for row in inference.rows):
            return math.nan
        if summary in ("mean", "median"):
            differences = np.eye(len(groups))[1:] - np.eye(len(groups))[0]
            return inference.test("", differences, method="F").pvalue
        levels = list(dict.fromkeys(row.caption for row in inference.rows))
        estimated = [(row.caption, row.term) for row in inference.rows]
        # A cell that no imputation has selects no estimate, and so is zero.
        selection = []
        for cell in itertools.product(levels, groups):
            selection.append([cell == other for other in estimated])
        cells = inference.combined([Row("")] * len(selection), np.array(selection, dtype=float))
        return rao_scott("", cells, (len(levels), len(groups)), self.nobs).pvalue


class _Description(NamedTuple):
    """A variable's STATISTICS, and the estimates that the test of its groups needs."""

    statistics: pd.DataFrame
    rows: list[Row]
    magnitudes: Array  # beside which a standard error may be rounding error
    estimate_under: Callable[[Weights], Estimate]


@dataclass(frozen=True, kw_only=True)
class Summariser:
    """The options for one variable of Table 1. `inputs.extra` is the groups' variable, if any."""

    inputs: Inputs
    summary: Summary
    is_tested: bool
    title: str = ""

    def fit(self, sample: Sample) -> Fitted:
        """Describe the variable in each group and, for a test, estimate what that compares."""
        (variable,) = sample.formula.outcomes
        if self.inputs.extra:
            groups = sample.factor(self.inputs.extra[0])
        else:
            groups = Factor(np.zeros(len(sample), dtype=np.intp), (OVERALL,))
        if self.summary in ("binary", "factor"):
            description = _describe_factor(sample.factor(variable), groups, sample.weights)
        else:
            description = self._describe_number(sample.numbers(variable), groups, sample)
        statistics, rows, rounding_scales, estimate_under = description
        if not self.is_tested:
            return Fitted(sample=sample, estimates={MAIN: NOTHING}, details=statistics)
        estimate = estimate_under(sample.full_weights)
        members = {
            f"{self.inputs.extra[0].label} = {label}": groups.codes == k
            for k, label in enumerate(groups.labels)
        }
        lone = [label for label, mask in members.items() if sample.is_one_unit(mask)]
        notices: list[Notice] = []
        if self.summary not in ("binary", "factor"):
            notices = _groups_with_one_value(sample, variable, members)
            if notices:
                rows = [row._replace(variance="unmeasured") for row in rows]
        elif not lone:  # a level of the factor may itself lie in one PSU
            lone, notices = lone_margins(sample, {variable: sample.factor(variable)})
        # An empty cell of the table has no variance by construction, so it draws no warning.
        labelled = Labelled(rows, estimate, magnitude=rounding_scales, has_structural_zeros=True)
        return Fitted(
            sample=sample,
            estimates={MAIN: labelled},
            refit=lambda replicate: {MAIN: Labelled(rows, estimate_under(replicate))},
            lone=lone,
            notices=notices,
            details=statistics,
        )

    def _describe_number(self, y: Array, groups: Factor, sample: Sample) -> _Description:
        """Describe a number. Its test compares the groups' means or, for a median, mean ranks."""
        group_count = len(groups.levels)
        members = split_rows(groups.codes, group_count)
        is_median = self.summary == "median"
        if is_median:
            y = with_ties_restored(y)
        statistics = _centres(y, groups, members, sample.weights, is_median)
        slopes = group_count - 1 if sample.survey.df is None else 0
        rows = [Row(label, term=label, slopes=slopes) for label in groups.labels]
        if all(is_constant(y[positions]) for positions in members):
            rows = [row._replace(variance="zero") for row in rows]
        if is_median and self.is_tested:
            y = mid_ranks(y, sample.weights)
        magnitudes = np.array([_magnitude(y[positions]) for positions in members])

        def means(weights: Weights) -> Estimate:
            return weights.means_by(groups.codes, group_count, y)

        return _Description(statistics, rows, magnitudes, means)


def _magnitude(values: Array) -> float:
    """Return a constant's size, or else the range, so that a large offset hides no variance."""
    return abs(values[0]) if is_constant(values) else np.ptp(values)


def _describe_factor(factor: Factor, groups: Factor, weights: Array) -> _Description:
    """Describe a factor. Its test needs the share of the whole in each level of each group."""
    cells = factor.codes * len(groups.levels) + groups.codes
    rows = [
        Row(f"{level}:{group}", term=group, caption=(level,), zero_if_absent=True)
        for level, group in itertools.product(factor.labels, groups.labels)
    ]

    def shares(weights: Weights) -> Estimate:
        totals = weights.totals_by(cells, len(rows))
        return totals / totals.sum()

    return _Description(_shares(factor, groups, cells, weights), rows, np.ones(len(rows)), shares)


def mid_ranks(y: Array, weights: Array) -> Array:
    """Return Lumley and Scott's ranks: the population's share below, plus half of that tied."""
    codes = np.unique(y, return_inverse=True)[1]
    shares = np.bincount(codes, weights) / weights.sum()
    return (np.cumsum(shares) - shares / 2)[codes]


def _frame(groups: Factor, levels: list[str], columns: dict[str, Array]) -> pd.DataFrame:
    """Index the STATISTICS by group and level. The whole sample comes first, as the group ""."""
    index = pd.MultiIndex.from_product([["", *groups.labels], levels], names=["group", "level"])
    return pd.DataFrame(columns, index, dtype=float).reindex(columns=STATISTICS)


def _shares(factor: Factor, groups: Factor, cells: Array, weights: Array) -> pd.DataFrame:
    """Return each level's count and weighted percent, overall and in each group."""
    shape = (len(factor.levels), len(groups.levels))

    def tabulate(weights: Array | None) -> Array:
        by_group = np.bincount(cells, weights, math.prod(shape)).reshape(shape).T
        return np.vstack([by_group.sum(axis=0), by_group])

    counts = tabulate(None)
    totals = tabulate(weights)
    percents = 100 * (totals / totals.sum(axis=1, keepdims=True))
    return _frame(groups, factor.labels, {"n": counts.ravel(), "percent": percents.ravel()})


def _centres(
    y: Array, groups: Factor, members: list[Array], weights: Array, with_quartiles: bool
) -> pd.DataFrame:
    """Return the count, mean, SD and perhaps the quartiles, overall and in each group.

    The variance has the factor n / (n - 1), as in R's ``svyvar``.
    """
    by_group = []
    row_sets: list[Array | slice] = [slice(None), *members]
    for rows in row_sets:
        values = y[rows]
        group_weights = weights[rows]
        shares = group_weights / group_weights.sum()
        count = len(values)
        centre = values[0]
        spread = 0.0
        if not is_constant(values):
            centre = shares @ values
            unit = np.ptp(values)  # keeps the squares from overflowing or vanishing
            spread = unit * math.sqrt(shares @ ((values - centre) / unit) ** 2)
        sd = spread * math.sqrt(count / (count - 1)) if count > 1 else math.nan
        quartiles: Iterable[float] = ()
        if with_quartiles:
            quartiles = Distribution.of(values, shares).quantile(QUARTILES)
        by_group.append([count, centre, sd, *quartiles])
    names = [name for name in STATISTICS if name != "percent"]
    return _frame(groups, [""], dict(zip(names, np.transpose(by_group))))


def standardised_difference(
    statistics: pd.DataFrame, reference: pd.DataFrame, focal: str | None, *, worst: bool
) -> float:
    """Return sqrt(d' S^-1 d) for two groups; for more, its mean over the pairs, or the `worst`.

    d is the difference of means or, after Yang and Dalton, of a factor's shares. S is the pair's
    mean covariance in `reference`, or the `focal` group's.
    """
    groups = [group for group in statistics.index.unique("group") if group]
    compare = _between_means if reference["percent"].isna().all() else _between_shares
    distances = []
    for pair in itertools.combinations(groups, 2):
        distance = math.inf
        if focal in groups:
            distance = compare(statistics, pair, reference, (focal,))
        # Where the focal group does not vary in the way that the groups differ, the pair may.
        if math.isinf(distance):
            distance = compare(statistics, pair, reference, pair)
        if math.isnan(distance):
            return math.nan
        distances.append(distance)
    if not distances:
        return math.nan
    return max(distances) if worst else float(np.mean(distances))


def _between_means(
    statistics: pd.DataFrame, pair: Groups, reference: pd.DataFrame, standard: Groups
) -> float:
    """Return the pair's gap in means, over the pooled SD of the groups `standard`."""
    means = statistics["mean"].droplevel("level")[list(pair)].to_numpy()
    sds = reference["sd"].droplevel("level").reindex(list(standard)).to_numpy()
    sd = math.hypot(*sds) / math.sqrt(len(sds))
    if sd == 0:
        return 0.0 if is_constant(means) else math.inf
    return float(abs(means[0] - means[1]) / sd)


def _between_shares(
    statistics: pd.DataFrame, pair: Groups, reference: pd.DataFrame, standard: Groups
) -> float:
    """Return the Mahalanobis distance between the pair's shares of a factor's levels.

    The covariance is the mean of diag(p) - p p' over the shares p of the groups `standard`. The
    distance is infinite if the pair differs in a way in which those groups do not vary.
    """
    if not set(standard) <= set(reference.index.unique("group")):
        return math.nan
    levels = reference.index.unique("level")

    def shares(frame: pd.DataFrame, group: str | None) -> Array:
        return frame.loc[group, "percent"].reindex(levels).fillna(0).to_numpy() / 100

    difference = shares(statistics, pair[0]) - shares(statistics, pair[1])
    standard_shares = [shares(reference, group) for group in standard]
    covariance = np.mean([np.diag(p) - np.outer(p, p) for p in standard_shares], axis=0)
    solved = np.linalg.pinv(covariance, 1e-10, hermitian=True) @ difference
    is_spanned = np.allclose(covariance @ solved, difference)
    return math.sqrt(abs(difference @ solved)) if is_spanned else math.inf


def _groups_with_one_value(
    sample: Sample, variable: Variable, members: dict[str, Array]
) -> list[Notice]:
    """Warn of each group in which a number takes one value, though it varies in the sample."""
    values = sample.numbers(variable)
    # The first rows usually show that every group varies, which spares a pass over them all.
    first_values = [values[:1000][mask[:1000]] for mask in members.values()]
    if all(len(first) > 1 and not share_one_value(first) for first in first_values):
        return []
    if sample.survey.is_census or share_one_value(values):
        return []
    return [
        no_events(variable.label, label)
        for label, mask in members.items()
        if share_one_value(values[mask])
    ]
