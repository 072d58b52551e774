"""The options that say what an effect measures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from svycausal.design.design import SurveyDesign, columns_of
from svycausal.design.sample import Sample
from svycausal.effects.effect import EffectName, Effects
from svycausal.effects.survival import SurvivalEffects
from svycausal.errors import SvyCausalError, choose
from svycausal.formula.outcomes import Outcome
from svycausal.formula.survival import checked_times, is_survival, survival_arguments
from svycausal.formula.syntax import Call, Variable
from svycausal.formula.terms import Formula, parse_expression
from svycausal.numerics.arrays import Array


@dataclass(frozen=True)
class Measure:
    """The scale of an effect, with the exposure of a rate or the times of a survival outcome."""

    effect: EffectName
    exposure: Variable | None = None
    times: tuple[float, ...] = ()

    @classmethod
    def checked(
        cls, effect: object, exposure: str | None, design: SurveyDesign, time: object = None
    ) -> Measure:
        """Return the measure that the user's effect=, exposure= and time= ask for."""
        name = choose("effect", effect, get_args(EffectName))
        if exposure is not None and name not in ("difference", "rate_ratio"):
            raise SvyCausalError(
                "exposure= gives rates, so use effect='rate_ratio' or 'difference'."
            )
        return cls(
            name,
            None if exposure is None else parse_expression(exposure, columns_of(design)),
            () if time is None else checked_times("time", time),
        )

    @property
    def variables(self) -> tuple[Variable, ...]:
        return () if self.exposure is None else (self.exposure,)

    def check_outcomes(self, formula: Formula) -> None:
        """Raise an error if the formula's outcomes do not suit the measure."""
        if not _surv_calls(formula):
            if self.times and formula.outcomes:
                raise SvyCausalError("time= needs an outcome such as Surv(time, event).")
        elif self.exposure is not None or self.effect == "rate_ratio":
            raise SvyCausalError("A Surv() outcome has no rate ratio. Use effect='hazard_ratio'.")
        elif self.effect == "hazard_ratio":
            if len(self.times) > 1:
                raise SvyCausalError("A hazard ratio takes one time=, at which follow-up is ended.")
        elif not self.times:
            raise SvyCausalError(
                "Give time=, at which to compare the groups' risks; or use effect='hazard_ratio'."
            )

    def obstacle_to_adjustment(self, formula: Formula) -> str:
        """Return why no outcome model can be used, or "" if one can."""
        calls = _surv_calls(formula)
        if not calls:
            return ""
        if self.effect == "hazard_ratio":
            return "covariates would make the marginal hazard ratio a conditional one"
        has_late_entry = len(survival_arguments(calls[0])) == 3
        return "an outcome model does not allow for late entry" if has_late_entry else ""

    def effects(
        self, sample: Sample, final: Array, outcomes: Sequence[Outcome] | None = None
    ) -> Effects:
        """Return the effects to estimate under the `final` weights, by default on every outcome."""
        if any(map(is_survival, sample.formula.outcomes)):
            return SurvivalEffects.of(self.effect, sample, final, self.times)
        if self.effect in ("rmst", "hazard_ratio") and sample.formula.outcomes:
            raise SvyCausalError(
                f"effect={self.effect!r} needs an outcome such as Surv(time, event)."
            )
        exposure = None
        if self.exposure is not None:
            exposure = Outcome(self.exposure.label, sample.numbers(self.exposure), False)
        if outcomes is None:
            is_rate = exposure is not None or self.effect == "rate_ratio"
            outcomes = sample.outcomes(False if is_rate else None)  # a count is never binary
        return Effects(
            self.effect,
            outcomes,
            sample.groups,
            final > 0,
            exposure if outcomes else None,
            is_census=sample.survey.is_census,
        )


def _surv_calls(formula: Formula) -> list[Call]:
    """Return the outcomes that are written as Surv(...)."""
    return [
        outcome.node
        for outcome in formula.outcomes
        if is_survival(outcome) and isinstance(outcome.node, Call)
    ]
