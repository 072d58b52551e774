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
from svycausal.methods.matchbias.profile import ProfileKey, ProfileRows, fit_profile, plot_profile
from svycausal.numerics.arrays import Array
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
        """Return one method's coefficients as a result, within one subgroup."""
        facts = _method_facts(method, self._common(lambda details: details.options.paper))
        return self._derived(self._others[method], self._record_of(method), **facts)

    def difference(self, one: str, other: str) -> Result:
        """Return one fit's coefficients less another's. Its `wald_test` tests them jointly."""
        one = choose("method", one, self._methods)
        other = choose("method", other, self._methods)

        def difference(part: MatchBiasResult) -> Result:
            record = replace(part._record_of("full"), title=f"Coefficients of {one} minus {other}")
            return part._derived(comparison.difference(part._others, one, other), record, Method=[])

        return self._stack(difference, stack_results)

    def ratios(self) -> pd.DataFrame:
        """Return the attenuation ratios under "ratio", and the tests of equality under "p"."""

        def ratios(part: MatchBiasResult) -> pd.DataFrame:
            ratio_table, _ = comparison.ratio_tables(part._others)
            return ratio_table.frame

        return self._stack(ratios, stack_frames)

    def dispersion(self) -> pd.DataFrame:
        """Return the mean absolute deviation of each factor's coefficients, in each fit."""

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
        """Tabulate whether the cells match each term exactly, coarsely or not at all.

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
        """Return the outcome at each level of `by`, for respondents and for imputed rows.

        Each is a difference from respondents at the first level, given the formula's other terms.
        """
        return self._stack(lambda part: part._profile(by, level), stack_frames)

    def _profile(self, by: str, level: float) -> pd.DataFrame:
        """Return the profile within one subgroup, pooled over the imputations."""
        fits = self._each(lambda fit: fit_profile(fit.details, by))
        levels: dict[Hashable, None] = {}
        keys: dict[str, ProfileKey] = {}
        for fit in fits:
            layout = cast(ProfileRows, fit.details)
            levels |= dict.fromkeys(layout.levels)
            keys |= layout.keys
        frame = infer_and_pool(fits).intervals(level)
        frame.index = pd.MultiIndex.from_tuples(
            [tuple(keys[name]) for name in frame.index], names=["rows", by]
        )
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
        """Return the record, with the count of the rows that this method uses."""
        counts = self._each(lambda fit: count_rows(fit.details.sample, fit.details.dropped(method)))
        return replace(self._record, counts=tuple(counts))

    def _describe(self, fit: OneFit[Corrected]) -> Facts:
        details = fit.details
        options = details.options
        sample = details.sample
        return {
            **_method_facts(details.method, options.paper),
            "Contrast": [sample.compared.contrast] if sample.compared else [],
            "Outcome": [details.outcome.coding],
            "Imputed": [_describe_imputed(details)],
            "Cells": _describe_cells(details) if options.cells else [],
        }

    def _tables(self) -> list[Table]:
        """Add the tables of all the fits, their ratios and dispersion, and what the cells match."""
        fits = self.fits
        columns = {name: fit._for_table().assign(p=np.nan) for name, fit in fits.items()}
        row_counts = [fit.nobs for fit in fits.values()]
        tables = [
            *super()._tables(),
            side_by_side("All fits", columns, footer={"Rows": ("count", row_counts)}),
            *comparison.ratio_tables(self._others),
            Table.of("Mean absolute deviation of a factor's coefficients", self.dispersion()),
        ]
        if self._has_cells:
            kinds: dict[str, Kind] = {"Matched": "text", "Variance between cells": "statistic"}
            matching = self.matching().set_axis(list(kinds), axis=1)
            tables.append(Table.of("What the cells match", matching, kinds))
        return tables

    def _report(self) -> Report:
        report = super()._report()
        if self._split is not None or self._is_exponentiated:  # which show the chosen fit alone
            return report
        return replace(report, _notes=(_PLAIN, *report._notes))


def _describe_imputed(details: Corrected) -> Varying:
    """Return the header's clause on the imputed rows and their share of the weight."""
    weights = details.sample.weights

    def share(rows: Array) -> str:
        return f"{weights @ rows / weights.sum():.1%}"

    flagged = f"rows where {' or '.join(flag.label for flag in details.options.flags)}"
    in_full = f"{details.imputed.sum():,} {flagged}, {share(details.imputed)} of the weight"
    if len(details.waves) > 1:
        in_full += f" (by wave: {listing([share(wave) for wave in details.waves])})"
    return Varying(in_full, flagged)


def _describe_cells(details: Corrected) -> list[str]:
    """Return the header's clauses on the match variables and the donors."""
    options = details.options
    clauses = [
        " x ".join(variable.label for variable in options.cells),
        "donors in the sample" if options.donors == "sample" else "external donors",
    ]
    if details.coarser:
        fell_back = "fell back on a coarser cell"
        count = counted(details.coarser, "imputed row")
        clauses.append(Varying(f"{count} {fell_back}", f"some imputed rows {fell_back}"))
    return clauses


def _method_facts(method: str, is_paper: bool) -> Facts:
    """Return the header's lines on a method and its variance."""
    stages = ""
    if method == "corrected":
        stages = "the paper's A V A'" if is_paper else "through the donor cells"
    elif method == "ipw" and not is_paper:
        stages = "through the response model"
    return {"Method": [f"{method}: {_DESCRIPTIONS[method]}"], "Variance": [stages]}


def _factors(sample: Sample) -> list[str]:
    """Return the names of the main effects that are factors with more than two levels."""
    names = []
    for term in sample.formula.covariates.terms:
        if len(term) == 1:
            value = sample.values[term[0]]
            if isinstance(value, Factor) and len(value.levels) > 2:
                names.append(term[0].label)
    return names


def _matching(fit: OneFit[Corrected]) -> pd.DataFrame:
    """Return one imputation's table of how the cells match each term."""
    sample = fit.details.sample
    cells = [sample.factor(variable) for variable in fit.details.options.cells]
    return describe_matching(sample, fit.details.model, cells)


def _worst_matching(frames: Sequence[pd.DataFrame], result: Result) -> pd.DataFrame:
    """Pool the imputations' tables: each term's worst match, and its mean share."""
    from_best_to_worst = ["exactly", "coarsely", "not at all"]
    by_term = pd.concat(frames).groupby(level=0, sort=False)
    worst = by_term["matched"].agg(lambda verdicts: max(verdicts, key=from_best_to_worst.index))
    return pd.DataFrame({"matched": worst, "between_cells": by_term["between_cells"].mean()})
