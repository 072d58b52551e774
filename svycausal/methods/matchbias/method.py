"""`svy_matchbias`."""

from __future__ import annotations

from typing import Literal

from svycausal.analysis.estimator import VarianceRule, is_paper
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, columns_of, survey_of
from svycausal.design.sample import Inputs
from svycausal.errors import checks_keywords, choose, ignored
from svycausal.formula.groups import Pair, checked_pair
from svycausal.formula.terms import Names, parse_columns, parse_either, parse_expression
from svycausal.methods.matchbias.estimator import MatchBiasEstimator
from svycausal.methods.matchbias.fits import METHODS, Method
from svycausal.methods.matchbias.result import MatchBiasResult


@checks_keywords
def svy_matchbias(
    formula: str,
    design: SurveyDesign,
    imputed: Names,
    cells: Names | None = None,
    *,
    method: Method = "corrected",
    donors: Literal["sample", "external"] = "sample",
    variance: VarianceRule = "full",
    compare: Pair | None = None,
    by: Names | None = None,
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
    design : SurveyDesign
        The survey, or a subset of it.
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
    compare : (first, second), optional
        The two levels of the group after ``~``. Its coefficient is first minus second.
    by : str or list of str, optional
        Repeat the whole analysis in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_matchbias
    >>> design = SurveyDesign(datasets.simulated_cps(), weights="weight")
    >>> result = svy_matchbias("lnwage ~ union | educ", design, "imputed", "female + age6 + educ3")
    >>> list(result.fits)
    ['full', 'imputed', 'respondents', 'ipw', 'corrected']
    """
    columns = columns_of(design)
    waves = imputed if isinstance(imputed, list | tuple) and imputed else [imputed]
    flags = tuple(parse_expression(wave, columns) for wave in waves)  # type: ignore[arg-type]
    match_variables = () if cells is None else parse_columns("cells", cells, columns)
    if len(flags) > 1:
        ignored("with several waves", cells=bool(match_variables) and method != "corrected")
        match_variables = ()
    flag_columns = {name for flag in flags for name in flag.columns}
    free_columns = [name for name in survey_of(design).free_columns if name not in flag_columns]
    parsed = parse_either(formula, free_columns)
    estimator = MatchBiasEstimator(
        inputs=Inputs(
            formula=parsed,
            extra=(*flags, *match_variables),
            unimputable=(*parsed.outcomes, *flags),
            compare=checked_pair(compare, parsed),
        ),
        flags=flags,
        cells=match_variables,
        method=choose("method", method, METHODS),
        donors=choose("donors", donors, ("sample", "external")),
        paper=is_paper(variance),
    )
    return run(estimator, design, MatchBiasResult, by=by, n_jobs=n_jobs)
