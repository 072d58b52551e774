"""How strong an unmeasured confounder must be to overturn an effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from svycausal.formula.sample import Outcome
from svycausal.numerics.arrays import Array
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.matrix import ModelMatrix
from svycausal.results.inference import Inference, t_quantile
from svycausal.results.report import Report
from svycausal.results.table import Table

_HEADINGS = {
    "risk_ratio": "Risk ratio",
    "e_value": "E-value",
    "e_value_limit": "E-value for the interval",
    "partial_r2": "Partial R2",
    "robustness_value": "Robustness value",
    "robustness_value_limit": "Robustness value for the interval",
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
    first: Array
    outcomes: Sequence[Outcome]
    weights: Array

    def report(self, differences: Inference, means: Inference, level: float) -> Report:
        half, found = t_quantile(level, means.df), {}
        for k, outcome in enumerate(self.outcomes):
            pair = means.part([2 * k, 2 * k + 1])
            if outcome.binary:
                found[outcome.name] = _for_risks(pair, half)
            else:
                found[outcome.name] = self._for_means(
                    outcome, differences.values[k], half * differences.errors[k]
                )
        frame, tables, notes = pd.DataFrame.from_dict(found, orient="index"), [], []
        for binary in dict.fromkeys(outcome.binary for outcome in self.outcomes):
            rows = [outcome.name for outcome in self.outcomes if outcome.binary == binary]
            shown = frame.loc[rows, list(found[rows[0]])].rename(columns=_HEADINGS)
            tables.append(replace(Table.of("", shown, "ratio"), frame=frame))
            notes.append(_READING[binary].format(level=f"{100 * level:g}%"))
        if "risk_ratio" in frame and any(
            np.isnan(row.get("risk_ratio", 1)) for row in found.values()
        ):
            notes.append("NA: a group's adjusted risk is zero, so there is no ratio.")
        return Report("Sensitivity to unmeasured confounding", tuple(tables), (), tuple(notes))

    def _for_means(self, outcome: Outcome, effect: float, margin: float) -> dict[str, float]:
        """A confounder's bias scales with SD(outcome | group, x) / SD(group | x)."""
        both = self.covariates.beside(ModelMatrix.indicator(self.first))
        fits = (
            fit_glm(both, outcome.values, self.weights),
            fit_glm(self.covariates, self.first * 1.0, self.weights),
        )
        of_outcome, of_group = (np.sqrt(fit.weights @ fit.residuals**2) for fit in fits)
        whole, beyond = (
            np.maximum([abs(effect), abs(effect) - margin], 0)
            * of_group
            / max(of_outcome, 1e-6 * abs(effect), 1e-300)
        )
        return {
            "partial_r2": whole**2 / (1 + whole**2),
            "robustness_value": robustness_value(whole),
            "robustness_value_limit": robustness_value(beyond),
        }


def _for_risks(risks: Inference, half: float) -> dict[str, float]:
    if (risks.values <= 1e-9).any():
        return dict.fromkeys(("risk_ratio", "e_value", "e_value_limit"), np.nan)
    ratio, slopes = risks.values[0] / risks.values[1], [1, -1] / risks.values
    nearest = np.maximum(
        abs(np.log(ratio)) - half * np.sqrt(np.abs(slopes @ risks.covariance @ slopes)), 0
    )
    return {
        "risk_ratio": ratio,
        "e_value": e_value(ratio),
        "e_value_limit": e_value(np.exp(nearest)),
    }
