"""Each row's influence on an estimate, held as factors rather than as an n x k matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from svycausal.numerics.arrays import Array, row_blocks
from svycausal.numerics.matrix import ModelMatrix

NARROW = 12  # up to this many parameters, writing out blocks of rows is the quickest way
FEW_SOURCES = 16
TOTALS_LIMIT = 2**23
CANCELLED = 1e-8  # a sum this far below its terms has lost too many digits


class _Squares(NamedTuple):
    total: Array
    magnitude: Array  # what the diagonal would be if no terms cancelled


@dataclass(frozen=True, eq=False)
class Source:
    """The n x p matrix `scores[:, None] * matrix`.

    An `unweighted` source comes from a stage that ignores the survey weights. It varies with
    the rows that were drawn, but calibration of the weights does not touch it.
    """

    scores: Array
    matrix: ModelMatrix
    unweighted: bool = False


@dataclass(frozen=True, eq=False)
class Influence:
    """The derivative of k estimates in each row's log weight: the sum of source @ loading."""

    width: int
    loadings: dict[Source, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, scores: Array, matrix: ModelMatrix, unweighted: bool = False) -> Influence:
        """Return the influence whose row i is scores[i] times the matrix's row i."""
        return cls(matrix.width, {Source(scores, matrix, unweighted): np.eye(matrix.width)})

    @classmethod
    def from_array(cls, values: Array, unweighted: bool = False) -> Influence:
        """Return the influence that is written out in `values`: n x k, or one column."""
        return cls.of(np.ones(len(values)), ModelMatrix.of(values), unweighted)

    def __add__(self, other: Influence) -> Influence:
        loadings = dict(self.loadings)
        for source, loading in other.loadings.items():
            loadings[source] = loadings[source] + loading if source in loadings else loading
        return Influence(self.width, loadings)

    def mapped(self, linear: Callable[[Array], Array]) -> Influence:
        """Apply a linear map to the parameters, which lie along each loading's last axis."""
        width = linear(np.zeros((1, self.width))).shape[1]
        return Influence(
            width, {source: linear(loading) for source, loading in self.loadings.items()}
        )

    def __matmul__(self, jacobian: Array) -> Influence:
        return self.mapped(lambda loading: loading @ jacobian.reshape(self.width, -1))

    def scaled(self, factors: Array) -> Influence:
        """Multiply each estimate's influence by its factor."""
        return self.mapped(lambda loading: loading * factors)

    def columns(self, chosen: Array) -> Influence:
        """Return the influence on some of the estimates, without the sources they do not use."""
        narrowed = {source: loading[:, chosen] for source, loading in self.loadings.items()}
        used = {source: loading for source, loading in narrowed.items() if loading.any()}
        return Influence(len(chosen), used)

    def only(self, *, unweighted: bool) -> Influence:
        """Return the part that comes from the unweighted sources, or from the weighted ones."""
        kept = {
            source: loading
            for source, loading in self.loadings.items()
            if source.unweighted == unweighted
        }
        return Influence(self.width, kept)

    def take(self, rows: Array | slice, scale: Array | float = 1.0) -> Influence:
        """Return the influence of these rows, times `scale`."""
        matrices = dict.fromkeys(source.matrix for source in self.loadings)  # sources may share one
        taken = {matrix: matrix.take(rows) for matrix in matrices}
        loadings = {}
        for source, loading in self.loadings.items():
            scores = source.scores[rows] * scale
            loadings[Source(scores, taken[source.matrix], source.unweighted)] = loading
        return Influence(self.width, loadings)

    def toarray(self, rows: int) -> Array:
        """Write the influence out: rows x k."""
        array = np.zeros((rows, self.width))
        terms = self.loadings.items()
        if not terms:
            return array
        # One product serves every source's dense columns, which matters when there are many.
        slopes = np.vstack([loading[source.matrix.dense_columns] for source, loading in terms])
        for span in row_blocks(rows, len(slopes)):
            columns = [source.matrix.dense[span].T * source.scores[span] for source, _ in terms]
            array[span] = np.vstack(columns).T @ slopes
        for source, loading in terms:
            for block in source.matrix.blocks:
                if len(block.table) > rows:  # as with a row for each value of the outcome
                    block = replace(block, codes=np.arange(rows), table=block.table[block.codes])
                array += block.dot(loading) * source.scores[:, None]
        return array

    def weighted_sum(self, factors: Array) -> Array:
        """Return the sum over the rows of factor * influence, for each estimate."""
        total = np.zeros(self.width)
        for source, loading in self.loadings.items():
            total += source.matrix.tdot(source.scores * factors) @ loading
        return total

    def against(self, matrix: ModelMatrix, factors: Array) -> Array:
        """Return X' diag(factors) influence: p x k."""
        sums = np.zeros((matrix.width, self.width))
        for source, loading in self.loadings.items():
            sums += matrix.cross(source.matrix, source.scores * factors) @ loading
        return sums

    def totals(self, groups: Array, count: int) -> Array:
        """Return the sums by group: count x k."""
        totals = np.zeros((count, self.width))
        for source, loading in self.loadings.items():
            totals += source.matrix.totals(source.scores, groups, count) @ loading
        return totals

    def groups_that_fit(self) -> int:
        """Return how many groups' totals are worth holding at once."""
        return TOTALS_LIMIT // max(
            [1, self.width, *(len(loading) for loading in self.loadings.values())]
        )

    def group_products(
        self, groups: Array, other: Influence, other_groups: Array, scale: Array
    ) -> Array:
        """Return the sum over very many groups of scale * total other_total', in batches."""
        size = max(min(self.groups_that_fit(), other.groups_that_fit()) // 8, 1)
        batches = self._totals_in_batches(groups, len(scale), size)
        other_batches = other._totals_in_batches(other_groups, len(scale), size)
        products = np.zeros((self.width, other.width))
        for totals, start in zip(batches, range(0, len(scale), size)):
            other_totals = totals if other is self else next(other_batches)
            products += (totals.T * scale[start : start + size]) @ other_totals
        return products

    def _totals_in_batches(self, groups: Array, count: int, size: int) -> Iterator[Array]:
        """Yield the totals of `size` groups at a time, until all `count` groups are done."""
        order = np.argsort(groups)
        starts = range(0, count, size)
        edges = np.searchsorted(groups[order], [*starts, count])
        for start, low, high in zip(starts, edges, edges[1:]):
            rows = order[low:high]
            yield self.take(rows).totals(groups[rows] - start, min(size, count - start))

    def row_squares(self, scale: Array) -> Array:
        """Return the sum over the rows of scale * influence influence'."""
        if self.width > NARROW and len(self.loadings) <= FEW_SOURCES:
            squares, magnitude = self._squares_by_source(scale)
            if (np.diag(squares) >= CANCELLED * magnitude).all():
                return squares
        squares = np.zeros((self.width, self.width))
        for rows in row_blocks(len(scale), self.width):
            block = self.take(rows).toarray(len(scale[rows]))
            squares += (block.T * scale[rows]) @ block
        return squares

    def _squares_by_source(self, scale: Array) -> _Squares:
        """Compute `row_squares` from each pair of sources, which is quick but may lose digits."""
        squares = np.zeros((self.width, self.width))
        magnitude = np.zeros(self.width)
        terms = list(self.loadings.items())
        for i, (left, left_loading) in enumerate(terms):
            for right, right_loading in terms[i:]:
                weights = left.scores * right.scores * scale
                if not weights.any():
                    continue
                cross = left.matrix.cross(right.matrix, weights)
                product = left_loading.T @ cross @ right_loading
                if right is left:
                    squares += product
                    magnitude += np.diag(cross) @ left_loading**2
                else:
                    squares += product + product.T
        return _Squares(squares, magnitude)
