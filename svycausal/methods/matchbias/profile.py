"""Respondents against imputed rows across one variable (the paper's Figures 1 and 2)."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import MAIN, Fitted, Labelled
from svycausal.design.sample import Inputs, Sample, build_sample
from svycausal.display import plots
from svycausal.errors import SvyCausalError
from svycausal.formula.syntax import Variable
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


class ProfileKey(NamedTuple):
    """The place of one estimate in the profile."""

    kind: str  # one of KINDS
    level: Hashable


class ProfileRows(NamedTuple):
    """The variable's levels, and the place of each estimate by the estimate's name."""

    levels: tuple[Hashable, ...]
    keys: dict[str, ProfileKey]


def fit_profile(details: Corrected, by: str) -> Fitted:
    """Fit one regression, with a dummy for each level among respondents and among the imputed."""
    variable = parse_expression(by, details.sample.survey.data.columns)
    sample = _sample_without_terms_in(variable, details)
    factor = sample.factor(variable)
    model = sample.model_with_group()
    count = len(factor.levels)
    if count > MOST_LEVELS:
        raise SvyCausalError(
            f"{by} has {count:,} values, over the limit of {MOST_LEVELS}. Group it with cut()."
        )
    imputed = np.any(details.options.waves(sample), axis=0)
    codes = factor.codes + count * imputed  # the respondents' levels, and then the imputed rows'
    cells = np.unique(codes)
    dummies = ModelMatrix.lookup(codes, np.eye(2 * count)[:, cells[1:]])
    fit = fit_glm(model.matrix.beside(dummies), sample.single_outcome().values, sample.weights)
    if not fit.rank.kept[model.matrix.width :].all():
        raise SvyCausalError(f"The other covariates determine {by}. Drop them from the formula.")
    # The first cell is the base, so a zero goes before the dummies' coefficients.
    gaps = fit.estimate()[model.matrix.width :] @ np.eye(len(cells))[1:]
    keys = {}
    for cell in cells:
        key = ProfileKey(KINDS[cell // count], factor.levels[cell % count])
        keys[f"{key.kind}:{level_label(key.level)}"] = key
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


def _sample_without_terms_in(variable: Variable, details: Corrected) -> Sample:
    """Return the sample with this variable, and without the terms that use its columns."""
    formula = details.sample.formula
    other_terms = []
    for term in formula.covariates.terms:
        columns = {name for member in term for name in member.columns}
        if columns.isdisjoint(variable.columns):
            other_terms.append(term)
    covariates = replace(formula.covariates, terms=tuple(other_terms))
    group = None if formula.group == variable else formula.group
    inputs = Inputs(
        formula=replace(formula, group=group, covariates=covariates),
        extra=(variable, *details.options.flags),
        compare=details.options.inputs.compare,
    )
    return build_sample(details.sample.survey, inputs)


def plot_profile(frame: pd.DataFrame, outcome: str, ax: Axes | None) -> Axes:
    """Draw a line with a band for the respondents, and one for the imputed rows."""
    levels = frame.attrs["levels"]
    is_numeric = not any(isinstance(level, str) for level in levels)
    ylabel = f"Difference in {outcome} from the first level"
    ax = plots.canvas(ax, f"Reported and imputed {outcome}", frame.index.names[1], ylabel)
    for kind, colour, marker in zip(KINDS, plots.COLOURS, plots.MARKERS):
        line = frame.loc[kind]
        if is_numeric:
            x = line.index.to_numpy(dtype=float)
        else:
            x = [levels.index(level) for level in line.index]
        ax.fill_between(x, line["lower"], line["upper"], color=colour, alpha=0.2, linewidth=0)
        ax.plot(x, line["estimate"], marker=marker, markersize=4, color=colour, label=kind)
    if not is_numeric:
        plots.label_columns(ax, [level_label(level) for level in levels])
    plots.legend(ax)
    return ax
