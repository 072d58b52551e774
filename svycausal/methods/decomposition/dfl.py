"""The reweighting decomposition of DiNardo, Fortin and Lemieux (1996)."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np

from svycausal.analysis.checks import codings
from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.analysis.infer import infer_and_pool
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign
from svycausal.design.sample import Inputs, Sample
from svycausal.design.survey import Weights
from svycausal.effects.scores import ScoreWeights, Trim
from svycausal.effects.weights import FittedWeights
from svycausal.errors import checks_keywords, choose, ignored, note, number_between
from svycausal.formula.groups import Pair
from svycausal.formula.terms import Names, Terms, term_label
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
from svycausal.numerics.estimate import Estimate, stack
from svycausal.numerics.quantiles import Distribution
from svycausal.numerics.statistics import DistributionalStatistic, checked_statistics
from svycausal.results.facts import Facts
from svycausal.results.result import OneFit

_EVERY_FIFTH = tuple(DistributionalStatistic.named(f"p{k}") for k in range(5, 100, 5))


@dataclass(frozen=True, eq=False, kw_only=True)
class DFLDetails(Decomposed):
    options: DFLEstimator


@dataclass(frozen=True, kw_only=True)
class DFLEstimator:
    """`steps` has each block in turn, with the terms of that block and the earlier ones."""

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
        steps, whole = prepared, prepared[-1]
        outcome = sample.single_outcome(False)
        groups = sample.groups
        masks = [mask & whole.stage.kept for mask in groups.masks]
        values = [
            Values.of(label, outcome.values, mask) for label, mask in zip(groups.labels, masks)
        ]
        parts = [
            Component(part) for part in ("gap", "explained", "unexplained", *MEANS, COUNTERFACTUAL)
        ]
        parts += [Component("explained", block) for block in self.steps]
        components = [
            part._replace(statistic=each.name) for each in self.statistics for part in parts
        ]
        rows = [
            c.row(groups.labels, "zero" if outcome.is_constant else "measured") for c in components
        ]
        is_smooth = np.repeat([each.rif is not None for each in self.statistics], len(parts))

        def distributions(
            replicate: Weights | None,
        ) -> list[tuple[WeightedDistribution, FittedWeights]]:
            """The two groups', and then each counterfactual."""
            survey = sample.weights if replicate is None else replicate.survey
            weights = [
                *(FittedWeights.known(survey * mask) for mask in masks),
                *(step.weights(replicate) for step in steps),
            ]
            owners = [*values, *[values[whole.group]] * len(steps)]
            return [
                (WeightedDistribution(own, each.values, self.bandwidth), each)
                for own, each in zip(owners, weights)
            ]

        def estimates(
            found: list[tuple[WeightedDistribution, FittedWeights]], *, smooth_only: bool
        ) -> Estimates:
            decomposed = [
                Estimate.fixed(np.zeros(len(parts)))
                if smooth_only and statistic.rif is None
                else self._parts(
                    [w.mean(own.response(statistic).values[:, None]) for own, w in found],
                    whole.group,
                )
                for statistic in self.statistics
            ]
            sizes = [np.abs(each.value).max() for each in decomposed]
            return {
                MAIN: Labelled(
                    rows,
                    stack(decomposed),
                    np.repeat(sizes, len(parts)),
                    not outcome.is_constant,
                    is_smooth,
                )
            }

        found = distributions(None)
        notices = [
            *whole.notices,
            *distribution_notices([own for own, _ in found[:2]], self.statistics),
            *long_tails([distribution for distribution, _ in found], self.statistics),
        ]
        if len(self.steps) > 1:
            cause = (
                "The detail is sequential, in the order {blocks}. Another order would split it "
                "differently."
            )
            notices.append(note(cause, blocks=list(self.steps)))
        return Fitted(
            sample=sample,
            estimates=estimates(found, smooth_only=False),
            refit=(lambda weights: estimates(distributions(weights), smooth_only=True))
            if is_smooth.any()
            else None,
            dropped={"trimmed": ~whole.stage.kept},
            notices=notices,
            codings=codings(sample, [outcome]),
            statistics={"outcome": outcome.name, "max_smd": whole.balance._largest("after")},
            details=DFLDetails(
                labels=groups.labels,
                components={c.name: c for c in components},
                statistics=self.statistics,
                counterfactual=whole,
                options=self,
                sample=sample,
            ),
        )

    def _parts(self, found: list[Estimate], reweighted: int) -> Estimate:
        """Explained is how far reweighting moves its group towards the other."""
        first, second, *counterfactuals = found
        path = [found[reweighted], *counterfactuals]
        sign = 1.0 if reweighted else -1.0
        gap, explained = first - second, sign * (path[-1] - path[0])
        detail = [
            sign * (after - before) for before, after in itertools.pairwise(path) if self.steps
        ]
        return stack([gap, explained, gap - explained, first, second, path[-1], *detail])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DFLResult(DecompositionResult[DFLDetails]):
    """A decomposition by reweighting."""

    _FIRST_PLOT = "quantiles"

    def _across_quantiles(self) -> DecompositionResult:
        """Without three quantiles of its own, it works out every fifth percentile."""
        if len(self._quantiles) > 2:
            return self
        versions = self._each(lambda fit: fit.details)
        top = min(_share_below_the_top(details.sample) for details in versions)
        statistics = tuple(each for each in _EVERY_FIFTH if each.shares[0] < top - 0.02)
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
    y = sample.single_outcome(False).values
    return min(
        Distribution.of(y[members], sample.weights[members]).shares[-2:][0]
        for members in sample.groups.masks
    )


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
        Of the score model.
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
    block_of = assign_blocks(terms, blocks)
    order = [
        name
        for name in dict.fromkeys([*map(str, blocks), *block_of.values()])
        if name in block_of.values()
    ]
    return {
        block: replace(
            terms, terms=tuple(t for t in terms.terms if block_of[term_label(t)] in order[: k + 1])
        )
        for k, block in enumerate(order)
    }
