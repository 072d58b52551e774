"""One group reweighted to the other's covariates (DiNardo, Fortin and Lemieux 1996)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from svycausal.design.design import SurveyDesign
from svycausal.design.sample import Inputs, Sample
from svycausal.design.survey import Weights
from svycausal.display import plots
from svycausal.effects.balance.plots import love, overlap
from svycausal.effects.balance.products import unbalanced_products
from svycausal.effects.balance.table import BALANCED, Balance, pooled_balance, poor_balance
from svycausal.effects.entropy import EntropyModel
from svycausal.effects.estimands import Estimand
from svycausal.effects.extremes import require_overlap, uneven_weights
from svycausal.effects.measures import Measure
from svycausal.effects.propensity_stage import NOTABLE_LOSS, Comparison, DesignStage
from svycausal.effects.scores import PropensityScore, ScoreModel
from svycausal.effects.weights import FittedWeights
from svycausal.effects.wrong_model import wrong_score_model
from svycausal.errors import Notice, SvyCausalError, choose, warning
from svycausal.formula.terms import Terms
from svycausal.numerics.arrays import Array, effective_size
from svycausal.numerics.quantiles import Distribution
from svycausal.numerics.statistics import gaussian_kernel, silverman
from svycausal.results.facts import Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


OTHER_WAYS = "use the other group as reference=, or trim= in svy_dfl"
DENSITY_POINTS = 200
DENSITY_BINS = 2000


@dataclass(frozen=True, kw_only=True)
class Reweighter(Comparison):
    """The estimand's focal group supplies the covariates, and the other the outcomes."""

    is_entropy: bool

    @classmethod
    def of(
        cls, inputs: Inputs, design: SurveyDesign, reference: str, method: str, **options: Any
    ) -> Reweighter:
        is_entropy = choose("method", method, ("propensity", "entropy")) == "entropy"
        usual: dict[str, Any] = {"ps_weights": "weighted", "link": "logit", "trim": None}
        if is_entropy and (
            clash := [k for k in ("ps_weights", "link") if options.get(k, usual[k]) != usual[k]]
        ):
            raise SvyCausalError(f"method='entropy' does not go with {clash[0]}=. Leave one out.")
        estimand = Estimand.checked({"second": "ATT", "first": "ATC"}[reference])
        return cls.checked(
            inputs,
            design,
            estimand=estimand,
            measure=Measure("difference"),
            scores=None,
            adjust=False,
            variance="full",
            is_entropy=is_entropy,
            **(usual | options),
        )

    def model(self, trim: Literal["overlap"] | tuple[float, float] | None) -> ScoreModel:
        return (
            EntropyModel(self.estimand, trim, self.score_model, True, OTHER_WAYS)
            if self.is_entropy
            else self.score_model
        )

    def counterfactual(self, sample: Sample) -> Counterfactual:
        stage = replace(self, score_model=self.model(self.trim)).design_stage(sample)
        require_overlap(
            stage, "Merge sparse levels, drop the term, or use svy_dfl(trim='overlap')."
        )
        return Counterfactual(self, stage, stage.score)


@dataclass(frozen=True, eq=False)
class Counterfactual:
    options: Reweighter
    stage: DesignStage
    score: PropensityScore

    @property
    def group(self) -> int:
        """The one that is reweighted."""
        return 1 if self.stage.estimand.focal_group == 0 else 0

    def weights(self, replicate: Weights | None = None) -> FittedWeights:
        stage, score = self.stage, self.score if replicate is None else self.score.refit(replicate)
        survey = stage.sample.weights if replicate is None else replicate.survey
        own = survey * (stage.kept & stage.groups.masks[self.group])
        return score.group_weights(own, stage.estimand, self.group)

    def on_terms(self, terms: Terms) -> Counterfactual:
        """Reweighted for some of the covariates alone, among the rows that trimming kept."""
        sample = self.stage.sample
        kept = replace(sample, weights=sample.weights * self.stage.kept)
        return replace(
            self, score=self.options.model(None).fit(kept, sample.covariate_model(terms))
        )

    @cached_property
    def final(self) -> Array:
        return self.weights().values + self.stage.sample.weights * (
            self.stage.kept & self.stage.target
        )

    @cached_property
    def balance(self) -> Balance:
        return self.stage.balance(self.final)

    @cached_property
    def notices(self) -> list[Notice]:
        stage = self.stage
        products = unbalanced_products(stage.sample, self.final, stage.estimand.focal_group)
        return [
            *self.score.notices,
            *uneven_weights(
                stage, self.final, f"Drop the terms that give the group away, or {OTHER_WAYS}."
            ),
            *poor_balance(self.balance, "Add terms, or reweight by entropy. Check balance()."),
            *wrong_score_model(products),
            *self._trimming(),
        ]

    def _trimming(self) -> list[Notice]:
        stage, weights = self.stage, self.stage.sample.weights
        shares = {
            label: weights @ (members & ~stage.kept) / (weights @ members)
            for label, members in zip(stage.groups.labels, stage.groups.masks)
        }
        cause = "Trimming left out {shares}, so even the gap is that among the rest."
        lost = [f"{share:.1%} of the weight where {label}" for label, share in shares.items()]
        return [warning(cause, shares=lost)] if max(shares.values()) > NOTABLE_LOSS else []

    def describe(self) -> Facts:
        stage, labels = self.stage, self.stage.groups.labels
        score = ["entropy balancing" if self.options.is_entropy else self.score.description]
        score += stage.describe_trimming()
        return {
            "Reference": [
                f"{labels[self.group]}, reweighted to the covariates where {labels[1 - self.group]}"
            ],
            "Score": score,
        }


def plot_reweighting(
    kind: str, versions: Sequence[Counterfactual], samples: Sequence[Sample], ax: Axes | None
) -> Axes:
    """Draw "densities", "balance" or "overlap", from each imputation's reweighting and sample."""
    if kind == "densities":
        return _plot_densities(versions, samples, ax)
    if kind == "balance":
        return love(pooled_balance([each.balance for each in versions])._frame, BALANCED, ax)
    masks = np.hstack([each.stage.groups.masks for each in versions])
    scores, before, after = np.hstack(
        [(c.score.values, c.stage.sample.weights, c.final) for c in versions]
    )
    return overlap(scores, dict(zip(versions[0].stage.groups.labels, masks)), before, after, ax)


def _plot_densities(
    versions: Sequence[Counterfactual], samples: Sequence[Sample], ax: Axes | None
) -> Axes:
    """Kernel densities of the two groups and the counterfactual, with one bandwidth."""
    outcomes = [sample.single_outcome(False) for sample in samples]
    y, first = np.concatenate([outcome.values for outcome in outcomes]), versions[0]
    series = np.hstack(
        [
            [
                *(c.stage.sample.weights * (c.stage.kept & m) for m in c.stage.groups.masks),
                c.weights().values,
            ]
            for c in versions
        ]
    )
    whole = Distribution.of(y, series[0] + series[1])
    width = silverman(whole, min(map(effective_size, series)) / len(versions))
    if not width > 0:
        raise SvyCausalError(f"{outcomes[0].name} is constant, so it has no density.")
    grid = np.linspace(whole.quantile(0.005) - width, whole.quantile(0.995) + width, DENSITY_POINTS)
    edges = np.linspace(grid[0] - 5 * width, grid[-1] + 5 * width, DENSITY_BINS + 1)
    kernels = gaussian_kernel(
        grid[:, None] - (edges[1:] + edges[:-1]) / 2, max(width, edges[1] - edges[0])
    )
    labels = first.stage.groups.labels
    title = (
        f"The counterfactual is {labels[first.group]},\nwith the covariates where "
        f"{labels[1 - first.group]}"
    )
    ax = plots.canvas(ax, title, outcomes[0].name, "Density")
    for weights, label, colour, style in zip(
        series, (*labels, "counterfactual"), plots.COLOURS, plots.LINES
    ):
        shares = np.histogram(y, edges, weights=weights / weights.sum())[0]
        ax.plot(grid, kernels @ shares, color=colour, linestyle=style, label=label)
    plots.legend(ax)
    return ax
