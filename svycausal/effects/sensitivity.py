"""How strong an unmeasured confounder must be to overturn an effect."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from svycausal.display.report import Report
from svycausal.display.table import Table
from svycausal.effects.effect import Effects
from svycausal.inference.inference import Inference, Row
from svycausal.numerics.arrays import Array
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.matrix import ModelMatrix

RARE = 0.15  # a risk below which a ratio of odds or hazards stands for a risk ratio

HEADINGS = {
    "risk_ratio": "Risk ratio",
    "e_value": "E-value",
    "e_value_limit": "E-value for the interval",
    "partial_r2": "Partial R2",
    "robustness_value": "Robustness value",
    "robustness_value_limit": "Robustness value for the interval",
}
_STAND_INS = {
    "rmst": "here the ratio of the mean times lost before the horizon",
    "hazard_ratio": "the hazard ratio if under 15% fail, and otherwise VanderWeele's approximation",
}
HOW_TO_READ = {
    "e_value": "A confounder must be associated with both group and outcome by a risk ratio of at "
    "least the E-value, beyond the covariates, to remove the effect or to move its {level} "
    "interval to 1.",
    "robustness_value": "A confounder must explain at least the robustness value, as a share of "
    "the weighted residual variance of both group and outcome, to remove the effect or to move its "
    "{level} interval to 0.",
}


class ResidualSds(NamedTuple):
    """SD(outcome | group, x) and SD(group | x)."""

    outcome: float
    group: float


def e_value(ratio: float) -> float:
    """Return VanderWeele and Ding's E-value, RR + sqrt(RR (RR - 1)), with RR turned above 1."""
    ratio = max(ratio, 1 / ratio)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))


def risk_ratio_of_hazards(ratio: float) -> float:
    """Return VanderWeele's approximate RR, (1 - 0.5^sqrt(HR)) / (1 - 0.5^sqrt(1/HR))."""
    return float((1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio)))


def robustness_value(partial_f: float) -> float:
    """Return Cinelli and Hazlett's robustness value, (sqrt(f^4 + 4 f^2) - f^2) / 2.

    f is the partial Cohen's f that the confounder must account for.
    """
    return float(np.sqrt(partial_f**4 + 4 * partial_f**2) - partial_f**2) / 2


@dataclass(frozen=True, eq=False)
class Confounding:
    """The rows as the estimator weighted them, with every covariate that it used."""

    covariates: ModelMatrix
    effects: Effects
    weights: Array

    def residual_sds(self, position: int, group: int) -> ResidualSds:
        """Return the residual SDs of the outcome at `position`, among one group and the base."""
        groups = self.effects.groups
        members = groups.masks[group]
        weights = self.weights * (members | groups.masks[groups.base])

        def residual_sd(matrix: ModelMatrix, y: Array) -> float:
            fit = fit_glm(matrix, y, weights)
            return float(np.sqrt(fit.weights @ fit.residuals**2))

        with_group = self.covariates.beside(ModelMatrix.indicator(members))
        return ResidualSds(
            outcome=residual_sd(with_group, self.effects.outcomes[position].values),
            group=residual_sd(self.covariates, members.astype(float)),
        )


def sensitivity_report(
    imputations: Sequence[Confounding], estimates: Inference, means: Inference, level: float
) -> Report:
    """Return E-values for the effects on risks and rates, and robustness values for the others."""
    effects = imputations[0].effects
    groups = effects.groups
    rows_by_method: dict[str, dict[str, dict[str, float]]] = {}
    for row, name in enumerate(estimates.labels):
        # The rows run through the groups within each outcome.
        position, other = divmod(row, len(groups.others))
        group = groups.others[other]
        first_mean = position * len(groups)
        pair = means.part([first_mean + group, first_mean + groups.base] if len(means) else [])
        log_ratio = effects.log_risk_ratio(estimates.part(row), pair, position)
        if log_ratio is None:
            sds = [confounding.residual_sds(position, group) for confounding in imputations]
            values = _robustness_values(pair, level, ResidualSds(*np.mean(sds, axis=0)))
            rows_by_method.setdefault("robustness_value", {})[name] = values
        else:
            values = e_values(log_ratio, level, effects.as_risk_ratio)
            rows_by_method.setdefault("e_value", {})[name] = values
    frames = {
        method: pd.DataFrame.from_dict(rows, orient="index")
        for method, rows in rows_by_method.items()
    }
    whole = pd.concat(frames.values()).loc[estimates.labels]
    tables = (Table.of("", frame.rename(columns=HEADINGS), "ratio") for frame in frames.values())
    notes = [HOW_TO_READ[method].format(level=f"{100 * level:g}%") for method in frames]
    if "e_value" in frames and frames["e_value"]["risk_ratio"].isna().any():
        notes.append("NA: a group's adjusted risk is zero, so there is no ratio.")
    if effects.measure in _STAND_INS:
        notes.append(f"The risk ratio is {_STAND_INS[effects.measure]}.")
    return Report(
        _title="Sensitivity to unmeasured confounding",
        _tables=tuple(replace(table, frame=whole) for table in tables),
        _notes=tuple(notes),
    )


def _robustness_values(pair: Inference, level: float, sds: ResidualSds) -> dict[str, float]:
    """Return the partial R2 and the robustness values of the difference in a pair of means.

    They rest on Cohen's f = |difference| SD(group | x) / SD(outcome | group, x).
    """
    difference = pair.combined([Row("")], np.array([[1.0, -1.0]]))
    effect = abs(difference.values[0])
    unit = max(sds.outcome, 1e-6 * effect, 1e-300) / sds.group  # finite for a perfect fit too
    partial_f = effect / unit
    return {
        "partial_r2": partial_f**2 / (1 + partial_f**2),
        "robustness_value": robustness_value(partial_f),
        "robustness_value_limit": robustness_value(_distance_from_zero(difference, level) / unit),
    }


def e_values(
    log_ratio: Inference, level: float, as_risk_ratio: Callable[[float], float]
) -> dict[str, float]:
    """Return a risk ratio with its E-value, and that of its interval's limit nearer to 1."""
    if not len(log_ratio):
        return dict.fromkeys(("risk_ratio", "e_value", "e_value_limit"), np.nan)
    log_ratio = log_ratio.relabelled(row._replace(ratio=False) for row in log_ratio.rows)
    ratio = as_risk_ratio(float(np.exp(log_ratio.values[0])))
    limit = as_risk_ratio(float(np.exp(_distance_from_zero(log_ratio, level))))
    return {"risk_ratio": ratio, "e_value": e_value(ratio), "e_value_limit": e_value(limit)}


def _distance_from_zero(estimate: Inference, level: float) -> float:
    """Return how far one estimate's interval lies from zero, which is 0 if it holds zero."""
    (lower,), (upper,) = estimate.limits(level)
    return float(np.max([lower, -upper, 0]))
