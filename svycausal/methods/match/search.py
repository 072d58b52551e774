"""From the design stage and the matching options to the links."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Literal

import numpy as np
import pandas as pd

from svycausal.effects.comparison import DesignStage
from svycausal.errors import SvyCausalError
from svycausal.formula.syntax import Variable
from svycausal.formula.values import Basis, Factor, take
from svycausal.methods.match import kd_tree, sorted_search
from svycausal.methods.match.optimal import optimal
from svycausal.methods.match.problem import Links, Problem
from svycausal.numerics.arrays import Array, combine_codes, stable_order, ties

Distance = Literal["propensity", "logit", "mahalanobis"]
Method = Literal["nearest", "optimal"]

SEPARATED = 13.0  # a logit


@dataclass(frozen=True, kw_only=True)
class Search:
    """How matches are chosen."""

    distance: Distance
    ratio: int
    replace: bool
    caliper: float | None
    exact: tuple[Variable, ...]
    method: Method
    seed: int

    @property
    def nearest(self) -> ModuleType:
        return kd_tree if self.distance == "mahalanobis" else sorted_search

    def run(self, stage: DesignStage) -> Matching:
        masks, kept, logit = stage.groups.masks, stage.kept, stage.score.logit
        factors = [stage.sample.factor(variable).codes for variable in self.exact]
        cells = combine_codes([np.zeros(len(kept), dtype=np.intp), *factors])[0]
        points, sd = self._points(stage)
        width = math.inf if self.caliper is None else self.caliper * sd
        solve = optimal if self.method == "optimal" else self.nearest.greedy
        by_score = _canonical_order(stage, cells)
        lottery, links = np.random.default_rng(self.seed).permutation(by_score), {}
        focal_group = stage.estimand.focal_group
        for group in (0, 1) if focal_group is None else (focal_group,):
            focal, controls = (lottery[(kept & masks[k])[lottery]] for k in (group, 1 - group))
            focal = focal[stable_order(logit[focal] if group else -logit[focal])]
            problem = Problem(points, cells, focal, controls, self.ratio, width)
            links[group] = (self.nearest.with_replacement if self.replace else solve)(problem)
            if not len(links[group].focal):
                raise SvyCausalError(
                    "No row found a match. Widen caliper=, or drop a variable from exact=."
                )
        return Matching(
            search=self, links=links, points=points, cells=cells, by_score=by_score, width=width
        )

    def _points(self, stage: DesignStage) -> tuple[Array, float]:
        """Each row's coordinates, and the standard deviation that a caliper is measured in."""
        score, kept = stage.score, stage.kept
        if self.distance == "mahalanobis":
            return kd_tree.mahalanobis_points(stage.model.matrix, stage.groups.first, kept), 1.0
        points = (score.logit if self.distance == "logit" else score.values)[:, None]
        if self.distance == "logit" and score.separating:
            # A separated row's logit is as large as the solver happened to leave it.
            kept = kept & (np.abs(score.logit) < SEPARATED)
        return points, float(points[kept].std(ddof=1))


@dataclass(frozen=True, eq=False, kw_only=True)
class Matching:
    """`links` has an entry for each focal group, whose rows seek matches: 0 for the first."""

    search: Search
    links: dict[int, Links]
    points: Array
    cells: Array
    by_score: Array  # all rows, in order of their scores
    width: float  # of the caliper


def _canonical_order(stage: DesignStage, cells: Array) -> Array:
    """All rows by score and then by their values, from which the lottery for ties is drawn.

    So neither the order of the file nor the outcomes asked for have a say. The design stage's
    variables sort first, and the data's other columns only tell apart rows that agree in those.
    """
    sample, logit = stage.sample, stage.score.logit
    order = np.argsort(logit)
    tied = ties(logit[order])
    if not len(rows := order[tied]):
        return order
    keys = itertools.chain(
        _covariate_keys(stage, rows),
        (key[rows] for key in (stage.groups.first, cells, sample.weights)),
        sample.survey.sort_keys(sample.rows[rows]),
    )
    codes = pd.factorize(logit[rows], sort=True)[0]
    for key in keys:
        codes, count = combine_codes([codes, pd.factorize(key, sort=True)[0] + 1])
        if count == len(rows):
            break
    order[tied] = rows[np.argsort(codes, kind="stable")]
    return order


def _covariate_keys(stage: DesignStage, rows: Array) -> Iterator[Array]:
    for variable in stage.sample.formula.covariates.variables:
        value = take(stage.sample.values[variable], rows)
        if isinstance(value, Basis):
            yield from value.columns.round(9).T
        else:
            yield value.codes if isinstance(value, Factor) else value
