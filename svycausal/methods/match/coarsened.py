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
    if not isinstance(given, Mapping):
        raise SvyCausalError("cutpoints= must be like {'age': [30, 45, 60], 'income': 5}.")
    return {
        parse_expression(name, columns): tuple(
            sorted(number_between("cutpoints", x, -math.inf) for x in cuts)
        )
        if np.ndim(cuts)
        else whole_number("cutpoints", cuts)
        for name, cuts in given.items()
    }


def coarsen(sample: Sample, cutpoints: Cutpoints) -> list[Array]:
    """Each covariate's bin, closed on the left. By default Sturges's count, of equal widths."""
    variables, codes = sample.formula.covariates.variables, []
    numeric = [v for v in variables if isinstance(sample.values[v], np.ndarray)]
    for variable in (v for v in cutpoints if v not in numeric):
        raise SvyCausalError(
            f"cutpoints= names {variable.label}, which is no numeric covariate. "
            + suggestion(variable.label, (v.label for v in numeric))
        )
    for variable in variables:
        value = sample.values[variable]
        if isinstance(value, Basis):
            raise SvyCausalError(f"{variable.label} cannot be coarsened. List its column instead.")
        if isinstance(value, Factor):
            codes.append(value.codes)
            continue
        cuts = cutpoints.get(variable, math.ceil(math.log2(len(value)) + 1))
        if isinstance(cuts, int):
            low, width = value.min(), np.ptp(value) / cuts
            codes.append(np.minimum((value - low) / (width or 1) + 1e-9, cuts - 1).astype(np.intp))
        else:
            codes.append(np.searchsorted(cuts, value, side="right"))
    return codes
