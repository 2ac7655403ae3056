"""What the data cannot tell: forecasts stay plausible, say so, and do not depend on a covariate's origin or units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose as close

import dhm
from dhm.design.experience import Experience
from dhm.families import Gaussian, NegativeBinomial, Poisson
from dhm.models import panel


def shops(periods, count=6, seed=0):
    data = pd.MultiIndex.from_product([range(count), range(periods)], names=["shop", "t"]).to_frame(index=False)
    data["truth"] = np.geomspace(50, 500, count)[data.shop] * (1 + 0.25 * np.sin(2 * np.pi * data.t / 12))
    return data.assign(y=data.truth * np.exp(np.random.default_rng(seed).normal(0, 0.05, len(data))))


def means(forecast):
    return forecast.to_frame()["mean"].to_numpy()


def reloaded(fit, tmp_path, slim):
    fit.save(tmp_path / "fit.dhm", slim=slim)
    return dhm.load(tmp_path / "fit.dhm")


@pytest.mark.parametrize("options", [{"transform": "log"}, {"transform": "sqrt"}, {}, {"family": Poisson()}])
def test_a_season_seen_in_part_is_tame_and_says_so(options, tmp_path):
    data = shops(20).round()
    fit = panel("y", time="t", series="shop", period=12, **options).fit(data[data.t < 8], "map")
    for own in (fit, reloaded(fit, tmp_path, True)):
        with pytest.warns(dhm.InferenceWarning, match="seasonal rests on its prior alone in 24 of the rows.*t 8"):
            assert abs(np.log(means(own.forecast(12)) / data.truth[data.t >= 8])).max() < np.log(2)
    own.update(data[data.t.between(8, 11)]).forecast(12)


def test_a_smooth_season_needs_no_value_at_every_phase_but_a_fourier_term_is_judged_alike():
    data = shops(9)

    def forecast(term):
        return (
            dhm.Model("y", [dhm.Level(), term, dhm.Intercept(by="shop")], time="t", series="shop")
            .fit(data, "map")
            .forecast(3)
        )

    forecast(dhm.Seasonal(12, 1, sd=0))
    with pytest.warns(dhm.InferenceWarning, match="regression rests on its prior alone.*cycle of 12"):
        forecast(dhm.Regression(dhm.fourier(12)))


@pytest.mark.parametrize("slim", [False, True])
def test_a_first_promotion_is_one_plausible_effect_in_any_units_and_is_then_learned(slim, tmp_path):
    data, found = shops(40), []
    model = panel("y", time="t", series="shop", period=12, covariates="promo", transform="log")
    for usual, new in ((0, 1), (0, 5000), (273, 400)):
        rows = data.assign(promo=np.where(data.t >= 36, new, usual), y=data.y * np.where(data.t >= 36, 1.5, 1))
        fit = reloaded(model.fit(rows[rows.t < 36], "map"), tmp_path, slim)
        with pytest.warns(
            dhm.InferenceWarning, match="regression rests on its prior alone for 'promo', which has never"
        ):
            found.append(fit.forecast(1, rows).to_frame()[["mean", "sd"]].to_numpy())
        later = fit.update(rows[rows.t.between(36, 38)]).forecast(1, rows)
        close(means(later) / data.truth[data.t == 39], np.full(6, 1.5), 0.1)
    close(found[0][:, 0] / data.truth[data.t == 36], np.ones(6), 0.1)
    for other in found[1:]:
        close(other / found[0], np.ones((6, 2)), 0.01)


def test_covariates_that_always_moved_together_are_doubted_only_when_they_part():
    data = shops(30).assign(a=lambda rows: rows.t % 5 == 0, b=lambda rows: 3.0 * rows.a)
    fit = panel("y", time="t", series="shop", period=12, covariates=["a", "b"], transform="log").fit(data, "map")
    usual = means(fit.forecast(1, pd.DataFrame({"t": [30], "a": True, "b": 3.0})))
    with pytest.warns(dhm.InferenceWarning, match="hardly varied apart from the other covariates"):
        close(means(fit.forecast(1, pd.DataFrame({"t": [30], "a": True, "b": 0.0}))) / usual, np.ones(6), 0.1)


def test_rounding_is_not_variation_and_a_known_effect_is_not_doubted():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"t": range(60), "rate": rng.choice([0.3, float(np.float32(0.3))], 60), "y": rng.normal(100, 3, 60)}
    )
    rows = pd.DataFrame({"t": [60], "rate": [0.31]})
    fit = dhm.Model("y", [dhm.Level(), dhm.Regression("rate")], time="t").fit(data, "map")
    fit.predict(rows.assign(rate=0.3))
    with pytest.warns(dhm.InferenceWarning, match="'rate'"):
        close(means(fit.predict(rows)), [100], 0.02)
    known = dhm.Regression("rate", initial=dhm.priors.Normal(100, 0))
    fit = dhm.Model("y", [dhm.Level(), known], time="t").fit(data, "map")
    close(means(fit.predict(rows)) - means(fit.predict(rows.assign(rate=0.3))), [1.0])


SLOPES = {
    "one term": [dhm.Regression("x", intercept=True, by="shop")],
    "two terms": [dhm.Level(by="shop"), dhm.Regression("x", by="shop")],
    "correlated": [dhm.Regression("x", intercept=True, by="shop", spread="full")],
}


@pytest.mark.parametrize("name", SLOPES)
def test_groups_slopes_do_not_depend_on_the_origin_or_the_units(name, tmp_path):
    rng, data = np.random.default_rng(0), shops(40, 5)
    data["x"] = rng.normal(15, 4, len(data))
    data["y"] = 100 + 3 * (data.shop % 2) + (0.4 + 0.8 * data.shop) * (data.x - 15) + rng.normal(0, 2, len(data))
    model = dhm.Model("y", [dhm.Level(), dhm.Regression("x"), *SLOPES[name]], time="t", series="shop")
    found = []
    for zero, unit in ((0, 1), (273.15, 1), (-5, 1000)):
        fit = reloaded(model.fit(data.assign(x=(data.x + zero) * unit), "map"), tmp_path, False)
        found.append(means(fit.forecast(1, pd.DataFrame({"t": [40], "x": (25 + zero) * unit}))))
    close(found[0], [104, 115, 120, 131, 136], atol=3)  # their standard errors are about 1
    close(found[1:], [found[0]] * 2, 1e-3)


def test_a_slope_that_pivots_far_from_the_data_says_so():
    data = shops(20).assign(kelvin=lambda rows: 288 + np.sin(rows.t))
    with pytest.warns(dhm.InferenceWarning, match="varies about the point where 'kelvin' is 0"):
        dhm.Model("y", [dhm.Level(), dhm.Regression("kelvin", by="shop")], time="t", series="shop").fit(data, "map")


def test_a_strong_shared_slope_puts_no_floor_under_correlated_spreads():
    rng, data = np.random.default_rng(0), shops(10, 30).assign(x=lambda rows: rows.t - 4.5)
    a, b = rng.normal(0, 20, 30), rng.normal(0, 0.1, 30)
    data["y"] = a[data.shop] + (10 + b[data.shop]) * data.x + rng.normal(0, 0.3, len(data))
    terms = [dhm.Regression("x", intercept=True), dhm.Regression("x", intercept=True, by="shop", spread="full")]
    found = dhm.Model("y", terms, time="t", series="shop").fit(data, "map").summary()["mean"]
    close(found["regression[shop].spread[x]"] / b.std(), 1, 0.2)
    close(found["regression[shop].spread[intercept]"] / a.std(), 1, 0.2)


def test_the_recipe_has_passing_shocks_for_groups():
    rng, data = np.random.default_rng(1), shops(60, 24).assign(brand=lambda rows: rows.shop % 6)
    data["y"] = np.exp(6 + rng.normal(0, 0.4, (60, 6))[data.t, data.brand] + rng.normal(0, 0.3, len(data)))
    fit = panel("y", time="t", series="shop", groups="brand", transform="log").fit(data, "map")
    close(means(fit.forecast(8))[7::8].mean() / data.y.mean(), 1, 0.15)


def test_the_recipes_counts_come_back_and_a_new_series_is_like_the_rest():
    rng, data, x = np.random.default_rng(1), shops(40, 60), [np.random.default_rng(2).normal(0, 1, 60)]
    for _ in range(39):
        x.append(0.9 * x[-1] + rng.normal(0, np.sqrt(1 - 0.9**2), 60))
    data["y"] = rng.poisson(rng.gamma(1, np.exp(np.array(x)[data.t, data.shop] - 1)))
    fit = panel("y", time="t", series="shop", family=NegativeBinomial()).fit(data, "map")
    close(means(fit.forecast(24))[23::24].mean() / data.y.mean(), 1, 0.3)
    close(means(fit.predict(pd.DataFrame({"t": [40], "shop": -1}))) / data.y.mean(), [1], 0.3)


def test_the_recipe_takes_several_periods_and_derived_columns():
    data = shops(90, 3).assign(y=lambda rows: rows.y * (1 + 0.3 * (rows.t % 5 == 0)))
    truth = (data.truth * (1 + 0.3 * (data.t % 5 == 0)))[data.t >= 80]
    for options in ({"period": [5, 12]}, {"period": 5, "covariates": dhm.fourier(12, 2)}):
        fit = panel("y", time="t", series="shop", transform="log", **options).fit(data[data.t < 80], "map")
        close(means(fit.forecast(10)) / truth, np.ones(30), 0.06)


def test_a_baseline_is_what_the_other_categories_are_measured_against(tmp_path):
    data = pd.DataFrame({"t": range(30), "day": ["fair", "none", "storm"] * 10, "y": [15.0, 10.0, 3.0] * 10})

    def fitted(baseline):
        terms = [dhm.Intercept(), dhm.Regression("day", baseline=baseline)]
        return dhm.Model("y", terms, time="t", family=Gaussian(sd=0.01)).fit(data)

    found = reloaded(fitted({"day": "none"}), tmp_path, False).summary()["mean"]
    close(found[["regression.day[fair]", "regression.day[storm]"]], [5, -7], 1e-4)
    with pytest.raises(dhm.DataError, match="no category 'None' to be its baseline. Did you mean 'none'"):
        fitted({"day": "None"})
    with pytest.raises(dhm.ModelError, match="baseline for 'week', which is not one of its columns"):
        fitted({"week": 1})


ADS = pd.DataFrame({"t": range(30), "ads": np.random.default_rng(0).uniform(0, 10, 30)})
LAGGED = dhm.Model("y", [dhm.Intercept(), dhm.Regression(dhm.lag("ads", 2))], time="t", family=Gaussian(sd=1e-3))


def test_a_lagged_covariate_is_needed_only_as_far_as_it_is_used():
    fit = LAGGED.fit(ADS.assign(y=20 + 3 * ADS.ads.shift(2)))
    expected = 20 + 3 * np.append(ADS.ads[-2:], 4)
    close(means(fit.forecast(2)), expected[:2], 1e-6)
    close(means(fit.forecast(3, pd.DataFrame({"t": [30], "ads": 4.0}))), expected, 1e-6)
    with pytest.raises(dhm.DataError, match="'ads' changes over time"):
        fit.forecast(3)
    with pytest.raises(dhm.DataError, match="missing for t 32. Give 'ads' for 30"):
        fit.predict(pd.DataFrame({"t": [30, 32]})).to_frame()


def test_two_plans_cannot_feed_one_lag():
    fit = LAGGED.fit(ADS.assign(y=20 + 3 * ADS.ads.shift(2)))
    plans = pd.DataFrame({"t": [30, 31, 32] * 2, "ads": [1.0] * 3 + [2.0] * 3})
    with pytest.raises(dhm.DataError, match="rows that differ for t 30.*Predict each plan on its own"):
        fit.predict(plans)
    assert len(fit.predict(plans[plans.t < 32])) == 4


def test_a_misspelt_column_of_the_future_is_not_ignored_in_silence():
    data = shops(12).assign(price=lambda rows: rows.shop + 1.0)
    fit = dhm.Model("y", [dhm.Level(), dhm.Regression("price")], time="t", series="shop").fit(data, "map")
    with pytest.warns(dhm.DataWarning, match="'Price ', which is ignored, and not the model's 'price'"):
        fit.forecast(1, pd.DataFrame({"t": [12], "Price ": 2.0}))
    fit.forecast(1, pd.DataFrame({"t": [12], "manager": "x"}))


@pytest.mark.parametrize(
    ("zone", "start", "freq"),
    [
        ("Europe/Berlin", "2023-10-08", "h"),
        ("America/New_York", "2023-02-19", "h"),
        ("Europe/London", "2023-10-08", "30min"),
    ],
)
@pytest.mark.parametrize("kind", ["seasonal", "fourier", "auto"])
def test_a_daily_cycle_follows_the_local_clock(zone, start, freq, kind, tmp_path):
    day = int(pd.Timedelta("1D") / pd.Timedelta(pd.tseries.frequencies.to_offset(freq)))
    times = pd.date_range(start, periods=25 * day, freq=freq, tz=zone)
    data = pd.DataFrame({"t": times, "truth": 20 + 10 * np.sin(2 * np.pi * (times.hour + times.minute / 60) / 24)})
    data["y"] = data.truth + np.random.default_rng(0).normal(0, 0.1, len(data))
    term = dhm.Seasonal(day, 2, sd=0) if kind == "seasonal" else dhm.Regression(dhm.fourier(day, 2))
    model = dhm.Model("y", [dhm.Intercept(), term], time="t", family=Gaussian(sd=0.1))
    fit = (dhm.models.auto("y", time="t", periods=day) if kind == "auto" else model).fit(data[: 20 * day])
    close(means(fit.forecast(5 * day)), data.truth[20 * day :], 0.02)
    stepped = reloaded(fit, tmp_path, True)
    for i in range(20 * day, 23 * day, day // 2 - 1):
        stepped = stepped.update(data[i : min(i + day // 2 - 1, 23 * day)])
    close(means(reloaded(stepped, tmp_path, True).forecast(2 * day)), data.truth[23 * day :], 0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dhm.Seasonal(1e9, 10**8), "100,000,000 harmonics"),
        (lambda: dhm.Seasonal(100_000), "period of 100,000"),
        (lambda: dhm.fourier(1e9, 10**8), "harmonics"),
        (lambda: dhm.AR(10**6), "order of ar is 1,000,000"),
        (
            lambda: dhm.Model("y", [dhm.Seasonal(2000)], time="t").fit(shops(100, 1)),
            r"Seasonal\(2000\) has 1,999 states",
        ),
        (lambda: dhm.Model("y", [dhm.Level()], time="t").fit(shops(9, 1), draws=10**9), "draws=1,000,000,000"),
    ],
)
def test_an_oversize_model_is_refused_by_its_cause(make, message):
    with pytest.raises(dhm.ModelError, match=message):
        make()


@pytest.mark.parametrize(
    "term",
    [
        dhm.Regression(dhm.lag("promo")),
        dhm.Regression("promo", dhm.lead("promo")),
        dhm.Level(times="promo", name="lift"),
    ],
    ids=["lag", "lead", "times"],
)
def test_a_first_promotion_is_tame_however_it_enters(term):
    data = shops(40).assign(promo=lambda rows: 1.0 * (rows.t > 37))
    terms = [dhm.Level(), dhm.Seasonal(12, 1, sd=0), dhm.Intercept(by="shop"), term]
    fit = dhm.Model("y", terms, time="t", series="shop", transform="log").fit(data[data.t < 36], "map")
    with pytest.warns(dhm.InferenceWarning, match="rests on its prior alone for '.*promo"):
        close(
            means(fit.forecast(4, pd.DataFrame({"t": range(36, 41), "promo": [0, 0, 1, 1, 1]}))),
            data.truth[data.t >= 36],
            0.15,
        )


@pytest.mark.parametrize(
    "recipe", [lambda **own: panel(**own, period=12, transform="log"), dhm.models.auto], ids=["panel", "auto"]
)
def test_a_covariate_far_beyond_its_history_is_tame_and_says_so(recipe):
    data = shops(37).assign(rate=lambda rows: np.where(rows.t == 36, 0.35, 0.3 + 1e-4 * (rows.t % 5 == 0)))
    fit = recipe(response="y", time="t", series="shop", covariates="rate").fit(
        data[data.t < 36], *["map"] * (recipe is not dhm.models.auto)
    )
    with pytest.warns(dhm.InferenceWarning, match="'rate'"):
        close(fit.forecast(1, data).quantile(0.5), data.truth[data.t == 36], 0.3)


@pytest.mark.parametrize(
    "model",
    [panel("y", time="t", series="shop", period=7), dhm.models.auto("y", time="t", series="shop", periods=7)],
    ids=["panel", "auto"],
)
def test_a_day_that_only_one_series_skips_is_not_forecast_without_a_word(model):
    data = shops(56).query("shop != 2 or t % 7 < 5")
    fit = model.fit(data, "map" if isinstance(model, dhm.Model) else "auto")
    fit.forecast(5)
    with pytest.warns(dhm.InferenceWarning, match="2 of the rows, such as shop 2, t 61, .* never had a value"):
        fit.forecast(7)


@pytest.mark.parametrize("constant", range(8))
def test_a_constant_covariate_is_doubted_only_where_it_differs(constant):
    X = np.random.default_rng(0).normal(size=(50, 8))
    X[:, constant] = 0.25
    centred = X - X.mean(axis=0)
    experience = Experience(50, X.mean(axis=0), centred.T @ centred, ())
    X[0, constant], expected = 1.25, np.zeros_like(X)
    expected[0, constant] = 1.0
    np.testing.assert_array_equal(experience.beyond(X), expected)
