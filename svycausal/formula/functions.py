"""Formula functions that work row by row, with R's treatment of missing values.

A function in the tables at the end has the parameter names that a formula may use. Its annotations
say what it expects; the evaluator turns a failure on anything else into a message.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from svycausal.errors import SvyCausalError, listing
from svycausal.formula.formulaic_bridge import CONTRASTS
from svycausal.formula.values import (
    Contrast,
    Evaluated,
    Factor,
    Numeric,
    Scalar,
    Value,
    as_factor,
    as_numbers,
    is_missing,
    level_label,
    sorted_levels,
)
from svycausal.numerics.arrays import Array, combine_codes, one_row_each

MAX_SEQUENCE = 100_000


def truth(value: Evaluated) -> Array:
    """Return 0 where the value is zero, NaN where it is missing, and 1 elsewhere."""
    numbers = as_numbers(value, "A condition")
    return np.where(np.isnan(numbers), np.nan, np.not_equal(numbers, 0))


def combine(*items: Evaluated) -> list[Scalar]:
    """Join numbers, text and lists of them into one list, as R's c() does."""
    flat: list[Evaluated] = []
    for item in items:
        if isinstance(item, list):
            flat.extend(item)
        else:
            flat.append(item)
    if not all(np.isscalar(item) for item in flat):
        raise SvyCausalError("a list can hold only numbers or quoted text.")
    return cast(list[Scalar], flat)


def sequence(
    start: float, stop: float, by: float | None = None, length_out: float | None = None
) -> list[Scalar]:
    """Return the numbers from `start` to `stop`, in steps of `by` or `length_out` in all."""
    if length_out is not None:
        by = (stop - start) / max(length_out - 1, 1)
    if by is None:
        by = math.copysign(1, stop - start)
    if by == 0 or not 0 <= (stop - start) / by <= MAX_SEQUENCE:
        raise SvyCausalError(f"a sequence needs from 1 to {MAX_SEQUENCE:,} values.")
    steps = int((stop - start) / by + 1e-10)
    values = start + np.arange(steps + 1) * float(by)
    # The last step can overshoot by rounding, which quantile() would refuse.
    return values.clip(min(start, stop), max(start, stop)).tolist()


def _seq(*args: float, **options: float) -> list[Scalar]:
    """Call `sequence` with the argument names of R's seq()."""
    names = {"from": "start", "to": "stop", "length": "length_out"}
    return sequence(*args, **{names.get(name, name): value for name, value in options.items()})


def is_in(x: Array | Factor, wanted: list[Scalar]) -> Array:
    """Return 1 for the rows whose value is in `wanted`, and 0 for the rest.

    As in R, a missing value is in no list but one that holds NA.
    """
    takes_missing = any(pd.isna(item) for item in wanted)
    wanted = [item for item in wanted if not pd.isna(item)]
    if not isinstance(x, Factor):
        numbers = np.array([as_numbers(item, "A list to compare with numbers") for item in wanted])
        return (np.isin(x, numbers) | (np.isnan(x) & takes_missing)).astype(float)
    wanted_codes = {x.find(item) for item in wanted}
    is_wanted = [code in wanted_codes for code in range(len(x.levels))]
    return x.per_row(is_wanted, missing=1.0 if takes_missing else 0.0)


def factor(
    x: Evaluated,
    levels: Evaluated = None,
    labels: list[Scalar] | None = None,
    ordered: bool | None = None,
) -> Factor:
    """Declare a column a factor, as R's factor() does. Levels with the same label are merged."""
    result = replace(as_factor(x), declared=True)
    if levels is not None:
        result = result.with_levels(combine(levels))
    if labels is not None:
        if len(labels) != len(result.levels):
            raise SvyCausalError(f"it needs one label for each of {listing(result.labels)}.")
        code_of_label = {label: code for code, label in enumerate(dict.fromkeys(labels))}
        codes = result.per_row([code_of_label[label] for label in labels], -1)
        result = Factor(codes, tuple(code_of_label), ordered=result.ordered)
    return result if ordered is None else replace(result, ordered=bool(ordered))


def relevel(x: Evaluated, ref: Scalar) -> Factor:
    """Put `ref` first. As in R, a number that is no level is a position, counted from 1."""
    column = factor(x)
    levels = column.levels
    if column.find(ref) is None and ref in range(1, len(levels) + 1):
        ref = levels[int(ref) - 1]
    base = column.position(ref, "the factor")
    return column.with_levels([levels[base], *levels[:base], *levels[base + 1 :]])


def categorical(x: Evaluated, contrast: Evaluated = None, levels: Evaluated = None) -> Factor:
    """Declare a column a factor with a given coding, as patsy's C() does.

    A treatment's reference that is a number but no level is a position, counted from 0.
    """
    column = factor(x, levels)
    if contrast is None:
        return column
    if not isinstance(contrast, Contrast):
        raise SvyCausalError(f"the contrast must be one of {listing(CONTRASTS)}.")
    if contrast.kind != "treatment":
        return replace(column, contrast=contrast.kind)
    reference = contrast.reference
    if reference is not None and column.find(reference) is None and not isinstance(reference, str):
        reference = column.levels[int(reference)]
    return column if reference is None else relevel(column, reference)


def interaction(*columns: Evaluated, sep: str = ".") -> Factor:
    """Return a factor with a level for each combination of the columns' levels that occurs."""
    factors = [as_factor(column) for column in columns]
    complete = ~np.any([is_missing(column) for column in factors], axis=0)
    cell_codes, cell_count = combine_codes([column.codes[complete] for column in factors])
    example_rows = np.flatnonzero(complete)[one_row_each(cell_codes, cell_count)]
    labels_by_column = [
        np.array(column.labels, dtype=object)[column.codes[example_rows]] for column in factors
    ]
    codes = np.full(len(complete), -1)
    codes[complete] = cell_codes
    return Factor(codes, tuple(sep.join(labels) for labels in zip(*labels_by_column)))


def ifelse(test: Array, yes: Evaluated, no: Evaluated) -> Array | Factor:
    """Take `yes` where `test` is 1 and `no` where it is 0. Text or a factor gives a factor."""
    if isinstance(yes, list) or isinstance(no, list):
        raise SvyCausalError("each branch of ifelse() needs one value, or a column.")
    if not isinstance(yes, str | Factor) and not isinstance(no, str | Factor):
        numbers = np.where(test == 1, cast(Numeric, yes), cast(Numeric, no))
        return np.where(np.isnan(test), np.nan, numbers)
    chosen = np.where(test == 1, _branch_labels(yes), _branch_labels(no))
    chosen[np.isnan(test)] = None
    codes, levels = pd.factorize(chosen)
    result = sorted_levels(Factor(codes, tuple(levels)))
    # A factor that only loses some rows keeps its order, and so its base level.
    source = yes if isinstance(yes, Factor) else no
    if isinstance(source, Factor) and set(result.levels) <= set(source.labels):
        codes = result.with_levels(source.labels).codes
        return replace(source, codes=codes, declared=True)
    return result


def _branch_labels(branch: Evaluated) -> Array:
    """Return a branch of ifelse() as text, with None where it is missing."""
    if isinstance(branch, np.ndarray | Factor):
        column = as_factor(branch)
        return np.array([*column.labels, None], dtype=object)[column.codes]
    return np.array(None if pd.isna(branch) else level_label(branch), dtype=object)


def as_numeric(x: Numeric | Factor) -> Numeric:
    """Return the numbers that a column spells, or else a factor's positions counted from 1."""
    if not isinstance(x, Factor):
        return x
    numbers = pd.to_numeric(pd.Series(x.labels), errors="coerce").to_numpy(dtype=float)
    if np.isnan(numbers).any() and x.declared and not x.mostly_numbers():
        return x.per_row(np.arange(1, len(x.levels) + 1))
    words = [repr(level_label(x.levels[code])) for code in x.used() if np.isnan(numbers[code])]
    if words:
        raise SvyCausalError(
            f"these values are not numbers: {listing(words, 5)}. Recode them first."
        )
    return x.per_row(numbers)


def _row_extreme(keeping_missing: np.ufunc, skipping_missing: np.ufunc) -> Callable[..., Array]:
    """Make R's pmin() or pmax(), which skips missing values only with na.rm=TRUE."""

    def extreme(*columns: Array, na_rm: bool = False) -> Array:
        return reduce(skipping_missing if na_rm else keeping_missing, columns)

    return extreme


def _date(text: Evaluated) -> str | Factor:
    """Return text or dates unchanged. Dates compare with text, so as.Date has nothing to do."""
    if not isinstance(text, str) and not (isinstance(text, Factor) and text.holds_dates):
        raise SvyCausalError("convert that column with pandas.to_datetime first.")
    return text


def _is_na(x: Value) -> Array:
    return is_missing(x).astype(float)


# These are given doubles. A missing argument makes the result missing, except in HANDLE_MISSING.
ON_NUMBERS: dict[str, Callable[..., ArrayLike]] = {
    "-": np.negative,
    "+": np.positive,
    "log": lambda x, base=math.e: np.log(x) / np.log(base),
    **{name: getattr(np, name) for name in ["log2", "log10", "log1p", "exp", "expm1", "sqrt"]},
    **{name: getattr(np, name) for name in ["abs", "sign", "floor", "trunc", "sin", "cos", "tan"]},
    "ceiling": np.ceil,
    "asinh": np.arcsinh,
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "pmin": _row_extreme(np.minimum, np.fmin),
    "pmax": _row_extreme(np.maximum, np.fmax),
    "is.finite": np.isfinite,
    "is.infinite": np.isinf,
    "clip": lambda x, low, high: np.clip(x, low, high),
    "offset": lambda x: x,
}
# NumPy's elementwise functions, which a formula writes with "np."
NUMPY: dict[str, Callable[..., ArrayLike]] = {
    **{
        name: function
        for name, function in vars(np).items()
        if isinstance(function, np.ufunc) and function.nout == 1 and function.signature is None
    },
    "nan_to_num": lambda x, nan=0.0: np.where(np.isnan(x), nan, x),
}
HANDLE_MISSING = (
    "pmin", "pmax", "fmin", "fmax", "is.finite", "is.infinite", "isfinite", "isinf", "nan_to_num",
)  # fmt: skip
# These are given their arguments as they were evaluated.
ON_ANYTHING: dict[str, Callable[..., Evaluated]] = {
    "!": lambda x: 1 - truth(x),
    "I": lambda x: x,
    "c": combine,
    "seq": _seq,
    "as.Date": _date,
    **dict.fromkeys(("factor", "as.factor", "as.character"), factor),
    "ordered": partial(factor, ordered=True),
    "relevel": relevel,
    "C": categorical,
    **dict.fromkeys(("interaction", "strata"), interaction),
    "as.numeric": as_numeric,
    "as.integer": lambda x: np.trunc(as_numeric(x)),
    **dict.fromkeys(("is.na", "isna", "isnull", "isnan"), _is_na),
    **dict.fromkeys(("notna", "notnull"), lambda x: 1 - _is_na(x)),
    "Treatment": partial(Contrast, "treatment"),
    **{
        name: partial(Contrast, kind, None)
        for name, kind in CONTRASTS.items()
        if name != "Treatment"
    },
}
CONSTANTS: dict[str, Evaluated] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NA", "NaN", "np.nan"), math.nan),
    **dict.fromkeys(("Inf", "np.inf"), math.inf),
    **dict.fromkeys(("pi", "np.pi"), math.pi),
    **dict.fromkeys(("NULL", "None"), None),
    **{name: Contrast(kind) for name, kind in CONTRASTS.items()},
    **{f"contr.{kind}": Contrast(kind) for kind in CONTRASTS.values()},
}
