"""A model matrix that keeps factors as codes, so dummies are never written out."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from svycausal.numerics.arrays import Array, cross_table, group_sums, row_blocks


@dataclass(frozen=True, eq=False)
class Coded:
    """The columns `table[codes] * values[:, None]`, standing at positions `at`."""

    codes: Array
    table: Array
    at: Array
    values: Array | None = None

    def weigh(self, weights: Array) -> Array:
        return weights if self.values is None else weights * self.values

    def dot(self, coef: Array) -> Array:
        """The product with the whole matrix's coefficients."""
        return self.weigh((self.table @ coef[self.at]).take(self.codes, axis=0).T).T

    def take(self, rows: Array | slice) -> Coded:
        values = None if self.values is None else self.values[rows]
        return Coded(self.codes[rows], self.table, self.at, values)

    def totals(self, weights: Array, groups: Array, count: int) -> Array:
        shape = (count, len(self.table))
        return cross_table(groups, self.codes, shape, self.weigh(weights)) @ self.table


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """An n x p matrix: `dense` holds the columns at positions `at`, and `blocks` the rest.

    `dense` is stored by column, which halves the time of its products with vectors.
    """

    dense: Array
    at: Array
    blocks: tuple[Coded, ...] = ()

    @classmethod
    def of(cls, values: Array) -> ModelMatrix:
        dense = np.asarray(values, dtype=float).reshape(len(values), -1)
        return cls(dense, np.arange(dense.shape[1]))

    @classmethod
    def lookup(cls, codes: Array, table: Array) -> ModelMatrix:
        """The matrix `table[codes]`."""
        block = Coded(codes.astype(np.intp, copy=False), table, np.arange(table.shape[1]))
        return cls(np.empty((len(codes), 0)), np.arange(0), (block,))

    @classmethod
    def indicator(cls, mask: Array) -> ModelMatrix:
        return cls.lookup(mask, np.array([[0.0], [1.0]]))

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def width(self) -> int:
        return len(self.at) + sum(len(block.at) for block in self.blocks)

    def dot(self, coef: Array, *, rowwise: bool = False) -> Array:
        """X @ coef. With `rowwise`, equal rows give equal bits, which BLAS does not promise."""
        slopes = coef[self.at]
        product = np.zeros(len(self)) if rowwise else self.dense @ slopes
        for rows in row_blocks(len(self) * rowwise, 8):
            for k in np.flatnonzero(slopes):
                product[rows] += self.dense[rows, k] * slopes[k]
        for block in (each for each in self.blocks if coef[each.at].any()):
            product += block.dot(coef)
        return product

    def tdot(self, weights: Array) -> Array:
        """X' weights."""
        sums = np.empty(self.width)
        sums[self.at] = weights @ self.dense
        for block in self.blocks:
            cells = np.bincount(block.codes, block.weigh(weights), len(block.table))
            sums[block.at] = cells @ block.table
        return sums

    def totals(self, weights: Array, groups: Array, count: int) -> Array:
        """Weighted column sums in each group: count x p."""
        sums = np.empty((count, self.width))
        if len(self.at):
            sums[:, self.at] = group_sums(groups, count, weights, self.dense)
        for block in self.blocks:
            sums[:, block.at] = block.totals(weights, groups, count)
        return sums

    def moments(self, weights: Sequence[Array]) -> tuple[Array, Array]:
        """Column means and variances (divisor: the total weight) under each set of weights."""
        means, squares = np.zeros((2, len(weights), self.width))
        origin = np.zeros(self.width)
        origin[self.at] = self.dense[:: max(len(self) // 100, 1)].mean(
            axis=0
        )  # against cancellation
        for rows in row_blocks(len(self), 4 * len(self.at)):
            shifted = self.dense[rows] - origin[self.at]
            part = np.array([w[rows] for w in weights])
            means[:, self.at] += part @ shifted
            squares[:, self.at] += part @ np.square(shifted, out=shifted)
        for block, (k, own) in itertools.product(self.blocks, enumerate(weights)):
            once = cells = np.bincount(block.codes, block.weigh(own), len(block.table))
            if block.values is not None:
                cells = np.bincount(block.codes, own * block.values**2, len(block.table))
            means[k, block.at], squares[k, block.at] = once @ block.table, cells @ block.table**2
        sizes = np.array([[own.sum()] for own in weights])
        variances = squares / sizes - (means / sizes) ** 2
        return origin + means / sizes, np.where(variances > 1e-12 * squares / sizes, variances, 0)

    def cross(self, other: ModelMatrix, weights: Array) -> Array:
        """X' diag(weights) other."""
        symmetric = other is self
        product = np.empty((self.width, other.width))
        corner = np.zeros((len(self.at), len(other.at)))
        for rows in row_blocks(len(self) if corner.size else 0, 4 * len(self.at)):
            corner += (self.dense[rows].T * weights[rows]) @ other.dense[rows]
        product[np.ix_(self.at, other.at)] = corner
        for i, block in enumerate(self.blocks):
            beside = replace(other, blocks=other.blocks[i:]) if symmetric else other
            for at, part in beside._against(block, weights):
                product[np.ix_(block.at, at)] = part
                if symmetric:
                    product[np.ix_(at, block.at)] = part.T
        if not symmetric:
            for block in other.blocks:
                for at, part in replace(self, blocks=())._against(block, weights):
                    product[np.ix_(at, block.at)] = part.T
        return product

    def _against(self, block: Coded, weights: Array) -> list[tuple[Array, Array]]:
        """block' diag(weights) part, for each part of this matrix, with the part's positions."""
        weights, cells = block.weigh(weights), len(block.table)
        sums = [(own.at, own.totals(weights, block.codes, cells)) for own in self.blocks]
        if len(self.at):
            sums.append((self.at, group_sums(block.codes, cells, weights, self.dense)))
        return [(at, block.table.T @ part) for at, part in sums]

    def gram(self, weights: Array) -> Array:
        return self.cross(self, weights)

    def quadratic(self, form: Array) -> Array:
        """x' form x for each row, at a cost that does not grow with the factors' levels."""
        result = np.empty(len(self))
        links = [2 * form[np.ix_(self.at, block.at)] @ block.table.T for block in self.blocks]
        corner = form[np.ix_(self.at, self.at)]
        for rows in row_blocks(len(self), 2 * len(self.at)):
            part = self.take(rows)
            partners = corner @ part.dense.T
            for block, link in zip(part.blocks, links):
                partners += block.weigh(link.take(block.codes, axis=1))
            result[rows] = np.einsum("ji,ji->i", partners, part.dense.T)
        for one, other in itertools.combinations_with_replacement(self.blocks, 2):
            half = one.table @ form[np.ix_(one.at, other.at)]
            if one is other:
                products = np.einsum("ij,ij->i", half, one.table)[one.codes]
            else:
                products = (2 * half @ other.table.T)[one.codes, other.codes]
            result += one.weigh(other.weigh(products))
        return result

    def take(self, rows: Array | slice) -> ModelMatrix:
        blocks = tuple(block.take(rows) for block in self.blocks)
        dense = self.dense[rows] if isinstance(rows, slice) else self.dense.T.take(rows, axis=1).T
        return ModelMatrix(dense, self.at, blocks)

    def recode(self, coding: Array) -> ModelMatrix:
        """X @ coding, where each new column draws on the dense part or on one block."""
        at = np.flatnonzero(coding[self.at].any(axis=0))
        part = coding[np.ix_(self.at, at)]
        dense = (
            self.dense if np.array_equal(part, np.eye(len(self.at))) else (part.T @ self.dense.T).T
        )
        blocks = []
        for block in self.blocks:
            new = np.flatnonzero(coding[block.at].any(axis=0))
            if len(new):
                table = block.table @ coding[np.ix_(block.at, new)]
                blocks.append(replace(block, table=table, at=new))
        return ModelMatrix(dense, at, tuple(blocks))

    def select(self, columns: Array) -> ModelMatrix:
        return self.recode(np.eye(self.width)[:, columns])

    def times(self, values: Array) -> ModelMatrix:
        """Each row multiplied by its value."""
        blocks = tuple(replace(block, values=block.weigh(values)) for block in self.blocks)
        return ModelMatrix(self.dense * values[:, None], self.at, blocks)

    def beside(self, other: ModelMatrix) -> ModelMatrix:
        """This matrix's columns, then the other's."""
        dense = np.vstack([self.dense.T, other.dense.T]).T if len(other.at) else self.dense
        moved = tuple(replace(block, at=block.at + self.width) for block in other.blocks)
        return ModelMatrix(dense, np.r_[self.at, other.at + self.width], self.blocks + moved)

    def column(self, position: int) -> Array:
        if position in self.at:
            return self.dense[:, list(self.at).index(position)]
        block = next(block for block in self.blocks if position in block.at)
        return block.weigh(block.table[:, list(block.at).index(position)][block.codes])

    def toarray(self) -> Array:
        array = np.empty((len(self), self.width))
        array[:, self.at] = self.dense
        for block in self.blocks:
            array[:, block.at] = block.weigh(block.table[block.codes].T).T
        return array
