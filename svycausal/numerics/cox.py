"""Cox's weighted partial likelihood, with Efron's or Breslow's ties."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import independent_columns
from svycausal.numerics.survival import RiskSets, from_zero, running_sums

MAX_STEPS = 200
CONVERGED = 1e-9  # a step's largest change in any row's linear predictor
NEARLY = 1e-6  # from here, one step with the true Hessian is enough
STALLED = 1e-9  # a gain in the log-likelihood, for each unit of the events' weight
UNDETERMINED = 1e3  # how many times its variance at zero a coefficient's variance has grown
REUSE_RATE = 0.3
PILOT_ROWS_PER_COLUMN = 1500


@dataclass(frozen=True, eq=False)
class Events:
    """The rows that fail, each with its time's position and the mean weight that fails then.

    Efron takes k / d of the d tied events' risk off the denominator of the k-th: `fractions`.
    """

    slots: Array
    fractions: Array
    mean_weights: Array
    counts: Array  # at each time

    @classmethod
    def of(cls, sets: RiskSets, weights: Array, efron: bool) -> Events:
        counts = np.bincount(sets.leave[sets.event & (weights != 0)], minlength=len(sets) + 1)[1:]
        slots = np.repeat(np.arange(len(sets)), counts)
        places = np.arange(len(slots)) - (np.cumsum(counts) - counts)[slots]
        return cls(
            slots,
            efron * places / counts[slots],
            sets.failing(weights)[slots] / counts[slots],
            counts,
        )


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The partial likelihood at one value of the coefficients.

    Methods that take `g`, a multiplier for each time, describe the covariates x g(t).
    """

    matrix: ModelMatrix
    sets: RiskSets
    weights: Array
    events: Events
    linear_predictor: Array

    @cached_property
    def risks(self) -> Array:
        return np.exp(np.minimum(self.linear_predictor, 300))

    @cached_property
    def denominators(self) -> Array:
        sets, events, weighted = self.sets, self.events, self.weights * self.risks
        whole = sets.at_risk(weighted)[events.slots]
        return (
            whole - events.fractions * sets.failing(weighted)[events.slots]
            if self.has_ties
            else whole
        )

    @cached_property
    def has_ties(self) -> bool:
        return bool(self.events.fractions.any())

    @property
    def value(self) -> float:
        with np.errstate(all="ignore"):
            logs = self.events.mean_weights @ np.log(np.abs(self.denominators))
        return float((self.weights * self.sets.event) @ self.linear_predictor - logs)

    def _moment(self, fraction_power: int, denominator_power: int) -> Array:
        """At each time, the sum over its events of mean weight * fraction^a / denominator^b."""
        events = self.events
        terms = (
            events.mean_weights
            * events.fractions**fraction_power
            / self.denominators**denominator_power
        )
        return np.bincount(events.slots, terms, len(self.sets))

    def expected(self, g: Array | float = 1.0) -> Array:
        """Each row's risk times its cumulative baseline hazard."""
        hazards = self.sets.accumulated(g * self._moment(0, 1))
        return self.risks * (
            hazards - self.sets.at_event(g * self._moment(1, 1)) if self.has_ties else hazards
        )

    def residuals(self, g: Array | float = 1.0) -> Array:
        """The weighted martingale residuals, whose products with the columns are the score."""
        observed = self.sets.at_event(g) if isinstance(g, np.ndarray) else self.sets.event
        return self.weights * (observed - self.expected(g))

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """Of weight * risk * x at each time: over those at risk, and with ties over the events."""
        weighted = self.weights * self.risks
        at_risk = self.sets.at_risk(weighted, self.matrix)
        return at_risk, self.sets.failing(weighted, self.matrix) if self.has_ties else np.zeros(1)

    def _means(self, power: int, g: Array | float) -> Array:
        """At each time, the sum of mean weight * fraction^power / denominator * the mean of x."""
        at_risk, failing = self._sums
        sums = at_risk * (g * self._moment(power, 2))[:, None]
        return sums - failing * (g * self._moment(power + 1, 2))[:, None] if self.has_ties else sums

    def information(self, g: Array | float = 1.0) -> Array:
        """The sum over the events of the covariance of x among those at risk."""
        at_risk, failing = self._sums
        information = self.matrix.gram(self.weights * self.expected(g)) - at_risk.T @ self._means(
            0, g
        )
        return information + failing.T @ self._means(1, g) if self.has_ties else information

    def score(self, g: Array | float = 1.0) -> Estimate:
        """With the score residuals for its influence: the integral of (x - mean x) dM."""
        sets, (at_risk, failing), residuals = self.sets, self._sums, self.residuals(g)
        weighted, sizes = self.weights * self.risks, sets.failing(self.weights)
        running = running_sums(from_zero(self._means(0, g)))
        per_weight = g / np.where(sizes != 0, sizes, np.inf)
        centres = at_risk * (per_weight * self._moment(0, 1))[:, None]
        parts = [(weighted, sets.leave, running)]
        parts += [(-weighted, sets.enter, running)] * (not sets.all_enter_at_once)
        if self.has_ties:
            centres -= failing * (per_weight * self._moment(1, 1))[:, None]
            parts.append((-weighted * sets.event, sets.leave, from_zero(self._means(1, g))))
        parts.append((-self.weights * sets.event, sets.leave, from_zero(centres)))
        influence = Influence.of(residuals, self.matrix)
        for scores, codes, table in parts:
            influence += Influence.of(scores, ModelMatrix.lookup(codes, table))
        return Estimate(self.matrix.tdot(residuals), influence)


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxFit:
    """The columns that are not `kept` have zero coefficients. `infinite` marks monotone ones."""

    likelihood: Likelihood
    coef: Array
    kept: Array
    inverse: Array  # of the information
    lengths: Array  # of the columns
    infinite: Array
    offset: Array | float
    efron: bool
    is_refit: bool

    def refit(self, weights: Array) -> CoxFit:
        matrix, sets = self.likelihood.matrix, self.likelihood.sets
        return fit_cox(matrix, sets, weights, efron=self.efron, offset=self.offset, start=self)

    def estimate(self) -> Estimate:
        if self.is_refit:
            return Estimate.fixed(self.coef)
        return Estimate(self.coef, self.likelihood.score().influence @ self.inverse)

    def undetermined(self) -> Array:
        """This marks the infinite coefficients, and those that only they could have determined.

        When a level has no events its rows' risks vanish, and with them all information on its
        slopes. Those need not run away, but their variances do.
        """
        if not self.infinite.any():
            return self.infinite
        at_zero = replace(self.likelihood, linear_predictor=np.zeros(len(self.likelihood.weights)))
        before = np.diag(_inverse(at_zero.information(), self.kept))
        return self.infinite | (np.abs(np.diag(self.inverse)) > UNDETERMINED * before)

    def time_score(self, g: Array) -> Estimate:
        """The score for adding x g(t) to the model, allowing for the coefficients being fitted."""
        moved = self.estimate().influence @ -self.likelihood.information(g)
        return self.likelihood.score(g).plus_influence(moved)


@np.errstate(all="ignore")  # risks overflow when a fit diverges, and that ends in an error
def fit_cox(
    matrix: ModelMatrix,
    sets: RiskSets,
    weights: Array,
    *,
    efron: bool = True,
    offset: Array | float = 0.0,
    start: CoxFit | None = None,
) -> CoxFit:
    """By Newton's method. The matrix has no intercept."""
    if not (size := weights @ sets.event) > 0:
        raise SvyCausalError("No event has any weight in this model.")
    if start is None:  # centring changes no coefficient, and keeps the digits of the risks
        matrix = replace(matrix, dense=matrix.dense - matrix.dense.mean(axis=0))
        offset = offset - np.mean(offset)
    weights = weights / size
    guide = start or _pilot(matrix, sets, weights, offset)
    coef = np.zeros(matrix.width) if guide is None else guide.coef
    here = Likelihood(
        matrix, sets, weights, Events.of(sets, weights, efron), matrix.dot(coef) + offset
    )
    if guide is None:
        lengths = np.sqrt(matrix.moments([weights * here.expected()])[1][0])
        kept = independent_columns(information := here.information(), lengths)
        inverse: Array | None = _inverse(information, kept)
    else:
        kept, inverse, lengths = guide.kept, guide.inverse, guide.lengths
    previous, runaway = np.inf, 0
    for _ in range(MAX_STEPS):
        if is_fresh := inverse is None:
            inverse = _inverse(here.information(), kept)
        assert inverse is not None
        gradient = matrix.tdot(here.residuals())
        step = inverse @ gradient
        move = matrix.dot(step)
        length = float(np.ptp(move[weights != 0]))
        if not np.isfinite(length):
            break
        runaway = runaway + 1 if is_fresh and length > 0.02 and gradient @ step < STALLED else 0
        if length < (NEARLY if is_fresh else CONVERGED if start else 0) or runaway == 2:
            moves = np.abs(step) * lengths * (runaway == 2)
            if start is not None and runaway and not start.infinite.any():
                raise SvyCausalError("These weights leave a coefficient without a finite value.")
            return CoxFit(
                likelihood=here, coef=coef + step * (not runaway), kept=kept, inverse=inverse,
                lengths=lengths,
                infinite=moves > 1e-3 * moves.max(initial=0), offset=offset, efron=efron,
                is_refit=start is not None,
            )  # fmt: skip
        share, floor = min(1, 10 / (length or 1)), here.value - 1e-12 if length > 0.1 else -np.inf
        while True:
            there = replace(here, linear_predictor=here.linear_predictor + share * move)
            if length <= 0.1 or there.value >= floor or share < 1e-9:
                break
            share /= 2
        here, coef = there, coef + share * step
        is_last = start is None and length**2 < NEARLY * previous / 2 < np.inf
        if length > REUSE_RATE * previous or is_last or length < CONVERGED:
            inverse = None
        previous = length
    raise SvyCausalError("The Cox model did not converge. Look for outliers and sparse levels.")


def _pilot(
    matrix: ModelMatrix, sets: RiskSets, weights: Array, offset: Array | float
) -> CoxFit | None:
    """A fit to a small part of a large sample, to start from. Any doubt about it discards it."""
    size = max(PILOT_ROWS_PER_COLUMN * matrix.width, 20_000)
    if len(weights) < 4 * size:
        return None
    rows = np.sort(np.random.default_rng(0).choice(len(weights), size, replace=False))
    part = RiskSets.of(sets.enter[rows], sets.leave[rows], sets.event[rows])
    try:
        pilot = fit_cox(
            matrix.take(rows),
            part,
            weights[rows],
            offset=np.broadcast_to(offset, len(weights))[rows],
        )
    except SvyCausalError:
        return None
    return pilot if pilot.kept.all() and not pilot.infinite.any() else None


def _inverse(information: Array, kept: Array) -> Array:
    own, inverse = information[np.ix_(kept, kept)], np.zeros(information.shape)
    scales = np.outer(*[np.sqrt(np.abs(np.diag(own))) + 1e-300] * 2)
    try:
        inverse[np.ix_(kept, kept)] = np.linalg.inv(own / scales) / scales
    except np.linalg.LinAlgError:
        raise SvyCausalError("These weights leave a column of the model without events.") from None
    return inverse
