"""Model-based direct adjustment: the population's means, from the rows that were selected."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import MAIN, Fitted, VarianceRule, is_paper
from svycausal.analysis.infer import count_rows, infer_and_pool
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, columns_of, design_of, survey_of
from svycausal.design.imputations import share_equal_parts
from svycausal.design.population import population_table
from svycausal.design.sample import Inputs, Sample
from svycausal.display import plots
from svycausal.display.labels import Labels
from svycausal.display.table import Table
from svycausal.effects.results import reweighted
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
from svycausal.inference.inference import pool
from svycausal.inference.quantiles import woodruff
from svycausal.methods.direct.estimator import Adjusted, DirectEstimator
from svycausal.methods.direct.selection import Selection, from_counts, from_sample
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import Family, binary_family
from svycausal.numerics.quantiles import Distribution, probabilities
from svycausal.results.estimates import estimates_table
from svycausal.results.record import Facts
from svycausal.results.result import Result
from svycausal.results.subgroups import SubgroupResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 25
FIVE_NUMBERS = {"min": 0, "lower quartile": 0.25, "median": 0.5, "upper quartile": 0.75, "max": 1}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DirectResult(Result):
    """Adjusted means. Distributions always use the ratio form, so that they end at one."""

    _details: Adjusted

    @property
    def design(self) -> SurveyDesign:
        """The selected rows, with their final weights. Other methods take those as fixed."""
        versions = [
            reweighted(
                own.selection.sample,
                own.final / own.selection.unit,
                {"propensity": own.selection.score.values},
            )
            for own in self._adjusted
        ]
        return design_of(*share_equal_parts(versions))

    @property
    def _adjusted(self) -> list[Adjusted]:
        return [each._details for each in self._each]

    @property
    def data(self) -> pd.DataFrame:
        """The selected rows, with the columns `propensity` and `final_weight`."""
        return self.design.data

    def unadjusted(self) -> Result:
        """The selected rows' own means."""
        counts = tuple(
            count_rows(own.selection.sample, {"not selected": ~own.selection.selected})
            for own in self._adjusted
        )
        title = "Unadjusted means of the selected rows"
        record = replace(
            self._record, title=title, counts=counts, notices=(), conditional=False, statistics={}
        )
        return Result(
            _inference=infer_and_pool([own.unadjusted() for own in self._adjusted]), _record=record
        )

    @checks_keywords
    def cdf(self, outcome: str | None = None, at: Sequence[float] | None = None) -> pd.DataFrame:
        """The share at or below each point, unadjusted and adjusted (the paper's Table 2).

        The points default to every value of the outcome, or its deciles if there are over 25.
        """
        name, before, _ = self._distributions(outcome)
        usual = (
            before.values
            if len(before.values) <= MOST_POINTS
            else np.unique(before.quantile(np.arange(1, 10) / 10))
        )
        if at is not None and np.asarray(at).dtype.kind not in "iuf":
            raise SvyCausalError(f"at={at!r} must be values of {name}.")
        points = usual if at is None else np.atleast_1d(np.asarray(at, dtype=float))
        adjusted = infer_and_pool(
            [_shares_below(own, name, points) for own in self._adjusted], quietly=True
        ).intervals()
        return _beside(before.share_at(points), adjusted, pd.Index(points, name=name))

    @checks_keywords
    def quantiles(
        self, quantiles: float | Sequence[float] = (0.25, 0.5, 0.75), outcome: str | None = None
    ) -> pd.DataFrame:
        """Quantiles, unadjusted and adjusted, with Woodruff's intervals for the latter."""
        shares = probabilities("quantiles", quantiles)
        name, before, _ = self._distributions(outcome)
        each = []
        for version in self._each:
            after = version._distributions(name)[2]
            below = infer_and_pool(
                [_shares_below(version._details, name, after.quantile(shares))], quietly=True
            )
            each.append(woodruff(below, after.quantile(shares), [after] * len(shares), False))
        adjusted = pool(each).intervals()
        return _beside(before.quantile(shares), adjusted, pd.Index(shares, name="quantile"))

    @checks_keywords
    def probabilities(self, by: Names | None = None) -> pd.DataFrame:
        """Five-number summaries of the population's chances of selection (the paper's Table 1)."""
        if self._versions:
            each = pd.concat([version.probabilities(by) for version in self._versions])
            return each.groupby(level=list(range(each.index.nlevels)), sort=False).mean()
        selection, shares = self._details.selection, np.array(list(FIVE_NUMBERS.values()))
        members, index = [np.arange(len(selection.counts))], pd.Index(["All"])
        if by is not None:
            population = selection.population
            variables = parse_columns("by", by, list(map(str, population.columns)))
            cells = cross_classify({v: Evaluator(population)(v) for v in variables})
            labels = pd.DataFrame([cell.levels for cell in cells], dtype=object).map(level_label)
            members, index = [cell.rows for cell in cells], labels.set_index(list(labels)).index
        each = (
            Distribution.of(selection.probabilities[at], selection.counts[at]) for at in members
        )
        return pd.DataFrame([own.quantile(shares) for own in each], index, list(FIVE_NUMBERS))

    @checks_keywords
    def plot(
        self,
        kind: Literal["distribution", "estimates"] = "distribution",
        *,
        outcome: str | None = None,
        level: float = 0.95,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the "distribution" before and after, or the "estimates". Returns the axes."""
        number_between("level", level, 0, 1)
        if choose("kind", kind, ("distribution", "estimates")) == "estimates":
            return Result.plot(self, level=level, labels=labels, ax=ax)
        name, before, after = self._distributions(outcome)
        points = np.unique(before.quantile(np.linspace(0, 1, 1001)))
        frame = pd.DataFrame(
            {"unadjusted": before.share_at(points), "adjusted": after.share_at(points)}, points
        )
        ax = plots.canvas(ax, f"Distribution of {name}", name, "Cumulative share")
        for label, colour, style in (
            ("unadjusted", plots.ORANGE, "--"),
            ("adjusted", plots.BLUE, "-"),
        ):
            ax.step(points, frame[label], style, where="post", color=colour, label=label)
        plots.legend(ax)
        return self._labelled(ax, labels)

    def _distributions(self, outcome: str | None) -> tuple[str, Distribution, Distribution]:
        name = self._inference.labels[0 if outcome is None else self._inference.position(outcome)]
        columns = [
            np.array([_column(own, name), own.selection.sample.weights, own.final])[
                :, own.selection.selected
            ]
            for own in self._adjusted
        ]
        y, before, after = np.hstack(columns)
        return name, Distribution.of(y, before), Distribution.of(y, after)

    def _describe(self) -> Facts:
        details, selection, statistics = (
            self._details,
            self._details.selection,
            self._record.statistics,
        )
        selected = f"all rows, from a population of {selection.counts.sum():,.0f}"
        conditional = "conditional on these rows and the model's totals (A.1)"
        return {
            "Selected": [
                selection.sample.groups.labels[0] if selection.table is None else selected
            ],
            "Model": [selection.score.description],
            "Weights": [
                "1 / chance runs from {min_weight:.3g} to {max_weight:.3g}".format(**statistics),
                "normalised" if details.normalize else "not normalised",
            ],
            "Subclasses": [
                f"{counted(selection.subclasses, 'covariate pattern')}, {selection.empty:,} with "
                "no selected row"
            ],
            "Variance": [conditional if details.paper else "through the selection model"],
        }

    def _tables(self) -> list[Table]:
        each = pd.DataFrame(
            [
                dict(zip(own.names, own.unadjusted().estimates[MAIN].estimate.value))
                for own in self._adjusted
            ]
        )
        unadjusted = each.fillna(0).mean()[self._inference.labels].to_numpy()
        return [
            estimates_table(self._inference, extra={"Unadjusted": ("number", unadjusted)}),
            Table.of("Chances of selection", self.probabilities()),
        ]


def _column(details: Adjusted, name: str) -> Array:
    """A level that this version of the data lacks is 0 throughout."""
    return details.values @ np.equal(details.names, name)


def _shares_below(details: Adjusted, name: str, points: Array) -> Fitted:
    below = (_column(details, name)[:, None] <= points) & details.selection.selected[:, None]
    names = [str(k) for k in range(len(points))]
    return replace(details, names=names, values=below * 1.0, normalize=True).fitted()


def _beside(unadjusted: Array, adjusted: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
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
) -> DirectResult | SubgroupResult:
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
        Of the selection model.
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


def _with_counts(
    formula: str, design: SurveyDesign, population: Any, family: Family
) -> tuple[SurveyDesign, Inputs, Callable[[Sample], Selection]]:
    """The table's subclasses are the covariates', and those of any other columns it shares."""
    named, columns = list(getattr(population, "columns", ())), columns_of(design)
    parsed = parse_either(
        formula, [name for name in survey_of(design).free_columns if name in named]
    )
    if parsed.group is not None:
        design = design.subset(parsed.group.label)
    needed = [name for variable in parsed.covariates.variables for name in variable.columns]
    shared = named if len(set(named) - set(columns)) == 1 else []
    names = [name for name in dict.fromkeys([*needed, *shared]) if name in columns]
    keys, (table, counts) = tuple(map(column_variable, names)), population_table(population, names)
    inputs = Inputs(formula=Formula(parsed.text, parsed.outcomes, None, Terms()), extra=keys)
    select = partial(
        from_counts,
        formula=parsed,
        keys=keys,
        table=table[counts > 0],
        counts=counts[counts > 0],
        family=family,
    )
    return design, inputs, select
