"""The Oaxaca-Blinder estimator: a decomposition for each statistic, with its rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from svycausal.analysis.checks import codings, lone_levels
from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.design.sample import Inputs, Sample
from svycausal.design.survey import Weights
from svycausal.errors import Notice
from svycausal.formula.groups import Groups
from svycausal.formula.model import INTERCEPT
from svycausal.formula.outcomes import Outcome
from svycausal.inference.inference import Row
from svycausal.methods.decomposition.counterfactual import Counterfactual, Reweighter
from svycausal.methods.decomposition.linear import Algebra, Decomposition, Responses
from svycausal.methods.decomposition.model import Covariates
from svycausal.methods.decomposition.result import Component, Decomposed
from svycausal.methods.decomposition.rif import distribution_notices, long_tails
from svycausal.numerics.estimate import Estimate, stack

FITTED_EXACTLY = 1e-10  # residuals, against the outcome


@dataclass(frozen=True, eq=False, kw_only=True)
class OaxacaDetails(Decomposed):
    groups: Groups
    options: OaxacaEstimator
    has_factors: bool


class Composition(NamedTuple):
    """The groups' covariates, and any reweighting of one group to the other's."""

    covariates: Covariates
    counterfactual: Counterfactual | None


@dataclass(frozen=True, kw_only=True)
class OaxacaEstimator(Algebra):
    inputs: Inputs
    blocks: dict[str, str]
    normalize: bool
    reweighter: Reweighter | None
    title: str = "Oaxaca-Blinder decomposition"

    def prepare(self, sample: Sample) -> Composition:
        return Composition(
            Covariates.of(sample, self.blocks, centred=self.normalize),
            self.reweighter.counterfactual(sample) if self.reweighter else None,
        )

    def fit(self, sample: Sample, prepared: Composition) -> Fitted:
        covariates, counterfactual = prepared
        outcome = sample.single_outcome(False if self.statistics else None)
        regressed = Responses.of(sample, outcome, self, counterfactual)
        solved = [
            Decomposition.solve(covariates, regressed, each) for each in self.statistics or [None]
        ]
        components = [component for each in solved for component in each.columns]
        rows, notices = self._rows(covariates, outcome, components)
        scatter = max(fit.weights @ fit.residuals**2 for fit in solved[0].fits) ** 0.5
        sizes = np.array(
            [
                np.abs(each.fits[0].y).max() if each.statistic else outcome.magnitude
                for each in solved
            ]
        )
        has_scatter, counts = (
            bool(scatter > FITTED_EXACTLY * sizes[0]),
            [len(each.columns) for each in solved],
        )
        is_smooth = np.repeat([each.is_smooth for each in solved], counts)

        def labelled(estimates: list[Estimate]) -> Estimates:
            return {
                MAIN: Labelled(rows, stack(estimates), sizes.repeat(counts), has_scatter, is_smooth)
            }

        def refit(weights: Weights) -> Estimates:
            again = regressed.refit(weights)
            return labelled([each.refit(again) for each in solved])

        notices += distribution_notices(regressed.groups, self.statistics)
        notices += long_tails(regressed.distributions, self.statistics)
        return Fitted(
            sample=sample,
            estimates=labelled([each.estimate() for each in solved]),
            refit=refit if is_smooth.any() else None,
            notices=[
                *covariates.notices,
                *solved[0].notices,
                *notices,
                *(counterfactual.notices if counterfactual else ()),
            ],
            codings=codings(
                sample, [outcome], sample.formula.covariates if not self.normalize else None
            ),
            conditional=self.paper,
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
        """A level with one row or PSU in a group leaves its block's rows without a variance."""
        sample, levels = covariates.sample, covariates.model.levels
        found = [
            lone_levels(sample, covariates.model, mask, f" where {label}")
            for label, mask in zip(sample.groups.labels, sample.groups.masks)
        ]
        terms = levels.terms_of(np.any([mask for mask, _ in found], axis=0))
        affected = {
            *(self.blocks[term] for term in terms),
            *levels.named(np.isin(levels.terms, terms)),
        }
        is_pooled = not self.threefold and self.reference in ("pooled", "omega", "all")
        rows = []
        for component in components:
            rests = bool(affected) and (
                component.block in affected or component.block.endswith(INTERCEPT)
            )
            unknown = rests and not (is_pooled and component.part == "explained")
            rows.append(
                component.row(
                    sample.groups.labels,
                    "zero" if outcome.is_constant else "unmeasured" if unknown else "measured",
                )
            )
        return rows, [notice for _, notices in found for notice in notices]
