"""`SurveyDesign`, the public face of a survey."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, get_args

import pandas as pd

from svycausal.design.calibration import calibrate_versions
from svycausal.design.chained.convergence import Convergence
from svycausal.design.chained.formula import read_formula
from svycausal.design.chained.items import MethodName
from svycausal.design.chained.plan import Request
from svycausal.design.columns import ColumnNames
from svycausal.design.construction import (
    checked_df,
    multistage_survey,
    replicate_survey,
    unweighted_versions,
    with_derived_replicates,
)
from svycausal.design.editing import assign_columns, subset_versions
from svycausal.design.flow import Flow, design_flow
from svycausal.design.groups import DesignGroups, split_by_level
from svycausal.design.imputations import (
    Versions,
    change_versions,
    read_versions,
    stacked_data,
    stacked_weights,
    with_plausible_values,
)
from svycausal.design.impute import checked_imputation_count, impute, listed_variables
from svycausal.design.labelling import ColumnLabel, with_labels
from svycausal.design.margins import MarginTarget, margin_targets, rake_survey
from svycausal.design.missing import Missingness
from svycausal.design.printing import summarise
from svycausal.design.replicates import ReplicateType
from svycausal.design.stages import LonelyRule
from svycausal.design.standardization import standardize_survey
from svycausal.design.survey import Survey
from svycausal.design.trimming import trim_survey
from svycausal.errors import Notice, SvyCausalError, checks_keywords, choose, whole_number
from svycausal.formula.terms import Names, parse_columns

__all__ = ["SurveyDesign", "checked_df", "columns_of", "design_of", "survey_of", "versions_of"]


class SurveyDesign:
    """Survey data with the design that drew it, like R's ``svydesign`` or Stata's ``svyset``.

    A design never changes: its methods return new designs.

    Parameters
    ----------
    data : pandas, Polars or Arrow table
        Every sampled row. Narrow it with `subset`, not beforehand.
    weights : str, optional
        The sampling weight, as ``"w"`` or ``"~w"``. Without it, the weights come from `fpc`,
        or are all one.
    strata, clusters : str or list of str, optional
        Identifiers, one for each stage, as ``"~dnum + snum"``. Clusters nest in strata.
        A warning names a code for no cluster, such as 0 or 9999, that many rows share.
    fpc : str or list of str, optional
        For each stage, the stratum's population count of units, or its sampling fraction.
    lonely_psu : {"fail", "remove", "certainty", "adjust", "average"}
        What a stratum with one PSU adds to the variance.
    df : float, optional
        Degrees of freedom, in place of PSUs minus strata. ``math.inf`` gives normal intervals.
    imputation : str, optional
        For a long file of several completed versions, the column that numbers them. A version 0
        that is the incomplete original is set aside. `data` may instead be a list of tables.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets
    >>> SurveyDesign(datasets.nhanes(), "WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU")
    Survey design: 15 strata, 31 PSUs, weights WTMEC2YR
    8,591 rows, with weights from 4,292 to 158,147 that total 276,536,446
    16 degrees of freedom
    """

    _versions: Versions

    @checks_keywords
    def __init__(
        self,
        data: Any,
        weights: str | None = None,
        strata: ColumnNames = None,
        clusters: ColumnNames = None,
        *,
        fpc: ColumnNames = None,
        lonely_psu: LonelyRule = "fail",
        df: float | None = None,
        imputation: str | None = None,
    ) -> None:
        build = partial(
            multistage_survey,
            weights=weights,
            strata=strata,
            clusters=clusters,
            fpc=fpc,
            lonely_psu=lonely_psu,
            df=df,
            imputation=imputation,
        )
        self._versions = read_versions(data, imputation, build)

    @classmethod
    @checks_keywords
    def from_replicates(
        cls,
        data: Any,
        weights: str,
        replicates: str | Sequence[str],
        type: ReplicateType,
        *,
        rho: float | None = None,
        scale: float | None = None,
        rscales: float | Sequence[float] | None = None,
        mse: bool | None = None,
        df: float | None = None,
        combined: bool = True,
        imputation: str | None = None,
    ) -> SurveyDesign:
        """A design given by replicate weights, like R's ``svrepdesign``.

        The variance is ``scale * sum_r rscales[r] * (estimate_r - centre)^2``.

        Parameters
        ----------
        data : pandas, Polars or Arrow table
            Every sampled row, or a list of completed versions of them.
        weights : str
            The full-sample weight.
        replicates : str or list of str
            Column names, or a regular expression that matches whole names.
        type : {"brr", "fay", "jk1", "jk2", "jkn", "acs", "sdr", "bootstrap", "other"}
            Sets R's scale. "fay" needs `rho`; "jkn" and "other" need `rscales` or `scale`.
        rho : float, optional
            Fay's coefficient: 0.5 in PISA.
        scale : float, optional
            The variance's overall multiplier, in place of the type's.
        rscales : float or list of float, optional
            A multiplier for each replicate.
        mse : bool, optional
            Centre on the full-sample estimate rather than the replicates' mean. True by default
            for "acs" and its other name, "sdr".
        df : float, optional
            Degrees of freedom, in place of the replicates' rank minus one.
        combined : bool
            False where the columns are factors to multiply the weights by.
        imputation : str, optional
            For a long file of several completed versions, the column that numbers them.
        """
        build = partial(
            replicate_survey,
            weights=weights,
            replicates=replicates,
            kind=choose("type", type, get_args(ReplicateType)),
            rho=rho,
            scale=scale,
            rscales=rscales,
            mse=mse,
            df=df,
            combined=combined,
        )
        return design_of(*read_versions(data, imputation, build))

    @property
    def _survey(self) -> Survey:
        return self._versions[0]

    def _changed(self, change: Callable[[Survey], Survey]) -> SurveyDesign:
        return design_of(*change_versions(self._versions, change))

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows in the current subset; in an imputed design, of every version's."""
        return stacked_data(self._versions)

    @property
    def weights(self) -> pd.Series:
        """The weights of the rows in `data`, after any calibration."""
        return stacked_weights(self._versions)

    @property
    def df(self) -> float:
        """Degrees of freedom among the rows in the subset that have weight."""
        return self._survey.degrees_of_freedom(self._survey.active_rows)

    @checks_keywords
    def subset(self, condition: Any, *, label: str | None = None) -> SurveyDesign:
        """Study only the rows where `condition` holds; the others still count for the variance.

        Parameters
        ----------
        condition : str, boolean mask or function
            Text in R's or pandas' spelling (``"age >= 18 & race != 'Other'"``), a mask, or a
            function of `data` that returns one. A missing value counts as false.
        label : str, optional
            Who remains, in a reader's words, as ``"Aged 40 or over"``. `flow` and headers show it.
        """
        return design_of(*subset_versions(self._versions, condition, label))

    def flow(self) -> Flow:
        """The observations that each subset excluded, as a table. Its `plot()` draws the boxes."""
        return design_flow(self._versions)

    def label(
        self, labels: Mapping[str, ColumnLabel] | None = None, /, **columns: ColumnLabel
    ) -> SurveyDesign:
        """Name variables and their levels, for every table and plot.

        The names of a result's rows, as in `coef()`, never change.

        Parameters
        ----------
        labels : mapping, optional
            The same as the keywords, for columns whose names have spaces or dots.
        **columns : str, mapping, or a pair of them
            A column's label, as ``age="Age, years"``; its levels', as ``sex={1: "Male"}``; or
            both, as ``older=("Age group", {0: "40 to 64", 1: "65 or over"})``.
        """
        if not isinstance(labels, Mapping | None):
            raise SvyCausalError("label() takes keywords, as in label(age='Age, years').")
        return design_of(*with_labels(self._versions, {**(labels or {}), **columns}))

    def groupby(self, by: str | Sequence[str]) -> DesignGroups[SurveyDesign]:
        """One subset for each level of `by`, to analyse with ``.apply(function)``.

        Parameters
        ----------
        by : str or list of str
            Several variables are crossed. An observation that lacks one is in no subset.
        """
        subsets = split_by_level(self._versions, by)
        designs = {level: design_of(*versions) for level, versions in subsets.items()}
        descriptions = {level: versions[0].subsets[-1] for level, versions in subsets.items()}
        return DesignGroups(designs, descriptions)

    def assign(self, **columns: Any) -> SurveyDesign:
        """Add or replace columns, like R's ``update``.

        Parameters
        ----------
        **columns
            Each is an expression (``old="age >= 65"``, ``size="ntile(bmi, 4)"``), a function of
            `data`, or the values. A column whose values change loses its labels.
        """
        return design_of(*assign_columns(self._versions, columns))

    def plausible_values(self, **sets: str | Sequence[str]) -> SurveyDesign:
        """A design with a version of the data for each plausible value.

        Every analysis is then run on each version, and pooled by Rubin's rules.

        Parameters
        ----------
        **sets : str or list of str
            For each new column, its plausible values: a list, or a pattern that matches their whole
            names, such as ``math="PV[0-9]+MATH"``. Those are taken in numeric order.
        """
        return design_of(*with_plausible_values(self._versions, sets))

    @checks_keywords
    def impute(
        self,
        formula: Names,
        m: int = 20,
        *,
        seed: int = 0,
        by: Names | None = None,
        iterations: int = 10,
        method: Mapping[str, MethodName] | None = None,
        where: Mapping[str, str] | None = None,
        clusters: Names | None = None,
        n_jobs: int | None = None,
    ) -> SurveyDesign:
        """A design with `m` completed versions of the subset, like R's ``mice``.

        Each incomplete variable is drawn in turn from a model on the others, the weight, and a
        random effect for each PSU. Print the design to see each variable's model.

        Parameters
        ----------
        formula : str or list of str
            Every variable of the analysis, the outcome first, as ``"~ y + t * x"``; or the
            analysis's own formula. Write ``factor(x)`` or ``ordered(x)`` for numbered categories,
            and ``log(x)`` to impute on that scale. Other terms, such as splines and products, are
            derived from the imputed variables.
        m : int
            The number of imputations. Plausible values share them out, with at least one each.
        seed : int
            The same seed gives the same imputations, with any `n_jobs`.
        by : str or list of str, optional
            Impute within these groups, which keeps effects that differ between them.
        iterations : int
            The passes of each chain. `convergence()` shows whether they were enough.
        method : mapping, optional
            A column's method, as ``{"income": "normal"}``. By default a number gets "pmm"
            (predictive mean matching), two values "logit", more levels "multinomial", and ordered
            levels "ordinal". "normal" draws numbers that need not have been observed, and "lda" is
            a quick stand-in for a multinomial logit.
        where : mapping, optional
            Who was asked a column, as ``{"cigarettes": "smoker == 'yes'"}``. It stays missing for
            the others. The condition follows a filter that is itself imputed.
        clusters : str or list of str, optional
            What gets the random effect, such as a school or a household. By default the PSUs, or
            those that the replicate weights show.
        n_jobs : int, optional
            Workers for the chains.
        """
        count = checked_imputation_count(m)
        names = self._survey.column_names
        request = Request(
            formula=read_formula(self._survey, formula),
            by=() if by is None else parse_columns("by", by, names),
            clusters=() if clusters is None else parse_columns("clusters", clusters, names),
            method=method,
            where=where,
        )
        versions = impute(
            self._versions,
            request,
            count=count,
            iterations=whole_number("iterations", iterations),
            seed=whole_number("seed", seed, 0),
            n_jobs=n_jobs,
        )
        return design_of(*versions)

    def convergence(self) -> Convergence:
        """How well the chains of `impute` mixed. Its `plot()` draws their traces."""
        return Convergence._of(self._survey)

    def missing(self, formula: Names) -> Missingness:
        """The weighted share that is missing in each variable, and the patterns.

        In an imputed design, its `plot()` sets the imputed values beside the observed ones.

        Parameters
        ----------
        formula : str or list of str
            The variables, as ``"~ y + t + x"``, or ``"~ ."`` for all.
        """
        return Missingness(self._versions, listed_variables(self._survey, formula))

    def unweighted(self) -> SurveyDesign:
        """The rows that have weight, as a simple random sample: no weights, strata or clusters."""
        return design_of(*unweighted_versions(self._versions))

    @checks_keywords
    def as_replicates(
        self,
        type: Literal["jackknife", "bootstrap", "jk1", "jkn"] = "jackknife",
        *,
        replicates: int = 500,
        seed: int = 0,
        mse: bool = False,
    ) -> SurveyDesign:
        """The same design with replicate weights, like R's ``as.svrepdesign``.

        Any calibration is repeated on each replicate.

        Parameters
        ----------
        type : {"jackknife", "bootstrap", "jk1", "jkn"}
            The jackknife drops one PSU at a time; "jk1" and "jkn" are R's names for it without
            and with strata. The bootstrap is Rao and Wu's.
        replicates : int
            The count of bootstrap resamples.
        seed : int
            Seeds the bootstrap.
        mse : bool
            Centre on the full-sample estimate rather than the replicates' mean.
        """
        return design_of(*with_derived_replicates(self._versions, type, replicates, seed, mse))

    @checks_keywords
    def poststratify(self, strata: str | Sequence[str], population: Any) -> SurveyDesign:
        """Scale the weights to known counts in the cells of `strata`, like R's ``postStratify``.

        Every standard error then reflects the adjustment.

        Parameters
        ----------
        strata : str or list of str
            The variables whose crossing makes the cells.
        population : mapping, Series or table
            From cell to count, or a table with the columns of `strata` and one of counts.
        """
        targets = [MarginTarget(strata, population)]
        return self._changed(lambda survey: rake_survey(survey, targets, "post-stratified"))

    @checks_keywords
    def rake(self, margins: Any, population: Sequence[Any] | None = None) -> SurveyDesign:
        """Scale the weights to several sets of known counts at once, like R's ``rake``.

        Parameters
        ----------
        margins : mapping or list
            ``{"sex": counts, "region": counts}``, or as in R the list of variables. Counts are a
            mapping or Series from level to count, or a table of levels and counts.
        population : list, optional
            With a list of variables, their counts in the same order.
        """
        targets = margin_targets(margins, population)
        return self._changed(lambda survey: rake_survey(survey, targets, "raked"))

    @checks_keywords
    def calibrate(
        self,
        formula: str,
        population: Any,
        *,
        method: Literal["linear", "raking"] = "linear",
        bounds: tuple[float, float] | None = None,
    ) -> SurveyDesign:
        """Change the weights as little as gives known totals, like R's ``calibrate``.

        Every standard error then reflects the adjustment.

        Parameters
        ----------
        formula : str
            The columns to match, as ``"~ age + female + region"``.
        population : mapping or list
            The total of each column, as ``{"Intercept": N, "age": ..., "region[West]": ...}``.
        method : {"linear", "raking"}
            Each weight's factor is ``1 + x'b``, as in regression estimation, or ``exp(x'b)``.
        bounds : (low, high), optional
            The least and the greatest factor.
        """
        return design_of(*calibrate_versions(self._versions, formula, population, method, bounds))

    @checks_keywords
    def standardize(
        self, by: str | Sequence[str], population: Any, over: str | Sequence[str] | None = None
    ) -> SurveyDesign:
        """Give each group a standard population's shares, like R's ``svystandardize``.

        A mean within a group is then its directly standardised mean, such as an age-adjusted
        prevalence. Remove those who lack the outcome first, or the shares no longer hold.

        Parameters
        ----------
        by : str or list of str
            The standard's classes, such as age groups.
        population : mapping, Series, table or list
            The standard's share or count of each class. A list follows the levels' order.
        over : str or list of str, optional
            The groups to standardise, each of which keeps its total weight. By default, everyone.
        """
        notices: list[Notice] = []
        design = self._changed(lambda each: standardize_survey(each, by, population, over, notices))
        for notice in {notice.cause: notice for notice in notices}.values():
            notice.emit()
        return design

    @checks_keywords
    def trim_weights(
        self,
        upper: float | None = None,
        lower: float | None = None,
        *,
        quantile: float | None = None,
    ) -> SurveyDesign:
        """Hold the weights within bounds, and keep their total.

        Each weight becomes ``clip(w + c, lower, upper)``, with the one c that keeps the total: of
        all such weights, the nearest in least squares. Every standard error reflects that, and
        takes the bounds as given.

        With one bound, these are the weights of R's ``trimWeights`` with ``strict = TRUE``. With
        both they can differ. R moves a weight to its bound before it shares out the excess, whereas
        here a weight gets its share first, and stays at a bound only if it still needs to.

        Parameters
        ----------
        upper, lower : float, optional
            The greatest and the least weight.
        quantile : float, optional
            In place of `upper`, that quantile of the weights, such as 0.99.
        """
        return self._changed(lambda survey: trim_survey(survey, upper, lower, quantile))

    def __len__(self) -> int:
        return len(self._survey.domain_rows)

    def __repr__(self) -> str:
        return summarise(self._survey)


def design_of(*versions: Survey) -> SurveyDesign:
    """Wrap surveys that are already built, one for each version of the data, as a design."""
    design = object.__new__(SurveyDesign)
    design._versions = versions
    return design


def survey_of(design: Any) -> Survey:
    """Return the first version of the user's design, and refuse anything that is no design."""
    if isinstance(design, SurveyDesign):
        return design._survey
    if isinstance(design, DesignGroups):
        raise SvyCausalError("For a grouped design, write groups.apply(lambda design: ...).")
    raise SvyCausalError(
        f"The formula comes first and then a SurveyDesign, not a {type(design).__name__}. Build "
        "one with SurveyDesign(data, weights=..., strata=..., clusters=...)."
    )


def versions_of(design: SurveyDesign) -> Versions:
    """Return every version of the user's design, and refuse anything that is no design."""
    survey_of(design)
    return design._versions


def columns_of(design: SurveyDesign) -> list[str]:
    return survey_of(design).column_names
