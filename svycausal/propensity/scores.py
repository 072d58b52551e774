"""The propensity score, and trimming on it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from svycausal.design.survey import Weights
from svycausal.errors import SvyCausalError, choose, counted, listing, number_between
from svycausal.formula.model import Columns
from svycausal.formula.syntax import Variable
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.families import LOGIT, Family
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.results.analysis import Analysis

PS_WEIGHTS = {
    "weighted": "survey-weighted {}",
    "unweighted": "unweighted {}",
    "covariate": "unweighted {}, with the survey weight as a covariate",
}


@dataclass(frozen=True, eq=False)
class Score:
    """Each row's chance of being in the first group. Supplied scores have no `fit`."""

    values: Array
    index: Array
    description: str
    fit: Fit | None = None
    unweighted: bool = False
    separating: tuple[str, ...] = ()
    family: Family = LOGIT

    @cached_property
    def coefficients(self) -> Estimate:
        assert self.fit is not None
        return self.fit.estimate(unweighted=self.unweighted)

    def chances(self) -> tuple[Array, Array]:
        """Of the first group and of the second, each accurate when it is small."""
        return self.values, self.family.mean(-self.index)

    def taken_as_known(self) -> Score:
        return replace(self, fit=None)

    def influence(self, slopes: Array) -> Influence:
        """The score model's part in k estimates, from their derivatives in each row's index."""
        slopes = slopes.reshape(len(slopes), -1)
        if self.fit is None or self.fit.is_refit:
            return Influence(slopes.shape[1])
        gradient = np.column_stack([self.fit.matrix.tdot(column) for column in slopes.T])
        return self.coefficients.influence @ gradient

    def refit(self, weights: Weights) -> Score:
        if (fit := self.fit) is None:
            return self
        own = weights.equal if self.unweighted else weights.survey
        new = fit.refit(own)
        return replace(self, values=fit.family.mean(new.index), index=new.index, fit=new)


def fit_score(
    analysis: Analysis,
    model: Columns,
    ps_weights: Any,
    family: Family = LOGIT,
    *,
    review: bool = True,
) -> Score:
    kind = choose("ps_weights", ps_weights, list(PS_WEIGHTS))
    weights = analysis.sample.weights
    if kind == "covariate" and np.ptp(weights) > 0:
        matrix = model.matrix.beside(ModelMatrix.of(weights / weights.mean()))
        model = Columns(
            matrix, (*model.names, "(survey weight)"), (*model.terms, "(survey weight)")
        )
    first = analysis.groups.first
    own = weights if kind == "weighted" else np.ones(len(weights))
    fit = fit_glm(model.matrix, first.astype(float), own, family)
    separating = tuple(model.terms_of(fit.separated))
    if review and separating and np.abs(fit.residuals).max() < 1e-3:
        raise SvyCausalError(
            f"{listing(separating)} predicts {analysis.groups.name} exactly (separation), so the "
            "groups have no overlap. Drop the term that gives the group away."
        )
    analysis.review(fit, model, "the score model", separation=review)
    # Rounded, so that rows whose scores are equal in theory tie in practice.
    index = model.matrix.dot(fit.coef, rowwise=True).round(12)
    description = PS_WEIGHTS[kind].format(family.link)
    return Score(
        family.mean(index), index, description, fit, kind != "weighted", separating, family
    )


def supplied_score(analysis: Analysis, variable: Variable) -> Score:
    values = analysis.sample.numbers(variable)
    if outside := int(((values < 0) | (values > 1)).sum()):
        raise SvyCausalError(
            f"The scores in {variable.label} are outside 0 to 1 in {counted(outside, 'row')}. "
            f"Supply probabilities of {analysis.groups.labels[0]}."
        )
    index = special.logit(values.clip(1e-15, 1 - 1e-15))
    return Score(values, index, f"supplied in {variable.label}, and taken as known")


def trim_scores(analysis: Analysis, score: Score, trim: Any) -> tuple[Array, str]:
    """Mask of the rows kept, and the bounds in words. The score is not fitted again."""
    groups, values = analysis.groups, score.values
    if trim is None or trim is False:
        return np.ones(len(values), dtype=bool), ""
    if isinstance(trim, str):
        choose("trim", trim, ["overlap"])
        each = values[groups.first], values[groups.second]
        low, high = max(part.min() for part in each), min(part.max() for part in each)
    elif np.ndim(trim) == 0:
        low = number_between("trim", trim, 0, 0.5)
        high = 1 - low
    else:
        bounds = np.asarray(trim)
        if (
            bounds.shape != (2,)
            or bounds.dtype.kind not in "iuf"
            or not 0 <= bounds[0] < bounds[1] <= 1
        ):
            raise SvyCausalError(f"trim={trim!r} must be 'overlap', or (low, high) within 0 to 1.")
        low, high = bounds
    kept = (values >= low) & (values <= high)
    for label, members in zip(groups.labels, groups.masks):
        if not (kept & members).any():
            raise SvyCausalError(
                f"No row with {label} has a score from {low:.4g} to {high:.4g}, so the groups have "
                "no overlap there. Widen trim=, or drop the covariates that give the group away."
            )
    analysis.keep_only(kept, "trimmed")
    return kept, f"kept from {low:.4g} to {high:.4g}" + (
        " (the overlap)" if isinstance(trim, str) else ""
    )
