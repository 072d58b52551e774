"""Zanutto's estimator: the sum over subclasses of share times gap."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from svycausal.analysis.estimator import Estimates, Fitted, Inferences, Labelled
from svycausal.design.sample import Sample
from svycausal.effects.balance.products import Imbalance
from svycausal.effects.balance.table import Balance, in_full
from svycausal.effects.propensity_stage import Comparison, DesignStage, Reweighted
from svycausal.errors import Notice, note
from svycausal.formula.terms import Terms, term_label
from svycausal.inference.inference import Row, propagate
from svycausal.methods.subclass.balance_tests import BalanceTests
from svycausal.methods.subclass.subclasses import Subclasses, form_subclasses
from svycausal.methods.subclass.within import through_score, within_subclasses
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, totals_by

GAPS, WITHIN = "gaps", "within"


@dataclass(frozen=True, eq=False, kw_only=True)
class Subclassified(Reweighted):
    subclasses: Subclasses
    tests: BalanceTests

    def full_balance(self, extra: Terms) -> Balance:
        """Return the balance with the design-based tests."""
        tested = replace(self.balance, _frame=self.balance._frame.join(self.tests.frame))
        return in_full(tested, self.sample, extra)


@dataclass(frozen=True, eq=False, kw_only=True)
class Subclassification:
    """The subclasses and their `shares` of the target, made without seeing an outcome."""

    stage: DesignStage
    subclasses: Subclasses
    shares: Estimate
    final: Array
    tests: BalanceTests
    balance: Balance
    imbalances: list[Imbalance]
    notices: Sequence[Notice]


@dataclass(frozen=True, kw_only=True)
class SubclassEstimator(Comparison):
    subclasses: int | tuple[float, ...]
    adjusts_unbalanced: bool

    @property
    def title(self) -> str:
        return self.titled("Propensity score subclassification")

    def prepare(self, sample: Sample) -> Subclassification:
        stage = self.design_stage(sample)
        subclasses, notices = form_subclasses(stage, self.subclasses)
        sizes = totals_by(subclasses.codes, len(subclasses), subclasses.weights * stage.target)
        shares = (sizes / sizes.sum()).along("subclass")
        factors = sizes.value / [subclasses.sizes(mask) for mask in stage.groups.masks]
        final = subclasses.weights * factors[stage.groups.codes, subclasses.codes]
        return Subclassification(
            stage=stage,
            subclasses=subclasses,
            shares=shares,
            final=final,
            tests=BalanceTests(stage, subclasses, shares.value),
            balance=stage.balance(final),
            imbalances=stage.unbalanced_products(final),
            notices=notices,
        )

    def fit(self, sample: Sample, prepared: Subclassification) -> Fitted:
        stage = prepared.stage
        subclasses, shares = prepared.subclasses, prepared.shares
        final = prepared.final
        tests = prepared.tests
        notices = list(prepared.notices)
        adjustment = self.adjustment
        if self.adjusts_unbalanced:
            failing = tuple(t for t in adjustment.terms if term_label(t) in tests.failing_terms)
            adjustment = replace(adjustment, terms=failing)
        details = Subclassified(
            sample=sample,
            stage=stage,
            final=final,
            effects=self.measure.effects(sample, final),
            balance=prepared.balance,
            imbalances=prepared.imbalances,
            adjustment=adjustment,
            represented=stage.kept,
            columns={"subclass": subclasses.codes + 1},
            subclasses=subclasses,
            tests=tests,
        )
        if not stage.has_outcome:
            return details.fitted(details.effects.labelled(None), notices=notices)

        model, outcomes = (
            stage.outcome_model(adjustment),
            [y.values for y in details.effects.columns],
        )
        regress = partial(within_subclasses, stage, subclasses, model.matrix, outcomes)
        within = regress(
            sample.weights, corrects_leverage=bool(adjustment.terms) and not self.paper
        )
        if within.aliased.any():
            cause = "Dropped in a subclass where constant or collinear: {columns}."
            notices.append(note(cause, columns=model.named(within.aliased)))
        if not self.paper:
            means = (shares * within.means).sum("subclass")
            means = means.plus_influence(through_score(stage, subclasses, final, within.residuals))
            return details.fitted(_estimates(details, means, within.means), notices=notices)

        def with_fixed_shares(within: Estimate) -> Estimates:
            means = (Estimate.fixed(shares.value).along("subclass") * within).sum("subclass")
            cells = Labelled([Row("", tested=False)] * len(within), within)
            return {**_estimates(details, means, within), WITHIN: cells}

        return details.fitted(
            with_fixed_shares(within.means),
            notices=notices,
            refit=lambda weights: with_fixed_shares(regress(weights.survey).means),
            finish=partial(
                _zanuttos_variance, with_fixed_shares, within.means, bool(adjustment.terms)
            ),
        )


def _estimates(details: Subclassified, means: Estimate, within: Estimate) -> Estimates:
    """The effects and means, and each subclass's gap."""
    stage, subclasses = details.stage, details.subclasses
    measurable = np.min([subclasses.counts(mask) for mask in stage.groups.masks], axis=0) > 1
    rows = [
        Row(str(k + 1), term=outcome.name, variance="measured" if known else "unmeasured")
        for outcome in details.effects.columns
        for k, known in enumerate(measurable)
    ]
    magnitudes = np.repeat(
        [outcome.magnitude for outcome in details.effects.columns], len(subclasses)
    )
    gaps = Labelled(rows, within.at(group=0) - within.at(group=1), magnitudes)
    return {**details.effects.labelled(means), GAPS: gaps}


def _zanuttos_variance(
    estimates: Callable[[Estimate], Estimates],
    within: Estimate,
    is_adjusted: bool,
    inferences: Inferences,
) -> tuple[Inferences, Sequence[Notice]]:
    """Her (4.5) takes the subclasses, and without adjustment the groups too, as independent."""
    _, group, subclass = np.indices(tuple(within.axes.values())).reshape(3, -1)
    together = (subclass[:, None] == subclass) & ((group[:, None] == group) | is_adjusted)
    covariance, found = inferences[WITHIN].covariance * together, {}
    for name, labelled in estimates(Estimate.of_itself(within.value, within.axes)).items():
        jacobian = labelled.estimate.influence.toarray(len(within)).T
        found[name] = inferences[name].with_conditional_covariance(propagate(jacobian, covariance))
    return found, ()
