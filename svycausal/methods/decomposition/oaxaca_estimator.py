"""The Oaxaca-Blinder estimator: a decomposition for each statistic, with its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from svycausal.analysis.checks import codings, lone_levels
from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.design.sample import Inputs, Sample
from svycausal.design.weights import Weights
from svycausal.errors import Notice, SvyCausalError
from svycausal.formula.groups import Groups
from svycausal.formula.model import INTERCEPT
from svycausal.formula.outcomes import Outcome
from svycausal.inference.inference import Row, Variance
from svycausal.methods.decomposition.counterfactual import Counterfactual, Reweighter
from svycausal.methods.decomposition.linear import (
    POOLED_REFERENCES,
    Algebra,
    Decomposition,
    Responses,
)
from svycausal.methods.decomposition.model import Covariates
from svycausal.methods.decomposition.result import Component, Decomposed
from svycausal.methods.decomposition.rif import distribution_notices, long_tails
from svycausal.methods.decomposition.yun import YunDecomposition
from svycausal.methods.regression.coefficients import counts_of_one_or_two, outcomes_for
from svycausal.numerics.estimate import stack

FITTED_EXACTLY = 1e-10  # residuals, against the outcome


@dataclass(frozen=True, eq=False, kw_only=True)
class OaxacaDetails(Decomposed):
    """What the result of `svy_oaxaca` keeps from one fit."""

    groups: Groups
    options: OaxacaEstimator
    has_factors: bool
    corrections: Sequence[str] = ()  # the header's clauses on selection


class Composition(NamedTuple):
    """The groups' covariates, and any reweighting of one group to the other's."""

    covariates: Covariates
    counterfactual: Counterfactual | None


@dataclass(frozen=True, kw_only=True)
class OaxacaEstimator(Algebra):
    """The options of `svy_oaxaca`. `blocks` gives the block of each term."""

    inputs: Inputs
    blocks: dict[str, str]
    normalize: bool
    reweighter: Reweighter | None

    @property
    def title(self) -> str:
        return "Oaxaca-Blinder decomposition" if self.family.linear else "Yun decomposition"

    def prepare(self, sample: Sample) -> Composition:
        return Composition(
            Covariates.of(sample, self.blocks, centred=self.normalize),
            self.reweighter.counterfactual(sample) if self.reweighter else None,
        )

    def fit(self, sample: Sample, prepared: Composition) -> Fitted:
        """Decompose the gap in the mean, or in each statistic that was asked for."""
        covariates, counterfactual = prepared
        outcome = self._outcome(sample)
        responses = Responses.of(sample, outcome, self, counterfactual)
        kind = Decomposition if self.family.linear else YunDecomposition
        decompositions: list[Decomposition] = [
            kind.solve(covariates, responses, statistic) for statistic in self.statistics or [None]
        ]
        return self.fitted(sample, prepared, outcome, decompositions)

    def _outcome(self, sample: Sample) -> Outcome:
        """Read the outcome. A nonlinear model needs it to vary in each group."""
        if self.family.linear:
            return sample.single_outcome(False if self.statistics else None)
        sample.refuse_several_outcomes()
        (outcome,) = outcomes_for(sample, self.family)
        for label, members in zip(sample.groups.labels, sample.groups.masks):
            if np.ptp(outcome.values[members]) == 0:
                raise SvyCausalError(
                    f"{outcome.name} takes one value where {label}, so that group has no "
                    f"{self.family.name} model. Widen the subset, or leave out family=."
                )
        return outcome

    def fitted(
        self,
        sample: Sample,
        prepared: Composition,
        outcome: Outcome,
        decompositions: Sequence[Decomposition],
    ) -> Fitted:
        """Label the solved decompositions' rows, and gather what they warn of."""
        covariates, counterfactual = prepared
        responses = decompositions[0].regressed
        components = [part for decomposition in decompositions for part in decomposition.columns]
        rows, lone_notices = self._rows(covariates, outcome, components)
        unshared = decompositions[0].unshared_parts
        rows = [
            row._replace(variance="unmeasured") if each.block and each.part in unshared else row
            for row, each in zip(rows, components)
        ]
        labelled = _labelled(rows, decompositions, outcome)

        def refit(weights: Weights) -> Estimates:
            refitted = responses.refit(weights)
            estimates = [decomposition.refit(refitted) for decomposition in decompositions]
            return {MAIN: labelled._replace(estimate=stack(estimates))}

        return Fitted(
            sample=sample,
            estimates={MAIN: labelled},
            refit=refit if np.any(labelled.is_smooth) else None,
            notices=[
                *covariates.notices,
                *decompositions[0].notices,
                *decompositions[0].unstable_shares(labelled.estimate.value),
                *counts_of_one_or_two([outcome], self.family),
                *lone_notices,
                *distribution_notices(responses.groups, self.statistics),
                *long_tails(responses.distributions, self.statistics),
                *(counterfactual.notices if counterfactual else ()),
            ],
            codings=codings(
                sample, [outcome], None if self.normalize else sample.formula.covariates
            ),
            conditional=self.paper,
            may_be_logs=self.family.linear,
            statistics={"outcome": outcome.name},
            details=OaxacaDetails(
                sample=sample,
                labels=sample.groups.labels,
                groups=sample.groups,
                components={component.name: component for component in components},
                statistics=self.statistics,
                counterfactual=counterfactual,
                options=self,
                has_factors=len(covariates.model.coding) != len(covariates.model.names),
            ),
        )

    def _rows(
        self, covariates: Covariates, outcome: Outcome, components: list[Component]
    ) -> tuple[list[Row], list[Notice]]:
        """Return the rows, and warn of any level that has one row or one PSU in a group.

        Such a level leaves its block and the intercept without a variance, except in an explained
        part at pooled coefficients.
        """
        sample = covariates.sample
        levels = covariates.model.levels
        is_lone = np.zeros(len(levels.names), dtype=bool)
        notices = []
        for label, members in zip(sample.groups.labels, sample.groups.masks):
            lone = lone_levels(sample, covariates.model, members, f" where {label}")
            is_lone |= lone.mask
            notices += lone.notices
        lone_terms = levels.terms_of(is_lone)
        affected = {self.blocks[term] for term in lone_terms}
        affected.update(levels.named(np.isin(levels.terms, lone_terms)))
        is_pooled = not self.threefold and self.reference in POOLED_REFERENCES

        def variance(component: Component) -> Variance:
            if outcome.is_constant:
                return "zero"
            if not affected or (is_pooled and component.part == "explained"):
                return "measured"
            if component.block in affected or component.block.endswith(INTERCEPT):
                return "unmeasured"
            return "measured"

        labels = sample.groups.labels
        return [component.row(labels, variance(component)) for component in components], notices


def _labelled(
    rows: list[Row], decompositions: Sequence[Decomposition], outcome: Outcome
) -> Labelled:
    """Join the decompositions' estimates, each with the magnitude of its regressions' response.

    A part without variance is zero by construction, unless the regressions fit exactly.
    """
    magnitudes = [
        np.abs(decomposition.fits[0].y).max() if decomposition.statistic else outcome.magnitude
        for decomposition in decompositions
    ]
    residual_sd = max(fit.weights @ fit.residuals**2 for fit in decompositions[0].fits) ** 0.5
    row_counts = [len(decomposition.columns) for decomposition in decompositions]
    is_smooth = [decomposition.is_smooth for decomposition in decompositions]
    return Labelled(
        rows,
        stack([decomposition.estimate() for decomposition in decompositions]),
        magnitude=np.repeat(magnitudes, row_counts),
        has_structural_zeros=bool(residual_sd > FITTED_EXACTLY * magnitudes[0]),
        is_smooth=np.repeat(is_smooth, row_counts),
    )
