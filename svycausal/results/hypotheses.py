"""The tests that any result offers: a linear hypothesis, and the equality of subgroups."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from svycausal.errors import SvyCausalError, listing, suggestion
from svycausal.inference.contrasts import restrictions, rows_named
from svycausal.inference.inference import Inference
from svycausal.inference.wald import WaldMethod, WaldTest
from svycausal.numerics.arrays import Array


def linear_hypothesis(inference: Inference, terms: Any, value: Any, method: WaldMethod) -> WaldTest:
    """Test that the user's `terms` equal `value`. Ratios are tested on the log scale."""
    if not len(inference):
        raise SvyCausalError("The formula has no outcome to test. Put one on the left of '~'.")
    matrix, subject = restrictions(inference, terms)
    has_restrictions = len(matrix) > 0 and matrix.shape[1] == len(inference)
    if not has_restrictions or np.size(value) not in (1, len(matrix)):
        raise SvyCausalError(
            f"A test needs at least one restriction on {listing(inference.labels)}, and one "
            "value for all of them or for each."
        )
    is_ratio = _restricts_ratios(inference, matrix)
    if value is None:
        value = np.where(is_ratio, 1, 0)
    null = np.asarray(value, dtype=float)
    if (is_ratio & (null <= 0)).any():
        raise SvyCausalError("The value of a ratio must be positive. No effect is value=1.")
    shown = null.ravel() if np.ptp(null) else null.ravel()[:1]
    hypothesis = f"{subject} = {listing(f'{number:g}' for number in shown)}"
    log_null = np.log(np.where(is_ratio, null, 1))
    return inference.test(hypothesis, matrix, np.where(is_ratio, log_null, null), method)


def equality_of_subgroups(inference: Inference, term: str | Sequence[str] | None) -> WaldTest:
    """Test that each row of `term` has the same value in every subgroup."""
    if not inference.has_subgroups:
        raise SvyCausalError("The result has no subgroups. Ask for them with by=.")
    rows_by_name = {row.name: row._replace(subgroup="") for row in inference.rows}
    known = list(rows_by_name)
    if term is None and len(known) > 1:
        raise SvyCausalError(f"Choose the row to compare with term=: {listing(known)}.")
    names = known if term is None else rows_named(list(rows_by_name.values()), term)
    for name in names:
        if name not in known:
            raise SvyCausalError(f"The subgroups have no row {name!r}. {suggestion(name, known)}")
    matrix = np.vstack([_deviations_from_their_mean(inference, name) for name in names])
    _restricts_ratios(inference, matrix)
    subgroups = {inference.rows[k].subgroup for k in np.flatnonzero(matrix.any(axis=0))}
    return inference.test(f"{listing(names, 6)} is equal in {len(subgroups)} subgroups", matrix)


def _deviations_from_their_mean(inference: Inference, name: str) -> Array:
    """Return the restrictions that each subgroup's row of this name equals their mean."""
    positions = [k for k, row in enumerate(inference.rows) if row.name == name]
    positions = [k for k in positions if inference.se[k] > 0] or positions
    if len(positions) < 2:
        raise SvyCausalError(f"Fewer than two subgroups have {name} with a variance.")
    picked = np.eye(len(inference))[positions]
    return picked - picked.mean(axis=0)


def _restricts_ratios(inference: Inference, matrix: Array) -> Array:
    """Return the mask of the restrictions on ratios. Refuse one that also has a difference."""
    on_ratios = np.any(matrix[:, inference.ratios], axis=1)
    on_differences = np.any(matrix[:, ~inference.ratios], axis=1)
    if (on_ratios & on_differences).any():
        raise SvyCausalError("A test cannot mix ratios with differences. Use contrast().")
    return np.asarray(on_ratios)
