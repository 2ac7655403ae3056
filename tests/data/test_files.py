"""Files as people save them give the clean file's table."""

import csv
import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dhm
from dhm.data.files import DataWarning, write_table
from tests.frames import TERMS, close, known_model

ROLES = {"time": "day", "labels": "store", "numbers": "sales"}
TABLE = pd.DataFrame(
    {
        "day": pd.date_range("2024-01-12", periods=3, unit="us").repeat(2),
        "store": ["007", "NA", "Zürich Süd", "007", "NA", "007"],
        "sales": [1234.5, -0.25, np.nan, 12.0, 1e6, 3.0],
    }
)
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)
ALIGNED = """Sales for 2024, by store
day         store          sales
                             EUR
----------  ----------  --------
2024-01-12  007           1234.5
2024-01-12  NA             -0.25
2024-01-13  Zürich Süd
2024-01-13  007              12*
2024-01-14  NA           1000000
2024-01-14  007                3
Source: the tills
"""
SAVED = {
    "title": "Sales, by store\n\n" + CLEAN,
    "details": "Exported,2024-02-01\nRows,6\nBy,Ann\n" + CLEAN,
    "group names": "When,Where,\n" + CLEAN,
    "units": f"{HEADER}\n,,EUR\n{BODY}",
    "full units": f"{HEADER}\n(date),(code),(EUR)\n{BODY}",
    "empty rows and columns": ",,,,\n" + "".join(f",{line},\n  \n" for line in CLEAN.splitlines()),
    "total and note": CLEAN + "Total,,1001249.25\nSource: the tills\n",
    "two files joined": CLEAN.replace("\n2024-01-14,NA", f"\n{HEADER}\n2024-01-14,NA"),
    "padding": CLEAN.replace(",", " , "),
    "hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "aligned": ALIGNED,
    "spaces": TABLE.to_csv(sep=" ", index=False, na_rep="NA"),
}


def read(content, **options):
    return dhm.read_table(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def same(found, expected=TABLE):
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize("roles", [ROLES, {}], ids=["named", "guessed"])
@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_the_table_is_found_among_what_surrounds_it(text, roles):
    same(read(text, **roles))


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([",.", ".,", "\xa0,", "'."]),
    form=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d", "%B %d, %Y"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    case=st.sampled_from([str, str.upper, " {} ".format]),
    title=st.sampled_from(["", "Sales; 2024, by store"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_any_mix_of_dialects(encoding, ending, separator, marks, form, quoting, case, title, pack):
    sales = ["" if np.isnan(x) else f"{x:,.2f}".translate(str.maketrans(",.", marks)) for x in TABLE.sales]
    table = TABLE.assign(day=TABLE.day.dt.strftime(form), sales=sales).rename(columns=case)
    text = title + ending + table.to_csv(sep=separator, index=False, quoting=quoting, lineterminator=ending)
    same(read(pack(text.encode(encoding)), **ROLES))


def test_paths_and_archives_go_by_content(tmp_path):
    with zipfile.ZipFile(tmp_path / "sales.xls", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sales.csv", CLEAN)
    same(dhm.read_table(tmp_path / "sales.xls"))
    same(dhm.read_table(io.StringIO(CLEAN)))


def test_a_workbooks_table_is_found_beside_its_notes(tmp_path):
    pytest.importorskip("python_calamine"), pytest.importorskip("openpyxl")
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Notes": ["From the tills"]}).to_excel(book, sheet_name="Notes", index=False)
        TABLE.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    same(dhm.read_table(path))
    with pd.ExcelWriter(path, mode="a") as book:
        TABLE.assign(store=12).to_excel(book, sheet_name="Other", index=False)
    with pytest.raises(dhm.DataError, match="'Data', 'Other'.*sheet="):
        dhm.read_table(path, **ROLES)
    same(dhm.read_table(path, sheet=" data"))
    same(dhm.read_table(path, sheet=3, **ROLES), TABLE.assign(store="12"))


def test_parquet_keeps_its_types_and_takes_the_same_options():
    pytest.importorskip("pyarrow")
    same(read(TABLE.astype({"store": "category"}).set_index("day").to_parquet(), **ROLES))
    odd = TABLE.assign(day=TABLE.day.dt.date, store=12, sales=TABLE.sales.fillna(-999.9).astype("float32"))
    same(read(odd.rename(columns=str.upper).to_parquet(), missing=-999.9, **ROLES), TABLE.assign(store="12"))


def test_a_file_with_no_header_takes_names():
    same(read(BODY, names=list(TABLE), **ROLES))
    same(read("a,b,c\n" + BODY, names=list(TABLE)))
    same(read("When,b,c\n" + BODY, rename={"when": "day", "b": "store", "c": "sales"}, header=1))
    assert list(read(BODY)) == ["column1", "column2", "column3"]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("Year,Month,y\n2020,12,1\n2021,1,2", {"time": "month"}, ["2020-12", "2021-01"]),
        ("yyyy,mm,y\n2020,Dec,1\n2021,Jan,2", {"time": "t"}, ["2020-12", "2021-01"]),
        ("year,qtr,y\n2020,4,1\n2021,Q1,2", {"time": "t"}, ["2020Q4", "2021Q1"]),
        ("year,week,y\n2020,53,1\n2021,1,2", {"time": "week"}, ["2020-12-28", "2021-01-04"]),
        ("year,month,day,y\n2020,12,31,1\n2021,1,1,2", {"time": "date"}, ["2020-12-31", "2021-01-01"]),
        ("a,b,y\n2020,12,1\n2021,1,2", {"time_from": ["a", "b"]}, ["2020-12", "2021-01"]),
        ("a,b,y\n2020,4,1\n2021,1,2", {"time_from": {"year": "A", "quarter": "B"}}, ["2020Q4", "2021Q1"]),
        ("Date;Time;y\n13/1/2021;18.00.00;1,5", {"time": "time"}, ["2021-01-13T18:00:00"]),
        ("t,y\n202012,1\n202101,2", {"time": "t"}, ["2020-12", "2021-01"]),
        ("t,y\n12.2020,1\n01.2021,2", {"time": "t"}, ["2020-12", "2021-01"]),
        ("t,y\n2020,1\n2021,2", {"time": "t"}, ["2020", "2021"]),
        ("t,y\n45292.5,1", {"time": "t", "date_format": "excel"}, ["2024-01-01T12:00:00"]),
        ("t,y\n86400,1", {"time": "t", "date_format": "unix"}, ["1970-01-02"]),
        ("t,y\n24/01/31,1", {"time": "t", "date_format": "%y/%m/%d"}, ["2024-01-31"]),
        ("t,y\n03/04/2025,1", {"time": "t", "dayfirst": False}, ["2025-03-04"]),
        ("t y\n1 5\n2 6", {"time": "t"}, ["1", "2"]),
        (
            "t                 y\n2021-01-01 06:00  5\n2021-01-01 07:00",
            {},
            ["2021-01-01T06:00:00", "2021-01-01T07:00:00"],
        ),
    ],
)
def test_times_in_parts_and_in_numbers(text, options, expected):
    assert write_table(read(text, **options).iloc[:, :1]).split()[1:] == expected


@pytest.mark.parametrize(
    ("text", "wide"),
    [
        ("month,007,12,Total\n2021-01,1,2,3\n2021-02,3,4,7\n2021-03,,,", "store"),
        ("year,month,007,12\n2021,1,1,2\n2021,2,3,4", "store"),
        ("Title\nStore,Jan 2021,Feb 2021,Total\n007,1,3,4\n12,2,4,6\nTotal,3,7,10", "month"),
        ("store,Year,Jan,Feb,Mar,J-D\n007,2021,1,3,***,2\n12,2021,2,4,***,3", "month"),
        ("store,year,1,2\n007,2021,1,3\n12,2021,2,4", "month"),
    ],
)
def test_wide_layouts_become_long(text, wide):
    found = read(text, model=dhm.Model("y", [dhm.Level()], time="month", series="store"), wide=wide)
    months = pd.period_range("2021-01", periods=2, freq="M").repeat(2)
    expected = pd.DataFrame({"month": months, "store": ["007", "12"] * 2, "y": [1.0, 2, 3, 4]})
    same(found.sort_values("y", ignore_index=True), expected)


@pytest.mark.parametrize("header", ["", "store,day,sales\n"])
def test_an_odd_first_label_is_not_taken_for_the_header(header):
    assert len(read(header + "A1,2024-01-01,1\n" + "".join(f"{n},2024-01-01,2\n" for n in range(3)))) == 4


def test_years_across():
    found = read("country,2019,2020\nNA,1,2\nNO,3,4", wide="year", time="year")
    same(found, pd.DataFrame({"country": ["NA", "NA", "NO", "NO"], "year": [2019, 2020] * 2, "value": [1.0, 2, 3, 4]}))


def test_missing_codes_are_an_option_and_a_likely_one_is_warned_of():
    text = "id,a,b\n-9999,1.5,-9999.0\nx,-9999,M\nz,2,3"
    found = read(text, labels="id", missing=["-9999", "M"])
    assert found.isna().sum().tolist() == [0, 1, 2]
    with pytest.warns(DataWarning, match=r"'a' has '-9999' \(row 3\).*missing=\[-9999\]"):
        assert read(text, labels="id", missing={"B": [-9999, "M"]}).a[1] == -9999
    with pytest.warns(DataWarning, match="-200"):
        read("t,y\n" + "".join(f"{t},{-200 if t % 5 == 0 else t - 3}\n" for t in range(20)))
    read("t,y\n" + "".join(f"{t},{t % 14 - 1}\n" for t in range(60)))


def test_a_model_or_a_fit_says_which_columns_and_an_update_settles_the_dates():
    model = known_model([TERMS["level"]("store"), dhm.Regression("kind", initial=dhm.priors.Normal(0, 2))], "store")
    first = "T,Note,STORE,Kind,Y\n01/04/2025,a,7,1,1\n02/04/2025,b,7,x,2"
    with pytest.raises(dhm.DataError, match="dayfirst=True"):
        model.fit(read(first, model=model))
    fit = model.fit(read(first, model=model, dayfirst=True))
    new = read("t,store,kind,y\n03/04/2025,7,1,5", model=fit)
    assert new.iloc[0].tolist() == [pd.Timestamp("2025-04-03"), "7", 5.0, "1"]
    close(fit.update(new).loglik, fit.update(new.assign(t=pd.Timestamp("2025-04-03"))).loglik)
    assert list(read("t,store,kind\n2025-04-03,7,x", model=fit, optional="y")) == ["t", "store", "kind"]


LABELS = st.text("=+-@'\t\r\n \",;|#07.aeNA\u0301é", min_size=1, max_size=6) | st.sampled_from(["Total", "NA", "-5"])


@given(st.lists(st.tuples(LABELS, st.floats(-900, 900, allow_subnormal=False)), min_size=1, max_size=6))
def test_written_labels_are_inert_and_read_back_the_same(rows):
    frame = pd.DataFrame(rows, columns=["=store", "sales"])
    frame["day"] = pd.date_range("2024-01-01", periods=len(rows), unit="us")
    text = write_table(frame)
    cells = list(csv.reader(io.StringIO(text, newline="")))
    assert not any(row[0].startswith(tuple("=+-@\t\r")) for row in cells)
    assert [float(row[1]) for row in cells[1:]] == frame.sales.tolist()
    same(read(text, time="day", labels="=store", numbers="sales", totals="keep")[list(frame)], frame)


def test_times_are_written_in_iso(tmp_path):
    times = {freq: pd.period_range("2024-01-01", periods=1, freq=freq) for freq in "MQW"}
    frame = pd.DataFrame(times | {"zoned": pd.Timestamp("2024-01-01", tz="Europe/Paris"), "y": np.nan})
    write_table(frame.set_index("M"), tmp_path / "out.csv")
    assert (
        tmp_path / "out.csv"
    ).read_bytes() == b"M,Q,W,zoned,y\n2024-01,2024Q1,2024-01-01,2024-01-01T00:00:00+01:00,\n"


def test_importing_dhm_loads_no_reader():
    code = "import sys, dhm; print([name for name in sys.modules if 'data.files.' in name or 'python_cal' in name])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_an_infinite_number_keeps_its_sign():
    scores = pd.DataFrame({"step": [1, 2, 3], "log_score": [-np.inf, -1.5, np.inf]})
    assert dhm.read_table(io.StringIO(write_table(scores))).log_score.tolist() == scores.log_score.tolist()
