"""Fairlie's contributions as an estimate: their value, their influence, and their refits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from svycausal.analysis.checks import codings, lone_levels
from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.design.sample import Inputs, Sample
from svycausal.design.survey import Weights
from svycausal.errors import Notice, SvyCausalError, note, warning
from svycausal.formula.groups import Groups
from svycausal.formula.outcomes import Outcome
from svycausal.inference.inference import Row
from svycausal.methods.decomposition.fairlie.influence import linearise, variance_shares
from svycausal.methods.decomposition.fairlie.orders import Plan, one_order, plan_for
from svycausal.methods.decomposition.fairlie.pairing import Ranked, drawn_pairs
from svycausal.methods.decomposition.fairlie.switching import Switching
from svycausal.methods.decomposition.model import Covariates, Reference
from svycausal.methods.decomposition.result import MEANS, Component, Decomposed
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, stack
from svycausal.numerics.families import Family
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.parallel import repeat

Order = Literal["shapley", "given", "reverse", "random"]
Intercept = Literal["first", "second", "average"]

NOTABLE_CHANGE = 0.05  # of the gap, and twice that of the explained part
_TOWARDS_SECOND = {"first": 0.0, "average": 0.5, "second": 1.0}


@dataclass(frozen=True, eq=False, kw_only=True)
class FairlieDetails(Decomposed):
    groups: Groups
    options: FairlieEstimator
    order_error: float


@dataclass(frozen=True, kw_only=True)
class FairlieEstimator:
    inputs: Inputs
    blocks: dict[str, str]
    family: Family
    reference: Reference
    intercept: Intercept
    order: Order
    draws: int | None
    seed: int
    matching: Literal["rank", "random"]
    pair_weights: Literal["both", "first", "second"]
    weighted_fit: bool
    paper: bool
    title: str = "Fairlie decomposition"

    @property
    def has_intercepts(self) -> bool:
        """Whether the reference gives each group an intercept, and the choice of one matters."""
        return self.reference in ("pooled", "all") and not self.family.linear

    def prepare(self, sample: Sample) -> Covariates:
        return Covariates.of(sample, self.blocks)

    def fit(self, sample: Sample, prepared: Covariates) -> Fitted:
        covariates = prepared
        outcome = sample.single_outcome(None if self.family.linear else True)
        fit, notices = self._reference_fit(covariates, outcome.values)
        contributions = Contributions.of(covariates, fit, self)
        components = [
            *map(Component, ("gap", "explained", "unexplained", *MEANS)),
            *(Component("explained", block) for block in covariates.block_names),
        ]
        rows, sparse = self._rows(covariates, outcome, components)

        def estimates(weights: Weights, fit: Fit) -> Estimates:
            by_block = contributions.estimate(weights, fit)
            first, second = (
                mean(weights.survey * m, contributions.outcome) for m in sample.groups.masks
            )
            gap, explained = first - second, by_block.sum()
            return {
                MAIN: Labelled(
                    rows, stack([gap, explained, gap - explained, first, second, by_block])
                )
            }

        return Fitted(
            sample=sample,
            estimates=estimates(sample.full_weights, fit),
            refit=lambda weights: estimates(
                weights, fit.refit(weights.of(unweighted=not self.weighted_fit))
            ),
            unguarded=["no events"],  # `_rows` spares the parts that keep a variance
            notices=[
                *covariates.notices,
                *notices,
                *sparse,
                *self._intercept_notices(covariates, fit),
            ],
            codings=codings(sample, [outcome]),
            conditional=self.paper,
            statistics={"outcome": outcome.name, "order_error": contributions.order_error},
            details=FairlieDetails(
                sample=sample,
                labels=sample.groups.labels,
                groups=sample.groups,
                components={component.name: component for component in components},
                options=self,
                order_error=contributions.order_error,
            ),
        )

    def _rows(
        self, covariates: Covariates, outcome: Outcome, components: list[Component]
    ) -> tuple[list[Row], list[Notice]]:
        sample, model = covariates.sample, covariates.model
        lone, notices = lone_levels(sample, model, covariates.reference_rows(self.reference)[1])
        blocks = {self.blocks[term] for term in model.levels.terms_of(lone)}
        unknown = [component.block in blocks for component in components]
        for level, label, mask in zip(MEANS, sample.groups.labels, sample.groups.masks):
            if np.ptp(outcome.values[mask]) == 0:
                unknown = [
                    u or c.part in (level, "gap", "unexplained")
                    for u, c in zip(unknown, components)
                ]
                cause = "{outcome} takes one value where {label}, so the gap has no standard error."
                notices.append(warning(cause, outcome=outcome.name, label=label))
        return [
            c.row(sample.groups.labels, "unmeasured" if u else "measured")
            for c, u in zip(components, unknown)
        ], notices

    def _reference_fit(self, covariates: Covariates, y: Array) -> tuple[Fit, list[Notice]]:
        sample, model, share = covariates.sample, covariates.model, _TOWARDS_SECOND[self.intercept]
        matrix, rows, allowed = covariates.reference_rows(self.reference, share)
        anchors = [mask for mask, used in zip(sample.groups.masks, (1 - share, share)) if used]
        for anchor in anchors if self.has_intercepts else [rows]:
            if np.ptp(y[anchor]) == 0:
                raise SvyCausalError(
                    f"The outcome is {y[anchor][0]:g} in every row that sets the level of the "
                    f"{self.reference} reference. Check its coding, or choose another reference."
                )
        weights = sample.full_weights.of(unweighted=not self.weighted_fit) * rows
        fit = fit_glm(matrix, y, weights, self.family, allowed=allowed)
        for mask in sample.groups.masks:
            means = np.zeros(matrix.width)
            means[: len(model.names)] = model.matrix.tdot(mask / mask.sum())
            if (involved := fit.rank.undetermined(means)).any():
                covariates.refuse_unidentified(involved)
        separation = warning(
            "{terms} predicts some rows' outcome exactly (separation). The parts still add up, but "
            "their split between blocks and its standard errors are unreliable.",
            "Merge sparse levels.",
            terms=model.terms_of(fit.separated) or sample.groups.name,
        )
        return fit, [separation] if fit.separated.any() else []

    def _intercept_notices(self, covariates: Covariates, fit: Fit) -> list[Notice]:
        """A nonlinear model explains more of the gap where it is steeper."""
        if not self.has_intercepts or fit.separated.any():
            return []
        sample, width = covariates.sample, covariates.model.matrix.width
        groups, found = sample.groups, []
        for mask in groups.masks:
            dummies = fit.matrix.take(np.array([mask.argmax()])).toarray()[0, width:]
            found.append(
                _explained(covariates, sample.weights, fit, float(dummies @ fit.coef[width:]))
            )
        gap = np.subtract(*(np.average(fit.y[m], weights=sample.weights[m]) for m in groups.masks))
        if abs(found[0] - found[1]) <= NOTABLE_CHANGE * max(abs(gap), 2 * abs(found[0])):
            return []
        return [
            note(
                "The intercept matters: the explained part is {one:.3g} at that of {first}, and "
                "{other:.3g} at that of {second}.",
                "intercept='average' does not depend on the groups' order.",
                one=found[0], other=found[1], first=groups.labels[0], second=groups.labels[1],
            )
        ]  # fmt: skip


@dataclass(frozen=True, eq=False, kw_only=True)
class Contributions:
    """Equations (4) and (5) for each block; docs/methods/decomposition.md, (F2) and (F3).

    `gradient` is in the coefficients (blocks x columns), `parts` in the weights (rows x blocks).
    """

    covariates: Covariates
    options: FairlieEstimator
    fit: Fit
    values: Array
    gradient: Array
    parts: Array
    outcome: Array  # with the covariates fixed, only its residual varies
    order_error: float

    @classmethod
    def of(cls, covariates: Covariates, fit: Fit, options: FairlieEstimator) -> Contributions:
        sample, model = covariates.sample, covariates.model
        owners = np.array([covariates.blocks.get(term, "") for term in model.terms])
        membership = (owners[:, None] == covariates.block_names) * 1.0
        slopes = fit.coef[: len(owners), None] * membership
        by_block = np.column_stack([model.matrix.dot(block, rowwise=True) for block in slopes.T])
        switching = Switching(model.matrix, membership, fit.coef[0], by_block, fit.family)
        first, second = (Ranked.of(mask, sample.weights, by_block) for mask in sample.groups.masks)
        plan = plan_for(options.order, len(covariates.block_names))
        exact = linearise(switching, (first, second), plan)
        values, gradient = exact.switched.contributions, exact.switched.gradient
        if options.draws:
            values, gradient = _over_draws(options, switching, (first, second), plan, sample.n_jobs)
        if not options.paper and options.matching == "rank":
            gradient = gradient + exact.reranking
        return cls(
            covariates=covariates,
            options=options,
            fit=fit,
            values=values,
            gradient=gradient,
            parts=exact.parts,
            outcome=_given_covariates(covariates, fit) if options.paper else fit.y,
            order_error=0.0 if options.order == "random" else plan.error(exact.switched.values),
        )

    def estimate(self, weights: Weights, fit: Fit) -> Estimate:
        sample, options = self.covariates.sample, self.options
        full, masks = sample.weights, sample.groups.masks
        averaging = full if options.paper else weights.survey
        moved = fit.estimate(unweighted=not options.weighted_fit) - self.fit.coef
        change = moved[: self.gradient.shape[1]] @ self.gradient.T
        for mask in () if options.paper else masks:
            change += mean(averaging * mask, self.parts) - (full * mask) @ self.parts / (
                full @ mask
            )
        if fit.is_refit and options.pair_weights == "both":
            # The total is smooth, so it is refitted whole. The blocks share what is not linear.
            exact = _explained(self.covariates, averaging, fit) - _explained(
                self.covariates, full, self.fit
            )
            change += (exact - change.value.sum()) * variance_shares(self.parts, full * masks[0])
        return change + self.values


def _explained(covariates: Covariates, weights: Array, fit: Fit, shift: float = 0.0) -> float:
    """The first term of (2): the difference of the groups' mean predictions."""
    matrix = covariates.model.matrix
    predicted = fit.family.mean(matrix.dot(fit.coef[: matrix.width]) + shift)
    first, second = (weights * mask for mask in covariates.sample.groups.masks)
    return float((first / first.sum() - second / second.sum()) @ predicted)


def _given_covariates(covariates: Covariates, fit: Fit) -> Array:
    """The outcome, with each group's own predictions replaced by their mean."""
    sample, outcome = covariates.sample, fit.y
    for mask in sample.groups.masks:
        if np.ptp(fit.y[mask]) > 0:
            own = fit_glm(
                covariates.model.matrix,
                fit.y,
                sample.weights * mask,
                fit.family,
                allowed=covariates.allowed,
            )
            outcome = np.where(mask, own.residuals + own.weights @ (own.y - own.residuals), outcome)
    return outcome


def _over_draws(
    options: FairlieEstimator,
    switching: Switching,
    groups: tuple[Ranked, Ranked],
    plan: Plan,
    n_jobs: int | None,
) -> tuple[Array, Array]:
    """The contributions and their gradient, averaged over the paper's random subsamples."""

    def draw(number: int) -> Array:
        rng = np.random.default_rng([options.seed, number])
        pairs = drawn_pairs(*groups, rng, options.matching, options.pair_weights)
        own = one_order(rng.permutation(len(plan.weights))) if options.order == "random" else plan
        switched = switching.run(pairs, own)
        return np.column_stack([switched.contributions, switched.gradient])

    found = np.mean(repeat(draw, options.draws or 0, "draws", n_jobs), axis=0)
    return found[:, 0], found[:, 1:]
