"""Coarsened exact matching (Iacus, King and Porro 2012)."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from svycausal.design.sample import Sample
from svycausal.errors import SvyCausalError, number_between, suggestion, whole_number
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import parse_expression
from svycausal.formula.values import Basis, Factor
from svycausal.numerics.arrays import Array

Cutpoints = Mapping[Variable, int | tuple[float, ...]]


def checked_cutpoints(given: object, columns: list[str]) -> Cutpoints:
    """Return the user's cutpoints= as each variable's count of bins, or its rising cuts."""
    if not isinstance(given, Mapping):
        raise SvyCausalError("cutpoints= must be like {'age': [30, 45, 60], 'income': 5}.")
    cutpoints: dict[Variable, int | tuple[float, ...]] = {}
    for name, cuts in given.items():
        variable = parse_expression(name, columns)
        if np.ndim(cuts):
            numbers = [number_between("cutpoints", cut, -math.inf) for cut in cuts]
            cutpoints[variable] = tuple(sorted(numbers))
        else:
            cutpoints[variable] = whole_number("cutpoints", cuts)
    return cutpoints


def coarsen(sample: Sample, cutpoints: Cutpoints) -> list[Array]:
    """Return each row's bin on each covariate.

    Bins are closed on the left. By default there are Sturges's count of them, of equal widths.
    """
    variables = sample.formula.covariates.variables
    numeric = [
        variable for variable in variables if isinstance(sample.values[variable], np.ndarray)
    ]
    for variable in cutpoints:
        if variable not in numeric:
            raise SvyCausalError(
                f"cutpoints= names {variable.label}, which is no numeric covariate. "
                + suggestion(variable.label, (covariate.label for covariate in numeric))
            )
    codes = []
    for variable in variables:
        value = sample.values[variable]
        if isinstance(value, Basis):
            raise SvyCausalError(f"{variable.label} cannot be coarsened. List its column instead.")
        if isinstance(value, Factor):
            codes.append(value.codes)
            continue
        cuts = cutpoints.get(variable, math.ceil(math.log2(len(value)) + 1))
        if isinstance(cuts, int):
            low = value.min()
            width = np.ptp(value) / cuts
            codes.append(np.minimum((value - low) / (width or 1) + 1e-9, cuts - 1).astype(np.intp))
        else:
            codes.append(np.searchsorted(cuts, value, side="right"))
    return codes
