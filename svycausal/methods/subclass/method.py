"""`svy_subclass` and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.design import SurveyDesign
from svycausal.errors import checks_keywords, choose, listing
from svycausal.formula.terms import term_label
from svycausal.methods.subclass.balance_tests import BalanceTests
from svycausal.methods.subclass.estimate import Estimator, paper_covariance
from svycausal.methods.subclass.subclasses import Subclasses, form_subclasses
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import stack
from svycausal.propensity.balance import Balance
from svycausal.propensity.result import PropensityResult, assess_balance, conclude
from svycausal.propensity.study import Study
from svycausal.results import plots
from svycausal.results.analysis import wants_paper_variance
from svycausal.results.effect import ESTIMANDS, mean_names
from svycausal.results.inference import Inference
from svycausal.results.table import Cell, Table


@dataclass(frozen=True, eq=False, repr=False)
class SubclassResult(PropensityResult):
    """An effect by subclassification. `plot("subclasses")` draws each subclass's difference."""

    _tests: BalanceTests
    _subclasses: pd.DataFrame
    _within: Inference | None

    _PLOTS = (*PropensityResult._PLOTS, "subclasses")

    @property
    def subclasses(self) -> pd.DataFrame:
        """Each subclass's scores, row counts and share, and its difference in each outcome."""
        return self._subclasses.copy()

    def balance(self) -> Balance:
        """Standardised differences, variance ratios, sample sizes and design-based tests."""
        return replace(self._balance, _frame=self._balance._frame.join(self._tests.frame))

    def _plot_other(self, kind: str, level: float, ax: Any) -> Any:
        self._require_outcome()
        assert self._within is not None
        count = len(self._tests.subclasses)
        frame = self._within.tidy(level).iloc[:count]
        frame.index = [f"Subclass {k + 1}" for k in range(count)]
        if not self._inference.ratios:
            frame.loc["Overall"] = self.tidy(level).iloc[0]
        return plots.intervals(
            frame, f"Difference in {self._inference.names[0]}, by subclass", level, 0, ax
        )


@checks_keywords
def svy_subclass(
    formula: str,
    design: SurveyDesign,
    *,
    estimand: str = "ATT",
    ps_weights: str = "weighted",
    subclasses: int | Sequence[float] = 5,
    trim: str | float | tuple[float, float] | None = "overlap",
    adjust: bool | str = True,
    scores: str | None = None,
    effect: str = "difference",
    variance: str = "full",
    compare: tuple[Any, Any] | None = None,
    n_jobs: int | None = None,
) -> SubclassResult:
    """Compare two groups within subclasses of the propensity score (Zanutto 2006).

    The effect is ``sum_k share_k * gap_k``: subclass k's weighted share of the target
    population, times its weighted difference of means (4.1) or its group coefficient (4.4).
    In R this takes ``matchit(method = "subclass")`` and a ``svyglm`` for each subclass.

    Parameters
    ----------
    formula : str
        ``"outcome ~ group | covariates"``. Leave out the outcome to check balance first.
    estimand : {"ATT", "ATC", "ATE"}
        Average over the first group, the second, or both.
    ps_weights : {"weighted", "unweighted", "covariate"}
        How the survey weights enter the logit model of the score. Zanutto's is "unweighted".
    subclasses : int or list of float
        A count, cut at quantiles of the target rows' scores, or the cut points themselves.
    trim : "overlap", (low, high), float or None
        The scores to keep. A number ``a`` means ``(a, 1 - a)``.
    adjust : bool, "unbalanced" or str
        The covariates to regress on within subclasses: all, none, those that fail a balance
        test at 5%, or a formula.
    scores : str, optional
        A column of scores to use in place of the model's. They are taken as known.
    effect : {"difference", "risk_ratio", "odds_ratio"}
        The ratios are for binary outcomes.
    variance : {"full", "paper"}
        "full" includes the score model and the shares; "paper" is her (4.5).
    compare : (first, second), optional
        The two levels of the group. The effect is always first minus second.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_subclass
    >>> design = SurveyDesign(datasets.simulated_it_salaries(gap=3500), "weight", "stratum", "psu")
    >>> result = svy_subclass("salary ~ male | experience + hours + supervisor + degree", design)
    >>> result.subclasses.shape
    (5, 8)
    """
    paper = wants_paper_variance(variance)
    by_tests = isinstance(adjust, str) and adjust == "unbalanced"
    study = Study.start(
        formula, design, estimand=choose("estimand", estimand, ESTIMANDS), effect=effect,
        ps_weights=ps_weights, scores=scores, trim=trim, adjust=by_tests or adjust,
        compare=compare, n_jobs=n_jobs,
    )  # fmt: skip
    analysis, cut = study.analysis, form_subclasses(study, subclasses)
    first, sizes = analysis.groups.first, cut.sizes(study.target)
    factors = sizes / [cut.sizes(~first), cut.sizes(first)]
    final = cut.weights * factors[first.astype(int), cut.codes]
    shares = sizes / sizes.sum()
    tests = BalanceTests(
        analysis.survey, analysis.sample.rows, first, study.model, cut, shares, analysis.df
    )
    if by_tests:
        failing = tuple(t for t in study.adjustment.terms if term_label(t) in tests.failing_terms())
        study = replace(study, adjustment=replace(study.adjustment, terms=failing))
    means, within = _estimate(study, cut, shares, final, paper) if study.outcomes else (None, None)
    balance, verdict = assess_balance(study, final)
    facts = study.facts({"Subclasses": cut.description}, ", within each subclass")
    facts["Balance"] = verdict
    tables = _subclass_tables(study, cut, shares, within)
    stages = "Zanutto's formula" if paper else "through the score model and the subclass shares"
    title, columns = "Propensity score subclassification", {"subclass": cut.codes + 1}
    fields = conclude(study, title, facts, stages, means, final, balance, tables, columns)
    return SubclassResult(*fields, tests, pd.concat([table.frame for table in tables]), within)


def _estimate(
    study: Study, cut: Subclasses, shares: Array, final: Array, paper: bool
) -> tuple[Inference, Inference]:
    """The adjusted means, and each subclass's difference."""
    analysis, model, count = study.analysis, study.outcome_model, len(cut)
    values = [outcome.values for outcome in study.outcomes]
    estimator = Estimator(cut, analysis.groups.first, study.target, values, model.matrix)
    within = estimator.within(cut.weights, small_sample=bool(study.adjustment.terms) and not paper)
    names = mean_names(study.outcomes, analysis.groups)
    if within.aliased.any():
        dropped = listing(model.named(within.aliased.sum(axis=0) > 0), 6)
        analysis.note(f"Dropped in a subclass where constant or collinear: {dropped}.")
    if paper:
        covariance = analysis.covariance(
            within.means, lambda w: estimator.within(w.survey).means.value
        )
        covariance = paper_covariance(covariance, count, bool(study.adjustment.terms))
        average = np.kron(np.eye(len(names)), shares)
        means = Inference(
            tuple(names),
            average @ within.means.value,
            average @ covariance @ average.T,
            analysis.df,
        )
    else:
        overall = estimator.overall(within, study.score, final)
        joint, size = analysis.covariance(stack([overall, within.means])), len(names)
        means = Inference(tuple(names), overall.value, joint[:size, :size], analysis.df)
        covariance = joint[size:, size:]
    gaps = np.kron(np.eye(len(values)), np.kron([1, -1], np.eye(count)))
    labels = tuple(f"{outcome.name}:{k + 1}" for outcome in study.outcomes for k in range(count))
    return means, Inference(
        labels, gaps @ within.means.value, gaps @ covariance @ gaps.T, analysis.df
    )


def _subclass_tables(
    study: Study, cut: Subclasses, shares: Array, within: Inference | None
) -> list[Table]:
    groups, count = study.analysis.groups, len(cut)
    columns = {
        "lower": cut.edges[:-1],
        "upper": cut.edges[1:],
        "n_first": cut.counts(groups.first),
        "n_second": cut.counts(groups.second),
        "share": shares,
    }
    frame = pd.DataFrame(columns, pd.RangeIndex(1, count + 1, name="subclass"))
    headers = ("Scores from", "to", *groups.labels, "Share")
    kinds = ("ratio", "ratio", "count", "count", "ratio")
    rows = [(str(k), tuple(map(Cell, row, kinds))) for k, *row in frame.itertuples()]
    if within is None:
        return [Table("Subclasses", headers, tuple(rows), frame)]
    tables = []
    for k, outcome in enumerate(study.outcomes):
        part = within.part(slice(k * count, (k + 1) * count))
        extended = tuple(
            (label, (*cells, Cell(gap, se=se), Cell(se, se=se)))
            for (label, cells), gap, se in zip(rows, part.values, part.errors)
        )
        numbers = frame.assign(outcome=outcome.name, estimate=part.values, se=part.errors)
        title = f"Subclasses: rows, and the difference in {outcome.name}"
        tables.append(Table(title, (*headers, "Estimate", "Std. Error"), extended, numbers))
    return tables
