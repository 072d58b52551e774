"""The results of effect estimators, and what the propensity methods add to them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from svycausal.design.design import SurveyDesign, design_of
from svycausal.design.editing import with_columns
from svycausal.design.imputations import share_equal_parts
from svycausal.design.raking import Reweighting
from svycausal.design.sample import Sample
from svycausal.design.survey import Survey
from svycausal.display.labels import Labels
from svycausal.display.report import Report
from svycausal.display.table import Table
from svycausal.effects.balance import plots
from svycausal.effects.balance.table import BALANCED, Balance, in_full, pooled_balance
from svycausal.effects.effect import MEANS, Effects
from svycausal.effects.estimands import Estimand
from svycausal.effects.propensity_stage import Reweighted
from svycausal.effects.sensitivity import sensitivity_report
from svycausal.effects.survival import SurvivalEffects, plot_curves
from svycausal.errors import SvyCausalError, checks_keywords, choose, listing, number_between
from svycausal.formula.terms import Terms, parse_model
from svycausal.inference.wald import verdict
from svycausal.numerics.arrays import Array
from svycausal.results.estimates import estimates_table
from svycausal.results.record import Facts
from svycausal.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def reweighted(sample: Sample, final: Array, columns: Mapping[str, Array]) -> Survey:
    """The sample's rows that have a final weight, with that weight and some added columns."""
    survey, rows = sample.survey, sample.rows
    used, factors, added = final > 0, np.zeros(len(survey.data)), {}
    factors[rows] = final / sample.weights
    for name, values in {**columns, "final_weight": final}.items():
        while name in survey.data.columns:
            name += "_"
        added[name] = values[used]
    survey = with_columns(survey, rows[used], added, 0)
    survey = survey.adjusted(Reweighting("reweighted by score", factors))
    record = survey.imputation and replace(
        survey.imputation, varying=survey.imputation.varying | set(added)
    )
    columns_now = survey.design_columns | set(added)
    return replace(survey, domain=rows[used], design_columns=columns_now, imputation=record)


def effect_facts(effects: Effects, estimand: Estimand) -> Facts:
    return {
        "Contrast": [effects.groups.contrast],
        "Outcome": effects.codings,
        "Estimand": [estimand.describe(effects.groups)],
        "Effect": effects.describe(),
    }


class _Column(pd.Series):
    """So that both `means.se` and `means.se()` give the column."""

    def __call__(self) -> pd.Series:
        return pd.Series(self)


class Means(pd.DataFrame):
    def coef(self) -> pd.Series:
        return self["estimate"]

    @property
    def se(self) -> pd.Series:
        return _Column(self["se"])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EffectResult(Result):
    """One effect for each outcome, labelled with the outcome's name."""

    def means(self) -> pd.DataFrame:
        """The groups' adjusted means in the target population: estimate, se, lower, upper.

        The frame also has `coef()` and `se()`, as a result does.
        """
        return Means(self._others[MEANS].intervals())

    @checks_keywords
    def sensitivity(self, level: float = 0.95) -> Report:
        """How strong an unmeasured confounder must be to remove the effect, or its significance.

        E-values for binary outcomes, and Cinelli and Hazlett's robustness values for others.
        `to_frame()` has the numbers.
        """
        self._require_outcome()
        return sensitivity_report(
            [each._details.confounding for each in self._each],
            self._inference,
            self._others[MEANS],
            level,
        )

    def _contrasts(self) -> dict[str, tuple[str, ...]]:
        return self._details.effects.contrasts

    @property
    def _ratio_name(self) -> str:
        return super()._ratio_name if self._details.effects.is_plain else ""

    def _equal_means(self) -> Facts:
        """With several groups, the test that no level differs from another."""
        if self._details.effects.groups.is_pair:
            return {}
        inference, found = self._inference, []
        terms = list(dict.fromkeys(row.term for row in inference.rows))
        for term in terms:
            own = inference.of_term(term)
            found.append(f"{term} " * (len(terms) > 1) + verdict(own.test("", np.eye(len(own)))))
        return {"Equal means": found}

    def _require_outcome(self) -> None:
        if not len(self._inference):
            raise SvyCausalError("The formula has no outcome. Put one on the left of '~'.")

    def _tables(self) -> list[Table]:
        return [
            *super()._tables(),
            estimates_table(self._others[MEANS], self._details.effects.means_title),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PropensityResult(EffectResult):
    """An effect by subclassification, matching or weighting."""

    _details: Reweighted

    _PLOTS: ClassVar[tuple[str, ...]] = ("balance", "overlap", "estimates", "survival")
    _ADJUSTED: ClassVar[str] = ""  # where the outcome model is fitted

    @checks_keywords
    def balance(self, extra: str | None = None) -> Balance:
        """Standardised differences, variance ratios and Kolmogorov-Smirnov distances.

        With several groups they are the worst pair's. With imputations they are means, beside the
        worst standardised difference of any.

        Parameters
        ----------
        extra : str, optional
            Terms that are not in the model, as ``"~ I(age^2) + age:female + bmi"``. Each uses the
            observations that have it.
        """
        survey = self._record.count.survey
        terms = Terms() if extra is None else parse_model(extra, survey.free_columns)
        return pooled_balance([in_full(each._own_balance(), terms) for each in self._each])

    def _own_balance(self) -> Balance:
        return self._details.balance

    @property
    def _balance(self) -> Balance:
        """Without what a method adds when asked."""
        return pooled_balance([each._details.balance for each in self._each])

    @property
    def design(self) -> SurveyDesign:
        """The rows used, with their final weights. `svy_glm` on it takes those weights as fixed."""
        versions = [
            reweighted(
                own.stage.sample, own.final, {"propensity": own.stage.propensity, **own.columns}
            )
            for own in (each._details for each in self._each)
        ]
        return design_of(*share_equal_parts(versions))

    @property
    def data(self) -> pd.DataFrame:
        """The rows used, with the columns `propensity` and `final_weight`, and the subclass or set.

        A name that the data already has gets a trailing underscore.
        """
        return self.design.data

    @checks_keywords
    def plot(
        self,
        kind: str = "balance",
        *,
        level: float = 0.95,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the result, and return the matplotlib axes.

        Parameters
        ----------
        kind : {"balance", "overlap", "estimates", "survival"}
            A Love plot; the groups' scores; the effects; or the curves of a ``Surv`` outcome.
            `svy_subclass` adds "subclasses", and `svy_ipw` "weights" and "differences".
        level : float
            Of the intervals.
        labels : mapping or True, optional
            The text to show for a variable or a level. True takes the file's labels.
        ax : matplotlib axes, optional
            Where to draw.
        """
        kind, level = choose("kind", kind, self._PLOTS), number_between("level", level, 0, 1)
        return self._labelled(self._plot(kind, level, ax), labels)

    def _plot(self, kind: str, level: float, ax: Axes | None) -> Axes:
        if kind == "balance":
            return plots.love(self._balance._frame, BALANCED, ax)
        if kind == "overlap":
            scores = np.hstack([each._details.stage.score.probabilities for each in self._each])
            groups, before, after = self._stacked_weights()
            if self._details.stage.groups.is_pair:
                return plots.overlap(scores[0], groups, before, after, ax)
            return plots.positivity(dict(zip(groups, scores)), before, ax)
        if kind == "survival":
            if not isinstance(self._details.effects, SurvivalEffects):
                raise SvyCausalError("Survival curves need an outcome such as Surv(time, event).")
            return plot_curves(
                [(v._details.stage.sample, v._details.final) for v in self._each], ax
            )
        if kind == "estimates":
            self._require_outcome()
            return self._plot_estimates(level, ax)
        return self._plot_other(kind, level, ax)

    def _stacked_weights(self) -> tuple[dict[str, Array], Array, Array]:
        """Each group's mask, and the weights before and after, over the rows of every version."""
        each = [version._details for version in self._each]
        masks = np.hstack([own.stage.groups.masks for own in each])
        before, after = np.hstack([(own.stage.sample.weights, own.final) for own in each])
        return dict(zip(each[0].stage.groups.labels, masks)), before, after

    def _plot_other(self, kind: str, level: float, ax: Axes | None) -> Axes:
        """Draw a kind that a method adds to `_PLOTS`."""
        raise NotImplementedError

    def _method_facts(self) -> Facts:
        """The method's own lines, and its "Variance"."""
        raise NotImplementedError

    def _describe(self) -> Facts:
        details, stage = self._details, self._details.stage
        facts = effect_facts(details.effects, stage.estimand)
        if (loss := details.loss)[0]:
            facts["Estimand"].append(
                f"changed, as it leaves out {loss[0]:,} of those rows ({loss[1]:.1%} of their "
                "population)"
            )
        facts["Score"] = [stage.score.description]
        if stage.bounds is not None:
            rule = " (the overlap)" if stage.options.trim == "overlap" else ""
            facts["Score"].append("kept from {:.4g} to {:.4g}".format(*stage.bounds) + rule)
        facts |= self._method_facts() | self._equal_means()
        terms = details.adjustment
        named = (
            "all covariates" if terms == stage.sample.formula.covariates else listing(terms.labels)
        )
        if stage.has_outcome:
            facts["Adjustment"] = [named + self._ADJUSTED if terms.terms else "none"]
            if reason := stage.options.why_unadjusted:
                facts["Adjustment"] = [f"none was made, since {reason}"]
        before, after = map(self._balance._largest, ("before", "after"))
        if not np.isnan(after):
            facts["Balance"] = [f"largest |SMD| {before:.3f} before, {after:.3f} after"]
            if self._versions:
                worst = max(each._details.balance._largest("after") for each in self._versions)
                facts["Balance"] = [f"on average, {facts['Balance'][0]}", f"{worst:.3f} at worst"]
        return facts

    def _tables(self) -> list[Table]:
        """Without an outcome, the summary shows the balance instead."""
        if len(self._inference):
            return super()._tables()
        return [self._balance._report()._tables[0]]
