"""The probability of being selected, from a whole sample or from population counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from svycausal.analysis.checks import aliasing
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.raking import locate_cells
from svycausal.design.sample import Inputs, Sample, build_sample
from svycausal.design.weights import Weights
from svycausal.effects.scores import BinaryModel, BinaryScore, both_probabilities
from svycausal.errors import Notice, SvyCausalError, counted, listing, warning
from svycausal.formula.model import Model, build_model
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Formula
from svycausal.formula.values import is_missing
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import Family
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix

NO_CHANCE = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection:
    """The selection model, fitted to the `population`: the sample's rows, or the subclasses.

    `counts` and `probabilities` are for those. `table` holds the subclasses, where they were given.
    """

    sample: Sample
    score: BinaryScore
    selected: Array
    matrix: ModelMatrix  # the score model's columns, on the sample's rows
    counts: Array
    probabilities: Array
    subclasses: int
    empty: int  # how many subclasses have no selected row
    notices: Sequence[Notice]
    table: pd.DataFrame | None = None
    unit: float = 1.0  # the weight that counts as one person

    @property
    def population(self) -> pd.DataFrame:
        """The rows that the selection model was fitted to."""
        return self.sample.survey.data.take(self.sample.rows) if self.table is None else self.table

    @property
    def known_size(self) -> float | None:
        """The population's size on the scale of the weights, if counts were given."""
        return None if self.table is None else float(self.counts.sum() * self.unit)


def from_sample(sample: Sample, score_model: BinaryModel) -> Selection:
    """Fit the selection model to a sample that holds selected and unselected rows."""
    sample, notices = _unselect_the_incomplete(sample)
    model = sample.covariate_model(sample.formula.covariates)
    selected = sample.groups.first
    score = score_model.fit(sample, model)
    _refuse_empty_levels(score.fit, model)
    if score.separating:
        cause = "Every row was selected at some level of {terms}, so those rows keep their weights."
        notices.append(warning(cause, terms=list(score.separating)))
    # An irrational mixture of the columns gives each pattern of covariates its own number.
    width = model.matrix.width
    mixture = np.sqrt(np.arange(width) + np.pi) / score.fit.rank.lengths[:width]
    patterns = model.matrix.dot(mixture, rowwise=True)
    # Sorted, not hashed: with a continuous covariate the hash table outgrows the cache.
    subclasses = len(np.unique(patterns))
    return Selection(
        sample=sample,
        score=score,
        selected=selected,
        matrix=score.fit.matrix,
        counts=sample.weights,
        probabilities=score.values,
        subclasses=subclasses,
        empty=subclasses - len(np.unique(patterns[selected])),
        notices=[*score.notices, *notices],
    )


def _unselect_the_incomplete(sample: Sample) -> tuple[Sample, list[Notice]]:
    """Count a selected row that lacks an outcome as unselected: it is still in the population."""
    groups = sample.groups
    missing_by_outcome = {
        outcome.label: is_missing(sample.values[outcome]) & groups.first
        for outcome in sample.formula.outcomes
    }
    lacking = np.any(list(missing_by_outcome.values()), axis=0)
    names = [name for name, missing in missing_by_outcome.items() if missing.any()]
    if lacking[groups.first].all():
        raise SvyCausalError(
            f"No row with {groups.labels[0]} has all of {listing(names)}. Check compare=, or drop "
            "an outcome."
        )
    if not lacking.any():
        return sample, []
    regrouped = replace(groups, masks=(groups.first & ~lacking, groups.second | lacking))
    cause = "{rows} had no value for {names}, and counted as not selected for every outcome."
    notice = warning(cause, rows=counted(lacking.sum(), "selected row"), names=names)
    return replace(sample, compared=regrouped), [notice]


def from_counts(
    sample: Sample,
    formula: Formula,
    keys: Sequence[Variable],
    table: pd.DataFrame,
    counts: Array,
    family: Family,
) -> Selection:
    """Fit the selection model to a table that counts the population by subclass.

    Every row of the sample was selected.
    """
    cells = locate_cells(sample.survey.data, sample.rows, keys, table)
    sampled = np.bincount(cells, minlength=len(table))
    unit = sample.weights.mean()
    if overfull := int((sampled > counts).sum()):
        raise SvyCausalError(
            f"In {counted(overfull, 'subclass', 'subclasses')} the selected rows outnumber the "
            "population. Give counts of people, not shares."
        )
    shares = np.bincount(cells, sample.weights / unit, len(table)) / counts
    if overfull := int((shares > 1 + 1e-9).sum()):
        raise SvyCausalError(
            f"In {counted(overfull, 'subclass', 'subclasses')} the selected rows' weights, "
            "scaled to average one, total more than the population, so no chance of selection "
            "fits. Use design.unweighted(), or design.poststratify(...) to keep the weights."
        )
    covariates_only = Inputs(formula=replace(formula, outcomes=(), group=None))
    subclasses = build_sample(survey_of(SurveyDesign(table)), covariates_only)
    if len(subclasses) < len(table):
        raise SvyCausalError(
            f"The population table has missing values in {listing(subclasses.missing)}."
        )
    model = build_model(formula.covariates, subclasses.values, len(table))
    fit = fit_glm(model.matrix, shares, counts, family)
    _refuse_empty_levels(fit, model)
    score = CountedScore(
        probabilities=both_probabilities(family, fit.linear_predictor[cells]),
        description=f"{family.link} on the population counts",
        fit=fit,
        linear_predictor=fit.linear_predictor[cells],
        cells=cells,
        people=sample.weights / unit,
        unit=unit,
        counts=counts,
    )
    return Selection(
        sample=sample,
        score=score,
        selected=np.ones(len(cells), dtype=bool),
        matrix=model.matrix.take(cells),
        counts=counts,
        probabilities=family.mean(fit.linear_predictor),
        subclasses=len(table),
        empty=int((sampled == 0).sum()),
        notices=aliasing(fit.rank.kept, model, "the selection model"),
        table=table,
        unit=unit,
    )


def _refuse_empty_levels(fit: Fit, model: Model) -> None:
    """Refuse a fit that drives some subclass's chance of selection to zero."""
    if not fit.divergence.any():
        return
    has_no_chance = fit.family.mean(fit.linear_predictor) < NO_CHANCE
    is_still_falling = fit.matrix.dot(fit.divergence) < -0.01
    if (has_no_chance & is_still_falling).any():
        raise SvyCausalError(
            f"Nobody was selected at some level of {listing(model.terms_of(fit.separated))}, and "
            "the model is saturated there, so that subclass would need infinite weight. Drop the "
            "term or merge levels: a smaller model borrows from the other subclasses."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedScore(BinaryScore):
    """A score fitted to subclass counts, seen from the selected rows. Only they vary."""

    cells: Array  # each row's subclass
    people: Array  # how many people each row counts as
    unit: float  # the weight that counts as one person
    counts: Array  # each subclass's population

    def through_coefficients(self, slopes: Sequence[Array]) -> Influence:
        """Return the influence that estimates get through the selection model's coefficients.

        `slopes` holds each estimate's derivative in every row's linear predictor.
        """
        matrix = self.fit.matrix.take(self.cells)
        scores = (self._log_slope(0) - self._log_slope(1)) * self.people / self.counts.sum()
        gradient = np.column_stack([matrix.tdot(column) for column in slopes])
        return Influence.of(scores, matrix) @ self.fit.observed.solve(gradient)

    def refit(self, weights: Weights) -> BinaryScore:
        """Fit the model again, to the shares selected under a replicate's weights."""
        shares = np.bincount(self.cells, weights.survey / self.unit, len(self.counts)) / self.counts
        fit = fit_glm(self.fit.matrix, shares, self.counts, self.fit.family, start=self.fit)
        return self.with_fit(fit, fit.linear_predictor[self.cells])
