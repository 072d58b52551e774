"""`svy_cox` and its result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from svycausal.analysis.checks import aliasing, codings, lone_levels, resting_on
from svycausal.analysis.estimator import MAIN, Fitted, Labelled
from svycausal.analysis.infer import follow_up
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.sample import Inputs, Sample
from svycausal.display.report import Report, styled
from svycausal.display.table import Table
from svycausal.errors import SvyCausalError, checks_keywords, choose, counted, listing, warning
from svycausal.formula.model import Columns
from svycausal.formula.survival import FollowUp
from svycausal.formula.terms import Names, parse_regression
from svycausal.inference.inference import Row
from svycausal.methods.regression.coefficients import main_contrasts
from svycausal.methods.regression.predict import offset_of
from svycausal.numerics.arrays import combine_codes
from svycausal.numerics.cox import CoxFit, fit_cox
from svycausal.numerics.survival import ProductLimit, RiskSets
from svycausal.results.record import Facts
from svycausal.results.result import Result
from svycausal.results.subgroups import SubgroupResult


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxModel:
    sample: Sample
    follow_up: FollowUp
    fit: CoxFit
    rows: list[Row]
    strata: int

    def trend_in_time(self) -> Fitted:
        """The scores for x g(t), where g is the share that has failed before t."""
        follow, sets = self.follow_up, self.fit.likelihood.sets
        whole = ProductLimit.of(
            RiskSets.of(follow.entry, follow.exit, follow.event), self.sample.weights
        )
        failed = 1 - whole.at(np.nextafter(sets.times, -np.inf))
        scores = self.fit.time_score(failed - failed.mean())[np.flatnonzero(self.fit.kept)]
        return Fitted(sample=self.sample, estimates={MAIN: Labelled(self.rows, scores)})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoxResult(Result):
    """A fitted `svy_cox`. The estimates are log hazard ratios."""

    _details: CoxModel

    def proportional_hazards(self) -> Report:
        """Test whether each term's hazard ratio drifts with time, like R's ``cox.zph``.

        These are score tests for adding the term times the share that has failed, with the
        design's variance. `to_frame()` has statistic, df1, df2 and p.
        """
        scores = follow_up([each._details.trend_in_time() for each in self._each], quietly=True)
        scores = scores.where(lambda row: row.variance == "measured")
        parts = {row.term: scores.of_term(row.term) for row in scores.rows} | {"(all)": scores}
        tests = (part.test("", np.eye(len(part))) for part in parts.values())
        frame = pd.DataFrame(
            [(t.statistic, t.df1, t.df2 or np.inf, t.pvalue) for t in tests],
            list(parts),
            ["statistic", "df1", "df2", "p"],
        )
        shown = frame.rename(columns={"statistic": "F", "p": "P value"})
        table = Table.of(
            "", shown, {"F": "statistic", "df1": "count", "df2": "count", "P value": "p"}
        )
        return Report(
            _title="Design-based tests of proportional hazards",
            _tables=(replace(table, frame=frame),),
            _notes=("A small p-value says that the hazard ratio changes over follow-up.",),
            _style=styled(self._codebook),
        )

    @property
    def _ratio_name(self) -> str:
        return "hazard ratio"

    def _contrasts(self) -> dict[str, tuple[str, ...]]:
        own = main_contrasts(self._details.sample)
        return {name: (self._details.follow_up.name, *contrast) for name, contrast in own.items()}

    def _describe(self) -> Facts:
        details = self._details
        return {
            "Outcome": [details.follow_up.coding, counted(details.follow_up.event.sum(), "event")],
            "Effect": ["log hazard ratio"],
            "Model": [
                "Efron's ties" if details.fit.efron else "Breslow's ties",
                f"{details.strata:,} baseline hazards" * (details.strata > 1),
            ],
        }


@dataclass(frozen=True)
class CoxEstimator:
    """`inputs.extra` are the strata of the baseline hazard."""

    inputs: Inputs
    efron: bool
    title: str = "Cox proportional hazards"

    def fit(self, sample: Sample) -> Fitted:
        follow, terms = sample.follow_up(), sample.formula.covariates
        if not follow.event.any():
            raise SvyCausalError(
                f"No row left has an event in {follow.name}. Check the subset and the coding."
            )
        strata, count = None, 1
        if self.inputs.extra:
            strata, count = combine_codes([sample.factor(v).codes for v in self.inputs.extra])
        model = sample.model(terms)
        slopes = np.arange(1, model.matrix.width)  # the baseline hazard takes the intercept's place
        columns = Columns(model.matrix.select(slopes), model.names[1:], model.terms[1:])
        sets = RiskSets.of(follow.entry, follow.exit, follow.event, strata)
        fit = fit_cox(
            columns.matrix,
            sets,
            sample.weights,
            efron=self.efron,
            offset=offset_of(terms, sample.values),
        )
        if not fit.kept.any():
            raise SvyCausalError(
                f"{listing(terms.labels)} does not vary among those at risk together. Drop "
                "strata(), or check the subset."
            )
        lone, notices = lone_levels(sample, model)
        notices += aliasing(fit.kept, columns, "the Cox model")
        if fit.infinite.any():
            notices.append(
                warning(
                    "In the Cox model, {terms} orders some events exactly (monotone likelihood), "
                    "as when a level has no events, so {columns} cannot be estimated.",
                    "Merge sparse levels, or drop the term.",
                    terms=columns.terms_of(fit.infinite),
                    columns=columns.named(fit.infinite),
                )
            )
        unknown, at = fit.infinite | resting_on(model, lone)[1:], np.flatnonzero(fit.kept)
        rows = [
            Row(
                columns.names[k],
                term=columns.terms[k],
                variance="unmeasured" if unknown[k] else "measured",
            )
            for k in at
        ]
        return Fitted(
            sample=sample,
            estimates={MAIN: Labelled(rows, fit.estimate()[at])},
            refit=lambda weights: {MAIN: Labelled(rows, fit.refit(weights.survey).estimate()[at])},
            notices=notices,
            codings=codings(sample, [], terms),
            statistics={"events": int(follow.event.sum())},
            details=CoxModel(sample=sample, follow_up=follow, fit=fit, rows=rows, strata=count),
        )


@checks_keywords
def svy_cox(
    formula: str,
    design: SurveyDesign,
    *,
    ties: Literal["efron", "breslow"] = "efron",
    by: Names | None = None,
    n_jobs: int | None = None,
) -> CoxResult | SubgroupResult:
    """Cox's proportional hazards model, like R's ``svycoxph`` or Stata's ``svy: stcox``.

    The hazard is ``h0(t) exp(x'b)``, and b maximises the weighted partial likelihood (Binder 1992).
    `exponentiate()` gives hazard ratios, and `proportional_hazards()` checks the model.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ x1 + x2"``. ``Surv(entry, exit, event)`` gives late entry, and
        ``strata(s)`` a baseline hazard for each level of s.
    design : SurveyDesign
        The survey, or a subset of it.
    ties : {"efron", "breslow"}
        Efron's is R's default, and Breslow's is Stata's.
    by : str or list of str, optional
        Fit the model in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_cox
    >>> design = SurveyDesign(datasets.simulated_mortality(), "weight", "stratum", "psu")
    >>> fit = svy_cox("Surv(months, died) ~ smoker + age + income + strata(female)", design)
    >>> list(fit.exponentiate().coef().index)
    ['smoker', 'age', 'income']
    """
    parsed = parse_regression(formula, survey_of(design).free_columns)
    strata = tuple(
        v
        for v, *rest in parsed.covariates.terms
        if not rest and getattr(v.node, "function", "").endswith("strata")
    )
    terms = tuple(
        term for term in parsed.covariates.terms if len(term) > 1 or term[0] not in strata
    )
    if not terms:
        raise SvyCausalError(f"{formula!r} has no covariates. For curves alone, use svy_km.")
    covariates = replace(parsed.covariates, terms=terms, intercept=True)
    inputs = Inputs(
        formula=replace(parsed, covariates=covariates), extra=strata, takes_survival=True
    )
    estimator = CoxEstimator(inputs, choose("ties", ties, ("efron", "breslow")) == "efron")
    return run(estimator, design, CoxResult, by=by, n_jobs=n_jobs)
