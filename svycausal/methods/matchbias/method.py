"""`svy_matchbias`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from svycausal.design.design import SurveyDesign, survey_of
from svycausal.errors import SvyCausalError, checks_keywords, choose, counted, listing
from svycausal.formula.model import Model
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import parse_columns, parse_either, parse_expression
from svycausal.formula.values import Factor
from svycausal.methods.glm import rows_by_term
from svycausal.methods.matchbias.cells import (
    Pools,
    donor_pools,
    warn_of_outside_donors,
)
from svycausal.methods.matchbias.comparison import JointFits
from svycausal.methods.matchbias.correction import SingularCorrection
from svycausal.methods.matchbias.fits import METHODS, Fits
from svycausal.methods.matchbias.profile import Profiler, read_flags
from svycausal.methods.matchbias.result import MatchBiasResult
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import stack
from svycausal.results.analysis import Analysis, wants_paper_variance
from svycausal.results.result import Header, Result

DESCRIPTIONS = {
    "full": "all rows, uncorrected",
    "imputed": "the imputed rows alone",
    "respondents": "the respondents alone",
    "ipw": "respondents, weighted by one over their probit chance of responding",
    "corrected": "all rows, corrected for match bias",
}


@checks_keywords
def svy_matchbias(
    formula: str,
    design: SurveyDesign,
    imputed: str | Sequence[str],
    cells: str | Sequence[str] | None = None,
    *,
    method: str = "corrected",
    donors: str = "sample",
    variance: str = "full",
    compare: tuple[Any, Any] | None = None,
    n_jobs: int | None = None,
) -> MatchBiasResult:
    """Regress an outcome that was partly hot-deck imputed (Bollinger and Hirsch 2005).

    Fits the five columns of their Table 2. The correction is ``(Z'W Z~)^-1 Z'W y``, where Z~
    holds a respondent's own regressors and, for an imputed row, the unweighted mean of the
    respondents in its cell. It assumes that nonresponse is ignorable given the regressors.

    Parameters
    ----------
    formula : str
        ``"lnwage ~ union + educ"``, or ``"lnwage ~ union | educ"`` to put that row first.
    imputed : str or list of str
        A 0/1 column or a condition. For a change between waves, give one for each wave; the
        correction does not apply there, and the result defaults to "respondents".
    cells : str or list of str, optional
        The hot deck's match variables. A row whose cell has no respondent falls back on fewer,
        dropped from the last. Without them the result defaults to "ipw".
    method : {"corrected", "ipw", "respondents", "full", "imputed"}
        The fit that `coef()` returns. `fits` holds them all.
    donors : {"sample", "external"}
        Whether the donors are among these rows, or came from elsewhere, such as earlier months.
    variance : {"full", "paper"}
        "paper" is A V A', and takes the cell means and the response model as known.
    compare, n_jobs
        As in `svy_subclass`.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_matchbias
    >>> design = SurveyDesign(datasets.simulated_cps(), weights="weight")
    >>> result = svy_matchbias("lnwage ~ union | educ", design, "imputed", "female + age6 + educ3")
    >>> list(result.fits)
    ['full', 'imputed', 'respondents', 'ipw', 'corrected']
    """
    survey, paper = survey_of(design), wants_paper_variance(variance)
    method = choose("method", method, METHODS)
    donors = choose("donors", donors, ("sample", "external"))
    columns = [str(name) for name in survey.data.columns]
    waves: Any = imputed if isinstance(imputed, list | tuple) and imputed else [imputed]
    flags = tuple(parse_expression(wave, columns) for wave in waves)
    matched = () if cells is None or len(flags) > 1 else parse_columns("cells", cells, columns)
    flag_columns = {name for flag in flags for name in flag.columns}
    parsed = parse_either(
        formula, [name for name in survey.free_columns if name not in flag_columns]
    )
    analysis = Analysis.start(survey, parsed, [*flags, *matched], n_jobs, compare=compare)
    outcome = analysis.single_outcome()
    model = analysis.model_with_group()
    weights = analysis.sample.weights
    mask, facts = _imputed_rows(analysis, flags)
    factors = [analysis.sample.factor(variable) for variable in matched]
    pools = donor_pools(factors, mask) if factors else None
    fits = Fits.of(model, outcome.values, weights, mask, pools, donors == "sample", paper)
    analysis.review(fits.regressions["full"], model, "the model")
    if pools is not None:
        warn_of_outside_donors(analysis, flags[0], matched, mask)
        facts["Cells"] = _describe_cells(matched, pools, donors)
        fits = _without_singular_correction(analysis, model, fits, refuse=method == "corrected")
    else:
        method = _method_without_correction(analysis, method, panel=len(flags) > 1)
    joint = _joint_fits(analysis, model, fits)
    stages = "the paper's A V A'" if paper else "through the donor cells and the response model"
    statistics = {"imputed_share": float(weights @ mask / weights.sum())}
    header = analysis.header(
        "Regression with an imputed outcome",
        facts,
        outcomes=[outcome],
        variance=stages,
        statistics=statistics,
    )
    return _result(
        analysis, joint, header, method, mask, factors, Profiler(survey, parsed, flags, compare)
    )


def _imputed_rows(analysis: Analysis, flags: tuple[Variable, ...]) -> tuple[Array, dict[str, str]]:
    waves, weights = read_flags(analysis, flags), analysis.sample.weights
    mask, labels = np.any(waves, axis=0), " or ".join(flag.label for flag in flags)
    if mask.all() or not mask.any():
        raise SvyCausalError(
            f"{labels} marks {'every' if mask.any() else 'no'} row as imputed. Check the flag; "
            "without imputed rows, use svy_glm."
        )
    text = f"{mask.sum():,} rows where {labels}, {weights @ mask / weights.sum():.1%} of the weight"
    if len(flags) > 1:
        text += f" (by wave: {listing(f'{weights @ wave / weights.sum():.1%}' for wave in waves)})"
    return mask, {"Imputed": text}


def _describe_cells(matched: Sequence[Variable], pools: list[Pools], donors: str) -> str:
    coarser = sum(int(p.takers.sum()) for p in pools if p.variables < len(matched))
    source = "donors in the sample" if donors == "sample" else "external donors"
    fallback = f"; {counted(coarser, 'imputed row')} fell back on a coarser cell" if coarser else ""
    return f"{' x '.join(variable.label for variable in matched)}; {source}{fallback}"


def _without_singular_correction(
    analysis: Analysis, model: Model, fits: Fits, refuse: bool
) -> Fits:
    assert fits.correction is not None
    try:
        _ = fits.correction.inverse
    except SingularCorrection as singular:
        cause = (
            f"The correction is near-singular in {listing(model.named(singular.involved))}: almost "
            "all the rows that inform it are imputed, from cells that do not match it. Merge "
            "those levels, or drop the term."
        )
        if refuse:
            raise SvyCausalError(cause) from None
        analysis.warn(cause)
        return replace(fits, correction=None)
    return fits


def _method_without_correction(analysis: Analysis, method: str, panel: bool) -> str:
    reason = "The corrected fit is missing: it needs cells=, the hot deck's match variables."
    if panel:
        reason = (
            "The correction does not apply to a change between waves: an imputed change joins "
            "two people, so their fixed effects do not cancel, whatever the cells match."
        )
    if method != "corrected":
        analysis.note(reason)
        return method
    method = "respondents" if panel else "ipw"
    analysis.warn(f"{reason} The coefficients returned are those of method={method!r}.")
    return method


def _joint_fits(analysis: Analysis, model: Model, fits: Fits) -> JointFits:
    estimates, kept = fits.estimates(), fits.regressions["full"].rank.kept
    known = dict.fromkeys(estimates, kept)
    for name, fit in fits.regressions.items():
        if name != "full" and (undetermined := np.abs(fit.rank.null).sum(axis=1) > 0).any():
            known[name] = kept & ~undetermined
            analysis.warn(
                f"The {name} fit has too few rows to estimate {listing(model.named(undetermined))}."
            )
    names = [f"{method}:{name}" for method in estimates for name in model.names]
    order = np.flatnonzero(kept)
    if analysis.formula.group is not None:
        order[:2] = 1, 0
    return JointFits(
        model, order, known, analysis.infer(names, stack(list(estimates.values())), fits.refitter())
    )


def _result(
    analysis: Analysis,
    joint: JointFits,
    header: Header,
    method: str,
    imputed: Array,
    factors: list[Factor],
    profiler: Profiler,
) -> MatchBiasResult:
    sizes = {"imputed": imputed.sum(), "respondents": (~imputed).sum(), "ipw": (~imputed).sum()}
    fits = {}
    for name in joint.methods:
        facts = (header.facts[0], ("Method", f"{name}: {DESCRIPTIONS[name]}"), *header.facts[1:])
        own = replace(header, facts=facts, nobs=int(sizes.get(name, header.nobs)))
        inference = joint.fit(name)
        fits[name] = Result(
            inference,
            own,
            (inference.table(),),
            _terms=rows_by_term(joint.model, joint.known[name], [""]),
        )
    chosen = fits[method]
    return MatchBiasResult(
        chosen._inference,
        chosen._header,
        chosen._tables,
        fits,
        joint,
        analysis,
        factors,
        profiler,
        _terms=chosen._terms,
    )
