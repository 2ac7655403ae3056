"""What statistical offices, accountants and pivot tables write, and what a fit recalls of it."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.data.files.origin import naming_lines
from dhm.data.time.spellings import read_column
from tests.tables import NOISE, ONE, SHOPS, fitted, read, times

PLACES = dhm.Model("y", [dhm.Level(sd=1.0)], time="t", series=["land", "part"], family=NOISE)


def column(cells, name="t"):
    return f"{name},y\n" + "".join(f"{cell},1\n" for cell in cells)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["US$1,200.50", "US$ (3.00)", " US$-   "], [1200.5, -3, 0]),
        (["R$ 1.200,50", "-R$ 3,00", "R$ -"], [1200.5, -3, 0]),
        (["CHF 1'200.50", "CHF 12.-", "CHF -3"], [1200.5, 12, -3]),
        (["1 200,50 kr", "12,- kr", "3 kr."], [1200.5, 12, 3]),
        (["EUR1200.5", "3 EUR", "- EUR"], [1200.5, 3, 0]),
        (["₩1,200,000", "₩5"], [1.2e6, 5]),
        (["1.200,5 zł", "4 zł"], [1200.5, 4]),
        (["10.4 b", ": c", "7 ep", "8.5(p)", "9 [r]", "[x]", "1"], [10.4, np.nan, 7, 8.5, 9, np.nan, 1]),
    ],
)
def test_currencies_and_flags_are_not_part_of_a_number(cells, expected):
    np.testing.assert_array_equal(read("t\ty\n" + "".join(f"{i}\t{x}\n" for i, x in enumerate(cells))).y, expected)


@pytest.mark.parametrize("cell", ["5 k", "2 m", "USD 3", "5 kg", "50p"])
def test_a_multiplier_a_unit_or_a_second_currency_is_refused(cell):
    with pytest.raises(dhm.DataError, match="row 4.*not a number"):
        read(f"t,y\n1,EUR 1\n2,EUR 2\n3,{cell}\n4,EUR 4\n")


def test_labels_that_look_like_dressed_numbers_stay_labels():
    assert read("a,b,y\nCAD 1,12 b,1\nCAD 2,14 c,2\n", None).iloc[0].tolist() == ["CAD 1", "12 b", 1]


def test_a_dash_or_a_bound_takes_the_value_that_it_is_given():
    with pytest.warns(dhm.DataWarning, match=r'read_as=\{"-": 0\}'):
        read(dashes := 't,y\n1,4\n2," -  "\n3,5\n')
    assert read(dashes, read_as={"-": 0}).y.tolist() == [4, 0, 5]
    assert read(dashes, missing="-").y.isna().sum() == read(dashes + "4,0\n").y.isna().sum() == 1
    with pytest.raises(dhm.DataError, match=r'read_as=\{"<1": 0.5\}'):
        read(bounded := "t;y\n1;<1\n2;2,5\n3;<1\n")
    assert read(bounded, read_as={"<1": 0.5}).y.tolist() == [0.5, 2.5, 0.5]


def test_points_that_separate_thousands_show_beside_smaller_numbers():
    with pytest.warns(dhm.DataWarning, match="decimal="):
        assert read("t\ty\n1\t980\n2\t1.020\n3\t995\n").y.tolist() == [980, 1020, 995]
    assert read("t\ty\n1\t1\n2\t1.025\n3\t2\n").y.tolist() == [1, 1.025, 2]
    with pytest.warns(dhm.DataWarning, match="decimal="):
        assert read("t\ty\n4\t1.215\n", fitted("t\ty\n1\t980\n2\t990\n3\t995\n")).y[0] == 1215


def test_a_fit_settles_only_what_a_later_file_leaves_in_doubt():
    fit = fitted("t\ty\n30/03/2024\t1.204,5\n31/03/2024\tx\n01/04/2024\t1.190\n", missing="x")
    later = read("t\ty\n02/04/2024\tx\n03/04/2024\t1.215\n", fit)
    assert times(later) == ["2024-04-02", "2024-04-03"] and later.y[1] == 1215
    assert read("t,y\n2024-04-02,1215.5\n", fit).y[0] == 1215.5
    with pytest.warns(dhm.DataWarning, match="month first, unlike"):
        assert times(read("t,y\n04/13/2024,1\n", fit)) == ["2024-04-13"]


@pytest.mark.parametrize(
    ("cells", "name", "options", "expected"),
    [
        (["01-Jan-62", "01-Jan-68", "01-Jan-77"], "t", {}, ["1962-01-01", "1968-01-01", "1977-01-01"]),
        (["Dec-68", "Jan-69"], "t", {}, ["1968-12", "1969-01"]),
        (["Q4/68", "Q1/69"], "t", {}, ["1968Q4", "1969Q1"]),
        (["68/12/31", "69/01/01"], "t", {"date_format": "%y/%m/%d"}, ["1968-12-31", "1969-01-01"]),
        (["Dec-99", "Jan-00"], "t", {}, ["1999-12", "2000-01"]),
        (["Jan-20", "Jan-21"], "t", {"first_year": 1900}, ["1920-01", "1921-01"]),
        (["202401", "202402"], "Week", {}, ["2024-01-01", "2024-01-08"]),
        (["2020-53", "2021-01"], "year_wk", {}, ["2020-12-28", "2021-01-04"]),
        (["202401", "202402"], "t", {"date_format": "week"}, ["2024-01-01", "2024-01-08"]),
        (["20244", "20251"], "quarter", {}, ["2024Q4", "2025Q1"]),
        (["2003-04", "2004-05"], "t", {}, ["2003", "2004"]),
        (["1999/00", "2000/01"], "t", {}, ["1999", "2000"]),
        (["FY 2015–16", "FY 2016–17"], "t", {}, ["2015", "2016"]),
        (["FY2015", "FY 2016"], "t", {}, ["2015", "2016"]),
        (["2015-2016"], "t", {}, ["2015"]),
        (["2003-04", "2003-05"], "t", {}, ["2003-04", "2003-05"]),
        (["2023", "2023 Q4", "2023 NOV", "2023 DEC"], "t", {"frequency": "month"}, ["2023-11", "2023-12"]),
        (["2022M12", "2022M13", "2023M13"], "t", {"frequency": "year"}, ["2022", "2023"]),
    ],
)
def test_times_that_look_like_other_times(cells, name, options, expected):
    assert times(read(column(cells, name), None, time=name, **options)) == expected


def test_two_digit_years_far_ahead_are_of_the_last_century_and_a_fit_keeps_to_its_own():
    with pytest.warns(dhm.DataWarning, match="1960 to 1962.*first_year="):
        fit = fitted(column(["Jan-60", "Jan-61", "Jan-62"]))
    assert times(read(column(["Jan-63"]), fit)) == ["1963-01"]


def test_one_later_period_is_read_as_the_fits_were():
    assert times(read(column(["2011-12"]), fitted(column(["2009-10", "2010-11"])))) == ["2011"]
    assert times(read(column([202403]), fitted(column([202401, 202402]), date_format="week"))) == ["2024-01-15"]
    assert times(read(column([202403]), fitted(column([202401, 202402])))) == ["2024-03"]


def test_text_in_a_frame_has_its_century_and_its_financial_years_too():
    assert read_column(["Jan-67", "Jan-68", "Jan-69"])[0].times.year.tolist() == [1967, 1968, 1969]
    rows = pd.DataFrame({"t": ["2009-10", "2010-11", "2011-12"], "y": 1.0})
    assert ONE.fit(rows).forecast(1).to_frame().t[0] == "2012-01-01"


def test_a_mixture_of_frequencies_is_named():
    with pytest.raises(dhm.DataError, match=r"years.*\(row 2\).*quarters.*months.*frequency="):
        read(column(["2023", "2023 Q4", "2023 NOV", "2023 DEC"]))


ROWS = "2024-01,1\n2024-02,2\n2024-03,3\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t,y\n" + ROWS + "2024-04,...\n2024-05,\n", {}),
        ("t,y\n" + ROWS + ",\nSpecial value,\n:,not available\n", {}),
        ("t,y\n" + ROWS + "\np,provisional\ne,estimated\n", {}),
        ("t,y\n" + ROWS + 'Footnotes:\n1,"See the <a href="x">notes</a>."\n2,Opened in 2019.\n', {}),
        ("t,y\n" + ROWS + 'Rows,3\n"unclosed\n', {"last_line": 4}),
        ("t,y\n" + ROWS + "\nLast update,2024-03-05\nUnit,Tonnes\n", {}),
        ("t,y\n" + ROWS + "Total,6\nAverage,2\nNotes\n(1),Provisional\nSource: tills, 2024\n", {}),
        ("t,y\n,6,Grand total\n" + ROWS, {}),
        ("t,y\nUnit,Tonnes\nStart,2024-01-01\nCount,3\n" + ROWS, {}),
        ("Title,Index\nCode,000111\nUpdated,05/07/2024 08:45\nPeriod,\n" + ROWS, {"names": ["t", "y"]}),
        ("# Gauge 00123400 at 12 45 10\n#  01  00060  00003\nt\ty\n" + ROWS.replace(",", "\t"), {}),
    ],
)
def test_details_legends_and_periods_to_come_are_left_out(text, options):
    found = read(text, **options)
    assert times(found) == ["2024-01", "2024-02", "2024-03"] and found.y.tolist() == [1, 2, 3]


@pytest.mark.parametrize("row", ["2024-04,about 4", "April,4", "soon,maybe"])
def test_a_faulty_last_row_is_not_taken_for_a_note(row):
    with pytest.raises(dhm.DataError, match="row 5"):
        read(f"t,y\n{ROWS}{row}\n")


def test_blank_periods_stay_where_they_hold_covariates_or_correct_a_fit():
    model = dhm.Model("y", [dhm.Level(sd=1.0), dhm.Regression("x")], time="t", family=NOISE)
    with pytest.warns(dhm.DataWarning, match="from row 3 on"):
        assert len(read("t,y,x\n1,5,1\n2,,2\n", model)) == 2
    assert times(read("t,y\n2024-02,5\n2024-03,\n2024-04,\n", fitted("t,y\n" + ROWS))) == ["2024-02", "2024-03"]


def test_what_is_written_once_is_filled_down():
    text = "year,month,a,b\n2023,Dec,1,2\n2024,Jan,3,4\n,Feb,5,6\n"
    with pytest.raises(dhm.DataError, match='fill_down="year"'):
        read(text, SHOPS, wide="shop")
    assert times(read(text, SHOPS, wide="shop", fill_down="Year"))[::2] == ["2023-12", "2024-01", "2024-02"]
    assert "".join(read("shop,t,y\na,1,1\n,2,2\nb,1,5\n,2,7\n", SHOPS, fill_down="shop").shop) == "aabb"


def test_a_series_may_do_without_one_of_its_labels_but_a_row_may_not():
    fit = fitted("part,land,1999,2000\n,A,1,2\nEast,B,4,9\nWest,B,7,8\n", PLACES, wide="t")
    assert fit.update(read("part,land,t,y\n,A,2001,3\n", fit)).forecast(1).to_frame().part.tolist() == [
        "",
        "East",
        "West",
    ]
    with pytest.warns(dhm.DataWarning, match='fill_down="part"'):
        read("part,land,1999,2000\nEast,A,1,2\n,B,4,9\nWest,C,7,8\n", PLACES, wide="t")
    assert read("part,land,t,y\nEast,B,1,1\n,B,2,1\nEast,B,3,1\n", PLACES).part.isna().sum() == 1


def test_a_models_error_names_the_lines_while_the_rows_are_as_read(tmp_path):
    (path := tmp_path / "rows.csv").write_text("Title\n\nt,shop,y\n1,a,1\n2,a,2\n2,a,3\n")
    rows = dhm.read_table(path, model=SHOPS)
    with pytest.raises(dhm.DataError, match="rows.csv: Lines 5 and 6 are both.*sum_by"), naming_lines(rows):
        SHOPS.fit(rows)
    with pytest.raises(dhm.DataError, match="^Rows 0 and 1"), naming_lines(rows := rows[1:].reset_index()):
        SHOPS.fit(rows)


def test_a_frame_that_was_read_can_be_saved_and_joined():
    pytest.importorskip("pyarrow")
    rows = read("t,y\n1,1.5\n")
    assert len(pd.concat([rows, pd.read_parquet(io.BytesIO(rows.to_parquet())), read("t;y\n2;1,5\n")])) == 3


def workbook(edit):
    pytest.importorskip("python_calamine")
    book, file = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for row in [["t", "shop", "y", "z"], *([datetime.date(2024, 1, day), "A", 10.5 + day, 1] for day in (1, 2, 3))]:
        book.active.append(row)
    edit(book.active), book.save(file), file.seek(0)
    return dhm.read_table(file, model=SHOPS)


def test_merged_labels_fill_their_rows_and_an_unsaved_formula_is_warned_of():
    assert workbook(lambda sheet: sheet.merge_cells("B2:B4")).shop.tolist() == ["A"] * 3
    assert workbook(lambda sheet: sheet.merge_cells("C2:C3")).y.isna().tolist() == [False, True, False]
    workbook(lambda sheet: sheet.cell(3, 4, "=C2*2"))
    with pytest.warns(dhm.DataWarning, match="Line 3 has a formula.*'y'"):
        workbook(lambda sheet: sheet.cell(3, 3, "=C2*2"))


def test_parquets_nested_columns_are_left_out():
    arrow = pytest.importorskip("pyarrow")
    tags = pd.array([[1], [2]], pd.ArrowDtype(arrow.list_(arrow.int64())))
    data = pd.DataFrame({"t": [1, 2], "y": [3.0, 4.0], "band": pd.interval_range(0, 2), "tags": tags})
    assert list(dhm.read_table(io.BytesIO(data.set_index("t").to_parquet()))) == ["t", "y"]
