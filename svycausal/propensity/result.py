"""The result of a propensity method: an effect, its balance, and the reweighted rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from svycausal.design.calibration import Reweighting
from svycausal.design.design import SurveyDesign, design_of
from svycausal.design.editing import with_columns
from svycausal.design.survey import Survey
from svycausal.errors import checks_keywords, choose, listing
from svycausal.formula.sample import Groups
from svycausal.numerics.arrays import Array
from svycausal.propensity import plots
from svycausal.propensity.balance import (
    BADLY_BALANCED,
    BALANCED,
    Balance,
    compare_groups,
    sample_sizes,
    shown_columns,
)
from svycausal.propensity.study import Study
from svycausal.results.effect import EffectResult, effect_of, effect_tables
from svycausal.results.inference import Inference
from svycausal.results.result import Header, Result
from svycausal.results.sensitivity import Confounding
from svycausal.results.table import Table


@dataclass(frozen=True, eq=False)
class Reweighted:
    """The sample's rows with their final weights, and the columns that a method adds."""

    survey: Survey
    rows: Array
    groups: Groups
    final: Array
    scores: Array
    columns: Mapping[str, Any]


def reweighted_design(
    survey: Survey, rows: Array, final: Array, columns: Mapping[str, Array]
) -> SurveyDesign:
    """The `rows` that have a final weight, with that weight and some added columns."""
    used, factors, added = final > 0, np.zeros(len(survey.data)), {}
    factors[rows] = final / survey.weights[rows]
    for name, values in {**columns, "final_weight": final}.items():
        while name in survey.data.columns:
            name += "_"
        added[name] = values[used]
    survey = with_columns(survey, rows[used], added, 0).adjusted(
        Reweighting("reweighted by score", factors)
    )
    return design_of(
        replace(survey, domain=rows[used], design_columns=survey.design_columns | set(added))
    )


@dataclass(frozen=True, eq=False, repr=False)
class PropensityResult(EffectResult):
    """An effect by subclassification, matching or weighting."""

    _balance: Balance
    _reweighted: Reweighted

    _PLOTS: ClassVar[tuple[str, ...]] = ("balance", "overlap", "estimates")

    def balance(self) -> Balance:
        """Standardised differences, variance ratios and sample sizes, before and after."""
        return self._balance

    @property
    def design(self) -> SurveyDesign:
        """The rows used, with their final weights. `svy_glm` on it takes those weights as fixed."""
        rows = self._reweighted
        return reweighted_design(
            rows.survey, rows.rows, rows.final, {"propensity": rows.scores, **rows.columns}
        )

    @property
    def data(self) -> pd.DataFrame:
        """The rows used, with the columns `propensity` and `final_weight`, and the subclass or set.

        A name that the data already has gets a trailing underscore.
        """
        return self.design.data

    @checks_keywords
    def plot(self, kind: str = "balance", *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw "balance" (a Love plot), "overlap" (the scores) or "estimates"; return the axes."""
        kind = choose("kind", kind, self._PLOTS)
        if kind == "balance":
            return self._balance.plot(ax=ax)
        if kind == "estimates":
            self._require_outcome()
            return Result.plot(self, level=level, ax=ax)
        if kind != "overlap":
            return self._plot_other(kind, level, ax)
        rows = self._reweighted
        before = rows.survey.weights[rows.rows]
        return plots.overlap(
            rows.scores, rows.groups.first, before, rows.final, rows.groups.labels, ax
        )

    def _plot_other(self, kind: str, level: float, ax: Any) -> Any:
        """Draw a kind that a method adds to `_PLOTS`."""
        raise NotImplementedError


def assess_balance(
    study: Study, final: Array, extra: pd.DataFrame | None = None
) -> tuple[Balance, str]:
    """The balance table and the header's line on it. Poor balance goes into the notes."""
    analysis, before = study.analysis, study.analysis.sample.weights
    frame = compare_groups(study.model.levels, analysis.groups, before, final, study.estimand)
    frame = frame[shown_columns(study.model)]
    sizes = sample_sizes(analysis.groups, before, final)
    whole = frame if extra is None else pd.concat([frame, extra])
    balance = Balance(
        whole, sizes, analysis.groups.labels, study.estimand, dict(analysis.variable_labels)
    )
    if frame.empty:
        return balance, ""
    after = frame["smd_after"].abs().sort_values(ascending=False)
    if after.iloc[0] > BALANCED:
        poor = listing((f"{name} {smd:.2f}" for name, smd in after[after > BALANCED].items()), 5)
        cure = "" if study.adjustment.terms else ", adjust for these,"
        message = (
            f"Balance is poor, with |SMD| above {BALANCED} for {poor}. Revise the score "
            f"model{cure} or try other options, and check balance()."
        )
        if after.iloc[0] > BADLY_BALANCED:
            analysis.warn(message)
        else:
            analysis.note(f"Warning: {message}")
    return (
        balance,
        f"largest |SMD| {frame['smd_before'].abs().max():.3f} before, {after.iloc[0]:.3f} after",
    )


def conclude(
    study: Study,
    title: str,
    facts: Mapping[str, str],
    variance: str,
    means: Inference | None,
    final: Array,
    balance: Balance,
    tables: Sequence[Table] = (),
    columns: Mapping[str, Any] | None = None,
) -> tuple[Inference, Header, tuple[Table, ...], Inference, Confounding, Balance, Reweighted]:
    """The fields of a `PropensityResult`. Without `means`, the summary shows balance instead."""
    analysis = study.analysis
    if means is None:
        means = effects = Inference((), np.empty(0), np.empty((0, 0)), analysis.df)
        leading, title = balance._report()._tables[:1], f"{title}: design stage"
    else:
        effects = effect_of(means, study.outcomes, study.effect)
        leading = effect_tables(effects, means)
    statistics = {"estimand": study.estimand, "max_smd": balance._frame["smd_after"].abs().max()}
    header = analysis.header(
        title, facts, outcomes=study.outcomes, variance=variance, statistics=statistics
    )
    covariates = study.model.matrix
    if set(study.adjustment.terms) - set(analysis.formula.covariates.terms):
        covariates = covariates.beside(study.outcome_model.matrix)
    confounding = Confounding(covariates, analysis.groups.first, study.outcomes, final)
    rows = Reweighted(
        analysis.survey,
        analysis.sample.rows,
        analysis.groups,
        final,
        study.score.values,
        columns or {},
    )
    return effects, header, (*leading, *tables), means, confounding, balance, rows
