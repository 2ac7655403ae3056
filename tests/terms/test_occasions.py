"""Holidays, events and leads, under written-out models and under `auto`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose as close

import dhm
from dhm.data.schema import Schema
from dhm.families import Gaussian
from dhm.models import auto, panel
from dhm.spec import ModelSpec
from tests.models.test_unseen import means, reloaded


def marked(column, times, name):
    model = dhm.Model("y", [dhm.Regression(column)], time="t")
    schema, records = Schema.of(ModelSpec.of(model), pd.DataFrame({"t": times, "y": 1.0}))
    (flags,) = (own for feature, own in schema.features(records).items() if feature.endswith(f": {name}"))
    return [str(time)[:13] for time in times[flags > 0]]


def test_moving_feasts_observed_days_and_windows_fall_where_they_should():
    days, weeks = pd.date_range("2021", "2023"), pd.date_range("2021", "2023", freq="W-MON")
    assert marked(dhm.holidays("DE"), days, "Easter Monday") == ["2021-04-05 00", "2022-04-18 00"]
    assert marked(dhm.holidays("US"), days, "Independence Day") == ["2021-07-04 00", "2021-07-05 00", "2022-07-04 00"]
    assert marked(dhm.holidays("US", window=(2, 1)), days, "Thanksgiving Day -2") == ["2021-11-23 00", "2022-11-22 00"]
    assert marked(dhm.holidays("DE-BY"), days, "Epiphany") == marked(dhm.holidays("DE", "BY"), days, "Epiphany") != []
    assert marked(dhm.holidays("US"), weeks, "Thanksgiving Day") == ["2021-11-22 00", "2022-11-21 00"]
    assert marked(dhm.holidays("US"), weeks + pd.Timedelta(days=6), "Thanksgiving Day")[0] == "2021-11-28 00"
    assert marked(dhm.holidays("US", window=(0, 1)), weeks, "Thanksgiving Day +1")[0] == "2021-11-29 00"
    assert marked(dhm.holidays("DE"), pd.date_range("2023", "2025", freq="ME"), "Good Friday") == [
        "2023-04-30 00",
        "2024-03-31 00",
    ]
    hours = marked(
        dhm.holidays("US"), pd.date_range("2022-07-01", periods=200, freq="h", tz="America/Chicago"), "Independence Day"
    )
    assert (len(hours), hours[0], hours[-1]) == (24, "2022-07-04 00", "2022-07-04 23")


DAYS = pd.MultiIndex.from_product([range(4), pd.date_range("2023-01-01", "2023-12-31")], names=["shop", "t"]).to_frame(
    index=False
)
FAIRS = pd.DataFrame(
    {
        "name": ["fair", "race", "fair", "race", "fair", "gala"],
        "ds": pd.to_datetime(["2023-03-08", "2023-04-13", "2023-06-14", "2023-08-17", "2023-12-12", "2023-12-21"]),
    }
)
LIFT = DAYS.t.map(dict(zip(FAIRS.ds, [2.0, 1.5, 2.0, 1.5, 2.0, 1.7], strict=True))).fillna(1.0)
DAYS["truth"] = 100 * (1 + DAYS.shop) * LIFT * np.where(DAYS.t.isin(FAIRS.ds + pd.Timedelta(days=1)), 0.8, 1)
DAYS["y"] = DAYS.truth * np.exp(np.random.default_rng(0).normal(0, 0.02, len(DAYS)))


@pytest.mark.parametrize("recipe", [lambda **own: panel(**own, transform="log"), auto], ids=["panel", "auto"])
def test_each_named_day_has_its_effect_and_one_never_seen_borrows_the_common_one(recipe, tmp_path):
    model = recipe(response="y", time="t", series="shop", holidays=dhm.events(FAIRS, window=(0, 1)))
    fit = reloaded(model.fit(DAYS[DAYS.t < "2023-12"], *["map"] * (recipe is not auto)), tmp_path, True)
    assert fit.model == model
    forecast, later = fit.forecast(31), DAYS[DAYS.t >= "2023-12"]
    off = pd.Series(means(forecast) / later.truth.to_numpy() - 1, later.t).abs().sort_index()
    assert off[:"2023-12-20"].max() < 0.06 and off.max() < 0.2
    parts = forecast.components().query("shop == 0").pivot(index="t", columns="component", values="contribution")
    close(parts.sum(axis=1), means(forecast)[:31])
    close(parts.fair["2023-12-11":"2023-12-14"], [0, 100, -20, 0], atol=0.06 * 200)
    found = fit.effects("events").set_index("effect")["mean"][["fair", "race", "fair +1"]]
    close(found + 1 if recipe is auto else np.exp(found), [2, 1.5, 0.8], rtol=0.04)


def test_bad_calendars_are_refused_by_name():
    cases = {
        "holidays is 'XX'": lambda: dhm.holidays("XX"),
        "window is": lambda: dhm.holidays("US", window=(0, 1, 2)),
        "one column of dates": lambda: dhm.events(FAIRS.assign(shop=1)),
        "needs dates": lambda: panel("y", time="t", series="shop", holidays="US").fit(
            DAYS.assign(t=DAYS.t.dt.day_of_year)
        ),
        "two different calendars": lambda: panel("y", time="t", series="shop", holidays=["US", dhm.holidays("US")]),
        "is of the response": lambda: dhm.Model("y", [dhm.Regression(dhm.lead("y"))], time="t"),
    }
    for message, ask in cases.items():
        with pytest.raises(dhm.ModelError, match=message):
            ask()


OFFERS = pd.DataFrame(
    {
        "t": range(90),
        "offer": 1.0 * (np.random.default_rng(0).random(90) < 0.3),
        "price": np.random.default_rng(1).random(90),
    }
)
OFFERS["soon"] = OFFERS.offer.shift(-2, fill_value=0)
OFFERS["y"] = 50 + 20 * OFFERS.offer - 10 * OFFERS.soon + np.random.default_rng(2).normal(0, 0.5, 90).cumsum()


def test_a_lead_equals_the_shifted_column_through_updates_and_forecasts(tmp_path):
    def model(column):
        terms = [
            dhm.Level(sd=0.5, initial=dhm.priors.Normal(0, 99)),
            dhm.Regression("offer", "price", column, initial=dhm.priors.Normal(0, 50)),
        ]
        return dhm.Model("y", terms, time="t", family=Gaussian(sd=0.3))

    fit, plain = model(dhm.lead("offer", 2)).fit(OFFERS[:77]), model("soon").fit(OFFERS[:80])
    for t in (77, 78, 79):
        fit = reloaded(fit.update(OFFERS[t : t + 1]), tmp_path, False)
    future, expected = OFFERS[80:87].assign(price=OFFERS.price[:85]), plain.forecast(5, OFFERS).to_frame()
    close(fit.forecast(5, future).to_frame(), expected)
    with pytest.warns(dhm.DataWarning, match=r"last 2 rows have no lead\('offer', 2\)"):
        close(fit.predict(OFFERS[80:87]).to_frame(), expected)
    with pytest.raises(dhm.DataError, match="future has no 'offer' for t 86"):
        fit.forecast(5, OFFERS[80:86])
    with pytest.raises(dhm.ModelError, match="slim=True cannot save this fit: lead"):
        fit.save(tmp_path / "slim.dhm", slim=True)


def test_auto_takes_leads_and_lags_of_covariates():
    fit = auto("y", time="t", periods=(), covariates=["offer", dhm.lead("offer", 2), dhm.lag("price")]).fit(OFFERS[:79])
    close(means(fit.update(OFFERS[79:80]).forecast(5, OFFERS)), OFFERS.y[80:85], rtol=0.08)
    assert fit.update(OFFERS[79:84].assign(y=500.0)).monitor().t.min() == 79


def test_a_backtest_takes_its_leads_from_after_the_horizon():
    def errors(column):
        terms = [
            dhm.Level(sd=0.5, initial=dhm.priors.Normal(0, 99)),
            dhm.Regression(column, initial=dhm.priors.Normal(0, 50)),
        ]
        return dhm.backtest(
            dhm.Model("y", terms, time="t", family=Gaussian(sd=3)), OFFERS, horizon=3, origins=[60, 86]
        ).error

    close(errors(dhm.lead("offer", 2)), errors("soon")[:4])


def test_a_shop_that_closes_on_the_day_and_not_in_lieu_is_forecast_so():
    days = pd.date_range("2021-01-01", "2023-12-26")
    data = pd.DataFrame(
        {"t": days, "y": np.random.default_rng(0).normal(100, 3, days.size) * ((days.month != 12) | (days.day != 25))}
    )
    found = auto("y", time="t", holidays="US").fit(data[:-3]).forecast(3).quantile(0.5)
    close(found, [100, 0, 100], atol=15)


def test_months_leave_fixed_holidays_to_the_season_and_a_history_with_none_says_so():
    months = pd.DataFrame({"t": pd.date_range("2019", periods=60, freq="MS"), "y": 10.0 + np.arange(60) % 12})
    named = set(auto("y", time="t", holidays="DE").fit(months).effects("holidays").effect)
    assert len(named) == 4 and {"Good Friday", "Ascension Day"} < named
    fit = panel("y", time="t", series="shop", holidays="US").fit(
        DAYS[DAYS.t.between("2023-07-10", "2023-08-31")], "map"
    )
    fit.forecast(2)
    with pytest.warns(dhm.InferenceWarning, match="the data hold none of its days"):
        fit.forecast(7)
