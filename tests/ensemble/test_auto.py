"""The automatic forecaster on the kinds of data that users bring."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.ensemble.auto import plan
from dhm.models import auto
from tests.ensemble.shops import AUTO, ahead, off, shops
from tests.frames import close

DATA = shops()
PAST, NEXT = DATA[DATA.k < 48], DATA[DATA.k >= 48]
FIT = AUTO.fit(PAST, seed=1)


def one(y, freq=None, **options):
    t = range(len(y)) if freq is None else pd.date_range("2021-01-04", periods=len(y), freq=freq)
    return auto("y", time="t", **options).fit(pd.DataFrame({"t": t, "y": y}))


def test_it_finds_the_season_with_honest_intervals():
    found = ahead(FIT, NEXT)
    assert off(found) < 0.03 and 0.65 < found.y.between(found.lower, found.upper).mean() < 0.92
    assert "seasons, in periods: 12\n" in str(FIT)


def test_units_and_the_order_of_rows_do_not_matter():
    other = AUTO.fit(PAST.assign(y=PAST.y * 1e-7).sample(frac=1, random_state=0))
    close(other.forecast(3).quantile([0.1, 0.9]) * 1e7, FIT.forecast(3).quantile([0.1, 0.9]), 1e-3)


@pytest.mark.parametrize(
    ("freq", "cycles"),
    [
        ("h", "24, 168"),
        ("30min", "48, 336"),
        ("D", "7, 365.25"),
        ("B", "5, 260.89"),
        ("W", "52.18"),
        ("QE", "4"),
        ("YS", "none"),
    ],
)
def test_the_calendar_gives_the_seasons(freq, cycles):
    assert f"periods: {cycles}\n" in str(one(np.arange(12.0), freq)).replace(" (not yet seen in full)", "")


@pytest.mark.parametrize("cycles", [(), (7,), (12,), (13.4,), (24, 168)])
def test_cycles_are_found_where_the_times_are_only_numbers(cycles):
    t, rng = np.arange(900 if len(cycles) > 1 else 150), np.random.default_rng(0)
    y = 50 + rng.normal(0, 0.3, t.size).cumsum() + rng.normal(0, 0.5, t.size)
    y += sum(5 * np.sin(2 * np.pi * t / period) + 2 * np.cos(4 * np.pi * t / period) for period in cycles)
    close(one(y)._forecaster.plan.periods, cycles, 0.005)


@pytest.mark.parametrize(
    "y", [[7.5], [7.5, 7.5], [7.5] * 40, [0.0], [0.0] * 40, [-3.5], [np.nan, 7.5, np.nan], [1e12 + 0.5] * 9]
)
def test_the_shortest_and_plainest_histories_forecast_their_value(y):
    found, value = one(y).forecast(30).to_frame(), np.nanmax(y)
    close(found["median"], value, 0.01)
    assert (found["mean"] - value).abs().max() <= 0.5 * abs(value) + 0.5
    assert value < 0 or found.lower.min() >= 0


def test_negative_values_have_a_season_that_adds():
    truth = 10 * np.sin(2 * np.pi * np.arange(72) / 12)
    fit = one(truth[:60] + np.random.default_rng(0).normal(size=60), "MS")
    assert np.abs(fit.forecast(12).to_frame()["mean"] - truth[60:]).mean() < 0.7


def test_a_first_negative_value_may_come_in_an_update():
    found = FIT.update(NEXT.assign(y=np.where(NEXT.shop == 0, -NEXT.y, NEXT.y))).forecast(1).to_frame()
    assert found["median"][0] < 0 < found.lower[1:].min()


def test_sparse_counts_stay_whole_and_flat_and_a_new_part_is_like_the_others():
    rng, data = np.random.default_rng(0), shops(100, 45)
    data["y"] = rng.poisson(rng.gamma(0.7, np.exp(rng.normal(-1.3, 1.1, 100))[data.shop] / 0.7))
    forecast = (fit := AUTO.fit(data)).forecast(24)
    draws, usual = forecast.sample(50, seed=0), data.y.mean()
    assert draws.min() == 0 and not (draws % 1).any()
    close(forecast.to_frame().groupby("month")["mean"].mean() / usual, 1, 0.12)
    close(fit.predict(pd.DataFrame({"month": ["2018-10-01"], "shop": 100})).to_frame()["mean"] / usual, 1, 0.15)


def test_shops_with_no_rows_on_sundays_have_a_usual_week():
    days = pd.date_range("2023-01-02", periods=140)
    data = pd.MultiIndex.from_product([range(3), days[days.day_of_week < 6]], names=["shop", "day"]).to_frame(
        index=False
    )
    data["truth"] = np.array([50, 150, 500])[data.shop] * (1 + 0.1 * data.day.dt.day_of_week)
    data["y"] = data.truth * np.exp(np.random.default_rng(0).normal(0, 0.05, len(data)))
    fit = auto("y", time="day", series="shop").fit(data[data.day < days[-7]])
    assert off(ahead(fit, data[data.day >= days[-7]])) < 0.03
    with pytest.warns(dhm.InferenceWarning, match="season of 7 is a guess in 3 of the rows.*day 2023-05-14"):
        assert fit.forecast(7).to_frame()["mean"].sum() < 1.3 * data.y.sum() / 20


@pytest.mark.parametrize("months", [3, 8, 12])
def test_under_a_season_of_history_gives_no_absurd_mean(months):
    found = ahead(AUTO.fit(DATA[DATA.k < months]), DATA[DATA.k.between(months, months + 11)])
    assert (found["mean"] / found.truth).between(0.4, 2.5).all()


@pytest.mark.parametrize(
    ("where", "factor"),
    [("k == 20", 100), ("k == 46", 100), ("k < 40", 0), ("k > 30", 0), ("k > 30", np.nan)],
    ids=["spike", "late spike", "launch", "closure", "silence"],
)
def test_trouble_in_one_series_leaves_the_others_alone(where, factor):
    rows = PAST.assign(y=PAST.y.mask(PAST.eval(f"shop == 3 and {where}"), factor * PAST.y))
    fit = AUTO.fit(rows[rows.k < 36]).update(rows[rows.k >= 36])
    found, clean = (ahead(each, NEXT[NEXT.shop != 3]) for each in (fit, FIT))
    assert (found["mean"] / clean["mean"] - 1).abs().mean() < 0.015
    close((found.upper - found.lower).mean() / (clean.upper - clean.lower).mean(), 1, 0.08)
    if factor == 100:
        assert off(ahead(fit, NEXT[NEXT.shop == 3])) < 0.08


def test_a_shift_in_level_is_followed_and_a_launch_is_picked_up():
    data = DATA.assign(truth=DATA.truth.mask((DATA.shop == 2) & (DATA.k >= 40), 3 * DATA.truth))
    data["y"] = (DATA.y * data.truth / DATA.truth).mask((data.shop == 5) & (data.k < 36), 0.0)
    found = ahead(AUTO.fit(data[data.k < 36]).update(data[data.k.between(36, 47)]), data[data.k >= 48])
    assert off(found[found.shop == 2]) < 0.12 and off(found[found.shop == 5]) < 0.25


def test_a_noisy_series_that_joins_learns_its_own_noise():
    data = shops(7, 100).assign(
        y=lambda rows: 50 + np.random.default_rng(0).normal(size=700) * np.where(rows.shop == 6, 8, 1)
    )
    data = data[(data.shop < 6) | (data.k >= 40)]
    fit = AUTO.fit(data[data.k < 40])
    for _, rows in data[data.k >= 40].groupby("k"):
        fit = fit.update(rows)
    sd = fit.forecast(1).to_frame().sd
    assert 5 < sd[6] < 12 and sd[:6].max() < 2


def test_a_new_series_takes_its_groups_season_and_an_unseen_one_its_groups_size():
    data = shops(24).assign(
        truth=lambda rows: (
            np.where(rows.region, 1000, 100) * (1 + (0.6 * rows.region - 0.3) * np.sin(np.pi * rows.k / 6))
        )
    )
    data["y"] = data.truth * np.exp(np.random.default_rng(0).normal(0, 0.05, len(data)))
    past = data[(data.k < 48) & (data.shop < 22) & ((data.shop < 20) | (data.k >= 44))]
    found = ahead(replace(AUTO, groups="region").fit(past), data[data.k >= 48])
    assert off(found[found.shop.isin([20, 21])]) < 0.08 and off(found[found.shop >= 22]) < 0.04


def test_groups_with_passing_shocks_do_not_grow_and_their_totals_allow_for_the_shocks():
    rng, data = np.random.default_rng(0), shops(80, 100).assign(region=lambda rows: rows.shop % 8)
    data["y"] = np.exp(6 + rng.normal(0, 0.4, (100, 8))[data.k, data.region] + rng.normal(0, 0.3, len(data)))
    forecast = replace(AUTO, groups="region").fit(data[data.k < 80], seed=0).forecast(20)
    totals = forecast.aggregate("region").score(data, 0.8)
    close(totals["mean"].mean() / totals.actual.mean(), 1, 0.06)
    assert 0.7 < totals.covered.mean() < 0.9
    close(forecast.aggregate().to_frame()["mean"], forecast.to_frame().groupby("month")["mean"].sum())


def test_a_closed_series_is_not_summed_without_a_word():
    forecast = AUTO.fit(PAST[(PAST.shop != 3) | (PAST.k < 12)]).forecast(1)
    with pytest.warns(dhm.DataWarning, match="1 dormant series, such as shop 3"):
        forecast.aggregate()
    forecast.aggregate(weights={shop: 1.0 * (shop != 3) for shop in range(8)})


def test_each_series_has_its_own_effect_in_any_units_and_categories_have_theirs():
    rng = np.random.default_rng(1)
    data = DATA.assign(price=rng.normal(size=len(DATA)), offer=rng.choice(["none", "shelf"], len(DATA)))
    lift = np.exp(-(0.1 + 0.03 * data.shop) * data.price + 0.4 * (data.offer == "shelf"))
    data, model = data.assign(y=data.y * lift, truth=data.truth * lift), replace(AUTO, covariates=["price", "offer"])
    found, kelvin = (
        ahead(model.fit(d[d.k < 48]), d[d.k >= 48]) for d in (data, data.assign(price=273 + 10 * data.price))
    )
    assert off(found) < 0.045
    close(found["mean"], kelvin["mean"], 1e-4)


def test_a_first_promotion_is_named_and_changes_only_the_width():
    fit = replace(AUTO, covariates="promo").fit(PAST.assign(promo=0))
    with pytest.warns(dhm.InferenceWarning, match="'promo' has not varied"):
        found = ahead(fit, NEXT.assign(promo=1))
    usual = ahead(fit, NEXT.assign(promo=0))
    close(found["median"], usual["median"], 1e-6)
    assert (found.upper > usual.upper).all() and off(found) < 0.3


def test_each_holiday_and_its_eve_have_their_effects():
    days = pd.date_range("2021-01-01", "2024-12-31")
    thanks = pd.to_datetime(["2021-11-25", "2022-11-24", "2023-11-23", "2024-11-28"])
    truth = 100 * np.where(days.isin(thanks), 0.3, np.where(days.isin(thanks - pd.Timedelta(days=1)), 1.5, 1))
    data = pd.DataFrame(
        {"day": days, "truth": truth, "y": truth * np.exp(np.random.default_rng(0).normal(0, 0.03, days.size))}
    )
    fit = auto("y", time="day", holidays="US").fit(data[days < "2024-11-05"])
    found = ahead(fit, data[(days >= "2024-11-05") & (days < "2024-12-01")])
    assert (found["mean"] / found.truth - 1).abs().max() < 0.12 and "Thanksgiving" in str(fit)


def test_a_panel_with_no_room_for_all_the_settings_keeps_the_useful_ones(monkeypatch):
    monkeypatch.setattr(plan, "ROOM", 1)
    fit = AUTO.fit(PAST)
    assert fit._forecaster.plan.settings.level.size == 16 and off(ahead(fit, NEXT)) < 0.035
