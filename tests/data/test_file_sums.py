"""Transactions are summed to periods, and totals are told from their parts by arithmetic."""

import io

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.data.schema import Schema
from dhm.data.totals import find_totals, warn_of_totals
from tests.tables import NOISE, ONE, SHOPS, fitted, read, times

ORDERS = (
    "t,shop,y,id\n2024-03-01 09:12,a,10,x1\n2024-03-01 14:40,a,30,x2\n2024-03-02 10:03,b,5,x3\n2024-03-04 8:00,a,7,x4\n"
)
PARTS = pd.DataFrame(np.random.default_rng(0).poisson([40, 90, 25, 60, 33], (8, 5)), columns=list("abcde"))


def by_shop(rows):
    return {shop: own.y.tolist() for shop, own in rows.groupby("shop")}


def test_a_series_is_zero_in_each_empty_period_after_its_first_transaction():
    expected = {"a": [40, 0, 0, 7], "b": [5, 0, 0]}
    assert by_shop(read(ORDERS, SHOPS, sum_by="D")) == expected
    assert read(ORDERS, sum_by="D").y.tolist() == [40, 5, 0, 7]
    assert times(read(ORDERS, sum_by="B")) == ["2024-03-01", "2024-03-02", "2024-03-04"]
    frame = pd.read_csv(io.StringIO(ORDERS)).assign(t=lambda rows: pd.to_datetime(rows.t), tags=[[]] * 4)
    before = frame.copy()
    assert by_shop(dhm.read_table(frame, time="t", labels="shop", numbers="y", sum_by="D")) == expected
    numbered = frame.assign(shop=[1, 1, 2, 1]).set_index("t")
    assert by_shop(dhm.read_table(numbered, model=SHOPS, sum_by="D")) == {1: expected["a"], 2: expected["b"]}
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("freq", ["h", "D", "W", "2W", "MS"])
def test_sums_in_two_files_are_those_of_one(freq):
    rng = np.random.default_rng(1)
    at = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.sort(rng.integers(0, 182 * 24, 900)), "h")
    orders = pd.DataFrame({"t": at, "shop": rng.choice(list("abc"), 900), "y": rng.integers(1, 9, 900)})
    whole = dhm.read_table(orders, model=SHOPS, sum_by=freq)
    assert whole.groupby("shop").y.sum().tolist() == orders.groupby("shop").y.sum().tolist()
    split = whole.t[whole.y > 0].unique()[-1]
    fit = fitted(orders[orders.t < split].to_csv(index=False), SHOPS, sum_by=freq)
    later = dhm.read_table(orders[orders.t >= split], model=fit)
    assert fit.update(later).loglik == pytest.approx(SHOPS.fit(whole).loglik)
    expected = whole[whole.t >= later.t.min()]
    assert by_shop(later) == by_shop(expected)


def test_a_day_is_the_local_one():
    text = "t,y\n2024-03-30T23:30:00+01:00,1\n2024-03-31T00:30:00+01:00,2\n2024-03-31T23:30:00+02:00,4\n"
    assert read(text, sum_by="D").y.tolist() == [1, 6]


def test_covariates_are_averaged_and_carried_through_empty_periods():
    model = dhm.Model("y", [dhm.Regression(["price", "kind"])], time="t", series="shop", family=NOISE)
    rows = read("t,shop,y,price,kind\n1,a,1,2,p\n1,a,1,4,p\n1,b,1,9,q\n3,b,1,8,q\n", model, sum_by=1)
    assert rows.price.tolist() == [3, 9, 3, 9, 3, 8] and "".join(rows.kind) == "pqpqpq"
    fit = model.fit(rows)._with(reading={"sum_by": 1})
    later = read("t,shop,y,price,kind\n4,b,1,7,q\n", fit).sort_values("shop")
    assert later.drop(columns="t").to_numpy().tolist() == [["a", 0, 3, "p"], ["b", 1, 7, "q"]]


def test_what_would_make_a_sum_too_small_is_warned_of():
    days = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=16), "y": 1.0})
    with pytest.warns(dhm.DataWarning, match="lack 5 days of the last period"):
        assert dhm.read_table(days, model=ONE, sum_by="W").y.tolist() == [7, 7, 2]
    assert dhm.read_table(days[:12].query("t.dt.day_of_week < 5"), model=ONE, sum_by="W").y.tolist() == [5, 5]
    with pytest.warns(dhm.DataWarning, match="mistyped time"):
        assert len(read(ORDERS + "2042-03-04 8:00,a,1,x5\n", sum_by="D")) == 5
    with pytest.warns(dhm.DataWarning, match="no file was missed"):
        assert read("t,y\n2024-03-08,1\n", fitted(ORDERS, sum_by="D")).y.tolist() == [0, 0, 0, 1]
    with pytest.raises(dhm.DataError, match="sum_by is 'daily'"):
        read(ORDERS, sum_by="daily")


def layouts(table):
    table = table.set_axis(pd.period_range("2024-01", periods=len(table), freq="M", name="t")).rename_axis(
        columns="shop"
    )
    long = table.stack().rename("y").reset_index()
    yield table.to_csv(), {"wide": "shop"}
    yield table.T.to_csv(), {"wide": "t"}
    yield long.to_csv(index=False), {}
    yield long.sort_values(["shop", "t"]).to_csv(index=False), {}


def with_totals(north, south, whole, parts=PARTS):
    sums = {north: parts.a + parts.b + parts.c, south: parts.d + parts.e, whole: parts.sum(axis=1)}
    return parts.assign(**sums)[["a", "b", "c", north, "d", "e", south, whole]]


@pytest.mark.parametrize("names", [("Nord Ergebnis", "Süd Ergebnis", "Gesamtergebnis"), ("北 小計", "南 小計", "総計")])
def test_totals_that_say_so_and_add_up_are_left_out(names):
    for table in (
        with_totals(*names),
        with_totals(*names).iloc[:1, ::-1],
        with_totals(*names, PARTS * 0 + [9, 1, 5, 7, 4]),
    ):
        for text, options in layouts(table):
            assert set(read(text, SHOPS, **options).shop) == set("abcde")
            assert read(text, SHOPS, totals="keep", **options).shop.nunique() == 8


@pytest.mark.parametrize("rounded", [False, True])
def test_totals_under_any_name_are_left_out_with_a_warning(rounded):
    table = with_totals("Norte", "Sur", "País", PARTS * 3.14159 if rounded else PARTS).round(1)
    for text, options in layouts(table):
        with pytest.warns(dhm.DataWarning, match="'País' is the sum of.*left out"):
            assert set(read(text, SHOPS, **options).shop) == set("abcde")


def test_a_total_on_little_evidence_is_kept_and_warned_of():
    text = "shop,2021,2022,2023\na,100,100,100\nb,50,50,50\nKokku,150,150,150\n"
    with pytest.warns(dhm.DataWarning, match=r'totals=\["Kokku"\]'):
        assert read(text, SHOPS, wide="t").shop.nunique() == 3
    assert read(text, SHOPS, wide="t", totals=["Kokku"]).shop.nunique() == 2


def test_a_word_alone_makes_no_total():
    assert read(next(layouts(PARTS.rename(columns={"a": "Total Wine"})))[0], SHOPS, wide="shop").shop.nunique() == 5
    with pytest.warns(dhm.DataWarning, match="'Total' is kept"):
        read("t,shop,y\n1,Total,900\n1,a,5\n1,b,7\n", SHOPS)


def test_totals_across_two_labels_are_left_out():
    table = pd.concat(
        {"x": PARTS[["a", "b"]], "z": PARTS[["c", "d"]].set_axis(["a", "b"], axis=1)}, names=["land", "t"]
    )
    table = pd.concat([table, pd.concat({"Alle": table.groupby("t").sum()}, names=["land"])])
    long = table.assign(Insgesamt=table.a + table.b).rename_axis(columns="shop").stack().rename("y").reset_index()
    found = read(long.sample(frac=1, random_state=0).to_csv(index=False), None, time="t", labels=["land", "shop"])
    assert len(found) == 32 and found.y.sum() == PARTS[list("abcd")].sum().sum()


def test_a_fit_recalls_its_totals_and_keeps_the_series_that_it_has():
    text = next(layouts(PARTS[["a", "b"]].assign(Kokku=PARTS.a + PARTS.b)))[0]
    with pytest.warns(dhm.DataWarning):
        fit = fitted(text, SHOPS, wide="shop")
    assert read("t,shop,y\n2024-09,a,1\n2024-09,b,2\n2024-09,Kokku,3\n", fit).shop.tolist() == ["a", "b"]
    everything = fit.update(pd.DataFrame({"t": ["2024-09"], "shop": "Kokku", "y": 1.0}))._with(reading={})
    assert read(text, everything, wide="shop").shop.nunique() == 3


@pytest.mark.parametrize("word", ["Totale complessivo", "Kokku", ""])
def test_totals_over_time_are_left_out(word):
    text = (
        f"t,a,b\n2023-11,10,21\n2023-12,12,22\n{word},22,43\n2024-01,14,23\n2024-02,16,24\n{word},30,47\n{word},52,90\n"
    )
    assert read(text, SHOPS, wide="shop").y.sum() == 142
    text = f"shop,t,y\na,2024-01,10\na,2024-02,12\na {word},,22\nb,2024-01,21\nb,2024-02,23\nb {word},,44\n"
    assert read(text, SHOPS).y.sum() == 66


@pytest.mark.parametrize(
    ("text", "model", "options", "expected"),
    [
        ("area,shop,2021\nN,a,100\n,b,50\nN Total,,150\nS,c,20\nS Total,,20\n", SHOPS, {"wide": "t"}, [100, 50, 20]),
        ("area,shop,t,y\nN,a,1,9\nN,b,1,5\nN,Summe,1,14\nS,c,1,20\nS,d,1,3\nS,Summe,1,23\n", SHOPS, {}, [9, 5, 20, 3]),
        ("t,shop,y\n1,a,70\n1,a,30\n1,b,50\n1,Total,150\n", ONE, {"sum_by": 1}, [150]),
        ("shop,2021,2022\nTotal,101,104\na,101,104\n", SHOPS, {"wide": "t"}, [101, 104]),
        ("shop,2021\nMittelwert,75.5\na,101\nb,50\n", SHOPS, {"wide": "t"}, [101, 50]),
        (
            "year,month,a\n2023,Nov,7\n,Dec,8\n2023 Ergebnis,,15\n2024,Jan,5\n2024 Ergebnis,,5\nGesamtergebnis,,20\n",
            SHOPS,
            {"wide": "shop", "fill_down": "year"},
            [7, 8, 5],
        ),
    ],
)
def test_the_summaries_of_a_pivot_table_show_in_any_of_its_columns(text, model, options, expected):
    assert read(text, model, **options).y.tolist() == expected


def found(table):
    series, periods = np.indices(table.shape).reshape(2, -1)
    return {total.series for total in find_totals(series, periods, table.ravel().astype(float))}


def test_small_counts_that_add_up_by_chance_are_no_totals():
    rng = np.random.default_rng(2)
    for _ in range(300):
        shape, mean = (rng.choice([3, 4, 8, 30]), rng.choice([1, 2, 4, 12, 50])), rng.choice([0.05, 0.5, 2, 10])
        assert not found(rng.poisson(mean, shape))
    assert not found(np.tile(PARTS.a, (4, 1)))


@pytest.mark.parametrize(("count", "mean"), [(4, 0.5), (40, 50), (3000, 0.1)])
def test_a_total_is_found_wherever_it_lies(count, mean):
    table = np.random.default_rng(3).poisson(mean, (count, 60))
    assert found(np.insert(table, 2, table.sum(axis=0), axis=0)) == {2}
    odd, even = table[1::2].sum(axis=0), table[::2].sum(axis=0)
    assert count != 40 or found(np.vstack([table, odd, even])) == {40, 41}


def test_a_frames_total_is_warned_of():
    long = (
        PARTS.assign(Mundo=PARTS.sum(axis=1)).rename_axis(index="t", columns="shop").stack().rename("y").reset_index()
    )
    with pytest.warns(dhm.DataWarning, match="shop 'Mundo' is the sum of 5 others"):
        warn_of_totals(*Schema.of(SHOPS._spec, long))
    warn_of_totals(*Schema.of(SHOPS._spec, long[long.shop != "Mundo"]))
