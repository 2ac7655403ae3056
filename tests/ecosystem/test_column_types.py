"""The types of Polars' and Arrow's columns, on the way in and on the way back."""

import datetime as dt
from decimal import Decimal

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

import dhm
from tests.ecosystem.kinds import MODEL, PLAIN, ROWS

TABLE = pl.from_pandas(ROWS)
DAY, SHOP = pl.col("day"), pl.col("shop")
NUMBERED = SHOP.replace_strict({"Bath": 1, "Ely": 2, "York": 3})
EXPECTED = MODEL.fit(ROWS[:84]).forecast(4, ROWS[84:]).to_frame()["mean"]
POLARS = {
    "date": DAY.dt.date(),
    "milliseconds": DAY.dt.cast_time_unit("ms"),
    "nanoseconds": DAY.dt.cast_time_unit("ns"),
    "zoned over a clock change": DAY.dt.replace_time_zone("Europe/London"),
    "utc": DAY.dt.replace_time_zone("UTC"),
    "text": DAY.dt.strftime("%Y-%m-%d"),
    "short integers": DAY.dt.ordinal_day().cast(pl.UInt8),
    "categorical": SHOP.cast(pl.Categorical),
    "enum": SHOP.cast(pl.Enum(["York", "unused", "Ely", "Bath"])),
    "numbered": NUMBERED.cast(pl.Int16),
    "long numbers": NUMBERED.cast(pl.UInt64) + 2**63,
    "nan": pl.col("y").fill_null(np.nan),
    "decimal": pl.col("y").cast(pl.Decimal(30, 12)),
}
ARROW = [
    ("day", pa.date32()),
    ("day", pa.date64()),
    ("day", pa.timestamp("s")),
    ("day", pa.timestamp("ms", "+05:30")),
    ("day", pa.timestamp("ns", "Asia/Tokyo")),
    ("shop", pa.string()),
    ("shop", pa.large_string()),
    ("shop", pa.dictionary(pa.int8(), pa.string())),
    ("y", pa.decimal128(30, 12)),
]


@pytest.mark.parametrize("name", POLARS)
def test_polars_keys_come_back_as_they_were_given(name, tmp_path):
    table = TABLE.with_columns(POLARS[name])
    MODEL.fit(table[:81]).save(tmp_path / "fit.dhm")
    found = dhm.load(tmp_path / "fit.dhm").update(table[81:84]).forecast(4, table[84:]).to_frame()
    assert_frame_equal(found["day", "shop"], table[84:]["day", "shop"], check_row_order=False)
    np.testing.assert_allclose(found["mean"], EXPECTED)


@pytest.mark.parametrize(("name", "kind"), ARROW, ids=str)
def test_arrow_keys_come_back_as_they_were_given(name, kind):
    table = TABLE.to_arrow()
    column = table[name].cast(pa.string()).dictionary_encode() if pa.types.is_dictionary(kind) else table[name]
    table = table.set_column(table.column_names.index(name), name, column.cast(kind))
    found = MODEL.fit(pa.concat_tables([table[:40], table[40:84]])).forecast(4, table[84:]).to_frame()
    ours, theirs = (each.select(["day", "shop"]) for each in (found, table[84:]))
    assert ours.schema == theirs.schema
    assert {tuple(row.values()) for row in ours.to_pylist()} == {tuple(row.values()) for row in theirs.to_pylist()}
    np.testing.assert_allclose(found["mean"], EXPECTED)


def test_times_by_other_names_are_dates_too():
    table = TABLE.with_columns(DAY.dt.date(), NUMBERED.cast(pl.Int16))
    fit, scores = PLAIN.fit(table), dhm.backtest(PLAIN, table, horizon=1, origins=1, levels=[None])
    assert fit.series()["first", "last"].row(0) == (dt.date(2024, 3, 10), dt.date(2024, 4, 10))
    assert fit.forecast(3).aggregate(periods="MS").to_frame()["day"].to_list() == [dt.date(2024, 4, 1)]
    assert scores["origin", "day", "shop"].dtypes == [pl.Date, pl.Date, pl.Int16]
    assert scores["shop"].to_list() == [1, 2, 3, None]
    months = dhm.extremes.block_maxima(table, "y", time="day", series="shop", block="month")
    assert {*months.select(pl.selectors.date()).to_series()} == {dt.date(2024, 3, 1), dt.date(2024, 4, 1)}


def test_what_is_missing_is_null():
    steps = PLAIN.fit(TABLE).one_step()
    assert steps["actual"].is_null().arg_true().to_list() == [7] and not steps["actual"].is_nan().any()


def test_an_enum_grows_with_its_updates_and_gives_way_to_a_label_that_it_lacks():
    narrow, wide = pl.Enum(["Bath", "Ely", "York"]), pl.Enum(["Bath", "Ely", "York", "Rye"])
    fit, new = PLAIN.fit(TABLE[:84].with_columns(SHOP.cast(narrow))), TABLE[84:85].with_columns(shop=pl.lit("Rye"))
    assert fit.update(new.with_columns(SHOP.cast(wide))).series()["shop"].dtype == wide
    assert fit.update(new).series()["shop"].to_list() == ["Bath", "Ely", "York", "Rye"]


@pytest.mark.parametrize("convert", [pl.DataFrame, pl.DataFrame.to_arrow], ids=["polars", "arrow"])
def test_other_columns_pass_through_a_simulation(convert):
    others = {
        "flag": [True, None, False],
        "id": [2**62 + 1, None, 3],
        "note": ["a", None, "b"],
        "when": [dt.date(2020, 1, 1), None, dt.date(1960, 1, 1)],
        "wait": [dt.timedelta(1), None, dt.timedelta(2)],
        "cost": [Decimal("1.50"), None, Decimal("2.25")],
        "tags": [["a"], None, ["b", "c"]],
        "place": [{"x": 1}, None, {"x": 2}],
    }
    found = pl.DataFrame(PLAIN.simulate(convert(TABLE[:9:3].with_columns(pl.DataFrame(others))), seed=1))
    assert found.select(list(others)).to_dict(as_series=False) == others


def test_a_lazy_frame_computes_only_the_columns_of_the_model():
    lazy = TABLE.lazy().with_columns(broken=SHOP.cast(pl.Int64))
    with pytest.raises(pl.exceptions.InvalidOperationError):
        lazy.collect()
    assert_frame_equal(PLAIN.fit(lazy).series(), PLAIN.fit(TABLE).series())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.rename({"shop": "shops"}).lazy(), "no column 'shop'. Did you mean 'shops'"),
        (TABLE.with_columns(SHOP.replace("Ely", None)), r"'shop' has .* \(row 2 and 31 more\), but every row needs"),
        (TABLE.with_columns(DAY.dt.date().shift()), r"'day' has NaT \(row 0\), but every row needs a time"),
        (TABLE.with_columns(shop=None), "every row needs a label"),
        (TABLE.clear(), "no rows"),
        (TABLE["y"], "must be a pandas DataFrame .or a Polars or Arrow one."),
        (TABLE.to_arrow().rename_columns(["day", "shop", "y", "y"]), "2 columns named 'y'"),
    ],
)
def test_a_fault_is_named(table, message):
    with pytest.raises(dhm.DataError, match=message):
        PLAIN.fit(table)
