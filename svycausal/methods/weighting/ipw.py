"""Effects by inverse probability weighting, plain or augmented."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import VarianceRule
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, columns_of, survey_of
from svycausal.effects.effect import MEANS, EffectName
from svycausal.effects.entropy import EntropyModel
from svycausal.effects.estimands import EstimandName, checked_groups
from svycausal.effects.learners import CrossFitting, LearnedOutcomes, LearnedScores, Preset
from svycausal.effects.measures import Measure
from svycausal.effects.propensity_result import PropensityResult
from svycausal.effects.scores import ScoreWeights, Trim
from svycausal.errors import (
    SvyCausalError,
    checks_keywords,
    choose,
    flag,
    ignored,
    listing,
    number_between,
    warn,
)
from svycausal.formula.causes import Levels
from svycausal.formula.groups import Compare
from svycausal.formula.survival import is_survival
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Names, parse_comparison
from svycausal.methods.weighting import plots
from svycausal.methods.weighting.estimator import WeightingDetails, WeightingEstimator
from svycausal.results.facts import Facts, Varying
from svycausal.results.result import OneFit
from svycausal.results.rules import AVERAGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IPWResult(PropensityResult[WeightingDetails]):
    """An effect by weighting. `plot("differences")` is Rosenbaum's Figure 2."""

    _PLOTS = (*PropensityResult._PLOTS, "differences", "weights")
    _ADJUSTED = ", in an outcome model for each group"

    def differences(self) -> pd.DataFrame:
        """Return each outcome's difference of means, before and after weighting."""
        if not self._compares_means:
            raise SvyCausalError("differences() is for means. For the crude effect, write '| 1'.")
        return self._gather(_differences, AVERAGE)

    def _plot_other(self, kind: str, level: float, ax: Axes | None) -> Axes:
        if kind == "weights":
            groups, before, after = self._stacked_weights()
            return plots.weights(after / before, groups, ax)
        self._require_outcome()
        return plots.differences(self.differences(), ax)

    def _method_facts(self, details: WeightingDetails) -> Facts:
        """Return the header's lines on the weights and the variance."""
        options = details.options
        cap = details.cap
        least, greatest = self._range_of_factors
        weights = [
            "normalised" if options.normalize else "not normalised",
            f"factors from {least:.3g} to {greatest:.3g}",
        ]
        if cap is not None:
            moved = [
                f"{share:.1%} where {label}"
                for share, label in zip(cap.moved, details.stage.groups.labels)
                if share
            ]
            capped = f"capped at their {options.cap:g} quantile"
            in_full = f"{cap.rows:,} {capped}, which takes off weight: {listing(moved) or 'none'}"
            weights.append(Varying(in_full, f"factors {capped}"))
        stages = "through every fitted model"
        if options.paper or isinstance(options.outcome_model, LearnedOutcomes):
            stages = "with the fitted models taken as known"
        return {"Weights": weights, "Variance": [stages]}

    @cached_property
    def _range_of_factors(self) -> tuple[float, float]:
        """The least and the greatest factor on a survey weight, in any imputation."""
        factors = np.hstack(self._each(lambda fit: fit.details.factors[fit.details.final > 0]))
        return factors.min(), factors.max()


def _differences(fit: OneFit[WeightingDetails]) -> pd.DataFrame:
    """Return each group's mean less the base's, under the survey weights and the final ones."""
    sample = fit.details.sample
    groups = sample.groups
    rows = []
    for outcome in fit.details.effects.outcomes:
        before = [
            np.average(outcome.values[members], weights=sample.weights[members])
            for members in groups.masks
        ]
        means = np.column_stack([before, fit.others[MEANS].of_term(outcome.name).values])
        rows += list(means[groups.others] - means[groups.base])
    return pd.DataFrame(rows, fit.inference.index, ["before", "after"], dtype=float)


@checks_keywords
def svy_ipw(
    formula: str,
    design: SurveyDesign,
    *,
    estimand: EstimandName | Literal["ATO"] | None = None,
    method: Literal["propensity", "entropy"] = "propensity",
    learners: Preset | tuple[Any, Any] | None = None,
    ps_weights: ScoreWeights = "weighted",
    adjust: bool | str | None = None,
    normalize: bool = True,
    trim: Trim = None,
    cap: float | None = None,
    link: Literal["logit", "probit"] = "logit",
    scores: str | None = None,
    effect: EffectName = "difference",
    time: float | Sequence[float] | None = None,
    event: Levels = None,
    censored: Levels = None,
    exposure: str | None = None,
    variance: VarianceRule = "full",
    compare: Compare = None,
    base: Hashable = None,
    focal: Hashable = None,
    folds: int | str = 5,
    seed: int = 0,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> IPWResult:
    """Compare groups by weighting, like R's ``weightit`` or Stata's ``teffects ipw``.

    With the propensity score e, each survey weight is multiplied by ``h / e`` in the first group
    and ``h / (1 - e)`` in the second, where h is 1 (ATE), e (ATT), 1 - e (ATC) or
    ``e * (1 - e)`` (ATO).

    Parameters
    ----------
    formula : str
        ``"outcome ~ group | covariates"``. Leave out the outcome to check balance first.
    design : SurveyDesign
        The survey, or a subset of it.
    estimand : {"ATE", "ATT", "ATC", "ATO"}, optional
        Average over everyone, the first group, the second, or those who could be in either. By
        default "ATE", unless `focal` names a level.
    method : {"propensity", "entropy"}
        "entropy" finds the factors ``exp(x'b)`` that balance every model column exactly.
    learners : {"boosting", "forest"} or (classifier, regressor), optional
        Learn the score and the outcomes with scikit-learn, for the cross-fitted augmented
        estimator. This needs the `learners` extra.
    ps_weights : {"weighted", "unweighted", "covariate"}
        How the survey weights enter the score model.
    adjust : bool or str, optional
        Covariates for an outcome model in each group, logistic for a binary outcome. The
        estimator is then augmented: it is consistent if either model is right. By default there
        are none, but `learners` take them all.
    normalize : bool
        Divide by each group's total weight. False divides by the target population's, which for
        the ATE is Rosenbaum's (3.1).
    trim : "overlap", (low, high) or float, optional
        The scores to keep. A number ``a`` means ``(a, 1 - a)``.
    cap : float, optional
        Cap the weighting factors at this quantile, such as 0.99, and keep every observation.
    link : {"logit", "probit"}
        The link of the score model.
    scores : str, optional
        A column with each row's chance of being in the first group, to use in place of the model's.
        The chances are taken as known.
    effect : {"difference", "risk_ratio", "odds_ratio", "rate_ratio", "rmst", "hazard_ratio"}
        The ratios of risks and odds are for binary outcomes, and that of rates for counts. With
        ``Surv(time, event)``, the first three compare the risks of the event by `time`, "rmst" the
        restricted mean survival times, and "hazard_ratio" the marginal hazards.
    time : float or list of float, optional
        The horizon of a survival outcome.
    event : level or list of levels, optional
        Where the status of ``Surv(time, cause)`` has several causes, the one of interest. Its
        risk is then its cumulative incidence.
    censored : level or list of levels, optional
        The status of those who did not fail. By default 0, or a word such as "alive".
    exposure : str, optional
        The time at risk of a count. Each group's rate is its mean count over its mean exposure.
    variance : {"full", "paper"}
        "paper" takes the fitted models as known, as ``svyglm`` with these weights does.
    compare : (first, second) or "all", optional
        The two levels of the group, first minus second; or every level against a base.
    base : level, optional
        With "all", the base. By default the focal level, or else the first.
    focal : level, optional
        With "all", the level to average over, in place of everyone.
    folds : int or str
        With `learners`, the count of folds, or a column that gives them.
    seed : int
        Seeds the folds and the learners.
    by : str or list of str, optional
        Repeat the whole analysis in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for the folds, and for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_ipw
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> result = svy_ipw("lwage ~ black | educ + exper + south", design, estimand="ATO")
    >>> bool(result.balance().to_frame()["smd_after"].abs().max() < 1e-9)
    True
    """
    parsed = parse_comparison(formula, survey_of(design).free_columns)
    inputs, target = checked_groups(parsed, compare, estimand, base, focal, "ATE")
    estimator = WeightingEstimator.checked(
        inputs,
        design,
        estimand=target,
        measure=Measure.checked(effect, exposure, design, time),
        event=event,
        censored=censored,
        ps_weights=ps_weights,
        link=link,
        scores=scores,
        trim=trim,
        variance=variance,
        adjust=(learners is not None) if adjust is None else adjust,
        normalize=flag("normalize", normalize),
        cap=None if cap is None else number_between("cap", cap, 0.5, 1),
    )
    if not normalize and any(map(is_survival, parsed.outcomes)):
        raise SvyCausalError("A survival curve is always normalised. Leave out normalize=.")
    is_entropy = choose("method", method, ("propensity", "entropy")) == "entropy"
    if is_entropy or learners is not None:
        is_given = {
            "learners=": is_entropy and learners is not None,
            "estimand='ATO'": target.is_overlap,
            "scores=": scores is not None,
            "ps_weights=": ps_weights != "weighted",
            "link=": link != "logit",
        }
        _refuse_together("method='entropy'" if is_entropy else "learners=", is_given)
    if learners is None:
        ignored("without learners=", folds=folds != 5)
    elif adjust is False and parsed.outcomes:
        warn(
            "With adjust=False, the learned scores have no outcome model beside them, which can "
            "leave a bias that the interval ignores. Leave out adjust=."
        )
    if is_entropy:
        estimator = _with_entropy_balancing(estimator)
    elif learners is not None:
        cross_fitting = CrossFitting.checked(learners, folds, seed, columns_of(design))
        estimator = _with_learners(estimator, cross_fitting)
    return run(estimator, design, IPWResult, by=by, n_jobs=n_jobs)


def _refuse_together(option: str, is_given: dict[str, bool]) -> None:
    """Refuse `option` if any of these other options is given too."""
    if clash := [name for name in is_given if is_given[name]]:
        raise SvyCausalError(f"{option} does not go with {listing(clash)}. Leave one out.")


def _with_entropy_balancing(estimator: WeightingEstimator) -> WeightingEstimator:
    """Return the estimator with entropy balancing in place of its score model."""
    model = EntropyModel(
        estimand=estimator.estimand,
        trim=estimator.trim,
        ordinary=estimator.score_model,
        corrects_leverage=not estimator.adjustment.terms,
    )
    return replace(estimator, score_model=model, method="entropy balancing")


def _with_learners(estimator: WeightingEstimator, learners: CrossFitting) -> WeightingEstimator:
    """Return the estimator with cross-fitted learners for its score and outcome models."""
    folds = [learners.folds] if isinstance(learners.folds, Variable) else []
    return replace(
        estimator,
        inputs=replace(estimator.inputs, extra=(*estimator.inputs.extra, *folds)),
        score_model=LearnedScores(learners),
        outcome_model=LearnedOutcomes(learners),
    )
