"""The result of an effect estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from typing_extensions import TypeVar

from svycausal.design.sample import Sample
from svycausal.display.report import Report, styled
from svycausal.display.table import Table
from svycausal.effects.effect import MEANS, Effects
from svycausal.effects.estimands import Estimand
from svycausal.effects.sensitivity import Confounding, sensitivity_report
from svycausal.errors import SvyCausalError, checks_keywords
from svycausal.formula.outcomes import is_natural_log
from svycausal.inference.wald import WaldTest, verdict
from svycausal.numerics.arrays import Array
from svycausal.results.estimates import estimates_table
from svycausal.results.facts import Facts
from svycausal.results.record import ComparedLevels
from svycausal.results.result import Result, Specification
from svycausal.results.rules import stack_frames, stack_reports
from svycausal.results.tallies import Observed, Tally, tally


class EffectDetails:
    """What every effect estimator keeps of a fit.

    Were it a protocol, type checkers would read a dict of several methods' results as objects.
    """

    sample: Sample
    effects: Effects

    @property
    def confounding(self) -> Confounding:
        raise NotImplementedError

    def observed(self, outcome: str | None, members: Array | bool = True) -> Observed:
        """Return the rows that the effects use among these members, with their events."""
        used = np.broadcast_to(self.effects.used & members, len(self.sample))
        return Observed(self.sample.rows, self.effects.events(outcome)).where(used)

    @property
    def covariate_labels(self) -> list[str]:
        """The formula's terms, and any other variable that was matched on or adjusted for."""
        formula = self.sample.formula
        listed = {*formula.outcomes, formula.group, *formula.covariates.variables}
        exposure = self.effects.exposure.name if self.effects.exposure else None
        others = [variable.label for variable in self.sample.values if variable not in listed]
        return [*formula.covariates.labels, *(label for label in others if label != exposure)]


Details = TypeVar("Details", bound=EffectDetails, covariant=True, default=EffectDetails)


def effect_facts(effects: Effects, estimand: Estimand) -> Facts:
    """Return the header's lines on what is compared, for whom, and on what scale."""
    return {
        "Contrast": [effects.groups.contrast],
        "Outcome": effects.codings,
        "Estimand": [estimand.describe(effects.groups)],
        "Effect": effects.describe(),
    }


class _Column(pd.Series):
    """A column that can be called, so that both `means.se` and `means.se()` give it."""

    def __call__(self, *frame: object) -> pd.Series:
        # pandas calls whatever it can, as in frame.assign(se=means.se).
        return pd.Series(self)


class Means(pd.DataFrame):
    """A frame of means that also has `coef()` and `se()`, as a result does."""

    def coef(self) -> pd.Series:
        return self["estimate"]

    @property
    def se(self) -> pd.Series:
        return _Column(self["se"])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EffectResult(Result[Details]):
    """One effect for each outcome, labelled with the outcome's name."""

    def means(self) -> Means:
        """The groups' adjusted means in the target population: estimate, se, lower, upper.

        The frame also has `coef()` and `se()`, as a result does.
        """
        return Means(self._stack(lambda part: part._others[MEANS].intervals(), stack_frames))

    @checks_keywords
    def sensitivity(self, level: float = 0.95) -> Report:
        """How strong an unmeasured confounder must be to remove the effect, or its significance.

        E-values for binary outcomes, and Cinelli and Hazlett's robustness values for others.
        `to_frame()` has the numbers.
        """
        self._require_outcome()

        def report(part: EffectResult) -> Report:
            versions = part._each(lambda fit: fit.details.confounding)
            plain = sensitivity_report(versions, part._inference, part._others[MEANS], level)
            return replace(plain, _style=styled(self._codebook))

        return self._stack(report, stack_reports)

    def _require_outcome(self) -> None:
        if not len(self._inference):
            raise SvyCausalError("The formula has no outcome. Put one on the left of '~'.")

    @property
    def _compares_means(self) -> bool:
        """Whether the effects compare means of the outcomes, and not rates or survival."""
        return self._common(lambda details: details.effects.is_plain)

    @property
    def _ratio_name(self) -> str:
        if not self._compares_means:
            return ""
        outcomes = self._each(lambda fit: fit.details.sample.formula.outcomes)[0]
        if outcomes and all(is_natural_log(outcome.node) for outcome in outcomes):
            return "ratio of geometric means"
        return super()._ratio_name

    def _compared_levels(self) -> dict[str, ComparedLevels]:
        """Return the two groups that each effect compares, by its name, from every imputation."""
        by_name: dict[str, ComparedLevels] = {}
        for in_imputation in self._each(lambda fit: fit.details.effects.compared_levels):
            by_name |= in_imputation
        return by_name

    def _observed(self, outcome: str | None = None) -> list[Observed]:
        return self._each(lambda fit: fit.details.observed(outcome))

    def _tallies(self, compared: ComparedLevels) -> dict[str, Tally]:
        """Count each group. Of two, the base comes first, as a regression's does."""
        by_level: dict[str, list[Observed]] = {compared.base: []}
        for details in self._each(lambda fit: fit.details):
            groups = details.effects.groups
            for level, members in zip(groups.levels, groups.masks):
                by_level.setdefault(level, []).append(details.observed(compared.outcome, members))
        return {level: tally(observed) for level, observed in by_level.items()}

    def _specification(self) -> Specification:
        details = self._each(lambda fit: fit.details)[0]
        outcomes = [variable.label for variable in details.sample.formula.outcomes]
        return Specification(outcomes, details.covariate_labels, method=self._record.title)

    def _equality_of_groups(self) -> dict[str, WaldTest]:
        """With several groups, test for each outcome that no level differs from another."""
        if all(self._each(lambda fit: fit.details.effects.groups.is_pair)):
            return {}
        tests = {}
        for outcome in dict.fromkeys(row.term for row in self._inference.rows):
            effects = self._inference.of_term(outcome)
            tests[outcome] = effects.test("", np.eye(len(effects)))
        return tests

    def _tests(self) -> dict[str, WaldTest]:
        return {f"Equal means of {y}": test for y, test in self._equality_of_groups().items()}

    def _equal_means(self) -> Facts:
        """Return the header's line on the tests that several groups' means are equal."""
        tests = self._equality_of_groups()
        if len(tests) == 1:
            return {"Equal means": [verdict(test) for test in tests.values()]}
        return {"Equal means": [f"{outcome} {verdict(test)}" for outcome, test in tests.items()]}

    def _tables(self) -> list[Table]:
        title = self._common(lambda details: details.effects.means_title)
        return [*super()._tables(), estimates_table(self._others[MEANS], title)]
