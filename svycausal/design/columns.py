"""Reading the data and the columns that describe its design."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, counted, warn
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import parse_columns
from svycausal.formula.values import Factor, as_factor, as_numbers
from svycausal.numerics.arrays import Array, renumber

_ZERO_LEAVES_OUT = "Correct it, or set it to 0 there to leave them out of every analysis."

ColumnNames = str | Sequence[str] | None


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame that later changes to `data` do not reach."""
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if not isinstance(data, pd.DataFrame):
        if not hasattr(data, "to_pandas"):
            raise SvyCausalError(
                f"The data must be a pandas, Polars or Arrow table, not a {type(data).__name__}. "
                "read_survey(path) reads a file."
            )
        try:
            data = data.to_pandas()
        except ImportError:  # Polars without pyarrow
            data = pd.DataFrame(data.to_dict(as_series=False))
    if not len(data):
        raise SvyCausalError("The data has no rows.")
    copy_on_write = int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True
    return data.copy(deep=not copy_on_write)


def design_variables(
    option: str, names: ColumnNames, frame: pd.DataFrame, joined_by: str = "*:/"
) -> list[Variable]:
    """Return the variables that an option names. R's `~1` and `~0` name none."""
    if names is None:
        return []
    if not isinstance(names, str | list | tuple) or not all(
        isinstance(name, str) for name in names
    ):
        raise SvyCausalError(
            f"{option}= takes column names, such as 'w' or '~w'. Put the values in a column first."
        )
    columns = [str(column) for column in frame.columns]
    if isinstance(names, str) and names not in columns and names.strip("~ ") in ("0", "1"):
        return []
    return list(parse_columns(option, names, columns, joined_by))


def read_amounts(
    role: str,
    variable: Variable,
    frame: pd.DataFrame,
    *,
    signed: bool = False,
    unbounded: bool = False,
    cure: str = "Correct it.",
) -> Array:
    """Read numbers such as weights or population sizes, and refuse any that are missing.

    They may be negative only if `signed`, and infinite only if `unbounded`. `role` and `cure` word
    the refusal.
    """
    values = as_numbers(Evaluator(frame)(variable), f"The {role} {variable.label}")
    if np.isfinite(values.sum()) and (signed or values.min() >= 0):
        return values
    faults = {"missing": np.isnan(values)}
    if not unbounded:
        faults["infinite"] = np.isinf(values)
    if not signed:
        faults["negative"] = values < 0
    for fault, rows in faults.items():
        if rows.any():
            raise SvyCausalError(
                f"The {role} {variable.label} is {fault} in {counted(rows.sum(), 'row')}. {cure}"
            )
    return values


class WeightColumn(NamedTuple):
    """The sampling weights, and the variable that they were read from."""

    values: Array
    variable: Variable


def read_weights(names: ColumnNames, frame: pd.DataFrame) -> WeightColumn | None:
    """Read the sampling weights, or return None if `names` names no column."""
    variables = design_variables("weights", names, frame, joined_by="")
    if not variables:
        return None
    if len(variables) > 1:
        raise SvyCausalError("weights= names one column. Multiply several with '~I(w1 * w2)'.")
    weights = read_amounts("weight", variables[0], frame, cure=_ZERO_LEAVES_OUT)
    if not weights.any():
        raise SvyCausalError(f"The weight {variables[0].label} is zero in every row.")
    return WeightColumn(weights, variables[0])


def _integer_factor(column: pd.Series) -> Factor:
    """Code a column of integers. Small ones are counted, which is quicker than hashing them."""
    if isinstance(column.dtype, np.dtype) and column.min() >= 0 and column.max() < len(column):
        codes, levels = renumber(column.to_numpy(np.intp), int(column.max()) + 1)
    else:
        codes, levels = pd.factorize(column, sort=True)
    return Factor(codes, tuple(levels.tolist()))


def _looks_like_weights(identifier: Factor) -> bool:
    """Return whether over 50 of the first 100 levels are not whole numbers."""
    levels = identifier.levels[:100]
    fractional = [level for level in levels if isinstance(level, float) and not level.is_integer()]
    return len(fractional) > 50


def read_identifier(role: str, variable: Variable, frame: pd.DataFrame) -> Factor:
    """Read the identifiers of the strata or clusters, and refuse any that are missing."""
    column = frame.get(variable.label)
    if isinstance(column, pd.Series) and column.dtype.kind in "iu":
        factor = _integer_factor(column)
    else:
        factor = as_factor(Evaluator(frame)(variable))
    if missing := int((factor.codes < 0).sum()):
        raise SvyCausalError(
            f"The {role} identifier {variable.label} is missing in {counted(missing, 'row')}. Fill "
            "it in, or drop those rows from the data if they were never in the sample."
        )
    if role == "cluster" and _looks_like_weights(factor):
        warn(
            f"The cluster identifier {variable.label} looks like a weight. The order is weights, "
            "strata, clusters."
        )
    return factor
