"""The choice of donors in predictive mean matching."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svycausal.numerics.arrays import Array, argsort

FEWEST_DONORS = 5
MOST_DONORS = 30
CALIPER = 0.1  # in residual SDs; donors beyond the fewest must be this near
TIED_DIGITS = 9  # so that a count of threads, which moves the last bits, cannot move a donor


@dataclass(frozen=True, eq=False)
class Donors:
    """The observed rows in the order of their predictions, with weights from a bootstrap."""

    rows: Array
    predictions: Array
    running_weights: Array  # the total weight before each row, and then that of all
    caliper: float

    @classmethod
    def of(
        cls, predictions: Array, weights: Array, residual_sd: float, rng: np.random.Generator
    ) -> Donors:
        """Sort the donors. Ties fall at random, so that the file's order has no say."""
        predictions = predictions.round(TIED_DIGITS)
        shuffled = rng.permutation(len(predictions))
        rows = shuffled[argsort(predictions[shuffled])]
        running_weights = np.r_[0, np.cumsum(weights[rows])]
        caliper = round(CALIPER * residual_sd, TIED_DIGITS)
        return cls(rows, predictions[rows], running_weights, caliper)

    def draw(self, wanted: Array, rng: np.random.Generator) -> Array:
        """Return a donor near each wanted prediction, drawn in proportion to its weight.

        The pool is the 5 nearest, and up to 30 within the caliper. Where 5 or more tie with the
        wanted value, as in a cell of factors, it is all of those.
        """
        wanted = wanted.round(TIED_DIGITS)
        fewest_start, fewest_end = self._nearest(wanted, FEWEST_DONORS)
        most_start, most_end = self._nearest(wanted, MOST_DONORS)
        near_start, near_end = self._within(wanted, self.caliper)
        start = np.minimum(fewest_start, np.maximum(most_start, near_start))
        end = np.maximum(fewest_end, np.minimum(most_end, near_end))
        tied_start, tied_end = self._within(wanted, 0.0)
        is_in_cell = tied_end - tied_start >= FEWEST_DONORS
        start = np.where(is_in_cell, tied_start, start)
        end = np.where(is_in_cell, tied_end, end)
        points = rng.uniform(self.running_weights[start], self.running_weights[end])
        chosen = np.searchsorted(self.running_weights, points, side="right") - 1
        return self.rows[chosen.clip(start, end - 1)]

    def _nearest(self, wanted: Array, count: int) -> tuple[Array, Array]:
        """Return the start and end of the run of `count` donors nearest each wanted value."""
        count = min(count, len(self.rows))
        # A run moves on by one when the donor past its end is nearer than its first.
        midpoints = (self.predictions[:-count] + self.predictions[count:]) / 2
        start = np.searchsorted(midpoints, wanted)
        return start, start + count

    def _within(self, wanted: Array, distance: float) -> tuple[Array, Array]:
        """Return the start and end of the run of donors within `distance` of each wanted value."""
        start = np.searchsorted(self.predictions, wanted - distance, side="left")
        return start, np.searchsorted(self.predictions, wanted + distance, side="right")
