"""Whether unbalanced squares and products matter to an effect, as a notice."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from svycausal.effects.balance.products import Imbalance
from svycausal.effects.effect import Effects
from svycausal.effects.regression import Confounded, Gap, regression_gap
from svycausal.errors import Notice, caution, note, warning
from svycausal.numerics.arrays import Array
from svycausal.numerics.matrix import ModelMatrix

UNBALANCED = "The groups still differ in squares or products of the covariates: |SMD| of {terms}."


def wrong_score_model(imbalances: Sequence[Imbalance], further_advice: str = "") -> list[Notice]:
    """Warn where nothing but the weights adjusts for the covariates."""
    if not imbalances:
        return []
    cause = UNBALANCED + " So the score model looks wrong, which can bias the estimate."
    advice = f"{_advice_to_add(imbalances)} {further_advice}".strip()
    return [warning(cause, advice, terms=list(map(str, imbalances)))]


def wrong_outcome_model(
    imbalances: Sequence[Imbalance], covariates: ModelMatrix, effects: Effects, final: Array
) -> list[Notice]:
    """Warn if the unbalanced terms also predict an outcome, and otherwise only mention them.

    After adjustment, an unbalanced term does harm only if it also predicts the outcome.
    """
    if not imbalances:
        return []
    terms = list(map(str, imbalances))
    advice = _advice_to_add(imbalances)
    if moved := _outcomes_moved(imbalances, covariates, effects, final):
        cause = UNBALANCED + " They also predict {outcomes}, so the estimate is probably biased."
        return [warning(cause, advice, terms=terms, outcomes=moved)]
    cause = UNBALANCED + " Adjusting for them would move the estimate little."
    if any(imbalance.has_large_variance_ratio for imbalance in imbalances):
        return [caution(cause, terms=terms)]
    return [note(cause, terms=terms)]


def _advice_to_add(imbalances: Sequence[Imbalance]) -> str:
    return f"Add {' + '.join(imbalance.term for imbalance in imbalances)} to the covariates."


def _outcomes_moved(
    imbalances: Sequence[Imbalance], covariates: ModelMatrix, effects: Effects, final: Array
) -> list[str]:
    """Return the outcomes whose gap the terms move by much of its error, and beyond chance."""
    groups = effects.groups
    outcomes = [outcome.values for outcome in effects.outcomes]
    products = ModelMatrix.of(np.array([imbalance.values for imbalance in imbalances]).T)
    is_moved = np.zeros(len(outcomes), dtype=bool)
    for group in groups.others:
        members = groups.masks[group]
        weights = final * (members | groups.masks[groups.base])
        try:
            plain = regression_gap(covariates, members, outcomes, weights)
            extended = regression_gap(covariates.beside(products), members, outcomes, weights)
        except Confounded:
            return [outcome.name for outcome in effects.outcomes]
        is_moved |= _is_moved(plain, extended)
    return [outcome.name for outcome, moved in zip(effects.outcomes, is_moved) if moved]


def _is_moved(plain: Gap, extended: Gap) -> Array:
    """Return a mask of the outcomes whose gap shifts by more than its error, and beyond chance.

    The standard errors here are rough, as they take the rows to be independent.
    """
    shifts = np.abs(extended.values - plain.values)
    gap_errors = np.linalg.norm(plain.smoother_row * plain.residuals, axis=1)
    smoother_change = extended.smoother_row - plain.smoother_row
    shift_errors = np.linalg.norm(smoother_change * extended.residuals, axis=1)
    is_beyond_rounding = shifts > 1e-9 * np.array([np.abs(fit.y).max() for fit in plain.fits])
    return is_beyond_rounding & (shifts > gap_errors) & (shifts > 3 * shift_errors)
