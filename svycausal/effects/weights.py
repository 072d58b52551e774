"""Weights that come from a fitted stage, and the weighted means that they give."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, total
from svycausal.numerics.influence import Influence, Source


@dataclass(frozen=True, eq=False)
class FittedWeights:
    """Weights, with the influence of the stage that fitted them.

    `stage_influence` takes any estimates' derivatives in the log of these weights (rows x k), and
    returns the fitted stage's part in their influence.
    """

    values: Array
    stage_influence: Callable[[Array], Influence]

    @classmethod
    def known(cls, values: Array) -> FittedWeights:
        """Return weights that no fitted stage has a part in."""
        return cls(values, _no_influence)

    def capped(self, limits: Array) -> FittedWeights:
        """Return the weights cut off at `limits`, where they no longer move with the fitted stage.

        `limits` are the survey weights times the greatest factor, which is taken as given.
        """
        is_free = np.abs(self.values) <= np.abs(limits)
        values = np.where(is_free, self.values, limits)
        return FittedWeights(values, partial(_influence_of_rows, self.stage_influence, is_free))

    def add_weight_influence(self, estimate: Estimate, parts: Sequence[Estimate]) -> Estimate:
        """Add the fitted stage's influence, where the estimate's `parts` took weights as known."""
        sources: set[Source] = set()
        for component in parts:
            sources.update(component.influence.loadings)
        loadings = {
            source: loading
            for source, loading in estimate.influence.loadings.items()
            if source in sources
        }
        derivatives = Influence(len(estimate), loadings).toarray(len(self.values))
        return estimate.plus_influence(self.stage_influence(derivatives))

    def size(self) -> Estimate:
        """Return the sum of the weights."""
        return total(self.values).plus_influence(self.stage_influence(self.values))

    def total(self, columns: Array) -> Estimate:
        """Return the weighted totals of `columns` (rows x outcomes)."""
        influence = self.stage_influence(self.values[:, None] * columns)
        return total(self.values, columns).plus_influence(influence)

    def mean(self, columns: Array) -> Estimate:
        """Return the weighted means of `columns` (rows x outcomes)."""
        average = mean(self.values, columns)
        terms = (self.values / self.values.sum())[:, None] * (columns - average.value)
        return average.plus_influence(self.stage_influence(terms))


def _no_influence(terms: Array) -> Influence:
    return Influence(terms.reshape(len(terms), -1).shape[1])


def _influence_of_rows(
    stage_influence: Callable[[Array], Influence], rows: Array, terms: Array
) -> Influence:
    """Return the stage's influence through the terms of the rows in the mask alone."""
    return stage_influence((terms.T * rows).T)
