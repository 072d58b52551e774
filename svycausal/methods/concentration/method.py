"""`svy_concentration` and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal, get_args

import numpy as np
import pandas as pd

from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.sample import Inputs
from svycausal.display.labels import Labels
from svycausal.display.table import Table
from svycausal.errors import SvyCausalError, checks_keywords, choose, ignored, number_between
from svycausal.formula.terms import Names, parse_ranked
from svycausal.inference.wald import WaldTest
from svycausal.methods.concentration.curve import plot_curves
from svycausal.methods.concentration.estimator import (
    BOUNDED,
    INDEX,
    KINDS,
    ConcentrationDetails,
    ConcentrationEstimator,
    Kind,
    order_of,
)
from svycausal.methods.decomposition.blocks import Blocks, assign_blocks
from svycausal.methods.decomposition.result import DecompositionResult
from svycausal.results.estimates import Columns
from svycausal.results.facts import Facts, Varying
from svycausal.results.result import OneFit, Result
from svycausal.results.rules import mean_of_frames

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConcentrationResult(DecompositionResult[ConcentrationDetails]):
    """A concentration index, with any decomposition of it."""

    _WHOLE: ClassVar[str] = INDEX

    @checks_keywords
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Each row's estimate and so on. A decomposition adds percent, elasticity and own_index."""
        if self._is_exponentiated or len(self._inference) == 1:
            return self._inference.tidy(level)
        rows = self._each(lambda fit: fit.details.terms["row"])[0]
        factors = self._factors().loc[rows.index].set_axis(rows)
        return super().tidy(level).join(factors[factors.index != ""])

    def _factors(self) -> pd.DataFrame:
        """Return the elasticity and the own index of each column of the model."""
        return mean_of_frames(self._each(lambda fit: fit.details.terms.drop(columns="row")))

    @checks_keywords
    def heterogeneity(self, term: str | Sequence[str] | None = None) -> WaldTest:
        """Korn and Graubard's F test that the subgroups of `by=` have equal indices.

        Parameters
        ----------
        term : str or list of str, optional
            Another row to compare, such as "explained".
        """
        return super().heterogeneity(INDEX if term is None else term)

    @checks_keywords
    def plot(
        self,
        part: str | None = None,
        *,
        level: float = 0.95,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the concentration curve with its pointwise band, and return the matplotlib axes.

        Parameters
        ----------
        part : {"curve", "explained"}, optional
            "explained" draws the blocks' contributions instead.
        level : float
            The confidence level of the intervals.
        labels : mapping or True, optional
            The text to show for a variable or a level. True takes the file's labels.
        ax : matplotlib axes, optional
            Where to draw.
        """
        kinds = ["curve", "explained"] if len(self._inference) > 1 else ["curve"]
        if choose("part", part or "curve", kinds) == "explained":
            return super().plot("explained", level=level, labels=labels, ax=ax)
        versions = self._each(lambda fit: fit.details)
        return self._labelled(plot_curves({"": versions}, level, ax), labels)

    def _plot_subgroups(self, level: float, ax: Axes | None) -> Axes:
        versions = {
            label: part._each(lambda fit: fit.details) for label, part in self._parts.items()
        }
        return plot_curves(versions, level, ax)

    def _for_table(self) -> pd.DataFrame:
        if len(self._inference) == 1:
            return Result._for_table(self)
        return super()._for_table().drop(columns=["elasticity", "own_index"], errors="ignore")

    def _further_columns(self, frame: pd.DataFrame) -> Columns:
        return super()._further_columns(frame) if "percent" in frame else {}

    def _tables(self) -> list[Table]:
        """Follow the parts with the two factors whose product is a column's part."""
        if "elasticity" not in self.tidy():
            return super()._tables()
        factors = self._factors().set_axis(["Elasticity", "Own index"], axis=1)
        title = "The two factors of each term's part of the standard index"
        return [*super()._tables(), Table.of(title, factors, "ratio")]

    def _describe(self, fit: OneFit[ConcentrationDetails]) -> Facts:
        options = fit.details.options
        low, high = options.bounds
        bounds = f"between the bounds {low:g} and {high:g}" if options.kind in BOUNDED else ""
        stages = "the ranks and the coefficients" if len(self._inference) > 1 else "the ranks"
        return {
            "Outcome": [
                fit.details.outcome.coding,
                Varying(f"mean {self._record.statistics['mean']:.4g}"),
            ],
            "Index": [KINDS[options.kind], bounds],
            "Ranks": [order_of(fit.details.sample.values[options.rank], fit.details.ranks)],
            "Direction": [self._direction(options.rank.label)],
            "Variance": [f"through {stages}"],
        }

    def _direction(self, rank: str) -> str:
        """Say in words which end of the ranking has more of the outcome."""
        estimate, lower, upper = self._inference.tidy().loc[INDEX, ["estimate", "lower", "upper"]]
        general = f"a positive index means more of {self._outcome} at higher values of {rank}"
        if estimate == 0:
            return Varying(f"neither end of {rank} has more of {self._outcome}", general)
        end = "higher" if estimate > 0 else "lower"
        text = f"there is more of {self._outcome} at {end} values of {rank}"
        if not lower * upper > 0:
            text += ", but the sample does not rule out the reverse"
        return Varying(text, general)


@checks_keywords
def svy_concentration(
    formula: str,
    design: SurveyDesign,
    *,
    kind: Kind = "standard",
    bounds: tuple[float, float] = (0, 1),
    blocks: Blocks | None = None,
    detail: Literal["block", "level"] = "block",
    by: Names | None = None,
    n_jobs: int | None = None,
) -> ConcentrationResult:
    """Measure how an outcome is spread from poor to rich, like Stata's ``conindex``.

    With R each observation's weighted mid-rank, the standard index is ``2 cov(y, R) / mean(y)``. It
    is negative if the poor have more of the outcome. Standard errors include the ranks' sampling
    error. With covariates, a term's part puts its ``x'b`` from least squares in place of y in the
    covariance (Wagstaff, van Doorslaer and Watanabe 2003).

    Parameters
    ----------
    formula : str
        ``"outcome ~ rank"``, or ``"outcome ~ rank | covariates"``. The rank is a number or an
        ordered factor, and ties share their rank.
    design : SurveyDesign
        The survey, or a subset of it.
    kind : {"standard", "generalized", "erreygers", "wagstaff"}
        With ``G = 2 cov(y, R)``, the mean m and the bounds a and b: ``G / m``; G itself;
        ``4 G / (b - a)``; or ``G (b - a) / ((b - m) (m - a))``.
    bounds : (low, high)
        The limits of the outcome's scale, for the last two kinds.
    blocks : mapping, optional
        Terms to report together, as ``{"Education": ["educ", "major"]}``.
    detail : {"block", "level"}
        A row for each block, or for each column of the model.
    by : str or list of str, optional
        Rank and estimate within each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_concentration
    >>> design = SurveyDesign(datasets.nhanes2017(), "WTMEC2YR", "SDMVSTRA", "SDMVPSU")
    >>> svy_concentration("cadmium ~ income | age", design).coef().index.tolist()
    ['index', 'explained', 'unexplained', 'explained:age']
    """
    parsed, rank = parse_ranked(formula, survey_of(design).free_columns)
    if np.shape(bounds) != (2,):
        raise SvyCausalError(f"bounds={bounds!r} must be the lowest and highest values, as (0, 1).")
    low = number_between("bounds", bounds[0], -np.inf)
    limits = low, number_between("bounds", bounds[1], low)
    kind = choose("kind", kind, get_args(Kind))
    if kind not in BOUNDED:
        ignored(f"with kind={kind!r}", bounds=limits != (0, 1))
        limits = 0, 1
    by_level = choose("detail", detail, ("block", "level")) == "level"
    if by_level:
        ignored("with detail='level'", blocks=blocks is not None)
    estimator = ConcentrationEstimator(
        inputs=Inputs(formula=parsed, extra=(rank,)),
        rank=rank,
        kind=kind,
        bounds=limits,
        blocks=assign_blocks(parsed.covariates, blocks),
        by_level=by_level,
    )
    return run(estimator, design, ConcentrationResult, by=by, n_jobs=n_jobs)
