"""The estimator of Bollinger and Hirsch's Table 2."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from svycausal.analysis.checks import codings, lone_levels, model_notices, resting_on
from svycausal.analysis.estimator import MAIN, Estimates, Fitted
from svycausal.design.sample import Inputs, Sample
from svycausal.errors import Notice, SvyCausalError, Worded, listing, note, warning
from svycausal.formula.evaluate import Evaluator, checked_condition
from svycausal.formula.model import Model
from svycausal.formula.outcomes import Outcome
from svycausal.formula.syntax import Variable
from svycausal.methods.matchbias.cells import DonorCells, donor_cells, outside_donors
from svycausal.methods.matchbias.correction import SingularCorrection
from svycausal.methods.matchbias.fits import Fits, Method
from svycausal.methods.regression.coefficients import coefficients
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.glm import Fit


@dataclass(frozen=True, eq=False, kw_only=True)
class Corrected:
    """What the result of `svy_matchbias` keeps from one fit.

    `waves` marks the imputed rows in each wave. `coarser` counts the imputed rows whose own cell
    has no respondent.
    """

    options: MatchBiasEstimator
    sample: Sample
    model: Model
    outcome: Outcome
    waves: list[Array]
    method: Method
    coarser: int

    @property
    def imputed(self) -> Array:
        """The mask of the rows that are imputed in any wave."""
        return np.any(self.waves, axis=0)

    def dropped(self, method: str) -> dict[str, Array]:
        """Return the rows whose outcomes a method does not use, by the reason."""
        if method in ("respondents", "ipw"):
            return {"imputed": self.imputed}
        return {"respondents": ~self.imputed} if method == "imputed" else {}


@dataclass(frozen=True, eq=False, kw_only=True)
class CoefficientRows:
    """Which coefficients each method shows, and which of them have no variance."""

    details: Corrected
    full: Fit
    order: Array  # the columns that the full fit kept, with any group's first
    reduced: dict[str, Array]  # the same, for each method that cannot estimate them all
    lone_in_imputed: Array  # mask of the coefficients that rest on one row or one PSU
    lone_in_respondents: Array
    design_df: float  # the same for all five methods
    notices: list[Notice]

    @classmethod
    def of(cls, details: Corrected, fits: Fits) -> CoefficientRows:
        """Find the columns that each fit cannot estimate, and the levels that are too sparse."""
        sample = details.sample
        model = details.model
        full = fits.regressions["full"]
        order = np.flatnonzero(full.rank.kept)
        if sample.formula.group is not None:
            order[:2] = 1, 0  # the group goes before the intercept
        reduced = {}
        notices = []
        for method, fit in fits.regressions.items():
            undetermined = fit.rank.dependent
            if method != "full" and undetermined.any():
                reduced[method] = order[~undetermined[order]]
                cause = "The {name} fit has too few rows to estimate {columns}."
                notices.append(warning(cause, name=method, columns=model.named(undetermined)))
        in_respondents = lone_levels(sample, model, ~details.imputed, " among the respondents")
        in_imputed = lone_levels(sample, model, details.imputed)
        return cls(
            details=details,
            full=full,
            order=order,
            reduced=reduced,
            lone_in_imputed=resting_on(model, in_imputed.mask),
            lone_in_respondents=resting_on(model, in_respondents.mask),
            design_df=sample.survey.degrees_of_freedom(sample.rows),
            notices=notices + in_respondents.notices,
        )

    def labelled(self, estimates: dict[str, Estimate]) -> Estimates:
        """Give each method's coefficients their rows, and make the chosen one's the main ones."""
        by_method = {}
        for method, estimate in estimates.items():
            # Only respondents' outcomes are their own, so every fit but one rests on their levels.
            unmeasured = self.lone_in_imputed if method == "imputed" else self.lone_in_respondents
            by_method[method] = coefficients(
                estimate,
                self.full,
                self.details.model,
                self.details.outcome,
                unmeasured,
                shown=self.reduced.get(method, self.order),
                design_df=self.design_df,
            )
        return {MAIN: by_method[self.details.method], **by_method}


@dataclass(frozen=True, kw_only=True)
class MatchBiasEstimator:
    """The options of `svy_matchbias`. `flags` has the imputation flag of each wave."""

    inputs: Inputs
    flags: tuple[Variable, ...]
    cells: tuple[Variable, ...]
    method: Method
    donors: Literal["sample", "external"]
    paper: bool
    title: str = "Regression with an imputed outcome"

    def fit(self, sample: Sample) -> Fitted:
        """Fit the five regressions. The chosen method's coefficients are the main estimates."""
        self._refuse_multiple_imputation(sample)
        outcome = sample.single_outcome()
        model = sample.model_with_group()
        waves = self.waves(sample)
        imputed = np.any(waves, axis=0)
        if imputed.all() or not imputed.any():
            raise SvyCausalError(self._why_one_kind_alone(sample, bool(imputed.all())))
        cells = None
        if self.cells:
            cells = donor_cells([sample.factor(variable) for variable in self.cells], imputed)
        own_donors = self.donors == "sample"
        fits = Fits.of(
            model, outcome.values, sample.weights, imputed, cells, own_donors, self.paper
        )
        notices = model_notices(fits.regressions["full"], model, "the model")
        if cells is None:
            method, correction_notices = self._without_correction()
        else:
            method = self.method
            fits, correction_notices = self._unless_singular(model, fits)
            notices += outside_donors(sample, self.flags[0], self.cells, imputed, method)
        details = Corrected(
            options=self,
            sample=sample,
            model=model,
            outcome=outcome,
            waves=waves,
            method=method,
            coarser=self._count_in_coarser_cells(cells or []),
        )
        layout = CoefficientRows.of(details, fits)
        refit = fits.refitter()
        return Fitted(
            sample=sample,
            estimates=layout.labelled(fits.estimates()),
            refit=lambda weights: layout.labelled(refit(weights)),
            dropped=details.dropped(method),
            notices=[*notices, *correction_notices, *layout.notices],
            codings=codings(sample, [outcome], sample.formula.covariates),
            conditional=self.paper,
            statistics={"imputed_share": float(sample.weights @ imputed / sample.weights.sum())},
            details=details,
        )

    def _refuse_multiple_imputation(self, sample: Sample) -> None:
        """Refuse a design whose imputations differ in the outcome or in its flag."""
        imputation = sample.survey.imputation
        if imputation is None:
            return
        hot_decked = (*sample.formula.outcomes, *self.flags)
        if any(imputation.varies(variable.columns) for variable in hot_decked):
            raise SvyCausalError(
                "svy_matchbias corrects one hot-deck imputation, so it cannot be pooled over "
                "versions in which the outcome or its flag differs. Use svy_glm on this design."
            )

    def _count_in_coarser_cells(self, levels: list[DonorCells]) -> int:
        """Count the imputed rows that draw on cells of fewer than all the match variables."""
        return sum(
            int(cells.recipients.sum()) for cells in levels if cells.variables < len(self.cells)
        )

    def waves(self, sample: Sample) -> list[Array]:
        """Return the mask of the imputed rows in each wave."""
        return [checked_condition(flag, sample.values[flag]) == 1 for flag in self.flags]

    def _why_one_kind_alone(self, sample: Sample, is_imputed: bool) -> str:
        """Say why the rows are all imputed, or all respondents."""
        flags = " or ".join(flag.label for flag in self.flags)
        evaluate = Evaluator(sample.survey.data, sample.survey.active_rows, notices=[])
        marked = np.any([evaluate.condition(flag) == 1 for flag in self.flags], axis=0)
        lost = np.count_nonzero(marked != is_imputed)
        if not lost or not sample.missing:
            return (
                f"{flags} marks {'every' if is_imputed else 'no'} row as imputed. Check the flag; "
                "without imputed rows, use svy_glm."
            )
        kind = "respondents" if is_imputed else "imputed rows"
        return (
            f"All {lost:,} {kind} were dropped, for lack of {listing(sample.missing)}. Use columns "
            "that hold the agency's imputed values as well as the reported ones."
        )

    def _unless_singular(self, model: Model, fits: Fits) -> tuple[Fits, list[Notice]]:
        """Drop a near-singular correction with a warning, or refuse if it is the chosen method."""
        assert fits.correction is not None
        try:
            _ = fits.correction.inverse
        except SingularCorrection as singular:
            notice = warning(
                "The correction is near-singular in {columns}: almost all the rows that inform it "
                "are imputed, from cells that do not match it.",
                "Merge those levels, or drop the term.",
                columns=model.named(singular.involved),
            )
            if self.method == "corrected":
                raise SvyCausalError(notice.text()) from None
            return replace(fits, correction=None), [notice]
        return fits, []

    def _without_correction(self) -> tuple[Method, list[Notice]]:
        """Return the method to report when there can be no correction, and a notice of why."""
        is_panel = len(self.flags) > 1
        cause = Worded(
            "The corrected fit is missing: it needs cells=, the hot deck's match variables.",
            "The corrected fit is missing: it needs the hot deck's match variables.",
        )
        if is_panel:
            cause = Worded(
                "The correction does not apply to a change between waves: an imputed change joins "
                "two people, so their fixed effects do not cancel, whatever the cells match."
            )
        if self.method != "corrected":
            return self.method, [note(cause)]
        method: Method = "respondents" if is_panel else "ipw"
        fit = "the respondents alone" if is_panel else "the reweighted respondents"
        cause = Worded(
            f"{cause} The coefficients returned are those of method={method!r}.",
            f"{cause.for_reader} The coefficients are those of {fit}.",
        )
        return method, [warning(cause)]
