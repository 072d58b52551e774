"""Effects by inverse probability weighting, plain or augmented."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import VarianceRule
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign
from svycausal.effects.effect import MEANS, EffectName
from svycausal.effects.estimands import Estimand, EstimandName
from svycausal.effects.results import PropensityResult
from svycausal.effects.scores import ScoreWeights, Trim
from svycausal.errors import checks_keywords, flag
from svycausal.formula.groups import Pair
from svycausal.formula.terms import Names
from svycausal.methods.weighting import plots
from svycausal.methods.weighting.estimator import Weighted, WeightingEstimator
from svycausal.numerics.families import binary_family
from svycausal.results.record import Facts
from svycausal.results.subgroups import SubgroupResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IPWResult(PropensityResult):
    """An effect by weighting. `plot("differences")` is Rosenbaum's Figure 2."""

    _details: Weighted

    _PLOTS = (*PropensityResult._PLOTS, "differences", "weights")
    _ADJUSTED = ", in an outcome model for each group"

    def differences(self) -> pd.DataFrame:
        """Each outcome's difference of means, before and after weighting."""
        if self._versions:
            return sum(each.differences() for each in self._versions) / len(self._versions)
        stage, rows = self._details.stage, []
        groups, weights = stage.groups, stage.sample.weights
        for outcome in stage.outcomes:
            before = [np.average(outcome.values[m], weights=weights[m]) for m in groups.masks]
            means = np.column_stack([before, self._others[MEANS].of_term(outcome.name).values])
            rows += list(means[groups.others] - means[groups.base])
        return pd.DataFrame(rows, self._inference.index, ["before", "after"], dtype=float)

    def _plot_other(self, kind: str, level: float, ax: Axes | None) -> Axes:
        if kind == "weights":
            groups, before, after = self._stacked_weights()
            return plots.weights(after / before, groups, ax)
        self._require_outcome()
        return plots.differences(self.differences(), ax)

    def _method_facts(self) -> Facts:
        details, stage = self._details, self._details.stage
        factors = details.factors[stage.kept]
        known = "with the fitted models taken as known"
        return {
            "Weights": [
                "normalised" if details.normalize else "not normalised",
                f"factors from {factors.min():.3g} to {factors.max():.3g}",
            ],
            "Variance": [known if stage.options.paper else "through every fitted model"],
        }


@checks_keywords
def svy_ipw(
    formula: str,
    design: SurveyDesign,
    *,
    estimand: EstimandName | Literal["ATO"] = "ATE",
    ps_weights: ScoreWeights = "weighted",
    adjust: bool | str = False,
    normalize: bool = True,
    trim: Trim = None,
    link: Literal["logit", "probit"] = "logit",
    scores: str | None = None,
    effect: EffectName = "difference",
    variance: VarianceRule = "full",
    compare: Pair | None = None,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> IPWResult | SubgroupResult:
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
    formula, ps_weights, trim, scores, effect, compare, by, n_jobs
        As in `svy_subclass`.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_ipw
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> result = svy_ipw("lwage ~ black | educ + exper + south", design, estimand="ATO")
    >>> bool(result.balance().to_frame()["smd_after"].abs().max() < 1e-9)
    True
    """
    estimator = WeightingEstimator.checked(
        formula, design, estimand=Estimand.checked(estimand, ("ATT", "ATC", "ATE", "ATO")),
        effect=effect, ps_weights=ps_weights, scores=scores, trim=trim, adjust=adjust,
        compare=compare, variance=variance, family=binary_family(link),
        normalize=flag("normalize", normalize),
    )  # fmt: skip
    return run(estimator, design, IPWResult, by=by, n_jobs=n_jobs)
