"""The algebra of the Oaxaca-Blinder decomposition."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from svycausal.analysis.checks import codings, lone_groups, lone_levels
from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.design.sample import Inputs, Sample
from svycausal.errors import Notice, warning
from svycausal.formula.groups import Groups
from svycausal.formula.model import INTERCEPT
from svycausal.formula.outcomes import Outcome
from svycausal.inference.inference import Row
from svycausal.methods.decomposition.model import Covariates
from svycausal.methods.decomposition.result import MEANS, Component, Decomposed
from svycausal.methods.decomposition.rif import Response, recentred_influence
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, stack
from svycausal.numerics.glm import Fit, fit_glm

FITTED_EXACTLY = 1e-10  # residuals, against the outcome
ARBITRARY = 1e-7  # how far a part moves with coefficients that fit equally well
_WITHOUT_INTERCEPT = ("explained", "endowments", "interaction")


@dataclass(frozen=True, eq=False, kw_only=True)
class OaxacaDetails(Decomposed):
    groups: Groups
    options: OaxacaEstimator
    has_factors: bool


@dataclass(frozen=True, kw_only=True)
class OaxacaEstimator:
    inputs: Inputs
    blocks: dict[str, str]
    threefold: bool
    reference: str | float
    normalize: bool
    by_level: bool
    split: bool
    reverse: bool
    quantiles: tuple[float, ...]
    bandwidth: float | None
    paper: bool
    title: str = "Oaxaca-Blinder decomposition"

    def fit(self, sample: Sample) -> Fitted:
        covariates = sample.once(
            "covariates", lambda: Covariates.of(sample, self.blocks, centred=self.normalize)
        )
        outcome = sample.single_outcome(False if self.quantiles else None)
        responses = {
            f"q{share:g}": recentred_influence(
                outcome.values, sample.weights, sample.groups, share, self.bandwidth
            )
            for share in self.quantiles
        } or {"": Response(outcome.values)}
        solved = [Decomposition.solve(covariates, self, *each) for each in responses.items()]
        components = [component for each in solved for component in each.columns]
        estimate = stack([each.estimate(sample.weights) for each in solved])
        rows, notices = self._rows(covariates, outcome, components)
        scatter = max(fit.weights @ fit.residuals**2 for fit in solved[0].fits) ** 0.5
        has_scatter = bool(scatter > FITTED_EXACTLY * outcome.magnitude)

        def labelled(estimate: Estimate) -> Estimates:
            return {MAIN: Labelled(rows, estimate, outcome.magnitude, has_scatter)}

        if heaped := [f"{name} ({r.heaping:.0%})" for name, r in responses.items() if r.heaping]:
            cause = (
                "Much of a group has exactly the value of {heaped}. The method assumes a "
                "continuous outcome, so those standard errors are rough."
            )
            notices.append(warning(cause, heaped=heaped))
        return Fitted(
            sample=sample,
            estimates=labelled(estimate),
            # A quantile is not smooth in the weights, so replicates take its influence values.
            refit=None
            if self.quantiles
            else lambda weights: labelled(solved[0].refit(weights.survey)),
            lone=lone_groups(sample),
            notices=[*covariates.notices, *solved[0].notices, *notices],
            codings=codings(
                sample, [outcome], sample.formula.covariates if not self.normalize else None
            ),
            conditional=self.paper,
            statistics={"outcome": outcome.name},
            details=OaxacaDetails(
                labels=sample.groups.labels,
                groups=sample.groups,
                components={component.name: component for component in components},
                options=self,
                has_factors=len(covariates.model.coding) != len(covariates.model.names),
            ),
        )

    def _rows(
        self, covariates: Covariates, outcome: Outcome, components: list[Component]
    ) -> tuple[list[Row], list[Notice]]:
        """A level with one row or PSU in a group leaves its block's rows without a variance."""
        sample, levels = covariates.sample, covariates.model.levels
        found = [
            lone_levels(sample, covariates.model, mask, f" where {label}")
            for label, mask in zip(sample.groups.labels, sample.groups.masks)
        ]
        terms = levels.terms_of(np.any([mask for mask, _ in found], axis=0))
        affected = {
            *(self.blocks[term] for term in terms),
            *levels.named(np.isin(levels.terms, terms)),
        }
        is_pooled = not self.threefold and self.reference in ("pooled", "omega", "all")
        rows = []
        for component in components:
            rests = bool(affected) and (
                component.block in affected or component.block.endswith(INTERCEPT)
            )
            unknown = rests and not (is_pooled and component.part == "explained")
            rows.append(
                component.row(
                    sample.groups.labels,
                    "zero" if outcome.is_constant else "unmeasured" if unknown else "measured",
                )
            )
        return rows, [notice for _, notices in found for notice in notices]


@dataclass(frozen=True, eq=False)
class Decomposition:
    """`fits` are the two groups' and any pooled one. Each row sums some `columns` of a part."""

    covariates: Covariates
    options: OaxacaEstimator
    response: Response
    fits: list[Fit]
    columns: dict[Component, Array]

    @classmethod
    def solve(
        cls, covariates: Covariates, options: OaxacaEstimator, statistic: str, response: Response
    ) -> Decomposition:
        sample, y, reference = covariates.sample, response.values, options.reference
        fits = [
            fit_glm(
                covariates.model.matrix,
                y,
                sample.weights * mask,
                allowed=covariates.allowed,
                gram=gram,
            )
            for mask, gram in zip(sample.groups.masks, covariates.grams)
        ]
        if not options.threefold and reference in ("pooled", "omega", "all"):
            matrix, _, allowed = covariates.reference_rows(str(reference))
            gram = covariates.pooled_gram(str(reference))
            fits.append(fit_glm(matrix, y, sample.weights, allowed=allowed, gram=gram))
        solved = cls(covariates, options, response, fits, {})
        return replace(solved, columns=solved._layout(statistic))

    @property
    def notices(self) -> list[Notice]:
        return [
            warning(
                "Where {label}, {terms} lacks a level or is constant. Any parts that cannot be "
                "told apart share a row.",
                label=label,
                terms=self.covariates.model.terms_of(fit.rank.dependent),
            )
            for fit, label in zip(self.fits, self.covariates.sample.groups.labels)
            if fit.rank.null.size
        ]

    def estimate(self, weights: Array) -> Estimate:
        covariates = self.covariates
        if self.options.paper:
            weights, means = (
                covariates.sample.weights,
                [Estimate.fixed(m.value) for m in covariates.means],
            )
        else:
            means = covariates.group_means(weights) if self.fits[0].is_refit else covariates.means
        parts = self._parts(means, weights, [self.response.coefficients(fit) for fit in self.fits])
        sums = np.zeros((len(parts), len(covariates.model.coding), len(self.columns)))
        for k, (component, columns) in enumerate(self.columns.items()):
            sums[list(parts).index(component.part), :, k] = columns
        return stack(list(parts.values())) @ np.vstack(list(sums))

    def refit(self, weights: Array) -> Estimate:
        return replace(self, fits=[fit.refit(weights) for fit in self.fits]).estimate(weights)

    def _parts(
        self, means: list[Estimate], weights: Array, coefficients: list[Estimate]
    ) -> dict[str, Estimate]:
        """Each part, column by column, with a column for every level of a factor."""
        model, options = self.covariates.model, self.options
        x1, x2 = means
        b1, b2, *pooled = (b[: len(model.names)] @ model.coding.T for b in coefficients)
        parts = {"gap": x1 * b1 - x2 * b2}
        if options.threefold and options.reverse:
            parts |= {
                "endowments": (x1 - x2) * b1,
                "coefficients": x1 * (b1 - b2),
                "interaction": (x2 - x1) * (b1 - b2),
            }
        elif options.threefold:
            parts |= {
                "endowments": (x1 - x2) * b2,
                "coefficients": x2 * (b1 - b2),
                "interaction": (x1 - x2) * (b1 - b2),
            }
        else:
            share = self._share_of_first(weights)
            b = pooled[0] if pooled else b1 * share + b2 * (1 - share)
            above, below = x1 * (b1 - b), x2 * (b - b2)
            parts |= {"explained": (x1 - x2) * b, "unexplained": above + below}
            if options.split:
                parts |= {"unexplained_first": above, "unexplained_second": below}
        return parts | dict(zip(MEANS, (x1 * b1, x2 * b2)))

    def _share_of_first(self, weights: Array) -> Estimate | Array | float:
        reference = self.options.reference
        if not isinstance(reference, str):
            return reference
        if reference != "cotton":
            return {"first": 1, "second": 0}.get(reference, 0.5)
        share = mean(weights, self.covariates.sample.groups.first * 1.0)
        return share.value if self.options.paper else share

    def _layout(self, statistic: str) -> dict[Component, Array]:
        """The rows to report. Those that the data cannot tell apart are reported as one."""
        model, moves = self.covariates.model, self._arbitrary_moves()
        labels = (
            model.levels.names
            if self.options.by_level
            else [self.covariates.blocks.get(t, t) for t in model.levels.terms]
        )
        shown = [
            label
            for label, coded in zip(labels, model.coding)
            if coded.any() or not self.options.by_level
        ]
        details = {
            label: np.array(labels) == label for label in dict.fromkeys([*shown[1:], INTERCEPT])
        }
        layout = {
            Component(part, "", statistic): np.ones(len(labels), dtype=bool) for part in moves
        }
        for part, move in moves.items():
            if abs(move.sum()) > ARBITRARY:
                self.covariates.refuse_unidentified(
                    (np.abs(move) > ARBITRARY) @ (model.coding != 0)
                )
            if part == "gap" or part in MEANS:
                continue
            own = {
                k: v for k, v in details.items() if k != INTERCEPT or part not in _WITHOUT_INTERCEPT
            }
            if tangled := [
                label for label, columns in own.items() if abs(move @ columns) > ARBITRARY
            ]:
                own[" + ".join(tangled)] = np.any([own.pop(label) for label in tangled], axis=0)
            layout |= {Component(part, label, statistic): columns for label, columns in own.items()}
        return layout

    def _arbitrary_moves(self) -> dict[str, Array]:
        """How the parts change along a direction in which the coefficients fit equally well."""
        rng, moves = np.random.default_rng(0), []
        for fit in self.fits:
            sizes = np.abs(fit.rank.null.T * fit.rank.lengths).max(axis=1, initial=0)
            moves.append(Estimate.fixed(fit.rank.null @ (rng.uniform(1, 2, len(sizes)) / sizes)))
        parts = self._parts(self.covariates.means, self.covariates.sample.weights, moves)
        return {part: estimate.value for part, estimate in parts.items()}
