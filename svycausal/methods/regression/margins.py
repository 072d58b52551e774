"""Predictive margins: a model's mean predictions with some columns set."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.design.replicates import Replicates
from svycausal.design.sample import Sample
from svycausal.design.survey import Weights
from svycausal.display import plots
from svycausal.display.labels import column_of
from svycausal.effects.weights import FittedWeights
from svycausal.errors import (
    Notice,
    SvyCausalError,
    listing,
    number_between,
    suggestion,
    warn,
    warning,
)
from svycausal.formula.model import Model
from svycausal.formula.syntax import Name, Variable, walk
from svycausal.formula.terms import Names, parse_columns
from svycausal.formula.values import Factor, as_factor, find_column, level_label, read_column
from svycausal.inference.inference import Row
from svycausal.methods.regression.derivatives import is_call
from svycausal.methods.regression.mean_prediction import mean_prediction
from svycausal.methods.regression.predict import NewRows
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, stack
from svycausal.numerics.glm import Fit
from svycausal.numerics.quantiles import Distribution
from svycausal.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MAX_MARGINS = 500
FEW_VALUES = 12
CURVE_POINTS = 40
ORDERING = ("factor", "as.factor", "ordered", "relevel", "C")  # functions that choose a base

Setting = dict[str, Hashable]  # what some columns are set to, in every row


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarginsResult(Result):
    """Predictive margins. Over a number, `plot()` draws them as a curve with its band."""

    _outcome: str
    _settings: list[Setting]  # of each row

    def _plot_estimates(self, level: float, ax: Axes | None) -> Axes:
        outcome, grid = self._outcome, pd.DataFrame(self._settings)
        along = [n for n in grid if grid[n].dtype.kind == "f" and grid[n].nunique() > 2]
        if not along or len(grid) != len(self._inference) or self._is_exponentiated:
            return super()._plot_estimates(level, ax)
        name, frame = max(along, key=lambda n: grid[n].nunique()), self.tidy(level)
        title = f"Predictive margins of {outcome}, with {100 * level:g}% intervals"
        ax, others = plots.canvas(ax, title, name, outcome), grid.drop(columns=name)
        series = pd.Series(
            [setting_name(setting) for setting in others.to_dict("records")] or "", grid.index
        )
        for k, (label, points) in enumerate(grid[name].groupby(series, sort=False)):
            at = points.sort_values()
            plots.draw_band(ax, at.to_numpy(), frame.iloc[at.index], k, label or None)
        if len(others.columns):
            plots.legend(ax)
        return ax


@dataclass(frozen=True, eq=False)
class Averages:
    """These are averages over a model's rows. `under` repeats them for another fit and weights.

    One is `unmeasured` if most of it rests on rows whose prediction has no standard error.
    `magnitude` is the size of the numbers that they were computed from.
    """

    estimate: Estimate
    under: Callable[[Fit, Array], Estimate]
    unmeasured: Array
    magnitude: float

    def combined(self, matrix: Array) -> Averages:
        """Each row of the matrix makes one linear combination."""
        return Averages(
            self.estimate @ matrix.T,
            lambda fit, weights: self.under(fit, weights) @ matrix.T,
            (matrix[:, self.unmeasured] != 0).any(axis=1),
            self.magnitude,
        )


@dataclass(frozen=True, eq=False)
class Counterfactuals:
    """A model's mean prediction over its own rows, with some of their columns changed."""

    sample: Sample
    fit: Fit
    lone: Array

    @cached_property
    def frame(self) -> pd.DataFrame:
        data, variables = self.sample.survey.data, self.sample.formula.covariates.variables
        known = set(map(str, data.columns))
        names = dict.fromkeys(name for v in variables for name in v.columns if name in known)
        columns = {name: find_column(data, name).array.take(self.sample.rows) for name in names}
        return pd.DataFrame(columns, range(len(self.sample)))

    def column(self, name: str) -> Array | Factor:
        if name not in self.frame:
            raise SvyCausalError(
                f"The model has no covariate {name!r}. {suggestion(name, self.frame)}"
            )
        value = read_column(self.frame[name])
        return value.compact() if isinstance(value, Factor) and (value.codes >= 0).all() else value

    def _made_from(self, name: str) -> list[Variable]:
        """These variables use this column and no other. TRUE or Treatment is no column."""
        variables = self.sample.formula.covariates.variables
        return [
            v for v in variables if [each for each in v.columns if each in self.frame] == [name]
        ]

    def is_categorical(self, name: str) -> bool:
        """Whether the column is a factor, has two values, or is made a factor by the formula."""
        count = len(as_factor(value := self.column(name)).levels)
        made = [self.sample.values[variable] for variable in self._made_from(name)]
        is_made_one = any(isinstance(x, Factor) and len(x.levels) == count for x in made)
        return isinstance(value, Factor) or count <= 2 or is_made_one

    def values_of(self, name: str) -> list[Hashable]:
        """The levels, in the model's order; or points between the 1st and 99th percentiles."""
        value = self.column(name)
        factor = as_factor(value)
        if self.is_categorical(name) or len(factor.levels) <= FEW_VALUES:
            return [factor.levels[k] for k in self._in_model_order(name, factor)]
        assert isinstance(value, np.ndarray)
        known = ~np.isnan(value)
        ends = Distribution.of(value[known], self.sample.weights[known]).quantile(
            np.array([0.01, 0.99])
        )
        return rounded(np.linspace(ends[0], ends[1], CURVE_POINTS))

    def _in_model_order(self, name: str, column: Factor) -> Array:
        """The column's codes are sorted as relevel(), factor() or C() arranges their levels."""
        used = column.used()
        for variable in self._made_from(name):
            made = self.sample.values[variable]
            if isinstance(made, Factor) and any(is_call(n, ORDERING) for n in walk(variable.node)):
                places = np.zeros(len(column.levels) + 1, dtype=int)  # the last is for missing
                places[column.codes] = made.codes
                if isinstance(self.column(name), Factor) or len(made.levels) == len(used):
                    return used[np.argsort(places[used], kind="stable")]
        return used

    def means(self, changes: Sequence[Mapping[str, Any]]) -> Averages:
        """These are the mean predictions under each change.

        The influence is that of the rows averaged over, plus that of the coefficients.
        """
        family, unmeasured = self.fit.family, np.zeros(len(changes), dtype=bool)

        def build(k: int) -> NewRows:
            new = NewRows.of(self.sample, self.frame.assign(**changes[k]))
            if len(new.rows) < len(self.frame):
                raise SvyCausalError(
                    f"The model is undefined at some values of {listing(changes[k])}. Choose "
                    "others with at=."
                )
            return new

        new_rows = cache(build) if isinstance(self.sample.survey.scheme, Replicates) else build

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

        found = estimates(self.fit, self.sample.weights)
        return Averages(found, estimates, unmeasured, np.abs(self.fit.y).max())

    def fitted(self, parts: Sequence[tuple[list[Row], Averages]]) -> Fitted:
        """Each part's averages get its rows, and one refit serves them all."""
        rows = [
            row._replace(variance="unmeasured") if unmeasured else row
            for labels, averages in parts
            for row, unmeasured in zip(labels, averages.unmeasured)
        ]
        magnitudes = np.concatenate([np.full(len(r), each.magnitude) for r, each in parts])

        def refit(weights: Weights) -> Estimates:
            fit = self.fit.refit(weights.survey)
            return {
                MAIN: Labelled(rows, stack([each.under(fit, weights.survey) for _, each in parts]))
            }

        found = stack([each.estimate for _, each in parts])
        return Fitted(
            sample=self.sample, estimates={MAIN: Labelled(rows, found, magnitudes)}, refit=refit
        )

    def refuse_aliased(self, model: Model, combination: Array, names: Iterable[str]) -> None:
        if (involved := self.fit.rank.undetermined(combination)).any():
            raise SvyCausalError(
                f"The margins over {listing(names)} need {listing(model.named(involved), 6)}, "
                "which the data cannot tell apart, as when a cell of an interaction is empty. "
                "Merge levels, or drop the term."
            )

    def doubtful_rows(self, model: Model) -> Array:
        """The mask marks rows that rest on a separated level, or on one with a single PSU."""
        is_lone = model.levels.matrix.dot(self.lone * 1.0) != 0
        return self.fit.separation.rows(model.matrix) | is_lone

    def constant(self, name: str, level: Hashable) -> Any:
        """The result fills a column with one value, and keeps a factor's order."""
        value = self.column(name)
        if not isinstance(value, Factor):
            return level
        codes = np.full(len(value.codes), value.position(level, name))
        return pd.Categorical.from_codes(codes, list(value.levels), value.ordered)

    def columns_named(self, names: Names) -> list[str]:
        variables = parse_columns("variables", names, list(self.frame))
        for variable in variables:
            if column_of(variable.label) not in self.frame and not isinstance(variable.node, Name):
                warn(
                    f"Margins and marginal effects are in the units of {listing(variable.columns)}"
                    f", and not of {variable.label}. For those, make it a column with "
                    "design.assign(...), and fit the model on that."
                )
        return list(dict.fromkeys(name for variable in variables for name in variable.columns))


def rounded(points: Array) -> list[Any]:
    """Points keep six digits, or more where a large origin, as of timestamps, takes them up."""
    origin = np.abs(points).max() / np.ptp(points) if np.ptp(points) else 1
    digits = max(6, 4 + int(np.log10(origin)))
    return [float(f"{x:.{digits}g}") for x in points]


def setting_name(setting: Setting) -> str:
    return ":".join(f"{name}[{level_label(level)}]" for name, level in setting.items())


def settings_of(first: Counterfactuals, names: Names | None, at: Any) -> list[Setting]:
    """Every combination of the variables' values, with the last running fastest."""
    columns = [] if names is None else first.columns_named(names)
    if at is not None and not isinstance(at, Mapping):
        if len(columns) != 1:
            raise SvyCausalError("Say whose values at= gives, as in at={'age': [20, 40, 60]}.")
        at = {columns[0]: at}
    values: dict[str, list[Hashable]] = {}
    for name in dict.fromkeys([*columns, *(at or {})]):
        if name not in (at or {}):
            values[name] = first.values_of(name)
            continue
        given, value = list(at[name]) if np.ndim(at[name]) else [at[name]], first.column(name)
        if isinstance(value, Factor):
            given = [value.levels[value.position(level, name)] for level in given]
        else:
            given = [
                number_between("at", float(x) if isinstance(x, bool) else x, -np.inf) for x in given
            ]
        values[name] = list(dict.fromkeys(given))
    if not 0 < (count := math.prod(map(len, values.values()))) <= MAX_MARGINS:
        raise SvyCausalError(f"That makes {count:,} margins. Ask for 1 to {MAX_MARGINS}, with at=.")
    return [dict(zip(values, each)) for each in itertools.product(*values.values())]


def beyond_the_data(first: Counterfactuals, settings: Sequence[Setting]) -> list[Notice]:
    outside = [
        f"{name} = {level_label(level)}"
        for name in settings[0]
        if isinstance(value := first.column(name), np.ndarray)
        for level in dict.fromkeys(setting[name] for setting in settings)
        if not np.nanmin(value) <= level <= np.nanmax(value)
    ]
    cause = "{outside} lies beyond the data, so that margin is an extrapolation."
    return [warning(cause, outside=outside)] if outside else []


def margins(version: Counterfactuals, settings: Sequence[Setting]) -> Fitted:
    rows = [Row(setting_name(s) or "overall", term=":".join(s), tested=False) for s in settings]
    changes = [{name: version.constant(name, x) for name, x in s.items()} for s in settings]
    return version.fitted([(rows, version.means(changes))])
