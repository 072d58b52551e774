"""The plots of a reweighted decomposition: densities, balance and overlap."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from svycausal.design.sample import Sample
from svycausal.display import plots
from svycausal.effects.balance.plots import love, overlap
from svycausal.effects.balance.table import BALANCED, pooled_balance
from svycausal.errors import SvyCausalError
from svycausal.methods.decomposition.counterfactual import Counterfactual
from svycausal.numerics.arrays import Array, effective_size
from svycausal.numerics.quantiles import Distribution
from svycausal.numerics.statistics import gaussian_kernel, silverman

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DENSITY_POINTS = 200
DENSITY_BINS = 2000


def plot_reweighting(
    kind: str, versions: Sequence[Counterfactual], samples: Sequence[Sample], ax: Axes | None
) -> Axes:
    """Draw "densities", "balance" or "overlap", from each imputation's reweighting and sample."""
    if kind == "densities":
        return _plot_densities(versions, samples, ax)
    if kind == "balance":
        return love(pooled_balance([version.balance for version in versions])._frame, BALANCED, ax)
    masks = np.hstack([version.stage.groups.masks for version in versions])
    scores = np.concatenate([version.score.values for version in versions])
    before = np.concatenate([version.stage.sample.weights for version in versions])
    after = np.concatenate([version.final for version in versions])
    return overlap(scores, dict(zip(versions[0].stage.groups.labels, masks)), before, after, ax)


def _plot_densities(
    versions: Sequence[Counterfactual], samples: Sequence[Sample], ax: Axes | None
) -> Axes:
    """Draw kernel densities of the two groups and the counterfactual, with one bandwidth."""
    outcomes = [sample.single_outcome(binary=False) for sample in samples]
    y = np.concatenate([outcome.values for outcome in outcomes])
    weights_by_curve = np.hstack([_weights_of_curves(version) for version in versions])
    both_groups = Distribution.of(y, weights_by_curve[0] + weights_by_curve[1])
    least_size = min(map(effective_size, weights_by_curve)) / len(versions)
    bandwidth = silverman(both_groups, least_size)
    if not bandwidth > 0:
        raise SvyCausalError(f"{outcomes[0].name} is constant, so it has no density.")
    lowest = both_groups.quantile(0.005) - bandwidth
    highest = both_groups.quantile(0.995) + bandwidth
    grid = np.linspace(lowest, highest, DENSITY_POINTS)
    # The kernels sit on narrow bins, so that their number does not grow with the sample.
    edges = np.linspace(grid[0] - 5 * bandwidth, grid[-1] + 5 * bandwidth, DENSITY_BINS + 1)
    midpoints = (edges[1:] + edges[:-1]) / 2
    kernels = gaussian_kernel(grid[:, None] - midpoints, max(bandwidth, edges[1] - edges[0]))
    labels = versions[0].stage.groups.labels
    reweighted = versions[0].group
    title = (
        f"The counterfactual is {labels[reweighted]},\nwith the covariates where "
        f"{labels[1 - reweighted]}"
    )
    ax = plots.canvas(ax, title, outcomes[0].name, "Density")
    for weights, label, colour, style in zip(
        weights_by_curve, (*labels, "counterfactual"), plots.COLOURS, plots.LINES
    ):
        shares, _ = np.histogram(y, edges, weights=weights / weights.sum())
        ax.plot(grid, kernels @ shares, color=colour, linestyle=style, label=label)
    plots.legend(ax)
    return ax


def _weights_of_curves(counterfactual: Counterfactual) -> list[Array]:
    """Return the weights of the first group, the second group and the counterfactual."""
    stage = counterfactual.stage
    by_group = [stage.sample.weights * (stage.kept & mask) for mask in stage.groups.masks]
    return [*by_group, counterfactual.weights().values]
