"""Propensity scores, the models that give them, and trimming on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, Protocol, TypeAlias, get_args

import numpy as np
from scipy import special

from svycausal.analysis.checks import aliasing, model_notices
from svycausal.design.sample import Sample
from svycausal.design.survey import Weights
from svycausal.effects.estimands import Elasticities, Estimand
from svycausal.effects.weights import FittedWeights
from svycausal.errors import (
    Notice,
    SvyCausalError,
    choose,
    counted,
    listing,
    number_between,
    warning,
)
from svycausal.formula.groups import Groups
from svycausal.formula.model import Columns
from svycausal.formula.syntax import Name, Variable, spelt
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.families import LOGIT, Family
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix

ScoreWeights = Literal["weighted", "unweighted", "covariate"]
Trim: TypeAlias = Literal["overlap"] | float | tuple[float, float] | None

LOG_ODDS: Elasticities = {0: 1.0, 1: -1.0}
WEIGHT_COLUMN = "(survey weight)"
PREDICTED_EXACTLY = 1e-3  # a residual
TIED_DIGITS = 12  # scores that are equal in theory must tie in practice

_WEIGHTINGS = {
    "weighted": "survey-weighted {}",
    "unweighted": "unweighted {}",
    "covariate": "unweighted {}, with the survey weight as a covariate",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class PropensityScore:
    """Each row's probability of being in each group. This base class takes them as known."""

    probabilities: Sequence[Array]
    description: str
    separating: tuple[str, ...] = ()  # the terms that give some rows' group away
    notices: Sequence[Notice] = ()

    @property
    def values(self) -> Array:
        """The probability of the first group."""
        return self.probabilities[0]

    @cached_property
    def logit(self) -> Array:
        return special.logit(self.values.clip(1e-15, 1 - 1e-15))

    @property
    def is_fitted(self) -> bool:
        return False

    def taken_as_known(self) -> PropensityScore:
        return PropensityScore(probabilities=self.probabilities, description=self.description)

    def influence(self, terms: Array, elasticities: Elasticities) -> Influence:
        """The model's part in the column sums of `terms` (rows x k).

        Each row's terms move in proportion to its probabilities, with these `elasticities`.
        """
        return Influence(terms.reshape(len(terms), -1).shape[1])

    def refit(self, weights: Weights) -> PropensityScore:
        return self

    def group_weights(self, weights: Array, estimand: Estimand, group: int) -> FittedWeights:
        """w h(x) / p_group(x), for the tilting function h. `weights` is 0 outside the group."""
        if group == estimand.focal_group:
            return FittedWeights.known(weights)
        probabilities = self.probabilities
        tilt, elasticities = self._tilt(estimand)
        elasticities = {**elasticities, group: elasticities.get(group, 0) - 1}
        if estimand.is_overlap and len(probabilities) == 2:
            values = weights * probabilities[1 - group]  # right also where a score is 0 or 1
        else:
            values = weights * tilt / np.where(weights, probabilities[group], 1)
        return FittedWeights(values, partial(self.influence, elasticities=elasticities))

    def target_weights(self, weights: Array, estimand: Estimand) -> FittedWeights:
        """The target population. `weights` is 0 outside the groups that stand for it."""
        if not estimand.is_overlap:
            return FittedWeights.known(weights)
        tilt, elasticities = self._tilt(estimand)
        return FittedWeights(weights * tilt, partial(self.influence, elasticities=elasticities))

    def _tilt(self, estimand: Estimand) -> tuple[Array | float, Elasticities]:
        if estimand not in self._tilts:
            own = self.probabilities
            self._tilts[estimand] = estimand.tilt(own), estimand.elasticities(own)
        return self._tilts[estimand]

    @cached_property
    def _tilts(self) -> dict[Estimand, tuple[Array | float, Elasticities]]:
        return {}


class ScoreModel(Protocol):
    def fit(self, sample: Sample, model: Columns) -> PropensityScore: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class BinaryScore(PropensityScore):
    """From a logit or probit model. `linear_predictor` is on the sample's rows."""

    fit: Fit
    linear_predictor: Array
    unweighted: bool = False

    @property
    def logit(self) -> Array:
        if self.fit.family is LOGIT:
            return self.linear_predictor
        return special.log_ndtr(self.linear_predictor) - special.log_ndtr(-self.linear_predictor)

    @property
    def is_fitted(self) -> bool:
        return True

    @cached_property
    def coefficients(self) -> Estimate:
        return self.fit.estimate(unweighted=self.unweighted)

    def influence(self, terms: Array, elasticities: Elasticities) -> Influence:
        terms = terms.reshape(len(terms), -1)
        if self.fit.is_refit or not elasticities:
            return Influence(terms.shape[1])
        if elasticities is LOG_ODDS and self.fit.family is LOGIT:
            return self.through_coefficients(list(terms.T))
        slopes = sum(each * self._log_slope(group) for group, each in elasticities.items())
        return self.through_coefficients([column * slopes for column in terms.T])

    def through_coefficients(self, slopes: Sequence[Array]) -> Influence:
        """From each estimate's derivatives in the rows' linear predictors."""
        gradient = np.column_stack([self.fit.matrix.tdot(column) for column in slopes])
        return self.coefficients.influence @ gradient

    def _log_slope(self, group: int) -> Array:
        """d log(probability of the group) / d linear predictor."""
        if self.fit.family is LOGIT:
            return -self.probabilities[0] if group else self.probabilities[1]
        return self.fit.family.score(np.array([1.0 - group]), self.linear_predictor)

    def refit(self, weights: Weights) -> BinaryScore:
        def refitted() -> BinaryScore:
            fit = self.fit.refit(weights.of(unweighted=self.unweighted))
            return self.with_fit(fit, fit.linear_predictor)

        return weights.once(self, refitted)

    def with_fit(self, fit: Fit, linear_predictor: Array) -> BinaryScore:
        probabilities = both_probabilities(fit.family, linear_predictor)
        return replace(
            self, fit=fit, linear_predictor=linear_predictor, probabilities=probabilities
        )


def both_probabilities(family: Family, linear_predictor: Array) -> tuple[Array, Array]:
    """Of the first group and of the second, each accurate when it is small."""
    return family.mean(linear_predictor), family.mean(-linear_predictor)


@dataclass(frozen=True)
class BinaryModel:
    family: Family
    ps_weights: ScoreWeights
    allows_separation: bool = False

    def fit(self, sample: Sample, model: Columns) -> BinaryScore:
        model, weights = with_survey_weights(sample, model, self.ps_weights)
        fit = fit_glm(model.matrix, sample.groups.first.astype(float), weights, self.family)
        separating = tuple(model.terms_of(fit.separated))
        notices = aliasing(fit.rank.kept, model, "the score model")
        if separating and not self.allows_separation:
            if np.abs(fit.residuals).max() < PREDICTED_EXACTLY:
                raise SvyCausalError(
                    f"{listing(separating)} predicts {sample.groups.name} exactly (separation), so "
                    "the groups have no overlap. Drop the term that gives the group away."
                )
            notices = model_notices(fit, model, "the score model")
        linear_predictor = model.matrix.dot(fit.coef, rowwise=True).round(TIED_DIGITS)
        return BinaryScore(
            probabilities=both_probabilities(self.family, linear_predictor),
            description=describe_model(self.ps_weights, self.family.link),
            separating=separating,
            notices=notices,
            fit=fit,
            linear_predictor=linear_predictor,
            unweighted=self.ps_weights != "weighted",
        )


def checked_score_weights(ps_weights: object) -> ScoreWeights:
    return choose("ps_weights", ps_weights, get_args(ScoreWeights))


def describe_model(ps_weights: ScoreWeights, name: str) -> str:
    return _WEIGHTINGS[ps_weights].format(name)


def with_survey_weights(
    sample: Sample, model: Columns, rule: ScoreWeights
) -> tuple[Columns, Array]:
    """A score model's columns and weights."""
    weights = sample.weights
    if rule == "covariate" and np.ptp(weights) > 0:
        matrix = model.matrix.beside(ModelMatrix.of(weights / weights.mean()))
        model = Columns(matrix, (*model.names, WEIGHT_COLUMN), (*model.terms, WEIGHT_COLUMN))
    return model, weights if rule == "weighted" else np.ones(len(weights))


@dataclass(frozen=True)
class SuppliedScores:
    variable: Variable

    def fit(self, sample: Sample, model: Columns) -> PropensityScore:
        values, label = sample.numbers(self.variable), self.variable.label
        if outside := int(((values < 0) | (values > 1)).sum()):
            raise SvyCausalError(
                f"The scores in {label} are outside 0 to 1 in {counted(outside, 'row')}. "
                f"Supply probabilities of {sample.groups.labels[0]}."
            )
        description = f"chances of {sample.groups.labels[0]} from {label}, taken as known"
        return PropensityScore(
            probabilities=(values, 1 - values),
            description=description,
            notices=self._of_the_other_group(sample, values),
        )

    def _of_the_other_group(self, sample: Sample, values: Array) -> list[Notice]:
        """Whatever the model, the first group's chances are higher on average in that group."""
        groups, means, variance = sample.groups, [], 0.0
        for members in groups.masks:
            shares = sample.weights[members] / sample.weights[members].sum()
            means.append(shares @ values[members])
            variance += shares**2 @ (values[members] - means[-1]) ** 2
        is_reversed = means[1] - means[0] > max(2 * np.sqrt(variance), 1e-9)
        # Scores that barely vary give themselves away only by their level.
        shares_first = groups.first.mean(), np.average(groups.first, weights=sample.weights)
        level = np.average(values, weights=sample.weights)
        is_mirrored = means[0] - means[1] <= 2 * np.sqrt(variance) + 1e-9 and all(
            abs(level - share) > max(0.1, 3 * abs(1 - level - share)) for share in shares_first
        )
        if not is_reversed and not is_mirrored:
            return []
        label = spelt(self.variable)
        complement = f"1 - {label}" if isinstance(self.variable.node, Name) else f"1 - ({label})"
        return [
            warning(
                "The scores in {label} were taken as chances of {first}, but look like chances of "
                "{second}: they average {one:.3f} in the first and {other:.3f} in the second.",
                f"If so, pass scores={complement!r}.",
                label=self.variable.label,
                first=groups.labels[0],
                second=groups.labels[1],
                one=means[0],
                other=means[1],
            )
        ]


def checked_trim(trim: object) -> Literal["overlap"] | tuple[float, float] | None:
    if trim is None or trim is False:
        return None
    if isinstance(trim, str):
        return choose("trim", trim, ("overlap",))
    bounds = np.asarray(trim)
    if not bounds.ndim:
        low = number_between("trim", trim, 0, 0.5)
        return low, 1 - low
    if (
        bounds.shape != (2,)
        or bounds.dtype.kind not in "iuf"
        or not 0 <= bounds[0] < bounds[1] <= 1
    ):
        raise SvyCausalError(f"trim={trim!r} must be 'overlap', or (low, high) within 0 to 1.")
    return float(bounds[0]), float(bounds[1])


def trim_scores(
    score: PropensityScore, groups: Groups, trim: Literal["overlap"] | tuple[float, float]
) -> tuple[Array, tuple[float, float]]:
    """Mask of the rows kept, and the bounds. Of several groups, each one's score must be within."""
    kept, bounds = np.ones(len(score.values), dtype=bool), []
    for values in score.probabilities[: 1 if groups.is_pair else None]:
        each = [values[mask] for mask in groups.masks]
        common = max(part.min() for part in each), min(part.max() for part in each)
        bounds.append(common if isinstance(trim, str) else trim)
        kept &= (values >= bounds[-1][0]) & (values <= bounds[-1][1])
    low, high = float(np.min(bounds)), float(np.max(bounds))
    for label, members in zip(groups.labels, groups.masks):
        if not (kept & members).any():
            raise SvyCausalError(
                f"No row with {label} has a score from {low:.4g} to {high:.4g}, so the groups have "
                "no overlap there. Widen trim=, or drop the covariates that give the group away."
            )
    return kept, (low, high)
