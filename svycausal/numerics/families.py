"""The likelihoods that the GLM solver climbs, as functions of the linear index."""

from typing import Any

import numpy as np
from scipy import special

from svycausal.errors import SvyCausalError, choose
from svycausal.numerics.arrays import Array


class Family:
    """The Gaussian family with the identity link. The other families override it."""

    distribution = "gaussian"
    link = "identity"
    binary = False
    linear = True
    canonical = True  # the score is the residual, and the curvature does not depend on y
    exact_curvature = True  # `curvature` is the score's true derivative, not its expectation

    @property
    def name(self) -> str:
        return f"{self.distribution} ({self.link} link)"

    def mean(self, index: Array) -> Array:
        """Return the outcome's mean at this index: the inverse of the link."""
        return index

    def slope(self, index: Array) -> Array:
        """Return d mean / d index."""
        return np.ones_like(index)

    def second_derivative(self, index: Array) -> Array:
        """Return d slope / d index, by central differences."""
        step = 1e-5 * self._index_scale(index)
        return (self.slope(index + step) - self.slope(index - step)) / (2 * step)

    def _index_scale(self, index: Array) -> Array | float:
        """Return the size of the index, which sets the step of a numerical derivative."""
        return 1.0

    def predicts_exactly(self, y: Array, index: Array, centre: float, tolerance: float) -> Array:
        """Mark the rows at an end of the outcome's range whose mean has all but reached it.

        `tolerance` is a share of the way there from `centre`, the outcome's mean.
        """
        at_an_end = (y == 0) | ((y == 1) & self.binary)
        return at_an_end & (np.abs(y - self.mean(index)) <= tolerance * np.abs(y - centre))

    def is_reached(self, y: Array) -> Array:
        """Mark the outcomes at an end of the range that a finite index reaches."""
        reaches_zero = self.distribution != "gaussian" and self.link in ("identity", "sqrt")
        reaches_one = self.binary and (reaches_zero or self.link == "log")
        return ((y == 0) & reaches_zero) | ((y == 1) & reaches_one)

    def mean_and_slope(self, index: Array) -> tuple[Array, Array]:
        """Return the mean and the slope quickly, for sums over many values.

        It may overwrite `index`, and round a tiny slope to zero.
        """
        return self.mean(index), self.slope(index)

    def score(self, y: Array, index: Array) -> Array:
        """Return d log-likelihood / d index."""
        return y - self.mean(index)

    def information(self, index: Array) -> Array:
        """Return the expected value of `curvature`."""
        return self.slope(index)

    def curvature(self, y: Array, index: Array) -> Array:
        """Return -d score / d index."""
        return self.information(index)

    def observed_information(self, y: Array, index: Array) -> Array:
        """Return the exact -d score / d index, which the solver's `curvature` may approximate."""
        return self.curvature(y, index)

    def variance(self, mean: Array) -> Array:
        """Return the outcome's variance at this mean, up to the dispersion."""
        return np.ones_like(mean)

    def deviance(self, y: Array, index: Array) -> Array:
        """Return twice each row's loss beyond that of a perfect fit."""
        return 2 * self.loss(y, index)

    def loss(self, y: Array, index: Array) -> Array:
        """Return minus each row's log-likelihood, up to a constant."""
        return (y - index) ** 2 / 2

    def start(self, y: Array, centre: float) -> Array:
        """Return a first guess at each row's index. `centre` is the outcome's mean."""
        return np.zeros_like(y)

    def tolerance_unit(self, index: Array) -> float:
        """Return the unit of the index in which the solver measures its steps."""
        return 1.0

    def check(self, y: Array, label: str) -> None:
        """Refuse an outcome that the family cannot model."""


class Logit(Family):
    distribution = "binomial"
    link = "logit"
    binary = True
    linear = False

    def mean(self, index: Array) -> Array:
        with np.errstate(over="ignore"):  # faster than SciPy's expit, and as exact
            return 1 / (1 + np.exp(-index))

    def slope(self, index: Array) -> Array:
        odds = np.exp(-np.abs(index))
        return odds / (1 + odds) ** 2

    def mean_and_slope(self, index: Array) -> tuple[Array, Array]:
        """Compute p = 1 / (1 + exp(-index)) in the memory of `index`, and the slope p (1 - p)."""
        with np.errstate(over="ignore"):
            mean = np.exp(np.negative(index, out=index), out=index)
        mean += 1
        np.reciprocal(mean, out=mean)
        slope = 1 - mean
        slope *= mean
        return mean, slope

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def deviance(self, y: Array, index: Array) -> Array:
        return 2 * (self.loss(y, index) - special.entr(y) - special.entr(1 - y))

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

    mean_and_slope = Family.mean_and_slope

    def score(self, y: Array, index: Array) -> Array:
        if _is_zero_or_one(y):  # then each row needs one ratio, and those are slow
            signs = 2 * y - 1
            return signs * inverse_mills(signs * index)
        return y * inverse_mills(index) - (1 - y) * inverse_mills(-index)

    def information(self, index: Array) -> Array:
        return inverse_mills(index) * inverse_mills(-index)

    def curvature(self, y: Array, index: Array) -> Array:
        if _is_zero_or_one(y):
            signed = (2 * y - 1) * index
            mills = inverse_mills(signed)
            return mills * (mills + signed)
        mills_one = inverse_mills(index)
        mills_zero = inverse_mills(-index)
        return y * mills_one * (mills_one + index) + (1 - y) * mills_zero * (mills_zero - index)

    def loss(self, y: Array, index: Array) -> Array:
        return -y * special.log_ndtr(index) - (1 - y) * special.log_ndtr(-index)

    def start(self, y: Array, centre: float) -> Array:
        return np.full_like(y, special.ndtri(np.clip(centre, 0.1, 0.9)))


def _is_zero_or_one(y: Array) -> bool:
    return not (y * (1 - y)).any()


def inverse_mills(index: Array) -> Array:
    """Return the normal density over the distribution function, accurately in both tails."""
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


class Poisson(Family):
    distribution = "poisson"
    link = "log"
    linear = False

    def mean(self, index: Array) -> Array:
        return np.exp(np.minimum(index, 300))

    def slope(self, index: Array) -> Array:
        return self.mean(index)

    def variance(self, mean: Array) -> Array:
        return mean

    def deviance(self, y: Array, index: Array) -> Array:
        return 2 * (self.loss(y, index) - y - special.entr(y))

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

    linear = False
    canonical = False
    exact_curvature = False

    def __init__(self, family: Any) -> None:
        self.family = family
        self.distribution = type(family).__name__.lower()
        self.link = type(family.link).__name__.lower()
        self.binary = type(family).__name__ == "Binomial"

    def mean(self, index: Array) -> Array:
        return self.family.link.inverse(index)

    def slope(self, index: Array) -> Array:
        return self.family.link.inverse_deriv(index)

    def _index_scale(self, index: Array) -> Array | float:
        # Under a power link, the index has the outcome's units.
        return np.abs(index) + 1e-300 if hasattr(self.family.link, "power") else 1.0

    def score(self, y: Array, index: Array) -> Array:
        mean = self.mean(index)
        return (y - mean) * self.slope(index) / self.family.variance(mean)

    def information(self, index: Array) -> Array:
        return self.slope(index) ** 2 / self.family.variance(self.mean(index))

    def loss(self, y: Array, index: Array) -> Array:
        with np.errstate(all="ignore"):
            mean = self.mean(index)
            losses = self.family.resid_dev(y, mean) ** 2 / 2
        impossible = (self.binary & (mean > 1)) | ((self.distribution != "gaussian") & (mean < 0))
        return np.where(impossible, np.nan, losses)

    def variance(self, mean: Array) -> Array:
        return self.family.variance(mean)

    def start(self, y: Array, centre: float) -> Array:
        return self.family.link(np.full_like(y, centre))

    def tolerance_unit(self, index: Array) -> float:
        largest = float(np.abs(index).max())
        # A probability has no units, and a separated row's index may be vast.
        return min(max(largest, 1.0), 10.0) if self.binary else largest

    def check(self, y: Array, label: str) -> None:
        least_outcome = {
            "gamma": 1e-300,
            "inversegaussian": 1e-300,
            "inverse_gaussian": 1e-300,
            "gaussian": -np.inf,
        }
        in_range = y.min() >= least_outcome.get(self.distribution, 0)
        if not in_range or not np.isfinite(self.loss(y, self.start(y, y.mean()))).all():
            raise SvyCausalError(
                f"{label} runs from {y.min():g} to {y.max():g}, outside the range of the family "
                f"{self.name}. Subset the design, or choose another family."
            )


class NamedFamily(StatsmodelsFamily):
    """A family and link that statsmodels supplies, with the exact derivative of its score."""

    def __init__(self, distribution: str, link: str) -> None:
        from statsmodels.genmod import families

        family_class = getattr(families, distribution.title().replace("_", ""))
        link_class = getattr(families.links, _LINK_CLASSES[link])
        super().__init__(family_class(link_class(), check_link=False))
        self.distribution = distribution
        self.link = link

    def observed_information(self, y: Array, index: Array) -> Array:
        # Under a power link the index has the outcome's units, so the step has no fixed part.
        least_scale = 0 if self.link in _POWER_LINKS else 1
        step = 1e-6 * (np.abs(index) + least_scale)
        return (self.score(y, index - step) - self.score(y, index + step)) / (2 * step + 1e-300)


GAUSSIAN = Family()
LOGIT = Logit()
PROBIT = Probit()
_BUILT_IN = {
    (family.distribution, family.link): family for family in (GAUSSIAN, LOGIT, PROBIT, Poisson())
}
_POWER_LINKS = {
    "identity": "Identity",
    "inverse": "InversePower",
    "inverse_squared": "InverseSquared",
    "sqrt": "Sqrt",
}
_LINK_CLASSES = {
    **_POWER_LINKS,
    "log": "Log",
    "cloglog": "CLogLog",
    "loglog": "LogLog",
    "cauchit": "Cauchy",
}
_LINKS = {  # the first is R's default
    "gaussian": ("identity", "log", "inverse", "sqrt"),
    "binomial": ("logit", "probit", "log", "identity", "cloglog", "loglog", "cauchit"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("inverse", "log", "identity", "sqrt"),
    "inverse_gaussian": ("inverse_squared", "inverse", "log", "identity"),
}
R_NAMES = {"inverse.gaussian": "inverse_gaussian", "1/mu^2": "inverse_squared"}


def binary_family(link: Any) -> Family:
    """Return the logit or probit family that the user's link= names. None means the logit."""
    return _BUILT_IN[
        "binomial", choose("link", "logit" if link is None else link, ("logit", "probit"))
    ]


FAMILY_NAMES = (*_LINKS, "quasibinomial", "quasipoisson")


def resolve_family(family: Any, link: str | None = None) -> Family:
    """Return the family that the user names, or wrap one from statsmodels."""
    if isinstance(family, type):
        family = family()
    if hasattr(family, "link") and hasattr(family, "variance"):
        if link is not None:
            raise SvyCausalError("Give a statsmodels family its link directly, not through link=.")
        return StatsmodelsFamily(family)
    if isinstance(family, str):
        family = R_NAMES.get(family, family)
    if isinstance(link, str):
        link = R_NAMES.get(link, link)
    # Design-based standard errors ignore the dispersion, so R's quasi families are the same.
    name = choose("family", family, FAMILY_NAMES)
    distribution = name.removeprefix("quasi")
    links = _LINKS[distribution]
    link = links[0] if link is None else choose("link", link, links)
    return _BUILT_IN.get((distribution, link)) or NamedFamily(distribution, link)
