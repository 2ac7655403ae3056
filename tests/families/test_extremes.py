"""Block maxima and cluster peaks, against pandas and a day-by-day loop."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import dhm
from dhm.data.frames import Field
from dhm.data.time.calendar import Calendar
from dhm.errors import DataError, ModelError
from dhm.extremes import block_maxima, exceedances
from dhm.reports.return_levels import exceedance_rates

KEYS = {"time": "date", "series": "site"}


@pytest.fixture
def daily():
    rng, dates = np.random.default_rng(0), pd.date_range("1968-03-10", "1972-12-31")
    frame = pd.concat(pd.DataFrame({"site": site, "date": dates, "lon": lon}) for site, lon in (("b", 1.0), ("a", 2.0)))
    frame["rain"] = np.where(rng.random(len(frame)) < 0.03, np.nan, rng.exponential(size=len(frame)))
    frame["wind"] = rng.random(len(frame))
    return frame.sample(frac=0.97, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize(
    ("block", "start", "freq"),
    [
        ("year", None, "Y"),
        ("year", 10, "Y-SEP"),
        ("quarter", None, "Q"),
        ("season", None, "Q-NOV"),
        ("month", None, "M"),
    ],
)
def test_maxima_match_pandas_and_their_times_suit_a_model(daily, block, start, freq):
    before = daily.copy()
    found = block_maxima(daily, "rain", **KEYS, block=block, start_month=start)
    groups = daily.groupby(["site", daily["date"].dt.to_period(freq)])["rain"]
    periods = pd.PeriodIndex(groups.max().index.get_level_values(1))
    assert list(found) == ["site", block, "rain", "date", "days", "complete", "lon"]
    assert list(found[block]) == list(periods.year if block == "year" else periods)
    assert list(found["rain"]) == list(groups.max()) and list(found["days"]) == list(groups.count())
    assert list(found["date"]) == list(daily["date"][groups.idxmax()])
    assert list(found["complete"]) == list(groups.count() / ((periods.end_time - periods.start_time).days + 1) >= 0.9)
    assert Calendar.of(Field(found, block), None)[1].max() == periods.nunique() - 1
    assert_frame_equal(daily, before)


def test_a_winter_spans_new_year_and_expects_its_leap_day():
    frame = pd.DataFrame({"date": pd.date_range("2018-01-01", "2020-12-31"), "rain": 1.0})
    found = block_maxima(frame, "rain", time="date", months=[12, 1, 2], start_month=7, complete=1)
    assert found[["year", "days", "complete"]].to_numpy().tolist() == [
        [2018, 59, False],
        [2019, 90, True],
        [2020, 91, True],
        [2021, 31, False],
    ]


@pytest.mark.parametrize(
    "spell",
    [
        lambda dates: dates.dt.strftime("%d/%m/%Y"),
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.to_period("D"),
        lambda dates: (dates + pd.Timedelta(hours=23)).dt.tz_localize("America/Denver"),
        lambda dates: dates.dt.strftime("%Y-%m-%dT") + np.where(dates.dt.day % 2, "23:00-07:00", "01:00+09:00"),
    ],
)
def test_any_spelling_of_the_dates_gives_the_same_maxima(daily, spell):
    spelt = daily.assign(date=spell(daily["date"])).iloc[::-1].set_index(["site", "date"])
    assert_frame_equal(block_maxima(spelt, "rain", **KEYS), block_maxima(daily, "rain", **KEYS))


@pytest.mark.parametrize("run", [0, 1, 3])
def test_peaks_match_a_walk_through_the_calendar(daily, run):
    expected = []
    for site, rows in daily.groupby("site"):
        rain, quiet = rows.set_index("date")["rain"].sort_index().asfreq("D"), run
        limit = rain.quantile(0.8)
        for value in rain:
            if value > limit and quiet >= run:
                expected.append((site, []))
            if value > limit:
                expected[-1][1].append(value)
            quiet = 0 if value > limit else quiet + 1
    found = exceedances(daily, "rain", **KEYS, quantile=0.8, run=run)
    assert found[["site", "rain", "size"]].to_numpy().tolist() == [[s, max(c), len(c)] for s, c in expected]


def test_an_observed_block_with_no_peak_keeps_one_empty_row():
    dates = ["2000-12-31", "2001-01-01", "2002-06-01", "2003-06-01", "2004-06-01"]
    frame = pd.DataFrame({"date": dates, "rain": [6, 9, 5, np.nan, 7], "threshold": [5, 5, 5, np.nan, 6]})
    found = exceedances(frame, "rain", time="date", threshold="threshold")
    assert found.groupby("year")["rain"].count().to_dict() == {2000: 0, 2001: 1, 2002: 0, 2004: 1}
    assert list(found["size"]) == [0, 2, 0, 1] and list(found["threshold"]) == [5, 5, 5, 6]
    assert exceedances(frame, "rain", time="date", threshold=99)[["rain", "date"]].isna().all(axis=None)


def test_a_column_named_like_a_result_gets_a_suffix(daily):
    found = block_maxima(daily.rename(columns={"site": "days"}), "rain", time="date", series="days")
    assert set(found["days_key"]) == {"a", "b"} and found["days"].max() > 300


def test_bad_rows_are_named(daily):
    with pytest.raises(DataError, match=rf"row {len(daily)}\), but an earlier row"):
        block_maxima(pd.concat([daily, daily[:1]], ignore_index=True), "rain", **KEYS)
    with pytest.raises(DataError, match="not a day"):
        block_maxima(daily.assign(date=daily.index), "rain", **KEYS)
    with pytest.raises(DataError, match="needs a threshold"):
        exceedances(daily.assign(limit=np.nan), "rain", **KEYS, threshold="limit")


@pytest.mark.parametrize(
    "bad", [{"block": "week"}, {"months": [0]}, {"start_month": 13}, {"complete": 90}, {"run": -1}, {"quantile": 0.9}]
)
def test_bad_arguments_are_named(daily, bad):
    with pytest.raises(ModelError, match=next(iter(bad))):
        exceedances(daily, "rain", **KEYS, threshold=1.0, **bad)


@pytest.mark.parametrize(
    "spell", [lambda t: t, lambda t: t.astype(str), lambda t: t.tz_localize(None).to_period("h")], ids=range(3)
)
def test_hourly_peaks_fall_in_their_own_local_years(spell):
    hours = pd.date_range("2020-12-01", "2021-01-31 23:00", freq="h", tz="America/Denver")
    frame = pd.DataFrame({"hour": spell(hours), "level": 0.0})
    frame.loc[[740, 742, 747], "level"] = [7.0, 9.0, 8.0]
    found = block_maxima(frame, "level", time="hour")
    assert found[["year", "level", "days"]].to_numpy().tolist() == [[2020, 9, 31], [2021, 8, 31]]
    assert found["hour"].astype(str).tolist() == ["2020-12-31 22:00:00", "2021-01-01 03:00:00"]
    for run, peaks in ((0, [7, 9, 8]), (1, [9])):
        assert exceedances(frame, "level", time="hour", threshold=5, run=run)["level"].dropna().tolist() == peaks


def test_a_part_of_a_year_or_of_a_day_counts_in_part():
    hours = pd.date_range("2021-12-01 12:00", "2022-12-31 23:00", freq="h", tz="Europe/Oslo")
    found = exceedances(pd.DataFrame({"hour": hours, "level": 0.0}), "level", time="hour", threshold=5)
    assert found["block_share"].tolist() == pytest.approx([30.5 / 365, 1], abs=2e-4)
    assert found["complete"].tolist() == [False, True]


def test_local_days_stored_in_utc_keep_their_dates(daily):
    daily = daily.assign(date=daily["date"] + pd.Timedelta(days=7305))
    stored = daily.assign(date=daily["date"].dt.tz_localize("Europe/Berlin").dt.tz_convert("UTC"))
    assert_frame_equal(block_maxima(stored, "rain", **KEYS), block_maxima(daily, "rain", **KEYS))


def test_a_part_year_counts_in_part_in_the_rate_however_it_arrives(tmp_path):
    days = pd.date_range("2017-12-01", "2021-03-31")
    frame = pd.DataFrame({"date": days, "rain": np.where(days.day == 15, 5.0 + days.month, 0)})
    terms = [dhm.Intercept(initial=dhm.priors.Normal(1, 1))]
    model = dhm.Model("rain", terms, time="year", family=dhm.families.GPD(threshold="threshold", shape=0.1))

    def peaks(start="2017", end="2022"):
        return exceedances(frame[(days >= start) & (days < end)], "rain", time="date", threshold=1)

    whole, rate = model.fit(peaks(), "map"), 40 / (3 + 31 / 365 + 90 / 365)
    assert_frame_equal(whole.return_level(20), whole.return_level(20, rate=rate))
    early = model.fit(peaks(end="2020-06"), "map")
    model.fit(peaks(end="2020"), "map").save(tmp_path / "fit", slim=True)
    for fit in (
        early.update(peaks("2020-06"), late="add"),
        early.update(peaks("2020"), late="replace"),
        model.fit(peaks("2019"), "map").update(peaks(end="2019"), late="add"),
        dhm.load(tmp_path / "fit").update(peaks("2020")),
    ):
        assert exceedance_rates(fit._history, np.zeros(1, int)) == pytest.approx([rate])
