"""Balance on the covariates' squares and products, which shows a wrong score model.

A fitted score balances its own terms whether or not the model is right. Only a right one also
balances the terms that it leaves out.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from svycausal.design.sample import Sample
from svycausal.effects.balance.table import BADLY_BALANCED
from svycausal.errors import SvyCausalError
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import Name, Variable, column_variable, spelt
from svycausal.formula.values import Basis, Factor, has_levels, take
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.influence import Influence

MOST_COLUMNS = 50  # so at most 1,275 squares and products
SCREENED_ROWS = 1000  # of each group
MOST_TERMS = 4  # that are measured on every row, and named
MOST_CONSIDERED = 30  # of which some may prove to be in the model, or levels of one term
SPANNED = 0.01  # the share of a product's variance that a model which has it may leave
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
    has_square: bool = False  # a dummy is its own square

    def at(self, rows: Array | slice) -> Array:
        """Return the feature's values on these rows, as numbers."""
        value = take(self.value, rows)
        if isinstance(value, Factor):
            return (value.codes == self.level).astype(float)
        return np.asarray(value)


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
    is_candidate = _candidate_pairs(features)
    differences = _screened_differences(features, screens) * is_candidate
    false_alarm_rate = FALSE_ALARMS / max(int(is_candidate.sum()), 1)  # for each, by Bonferroni
    screened_rows = np.concatenate([screen.rows for screen in screens])
    by_term: dict[str, Imbalance | None] = {}
    for position in np.argsort(-differences, axis=None, kind="stable")[:MOST_CONSIDERED]:
        j, k = np.unravel_index(position, differences.shape)
        if differences[j, k] < WORTH_MEASURING or len(by_term) == MOST_TERMS:
            break
        left, right = features[j], features[k]
        term = _term(left, right)
        if term not in by_term and not _is_in_model(sample, left, right, screened_rows):
            by_term[term] = _measured_imbalance(
                sample, final, focal_group, left, right, false_alarm_rate
            )
    imbalances = [imbalance for imbalance in by_term.values() if imbalance is not None]
    return sorted(imbalances, key=lambda imbalance: -imbalance.smd)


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
    step = max(len(sample) // (2 * SCREENED_ROWS), 1)
    spaced_rows = np.arange(len(sample))[::step]
    is_first = sample.groups.first[spaced_rows]
    centred_group = is_first - is_first.mean()

    def priority(feature: Feature) -> tuple[bool, float]:
        """Sort numbers before levels, and then by the strength of correlation with the group."""
        values = feature.at(spaced_rows)
        association = abs(centred_group @ values) / (values.std() or np.inf)
        return isinstance(feature.value, Factor), -association

    chosen = set(sorted(features, key=priority)[:MOST_COLUMNS])
    return [feature for feature in features if feature in chosen]


def _all_features(sample: Sample, rows: Array) -> Iterator[Feature]:
    """Yield each numeric covariate, and each level of a factor that is common among the `rows`.

    Several variables made from the same columns give one feature: the plain column if it is
    listed, or else a number rather than a step.
    """

    def preference(variable: Variable) -> tuple[bool, bool]:
        value = sample.values[variable]
        is_step = has_levels(take(value, rows))
        return not isinstance(variable.node, Name), is_step

    seen = set()
    for variable in sorted(sample.formula.covariates.variables, key=preference):
        value = sample.values[variable]
        columns = tuple(variable.columns)
        if columns in seen:
            continue
        seen.add(columns)
        if isinstance(value, Factor):
            shares = np.bincount(value.codes[rows], minlength=len(value.levels)) / len(rows)
            levels = np.flatnonzero(shares >= RAREST_LEVEL)
            if len(shares) == 2:  # either dummy gives the other
                levels = levels[:1]
            yield from (Feature(variable, value, int(level)) for level in levels)
        elif not isinstance(value, Basis):
            yield Feature(variable, value, has_square=not has_levels(value[rows]))
        elif len(columns) == 1:
            column = column_variable(columns[0])
            numbers = Evaluator(sample.survey.data, sample.rows)(column)
            if isinstance(numbers, np.ndarray) and np.isfinite(numbers).all():
                yield Feature(column, numbers, has_square=True)


def _candidate_pairs(features: Sequence[Feature]) -> Array:
    """Return a mask of the squares, on the diagonal, and of the products to check, above it."""
    column_sets = [frozenset(feature.variable.columns) for feature in features]
    are_distinct = [[left.isdisjoint(right) for right in column_sets] for left in column_sets]
    squares = np.diag([feature.has_square for feature in features])
    return np.triu(are_distinct, 1) | squares


def _is_in_model(sample: Sample, left: Feature, right: Feature, rows: Array) -> bool:
    """Return whether the score model's columns already give this product, as a spline would."""
    left_values, right_values = left.at(rows), right.at(rows)
    product = (left_values - left_values.mean()) * (right_values - right_values.mean())
    matrix = sample.model(sample.formula.covariates).matrix.take(rows)
    residuals = fit_glm(matrix, product, np.ones(len(rows))).residuals
    return bool(residuals.var() <= SPANNED * product.var())


def _screened_differences(features: Sequence[Feature], screens: Sequence[_Screen]) -> Array:
    """Return each product's range over the groups' means, in its pooled SD.

    A square scores no less than its variance ratio warrants, since heavy tails hide in an SD.
    """
    columns = [np.array([feature.at(screen.rows) for feature in features]) for screen in screens]
    centres = np.mean([x @ screen.shares for x, screen in zip(columns, screens)], axis=0)
    means = []  # of every product, in each group
    variances = []
    for x, screen in zip(columns, screens):
        centred = x - centres[:, None]
        squares = centred**2
        group_means = (centred * screen.shares) @ centred.T
        means.append(group_means)
        variances.append((squares * screen.shares) @ squares.T - group_means**2)
    sd = np.sqrt(np.maximum(np.mean(variances, axis=0), 0))
    differences = np.divide(np.ptp(means, axis=0), sd, out=np.zeros(sd.shape), where=sd > 0)
    mean_squares = np.array([np.diag(group_means) for group_means in means])
    is_uneven = mean_squares.max(axis=0) > 0.85 * LARGE_VARIANCE_RATIO * mean_squares.min(axis=0)
    np.fill_diagonal(differences, np.maximum(np.diag(differences), BADLY_BALANCED * is_uneven))
    return differences


def _term(left: Feature, right: Feature) -> str:
    """Return the square or the product as a formula spells it."""
    if left is right:
        return f"I({spelt(left.variable)}^2)"
    return f"{spelt(left.variable)}:{spelt(right.variable)}"


def _measured_imbalance(
    sample: Sample,
    final: Array,
    focal_group: int | None,
    left: Feature,
    right: Feature,
    false_alarm_rate: float,
) -> Imbalance | None:
    """Return the product's imbalance, if it is large and beyond chance at that rate."""
    shares_by_group = [final * mask / (final @ mask) for mask in sample.groups.masks]
    pooled_shares = np.mean(shares_by_group, axis=0)

    def centred(feature: Feature) -> Array:
        values = feature.at(slice(None))
        return values - pooled_shares @ values

    centred_left = centred(left)
    product = centred_left * centred(right)
    means = np.array([shares @ product for shares in shares_by_group])
    highest, lowest = means.argmax(), means.argmin()
    difference = means[highest] - means[lowest]
    variances_before = [_variance(product, sample.weights * mask) for mask in sample.groups.masks]
    if focal_group is None or variances_before[focal_group] == 0:
        unit_variance = float(np.mean(variances_before))
    else:
        unit_variance = variances_before[focal_group]
    smd = difference / np.sqrt(unit_variance) if unit_variance > 0 else np.inf
    variance_ratio = None
    if left is right:
        variances = [_variance(centred_left, shares) for shares in shares_by_group]
        variance_ratio = max(variances) / min(variances) if min(variances) > 0 else np.inf
    imbalance = Imbalance(_term(left, right), product, float(smd), variance_ratio)
    if not (smd > BADLY_BALANCED or imbalance.has_large_variance_ratio):
        return None
    influence = shares_by_group[highest] * (product - means[highest])
    influence -= shares_by_group[lowest] * (product - means[lowest])
    return imbalance if _is_beyond_chance(sample, difference, influence, false_alarm_rate) else None


def _is_beyond_chance(
    sample: Sample, difference: float, influence: Array, false_alarm_rate: float
) -> bool:
    """Return whether a difference is significant both for independent rows and under the design.

    The design matters where whole clusters share a group or a covariate. With few PSUs its
    standard error can be far too small by chance, which the first test guards against.
    """
    if not difference > -special.ndtri(false_alarm_rate / 2) * np.linalg.norm(influence):
        return False
    df = sample.survey.degrees_of_freedom(sample.rows)
    try:
        variance = sample.covariance(
            Estimate(np.array([difference]), Influence.from_array(influence))
        )
    except SvyCausalError:  # a lonely PSU, which a design stage without an outcome may have
        return True
    critical = -special.stdtrit(max(df, 1), false_alarm_rate / 2)
    return bool(difference > critical * np.sqrt(variance.item()))


def _variance(values: Array, weights: Array) -> float:
    return float(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights))
