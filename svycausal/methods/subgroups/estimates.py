"""One variable's subgroups: the method's result in each, and the test that they agree."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from svycausal.analysis.subgroups import Division, different_codings
from svycausal.design.design import design_of
from svycausal.errors import Notice, SvyCausalError, SvyCausalWarning, listing
from svycausal.methods.subgroups.covariates import MethodCall
from svycausal.parallel import progress
from svycausal.results.hypotheses import equality_of_subgroups
from svycausal.results.medical_lines import as_reported
from svycausal.results.record import union_of_rows
from svycausal.results.result import Result
from svycausal.results.split import stack_subgroups
from svycausal.results.tallies import Tally, tally


class Subgroup(NamedTuple):
    """One level's result, or else the reason that it has none."""

    level: str
    tally: Tally
    result: Result | None
    reason: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Subgrouping:
    """One variable's subgroups by their labels, such as "sex[Female]".

    `left_out` are the covariates that they hold constant, and `unassigned` counts the observations
    that lack the variable.
    """

    name: str
    subgroups: dict[str, Subgroup]
    pvalue: float
    left_out: Sequence[str]
    unassigned: float
    notices: Sequence[Notice]

    @property
    def results(self) -> dict[str, Result]:
        return {label: each.result for label, each in self.subgroups.items() if each.result}


@dataclass(frozen=True, eq=False)
class Analysis:
    """A method, its result on everyone, and the `rows` of that result which the table shows."""

    method: Callable[..., Result]
    overall: Result
    rows: Sequence[str]

    def within(self, division: Division, call: MethodCall) -> Subgrouping:
        """Run the method in each subgroup, and test that the subgroups' estimates are equal."""
        (variable,) = division.variables
        subgroups = {}
        for label in progress(division.subsets, "subgroups", len(division.subsets)):
            level = label[len(variable.label) + 1 : -1]
            try:
                result = self._fit(division, label, call)
                subgroups[label] = Subgroup(level, self.tally_of(result), result)
            except SvyCausalError as error:
                subgroups[label] = Subgroup(
                    level, self._tally_in(division, label), None, str(error)
                )
        results = {label: each.result for label, each in subgroups.items() if each.result}
        wholes = division.wholes
        return Subgrouping(
            name=variable.label,
            subgroups=subgroups,
            pvalue=self._pvalue_for_interaction(results),
            left_out=call.left_out,
            unassigned=self._count_unassigned(division),
            notices=[*wholes[0].notices, *self._different_codings(results)],
        )

    @property
    def terms(self) -> set[str]:
        """The formula's terms to which the rows shown belong."""
        return {row.term for row in self.overall._inference.rows if row.label in self.rows}

    @property
    def outcomes(self) -> set[str]:
        """The outcomes of the rows that are shown, where the result says."""
        compared = self.overall._compared_levels()
        return {compared[row].outcome for row in self.rows if row in compared}

    @property
    def _outcome(self) -> str | None:
        return next(iter(self.outcomes)) if len(self.outcomes) == 1 else None

    def _count_unassigned(self, division: Division) -> float:
        """Count the observations of the overall result that lack the variable."""
        counts = [
            np.isin(each.rows, whole.rows, invert=True).sum()
            for each, whole in zip(self.overall._observed(), division.wholes)
        ]
        return float(np.mean(counts))

    def tally_of(self, result: Result) -> Tally:
        return tally(result._observed(self._outcome))

    def _tally_in(self, division: Division, label: str) -> Tally:
        """Count the observations of the overall result that are in a subgroup."""
        subsets = division.subsets[label]
        if len(subsets) < len(division.wholes):
            return Tally()
        observed = self.overall._observed(self._outcome)
        return tally(
            [
                each.where(np.isin(each.rows, subset.survey.domain_rows))
                for each, subset in zip(observed, subsets)
            ]
        )

    def _fit(self, division: Division, label: str, call: MethodCall) -> Result:
        """Return one subgroup's result. Refuse one whose rows do not mean what the overall's do."""
        subsets = division.subsets[label]
        if len(subsets) < len(division.wholes):
            raise SvyCausalError("Some imputations have no observation in it.")
        design = design_of(*(subset.survey for subset in subsets))
        with warnings.catch_warnings():  # the table gives each warning, with its subgroup
            warnings.simplefilter("ignore", SvyCausalWarning)
            result = self.method(call.formula, design=design, **call.options)
        present = [name for name in self.rows if name in result._inference.labels]
        if not present:
            names = listing(self.rows, 6)
            raise SvyCausalError(f"The observations there give no estimate for {names}.")
        if not result._equations().keys() <= self.overall._equations().keys():
            raise SvyCausalError("It lacks the base level of the outcome.")
        compared = result._compared_levels()
        for name, levels in self.overall._compared_levels().items():
            if name in present and compared.get(name, levels) != levels:
                raise SvyCausalError(f"It lacks one of the compared levels of {levels.variable}.")
        return as_reported(result) if self.overall._is_exponentiated else result

    def _different_codings(self, results: dict[str, Result]) -> list[Notice]:
        """Warn if a variable of the rows shown has other knots, cuts or scale in a subgroup."""
        all_terms = {row.term for row in self.overall._inference.rows}
        outcomes = set(self.overall._record.codings) - all_terms
        names = outcomes | {name for term in self.terms for name in (term, *term.split(":"))}
        records = [result._record for result in (self.overall, *results.values())]
        return different_codings(records, names)

    def _pvalue_for_interaction(self, results: dict[str, Result]) -> float:
        """Return the p-value of `heterogeneity()` under `by=`, or NaN if there is no test."""
        if len(results) < 2:
            return math.nan
        parts = {
            label: result._inference.where(lambda row: row.label in self.rows)
            for label, result in results.items()
        }
        by_imputation = zip(*(result._record.counts for result in results.values()))
        design_df = min(
            counts[0].survey.degrees_of_freedom(union_of_rows(counts)) for counts in by_imputation
        )
        labels = [label for part in parts.values() for label in part.labels]
        shared = [row for row in self.rows if labels.count(row) > 1]
        if not shared:
            return math.nan
        try:
            return equality_of_subgroups(stack_subgroups(parts, design_df), shared).pvalue
        except SvyCausalError:
            return math.nan
