"""The algebra of the Oaxaca-Blinder decomposition."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from typing_extensions import Self

from svycausal.design.sample import Sample
from svycausal.design.weights import Weights
from svycausal.effects.weights import FittedWeights
from svycausal.errors import Notice, warning
from svycausal.formula.model import INTERCEPT
from svycausal.formula.outcomes import Outcome
from svycausal.methods.decomposition.counterfactual import Counterfactual
from svycausal.methods.decomposition.model import Covariates
from svycausal.methods.decomposition.result import MEANS, Component
from svycausal.methods.decomposition.rif import Response, Values, WeightedDistribution
from svycausal.methods.regression.predict import offset_of
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, stack
from svycausal.numerics.families import Family
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.numerics.statistics import DistributionalStatistic

ARBITRARY = 1e-7  # how far a part moves with coefficients that fit equally well
_WITHOUT_INTERCEPT = ("explained", "endowments", "interaction", "reweighting_error")
POOLED_REFERENCES = ("pooled", "omega", "all")


class RegressionResponses(NamedTuple):
    """What each of a decomposition's regressions has on its left-hand side."""

    first: Response
    second: Response
    reference: Response  # for a pooled or reweighted regression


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
    family: Family


@dataclass(frozen=True, eq=False, kw_only=True)
class Responses:
    """The outcome under one set of weights."""

    options: Algebra
    y: Array
    weights: Weights
    group_masks: dict[Values, Array]  # every group's values and its rows, if RIFs are needed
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
        """Take the outcome under the full sample's weights. The compared groups come first."""
        group_masks = {}
        if options.statistics:
            groups = sample.groups
            masks = dict(zip(groups.labels, groups.masks))
            for code, level in enumerate(groups.factor.labels):
                masks.setdefault(f"{groups.name} = {level}", groups.factor.codes == code)
            for label, mask in masks.items():
                group_masks[Values.of(label, outcome.values, mask)] = mask
        return cls(
            options=options,
            y=outcome.values,
            weights=sample.full_weights,
            group_masks=group_masks,
            counterfactual=counterfactual,
            reweighted=counterfactual.weights() if counterfactual else None,
        )

    def refit(self, weights: Weights) -> Responses:
        """Return the same outcome under a replicate's weights, with any reweighting redone."""
        reweighted = self.counterfactual.weights(weights) if self.counterfactual else None
        return replace(self, weights=weights, reweighted=reweighted)

    @cached_property
    def groups(self) -> list[WeightedDistribution]:
        """The outcome's distribution in each group. It is empty unless RIFs are needed."""
        return [
            WeightedDistribution(values, self.weights.survey * mask, self.options.bandwidth)
            for values, mask in self.group_masks.items()
        ]

    @property
    def distributions(self) -> list[WeightedDistribution]:
        """The groups' distributions, and last any reweighted one."""
        if not self.groups or self.counterfactual is None or self.reweighted is None:
            return self.groups
        source = self.groups[self.counterfactual.group]
        return [*self.groups, replace(source, weights=self.reweighted.values)]

    def responses(self, statistic: DistributionalStatistic | None) -> RegressionResponses:
        """Return the statistic's RIFs for each regression, or the outcome if there is none."""
        if statistic is None:
            outcome = Response(self.y)
            return RegressionResponses(outcome, outcome, outcome)
        first, second, *others = (group.response(statistic) for group in self.groups)
        if self.counterfactual is None or self.reweighted is None:
            # A group's RIFs are zero outside it, so the sum gives each row its group's RIF.
            return RegressionResponses(first, second, sum(others, first + second))
        return RegressionResponses(first, second, self.distributions[-1].response(statistic))


@dataclass(frozen=True, eq=False, kw_only=True)
class Decomposition:
    """The decomposition of the gap in the mean, or in one other statistic.

    `fits` are the two groups' regressions, and any pooled or reweighted one. `columns` gives,
    for each reported row, the mask of the model's columns over which it sums a part.
    """

    covariates: Covariates
    regressed: Responses
    statistic: DistributionalStatistic | None
    responses: RegressionResponses
    fits: list[Fit]
    columns: dict[Component, Array]

    @classmethod
    def solve(
        cls, covariates: Covariates, regressed: Responses, statistic: DistributionalStatistic | None
    ) -> Self:
        """Fit the regressions, and choose the rows to report."""
        sample = covariates.sample
        options = regressed.options
        responses = regressed.responses(statistic)
        offset = offset_of(sample.formula.covariates, sample.values)
        fit = partial(fit_glm, family=options.family, offset=offset, allowed=covariates.allowed)
        fits = [
            fit(covariates.model.matrix, response.values, sample.weights * mask, gram=gram)
            for response, mask, gram in zip(responses, sample.groups.masks, covariates.grams)
        ]
        y = responses.reference.values
        if regressed.reweighted is not None:
            fits.append(fit(covariates.model.matrix, y, regressed.reweighted.values))
        elif not options.threefold and options.reference in POOLED_REFERENCES:
            matrix, _, allowed = covariates.reference_rows(str(options.reference))
            gram = covariates.pooled_gram(str(options.reference))
            fits.append(fit(matrix, y, sample.weights, allowed=allowed, gram=gram))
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
        """Whether replicates refit it.

        A quantile is not smooth in the weights, so replicates take its influence.
        """
        return self.statistic is None or self.statistic.rif is not None

    @property
    def notices(self) -> list[Notice]:
        """A warning for each group whose regression cannot estimate every coefficient."""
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

    @property
    def unshared_parts(self) -> list[str]:
        """The parts whose total cannot be shared among the terms."""
        return []

    def unstable_shares(self, values: Array) -> list[Notice]:
        return []

    def _means(self) -> list[Estimate]:
        """Return the columns' means in each group, and in any reweighted one."""
        covariates = self.covariates
        if self.options.paper:
            return [Estimate.fixed(group_mean.value) for group_mean in covariates.means]
        if self.fits[0].is_refit:
            means = covariates.group_means(self.regressed.weights)
        else:
            means = covariates.means
        reweighted = self.regressed.reweighted
        if reweighted is None:
            return means
        return [*means, mean(reweighted.values, covariates.model.levels.matrix)]

    def estimate(self) -> Estimate:
        """Return the reported rows, each of which is one part summed over some columns."""
        covariates = self.covariates
        means = self._means()
        weights = covariates.sample.full_weights if self.options.paper else self.regressed.weights
        coefficients = [
            response.coefficients(fit) for response, fit in zip(self.responses, self.fits)
        ]
        parts = self._reported_parts(means, weights, coefficients)
        # parts x columns x reported rows: 1 where the row includes that column of that part
        included = np.zeros((len(parts), len(covariates.model.coding), len(self.columns)))
        for row, (component, columns) in enumerate(self.columns.items()):
            included[list(parts).index(component.part), :, row] = columns
        estimate = stack(list(parts.values())) @ np.vstack(list(included))
        reweighted = self.regressed.reweighted
        if reweighted is None or self.fits[0].is_refit:
            return estimate
        # The reweighted group's means and coefficients come last, and rest on estimated weights.
        return reweighted.add_weight_influence(estimate, [means[-1], coefficients[-1]])

    def refit(self, regressed: Responses) -> Estimate:
        """Return the reported rows under a replicate's weights, or zeros if they are not smooth."""
        if not self.is_smooth:
            return Estimate.fixed(np.zeros(len(self.columns)))
        responses = regressed.responses(self.statistic)
        weights = regressed.weights
        fits = []
        for k, (fit, response) in enumerate(zip(self.fits, responses)):
            if k == 2 and regressed.reweighted is not None:
                fits.append(replace(fit, y=response.values).refit(regressed.reweighted.values))
            elif response.values is fit.y:
                fits.append(weights.refit(fit))
            else:  # the response itself moves with the weights, as a RIF does
                fits.append(replace(fit, y=response.values).refit(weights.survey))
        return replace(self, regressed=regressed, responses=responses, fits=fits).estimate()

    def _reported_parts(
        self, means: list[Estimate], weights: Weights, coefficients: list[Estimate]
    ) -> dict[str, Estimate]:
        """Return the parts to report, which in a linear model are those of the index."""
        return self._parts(means, weights, coefficients)

    def _reference(
        self, weights: Weights, b1: Estimate, b2: Estimate, *pooled: Estimate
    ) -> Estimate:
        """Return the reference coefficients: any pooled fit's, or else a mixture of the groups'."""
        if pooled:
            return pooled[0]
        share = self._share_of_first(weights)
        return b1 * share + b2 * (1 - share)

    def _parts(
        self, means: list[Estimate], weights: Weights, coefficients: list[Estimate]
    ) -> dict[str, Estimate]:
        """Return each part, column by column, with a column for every level of a factor.

        x1, x2 and b1, b2 are the two groups' means and coefficients. xc and bc are those of the
        reweighted (counterfactual) group, and b is the reference coefficients.
        """
        model = self.covariates.model
        options = self.options
        x1, x2, *reweighted = means
        b1, b2, *third_fit = (b[: len(model.names)] @ model.coding.T for b in coefficients)
        parts = {"gap": x1 * b1 - x2 * b2}
        if reweighted and options.reference == "second":
            xc, bc = reweighted[0], third_fit[0]
            parts |= {
                "explained": (xc - x2) * b2,
                "specification_error": xc * (bc - b2),
                "unexplained": x1 * (b1 - bc),
                "reweighting_error": (x1 - xc) * bc,
            }
        elif reweighted:
            xc, bc = reweighted[0], third_fit[0]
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
            b = self._reference(weights, b1, b2, *third_fit)
            advantage = x1 * (b1 - b)
            disadvantage = x2 * (b - b2)
            parts |= {"explained": (x1 - x2) * b, "unexplained": advantage + disadvantage}
            if options.split:
                parts |= {"unexplained_first": advantage, "unexplained_second": disadvantage}
        return parts | dict(zip(MEANS, (x1 * b1, x2 * b2)))

    def _share_of_first(self, weights: Weights) -> Estimate | Array | float:
        """Return s in the reference coefficients b = s b1 + (1 - s) b2."""
        reference = self.options.reference
        if not isinstance(reference, str):
            return reference
        if reference != "cotton":
            return {"first": 1, "second": 0}.get(reference, 0.5)
        share = weights.mean(self.covariates.sample.groups.first, self.covariates.compared_rows)
        return share.value if self.options.paper else share

    def _layout(self, statistic: str) -> dict[Component, Array]:
        """Return the rows to report, each with its mask of columns: the totals, then the detail.

        Rows that the data cannot tell apart are reported as one. Such a total is refused.
        """
        coding = self.covariates.model.coding
        moves = self._arbitrary_moves()
        details = self._detail_columns()
        layout = {
            Component(part, "", statistic): np.ones(len(coding), dtype=bool) for part in moves
        }
        for part, move in moves.items():
            if abs(move.sum()) > ARBITRARY:
                self.covariates.refuse_unidentified((np.abs(move) > ARBITRARY) @ (coding != 0))
            if part == "gap" or part in MEANS:
                continue
            rows = dict(details)
            if part in _WITHOUT_INTERCEPT:
                del rows[INTERCEPT]
            tangled = [label for label, columns in rows.items() if abs(move @ columns) > ARBITRARY]
            if tangled:
                merged = np.any([rows.pop(label) for label in tangled], axis=0)
                rows[" + ".join(tangled)] = merged
            for label, columns in rows.items():
                layout[Component(part, label, statistic)] = columns
        return layout

    def _detail_columns(self) -> dict[str, Array]:
        """Return the mask of columns for each block or level of the detail, the intercept last."""
        model = self.covariates.model
        if self.options.by_level:
            labels = list(model.levels.names)
            shown = [label for label, coded in zip(labels, model.coding) if coded.any()]
        else:
            labels = [self.covariates.blocks.get(term, term) for term in model.levels.terms]
            shown = labels
        intercept_last = dict.fromkeys([*shown[1:], INTERCEPT])
        return {label: np.array(labels) == label for label in intercept_last}

    def _arbitrary_moves(self) -> dict[str, Array]:
        """Return how the parts change along a direction in which coefficients fit equally well."""
        rng = np.random.default_rng(0)
        directions = []
        for fit in self.fits:
            null_space = fit.rank.null
            sizes = np.abs(null_space.T * fit.rank.lengths).max(axis=1, initial=0)
            mixture = rng.uniform(1, 2, len(sizes)) / sizes
            directions.append(Estimate.fixed(null_space @ mixture))
        parts = self._parts(self._means(), self.covariates.sample.full_weights, directions)
        return {part: estimate.value for part, estimate in parts.items()}
