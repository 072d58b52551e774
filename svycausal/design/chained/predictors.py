"""The predictors of an imputation: the formula's terms, derived again as their columns change."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from svycausal.design.chained.formula import ImputationFormula
from svycausal.errors import SvyCausalError
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.learned import State
from svycausal.formula.syntax import Call, Name, Node, Variable, column_variable
from svycausal.formula.terms import Term, term_label
from svycausal.formula.values import Basis, Factor, Value, has_levels, take
from svycausal.numerics.arrays import Array

MAX_PREDICTORS = 500
ROWS_PER_PRODUCT = 40  # of the columns that an interaction implies for one of its variables
MOST_PRODUCTS = 60
DESIGN_PREDICTORS = 3  # the intercept, the weight and its log


@dataclass(frozen=True, eq=False)
class _Dummies:
    """The coding of a factor: a dummy for each level but the commonest."""

    levels: tuple[object, ...]

    @property
    def width(self) -> int:
        return len(self.levels)

    def encode(self, value: Value) -> Array:
        assert isinstance(value, Factor)
        codes = value.with_levels(self.levels).codes
        return (codes == np.arange(self.width)[:, None]).astype(float)


@dataclass(frozen=True, eq=False)
class _Standardised:
    """The coding of numbers on the unit scale. One that is missing counts as the centre."""

    centres: Array
    units: Array

    @classmethod
    def of(cls, value: Value) -> _Standardised:
        """Return the coding by mean and SD. Two values are put one apart, as a dummy's are."""
        centres = []
        units = []
        for column in _as_rows(value):
            known = column[np.isfinite(column)]
            varies = len(known) and known.std() > 1e-12 * np.abs(known).max()
            centres.append(known.mean() if len(known) else 0.0)
            if not varies:
                units.append(np.inf)
            elif np.isin(known, (known.min(), known.max())).all():
                units.append(np.ptp(known))
            else:
                units.append(known.std())
        return cls(np.array(centres)[:, None], np.array(units)[:, None])

    @property
    def width(self) -> int:
        return len(self.centres)

    def encode(self, value: Value) -> Array:
        centred = _as_rows(value) - self.centres
        return np.where(np.isfinite(centred), centred, 0) / self.units


def _as_rows(value: Value) -> Array:
    return value.columns.T if isinstance(value, Basis) else np.asarray(value)[None]


def _coding(value: Value) -> _Dummies | _Standardised:
    if not isinstance(value, Factor):
        return _Standardised.of(value)
    commonest = np.bincount(value.codes + 1, minlength=2)[1:].argmax()
    return _Dummies(tuple(value.levels[code] for code in value.used() if code != commonest))


@dataclass(frozen=True)
class Block:
    """A term's place among the predictors, and the data's `columns` that it is made from.

    With `only_for`, it predicts those columns alone.
    """

    term: Term
    place: slice
    columns: frozenset[str]
    only_for: frozenset[str] | None


@dataclass(frozen=True, eq=False)
class Predictors:
    """The terms, with all that they learnt from the observed data, such as knots and levels."""

    blocks: Sequence[Block]
    codings: Mapping[Variable, _Dummies | _Standardised]
    states: dict[Node, State]
    empty_frame: pd.DataFrame  # whose names tell a column from a constant, such as pi

    @classmethod
    def of(
        cls, formula: ImputationFormula, skipped: Iterable[str], evaluate: Evaluator
    ) -> Predictors:
        """Lay out the formula's terms, and a dummy for not being asked each `skipped` column."""
        names = set(map(str, evaluate.frame.columns))
        terms: dict[Term, frozenset[str] | None] = {}
        combined = _only_combined(formula.variables, names)
        for variable in (*formula.variables, *combined, *map(_is_missing, skipped)):
            terms[variable,] = None
        terms |= dict.fromkeys(formula.interactions)
        for term, columns in _implied_products(formula, names, evaluate).items():
            terms.setdefault(term, columns)
        variables = dict.fromkeys(variable for term in terms for variable in term)
        codings = {variable: _coding(evaluate(variable)) for variable in variables}
        blocks = []
        start = DESIGN_PREDICTORS
        for term, only_for in terms.items():
            end = start + int(np.prod([codings[variable].width for variable in term]))
            if end > MAX_PREDICTORS and only_for is not None:
                continue
            if end > MAX_PREDICTORS:
                raise SvyCausalError(
                    f"With {term_label(term)}, the imputation has over the limit of "
                    f"{MAX_PREDICTORS} columns. Drop variables, or group their levels."
                )
            blocks.append(Block(term, slice(start, end), _columns_of(term, names), only_for))
            start = end
        empty_frame = pd.DataFrame(columns=sorted(names))
        return cls(blocks, codings, evaluate.states, empty_frame)

    @property
    def width(self) -> int:
        return self.blocks[-1].place.stop

    def evaluator(self, values: Mapping[str, Array | Factor], rows: Array) -> Evaluator:
        """Return an evaluator on some rows of the columns' present `values`."""

        def read(name: str) -> Value:
            return take(values[name], rows)

        return Evaluator(self.empty_frame, rows, self.states, read=read, notices=[])

    def matrix(self, values: Mapping[str, Array | Factor], weights: Array) -> Array:
        """Return every predictor, as predictors x rows."""
        x = np.ones((self.width, len(weights)))
        for k, column in enumerate((weights, np.log(weights)), 1):
            x[k] = _Standardised.of(column).encode(column)
        self.derive(x, values, np.arange(len(weights)), self.blocks)
        return x

    def derive(
        self, x: Array, values: Mapping[str, Array | Factor], rows: Array, blocks: Iterable[Block]
    ) -> None:
        """Write these blocks into `x` on some rows, from the columns' present values."""
        evaluate = self.evaluator(values, rows)
        for block in blocks:
            product = np.ones((1, len(rows)))
            for variable in block.term:
                columns = self.codings[variable].encode(evaluate(variable))
                product = (product[:, None] * columns).reshape(-1, len(rows))
            x[block.place, rows] = product

    def made_from(self, columns: Collection[str]) -> list[Block]:
        """Return the blocks that use any of these columns."""
        return [block for block in self.blocks if not block.columns.isdisjoint(columns)]

    def mask(self, blocks: Iterable[Block]) -> Array:
        """Return the mask of the predictors in these blocks."""
        mask = np.zeros(self.width, dtype=bool)
        for block in blocks:
            mask[block.place] = True
        return mask

    def cells_for(self, name: str, formula: ImputationFormula, evaluate: Evaluator) -> Array:
        """Return the mask of the predictors of the factors that a column interacts with."""
        partners = {
            (variable,)
            for term in formula.interactions
            if any(name in variable.columns for variable in term)
            for variable in term
            if name not in variable.columns and has_levels(evaluate(variable))
        }
        return self.mask(block for block in self.blocks if block.term in partners)

    def for_column(self, name: str, excluded: Collection[str]) -> Array:
        """Return the mask of a column's predictors: none made from it, or from those `excluded`."""
        for_others = [
            block
            for block in self.blocks
            if block.only_for is not None and name not in block.only_for
        ]
        return ~self.mask([*self.made_from({name, *excluded}), *for_others])


def _is_missing(name: str) -> Variable:
    return Variable(Call("is.na", (Name(name),), ()), f"is.na({column_variable(name).label})")


def _columns_of(variables: Iterable[Variable], names: Collection[str]) -> frozenset[str]:
    return frozenset(name for variable in variables for name in variable.columns if name in names)


def _only_combined(variables: Sequence[Variable], names: Collection[str]) -> list[Variable]:
    """Return the columns that stand only beside others, as in I(a - b).

    Such a term predicts none of its own columns, so they must predict one another.
    """
    column_sets = [_columns_of([variable], names) for variable in variables]
    columns = dict.fromkeys(name for v in variables for name in v.columns if name in names)
    return [column_variable(name) for name in columns if {name} not in column_sets]


def _implied_products(
    formula: ImputationFormula, names: Collection[str], evaluate: Evaluator
) -> dict[Term, frozenset[str]]:
    """Return the products that keep an interaction when one of its own variables is imputed.

    If y depends on t:x and z, then x depends on t:y and t:z, and t on x:y, x:z and x^2. Each
    product comes with the columns that it is for. Those with an outcome are always taken, and the
    others while the rows can bear them.
    """
    widths = {variable: _coding(evaluate(variable)).width for variable in formula.variables}
    is_number = {variable: not has_levels(evaluate(variable)) for variable in widths}
    products: dict[Term, frozenset[str]] = {}
    for term in formula.interactions:
        term_columns = _columns_of(term, names)
        others = [v for v in widths if term_columns.isdisjoint(_columns_of([v], names))]
        outcomes = [other for other in others if other in formula.outcomes]
        for variable in term:
            partners = tuple(other for other in term if other != variable)
            squared = [partner for partner in partners if is_number[partner]]
            room = min(evaluate.size / ROWS_PER_PRODUCT, MOST_PRODUCTS)
            for other in dict.fromkeys([*outcomes, *squared, *others]):
                product = (*partners, other)
                room -= math.prod(widths[member] for member in product)
                if room >= 0 or other in outcomes:
                    served = products.get(product, frozenset())
                    products[product] = served | _columns_of([variable], names)
    return products
