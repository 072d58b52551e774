"""Means and totals, for the whole population or by domain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.analysis.pipeline import run
from svycausal.analysis.pooling import once_each
from svycausal.design.design import SurveyDesign
from svycausal.design.sample import Sample
from svycausal.design.weights import Weights
from svycausal.display.table import Table
from svycausal.errors import Notice, SvyCausalError, checks_keywords, choose, warning
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Names
from svycausal.formula.values import Basis, Factor
from svycausal.inference.inference import Row
from svycausal.methods.descriptive.domains import UNGUARDED, Described, Domains
from svycausal.methods.descriptive.result import DomainDetails, DomainResult
from svycausal.methods.descriptive.rounding import constants_by
from svycausal.numerics.arrays import Array, group_means
from svycausal.numerics.estimate import Estimate, stack
from svycausal.results.estimates import estimates_table

Deff = bool | Literal["replace"]

LIKELY_RESCALED = 0.5  # the rows' share of the total weight


@dataclass(frozen=True, eq=False, kw_only=True)
class SimpleSampling(DomainDetails):
    """The variances that a simple random sample of the same size would give.

    `is_shown` says that the table prints design effects, and `doubts` are the warnings on them.
    """

    variances: pd.Series
    is_shown: bool
    doubts: list[Notice]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DescriptiveResult(DomainResult[SimpleSampling]):
    """Means or totals."""

    def deff(self) -> pd.Series:
        """Design effects: each variance over that of a simple random sample of the same size."""
        if not self._shows_deff:  # or the fit has warned already
            for notice in once_each(self._each(lambda fit: fit.details.doubts)):
                notice.emit()
        simple = pd.concat(self._each(lambda fit: fit.details.variances), axis=1).mean(axis=1)
        inference = self._inference
        labels = [
            row._replace(subgroup=row.subgroup or self._domain).label for row in inference.rows
        ]
        return pd.Series(inference.se**2, inference.index, name="deff") / simple[labels].to_numpy()

    @property
    def _shows_deff(self) -> bool:
        return self._common(lambda details: details.is_shown)

    def _tables(self) -> list[Table]:
        if not self._shows_deff:
            return super()._tables()
        return [
            estimates_table(self._inference, extra={"DEff": ("statistic", self.deff().to_numpy())})
        ]


@dataclass(frozen=True, kw_only=True)
class MeanEstimator(Described):
    """The options of `svy_mean` or, with `totals`, of `svy_total`."""

    totals: bool
    deff: Deff

    def fit(self, sample: Sample) -> Fitted:
        """Estimate each variable's mean or total in each domain."""
        domains = self.domains(sample)
        parts = [Column.of(sample, variable, domains) for variable in sample.formula.outcomes]
        rows = [row for part in parts for row in part.rows(self.totals)]

        def estimates(weights: Weights) -> Estimates:
            statistic = Column.totals if self.totals else Column.means
            return {MAIN: Labelled(rows, stack([statistic(part, weights) for part in parts]))}

        simple = self._simple_sampling(domains, parts, rows)
        return Fitted(
            sample=sample,
            estimates=estimates(sample.full_weights),
            refit=estimates,
            domains=domains.labelled,
            unguarded=UNGUARDED,
            notices=domains.notices + (simple.doubts if self.deff else []),
            may_be_logs=not self.totals,
            details=simple,
        )

    def _simple_sampling(
        self, domains: Domains, parts: list[Column], rows: list[Row]
    ) -> SimpleSampling:
        """Return the variances of a simple random sample of n rows from a population of N.

        That is (1 - n / N) S^2 / n for a mean, and N^2 times as much for a total.
        """
        weights = domains.sample.weights
        variances = np.concatenate([part.variance(weights) for part in parts])
        variances = variances.reshape(-1, len(domains))
        sizes = np.bincount(domains.codes)
        population = np.bincount(domains.codes, weights)
        fractions = np.zeros(len(sizes)) if self.deff == "replace" else sizes / population
        has_variance = (sizes > 1) & (fractions < 1 - 1e-9) & (variances > 0)
        simple = variances * (1 - fractions)
        if self.totals:
            simple = simple * population**2
        # S^2 is n / (n - 1) times the variance, so the divisor is n - 1.
        simple = np.divide(simple, sizes - 1, out=np.full(simple.shape, np.nan), where=has_variance)
        stages = domains.sample.survey.stages
        has_fpc = stages is not None and stages.stages[0].fractions.any()
        doubt = warning(
            "The weights total less than twice the rows, so they look rescaled, and design effects "
            "against sampling without replacement are too large.",
            "Use deff='replace'.",
        )
        is_doubtful = fractions.max() > (1 - 1e-9 if has_fpc else LIKELY_RESCALED)
        labels = pd.Index([row.label for row in rows], name="term")
        return SimpleSampling(
            domains=domains,
            variances=pd.Series(simple.ravel(), labels),
            is_shown=bool(self.deff),
            doubts=[doubt] if is_doubtful else [],
        )


@dataclass(frozen=True, eq=False)
class Column:
    """A variable's estimates: one for each of its levels, in each domain."""

    name: str
    value: Array | Factor
    domains: Domains

    @classmethod
    def of(cls, sample: Sample, variable: Variable, domains: Domains) -> Column:
        """Take the variable from the sample, and refuse one with several columns."""
        value = sample.values[variable]
        if isinstance(value, Basis):
            raise SvyCausalError(f"{variable.label} makes several columns. List variables with +.")
        return cls(variable.label, value, domains)

    @cached_property
    def constants(self) -> Array:
        """A number's one value in each domain, or NaN where it varies."""
        assert not isinstance(self.value, Factor)
        return constants_by(self.domains.codes, len(self.domains), self.value)

    def rows(self, for_totals: bool) -> list[Row]:
        """Label the estimates, and mark those in which the sample shows no variation.

        A total varies with the weights even if the variable is constant, unless that is zero.
        """
        if not isinstance(self.value, Factor):
            is_constant = self.constants == 0 if for_totals else ~np.isnan(self.constants)
            return self.domains.rows(self.name, self.name, is_constant)
        size = len(self.value.levels) * len(self.domains)
        counts = np.bincount(self._cells, minlength=size).reshape(-1, len(self.domains))
        is_constant = counts == 0
        if not for_totals:
            is_constant |= counts == counts.sum(axis=0)
        rows = []
        for label, by_domain in zip(self.value.labels, is_constant):
            rows += self.domains.rows(f"{self.name}[{label}]", self.name, by_domain, is_level=True)
        return rows

    @cached_property
    def _cells(self) -> Array:
        """Each row's level and domain as one code, with the domain running fastest."""
        assert isinstance(self.value, Factor)
        return self.value.codes * len(self.domains) + self.domains.codes

    def totals(self, weights: Weights) -> Estimate:
        """Return the weighted total, or each level's weighted count, in each domain."""
        count = len(self.domains)
        if not isinstance(self.value, Factor):
            return weights.totals_by(self.domains.codes, count, self.value)
        axes = {"level": len(self.value.levels), "domain": count}
        return replace(weights.totals_by(self._cells, axes["level"] * count), axes=axes)

    def means(self, weights: Weights) -> Estimate:
        """Return the weighted mean, or each level's share, in each domain."""
        if not isinstance(self.value, Factor):
            means = weights.means_by(self.domains.codes, len(self.domains), self.value)
            # Rounding in a constant's mean would pass for variance between imputations.
            is_exact = ~np.isnan(self.constants) & ~np.isnan(means.value)
            return replace(means, value=np.where(is_exact, self.constants, means.value))
        cells = self.totals(weights)
        return cells / cells.sum("level")

    def variance(self, weights: Array) -> Array:
        """Return the population variance of the variable, or of each level's dummy, by domain."""
        means = self.means(Weights(weights)).value
        if isinstance(self.value, Factor):
            return means * (1 - means)
        codes = self.domains.codes
        variances = group_means(codes, len(means), weights, (self.value - means[codes]) ** 2)
        return np.where(np.isnan(self.constants), variances, 0)


@checks_keywords
def svy_mean(
    formula: Names,
    design: SurveyDesign,
    *,
    by: Names | None = None,
    deff: Deff = False,
    n_jobs: int | None = None,
) -> DescriptiveResult:
    """Population means, and proportions for factors: ``sum(w * x) / sum(w)``.

    Like R's ``svymean`` and ``svyby``, or Stata's ``svy: mean``.

    Parameters
    ----------
    formula : str or list of str
        The variables, as ``"~x + factor(z)"``. A row that misses any of them is dropped.
    design : SurveyDesign
        The survey, or a subset of it.
    by : str or list of str, optional
        Gives a row for each domain, with their joint covariance.
    deff : bool or "replace"
        Print the design effects that ``result.deff()`` returns. They compare with sampling
        without replacement from ``sum(w)`` units; use "replace" if the weights were rescaled.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_mean
    >>> design = SurveyDesign(datasets.api("strat"), "pw", strata="stype", fpc="fpc")
    >>> svy_mean("~api00", design, by="stype").coef().round(1).to_dict()
    {'stype[E]:api00': 674.4, 'stype[H]:api00': 625.8, 'stype[M]:api00': 636.6}
    """
    return _describe(formula, design, by, deff, n_jobs, totals=False)


@checks_keywords
def svy_total(
    formula: Names,
    design: SurveyDesign,
    *,
    by: Names | None = None,
    deff: Deff = False,
    n_jobs: int | None = None,
) -> DescriptiveResult:
    """Population totals, and counts for factors: ``sum(w * x)``.

    Like R's ``svytotal`` or Stata's ``svy: total``.

    Parameters
    ----------
    formula : str or list of str
        The variables, as ``"~x + factor(z)"``. An observation that lacks any of them is dropped.
    design : SurveyDesign
        The survey, or a subset of it.
    by : str or list of str, optional
        Gives a row for each domain, with their joint covariance.
    deff : bool or "replace"
        Print the design effects, which compare with simple random sampling without replacement,
        or with it.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_total
    >>> design = SurveyDesign(datasets.api("strat"), "pw", strata="stype", fpc="fpc")
    >>> round(svy_total("~enroll", design).se()["enroll"])
    114642
    """
    return _describe(formula, design, by, deff, n_jobs, totals=True)


def _describe(
    formula: Names,
    design: SurveyDesign,
    by: Names | None,
    deff: Deff,
    n_jobs: int | None,
    *,
    totals: bool,
) -> DescriptiveResult:
    """Run `svy_mean` or, with `totals`, `svy_total`."""
    title = "Survey totals" if totals else "Survey means"
    deff = choose("deff", deff, (False, True, "replace"))
    estimator = MeanEstimator.checked(formula, design, by, title=title, totals=totals, deff=deff)
    return run(estimator, design, DescriptiveResult, n_jobs=n_jobs)
