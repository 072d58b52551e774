"""Text files as people save them, and each format plain or compressed."""

import gzip
import sys
import zipfile

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from svycausal import SurveyDesign, SvyCausalError, SvyCausalWarning, read_survey, svy_glm
from tests.helpers import said
from tests.io.samples import CLEAN, TEXT, WRITERS

EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, name="survey.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_survey(tmp_path / name, **options)

    return save_and_read


AS_SAVED = {
    "clean": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "windows lines": TEXT.replace("\n", "\r\n"),
    "old mac lines": TEXT.replace("\n", "\r"),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA"),
    "decimal commas": EUROPEAN,
    "european thousands": EUROPEAN.replace("1234,5", "1.234,5").replace("1500000,0", "1.500.000"),
    "thousands": TEXT.replace("1234.5", '"$1,234.50"').replace("1500000.0", '"1,500,000"'),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "title": "Wages, by town\n\n" + TEXT,
    "padded title": "Wages,,,\n,,,\n" + TEXT,
    "empty rows": TEXT.replace("\n3,", "\n\n,,,\n3,") + "\n\n",
    "NA": CLEAN.to_csv(index=False, na_rep="NA"),
    "dots": CLEAN.to_csv(index=False, na_rep="."),
    "spreadsheet error": TEXT.replace(",,3.5", ",#DIV/0!,3.5"),
    "padding": TEXT.replace("Zürich,", " Zürich , ").replace("id,", "id , "),
    "trailing delimiters": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "empty last column": TEXT.replace("\n", ",\n"),
    "repeated header": TEXT.replace("\n3,", f"\n{HEADER}\n3,"),
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("content", AS_SAVED.values(), ids=AS_SAVED)
def test_text_as_people_save_it(content, read):
    found, text = said(read, content)
    assert_frame_equal(found, CLEAN)
    assert not text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), "cp1252.*Zürich"),
        (TEXT + "\nSource: a census\n", "Source"),
        (TEXT + "Total,,1501214.25,7.625\n", "Total"),
    ],
)
def test_what_is_guessed_or_left_out_is_said(content, message, read):
    with pytest.warns(SvyCausalWarning, match=message):
        assert_frame_equal(read(content), CLEAN)


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("a;b\n1.234;1\n2.500;2\n", "decimal=", {"decimal": ","}, 1234),
        ("a;b\n1,234;1\n2,500;2\n", "decimal=", {"decimal": ","}, 1.234),
        ('a,b\n"1,234",1\n"2,500",2\n', "decimal=", {"decimal": "."}, 1234),
        ("a,b\nЧиж,1\n".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, "Чиж"),
        ("a,b\nŁódź,1\n".encode("cp1250"), "encoding=", {"encoding": "cp1250"}, "Łódź"),
        ("Wages, 2019\na,b\n1,2\n3,4\n5,6\n", "header=", {"header": 2}, 1),
        ("a\n1,5\n2,5\n3,5\n", "sep=|header=", {"sep": ";"}, 1.5),
    ],
)
def test_ambiguity_names_the_argument_that_settles_it(content, message, option, value, read):
    with pytest.raises(SvyCausalError, match=message):
        read(content)
    assert read(content, **option).loc[0, "a"] == value


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (TEXT.replace("2,None,", "2,"), "a.csv", "Line 3.*3 cells"),
        (TEXT.replace('"', ""), "a.csv", "Line 4.*5 cells"),
        (TEXT.replace("income", "w"), "a.csv", "several columns named w"),
        ("1,2\n3,4\n", "a.csv", "column names"),
        ("<!DOCTYPE html><p>Not found", "DEMO.XPT", "web page"),
        ("not Stata", "a.dta", "damaged"),
        (gzip.compress(TEXT.encode())[:-20], "a.csv.gz", "unpacked"),
        ("{}", "a.json", "does not read"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_refusals(content, name, message, read):
    with pytest.raises(SvyCausalError, match=message):
        read(content, name)


def test_words_among_numbers(read):
    content = "a\n1\n2\nrefused\n3\n-9\n"
    with pytest.warns(SvyCausalWarning, match="'refused'.*na="):
        read(content)
    assert read(content, na=["refused", "-9"]).a.sum() == 6


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_plain_gzipped_and_zipped(name, tmp_path):
    expected, file = CLEAN.fillna({"town": "x"}), tmp_path / name
    WRITERS[name](expected, str(file))
    (tmp_path / f"{name}.GZ").write_bytes(gzip.compress(file.read_bytes()))
    with zipfile.ZipFile(tmp_path / "s.zip", "w") as archive:
        archive.write(file, f"folder/{name}")
        archive.writestr("README.txt", "About the survey")
    for each in (name, f"{name}.GZ", "s.zip"):
        found = read_survey(tmp_path / each)
        assert_frame_equal(found, expected, check_dtype=False)
        assert found.income[1] == 0
    assert list(read_survey(file, columns=["w", "id"])) == ["w", "id"]
    with pytest.raises(SvyCausalError, match="Did you mean 'income'"):
        read_survey(file, columns=["incom"])


def test_several_members_or_sheets_need_a_choice(tmp_path):
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "x\n1\n")
        archive.writestr("b.csv", TEXT)
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        CLEAN.head(2).to_excel(book, sheet_name="a", index=False)
        CLEAN.to_excel(book, sheet_name="b", index=False, na_rep="NA")
    for name, option, choice in (("two.zip", "member", "b.csv"), ("two.xlsx", "sheet", "b")):
        with pytest.raises(SvyCausalError, match=f"{option}="):
            read_survey(tmp_path / name)
        assert_frame_equal(
            read_survey(tmp_path / name, **{option: choice}), CLEAN, check_dtype=False
        )


@pytest.mark.parametrize("name", ["s.DTA", "s.Sav"])
def test_labels(name, tmp_path):
    frame = pd.DataFrame({"sex": [2, 1, 1, 2, 1], "income": [10, 99999, 30, 45, 20]})
    codes = {"sex": {1: "male", 2: "female", 9: "unknown"}, "income": {99999: "refused"}}
    WRITERS[name](
        frame,
        str(tmp_path / name),
        column_labels=["Sex at birth", "Income"],
        variable_value_labels=codes,
    )
    with pytest.warns(SvyCausalWarning, match=r"income \(99999 = refused\)"):
        found = read_survey(tmp_path / name)
    assert list(found.sex.cat.categories) == ["male", "female"] and found.income.sum() == 100104
    assert read_survey(tmp_path / name, value_labels=False).sex.sum() == 7
    assert "Sex at birth[female]" in str(
        svy_glm("income ~ sex", SurveyDesign(found)).summary(labels=True)
    )


def test_a_missing_file_or_extra_is_explained(read, tmp_path, monkeypatch):
    read(TEXT)
    with pytest.raises(SvyCausalError, match=r"Did you mean 'survey\.csv'"):
        read_survey(tmp_path / "survy.csv")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match="pip install pyreadstat"):
        read("<stata_dta>", "a.dta")
