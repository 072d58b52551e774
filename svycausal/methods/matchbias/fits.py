"""The five regressions of Table 2, as one estimate with a joint covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from svycausal.design.survey import Weights
from svycausal.errors import SvyCausalError
from svycausal.formula.model import Model
from svycausal.methods.matchbias.cells import DonorCells
from svycausal.methods.matchbias.correction import Correction
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.families import PROBIT
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.numerics.influence import Influence

Method = Literal["full", "imputed", "respondents", "ipw", "corrected"]

METHODS: tuple[Method, ...] = get_args(Method)
FULL_WITH_DONORS = "full, with its donors"


@dataclass(frozen=True, eq=False)
class Fits:
    """The regressions, by name, with the probit model of response."""

    regressions: dict[str, Fit]
    response: Fit
    imputed: Array
    weights: Array
    correction: Correction | None
    paper: bool

    @classmethod
    def of(
        cls,
        model: Model,
        y: Array,
        weights: Array,
        imputed: Array,
        pools: list[DonorCells] | None,
        own_donors: bool,
        paper: bool,
    ) -> Fits:
        matrix, shares = model.matrix, weights / weights.sum()
        masks = {"imputed": imputed, "respondents": ~imputed}
        grams = {name: matrix.gram(shares * mask) for name, mask in masks.items()}
        full = fit_glm(matrix, y, shares, gram=grams["imputed"] + grams["respondents"])
        kept, regressions = full.rank.kept, {"full": full}
        for name, mask in masks.items():
            regressions[name] = fit_glm(matrix, y, shares * mask, allowed=kept, gram=grams[name])
        response = fit_glm(matrix, 1.0 * ~imputed, weights, PROBIT, allowed=kept)
        regressions["ipw"] = fit_glm(
            matrix, y, weights * _inverse_probabilities(response), allowed=kept
        )
        correction = (
            None
            if pools is None
            else Correction(full, imputed, pools, grams["respondents"], own_donors)
        )
        return cls(regressions, response, imputed, weights, correction, paper)

    def estimates(self) -> dict[str, Estimate]:
        found = {name: fit.estimate() for name, fit in self.regressions.items()}
        if not self.paper:
            found["ipw"] = found["ipw"].plus_influence(
                self.response.estimate().influence @ self._response_slopes()
            )
        if (correction := self.correction) is not None:
            found["corrected"] = (
                correction.from_uncorrected(found["full"]) if self.paper else correction.estimate()
            )
            if self._credits_donors:
                found[FULL_WITH_DONORS] = found["full"].plus_influence(self._donor_influence())
        return found

    def refitter(self) -> Callable[[Weights], dict[str, Estimate]]:
        """A function from a replicate's weights to the same estimates."""
        donors = self._donor_influence() if self._credits_donors else None

        def refit(weights: Weights) -> dict[str, Estimate]:
            response, found = self.response, {}
            if not self.paper:
                response = response.refit(weights.survey)
            factors = {
                "full": 1,
                "imputed": self.imputed,
                "respondents": ~self.imputed,
                "ipw": _inverse_probabilities(response),
            }
            for name, fit in self.regressions.items():
                try:
                    found[name] = fit.refit(weights.survey * factors[name]).coef
                except SvyCausalError:
                    found[name] = np.full(len(fit.coef), np.nan)
            if self.correction is not None and self.paper:
                found["corrected"] = self.correction.from_uncorrected(
                    Estimate.fixed(found["full"])
                ).value
            elif self.correction is not None:
                found["corrected"] = self.correction.refit(weights, weights.survey / self.weights)
            if donors is not None:
                found[FULL_WITH_DONORS] = found["full"] + donors.weighted_sum(weights.equal)
            return {name: Estimate.fixed(values) for name, values in found.items()}

        return refit

    @property
    def _credits_donors(self) -> bool:
        return self.correction is not None and self.correction.own_donors and not self.paper

    def _donor_influence(self) -> Influence:
        """What the reuse of the respondents' outcomes adds to the uncorrected fit."""
        assert self.correction is not None
        full = self.regressions["full"]
        return self.correction.deviations(full.y) @ full.hessian.inverse()

    def _response_slopes(self) -> Array:
        """The derivative of the reweighted coefficients in the probit's."""
        fit, response = self.regressions["ipw"], self.response
        # For a respondent, the probit's score is the derivative of its log chance.
        slopes = -fit.weights * fit.residuals * PROBIT.score(response.y, response.linear_predictor)
        return fit.hessian.solve(fit.matrix.gram(slopes)).T


def _inverse_probabilities(response: Fit) -> Array:
    return response.y / np.where(response.y == 1, PROBIT.mean(response.linear_predictor), 1)
