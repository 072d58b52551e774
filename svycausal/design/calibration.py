"""Calibration to the totals of a model's columns."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.imputations import Versions, change_versions
from svycausal.design.sample import MISSING, Inputs, build_sample, describe_dropped
from svycausal.design.survey import Survey
from svycausal.errors import SvyCausalError, choose, counted, listing
from svycausal.formula.terms import Formula, Terms, parse_model
from svycausal.numerics.arrays import Array
from svycausal.numerics.calibrate import Calibrated, Distance, Infeasible, calibrate_weights
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix


@dataclass(frozen=True, eq=False)
class Calibration:
    """Deville and Sarndal's. `matrix` and `solved` are on the `members`."""

    label: str
    members: Array
    calibrated: Array
    matrix: ModelMatrix
    totals: Array
    distance: Distance
    solved: Calibrated

    def apply(self, weights: Array) -> Array:
        own, found = weights[self.members], np.zeros(len(weights))
        try:
            solved = calibrate_weights(self.matrix, own, self.totals, self.distance, self.solved)
        except SvyCausalError:
            raise SvyCausalError(
                "A replicate cannot be calibrated to the totals. Widen bounds=, or merge sparse "
                "levels."
            ) from None
        found[self.members] = own * solved.factors
        return found

    def residualise(self, influence: Influence) -> Influence:
        """Take out what the known totals fix: the influence's regression on the columns."""
        rows, solved = np.flatnonzero(self.members), self.solved
        sums = influence.take(rows).against(self.matrix, solved.slopes / solved.factors)
        everyone = self.matrix.take(np.maximum(np.cumsum(self.members) - 1, 0))
        return influence + Influence.of(self.calibrated, everyone) @ -solved.hessian.solve(sums)


def calibrate_versions(
    versions: Versions, formula: str, population: Any, method: str, bounds: object
) -> Versions:
    """Check the user's options, and calibrate every version's weights to the totals."""
    is_raking = choose("method", method, ("linear", "raking")) == "raking"
    distance = Distance(exponential=is_raking, bounds=checked_bounds(bounds))
    terms = parse_model(formula, versions[0].free_columns)
    return change_versions(
        versions, lambda survey: survey.adjusted(calibration(survey, terms, population, distance))
    )


def calibration(survey: Survey, terms: Terms, population: Any, distance: Distance) -> Calibration:
    rows = survey.active_rows
    sample = build_sample(survey, Inputs(formula=Formula("", (), None, terms)))
    if len(sample) < len(rows):
        raise SvyCausalError(
            "Calibration needs every value, but "
            f"{describe_dropped({MISSING: len(rows) - len(sample)}, sample.missing)}. Impute them, "
            "or remove the rows with design.subset(...) first."
        )
    model = sample.model(terms)
    totals = _totals(population, model.names)
    try:
        solved = calibrate_weights(model.matrix, sample.weights, totals, distance)
    except Infeasible as error:
        reached = model.matrix.tdot(sample.weights)[error.columns]
        shown = (
            f"{name} {wanted:,.6g} (now {now:,.6g})"
            for name, wanted, now in zip(model.named(error.columns), totals[error.columns], reached)
        )
        raise SvyCausalError(
            f"No weights give the totals, above all of {listing(shown, 4)}. Check that they are "
            "totals and not means, widen any bounds=, or drop a term."
        ) from None
    if count := np.count_nonzero(solved.factors <= 0):
        raise SvyCausalError(
            f"Calibration makes {counted(count, 'weight')} zero or negative. Use method='raking', "
            "or bounds such as (0.2, 5)."
        )
    members, calibrated = np.zeros(len(survey.data), dtype=bool), np.zeros(len(survey.data))
    members[rows], calibrated[rows] = True, sample.weights * solved.factors
    label = f"calibrated on {listing(terms.labels or ['the population size'])}"
    return Calibration(label, members, calibrated, model.matrix, totals, distance, solved)


def _totals(population: Any, names: tuple[str, ...]) -> Array:
    """By name, as here or in R ("(Intercept)", "raceBlack"), or in the columns' order."""
    if isinstance(population, Mapping | pd.Series):
        population = _in_order_of(names, list(population.items()))
    totals = np.asarray(population)
    if (
        totals.shape != (len(names),)
        or totals.dtype.kind not in "iuf"
        or not np.isfinite(totals).all()
    ):
        raise SvyCausalError(f"Give one number, the total, for each of {listing(names, 20)}.")
    return totals.astype(float)


def _in_order_of(names: tuple[str, ...], given: list[tuple[Any, Any]]) -> list[Any]:
    """An exact name comes first. R's spelling, without brackets, must fit one column alone."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        exact.setdefault(name, []).append(position)
        loose.setdefault(_without_brackets(name), []).append(position)
    found: dict[int, tuple[Any, Any]] = {}
    unknown = []
    for name, total in given:
        positions = exact.get(str(name)) or loose.get(_without_brackets(name), [])
        if not positions:
            unknown.append(name)
        elif len(positions) > 1:
            raise SvyCausalError(
                f"The total {name} could be that of {' or '.join(names[k] for k in positions)}. "
                f"Use those names, or give a list in the order {listing(names, 20)}."
            )
        elif positions[0] in found:
            raise SvyCausalError(
                f"The total of {names[positions[0]]} is given twice, as {found[positions[0]][0]} "
                f"and as {name}. Give it once."
            )
        else:
            found[positions[0]] = name, total
    problems = []
    if lacking := [name for position, name in enumerate(names) if position not in found]:
        problems.append(f"they lack {listing(lacking)}")
    if unknown:
        problems.append(f"they also have {listing(unknown)}")
    if problems:
        raise SvyCausalError(
            f"The totals must be those of {listing(names, 20)}; {'; '.join(problems)}. The "
            "intercept's is the population's size, and a base level has none."
        )
    return [found[position][1] for position in range(len(names))]


def _without_brackets(name: object) -> str:
    return re.sub(r"[\[\]() ]", "", str(name))


def checked_bounds(bounds: object) -> tuple[float, float]:
    given = np.asarray((-np.inf, np.inf) if bounds is None else bounds)
    if given.shape != (2,) or given.dtype.kind not in "iuf" or not given[0] < 1 < given[1]:
        raise SvyCausalError(
            f"bounds={bounds!r} must be the least and greatest factor on a weight, as in (0.5, 2)."
        )
    return float(given[0]), float(given[1])
