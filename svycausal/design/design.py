"""`SurveyDesign`, the public face of a survey."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from svycausal.design import replicates as replication
from svycausal.design.calibration import calibration, checked_bounds
from svycausal.design.columns import ColumnNames, design_variables, read_weights
from svycausal.design.editing import assign_column, for_each_version, select_rows
from svycausal.design.groups import DesignGroups
from svycausal.design.imputations import (
    MAX_VERSIONS,
    Versions,
    after_assigning,
    read_versions,
    share_equal_parts,
    stack_versions,
    with_plausible_values,
)
from svycausal.design.impute import impute
from svycausal.design.missing import Missingness
from svycausal.design.placeholders import check_placeholders
from svycausal.design.raking import raking, read_margin
from svycausal.design.stages import LonelyRule, Stages, build_stages
from svycausal.design.survey import Survey
from svycausal.design.trimming import trimming
from svycausal.errors import (
    SvyCausalError,
    checks_keywords,
    choose,
    flag,
    ignored,
    listing,
    number_between,
    warn,
    whole_number,
)
from svycausal.formula.cells import cross_classify
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Names, parse_columns, parse_expression, parse_model
from svycausal.numerics.calibrate import Distance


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
        def build(frame: pd.DataFrame) -> Survey:
            options = {"strata": strata, "clusters": clusters, "fpc": fpc}
            named = [
                design_variables(option, names, frame, "/") for option, names in options.items()
            ]
            rule = choose("lonely_psu", lonely_psu, get_args(LonelyRule))
            given = read_weights(weights, frame)
            weighted = slice(None) if given is None or given[0].all() else given[0] > 0
            check = partial(check_placeholders, frame, weighted=weighted, imputation=imputation)
            stages = build_stages(frame, named[0], named[1], named[2], rule, check)
            if given:
                values, label = given[0], f"weights {given[1].label}"
                named.append([given[1]])
            elif named[2]:
                values, label = stages.implied_weights(), "weights from the fpc"
            else:
                values, label = np.ones(len(frame)), "equal weights"
            columns = frozenset(
                name for part in named for variable in part for name in variable.columns
            )
            return Survey(
                data=frame,
                source=frame,
                base_weights=values,
                weights=values,
                scheme=stages,
                design_columns=columns,
                weight_label=label,
                df=checked_df(df),
                unit_columns=frozenset(name for v in (*named[0], *named[1]) for name in v.columns),
            )

        self._versions = read_versions(data, imputation, build)

    @classmethod
    @checks_keywords
    def from_replicates(
        cls,
        data: Any,
        weights: str,
        replicates: str | Sequence[str],
        type: replication.ReplicateType,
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
        kind = choose("type", type, get_args(replication.ReplicateType))

        def build(frame: pd.DataFrame) -> Survey:
            given = read_weights(weights, frame)
            if given is None:
                raise SvyCausalError("A replicate design needs weights=, the full-sample weight.")
            values, variable = given
            names = replication.replicate_names(replicates, frame, variable.columns)
            scheme = replication.SuppliedReplicates(
                kind,
                replication.replicate_scales(kind, len(names), rho, scale, rscales),
                kind in ("acs", "sdr") if mse is None else flag("mse", mse),
                *replication.read_replicates(frame, names, values, flag("combined", combined)),
            )
            return Survey(
                data=frame,
                source=frame,
                base_weights=values,
                weights=values,
                scheme=scheme,
                design_columns=frozenset([*names, *variable.columns]),
                weight_label=f"weights {variable.label}",
                df=checked_df(df),
            )

        return design_of(*read_versions(data, imputation, build))

    @property
    def _survey(self) -> Survey:
        return self._versions[0]

    def _changed(self, change: Callable[[Survey], Survey]) -> SurveyDesign:
        return design_of(*share_equal_parts([change(survey) for survey in self._versions]))

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows in the current subset; in an imputed design, of every version's."""
        return stack_versions(self._survey, [s.data.take(s.domain_rows) for s in self._versions])

    @property
    def weights(self) -> pd.Series:
        """The weights of the rows in `data`, after any calibration."""
        each = (
            pd.Series(s.weights, s.data.index, name="weight").take(s.domain_rows)
            for s in self._versions
        )
        return pd.concat(each)

    @property
    def df(self) -> float:
        """Degrees of freedom among the rows in the subset that have weight."""
        return self._survey.degrees_of_freedom(self._survey.active_rows)

    def subset(self, condition: Any) -> SurveyDesign:
        """Study only the rows where `condition` holds; the others still count for the variance.

        Parameters
        ----------
        condition : str, boolean mask or function
            Text in R's or pandas' spelling (``"age >= 18 & race != 'Other'"``), a mask, or a
            function of `data` that returns one. A missing value counts as false.
        """
        each = zip(self._versions, for_each_version(self._versions, condition))
        return design_of(*share_equal_parts([select_rows(survey, own) for survey, own in each]))

    def groupby(self, by: str | Sequence[str]) -> DesignGroups:
        """One subset for each level of `by`, to analyse with ``.apply(function)``.

        Parameters
        ----------
        by : str or list of str
            Several variables are crossed. An observation that lacks one is in no subset.
        """
        variables = design_variables("by", by, self._survey.data)
        if not variables:
            raise SvyCausalError("groupby needs a column name.")
        subsets: dict[Hashable, list[Survey]] = {}
        for survey in self._versions:
            evaluate = Evaluator(survey.data, rows := survey.active_rows)
            for cell in cross_classify({variable: evaluate(variable) for variable in variables}):
                subsets.setdefault(cell.key, []).append(
                    survey.within(rows[cell.rows], cell.condition)
                )
        if rare := [key for key, own in subsets.items() if len(own) < len(self._versions)]:
            warn(f"Some imputations have no row at {listing(rare, 5)}, so it is left out.")
        return DesignGroups(
            {
                key: design_of(*share_equal_parts(own))
                for key, own in subsets.items()
                if key not in rare
            }
        )

    def assign(self, **columns: Any) -> SurveyDesign:
        """Add or replace columns, like R's ``update``.

        Parameters
        ----------
        **columns
            Each is an expression (``old="age >= 65"``), a function of `data`, or the values.
        """
        versions = self._versions
        for name, given in columns.items():
            each = zip(versions, for_each_version(versions, given))
            sources = (
                parse_expression(given, columns_of(design_of(*versions))).columns
                if isinstance(given, str)
                else []
            )
            sources = [source for source in sources if source in versions[0].data.columns]
            versions = after_assigning(
                tuple(assign_column(s, name, own) for s, own in each), name, sources
            )
        return design_of(*versions)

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
        n_jobs: int | None = None,
    ) -> SurveyDesign:
        """A design with `m` completed versions of the subset, like R's ``mice`` with ``"pmm"``.

        Each incomplete variable is regressed in turn on the others, the weight, and a random effect
        for each PSU. A missing value is copied from one of the five rows predicted most like it.

        Parameters
        ----------
        formula : str or list of str
            Every variable of the analysis, the outcome and the group too, as ``"~ y + t + x"``.
            Write ``factor(x)`` for numbered categories, or ``log(x)`` to predict on that scale.
        m : int
            The number of imputations. Plausible values share them out, with at least one each.
        seed : int
            The same seed gives the same imputations, with any `n_jobs`.
        by : str or list of str, optional
            Impute within these groups, which keeps effects that differ between them.
        iterations : int
            The rounds of each chain.
        n_jobs : int, optional
            Workers for the chains.
        """
        columns = columns_of(self)
        count = whole_number("m", m, 2)
        if count > MAX_VERSIONS:
            raise SvyCausalError(f"m={m!r} is over the limit of {MAX_VERSIONS:,} imputations.")
        versions = impute(
            self._versions,
            self._listed(formula),
            () if by is None else parse_columns("by", by, columns),
            count=count,
            iterations=whole_number("iterations", iterations),
            seed=whole_number("seed", seed, 0),
            n_jobs=n_jobs,
        )
        return design_of(*versions)

    def missing(self, formula: Names) -> Missingness:
        """The weighted share that is missing in each variable, and the patterns.

        In an imputed design, its `plot()` sets the imputed values beside the observed ones.

        Parameters
        ----------
        formula : str or list of str
            The variables, as ``"~ y + t + x"``, or ``"~ ."`` for all.
        """
        return Missingness(self._versions, self._listed(formula))

    def _listed(self, formula: Names) -> tuple[Variable, ...]:
        if isinstance(formula, str) and formula.strip("~ ") == ".":
            formula = self._survey.free_columns
        return parse_columns("formula", formula, columns_of(self), joined_by="")

    def unweighted(self) -> SurveyDesign:
        """The rows that have weight, as a simple random sample: no weights, strata or clusters."""

        def plain(survey: Survey) -> Survey:
            return replace(
                SurveyDesign(survey.data.take(survey.active_rows))._survey,
                design_columns=survey.design_columns,
                subsets=survey.subsets,
                imputation=survey.imputation and replace(survey.imputation, original=None),
            )

        return self._changed(plain)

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
        chosen = choose("type", type, ("jackknife", "bootstrap", "jk1", "jkn"))

        if chosen != "bootstrap":
            ignored("on a jackknife. Use as_replicates('bootstrap')", replicates=replicates != 500)

        @cache
        def derive(scheme: Stages | replication.Replicates) -> replication.Replicates:
            if not isinstance(scheme, Stages):
                raise SvyCausalError("This design already has replicate weights.")
            return replication.derive_replicates(
                scheme,
                "bootstrap" if chosen == "bootstrap" else "jackknife",
                whole_number("replicates", replicates, 2),
                whole_number("seed", seed, 0),
                flag("mse", mse),
            )

        return self._changed(lambda survey: replace(survey, scheme=derive(survey.scheme)))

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
        return self._raked("post-stratified", [(strata, population)])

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
        if isinstance(margins, Mapping) and margins and population is None:
            return self._raked("raked", list(margins.items()))
        lists = isinstance(margins, list | tuple) and isinstance(population, list | tuple)
        if not lists or not population or len(margins) != len(population):
            raise SvyCausalError(
                "rake needs {margin: counts, ...}, or a list of margins and a list of their counts."
            )
        return self._raked("raked", list(zip(margins, population)))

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
        distance = Distance(
            choose("method", method, ("linear", "raking")) == "raking", checked_bounds(bounds)
        )
        terms = parse_model(formula, self._survey.free_columns)
        return self._changed(
            lambda survey: survey.adjusted(calibration(survey, terms, population, distance))
        )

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
        if (upper is None) == (quantile is None) and (upper is not None or lower is None):
            raise SvyCausalError("Give upper= or quantile=, or else lower=.")

        def trimmed(survey: Survey) -> Survey:
            high = math.inf if upper in (None, math.inf) else number_between("upper", upper)
            if quantile is not None:
                share = number_between("quantile", quantile, 0, 1)
                high = float(np.quantile(survey.weights[survey.active_rows], share))
            low = number_between("lower", lower) if lower else 0
            return survey.adjusted(trimming(survey, low, high))

        return self._changed(trimmed)

    def _raked(self, label: str, targets: list[tuple[Any, Any]]) -> SurveyDesign:
        def calibrated(survey: Survey) -> Survey:
            rows, margins = survey.active_rows, []
            for names, counts in targets:
                variables = design_variables("A margin", names, survey.data)
                if not variables:
                    raise SvyCausalError("A margin needs a column name.")
                margins.append(read_margin(survey.data, rows, variables, counts))
            return survey.adjusted(raking(label, margins, survey.weights, rows))

        return self._changed(calibrated)

    def __len__(self) -> int:
        return len(self._survey.domain_rows)

    def __repr__(self) -> str:
        survey = self._survey
        weights = survey.weights[survey.active_rows]
        low, high, size = (
            f"{x:,.0f}" if x >= 1000 else f"{x:.4g}"
            for x in (weights.min(), weights.max(), weights.sum())
        )
        zeros = len(self) - len(weights)
        lines = [
            f"Survey design: {survey.describe()}",
            *(
                [f"Subset of {len(survey.data):,} rows: {'; '.join(survey.subsets)}"]
                if survey.subsets
                else []
            ),
            f"{len(weights):,} rows, with weights from {low} to {high} that total {size}",
            *([f"{zeros:,} more with zero weight"] if zeros else []),
            *([survey.imputation.describe()] if survey.imputation else []),
            f"{self.df:,g} degrees of freedom",
        ]
        return "\n".join(textwrap.fill(line, 88, subsequent_indent="  ") for line in lines)


def design_of(*versions: Survey) -> SurveyDesign:
    design = object.__new__(SurveyDesign)
    design._versions = versions
    return design


def survey_of(design: Any) -> Survey:
    if isinstance(design, SurveyDesign):
        return design._survey
    if isinstance(design, DesignGroups):
        raise SvyCausalError("For a grouped design, write groups.apply(lambda design: ...).")
    raise SvyCausalError(
        f"The formula comes first and then a SurveyDesign, not a {type(design).__name__}. Build "
        "one with SurveyDesign(data, weights=..., strata=..., clusters=...)."
    )


def versions_of(design: SurveyDesign) -> Versions:
    survey_of(design)
    return design._versions


def columns_of(design: SurveyDesign) -> list[str]:
    return [str(name) for name in survey_of(design).data.columns]


def checked_df(df: float | None) -> float | None:
    return df if df is None or df == math.inf else number_between("df", df)
