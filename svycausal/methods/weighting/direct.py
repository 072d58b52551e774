"""Model-based direct adjustment: the population's means, from the rows that were selected."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.design import SurveyDesign, survey_of
from svycausal.errors import SvyCausalError, checks_keywords, choose, counted, flag
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.model import check_covariates
from svycausal.formula.terms import Terms, parse_columns
from svycausal.formula.values import Factor, as_factor
from svycausal.methods.weighting import plots
from svycausal.methods.weighting.adjuster import Adjuster
from svycausal.methods.weighting.extremes import expected_share, warn_of_extreme_weights
from svycausal.methods.weighting.selection import from_counts, from_sample
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import binary_family
from svycausal.numerics.quantiles import Distribution, probabilities
from svycausal.propensity.result import reweighted_design
from svycausal.results.analysis import Analysis, wants_paper_variance
from svycausal.results.inference import Inference
from svycausal.results.quantiles import woodruff
from svycausal.results.result import Result
from svycausal.results.table import Table

MOST_POINTS = 25
FIVE_NUMBERS = {"min": 0, "lower quartile": 0.25, "median": 0.5, "upper quartile": 0.75, "max": 1}


@dataclass(frozen=True, eq=False, repr=False)
class DirectResult(Result):
    """Adjusted means. Distributions always use the ratio form, so that they end at one."""

    _adjuster: Adjuster
    _values: Array

    @property
    def design(self) -> SurveyDesign:
        """The selected rows, with their final weights. Other methods take those as fixed."""
        selection = self._adjuster.selection
        survey, rows = selection.analysis.survey, selection.analysis.sample.rows
        return reweighted_design(
            survey,
            rows,
            self._adjuster.final / selection.unit,
            {"propensity": selection.score.values},
        )

    @property
    def data(self) -> pd.DataFrame:
        """The selected rows, with the columns `propensity` and `final_weight`."""
        return self.design.data

    def unadjusted(self) -> Result:
        """The selected rows' own means."""
        inference = self._adjuster.unadjusted(self._inference.names, self._values)
        header = replace(self._header, title="Unadjusted means of the selected rows", facts=())
        return Result(inference, header, (inference.table(tests=False),))

    @checks_keywords
    def cdf(self, outcome: str | None = None, at: Sequence[float] | None = None) -> pd.DataFrame:
        """The share at or below each point, unadjusted and adjusted (the paper's Table 2).

        The points default to every value of the outcome, or its deciles if there are over 25.
        """
        name, y, before, _ = self._distributions(outcome)
        usual = (
            before.values
            if len(before.values) <= MOST_POINTS
            else np.unique(before.quantile(np.arange(1, 10) / 10))
        )
        if at is not None and np.asarray(at).dtype.kind not in "iuf":
            raise SvyCausalError(f"at={at!r} must be values of {name}.")
        points = usual if at is None else np.atleast_1d(np.asarray(at, dtype=float))
        adjusted = self._shares_below(y, points).tidy()[["estimate", "se", "lower", "upper"]]
        return _beside(before.share_at(points), adjusted, pd.Index(points, name=name))

    @checks_keywords
    def quantiles(
        self, quantiles: float | Sequence[float] = (0.25, 0.5, 0.75), outcome: str | None = None
    ) -> pd.DataFrame:
        """Quantiles, unadjusted and adjusted, with Woodruff's intervals for the latter."""
        shares = probabilities("quantiles", quantiles)
        (_, y, before, after) = self._distributions(outcome)
        points = after.quantile(shares)
        inference = woodruff(self._shares_below(y, points), points, [after] * len(points))
        adjusted = inference.tidy()[["estimate", "se", "lower", "upper"]]
        return _beside(before.quantile(shares), adjusted, pd.Index(shares, name="quantile"))

    @checks_keywords
    def probabilities(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Five-number summaries of the population's chances of selection (the paper's Table 1)."""
        selection = self._adjuster.selection
        frame = pd.DataFrame({"chance": selection.chances, "count": selection.counts})
        variables = (
            ()
            if by is None
            else parse_columns("by", by, list(map(str, selection.population.columns)))
        )
        keys = []
        for variable in variables:
            factor = as_factor(Evaluator(selection.population)(variable))
            keys.append(
                pd.Series(
                    pd.Categorical.from_codes(factor.codes, factor.labels), name=variable.label
                )
            )
        groups = frame.groupby(keys or np.full(len(frame), "All"), observed=True)[
            ["chance", "count"]
        ]
        shares = np.array(list(FIVE_NUMBERS.values()))
        return groups.apply(
            lambda g: pd.Series(
                Distribution.of(*g.to_numpy().T).quantile(shares), list(FIVE_NUMBERS)
            )
        )

    @checks_keywords
    def plot(
        self,
        kind: str = "distribution",
        *,
        outcome: str | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """Draw the "distribution" before and after, or the "estimates". Returns the axes."""
        if choose("kind", kind, ("distribution", "estimates")) == "estimates":
            return Result.plot(self, level=level, ax=ax)
        name, _, before, after = self._distributions(outcome)
        points = np.unique(before.quantile(np.linspace(0, 1, 1001)))
        frame = pd.DataFrame(
            {"unadjusted": before.share_at(points), "adjusted": after.share_at(points)}, points
        )
        return plots.distribution(frame, name, ax)

    def _distributions(self, outcome: str | None) -> tuple[str, Array, Distribution, Distribution]:
        position = 0 if outcome is None else self._inference.position(outcome)
        selection, y = self._adjuster.selection, self._values[:, position]
        rows = selection.selected
        before, after = (
            Distribution.of(y[rows], w[rows])
            for w in (selection.analysis.sample.weights, self._adjuster.final)
        )
        return self._inference.names[position], y, before, after

    def _shares_below(self, y: Array, points: Array) -> Inference:
        below = (y[:, None] <= points) & self._adjuster.selection.selected[:, None]
        return self._adjuster.adjusted(
            [str(k) for k in range(len(points))], below * 1.0, normalize=True
        )


def _beside(unadjusted: Array, adjusted: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    frame = adjusted.rename(columns={"estimate": "adjusted"}).set_axis(index)
    frame.insert(0, "unadjusted", unadjusted)
    return frame


@checks_keywords
def svy_direct(
    formula: str,
    design: SurveyDesign,
    *,
    ps_weights: str = "weighted",
    normalize: bool = False,
    population: Any = None,
    link: str = "logit",
    variance: str = "full",
    compare: tuple[Any, Any] | None = None,
    n_jobs: int | None = None,
) -> DirectResult:
    """Estimate population means from the rows that were selected or responded (Rosenbaum 1987).

    The estimate is ``sum(w * z * y / e) / sum(w)``, his (2.2), where z marks the selected rows and
    e is their fitted chance. A saturated model gives R's ``postStratify``, and ``| 1`` the mean.

    Parameters
    ----------
    formula : str
        ``"y1 + y2 ~ selected | covariates"``. Rows that were not selected stay in, whatever
        their outcomes hold. A factor outcome gives proportions.
    normalize : bool
        Divide by ``sum(w * z / e)``. The estimate then shifts exactly with the outcome's origin.
    population : table, Series or mapping, optional
        Population counts by subclass, for a design that holds the selected rows alone. The
        formula is then ``"y ~ covariates"``, and the design's weights count only in proportion.
    link : {"logit", "probit"}
    variance : {"full", "paper"}
        "paper" is his conditional variance (A.1): that of the selection alone, given these rows.
    ps_weights, compare, n_jobs
        As in `svy_subclass`. The first group is the selected one.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_direct
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> svy_direct("IQ ~ !is.na(IQ) | educ + black + south", design).nobs
    3010
    """
    survey = survey_of(design)
    family = binary_family(link)
    normalize = flag("normalize", normalize)
    paper = wants_paper_variance(variance)
    if population is None:
        selection = from_sample(survey, formula, ps_weights, family, compare, n_jobs)
    elif compare is not None or ps_weights != "weighted":
        raise SvyCausalError(
            "With population=, pass the selected rows alone, without compare= or ps_weights=."
        )
    else:
        selection = from_counts(survey, formula, population, family, n_jobs)
    analysis = selection.analysis
    selected = selection.selected
    adjuster = Adjuster(selection, paper)
    names, values = _outcome_columns(analysis, selected)
    weights = analysis.sample.weights[selected]
    chances = selection.score.values[selected]
    expected = expected_share(selection.counts, selection.chances)
    advice = "Simplify the selection model, or narrow the population."
    warn_of_extreme_weights(
        analysis, "rows were selected", weights, weights / chances, expected, advice
    )
    inference = adjuster.adjusted(names, values, normalize)
    facts = {
        "Contrast": "",
        "Selected": analysis.groups.labels[0]
        if population is None
        else f"all rows, from a population of {selection.counts.sum():,.0f}",
        "Model": selection.score.description,
        "Weights": (
            f"1 / chance runs from {1 / chances.max():.3g} to {1 / chances.min():.3g}; "
            f"{'normalised' if normalize else 'not normalised'}"
        ),
        "Subclasses": (
            f"{counted(selection.subclasses, 'covariate pattern')}, {selection.empty:,} with no "
            "selected row"
        ),
    }
    if paper:
        facts["Variance"] = (
            f"conditional on these rows and the model's totals (A.1); df = {analysis.df:,g}"
        )
    statistics = {
        "subclasses": selection.subclasses,
        "empty_subclasses": selection.empty,
        "min_weight": 1 / chances.max(),
        "max_weight": 1 / chances.min(),
    }
    header = analysis.header(
        "Model-based direct adjustment",
        facts,
        variance="through the selection model",
        statistics=statistics,
    )
    table = inference.table(
        tests=False, Unadjusted=("number", weights @ values[selected] / weights.sum())
    )
    result = DirectResult(inference, header, (table,), adjuster, values)
    return replace(
        result, _tables=(table, Table.of("Chances of selection", result.probabilities()))
    )


def _outcome_columns(analysis: Analysis, selected: Array) -> tuple[list[str], Array]:
    sample, names, columns = analysis.sample, [], []
    check_covariates(
        Terms(tuple((y,) for y in analysis.formula.outcomes)), sample.values, int(selected.sum())
    )
    for variable in analysis.formula.outcomes:
        value = sample.values[variable]
        if isinstance(value, Factor):
            names += [f"{variable.label}[{label}]" for label in value.labels]
            columns += [selected & (value.codes == k) for k in range(len(value.levels))]
        else:
            names.append(variable.label)
            columns.append(np.where(selected, sample.numbers(variable), 0))
    return names, np.column_stack(columns).astype(float)
