"""Respondents against imputed rows across one variable (the paper's Figures 1 and 2)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.survey import Survey
from svycausal.errors import SvyCausalError
from svycausal.formula.evaluate import checked_condition
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Formula, parse_expression
from svycausal.numerics.arrays import Array
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.matrix import ModelMatrix
from svycausal.results import plots
from svycausal.results.analysis import Analysis

MOST_LEVELS = 200
KINDS = ("respondents", "imputed")


def read_flags(analysis: Analysis, flags: tuple[Variable, ...]) -> list[Array]:
    return [checked_condition(flag.label, analysis.sample.values[flag]) == 1 for flag in flags]


@dataclass(frozen=True, eq=False)
class Profiler:
    survey: Survey
    formula: Formula
    flags: tuple[Variable, ...]
    compare: Any

    def frame(self, by: str, level: float) -> pd.DataFrame:
        """One regression, with a dummy for each level among respondents and among the imputed."""
        variable = parse_expression(by, self.survey.data.columns)
        terms = self.formula.covariates
        others = tuple(
            t for t in terms.terms if not {c for v in t for c in v.columns} & set(variable.columns)
        )
        formula = replace(self.formula, covariates=replace(terms, terms=others))
        if formula.group == variable:
            formula = replace(formula, group=None)
        analysis = Analysis.start(
            self.survey, formula, [variable, *self.flags], compare=self.compare
        )
        factor = analysis.sample.factor(variable)
        imputed = np.any(read_flags(analysis, self.flags), axis=0)
        count, model = len(factor.levels), analysis.model_with_group()
        if count > MOST_LEVELS:
            raise SvyCausalError(
                f"{by} has {count:,} values, over the limit of {MOST_LEVELS}. Group it with cut()."
            )
        codes = factor.codes + count * imputed
        cells = np.unique(codes)
        matrix = model.matrix.beside(ModelMatrix.lookup(codes, np.eye(2 * count)[:, cells[1:]]))
        fit = fit_glm(matrix, analysis.single_outcome().values, analysis.sample.weights)
        if not fit.rank.kept[model.matrix.width :].all():
            raise SvyCausalError(
                f"The other covariates determine {by}. Drop them from the formula."
            )
        gaps = fit.estimate()[model.matrix.width :] @ np.eye(len(cells))[1:]
        frame = analysis.infer(cells.astype(str).tolist(), gaps).tidy(level)[
            ["estimate", "se", "lower", "upper"]
        ]
        index = [(KINDS[cell // count], factor.levels[cell % count]) for cell in cells]
        frame.attrs["levels"] = factor.levels
        return frame.set_axis(pd.MultiIndex.from_tuples(index, names=["rows", variable.label]))

    def plot(self, by: str, level: float, ax: Any) -> Any:
        frame, outcome = self.frame(by, level), self.formula.outcomes[0].label
        levels = frame.attrs["levels"]
        numeric = not any(isinstance(each, str) for each in levels)
        ax = plots.canvas(
            ax,
            f"Reported and imputed {outcome}",
            by,
            f"Difference in {outcome} from the first level",
        )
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
            ax.set_xticks(
                range(len(levels)), [plots.plain(each) for each in levels], rotation=30, ha="right"
            )
        plots.legend(ax)
        return ax
