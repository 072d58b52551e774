"""Jann's (2008) decomposition under selection: the gap among the selected, less Heckman's terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from svycausal.analysis.estimator import Fitted, Inferences
from svycausal.design.sample import Inputs, Sample
from svycausal.design.weights import Weights
from svycausal.errors import Notice, SvyCausalError, listing
from svycausal.formula.groups import Groups
from svycausal.methods.decomposition.linear import Decomposition, RegressionResponses, Responses
from svycausal.methods.decomposition.oaxaca_estimator import OaxacaDetails, OaxacaEstimator
from svycausal.methods.decomposition.result import MEANS, Component
from svycausal.methods.decomposition.rif import Response
from svycausal.methods.selection.equation import SelectionEquation, as_if_selected, with_values_of
from svycausal.methods.selection.steps import correct
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.statistics import DistributionalStatistic
from svycausal.numerics.two_step import TwoStep
from svycausal.results.facts import Varying


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrectedResponses(Responses):
    """The outcome less theta mills, in each group that has `steps`, by the group's position.

    Regressed within a group, that gives the two-step coefficients themselves.
    """

    steps: Mapping[int, TwoStep]

    def refit(self, weights: Weights) -> CorrectedResponses:
        steps = {
            group: each.refit(weights.refit(each.probit), weights.survey)
            for group, each in self.steps.items()
        }
        return replace(self, weights=weights, steps=steps)

    def responses(self, statistic: DistributionalStatistic | None) -> RegressionResponses:
        corrections = {
            group: Response(
                -each.theta * each.mills * (each.regression.weights != 0),
                (each.correction_influence,),
            )
            for group, each in self.steps.items()
        }
        outcome = Response(self.y)
        first, second = (outcome + corrections[k] if k in corrections else outcome for k in (0, 1))
        return RegressionResponses(first, second, sum(corrections.values(), outcome))


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectionDecomposition(Decomposition):
    """The usual parts of the corrected gap, and then the part that selection adds to it."""

    regressed: CorrectedResponses

    def _layout(self, statistic: str) -> dict[Component, Array]:
        rows = list(super()._layout(statistic).items())
        place = [component.part for component, _ in rows].index(MEANS[0])
        rows.insert(place, (Component("selection"), rows[0][1]))
        return dict(rows)

    def _reported_parts(
        self, means: list[Estimate], weights: Weights, coefficients: list[Estimate]
    ) -> dict[str, Estimate]:
        parts = self._parts(means, weights, coefficients)
        steps = self.regressed.steps
        in_one_column = np.eye(len(self.covariates.model.coding))[0]
        first, second = (
            (steps[group].mean_correction() if group in steps else Estimate.fixed(0))
            * in_one_column
            for group in (0, 1)
        )
        return parts | {
            "selection": first - second,
            "gap": parts["gap"] + first - second,
            MEANS[0]: parts[MEANS[0]] + first,
            MEANS[1]: parts[MEANS[1]] + second,
        }


@dataclass(frozen=True)
class SelectionEstimator:
    """The options of `svy_oaxaca(selection=)`."""

    inputs: Inputs
    oaxaca: OaxacaEstimator
    equation: SelectionEquation
    title: str = "Oaxaca-Blinder decomposition, corrected for selection"

    def fit(self, sample: Sample) -> Fitted:
        """Fit the two steps in each group, and decompose among the selected."""
        selected = self.equation.read(sample)
        is_selected = selected.values == 1
        groups = sample.groups
        for label, members in zip(groups.labels, groups.masks):
            if not is_selected[members].any():
                raise SvyCausalError(
                    f"Nobody who is left is selected where {label}, so there is no gap. Check the "
                    "subset and the missing values."
                )
        filled = as_if_selected(sample, is_selected, groups.masks)
        among_selected = replace(
            filled,
            weights=sample.weights * is_selected,
            compared=replace(groups, masks=tuple(mask & is_selected for mask in groups.masks)),
        )
        prepared = self.oaxaca.prepare(among_selected)
        outcome = filled.single_outcome()
        x = prepared.covariates.model
        to_correct = [
            k for k in self._groups_to_correct(groups) if not is_selected[groups.masks[k]].all()
        ]
        corrected = {}
        if to_correct:
            in_probits = np.any([groups.masks[k] for k in to_correct], axis=0)
            source = np.where(in_probits, np.arange(len(sample)), in_probits.argmax())
            terms = self.equation.terms
            z = with_values_of(sample, terms.variables, source).covariate_model(terms)
            for k in to_correct:
                members, label = groups.masks[k], groups.labels[k]
                corrected[k] = correct(
                    sample, x, outcome.values, z, selected.values, members, label
                )
        responses = CorrectedResponses(
            options=self.oaxaca,
            y=outcome.values,
            weights=among_selected.full_weights,
            group_masks={},
            counterfactual=None,
            reweighted=None,
            steps={k: each.steps for k, each in corrected.items()},
        )
        decomposition = SelectionDecomposition.solve(prepared.covariates, responses, None)
        fitted = self.oaxaca.fitted(among_selected, prepared, outcome, [decomposition])
        # The probits go beside the rows, for the test of their strength alone.
        probits = {
            groups.labels[k]: each.probit._replace(is_smooth=False) for k, each in corrected.items()
        }

        def finish(inferences: Inferences) -> tuple[Inferences, Sequence[Notice]]:
            notices = [
                notice
                for label in probits
                for notice in self.equation.weakness(inferences[label], f" where {label}")
            ]
            return {k: each for k, each in inferences.items() if k not in probits}, notices

        refit = fitted.refit
        assert refit is not None and isinstance(fitted.details, OaxacaDetails)
        lone = [
            f"selection where {label}"
            for label, members in zip(groups.labels, among_selected.groups.masks)
            if sample.is_one_unit(members)
        ]
        clauses = [
            f"a probit for {selected.name}",
            selected.coding,
            self.equation.describe(),
            *(self._describe_group(groups, k, is_selected, responses.steps) for k in (0, 1)),
        ]
        return replace(
            fitted,
            sample=filled,
            estimates={**fitted.estimates, **probits},
            refit=lambda weights: {**refit(weights), **probits},
            lone=list(
                dict.fromkeys([*lone, *(x for each in corrected.values() for x in each.lone)])
            ),
            notices=[*fitted.notices, *(x for each in corrected.values() for x in each.notices)],
            finish=finish,
            details=replace(fitted.details, corrections=clauses),
        )

    def _groups_to_correct(self, groups: Groups) -> list[int]:
        if self.inputs.corrected_level is None:
            return [0, 1]
        code = groups.factor.find(self.inputs.corrected_level)
        if code is None:
            raise SvyCausalError(
                f"selected={self.inputs.corrected_level!r} names no group. It is the level of "
                f"{groups.name} to correct: {listing(groups.levels)}."
            )
        return [groups.levels.index(groups.factor.labels[code])]

    def _describe_group(
        self, groups: Groups, group: int, is_selected: Array, steps: Mapping[int, TwoStep]
    ) -> str:
        """Say how many of a group are selected, and whether it was corrected."""
        own = is_selected[groups.masks[group]]
        place = f"where {groups.labels[group]}"
        if own.all():
            return f"{place}, everyone is selected, so there is no correction"
        counts = f"{own.sum():,} selected and {np.count_nonzero(~own):,} not"
        if group not in steps:
            return Varying(f"{place}, {counts}, not corrected", f"not corrected {place}")
        errors = f"rho = {steps[group].rho:.3f}, sigma = {steps[group].sigma:.4g}"
        return Varying(f"{place}, {counts}, {errors}", f"corrected {place}")
