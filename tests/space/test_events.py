import numpy as np
import pandas as pd
import pytest

import dhm

GRID = dhm.Grid("lon", "lat", step=1.0, bounds=[(0, 3), (10, 12)])


def at(times, **columns):
    return pd.DataFrame({"time": times, "lon": 0.5, "lat": 10.5} | columns)


def totals(events, **options):
    found = GRID.counts(events, time="time", **options).groupby("time")["count"].sum()
    return {str(time).removesuffix(" 00:00:00"): count for time, count in found.items()}


@pytest.fixture(scope="module")
def events():
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2001-03-10") + pd.to_timedelta(rng.uniform(0, 1000, 120), "D")
    return at(times, lon=rng.uniform(0, 3, 120), lat=rng.uniform(10, 12, 120), mag=rng.gamma(4, 0.5, 120))


def test_maxima_and_counts_match_a_plain_groupby(events):
    starts = events["time"].map(lambda t: pd.Timestamp(t.year, (t.month - 1) // 4 * 4 + 1, 1))
    expected = events.groupby([starts, events["lon"] // 1 + 0.5, events["lat"] // 1 + 0.5])["mag"]
    maxima = GRID.maxima(events, "mag", time="time", freq="4MS", fill=0).set_index(["time", "lon", "lat"])["mag"]
    counts = GRID.counts(events, time="time", freq="4MS").set_index(["time", "lon", "lat"])["count"]
    assert len(maxima) == 9 * 6
    assert (counts == 0).any()
    np.testing.assert_array_equal(maxima, expected.max().reindex(maxima.index, fill_value=0))
    np.testing.assert_array_equal(counts, expected.size().reindex(counts.index, fill_value=0))


def test_the_earthquake_recipe_reads_four_month_periods(events):
    cells = GRID.maxima(events, "mag", time="time", freq="4MS", fill=0)
    fit = dhm.models.earthquake("mag", time="time", grid=GRID, variant=1).fit(cells, method="map")
    assert list(fit.forecast(2).to_frame()["time"].unique().strftime("%Y-%m")) == ["2004-01", "2004-05"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"freq": "YS"}, {"2020-01-01": 2}),
        ({"freq": "YE-JUN"}, {"2019-07-01": 1, "2020-07-01": 1}),
        ({"freq": "QS-FEB"}, {"2020-05-01": 2}),
        ({"freq": "M"}, {"2020-06-01": 1, "2020-07-01": 1}),
        ({"freq": "W"}, {"2020-06-29": 2}),
        ({"freq": "W-TUE"}, {"2020-06-24": 1, "2020-07-01": 1}),
        ({"freq": "12h"}, {"2020-06-30 12:00:00": 1, "2020-07-01": 1}),
        ({"freq": "4MS", "start": "2020-03", "end": "2020"}, {"2020-03-01": 1, "2020-07-01": 1, "2020-11-01": 0}),
        ({"freq": "D", "start": "2020-07-01"}, {"2020-07-01": 1}),
        ({"freq": "D", "end": "2020-06-30"}, {"2020-06-30": 1}),
    ],
)
def test_periods_include_their_start_and_not_their_end(options, expected):
    assert totals(at(["2020-06-30T23:59:59.99", "2020-07-01T00:00:00.00"]), **options) == expected


def test_zoned_times_belong_to_their_local_date():
    text = ["2020-01-31T23:30:00-08:00", "2020-03-31T23:10:00-07:00"]
    assert totals(at(text), freq="MS") == {"2020-01-01": 1, "2020-02-01": 0, "2020-03-01": 1}
    zoned = at(pd.to_datetime(text, utc=True).tz_convert("America/Los_Angeles"))
    assert totals(zoned, freq="QS", start="2020-01-01") == {"2020-01-01 00:00:00-08:00": 2}
    assert len(totals(zoned, freq="h", start="2020-03-08", end="2020-03-08")) == 23


def test_integers_periods_and_an_empty_list():
    assert totals(at([1990, 1993, 1994]), freq=2) == {"1990": 1, "1992": 1, "1994": 1}
    assert totals(at(pd.PeriodIndex(["2020Q1", "2020Q2"], freq="Q"))) == {"2020-01-01": 1, "2020-04-01": 1}
    assert totals(at(["2020-01-01"]).iloc[:0], freq="YS", start="2020", end="2020") == {"2020-01-01": 0}


def test_an_event_of_unknown_size_is_not_a_quiet_cell():
    cells = GRID.maxima(at([1, 1, 2], mag=[np.nan, -0.4, np.nan]), "mag", time="time", fill=0)
    np.testing.assert_array_equal(cells["mag"], [-0.4, 0, 0, 0, 0, 0, np.nan, 0, 0, 0, 0, 0])


def test_events_outside_are_refused_unless_dropped():
    stray = at([1, 1, 2], lon=[3.0, 0.0, 3.2])
    with pytest.raises(dhm.DataError, match=r"'lon' has 3.2 \(row 2\), outside .* outside=\"drop\""):
        totals(stray)
    assert totals(stray, outside="drop") == {"1": 2, "2": 0}
    assert totals(stray, end=1) == {"1": 2}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"freq": None}, "length of a period"),
        ({}, {"start": "2020-01-15"}, "where no period"),
        ({}, {"start": 2020}, "Give a date"),
        ({}, {"start": "2021"}, "every event is before"),
        ({}, {"name": "lon"}, "lon"),
        ({"lat": np.nan}, {}, "needs its coordinates"),
        ({"time": ["soon"]}, {}, "cannot be read as a time"),
    ],
)
def test_bad_input_says_what_is_wrong(columns, options, message):
    with pytest.raises(ValueError, match=message):
        totals(at(["2020-06-30"], **columns), **{"freq": "MS"} | options)
