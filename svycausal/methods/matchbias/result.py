"""The result of `svy_matchbias`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from svycausal.analysis.infer import count_rows, infer_and_pool
from svycausal.design.sample import Sample
from svycausal.display.labels import Labels
from svycausal.display.report import Report
from svycausal.display.table import Kind, Table
from svycausal.errors import SvyCausalError, checks_keywords, choose, counted, listing
from svycausal.formula.values import Factor
from svycausal.methods.matchbias import comparison
from svycausal.methods.matchbias.cells import describe_matching
from svycausal.methods.matchbias.estimator import Corrected
from svycausal.methods.matchbias.fits import METHODS
from svycausal.methods.matchbias.profile import ProfileRows, fit_profile, plot_profile
from svycausal.results.estimates import side_by_side
from svycausal.results.facts import Facts, Varying
from svycausal.results.record import Record
from svycausal.results.result import OneFit, Result, Rule
from svycausal.results.rules import mean_of_frames, stack_frames
from svycausal.results.subgroups import stack_results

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
class MatchBiasResult(Result[Corrected]):
    """The chosen method's coefficients, with the other fits beside them."""

    @property
    def fits(self) -> dict[str, Result]:
        """The results for "full", "imputed", "respondents", "ipw" and, with cells, "corrected"."""
        return {
            method: self._stack(partial(MatchBiasResult._fit_of, method=method), stack_results)
            for method in self._methods
        }

    def _fit_of(self, method: str) -> Result:
        facts = _method_facts(method, self._common(lambda details: details.options.paper))
        return self._derived(self._others[method], self._record_of(method), **facts)

    def difference(self, one: str, other: str) -> Result:
        """One fit's coefficients less another's. Its `wald_test` tests them jointly."""
        one = choose("method", one, self._methods)
        other = choose("method", other, self._methods)

        def difference(part: MatchBiasResult) -> Result:
            record = replace(part._record_of("full"), title=f"Coefficients of {one} minus {other}")
            return part._derived(comparison.difference(part._others, one, other), record, Method=[])

        return self._stack(difference, stack_results)

    def ratios(self) -> pd.DataFrame:
        """The attenuation ratios under "ratio", and the tests of equality under "p"."""
        return self._stack(
            lambda part: comparison.ratio_tables(part._others)[0].frame, stack_frames
        )

    def dispersion(self) -> pd.DataFrame:
        """The mean absolute deviation of each factor's coefficients, in each fit."""

        def of_pooled_coefficients(part: MatchBiasResult) -> pd.DataFrame:
            # The imputations differ here only if one lacks a level.
            frames = part._each(
                lambda fit: comparison.dispersion(
                    part._others, fit.details.model, _factors(fit.details.sample)
                )
            )
            return mean_of_frames(frames)

        return self._stack(of_pooled_coefficients, stack_frames)

    def matching(self) -> pd.DataFrame:
        """Whether the cells match each term exactly, coarsely or not at all.

        With imputations it gives the worst match of any, and the mean share between cells.
        """
        if not self._has_cells:
            raise SvyCausalError(
                "There are no cells to describe. They need cells=, the hot deck's match variables, "
                "and a single wave."
            )
        return self._gather(_matching, Rule(pool=_worst_matching, stack=stack_frames))

    @checks_keywords
    def profile(self, by: str, *, level: float = 0.95) -> pd.DataFrame:
        """The outcome at each level of `by`, for respondents and for imputed rows.

        Each is a difference from respondents at the first level, given the formula's other terms.
        """
        return self._stack(lambda part: part._profile(by, level), stack_frames)

    def _profile(self, by: str, level: float) -> pd.DataFrame:
        fits = self._each(lambda fit: fit_profile(fit.details, by))
        levels: dict[Hashable, None] = {}
        keys: dict[str, tuple[str, Hashable]] = {}
        for fit in fits:
            layout = cast(ProfileRows, fit.details)
            levels |= dict.fromkeys(layout.levels)
            keys |= layout.keys
        frame = infer_and_pool(fits).intervals(level)
        frame.index = pd.MultiIndex.from_tuples([keys[k] for k in frame.index], names=["rows", by])
        frame.attrs["levels"] = tuple(levels)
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
        outcome = self._common(lambda details: details.outcome.name)
        return self._labelled(plot_profile(self.profile(by, level=level), outcome, ax), labels)

    @property
    def _methods(self) -> list[str]:
        """The fits that every imputation and subgroup has."""
        parts = self._parts.values() or [self]
        return [method for method in METHODS if all(method in part._others for part in parts)]

    @property
    def _has_cells(self) -> bool:
        return self._common(lambda details: bool(details.options.cells))

    def _record_of(self, method: str) -> Record:
        counts = self._each(lambda fit: count_rows(fit.details.sample, fit.details.dropped(method)))
        return replace(self._record, counts=tuple(counts))

    def _describe(self, fit: OneFit[Corrected]) -> Facts:
        details = fit.details
        options, sample = details.options, details.sample
        overall, *by_wave = (
            f"{sample.weights @ rows / sample.weights.sum():.1%}"
            for rows in (details.imputed, *details.waves)
        )
        flagged = f"rows where {' or '.join(flag.label for flag in options.flags)}"
        imputed = f"{details.imputed.sum():,} {flagged}, {overall} of the weight"
        if len(by_wave) > 1:
            imputed += f" (by wave: {listing(by_wave)})"
        cells = [
            " x ".join(variable.label for variable in options.cells),
            "donors in the sample" if options.donors == "sample" else "external donors",
        ]
        if details.coarser:
            fell_back = "fell back on a coarser cell"
            count = counted(details.coarser, "imputed row")
            cells.append(Varying(f"{count} {fell_back}", f"some imputed rows {fell_back}"))
        return {
            **_method_facts(details.method, options.paper),
            "Contrast": [sample.compared.contrast] if sample.compared else [],
            "Outcome": [details.outcome.coding],
            "Imputed": [Varying(imputed, flagged)],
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
        if self._has_cells:
            kinds: dict[str, Kind] = {"Matched": "text", "Variance between cells": "statistic"}
            tables.append(
                Table.of(
                    "What the cells match", self.matching().set_axis(list(kinds), axis=1), kinds
                )
            )
        return tables

    def _report(self) -> Report:
        report = super()._report()
        if self._split is not None or self._is_exponentiated:  # which show the chosen fit alone
            return report
        return replace(report, _notes=(_PLAIN, *report._notes))


def _method_facts(method: str, is_paper: bool) -> Facts:
    stages = ""
    if method == "corrected":
        stages = "the paper's A V A'" if is_paper else "through the donor cells"
    elif method == "ipw" and not is_paper:
        stages = "through the response model"
    return {"Method": [f"{method}: {_DESCRIPTIONS[method]}"], "Variance": [stages]}


def _factors(sample: Sample) -> list[str]:
    """Return the names of the main effects that are factors with more than two levels."""
    main_effects = [term[0] for term in sample.formula.covariates.terms if len(term) == 1]
    return [
        variable.label
        for variable in main_effects
        if isinstance(value := sample.values[variable], Factor) and len(value.levels) > 2
    ]


def _matching(fit: OneFit[Corrected]) -> pd.DataFrame:
    sample = fit.details.sample
    cells = [sample.factor(variable) for variable in fit.details.options.cells]
    return describe_matching(sample, fit.details.model, cells)


def _worst_matching(frames: Sequence[pd.DataFrame], result: Result) -> pd.DataFrame:
    from_best_to_worst = ["exactly", "coarsely", "not at all"]
    by_term = pd.concat(frames).groupby(level=0, sort=False)
    worst = by_term["matched"].agg(lambda verdicts: max(verdicts, key=from_best_to_worst.index))
    return pd.DataFrame({"matched": worst, "between_cells": by_term["between_cells"].mean()})
