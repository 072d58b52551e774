"""The matched groups' means and their influence; docs/methods/matching.md, (M1) to (M4)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from svycausal.effects.propensity_stage import DesignStage
from svycausal.effects.regression import Gap
from svycausal.effects.scores import LOG_ODDS
from svycausal.methods.match.baseline import Baseline
from svycausal.methods.match.calibrated import CalibratedTransfer, Shift
from svycausal.methods.match.search import Matching
from svycausal.methods.match.transfer import Transfer, TransferRule
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, stack
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix


@dataclass(frozen=True, eq=False)
class MatchedSample:
    """The matched rows and their weights. `transfers` has an entry for each focal group."""

    stage: DesignStage
    matching: Matching
    transfers: dict[int, Transfer | CalibratedTransfer]

    @classmethod
    def of(cls, stage: DesignStage, matching: Matching, rule: TransferRule) -> MatchedSample:
        """Weight the matches by the transfer `rule`.

        Local transfer is calibrated where pairs agree on more than the score.
        """
        weights = stage.sample.weights
        search = matching.search
        needs_calibration = (
            rule == "local"
            and np.ptp(weights) > 0
            and not (search.is_on_score_alone or search.is_coarsened)
        )
        transfers: dict[int, Transfer | CalibratedTransfer] = {}
        for focal_group, links in matching.links.items():
            if needs_calibration:
                members = stage.groups.masks[1 - focal_group]
                transfers[focal_group] = CalibratedTransfer.of(stage, matching, links, members)
            else:
                transfers[focal_group] = Transfer.of(
                    rule, links, weights, matching, stage.score.logit
                )
        return cls(stage, matching, transfers)

    @cached_property
    def focal_weights(self) -> Array:
        """The survey weights of the focal rows that found a match."""
        weights = self.stage.sample.weights
        matched = [links.matched(len(weights)) for links in self.matching.links.values()]
        return weights * np.any(matched, axis=0)

    @cached_property
    def final(self) -> Array:
        """Each row's weight as a focal row, plus its weight as a match."""
        control_weights = (transfer.control_weights for transfer in self.transfers.values())
        return sum(control_weights, self.focal_weights)

    @property
    def flattens_weights(self) -> bool:
        """Whether exact cells were too small for the matches to keep their relative weights."""
        return any(
            isinstance(transfer, CalibratedTransfer) and not transfer.is_restored
            for transfer in self.transfers.values()
        )

    def means(
        self, covariates: ModelMatrix, gap: Gap, factors: Array | float = 1.0, *, full: bool = False
    ) -> Estimate:
        """Return (M2): each group's mean of y - x'b, plus the target's mean of x'b.

        The axes are outcome and group. Unless `full`, the final weights count as fixed, as in a
        regression on the matched rows.
        """
        target = self.focal_weights * factors
        weights_by_group = [self.final * factors * mask for mask in self.stage.groups.masks]
        target_means = covariates.tdot(target) / target.sum()
        shifts = [
            target_means - covariates.tdot(weights) / weights.sum() for weights in weights_by_group
        ]
        leverage_factor = gap.fits[0].leverage_factor() if full and covariates.width > 1 else None
        by_outcome = []
        for fit, residual in zip(gap.fits, gap.residuals):
            slopes = fit.estimate()[:-1]
            predicted = covariates.dot(slopes.value)
            mean_prediction = mean(target, predicted)
            unexplained = fit.y - predicted
            by_group = []
            for group, (weights, shift) in enumerate(zip(weights_by_group, shifts)):
                adjusted_mean = mean(weights, unexplained) + mean_prediction
                adjusted_mean = adjusted_mean.plus_influence(slopes.influence @ shift)
                supplies_matches = (1 - group) in self.transfers
                if full and supplies_matches:
                    adjusted_mean = adjusted_mean.plus_influence(
                        self._through_matching(group, residual, leverage_factor)
                    )
                by_group.append(adjusted_mean)
            by_outcome.append(stack(by_group, "group"))
        return stack(by_outcome, "outcome")

    def _through_matching(
        self, group: int, residual: Array, leverage_factor: Array | None
    ) -> Influence:
        """Return (M3) and (M4): what matching adds to the influence on the matches' group mean.

        A match is there because its focal row was drawn. So the part of its outcome that the
        matching fixes moves to that row, and the rest varies with the score's coefficients.
        """
        stage = self.stage
        search = self.matching.search
        transfer = self.transfers[1 - group]
        members = stage.groups.masks[group]
        control_weights = transfer.control_weights
        baseline = Baseline.of(stage, self.matching, members, control_weights)
        if isinstance(transfer, CalibratedTransfer):
            moved, predicted = _calibrated_terms(transfer, baseline, residual, leverage_factor)
        else:
            moved, predicted = _rescaled_terms(transfer, baseline, residual, leverage_factor)
        size = self.final @ members
        influence = Influence.from_array(moved / size)
        uses_every_control = not search.replace and not len(baseline.spare)
        if not search.is_on_score or uses_every_control:
            return influence
        sign = -1 if group == 0 else 1  # the first group's weights fall as its odds rise
        terms = sign / size * control_weights * (residual - predicted)
        return influence + stage.score.influence(terms, LOG_ODDS)

    def cost_of_transfer(self, y: Array) -> Shift:
        """Return how far the effect would move if the matches' own weights counted in full.

        Lenis's transfer ignores them, and a cell with one match leaves them no room. The shift is
        their weighted mean of the outcome's residual given the covariates.
        """
        weights = self.stage.sample.weights
        size = self.focal_weights.sum()
        shift = 0.0
        variance = 0.0
        for focal_group, transfer in self.transfers.items():
            rows = np.flatnonzero(transfer.control_weights)
            fit = fit_glm(
                self.stage.model.matrix.take(rows), y[rows], transfer.control_weights[rows]
            )
            if isinstance(transfer, CalibratedTransfer):
                residuals = np.zeros(len(y))
                residuals[rows] = fit.residuals
                total = transfer.cost_of_flattening(residuals)
            else:
                excess_weights = weights[rows] / (fit.weights @ weights[rows]) - 1
                terms = transfer.control_weights[rows] * excess_weights * fit.residuals
                total = Shift(terms.sum(), float(np.linalg.norm(terms)))
            sign = -1 if focal_group == 0 else 1  # the effect subtracts the second group's mean
            shift += sign * total.value / size
            variance += (total.standard_error / size) ** 2
        return Shift(shift, variance**0.5)


class _MatchingTerms(NamedTuple):
    """The influence that matching moves between rows, and the residuals that it predicts."""

    moved: Array
    predicted: Array


def _rescaled_terms(
    transfer: Transfer, baseline: Baseline, residual: Array, leverage_factor: Array | None
) -> _MatchingTerms:
    """Return (M3) with the correction for leverage, and what the matching predicts."""
    rows = baseline.rows
    control_weights = transfer.control_weights
    fixed, predicted, usual_weights = np.zeros((3, len(residual)))
    fixed[rows], predicted[rows] = baseline.split(residual, control_weights)
    if transfer.rescaling is not None:
        usual_weights[rows] = baseline.fit(transfer.survey_weights[rows], np.ones(len(rows)), rows)
    factor = transfer.leverage_factor() if leverage_factor is None else leverage_factor
    correction = control_weights * (factor - 1) * (residual - fixed)
    moved = transfer.moved_influence(fixed, residual, usual_weights) + correction
    return _MatchingTerms(moved, predicted)


def _calibrated_terms(
    transfer: CalibratedTransfer, baseline: Baseline, residual: Array, leverage_factor: Array | None
) -> _MatchingTerms:
    """Return (M6) less the influence under fixed weights, and what the matching predicts."""
    links = transfer.links
    weights = transfer.survey_weights
    fixed, match_influence = transfer.split(residual)
    if leverage_factor is not None:
        match_influence *= leverage_factor
    shortage = np.zeros(len(residual))
    shortage[baseline.rows] = baseline.shortage(residual[baseline.rows])
    focal_influence = weights * links.match_means(fixed + shortage)
    match_influence -= links.received(weights) * shortage
    moved = focal_influence + match_influence - transfer.control_weights * residual
    return _MatchingTerms(moved, predicted=fixed)
