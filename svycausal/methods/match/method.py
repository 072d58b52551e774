"""`svy_match` and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.design import SurveyDesign, survey_of
from svycausal.errors import (
    SvyCausalError,
    checks_keywords,
    choose,
    counted,
    flag,
    listing,
    number_between,
    whole_number,
)
from svycausal.formula.model import Columns
from svycausal.formula.terms import parse_columns
from svycausal.methods.match.estimate import Estimator
from svycausal.methods.match.problem import Links
from svycausal.methods.match.search import DISTANCES, Matching, Options, find_matches
from svycausal.methods.match.transfer import TransferRule
from svycausal.numerics.arrays import Array
from svycausal.numerics.matrix import ModelMatrix
from svycausal.propensity.balance import BALANCED, Balance, compare_groups
from svycausal.propensity.result import PropensityResult, assess_balance, conclude
from svycausal.propensity.study import Study
from svycausal.results.analysis import wants_paper_variance
from svycausal.results.effect import ESTIMANDS, effect_of, mean_names
from svycausal.results.inference import Inference

MAX_PAIRS = 20_000_000
WEIGHT_ROW = "(survey weight)"
LENIS_THRESHOLD = 0.2


@dataclass(frozen=True, eq=False, repr=False)
class MatchResult(PropensityResult):
    """An effect by matching."""

    _links: tuple[Links, ...]

    @property
    def pairs(self) -> pd.DataFrame:
        """The index labels of each `focal` row and its `match`, their `distance`, and `share`.

        A focal row's shares add up to one.
        """
        count = sum(int(links.pools.sizes[links.pool].sum()) for links in self._links)
        if count > MAX_PAIRS:
            raise SvyCausalError(
                f"Tied controls make {count:,} pairs, over the limit of {MAX_PAIRS:,} for a "
                "list. result.data has every row's final weight."
            )
        found = (
            np.concatenate(parts) for parts in zip(*(links.expanded() for links in self._links))
        )
        focal, match, distance, share = found
        labels = self._reweighted.survey.data.index.to_flat_index()[self._reweighted.rows]
        pairs = pd.DataFrame(
            {"focal": labels[focal], "match": labels[match], "distance": distance, "share": share}
        )
        return pairs.take(np.lexsort((distance, focal))).reset_index(drop=True)


@checks_keywords
def svy_match(
    formula: str,
    design: SurveyDesign,
    *,
    estimand: str = "ATT",
    ps_weights: str = "weighted",
    transfer: TransferRule = "local",
    adjust: bool | str = True,
    distance: str = "propensity",
    ratio: int = 1,
    replace: bool = False,
    caliper: float | None = None,
    exact: str | Sequence[str] | None = None,
    trim: str | float | tuple[float, float] | None = None,
    method: str = "nearest",
    scores: str | None = None,
    effect: str = "difference",
    variance: str = "full",
    compare: tuple[Any, Any] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
) -> MatchResult:
    """Compare two groups by matching, for a population effect (Lenis et al. 2019).

    The effect is the group's coefficient in a weighted regression on the matched rows. This is
    R's ``matchit`` and then ``svyglm``, with a standard error that covers both.

    Parameters
    ----------
    estimand : {"ATT", "ATC", "ATE"}
        Whose rows seek matches. "ATE" needs ``replace=True``.
    transfer : bool
        Whether a focal row's survey weight is shared among its matches, in place of their own.
    adjust : bool or str
        The outcome model's covariates: all, none, or a formula.
    distance : {"propensity", "logit", "mahalanobis"}
    ratio : int
        Matches for each focal row. All get a first before any gets a second.
    replace : bool
        Whether a control can match again. If so, tied controls share the weight.
    caliper : float, optional
        The greatest distance, in unweighted standard deviations of it over both groups.
    exact : str or list of str, optional
        Variables on which matches must agree.
    method : {"nearest", "optimal"}
        "nearest" is greedy, from the highest chance of being in the focal group down. "optimal"
        makes the total distance least, for up to 25 million pairs in each exact cell.
    variance : {"full", "paper"}
        "paper" is ``svyglm`` on the matched rows, which ignores the pairing and the score model.
    seed : int
        Seeds the lottery that breaks ties without replacement. The file's order plays no part.
    formula, ps_weights, trim, scores, effect, compare, n_jobs
        As in `svy_subclass`.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_match
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> len(svy_match("lwage ~ black | educ + exper + south", design).pairs)
    703
    """
    columns = [str(name) for name in survey_of(design).data.columns]
    options = Options(
        choose("distance", distance, list(DISTANCES)),
        whole_number("ratio", ratio),
        flag("replace", replace),
        None if caliper is None else number_between("caliper", caliper),
        () if exact is None else parse_columns("exact", exact, columns),
        choose("method", method, ("nearest", "optimal")),
        choose("transfer", transfer, ("local", True, False)),
        whole_number("seed", seed, 0),
    )
    paper = wants_paper_variance(variance)
    estimand = choose("estimand", estimand, ESTIMANDS)
    if estimand == "ATE" and not replace:
        raise SvyCausalError("For the ATE every row needs a match, so set replace=True.")
    study = Study.start(
        formula, design, estimand=estimand, effect=effect, ps_weights=ps_weights, scores=scores,
        trim=trim, adjust=adjust, compare=compare, n_jobs=n_jobs, extra=options.exact,
    )  # fmt: skip
    matching = find_matches(study, options)
    estimator = Estimator.of(study, options, matching)
    _account_for_rows(estimator)
    means = _means(estimator, paper) if study.outcomes else None
    if means is not None and options.transfer is True:
        _check_transfer(estimator, means)
    balance, verdict = _balance(estimator)
    facts = study.facts({"Matching": matching.description}, represented=estimator.own > 0)
    facts["Balance"] = verdict
    stages = "on the matched rows as given" if paper else "through the score model and the pairing"
    sets = {} if replace else {"match_set": _sets(matching)}
    title = (
        "Mahalanobis matching" if options.distance == "mahalanobis" else "Propensity score matching"
    )
    fields = conclude(study, title, facts, stages, means, estimator.final, balance, columns=sets)
    return MatchResult(*fields, tuple(matching.links.values()))


def _account_for_rows(estimator: Estimator) -> None:
    study, options, used = estimator.study, estimator.options, estimator.final > 0
    analysis = study.analysis
    if not options.replace and used[study.kept].all():
        analysis.warn(
            "Matching used every row, so it left the sample as it was and removed no difference "
            "between the groups. Use replace=True, a caliper, or a lower ratio."
        )
    analysis.keep_only(used | ~study.target, "left without a match")
    analysis.keep_only(used, "not chosen as a match")
    counts = np.sum(
        [
            np.bincount(k.focal, k.pools.sizes[k.pool], len(used))
            for k in estimator.matching.links.values()
        ],
        axis=0,
    )
    if short := int(((counts > 0) & (counts < options.ratio)).sum()):
        analysis.note(f"{counted(short, 'row')} found fewer than {options.ratio} matches.")


def _means(estimator: Estimator, paper: bool) -> Inference:
    study = estimator.study
    analysis, gap = study.analysis, estimator.regression()
    if gap.aliased.any():
        dropped = listing(study.outcome_model.named(gap.aliased))
        analysis.note(f"Dropped from the outcome model as constant or collinear: {dropped}.")

    def refit(factors: Array) -> Array:
        return estimator.means(estimator.regression(factors), factors).value

    return analysis.infer(
        mean_names(study.outcomes, analysis.groups),
        estimator.means(gap, full=not paper),
        (lambda weights: refit(weights.survey / analysis.sample.weights)) if paper else None,
    )


def _check_transfer(estimator: Estimator, means: Inference) -> None:
    """Transfer is right only if the design selects on nothing relevant but the covariates."""
    study = estimator.study
    for outcome, error in zip(
        study.outcomes, effect_of(means, study.outcomes, "difference").errors
    ):
        shift, noise = estimator.cost_of_transfer(outcome.values)
        if abs(shift) > max(error, 3 * noise):
            study.analysis.warn(
                f"The matches' own survey weights predict {outcome.name} beyond the covariates, "
                "and "
                "transfer ignores them. Allowing for them would move the difference by about "
                f"{shift:+.3g}. "
                "Use transfer=False, or add the variables that the survey oversampled on."
            )


def _balance(estimator: Estimator) -> tuple[Balance, str]:
    """Balance with the paper's row for the weights that the rows carry into the outcome model."""
    study, final = estimator.study, estimator.final
    analysis, weights = study.analysis, study.analysis.sample.weights
    if np.ptp(weights) == 0:
        return assess_balance(study, final)
    carried = weights
    if estimator.options.transfer:
        lent = np.sum([each.carried_weights() for each in estimator.transfers.values()], axis=0)
        carried = (estimator.own * weights + lent) / np.where(final > 0, final, 1)
    columns = (Columns(ModelMatrix.of(w), (WEIGHT_ROW,), (WEIGHT_ROW,)) for w in (weights, carried))
    row, after = (
        compare_groups(c, analysis.groups, weights, final, study.estimand) for c in columns
    )
    row.update(after.filter(like="_after"))
    balance, verdict = assess_balance(study, final, row)
    differences = balance.to_frame()["smd_after"].abs()
    covariates_balance = not (differences.iloc[:-1] > LENIS_THRESHOLD).any()
    if not estimator.options.transfer and covariates_balance and differences.iloc[-1] > BALANCED:
        analysis.note(
            "The covariates balance but the survey weights do not (|SMD| "
            f"{differences.iloc[-1]:.2f}), "
            "as when response depends on the group. Lenis et al. then advise transfer=True."
        )
    return balance, verdict


def _sets(matching: Matching) -> Array:
    """A number from 1 for each focal row and its matches."""
    (links,) = matching.links.values()
    sets = np.zeros(len(matching.cells), dtype=int)
    focal, numbers = np.unique(links.focal, return_inverse=True)
    sets[focal], sets[links.pools.rows] = np.arange(1, len(focal) + 1), numbers + 1
    return sets
