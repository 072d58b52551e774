"""Cox's weighted partial likelihood, with Efron's or Breslow's ties."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.noise import is_noisy_constant
from svycausal.numerics.solve import independent_columns
from svycausal.numerics.survival import RiskSets, from_zero

MAX_STEPS = 200
CONVERGED = 1e-9  # a step's largest change in any row's linear predictor
NEARLY = 1e-6  # from here, one step with the true Hessian is enough
STALLED = 1e-9  # a gain in the log-likelihood, for each unit of the events' weight
UNDETERMINED = 1e3  # how many times its variance at zero a coefficient's variance has grown
REUSE_RATE = 0.3
PILOT_ROWS_PER_COLUMN = 1500
FEW_TIES = 0.1  # the share of the rows below which the tied ones are worth picking out


@dataclass(frozen=True, eq=False)
class Events:
    """The rows that fail, each with its time's position and the mean weight that fails then.

    Efron takes k / d of the d tied events' risk off the denominator of the k-th: `fractions`.
    That work is confined to `tied_rows`, which hold every tied event, and to `tied_times`.
    `tied_sets` counts those times alone, and gives each such row's event among them.
    """

    slots: Array
    fractions: Array
    mean_weights: Array
    counts: Array  # at each time
    corrected: Array | slice  # the positions that hold every fraction above zero
    tied_rows: Array | slice
    tied_times: Array | slice
    tied_sets: RiskSets

    @classmethod
    def of(cls, sets: RiskSets, weights: Array, efron: bool) -> Events:
        """List the events that have weight, in order of time. Breslow's fractions are zero."""
        counts = np.bincount(sets.leave[sets.event & (weights != 0)], minlength=len(sets) + 1)[1:]
        slots = np.repeat(np.arange(len(sets)), counts)
        places = np.arange(len(slots)) - (np.cumsum(counts) - counts)[slots]  # among its ties
        fractions = places / counts[slots] if efron else np.zeros(len(slots))
        mean_weights = sets.failing(weights)[slots] / counts[slots]
        corrected = np.flatnonzero(fractions)
        if not 0 < len(corrected) <= FEW_TIES * len(weights):
            every = slice(None)
            return cls(slots, fractions, mean_weights, counts, every, every, every, sets)
        times = np.flatnonzero(counts > 1)
        rows = np.flatnonzero(sets.event & np.r_[False, counts > 1][sets.leave])
        leave = np.searchsorted(times, sets.leave[rows] - 1) + 1
        tied_sets = RiskSets(sets.times[times], np.zeros_like(leave), leave, sets.event[rows])
        return cls(slots, fractions, mean_weights, counts, corrected, rows, times, tied_sets)


class _CovariateSums(NamedTuple):
    """The sums of weight * risk * x at each time."""

    at_risk: Array
    failing: Array  # over the events, at the tied times alone; a placeholder without ties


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
        """Each event's sum of weight * risk over those at risk, less Efron's share of its ties."""
        events = self.events
        weighted_risks = self.weights * self.risks
        denominators = self.sets.at_risk(weighted_risks)[events.slots]
        if self.has_ties:
            failing = np.zeros(len(self.sets))
            failing[events.tied_times] = events.tied_sets.failing(weighted_risks[events.tied_rows])
            corrected = events.corrected
            denominators[corrected] -= (
                events.fractions[corrected] * failing[events.slots[corrected]]
            )
        return denominators

    @cached_property
    def has_ties(self) -> bool:
        """Whether any event needs Efron's correction."""
        return bool(self.events.fractions.any())

    @property
    def value(self) -> float:
        """The log partial likelihood."""
        with np.errstate(all="ignore"):
            log_denominators = self.events.mean_weights @ np.log(np.abs(self.denominators))
        return float((self.weights * self.sets.event) @ self.linear_predictor - log_denominators)

    def _event_sums(self, fraction_power: int, denominator_power: int) -> Array:
        """Sum mean weight * fraction^a / denominator^b over each time's events, for powers a, b."""
        events = self.events
        counted = events.corrected if fraction_power else slice(None)
        terms = events.mean_weights[counted] / self.denominators[counted] ** denominator_power
        if fraction_power:
            terms *= events.fractions[counted] ** fraction_power
        return np.bincount(events.slots[counted], terms, len(self.sets))

    def expected(self, g: Array | float = 1.0) -> Array:
        """Return each row's risk times its cumulative baseline hazard."""
        return self._expected_with(g) if isinstance(g, np.ndarray) else g * self._expected

    @cached_property
    def _expected(self) -> Array:
        """The value without g, which the score and the information both need."""
        return self._expected_with(1.0)

    def _expected_with(self, g: Array | float) -> Array:
        hazards = self.sets.accumulated(g * self._event_sums(0, 1))
        if self.has_ties:
            events = self.events
            hazards[events.tied_rows] -= events.tied_sets.at_event(self._at_ties(g, 1, 1))
        return self.risks * hazards

    def residuals(self, g: Array | float = 1.0) -> Array:
        """Return the weighted martingale residuals, whose products with X are the score."""
        observed = self.sets.at_event(g) if isinstance(g, np.ndarray) else self.sets.event
        return self.weights * (observed - self.expected(g))

    @cached_property
    def _covariate_sums(self) -> _CovariateSums:
        """The sums of weight * risk * x: over those at risk, and with ties over the events."""
        weighted_risks = self.weights * self.risks
        at_risk = self.sets.at_risk(weighted_risks, self.matrix)
        if not self.has_ties:
            return _CovariateSums(at_risk, np.zeros(1))
        rows = self.events.tied_rows
        failing = self.events.tied_sets.failing(weighted_risks[rows], self.matrix.take(rows))
        return _CovariateSums(at_risk, failing)

    def _at_ties(self, g: Array | float, fraction_power: int, denominator_power: int) -> Array:
        """Return g times the `_event_sums`, at the tied times."""
        return (g * self._event_sums(fraction_power, denominator_power))[self.events.tied_times]

    def _weighted_means(self, g: Array | float) -> Array:
        """Sum mean weight / denominator * mean x over each time's events."""
        at_risk, failing = self._covariate_sums
        sums = at_risk * (g * self._event_sums(0, 2))[:, None]
        if self.has_ties:
            sums[self.events.tied_times] -= failing * self._at_ties(g, 1, 2)[:, None]
        return sums

    def _tied_means(self, g: Array | float) -> Array:
        """Sum mean weight * fraction / denominator * mean x over each tied time's events."""
        at_risk, failing = self._covariate_sums
        sums = at_risk[self.events.tied_times] * self._at_ties(g, 1, 2)[:, None]
        return sums - failing * self._at_ties(g, 2, 2)[:, None]

    def information(self, g: Array | float = 1.0) -> Array:
        """Return the sum over the events of the covariance of x among those at risk."""
        at_risk, failing = self._covariate_sums
        second_moments = self.matrix.gram(self.weights * self.expected(g))
        information = second_moments - at_risk.T @ self._weighted_means(g)
        if self.has_ties:
            information = information + failing.T @ self._tied_means(g)
        return information

    def score(self, g: Array | float = 1.0) -> Estimate:
        """Return the score, with the score residuals for its influence.

        A row's score residual is the integral of (x - mean x) dM, for its martingale M.
        """
        sets = self.sets
        at_risk, failing = self._covariate_sums
        residuals = self.residuals(g)
        weighted_risks = self.weights * self.risks

        def lookup(scores: Array, codes: Array, table: Array) -> Influence:
            return Influence.of(scores, ModelMatrix.lookup(codes, table))

        # The integral of x dM
        influence = Influence.of(residuals, self.matrix)

        # Plus the row's risk times the integral of mean x over the baseline hazard, while at risk
        means = self._weighted_means(g)
        influence += sets.accumulated_columns(weighted_risks, means)
        hazards = g * self._event_sums(0, 1)
        influence += sets.through_censoring(weighted_risks, self.matrix, hazards, means)
        del means  # which is as large as the data if no times tie
        if self.has_ties:
            tied_codes = np.zeros_like(sets.leave)
            tied_codes[self.events.tied_rows] = self.events.tied_sets.leave
            tied_means = from_zero(self._tied_means(g))
            influence += lookup(-weighted_risks * sets.event, tied_codes, tied_means)

        # Less mean x at the row's own event
        failing_weights = sets.failing(self.weights)
        per_weight = g / np.where(failing_weights != 0, failing_weights, np.inf)
        centres = at_risk * (per_weight * self._event_sums(0, 1))[:, None]
        if self.has_ties:
            centres[self.events.tied_times] -= failing * self._at_ties(per_weight, 1, 1)[:, None]
        influence += lookup(-self.weights * sets.event, sets.leave, from_zero(centres))
        return Estimate(self.matrix.tdot(residuals), influence)


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxFit:
    """A solved Cox model.

    The columns that are not `kept` have zero coefficients. `infinite` marks the monotone ones.
    """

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
        """Fit the same model on the same rows with a replicate's weights."""
        matrix = self.likelihood.matrix
        sets = self.likelihood.sets.reweighted(weights)
        return fit_cox(matrix, sets, weights, efron=self.efron, offset=self.offset, start=self)

    def estimate(self) -> Estimate:
        """Return the coefficients with their influence. A refit needs none."""
        if self.is_refit:
            return Estimate.fixed(self.coef)
        return Estimate(self.coef, self.likelihood.score().influence @ self.inverse)

    def undetermined(self) -> Array:
        """Mark the infinite coefficients, and those that only they could have determined.

        When a level has no events its rows' risks vanish, and with them all information on its
        slopes. Those need not run away, but their variances do.
        """
        if not self.infinite.any():
            return self.infinite
        at_zero = replace(self.likelihood, linear_predictor=np.zeros(len(self.likelihood.weights)))
        variances_at_zero = np.diag(_inverse(at_zero.information(), self.kept))
        return self.infinite | (np.abs(np.diag(self.inverse)) > UNDETERMINED * variances_at_zero)

    def time_score(self, g: Array) -> Estimate:
        """Return the score for adding x g(t) to the model, allowing for the fitted coefficients."""
        through_coefficients = self.estimate().influence @ -self.likelihood.information(g)
        return self.likelihood.score(g).plus_influence(through_coefficients)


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
    """Maximise the partial likelihood by Newton's method. The matrix has no intercept."""
    event_weight = weights @ sets.event
    if not event_weight > 0:
        raise SvyCausalError("No event has any weight in this model.")
    if start is None:  # centring changes no coefficient, and keeps the digits of the risks
        matrix = replace(matrix, dense=_centred(matrix.dense))
        offset = offset - np.mean(offset)
    weights = weights / event_weight
    guide = start or _pilot(matrix, sets, weights, offset)
    coef = np.zeros(matrix.width) if guide is None else guide.coef
    events = Events.of(sets, weights, efron)
    likelihood = Likelihood(matrix, sets, weights, events, matrix.dot(coef) + offset)
    if guide is None:
        lengths = np.sqrt(matrix.moments([weights * likelihood.expected()]).variances[0])
        information = likelihood.information()
        kept = independent_columns(information, lengths)
        inverse: Array | None = _inverse(information, kept)
    else:
        kept = guide.kept
        inverse = guide.inverse
        lengths = guide.lengths
    previous_length = np.inf
    runaway_steps = 0
    for _ in range(MAX_STEPS):
        is_fresh = inverse is None  # whether this step uses the information at `coef`
        if inverse is None:
            inverse = _inverse(likelihood.information(), kept)
        gradient = matrix.tdot(likelihood.residuals())
        step = inverse @ gradient
        move = matrix.dot(step)
        length = float(np.ptp(move[weights != 0]))
        if not np.isfinite(length):
            break
        # A monotone likelihood has nothing left to gain, yet the steps stay long.
        is_stalled = is_fresh and length > 0.02 and gradient @ step < STALLED
        runaway_steps = runaway_steps + 1 if is_stalled else 0
        diverges = runaway_steps == 2
        # Only a refit, which needs no influence, may end on old information.
        has_converged = (is_fresh and length < NEARLY) or (start is not None and length < CONVERGED)
        if has_converged or diverges:
            if start is not None and diverges and not start.infinite.any():
                raise SvyCausalError("These weights leave a coefficient without a finite value.")
            infinite = np.zeros(len(coef), dtype=bool)
            if diverges:
                movement = np.abs(step) * lengths
                infinite = movement > 1e-3 * movement.max(initial=0)
            return CoxFit(
                likelihood=likelihood,
                coef=coef if diverges else coef + step,
                kept=kept,
                inverse=inverse,
                lengths=lengths,
                infinite=infinite,
                offset=offset,
                efron=efron,
                is_refit=start is not None,
            )
        likelihood, share = _line_search(likelihood, move, length)
        coef = coef + share * step
        is_last = start is None and length**2 < NEARLY * previous_length / 2 < np.inf
        if length > REUSE_RATE * previous_length or is_last or length < CONVERGED:
            inverse = None
        previous_length = length
    raise SvyCausalError("The Cox model did not converge. Look for outliers and sparse levels.")


def _centred(columns: Array) -> Array:
    """Centre the columns. One that varies by rounding alone becomes zero, and so is dropped."""
    centred = columns - columns.mean(axis=0)
    for k, column in enumerate(columns.T):
        if is_noisy_constant(column):
            centred[:, k] = 0
    return centred


class _Advance(NamedTuple):
    likelihood: Likelihood
    share: float  # of the Newton step


def _line_search(likelihood: Likelihood, move: Array, length: float) -> _Advance:
    """Add as much of `move` to the linear predictor as leaves the likelihood no lower.

    `length` is the range of `move`. A short move is taken unchecked, and a long one is cut to 10.
    """

    def moved_by(share: float) -> Likelihood:
        return replace(likelihood, linear_predictor=likelihood.linear_predictor + share * move)

    if length <= 0.1:
        return _Advance(moved_by(1), 1)
    floor = likelihood.value - 1e-12
    share = min(1, 10 / length)
    while True:
        moved = moved_by(share)
        if moved.value >= floor or share < 1e-9:
            return _Advance(moved, share)
        share /= 2


def _pilot(
    matrix: ModelMatrix, sets: RiskSets, weights: Array, offset: Array | float
) -> CoxFit | None:
    """Fit a small part of a large sample, to start from. Any doubt about the fit discards it."""
    size = max(PILOT_ROWS_PER_COLUMN * matrix.width, 20_000)
    if len(weights) < 4 * size:
        return None
    rows = np.sort(np.random.default_rng(0).choice(len(weights), size, replace=False))
    pilot_sets = sets.thinned(rows, weights[rows])
    try:
        pilot = fit_cox(
            matrix.take(rows),
            pilot_sets,
            weights[rows],
            offset=np.broadcast_to(offset, len(weights))[rows],
        )
    except SvyCausalError:
        return None
    return pilot if pilot.kept.all() and not pilot.infinite.any() else None


def _inverse(information: Array, kept: Array) -> Array:
    """Invert the information on the kept columns, scaled to a unit diagonal. The rest is zero."""
    kept_information = information[np.ix_(kept, kept)]
    lengths = np.sqrt(np.abs(np.diag(kept_information))) + 1e-300
    scales = np.outer(lengths, lengths)
    inverse = np.zeros(information.shape)
    try:
        inverse[np.ix_(kept, kept)] = np.linalg.inv(kept_information / scales) / scales
    except np.linalg.LinAlgError:
        raise SvyCausalError("These weights leave a column of the model without events.") from None
    return inverse
