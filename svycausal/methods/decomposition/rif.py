"""Recentred influence functions of the groups' quantiles (Firpo, Fortin and Lemieux)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.formula.groups import Groups
from svycausal.numerics.arrays import Array, effective_size
from svycausal.numerics.estimate import Estimate, mean
from svycausal.numerics.glm import Fit
from svycausal.numerics.quantiles import Distribution


@dataclass(frozen=True, eq=False)
class Response:
    """What is regressed. Each of `stages` is an estimate that it rests on, with its derivative."""

    values: Array
    stages: tuple[tuple[Estimate, Array], ...] = ()
    heaping: float = 0.0

    def coefficients(self, fit: Fit) -> Estimate:
        estimate = fit.estimate()
        for stage, slopes in self.stages:
            shift = fit.hessian.solve(fit.matrix.tdot(fit.weights * slopes))
            estimate = estimate.plus_influence(stage.influence @ shift[None, :])
        return estimate


def recentred_influence(
    y: Array, weights: Array, groups: Groups, share: float, bandwidth: float | None
) -> Response:
    """q + (F(q) - 1[y <= q]) / f(q) in each group, with a Gaussian kernel for the density f."""
    values, stages, heaping = np.zeros(len(y)), [], 0.0
    for code in range(len(groups.factor.levels)):
        members = groups.factor.codes == code
        own = weights * members
        distribution = Distribution.of(y[members], weights[members])
        quantile = float(distribution.quantile(share))
        width = bandwidth or _silverman(distribution, y[members], weights[members])
        if quantile == distribution.values[-1]:
            raise SvyCausalError(
                f"Where {groups.name} = {groups.factor.labels[code]}, the {share:g} quantile is "
                "the "
                f"largest value, {quantile:g}, as at a top code. Choose a lower quantile."
            )
        apart = (y - quantile) / width
        kernel = np.exp(-(apart**2) / 2) / (width * np.sqrt(2 * np.pi))
        below, density = mean(own, (y <= quantile) * 1.0), mean(own, kernel)
        height = float(density.value[0])
        located = Estimate(np.array([quantile]), below.influence @ np.array([-1 / height]))
        density = density.plus_influence(
            located.influence @ mean(own, kernel * apart / width).value
        )
        centred = members * (below.value - (y <= quantile)) / height
        values += members * quantile + centred
        stages += [(located, members * (1 - kernel / height)), (density, -centred / height)]
        heap = own[y == quantile]
        # A heap matters once the quantile sticks to it from sample to sample.
        noise = np.sqrt(share * (1 - share) / effective_size(own))
        if np.count_nonzero(heap) > 1 and heap.sum() / own.sum() > max(2 * noise, 0.01):
            heaping = max(heaping, heap.sum() / own.sum())
    return Response(values, tuple(stages), heaping)


def _silverman(distribution: Distribution, y: Array, weights: Array) -> float:
    sd = float(np.sqrt(np.cov(y, aweights=weights, ddof=0)))
    low, high = distribution.quantile(np.array([0.25, 0.75]))
    if len(distribution.values) < 3:
        raise SvyCausalError(
            "The outcome has fewer than three values in a group, so it has no density. Drop "
            "quantiles=, or use svy_fairlie for a binary outcome."
        )
    return 0.9 * min(sd, (high - low) / 1.349 or sd) * effective_size(weights) ** -0.2
