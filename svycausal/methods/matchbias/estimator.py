"""The estimator of Bollinger and Hirsch's Table 2."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from svycausal.analysis.checks import codings, lone_levels, model_notices, resting_on
from svycausal.analysis.estimator import MAIN, Estimates, Fitted
from svycausal.design.sample import Inputs, Sample
from svycausal.errors import Notice, SvyCausalError, listing, note, warning
from svycausal.formula.evaluate import Evaluator, checked_condition
from svycausal.formula.model import Model
from svycausal.formula.outcomes import Outcome
from svycausal.formula.syntax import Variable
from svycausal.methods.matchbias.cells import donor_cells, outside_donors
from svycausal.methods.matchbias.correction import SingularCorrection
from svycausal.methods.matchbias.fits import Fits, Method
from svycausal.methods.regression.coefficients import coefficients
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate


@dataclass(frozen=True, eq=False, kw_only=True)
class Corrected:
    """`waves` marks the imputed rows in each wave. `coarser` counts those that left their cell."""

    options: MatchBiasEstimator
    sample: Sample
    model: Model
    outcome: Outcome
    waves: list[Array]
    method: Method
    coarser: int

    @property
    def imputed(self) -> Array:
        return np.any(self.waves, axis=0)

    def dropped(self, method: str) -> dict[str, Array]:
        """The rows whose outcomes a fit does not use."""
        if method in ("respondents", "ipw"):
            return {"imputed": self.imputed}
        return {"respondents": ~self.imputed} if method == "imputed" else {}


@dataclass(frozen=True, kw_only=True)
class MatchBiasEstimator:
    inputs: Inputs
    flags: tuple[Variable, ...]
    cells: tuple[Variable, ...]
    method: Method
    donors: Literal["sample", "external"]
    paper: bool
    title: str = "Regression with an imputed outcome"

    def fit(self, sample: Sample) -> Fitted:
        record, hot_decked = sample.survey.imputation, (*sample.formula.outcomes, *self.flags)
        if record is not None and any(record.varies(variable.columns) for variable in hot_decked):
            raise SvyCausalError(
                "svy_matchbias corrects one hot-deck imputation, so it cannot be pooled over "
                "versions in which the outcome or its flag differs. Use svy_glm on this design."
            )
        outcome, model, waves = (
            sample.single_outcome(),
            sample.model_with_group(),
            self.waves(sample),
        )
        imputed = np.any(waves, axis=0)
        if imputed.all() or not imputed.any():
            raise SvyCausalError(self._why_one_kind_alone(sample, bool(imputed.all())))
        pools = donor_cells([sample.factor(v) for v in self.cells], imputed) if self.cells else None
        fits = Fits.of(
            model,
            outcome.values,
            sample.weights,
            imputed,
            pools,
            self.donors == "sample",
            self.paper,
        )
        full, method = fits.regressions["full"], self.method
        notices = model_notices(full, model, "the model")
        if pools is None:
            method, missing = self._without_correction()
            notices += missing
        else:
            fits, singular = self._unless_singular(model, fits)
            notices += [
                *outside_donors(sample, self.flags[0], self.cells, imputed, method),
                *singular,
            ]
        order = np.flatnonzero(full.rank.kept)
        if sample.formula.group is not None:
            order[:2] = 1, 0
        shown = {}
        for name, fit in fits.regressions.items():
            if name != "full" and (undetermined := fit.rank.dependent).any():
                shown[name] = order[~undetermined[order]]
                cause = "The {name} fit has too few rows to estimate {columns}."
                notices.append(warning(cause, name=name, columns=model.named(undetermined)))
        # Only respondents' outcomes are their own, so every fit but one rests on their levels.
        lone, sparse = lone_levels(sample, model, ~imputed, " among the respondents")
        unmeasured = {"imputed": resting_on(model, lone_levels(sample, model, imputed)[0])}
        usual = resting_on(model, lone)
        df = sample.survey.degrees_of_freedom(sample.rows)  # the same for all five fits

        def labelled(found: dict[str, Estimate]) -> Estimates:
            each = {
                name: coefficients(
                    estimate,
                    full,
                    model,
                    outcome,
                    unmeasured.get(name, usual),
                    shown=shown.get(name, order),
                    design_df=df,
                )
                for name, estimate in found.items()
            }
            return {MAIN: each[method], **each}

        refit = fits.refitter()
        details = Corrected(
            options=self,
            sample=sample,
            model=model,
            outcome=outcome,
            waves=waves,
            method=method,
            coarser=sum(
                int(p.recipients.sum()) for p in pools or () if p.variables < len(self.cells)
            ),
        )
        return Fitted(
            sample=sample,
            estimates=labelled(fits.estimates()),
            refit=lambda weights: labelled(refit(weights)),
            dropped=details.dropped(method),
            notices=notices + sparse,
            codings=codings(sample, [outcome], sample.formula.covariates),
            conditional=self.paper,
            statistics={"imputed_share": float(sample.weights @ imputed / sample.weights.sum())},
            details=details,
        )

    def waves(self, sample: Sample) -> list[Array]:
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
        is_panel = len(self.flags) > 1
        cause = "The corrected fit is missing: it needs cells=, the hot deck's match variables."
        if is_panel:
            cause = (
                "The correction does not apply to a change between waves: an imputed change joins "
                "two people, so their fixed effects do not cancel, whatever the cells match."
            )
        if self.method != "corrected":
            return self.method, [note(cause)]
        method: Method = "respondents" if is_panel else "ipw"
        cause += " The coefficients returned are those of method={method!r}."
        return method, [warning(cause, method=method)]
