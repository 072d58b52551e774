"""Weights that come from a fitted stage, and the weighted means that they give."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, total
from svycausal.numerics.influence import Influence


@dataclass(frozen=True, eq=False)
class FittedWeights:
    """`through` takes any estimates' derivatives in the log of these weights (rows x k).

    It returns the fitted stage's part in their influence.
    """

    values: Array
    through: Callable[[Array], Influence]

    @classmethod
    def known(cls, values: Array) -> FittedWeights:
        return cls(values, _nothing)

    def capped(self, limits: Array) -> FittedWeights:
        """`limits` are the survey weights times the greatest factor, which is taken as given."""
        is_free = np.abs(self.values) <= np.abs(limits)
        values = np.where(is_free, self.values, limits)
        return FittedWeights(values, partial(_through_some, self.through, is_free))

    def add_weight_influence(self, estimate: Estimate, parts: Sequence[Estimate]) -> Estimate:
        """With the fitted stage's influence, where `parts` took these weights as known."""
        sources = {source for part in parts for source in part.influence.loadings}
        own = {s: loading for s, loading in estimate.influence.loadings.items() if s in sources}
        return estimate.plus_influence(
            self.through(Influence(len(estimate), own).toarray(len(self.values)))
        )

    def size(self) -> Estimate:
        return total(self.values).plus_influence(self.through(self.values))

    def total(self, columns: Array) -> Estimate:
        """`columns` is rows x outcomes."""
        through = self.through(self.values[:, None] * columns)
        return total(self.values, columns).plus_influence(through)

    def mean(self, columns: Array) -> Estimate:
        average = mean(self.values, columns)
        terms = (self.values / self.values.sum())[:, None] * (columns - average.value)
        return average.plus_influence(self.through(terms))


def _nothing(terms: Array) -> Influence:
    return Influence(terms.reshape(len(terms), -1).shape[1])


def _through_some(through: Callable[[Array], Influence], rows: Array, terms: Array) -> Influence:
    return through((terms.T * rows).T)
