"""Effects by inverse probability weighting, plain or augmented."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.design import SurveyDesign
from svycausal.design.survey import Weights
from svycausal.errors import SvyCausalError, checks_keywords, choose, counted, flag, listing
from svycausal.methods.weighting import plots
from svycausal.methods.weighting.extremes import expected_share, warn_of_extreme_weights
from svycausal.methods.weighting.tilting import Tilted, group_weights, target_weights
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, stack
from svycausal.numerics.families import GAUSSIAN, LOGIT, binary_family
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.numerics.influence import Influence
from svycausal.propensity.result import PropensityResult, assess_balance, conclude
from svycausal.propensity.scores import Score
from svycausal.propensity.study import Study
from svycausal.results.analysis import wants_paper_variance
from svycausal.results.effect import ESTIMANDS, mean_names
from svycausal.results.inference import Inference

CERTAIN = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class IPWResult(PropensityResult):
    """An effect by weighting. `plot("differences")` is Rosenbaum's Figure 2."""

    _raw_differences: Array

    _PLOTS = (*PropensityResult._PLOTS, "differences", "weights")

    def differences(self) -> pd.DataFrame:
        """Each outcome's difference of means, before and after weighting."""
        after = self._means.values[::2] - self._means.values[1::2]
        return pd.DataFrame(
            {"before": self._raw_differences, "after": after}, self._inference.index
        )

    def _plot_other(self, kind: str, level: float, ax: Any) -> Any:
        rows = self._reweighted
        if kind == "weights":
            return plots.weights(rows.final / rows.survey.weights[rows.rows], rows.groups, ax)
        self._require_outcome()
        return plots.differences(self.differences(), ax)


@checks_keywords
def svy_ipw(
    formula: str,
    design: SurveyDesign,
    *,
    estimand: str = "ATE",
    ps_weights: str = "weighted",
    adjust: bool | str = False,
    normalize: bool = True,
    trim: str | float | tuple[float, float] | None = None,
    link: str = "logit",
    scores: str | None = None,
    effect: str = "difference",
    variance: str = "full",
    compare: tuple[Any, Any] | None = None,
    n_jobs: int | None = None,
) -> IPWResult:
    """Compare two groups by weighting on the propensity score e, like Stata's ``teffects ipw``.

    Each row's survey weight is multiplied by ``h / e`` in the first group and ``h / (1 - e)`` in
    the second, where h is 1 (ATE), e (ATT), 1 - e (ATC) or ``e * (1 - e)`` (ATO).

    Parameters
    ----------
    estimand : {"ATE", "ATT", "ATC", "ATO"}
    adjust : bool or str
        Covariates for an outcome model in each group, logistic for a binary outcome. The
        estimator is then augmented: it is consistent if either model is right.
    normalize : bool
        Divide by each group's total weight. False divides by the target population's, which for
        the ATE is Rosenbaum's (3.1).
    link : {"logit", "probit"}
        Of the score model.
    variance : {"full", "paper"}
        "paper" takes the fitted models as known, as ``svyglm`` with these weights does.
    formula, ps_weights, trim, scores, effect, compare, n_jobs
        As in `svy_subclass`.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_ipw
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> result = svy_ipw("lwage ~ black | educ + exper + south", design, estimand="ATO")
    >>> bool(result.balance().to_frame()["smd_after"].abs().max() < 1e-9)
    True
    """
    paper, normalize = wants_paper_variance(variance), flag("normalize", normalize)
    study = Study.start(
        formula, design, estimand=choose("estimand", estimand, (*ESTIMANDS, "ATO")), effect=effect,
        ps_weights=ps_weights, scores=scores, trim=trim, adjust=adjust, compare=compare,
        n_jobs=n_jobs, family=binary_family(link),
    )  # fmt: skip
    analysis, weights = study.analysis, study.analysis.sample.weights
    _require_overlap(study)
    estimator = _Estimator(study, normalize, paper)
    final = sum(group.weights for group in estimator.groups(study.score, weights))
    assert isinstance(final, np.ndarray)
    _review_weights(study, final)
    means = estimator.infer() if study.outcomes else None
    balance, verdict = assess_balance(study, final)
    factors = (final / weights)[study.kept]
    weighting = (
        f"{'normalised' if normalize else 'not normalised'}; factors from {factors.min():.3g} to "
        f"{factors.max():.3g}"
    )
    facts = study.facts({"Weights": weighting}, ", in an outcome model for each group")
    facts["Balance"] = verdict
    stages = "with the fitted models taken as known" if paper else "through every fitted model"
    title = f"{'Augmented inverse' if study.adjustment.terms else 'Inverse'} probability weighting"
    first, second = (weights * mask / (weights @ mask) for mask in analysis.groups.masks)
    raw = np.array([(first - second) @ outcome.values for outcome in study.outcomes])
    return IPWResult(*conclude(study, title, facts, stages, means, final, balance), raw)


def _review_weights(study: Study, final: Array) -> None:
    analysis = study.analysis
    weights, (first, second) = analysis.sample.weights * study.kept, study.score.chances()
    target = {"ATT": first, "ATC": second, "ATO": first * second}.get(study.estimand, 1.0)
    for label, members, chances in zip(
        analysis.groups.labels, analysis.groups.masks, (first, second)
    ):
        rows, expected = members & study.kept, expected_share(weights, chances, target)
        advice = "Use trim=, or estimand='ATO'."
        warn_of_extreme_weights(analysis, label, weights[rows], final[rows], expected, advice)


def _require_overlap(study: Study) -> None:
    score, first = study.score, study.analysis.groups.first
    own = np.where(first, *score.chances())
    alone = (
        study.kept
        & study.target
        & (own > 1 - CERTAIN)
        & bool(score.separating or score.fit is None)
    )
    impossible = study.kept & (own < 1e-14) & ~(study.target & (study.estimand != "ATE"))
    if study.estimand != "ATO" and (count := int((alone | impossible).sum())):
        cause = f" ({listing(score.separating)} gives their group away)" if score.separating else ""
        raise SvyCausalError(
            f"The score is 0 or 1 in {counted(count, 'row')}{cause}, so no weighting can give the "
            f"{study.estimand}. Use trim='overlap', or estimand='ATO'."
        )


@dataclass(frozen=True, eq=False)
class _Estimator:
    study: Study
    normalize: bool
    paper: bool

    def groups(self, score: Score, weights: Array) -> list[Tilted]:
        study = self.study
        return [
            group_weights(score, weights * (study.kept & mask), study.estimand, first)
            for mask, first in zip(study.analysis.groups.masks, (True, False))
        ]

    def infer(self) -> Inference:
        study, analysis = self.study, self.study.analysis
        score = study.score.taken_as_known() if self.paper else study.score
        models = [self._outcome_models(first) for first in (True, False)]

        def refit(weights: Weights) -> Array:
            refitted = [
                [f if self.paper else f.refit(weights.survey) for f in fits] for fits in models
            ]
            return self._means(score.refit(weights), weights.survey, refitted).value

        means = self._means(score, analysis.sample.weights, models)
        return analysis.infer(mean_names(study.outcomes, analysis.groups), means, refit)

    def _outcome_models(self, first: bool) -> list[Fit]:
        """The target group's own mean needs no model."""
        study, groups = self.study, self.study.analysis.groups
        if not study.adjustment.terms or study.estimand == ("ATT" if first else "ATC"):
            return []
        model, weights = study.outcome_model, study.analysis.sample.weights * study.kept
        own, label = weights * groups.masks[not first], groups.labels[not first]
        fits = [
            fit_glm(model.matrix, y.values, own, LOGIT if y.binary else GAUSSIAN)
            for y in study.outcomes
        ]
        target = (
            weights
            * study.target
            * (np.minimum(*study.score.chances()) > CERTAIN if study.estimand == "ATO" else 1)
        )
        if (involved := fits[0].rank.undetermined(model.matrix.tdot(target) / target.sum())).any():
            raise SvyCausalError(
                f"Where {label}, the outcome model cannot estimate "
                f"{listing(model.terms_of(involved))}, "
                "which the other group needs. Merge sparse levels, or leave it out of adjust=."
            )
        for fit, outcome in zip(fits, study.outcomes):
            study.analysis.review(fit, model, f"the model for {outcome.name} where {label}")
        return fits

    def _means(self, score: Score, weights: Array, models: list[list[Fit]]) -> Estimate:
        study = self.study
        target = target_weights(score, weights * (study.kept & study.target), study.estimand)
        outcomes = np.column_stack([outcome.values for outcome in study.outcomes])
        means = []
        for group, fits in zip(self.groups(score, weights), models):
            predicted = np.column_stack([f.family.mean(f.index) for f in fits]) if fits else 0.0
            residuals = outcomes - predicted
            level = (
                group.mean(residuals) if self.normalize else group.total(residuals) / target.size()
            )
            if fits:
                size = target.weights.sum()
                shares = group.weights / (group.weights.sum() if self.normalize else size)
                pull = target.weights / size - shares
                level += target.mean(np.asarray(predicted))
                if not self.paper:
                    level = level.plus_influence(
                        stack([_through(fit, pull, shares) for fit in fits]).influence
                    )
            means.append(level)
        return stack(means)[np.arange(2 * outcomes.shape[1]).reshape(2, -1).T.ravel()]


def _through(fit: Fit, pull: Array, shares: Array) -> Estimate:
    """The fit's part in sum(pull * prediction), and the correction for its leverage.

    The rows with the largest weights lie at the edge of their group, where the fit pulls hardest
    towards them, so each residual counts as if its row had been left out. A residual enters the
    mean both through the fit and directly, by its row's `shares`.
    """
    gradient = fit.matrix.tdot(pull * fit.family.slope(fit.index))
    part = fit.estimate() @ gradient
    if fit.is_refit or not np.any(shrinkage := fit.shrinkage()):
        return part
    lever = shares + fit.weights * fit.matrix.dot(fit.observed.solve(gradient))
    return part.plus_influence(Influence.from_array(lever * fit.residuals * shrinkage))
