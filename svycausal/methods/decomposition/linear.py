"""The algebra of the Oaxaca-Blinder decomposition."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from svycausal.design.sample import Sample
from svycausal.design.survey import Weights
from svycausal.effects.weights import FittedWeights
from svycausal.errors import Notice, warning
from svycausal.formula.model import INTERCEPT
from svycausal.formula.outcomes import Outcome
from svycausal.methods.decomposition.counterfactual import Counterfactual
from svycausal.methods.decomposition.model import Covariates
from svycausal.methods.decomposition.result import MEANS, Component
from svycausal.methods.decomposition.rif import Response, Values, WeightedDistribution
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, stack
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.numerics.statistics import DistributionalStatistic

ARBITRARY = 1e-7  # how far a part moves with coefficients that fit equally well
_WITHOUT_INTERCEPT = ("explained", "endowments", "interaction", "reweighting_error")


@dataclass(frozen=True, kw_only=True)
class Algebra:
    """The options that say which parts to make, and of what."""

    statistics: tuple[DistributionalStatistic, ...]
    threefold: bool
    reference: str | float
    by_level: bool
    split: bool
    reverse: bool
    bandwidth: float | None
    paper: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Responses:
    """The outcome under one set of weights. `values` has every group's, if RIFs are needed."""

    options: Algebra
    y: Array
    weights: Array
    values: dict[Values, Array]  # with the mask of its rows
    counterfactual: Counterfactual | None
    reweighted: FittedWeights | None

    @classmethod
    def of(
        cls,
        sample: Sample,
        outcome: Outcome,
        options: Algebra,
        counterfactual: Counterfactual | None,
    ) -> Responses:
        groups, values = sample.groups, {}
        masks = dict(zip(groups.labels, groups.masks))
        for code, level in enumerate(groups.factor.labels if options.statistics else ()):
            masks.setdefault(f"{groups.name} = {level}", groups.factor.codes == code)
        for label, mask in masks.items() if options.statistics else ():
            values[Values.of(label, outcome.values, mask)] = mask
        return cls(
            options=options,
            y=outcome.values,
            weights=sample.weights,
            values=values,
            counterfactual=counterfactual,
            reweighted=counterfactual.weights() if counterfactual else None,
        )

    def refit(self, weights: Weights) -> Responses:
        reweighted = self.counterfactual.weights(weights) if self.counterfactual else None
        return replace(self, weights=weights.survey, reweighted=reweighted)

    @cached_property
    def groups(self) -> list[WeightedDistribution]:
        return [
            WeightedDistribution(own, self.weights * mask, self.options.bandwidth)
            for own, mask in self.values.items()
        ]

    @property
    def distributions(self) -> list[WeightedDistribution]:
        """The groups', and last any reweighted one."""
        if not self.groups or self.counterfactual is None or self.reweighted is None:
            return self.groups
        source = self.groups[self.counterfactual.group]
        return [*self.groups, replace(source, weights=self.reweighted.values)]

    def responses(self, statistic: DistributionalStatistic | None) -> list[Response]:
        """For the two groups' regressions, and for a pooled or reweighted one."""
        if statistic is None:
            return [Response(self.y)] * 3
        first, second, *others = (group.response(statistic) for group in self.groups)
        if self.counterfactual is None or self.reweighted is None:
            return [first, second, sum(others, first + second)]
        return [first, second, self.distributions[-1].response(statistic)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Decomposition:
    """`fits` are the two groups', and any pooled or reweighted one. A row sums some `columns`."""

    covariates: Covariates
    regressed: Responses
    statistic: DistributionalStatistic | None
    responses: list[Response]
    fits: list[Fit]
    columns: dict[Component, Array]

    @classmethod
    def solve(
        cls, covariates: Covariates, regressed: Responses, statistic: DistributionalStatistic | None
    ) -> Decomposition:
        sample, options, responses = (
            covariates.sample,
            regressed.options,
            regressed.responses(statistic),
        )
        fit = partial(fit_glm, covariates.model.matrix, allowed=covariates.allowed)
        each = zip(responses, sample.groups.masks, covariates.grams)
        fits = [fit(y.values, sample.weights * mask, gram=gram) for y, mask, gram in each]
        if regressed.reweighted is not None:
            fits.append(fit(responses[2].values, regressed.reweighted.values))
        elif not options.threefold and options.reference in ("pooled", "omega", "all"):
            matrix, _, allowed = covariates.reference_rows(str(options.reference))
            gram = covariates.pooled_gram(str(options.reference))
            fits.append(
                fit_glm(matrix, responses[2].values, sample.weights, allowed=allowed, gram=gram)
            )
        solved = cls(
            covariates=covariates,
            regressed=regressed,
            statistic=statistic,
            responses=responses,
            fits=fits,
            columns={},
        )
        return replace(solved, columns=solved._layout(statistic.name if statistic else ""))

    @property
    def options(self) -> Algebra:
        return self.regressed.options

    @property
    def is_smooth(self) -> bool:
        """A quantile is not smooth in the weights, so replicates take its influence."""
        return self.statistic is None or self.statistic.rif is not None

    @property
    def notices(self) -> list[Notice]:
        return [
            warning(
                "Where {label}, {terms} lacks a level or is constant. Any parts that cannot be "
                "told apart share a row.",
                label=label,
                terms=self.covariates.model.terms_of(fit.rank.dependent),
            )
            for fit, label in zip(self.fits, self.covariates.sample.groups.labels)
            if fit.rank.null.size
        ]

    def _means(self) -> list[Estimate]:
        """Of the columns in each group, and in any reweighted one."""
        covariates, reweighted = self.covariates, self.regressed.reweighted
        if self.options.paper:
            return [Estimate.fixed(each.value) for each in covariates.means]
        means = (
            covariates.group_means(self.regressed.weights)
            if self.fits[0].is_refit
            else covariates.means
        )
        return (
            means
            if reweighted is None
            else [*means, mean(reweighted.values, covariates.model.levels.matrix)]
        )

    def estimate(self) -> Estimate:
        covariates, reweighted, means = self.covariates, self.regressed.reweighted, self._means()
        weights = covariates.sample.weights if self.options.paper else self.regressed.weights
        coefficients = [y.coefficients(fit) for y, fit in zip(self.responses, self.fits)]
        parts = self._parts(means, weights, coefficients)
        sums = np.zeros((len(parts), len(covariates.model.coding), len(self.columns)))
        for k, (component, columns) in enumerate(self.columns.items()):
            sums[list(parts).index(component.part), :, k] = columns
        estimate = stack(list(parts.values())) @ np.vstack(list(sums))
        if reweighted is None or self.fits[0].is_refit:
            return estimate
        return reweighted.add_weight_influence(estimate, [means[2], coefficients[2]])

    def refit(self, regressed: Responses) -> Estimate:
        if not self.is_smooth:
            return Estimate.fixed(np.zeros(len(self.columns)))
        responses, third = regressed.responses(self.statistic), regressed.reweighted
        weights = [
            regressed.weights,
            regressed.weights,
            regressed.weights if third is None else third.values,
        ]
        fits = [
            replace(fit, y=y.values).refit(w) for fit, y, w in zip(self.fits, responses, weights)
        ]
        return replace(self, regressed=regressed, responses=responses, fits=fits).estimate()

    def _parts(
        self, means: list[Estimate], weights: Array, coefficients: list[Estimate]
    ) -> dict[str, Estimate]:
        """Each part, column by column, with a column for every level of a factor."""
        model, options = self.covariates.model, self.options
        x1, x2, *reweighted = means
        b1, b2, *pooled = (b[: len(model.names)] @ model.coding.T for b in coefficients)
        parts = {"gap": x1 * b1 - x2 * b2}
        if reweighted and options.reference == "second":
            (xc,), (bc,) = reweighted, pooled
            parts |= {
                "explained": (xc - x2) * b2,
                "specification_error": xc * (bc - b2),
                "unexplained": x1 * (b1 - bc),
                "reweighting_error": (x1 - xc) * bc,
            }
        elif reweighted:
            (xc,), (bc,) = reweighted, pooled
            parts |= {
                "explained": (x1 - xc) * b1,
                "specification_error": xc * (b1 - bc),
                "unexplained": x2 * (bc - b2),
                "reweighting_error": (xc - x2) * bc,
            }
        elif options.threefold and options.reverse:
            parts |= {
                "endowments": (x1 - x2) * b1,
                "coefficients": x1 * (b1 - b2),
                "interaction": (x2 - x1) * (b1 - b2),
            }
        elif options.threefold:
            parts |= {
                "endowments": (x1 - x2) * b2,
                "coefficients": x2 * (b1 - b2),
                "interaction": (x1 - x2) * (b1 - b2),
            }
        else:
            share = self._share_of_first(weights)
            b = pooled[0] if pooled else b1 * share + b2 * (1 - share)
            above, below = x1 * (b1 - b), x2 * (b - b2)
            parts |= {"explained": (x1 - x2) * b, "unexplained": above + below}
            if options.split:
                parts |= {"unexplained_first": above, "unexplained_second": below}
        return parts | dict(zip(MEANS, (x1 * b1, x2 * b2)))

    def _share_of_first(self, weights: Array) -> Estimate | Array | float:
        reference = self.options.reference
        if not isinstance(reference, str):
            return reference
        if reference != "cotton":
            return {"first": 1, "second": 0}.get(reference, 0.5)
        share = mean(weights, self.covariates.sample.groups.first * 1.0)
        return share.value if self.options.paper else share

    def _layout(self, statistic: str) -> dict[Component, Array]:
        """The rows to report. Those that the data cannot tell apart are reported as one."""
        model, moves = self.covariates.model, self._arbitrary_moves()
        labels = (
            model.levels.names
            if self.options.by_level
            else [self.covariates.blocks.get(t, t) for t in model.levels.terms]
        )
        shown = [
            label
            for label, coded in zip(labels, model.coding)
            if coded.any() or not self.options.by_level
        ]
        details = {
            label: np.array(labels) == label for label in dict.fromkeys([*shown[1:], INTERCEPT])
        }
        layout = {
            Component(part, "", statistic): np.ones(len(labels), dtype=bool) for part in moves
        }
        for part, move in moves.items():
            if abs(move.sum()) > ARBITRARY:
                self.covariates.refuse_unidentified(
                    (np.abs(move) > ARBITRARY) @ (model.coding != 0)
                )
            if part == "gap" or part in MEANS:
                continue
            own = {
                k: v for k, v in details.items() if k != INTERCEPT or part not in _WITHOUT_INTERCEPT
            }
            if tangled := [
                label for label, columns in own.items() if abs(move @ columns) > ARBITRARY
            ]:
                own[" + ".join(tangled)] = np.any([own.pop(label) for label in tangled], axis=0)
            layout |= {Component(part, label, statistic): columns for label, columns in own.items()}
        return layout

    def _arbitrary_moves(self) -> dict[str, Array]:
        """How the parts change along a direction in which the coefficients fit equally well."""
        rng, moves = np.random.default_rng(0), []
        for fit in self.fits:
            sizes = np.abs(fit.rank.null.T * fit.rank.lengths).max(axis=1, initial=0)
            moves.append(Estimate.fixed(fit.rank.null @ (rng.uniform(1, 2, len(sizes)) / sizes)))
        parts = self._parts(self._means(), self.covariates.sample.weights, moves)
        return {part: estimate.value for part, estimate in parts.items()}
