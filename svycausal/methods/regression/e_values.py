"""E-values for a regression's coefficients, by VanderWeele and Ding's (2017) conversions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from svycausal.display.report import Report
from svycausal.display.table import Table
from svycausal.effects.sensitivity import (
    HEADINGS,
    HOW_TO_READ,
    RARE,
    e_values,
    risk_ratio_of_hazards,
)
from svycausal.errors import SvyCausalError
from svycausal.inference.inference import Inference

LOG_RISK_RATIO_PER_SD = 0.91  # half of Chinn's 1.81, which gives a log odds ratio


class Conversion(NamedTuple):
    """The way from exp(coefficient) to a risk ratio, and the words for it."""

    risk_ratio: Callable[[float], float]
    words: str
    log_unit: float = 1.0  # by which a coefficient is first multiplied


def conversion_of(measure: str, risks: Sequence[float], sds: Sequence[float]) -> Conversion:
    """Choose the conversion by the measure, and by the outcome's risk or SD in the imputations."""
    risk = float(np.mean(risks))
    if measure in ("risk ratio", "rate ratio"):
        return Conversion(float, f"the {measure}")
    if measure in ("odds ratio", "hazard ratio") and risk < RARE:
        return Conversion(float, f"the {measure}, as only {risk:.1%} have the event")
    if measure == "odds ratio":
        return Conversion(np.sqrt, f"the odds ratio's square root, as {risk:.1%} have the event")
    if measure == "hazard ratio":
        words = f"VanderWeele's approximation from the hazard ratio, as {risk:.1%} have the event"
        return Conversion(risk_ratio_of_hazards, words)
    if measure == "difference":
        words = "exp(0.91 d), where d is the difference in SDs of the outcome"
        return Conversion(float, words, LOG_RISK_RATIO_PER_SD / float(np.mean(sds)))
    raise SvyCausalError(
        "An E-value needs an odds, hazard, risk or rate ratio, or a difference in means. For a "
        "binary outcome, fit a logit; for a positive one, fit a linear model of its log."
    )


def e_value_report(coefficients: Inference, conversion: Conversion, level: float) -> Report:
    """Return each coefficient's risk ratio and its E-values."""
    scaled = coefficients.combined(
        coefficients.rows, conversion.log_unit * np.eye(len(coefficients))
    )
    by_row = {}
    for k, row in enumerate(scaled.rows):
        is_estimable = not np.isnan(scaled.se[k])
        by_row[row.label] = e_values(
            scaled.part([k] if is_estimable else []), level, conversion.risk_ratio
        )
    frame = pd.DataFrame.from_dict(by_row, orient="index")
    table = Table.of("", frame.rename(columns=HEADINGS), "ratio")
    return Report(
        _title="Sensitivity to unmeasured confounding",
        _tables=(replace(table, frame=frame),),
        _notes=(
            HOW_TO_READ["e_value"].format(level=f"{100 * level:g}%"),
            f"The risk ratio is taken as {conversion.words}. For a number, it is per unit.",
        ),
    )
