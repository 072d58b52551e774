"""Quantiles, for the whole population or by domain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Inferences, Labelled
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign
from svycausal.design.sample import Sample
from svycausal.design.weights import Weights
from svycausal.errors import Notice, checks_keywords, warning
from svycausal.formula.terms import Names
from svycausal.inference.inference import Inference, Row
from svycausal.inference.quantiles import woodruff
from svycausal.methods.descriptive.domains import UNGUARDED, Described, Domains
from svycausal.methods.descriptive.result import DomainDetails, DomainResult
from svycausal.methods.descriptive.rounding import (
    is_constant,
    with_ties_restored,
)
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import stack
from svycausal.numerics.noise import NOISE
from svycausal.numerics.quantiles import Distribution, probabilities
from svycausal.results.facts import Facts
from svycausal.results.result import OneFit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileResult(DomainResult):
    """Quantiles with Woodruff's intervals."""

    def _describe(self, fit: OneFit[DomainDetails]) -> Facts:
        return {"Variance": ["Woodruff intervals"]}


class _Quantile(NamedTuple):
    """One quantile of one variable. `rows`, `distributions` and `points` run over the domains."""

    rows: list[Row]
    distributions: list[Distribution]
    points: list[Array]
    is_below: Array  # 1 for the sample's rows at or below their domain's point


@dataclass(frozen=True, kw_only=True)
class QuantileEstimator(Described):
    """The options of `svy_quantile`."""

    shares: tuple[float, ...]

    def fit(self, sample: Sample) -> Fitted:
        """Estimate the share at or below each quantile, whose interval is then inverted."""
        domains = self.domains(sample, len(self.shares))
        quantiles = []
        for variable in sample.formula.outcomes:
            quantiles += self._quantiles_of(variable.label, sample.numbers(variable), domains)
        rows = [row for quantile in quantiles for row in quantile.rows]
        points = np.concatenate([quantile.points for quantile in quantiles])
        distributions = [cdf for quantile in quantiles for cdf in quantile.distributions]

        def shares_below(weights: Weights) -> Estimates:
            shares = [
                weights.means_by(domains.codes, len(domains), quantile.is_below)
                for quantile in quantiles
            ]
            return {MAIN: Labelled(rows, stack(shares))}

        def invert(inferences: Inferences) -> tuple[Inferences, Sequence[Notice]]:
            shares = inferences[MAIN]
            inverted = woodruff(shares, points, distributions, sample.survey.is_census)
            return {MAIN: inverted}, _beyond_the_data(shares, inverted)

        return Fitted(
            sample=sample,
            estimates=shares_below(sample.full_weights),
            refit=shares_below,
            domains=domains.labelled,
            unguarded=UNGUARDED,
            notices=domains.notices,
            finish=invert,
            details=DomainDetails(domains=domains),
        )

    def _quantiles_of(self, name: str, values: Array, domains: Domains) -> list[_Quantile]:
        """Find each of one variable's quantiles in every domain."""
        weights = domains.sample.weights
        untied = [Distribution.of(values[rows], weights[rows]) for rows in domains.members.values()]
        distributions = [_tied(distribution) for distribution in untied]
        constant = [is_constant(distribution.values[[0, -1]]) for distribution in distributions]
        quantiles = []
        for share in self.shares:
            caption = (name, "median" if share == 0.5 else f"quantile {share:g}")
            rows = domains.rows(f"{name}[{share:g}]", name, constant)
            rows = [row._replace(caption=caption) for row in rows]
            points = [distribution.quantile(share) for distribution in distributions]
            # A row is at the point if its value is any of those that were tied to it.
            highest_ties = [
                raw.values[np.searchsorted(tied.values, point, side="right") - 1]
                for raw, tied, point in zip(untied, distributions, points)
            ]
            limits = highest_ties[0] if len(domains) == 1 else np.array(highest_ties)[domains.codes]
            is_below = values <= limits
            quantiles.append(_Quantile(rows, distributions, points, is_below.astype(float)))
        return quantiles


def _beyond_the_data(shares: Inference, quantiles: Inference) -> list[Notice]:
    """Warn of the quantiles whose share has an interval, but one that passes 0 or 1."""
    varies = np.array([row.variance != "zero" for row in shares.rows])
    is_beyond = np.isnan(quantiles.se) & ~np.isnan(shares.se) & (shares.df > 0) & varies
    if not is_beyond.any():
        return []
    return [
        warning(
            "The interval of {labels} reaches beyond the data, so its limit and standard error "
            "are missing.",
            "Ask for a less extreme quantile, or merge small domains.",
            labels=quantiles.part(is_beyond).labels,
        )
    ]


def _tied(distribution: Distribution) -> Distribution:
    """Give one value to those that differ by rounding alone. It then repeats in `values`."""
    values = distribution.values
    if (np.diff(values) > NOISE * np.abs(values[1:])).all():
        return distribution
    return Distribution(with_ties_restored(values), distribution.shares)


@checks_keywords
def svy_quantile(
    formula: Names,
    design: SurveyDesign,
    quantiles: float | Sequence[float] = (0.25, 0.5, 0.75),
    *,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> QuantileResult:
    """Population quantiles, with Woodruff's intervals, like R's ``svyquantile``.

    The p-quantile is the least value whose cumulative share of the weight reaches p. Its
    interval inverts that of the share, and its standard error is the 95% interval's width over
    twice the t quantile.

    Parameters
    ----------
    formula : str or list of str
        The variables, as ``"~x + z"``. An observation that lacks any of them is dropped.
    design : SurveyDesign
        The survey, or a subset of it.
    quantiles : float or list of float
        The shares p, between 0 and 1.
    by : str or list of str, optional
        Gives a row for each domain, with their joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_quantile
    >>> design = SurveyDesign(datasets.api("strat"), "pw", strata="stype", fpc="fpc")
    >>> svy_quantile("~api00", design, 0.5).coef().to_dict()
    {'api00[0.5]': 668.0}
    """
    shares = tuple(probabilities("quantiles", quantiles))
    estimator = QuantileEstimator.checked(
        formula, design, by, title="Survey quantiles", shares=shares
    )
    return run(estimator, design, QuantileResult, n_jobs=n_jobs)
