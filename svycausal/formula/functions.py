"""Formula functions that work row by row, with R's treatment of missing values."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, listing
from svycausal.formula.formulaic_bridge import CONTRASTS
from svycausal.formula.values import (
    Factor,
    as_factor,
    as_numbers,
    is_missing,
    level_label,
    sorted_levels,
)
from svycausal.numerics.arrays import Array, combine_codes, one_row_each

MAX_SEQUENCE = 100_000


class Contrast(NamedTuple):
    kind: str
    reference: Any = None


def truth(value: Any) -> Any:
    """1, 0 or NaN."""
    numbers = as_numbers(value, "A condition")
    return np.where(np.isnan(numbers), np.nan, np.not_equal(numbers, 0))


def combine(*items: Any) -> list[Any]:
    flat = [part for item in items for part in (item if isinstance(item, list) else [item])]
    if not all(np.isscalar(part) for part in flat):
        raise SvyCausalError("a list can hold only numbers or quoted text.")
    return flat


def sequence(start: Any, stop: Any, by: Any = None, length_out: Any = None) -> list[float]:
    if length_out is not None:
        by = (stop - start) / max(length_out - 1, 1)
    by = math.copysign(1, stop - start) if by is None else by
    if by == 0 or not 0 <= (stop - start) / by <= MAX_SEQUENCE:
        raise SvyCausalError(f"a sequence needs from 1 to {MAX_SEQUENCE:,} values.")
    values = start + np.arange(int((stop - start) / by + 1e-10) + 1) * float(by)
    # The last step can overshoot by rounding, which quantile() would refuse.
    return values.clip(min(start, stop), max(start, stop)).tolist()


def _seq(*args: Any, **options: Any) -> list[float]:
    names = {"from": "start", "to": "stop", "length": "length_out"}
    return sequence(*args, **{names.get(name, name): value for name, value in options.items()})


def is_in(x: Any, wanted: list[Any]) -> Array:
    """As in R, a missing value is in no list but one that holds NA."""
    takes_missing = any(pd.isna(item) for item in wanted)
    wanted = [item for item in wanted if not pd.isna(item)]
    if not isinstance(x, Factor):
        numbers = [as_numbers(item, "A list to compare with numbers") for item in wanted]
        return (np.isin(x, numbers) | (np.isnan(x) & takes_missing)).astype(float)
    found = {x.find(item) for item in wanted}
    return x.per_row([k in found for k in range(len(x.levels))], float(takes_missing))


def factor(x: Any, levels: Any = None, labels: Any = None, ordered: Any = None) -> Factor:
    made = replace(as_factor(x), declared=True)
    if levels is not None:
        made = made.with_levels(combine(levels))
    if labels is not None:
        if len(labels) != len(made.levels):
            raise SvyCausalError(f"it needs one label for each of {listing(made.labels)}.")
        distinct = {label: k for k, label in enumerate(dict.fromkeys(labels))}
        codes = made.per_row([distinct[label] for label in labels], -1)
        made = Factor(codes, tuple(distinct), ordered=made.ordered)
    return made if ordered is None else replace(made, ordered=bool(ordered))


def relevel(x: Any, ref: Any) -> Factor:
    """Put `ref` first. As in R, a number that is no level is a position, counted from 1."""
    made = factor(x)
    if made.find(ref) is None and ref in range(1, len(made.levels) + 1):
        ref = made.levels[int(ref) - 1]
    base = made.position(ref, "the factor")
    return made.with_levels([made.levels[base], *made.levels[:base], *made.levels[base + 1 :]])


def categorical(x: Any, contrast: Any = None, levels: Any = None) -> Factor:
    """patsy's C()."""
    made = factor(x, levels)
    if contrast is None:
        return made
    if not isinstance(contrast, Contrast):
        raise SvyCausalError(f"the contrast must be one of {listing(CONTRASTS)}.")
    if contrast.kind != "treatment":
        return replace(made, contrast=contrast.kind)
    reference = contrast.reference
    if reference is not None and made.find(reference) is None and not isinstance(reference, str):
        reference = made.levels[int(reference)]
    return made if reference is None else relevel(made, reference)


def interaction(*columns: Any, sep: str = ".") -> Factor:
    factors = [as_factor(column) for column in columns]
    complete = ~np.any([is_missing(part) for part in factors], axis=0)
    joint, count = combine_codes([part.codes[complete] for part in factors])
    examples = np.flatnonzero(complete)[one_row_each(joint, count)]
    labels = [np.array(part.labels, dtype=object)[part.codes[examples]] for part in factors]
    codes = np.full(len(complete), -1)
    codes[complete] = joint
    return Factor(codes, tuple(sep.join(parts) for parts in zip(*labels)))


def ifelse(test: Array, yes: Any, no: Any) -> Array | Factor:
    if any(isinstance(branch, list) for branch in (yes, no)):
        raise SvyCausalError("each branch of ifelse() needs one value, or a column.")
    if not any(isinstance(branch, str | Factor) for branch in (yes, no)):
        return np.where(np.isnan(test), np.nan, np.where(test == 1, yes, no))

    def labels(branch: Any) -> Any:
        if isinstance(branch, np.ndarray | Factor):
            made = as_factor(branch)
            return np.array([*made.labels, None], dtype=object)[made.codes]
        return np.array(None if pd.isna(branch) else level_label(branch), dtype=object)

    chosen = np.where(test == 1, labels(yes), labels(no))
    chosen[np.isnan(test)] = None
    codes, levels = pd.factorize(chosen)
    made = sorted_levels(Factor(codes, tuple(levels)))
    # A factor that only loses some rows keeps its order, and so its base level.
    source = next((branch for branch in (yes, no) if isinstance(branch, Factor)), None)
    if source is not None and set(made.levels) <= set(source.labels):
        codes = made.with_levels(source.labels).codes
        return replace(source, codes=codes, declared=True)
    return made


def as_numeric(x: Any) -> Any:
    """The numbers that a column spells, or else a factor's positions counted from 1."""
    if not isinstance(x, Factor):
        return x
    numbers = pd.to_numeric(pd.Series(x.labels), errors="coerce").to_numpy(dtype=float)
    if np.isnan(numbers).any() and x.declared and not x.mostly_numbers():
        return x.per_row(np.arange(1, len(x.levels) + 1))
    if words := [repr(level_label(x.levels[k])) for k in x.used() if np.isnan(numbers[k])]:
        raise SvyCausalError(
            f"these values are not numbers: {listing(words, 5)}. Recode them first."
        )
    return x.per_row(numbers)


def _parallel(strict: np.ufunc, skipping: np.ufunc) -> Callable[..., Array]:
    return lambda *columns, na_rm=False: reduce(skipping if na_rm else strict, columns)


def _date(text: Any) -> Any:
    """Dates compare with text, so as.Date has nothing to do."""
    if not isinstance(text, str) and not (isinstance(text, Factor) and text.holds_dates):
        raise SvyCausalError("convert that column with pandas.to_datetime first.")
    return text


def _is_na(x: Any) -> Array:
    return is_missing(x).astype(float)


ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "-": np.negative,
    "+": np.positive,
    "log": lambda x, base=math.e: np.log(x) / np.log(base),
    **{name: getattr(np, name) for name in ["log2", "log10", "log1p", "exp", "expm1", "sqrt"]},
    **{name: getattr(np, name) for name in ["abs", "sign", "floor", "trunc", "sin", "cos", "tan"]},
    "ceiling": np.ceil,
    "asinh": np.arcsinh,
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "is.finite": np.isfinite,
    "is.infinite": np.isinf,
    "clip": lambda x, low, high: np.clip(x, low, high),
    "offset": lambda x: x,
}
NUMPY: dict[str, Callable[..., Any]] = {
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
ON_ANYTHING: dict[str, Callable[..., Any]] = {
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
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NA", "NaN", "np.nan"), math.nan),
    **dict.fromkeys(("Inf", "np.inf"), math.inf),
    **dict.fromkeys(("pi", "np.pi"), math.pi),
    **dict.fromkeys(("NULL", "None"), None),
    **{name: Contrast(kind) for name, kind in CONTRASTS.items()},
    **{f"contr.{kind}": Contrast(kind) for kind in CONTRASTS.values()},
}
