"""Times of every type, their gaps, and their mistakes."""

import io

import numpy as np
import pandas as pd
import pytest

import dhm
from tests.frames import TERMS, close, known_model, same_tables

MODEL = known_model([TERMS["trend"](None)], None)
MONTHS = pd.period_range("2021-01", periods=30, freq="M")
CALENDARS = {
    "integers": pd.Index(range(-3, 27)),
    "digits": pd.Index(map(str, range(1990, 2020))),
    "periods": MONTHS,
    "quarters": pd.period_range("2020Q3", periods=30, freq="Q"),
    "month starts": MONTHS.to_timestamp(),
    "month ends": pd.date_range("2020-01-31", periods=30, freq="ME"),
    "year ends": pd.date_range("1990", periods=30, freq="YE", unit="s"),
    "business days": pd.bdate_range("2021-03-03", periods=30),
    "business month ends": pd.date_range("2021-01-01", periods=30, freq="BME"),
    "business quarter starts": pd.date_range("2016-01-01", periods=30, freq="BQS"),
    "half months": pd.date_range("2021-01-01", periods=30, freq="SMS"),
    "weeks": pd.date_range("2021-01-03", periods=30, freq="W"),
    "zoned days": pd.date_range("2021-03-02", periods=30, freq="D", tz="Europe/Paris"),
    "zoned hours": pd.date_range("2021-10-30", periods=30, freq="h", tz="Europe/Paris"),
    "dates": pd.Index(MONTHS.to_timestamp().date),
    "month text": MONTHS.strftime("%Y-%m"),
    "day first": pd.date_range("2021-01-10", periods=30).strftime("%d/%m/%Y"),
    "quarter text": pd.period_range("2020Q3", periods=30, freq="Q").strftime("%Y Q%q"),
}


def series(times):
    return pd.DataFrame({"t": times, "y": np.sin(np.arange(len(times)))})


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("times", CALENDARS.values(), ids=CALENDARS)
def test_every_calendar_gives_the_same_numbers_in_its_own_type(times, indexed):
    data = series(times).set_index("t") if indexed else series(times)
    kept = np.delete(np.arange(24), [4, 5, 11])[::-1]
    table = MODEL.fit(data.iloc[kept]).update(data.iloc[[24]]).forecast(5).to_frame()
    expected = MODEL.fit(series(range(30)).iloc[[*kept, 24]]).forecast(5).to_frame()
    same_tables(table, expected.assign(t=times[25:]))


@pytest.mark.parametrize("parse", [None, ["t"]])
def test_months_from_a_csv_continue_after_a_one_row_update(parse):
    def read(rows):
        return pd.read_csv(io.StringIO(rows.to_csv(index=False)), parse_dates=parse)

    data = series(MONTHS.to_timestamp())
    table = MODEL.fit(read(data[:24])).update(read(data[24:25])).forecast(2).to_frame()
    pd.testing.assert_series_equal(table.t, read(data[25:27]).t)


@pytest.mark.parametrize("seen", [20, 29])
def test_zoned_days_written_as_text_stay_daily_through_a_clock_change(seen):
    data = series(CALENDARS["zoned days"].astype(str))
    forecast = MODEL.fit(data[:seen]).update(data[seen:]).forecast(1)
    expected = MODEL.fit(series(range(30))).forecast(1).to_frame()
    same_tables(forecast.to_frame(), expected.assign(t="2021-04-01T00:00:00"))
    assert forecast.score(series(["2021-04-01 00:00:00+02:00"])).actual[0] == 0


def test_a_forecast_may_outlast_nanosecond_stamps():
    fit = MODEL.fit(series(pd.date_range("2021", periods=4, freq="YS", unit="ns")))
    assert fit.forecast(400).to_frame().t.iloc[-1].year == 2424


def test_absent_days_are_missing_days():
    data = series(pd.date_range("2021-06-01", periods=8))
    data.loc[3:5, "y"] = np.nan
    absent, missing = MODEL.fit(data.dropna()), MODEL.fit(data)
    close(absent.loglik, missing.loglik)
    same_tables(absent.states("trend"), missing.states("trend"))


def test_a_stamp_off_the_grid_is_named():
    data = series(MONTHS.to_timestamp())
    data.loc[20, "t"] = pd.Timestamp("2022-09-15")
    for attempt in (lambda: MODEL.fit(data), lambda: MODEL.fit(data[:20]).update(data[20:])):
        with pytest.raises(dhm.DataError, match=r"'t' has 2022-09-15 \(row 20\).*monthly"):
            attempt()


def test_naive_stamps_are_refused_by_a_zoned_fit_but_other_zones_are_not():
    times = CALENDARS["zoned days"]
    fit = MODEL.fit(series(times[:20]))
    with pytest.raises(dhm.DataError, match="no zone.*Europe/Paris"):
        fit.update(series(times[20:].tz_localize(None)))
    close(fit.update(series(times[20:].tz_convert("UTC"))).loglik, fit.update(series(times[20:])).loglik)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, 2, None], r"row 2.*needs a time"),
        ([1, 2, 2.5], r"2\.5 \(row 2\).*whole number"),
        (["2021-01", "2021-02", "March"], r"'March' \(row 2\)"),
        (["01/02/2021", "01/03/2021", "01/04/2021"], "day or month first"),
        ([1, 2, "3"], r"row 2.*all integers"),
        (["2021-01-01"], "one time.*freq"),
        ([202110, 202111, 202112], 'looks like a date.*freq="MS" or freq="W".*freq=1'),
        ([*range(202107, 202113), 202201, 202214], r"202214 \(row 7\).*no date written as YYYYMM"),
        ([f"202102{day}" for day in range(20, 30)], r"'20210229' \(row 9\).*no date written as YYYYMMDD"),
        (pd.date_range("2021", periods=3, freq="100ns"), "microsecond"),
    ],
)
def test_unreadable_times_are_named(times, message):
    with pytest.raises(dhm.DataError, match=message):
        MODEL.fit(series(times))


@pytest.mark.parametrize(
    "times",
    [
        [*range(2010, 2020), 20200],
        [*map(str, range(2010, 2020)), "20200"],
        [*(f"2019-{month:02}-01" for month in range(1, 11)), "20200-01-01"],
        np.array([*(f"2019-{month:02}-01" for month in range(1, 11)), "20200-01-01"], "datetime64[s]"),
        np.array([*(f"2019-01-{day:02}" for day in range(1, 11)), "20200-01-01"], "datetime64[s]"),
        np.append(pd.date_range("2021", periods=10, freq="BME", unit="s"), np.datetime64("20200-01-31", "s")),
        pd.PeriodIndex([*MONTHS[:10], pd.Period(year=20200, month=1, freq="M")]),
    ],
    ids=["integer", "digits", "text", "months", "days", "business months", "period"],
)
def test_a_mistyped_year_is_refused_at_once(times):
    data = series(times)
    fit = MODEL.fit(data[:10])
    for attempt in (MODEL.fit, lambda rows: fit.update(rows[10:]), lambda rows: fit.predict(rows[10:])):
        with pytest.raises(dhm.DataError, match=r"'t' has '?20200.*row 10.*Correct it"):
            attempt(data)


def test_work_over_the_memory_limit_is_refused_with_the_way_out(monkeypatch):
    fit = MODEL.fit(series(range(10)))
    monkeypatch.setenv("DHM_MEMORY_GB", "0.001")
    for attempt in (
        lambda: fit.forecast(10**9),
        lambda: fit.forecast(5).sample(10**9),
        lambda: MODEL.fit(series([1, 3000, 6000, 9000])),
        lambda: fit.update(series([9000])),
    ):
        with pytest.raises((dhm.ModelError, dhm.DataError), match="would need about.*DHM_MEMORY_GB"):
            attempt()
    monkeypatch.setenv("DHM_MEMORY_GB", "lots")
    with pytest.raises(dhm.ModelError, match="DHM_MEMORY_GB is 'lots'"):
        fit.forecast(1)
