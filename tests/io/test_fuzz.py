"""A table written in any supported way reads back equal, or is refused; and columns stand alone."""

import csv
import io
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from svycausal import SvyCausalError, read_survey

WORDS = st.text("abcé ,;|\t\"'\n-1", max_size=8).map(lambda text: f"x{text}y")
KINDS = [
    st.integers(-(10**6), 10**6),
    st.floats(-1e6, 1e6).map(lambda x: round(x, 3) + 0.0),
    st.floats(-1e300, 1e300),
    WORDS,
]
TABLES = st.integers(2, 9).flatmap(
    lambda rows: st.lists(
        st.one_of([st.lists(kind | st.none(), min_size=rows, max_size=rows) for kind in KINDS]),
        min_size=1,
        max_size=4,
    )
)
TRICKY = [
    "1,2",
    "3",
    "1,10",
    "22.125",
    "1.5",
    "1,234",
    "2,75",
    "0,5",
    "1.234,5",
    "01",
    "1.10",
    "",
    "x",
]


def attempt(content, **options):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (path := Path(folder, "a.csv")).write_bytes(content)
        try:
            return read_survey(path, **options)
        except SvyCausalError as error:
            assert "cannot be read as" not in str(error)
            return None


def written(columns, sep, **options):
    stream = io.StringIO()
    rows = zip(range(1, 99), *columns)
    csv.writer(stream, delimiter=sep, **options).writerows(
        [["id", *(f"v{k}" for k in range(len(columns)))], *rows]
    )
    return stream.getvalue()


@settings(max_examples=300)
@given(
    columns=TABLES,
    sep=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    missing=st.sampled_from(["", "NA", "."]),
    ending=st.sampled_from(["\r\n", "\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    above=st.sampled_from(["", "A title\n\n"]),
    below=st.sampled_from(["", "\n\n", "\nSource: nobody\n"]),
)
def test_a_table_reads_back_equal(
    columns, sep, mark, missing, ending, quoting, encoding, above, below
):
    def cell(x):
        return missing if x is None else repr(x).replace(".", mark) if isinstance(x, float) else x

    text = written(
        [list(map(cell, column)) for column in columns], sep, lineterminator=ending, quoting=quoting
    )
    content = (above + text + below).encode(encoding)
    stated = attempt(content, sep=sep, decimal=mark, encoding=encoding, header=3 if above else 1)
    guessed = attempt(content)
    for k, column in enumerate(columns):
        assert [None if pd.isna(x) else x for x in stated[f"v{k}"]] == column
        if guessed is not None:
            found = [None if pd.isna(x) else x for x in guessed[f"v{k}"]]
            is_doubtful = found == [x if x is None else cell(x) for x in column]  # kept as text
            assert found == column or is_doubtful


@settings(max_examples=300)
@given(
    columns=st.lists(
        st.lists(st.sampled_from(TRICKY), min_size=2, max_size=2), min_size=2, max_size=3
    ),
    sep=st.sampled_from(",;\t"),
)
def test_no_other_column_changes_a_columns_numbers(columns, sep):
    readings = []
    for others in (columns[1:], [["1.5", "2"]], [["0,5", "2"]], []):
        data = attempt(written([columns[0], *others], sep).encode(), sep=sep)
        if data is not None and data.v0.dtype.kind in "if":
            readings.append(tuple(data.v0.fillna(-1)))
    assert len(set(readings)) <= 1


@pytest.mark.parametrize("sep", ",;\t")
def test_ticked_answers_leave_a_measurement_alone(sep):
    data = attempt(written([["1,2", "3"], ["22.125", "30.5"]], sep).encode())
    assert data.v0.tolist() == ["1,2", "3"] and data.v1.tolist() == [22.125, 30.5]


@pytest.mark.parametrize(
    "codes",
    [
        ["1.1", "1.10"],
        ["01", "1"],
        ["201901000000000011", "201901000000000012", ""],
        ["9" * 25, "9" * 24 + "8"],
    ],
)
def test_identifiers_stay_distinct(codes):
    assert attempt(written([codes], ",").encode()).v0.dropna().tolist() == list(filter(None, codes))


def test_stray_quotes_lose_no_rows():
    text = 'id\tnote\tw\n1\t"long\t1\n2\tok\t2\n3\tsaid "no"\t3\n'
    assert attempt(text.encode()).w.tolist() == [1, 2, 3]
    assert attempt(text.replace("\t", ",").encode()) is None
