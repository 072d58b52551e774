"""Lumley and Scott's AIC for a design."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from svycausal.errors import SvyCausalError, listing
from svycausal.inference.inference import Inference
from svycausal.numerics.arrays import Array


class Information(NamedTuple):
    """A model's likelihood for one observation, under weights of mean one.

    `deviance` is minus twice its log, up to a constant. `inverse` is the inverse of the information
    on the result's rows.
    """

    deviance: float
    inverse: Array


def design_aic(information: Information, coefficients: Inference, rows: int) -> float:
    """Return deviance + 2 trace(V0^-1 V), for the slopes' covariances by model and by design."""
    slopes = np.flatnonzero([not row.is_intercept for row in coefficients.rows])
    design_based = coefficients.covariance[np.ix_(slopes, slopes)]
    if unmeasured := [coefficients.labels[k] for k in slopes[np.isnan(np.diag(design_based))]]:
        raise SvyCausalError(
            f"The AIC needs a standard error for every slope, and {listing(unmeasured, 6)} has "
            "none. Merge sparse levels, or drop the term."
        )
    model_based = information.inverse[np.ix_(slopes, slopes)] / rows
    scales = np.outer(*[np.sqrt(np.diag(model_based))] * 2)
    effective_slopes = np.trace(np.linalg.solve(model_based / scales, design_based / scales))
    return float(rows * information.deviance + 2 * effective_slopes)
