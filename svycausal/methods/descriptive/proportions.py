"""Proportions, with intervals inside 0 to 1."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign
from svycausal.design.sample import Sample
from svycausal.design.weights import Weights
from svycausal.display.table import Table
from svycausal.errors import checks_keywords, choose
from svycausal.formula.outcomes import read_outcome
from svycausal.formula.terms import Names
from svycausal.formula.values import Factor
from svycausal.inference.proportions import (
    effective_count,
    korn_graubard,
    logit_interval,
    reliability,
)
from svycausal.methods.descriptive.domains import UNGUARDED, Described
from svycausal.methods.descriptive.means import Column
from svycausal.methods.descriptive.result import DomainDetails, DomainResult
from svycausal.methods.descriptive.rounding import with_ties_restored
from svycausal.numerics.estimate import stack
from svycausal.results.estimates import Columns, estimates_table
from svycausal.results.facts import Facts
from svycausal.results.record import Coding
from svycausal.results.result import OneFit

_INTERVALS = {"beta": korn_graubard, "logit": logit_interval}
_NAMES = {"beta": "Korn and Graubard's intervals", "logit": "logit intervals"}


@dataclass(frozen=True, eq=False, kw_only=True)
class ProportionDetails(DomainDetails):
    """The domains of a fit, and the method of its intervals."""

    method: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProportionResult(DomainResult[ProportionDetails]):
    """Proportions, with NCHS's verdict on each."""

    @checks_keywords
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Add `n`, `effective_n`, `reliability` and `unreliable` to the usual columns.

        `reliability` is "reliable", "review" or "suppress" under the National Center for Health
        Statistics' standards of 2017, and `unreliable` is true unless it is the first.
        """
        inference = self._inference
        if self._is_exponentiated:
            return inference.tidy(level)
        by_imputation = self._each(lambda fit: fit.details.domains.members)
        counts = []
        for row in inference.rows:
            label = row.subgroup or self._domain
            counts.append(round(np.mean([len(members[label]) for members in by_imputation])))
        verdicts = list(map(reliability, counts, inference.values, inference.se, inference.df))
        return inference.tidy(level).assign(
            n=counts,
            effective_n=list(map(effective_count, counts, inference.values, inference.se)),
            reliability=verdicts,
            unreliable=[verdict != "reliable" for verdict in verdicts],
        )

    def _describe(self, fit: OneFit[ProportionDetails]) -> Facts:
        codings = [coding.levels for coding in self._record.codings.values()]
        return {"Outcome": codings, "Variance": [_NAMES[fit.details.method]]}

    def _tables(self) -> list[Table]:
        frame = self.tidy()
        extra: Columns = {
            "n": ("count", list(frame["n"])),
            "NCHS": ("text", list(frame["reliability"])),
        }
        return [replace(estimates_table(self._inference, extra=extra), frame=frame)]


@dataclass(frozen=True, kw_only=True)
class ProportionEstimator(Described):
    """The options of `svy_prop`."""

    method: str

    def fit(self, sample: Sample) -> Fitted:
        """Estimate the share of each level, or of each condition, in each domain."""
        domains = self.domains(sample)
        parts = []
        codings = {}
        for variable in sample.formula.outcomes:
            part = Column.of(sample, variable, domains)
            if not isinstance(part.value, Factor):
                outcome = read_outcome(variable.label, with_ties_restored(part.value), binary=True)
                part = replace(part, value=outcome.values)
                codings[outcome.name] = Coding(outcome.coding)
            parts.append(part)
        counts = {label: len(rows) for label, rows in domains.members.items()}
        rows = [row for part in parts for row in part.rows(for_totals=False)]
        if not sample.survey.is_census:
            interval = _INTERVALS[self.method]
            rows = [row._replace(interval=partial(interval, counts[row.subgroup])) for row in rows]

        def estimates(weights: Weights) -> Estimates:
            shares = stack([part.means(weights) for part in parts])
            is_0_or_1 = np.array([row.variance == "zero" for row in rows])
            values = np.where(is_0_or_1, shares.value.round(), shares.value)
            return {MAIN: Labelled(rows, replace(shares, value=values))}

        return Fitted(
            sample=sample,
            estimates=estimates(sample.full_weights),
            refit=estimates,
            domains=domains.labelled,
            unguarded=UNGUARDED,
            notices=domains.notices,
            codings=codings,
            may_be_logs=False,
            details=ProportionDetails(domains=domains, method=self.method),
        )


@checks_keywords
def svy_prop(
    formula: Names,
    design: SurveyDesign,
    *,
    method: Literal["beta", "logit"] = "beta",
    by: Names | None = None,
    n_jobs: int | None = None,
) -> ProportionResult:
    """Population proportions with intervals inside 0 to 1, like R's ``svyciprop``.

    The table flags those that the National Center for Health Statistics would not publish.

    Parameters
    ----------
    formula : str or list of str
        0/1 variables, conditions or factors, as ``"~ obese + factor(race)"``.
    design : SurveyDesign
        The survey, or a subset of it.
    method : {"beta", "logit"}
        "beta" is Korn and Graubard's interval, which NCHS uses. A proportion of 0 or 1 always
        gets it, on the count of observations.
    by : str or list of str, optional
        Gives a row for each domain, with their joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_prop
    >>> design = SurveyDesign(datasets.nhanes(), "WTMEC2YR", "SDMVSTRA", "SDMVPSU")
    >>> svy_prop("~HI_CHOL", design).confint().round(3).to_numpy().tolist()
    [[0.101, 0.124]]
    """
    chosen = choose("method", method, list(_INTERVALS))
    estimator = ProportionEstimator.checked(
        formula, design, by, title="Survey proportions", method=chosen
    )
    return run(estimator, design, ProportionResult, n_jobs=n_jobs)
