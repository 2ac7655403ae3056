import numpy as np
import pandas as pd
import pytest

import dhm

SHOPS, PAST = 60, 24


@pytest.fixture(scope="module")
def sales():
    """Seasonal counts whose means run from 2 to 2,000."""
    rng = np.random.default_rng(1)
    t, shop = np.indices((PAST + 4, SHOPS))
    promotion = rng.random(t.shape) < 0.2
    drift = rng.normal(0, 0.02, (len(t), 1)).cumsum(axis=0) + rng.normal(0, 0.03, t.shape).cumsum(axis=0)
    relative = np.exp(drift + 0.2 * np.cos(np.pi * t / 2) + rng.normal(0, 0.1, t.shape))
    y = rng.poisson(np.geomspace(2, 2000, SHOPS) * relative)
    columns = {"t": t, "shop": shop, "area": shop % 3, "y": y, "promotion": 1.0 * promotion}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def recipe(**options):
    return dhm.models.panel("y", **{"time": "t", "series": "shop", "groups": "area", "period": 4} | options)


@pytest.mark.parametrize("transform", [None, "sqrt", "log1p"])
def test_beats_seasonal_naive_and_covers_small_and_large_series(sales, transform):
    fit = recipe(transform=transform).fit(sales[sales.t < PAST], method="map")
    scores = fit.predict(sales[sales.t >= PAST]).score(sales, interval=0.8)
    naive = sales.y[sales.t.between(PAST - 4, PAST - 1)].to_numpy()
    assert scores.error.abs().mean() < np.abs(scores.actual - naive).mean()
    assert 0.72 < scores.covered.mean() < 0.9
    thirds = scores.groupby(scores.shop // 20)
    assert thirds.covered.mean().min() > 0.6
    assert thirds.sd.mean().iloc[0] < thirds.sd.mean().iloc[-1] / 10


@pytest.mark.parametrize("transform", [None, "sqrt"])
def test_copes_with_empty_short_and_new_series(sales, transform):
    data = sales.assign(y=sales.y.where(sales.shop != 0, 0))
    past = data[(data.t < PAST) & (data.shop != 50) & ((data.shop != 40) | (data.t >= PAST - 2))]
    fit = recipe(transform=transform).fit(past, method="map").update(data[data.t == PAST])
    found = fit.forecast(3).to_frame().groupby("shop")[["mean", "sd"]].mean()
    assert abs(found["mean"][0]) < 2
    assert (found.sd > 0).all()
    np.testing.assert_allclose(found["mean"][[40, 50]], data[data.t > PAST].groupby("shop").y.mean()[[40, 50]], 0.4)


def test_forecasts_follow_a_change_of_units(sales):
    first, second = (recipe().fit(sales.assign(y=sales.y * k), method="map").forecast(2) for k in (1, 1000))
    np.testing.assert_allclose(1000 * first.quantile(0.9), second.quantile(0.9), rtol=0.01)


def test_learns_a_covariates_effect(sales):
    data = sales.assign(y=(sales.y + 1) * np.exp(0.5 * sales.promotion))
    fit = recipe(transform="log", covariates="promotion").fit(data, method="map")
    rows = data[data.t == PAST]
    on, off = (fit.predict(rows.assign(promotion=value)).quantile(0.5) for value in (1.0, 0.0))
    np.testing.assert_allclose(np.log(on / off), 0.5, atol=0.05)


@pytest.mark.parametrize("transform", ["log", "log1p", dhm.transforms.BoxCox(0)])
def test_nothing_is_scaled_by_size_on_a_log_scale(transform):
    assert all(term.times is None for term in recipe(transform=transform).terms)


@pytest.mark.parametrize(("period", "harmonics"), [(None, set()), (4, {2}), (7, {3}), (12, {6}), (365.25, {6})])
def test_long_cycles_get_few_harmonics(period, harmonics):
    assert {term.harmonics for term in recipe(period=period).terms if isinstance(term, dhm.Seasonal)} == harmonics


def test_a_grouping_that_is_the_series_adds_nothing():
    assert recipe(groups=["area", "shop"]) == recipe()


@pytest.mark.parametrize("option", [{"period": "year"}, {"period": 1}, {"groups": [3]}, {"transform": "cube"}])
def test_bad_options_are_named(option):
    with pytest.raises(dhm.ModelError, match=next(iter(option))):
        recipe(**option)


def test_a_panel_of_small_counts_takes_a_family(sales):
    small = sales[sales.shop < 12]
    fit = recipe(family=dhm.families.NegativeBinomial()).fit(small[small.t < PAST], "map")
    scores = fit.predict(small[small.t >= PAST]).score(small)
    naive = small.y[small.t.between(PAST - 4, PAST - 1)].to_numpy()
    assert scores.error.abs().mean() < np.abs(scores.actual - naive).mean()
    assert (scores.lower >= 0).all() and (scores.upper % 1 == 0).all() and scores.covered.mean() > 0.8


def test_a_panel_takes_several_responses(sales):
    data = sales[sales.shop >= 48].assign(z=lambda rows: np.random.default_rng(0).binomial(rows.y, 0.5))
    model = dhm.models.panel(["y", "z"], time="t", series="shop", period=4, transform="log")
    means = model.fit(data, "map").forecast(1).to_frame().pivot(index="shop", columns="response", values="median")
    np.testing.assert_allclose(means.z, means.y / 2, 0.1)


def test_one_series_needs_no_label_and_freq_settles_the_period(sales):
    one = sales[sales.shop == 59].assign(t=lambda rows: 5 * rows.t)
    fit = recipe(series=None, groups=(), freq=5).fit(one[:PAST], "map")
    scores = fit.forecast(4).score(one)
    assert list(scores.t) == list(one.t[PAST:]) and (scores.error.abs() < 3 * scores.sd).all()
    with pytest.raises(dhm.ModelError, match="series is None"):
        recipe(series=None)


def test_a_total_by_a_column_that_the_model_lacks_comes_through_future(sales):
    fit = recipe(groups=(), period=None).fit(sales[sales.shop < 6], "map")
    with pytest.raises(dhm.DataError, match=r"no column 'area'.*future="):
        fit.forecast(1).aggregate("area")
    forecast = fit.forecast(1, future=sales[["shop", "area"]].drop_duplicates())
    each = forecast.to_frame()
    np.testing.assert_allclose(forecast.aggregate("area").to_frame()["mean"], each.groupby(each.shop % 3)["mean"].sum())
