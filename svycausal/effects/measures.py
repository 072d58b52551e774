"""The options that say what an effect measures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from svycausal.design.design import SurveyDesign, columns_of
from svycausal.design.sample import Sample
from svycausal.effects.effect import EffectName, Effects
from svycausal.errors import SvyCausalError, choose
from svycausal.formula.outcomes import Outcome
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import parse_expression
from svycausal.numerics.arrays import Array


@dataclass(frozen=True)
class Measure:
    effect: EffectName
    exposure: Variable | None = None

    @classmethod
    def checked(cls, effect: object, exposure: str | None, design: SurveyDesign) -> Measure:
        name = choose("effect", effect, get_args(EffectName))
        if exposure is not None and name not in ("difference", "rate_ratio"):
            raise SvyCausalError(
                "exposure= gives rates, so use effect='rate_ratio' or 'difference'."
            )
        return cls(
            name, None if exposure is None else parse_expression(exposure, columns_of(design))
        )

    @property
    def variables(self) -> tuple[Variable, ...]:
        return () if self.exposure is None else (self.exposure,)

    def effects(
        self, sample: Sample, final: Array, outcomes: Sequence[Outcome] | None = None
    ) -> Effects:
        if self.effect in ("rmst", "hazard_ratio"):
            raise SvyCausalError(
                f"effect={self.effect!r} needs an outcome such as Surv(time, event)."
            )
        exposure = None
        if self.exposure is not None:
            exposure = Outcome(self.exposure.label, sample.numbers(self.exposure), False)
        if outcomes is None:
            outcomes = sample.outcomes(False if exposure or self.effect == "rate_ratio" else None)
        return Effects(
            self.effect, outcomes, sample.groups, final > 0, exposure if outcomes else None
        )
