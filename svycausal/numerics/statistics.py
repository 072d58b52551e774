"""Statistics of a distribution, with their recentred influence functions (RIFs).

A RIF is the statistic plus its influence function, so its mean is the statistic. Each is worked
out on the distinct values y, in order, with their shares p of the weight.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from svycausal.errors import SvyCausalError, spelling_hint
from svycausal.numerics.arrays import Array
from svycausal.numerics.quantiles import Distribution

Rif = Callable[[Array, Array], Array]

MAX_STATISTICS = 100
_PERCENTILE = r"p(\d+(?:\.\d+)?)"


def _mean_rif(y: Array, p: Array) -> Array:
    """Return y. Adding 0 * p gives it the type of p, which is complex in `rif_slopes`."""
    return y + 0 * p


def _variance_rif(y: Array, p: Array) -> Array:
    return (y - p @ y) ** 2


def _sd_rif(y: Array, p: Array) -> Array:
    squares = _variance_rif(y, p)
    sd = np.sqrt(p @ squares)
    return (sd + squares / sd) / 2


def _gini_rif(y: Array, p: Array) -> Array:
    """Return the RIF of G = D / (2 m), for the mean m and the mean D of A(y) = E|y - Y|."""
    centre = p @ y
    distances = y * (2 * np.cumsum(p) - 1) + centre - 2 * np.cumsum(p * y)
    gini = p @ distances / (2 * centre)
    return (distances - gini * y) / centre


def _share_below_rif(line: float, y: Array, p: Array) -> Array:
    """Return 1 below the line and 0 elsewhere, in the type of p."""
    return (y < line) + 0 * p


_SMOOTH: dict[str, Rif] = {
    "mean": _mean_rif,
    "variance": _variance_rif,
    "sd": _sd_rif,
    "gini": _gini_rif,
}


@dataclass(frozen=True)
class DistributionalStatistic:
    """A statistic: either a smooth `rif`, or a quantile less any second one, at these `shares`."""

    name: str
    rif: Rif | None = None
    shares: tuple[float, ...] = ()

    @classmethod
    def named(cls, name: object) -> DistributionalStatistic:
        """Read a name such as "gini", "p10", "p90-p10" or "below(15)"."""
        text = re.sub(r"\s", "", str(name).lower())
        if text in _SMOOTH:
            return cls(text, _SMOOTH[text])
        if line := re.fullmatch(r"below\(?(-?\d*\.?\d+(?:e[-+]?\d+)?)\)?", text):
            return cls(f"below({line[1]})", partial(_share_below_rif, float(line[1])))
        match = re.fullmatch(rf"{_PERCENTILE}(?:-{_PERCENTILE})?", text.replace("median", "p50"))
        percents = match.groups() if match else ()
        shares = tuple(float(percent) / 100 for percent in percents if percent)
        if (
            not shares
            or not all(0.001 <= share < 1 for share in shares)
            or len(set(shares)) < len(shares)
        ):
            raise SvyCausalError(
                f"statistics= has {name!r}. Write 'mean', 'variance', 'sd', 'gini', a percentile "
                "such as 'p10', a range such as 'p90-p10', or a share such as "
                f"'below(15)'.{spelling_hint(name, _SMOOTH, 4)}"
            )
        return cls(text, shares=shares)

    @property
    def is_spread(self) -> bool:
        return self.name in ("variance", "sd", "gini")


def checked_statistics(given: object) -> tuple[DistributionalStatistic, ...]:
    """Read one statistic's name or several, keeping each statistic once."""
    names = list(given) if isinstance(given, list | tuple) and given else [given]
    if len(names) > MAX_STATISTICS:
        raise SvyCausalError(f"statistics= is over the limit of {MAX_STATISTICS}.")
    statistics = [DistributionalStatistic.named(name) for name in names]
    return tuple({statistic.name: statistic for statistic in statistics}.values())


def rif_slopes(rif: Rif, y: Array, p: Array, direction: Array) -> Array:
    """Return how each value's weight moves `direction @ RIF`, through the distribution.

    Second derivatives are symmetric, so this equals the change in that value's RIF as the weights
    move in the direction. An imaginary step gives that derivative without rounding error.
    """
    step = 1e-30 / (np.abs(direction).max() or 1)
    moved = p + 1j * step * direction
    return rif(y, moved / moved.sum()).imag / step


def silverman(distribution: Distribution, size: float) -> float:
    """Return Silverman's bandwidth for a Gaussian kernel, 0.9 min(sd, IQR / 1.349) size^(-1/5).

    `size` is the effective sample size. Where the IQR is zero, the sd stands alone.
    """
    y = distribution.values
    p = np.diff(distribution.shares, prepend=0)
    sd = float(np.sqrt(p @ _variance_rif(y, p)))
    low, high = distribution.quantile(np.array([0.25, 0.75]))
    return 0.9 * min(sd, (high - low) / 1.349 or sd) * size**-0.2


def gaussian_kernel(distances: Array, width: float) -> Array:
    """Return the normal density of standard deviation `width` at these distances."""
    return np.exp(-((distances / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
