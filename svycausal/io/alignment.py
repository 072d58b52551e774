"""Signs that fixed-width text does not fit its layout: a cut file, or positions that are off."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence

from svycausal.errors import SvyCausalError, listing, warn

Places = Mapping[str, slice]  # of each field in a line

_NUMBER = re.compile(r" *-?\d*\.?\d+\.?")
_TWO_NUMBERS = re.compile(r" *-?[\d.]*\d +-?[\d.]*\d *")
_ONLY_NUMBERS = re.compile(r"[-\d. ]*")
_INSIDE_NUMBER = re.compile(r"[-\d.]\d|\d\.")


def check_last_line(
    line: str, is_ended: bool, other_lengths: Collection[int], places: Places, file_name: str
) -> None:
    """Report a last line that stops where no other line does, and before the layout's end.

    Without a line ending, a number that is cut in two is refused.
    """
    if len(line) in other_lengths:
        return
    for name, place in places.items():
        stops_inside = range(place.start + 1, place.stop)
        is_alone = not any(length in stops_inside for length in other_lengths)
        if len(line) in stops_inside and is_alone and _NUMBER.fullmatch(line[place]):
            problem = f"The last line of {file_name} stops inside {name}, at {line[place]!r}."
            if not is_ended:
                raise SvyCausalError(f"{problem} The file is cut short, so download it again.")
            warn(f"{problem} If the file is cut short, download it again.")
            return
    width = max(place.stop for place in places.values())
    if not is_ended and len(line) < min(width, max(other_lengths, default=width)):
        warn(
            f"The last line of {file_name} stops early, at position {len(line)}. If the file is "
            "cut short, download it again."
        )


def report_split_numbers(lines: Sequence[str], places: Places, file_name: str) -> None:
    """Warn of the fields whose edges cut through numbers, judging by these first `lines`."""
    spans = _filled_spans(lines)
    # Blanks part the file's values, and the layout has a field for each.
    is_spaced = len(spans) > 1 and len(spans) == len(places)
    examples = []
    for name, place in places.items():
        cells = [line[place] for line in lines]
        if not all(map(_ONLY_NUMBERS.fullmatch, cells)):
            continue
        suspects = [cell for cell in cells if _TWO_NUMBERS.fullmatch(cell)]
        is_shifted = all(cell.endswith(" ") for cell in cells)  # as no right-aligned field is
        if is_spaced or is_shifted:
            edges = (place.start, place.stop) if is_spaced else (place.start,)
            outside = [edge for edge in edges if is_spaced or not _is_shared(edge, places)]
            suspects += [line[place] for line in lines if _splits_number(line, outside)]
        if suspects:
            examples.append(f"{name} ({suspects[0].strip()!r})")
    if examples:
        warn(
            f"The layout seems to cut through the numbers of {file_name}, in "
            f"{listing(examples, 5)}. Positions count from 1, and include both ends."
        )


def _filled_spans(lines: Sequence[str]) -> list[str]:
    """Return the runs of positions in which some line has a character."""
    width = max(map(len, lines), default=0)
    columns = zip(*(line.ljust(width) for line in lines))
    return "".join(" " if set(column) == {" "} else "x" for column in columns).split()


def _is_shared(edge: int, places: Places) -> bool:
    """Tell whether another field ends at this edge, and so accounts for the digits before it."""
    return any(place.stop == edge for place in places.values())


def _splits_number(line: str, edges: Sequence[int]) -> bool:
    return any(edge and _INSIDE_NUMBER.fullmatch(line[edge - 1 : edge + 1]) for edge in edges)
