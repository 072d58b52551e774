"""The steps that every method takes between its formula and its result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from svycausal.design.replicates import Replicates
from svycausal.design.survey import Refit, Survey, Weights
from svycausal.errors import SvyCausalError, choose, listing, warn
from svycausal.formula.model import Columns, Model
from svycausal.formula.sample import Groups, Outcome, Sample, build_sample, describe_dropped
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Formula
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.glm import Fit
from svycausal.results.inference import Inference
from svycausal.results.result import Header


def wants_paper_variance(variance: Any) -> bool:
    return choose("variance", variance, ("full", "paper")) == "paper"


@dataclass(eq=False)
class Analysis:
    """A method's sample under its design, and the notes that gather on the way."""

    survey: Survey
    formula: Formula
    sample: Sample
    n_jobs: int | None = None
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    used: Array | None = None  # mask of the sample's rows that the estimate rests on
    _df: float | None = None

    @classmethod
    def start(
        cls,
        survey: Survey,
        formula: Formula,
        extra: Sequence[Variable] = (),
        n_jobs: int | None = None,
        **options: Any,
    ) -> Analysis:
        sample = build_sample(survey.data, survey.weights, survey.domain, formula, extra, **options)
        return cls(survey, formula, sample, n_jobs, dropped=dict(sample.dropped))

    @property
    def groups(self) -> Groups:
        assert self.sample.groups is not None
        return self.sample.groups

    @property
    def weights(self) -> Weights:
        return Weights(self.sample.weights, np.ones(len(self.sample)))

    @property
    def used_rows(self) -> Array:
        return self.sample.rows if self.used is None else self.sample.rows[self.used]

    @property
    def df(self) -> float:
        if self._df is None:
            self._df = self.survey.degrees_of_freedom(self.used_rows)
        return self._df

    @property
    def variable_labels(self) -> Mapping[str, str]:
        return dict(self.survey.data.attrs.get("labels", {}))

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        """Warn now, and again under the printed table."""
        warn(message)
        self.note(f"Warning: {message}")

    def keep_only(self, rows: Array, reason: str) -> None:
        before = len(self.used_rows)
        self.used, self._df = rows if self.used is None else rows & self.used, None
        self.dropped[reason] = before - len(self.used_rows)

    def outcomes(self, binary: bool | None = None) -> list[Outcome]:
        return [self.sample.outcome(variable, binary) for variable in self.formula.outcomes]

    def single_outcome(self, binary: bool | None = None) -> Outcome:
        if len(self.formula.outcomes) > 1:
            raise SvyCausalError(
                "This method takes one outcome. Run it for each, and join them with svy_table."
            )
        return self.outcomes(binary)[0]

    def model_with_group(self) -> Model:
        """The model's columns, with the first group's indicator after the intercept."""
        terms, sample = self.formula.covariates, self.sample
        if self.formula.group is None:
            return sample.model(terms)
        indicator = replace(self.formula.group, label=self.groups.indicator_name)
        values = {**sample.values, indicator: self.groups.first.astype(float)}
        return replace(sample, values=values).model(
            replace(terms, terms=((indicator,), *terms.terms))
        )

    def review(self, fit: Fit, model: Columns, name: str, *, separation: bool = True) -> None:
        """Name the columns that a fit dropped, and the terms that separate its outcome."""
        if aliased := model.named(~fit.rank.kept):
            self.warn(f"Dropped from {name} as constant or collinear: {listing(aliased)}.")
        if separation and fit.separated.any():
            self.warn(
                f"In {name}, {listing(model.terms_of(fit.separated))} predicts some rows exactly "
                f"(separation), so {listing(model.named(fit.separated), 5)} cannot be estimated. "
                "Merge sparse levels, or drop the term."
            )

    def warn_of_lone_units(self, parts: Iterable[tuple[str, Array]]) -> None:
        """`parts` are labels with masks or positions of the sample's rows."""
        rows = self.sample.rows
        if lone := [label for label, members in parts if self.survey.is_one_unit(rows[members])]:
            self.warn(
                f"Only one row or one PSU has {listing(lone, 5)}, so its variance cannot be "
                "measured "
                "and the standard errors are too small. Merge it with another, or leave it out."
            )

    def covariance(self, estimate: Estimate, refit: Refit | None = None) -> Array:
        return self.survey.covariance(estimate, self.sample.rows, refit, self.n_jobs)

    def infer(
        self, names: Sequence[str], estimate: Estimate, refit: Refit | None = None
    ) -> Inference:
        return Inference(tuple(names), estimate.value, self.covariance(estimate, refit), self.df)

    def header(
        self,
        title: str,
        facts: Mapping[str, str] | None = None,
        *,
        outcomes: Sequence[Outcome] = (),
        variance: str = "",
        df: float | None = None,
        statistics: Mapping[str, Any] | None = None,
    ) -> Header:
        df = self.df if df is None else df
        if df <= 0:
            self.warn(
                f"No degrees of freedom are left (the design has {self.df:g}), so intervals and "
                "p-values are missing. Fit fewer terms, or set df= in SurveyDesign."
            )
        used = f"{len(self.used_rows):,} used"
        if (groups := self.sample.groups) is not None:
            masks = [mask if self.used is None else mask & self.used for mask in groups.masks]
            self.warn_of_lone_units(zip(groups.labels, masks))
            counts = [np.count_nonzero(mask) for mask in masks]
            used += (
                f" ({counts[0]:,} with {groups.labels[0]}, {counts[1]:,} with {groups.labels[1]})"
            )
        method = "replication" if isinstance(self.survey.scheme, Replicates) else "linearisation"
        lines = {
            "Formula": self.formula.text,
            "Contrast": groups.contrast if groups else "",
            "Outcome": "; ".join(outcome.coding for outcome in outcomes if outcome.coding),
            **(facts or {}),
            "Subset": "; ".join(self.survey.subsets),
            "Data": "simulated" if self.survey.data.attrs.get("simulated") else "",
            "Rows": used,
            "Dropped": describe_dropped(self.dropped, self.sample.missing),
            "Design": self.survey.describe(),
            "Variance": f"{', '.join(filter(None, [method, variance]))}; df = {max(df, 0):,g}",
        }
        shown = tuple((key, text) for key, text in {**lines, **(facts or {})}.items() if text)
        population = float(self.survey.weights[self.used_rows].sum())
        glance = {
            "population": population,
            "dropped": sum(self.dropped.values()),
            **(statistics or {}),
        }
        return Header(
            title,
            shown,
            tuple(self.notes),
            len(self.used_rows),
            self.df,
            glance,
            self.variable_labels,
        )
