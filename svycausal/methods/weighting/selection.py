"""The chance of being selected, from a whole sample or from population counts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.calibration import locate_cells, population_table
from svycausal.design.editing import select_rows
from svycausal.design.survey import Survey, Weights
from svycausal.errors import SvyCausalError, counted, listing
from svycausal.formula.model import Model, build_model
from svycausal.formula.sample import build_sample
from svycausal.formula.syntax import column_variable
from svycausal.formula.terms import Formula, parse_comparison, parse_either
from svycausal.formula.values import is_missing
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import Family
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.propensity.scores import Score, fit_score
from svycausal.results.analysis import Analysis

NO_CHANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Selection:
    """`population` describes the rows that `fit` was fitted to: the sample's, or the subclasses."""

    analysis: Analysis
    score: Score
    selected: Array
    matrix: ModelMatrix  # the score model's columns, on the sample's rows
    population: pd.DataFrame
    counts: Array
    chances: Array
    subclasses: int
    empty: int
    known_size: float | None
    unit: float = 1.0  # the weight that counts as one person


def from_sample(
    survey: Survey, formula: str, ps_weights: Any, family: Family, compare: Any, n_jobs: int | None
) -> Selection:
    parsed = parse_comparison(formula, survey.free_columns, needs_outcome=True)
    analysis = Analysis.start(
        survey, parsed, (), n_jobs, compare=compare, outcome_in_first_only=True
    )
    _unselect_the_incomplete(analysis)
    sample, selected = analysis.sample, analysis.groups.first
    model = sample.model(parsed.covariates)
    score = fit_score(analysis, model, ps_weights, family, review=False)
    assert score.fit is not None
    _refuse_empty_levels(score.fit, model)
    if score.separating:
        analysis.warn(
            f"Every row was selected at some level of {listing(score.separating)}, so those rows "
            "keep their weights."
        )
    patterns = model.matrix.dot(
        np.sqrt(np.arange(model.matrix.width) + np.pi)
        / score.fit.rank.lengths[: model.matrix.width],
        rowwise=True,
    )
    # Sorted, not hashed: with a continuous covariate the hash table outgrows the cache.
    subclasses = len(np.unique(patterns))
    empty = subclasses - len(np.unique(patterns[selected]))
    rows = survey.data if len(sample) == len(survey.data) else survey.data.take(sample.rows)
    return Selection(
        analysis,
        score,
        selected,
        score.fit.matrix,
        rows,
        sample.weights,
        score.values,
        subclasses,
        empty,
        None,
    )


def _unselect_the_incomplete(analysis: Analysis) -> None:
    """A selected row that lacks an outcome is still part of the population."""
    sample, groups = analysis.sample, analysis.groups
    gaps = {y.label: is_missing(sample.values[y]) & groups.first for y in analysis.formula.outcomes}
    lacking = np.any(list(gaps.values()), axis=0)
    names = listing(y for y in gaps if gaps[y].any())
    if lacking[groups.first].all():
        raise SvyCausalError(
            f"No row with {groups.labels[0]} has all of {names}. Check compare=, or drop an "
            "outcome."
        )
    if lacking.any():
        regrouped = replace(groups, first=groups.first & ~lacking, second=groups.second | lacking)
        analysis.sample = replace(sample, groups=regrouped)
        analysis.warn(
            f"{counted(lacking.sum(), 'selected row')} had no value for {names}, and counted as "
            "not selected for every outcome."
        )


def from_counts(
    survey: Survey, formula: str, population: Any, family: Family, n_jobs: int | None
) -> Selection:
    """Every row of the design was selected, and the table counts the population by subclass."""
    named = list(population.columns) if hasattr(population, "columns") else []
    parsed = parse_either(formula, [name for name in survey.free_columns if name in named])
    if parsed.group is not None:
        survey = select_rows(survey, parsed.group.label)
    needed = [
        name
        for variable in parsed.covariates.variables
        for name in variable.columns
        if name in survey.data
    ]
    shared = (
        [name for name in named if name in survey.data]
        if len(set(named) - set(survey.data.columns)) == 1
        else []
    )
    names = list(dict.fromkeys([*needed, *shared]))
    keys = [column_variable(name) for name in names]
    table, counts = population_table(population, names)
    table, counts = table[counts > 0], counts[counts > 0]
    outcomes_only = Formula(
        parsed.text, parsed.outcomes, None, replace(parsed.covariates, terms=())
    )
    analysis = Analysis.start(survey, outcomes_only, keys, n_jobs)
    cells = locate_cells(survey.data, analysis.sample.rows, keys, table)
    sampled = np.bincount(cells, minlength=len(table))
    if over := int((sampled > counts).sum()):
        raise SvyCausalError(
            f"In {counted(over, 'subclass', 'subclasses')} the selected rows outnumber the "
            "population. Give counts of people, not shares."
        )
    subclasses = build_sample(table, counts, None, replace(parsed, outcomes=(), group=None))
    if len(subclasses) < len(table):
        raise SvyCausalError(
            f"The population table has missing values in {listing(subclasses.missing)}."
        )
    model = build_model(parsed.covariates, subclasses.values, len(table))
    unit = analysis.sample.weights.mean()
    shares = np.bincount(cells, analysis.sample.weights / unit, len(table)) / counts
    if over := int((shares > 1 + 1e-9).sum()):
        raise SvyCausalError(
            f"In {counted(over, 'subclass', 'subclasses')} the selected rows' weights, scaled to "
            "average one, total more than the population, so no chance of selection fits. Use "
            "design.unweighted(), or design.poststratify(...) to keep the weights."
        )
    fit = fit_glm(model.matrix, shares, counts, family)
    analysis.review(fit, model, "the selection model", separation=False)
    _refuse_empty_levels(fit, model)
    score = CountedScore.of(fit, cells, analysis.sample.weights, unit, counts)
    return Selection(
        analysis, score, np.ones(len(cells), dtype=bool), model.matrix.take(cells), table, counts,
        family.mean(fit.index), len(table), int((sampled == 0).sum()), float(counts.sum() * unit),
        unit,
    )  # fmt: skip


def _refuse_empty_levels(fit: Fit, model: Model) -> None:
    hopeless = fit.family.mean(fit.index) < NO_CHANCE
    if fit.divergence.any() and (hopeless & (fit.matrix.dot(fit.divergence) < -0.01)).any():
        raise SvyCausalError(
            f"Nobody was selected at some level of {listing(model.terms_of(fit.separated))}, and "
            "the "
            f"model is saturated there, so that subclass would need "
            "infinite weight. Drop the interaction or merge levels: a smaller model borrows from "
            "the other subclasses."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedScore(Score):
    """A score fitted to subclass counts, seen from the selected rows. Only they vary."""

    cells: Array
    weights: Array
    unit: float  # the weight that counts as one person
    counts: Array

    @classmethod
    def of(cls, fit: Fit, cells: Array, weights: Array, unit: float, counts: Array) -> CountedScore:
        index = fit.index[cells]
        description = f"{fit.family.link} on the population counts"
        return cls(
            fit.family.mean(index),
            index,
            description,
            fit,
            family=fit.family,
            cells=cells,
            weights=weights,
            unit=unit,
            counts=counts,
        )

    def influence(self, slopes: Array) -> Influence:
        fit, slopes = self.fit, slopes.reshape(len(slopes), -1)
        if fit is None or fit.is_refit:
            return Influence(slopes.shape[1])
        matrix, family = fit.matrix.take(self.cells), fit.family
        per_person = family.score(np.ones(1), self.index) - family.score(np.zeros(1), self.index)
        scores = per_person * self.weights / (self.unit * self.counts.sum())
        gradient = np.column_stack([matrix.tdot(column) for column in slopes.T])
        return Influence.of(scores, matrix) @ fit.observed.solve(gradient)

    def refit(self, weights: Weights) -> Score:
        assert self.fit is not None
        shares = np.bincount(self.cells, weights.survey / self.unit, len(self.counts)) / self.counts
        new = fit_glm(self.fit.matrix, shares, self.counts, self.fit.family, start=self.fit)
        return self.of(new, self.cells, weights.survey, self.unit, self.counts)
