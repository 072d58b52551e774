"""The matching estimator of Lenis et al. (2019)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from svycausal.analysis.estimator import Estimates, Fitted, Inferences
from svycausal.design.sample import Sample
from svycausal.design.survey import Weights
from svycausal.effects.balance.products import Imbalance
from svycausal.effects.balance.table import BADLY_BALANCED, BALANCED, Balance, unbalanced
from svycausal.effects.effect import MEANS
from svycausal.effects.propensity_stage import Comparison, Reweighted
from svycausal.effects.regression import Gap, regression_gap
from svycausal.effects.scores import WEIGHT_COLUMN
from svycausal.errors import Notice, caution, counted, note, warning
from svycausal.formula.outcomes import Outcome
from svycausal.inference.inference import Row
from svycausal.methods.match.balance import matched_balance
from svycausal.methods.match.matched import MatchedSample
from svycausal.methods.match.search import Matching, Search
from svycausal.methods.match.transfer import TransferRule
from svycausal.numerics.arrays import Array

LENIS_THRESHOLD = 0.2
# By the rule used, and the one that balances better
_ADVICE = {
    (True, False): "Use transfer='local' or False.",
    ("local", False): "Try transfer=False.",
    ("local", True): "Keep these covariates in adjust=. Use transfer=True only if the survey "
    "oversampled on nothing outside the model.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Matched(Reweighted):
    matching: Matching
    transfer: TransferRule

    @property
    def why_left_out(self) -> tuple[str, str]:
        stage, search = self.stage, self.matching.search
        if self.represented[stage.target & stage.kept].all():
            return super().why_left_out
        if search.is_coarsened:
            return "has no counterpart in its stratum", "Coarsen further with cutpoints=."
        if search.replace:
            return "has no counterpart within the limits set", ""
        return "found no free match", "With replace=True, a match can serve again."


@dataclass(frozen=True, eq=False, kw_only=True)
class MatchedDesign:
    """The matched sample and its balance, made without seeing an outcome."""

    matched: MatchedSample
    balance: Balance
    imbalances: list[Imbalance]
    notices: Sequence[Notice]


@dataclass(frozen=True, kw_only=True)
class MatchingEstimator(Comparison):
    search: Search
    transfer: TransferRule

    @property
    def title(self) -> str:
        kind = "Mahalanobis" if self.search.distance == "mahalanobis" else "Propensity score"
        return self.titled(f"{'Coarsened exact' if self.search.is_coarsened else kind} matching")

    @property
    def first_remedy(self) -> str:
        if self.search.is_coarsened:
            return "Cut more finely with cutpoints="
        if self.search.can_run_short:
            return "Match with replace=True or a caliper"
        return super().first_remedy if self.search.is_on_score else "Narrow the caliper"

    def prepare(self, sample: Sample) -> MatchedDesign:
        stage = self.design_stage(sample)
        matched = MatchedSample.of(stage, self.search.run(stage), self.transfer)
        balance = matched_balance(matched)
        return MatchedDesign(
            matched=matched,
            balance=balance,
            imbalances=stage.unbalanced_products(matched.final),
            notices=[*self._shortages(matched), *self._weights_and_balance(matched, balance)],
        )

    def fit(self, sample: Sample, prepared: MatchedDesign) -> Fitted:
        matched = prepared.matched
        stage, matching = matched.stage, matched.matching
        final = matched.final
        used = final > 0
        details = Matched(
            sample=sample,
            stage=stage,
            final=final,
            effects=self.measure.effects(sample, final),
            balance=prepared.balance,
            imbalances=prepared.imbalances,
            adjustment=self.adjustment,
            represented=matched.focal_weights > 0,
            columns={}
            if self.search.replace and not self.search.is_coarsened
            else {"match_set": _sets(matching)},
            matching=matching,
            transfer=self.transfer,
        )
        notices = list(prepared.notices)
        dropped = {"left without a match": stage.target & ~used, "not chosen as a match": ~used}
        if not stage.has_outcome:
            return details.fitted(details.effects.labelled(None), notices=notices, dropped=dropped)
        model = stage.outcome_model(self.adjustment)

        def regression(factors: Array | float) -> Gap:
            outcomes = [outcome.values for outcome in details.effects.columns]
            return regression_gap(model.matrix, stage.groups.first, outcomes, final * factors)

        def refit(weights: Weights) -> Estimates:
            factors = weights.survey / sample.weights
            return details.effects.labelled(
                matched.means(model.matrix, regression(factors), factors)
            )

        gap = regression(1.0)
        if gap.aliased.any():
            cause = "Dropped from the outcome model as constant or collinear: {columns}."
            notices.append(note(cause, columns=model.named(gap.aliased)))
        return details.fitted(
            details.effects.labelled(matched.means(model.matrix, gap, full=not self.paper)),
            notices=notices,
            dropped=dropped,
            refit=refit if self.paper else None,
            finish=partial(_check_transfer, matched, details.effects.outcomes)
            if (self.transfer is True or matched.flattens_weights) and details.effects.is_plain
            else None,
        )

    def _shortages(self, matched: MatchedSample) -> list[Notice]:
        used, notices = matched.final > 0, []
        if not self.search.replace and used[matched.stage.kept].all():
            notices.append(
                warning(
                    "Matching used every row, so it left the sample as it was and removed no "
                    "difference between the groups.",
                    "Use replace=True, a caliper, or a lower ratio.",
                )
            )
        if (ratio := self.search.ratio) > 1:
            links = matched.matching.links.values()
            counts = sum(np.bincount(k.focal, k.pools.sizes[k.pool], len(used)) for k in links)
            if short := np.count_nonzero((counts > 0) & (counts < ratio)):
                cause = "{rows} found fewer than {ratio} matches."
                notices.append(note(cause, rows=counted(short, "row"), ratio=ratio))
        return notices

    def _weights_and_balance(self, matched: MatchedSample, balance: Balance) -> list[Notice]:
        if WEIGHT_COLUMN not in balance._frame.index:
            return []
        if self.transfer is False:
            apart = abs(balance._frame.loc[WEIGHT_COLUMN, "smd_after"])
            if balance._largest("after") > LENIS_THRESHOLD or apart <= BALANCED:
                return []
            cause = (
                "The covariates balance but the survey weights do not (|SMD| {apart:.2f}), as when "
                "response depends on the group."
            )
            return [note(cause, "Lenis et al. then advise transfer=True.", apart=apart)]
        poor = unbalanced(balance)[: 0 if self.search.is_coarsened else None]
        for rule in (False, True)[: 1 if self.transfer is True else 2] if len(poor) else ():
            otherwise = matched_balance(MatchedSample.of(matched.stage, matched.matching, rule))
            other = otherwise._differences("after")[poor.index]
            if len(blamed := poor[other < poor / 2]):
                notice = (warning if blamed.iloc[0] > BADLY_BALANCED else caution)(
                    "The transfer of weights is what unbalances {columns}.",
                    _ADVICE[self.transfer, rule],
                    columns=[
                        f"{k} (|SMD| {other[k]:.2f} with transfer={rule})" for k in blamed.index
                    ],
                )
                return [notice]
        return []


def _check_transfer(
    matched: MatchedSample, outcomes: Sequence[Outcome], inferences: Inferences
) -> tuple[Inferences, Sequence[Notice]]:
    """Transferred weights need a design that selects on nothing relevant but the covariates."""
    reason = "transfer ignores them"
    advice = "Use transfer='local', or add the variables that the survey oversampled on."
    if matched.flattens_weights:
        reason = "a match that is alone in its cell must take its partner's weight"
        advice = "Match exactly on fewer or coarser variables, or raise ratio=."
    notices = []
    for outcome in outcomes:
        pair = inferences[MEANS].of_term(outcome.name)
        (se,) = pair.combined([Row("")], np.array([[1.0, -1.0]])).se
        shift, noise = matched.cost_of_transfer(outcome.values)
        if se > 0 and abs(shift) > max(se, 3 * noise):
            notices.append(
                warning(
                    "The matches' own survey weights predict {outcome} beyond the covariates, and "
                    "{reason}. Allowing for them would move the difference by about {shift:+.3g}.",
                    advice,
                    reason=reason,
                    outcome=outcome.name,
                    shift=shift,
                )
            )
    return inferences, notices


def _sets(matching: Matching) -> Array:
    """A number from 1 for each focal row and its matches, or for each matched stratum."""
    if matching.search.is_coarsened:
        links = next(iter(matching.links.values()))
        return np.searchsorted(np.unique(matching.cells[links.focal]), matching.cells) + 1
    (links,) = matching.links.values()
    numbers = np.cumsum(matched := links.matched(len(matching.cells))) * matched
    numbers[links.pools.rows] = numbers[links.focal]
    return numbers
