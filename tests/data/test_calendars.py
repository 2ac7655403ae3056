"""Calendars that could be taken for something else, and times that follow none."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.data.frames import Field
from dhm.data.time.calendar import Calendar
from dhm.ensemble.auto.seasons import calendar_cycles
from dhm.errors import DataWarning
from tests.data.test_time import MODEL, series
from tests.frames import same_tables

START = pd.Timestamp("2024-01-01")
LAST_THURSDAY = pd.offsets.LastWeekOfMonth(weekday=3)


def fiscal(weeks, month=1, variation="nearest", years=9):
    """The periods' last days, within pandas' own 52-53 week years."""
    ends = pd.date_range("2010", periods=years + 1, freq=pd.offsets.FY5253(1, False, 5, month, variation))
    inner = [end + pd.Timedelta(weeks=int(week)) for end in ends[:-1] for week in np.cumsum(weeks)[:-1]]
    return pd.DatetimeIndex(sorted([*inner, *ends[1:]]))


def local(zone, freq="D", periods=400):
    days = pd.date_range("2023-01-01", periods=periods, freq=freq)
    return days.tz_localize(zone, ambiguous=np.ones(periods, bool), nonexistent="shift_forward")


def numbers(freq, form, start="2018-12-03", periods=130):
    return pd.date_range(start, periods=periods, freq=freq).strftime(form).astype(int)


def parts(count, base=100):
    return pd.Index([base * year + part for year in range(2013, 2022) for part in range(1, count + 1)])


def edges(first, then):
    return pd.date_range("2000", periods=24, freq=first)[:9].append(pd.date_range("2000", periods=24, freq=then)[9:])


def after(offsets, unit):
    return START + pd.to_timedelta(np.unique(offsets), unit)


def read(times, freq=None):
    return Calendar.of(Field(series(times), "t"), freq)


# Each with the cycle that the automatic forecaster should look for first.
CALENDARS = {
    "4-4-5": (fiscal((4, 4, 5) * 4, 12, "last"), 12),
    "4-5-4": (fiscal((4, 5, 4) * 4), 12),
    "5-4-4 starts": (fiscal((5, 4, 4) * 4, 9, "last")[11:] + pd.Timedelta(days=1), 12),
    "4-4-5 with no 53rd week": (START + pd.to_timedelta(7 * np.cumsum([4, 4, 5] * 40), "D"), 12),
    "13-week quarters": (fiscal((13,) * 4), 4),
    "long first quarters": (pd.date_range("2010", periods=40, freq="REQ-L-SEP-SAT-1"), 4),
    "13 periods": (fiscal((4,) * 13), 13),
    "53-week years": (fiscal((52,), years=24), None),
    "third Fridays": (pd.date_range("2020", periods=24, freq="WOM-3FRI"), 12),
    "last Thursdays": (pd.date_range("2020", periods=24, freq=LAST_THURSDAY), 12),
    "Berlin days in UTC": (local("Europe/Berlin").tz_convert("UTC"), 7),
    "London days in naive UTC": (local("Europe/London").tz_convert(None), 7),
    "Sydney months in UTC": (local("Australia/Sydney", "MS", 30).tz_convert("UTC"), 12),
    "UTC days in Oslo": (local("UTC").tz_convert("Europe/Oslo"), 7),
    "days with no midnight": (local("America/Santiago", periods=280), 7),
    "month starts, then ends": (edges("MS", "ME"), 12),
    "quarter ends, then starts": (edges("QE", "QS"), 4),
    "ISO weeks": (numbers("W-MON", "%G%V"), 52.18),
    "52 weeks": (parts(52), 52),
    "13 numbers": (parts(13), 13),
    "quarters": (parts(4, 10), 4),
    "padded quarters": (parts(4), 4),
    "half years": (parts(2, 10), 2),
    "months": (numbers("MS", "%Y%m"), 12),
    "business days as digits": (numbers("B", "%Y%m%d").astype(str), 5),
    "days of the year": (numbers("D", "%Y%j", "2020-09-10"), 7),
    "hours": (numbers("h", "%Y%m%d%H"), 24),
}


@pytest.mark.parametrize(("times", "cycle"), CALENDARS.values(), ids=CALENDARS)
def test_a_calendar_is_counted_and_continued_and_saved(times, cycle, tmp_path):
    cut = 3 * len(times) // 4
    data, counted = (series(each).drop(5) for each in (times, range(len(times))))
    MODEL.fit(data[: cut - 1]).save(tmp_path / "fit")
    fit = dhm.load(tmp_path / "fit").update(data[cut - 1 : cut])
    ahead = len(times) - cut - 1
    expected = MODEL.fit(counted[:cut]).forecast(ahead).to_frame()
    same_tables(fit.forecast(ahead).to_frame(), expected.assign(t=times[-ahead:]))
    assert calendar_cycles(fit._history.schema.calendar)[:1] == ((cycle,) if cycle else ())


@pytest.mark.parametrize(
    ("freq", "spelt"),
    [(freq, freq) for freq in ("WOM-1THU", "2WOM-2TUE", LAST_THURSDAY, "3B", "BQS", "REQ-L-JAN-SAT-4", "24h", "1D12h")]
    + [("h", "H"), ("15min", "15T"), ("BME", "BM"), ("bh", "BH")],
)
def test_any_pandas_frequency_counts_forward_and_back(freq, spelt):
    times = pd.date_range("2024-03-20", periods=24, freq=freq, tz="Europe/Oslo")
    calendar = read(times[5:20], spelt)[0]
    assert calendar.times(np.arange(-5, 19)).equals(times)
    assert calendar.periods(Field(series(times), "t")).tolist() == list(range(-5, 19))


@pytest.mark.parametrize(("freq", "unit"), [("B", "D"), ("W", "D"), ("ME", "D"), ("QS", "M"), ("W", "h"), ("bh", "h")])
def test_periods_may_be_finer_than_freq(freq, unit):
    times = pd.date_range("2024-03-20", periods=24, freq=freq).to_period(unit)
    assert read(times[:12], freq)[0].times(np.arange(24)).equals(times)


@pytest.mark.parametrize("name", ["4-5-4", "month starts, then ends", "Sydney months in UTC", "months"])
def test_a_monthly_freq_takes_any_kind_of_month(name):
    times = CALENDARS[name][0]
    assert read(times, "MS")[1].tolist() == list(range(len(times)))


@pytest.mark.parametrize(
    ("name", "freq", "following"),
    [
        ("week", None, 202413),
        ("YearMonth", None, 202501),
        ("t", "W", 202413),
        ("t", "MS", 202501),
        ("month", 1, 202413),
    ],
)
def test_freq_or_the_name_tells_weeks_from_months(name, freq, following):
    calendar = Calendar.of(Field(pd.DataFrame({name: range(202401, 202413)}), name), freq)[0]
    assert calendar.times(np.array([12]))[0] == following


@pytest.mark.parametrize("times", [range(200001, 200090), range(19990, 20090), range(20210000, 20210400)])
def test_a_count_that_passes_through_dates_stays_a_count(times):
    assert read(times)[0].days is None


@pytest.mark.parametrize(
    "times",
    [
        local("Europe/Berlin", periods=120).tz_convert("UTC"),
        local("Europe/London", periods=120).tz_convert(None),
        local("Africa/Cairo", periods=120).astype(str),
        pd.date_range("2000", periods=60, freq="MS").append(pd.date_range("2005", periods=60, freq="ME")),
    ],
)
def test_an_update_may_bring_the_first_clock_change_or_month_end(times):
    assert read(times[:60])[0].periods(Field(series(times[60:]), "t")).tolist() == list(range(60, 120))


def test_an_unforeseen_53rd_week_is_taken_with_a_warning():
    times = fiscal((13,) * 4, years=4)
    with pytest.warns(DataWarning, match="2013-02-02.*a week off"):
        assert read(times[:8])[0].periods(Field(series(times[8:]), "t")).tolist() == list(range(8, 16))


def test_an_hour_that_no_clock_change_explains_is_refused():
    fit = MODEL.fit(series(local("UTC", periods=170)))
    with pytest.raises(dhm.DataError, match='off the daily grid.*refit with a finer freq, such as freq="h"'):
        fit.update(series([pd.Timestamp("2023-06-20 01:00", tz="UTC")]))


def test_two_dates_for_one_month_bring_a_warning():
    with pytest.warns(DataWarning, match="2000-01-31.*same monthly period as 2000-01-01"):
        read(edges("MS", "ME").append(pd.DatetimeIndex(["2000-01-31"])))


@pytest.mark.parametrize(("freq", "advised"), [(None, "D"), ("D", "D"), ("MS", "MS")])
def test_transactions_are_refused_with_advice_to_sum_them(freq, advised):
    data = series(after(np.random.default_rng(0).integers(0, 86_400 * 90, 200), "s"))
    with pytest.raises(dhm.DataError, match=f'like transactions.*sum_by="{advised}"') as caught:
        replace(MODEL, freq=freq).fit(data)
    assert f'freq="{advised}"' not in str(caught.value)


def test_nearly_even_readings_are_refused_with_advice_to_round_them():
    with pytest.raises(dhm.DataError, match=r'round\("D"\), or pass freq="s"'):
        read(after(86_400 * np.arange(20) + np.arange(20) ** 2 % 7, "s"))


@pytest.mark.parametrize(
    ("times", "advice", "freq"),
    [
        (after(30 * np.arange(20) + np.arange(20) ** 2 % 7, "D"), r'to_period\("M"\)', "D"),
        (after(np.random.default_rng(0).integers(0, 3000, 500), "min"), "sum_by", "min"),
        (range(1990, 2020, 5), "freq=5", 1),
        (1_700_000_000 + 3600 * np.arange(9), 'unit="s"', 1),
    ],
)
def test_a_thinly_filled_grid_brings_a_warning_unless_freq_asks_for_it(times, advice, freq):
    with pytest.warns(DataWarning, match=advice):
        inferred = read(times)
    assert inferred[0] == read(times, freq)[0]


@pytest.mark.parametrize(
    "times",
    [
        after(np.random.default_rng(0).integers(0, 900, 60), "D"),
        after(np.random.default_rng(0).integers(0, 2000, 200), "h"),
        after(np.add.outer(1440 * np.arange(20), [570, 960]), "min"),
        after(np.add.outer(10_080 * np.arange(5), np.arange(30)), "min"),
    ],
    ids=["days with a sale", "hours with a sale", "opening and close", "bursts"],
)
def test_sparse_but_regular_times_are_ordinary(times):
    calendar, periods = read(times)
    assert calendar.times(periods).equals(times)
