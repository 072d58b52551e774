"""Covariate balance in the population, before and after adjustment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from svycausal.design.sample import Sample
from svycausal.display.labels import Codebook, Labels
from svycausal.display.report import Printable, Report, reports_by_subgroup, styled
from svycausal.display.table import Kind, Table
from svycausal.effects.balance import plots
from svycausal.effects.balance.distributions import (
    kolmogorov_smirnov,
    plot_distributions,
    with_term,
)
from svycausal.effects.estimands import Estimand
from svycausal.effects.scores import WEIGHT_COLUMN
from svycausal.errors import Notice, SvyCausalError, caution, checks_keywords, warning
from svycausal.formula.groups import Groups
from svycausal.formula.model import INTERCEPT, Columns, Model
from svycausal.formula.terms import Terms, term_label
from svycausal.numerics.arrays import Array, effective_size
from svycausal.numerics.matrix import ModelMatrix
from svycausal.results.split import Split

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BALANCED = 0.1
BADLY_BALANCED = 0.25
NO_DIFFERENCE = 1e-12  # of a column's size
POOR_BALANCE = "Balance is poor, with |SMD| above {limit} for {columns}."
_HEADINGS = {
    "smd_before": "SMD before",
    "smd_after": "SMD after",
    "smd_worst": "Worst after",
    "variance_ratio_before": "Var. ratio before",
    "variance_ratio_after": "Var. ratio after",
    "ks_before": "KS before",
    "ks_after": "KS after",
    "p_before": "Group p before",
    "p_after": "Group p after",
    "p_interaction": "Group x subclass p",
}


def shown_columns(model: Model) -> Array:
    """Every level of a factor, but of two levels only the second, which tells all."""
    terms = np.array(model.levels.terms)
    shown = terms != INTERCEPT
    for term in set(model.terms):
        at = np.flatnonzero(terms == term)
        if len(at) == 2 and model.terms.count(term) == 1:
            shown[at[0]] = False
    return shown


def _moments(matrix: ModelMatrix, weights: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Means, variances, and whether each column is 0/1. A 0/1 column's variance is p(1 - p)."""
    means, variances = matrix.moments(weights)
    binary = np.abs(variances - means * (1 - means)) < 1e-9 * variances + 1e-11 * (variances == 0)
    unbiasing = np.array([[max(1 - 1 / effective_size(own), 1e-300)] for own in weights])
    return means, variances / np.where(binary, 1, unbiasing), binary


def compare_groups(
    columns: Columns, groups: Groups, before: Array, after: Array, estimand: Estimand
) -> pd.DataFrame:
    """Means, standardised differences and variance ratios under two sets of weights.

    With more than two groups, the differences and ratios are those of the worst pair.
    """
    weights = [w * mask for w in (before, after) for mask in groups.masks]
    means, variances, binary = (
        each.reshape(2, len(groups), -1) for each in _moments(columns.matrix, weights)
    )
    pooled = variances[0].mean(axis=0)
    focal = pooled if estimand.focal_group is None else variances[0, estimand.focal_group]
    sd = np.sqrt(np.where(focal > 0, focal, pooled))
    frame: dict[str, Array] = {}
    for stage, own, variance in zip(("before", "after"), means, variances):
        names = ("first", "second") if groups.is_pair else groups.levels
        frame |= {f"{name}_{stage}": each for name, each in zip(names, own)}
        gaps = own[0] - own[1] if groups.is_pair else np.ptp(own, axis=0)
        one, other = variance if groups.is_pair else (variance.max(axis=0), variance.min(axis=0))
        with np.errstate(all="ignore"):
            is_real = np.abs(gaps) > NO_DIFFERENCE * (np.abs(own[0]) + sd)
            frame[f"smd_{stage}"] = np.where(is_real, gaps / sd, 0)
            frame[f"variance_ratio_{stage}"] = np.where(binary[0].all(axis=0), np.nan, one / other)
    return pd.DataFrame(frame, pd.Index(columns.names, name="covariate"))


def sample_sizes(groups: Groups, before: Array, after: Array) -> pd.DataFrame:
    rows = {}
    for label, mask in zip(groups.labels, groups.masks):
        own = {"before": before[mask], "after": after[mask]}
        rows[label] = {
            f"{measure} {stage}": size(weights)
            for measure, size in (("Rows", np.count_nonzero), ("Effective size", effective_size))
            for stage, weights in own.items()
        }
    return pd.DataFrame.from_dict(rows, orient="index")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Balance(Printable):
    """Survey-weighted balance. `to_frame()` also has the groups' means.

    With `by=`, that frame and `sizes` have an index level "subgroup".
    """

    _frame: pd.DataFrame
    _sizes: pd.DataFrame
    _groups: Groups
    _estimand: Estimand
    _models: tuple[Model, ...]  # whose columns the rows are
    _samples: tuple[tuple[Sample, Array], ...]  # with their final weights, for each version
    _split: Split | None = None
    _parts: Mapping[str, Balance] = field(default_factory=dict)  # with by=, each subgroup's

    @property
    def sizes(self) -> pd.DataFrame:
        """Each group's rows and Kish's effective sample size, before and after."""
        return self._sizes.copy()

    @checks_keywords
    def plot(
        self, covariate: str | None = None, *, labels: Labels = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a Love plot of the standardised differences, and return the matplotlib axes.

        Parameters
        ----------
        covariate : str, optional
            Draw this variable's distribution in each group instead, before and after.
        labels : mapping or True, optional
            The text to show for a variable or a level. True takes the file's labels.
        ax : matplotlib axes, optional
            Where to draw.
        """
        if covariate is not None:
            if self._split is not None:
                raise self._split.refusal(f"balance().plot({covariate!r})")
            return self._labelled(plot_distributions(self._samples, covariate, ax), labels)
        frame = self._frame
        if self._split is not None:
            frame = frame.set_axis([f"{subgroup}: {name}" for subgroup, name in frame.index])
        return self._labelled(plots.love(frame, BALANCED, ax), labels)

    def _differences(self, stage: str) -> pd.Series:
        """The covariates' absolute standardised differences."""
        return self._frame[f"smd_{stage}"].drop(WEIGHT_COLUMN, errors="ignore").abs()

    def _largest(self, stage: str) -> float:
        return float(self._differences(stage).max())

    def _report(self) -> Report:
        if self._split is not None:
            return reports_by_subgroup(
                {label: part._report() for label, part in self._parts.items()}
            )
        frame, groups = self._frame, self._groups
        shown = frame[[name for name in _HEADINGS if name in frame]].rename(columns=_HEADINGS)
        kinds: dict[str, Kind] = {
            heading: "p" if name.startswith("p_") else "ratio"
            for name, heading in _HEADINGS.items()
        }
        tables = [
            replace(Table.of("", shown.rename_axis(None), kinds), frame=frame),
            Table.of("Sample sizes", self._sizes, "count"),
        ]
        has_binary = frame["variance_ratio_before"].isna().any()
        if "p_after" in frame:
            tests = shown[[heading for heading in shown if kinds[heading] == "p"]]
            counts = {
                "p < 0.05": (tests < 0.05).sum(),
                "0.05 to 0.10": ((tests >= 0.05) & (tests < 0.1)).sum(),
            }
            title = f"Design-based tests, of {len(frame)} columns"
            tables.append(Table.of(title, pd.DataFrame(counts).T, "count"))
        unit = f"the weighted SD where {self._estimand.whom(groups)}"
        if self._estimand.focal_group is None:
            unit = "the root mean of the groups' weighted variances"
        facts = (
            (
                "Contrast",
                groups.contrast if groups.is_pair else "the pair of groups that differ most",
            ),
            ("SMD", f"difference of weighted means over {unit}, before adjustment"),
            *[("KS", "the greatest distance between the weighted distribution functions")]
            * ("ks_after" in frame),
            *[("Pooled", "means over the imputations; any p-values are medians")]
            * ("smd_worst" in frame),
        )
        return Report(
            _title="Covariate balance",
            _tables=tuple(tables),
            _facts=facts,
            _notes=("Variance ratios are NA for 0/1 columns.",) if has_binary else (),
            _style=styled(Codebook((self._samples[0][0].survey.data,))),
        )


def assess_balance(
    sample: Sample, models: Sequence[Model], estimand: Estimand, final: Array
) -> Balance:
    frames = [
        compare_groups(model.levels, sample.groups, sample.weights, final, estimand)[
            shown_columns(model)
        ]
        for model in models
    ]
    return Balance(
        _frame=_without_repeats(frames),
        _sizes=sample_sizes(sample.groups, sample.weights, final),
        _groups=sample.groups,
        _estimand=estimand,
        _models=tuple(models),
        _samples=((sample, final),),
    )


def _without_repeats(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    if len(frames) == 1:
        return frames[0]
    frame = pd.concat(frames).rename_axis("covariate")
    return frame[~frame.index.duplicated()]


def in_full(balance: Balance, sample: Sample, extra: Terms) -> Balance:
    """Add the Kolmogorov-Smirnov distances, which take sorting, and any further terms.

    Those terms are read from `sample`, since several imputations may share one `balance`.
    """
    ((_, final),) = balance._samples

    def distances(model: Model, sample: Sample, final: Array) -> pd.DataFrame:
        shown = shown_columns(model)
        columns = Columns(model.levels.matrix.select(shown), tuple(model.levels.named(shown)), ())
        return kolmogorov_smirnov(columns, sample.groups, sample.weights, final)

    found = _without_repeats([distances(model, sample, final) for model in balance._models])
    frames = [balance._frame.join(found)]
    for term in (term for term in extra.terms if term not in sample.formula.covariates.terms):
        part, at = with_term(sample, term)
        if not all((final[at] @ mask) > 0 for mask in part.groups.masks):
            raise SvyCausalError(
                f"{term_label(term)} is missing in the whole of one group. Drop it."
            )
        model = part.model(Terms((term,)))
        means = assess_balance(part, [model], balance._estimand, final[at])._frame
        frames.append(means.join(distances(model, part, final[at])))
    return replace(balance, _frame=_without_repeats(frames), _samples=((sample, final),))


def pooled_balance(versions: Sequence[Balance]) -> Balance:
    """The mean over imputations, but the median of any p-values, and the worst difference."""
    if len(versions) == 1:
        return versions[0]
    frames, sizes = (
        pd.concat([getattr(each, name) for each in versions]) for name in ("_frame", "_sizes")
    )
    by_name = frames.groupby(level=0, sort=False)
    frame, low, high = by_name.mean(), by_name["smd_after"].min(), by_name["smd_after"].max()
    frame.update(by_name.median().filter(regex="^p_"))
    frame["smd_worst"] = high.where(high > -low, low)
    samples = tuple(each._samples[0] for each in versions)
    return replace(
        versions[0],
        _samples=samples,
        _frame=frame,
        _sizes=sizes.groupby(level=0, sort=False).mean(),
    )


def describe_balance(versions: Sequence[Balance], pooled: Balance) -> list[str]:
    """Return the header's clauses on the largest standardised difference."""
    before, after = pooled._largest("before"), pooled._largest("after")
    if np.isnan(after):
        return []
    largest = f"largest |SMD| {before:.3f} before, {after:.3f} after"
    if len(versions) == 1:
        return [largest]
    worst = max(version._largest("after") for version in versions)
    return [f"on average, {largest}", f"{worst:.3f} at worst"]


def unbalanced(balance: Balance) -> pd.Series:
    """The absolute standardised differences that are too large, from the worst."""
    after = balance._differences("after")
    return after[after > BALANCED].sort_values(ascending=False, kind="stable")


def poor_balance(balance: Balance, advice: str) -> list[Notice]:
    if not len(poor := unbalanced(balance)):
        return []
    return [
        (warning if poor.iloc[0] > BADLY_BALANCED else caution)(
            POOR_BALANCE,
            advice,
            limit=BALANCED,
            columns=[f"{name} {smd:.2f}" for name, smd in poor.items()],
        )
    ]
