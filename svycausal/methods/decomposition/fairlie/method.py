"""Fairlie's decomposition of a gap in a binary outcome."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

from svycausal.analysis.estimator import VarianceRule, is_paper
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign
from svycausal.errors import SvyCausalError, checks_keywords, choose, flag, whole_number
from svycausal.formula.groups import Groups, Pair
from svycausal.formula.terms import Names
from svycausal.methods.decomposition.blocks import Blocks, assign_blocks
from svycausal.methods.decomposition.fairlie.estimator import (
    FairlieDetails,
    FairlieEstimator,
    Intercept,
    Order,
)
from svycausal.methods.decomposition.fairlie.orders import SAMPLED_PAIRS
from svycausal.methods.decomposition.model import (
    Reference,
    decomposition_inputs,
    describe_reference,
)
from svycausal.methods.decomposition.result import DecompositionResult
from svycausal.numerics.families import GAUSSIAN, LOGIT, PROBIT
from svycausal.results.facts import Facts
from svycausal.results.result import OneFit

LINKS = {"logit": LOGIT, "probit": PROBIT, "linear": GAUSSIAN}
ORDERS = {
    "shapley": "averaged over all orders",
    "given": "in the formula's order",
    "reverse": "in reverse order",
    "random": "in a random order for each draw",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FairlieResult(DecompositionResult[FairlieDetails]):
    """A decomposition by a logit or probit model."""

    def _describe(self, fit: OneFit[FairlieDetails]) -> Facts:
        options = fit.details.options
        order_error = max(self._each(lambda version: version.details.order_error))
        stages = "through the coefficients and the covariates"
        return {
            **super()._describe(fit),
            "Reference": _describe_model(options, fit.details.groups),
            "Pairing": _describe_pairing(options),
            "Switching": _describe_switching(options.order, order_error),
            "Variance": ["with the covariates fixed" if options.paper else stages],
        }


def _describe_model(options: FairlieEstimator, groups: Groups) -> list[str]:
    """Return the header's clauses on the reference model and its intercept."""
    model = options.family.link.replace("identity", "linear")
    if not options.weighted_fit:
        model = f"unweighted {model}"
    reference = f"{model} {describe_reference(options.reference, groups)}"
    if not options.has_intercepts:
        return [reference]
    if options.intercept == "average":
        return [reference, "at the mean of the two intercepts"]
    group = groups.labels[0 if options.intercept == "first" else 1]
    return [reference, f"at the intercept of {group}"]


def _describe_pairing(options: FairlieEstimator) -> list[str]:
    """Return the header's clauses on how the two groups' rows are paired."""
    if options.draws is None:
        return ["exact, by rank along both groups' cumulative weights"]
    if options.pair_weights == "both":
        weights = "drawn by weight"
    else:
        weights = f"with the {options.pair_weights} group's weights"
    return [
        f"{options.draws:,} subsamples from seed {options.seed}, {weights}",
        f"{options.matching} matching",
    ]


def _describe_switching(order: Order, order_error: float) -> list[str]:
    """Return the header's clauses on the order of switching. Only sampled orders have an error."""
    if not order_error:
        return [ORDERS[order]]
    return [
        f"averaged over {2 * SAMPLED_PAIRS} fixed orders",
        f"against all orders, no contribution has a standard error above {order_error:.1e}",
    ]


@checks_keywords
def svy_fairlie(
    formula: str,
    design: SurveyDesign,
    *,
    link: Literal["logit", "probit", "linear"] = "logit",
    reference: Reference = "pooled",
    intercept: Intercept = "first",
    blocks: Blocks | None = None,
    order: Order = "shapley",
    draws: int | None = None,
    seed: int = 0,
    matching: Literal["rank", "random"] = "rank",
    pair_weights: Literal["both", "first", "second"] = "both",
    weighted_fit: bool = True,
    variance: VarianceRule = "full",
    compare: Pair | None = None,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> FairlieResult:
    """Split a gap in a binary outcome by a logit or probit model, like Stata's ``fairlie``.

    The explained part is ``mean1 F(x'b) - mean2 F(x'b)``. A block contributes the fall in the
    mean prediction when it switches from the first group's values to the second's, among rows
    paired by their predictions (Fairlie 2005, equations 4 and 5). By default the pairing is
    exact: it follows the cumulative weights, uses every row, and needs no seed.

    Parameters
    ----------
    formula : str
        ``"outcome ~ group | covariates"``, with a binary outcome.
    design : SurveyDesign
        The survey, or a subset of it.
    link : {"logit", "probit", "linear"}
        The outcome model, F.
    reference : {"pooled", "omega", "first", "second", "all"}
        Where b comes from: both groups with a group indicator, or without; one group; or every
        level of the group variable.
    intercept : {"first", "second", "average"}
        "pooled" and "all" give each group its own intercept, and predict at this one. With
        "average", turning the groups round only changes the signs.
    blocks : mapping, optional
        Terms to switch together, as ``{"Education": ["educ", "major"]}``.
    order : {"shapley", "given", "reverse", "random"}
        The order of switching. "shapley" averages over all orders: exactly up to 12 blocks, and
        beyond that by 100 fixed orders and their reverses. "random" needs `draws`.
    draws : int, optional
        Average this many random subsamples from `seed`, as the paper does.
    seed : int
        Seeds the draws.
    matching : {"rank", "random"}
        How each draw pairs its rows.
    pair_weights : {"both", "first", "second"}
        With `draws`: sample both groups in proportion to their weights, or sample evenly and
        give each pair the weight of its row in one group (the paper's section 6). The latter
        changes the explained total too, and its standard errors are approximate.
    weighted_fit : bool
        False fits the model without weights, and still weights the means.
    variance : {"full", "paper"}
        "paper" is his (7), which holds the covariates fixed.
    compare : (first, second), optional
        The two levels of the group. The gap is always first minus second.
    by : str or list of str, optional
        Repeat the whole analysis in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for the draws, and for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_fairlie
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> svy_fairlie("wage > 600 ~ black | educ + south", design).coef().index[-2:].tolist()
    ['explained:educ', 'explained:south']
    """
    reference = choose("reference", reference, get_args(Reference))
    inputs = decomposition_inputs(formula, design, compare, reference)
    estimator = FairlieEstimator(
        inputs=inputs,
        blocks=assign_blocks(inputs.formula.covariates, blocks),
        family=LINKS[choose("link", link, list(LINKS))],
        reference=reference,
        intercept=choose("intercept", intercept, get_args(Intercept)),
        order=choose("order", order, get_args(Order)),
        draws=None if draws is None else whole_number("draws", draws),
        seed=whole_number("seed", seed, 0),
        matching=choose("matching", matching, ("rank", "random")),
        pair_weights=choose("pair_weights", pair_weights, ("both", "first", "second")),
        weighted_fit=flag("weighted_fit", weighted_fit),
        paper=is_paper(variance),
    )
    is_random = (
        "random" in (estimator.order, estimator.matching) or estimator.pair_weights != "both"
    )
    if is_random and draws is None:
        raise SvyCausalError(
            "A random order, random matching and pair_weights= belong to the paper's procedure. "
            "Add draws=1000, or keep the exact defaults."
        )
    if estimator.intercept != "first" and reference not in ("pooled", "all"):
        raise SvyCausalError(f"reference={reference!r} has one intercept, so drop intercept=.")
    return run(estimator, design, FairlieResult, by=by, n_jobs=n_jobs)
