"""The match cells of the CPS earnings hot deck (Bollinger and Hirsch, Table 1)."""

from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.columns import as_frame
from svycausal.errors import SvyCausalError, checks_keywords, choose, counted, whole_number
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.terms import parse_expression
from svycausal.formula.values import as_factor, as_numbers
from svycausal.numerics.arrays import Array

PERIODS = {"1979-1993": 1979, "1994-2002": 1994, "2003-present": 2003}
AGES = {"14-17": 14, "18-24": 18, "25-34": 25, "35-54": 35, "55-64": 55, "65+": 65}
HOURS = {"0-20": 0, "21-34": 21, "35-39": 35, "40": 40, "41-49": 41, "50+": 50}
VARYING = ("varies, part time", "varies, full time")
EDUCATION = ("less than high school", "high school or some college", "bachelor's or above")


@checks_keywords
def cps_cells(
    data: Any,
    period: int | str,
    *,
    female: str,
    age: str,
    black: str,
    high_school: str,
    bachelor: str,
    occupation: str,
    hours: str,
    extra_pay: str,
    hours_vary: str | None = None,
    full_time: str | None = None,
) -> pd.DataFrame:
    """Make the seven match variables of the CPS outgoing rotation groups, from your own columns.

    Returns categorical columns named ``cell_sex`` and so on, with the data's index. Use them
    with ``design.assign(**cells)`` and ``cells=list(cells)``. They allow 11,232 cells until
    1993, 14,976 until 2002, and 11,520 from 2003, as far as the 2005 paper records.

    Parameters
    ----------
    data : pandas, Polars or Arrow table
        One row for each worker.
    period : int or {"1979-1993", "1994-2002", "2003-present"}
        A year, or the period itself.
    female, black, high_school, bachelor, extra_pay : str
        0/1 columns or conditions. `high_school` includes a GED; `extra_pay` is whether the
        worker usually gets overtime, tips or commissions.
    age, hours : str
        Years of age, and usual weekly hours.
    occupation : str
        The major group: at most 13 of them, or 10 from 2003.
    hours_vary, full_time : str, optional
        From 1994: conditions for hours that vary, and for whether such work is usually full time.
    """
    frame = as_frame(data)
    if isinstance(period, str):
        year = PERIODS[choose("period", period, list(PERIODS))]
    else:
        year = whole_number("period", period, 1979)
    evaluate = Evaluator(frame)

    def holds(condition: str) -> Array:
        """Return 1 where the condition holds, 0 where it does not, and NaN where it is missing."""
        return evaluate.condition(parse_expression(condition, frame.columns))

    def banded(name: str, bands: dict[str, int], exempt: Array | bool = False) -> Array:
        """Return each row's band, or NaN. Only `exempt` rows may lie below the first band."""
        values = as_numbers(evaluate(parse_expression(name, frame.columns)), name)
        starts = list(bands.values())
        too_low = int(((values < starts[0]) & ~np.asarray(exempt)).sum())
        if too_low:
            raise SvyCausalError(
                f"{name} is below {starts[0]} in {counted(too_low, 'row')}. Keep earners only, and "
                "mark a code for varying hours with hours_vary=."
            )
        return np.where(np.isnan(values), np.nan, np.searchsorted(starts, values, side="right") - 1)

    if (hours_vary is None) != (full_time is None) or (hours_vary is not None and year < 1994):
        raise SvyCausalError("hours_vary= and full_time= go together, and only from 1994.")
    varies = np.zeros(len(frame), dtype=bool) if hours_vary is None else holds(hours_vary) == 1
    hours_codes = banded(hours, HOURS, varies)
    if full_time is not None:
        hours_codes = np.where(varies, len(HOURS) + holds(full_time), hours_codes)
    hours_labels = (*HOURS, *VARYING) if year >= 1994 else tuple(HOURS)
    occupations = as_factor(evaluate(parse_expression(occupation, frame.columns)))
    major_groups = 10 if year >= 2003 else 13
    if len(occupations.levels) > major_groups:
        raise SvyCausalError(
            f"{occupation} has {len(occupations.levels)} values, but the hot deck of that period "
            f"has {major_groups} major groups. Recode it to those."
        )
    codes_and_labels = {
        "sex": (holds(female), ("male", "female")),
        "age": (banded(age, AGES), tuple(AGES)),
        "race": (holds(black), ("nonblack", "black")),
        "education": (np.where(holds(bachelor) == 1, 2, holds(high_school)), EDUCATION),
        "occupation": (occupations.codes, occupations.labels),
        "hours": (hours_codes, hours_labels),
        "extra_pay": (holds(extra_pay), ("no", "yes")),
    }
    cells = {}
    for name, (codes, labels) in codes_and_labels.items():
        whole_codes = np.nan_to_num(codes, nan=-1).astype(int)
        cells[f"cell_{name}"] = pd.Categorical.from_codes(whole_codes, list(labels))
    return pd.DataFrame(cells, frame.index)
