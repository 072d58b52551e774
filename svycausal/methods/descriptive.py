"""Means, totals and quantiles, for the whole population or by domain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.design import SurveyDesign, survey_of
from svycausal.errors import SvyCausalError, checks_keywords, choose
from svycausal.formula.model import MAX_COLUMNS, check_covariates
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Formula, Terms, parse_columns, parse_variables
from svycausal.formula.values import Basis, Factor
from svycausal.numerics.arrays import Array, combine_codes, group_means, one_row_each
from svycausal.numerics.estimate import Estimate, means_by, stack, totals_by
from svycausal.numerics.quantiles import Distribution, probabilities
from svycausal.results.analysis import Analysis
from svycausal.results.quantiles import woodruff
from svycausal.results.result import Result

Names = str | Sequence[str]


@dataclass(frozen=True, eq=False, repr=False)
class DescriptiveResult(Result):
    """Means or totals."""

    _deff: Array

    def deff(self) -> pd.Series:
        """Design effects: each variance over that of a simple random sample of the same size."""
        return pd.Series(self._deff, self._inference.index, name="deff", copy=True)


@dataclass(frozen=True, eq=False)
class _Domains:
    codes: Array
    prefixes: list[str]

    def __len__(self) -> int:
        return len(self.prefixes)

    def name(self, labels: Sequence[str]) -> list[str]:
        return [prefix + label for label in labels for prefix in self.prefixes]


@checks_keywords
def svy_mean(
    formula: Names,
    design: SurveyDesign,
    *,
    by: Names | None = None,
    deff: bool | str = False,
    n_jobs: int | None = None,
) -> DescriptiveResult:
    """Population means, and proportions for factors: ``sum(w * x) / sum(w)``.

    Like R's ``svymean`` and ``svyby``, or Stata's ``svy: mean``.

    Parameters
    ----------
    formula : str or list of str
        The variables, as ``"~x + factor(z)"``. A row that misses any of them is dropped.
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
    return _describe("Survey means", formula, design, by, deff, n_jobs, per_head=True)


@checks_keywords
def svy_total(
    formula: Names,
    design: SurveyDesign,
    *,
    by: Names | None = None,
    deff: bool | str = False,
    n_jobs: int | None = None,
) -> DescriptiveResult:
    """Population totals, and counts for factors: ``sum(w * x)``.

    Like R's ``svytotal`` or Stata's ``svy: total``. The arguments are those of `svy_mean`.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_total
    >>> design = SurveyDesign(datasets.api("strat"), "pw", strata="stype", fpc="fpc")
    >>> round(svy_total("~enroll", design).se()["enroll"])
    114642
    """
    return _describe("Survey totals", formula, design, by, deff, n_jobs, per_head=False)


@checks_keywords
def svy_quantile(
    formula: Names,
    design: SurveyDesign,
    quantiles: float | Sequence[float] = (0.25, 0.5, 0.75),
    *,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> Result:
    """Population quantiles, with Woodruff's intervals, like R's ``svyquantile``.

    The p-quantile is the least value whose cumulative share of the weight reaches p. Its
    interval inverts that of the share, and its standard error is the 95% interval's width over
    twice the t quantile. The other arguments are as in `svy_mean`.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_quantile
    >>> design = SurveyDesign(datasets.api("strat"), "pw", strata="stype", fpc="fpc")
    >>> svy_quantile("~api00", design, 0.5).coef().to_dict()
    {'api00[0.5]': 668.0}
    """
    levels = probabilities("quantiles", quantiles)
    analysis, domains = _prepare(formula, design, by, n_jobs, len(levels))
    weights = analysis.sample.weights
    members = [domains.codes == d for d in range(len(domains))]
    labels, distributions, points, below = [], [], [], []
    for variable in analysis.formula.outcomes:
        values = analysis.sample.numbers(variable)
        each = [Distribution.of(values[rows], weights[rows]) for rows in members]
        for level in levels:
            found = np.array([distribution.quantile(level) for distribution in each])
            labels.append(f"{variable.label}[{level:g}]")
            distributions += each
            points += list(found)
            below.append((values <= found[domains.codes]).astype(float))

    def shares(w: Array) -> Estimate:
        return stack([means_by(domains.codes, len(domains), w, each) for each in below])

    at_points = analysis.infer(
        domains.name(labels), shares(weights), lambda w: shares(w.survey).value
    )
    inference = woodruff(at_points, np.array(points), distributions)
    if np.isnan(inference.errors).any() and inference.df > 0:
        analysis.warn(
            "An interval reaches beyond the data, so its limit and standard error are missing. "
            "Ask for a less extreme quantile, or merge small domains."
        )
    header = analysis.header("Survey quantiles", variance="Woodruff intervals")
    return Result(inference, header, (inference.table(tests=False),))


def _prepare(
    formula: Names, design: SurveyDesign, by: Names | None, n_jobs: int | None, repeats: int = 1
) -> tuple[Analysis, _Domains]:
    survey = survey_of(design)
    columns = [str(name) for name in survey.data.columns]
    variables = parse_variables(formula, columns)
    splits = () if by is None else parse_columns("by", by, columns)
    text = "~" + " + ".join(variable.label for variable in variables)
    if splits:
        text += ", by " + " + ".join(variable.label for variable in splits)
    analysis = Analysis.start(survey, Formula(text, variables, None, Terms()), splits, n_jobs)
    sample = analysis.sample
    check_covariates(Terms(tuple((v,) for v in variables)), sample.values, len(sample))
    factors = [sample.factor(variable) for variable in splits]
    codes, count = combine_codes(
        [np.zeros(len(sample), dtype=np.intp), *(f.codes for f in factors)]
    )
    widths = [len(v.levels) if isinstance(v := sample.values[x], Factor) else 1 for x in variables]
    if count * sum(widths) * repeats > MAX_COLUMNS:
        raise SvyCausalError(
            f"{text} makes {count * sum(widths) * repeats:,} estimates, over the limit of "
            f"{MAX_COLUMNS:,}. Use coarser domains, or design.groupby(...)."
        )
    labels = [factor.labels for factor in factors]
    prefixes = [
        "".join(
            f"{v.label}[{names[f.codes[row]]}]:" for v, f, names in zip(splits, factors, labels)
        )
        for row in one_row_each(codes, count)
    ]
    if splits:
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        analysis.warn_of_lone_units(zip((prefix[:-1] for prefix in prefixes), members))
    return analysis, _Domains(codes, prefixes)


def _describe(
    title: str,
    formula: Names,
    design: SurveyDesign,
    by: Names | None,
    deff: Any,
    n_jobs: int | None,
    per_head: bool,
) -> DescriptiveResult:
    deff = choose("deff", deff, (False, True, "replace"))
    analysis, domains = _prepare(formula, design, by, n_jobs)
    parts = [_Column.of(analysis, variable, domains) for variable in analysis.formula.outcomes]

    def estimate(weights: Array) -> Estimate:
        return stack([part.means(weights) if per_head else part.totals(weights) for part in parts])

    weights = analysis.sample.weights
    names = domains.name([label for part in parts for label in part.labels])
    inference = analysis.infer(names, estimate(weights), lambda w: estimate(w.survey).value)
    spread = np.concatenate([part.spread(weights) for part in parts]).reshape(-1, len(domains))
    sizes, population = np.bincount(domains.codes), np.bincount(domains.codes, weights)
    correction = 1 if deff == "replace" else 1 - sizes / population
    with np.errstate(all="ignore"):
        simple = (spread / (sizes - 1) * correction * (1 if per_head else population**2)).ravel()
        effects = np.where(
            simple > 1e-9 * np.abs(spread.ravel()) / len(weights),
            inference.errors**2 / simple,
            np.nan,
        )
    if deff is True and (sizes > population * (1 - 1e-9)).any():
        analysis.warn("The weights total no more than the rows, so use deff='replace'.")
    extra: dict[str, Any] = {"DEff": ("statistic", effects)} if deff else {}
    table = inference.table(tests=False, **extra)
    return DescriptiveResult(inference, analysis.header(title), (table,), effects)


@dataclass(frozen=True, eq=False)
class _Column:
    """A variable's estimates: one for each of its labels, in each domain."""

    labels: list[str]
    value: Array | Factor
    domains: _Domains

    @classmethod
    def of(cls, analysis: Analysis, variable: Variable, domains: _Domains) -> _Column:
        value = analysis.sample.values[variable]
        if isinstance(value, Basis):
            raise SvyCausalError(f"{variable.label} makes several columns. List variables with +.")
        levels = [f"[{label}]" for label in value.labels] if isinstance(value, Factor) else [""]
        return cls([variable.label + level for level in levels], value, domains)

    def totals(self, weights: Array) -> Estimate:
        codes, count = self.domains.codes, len(self.domains)
        if isinstance(self.value, Factor):
            return totals_by(self.value.codes * count + codes, len(self.labels) * count, weights)
        return totals_by(codes, count, weights * self.value)

    def means(self, weights: Array) -> Estimate:
        codes, count = self.domains.codes, len(self.domains)
        if not isinstance(self.value, Factor):
            return means_by(codes, count, weights, self.value)
        cells = self.totals(weights)
        return cells / (cells @ np.tile(np.eye(count), (len(self.labels), len(self.labels))))

    def spread(self, weights: Array) -> Array:
        """The population variance."""
        means = self.means(weights).value
        if isinstance(self.value, Factor):
            return means * (1 - means)
        codes = self.domains.codes
        return group_means(codes, len(means), weights, (self.value - means[codes]) ** 2)
