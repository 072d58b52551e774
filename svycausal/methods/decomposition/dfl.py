"""The reweighting decomposition of DiNardo, Fortin and Lemieux (1996)."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, cast

import numpy as np

from svycausal.analysis.checks import codings
from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.analysis.infer import infer_and_pool
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign
from svycausal.design.sample import Inputs, Sample
from svycausal.design.weights import Weights
from svycausal.effects.scores import ScoreWeights, Trim
from svycausal.effects.weights import FittedWeights
from svycausal.errors import Notice, checks_keywords, choose, ignored, note, number_between
from svycausal.formula.groups import Pair
from svycausal.formula.outcomes import Outcome
from svycausal.formula.terms import Names, Terms, term_label
from svycausal.inference.inference import Row, Variance
from svycausal.methods.decomposition.blocks import Blocks, assign_blocks
from svycausal.methods.decomposition.counterfactual import Counterfactual, Reweighter
from svycausal.methods.decomposition.model import decomposition_inputs
from svycausal.methods.decomposition.result import (
    COUNTERFACTUAL,
    MEANS,
    Component,
    Decomposed,
    DecompositionResult,
)
from svycausal.methods.decomposition.rif import (
    Values,
    WeightedDistribution,
    distribution_notices,
    long_tails,
)
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, stack
from svycausal.numerics.quantiles import Distribution
from svycausal.numerics.statistics import DistributionalStatistic, checked_statistics
from svycausal.results.facts import Facts
from svycausal.results.result import OneFit

_EVERY_FIFTH = tuple(DistributionalStatistic.named(f"p{k}") for k in range(5, 100, 5))


@dataclass(frozen=True, eq=False, kw_only=True)
class DFLDetails(Decomposed):
    """What the result of `svy_dfl` keeps from one fit."""

    options: DFLEstimator


class Population(NamedTuple):
    """A group or a counterfactual: its outcome's distribution, and the weights that give it."""

    distribution: WeightedDistribution
    weights: FittedWeights

    def estimate(self, statistic: DistributionalStatistic) -> Estimate:
        """Return the statistic, as the weighted mean of its recentred influence function."""
        return self.weights.mean(self.distribution.response(statistic).values[:, None])


@dataclass(frozen=True, eq=False, kw_only=True)
class Reweightings:
    """The two groups' outcomes and rows, and the reweighting of one group at each step."""

    values: list[Values]
    masks: list[Array]
    steps: list[Counterfactual]
    bandwidth: float | None

    def populations(self, sample: Sample, replicate: Weights | None = None) -> list[Population]:
        """Return the first group, the second, and then each step's counterfactual."""
        survey_weights = sample.weights if replicate is None else replicate.survey
        groups = [
            self._population(group, FittedWeights.known(survey_weights * mask))
            for group, mask in enumerate(self.masks)
        ]
        counterfactuals = [
            self._population(step.group, step.weights(replicate)) for step in self.steps
        ]
        return groups + counterfactuals

    def _population(self, group: int, weights: FittedWeights) -> Population:
        distribution = WeightedDistribution(self.values[group], weights.values, self.bandwidth)
        return Population(distribution, weights)


@dataclass(frozen=True, kw_only=True)
class DFLEstimator:
    """The options of `svy_dfl`.

    `steps` has each block in turn, with the terms of that block and the earlier ones.
    """

    inputs: Inputs
    reweighter: Reweighter
    statistics: tuple[DistributionalStatistic, ...]
    steps: dict[str, Terms]
    bandwidth: float | None
    title: str = "Reweighting decomposition"

    def prepare(self, sample: Sample) -> list[Counterfactual]:
        """Return the reweighting of each step. The last is for all the covariates."""
        whole = self.reweighter.counterfactual(sample)
        earlier_steps = list(self.steps.values())[:-1]
        return [*(whole.on_terms(terms) for terms in earlier_steps), whole]

    def fit(self, sample: Sample, prepared: list[Counterfactual]) -> Fitted:
        """Decompose the gap in each statistic, given the reweighting of each step."""
        whole = prepared[-1]
        outcome = sample.single_outcome(binary=False)
        labels = sample.groups.labels
        masks = [mask & whole.stage.kept for mask in sample.groups.masks]
        reweightings = Reweightings(
            values=[Values.of(label, outcome.values, mask) for label, mask in zip(labels, masks)],
            masks=masks,
            steps=prepared,
            bandwidth=self.bandwidth,
        )
        components = [
            part._replace(statistic=statistic.name)
            for statistic in self.statistics
            for part in self._parts
        ]
        variance: Variance = "zero" if outcome.is_constant else "measured"
        rows = [component.row(labels, variance) for component in components]

        def estimates(populations: list[Population], *, smooth_only: bool) -> Estimates:
            decomposed = self._decompose_each(populations, whole.group, smooth_only=smooth_only)
            return {MAIN: self._labelled(rows, decomposed, outcome)}

        def refit(replicate: Weights) -> Estimates:
            return estimates(reweightings.populations(sample, replicate), smooth_only=True)

        populations = reweightings.populations(sample)
        notices = [*whole.notices, *self._notices(populations)]
        return Fitted(
            sample=sample,
            estimates=estimates(populations, smooth_only=False),
            refit=refit if any(self._is_smooth) else None,
            dropped={"trimmed": ~whole.stage.kept},
            notices=notices,
            codings=codings(sample, [outcome]),
            statistics={"outcome": outcome.name, "max_smd": whole.balance._largest("after")},
            details=DFLDetails(
                labels=labels,
                components={component.name: component for component in components},
                statistics=self.statistics,
                counterfactual=whole,
                options=self,
                sample=sample,
            ),
        )

    @property
    def _parts(self) -> list[Component]:
        """The rows of one statistic, in the order that `_decompose` gives them."""
        totals = ("gap", "explained", "unexplained", *MEANS, COUNTERFACTUAL)
        by_block = [Component("explained", block) for block in self.steps]
        return [*map(Component, totals), *by_block]

    @property
    def _is_smooth(self) -> list[bool]:
        """Whether each statistic is smooth enough to refit on a replicate. A quantile is not."""
        return [statistic.rif is not None for statistic in self.statistics]

    def _decompose_each(
        self, populations: list[Population], reweighted: int, *, smooth_only: bool
    ) -> list[Estimate]:
        """Return each statistic's parts. With `smooth_only`, zeros stand in for a quantile's."""
        decomposed = []
        for statistic, is_smooth in zip(self.statistics, self._is_smooth):
            if smooth_only and not is_smooth:
                decomposed.append(Estimate.fixed(np.zeros(len(self._parts))))
            else:
                by_population = [population.estimate(statistic) for population in populations]
                decomposed.append(self._decompose(by_population, reweighted))
        return decomposed

    def _decompose(self, by_population: list[Estimate], reweighted: int) -> Estimate:
        """Return one statistic's parts, from its value in each group and each counterfactual.

        The explained part is how far reweighting moves its group towards the other.
        """
        first, second, *counterfactuals = by_population
        path = [by_population[reweighted], *counterfactuals]
        sign = 1.0 if reweighted == 1 else -1.0
        gap = first - second
        explained = sign * (path[-1] - path[0])
        by_block = []
        if self.steps:
            by_block = [sign * (after - before) for before, after in itertools.pairwise(path)]
        return stack([gap, explained, gap - explained, first, second, path[-1], *by_block])

    def _labelled(self, rows: list[Row], decomposed: list[Estimate], outcome: Outcome) -> Labelled:
        """Join the statistics' parts, each with the magnitude of its statistic's largest part."""
        magnitudes = [np.abs(parts.value).max() for parts in decomposed]
        return Labelled(
            rows,
            stack(decomposed),
            magnitude=np.repeat(magnitudes, len(self._parts)),
            has_structural_zeros=not outcome.is_constant,
            is_smooth=np.repeat(self._is_smooth, len(self._parts)),
        )

    def _notices(self, populations: list[Population]) -> list[Notice]:
        """Return the notices about the outcome's distributions, and the order of the blocks."""
        distributions = [population.distribution for population in populations]
        notices = [
            *distribution_notices(distributions[:2], self.statistics),
            *long_tails(distributions, self.statistics),
        ]
        if len(self.steps) > 1:
            cause = (
                "The detail is sequential, in the order {blocks}. Another order would split it "
                "differently."
            )
            notices.append(note(cause, blocks=list(self.steps)))
        return notices


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DFLResult(DecompositionResult[DFLDetails]):
    """A decomposition by reweighting."""

    _FIRST_PLOT = "quantiles"

    def _across_quantiles(self) -> DecompositionResult:
        """Return this result if it has three quantiles, or else one for every fifth percentile."""
        if len(self._quantiles) > 2:
            return self
        versions = self._each(lambda fit: fit.details)
        top = min(_share_below_the_top(details.sample) for details in versions)
        statistics = tuple(
            percentile for percentile in _EVERY_FIFTH if percentile.shares[0] < top - 0.02
        )
        fits = []
        for details in versions:
            assert details.counterfactual is not None
            estimator = replace(details.options, statistics=statistics or _EVERY_FIFTH, steps={})
            fits.append(estimator.fit(details.sample, [details.counterfactual]))
        inference = infer_and_pool(fits, quietly=True)
        return replace(
            self,
            _inference=inference,
            _fits=tuple(OneFit(cast(DFLDetails, fit.details), inference, {}) for fit in fits),
        )

    def _describe(self, fit: OneFit[DFLDetails]) -> Facts:
        return {**super()._describe(fit), "Variance": ["through the weights"]}


def _share_below_the_top(sample: Sample) -> float:
    """Return the least share of either group below its highest value, such as a top code."""
    y = sample.single_outcome(binary=False).values
    below_the_top = []
    for members in sample.groups.masks:
        cumulative = Distribution.of(y[members], sample.weights[members]).shares
        below_the_top.append(cumulative[-2] if len(cumulative) > 1 else cumulative[0])
    return min(below_the_top)


@checks_keywords
def svy_dfl(
    formula: str,
    design: SurveyDesign,
    *,
    statistics: str | Sequence[str] = ("mean", "p10", "p50", "p90"),
    reference: Literal["second", "first"] = "second",
    blocks: Blocks | None = None,
    method: Literal["propensity", "entropy"] = "propensity",
    ps_weights: ScoreWeights = "weighted",
    link: Literal["logit", "probit"] = "logit",
    trim: Trim = None,
    bandwidth: float | None = None,
    compare: Pair | None = None,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> DFLResult:
    """Split gaps across a distribution by reweighting (DiNardo, Fortin and Lemieux 1996).

    The second group is weighted by the odds ``e / (1 - e)`` of being in the first, which gives it
    the first's covariates. Explained is that counterfactual minus the second group, and
    unexplained is the first group minus the counterfactual. Like R's ``dfl_decompose``. The rows
    are labelled as ``"gini:explained"``.

    Parameters
    ----------
    formula : str
        ``"outcome ~ group | covariates"``.
    design : SurveyDesign
        The survey, or a subset of it.
    statistics : str or list of str
        "mean", "variance", "sd", "gini", percentiles such as "p10", ranges such as "p90-p10", and
        the share below a line, such as "below(15)".
    reference : {"second", "first"}
        The group that is reweighted, and whose outcomes the counterfactual has.
    blocks : mapping, optional
        Split the explained part by reweighting for these blocks in turn, as in
        ``{"Age": "age", "Education": ["educ", "major"]}``, and then for any other terms. Their
        order matters.
    method : {"propensity", "entropy"}
        "entropy" finds the weights that balance every model column exactly.
    ps_weights : {"weighted", "unweighted", "covariate"}
        How the survey weights enter the score model.
    link : {"logit", "probit"}
        The link of the score model.
    trim : "overlap", (low, high) or float, optional
        The scores to keep, in both groups. A number ``a`` means ``(a, 1 - a)``.
    bandwidth : float, optional
        For the density in a quantile's standard error. By default, Silverman's rule.
    compare : (first, second), optional
        The two levels of the group. The gap is always first minus second.
    by : str or list of str, optional
        Repeat the whole analysis in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_dfl
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> result = svy_dfl("wage ~ south | educ + exper + black", design, statistics="gini")
    >>> result.coef().index[:3].tolist()
    ['gini:gap', 'gini:explained', 'gini:unexplained']
    """
    reference = choose("reference", reference, ("second", "first"))
    inputs = decomposition_inputs(formula, design, compare, reference)
    estimator = DFLEstimator(
        inputs=inputs,
        reweighter=Reweighter.of(
            inputs, design, reference, method, ps_weights=ps_weights, link=link, trim=trim
        ),
        statistics=checked_statistics(statistics),
        steps={} if blocks is None else _steps(inputs.formula.covariates, blocks),
        bandwidth=None if bandwidth is None else number_between("bandwidth", bandwidth),
    )
    if not any(statistic.shares for statistic in estimator.statistics):
        ignored("without a quantile to decompose", bandwidth=bandwidth is not None)
    return run(estimator, design, DFLResult, by=by, n_jobs=n_jobs)


def _steps(terms: Terms, blocks: Blocks) -> dict[str, Terms]:
    """Return each block with the terms up to it: the named blocks in order, then other terms."""
    block_of = assign_blocks(terms, blocks)
    names = dict.fromkeys([*map(str, blocks), *block_of.values()])
    order = [name for name in names if name in block_of.values()]
    steps = {}
    for k, block in enumerate(order):
        included = [term for term in terms.terms if block_of[term_label(term)] in order[: k + 1]]
        steps[block] = replace(terms, terms=tuple(included))
    return steps
