"""Fixed-width text: with a given layout, and NCHS's linked mortality files."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from svycausal.errors import SvyCausalError, warn
from svycausal.io.decoding import as_utf8
from svycausal.io.labels import Contents
from svycausal.io.numbers import Texts, typed
from svycausal.io.request import Request


class Field(NamedTuple):
    """The first and last positions, counted from 1, and any implied decimals."""

    first: int
    last: int
    decimals: int = 0
    label: str = ""
    record_types: tuple[str, ...] = ()  # in a hierarchical file, those that have it


MORTALITY = re.compile(r"(NHANES|NHIS)_\w+_MORT_(2015|2019)_PUBLIC", re.IGNORECASE)
_DEATH = {
    "eligstat": Field(15, 15, label="Eligibility for mortality follow-up"),
    "mortstat": Field(16, 16, label="Died during follow-up"),
    "ucod_leading": Field(17, 19, label="Underlying cause of death"),
    "diabetes": Field(20, 20, label="Diabetes among the causes of death"),
    "hyperten": Field(21, 21, label="Hypertension among the causes of death"),
}
_MORTALITY_LAYOUTS = {
    "NHANES": {
        "SEQN": Field(1, 6, label="Respondent sequence number"),
        **_DEATH,
        "permth_int": Field(43, 45, label="Months of follow-up from the interview"),
        "permth_exm": Field(46, 48, label="Months of follow-up from the examination"),
    },
    "NHIS": {
        "publicid": Field(1, 14, label="Public-use identifier"),
        **_DEATH,
        "dodqtr": Field(22, 22, label="Quarter of death"),
        "dodyear": Field(23, 26, label="Year of death"),
        "wgt_new": Field(27, 34, label="Person weight, adjusted for ineligibility"),
        "sa_wgt_new": Field(35, 42, label="Sample adult weight, adjusted for ineligibility"),
    },
}


def checked_layout(layout: object) -> dict[str, Field]:
    fields = {}
    for key, place in layout.items() if isinstance(layout, Mapping) and layout else [("", None)]:
        given = np.atleast_1d(np.asarray([place] * 2 if np.isscalar(place) else place))
        if (
            given.dtype.kind != "i"
            or given.shape not in ((2,), (3,))
            or not 1 <= given[0] <= given[1]
            or given.min() < 0
        ):
            raise SvyCausalError(
                "layout= must give each column's first and last position, counted from 1, and any "
                "implied decimals, as in {'id': (1, 6), 'sex': 7, 'weight': (8, 15, 2)}."
            )
        fields[str(key)] = Field(*given.tolist())
    return fields


def read_mortality(file: Path, survey: str, request: Request) -> Contents:
    layout = _MORTALITY_LAYOUTS[survey.upper()]
    check = read_fixed(
        file, layout, replace(request, columns=["eligstat", "mortstat"], text=(), na={})
    ).frame
    if (
        not check["eligstat"].isin([1, 2, 3]).all()
        or not check["mortstat"].dropna().isin([0, 1]).all()
    ):
        raise SvyCausalError(
            f"{request.name} does not have NCHS's fixed-width layout. Download it again, or pass "
            "layout=."
        )
    warn(
        f"{request.name} was read, by its name, with NCHS's fixed-width layout for "
        f"{survey.upper()}."
    )
    text = (*request.text, *["publicid"] * ("publicid" in layout))
    return read_fixed(file, layout, replace(request, text=text))


def read_fixed(
    file: Path, layout: Mapping[str, Field], request: Request, record_type: str = ""
) -> Contents:
    """`record_type` names the column that tells a hierarchical file's records apart."""
    source, wanted = as_utf8(file, request), request.chosen(list(layout))
    request.check_memory(source.line_feeds * len(wanted))
    chunks: dict[str, list[Texts]] = {key: [] for key in wanted}
    lines = pa.csv.open_csv(
        source.path,
        pa.csv.ReadOptions(column_names=["line"], block_size=2**23),
        pa.csv.ParseOptions(delimiter="\x1f", quote_char=False),
        pa.csv.ConvertOptions(
            column_types={"line": pa.binary() if source.is_ascii else pa.string()}
        ),
    )
    cut, longest = pc.binary_slice if source.is_ascii else pc.utf8_slice_codeunits, 0

    def cells(batch: Texts, field: Field) -> Texts:
        return pc.ascii_trim(cut(batch, field.first - 1, field.last).cast(pa.string()), " ")

    for batch in (
        each[0].filter(pc.not_equal(each[0], pa.scalar("\x1a", each[0].type))) for each in lines
    ):
        longest = max(longest, pc.max(pc.binary_length(batch)).as_py() or 0)
        kinds = cells(batch, layout[record_type]) if record_type else None
        for key in wanted:
            own = cells(batch, layout[key])
            is_there = pc.not_equal(own, "")
            if kinds is not None and (types := layout[key].record_types):
                is_there = pc.and_(is_there, pc.is_in(kinds, pa.array(types)))
            chunks[key].append(pc.if_else(is_there, own, None))
    if beyond := [
        key for key, field in layout.items() if field.first > longest and not field.record_types
    ]:
        raise SvyCausalError(
            f"The lines of {request.name} end at position {longest}, before {beyond[0]} starts. "
            "Check that the layout belongs to this file."
        )
    columns = {key: pa.chunked_array(chunks.pop(key), pa.string()) for key in wanted}
    has_point = {
        key: pc.match_substring(own, ".").fill_null(False).to_numpy()
        for key, own in columns.items()
        if layout[key].decimals
    }
    frame = typed(columns, replace(request, decimal=request.decimal or "."), "")
    for key, is_written_out in has_point.items():
        if frame[key].dtype.kind in "if":
            frame[key] = frame[key] / np.where(is_written_out, 1, 10.0 ** layout[key].decimals)
    return Contents(frame, {key: field.label for key, field in layout.items()})
