"""`svy_match` and its result."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import VarianceRule
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, columns_of
from svycausal.effects.effect import EffectName
from svycausal.effects.estimands import Estimand, EstimandName
from svycausal.effects.measures import Measure
from svycausal.effects.propensity_result import PropensityResult
from svycausal.effects.propensity_stage import two_groups
from svycausal.effects.scores import ScoreWeights, Trim
from svycausal.errors import (
    SvyCausalError,
    checks_keywords,
    choose,
    flag,
    listing,
    number_between,
    warn,
    whole_number,
)
from svycausal.formula.causes import Levels
from svycausal.formula.groups import Pair
from svycausal.formula.terms import Names, parse_columns, parse_expression
from svycausal.methods.match.coarsened import checked_cutpoints
from svycausal.methods.match.estimator import Matched, MatchingEstimator
from svycausal.methods.match.search import Distance, Method, Search
from svycausal.methods.match.transfer import TransferRule
from svycausal.results.facts import Facts, Varying
from svycausal.results.rules import ROWS

MAX_PAIRS = 20_000_000

_SEARCH_OPTIONS = (
    "distance",
    "ratio",
    "replace",
    "caliper",
    "exact",
    "cutpoints",
    "method",
    "seed",
)
_DISTANCES = {
    "propensity": "the score",
    "logit": "the score's logit",
    "mahalanobis": "Mahalanobis distance",
}
_TRANSFERS = {
    "local": "own survey weights, {rescaled}",
    True: "survey weights transferred",
    False: "own survey weights kept",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MatchResult(PropensityResult[Matched]):
    """An effect by matching."""

    @property
    def pairs(self) -> pd.DataFrame:
        """The index labels of each `focal` row and its `match`, their `distance`, and `share`.

        A focal row's shares add up to one.
        """
        return self._gather(lambda fit: _pairs(fit.details), ROWS)

    def _method_facts(self, details: Matched) -> Facts:
        search = details.matching.search
        method = "optimal" if search.method == "optimal" else "nearest neighbour"
        replacement = "with" if search.replace else "without"
        clauses = [
            f"{search.ratio}:1 {method} on {_DISTANCES[search.distance]}, {replacement} replacement"
        ]
        if search.caliper is not None:
            caliper = f"caliper {search.caliper:g} SD"
            clauses.append(Varying(f"{caliper} = {details.matching.width:.4g}", caliper))
        for variable, width in search.calipers.items():
            clauses.append(f"{variable.label} within {width:g}")
        if search.exact:
            clauses.append(f"exact on {listing(variable.label for variable in search.exact)}")
        stages = "through the score model and the pairing"
        rescaled = "rescaled along the score"
        if search.is_coarsened:
            strata = details.columns["match_set"][details.final > 0].max()
            clauses[0] = Varying(
                f"all controls in each of {strata:,} strata", "all controls in each stratum"
            )
            stages = "through the strata"
            rescaled = "rescaled in each stratum"
        elif not search.is_on_score_alone:
            rescaled = "calibrated to the pairs"
        return {
            "Matching": [*clauses, _TRANSFERS[details.transfer].format(rescaled=rescaled)],
            "Variance": ["on the matched rows as given" if details.stage.options.paper else stages],
        }


def _pairs(details: Matched) -> pd.DataFrame:
    """Return a row for each focal row and match, nearest first."""
    all_links = details.matching.links.values()
    sample = details.sample
    count = sum(int(links.pools.sizes[links.pool].sum()) for links in all_links)
    if count > MAX_PAIRS:
        raise SvyCausalError(
            f"Tied controls make {count:,} pairs, over the limit of {MAX_PAIRS:,} for a "
            "list. result.data has every row's final weight."
        )
    columns = zip(*(links.expanded() for links in all_links))
    focal, match, distance, share = map(np.concatenate, columns)
    labels = sample.survey.data.index.to_flat_index()[sample.rows]
    pairs = pd.DataFrame(
        {"focal": labels[focal], "match": labels[match], "distance": distance, "share": share}
    )
    return pairs.take(np.lexsort((distance, focal))).reset_index(drop=True)


@checks_keywords
def svy_match(
    formula: str,
    design: SurveyDesign,
    *,
    estimand: EstimandName = "ATT",
    ps_weights: ScoreWeights = "weighted",
    transfer: TransferRule = "local",
    adjust: bool | str = True,
    distance: Distance = "propensity",
    ratio: int = 1,
    replace: bool = False,
    caliper: float | Mapping[str, float] | None = None,
    exact: Names | None = None,
    trim: Trim = None,
    method: Method = "nearest",
    cutpoints: Mapping[str, int | Sequence[float]] | None = None,
    link: Literal["logit", "probit"] = "logit",
    scores: str | None = None,
    effect: EffectName = "difference",
    time: float | Sequence[float] | None = None,
    event: Levels = None,
    censored: Levels = None,
    exposure: str | None = None,
    variance: VarianceRule = "full",
    compare: Pair | None = None,
    seed: int = 0,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> MatchResult:
    """Compare two groups by matching, for a population effect (Lenis et al. 2019).

    The effect is the group's coefficient in a weighted regression on the matched rows. This is
    R's ``matchit`` and then ``svyglm``, with a standard error that covers both.

    Parameters
    ----------
    formula : str
        ``"outcome ~ group | covariates"``. Leave out the outcome to check balance first.
    design : SurveyDesign
        The survey, or a subset of it.
    estimand : {"ATT", "ATC", "ATE"}
        Who seeks matches, and is called focal: the treated (the first group), the controls, or
        both. "ATE" needs ``replace=True`` or ``method="cem"``.
    ps_weights : {"weighted", "unweighted", "covariate"}
        How the survey weights enter the score model.
    transfer : "local" or bool
        The matches' survey weights. "local" keeps their own, rescaled so that neighbouring pairs
        along the score total their focal rows' weight, and so that the groups still agree on any
        exact variables, calipers or Mahalanobis covariates. True gives each its focal row's
        weight, as the paper does, which is biased if the survey oversampled on something outside
        the model. False keeps their own as they are.
    adjust : bool or str
        The outcome model's covariates: all, none, or a formula.
    distance : {"propensity", "logit", "mahalanobis"}
        On the score, on its logit, or on the covariates.
    ratio : int
        Matches for each focal row. All get a first before any gets a second.
    replace : bool
        Whether a control can match again. If so, tied controls share the weight.
    caliper : float or mapping, optional
        The greatest distance, in unweighted standard deviations of it over both groups. A mapping
        gives the greatest difference in each variable, in its own units; with both kinds, it is
        ``{"age": 2, "distance": 0.2}``.
    exact : str or list of str, optional
        Variables on which matches must agree.
    trim : "overlap", (low, high) or float, optional
        The scores to keep. A number ``a`` means ``(a, 1 - a)``.
    method : {"nearest", "optimal", "cem"}
        "nearest" is greedy, from the highest chance of being in the focal group down. "optimal"
        makes the total distance least, for up to 25 million pairs in each exact cell. "cem" is
        coarsened exact matching, which keeps every stratum of the binned covariates that has both
        groups.
    cutpoints : mapping, optional
        For "cem", a covariate's cut points, or its count of equal bins. By default, Sturges's
        count.
    link : {"logit", "probit"}
        Of the score model.
    scores : str, optional
        A column with each row's chance of being in the first group, to use in place of the model's.
        The chances are taken as known.
    effect : {"difference", "risk_ratio", "odds_ratio", "rate_ratio", "rmst", "hazard_ratio"}
        The ratios of risks and odds are for binary outcomes, and that of rates for counts. With
        ``Surv(time, event)``, the first three compare the risks of the event by `time`, "rmst" the
        restricted mean survival times, and "hazard_ratio" the marginal hazards.
    time : float or list of float, optional
        The horizon of a survival outcome.
    event : level or list of levels, optional
        Where the status of ``Surv(time, cause)`` has several causes, the one of interest. Its
        risk is then its cumulative incidence.
    censored : level or list of levels, optional
        The status of those who did not fail. By default 0, or a word such as "alive".
    exposure : str, optional
        The time at risk of a count. Each group's rate is its mean count over its mean exposure.
    variance : {"full", "paper"}
        "paper" is ``svyglm`` on the matched rows, which ignores the pairing and the score model.
    compare : (first, second), optional
        The two levels of the group. The effect is always first minus second.
    seed : int
        Seeds the lottery that breaks ties without replacement. The file's order plays no part.
    by : str or list of str, optional
        Repeat the whole analysis in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_match
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> len(svy_match("lwage ~ black | educ + exper + south", design).pairs)
    703
    """
    estimator = matching_estimator(
        formula, design, estimand=estimand, ps_weights=ps_weights, transfer=transfer,
        adjust=adjust, distance=distance, ratio=ratio, replace=replace, caliper=caliper,
        exact=exact, trim=trim, method=method, scores=scores, effect=effect, variance=variance,
        compare=compare, seed=seed, cutpoints=cutpoints, link=link, exposure=exposure, time=time,
        event=event, censored=censored,
    )  # fmt: skip
    return run(estimator, design, MatchResult, by=by, n_jobs=n_jobs)


def matching_estimator(formula: str, design: SurveyDesign, **options: Any) -> MatchingEstimator:
    """Check the user's `options`, which are all those of `svy_match` but `by` and `n_jobs`."""
    search_options = {name: options.pop(name) for name in _SEARCH_OPTIONS}
    search = _checked_search(columns_of(design), **search_options)
    estimand = Estimand.checked(options.pop("estimand"))
    if estimand.focal_group is None and not search.replace:
        raise SvyCausalError("For the ATE every row needs a match, so set replace=True.")
    transfer = choose("transfer", options.pop("transfer"), list(_TRANSFERS))
    inputs = two_groups(formula, design, options.pop("compare"), *search.exact, *search.calipers)
    measure = Measure.checked(
        options.pop("effect"), options.pop("exposure"), design, options.pop("time")
    )
    return MatchingEstimator.checked(
        inputs,
        design,
        measure=measure,
        estimand=estimand,
        search=search,
        transfer=transfer,
        **options,
    )


def _checked_search(
    columns: list[str],
    *,
    distance: Distance,
    ratio: int,
    replace: bool,
    caliper: float | Mapping[str, float] | None,
    exact: Names | None,
    cutpoints: Mapping[str, int | Sequence[float]] | None,
    method: Method,
    seed: int,
) -> Search:
    """Check the options that say how matches are chosen. `columns` are those of the data."""
    covariate_calipers = {}
    if isinstance(caliper, Mapping):
        covariate_calipers = dict(caliper)
        if "distance" in covariate_calipers and "distance" in columns:
            warn(
                "In caliper=, 'distance' was taken as the matching distance, and not as the column "
                "of that name. For the column, write '`distance`' in backticks."
            )
        caliper = covariate_calipers.pop("distance", None)
    search = Search(
        distance=choose("distance", distance, get_args(Distance)),
        ratio=whole_number("ratio", ratio),
        replace=flag("replace", replace),
        caliper=None if caliper is None else number_between("caliper", caliper),
        calipers={
            parse_expression(name, columns): number_between("caliper", width)
            for name, width in covariate_calipers.items()
        },
        exact=() if exact is None else parse_columns("exact", exact, columns),
        cutpoints=checked_cutpoints({} if cutpoints is None else cutpoints, columns),
        method=choose("method", method, get_args(Method)),
        seed=whole_number("seed", seed, 0),
    )
    if search.is_coarsened:
        if caliper or search.calipers or search.ratio > 1 or search.distance != "propensity":
            raise SvyCausalError(
                "method='cem' keeps whole strata, so it takes no caliper, ratio or distance."
            )
        return dataclasses.replace(search, replace=True)
    if search.cutpoints:
        raise SvyCausalError(
            "cutpoints= is for method='cem'. To match within bins, use exact='cut(x, 4)'."
        )
    return search
