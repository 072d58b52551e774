"""Building a survey from a table and the user's description of its design."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import get_args

import numpy as np
import pandas as pd

from svycausal.design.columns import ColumnNames, as_frame, design_variables, read_weights
from svycausal.design.flow import own_steps
from svycausal.design.imputations import Versions, change_versions
from svycausal.design.placeholders import check_placeholders
from svycausal.design.replicates import (
    Replicates,
    ReplicateType,
    SuppliedReplicates,
    derive_replicates,
    read_replicates,
    replicate_names,
    replicate_scales,
)
from svycausal.design.stages import LonelyRule, Stages, build_stages
from svycausal.design.survey import Survey
from svycausal.errors import SvyCausalError, choose, flag, ignored, number_between, whole_number
from svycausal.formula.syntax import Variable
from svycausal.numerics.arrays import Array


def multistage_survey(
    frame: pd.DataFrame,
    *,
    weights: str | None = None,
    strata: ColumnNames = None,
    clusters: ColumnNames = None,
    fpc: ColumnNames = None,
    lonely_psu: LonelyRule = "fail",
    df: float | None = None,
    imputation: str | None = None,
) -> Survey:
    """Build a survey from its strata and clusters. The options are those of `SurveyDesign`."""
    stratum_variables = design_variables("strata", strata, frame, "/")
    cluster_variables = design_variables("clusters", clusters, frame, "/")
    fpc_variables = design_variables("fpc", fpc, frame, "/")
    rule = choose("lonely_psu", lonely_psu, get_args(LonelyRule))
    given_weights = read_weights(weights, frame)

    weighted_rows: Array | slice = slice(None)
    if given_weights is not None and not given_weights.values.all():
        weighted_rows = given_weights.values > 0
    check = partial(check_placeholders, frame, weighted=weighted_rows, imputation=imputation)
    stages = build_stages(frame, stratum_variables, cluster_variables, fpc_variables, rule, check)

    unit_columns = _source_columns([*stratum_variables, *cluster_variables])
    design_columns = unit_columns | _source_columns(fpc_variables)
    if given_weights is not None:
        base_weights = given_weights.values
        weight_label = f"weights {given_weights.variable.label}"
        design_columns |= _source_columns([given_weights.variable])
    elif fpc_variables:
        base_weights = stages.implied_weights()
        weight_label = "weights from the fpc"
    else:
        base_weights = np.ones(len(frame))
        weight_label = "equal weights"
    return Survey(
        data=frame,
        source=frame,
        base_weights=base_weights,
        weights=base_weights,
        scheme=stages,
        design_columns=design_columns,
        weight_label=weight_label,
        df=checked_df(df),
        unit_columns=unit_columns,
    )


def _source_columns(variables: Iterable[Variable]) -> frozenset[str]:
    return frozenset(name for variable in variables for name in variable.columns)


def replicate_survey(
    frame: pd.DataFrame,
    *,
    weights: str,
    replicates: str | Sequence[str],
    kind: ReplicateType,
    rho: float | None,
    scale: float | None,
    rscales: float | Sequence[float] | None,
    mse: bool | None,
    df: float | None,
    combined: bool,
) -> Survey:
    """Build a survey from columns of replicate weights, as `from_replicates` describes."""
    given_weights = read_weights(weights, frame)
    if given_weights is None:
        raise SvyCausalError("A replicate design needs weights=, the full-sample weight.")
    base_weights, weight_variable = given_weights
    names = replicate_names(replicates, frame, weight_variable.columns)
    scales = replicate_scales(kind, len(names), rho, scale, rscales)
    uses_mse = kind in ("acs", "sdr") if mse is None else flag("mse", mse)
    columns, divisor = read_replicates(frame, names, base_weights, flag("combined", combined))
    return Survey(
        data=frame,
        source=frame,
        base_weights=base_weights,
        weights=base_weights,
        scheme=SuppliedReplicates(kind, scales, uses_mse, columns, divisor),
        design_columns=frozenset([*names, *weight_variable.columns]),
        weight_label=f"weights {weight_variable.label}",
        df=checked_df(df),
    )


def unweighted_versions(versions: Versions) -> Versions:
    """Return each version's rows that have weight, as a simple random sample."""
    record = versions[0].imputation
    if record is not None:
        first_rows = versions[0].active_rows
        are_alike = all(np.array_equal(survey.active_rows, first_rows) for survey in versions)
        record = replace(record, original=None, has_same_rows=record.has_same_rows and are_alike)

    def unweighted(survey: Survey) -> Survey:
        return replace(
            multistage_survey(as_frame(survey.data.take(survey.active_rows))),
            design_columns=survey.design_columns,
            steps=own_steps(survey),
            labels=survey.labels,
            imputation=record,
        )

    return change_versions(versions, unweighted)


def with_derived_replicates(
    versions: Versions, kind: str, count: int, seed: int, mse: bool
) -> Versions:
    """Replace each version's strata and PSUs by jackknife or bootstrap replicates of them."""
    is_bootstrap = choose("type", kind, ("jackknife", "bootstrap", "jk1", "jkn")) == "bootstrap"
    if not is_bootstrap:
        ignored("on a jackknife. Use as_replicates('bootstrap')", replicates=count != 500)

    @cache  # versions that share a scheme share its replicates
    def derive(scheme: Stages | Replicates) -> Replicates:
        if not isinstance(scheme, Stages):
            raise SvyCausalError("This design already has replicate weights.")
        return derive_replicates(
            scheme,
            "bootstrap" if is_bootstrap else "jackknife",
            whole_number("replicates", count, 2),
            whole_number("seed", seed, 0),
            flag("mse", mse),
        )

    return change_versions(versions, lambda survey: replace(survey, scheme=derive(survey.scheme)))


def checked_df(df: float | None) -> float | None:
    """Return `df` if it is None, infinite or a positive number, and refuse anything else."""
    if df is None or df == math.inf:
        return df
    return number_between("df", df)
