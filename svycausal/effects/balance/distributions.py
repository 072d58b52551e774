"""Balance beyond the model's means: further terms, and whole distributions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from svycausal.design.sample import Inputs, Sample, build_sample
from svycausal.display import plots
from svycausal.display.labels import Label
from svycausal.formula.groups import Groups
from svycausal.formula.model import Columns
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Term, Terms, parse_expression
from svycausal.formula.values import Factor, as_factor
from svycausal.numerics.arrays import Array
from svycausal.numerics.quantiles import Distribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


CURVE_POINTS = 400


class AdjustedSample(NamedTuple):
    """A sample with the weights that a method gave its rows."""

    sample: Sample
    final: Array


class _Series(NamedTuple):
    """One group before or after adjustment: a mask of its rows, their shares, and how it looks."""

    members: Array
    shares: Array
    group: int
    is_after: bool
    style: dict[str, str]


def kolmogorov_smirnov(
    columns: Columns, groups: Groups, before: Array, after: Array
) -> pd.DataFrame:
    """Return each column's greatest distance between two groups' weighted distributions."""
    shares_by_stage = [w / np.bincount(groups.codes, w)[groups.codes] for w in (before, after)]
    rows = []
    for position in range(columns.matrix.width):
        values = as_factor(columns.matrix.column(position))
        value_count = len(values.levels)
        cells = groups.codes * value_count + values.codes
        distances = []
        for shares in shares_by_stage:
            table = np.bincount(cells, shares, len(groups) * value_count).reshape(len(groups), -1)
            distribution_functions = table.cumsum(axis=1)
            distances.append(np.ptp(distribution_functions, axis=0).max())
        rows.append(distances)
    return pd.DataFrame(rows, list(columns.names), ["ks_before", "ks_after"], dtype=float)


def with_term(adjusted: AdjustedSample, term: Term) -> AdjustedSample:
    """Return the rows on which a further term is known, with that term as their covariate."""
    sample = adjusted.sample
    formula = replace(sample.formula, outcomes=(), group=None, covariates=Terms((term,)))
    part = build_sample(replace(sample.survey, domain=sample.rows), Inputs(formula=formula))
    positions = np.searchsorted(sample.rows, part.rows)
    groups = replace(sample.groups, masks=tuple(mask[positions] for mask in sample.groups.masks))
    return AdjustedSample(replace(part, compared=groups), adjusted.final[positions])


def plot_distributions(
    imputations: Sequence[AdjustedSample], covariate: str, ax: Axes | None
) -> Axes:
    """Draw a covariate's distribution in each group, before and after, over all imputations."""
    variable = parse_expression(covariate, imputations[0].sample.survey.data.columns)
    parts = [with_term(adjusted, (variable,)) for adjusted in imputations]
    samples = [part.sample for part in parts]
    is_factor = isinstance(samples[0].values[variable], Factor)
    if is_factor or len(samples[0].factor(variable).levels) <= 2:
        return _plot_shares(samples, variable, _series(parts), ax)
    return _plot_distribution_functions(samples, variable, _series(parts), ax)


def _series(parts: Sequence[AdjustedSample]) -> list[_Series]:
    """Return each group before and after adjustment, on the imputations' rows end to end."""
    masks = np.hstack([part.sample.groups.masks for part in parts])
    weights_by_stage = {
        "before": np.concatenate([part.sample.weights for part in parts]),
        "after": np.concatenate([part.final for part in parts]),
    }
    labels = parts[0].sample.groups.labels
    series = []
    for group, (label, members, colour) in enumerate(zip(labels, masks, cycle(plots.COLOURS))):
        for stage, weights in weights_by_stage.items():
            shares = weights[members] / weights[members].sum()
            style = {"color": colour, "label": f"{label}, {stage}"}
            series.append(_Series(members, shares, group, stage == "after", style))
    return series


def _plot_shares(
    samples: Sequence[Sample], variable: Variable, series: Sequence[_Series], ax: Axes | None
) -> Axes:
    """Draw a row of dots for each level: hollow before adjustment, and filled after."""
    first = samples[0].factor(variable)
    level_count = len(first.levels)
    codes = np.concatenate(
        [sample.factor(variable).with_levels(first.levels).codes for sample in samples]
    )
    title = f"Distribution of {variable.label}"
    ax = plots.canvas(ax, title, "Share of the group's population", rows=2 * level_count)
    plots.label_rows(ax, [Label(variable.label, level=level) for level in first.labels])
    group_count = len(samples[0].groups)
    for line in series:
        # A level that the first imputation lacks has the code -1, and is not drawn.
        shares = np.bincount(codes[line.members] + 1, line.shares, level_count + 1)[1:]
        offset = (line.group + 0.5) / group_count - (0 if line.is_after else 1)
        heights = np.arange(level_count) + 0.4 * offset
        ax.plot(shares, heights, "o", fillstyle="full" if line.is_after else "none", **line.style)
    plots.legend(ax, beside=True)
    return ax


def _plot_distribution_functions(
    samples: Sequence[Sample], variable: Variable, series: Sequence[_Series], ax: Axes | None
) -> Axes:
    """Draw a step function for each group: dotted before adjustment, and solid after."""
    values = np.concatenate([sample.numbers(variable) for sample in samples])
    title = f"Distribution of {variable.label}"
    ax = plots.canvas(ax, title, variable.label, "Cumulative share of the population")
    grid = np.unique(np.quantile(values, np.linspace(0, 1, CURVE_POINTS)))
    for line in series:
        shares = Distribution.of(values[line.members], line.shares).share_at(grid)
        ax.step(grid, shares, "-" if line.is_after else ":", where="post", **line.style)
    plots.legend(ax, beside=False)
    return ax
