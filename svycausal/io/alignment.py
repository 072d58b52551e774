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
        if len(line) not in stops_inside:
            continue
        if any(length in stops_inside for length in other_lengths):
            return  # its values differ in length
        if _NUMBER.fullmatch(line[place]):
            problem = f"The last line of {file_name} stops inside {name}, at {line[place]!r}."
            if not is_ended:
                raise SvyCausalError(
                    f"{problem} If the file is cut short, download it again. If it is whole, end "
                    "that line with a line break."
                )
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
    edges = {edge for place in places.values() for edge in (place.start, place.stop)}
    splitting = {edge for edge in edges if any(_splits_number(line, edge) for line in lines)}
    starts, stops = {p.start for p in places.values()}, {p.stop for p in places.values()}
    # These leave one digit of a run unread. In a packed file other edges would split numbers too.
    off_by_one = {edge for edge in starts - stops if edge - 1 in {span[0] for span in spans}}
    off_by_one |= {edge for edge in stops - starts if edge + 1 in {span[1] for span in spans}}
    is_spaced = len(spans) > 1 and splitting <= off_by_one
    examples = []
    for name, place in places.items():
        cells = [line[place] for line in lines]
        if not all(map(_ONLY_NUMBERS.fullmatch, cells)):
            continue
        suspects = [cell for cell in cells if _TWO_NUMBERS.fullmatch(cell)]
        doubtful = {place.start, place.stop} if is_spaced else set()
        if place.start not in stops and all(cell.endswith(" ") for cell in cells):
            doubtful.add(place.start)  # as a right-aligned field never ends in a blank
        suspects += [
            line[place] for line in lines for edge in doubtful if _splits_number(line, edge)
        ]
        if suspects:
            examples.append(f"{name} ({suspects[0].strip()!r})")
    if examples:
        warn(
            f"The layout seems to cut through the numbers of {file_name}, in "
            f"{listing(examples, 5)}. Positions count from 1, and include both ends."
        )


def _filled_spans(lines: Sequence[str]) -> list[tuple[int, int]]:
    """Return the start and stop of each run of positions in which some line has a character."""
    width = max(map(len, lines), default=0)
    columns = zip(*(line.ljust(width) for line in lines))
    outline = "".join(" " if set(column) == {" "} else "x" for column in columns)
    return [run.span() for run in re.finditer("x+", outline)]


def _splits_number(line: str, edge: int) -> bool:
    return edge > 0 and bool(_INSIDE_NUMBER.fullmatch(line[edge - 1 : edge + 1]))
