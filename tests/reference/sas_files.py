"""Writes the SAS data set and format catalogue that the tests read, which pyreadstat cannot write.

Run from this folder, with Debian's libreadstat1.
"""

import ctypes
from contextlib import contextmanager
from ctypes import c_double, c_size_t, c_ssize_t, c_void_p
from pathlib import Path

DOUBLE = 5  # ReadStat's type


@contextmanager
def writing(readstat, name):
    pieces = []

    @ctypes.CFUNCTYPE(c_ssize_t, c_void_p, c_size_t, c_void_p)
    def collect(start, size, _):
        pieces.append(ctypes.string_at(start, size))
        return size

    writer = c_void_p(readstat.readstat_writer_init())
    readstat.readstat_set_data_writer(writer, collect)
    yield writer
    readstat.readstat_end_writing(writer)
    Path(name).write_bytes(b"".join(pieces))


def main():
    readstat = ctypes.CDLL("libreadstat.so.1")
    for function in ("writer_init", "add_label_set", "add_variable"):
        getattr(readstat, f"readstat_{function}").restype = c_void_p

    with writing(readstat, "formats.sas7bcat") as writer:
        labels = c_void_p(readstat.readstat_add_label_set(writer, DOUBLE, b"SEXF"))
        for code, label in ((1, b"male"), (2, b"female")):
            readstat.readstat_label_double_value(labels, c_double(code), label)
        readstat.readstat_begin_writing_sas7bcat(writer, None)

    with writing(readstat, "people.sas7bdat") as writer:
        columns = [
            c_void_p(readstat.readstat_add_variable(writer, name, DOUBLE, 8))
            for name in (b"sex", b"n")
        ]
        readstat.readstat_variable_set_format(columns[0], b"SEXF")
        readstat.readstat_begin_writing_sas7bdat(writer, None, 2)
        for row in ((2, 1), (1, 2)):
            readstat.readstat_begin_row(writer)
            for column, value in zip(columns, row):
                readstat.readstat_insert_double_value(writer, column, c_double(value))
            readstat.readstat_end_row(writer)


if __name__ == "__main__":
    main()
