"""Predictive margins: a model's mean predictions with some columns set."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.analysis.subgroups import CODED_DIFFERENTLY
from svycausal.design.replicates import Replicates
from svycausal.design.weights import Weights
from svycausal.display import plots
from svycausal.effects.weights import FittedWeights
from svycausal.errors import (
    SvyCausalError,
    listing,
)
from svycausal.formula.model import Model
from svycausal.inference.inference import Row
from svycausal.methods.regression.mean_prediction import mean_prediction
from svycausal.methods.regression.predict import NewRows
from svycausal.methods.regression.settings import Covariates, Setting, setting_name
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, stack
from svycausal.numerics.glm import Fit
from svycausal.results.result import Result
from svycausal.results.split import Split
from svycausal.results.subgroups import stack_results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarginsResult(Result):
    """Predictive margins. Over a number, `plot()` draws them as a curve with its band."""

    _outcome: str
    _settings: list[Setting]  # of each row

    def _plot_estimates(self, level: float, ax: Axes | None) -> Axes:
        """Draw a curve over the number with most values, for each setting of the other columns."""
        grid = pd.DataFrame(self._settings)
        numeric = [
            name for name in grid if grid[name].dtype.kind == "f" and grid[name].nunique() > 2
        ]
        if not numeric or len(grid) != len(self._inference) or self._is_exponentiated:
            return super()._plot_estimates(level, ax)
        x_name = max(numeric, key=lambda name: grid[name].nunique())
        frame = self.tidy(level)
        title = f"Predictive margins of {self._outcome}, with {100 * level:g}% intervals"
        ax = plots.canvas(ax, title, x_name, self._outcome)
        other_columns = grid.drop(columns=x_name)
        names = [setting_name(setting) for setting in other_columns.to_dict("records")]
        curve_labels = pd.Series(names or "", grid.index)
        for k, (label, points) in enumerate(grid[x_name].groupby(curve_labels, sort=False)):
            x = points.sort_values()
            plots.draw_band(ax, x.to_numpy(), frame.iloc[x.index], k, label or None)
        if len(other_columns.columns):
            plots.legend(ax)
        return ax


R = TypeVar("R", bound=MarginsResult)


def stack_margins(parts: Mapping[str, R], split: Split) -> R:
    """Stack margins, which do not depend on how each subgroup coded its covariates."""
    outcomes = {part._outcome for part in parts.values()}
    notices = [
        notice
        for notice in split.notices
        if notice.cause != CODED_DIFFERENTLY or not outcomes.isdisjoint(notice.values["names"])
    ]
    return stack_results(parts, replace(split, notices=tuple(notices)))


@dataclass(frozen=True, eq=False)
class Averages:
    """Some averages over a model's rows. `under` repeats them for another fit and weights.

    One is `unmeasured` if most of it rests on rows whose prediction has no standard error.
    `magnitude` is the size of the numbers that they were computed from.
    """

    estimate: Estimate
    under: Callable[[Fit, Array], Estimate]
    unmeasured: Array
    magnitude: float

    def combined(self, matrix: Array) -> Averages:
        """Return one linear combination of the averages for each row of the matrix."""
        return Averages(
            self.estimate @ matrix.T,
            lambda fit, weights: self.under(fit, weights) @ matrix.T,
            (matrix[:, self.unmeasured] != 0).any(axis=1),
            self.magnitude,
        )


class LabelledAverages(NamedTuple):
    """Some averages, with the rows that label them."""

    rows: list[Row]
    averages: Averages


@dataclass(frozen=True, eq=False)
class Counterfactuals(Covariates):
    """A model's mean prediction over its own rows, with some of their columns changed."""

    fit: Fit
    lone: Array

    def means(self, changes: Sequence[Mapping[str, Any]]) -> Averages:
        """Return the mean prediction under each change of some columns.

        The influence is that of the rows averaged over, plus that of the coefficients.
        """
        family = self.fit.family
        unmeasured = np.zeros(len(changes), dtype=bool)

        def changed_rows(k: int) -> NewRows:
            new = NewRows.of(self.sample, self.frame.assign(**changes[k]))
            if len(new.rows) < len(self.frame):
                raise SvyCausalError(
                    f"The model is undefined at some values of {listing(changes[k])}. Choose "
                    "others with at=."
                )
            return new

        is_replicated = isinstance(self.sample.survey.scheme, Replicates)
        kept: dict[int, NewRows] = {}  # for the replicates; functools' cache cannot go to a worker

        def new_rows(k: int) -> NewRows:
            new = kept[k] if k in kept else changed_rows(k)
            if is_replicated:
                kept[k] = new
            return new

        def estimates(fit: Fit, weights: Array) -> Estimate:
            coefficients = fit.estimate()
            averaged = FittedWeights.known(weights)
            means = []
            for k in range(len(changes)):
                new = new_rows(k)
                if not fit.is_refit:
                    self.refuse_aliased(new.model, new.model.matrix.tdot(fit.weights), changes[k])
                    unmeasured[k] = fit.weights @ self.doubtful_rows(new.model) > 0.5
                means.append(
                    mean_prediction(coefficients, new.model.matrix, new.offset, family, averaged)
                )
            return stack(means)

        means = estimates(self.fit, self.sample.weights)
        return Averages(means, estimates, unmeasured, np.abs(self.fit.y).max())

    def fitted(self, parts: Sequence[LabelledAverages]) -> Fitted:
        """Join the parts into one fit, so that one refit of the model serves them all."""
        rows = []
        magnitudes = []
        for part in parts:
            for row, is_unmeasured in zip(part.rows, part.averages.unmeasured):
                rows.append(row._replace(variance="unmeasured") if is_unmeasured else row)
                magnitudes.append(part.averages.magnitude)

        def refit(weights: Weights) -> Estimates:
            fit = weights.refit(self.fit)
            averages = [part.averages.under(fit, weights.survey) for part in parts]
            return {MAIN: Labelled(rows, stack(averages))}

        estimate = stack([part.averages.estimate for part in parts])
        labelled = Labelled(rows, estimate, np.array(magnitudes))
        return Fitted(sample=self.sample, estimates={MAIN: labelled}, refit=refit)

    def refuse_aliased(self, model: Model, combination: Array, names: Iterable[str]) -> None:
        """Refuse margins over `names` if the fit leaves `combination @ coef` without a value."""
        involved = self.fit.rank.undetermined(combination)
        if involved.any():
            raise SvyCausalError(
                f"The margins over {listing(names)} need {listing(model.named(involved), 6)}, "
                "which the data cannot tell apart, as when a cell of an interaction is empty. "
                "Merge levels, or drop the term."
            )

    def doubtful_rows(self, model: Model) -> Array:
        """Mark the rows that rest on a separated level, or on one with a single PSU."""
        is_lone = model.levels.matrix.dot(self.lone * 1.0) != 0
        return self.fit.separation.rows(model.matrix) | is_lone


def margins(version: Counterfactuals, settings: Sequence[Setting]) -> Fitted:
    """Estimate the mean prediction under each setting."""
    rows = []
    changes = []
    for setting in settings:
        rows.append(Row(setting_name(setting) or "overall", term=":".join(setting), tested=False))
        changes.append({name: version.constant(name, value) for name, value in setting.items()})
    return version.fitted([LabelledAverages(rows, version.means(changes))])
