"""Balance on the covariates' squares and products, which shows a wrong score model.

A fitted score balances its own terms whether or not the model is right. Only a right one also
balances the terms that it leaves out.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from svycausal.design.sample import Sample
from svycausal.effects.balance.table import BADLY_BALANCED
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import Name, Variable, column_variable, spelt
from svycausal.formula.values import Basis, Factor, take
from svycausal.numerics.arrays import Array

MOST_COLUMNS = 50  # so at most 1,275 squares and products
SCREENED_ROWS = 1000  # of each group
MOST_TERMS = 4  # that are measured on every row, and named
RAREST_LEVEL = 0.03
WORTH_MEASURING = 0.18  # an |SMD| among the screened rows
LARGE_VARIANCE_RATIO = 2.0
FALSE_ALARMS = 0.02  # the share of samples in which chance alone may give one


@dataclass(frozen=True, eq=False)
class Feature:
    """A number, or the dummy of one `level` of a factor."""

    variable: Variable
    value: Array | Factor
    level: int = 0
    has_square: bool = False  # whether its square is a new term

    def at(self, rows: Array | slice) -> Array:
        value = take(self.value, rows)
        return (value.codes == self.level) * 1.0 if isinstance(value, Factor) else np.asarray(value)


@dataclass(frozen=True, eq=False)
class Imbalance:
    """A square or a product of centred covariates, with its `values` on every row."""

    term: str  # as a formula spells it
    values: Array
    smd: float
    variance_ratio: float | None  # the larger variance over the smaller, for a square

    @property
    def has_large_variance_ratio(self) -> bool:
        return self.variance_ratio is not None and self.variance_ratio > LARGE_VARIANCE_RATIO

    def __str__(self) -> str:
        if self.has_large_variance_ratio:
            return f"{self.term} {self.smd:.2f} (variance ratio {self.variance_ratio:.1f})"
        return f"{self.term} {self.smd:.2f}"


def unbalanced_products(sample: Sample, final: Array, focal_group: int | None) -> list[Imbalance]:
    """Return the worst squares and products whose imbalance is large, and beyond chance.

    All of them are screened on a few rows of each group, so the cost does not grow with the
    sample. The worst are then measured on every row.
    """
    screens = [_screen(final * members) for members in sample.groups.masks]
    features = _features(sample, screens)
    if not features:
        return []
    pairs = _new_pairs(sample, features)
    scores = _screened_differences(features, screens)
    critical = -special.ndtri(FALSE_ALARMS / 2 / max(int(pairs.sum()), 1))
    found: dict[str, Imbalance | None] = {}
    for position in np.argsort(-(scores * pairs), axis=None):
        j, k = np.unravel_index(position, scores.shape)
        if not pairs[j, k] or scores[j, k] < WORTH_MEASURING or len(found) == MOST_TERMS:
            break
        if (term := _term(features[j], features[k])) not in found:
            found[term] = _measured(sample, final, focal_group, features[j], features[k], critical)
    return sorted((each for each in found.values() if each is not None), key=lambda each: -each.smd)


@dataclass(frozen=True, eq=False)
class _Screen:
    """Some rows of one group, with their shares of its weight."""

    rows: Array
    shares: Array


def _screen(weights: Array) -> _Screen:
    """Take every row of a small group, or a systematic sample in proportion to the weights."""
    rows = np.flatnonzero(weights > 0)
    if len(rows) <= SCREENED_ROWS:
        return _Screen(rows, weights[rows] / weights[rows].sum())
    running = np.cumsum(weights[rows])
    points = (np.arange(SCREENED_ROWS) + 0.5) * running[-1] / SCREENED_ROWS
    drawn, counts = np.unique(np.searchsorted(running, points), return_counts=True)
    return _Screen(rows[drawn], counts / SCREENED_ROWS)


def _features(sample: Sample, screens: Sequence[_Screen]) -> list[Feature]:
    """Return the numbers and the common levels; of too many, those that the group depends on."""
    rows = np.concatenate([screen.rows for screen in screens])
    features = list(_all_features(sample, rows))
    if len(features) <= MOST_COLUMNS:
        return features
    some = np.arange(len(sample))[:: max(len(sample) // (2 * SCREENED_ROWS), 1)]
    first = sample.groups.first[some] - sample.groups.first[some].mean()

    def priority(feature: Feature) -> tuple[bool, float]:
        values = feature.at(some)
        return isinstance(feature.value, Factor), -abs(first @ values) / (values.std() or np.inf)

    chosen = set(sorted(features, key=priority)[:MOST_COLUMNS])
    return [feature for feature in features if feature in chosen]


def _all_features(sample: Sample, rows: Array) -> Iterator[Feature]:
    """A column that the model already bends, by a spline or a power, counts once."""
    variables = sample.formula.covariates.variables
    uses = Counter(tuple(variable.columns) for variable in variables)
    seen = set()
    for variable in sorted(variables, key=lambda each: not isinstance(each.node, Name)):
        value, columns = sample.values[variable], tuple(variable.columns)
        if columns in seen:
            continue
        seen.add(columns)
        if isinstance(value, Factor):
            shares = np.bincount(value.codes[rows], minlength=len(value.levels)) / len(rows)
            levels = np.flatnonzero(shares >= RAREST_LEVEL)[: 1 if len(shares) == 2 else None]
            yield from (Feature(variable, value, int(level)) for level in levels)
        elif not isinstance(value, Basis):
            is_dummy = np.isin(value[rows], (value[rows].min(), value[rows].max())).all()
            yield Feature(variable, value, has_square=uses[columns] == 1 and not is_dummy)
        elif len(columns) == 1:
            column = column_variable(columns[0])
            numbers = Evaluator(sample.survey.data, sample.rows)(column)
            if isinstance(numbers, np.ndarray) and np.isfinite(numbers).all():
                yield Feature(column, numbers)


def _new_pairs(sample: Sample, features: Sequence[Feature]) -> Array:
    """Return a mask, above the diagonal and on it, of the products that the model lacks."""
    variables = list(dict.fromkeys(feature.variable for feature in features))
    modelled = {
        frozenset(name for variable in term for name in variable.columns)
        for term in sample.formula.covariates.terms
        if len(term) > 1 or len(term[0].columns) > 1
    }
    names = [frozenset(variable.columns) for variable in variables]
    is_new = np.array([[a.isdisjoint(b) and a | b not in modelled for b in names] for a in names])
    owners = [variables.index(feature.variable) for feature in features]
    squares = np.diag([feature.has_square for feature in features])
    return np.triu(is_new[np.ix_(owners, owners)]) | squares


def _screened_differences(features: Sequence[Feature], screens: Sequence[_Screen]) -> Array:
    """Return each product's range over the groups' means, in its pooled SD.

    A square scores no less than its variance ratio warrants, since heavy tails hide in an SD.
    """
    columns = [np.array([feature.at(screen.rows) for feature in features]) for screen in screens]
    centres = np.mean([x @ screen.shares for x, screen in zip(columns, screens)], axis=0)
    means, variances = [], []
    for x, screen in zip(columns, screens):
        centred = x - centres[:, None]
        squares = centred**2
        means.append((centred * screen.shares) @ centred.T)
        variances.append((squares * screen.shares) @ squares.T - means[-1] ** 2)
    sd = np.sqrt(np.maximum(np.mean(variances, axis=0), 0))
    scores = np.divide(np.ptp(means, axis=0), sd, out=np.zeros(sd.shape), where=sd > 0)
    spreads = np.array([np.diag(each) for each in means])
    is_uneven = spreads.max(axis=0) > 0.85 * LARGE_VARIANCE_RATIO * spreads.min(axis=0)
    np.fill_diagonal(scores, np.maximum(np.diag(scores), BADLY_BALANCED * is_uneven))
    return scores


def _term(one: Feature, other: Feature) -> str:
    if one is other:
        return f"I({spelt(one.variable)}^2)"
    return f"{spelt(one.variable)}:{spelt(other.variable)}"


def _measured(
    sample: Sample,
    final: Array,
    focal_group: int | None,
    one: Feature,
    other: Feature,
    critical: float,
) -> Imbalance | None:
    """Return the product's imbalance, if it is large and over `critical` standard errors."""
    shares = [final * mask / (final @ mask) for mask in sample.groups.masks]
    everyone = np.mean(shares, axis=0)
    left, right = (x - everyone @ x for x in (one.at(slice(None)), other.at(slice(None))))
    values = left * right
    means = np.array([each @ values for each in shares])
    noise = np.array([each**2 @ (values - mean) ** 2 for each, mean in zip(shares, means)])
    high, low = means.argmax(), means.argmin()
    difference = means[high] - means[low]
    if not difference > critical * np.sqrt(noise[high] + noise[low]):
        return None
    before = [_variance(values, sample.weights * mask) for mask in sample.groups.masks]
    unit = np.mean(before) if focal_group is None else before[focal_group] or np.mean(before)
    ratio = None
    if one is other:
        spreads = [_variance(left, each) for each in shares]
        ratio = max(spreads) / min(spreads) if min(spreads) > 0 else np.inf
    smd = difference / np.sqrt(unit) if unit > 0 else np.inf
    imbalance = Imbalance(_term(one, other), values, float(smd), ratio)
    return imbalance if smd > BADLY_BALANCED or imbalance.has_large_variance_ratio else None


def _variance(values: Array, weights: Array) -> float:
    return float(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights))
