"""Components, effects and scenarios of `auto`, against the truth of simulated panels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose as close

import dhm
from tests.models.test_unseen import means

AUTO = dhm.models.auto("y", time="t", series="shop", groups="brand", covariates=["price", "promo"], periods=12)
WRITTEN = dhm.Model(
    "y",
    [
        dhm.Level(),
        dhm.Seasonal(12, 1, sd=0),
        dhm.Noise(by="brand"),
        dhm.Level(by="shop"),
        dhm.Regression("price", "promo"),
        dhm.Regression("price", "promo", by="shop"),
    ],
    time="t",
    series="shop",
    transform="log",
)


def simulated(seed, shock=0.05, shops=24, periods=100):
    """Each brand has its own shocks, and promotes in all its shops at once."""
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([range(shops), range(periods + 6)], names=["shop", "t"]).to_frame(index=False)
    data = data.assign(brand=data.shop % 6, price=rng.uniform(1, 2, len(data)), season=0.2 * np.sin(data.t * np.pi / 6))
    data["promo"] = 1.0 * (rng.random((6, periods + 6)) < 0.2)[data.brand, data.t]
    data["slope"], data["lift"] = rng.normal(-0.5, 0.1, shops)[data.shop], rng.normal(0.4, 0.1, shops)[data.shop]
    walk = (rng.normal(5, 1, (shops, 1)) + rng.normal(0, 0.02, (shops, periods + 6)).cumsum(axis=1)).ravel()
    noise = rng.normal(0, 0.1, len(data)) + rng.normal(0, shock, (6, periods + 6))[data.brand, data.t]
    data["y"] = np.exp(walk + data.season + data.slope * data.price + data.lift * data.promo + noise)
    return data[data.t < periods], data[data.t >= periods]


PAST, PLAN = simulated(0)
FIT = AUTO.fit(PAST, seed=1)


def test_components_add_up_and_are_the_true_ones():
    forecast = FIT.forecast(6, PLAN)
    parts = forecast.components().pivot(index=["shop", "t"], columns="component", values="contribution")
    close(parts.sum(axis=1), means(forecast))
    price = PLAN.slope * (PLAN.price - PLAN.shop.map(PAST.groupby("shop").price.mean()))
    truth = pd.DataFrame({"season 12": PLAN.season, "price": price, "promo": PLAN.lift * PLAN.promo})
    found = parts[list(truth)].mul(np.log(parts.sum(axis=1) / parts.level) / (parts.sum(axis=1) - parts.level), axis=0)
    assert (abs(found.to_numpy() - truth.to_numpy()).mean(axis=0) < 0.025).all()


def test_a_past_row_is_forecast_and_explained_from_the_period_before():
    rows = PAST[PAST.t.isin([0, 97, 99]) & (PAST.shop < 3)]
    forecast = FIT.predict(pd.concat([PLAN[:1], rows]))
    close(means(forecast)[0], means(FIT.predict(PLAN[:1])))
    close(means(forecast)[1:], rows.y, rtol=0.4)
    close(forecast.components().groupby(["shop", "t"], sort=False).contribution.sum(), means(forecast))
    changed = FIT.update(rows[rows.t == 99].assign(y=lambda own: 3 * own.y), late="replace")
    close(means(changed.predict(rows)), means(forecast)[1:], rtol=1e-3)


def test_a_price_with_two_values_has_the_effect_of_the_step_between_them():
    cheap = PAST.promo.to_numpy()
    rows = PAST.assign(y=PAST.y * np.exp(-PAST.slope * PAST.price), price=4 - 0.8 * cheap)
    found = (
        dhm.models.auto("y", time="t", series="shop", covariates="price", periods=12)
        .fit(rows)
        .effects("price", per=-0.8)
    )
    close(found["mean"], [np.expm1(PAST.lift.mean())], rtol=0.06)
    assert found.sd[0] < 0.03


def test_signed_data_have_effects_in_their_own_units():
    fit = AUTO.fit(PAST.assign(y=lambda rows: 100 * (np.log(rows.y) - 5)))
    close(fit.effects("promo")["mean"], [100 * PAST.lift.mean()], rtol=0.05)
    close(
        means(fit.scenario(PLAN.assign(promo=1.0), baseline=PLAN.assign(promo=0.0))).mean(),
        100 * PAST.lift.mean(),
        rtol=0.05,
    )


def test_a_new_series_takes_the_panels_effect_and_an_ensemble_refuses_by_name():
    new = PLAN[:1].assign(shop=99, promo=0.0)
    close(means(FIT.predict(new.assign(promo=1.0))) / means(FIT.predict(new)), np.exp(PAST.lift.mean()), rtol=0.05)
    fit = dhm.Ensemble({"auto": AUTO}, horizon=2).fit(PAST[PAST.t < 12])
    rows = PAST[PAST.t == 12]
    for name, ask in {
        "effects": lambda: fit.effects("price"),
        "forecast of a period already seen": lambda: fit.predict(PAST[:1]),
        "scenario": lambda: fit.scenario(rows, rows),
        "components": lambda: fit.predict(rows).components(),
    }.items():
        with pytest.raises(dhm.ModelError, match=f"An Ensemble has no {name}"):
            ask()


def coverage(model, seed, shock):
    past, plan = simulated(seed, shock)
    fit, relative = (
        model.fit(past, "auto" if model is AUTO else "map", seed=1),
        np.expm1 if model is AUTO else np.positive,
    )
    found = {}
    for column, truth in (("price", past.slope), ("promo", past.lift)):
        for by in ("shop", "brand") if model is AUTO else ("shop",):
            own = fit.effects(column, by)
            found[column, by] = relative(truth.groupby(past[by]).mean()).between(own.lower, own.upper).mean()
    usual = plan.assign(y=plan.y * np.exp(-plan.lift * plan.promo), promo=0.0)
    scenario, uplift = fit.scenario(usual.assign(promo=1.0), baseline=usual), usual.y * np.expm1(usual.lift)
    found["uplift", "row"] = scenario.score(uplift.to_numpy()).covered.mean()
    found["uplift", "brand"] = (
        scenario.aggregate("brand", periods=6).score(uplift.groupby(plan.brand).sum().to_numpy()).covered.mean()
    )
    return found


@pytest.mark.calibration
@pytest.mark.parametrize("shock", [0.0, 0.1])
@pytest.mark.parametrize("model", [AUTO, WRITTEN], ids=["auto", "written"])
def test_intervals_for_effects_and_uplifts_cover_as_they_say(model, shock):
    found = pd.DataFrame([coverage(model, seed, shock) for seed in range(30)]).mean()
    assert found.between(0.85, 0.95).all(), found


@pytest.mark.parametrize("factor", [0.05, 1000])
def test_a_false_start_leaves_no_trace(factor):
    fit = AUTO.fit(PAST.assign(y=PAST.y.mask((PAST.t == 0) & (PAST.shop == 0), factor * PAST.y)))
    close(*(own.predict(PLAN[:6]).quantile([0.05, 0.95]) for own in (fit, FIT)), rtol=0.05)


def test_effects_on_sparse_counts_say_that_they_are_understated():
    fit = AUTO.fit(PAST.assign(y=np.random.default_rng(0).poisson(0.3, len(PAST))))
    with pytest.warns(dhm.InferenceWarning, match="often zero"):
        fit.effects("promo")
