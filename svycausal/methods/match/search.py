"""From a study and the matching options to its links."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, listing
from svycausal.formula.syntax import Variable
from svycausal.methods.match import line, space
from svycausal.methods.match.optimal import optimal
from svycausal.methods.match.problem import Links, Problem
from svycausal.methods.match.transfer import TransferRule
from svycausal.numerics.arrays import Array, combine_codes, stable_order, ties
from svycausal.propensity.study import Study

SEPARATED = 13.0
_TRANSFERS = {
    "local": "own survey weights, rescaled along the score",
    True: "survey weights transferred",
    False: "own survey weights kept",
}
DISTANCES = {
    "propensity": "the score",
    "logit": "the score's logit",
    "mahalanobis": "Mahalanobis distance",
}


@dataclass(frozen=True)
class Options:
    distance: str
    ratio: int
    replace: bool
    caliper: float | None
    exact: tuple[Variable, ...]
    method: str
    transfer: TransferRule
    seed: int

    @property
    def search(self) -> ModuleType:
        return space if self.distance == "mahalanobis" else line


@dataclass(frozen=True, eq=False)
class Matching:
    """`links` has an entry for each group that seeks matches: True for the first."""

    links: dict[bool, Links]
    points: Array
    cells: Array
    by_score: Array  # all rows, in order of their scores
    description: str


def find_matches(study: Study, options: Options) -> Matching:
    first, kept, index = study.analysis.groups.first, study.kept, study.score.index
    factors = [study.analysis.sample.factor(variable).codes for variable in options.exact]
    cells = combine_codes([np.zeros(len(first), dtype=np.intp), *factors])[0]
    if options.distance == "mahalanobis":
        points, unit = space.mahalanobis_points(study.model.matrix, first, kept), 1.0
    else:
        points = (index if options.distance == "logit" else study.score.values)[:, None]
        # A separated row's logit is as large as the solver happened to leave it.
        finite = (
            kept & (np.abs(index) < SEPARATED)
            if options.distance == "logit" and study.score.separating
            else kept
        )
        unit = float(points[finite].std(ddof=1))
    width = math.inf if options.caliper is None else options.caliper * unit
    solve = optimal if options.method == "optimal" else options.search.greedy
    by_score = _canonical_order(study, cells)
    lottery, links = np.random.default_rng(options.seed).permutation(by_score), {}
    for side in {"ATT": [True], "ATC": [False], "ATE": [True, False]}[study.estimand]:
        focal, controls = (
            lottery[(kept & (first == group))[lottery]] for group in (side, not side)
        )
        focal = focal[stable_order(-index[focal] if side else index[focal])]
        problem = Problem(points, cells, focal, controls, options.ratio, width)
        links[side] = (options.search.with_replacement if options.replace else solve)(problem)
        if not len(links[side].focal):
            raise SvyCausalError(
                "No row found a match. Widen caliper=, or drop a variable from exact=."
            )
    return Matching(links, points, cells, by_score, _describe(options, width))


def _canonical_order(study: Study, cells: Array) -> Array:
    """All rows by score and then by their values, from which the lottery for ties is drawn.

    So neither the order of the file nor the outcomes asked for have a say. The design stage's
    variables sort first, and the data's other columns only tell apart rows that agree in those.
    """
    analysis, index = study.analysis, study.score.index
    order = np.argsort(index)
    tied = ties(index[order])
    rows, sample = order[tied], analysis.sample
    if not len(rows):
        return order
    survey, covariates = analysis.survey, analysis.formula.covariates.variables
    keys = itertools.chain(
        (key for variable in covariates for key in sample.sort_keys(variable, rows)),
        (key[rows] for key in (analysis.groups.first, cells, sample.weights)),
        survey.sort_keys(sample.rows[rows]),
    )
    codes, count = pd.factorize(index[rows], sort=True)[0], 0
    for key in keys:
        codes, count = combine_codes([codes, pd.factorize(key, sort=True)[0] + 1])
        if count == len(rows):
            break
    order[tied] = rows[np.argsort(codes, kind="stable")]
    return order


def _describe(options: Options, width: float) -> str:
    kind = "optimal" if options.method == "optimal" else "nearest neighbour"
    replacement = "with" if options.replace else "without"
    parts = [
        f"{options.ratio}:1 {kind} on {DISTANCES[options.distance]}, {replacement} replacement"
    ]
    if options.caliper is not None:
        parts.append(f"caliper {options.caliper:g} SD = {width:.4g}")
    if options.exact:
        parts.append(f"exact on {listing(variable.label for variable in options.exact)}")
    parts.append(_TRANSFERS[options.transfer])
    return "; ".join(parts)
