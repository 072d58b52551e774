"""Ratios of totals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, columns_of
from svycausal.design.sample import Sample
from svycausal.design.weights import Weights
from svycausal.errors import SvyCausalError, checks_keywords, listing
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Names, parse_variables
from svycausal.methods.descriptive.domains import UNGUARDED, Described, Domains
from svycausal.methods.descriptive.result import DomainDetails, DomainResult
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import stack

CANCELLED = 1e-12  # of the sum of absolute values


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RatioResult(DomainResult):
    """Ratios of totals."""


class _Ratio(NamedTuple):
    """The variables of one ratio."""

    numerator: Variable
    denominator: Variable


@dataclass(frozen=True, kw_only=True)
class RatioEstimator(Described):
    """The options of `svy_ratio`."""

    pairs: tuple[_Ratio, ...]

    def fit(self, sample: Sample) -> Fitted:
        """Estimate each ratio of totals in each domain."""
        domains = self.domains(sample, len(self.pairs))
        columns = {variable: sample.numbers(variable) for variable in sample.formula.outcomes}
        rows = []
        for numerator, denominator in self.pairs:
            _refuse_zero_total(denominator.label, sample.weights * columns[denominator], domains)
            rows += domains.rows(f"{numerator.label}/{denominator.label}", numerator.label)

        def estimates(weights: Weights) -> Estimates:
            totals = {
                variable: weights.totals_by(domains.codes, len(domains), values)
                for variable, values in columns.items()
            }
            ratios = stack(
                [totals[pair.numerator] / totals[pair.denominator] for pair in self.pairs]
            )
            magnitudes = np.where(ratios.value == 0, 1, np.abs(ratios.value))
            return {MAIN: Labelled(rows, ratios, magnitudes)}

        return Fitted(
            sample=sample,
            estimates=estimates(sample.full_weights),
            refit=estimates,
            domains=domains.labelled,
            unguarded=UNGUARDED,
            notices=domains.notices,
            may_be_logs=False,
            details=DomainDetails(domains=domains),
        )


def _refuse_zero_total(name: str, weighted_values: Array, domains: Domains) -> None:
    """Refuse a denominator whose total in some domain is zero, or only rounding error."""
    totals = np.bincount(domains.codes, weighted_values)
    absolute_totals = np.bincount(domains.codes, np.abs(weighted_values))
    is_zero = np.abs(totals) <= CANCELLED * absolute_totals
    if is_zero.any():
        labels = listing(np.array(list(domains.members))[is_zero])
        place = f" in {labels}" if labels else ""
        raise SvyCausalError(
            f"{name} totals zero{place}, so there is no ratio. Widen the subset or the domains."
        )


@checks_keywords
def svy_ratio(
    numerator: Names,
    denominator: Names,
    design: SurveyDesign,
    *,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> RatioResult:
    """Ratios of population totals, ``sum(w * y) / sum(w * x)``.

    Like R's ``svyratio`` or Stata's ``svy: ratio``. The rows are labelled ``"y/x"``.

    Parameters
    ----------
    numerator, denominator : str or list of str
        The variables, as ``"~y"`` and ``"~x"``. Each numerator is set over each denominator.
    design : SurveyDesign
        The survey, or a subset of it.
    by : str or list of str, optional
        Gives a row for each domain, with their joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_ratio
    >>> design = SurveyDesign(datasets.api("strat"), "pw", strata="stype", fpc="fpc")
    >>> svy_ratio("~api.stu", "~enroll", design).coef().round(4).to_dict()
    {'api.stu/enroll': 0.837}
    """
    numerators = parse_variables(numerator, columns_of(design))
    denominators = parse_variables(denominator, columns_of(design))
    pairs = tuple(_Ratio(y, x) for y in numerators for x in denominators)
    estimator = RatioEstimator.checked(numerator, design, by, title="Survey ratios", pairs=pairs)
    formula = estimator.inputs.formula
    over = " over ~" + " + ".join(x.label for x in denominators)
    text = formula.text.replace(", by ", f"{over}, by ") if by else formula.text + over
    formula = replace(
        formula, text=text, outcomes=tuple(dict.fromkeys([*numerators, *denominators]))
    )
    inputs = replace(estimator.inputs, formula=formula)
    return run(replace(estimator, inputs=inputs), design, RatioResult, n_jobs=n_jobs)
