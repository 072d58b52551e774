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
    """Her weighted analyses of variance, and logistic regressions for 0/1 columns.

    Both models are saturated, so they are tests on the cell means, or on their logits. The
    group effect averages the subclasses' differences by their shares.
    """

    stage: DesignStage
    subclasses: Subclasses
    shares: Array

    @cached_property
    def df(self) -> float:
        sample = self.stage.sample
        return sample.survey.degrees_of_freedom(sample.rows[self.stage.kept])

    @cached_property
    def frame(self) -> pd.DataFrame:
        positions = np.flatnonzero(shown_columns(self.stage.model)).tolist()
        levels = self.stage.model.levels
        found = [self._test(levels.matrix.column(k)) for k in progress(positions, "balance tests")]
        names = [levels.names[k] for k in positions]
        return pd.DataFrame(found, names, ["p_before", "p_after", "p_interaction"], dtype=float)

    @cached_property
    def failing_terms(self) -> set[str]:
        failing = (self.frame[["p_after", "p_interaction"]] < LEVEL).any(axis=1)
        term_of = dict(zip(self.stage.model.levels.names, self.stage.model.levels.terms))
        return {term_of[name] for name in failing.index[failing]}

    def _test(self, x: Array) -> list[float]:
        count, everyone = len(self.subclasses), np.zeros(len(x), dtype=np.intp)
        before = self._differences(x, everyone, 1, self.stage.sample.weights)
        after = self._differences(x, self.subclasses.codes, count, self.subclasses.weights)
        joint = stack([before, after @ self.shares, after[1:] - after[0]])
        covariance = self.stage.sample.covariance(joint)
        # A difference that is zero by construction has only rounding error for its variance.
        real = np.diag(covariance) > 1e-20 * np.abs(x).max() ** 2
        covariance = covariance * np.outer(real, real)
        parts = slice(0, 1), slice(1, 2), slice(2, None)
        return [wald("", joint.value[at], covariance[at, at], self.df).pvalue for at in parts]

    def _differences(self, x: Array, codes: Array, count: int, weights: Array) -> Estimate:
        cells = means_by(codes + count * self.stage.groups.second, 2 * count, weights, x)
        if ((x == 0) | (x == 1)).all() and (np.abs(cells.value - 0.5) < 0.5 - 1e-12).all():
            cells = (cells / (1 - cells)).log()
        return cells[:count] - cells[count:]
