"""The rows that a user adds to the foot of `svy_table`."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from svycausal.display.table import BLANK, Cell
from svycausal.errors import SvyCausalError, counted, suggestion


def footer_cells(footer: object, headings: Sequence[str]) -> dict[str, list[Cell]]:
    """Return each of the user's rows, with a cell for each of the results' `headings`."""
    if footer is None:
        return {}
    if not isinstance(footer, Mapping):
        raise SvyCausalError("footer= must be like {'State effects': [False, True]}.")
    return {
        str(label): [_cell(value) for value in _by_result(str(label), given, headings)]
        for label, given in footer.items()
    }


def _by_result(label: str, given: object, headings: Sequence[str]) -> list[object]:
    """Return a row's value for each result, or None where it has none."""
    if hasattr(given, "items"):  # a mapping or a Series
        by_heading = {str(heading): value for heading, value in given.items()}
        for heading in by_heading:
            if heading not in headings:
                raise SvyCausalError(
                    f"footer= names {heading!r} under {label!r}, which heads no result. "
                    f"{suggestion(heading, headings)}"
                )
        return [by_heading.get(heading) for heading in headings]
    if not isinstance(given, list | tuple | np.ndarray):
        return [given] * len(headings)
    if len(given) != len(headings):
        raise SvyCausalError(
            f"footer= gives {counted(len(given), 'value')} for {label!r}, and the table has "
            f"{counted(len(headings), 'result')}. Give one for each."
        )
    return list(given)


def _cell(value: object) -> Cell:
    if value is None:
        return BLANK
    if isinstance(value, bool | np.bool_):
        return Cell("Yes" if value else "No", "text")
    if isinstance(value, numbers.Integral):
        return Cell(str(value), "text")  # which may be a year
    return Cell(float(value)) if isinstance(value, numbers.Real) else Cell(value, "text")
