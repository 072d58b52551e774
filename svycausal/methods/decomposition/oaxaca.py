"""The Oaxaca-Blinder decomposition."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

from svycausal.analysis.estimator import VarianceRule, is_paper
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign
from svycausal.errors import (
    SvyCausalError,
    checks_keywords,
    choose,
    flag,
    ignored,
    listing,
    number_between,
    warn,
)
from svycausal.formula.groups import Pair
from svycausal.formula.terms import Names
from svycausal.methods.decomposition.blocks import Blocks, assign_blocks
from svycausal.methods.decomposition.counterfactual import Reweighter
from svycausal.methods.decomposition.model import (
    Reference,
    decomposition_inputs,
    describe_reference,
)
from svycausal.methods.decomposition.oaxaca_estimator import OaxacaDetails, OaxacaEstimator
from svycausal.methods.decomposition.result import DecompositionResult
from svycausal.methods.decomposition.selection import SelectionEstimator
from svycausal.methods.selection.equation import SelectionEquation
from svycausal.numerics.families import Family, resolve_family
from svycausal.numerics.quantiles import probabilities
from svycausal.numerics.statistics import DistributionalStatistic, checked_statistics
from svycausal.results.facts import Facts
from svycausal.results.result import OneFit

LINKS = {"gaussian": ["identity"], "binomial": ["logit", "probit", "cloglog"], "poisson": ["log"]}

ReferenceOption: TypeAlias = Reference | Literal["reimers", "cotton"] | float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OaxacaResult(DecompositionResult[OaxacaDetails]):
    """A decomposition by regression: Oaxaca and Blinder's, or Yun's."""

    def _describe(self, fit: OneFit[OaxacaDetails]) -> Facts:
        options = fit.details.options
        groups = fit.details.groups
        facts = super()._describe(fit)
        if options.reweighter:
            reference = facts["Reference"]
        elif options.threefold:
            viewpoint = groups.labels[0 if options.reverse else 1]
            reference = [f"threefold, at the means and coefficients where {viewpoint}"]
        else:
            reference = [describe_reference(options.reference, groups)]
        factors = "normalised" if options.normalize else "relative to their first level"
        if options.paper:
            variance = "with the covariates fixed"
        elif options.reweighter:
            variance = "through the weights, the coefficients and the covariates"
        elif fit.details.corrections:
            variance = "through both steps and the covariates"
        else:
            variance = "through the coefficients and the covariates"
        model = []
        if not options.family.linear:
            has_rates = fit.details.sample.formula.covariates.offsets
            means = (
                "each group's rate is its total count over its total exposure" if has_rates else ""
            )
            model = [
                options.family.name,
                means,
                "each part is divided as the linear predictor's is",
            ]
            if options.reference in ("pooled", "all") and not options.threefold:
                reference.append(f"at the intercept of {groups.labels[0]}")
        return {
            **facts,
            "Family": model,
            "Selection": list(fit.details.corrections),
            "Reference": reference,
            "Factors": [factors] if fit.details.has_factors else [],
            "Variance": [variance],
        }


@checks_keywords
def svy_oaxaca(
    formula: str,
    design: SurveyDesign,
    *,
    kind: Literal["twofold", "threefold"] = "twofold",
    reference: Reference | Literal["reimers", "cotton"] | float | None = None,
    blocks: Blocks | None = None,
    normalize: bool = True,
    detail: Literal["block", "level"] = "block",
    split: bool = False,
    reverse: bool = False,
    quantiles: float | Sequence[float] | None = None,
    statistics: str | Sequence[str] | None = None,
    reweight: bool | Literal["entropy"] = False,
    bandwidth: float | None = None,
    family: Literal["gaussian", "binomial", "poisson"] = "gaussian",
    link: str | None = None,
    selection: str | None = None,
    selected: Hashable = None,
    variance: VarianceRule = "full",
    compare: Pair | None = None,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> OaxacaResult:
    """Split a gap in means or other statistics by linear regression, like Stata's ``oaxaca, svy``.

    Twofold: ``gap = (x1 - x2)'b + [x1'(b1 - b) + x2'(b - b2)]``, explained and unexplained.
    Threefold: ``gap = (x1 - x2)'b2 + x2'(b1 - b2) + (x1 - x2)'(b1 - b2)``, endowments,
    coefficients and interaction. The gap is the first group minus the second.

    Parameters
    ----------
    formula : str
        ``"outcome ~ group | covariates"``.
    design : SurveyDesign
        The survey, or a subset of it.
    kind : {"twofold", "threefold"}
        Explained and unexplained; or endowments, coefficients and their interaction.
    reference : {"pooled", "omega", "first", "second", "all", "reimers", "cotton"} or float
        Where b comes from: both groups with a group indicator, or without; one group; every
        level of the group variable; or b1 and b2 mixed equally, by population, or with this
        weight on b1. By default "pooled", but "second" with `reweight`.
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
    statistics : str or list of str, optional
        Decompose these in the same way, like Stata's ``oaxaca_rif``: "mean", "variance", "sd",
        "gini", percentiles such as "p10", ranges such as "p90-p10", and the share below a line,
        such as "below(15)". Rows are then labelled as ``"gini:explained"``.
    reweight : bool or "entropy"
        Reweight the reference group, by default the second, to the other's covariates, by a logit
        or by entropy balancing (Firpo, Fortin and Lemieux 2018). The gap then splits into
        explained, specification_error, unexplained and reweighting_error.
    bandwidth : float, optional
        For the density at a quantile. By default, Silverman's rule in each group.
    family : {"gaussian", "binomial", "poisson"}
        The last two give Yun's (2004) decomposition, like Stata's ``mvdcmp``. Totals come from mean
        predictions, and are shared among the terms as the linear index is. With "poisson", an
        ``offset(log(exposure))`` makes it a gap in rates.
    link : {"logit", "probit", "cloglog"}, optional
        For the binomial family.
    selection : str, optional
        A selection equation, such as ``"works ~ educ + kids"``. The gap among the
        selected then has a part "selection", and the others use corrected coefficients (Jann 2008).
    selected : level, optional
        The one group to correct. By default both are.
    variance : {"full", "paper"}
        "paper" holds the covariates' means fixed.
    compare : (first, second), optional
        The two levels of the group. The gap is always first minus second.
    by : str or list of str, optional
        Repeat the whole analysis in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_oaxaca
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> svy_oaxaca("lwage ~ black | educ + exper", design).coef().index[:3].tolist()
    ['gap', 'explained', 'unexplained']
    """
    threefold = choose("kind", kind, ("twofold", "threefold")) == "threefold"
    if reference is None:
        reference = "second" if reweight and not threefold else "pooled"
    reference = _checked_reference(reference)
    if threefold and (flag("split", split) or reference != "pooled"):
        raise SvyCausalError("A threefold decomposition takes reverse=, not reference= or split=.")
    if flag("reverse", reverse) and not threefold:
        raise SvyCausalError("reverse= is for kind='threefold'. Choose a reference= instead.")
    model = _checked_family(family, link)
    is_distributional = {
        "statistics": statistics is not None,
        "quantiles": quantiles is not None,
        "reweight": bool(reweight),
        "bandwidth": bandwidth is not None,
    }
    if not model.linear:
        _refuse(
            f"family={family!r}", **is_distributional, split=split, selection=selection is not None
        )
    if selection is not None:
        _refuse("selection=", **is_distributional, variance=is_paper(variance))
        if reference == "all":
            raise SvyCausalError("With selection=, use reference='pooled' in place of 'all'.")
    elif selected is not None:
        raise SvyCausalError("selected= names the group to correct, so it needs selection=.")
    takes_offsets = model.distribution == "poisson"
    inputs = decomposition_inputs(formula, design, compare, reference, takes_offsets=takes_offsets)
    reweighter = None
    reweight = choose("reweight", reweight, (False, True, "entropy"))
    if reweight:
        if reference == "pooled" and not threefold:
            warn("reweight= has no pooled reference, so reference='second' was used.")
            reference = "second"
        if threefold or split or is_paper(variance) or reference not in ("first", "second"):
            raise SvyCausalError(
                "reweight= takes reference='second' or 'first', and no kind=, split= or variance=."
            )
        method = "propensity" if reweight is True else "entropy"
        reweighter = Reweighter.of(inputs, design, str(reference), method)
    shares = () if quantiles is None else probabilities("quantiles", quantiles)
    estimator = OaxacaEstimator(
        inputs=inputs,
        blocks=assign_blocks(inputs.formula.covariates, blocks),
        threefold=threefold,
        reference=reference,
        normalize=flag("normalize", normalize),
        by_level=choose("detail", detail, ("block", "level")) == "level",
        split=flag("split", split),
        reverse=bool(reverse),
        statistics=_statistics(shares, statistics),
        reweighter=reweighter,
        bandwidth=None if bandwidth is None else number_between("bandwidth", bandwidth),
        paper=is_paper(variance),
        family=model,
    )
    if estimator.by_level:
        ignored("with detail='level'", blocks=blocks is not None)
    if not any(statistic.shares for statistic in estimator.statistics):
        ignored("without a quantile to decompose", bandwidth=bandwidth is not None)
    if selection is None:
        return run(estimator, design, OaxacaResult, by=by, n_jobs=n_jobs)
    equation = SelectionEquation.parsed(selection, inputs.formula, design)
    corrected = SelectionEstimator(
        replace(equation.added_to(inputs), corrected_level=selected), estimator, equation
    )
    return run(corrected, design, OaxacaResult, by=by, n_jobs=n_jobs)


def _checked_family(family: object, link: str | None) -> Family:
    """Return the family. Yun's shares need an index that may take any value."""
    name = choose("family", family, [*LINKS, "quasibinomial", "quasipoisson"]).removeprefix("quasi")
    return resolve_family(name, None if link is None else choose("link", link, LINKS[name]))


def _refuse(situation: str, **is_given: bool) -> None:
    """Refuse each option that was given, though it has no meaning in this situation."""
    if names := [f"{name}=" for name, given in is_given.items() if given]:
        raise SvyCausalError(f"With {situation}, leave out {listing(names)}, which cannot apply.")


def _checked_reference(reference: ReferenceOption) -> ReferenceOption:
    """Return `reference` if it is a known name, or a weight from 0 to 1."""
    if isinstance(reference, bool) or not isinstance(reference, int | float):
        return choose("reference", reference, (*get_args(Reference), "reimers", "cotton"))
    if not 0 <= reference <= 1:
        raise SvyCausalError(f"reference={reference!r} is a weight, so it must be from 0 to 1.")
    return reference


def _statistics(
    shares: Iterable[float], names: str | Sequence[str] | None
) -> tuple[DistributionalStatistic, ...]:
    """Return the statistics to decompose: the quantiles at these shares, then the named ones."""
    quantiles = [DistributionalStatistic(f"q{share:g}", shares=(share,)) for share in shares]
    named = () if names is None else checked_statistics(names)
    return (*quantiles, *named)
