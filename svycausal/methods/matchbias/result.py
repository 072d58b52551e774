"""The result of `svy_matchbias`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from svycausal.errors import SvyCausalError, checks_keywords, choose
from svycausal.methods.matchbias.comparison import JointFits
from svycausal.methods.matchbias.profile import Profiler
from svycausal.results.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class MatchBiasResult(Result):
    """The chosen method's coefficients, with the other fits beside them."""

    _fits: dict[str, Result]
    _joint: JointFits
    _frames: dict[str, pd.DataFrame]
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
        return self._frames["ratios"].copy()

    def dispersion(self) -> pd.DataFrame:
        """The mean absolute deviation of each factor's coefficients, in each fit."""
        return self._frames["dispersion"].copy()

    def matching(self) -> pd.DataFrame:
        """Whether the cells match each term exactly, coarsely or not at all."""
        if "matching" not in self._frames:
            raise SvyCausalError(
                "Pass cells=, the hot deck's match variables, to see what they match."
            )
        return self._frames["matching"].copy()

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
