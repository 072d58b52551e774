"""The likelihoods that the GLM solver climbs, as functions of the linear index."""

from typing import Any

import numpy as np
from scipy import special

from svycausal.errors import SvyCausalError, choose
from svycausal.numerics.arrays import Array


class Family:
    """Gaussian with the identity link. The other families override it."""

    distribution, link = "gaussian", "identity"
    binary = False
    linear = True
    canonical = True  # the score is the residual, and the curvature does not depend on y
    exact_curvature = True

    @property
    def name(self) -> str:
        return f"{self.distribution} ({self.link} link)"

    def mean(self, index: Array) -> Array:
        return index

    def slope(self, index: Array) -> Array:
        """d mean / d index."""
        return np.ones_like(index)

    def score(self, y: Array, index: Array) -> Array:
        """d log-likelihood / d index."""
        return y - self.mean(index)

    def information(self, index: Array) -> Array:
        """The expected value of `curvature`."""
        return self.slope(index)

    def curvature(self, y: Array, index: Array) -> Array:
        """-d score / d index."""
        return self.information(index)

    def loss(self, y: Array, index: Array) -> Array:
        """Minus the log-likelihood, up to a constant."""
        return (y - index) ** 2 / 2

    def start(self, y: Array, centre: float) -> Array:
        return np.zeros_like(y)

    def tolerance_unit(self, index: Array) -> float:
        return 1.0

    def check(self, y: Array, label: str) -> None:
        """Refuse an outcome that the family cannot model."""


class Logit(Family):
    distribution, link = "binomial", "logit"
    binary = True
    linear = False

    def mean(self, index: Array) -> Array:
        with np.errstate(over="ignore"):  # faster than SciPy's expit, and as exact
            return 1 / (1 + np.exp(-index))

    def slope(self, index: Array) -> Array:
        odds = np.exp(-np.abs(index))
        return odds / (1 + odds) ** 2

    def loss(self, y: Array, index: Array) -> Array:
        return np.maximum(index, 0) + np.log1p(np.exp(-np.abs(index))) - y * index

    def start(self, y: Array, centre: float) -> Array:
        return np.full_like(y, special.logit(np.clip(centre, 0.1, 0.9)))


class Probit(Logit):
    link = "probit"
    canonical = False

    def mean(self, index: Array) -> Array:
        return special.ndtr(index)

    def slope(self, index: Array) -> Array:
        return np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)

    def score(self, y: Array, index: Array) -> Array:
        return y * _mills(index) - (1 - y) * _mills(-index)

    def information(self, index: Array) -> Array:
        return _mills(index) * _mills(-index)

    def curvature(self, y: Array, index: Array) -> Array:
        up, down = _mills(index), _mills(-index)
        return y * up * (up + index) + (1 - y) * down * (down - index)

    def loss(self, y: Array, index: Array) -> Array:
        return -y * special.log_ndtr(index) - (1 - y) * special.log_ndtr(-index)

    def start(self, y: Array, centre: float) -> Array:
        return np.full_like(y, special.ndtri(np.clip(centre, 0.1, 0.9)))


def _mills(index: Array) -> Array:
    """Normal density over distribution function, accurate in both tails."""
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


class Poisson(Family):
    distribution, link = "poisson", "log"
    linear = False

    def mean(self, index: Array) -> Array:
        return np.exp(np.minimum(index, 300))

    def slope(self, index: Array) -> Array:
        return self.mean(index)

    def loss(self, y: Array, index: Array) -> Array:
        return self.mean(index) - y * index

    def start(self, y: Array, centre: float) -> Array:
        return np.log((y + centre) / 2)

    def check(self, y: Array, label: str) -> None:
        if y.min() < 0 or y.max() == 0:
            raise SvyCausalError(
                f"A poisson outcome cannot be negative or all zero, but {label} runs from "
                f"{y.min():g} to {y.max():g}. Recode it, or use family='gaussian'."
            )


class StatsmodelsFamily(Family):
    """Any statsmodels family, fitted by Fisher scoring."""

    linear = canonical = exact_curvature = False

    def __init__(self, family: Any) -> None:
        self.family = family
        self.distribution, self.link = (type(x).__name__.lower() for x in (family, family.link))
        self.binary = type(family).__name__ == "Binomial"

    def mean(self, index: Array) -> Array:
        return self.family.link.inverse(index)

    def slope(self, index: Array) -> Array:
        return self.family.link.inverse_deriv(index)

    def score(self, y: Array, index: Array) -> Array:
        mean = self.mean(index)
        return (y - mean) * self.slope(index) / self.family.variance(mean)

    def information(self, index: Array) -> Array:
        return self.slope(index) ** 2 / self.family.variance(self.mean(index))

    def loss(self, y: Array, index: Array) -> Array:
        mean = self.mean(index)
        with np.errstate(all="ignore"):
            losses = self.family.resid_dev(y, mean) ** 2 / 2
        return np.where(self.binary & (mean > 1), np.nan, losses)

    def start(self, y: Array, centre: float) -> Array:
        return self.family.link(np.full_like(y, centre))

    def tolerance_unit(self, index: Array) -> float:
        return max(float(np.abs(index).max()), 1.0 if self.binary else 0.0)

    def check(self, y: Array, label: str) -> None:
        least = {"gamma": 1e-300, "inversegaussian": 1e-300, "gaussian": -np.inf}
        in_range = y.min() >= least.get(self.distribution, 0)
        if not in_range or not np.isfinite(self.loss(y, self.start(y, y.mean()))).all():
            raise SvyCausalError(
                f"{label} runs from {y.min():g} to {y.max():g}, outside the range of the family "
                f"{self.name}. Subset the design, or choose another family."
            )


GAUSSIAN, LOGIT, PROBIT = Family(), Logit(), Probit()
_LINKS: dict[str, dict[str, Family]] = {
    "gaussian": {"identity": GAUSSIAN},
    "binomial": {"logit": LOGIT, "probit": PROBIT},
    "poisson": {"log": Poisson()},
}


def binary_family(link: Any) -> Family:
    return resolve_family("binomial", link)


def resolve_family(family: Any, link: str | None = None) -> Family:
    if isinstance(family, type):
        family = family()
    if hasattr(family, "link") and hasattr(family, "variance"):
        if link is not None:
            raise SvyCausalError("Give a statsmodels family its link directly, not through link=.")
        return StatsmodelsFamily(family)
    # Design-based standard errors ignore the dispersion, so R's quasi families are the same.
    name = choose("family", family, [*_LINKS, "quasibinomial", "quasipoisson"])
    links = _LINKS[name.removeprefix("quasi")]
    return links[next(iter(links)) if link is None else choose("link", link, list(links))]
