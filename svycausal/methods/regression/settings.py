"""The columns of a model's covariates, and the values to which margins set them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.sample import Sample
from svycausal.display.labels import column_of
from svycausal.errors import (
    Notice,
    SvyCausalError,
    listing,
    number_between,
    suggestion,
    warn,
    warning,
)
from svycausal.formula.syntax import Name, Variable, is_call, walk
from svycausal.formula.terms import Names, parse_columns
from svycausal.formula.values import Factor, as_factor, find_column, level_label, read_column
from svycausal.numerics.arrays import Array
from svycausal.numerics.quantiles import Distribution

MAX_MARGINS = 500
FEW_VALUES = 12
CURVE_POINTS = 40
ORDERING = ("factor", "as.factor", "ordered", "relevel", "C")  # functions that choose a base

Setting = dict[str, Hashable]  # what some columns are set to, in every row


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns that a sample's covariates are made from."""

    sample: Sample

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The columns that the covariates are made from, in the rows fitted."""
        data = self.sample.survey.data
        known = set(map(str, data.columns))
        names: list[str] = []
        for variable in self.sample.formula.covariates.variables:
            names += [name for name in variable.columns if name in known and name not in names]
        columns = {name: find_column(data, name).array.take(self.sample.rows) for name in names}
        return pd.DataFrame(columns, range(len(self.sample)))

    def column(self, name: str) -> Array | Factor:
        """Return a column of `frame`, or refuse a name that the model does not use."""
        if name not in self.frame:
            raise SvyCausalError(
                f"The model has no covariate {name!r}. {suggestion(name, self.frame)}"
            )
        value = read_column(self.frame[name])
        return value.compact() if isinstance(value, Factor) and (value.codes >= 0).all() else value

    def _made_from(self, name: str) -> list[Variable]:
        """Return the variables that use this column and no other. TRUE or Treatment is none."""
        variables = []
        for variable in self.sample.formula.covariates.variables:
            if [column for column in variable.columns if column in self.frame] == [name]:
                variables.append(variable)
        return variables

    def is_categorical(self, name: str) -> bool:
        """Return whether the column is a factor, has two values, or is made one by the formula."""
        value = self.column(name)
        count = len(as_factor(value).levels)
        made = [self.sample.values[variable] for variable in self._made_from(name)]
        is_made_a_factor = any(isinstance(x, Factor) and len(x.levels) == count for x in made)
        return isinstance(value, Factor) or count <= 2 or is_made_a_factor

    def values_of(self, name: str) -> list[Hashable]:
        """Return the levels in the model's order, or points from the 1st to the 99th percentile."""
        value = self.column(name)
        factor = as_factor(value)
        if self.is_categorical(name) or len(factor.levels) <= FEW_VALUES:
            return [factor.levels[k] for k in self._in_model_order(name, factor)]
        assert isinstance(value, np.ndarray)
        known = ~np.isnan(value)
        distribution = Distribution.of(value[known], self.sample.weights[known])
        low, high = distribution.quantile(np.array([0.01, 0.99]))
        return rounded(np.linspace(low, high, CURVE_POINTS))

    def _in_model_order(self, name: str, column: Factor) -> Array:
        """Return the column's codes, sorted as relevel(), factor() or C() arranges their levels."""
        used = column.used()
        for variable in self._made_from(name):
            made = self.sample.values[variable]
            chooses_order = any(is_call(node, ORDERING) for node in walk(variable.node))
            if isinstance(made, Factor) and chooses_order:
                places = np.zeros(len(column.levels) + 1, dtype=int)  # the last is for missing
                places[column.codes] = made.codes
                if isinstance(self.column(name), Factor) or len(made.levels) == len(used):
                    return used[np.argsort(places[used], kind="stable")]
        return used

    def as_column(self, name: str, values: Sequence[Hashable]) -> Any:
        """Return these values in the column's own form, which keeps a factor's order."""
        column = self.column(name)
        if not isinstance(column, Factor):
            return np.array(values, dtype=float)
        codes = [column.position(level, name) for level in values]
        return pd.Categorical.from_codes(codes, list(column.levels), column.ordered)

    def constant(self, name: str, level: Hashable) -> Any:
        """Return what sets the column to one value in every row, keeping a factor's order."""
        value = self.column(name)
        if not isinstance(value, Factor):
            return level
        codes = np.full(len(value.codes), value.position(level, name))
        return pd.Categorical.from_codes(codes, list(value.levels), value.ordered)

    def columns_named(self, names: Names) -> list[str]:
        """Return the columns that the user's variables use, with a warning for an expression."""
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
    """Round to six digits, or to more where a large origin, as of timestamps, takes them up."""
    origin = np.abs(points).max() / np.ptp(points) if np.ptp(points) else 1
    digits = max(6, 4 + int(np.log10(origin)))
    return [float(f"{x:.{digits}g}") for x in points]


def setting_name(setting: Setting) -> str:
    """Return a margin's label, such as `race[2]:age[40]`."""
    return ":".join(f"{name}[{level_label(level)}]" for name, level in setting.items())


def settings_of(
    first: Covariates, names: Names | None, at: Any, through: Setting | None = None
) -> list[Setting]:
    """Return every combination of the variables' values, with the last running fastest.

    A curve whose points `at` does not give also passes `through` the value there.
    """
    columns = [] if names is None else first.columns_named(names)
    if at is not None and not isinstance(at, Mapping):
        if len(columns) != 1:
            raise SvyCausalError("Say whose values at= gives, as in at={'age': [20, 40, 60]}.")
        at = {columns[0]: at}
    given = at or {}
    values: dict[str, list[Hashable]] = {}
    for name in dict.fromkeys([*columns, *given]):
        if name in given:
            values[name] = checked_values(name, given[name], first.column(name))
        else:
            values[name] = first.values_of(name)
            if through and name in through and not first.is_categorical(name):
                values[name] = np.union1d(values[name], [through[name]]).tolist()  # type: ignore[arg-type]
    count = math.prod(map(len, values.values()))
    if not 0 < count <= MAX_MARGINS:
        raise SvyCausalError(f"That makes {count:,} margins. Ask for 1 to {MAX_MARGINS}, with at=.")
    return [dict(zip(values, combination)) for combination in itertools.product(*values.values())]


def checked_values(
    name: str, given: Any, column: Array | Factor, option: str = "at"
) -> list[Hashable]:
    """Return the distinct values that `at=` gives for a column, as its levels or as numbers."""
    listed = list(given) if np.ndim(given) else [given]
    if isinstance(column, Factor):
        values = [column.levels[column.position(level, name)] for level in listed]
    else:
        numbers = [float(x) if isinstance(x, bool) else x for x in listed]
        values = [number_between(option, x, -np.inf) for x in numbers]
    return list(dict.fromkeys(values))


def beyond_the_data(version: Covariates, settings: Sequence[Setting]) -> list[Notice]:
    """Warn of the values that lie outside the range of their column."""
    outside = []
    for name in settings[0]:
        column = version.column(name)
        if isinstance(column, Factor):
            continue
        for value in dict.fromkeys(setting[name] for setting in settings):
            if not np.nanmin(column) <= value <= np.nanmax(column):
                outside.append(f"{name} = {level_label(value)}")
    cause = "{outside} lies beyond the data, so that margin is an extrapolation."
    return [warning(cause, outside=outside)] if outside else []
