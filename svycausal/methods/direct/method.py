"""Model-based direct adjustment: the population's means, from the rows that were selected."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import MAIN, Fitted, VarianceRule, is_paper
from svycausal.analysis.infer import count_rows, infer_and_pool
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, columns_of, survey_of
from svycausal.design.population import population_table
from svycausal.design.sample import Inputs, Sample
from svycausal.display import plots
from svycausal.display.labels import Labels
from svycausal.display.table import Table
from svycausal.effects.final_design import FinalWeights, final_design
from svycausal.effects.scores import BinaryModel, ScoreWeights, checked_score_weights
from svycausal.errors import SvyCausalError, checks_keywords, choose, counted, flag, number_between
from svycausal.formula.cells import cross_classify
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.groups import Pair, checked_pair
from svycausal.formula.syntax import column_variable
from svycausal.formula.terms import (
    Formula,
    Names,
    Terms,
    parse_columns,
    parse_comparison,
    parse_either,
)
from svycausal.formula.values import level_label
from svycausal.inference.inference import Inference, pool
from svycausal.inference.quantiles import woodruff
from svycausal.methods.direct.estimator import Adjusted, DirectEstimator
from svycausal.methods.direct.selection import Selection, from_counts, from_sample
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import Family, binary_family
from svycausal.numerics.quantiles import Distribution, probabilities
from svycausal.results.estimates import estimates_table
from svycausal.results.facts import Facts, Varying
from svycausal.results.result import OneFit, Result, Rule
from svycausal.results.rules import AVERAGE, stack_frames
from svycausal.results.subgroups import stack_results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 25
FIVE_NUMBERS = {"min": 0, "lower quartile": 0.25, "median": 0.5, "upper quartile": 0.75, "max": 1}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DirectResult(Result[Adjusted]):
    """Adjusted means. Distributions always use the ratio form, so that they end at one."""

    @property
    def design(self) -> SurveyDesign:
        """The selected rows, with their final weights. Other methods take those as fixed."""
        return final_design(self, _final_weights)

    @property
    def data(self) -> pd.DataFrame:
        """The selected rows, with the columns `propensity` and `final_weight`."""
        return self._stack(lambda part: part.design.data, stack_frames)

    def unadjusted(self) -> Result:
        """Return the selected rows' own means."""
        rule = Rule(pool=_pool_unadjusted, stack=stack_results)
        return self._gather(lambda fit: fit.details, rule)

    @checks_keywords
    def cdf(self, outcome: str | None = None, at: Sequence[float] | None = None) -> pd.DataFrame:
        """Return the share at or below each point, unadjusted and adjusted (the paper's Table 2).

        The points default to every value of the outcome, or its deciles if there are over 25.
        """
        return self._stack(lambda part: part._cdf(outcome, at), stack_frames)

    def _cdf(self, outcome: str | None, at: Sequence[float] | None) -> pd.DataFrame:
        """Return `cdf()` within one subgroup, pooled over the imputations."""
        name = self._outcome(outcome)
        before = _distributions(self._each(lambda fit: fit.details), name).before
        if at is not None:
            if np.asarray(at).dtype.kind not in "iuf":
                raise SvyCausalError(f"at={at!r} must be values of {name}.")
            points = np.atleast_1d(np.asarray(at, dtype=float))
        elif len(before.values) <= MOST_POINTS:
            points = before.values
        else:
            points = np.unique(before.quantile(np.arange(1, 10) / 10))
        fits = self._each(lambda fit: _shares_below(fit.details, name, points))
        adjusted = infer_and_pool(fits, quietly=True).intervals()
        return _beside(before.share_at(points), adjusted, pd.Index(points, name=name))

    @checks_keywords
    def quantiles(
        self, quantiles: float | Sequence[float] = (0.25, 0.5, 0.75), outcome: str | None = None
    ) -> pd.DataFrame:
        """Return quantiles, unadjusted and adjusted, with Woodruff's intervals for the latter."""
        shares = probabilities("quantiles", quantiles)
        return self._stack(lambda part: part._quantiles(shares, outcome), stack_frames)

    def _quantiles(self, shares: Array, outcome: str | None) -> pd.DataFrame:
        """Return `quantiles()` within one subgroup, pooled over the imputations."""
        name = self._outcome(outcome)
        before = _distributions(self._each(lambda fit: fit.details), name).before
        by_imputation = self._each(lambda fit: _adjusted_quantiles(fit.details, name, shares))
        adjusted = pool(by_imputation, self._inference.nests)
        index = pd.Index(shares, name="quantile")
        return _beside(before.quantile(shares), adjusted.intervals(), index)

    @checks_keywords
    def probabilities(self, by: Names | None = None) -> pd.DataFrame:
        """Return five-number summaries of the population's chances of selection (Table 1)."""
        return self._gather(lambda fit: _chances(fit.details.selection, by), AVERAGE)

    @checks_keywords
    def plot(
        self,
        kind: str | None = None,
        *,
        outcome: str | None = None,
        level: float = 0.95,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the "distribution" before and after, or the "estimates". Returns the axes.

        The default is the first, but the second after `exponentiate()`.
        """
        number_between("level", level, 0, 1)
        if kind is None:
            kind = "estimates" if self._is_exponentiated else "distribution"
        if choose("kind", kind, ("distribution", "estimates")) == "estimates":
            return Result.plot(self, level=level, labels=labels, ax=ax)
        name = self._outcome(outcome)
        before, after = _distributions(self._each(lambda fit: fit.details), name)
        points = np.unique(before.quantile(np.linspace(0, 1, 1001)))
        ax = plots.canvas(ax, f"Distribution of {name}", name, "Cumulative share")
        for label, distribution, colour, style in (
            ("unadjusted", before, plots.ORANGE, "--"),
            ("adjusted", after, plots.BLUE, "-"),
        ):
            shares = distribution.share_at(points)
            ax.step(points, shares, style, where="post", color=colour, label=label)
        plots.legend(ax)
        return self._labelled(ax, labels)

    def _outcome(self, name: str | None) -> str:
        """Return the row of this name, by default the first."""
        return self._inference.labels[0 if name is None else self._inference.position(name)]

    def _describe(self, fit: OneFit[Adjusted]) -> Facts:
        details = fit.details
        selection = details.selection
        if selection.table is None:
            selected = selection.sample.groups.labels[0]
        else:
            selected = f"all rows, from a population of {selection.counts.sum():,.0f}"
        extremes = "1 / chance runs from {min_weight:.3g} to {max_weight:.3g}"
        patterns = counted(selection.subclasses, "covariate pattern")
        conditional = "conditional on these rows and the model's totals (A.1)"
        return {
            "Selected": [selected],
            "Model": [selection.score.description],
            "Weights": [
                extremes.format(**self._record.statistics),
                "normalised" if details.normalize else "not normalised",
            ],
            "Subclasses": [Varying(f"{patterns}, {selection.empty:,} with no selected row")],
            "Variance": [conditional if details.paper else "through the selection model"],
        }

    def _tables(self) -> list[Table]:
        """Return the means beside the unadjusted ones, and the chances of selection."""
        by_imputation = pd.DataFrame(self._each(lambda fit: _unadjusted_means(fit.details)))
        unadjusted = by_imputation.fillna(0).mean()[self._inference.labels].to_numpy()
        return [
            estimates_table(self._inference, extra={"Unadjusted": ("number", unadjusted)}),
            Table.of("Chances of selection", self.probabilities()),
        ]


class Distributions(NamedTuple):
    """An outcome's distribution in the selected rows, before and after adjustment."""

    before: Distribution
    after: Distribution


def _distributions(versions: Sequence[Adjusted], name: str) -> Distributions:
    """Return the distributions over the selected rows of all these imputations."""
    columns = []
    for details in versions:
        selection = details.selection
        rows = np.array([_column(details, name), selection.sample.weights, details.final])
        columns.append(rows[:, selection.selected])
    y, before, after = np.hstack(columns)
    return Distributions(Distribution.of(y, before), Distribution.of(y, after))


def _adjusted_quantiles(details: Adjusted, name: str, shares: Array) -> Inference:
    """Return one imputation's adjusted quantiles, with Woodruff's intervals."""
    after = _distributions([details], name).after
    points = after.quantile(shares)
    below = infer_and_pool([_shares_below(details, name, points)], quietly=True)
    return woodruff(below, points, [after] * len(shares), is_census=False)


def _final_weights(details: Adjusted) -> FinalWeights:
    selection = details.selection
    columns = {"propensity": selection.score.values}
    return FinalWeights(selection.sample, details.final / selection.unit, columns, numberings={})


def _unadjusted_means(details: Adjusted) -> dict[str, float]:
    return dict(zip(details.names, details.unadjusted().estimates[MAIN].estimate.value))


def _pool_unadjusted(versions: Sequence[Adjusted], source: Result) -> Result:
    """Return the result that holds the selected rows' own means, pooled over imputations."""
    counts = tuple(
        count_rows(details.selection.sample, {"not selected": ~details.selection.selected})
        for details in versions
    )
    record = replace(
        source._record,
        title="Unadjusted means of the selected rows",
        counts=counts,
        notices=(),
        conditional=False,
        statistics={},
    )
    inference = infer_and_pool([details.unadjusted() for details in versions])
    return Result(_inference=inference, _record=record)


def _chances(selection: Selection, by: Names | None) -> pd.DataFrame:
    """Return the five numbers of the chances of selection, in the whole or at each level."""
    members = [np.arange(len(selection.counts))]
    index = pd.Index(["All"])
    if by is not None:
        population = selection.population
        variables = parse_columns("by", by, list(map(str, population.columns)))
        cells = cross_classify(
            {variable: Evaluator(population)(variable) for variable in variables}
        )
        labels = pd.DataFrame([cell.levels for cell in cells], dtype=object).map(level_label)
        members = [cell.rows for cell in cells]
        index = labels.set_index(list(labels)).index
    shares = np.array(list(FIVE_NUMBERS.values()))
    summaries = [
        Distribution.of(selection.probabilities[rows], selection.counts[rows]).quantile(shares)
        for rows in members
    ]
    return pd.DataFrame(summaries, index, list(FIVE_NUMBERS))


def _column(details: Adjusted, name: str) -> Array:
    """Return one outcome's values. A level that this imputation lacks is 0 throughout."""
    return details.values @ np.equal(details.names, name)


def _shares_below(details: Adjusted, name: str, points: Array) -> Fitted:
    """Return the fit of the adjusted share of an outcome at or below each point."""
    below = (_column(details, name)[:, None] <= points) & details.selection.selected[:, None]
    names = [str(k) for k in range(len(points))]
    return replace(details, names=names, values=below.astype(float), normalize=True).fitted()


def _beside(unadjusted: Array, adjusted: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Return the adjusted estimates and intervals, after a column of the unadjusted ones."""
    frame = adjusted.rename(columns={"estimate": "adjusted"}).set_axis(index)
    frame.insert(0, "unadjusted", unadjusted)
    return frame


@checks_keywords
def svy_direct(
    formula: str,
    design: SurveyDesign,
    *,
    ps_weights: ScoreWeights = "weighted",
    normalize: bool = False,
    population: Any = None,
    link: Literal["logit", "probit"] = "logit",
    variance: VarianceRule = "full",
    compare: Pair | None = None,
    by: Names | None = None,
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
    design : SurveyDesign
        The survey, or a subset of it.
    ps_weights : {"weighted", "unweighted", "covariate"}
        How the survey weights enter the selection model.
    normalize : bool
        Divide by ``sum(w * z / e)``. The estimate then shifts exactly with the outcome's origin.
    population : table, Series or mapping, optional
        Population counts by subclass, for a design that holds the selected rows alone. The
        formula is then ``"y ~ covariates"``, and the design's weights count only in proportion.
    link : {"logit", "probit"}
        The link of the selection model.
    variance : {"full", "paper"}
        "paper" is his conditional variance (A.1): that of the selection alone, given these rows.
    compare : (first, second), optional
        The two levels of the selection variable. The first is the selected one.
    by : str or list of str, optional
        Repeat the whole analysis in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_direct
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> svy_direct("IQ ~ !is.na(IQ) | educ + black + south", design).nobs
    3010
    """
    score_model = BinaryModel(
        binary_family(link), checked_score_weights(ps_weights), allows_separation=True
    )
    if population is None:
        parsed = parse_comparison(formula, survey_of(design).free_columns, needs_outcome=True)
        inputs = Inputs(
            formula=parsed, compare=checked_pair(compare, parsed), outcome_in_first_only=True
        )
        select: Callable[[Sample], Selection] = partial(from_sample, score_model=score_model)
    elif compare is not None or by is not None or score_model.ps_weights != "weighted":
        raise SvyCausalError(
            "With population=, pass the selected rows alone, without compare=, by= or ps_weights=."
        )
    else:
        design, inputs, select = _with_counts(formula, design, population, score_model.family)
    estimator = DirectEstimator(
        inputs=inputs,
        select=select,
        normalize=flag("normalize", normalize),
        paper=is_paper(variance),
    )
    return run(estimator, design, DirectResult, by=by, n_jobs=n_jobs)


class SelectionFromCounts(NamedTuple):
    """The design of the selected rows, what to read from it, and how to fit their chances."""

    design: SurveyDesign
    inputs: Inputs
    select: Callable[[Sample], Selection]


def _with_counts(
    formula: str, design: SurveyDesign, population: Any, family: Family
) -> SelectionFromCounts:
    """Set up the analysis of a design whose population is given as a table of counts.

    The table's subclasses are those of the covariates, and of any other columns it shares.
    """
    table_columns = list(getattr(population, "columns", ()))
    data_columns = columns_of(design)
    free_columns = [name for name in survey_of(design).free_columns if name in table_columns]
    parsed = parse_either(formula, free_columns)
    if parsed.group is not None:
        design = design.subset(parsed.group.label)
    candidates = [name for variable in parsed.covariates.variables for name in variable.columns]
    if len(set(table_columns) - set(data_columns)) == 1:  # that one holds the counts
        candidates += table_columns
    key_names = [name for name in dict.fromkeys(candidates) if name in data_columns]
    keys = tuple(column_variable(name) for name in key_names)
    table, counts = population_table(population, key_names)
    inputs = Inputs(formula=Formula(parsed.text, parsed.outcomes, None, Terms()), extra=keys)
    select = partial(
        from_counts,
        formula=parsed,
        keys=keys,
        table=table[counts > 0],
        counts=counts[counts > 0],
        family=family,
    )
    return SelectionFromCounts(design, inputs, select)
