"""The result of `svy_matchbias`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svycausal.analysis.infer import count_rows, infer_and_pool
from svycausal.display.labels import Labels
from svycausal.display.report import Report
from svycausal.display.table import Kind, Table
from svycausal.errors import SvyCausalError, checks_keywords, choose, counted, listing
from svycausal.formula.values import Factor
from svycausal.methods.matchbias import comparison
from svycausal.methods.matchbias.cells import describe_matching
from svycausal.methods.matchbias.estimator import Corrected
from svycausal.methods.matchbias.fits import METHODS
from svycausal.methods.matchbias.profile import fit_profile, plot_profile
from svycausal.results.estimates import side_by_side
from svycausal.results.record import Facts, Record
from svycausal.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DESCRIPTIONS = {
    "full": "all rows, uncorrected",
    "imputed": "the imputed rows alone",
    "respondents": "the respondents alone",
    "ipw": "respondents, weighted by one over their probit chance of responding",
    "corrected": "all rows, corrected for match bias",
}
_PLAIN = (
    "The full and imputed columns are plain regressions, whose standard errors ignore the "
    "imputation."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MatchBiasResult(Result):
    """The chosen method's coefficients, with the other fits beside them."""

    _details: Corrected

    @property
    def fits(self) -> dict[str, Result]:
        """The results for "full", "imputed", "respondents", "ipw" and, with cells, "corrected"."""
        return {
            name: self._derived(
                self._others[name], self._record_of(name), **self._method_facts(name)
            )
            for name in METHODS
            if name in self._others
        }

    def difference(self, one: str, other: str) -> Result:
        """One fit's coefficients less another's. Its `wald_test` tests them jointly."""
        one, other = (choose("method", name, list(self.fits)) for name in (one, other))
        record = replace(self._record_of("full"), title=f"Coefficients of {one} minus {other}")
        return self._derived(comparison.difference(self._others, one, other), record, Method=[])

    def ratios(self) -> pd.DataFrame:
        """The attenuation ratios under "ratio", and the tests of equality under "p"."""
        return comparison.ratio_tables(self._others)[0].frame

    def dispersion(self) -> pd.DataFrame:
        """The mean absolute deviation of each factor's coefficients, in each fit."""
        sample = self._details.sample
        alone = {
            t[0].label: sample.values[t[0]] for t in sample.formula.covariates.terms if len(t) == 1
        }
        factors = [name for name, x in alone.items() if isinstance(x, Factor) and len(x.levels) > 2]
        return comparison.dispersion(self._others, self._details.model, factors)

    def matching(self) -> pd.DataFrame:
        """Whether the cells match each term exactly, coarsely or not at all."""
        sample, cells = self._details.sample, self._details.options.cells
        if not cells:
            raise SvyCausalError(
                "There are no cells to describe. They need cells=, the hot deck's match variables, "
                "and a single wave."
            )
        return describe_matching(sample, self._details.model, [sample.factor(v) for v in cells])

    @checks_keywords
    def profile(self, by: str, *, level: float = 0.95) -> pd.DataFrame:
        """The outcome at each level of `by`, for respondents and for imputed rows.

        Each is a difference from respondents at the first level, given the formula's other terms.
        """
        fits: list[Any] = [fit_profile(each._details, by) for each in self._each]
        (levels, keys), frame = fits[0].details, infer_and_pool(fits).intervals(level)
        frame.index = pd.MultiIndex.from_tuples([keys[k] for k in frame.index], names=["rows", by])
        frame.attrs["levels"] = levels
        return frame

    @checks_keywords
    def plot(
        self,
        by: str | None = None,
        *,
        level: float = 0.95,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the `profile` across `by`, or else the coefficients. Returns the axes."""
        if by is None:
            return Result.plot(self, level=level, labels=labels, ax=ax)
        drawn = plot_profile(self.profile(by, level=level), self._details.outcome.name, ax)
        return self._labelled(drawn, labels)

    def _record_of(self, method: str) -> Record:
        counts = tuple(
            count_rows(v._details.sample, v._details.dropped(method)) for v in self._each
        )
        return replace(self._record, counts=counts)

    def _method_facts(self, method: str) -> dict[str, Any]:
        stages = {
            "corrected": "the paper's A V A'"
            if self._details.options.paper
            else "through the donor cells",
            "ipw": "" if self._details.options.paper else "through the response model",
        }
        return {
            "Method": [f"{method}: {_DESCRIPTIONS[method]}"],
            "Variance": [stages.get(method, "")],
        }

    def _describe(self) -> Facts:
        details, options, sample = self._details, self._details.options, self._details.sample
        shares = [
            f"{sample.weights @ rows / sample.weights.sum():.1%}"
            for rows in (details.imputed, *details.waves)
        ]
        flags = " or ".join(flag.label for flag in options.flags)
        by_wave = f" (by wave: {listing(shares[1:])})" if len(details.waves) > 1 else ""
        cells = [
            " x ".join(variable.label for variable in options.cells),
            "donors in the sample" if options.donors == "sample" else "external donors",
            f"{counted(details.coarser, 'imputed row')} fell back on a coarser cell"
            * bool(details.coarser),
        ]
        return {
            **self._method_facts(details.method),
            "Contrast": [sample.compared.contrast] if sample.compared else [],
            "Outcome": [details.outcome.coding],
            "Imputed": [
                f"{details.imputed.sum():,} rows where {flags}, {shares[0]} of the weight{by_wave}"
            ],
            "Cells": cells if options.cells else [],
        }

    def _tables(self) -> list[Table]:
        fits = self.fits
        columns = {name: fit._for_table().assign(p=np.nan) for name, fit in fits.items()}
        tables = [
            *super()._tables(),
            side_by_side(
                "All fits", columns, footer={"Rows": ("count", [f.nobs for f in fits.values()])}
            ),
            *comparison.ratio_tables(self._others),
            Table.of("Mean absolute deviation of a factor's coefficients", self.dispersion()),
        ]
        if self._details.options.cells:
            kinds: dict[str, Kind] = {"Matched": "text", "Variance between cells": "statistic"}
            tables.append(
                Table.of(
                    "What the cells match", self.matching().set_axis(list(kinds), axis=1), kinds
                )
            )
        return tables

    def _report(self) -> Report:
        report = super()._report()
        return replace(report, _notes=(_PLAIN, *report._notes))
