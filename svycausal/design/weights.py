"""One set of weights, the full sample's or a replicate's, and the sums that it gives.

An estimator that takes its totals, means and refits from `Weights` is written once, and its
replicates are computed together. One that uses the array `survey` gets them one at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from threading import RLock
from typing import TypeVar, cast

import numpy as np

from svycausal.numerics import estimate
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.glm import Fit
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import Coded, ModelMatrix
from svycausal.numerics.replicate_fits import refit_together
from svycausal.numerics.replicate_sums import Multiplicities, replicate_totals

T = TypeVar("T")


class Weights:
    """The survey weights of some rows, and the weights of a stage that counts those rows alike.

    Replicates share their work by the identity of the arguments. So pass the same arrays each
    time, and never one that is made anew for each replicate.
    """

    def __init__(self, survey: Array, equal: Array | None = None) -> None:
        self._survey = survey
        self._equal = equal
        self._refits: dict[Hashable, object] = {}

    @property
    def survey(self) -> Array:
        return self._survey

    @property
    def equal(self) -> Array:
        return np.ones(len(self._survey)) if self._equal is None else self._equal

    def of(self, *, unweighted: bool) -> Array:
        """Return the equal weights for an unweighted stage, and otherwise the survey's."""
        return self.equal if unweighted else self.survey

    def once(self, stage: Hashable, refit: Callable[[], T]) -> T:
        """Return `refit()`, run only once for a stage that several versions of the data share."""
        if stage not in self._refits:
            self._refits[stage] = refit()
        return cast(T, self._refits[stage])

    def total(self, values: Array | ModelMatrix, members: Array | None = None) -> Estimate:
        """Return the weighted column sums, over all the rows or those in the mask `members`."""
        return estimate.total(self._within(members), values)

    def mean(self, values: Array, members: Array | None = None) -> Estimate:
        """Return the weighted column means, over all the rows or those in the mask `members`."""
        return estimate.mean(self._within(members), values)

    def totals_by(self, groups: Array, count: int, values: Array | None = None) -> Estimate:
        """Return the weighted total of `values` in each of `count` groups, or the groups' sizes."""
        weights = self.survey if values is None else self.survey * values
        return estimate.totals_by(groups, count, weights)

    def means_by(self, groups: Array, count: int, values: Array) -> Estimate:
        """Return the weighted mean in each of `count` groups; NaN in one without weight."""
        return estimate.means_by(groups, count, self.survey, values)

    def refit(self, fit: Fit, *, unweighted: bool = False) -> Fit:
        """Fit again a model that had the full sample's weights, on all the rows or on some."""
        return fit.refit(self.of(unweighted=unweighted))

    def linear_shift(self, influence: Influence, full_weights: Array) -> Array:
        """Return the first-order change in some estimates, from the full sample's weights."""
        shift = influence.only(unweighted=False).weighted_sum(self.survey / full_weights - 1)
        unweighted = influence.only(unweighted=True)
        return shift + unweighted.weighted_sum(self.equal - 1) if unweighted.loadings else shift

    def _within(self, members: Array | None) -> Array:
        return self.survey if members is None else self.survey * members


class Batch:
    """Some replicates on some rows. Each sum is computed for them all when the first one asks."""

    def __init__(
        self,
        multiplicities: Multiplicities,
        full_weights: Array,
        multiplicity: Callable[[int], Array],
        weights: Callable[[int], Array],
    ) -> None:
        self.multiplicities = multiplicities
        self.full_weights = full_weights
        self.multiplicity = multiplicity  # of one replicate, by its position in the batch
        self.weights = weights  # the same
        self._known: dict[tuple[object, ...], tuple[object, Array]] = {}
        self._lock = RLock()

    def shared(
        self, name: str, arguments: tuple[object, ...], compute: Callable[[], Array]
    ) -> Array:
        """Return `compute()`, which has a row for each replicate, once for these very arguments."""
        key = (name, *map(id, arguments))
        with self._lock:
            if key not in self._known:
                # The arguments are kept, so that no other object can take their identity.
                self._known[key] = arguments, compute()
            return self._known[key][1]

    def totals(self, matrix: ModelMatrix, members: Array | None = None) -> Array:
        """Return each replicate's weighted column sums, over all the rows or some."""
        weights = self.full_weights if members is None else self.full_weights * members
        return replicate_totals(self.multiplicities, matrix, weights)


class ReplicateInBatch(Weights):
    """One replicate's weights, whose sums come from its batch. They have no influence."""

    def __init__(self, batch: Batch, position: int) -> None:
        self._batch = batch
        self._position = position
        self._refits = {}

    @property
    def survey(self) -> Array:
        return self.once("survey", lambda: self._batch.weights(self._position))

    @property
    def equal(self) -> Array:
        return self.once("equal", lambda: self._batch.multiplicity(self._position))

    def _shared(
        self, name: str, arguments: tuple[object, ...], compute: Callable[[], Array]
    ) -> Array:
        return self._batch.shared(name, arguments, compute)[self._position]

    def total(self, values: Array | ModelMatrix, members: Array | None = None) -> Estimate:
        def totals() -> Array:
            matrix = values if isinstance(values, ModelMatrix) else ModelMatrix.of(values)
            return self._batch.totals(matrix, members)

        return Estimate.fixed(self._shared("total", (values, members), totals))

    def mean(self, values: Array, members: Array | None = None) -> Estimate:
        def means() -> Array:
            everyone = ModelMatrix.lookup(np.zeros(len(values), dtype=np.intp), np.ones((1, 1)))
            totals = self._batch.totals(ModelMatrix.of(values).beside(everyone), members)
            return totals[:, :-1] / totals[:, -1:]

        return Estimate.fixed(self._shared("mean", (values, members), means))

    def totals_by(self, groups: Array, count: int, values: Array | None = None) -> Estimate:
        def totals() -> Array:
            return self._batch.totals(_by_group(groups, count, [values]))

        return Estimate.fixed(self._shared(f"totals by {count}", (groups, values), totals))

    def means_by(self, groups: Array, count: int, values: Array) -> Estimate:
        def means() -> Array:
            both = self._batch.totals(_by_group(groups, count, [values, None]))
            totals, sizes = np.split(both, 2, axis=1)
            return totals / np.where(sizes != 0, sizes, np.nan)

        return Estimate.fixed(self._shared(f"means by {count}", (groups, values), means))

    def refit(self, fit: Fit, *, unweighted: bool = False) -> Fit:
        coef = self._shared(
            "refit", (fit,), lambda: refit_together(fit, self._batch.multiplicities)
        )
        if np.isnan(coef).any():
            return super().refit(fit, unweighted=unweighted)
        # A reference to this object would make a cycle, and keep its large arrays alive.
        twin = ReplicateInBatch(self._batch, self._position)
        return fit.refitted_as(coef, partial(twin.of, unweighted=unweighted))

    def linear_shift(self, influence: Influence, full_weights: Array) -> Array:
        def shifts() -> Array:
            replicates = self._batch.multiplicities
            total = np.zeros((replicates.count, influence.width))
            for source, loading in influence.loadings.items():
                totals = replicate_totals(replicates, source.matrix, source.scores)
                total += (totals - source.matrix.tdot(source.scores)) @ loading
            return total

        return self._shared("linear shift", (influence,), shifts)


def _by_group(groups: Array, count: int, columns: list[Array | None]) -> ModelMatrix:
    """Return each column times each group's dummy. None stands for a column of ones."""
    codes = groups.astype(np.intp, copy=False)
    blocks = tuple(
        Coded(codes, np.eye(count), k * count + np.arange(count), values)
        for k, values in enumerate(columns)
    )
    return ModelMatrix(np.empty((len(codes), 0)), np.arange(0), blocks)
