"""Balance beyond the model's means: further terms, and whole distributions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from svycausal.design.sample import Inputs, Sample, build_sample
from svycausal.display import plots
from svycausal.display.labels import Label
from svycausal.formula.groups import Groups
from svycausal.formula.model import Columns
from svycausal.formula.terms import Term, Terms, parse_expression
from svycausal.formula.values import Factor, as_factor
from svycausal.numerics.arrays import Array
from svycausal.numerics.quantiles import Distribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


CURVE_POINTS = 400


def kolmogorov_smirnov(
    columns: Columns, groups: Groups, before: Array, after: Array
) -> pd.DataFrame:
    """The greatest distance between any two groups' weighted distribution functions."""
    shares = [w / np.bincount(groups.codes, w)[groups.codes] for w in (before, after)]
    found = []
    for position in range(columns.matrix.width):
        factor = as_factor(columns.matrix.column(position))
        shape = len(groups), len(factor.levels)
        cells = groups.codes * shape[1] + factor.codes
        tables = (np.bincount(cells, own, math.prod(shape)).reshape(shape) for own in shares)
        found.append([np.ptp(table.cumsum(axis=1), axis=0).max() for table in tables])
    return pd.DataFrame(found, list(columns.names), ["ks_before", "ks_after"], dtype=float)


def with_term(sample: Sample, term: Term) -> tuple[Sample, Array]:
    """The part of a sample that has a further term, and those rows' positions in it."""
    formula = replace(sample.formula, outcomes=(), group=None, covariates=Terms((term,)))
    part = build_sample(replace(sample.survey, domain=sample.rows), Inputs(formula=formula))
    at, groups = np.searchsorted(sample.rows, part.rows), sample.groups
    return replace(part, compared=replace(groups, masks=tuple(m[at] for m in groups.masks))), at


def plot_distributions(
    versions: Sequence[tuple[Sample, Array]], covariate: str, ax: Axes | None
) -> Axes:
    """From each version's sample and final weights."""
    variable = parse_expression(covariate, versions[0][0].survey.data.columns)
    parts = [(*with_term(sample, (variable,)), final) for sample, final in versions]
    labels = parts[0][0].groups.labels
    masks = np.hstack([part.groups.masks for part, _, _ in parts])
    stages = dict(
        zip(
            ("before", "after"), np.hstack([(part.weights, final[at]) for part, at, final in parts])
        )
    )
    title, first = f"Distribution of {variable.label}", parts[0][0].factor(variable)
    is_discrete = isinstance(parts[0][0].values[variable], Factor) or len(first.levels) <= 2
    if is_discrete:
        values = np.concatenate(
            [p.factor(variable).with_levels(first.levels).codes for p, _, _ in parts]
        )
        ax = plots.canvas(ax, title, "Share of the group's population", rows=2 * len(first.levels))
        plots.label_rows(ax, [Label(variable.label, level=level) for level in first.labels])
    else:
        values = np.concatenate([part.numbers(variable) for part, _, _ in parts])
        ax = plots.canvas(ax, title, variable.label, "Cumulative share of the population")
        grid = np.unique(np.quantile(values, np.linspace(0, 1, CURVE_POINTS)))
    for k, (label, members, colour) in enumerate(zip(labels, masks, cycle(plots.COLOURS))):
        for stage, weights in stages.items():
            own, is_after = weights[members] / weights[members].sum(), stage == "after"
            style = {"color": colour, "label": f"{label}, {stage}"}
            if is_discrete:
                shares = np.bincount(values[members] + 1, own, len(first.levels) + 1)[1:]
                at = np.arange(len(shares)) + 0.4 * (is_after + (k + 0.5) / len(labels) - 1)
                ax.plot(shares, at, "o", fillstyle="full" if is_after else "none", **style)
            else:
                shares = Distribution.of(values[members], own).share_at(grid)
                ax.step(grid, shares, "-" if is_after else ":", where="post", **style)
    plots.legend(ax, beside=is_discrete)
    return ax
