"""From the design stage and the matching options to the links."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Literal

import numpy as np

from svycausal.design.ordering import canonical_order
from svycausal.effects.propensity_stage import DesignStage
from svycausal.errors import SvyCausalError
from svycausal.formula.syntax import Variable
from svycausal.methods.match import calipers, kd_tree, sorted_search
from svycausal.methods.match.coarsened import Cutpoints, coarsen
from svycausal.methods.match.optimal import optimal
from svycausal.methods.match.problem import Links, Problem
from svycausal.numerics.arrays import Array, combine_codes, stable_order

Distance = Literal["propensity", "logit", "mahalanobis"]
Method = Literal["nearest", "optimal", "cem"]

SEPARATED = 13.0  # a logit


@dataclass(frozen=True, kw_only=True)
class Search:
    """How matches are chosen."""

    distance: Distance
    ratio: int
    replace: bool
    caliper: float | None
    calipers: Mapping[Variable, float]  # on covariates, in their own units
    exact: tuple[Variable, ...]
    cutpoints: Cutpoints
    method: Method
    seed: int

    @property
    def nearest(self) -> ModuleType:
        return kd_tree if self.distance == "mahalanobis" else sorted_search

    @property
    def is_coarsened(self) -> bool:
        return self.method == "cem"

    @property
    def is_on_score(self) -> bool:
        return self.distance != "mahalanobis" and not self.is_coarsened

    @property
    def is_on_score_alone(self) -> bool:
        return self.is_on_score and not self.exact and not self.calipers

    @property
    def can_run_short(self) -> bool:
        """Whether a focal row takes a distant control when the near ones are used up."""
        return not self.replace and self.caliper is None and not self.calipers

    def run(self, stage: DesignStage) -> Matching:
        masks, kept, logit = stage.groups.masks, stage.kept, stage.score.logit
        factors = [stage.sample.factor(variable).codes for variable in self.exact]
        factors += coarsen(stage.sample, self.cutpoints) if self.is_coarsened else []
        scaled = [
            stage.sample.numbers(variable) / width for variable, width in self.calipers.items()
        ]
        covariates, nearest = (
            (np.column_stack(scaled), calipers) if scaled else (None, self.nearest)
        )
        cells = combine_codes([np.zeros(len(kept), dtype=np.intp), *factors])[0]
        points, sd = self._points(stage)
        width = math.inf if self.caliper is None else self.caliper * sd
        solve = optimal if self.method == "optimal" else nearest.greedy
        by_score = canonical_order(stage.sample, logit, cells)
        lottery, links = np.random.default_rng(self.seed).permutation(by_score), {}
        focal_group = stage.estimand.focal_group
        for group in (0, 1) if focal_group is None else (focal_group,):
            focal, controls = (lottery[(kept & masks[k])[lottery]] for k in (group, 1 - group))
            focal = focal[stable_order(logit[focal] if group else -logit[focal])]
            problem = Problem(points, cells, focal, controls, self.ratio, width, covariates)
            links[group] = (nearest.with_replacement if self.replace else solve)(problem)
            if not len(links[group].focal):
                raise SvyCausalError(f"No row found a match. {self._how_to_loosen}")
        return Matching(
            search=self, links=links, points=points, cells=cells, by_score=by_score, width=width
        )

    @property
    def _how_to_loosen(self) -> str:
        remedies = {
            "drop a variable from exact=": bool(self.exact),
            "widen caliper=": self.caliper is not None or bool(self.calipers),
            "coarsen further with cutpoints=, or drop a covariate": self.is_coarsened,
        }
        return (
            ", or ".join(text for text, applies in remedies.items() if applies).capitalize() + "."
        )

    def _points(self, stage: DesignStage) -> tuple[Array, float]:
        """Each row's coordinates, and the standard deviation that a caliper is measured in."""
        score, kept = stage.score, stage.kept
        if self.is_coarsened:  # so that all of a stratum's controls tie
            return np.zeros((len(kept), 1)), 1.0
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
