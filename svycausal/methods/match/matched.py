"""The matched groups' means and their influence; docs/methods/matching.md, (M1) to (M4)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.effects.propensity_stage import DesignStage
from svycausal.effects.regression import Gap
from svycausal.effects.scores import LOG_ODDS
from svycausal.methods.match.baseline import Baseline
from svycausal.methods.match.calibrated import CalibratedTransfer
from svycausal.methods.match.search import Matching
from svycausal.methods.match.transfer import Transfer, TransferRule
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, stack
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix


@dataclass(frozen=True, eq=False)
class MatchedSample:
    """`transfers` has an entry for each focal group."""

    stage: DesignStage
    matching: Matching
    transfers: dict[int, Transfer | CalibratedTransfer]

    @classmethod
    def of(cls, stage: DesignStage, matching: Matching, rule: TransferRule) -> MatchedSample:
        weights, search = stage.sample.weights, matching.search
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
        weights, links = self.stage.sample.weights, self.matching.links.values()
        return weights * np.any([each.matched(len(weights)) for each in links], axis=0)

    @cached_property
    def final(self) -> Array:
        return sum((each.control_weights for each in self.transfers.values()), self.focal_weights)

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
        """(M2): each group's mean of y - x'b, plus the target's mean of x'b, by outcome and group.

        Unless `full`, the final weights count as fixed, as in a regression on the matched rows.
        """
        target = self.focal_weights * factors
        weights = [self.final * factors * mask for mask in self.stage.groups.masks]
        centre = covariates.tdot(target) / target.sum()
        shifts = [centre - covariates.tdot(own) / own.sum() for own in weights]
        leverage_factor = gap.fits[0].leverage_factor() if full and covariates.width > 1 else None
        by_outcome = []
        for fit, residual in zip(gap.fits, gap.residuals):
            slopes = fit.estimate()[:-1]
            predicted = covariates.dot(slopes.value)
            common, rest, by_group = mean(target, predicted), fit.y - predicted, []
            for group, (own, shift) in enumerate(zip(weights, shifts)):
                level = (mean(own, rest) + common).plus_influence(slopes.influence @ shift)
                if full and 1 - group in self.transfers:
                    level = level.plus_influence(
                        self._through_matching(group, residual, leverage_factor)
                    )
                by_group.append(level)
            by_outcome.append(stack(by_group, "group"))
        return stack(by_outcome, "outcome")

    def _through_matching(
        self, group: int, residual: Array, leverage_factor: Array | None
    ) -> Influence:
        """(M3) and (M4): what matching adds to the influence on the mean of the matches' group.

        A match is there because its focal row was drawn. So the part of its outcome that the
        matching fixes moves to that row, and the rest varies with the score's coefficients.
        """
        stage, transfer, search = self.stage, self.transfers[1 - group], self.matching.search
        members, control_weights = stage.groups.masks[group], transfer.control_weights
        baseline = Baseline.of(stage, self.matching, members, control_weights)
        if isinstance(transfer, CalibratedTransfer):
            moved, predicted = _when_calibrated(transfer, baseline, residual, leverage_factor)
        else:
            moved, predicted = _when_rescaled(transfer, baseline, residual, leverage_factor)
        size = self.final @ members
        influence = Influence.from_array(moved / size)
        takes_all = not search.replace and not len(baseline.spare)
        if not search.is_on_score or takes_all:
            return influence
        terms = (1 if group else -1) / size * control_weights * (residual - predicted)
        return influence + stage.score.influence(terms, LOG_ODDS)

    def cost_of_transfer(self, y: Array) -> tuple[float, float]:
        """Return how far the effect would move if the matches' own weights counted in full.

        Lenis's transfer ignores them, and a cell with one match leaves them no room. The shift is
        their weighted mean of the outcome's residual given the covariates. The second number is
        its rough standard error.
        """
        weights, shift, variance = self.stage.sample.weights, 0.0, 0.0
        for focal_group, transfer in self.transfers.items():
            rows = np.flatnonzero(transfer.control_weights)
            sign, size = (1 if focal_group else -1), self.focal_weights.sum()
            fit = fit_glm(
                self.stage.model.matrix.take(rows), y[rows], transfer.control_weights[rows]
            )
            if isinstance(transfer, CalibratedTransfer):
                residuals = np.zeros(len(y))
                residuals[rows] = fit.residuals
                total, noise = transfer.cost_of_flattening(residuals)
            else:
                relative = weights[rows] / (fit.weights @ weights[rows]) - 1
                terms = transfer.control_weights[rows] * relative * fit.residuals
                total, noise = terms.sum(), float(np.linalg.norm(terms))
            shift += sign * total / size
            variance += (noise / size) ** 2
        return shift, variance**0.5


def _when_rescaled(
    transfer: Transfer, baseline: Baseline, residual: Array, leverage_factor: Array | None
) -> tuple[Array, Array]:
    """Return (M3) with the correction for leverage, and what the matching predicts."""
    rows, control_weights = baseline.rows, transfer.control_weights
    fixed, predicted, usual_weights = np.zeros((3, len(residual)))
    fixed[rows], predicted[rows] = baseline.split(residual, control_weights)
    if transfer.rescaling is not None:
        usual_weights[rows] = baseline.fit(transfer.survey_weights[rows], np.ones(len(rows)), rows)
    factor = transfer.leverage_factor() if leverage_factor is None else leverage_factor
    correction = control_weights * (factor - 1) * (residual - fixed)
    return transfer.moved(fixed, residual, usual_weights) + correction, predicted


def _when_calibrated(
    transfer: CalibratedTransfer, baseline: Baseline, residual: Array, leverage_factor: Array | None
) -> tuple[Array, Array]:
    """Return (M6) less the influence under fixed weights, and what the matching predicts."""
    links, weights = transfer.links, transfer.survey_weights
    fixed, of_matches = transfer.split(residual)
    if leverage_factor is not None:
        of_matches *= leverage_factor
    shortage = np.zeros(len(residual))
    shortage[baseline.rows] = baseline.shortage(residual[baseline.rows])
    of_focal = weights * links.match_means(fixed + shortage)
    of_matches -= links.received(weights) * shortage
    return of_focal + of_matches - transfer.control_weights * residual, fixed
