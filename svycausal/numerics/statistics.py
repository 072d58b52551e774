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


def _mean(y: Array, p: Array) -> Array:
    return y + 0 * p


def _variance(y: Array, p: Array) -> Array:
    return (y - p @ y) ** 2


def _sd(y: Array, p: Array) -> Array:
    sd = np.sqrt(p @ (squares := _variance(y, p)))
    return (sd + squares / sd) / 2


def _gini(y: Array, p: Array) -> Array:
    """G = D / (2 m), for the mean m and the mean D of A(y) = E|y - Y|."""
    centre = p @ y
    distances = y * (2 * np.cumsum(p) - 1) + centre - 2 * np.cumsum(p * y)
    gini = p @ distances / (2 * centre)
    return (distances - gini * y) / centre


def _below(line: float, y: Array, p: Array) -> Array:
    return (y < line) + 0 * p


_SMOOTH: dict[str, Rif] = {"mean": _mean, "variance": _variance, "sd": _sd, "gini": _gini}


@dataclass(frozen=True)
class DistributionalStatistic:
    """Either a smooth `rif`, or a quantile less any second one, at these `shares`."""

    name: str
    rif: Rif | None = None
    shares: tuple[float, ...] = ()

    @classmethod
    def named(cls, name: object) -> DistributionalStatistic:
        text = re.sub(r"\s", "", str(name).lower())
        if text in _SMOOTH:
            return cls(text, _SMOOTH[text])
        if line := re.fullmatch(r"below\(?(-?\d*\.?\d+(?:e[-+]?\d+)?)\)?", text):
            return cls(f"below({line[1]})", partial(_below, float(line[1])))
        found = re.fullmatch(rf"{_PERCENTILE}(?:-{_PERCENTILE})?", text.replace("median", "p50"))
        shares = tuple(float(each) / 100 for each in found.groups() if each) if found else ()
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
    names = list(given) if isinstance(given, list | tuple) and given else [given]
    if len(names) > MAX_STATISTICS:
        raise SvyCausalError(f"statistics= is over the limit of {MAX_STATISTICS}.")
    return tuple({each.name: each for each in map(DistributionalStatistic.named, names)}.values())


def rif_slopes(rif: Rif, y: Array, p: Array, direction: Array) -> Array:
    """How each value's weight moves `direction @ RIF`, through the distribution.

    Second derivatives are symmetric, so this equals the change in that value's RIF as the weights
    move in the direction. An imaginary step gives that derivative without rounding error.
    """
    step = 1e-30 / (np.abs(direction).max() or 1)
    moved = p + 1j * step * direction
    return rif(y, moved / moved.sum()).imag / step


def silverman(distribution: Distribution, size: float) -> float:
    """The bandwidth of a Gaussian kernel, for this effective sample size."""
    y, p = distribution.values, np.diff(distribution.shares, prepend=0)
    sd = float(np.sqrt(p @ _variance(y, p)))
    low, high = distribution.quantile(np.array([0.25, 0.75]))
    return 0.9 * min(sd, (high - low) / 1.349 or sd) * size**-0.2


def gaussian_kernel(distances: Array, width: float) -> Array:
    return np.exp(-((distances / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
