"""The result of an ordinal or a multinomial regression."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from typing_extensions import Self

from svycausal.analysis.estimator import MAIN, Fitted, Labelled
from svycausal.analysis.further import further_estimates
from svycausal.design.columns import as_frame
from svycausal.display.labels import Label
from svycausal.display.report import Report
from svycausal.errors import SvyCausalError, checks_keywords
from svycausal.formula.terms import Names
from svycausal.inference.inference import Inference, Row
from svycausal.inference.wald import t_quantile
from svycausal.methods.regression.aic import Information
from svycausal.methods.regression.categorical.estimator import CategoricalModel
from svycausal.methods.regression.categorical.predictor import LevelPredictor
from svycausal.methods.regression.dose_response_result import DoseResponseResult
from svycausal.methods.regression.e_values import Conversion
from svycausal.methods.regression.marginal_effects import marginal_effects
from svycausal.methods.regression.margins import (
    THROUGH_THE_MODEL,
    MarginsResult,
    pooled_margins,
    stack_margins,
)
from svycausal.methods.regression.model_result import ModelResult
from svycausal.methods.regression.predict import NewRows, coefficient_covariance
from svycausal.methods.regression.score_tests import score_tests
from svycausal.numerics.arrays import Array
from svycausal.numerics.categorical import OrdinalFit
from svycausal.results.facts import Facts, Varying
from svycausal.results.record import ComparedLevels
from svycausal.results.result import OneFit, Panel, Result
from svycausal.results.rules import stack_frames, stack_reports


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CategoricalResult(ModelResult[CategoricalModel]):
    """A fitted `svy_glm` of the ordinal or the multinomial family."""

    _level: str = ""  # of the one equation that this result was cut down to, for a table

    @checks_keywords
    def predict(self, data: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each level's probability, in columns such as ``("estimate", "good")``.

        So ``predict()["estimate"]`` has a column for each level, as have "se", "lower" and "upper".
        `data` defaults to the rows that were fitted. A row with a missing covariate gets NaN.
        """
        frame = None if data is None else as_frame(data)
        return self._stack(lambda part: part._predict(frame, level), stack_frames)

    def _predict(self, frame: pd.DataFrame | None, level: float) -> pd.DataFrame:
        """Pool the probabilities, and give them intervals that are symmetric in the log odds."""
        levels = self._common(lambda details: details.levels)
        tables = self._each(lambda fit: _probabilities(fit, frame))
        p, se, df = self._pooled_predictions(tables, frame)
        with np.errstate(all="ignore"):
            half_width = t_quantile(level, df) * se / (p * (1 - p))
            lower, upper = expit(logit(p) - half_width), expit(logit(p) + half_width)
        columns = {"estimate": p, "se": se, "lower": lower, "upper": upper}
        frames = {name: pd.DataFrame(x, tables[0].index, levels) for name, x in columns.items()}
        return pd.concat(frames, axis=1)

    @overload
    def margins(
        self, variables: Names | None = None, *, at: Any = None, reference: None = None
    ) -> MarginsResult: ...

    @overload
    def margins(
        self, variables: Names | None = None, *, at: Any = None, reference: float | str
    ) -> DoseResponseResult: ...

    @checks_keywords
    def margins(
        self,
        variables: Names | None = None,
        *,
        at: Any = None,
        reference: float | str | None = None,
    ) -> MarginsResult:
        """Each level's mean probability with some columns set, in rows such as "good:female[1]".

        Parameters
        ----------
        variables : str or list of str, optional
            The columns to set, as ``"race"``, or crossed as ``"race * sex"``.
        at : list or mapping, optional
            The values to set: a list for one variable, or as ``{"age": [20, 40, 60]}``.
        reference : number or level, optional
            For an ordinal model, gives in their place x'b less that at this value of the first
            variable. `plot()` draws the dose-response curve.
        """
        if reference is None:
            return self._stack(lambda part: part._margins(variables, at), stack_margins)
        if not self._is_ordinal:
            raise SvyCausalError(
                "A multinomial model has no one curve against a reference. Leave out reference=, "
                "for each level's probability."
            )
        return self._against_reference(variables, at, reference)

    def _margins(self, variables: Names | None, at: Any) -> MarginsResult:
        self._common(lambda details: details.levels)
        versions = self._each(lambda fit: fit.details.counterfactuals())
        return pooled_margins(self, versions, variables, at)

    @checks_keywords
    def marginal_effects(self, variables: Names | None = None) -> Result:
        """Average marginal effects on each level's probability, in rows such as "good:age".

        Parameters
        ----------
        variables : str or list of str, optional
            By default, every column of the model.
        """
        return self._gather(
            lambda fit: marginal_effects(fit.details.counterfactuals(), variables),
            further_estimates("Average marginal effects", THROUGH_THE_MODEL),
        )

    def proportional_odds(self) -> Report:
        """Test whether each term of an ordinal model has the same slope at every cut point.

        These are score tests with the design's variance, for a probit too. `to_frame()` has
        statistic, df1, df2 and p.
        """

        def report(part: Self) -> Report:
            part._common(lambda details: details.levels)
            return score_tests(
                part._each(lambda fit: _departures(fit.details, fit.inference)),
                "Design-based tests of proportional odds",
                "A small p-value says that the slope differs between the cut points.",
                self._codebook,
            )

        return self._stack(report, stack_reports)

    def pseudo_r_squared(self) -> float:
        """McFadden's: one less the ratio of the model's log-likelihood to its null model's."""
        self._refuse_subgroups("pseudo_r_squared()")
        return float(np.mean(self._each(lambda fit: fit.details.mcfadden())))

    def glance(self) -> pd.DataFrame:
        """One row about the whole analysis, with McFadden's `pseudo_r_squared`."""
        return super().glance().assign(pseudo_r_squared=self.pseudo_r_squared())

    @property
    def _is_ordinal(self) -> bool:
        return self._common(lambda details: details.estimator.is_ordinal)

    @property
    def _ratio_name(self) -> str:
        return "odds ratio" if self._common(lambda d: d.estimator.link) == "logit" else ""

    @property
    def _measure(self) -> str:
        return "coefficient"

    def _as_ratios(self) -> Self:
        """Leave out the cut points, whose exponentials are no ratios."""
        slopes = self._inference.where(lambda row: not row.is_cut_point)
        if not len(slopes):
            raise SvyCausalError("The model has only cut points, which give no ratios.")
        return replace(Result._as_ratios(replace(self, _inference=slopes)), _source=self)

    def _conversion(self) -> Conversion:
        raise SvyCausalError(
            "An E-value needs an outcome with two levels. Write it as a condition, and fit a logit."
        )

    @property
    def _likelihood(self) -> Hashable:
        """An ordinal and a multinomial model of one outcome are comparable, whatever the base."""
        details = self._everywhere(lambda details: details)[0]
        return tuple(details.sample.formula.outcomes[0].columns), frozenset(details.levels)

    def _information(self, fit: OneFit[CategoricalModel]) -> Information:
        details = fit.details
        inverse = details.fit.inverse[np.ix_(details.positions, details.positions)]
        return Information(2 * details.fit.loss, inverse)

    def _describe(self, fit: OneFit[CategoricalModel]) -> Facts:
        details = fit.details
        estimator = details.estimator
        family = f"{estimator.family} ({estimator.link} link)"
        direction = "a positive slope means higher levels" if estimator.is_ordinal else ""
        measure = Varying(f"McFadden's pseudo-R-squared {self.pseudo_r_squared():.3f}")
        return {"Outcome": [details.coding], "Family": [family, direction, measure]}

    def _equations(self) -> dict[str, Result]:
        """Cut a multinomial model into its equations, each with its columns' own names."""
        if self._is_ordinal or self._level:
            return {}
        details = self._each(lambda fit: fit.details)[0]
        name = details.outcome.name
        base, *words = details.outcome.words
        equations: dict[str, Result] = {}
        for level, word in zip(details.levels[1:], words):
            is_own = [row.caption[0] == f"{name} = {level}" for row in self._inference.rows]
            own = self._inference.part(np.flatnonzero(is_own))
            rows = [row._replace(name=row.caption[1], caption=()) for row in own.rows]
            if rows:  # which a level that some imputation lacks has not
                equation = replace(self, _inference=own.relabelled(rows), _level=level)
                equations[f"{word} vs {base}"] = equation
        return equations

    def _panels(self) -> dict[str, Panel]:
        """Give each equation of a multinomial model its own column."""
        frame = self._for_table()
        panels = {}
        for heading, equation in self._equations().items():
            assert isinstance(equation, CategoricalResult)
            labels = {f"{equation._level}:{x}": Label(x) for x in equation._inference.labels}
            panels[heading] = Panel(frame.loc[list(labels)], labels)
        return panels or super()._panels()

    def _compared_levels(self) -> dict[str, ComparedLevels]:
        """A whole multinomial model has several rows for each pair of levels, so it names none."""
        return super()._compared_levels() if self._is_ordinal or self._level else {}

    def _trend_prefix(self, outcome: str) -> str:
        return self._level


def _departures(details: CategoricalModel, inference: Inference) -> Fitted:
    """Estimate the scores for slopes that differ between the cut points."""
    fit = details.fit
    slopes = [row for row in inference.rows if not row.is_cut_point]
    if not isinstance(fit, OrdinalFit) or len(details.levels) < 3 or not slopes:
        raise SvyCausalError(
            "A test of proportional odds needs family='ordinal', with a covariate and an outcome "
            "of three or more levels."
        )
    if details.outcome.lone.any():
        raise SvyCausalError(
            f"A level of {details.outcome.name} has one row or one PSU, so its slopes cannot be "
            "tested. Merge it with a neighbour."
        )
    cut_count = len(details.levels) - 2
    kept = np.flatnonzero(np.tile(fit.rank.kept[1:], cut_count))
    rows = [
        Row(f"{j}:{row.name}", term=row.term, variance=row.variance)
        for j in range(cut_count)
        for row in slopes
    ]
    return Fitted(
        sample=details.sample, estimates={MAIN: Labelled(rows, fit.departure_scores()[kept])}
    )


def _probabilities(one_fit: OneFit[CategoricalModel], frame: pd.DataFrame | None) -> pd.DataFrame:
    """Return one fit's estimate and se of each level's probability, by default in its own rows."""
    details = one_fit.details
    sample = details.sample
    if frame is None:
        frame = sample.survey.data.take(sample.rows)
    covariance = coefficient_covariance(one_fit.inference, details.positions, len(details.fit.coef))
    new = NewRows.of(sample, frame)
    version = details.counterfactuals()
    assert isinstance(version.fit, LevelPredictor)
    p, se = version.fit.predictions(new.model.matrix, new.offset, covariance)
    se[version.doubtful_rows(new.model, new.offset)] = np.nan
    predicted: Array = np.full((len(frame), 2 * len(p)), np.nan)
    predicted[new.rows] = np.vstack([p, se]).T
    predicted[new.rows[new.aliased(details.fit.rank)]] = np.nan
    columns = pd.MultiIndex.from_product([["estimate", "se"], details.levels])
    return pd.DataFrame(predicted, frame.index, columns)
