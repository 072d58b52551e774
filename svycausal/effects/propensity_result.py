"""What the results of subclassification, matching and weighting share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from typing_extensions import TypeVar

from svycausal.design.design import SurveyDesign
from svycausal.display.labels import Labels
from svycausal.display.table import Table
from svycausal.effects.balance import plots
from svycausal.effects.balance.rule import BALANCE
from svycausal.effects.balance.table import BALANCED, Balance, describe_balance
from svycausal.effects.final_design import FinalWeights, final_design
from svycausal.effects.propensity_stage import Reweighted
from svycausal.effects.results import EffectResult, effect_facts
from svycausal.effects.survival import SurvivalEffects, plot_curves
from svycausal.errors import SvyCausalError, checks_keywords, choose, listing, number_between
from svycausal.formula.terms import Terms, parse_model
from svycausal.numerics.arrays import Array
from svycausal.results.facts import Facts, Varying
from svycausal.results.result import OneFit
from svycausal.results.rules import stack_frames

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Details = TypeVar("Details", bound=Reweighted, covariant=True, default=Reweighted)


class StackedWeights(NamedTuple):
    """Each group's mask, and the weights before and after, over every imputation's rows."""

    groups: dict[str, Array]
    before: Array
    after: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PropensityResult(EffectResult[Details]):
    """An effect by subclassification, matching or weighting."""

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
        return self._gather(lambda fit: fit.details.full_balance(terms), BALANCE)

    @cached_property
    def _balance(self) -> Balance:
        """The pooled balance, without tests or Kolmogorov-Smirnov distances."""
        return self._gather(lambda fit: fit.details.balance, BALANCE)

    @property
    def design(self) -> SurveyDesign:
        """The rows used, with their final weights. `svy_glm` on it takes those weights as fixed.

        With `by=` it holds every subgroup's rows, each weighted within its own subgroup.
        Subclasses and matched sets are numbered on from one subgroup to the next.
        """
        return final_design(self, _final_weights)

    @property
    def data(self) -> pd.DataFrame:
        """The rows used, with the columns `propensity` and `final_weight`, and the subclass or set.

        A name that the data already has gets a trailing underscore. With `by=`, the index names
        the subgroup, and subclasses and sets are numbered within it.
        """
        return self._stack(lambda part: part.design.data, stack_frames)

    @checks_keywords
    def plot(
        self,
        kind: str | None = None,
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
            `svy_subclass` adds "subclasses", and `svy_ipw` "weights" and "differences". By default
            "balance", but "estimates" after `exponentiate()`. With `by=`, this argument is the
            `term` to show in a forest plot of the subgroups; without an outcome, it is a Love plot.
        level : float
            Of the intervals.
        labels : mapping or True, optional
            The text to show for a variable or a level. True takes the file's labels.
        ax : matplotlib axes, optional
            Where to draw.
        """
        if kind is None:
            kind = "estimates" if self._is_exponentiated else "balance"
        kind = choose("kind", kind, self._PLOTS)
        return self._labelled(self._plot(kind, number_between("level", level, 0, 1), ax), labels)

    def _plot(self, kind: str, level: float, ax: Axes | None) -> Axes:
        if kind == "balance":
            return plots.love(self._balance._frame, BALANCED, ax)
        if kind == "overlap":
            scores = np.hstack(self._each(lambda fit: fit.details.stage.score.probabilities))
            groups, before, after = self._stacked_weights()
            if self._common(lambda details: details.stage.groups.is_pair):
                return plots.overlap(scores[0], groups, before, after, ax)
            return plots.positivity(dict(zip(groups, scores)), before, ax)
        if kind == "survival":
            if not self._common(lambda details: isinstance(details.effects, SurvivalEffects)):
                raise SvyCausalError("Survival curves need an outcome such as Surv(time, event).")
            return plot_curves(self._each(lambda fit: (fit.details.sample, fit.details.final)), ax)
        if kind == "estimates":
            self._require_outcome()
            return self._plot_estimates(level, ax)
        return self._plot_other(kind, level, ax)

    def _plot_without_outcome(self, labels: Labels, ax: Axes | None) -> Axes:
        return self._balance.plot(labels=labels, ax=ax)

    def _stacked_weights(self) -> StackedWeights:
        labels = self._common(lambda details: details.stage.groups.labels)
        masks = np.hstack(self._each(lambda fit: fit.details.stage.groups.masks))
        return StackedWeights(
            groups=dict(zip(labels, masks)),
            before=np.hstack(self._each(lambda fit: fit.details.sample.weights)),
            after=np.hstack(self._each(lambda fit: fit.details.final)),
        )

    def _plot_other(self, kind: str, level: float, ax: Axes | None) -> Axes:
        """Draw a kind that a method adds to `_PLOTS`."""
        raise NotImplementedError

    def _method_facts(self, details: Any) -> Facts:
        """Return the method's own lines, and its "Variance", from one fit's details."""
        raise NotImplementedError

    def _describe(self, fit: OneFit[Reweighted]) -> Facts:
        details = fit.details
        stage = details.stage
        facts = effect_facts(details.effects, stage.estimand)
        lost_rows, lost_share = details.loss
        if lost_rows:
            changed = (
                f"changed, as it leaves out {lost_rows:,} of those rows ({lost_share:.1%} of their "
                "population)"
            )
            facts["Estimand"].append(
                Varying(changed, "changed, as it leaves out some of those rows")
            )
        facts["Score"] = [stage.score.description, *stage.describe_trimming()]
        facts |= self._method_facts(details) | self._equal_means()
        if stage.has_outcome:
            facts["Adjustment"] = [self._describe_adjustment(details)]
        facts["Balance"] = describe_balance(
            self._each(lambda imputation: imputation.details.balance), self._balance
        )
        return facts

    def _describe_adjustment(self, details: Reweighted) -> str:
        terms = details.adjustment
        if reason := details.stage.options.why_unadjusted:
            return f"none was made, since {reason}"
        if not terms.terms:
            return Varying("none", "none")
        is_all = terms == details.sample.formula.covariates
        clause = ("all covariates" if is_all else listing(terms.labels)) + self._ADJUSTED
        return Varying(clause, clause)  # terms that tests chose may differ between subgroups

    def _tables(self) -> list[Table]:
        """Return the effects and means or, without an outcome, the balance."""
        if len(self._inference):
            return super()._tables()
        return [self._balance._report()._tables[0]]


def _final_weights(details: Reweighted) -> FinalWeights:
    columns = {"propensity": details.stage.propensity}
    return FinalWeights(details.sample, details.final, columns, numberings=details.columns)
