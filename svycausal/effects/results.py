"""The results of effect estimators, and what the propensity methods add to them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from svycausal.design.calibration import Reweighting
from svycausal.design.design import SurveyDesign, design_of
from svycausal.design.editing import with_columns
from svycausal.design.sample import Sample
from svycausal.display.estimates import estimates_table
from svycausal.display.report import Report
from svycausal.display.table import Table
from svycausal.effects import plots
from svycausal.effects.balance import Balance
from svycausal.effects.comparison import Reweighted
from svycausal.effects.effect import MEANS, Effects
from svycausal.effects.estimands import Estimand
from svycausal.effects.sensitivity import sensitivity_report
from svycausal.errors import SvyCausalError, checks_keywords, choose, listing, number_between
from svycausal.numerics.arrays import Array
from svycausal.results.record import Facts
from svycausal.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def reweighted_design(sample: Sample, final: Array, columns: Mapping[str, Array]) -> SurveyDesign:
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
    return design_of(
        replace(survey, domain=rows[used], design_columns=survey.design_columns | set(added))
    )


def effect_facts(effects: Effects, estimand: Estimand) -> Facts:
    return {
        "Contrast": [effects.groups.contrast],
        "Outcome": [outcome.coding for outcome in effects.outcomes],
        "Estimand": [estimand.describe(effects.groups)],
        "Effect": effects.describe(),
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EffectResult(Result):
    """One effect for each outcome, labelled with the outcome's name."""

    def means(self) -> pd.DataFrame:
        """The groups' adjusted means in the target population: estimate, se, lower, upper."""
        return self._others[MEANS].intervals()

    @checks_keywords
    def sensitivity(self, level: float = 0.95) -> Report:
        """How strong an unmeasured confounder must be to remove the effect, or its significance.

        E-values for binary outcomes, and Cinelli and Hazlett's robustness values for others.
        `to_frame()` has the numbers.
        """
        self._require_outcome()
        return sensitivity_report(
            self._details.confounding, self._inference, self._others[MEANS], level
        )

    def _require_outcome(self) -> None:
        if not len(self._inference):
            raise SvyCausalError("The formula has no outcome. Put one on the left of '~'.")

    def _tables(self) -> list[Table]:
        return [*super()._tables(), estimates_table(self._others[MEANS], "Adjusted means")]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PropensityResult(EffectResult):
    """An effect by subclassification, matching or weighting."""

    _details: Reweighted

    _PLOTS: ClassVar[tuple[str, ...]] = ("balance", "overlap", "estimates")
    _ADJUSTED: ClassVar[str] = ""  # where the outcome model is fitted

    def balance(self) -> Balance:
        """Standardised differences, variance ratios and sample sizes, before and after."""
        return self._details.balance

    @property
    def design(self) -> SurveyDesign:
        """The rows used, with their final weights. `svy_glm` on it takes those weights as fixed."""
        details, stage = self._details, self._details.stage
        columns = {"propensity": stage.score.values, **details.columns}
        return reweighted_design(stage.sample, details.final, columns)

    @property
    def data(self) -> pd.DataFrame:
        """The rows used, with the columns `propensity` and `final_weight`, and the subclass or set.

        A name that the data already has gets a trailing underscore.
        """
        return self.design.data

    @checks_keywords
    def plot(self, kind: str = "balance", *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw "balance" (a Love plot), "overlap" (the scores) or "estimates"; return the axes."""
        kind, level = choose("kind", kind, self._PLOTS), number_between("level", level, 0, 1)
        stage = self._details.stage
        if kind == "balance":
            return self._details.balance.plot(ax=ax)
        if kind == "overlap":
            weights = stage.sample.weights, self._details.final
            return plots.overlap(stage.score.values, stage.groups, *weights, ax)
        if kind == "estimates":
            self._require_outcome()
            return Result.plot(self, level=level, ax=ax)
        return self._plot_other(kind, level, ax)

    def _plot_other(self, kind: str, level: float, ax: Axes | None) -> Axes:
        """Draw a kind that a method adds to `_PLOTS`."""
        raise NotImplementedError

    def _method_facts(self) -> Facts:
        """The method's own lines, and its "Variance"."""
        raise NotImplementedError

    def _facts(self) -> Facts:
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
        facts |= self._method_facts()
        terms = details.adjustment
        named = (
            "all covariates" if terms == stage.sample.formula.covariates else listing(terms.labels)
        )
        if stage.outcomes:
            facts["Adjustment"] = [named + self._ADJUSTED if terms.terms else "none"]
        before, after = map(details.balance._largest, ("before", "after"))
        if not np.isnan(after):
            facts["Balance"] = [f"largest |SMD| {before:.3f} before, {after:.3f} after"]
        return facts

    def _tables(self) -> list[Table]:
        """Without an outcome, the summary shows the balance instead."""
        if len(self._inference):
            return super()._tables()
        return [self._details.balance._report()._tables[0]]
