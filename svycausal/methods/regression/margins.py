"""Predictive margins and average marginal effects."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import MAIN, Fitted, Labelled
from svycausal.design.replicates import Replicates
from svycausal.design.sample import Sample
from svycausal.display import plots
from svycausal.errors import Notice, SvyCausalError, listing, number_between, suggestion, warning
from svycausal.formula.terms import Names, parse_columns
from svycausal.formula.values import Factor, as_factor, find_column, level_label, read_column
from svycausal.inference.inference import Row
from svycausal.methods.regression.predict import DIVERGING, NewRows
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, stack
from svycausal.numerics.glm import Fit
from svycausal.numerics.quantiles import Distribution
from svycausal.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MAX_MARGINS = 500
FEW_VALUES = 12
CURVE_POINTS = 40
STEP = 1e-4  # of a standard deviation, for a derivative

Setting = dict[str, Hashable]  # what some columns are set to, in every row


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarginsResult(Result):
    """Predictive margins. Over a number, `plot()` draws them as a curve with its band."""

    _details: tuple[str, list[Setting]]  # the outcome, and each row's setting

    def _plot_estimates(self, level: float, ax: Axes | None) -> Axes:
        outcome, settings = self._details
        grid = pd.DataFrame(settings)
        along = [n for n in grid if grid[n].dtype.kind == "f" and grid[n].nunique() > 2]
        if not along or len(grid) != len(self._inference):
            return super()._plot_estimates(level, ax)
        name, frame = max(along, key=lambda n: grid[n].nunique()), self.tidy(level)
        title = f"Predictive margins of {outcome}, with {100 * level:g}% intervals"
        ax, others = plots.canvas(ax, title, name, outcome), grid.drop(columns=name)
        series = pd.Series(
            [_name(setting) for setting in others.to_dict("records")] or "", grid.index
        )
        for k, (label, own) in enumerate(grid[name].groupby(series, sort=False)):
            at = own.sort_values()
            plots.draw_band(ax, at.to_numpy(), frame.iloc[at.index], k, label or None)
        if len(others.columns):
            plots.legend(ax)
        return ax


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

    def is_categorical(self, name: str) -> bool:
        """Whether the column is a factor, has two values, or is made a factor by the formula."""
        count = len(as_factor(value := self.column(name)).levels)
        made = [x for variable, x in self.sample.values.items() if variable.columns == [name]]
        is_made_one = any(isinstance(x, Factor) and len(x.levels) == count for x in made)
        return isinstance(value, Factor) or count <= 2 or is_made_one

    def values_of(self, name: str) -> list[Hashable]:
        """The levels, in the model's order; or points between the 1st and 99th percentiles."""
        value = self.column(name)
        factor = as_factor(value)
        if self.is_categorical(name) or len(factor.levels) <= FEW_VALUES:
            return [factor.levels[k] for k in factor.used()]
        assert isinstance(value, np.ndarray)
        known = ~np.isnan(value)
        ends = Distribution.of(value[known], self.sample.weights[known]).quantile(
            np.array([0.01, 0.99])
        )
        return [float(f"{x:.6g}") for x in np.linspace(ends[0], ends[1], CURVE_POINTS)]

    def fitted(
        self, rows: list[Row], changes: Sequence[Mapping[str, Any]], matrix: Array
    ) -> Fitted:
        """Combinations, by `matrix`, of the mean predictions under each change.

        The influence is that of the rows averaged over, plus that of the coefficients.
        """
        family, unknown = self.fit.family, np.zeros(len(changes), dtype=bool)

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
            coefficients, means = fit.estimate(), []
            for k in range(len(changes)):
                new = new_rows(k)
                if not fit.is_refit:
                    unknown[k] = self._is_unmeasured(new, changes[k])
                index = new.model.matrix.dot(fit.coef) + new.offset
                gradient = new.model.matrix.tdot(weights * family.slope(index)) / weights.sum()
                means.append(
                    mean(weights, family.mean(index)).plus_influence(
                        coefficients.influence @ gradient
                    )
                )
            return stack(means) @ matrix.T

        found = estimates(self.fit, self.sample.weights)
        rows = [
            row._replace(variance="unmeasured") if unknown[own != 0].any() else row
            for row, own in zip(rows, matrix)
        ]
        return Fitted(
            sample=self.sample,
            estimates={MAIN: Labelled(rows, found, np.abs(self.fit.y).max())},
            refit=lambda w: {MAIN: Labelled(rows, estimates(self.fit.refit(w.survey), w.survey))},
        )

    def _is_unmeasured(self, new: NewRows, change: Mapping[str, Any]) -> bool:
        """Whether most of a margin rests on a separated level, or on one with a single PSU."""
        weights, matrix = self.fit.weights, new.model.matrix
        if (involved := self.fit.rank.undetermined(matrix.tdot(weights))).any():
            raise SvyCausalError(
                f"The margins over {listing(change)} need {listing(new.model.named(involved), 6)}, "
                "which the data cannot tell apart, as when a cell of an interaction is empty. "
                "Merge levels, or drop the term."
            )
        doubtful = np.abs(matrix.dot(self.fit.divergence)) > DIVERGING
        doubtful |= new.model.levels.matrix.dot(self.lone * 1.0) != 0
        return bool(weights @ doubtful > 0.5)


def _name(setting: Setting) -> str:
    return ":".join(f"{name}[{level_label(level)}]" for name, level in setting.items())


def _columns(names: Names, first: Counterfactuals) -> list[str]:
    variables = parse_columns("variables", names, list(first.frame))
    return list(dict.fromkeys(name for variable in variables for name in variable.columns))


def _constant(version: Counterfactuals, name: str, level: Hashable) -> Any:
    """A column of one value, which keeps a factor's order."""
    value = version.column(name)
    if not isinstance(value, Factor):
        return level
    codes = np.full(len(value.codes), value.position(level, name))
    return pd.Categorical.from_codes(codes, list(value.levels), value.ordered)


def settings_of(first: Counterfactuals, names: Names | None, at: Any) -> list[Setting]:
    """Every combination of the variables' values, with the last running fastest."""
    columns = [] if names is None else _columns(names, first)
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
    rows = [Row(_name(s) or "overall", term=":".join(s), tested=False) for s in settings]
    changes = [{name: _constant(version, name, x) for name, x in s.items()} for s in settings]
    return version.fitted(rows, changes, np.eye(len(rows)))


def marginal_effects(version: Counterfactuals, names: Names | None) -> Fitted:
    """Each level against the first, and for a number the mean derivative."""
    changes: list[dict[str, Any]] = []
    rows, pairs = [], []
    terms = version.sample.formula.covariates
    modelled = {name for term in terms.terms for variable in term for name in variable.columns}
    for name in (
        [n for n in version.frame if n in modelled] if names is None else _columns(names, version)
    ):
        start, value = len(changes), version.column(name)
        if version.is_categorical(name):
            base, *others = levels = version.values_of(name)
            changes += [{name: _constant(version, name, level)} for level in levels]
            is_dummy = not isinstance(value, Factor) and (base, *others) == (0, 1)
            rows += [Row(name if is_dummy else _name({name: x}), term=name) for x in others]
            pairs += [(start + k, start, 1.0) for k in range(1, len(levels))]
            continue
        steps = [
            v.label
            for v in terms.variables
            if name in v.columns
            and (v.is_condition or isinstance(version.sample.values[v], Factor))
        ]
        if steps:
            raise SvyCausalError(
                f"{name} enters the model in steps, through {listing(steps)}, so it has no "
                f"derivative. Compare its margins, with margins({name!r}, at=[...])."
            )
        assert isinstance(value, np.ndarray)
        step = STEP * min(np.nanstd(value), np.nanmin(np.abs(value[value != 0])) * 100)
        changes += [{name: value + step}, {name: value - step}]
        rows.append(Row(name, term=name))
        pairs.append((start, start + 1, 1 / (2 * step)))
    if not rows:
        raise SvyCausalError(
            "The model has no covariate that varies, so it has no marginal effect."
        )
    matrix = np.zeros((len(rows), len(changes)))
    for row, (plus, minus, scale) in zip(matrix, pairs):
        row[[plus, minus]] = scale, -scale
    return version.fitted(rows, changes, matrix)
