"""Ratios of totals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, columns_of
from svycausal.design.sample import Sample
from svycausal.errors import SvyCausalError, checks_keywords, listing
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Names, parse_variables
from svycausal.methods.descriptive.domains import UNGUARDED, Described
from svycausal.methods.descriptive.result import DomainDetails, DomainResult
from svycausal.methods.descriptive.rounding import without_cancellation
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import stack, totals_by

CANCELLED = 1e-12  # of the sum of absolute values


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RatioResult(DomainResult):
    """Ratios of totals."""


@dataclass(frozen=True, kw_only=True)
class RatioEstimator(Described):
    pairs: tuple[tuple[Variable, Variable], ...]

    def fit(self, sample: Sample) -> Fitted:
        sample = without_cancellation(sample)
        domains, rows = self.domains(sample, len(self.pairs)), []
        columns = {variable: sample.numbers(variable) for variable in sample.formula.outcomes}
        for numerator, denominator in self.pairs:
            terms = sample.weights * columns[denominator]
            sums, sizes = (np.bincount(domains.codes, each) for each in (terms, np.abs(terms)))
            if (is_zero := np.abs(sums) <= CANCELLED * sizes).any():
                where = listing(np.array(list(domains.members))[is_zero])
                raise SvyCausalError(
                    f"{denominator.label} totals zero{where and ' in '}{where}, so there is no "
                    "ratio. Widen the subset or the domains."
                )
            rows += domains.rows(f"{numerator.label}/{denominator.label}", numerator.label)

        def estimates(weights: Array) -> Estimates:
            totals = {
                v: totals_by(domains.codes, len(domains), weights * x) for v, x in columns.items()
            }
            ratios = stack([totals[y] / totals[x] for y, x in self.pairs])
            return {MAIN: Labelled(rows, ratios, np.where(ratios.value, np.abs(ratios.value), 1))}

        return Fitted(
            sample=sample,
            estimates=estimates(sample.weights),
            refit=lambda weights: estimates(weights.survey),
            domains=domains.labelled,
            unguarded=UNGUARDED,
            notices=domains.notices,
            may_be_logs=False,
            details=DomainDetails(domains=domains),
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
    above, below = (parse_variables(each, columns_of(design)) for each in (numerator, denominator))
    pairs = tuple((y, x) for y in above for x in below)
    estimator = RatioEstimator.checked(numerator, design, by, title="Survey ratios", pairs=pairs)
    formula = estimator.inputs.formula
    over = " over ~" + " + ".join(x.label for x in below)
    text = formula.text.replace(", by ", f"{over}, by ") if by else formula.text + over
    formula = replace(formula, text=text, outcomes=tuple(dict.fromkeys([*above, *below])))
    inputs = replace(estimator.inputs, formula=formula)
    return run(replace(estimator, inputs=inputs), design, RatioResult, n_jobs=n_jobs)
