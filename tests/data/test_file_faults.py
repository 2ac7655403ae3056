"""Files that are ambiguous, damaged or too large get a message with the cause and the way out."""

import contextlib
import gzip
import io
import sys
import warnings
import zipfile

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dhm
from dhm.data.files import DataWarning
from tests.frames import examples

ROLES = {"time": "t", "numbers": "y"}


def read(content, **options):
    return dhm.read_table(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("t,y\n", {}, "no rows"),
        ("t\n2021-01-01 06:00\n2021-01-01 07:00", {}, "no column 'y'"),
        ("t,why\n1,2", {}, "no column 'y'.*rename="),
        ("1,2\n2,3", {}, "no header: give names="),
        ("t,Y,Y \n1,2,3", {}, "2 columns named 'y'"),
        ("Title\n\nt,y\n1,2\n2,about 3", {}, r"'about 3' \(row 5\).*missing="),
        ("t,y\n1,about 2\n2,3\n3,4", {}, r"'about 2' \(row 2\)"),
        ("t,y\n2021-01-01,2\n2021-01-02,3\nsoon,4", {}, r"'soon' \(row 4\).*date_format="),
        ("t,y\nsoon,\n2021-01-01,2\n2021-01-02,3\n,4", {}, r"row 5.*needs a time"),
        ("t,y\n2021-02-30,1\n2021-03-01,2\n2021-03-02,3", {}, r"'2021-02-30' \(row 2\)"),
        ("t,y\n1,2\n2,1,234.5", {}, "Line 3 has 3 cells.*quotes"),
        ('t,y\n1,"2\n2,3', {}, "Line 2 opens a quote"),
        ("t y z\n1 22.5 3\n2 3\n333 4 5", {}, "Line 3 has 2 cells.*not aligned"),
        ("t\ty\n1\t1,234", {}, "'1,234'.*decimal="),
        ("t;y\n1;1.234", {}, "'1.234'.*decimal="),
        ("t;y\n1;1,5\n2;2,5\n3;3.5", {}, r"'3.5' \(row 4\).*decimal mark"),
        ("t,y\n1,inf", {}, "infinite"),
        ("t,y\n2021.5,1", {}, "not a whole number.*time_from="),
        ("t,y\n01/13/2021,1", {"dayfirst": True}, "with the day first"),
        ("year,month,y\n2021,12,1\n2021,11,1\n2021,13,1", {}, r"'13' \(row 4\).*valid month"),
        ("a,b,y\n2021,1,1", {"time_from": ["a", "b"]}, "Say which is which"),
        ("t,y,город\n1,2,Москва".encode("cp1251"), {}, "Line 1.*encoding="),
        ("t,y,é\n1,2,3".encode("cp1252"), {"encoding": "utf-8"}, "not valid utf-8"),
        (gzip.compress(b"t,y\n1,2", mtime=0)[:-6], {}, "cut short"),
        (zipped({"a.csv": "t,y", "b.csv": "t,y"}), {}, "zip file, but"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\x01\x02\x03" * 3, {}, "not text"),
        ("<!DOCTYPE html><p>Not found", {}, "web page"),
        ("t,y\n1,2", {"dayfrist": True}, "Did you mean 'dayfirst'"),
        ("t,y\n1,2", {"decimal": ";"}, "decimal is ';'"),
        ("t,y\n1,2", {"encoding": "zlib"}, "encoding is 'zlib'"),
        ("t,y\n1,2", {"missing": {"z": 1}}, "no column 'z'"),
        ("t,y\n1,2", {"header": 7}, "header is 7"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_message_names_the_cause(content, options, message):
    with pytest.raises(dhm.DataError, match=message):
        read(content, **ROLES, **options)


def test_the_message_names_the_file(tmp_path):
    with pytest.raises(dhm.DataError, match="absent.csv: It cannot be opened"):
        dhm.read_table(tmp_path / "absent.csv")


def test_options_and_other_columns_settle_what_is_ambiguous():
    assert read("t\ty\n1\t1,234", decimal=",").y[0] == 1.234
    assert read("t;y;z\n1;1.234;0,5").y[0] == 1234
    assert read("t,y\n1,Москва".encode("cp1251"), encoding="cp1251").y[0] == "Москва"
    assert read("t,y\n1,Zürich\n".encode() + "2,Genève".encode("cp1252")).y.tolist() == ["Zürich", "Genève"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('t,y\n1,"1,234"', "taken to separate thousands"),
        ("t,x,y\n1,2,3\n2,3", "Line 3 has only 2.*cut short"),
        ("day,y\n45292,1", "spreadsheet's date"),
        ("t,y\n1,1\n2,2\n3,3\n4,4\n5,5x", "'5x'.*read as text"),
    ],
)
def test_a_guess_that_could_change_the_numbers_is_warned_of(text, message):
    with pytest.warns(DataWarning, match=message) as caught:
        read(text, time=text.partition(",")[0])
    assert caught[0].filename == __file__


def test_a_rare_spelling_of_a_label_is_kept_and_warned_of():
    with pytest.warns(DataWarning, match=r"'North' \(row 7\).*'north'"):
        assert read("t,s\n" + "1,north\n" * 5 + "2,North", labels="s").s.nunique() == 2


SHEET = "xl/worksheets/sheet1.xml"
BOMBS = {
    "plain": lambda: b"1,2\n" * 300_000,
    "gzip": lambda: gzip.compress(b"0" * 10**6) * 500,
    "commas": lambda: gzip.compress(b"," * 900_000),
    "one long row": lambda: b"1,2\n" * 9_000 + b"1," * 9_000,
    "zip": lambda: zipped({"a.csv": b"0" * 3 * 10**6}),
    "far cell": lambda: zipped({"xl/workbook.xml": "", SHEET: '<c r="XFD1048576"><v>1</v></c>'}),
    "shared text": lambda: zipped(
        {"xl/workbook.xml": "", "xl/sharedStrings.xml": "<si>" + "a" * 30_000, SHEET: '<c t="s"><v>0</v></c>' * 99}
    ),
}


@pytest.mark.parametrize("make", BOMBS.values(), ids=BOMBS)
def test_a_file_over_the_limit_is_refused_before_it_is_built(make):
    with pytest.raises(dhm.DataError, match="max_mb"):
        read(make(), max_mb=1)


def test_a_bomb_under_the_size_limit_is_refused_by_its_ratio():
    for data in (gzip.compress(b"\n" * 10**6) * 20, zipped({"a.csv": b"\n" * 5 * 10**6})):
        with pytest.raises(dhm.DataError, match="500 times its size"):
            read(data)


def test_parquet_is_measured_first_and_a_missing_extra_is_named(monkeypatch):
    pytest.importorskip("pyarrow")
    data = pd.DataFrame({"y": [0] * 200_000}).to_parquet()
    with pytest.raises(dhm.DataError, match="200,000 cells"):
        read(data, max_mb=1)
    with pytest.raises(dhm.DataError, match="cut short"):
        read(data[:-20])
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(dhm.DataError, match=r"dhm\[excel\]"):
        read(b"\xd0\xcf\x11\xe0")


PIECES = ["t", "y", "year", "month", "Jan", "Total", "1", "2021", "1,5", "-", "2021-01", "3/4/21", "12:00", "#", "é"]
SOUP = st.lists(st.sampled_from([*PIECES, *',,,;\t\n\n\n\r  "']), max_size=40).map("".join)
OPTIONS = [{}, ROLES, {"time": "month", "wide": "month"}, {"wide": "s"}, {"separator": " "}, {"time_from": ["t", "y"]}]


@examples(300)
@given(SOUP | st.binary(max_size=40), st.sampled_from(OPTIONS))
def test_any_content_gives_a_table_or_a_data_error(content, options):
    with warnings.catch_warnings(), contextlib.suppress(dhm.DataError):
        warnings.simplefilter("ignore", DataWarning)
        assert read(content, **options).columns.is_unique
