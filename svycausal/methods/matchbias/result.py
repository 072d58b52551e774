"""The result of `svy_matchbias`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, checks_keywords, choose
from svycausal.formula.values import Factor
from svycausal.methods.matchbias.cells import describe_matching
from svycausal.methods.matchbias.comparison import JointFits
from svycausal.methods.matchbias.profile import Profiler
from svycausal.results.analysis import Analysis
from svycausal.results.report import Report
from svycausal.results.result import Result
from svycausal.results.side_by_side import side_by_side
from svycausal.results.table import Table

_PLAIN = (
    "The full and imputed columns are plain regressions, whose standard errors ignore the "
    "imputation."
)


@dataclass(frozen=True, eq=False, repr=False)
class MatchBiasResult(Result):
    """The chosen method's coefficients, with the other fits beside them."""

    _fits: dict[str, Result]
    _joint: JointFits
    _analysis: Analysis
    _cells: list[Factor]
    _profiler: Profiler

    @property
    def fits(self) -> dict[str, Result]:
        """The results for "full", "imputed", "respondents", "ipw" and, with cells, "corrected"."""
        return dict(self._fits)

    def difference(self, one: str, other: str) -> Result:
        """One fit's coefficients less another's. Its `wald_test` tests them jointly."""
        one, other = (choose("method", name, list(self._fits)) for name in (one, other))
        inference = self._joint.difference(one, other)
        header = replace(self._header, title=f"Coefficients of {one} minus {other}")
        return Result(inference, header, (inference.table(),), _terms=self._terms)

    def ratios(self) -> pd.DataFrame:
        """The attenuation ratios under "ratio", and the tests of equality under "p"."""
        return self._joint.ratios()[0].frame

    def dispersion(self) -> pd.DataFrame:
        """The mean absolute deviation of each factor's coefficients, in each fit."""
        terms = self._analysis.formula.covariates.terms
        values = self._analysis.sample.values
        alone = {term[0].label: values[term[0]] for term in terms if len(term) == 1}
        return self._joint.dispersion(
            [name for name, x in alone.items() if isinstance(x, Factor) and len(x.levels) > 2]
        )

    def matching(self) -> pd.DataFrame:
        """Whether the cells match each term exactly, coarsely or not at all."""
        if not self._cells:
            raise SvyCausalError(
                "Pass cells=, the hot deck's match variables, to see what they match."
            )
        return describe_matching(self._analysis, self._joint.model, self._cells)

    @checks_keywords
    def profile(self, by: str, *, level: float = 0.95) -> pd.DataFrame:
        """The outcome at each level of `by`, for respondents and for imputed rows.

        Each is a difference from respondents at the first level, given the formula's other terms.
        """
        return self._profiler.frame(by, level)

    @checks_keywords
    def plot(self, by: str | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the `profile` across `by`, or else the coefficients. Returns the axes."""
        return (
            Result.plot(self, level=level, ax=ax)
            if by is None
            else self._profiler.plot(by, level, ax)
        )

    def _report(self) -> Report:
        columns = {name: fit._for_table().assign(p=np.nan) for name, fit in self._fits.items()}
        tables = [
            *self._tables,
            side_by_side(
                "All fits", columns, counts={"Rows": [fit.nobs for fit in self._fits.values()]}
            ),
            *self._joint.ratios(),
            Table.of("Mean absolute deviation of a factor's coefficients", self.dispersion()),
        ]
        if self._cells:
            kinds = {"Matched": "text", "Variance between cells": "statistic"}
            tables.append(
                Table.of(
                    "What the cells match", self.matching().set_axis(list(kinds), axis=1), kinds
                )
            )
        report = super()._report()
        return replace(report, _tables=tuple(tables), _notes=(_PLAIN, *report._notes))
