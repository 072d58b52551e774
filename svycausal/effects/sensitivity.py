"""How strong an unmeasured confounder must be to overturn an effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from svycausal.display.report import Report
from svycausal.display.table import Table
from svycausal.effects.effect import Effects
from svycausal.formula.outcomes import Outcome
from svycausal.inference.inference import Inference, Row
from svycausal.numerics.arrays import Array
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.matrix import ModelMatrix

_HEADINGS = {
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
_READING = {
    True: "A confounder must be associated with both group and outcome by a risk ratio of at least "
    "the E-value, beyond the covariates, to remove the effect or to move its {level} interval to "
    "1.",
    False: "A confounder must explain at least the robustness value, as a share of the weighted "
    "residual variance of both group and outcome, to remove the effect or to move its {level} "
    "interval to 0.",
}


def e_value(ratio: float) -> float:
    """VanderWeele and Ding's bound."""
    ratio = max(ratio, 1 / ratio)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))


def robustness_value(partial_f: float) -> float:
    """Cinelli and Hazlett's, from the partial Cohen's f that the confounder must account for."""
    return float(np.sqrt(partial_f**4 + 4 * partial_f**2) - partial_f**2) / 2


@dataclass(frozen=True, eq=False)
class Confounding:
    """The rows as the estimator weighted them, with every covariate that it used."""

    covariates: ModelMatrix
    effects: Effects
    weights: Array

    def residual_sds(self, outcome: Outcome, group: int) -> tuple[float, float]:
        """SD(outcome | group, x) and SD(group | x), among one group and the base."""
        groups = self.effects.groups
        members = groups.masks[group]
        weights = self.weights * (members | groups.masks[groups.base])
        both = self.covariates.beside(ModelMatrix.indicator(members))
        fits = (
            fit_glm(both, outcome.values, weights),
            fit_glm(self.covariates, members * 1.0, weights),
        )
        of_outcome, of_group = (float(np.sqrt(fit.weights @ fit.residuals**2)) for fit in fits)
        return of_outcome, of_group


def sensitivity_report(
    versions: Sequence[Confounding], effects: Inference, means: Inference, level: float
) -> Report:
    kind, groups = versions[0].effects, versions[0].effects.groups
    found: dict[bool, dict[str, dict[str, float]]] = {}
    for row, name in enumerate(effects.labels):
        k, group = row // len(groups.others), groups.others[row % len(groups.others)]
        pair = means.part([k * len(groups) + j for j in (group, groups.base) if len(means)])
        if (ratio := kind.log_risk_ratio(effects.part(row), pair, k)) is not None:
            values = _for_ratio(ratio, level, kind)
        else:
            sds = [each.residual_sds(each.effects.outcomes[k], group) for each in versions]
            values = _for_means(pair, level, *np.mean(sds, axis=0))
        found.setdefault(ratio is not None, {})[name] = values
    frames = {key: pd.DataFrame.from_dict(rows, orient="index") for key, rows in found.items()}
    whole = pd.concat(frames.values()).loc[effects.labels]
    tables = (Table.of("", frame.rename(columns=_HEADINGS), "ratio") for frame in frames.values())
    notes = [_READING[binary].format(level=f"{100 * level:g}%") for binary in frames]
    if True in frames and frames[True]["risk_ratio"].isna().any():
        notes.append("NA: a group's adjusted risk is zero, so there is no ratio.")
    if kind.measure in _STAND_INS:
        notes.append(f"The risk ratio is {_STAND_INS[kind.measure]}.")
    return Report(
        _title="Sensitivity to unmeasured confounding",
        _tables=tuple(replace(table, frame=whole) for table in tables),
        _notes=tuple(notes),
    )


def _for_means(
    pair: Inference, level: float, of_outcome: float, of_group: float
) -> dict[str, float]:
    """A confounder's bias scales with SD(outcome | group, x) / SD(group | x)."""
    difference = pair.combined([Row("")], np.array([[1.0, -1.0]]))
    effect, nearest = abs(difference.values[0]), _nearest_to_zero(difference, level)
    unit = max(of_outcome, 1e-6 * effect, 1e-300) / of_group
    return {
        "partial_r2": (effect / unit) ** 2 / (1 + (effect / unit) ** 2),
        "robustness_value": robustness_value(effect / unit),
        "robustness_value_limit": robustness_value(nearest / unit),
    }


def _for_ratio(log_ratio: Inference, level: float, kind: Effects) -> dict[str, float]:
    if not len(log_ratio):
        return dict.fromkeys(("risk_ratio", "e_value", "e_value_limit"), np.nan)
    log_ratio = log_ratio.relabelled(row._replace(ratio=False) for row in log_ratio.rows)
    logs = log_ratio.values[0], _nearest_to_zero(log_ratio, level)
    ratio, nearest = (kind.as_risk_ratio(float(np.exp(each))) for each in logs)
    return {"risk_ratio": ratio, "e_value": e_value(ratio), "e_value_limit": e_value(nearest)}


def _nearest_to_zero(estimate: Inference, level: float) -> float:
    """The distance of its interval from zero."""
    (low,), (high,) = estimate.limits(level)
    return float(np.max([low, -high, 0]))
