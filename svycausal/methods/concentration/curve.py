"""The concentration curve: the share of the outcome that the lowest-ranked have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from svycausal.analysis.estimator import MAIN, Fitted, Labelled
from svycausal.analysis.infer import infer_and_pool
from svycausal.display import plots
from svycausal.inference.inference import Row
from svycausal.methods.concentration.estimator import ConcentrationDetails
from svycausal.numerics.estimate import total, totals_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BINS = 100
POINTS = np.arange(BINS + 1) / BINS


def curve_of(details: ConcentrationDetails, is_relative: bool) -> Fitted:
    """Estimate the outcome's mean over the lowest share p, times p, at each of the `POINTS`.

    Rows are put in narrow bins of rank, each centred on a point, and the curve is straight within
    a bin as it is within a tie. With `is_relative`, it is divided by the outcome's mean.
    """
    weights = details.sample.weights
    bins = np.unique(np.rint(details.ranks.midranks * BINS), return_inverse=True)[1]
    count = bins.max() + 1
    shares = totals_by(bins, count, weights) / total(weights)
    amounts = totals_by(bins, count, weights * details.outcome.values) / total(weights)
    own = np.searchsorted(np.cumsum(shares.value), POINTS).clip(max=count - 1)
    below = (np.arange(count)[:, None] < own) * 1.0
    curve = amounts @ below + (POINTS - shares @ below) * (amounts / shares)[own]
    if is_relative:
        curve = curve / amounts.sum()
    rows = [Row(f"{point:g}", tested=False) for point in POINTS]
    labelled = Labelled(rows, curve, has_structural_zeros=True)
    return Fitted(sample=details.sample, estimates={MAIN: labelled})


def plot_curves(
    by_subgroup: Mapping[str, Sequence[ConcentrationDetails]], level: float, ax: Axes | None
) -> Axes:
    """Draw each subgroup's curve, pooled over the imputations, with the line of equality."""
    everywhere = [details for versions in by_subgroup.values() for details in versions]
    first = everywhere[0]
    has_shares = all(each.outcome.range[0] >= 0 < each.outcome.range[1] for each in everywhere)
    is_relative = has_shares and first.options.kind != "generalized"
    name = first.outcome.name
    ax = plots.canvas(
        ax,
        f"Concentration curve, with {100 * level:g}% intervals",
        f"Share of the population, ranked by {first.options.rank.label}",
        f"Cumulative share of {name}" if is_relative else f"Cumulative amount of {name} per head",
    )
    for k, (label, versions) in enumerate(by_subgroup.items()):
        fits = [curve_of(details, is_relative) for details in versions]
        frame = infer_and_pool(fits, quietly=True).tidy(level)
        if not k or not is_relative:
            ax.plot([0, 1], [0, frame["estimate"].iloc[-1]], color=plots.GREY, linewidth=0.8)
        plots.draw_band(ax, POINTS, frame, k, label or None)
    ax.set_xlim(0, 1)
    if len(by_subgroup) > 1:
        plots.legend(ax)
    return ax
