"""Zanutto's design-based tests of balance (her Tables 6 and 7)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from svycausal.effects.balance.table import shown_columns
from svycausal.effects.propensity_stage import DesignStage
from svycausal.inference.wald import wald
from svycausal.methods.subclass.subclasses import Subclasses
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, means_by, stack
from svycausal.parallel import progress

LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class BalanceTests:
    """Zanutto's weighted analyses of variance, and logistic regressions for 0/1 columns.

    Both models are saturated, so they are tests on the cell means, or on their logits. The
    group effect averages the subclasses' differences by their shares.
    """

    stage: DesignStage
    subclasses: Subclasses
    shares: Array

    @cached_property
    def df(self) -> float:
        """The design's degrees of freedom in the rows that trimming kept."""
        sample = self.stage.sample
        return sample.survey.degrees_of_freedom(sample.rows[self.stage.kept])

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The three p-values of each covariate column."""
        positions = np.flatnonzero(shown_columns(self.stage.model)).tolist()
        levels = self.stage.model.levels
        pvalues = [
            self._test(levels.matrix.column(k)) for k in progress(positions, "balance tests")
        ]
        names = [levels.names[k] for k in positions]
        return pd.DataFrame(pvalues, names, ["p_before", "p_after", "p_interaction"], dtype=float)

    @cached_property
    def failing_terms(self) -> set[str]:
        """The terms with a column that differs between the groups within subclasses."""
        failing = (self.frame[["p_after", "p_interaction"]] < LEVEL).any(axis=1)
        term_of = dict(zip(self.stage.model.levels.names, self.stage.model.levels.terms))
        return {term_of[name] for name in failing.index[failing]}

    def _test(self, x: Array) -> list[float]:
        """Return the p-values of the groups' difference in x: before, after, and by subclass."""
        subclasses = self.subclasses
        one_class = np.zeros(len(x), dtype=np.intp)
        before = self._differences(x, one_class, 1, self.stage.sample.weights)
        by_subclass = self._differences(x, subclasses.codes, len(subclasses), subclasses.weights)
        after = by_subclass @ self.shares
        interaction = by_subclass[1:] - by_subclass[0]
        joint = stack([before, after, interaction])
        covariance = self.stage.sample.covariance(joint)
        # A difference that is zero by construction has only rounding error for its variance.
        varies = np.diag(covariance) > 1e-20 * np.abs(x).max() ** 2
        covariance = covariance * np.outer(varies, varies)
        return [
            wald("", joint.value[tested], covariance[tested, tested], self.df).pvalue
            for tested in (slice(0, 1), slice(1, 2), slice(2, None))
        ]

    def _differences(self, x: Array, codes: Array, count: int, weights: Array) -> Estimate:
        """Return the first group's mean of x less the second's, in each of `count` classes.

        For a 0/1 column it is the difference of logits, unless some cell is all 0 or all 1.
        """
        cells = means_by(codes + count * self.stage.groups.second, 2 * count, weights, x)
        is_binary = ((x == 0) | (x == 1)).all()
        if is_binary and (np.abs(cells.value - 0.5) < 0.5 - 1e-12).all():
            cells = (cells / (1 - cells)).log()
        return cells[:count] - cells[count:]
