"""From evaluated terms to a model matrix with named columns."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from svycausal.errors import SvyCausalError, counted
from svycausal.formula import formulaic_bridge
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Term, Terms, term_label
from svycausal.formula.values import Basis, Factor, Value, not_numeric
from svycausal.numerics.arrays import Array
from svycausal.numerics.matrix import Coded, ModelMatrix

MAX_COLUMNS = 3000
MAX_MERGED_CELLS = 1500
INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Columns:
    """A matrix, its columns' names, and the label of the term that each belongs to."""

    matrix: ModelMatrix
    names: tuple[str, ...]
    terms: tuple[str, ...]

    def named(self, mask: Array) -> list[str]:
        return [name for name, chosen in zip(self.names, mask) if chosen]

    def terms_of(self, mask: Array) -> list[str]:
        """The terms with a column in `mask`, leaving out the intercept unless it is alone."""
        found = list(dict.fromkeys(term for term, chosen in zip(self.terms, mask) if chosen))
        return [term for term in found if term != INTERCEPT] or found


@dataclass(frozen=True, eq=False)
class Model(Columns):
    """The columns to fit. They are `levels`, which has every level of a factor, @ `coding`."""

    levels: Columns
    coding: Array


def check_covariates(terms: Terms, values: Mapping[Variable, Value], rows: int) -> None:
    for variable in terms.variables:
        factor = values[variable]
        if not isinstance(factor, Factor):
            continue
        if not factor.declared and (
            factor.holds_dates or (len(factor.levels) > 2 and factor.mostly_numbers())
        ):
            raise SvyCausalError(not_numeric(factor, variable.label))
        if len(factor.levels) > max(50, rows / 2):
            raise SvyCausalError(
                f"{variable.label} has {len(factor.levels):,} levels in {counted(rows, 'row')}, "
                "like "
                "an identifier. Drop it from the formula, or group its levels."
            )


def build_model(
    terms: Terms, values: Mapping[Variable, Value], rows: int, *, centred: bool = False
) -> Model:
    """Code the terms as R does. With `centred`, each factor's coefficients sum to zero."""
    ordered: list[Term] = [()] * terms.intercept + list(terms.terms)
    parts_of = list(_parts(ordered, values))
    widths = [math.prod(_width(value) for _, value, _ in parts) for parts in parts_of]
    if not ordered:
        raise SvyCausalError("The model has no terms, not even an intercept.")
    if sum(widths) > MAX_COLUMNS:
        raise SvyCausalError(
            f"The model has {sum(widths):,} columns, over the limit of {MAX_COLUMNS:,}; "
            f"{term_label(ordered[int(np.argmax(widths))])} has {max(widths):,} of them. "
            "Drop it from the formula, or group its levels."
        )
    codings = []
    coded: list[tuple[str, str]] = []
    full: list[tuple[str, str]] = []
    for term, own in zip(ordered, parts_of):
        parts = [_coding(*part, centred) for part in own]
        coding, names = _kronecker([part[0] for part in parts]), _crossed([p[1] for p in parts])
        if centred and _repeats_its_margin(own, ordered):
            coding, names = _centred_cells(own, names)
        codings.append(coding)
        label = term_label(term) or INTERCEPT
        coded += [(name, label) for name in names]
        full += [(name, label) for name in _crossed([part[2] for part in parts])]
    every_level = _every_level([[value for _, value, _ in parts] for parts in parts_of], rows)
    coding = _block_diagonal(codings)
    fitted, owners = zip(*coded)
    return Model(
        every_level.recode(coding), fitted, owners, Columns(every_level, *zip(*full)), coding
    )


def _repeats_its_margin(parts: list[tuple[Variable, Value, bool]], terms: list[Term]) -> bool:
    """Whether a term keeps every cell though their sum is in the model, as a:b alone does."""
    factors = [reduced for _, value, reduced in parts if isinstance(value, Factor)]
    numeric = {variable for variable, value, _ in parts if not isinstance(value, Factor)}
    single = not any(isinstance(value, Basis) for _, value, _ in parts)
    return single and len(factors) > 1 and not any(factors) and numeric in map(set, terms)


def _centred_cells(
    parts: list[tuple[Variable, Value, bool]], names: list[str]
) -> tuple[Array, list[str]]:
    """A coding whose coefficients sum to zero over the cells that occur."""
    factors = [value for _, value, _ in parts if isinstance(value, Factor)]
    cells = np.ravel_multi_index([f.codes for f in factors], [len(f.levels) for f in factors])
    base, *others = np.unique(cells)
    coding = np.eye(len(names))[:, others]
    coding[base] = -1
    return coding, [names[k] for k in others]


def _parts(
    terms: Sequence[Term], values: Mapping[Variable, Value]
) -> Iterator[list[tuple[Variable, Value, bool]]]:
    """Each term's variables with their values, and whether each drops its base level.

    It does if an earlier term spans the rest of this one. A condition that keeps both of its
    levels is a factor, as in R.
    """
    categorical = {
        v for term in terms for v in term if isinstance(values[v], Factor) or v.is_condition
    }
    earlier: list[set[Variable]] = []
    for term in terms:
        parts = []
        for variable in term:
            value, rest = values[variable], set(term) - {variable}
            reduced = variable in categorical and any(
                rest <= other <= rest | categorical for other in earlier
            )
            if variable in categorical and not reduced and isinstance(value, np.ndarray):
                value = Factor(value.astype(np.intp), ("FALSE", "TRUE"))
            parts.append((variable, value, reduced))
        earlier.append(set(term))
        yield parts


def _width(value: Value) -> int:
    if isinstance(value, Factor):
        return len(value.levels)
    return value.columns.shape[1] if isinstance(value, Basis) else 1


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    corners = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    matrix = np.zeros(corners[-1])
    for block, (top, left), (bottom, right) in zip(blocks, corners, corners[1:]):
        matrix[top:bottom, left:right] = block
    return matrix


def _kronecker(codings: Sequence[Array]) -> Array:
    return np.kron(codings[0], _kronecker(codings[1:])) if codings else np.ones((1, 1))


def _crossed(names: Sequence[list[str]]) -> list[str]:
    return [":".join(parts) or INTERCEPT for parts in itertools.product(*names)]


def _coding(
    variable: Variable, value: Value, reduced: bool, centred: bool
) -> tuple[Array, list[str], list[str]]:
    """The map from all of a variable's columns to those fitted, with the names of both."""
    width = _width(value)
    if isinstance(value, np.ndarray):
        return np.eye(1), [variable.label], [variable.label]
    labels = value.labels if isinstance(value, Factor) else [str(k + 1) for k in range(width)]
    coding, kept = np.eye(width), labels
    if isinstance(value, Factor) and reduced:
        coding, kept = coding[:, 1:], labels[1:]
        if centred:
            coding[0] = -1
        elif value.contrast is not None and width > 1:
            coding, kept = formulaic_bridge.contrast_matrix(value.contrast, labels)
    fitted, every = ([f"{variable.label}[{label}]" for label in part] for part in (kept, labels))
    return coding, fitted, every


def _every_level(terms: list[list[Value]], rows: int) -> ModelMatrix:
    dense: list[tuple[int, Array | float]] = []
    blocks: list[Coded] = []
    start = 0
    for term in terms:
        shape = [_width(value) for value in term]
        factors = [k for k, value in enumerate(term) if isinstance(value, Factor)]
        numeric = [k for k in range(len(term)) if k not in factors]
        cells = math.prod(shape[k] for k in factors)
        positions = start + np.arange(math.prod(shape)).reshape(shape)
        positions = positions.transpose([*numeric, *factors]).reshape(-1, cells)
        codes = None
        for value in term:
            if isinstance(value, Factor):
                codes = value.codes if codes is None else codes * len(value.levels) + value.codes
        for at, parts in zip(positions, itertools.product(*(_numbers(term[k]) for k in numeric))):
            product = reduce(np.multiply, parts) if parts else None
            if codes is None:
                dense.append((int(at[0]), 1.0 if product is None else product))
            else:
                blocks.append(Coded(codes, np.eye(cells), at, product))
        start += positions.size
    matrix = np.empty((rows, len(dense)), order="F")
    for k, (_, column) in enumerate(dense):
        matrix[:, k] = column
    return ModelMatrix(matrix, np.array([at for at, _ in dense], dtype=int), _merged(blocks, rows))


def _numbers(value: Value) -> list[Array]:
    assert not isinstance(value, Factor)
    return list(value.columns.T) if isinstance(value, Basis) else [value]


def _merged(blocks: list[Coded], rows: int) -> tuple[Coded, ...]:
    """Give small factors one joint code, so that one pass over the rows serves them all."""
    limit = min(MAX_MERGED_CELLS, rows // 20)
    merged: list[Coded] = []
    for block in blocks:
        for k, other in enumerate(merged):
            size, other_size = len(block.table), len(other.table)
            if block.values is None and other.values is None and size * other_size <= limit:
                table = np.hstack(
                    [other.table.repeat(size, axis=0), np.tile(block.table, (other_size, 1))]
                )
                merged[k] = Coded(
                    other.codes * size + block.codes, table, np.r_[other.at, block.at]
                )
                break
        else:
            merged.append(block)
    return tuple(merged)
