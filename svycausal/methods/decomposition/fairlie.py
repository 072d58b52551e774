"""Fairlie's decomposition of a gap in a binary outcome."""

from __future__ import annotations

from typing import Any

import numpy as np

from svycausal.design.design import SurveyDesign
from svycausal.errors import SvyCausalError, checks_keywords, choose, flag, listing
from svycausal.methods.decomposition.nonlinear import Procedure, Solution
from svycausal.methods.decomposition.orders import SAMPLED_PAIRS
from svycausal.methods.decomposition.result import MEANS, DecompositionResult, Row
from svycausal.methods.decomposition.start import REFERENCES, Blocks, Setup
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import GAUSSIAN, LOGIT, PROBIT
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.results.analysis import wants_paper_variance

LINKS = {"logit": LOGIT, "probit": PROBIT, "linear": GAUSSIAN}
ORDERS = {
    "shapley": "averaged over all orders",
    "given": "in the formula's order",
    "reverse": "in reverse order",
    "random": "in a random order for each draw",
}


@checks_keywords
def svy_fairlie(
    formula: str,
    design: SurveyDesign,
    *,
    link: str = "logit",
    reference: str = "pooled",
    blocks: Blocks | None = None,
    order: str = "shapley",
    draws: int | None = None,
    seed: int = 0,
    matching: str = "rank",
    pair_weights: str = "both",
    weighted_fit: bool = True,
    variance: str = "full",
    compare: tuple[Any, Any] | None = None,
    n_jobs: int | None = None,
) -> DecompositionResult:
    """Split a gap in a binary outcome by a logit or probit model, like Stata's ``fairlie``.

    The explained part is ``mean1 F(x'b) - mean2 F(x'b)``. A block contributes the fall in the
    mean prediction when it switches from the first group's values to the second's, among rows
    paired by their predictions (Fairlie 2005, equations 4 and 5). By default the pairing is
    exact: it follows the cumulative weights, uses every row, and needs no seed.

    Parameters
    ----------
    link : {"logit", "probit", "linear"}
    reference : {"pooled", "omega", "first", "second", "all"}
        Whose coefficients b are, as in `svy_oaxaca`.
    order : {"shapley", "given", "reverse", "random"}
        The order of switching. "shapley" averages over all orders: exactly up to 12 blocks, and
        beyond that by 100 fixed orders and their reverses. "random" needs `draws`.
    draws : int, optional
        Average this many random subsamples from `seed`, as the paper does.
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
    formula, blocks, compare, n_jobs
        As in `svy_oaxaca`.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_fairlie
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> svy_fairlie("wage > 600 ~ black | educ + south", design).coef().index[-2:].tolist()
    ['explained:educ', 'explained:south']
    """
    paper, link = wants_paper_variance(variance), choose("link", link, list(LINKS))
    procedure = Procedure.checked(order, draws, seed, matching, pair_weights)
    reference = choose("reference", reference, REFERENCES)
    setup = Setup.start(formula, design, reference, blocks, compare, n_jobs)
    analysis = setup.analysis
    outcome = analysis.single_outcome(None if link == "linear" else True)
    fit = _reference_fit(setup, outcome.values, link, reference, flag("weighted_fit", weighted_fit))
    solved = Solution.of(setup, fit, procedure, not weighted_fit, paper)
    rows = [
        *map(Row, ("gap", "explained", "unexplained", *MEANS)),
        *(Row("explained", b) for b in setup.block_names),
    ]
    inference = analysis.infer(
        [row.name for row in rows], solved.estimate(analysis.weights, fit), solved.refit
    )
    facts = {
        "Reference": (
            f"{'' if weighted_fit else 'unweighted '}{link} {setup.describe_reference(reference)}"
        ),
        "Pairing": procedure.describe(),
        "Switching": ORDERS[procedure.order],
    }
    if solved.order_error:
        facts["Switching"] = (
            f"averaged over {2 * SAMPLED_PAIRS} fixed orders; against all orders, no contribution "
            f"has a standard error above {solved.order_error:.1e}"
        )
    stages = "with the covariates fixed" if paper else "through the coefficients and the covariates"
    statistics = {"outcome": outcome.name, "order_error": solved.order_error}
    header = analysis.header(
        "Fairlie decomposition", facts, outcomes=[outcome], variance=stages, statistics=statistics
    )
    return DecompositionResult.of(inference, rows, header, analysis.groups.labels)


def _reference_fit(setup: Setup, y: Array, link: str, reference: str, weighted: bool) -> Fit:
    analysis, model = setup.analysis, setup.model
    matrix, rows, allowed = setup.reference_rows(reference)
    # With a group indicator, predictions are at the first group's intercept.
    anchor = y[
        analysis.groups.first if reference in ("pooled", "all") and link != "linear" else rows
    ]
    if np.ptp(anchor) == 0:
        raise SvyCausalError(
            f"The outcome is {anchor[0]:g} in every row that sets the level of the {reference} "
            "reference. Check its coding, or choose another reference."
        )
    fit = fit_glm(matrix, y, analysis.weights[not weighted] * rows, LINKS[link], allowed=allowed)
    width = len(model.names)
    for mask in analysis.groups.masks:
        means = np.zeros(matrix.width)
        means[:width] = model.matrix.tdot(mask / mask.sum())
        if (involved := fit.rank.undetermined(means)).any():
            setup.refuse_unidentified(involved)
    if fit.separated.any():
        analysis.warn(
            f"{listing(model.terms_of(fit.separated)) or analysis.groups.name} predicts some "
            "rows' outcome "
            "exactly (separation). The parts still add up, but their split between blocks and its "
            "standard errors are unreliable. Merge sparse levels."
        )
    return fit
