"""Respondents against imputed rows across one variable (the paper's Figures 1 and 2)."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import MAIN, Fitted, Labelled
from svycausal.design.sample import Inputs, build_sample
from svycausal.display import plots
from svycausal.errors import SvyCausalError
from svycausal.formula.terms import parse_expression
from svycausal.formula.values import level_label
from svycausal.inference.inference import Row
from svycausal.methods.matchbias.estimator import Corrected
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.matrix import ModelMatrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LEVELS = 200
KINDS = ("respondents", "imputed")


class ProfileRows(NamedTuple):
    """The variable's levels; and by each estimate's name, its kind of row and its level."""

    levels: tuple[Hashable, ...]
    keys: dict[str, tuple[str, Hashable]]


def fit_profile(details: Corrected, by: str) -> Fitted:
    """Fit one regression, with a dummy for each level among respondents and among the imputed."""
    options, survey, formula = details.options, details.sample.survey, details.sample.formula
    variable, terms = parse_expression(by, survey.data.columns), formula.covariates
    others = tuple(
        t for t in terms.terms if not {c for v in t for c in v.columns} & set(variable.columns)
    )
    group = None if formula.group == variable else formula.group
    formula = replace(formula, group=group, covariates=replace(terms, terms=others))
    inputs = Inputs(
        formula=formula, extra=(variable, *options.flags), compare=options.inputs.compare
    )
    sample = build_sample(survey, inputs)
    factor, model = sample.factor(variable), sample.model_with_group()
    if (count := len(factor.levels)) > MOST_LEVELS:
        raise SvyCausalError(
            f"{by} has {count:,} values, over the limit of {MOST_LEVELS}. Group it with cut()."
        )
    codes = factor.codes + count * np.any(options.waves(sample), axis=0)
    cells = np.unique(codes)
    matrix = model.matrix.beside(ModelMatrix.lookup(codes, np.eye(2 * count)[:, cells[1:]]))
    fit = fit_glm(matrix, sample.single_outcome().values, sample.weights)
    if not fit.rank.kept[model.matrix.width :].all():
        raise SvyCausalError(f"The other covariates determine {by}. Drop them from the formula.")
    gaps = fit.estimate()[model.matrix.width :] @ np.eye(len(cells))[1:]
    keys: dict[str, tuple[str, Hashable]] = {}
    for kind, level in ((KINDS[cell // count], factor.levels[cell % count]) for cell in cells):
        keys[f"{kind}:{level_label(level)}"] = kind, level
    rows = [
        Row(name, variance="unmeasured" if sample.is_one_unit(codes == cell) else "measured")
        for name, cell in zip(keys, cells)
    ]
    return Fitted(
        sample=sample,
        estimates={MAIN: Labelled(rows, gaps)},
        unguarded=["lone group", "no events"],  # the formula's group is only a covariate here
        details=ProfileRows(tuple(factor.levels), keys),
    )


def plot_profile(frame: pd.DataFrame, outcome: str, ax: Axes | None) -> Axes:
    levels, ylabel = frame.attrs["levels"], f"Difference in {outcome} from the first level"
    numeric = not any(isinstance(each, str) for each in levels)
    ax = plots.canvas(ax, f"Reported and imputed {outcome}", frame.index.names[1], ylabel)
    for kind, colour, marker in zip(KINDS, plots.COLOURS, plots.MARKERS):
        own = frame.loc[kind]
        at = (
            own.index.to_numpy(dtype=float)
            if numeric
            else [levels.index(each) for each in own.index]
        )
        ax.fill_between(at, own["lower"], own["upper"], color=colour, alpha=0.2, linewidth=0)
        ax.plot(at, own["estimate"], marker=marker, markersize=4, color=colour, label=kind)
    if not numeric:
        plots.label_columns(ax, [level_label(each) for each in levels])
    plots.legend(ax)
    return ax
