"""The Oaxaca-Blinder decomposition."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from svycausal.design.design import SurveyDesign
from svycausal.errors import checks_keywords, flag, listing, number_between
from svycausal.methods.decomposition.linear import Decomposition, Options
from svycausal.methods.decomposition.result import DecompositionResult
from svycausal.methods.decomposition.rif import Response, recentred_influence
from svycausal.methods.decomposition.start import Blocks, Setup
from svycausal.numerics.estimate import stack
from svycausal.numerics.quantiles import probabilities
from svycausal.results.analysis import wants_paper_variance


@checks_keywords
def svy_oaxaca(
    formula: str,
    design: SurveyDesign,
    *,
    kind: str = "twofold",
    reference: str | float = "pooled",
    blocks: Blocks | None = None,
    normalize: bool = True,
    detail: str = "block",
    split: bool = False,
    reverse: bool = False,
    quantiles: float | Sequence[float] | None = None,
    bandwidth: float | None = None,
    variance: str = "full",
    compare: tuple[Any, Any] | None = None,
    n_jobs: int | None = None,
) -> DecompositionResult:
    """Split a gap in means or quantiles by linear regression, like Stata's ``oaxaca, svy``.

    Twofold: ``gap = (x1 - x2)'b + [x1'(b1 - b) + x2'(b - b2)]``, explained and unexplained.
    Threefold: ``gap = (x1 - x2)'b2 + x2'(b1 - b2) + (x1 - x2)'(b1 - b2)``, endowments,
    coefficients and interaction. The gap is the first group minus the second.

    Parameters
    ----------
    kind : {"twofold", "threefold"}
    reference : {"pooled", "omega", "first", "second", "all", "reimers", "cotton"} or float
        Where b comes from: both groups with a group indicator, or without; one group; every
        level of the group variable; or b1 and b2 mixed equally, by population, or with this
        weight on b1.
    blocks : mapping, optional
        Terms to report together, as ``{"Education": ["educ", "major"]}``.
    normalize : bool
        Centre each factor's coefficients on their mean, so that no row depends on its base level.
    detail : {"block", "level"}
        A row for each block, or for each column and level.
    split : bool
        Also split the unexplained part into its two terms, one for each group.
    reverse : bool
        Take the threefold decomposition from the first group's viewpoint.
    quantiles : list of float, optional
        Decompose these quantiles, by recentred influence functions. Rows are then labelled
        as ``"q0.1:explained"``.
    bandwidth : float, optional
        For the density at a quantile. By default, Silverman's rule in each group.
    variance : {"full", "paper"}
        "paper" holds the covariates' means fixed.
    formula, compare, n_jobs
        As in `svy_subclass`.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_oaxaca
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> svy_oaxaca("lwage ~ black | educ + exper", design).coef().index[:3].tolist()
    ['gap', 'explained', 'unexplained']
    """
    options = Options.checked(
        kind, reference, detail, split, reverse, wants_paper_variance(variance)
    )
    setup = Setup.start(
        formula, design, options.reference, blocks, compare, n_jobs, flag("normalize", normalize)
    )
    analysis, weights = setup.analysis, setup.analysis.sample.weights
    outcome = analysis.single_outcome(None if quantiles is None else False)
    responses = {"": Response(outcome.values)}
    if quantiles is not None:
        width = None if bandwidth is None else number_between("bandwidth", bandwidth)
        responses = {
            f"q{share:g}": recentred_influence(
                outcome.values, weights, analysis.groups, share, width
            )
            for share in probabilities("quantiles", quantiles)
        }
        if heaped := [f"{name} ({r.heaping:.0%})" for name, r in responses.items() if r.heaping]:
            analysis.warn(
                f"Much of a group has exactly the value of {listing(heaped)}. The method assumes a "
                "continuous outcome, so those standard errors are rough."
            )
    solved = [
        Decomposition.solve(setup, options, response, name) for name, response in responses.items()
    ]
    rows = [row for each in solved for row in each.columns]
    inference = analysis.infer(
        [row.name for row in rows],
        stack([each.estimate(weights) for each in solved]),
        # A quantile is not smooth in the weights, so replicates take its influence values.
        (lambda new: solved[0].refit(new.survey)) if quantiles is None else None,
    )
    viewpoint = (
        f"threefold, at the means and coefficients where {analysis.groups.labels[not reverse]}"
    )
    facts = {
        "Reference": viewpoint
        if options.threefold
        else setup.describe_reference(options.reference),
        "Factors": ""
        if len(setup.model.coding) == len(setup.model.names)
        else "normalised"
        if normalize
        else "relative to their first level",
    }
    stages = (
        "with the covariates fixed"
        if options.fixed
        else "through the coefficients and the covariates"
    )
    header = analysis.header(
        "Oaxaca-Blinder decomposition",
        facts,
        outcomes=[outcome],
        variance=stages,
        statistics={"outcome": outcome.name},
    )
    return DecompositionResult.of(inference, rows, header, analysis.groups.labels)
