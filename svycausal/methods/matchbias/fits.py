"""The five regressions of Table 2, as one estimate with a joint covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from svycausal.design.weights import Weights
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
        """Fit the regressions. Without the hot deck's cells, `pools`, there is no correction."""
        matrix = model.matrix
        shares = weights / weights.sum()
        masks = {"imputed": imputed, "respondents": ~imputed}
        grams = {name: matrix.gram(shares * mask) for name, mask in masks.items()}
        full = fit_glm(matrix, y, shares, gram=grams["imputed"] + grams["respondents"])
        kept = full.rank.kept
        regressions = {"full": full}
        for name, mask in masks.items():
            regressions[name] = fit_glm(matrix, y, shares * mask, allowed=kept, gram=grams[name])
        response = fit_glm(matrix, 1.0 * ~imputed, weights, PROBIT, allowed=kept)
        regressions["ipw"] = fit_glm(
            matrix, y, weights * _inverse_probabilities(response), allowed=kept
        )
        correction = None
        if pools is not None:
            correction = Correction(full, imputed, pools, grams["respondents"], own_donors)
        return cls(regressions, response, imputed, weights, correction, paper)

    def estimates(self) -> dict[str, Estimate]:
        """Return each fit's coefficients, with their influence."""
        estimates = {name: fit.estimate() for name, fit in self.regressions.items()}
        if not self.paper:
            through_probit = self.response.estimate().influence @ self._response_slopes()
            estimates["ipw"] = estimates["ipw"].plus_influence(through_probit)
        if self.correction is None:
            return estimates
        if self.paper:
            estimates["corrected"] = self.correction.from_uncorrected(estimates["full"])
        else:
            estimates["corrected"] = self.correction.estimate()
        if self._credits_donors:
            estimates[FULL_WITH_DONORS] = estimates["full"].plus_influence(self._donor_influence())
        return estimates

    def refitter(self) -> Callable[[Weights], dict[str, Estimate]]:
        """Return a function from a replicate's weights to the same estimates."""
        donors = self._donor_influence() if self._credits_donors else None

        def refit(weights: Weights) -> dict[str, Estimate]:
            response = self.response
            if not self.paper:
                response = response.refit(weights.survey)
            factors = {
                "full": 1,
                "imputed": self.imputed,
                "respondents": ~self.imputed,
                "ipw": _inverse_probabilities(response),
            }
            coefs = {}
            for name, fit in self.regressions.items():
                try:
                    coefs[name] = fit.refit(weights.survey * factors[name]).coef
                except SvyCausalError:
                    coefs[name] = np.full(len(fit.coef), np.nan)
            if self.correction is not None and self.paper:
                uncorrected = Estimate.fixed(coefs["full"])
                coefs["corrected"] = self.correction.from_uncorrected(uncorrected).value
            elif self.correction is not None:
                coefs["corrected"] = self.correction.refit(weights, weights.survey / self.weights)
            if donors is not None:
                coefs[FULL_WITH_DONORS] = coefs["full"] + donors.weighted_sum(weights.equal)
            return {name: Estimate.fixed(values) for name, values in coefs.items()}

        return refit

    @property
    def _credits_donors(self) -> bool:
        """Whether the variance counts the respondents' reuse as donors."""
        return self.correction is not None and self.correction.donors_in_sample and not self.paper

    def _donor_influence(self) -> Influence:
        """Return what the reuse of the respondents' outcomes adds to the uncorrected fit."""
        assert self.correction is not None
        full = self.regressions["full"]
        return self.correction.centred_donor_influence(full.y) @ full.hessian.inverse()

    def _response_slopes(self) -> Array:
        """Return the derivative of the reweighted coefficients in the probit's."""
        fit = self.regressions["ipw"]
        response = self.response
        # For a respondent, the probit's score is the derivative of its log chance.
        slopes = -fit.weights * fit.residuals * PROBIT.score(response.y, response.linear_predictor)
        return fit.hessian.solve(fit.matrix.gram(slopes)).T


def _inverse_probabilities(response: Fit) -> Array:
    """Return one over a respondent's fitted chance of responding, and zero for an imputed row."""
    return response.y / np.where(response.y == 1, PROBIT.mean(response.linear_predictor), 1)
