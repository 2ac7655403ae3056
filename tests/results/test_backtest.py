"""Rolling origins, against the same steps taken by hand."""

import numpy as np
import pandas as pd
import pytest
import scoringrules

import dhm
from tests.frames import TERMS, close, known_model, panel, same_tables

DATA = panel(np.random.default_rng(0), range(14), "abc").sort_values(["store", "product", "t"])
KNOWN = known_model([TERMS["seasonal"](None), TERMS["level"]("region"), TERMS["static"]("store")])
LEARNED = dhm.Model("y", [dhm.Level(), dhm.Level(by="store", times=dhm.size())], time="t", series=["store", "product"])


@pytest.mark.parametrize("refit", [False, True])
def test_a_backtest_is_fit_update_and_score(refit):
    found = dhm.backtest(
        LEARNED, DATA, horizon=2, origins=2, step=3, levels=["region", None], refit=refit, method="map"
    )
    assert found.origin.unique().tolist() == [8, 11] and (found.horizon == found.t - found.origin).all()
    first = LEARNED.fit(DATA[DATA.t <= 8], method="map")
    second = LEARNED.fit(DATA[DATA.t <= 11], method="map") if refit else first.update(DATA[DATA.t.between(9, 11)])
    for origin, fit in ((8, first), (11, second)):
        forecast = fit.forecast(2, DATA)
        for level, part in (
            ("series", forecast),
            ("region", forecast.aggregate("region")),
            ("total", forecast.aggregate()),
        ):
            expected, rows = part.score(DATA), found[(found.origin == origin) & (found.level == level)]
            same_tables(pd.DataFrame(rows[expected.columns]).reset_index(drop=True), expected)


@pytest.mark.parametrize("level", ["series", "total"])
def test_the_baseline_and_scaled_errors_by_hand(level):
    found = dhm.backtest(KNOWN, DATA, horizon=5, origins=[8], levels=[None])
    rows, y = found[found.level == level], DATA.y.to_numpy().reshape(6, 14)
    y = y if level == "series" else y.sum(axis=0, keepdims=True)
    changes, actual, naive = y[:, 4:9] - y[:, :5], y[:, 9:], y[:, [5, 6, 7, 8, 5]]
    absolute, squared = ((abs(changes) ** power).mean(axis=1, keepdims=True) for power in (1, 2))
    close(rows.naive_crps, scoringrules.crps_normal(actual, naive, np.sqrt(squared * [1, 1, 1, 1, 2])).ravel(), 1e-6)
    for prefix, mean in (("", rows["mean"].to_numpy().reshape(-1, 5)), ("naive_", naive)):
        close(rows[f"{prefix}mase"], (abs(actual - mean) / absolute).ravel())
        roots = np.sqrt(((actual - mean) ** 2 / squared).mean(axis=1))
        close(found.summary("level").loc[level, f"{prefix}rmsse"], roots.mean())
        close(found.summary().loc[level, f"{prefix}rmsse"], (abs(actual - mean) / squared**0.5).mean(axis=0))


@pytest.mark.parametrize("refit", [False, True])
def test_nothing_after_an_origin_reaches_its_forecast(refit):
    changed = DATA.assign(y=DATA.y.where(DATA.t <= 9, 1e3 * DATA.y * (DATA.store == "a")))
    changed = pd.concat([changed, DATA[(DATA.t > 9) & (DATA.store == "a")].assign(store="Z")])
    usual, other = (
        dhm.backtest(LEARNED, data, horizon=2, origins=[7, 9, 11], levels=[None], refit=refit, method="map")
        for data in (DATA, changed)
    )
    columns = ["t", "store", "mean", "sd", "naive_mean"]
    same_tables(usual.loc[usual.origin <= 9, columns], other.loc[other.origin <= 9, columns])


def test_ragged_series_gaps_and_empty_origins_are_scored():
    data = panel(np.random.default_rng(1), [*range(8), *range(10, 14)], "abc", 0.7, 0.2)
    data = data[(data.store != "c") | (data.t > 9)]
    found = dhm.backtest(KNOWN, data, horizon=2, origins=[6, 7, 9, 11], levels="region")
    rows = found[(found.origin == 9) & (found.level == "series")]
    expected = data[data.t.isin([10, 11]) & (data.store != "c")].dropna().sort_values(["store", "product", "t"])
    close(rows.crps, KNOWN.fit(data[data.t <= 9]).predict(expected).score(expected).crps)
    assert np.isfinite(found.summary()).all(axis=None)


def test_an_early_origin_uses_the_calendar_of_all_the_data():
    days = pd.to_datetime(["2021-03-01", "2021-03-03", "2021-03-05", "2021-03-06", "2021-03-07", "2021-03-08"])
    model, data = known_model([TERMS["level"](None)], None), pd.DataFrame({"t": days, "y": np.sin(range(6))})
    found = dhm.backtest(model, data, horizon=2, origins=["2021-03-01", "2021-03-05"])
    close(found.crps, dhm.backtest(model, data.assign(t=days.day), horizon=2, origins=[1, 5]).crps)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": 20}, "need more than the 14 periods"),
        ({"origins": [13]}, "origin must be within the data"),
        ({"origins": []}, "origins is empty"),
        ({"horizon": 0}, "horizon"),
        ({"levels": ["regoin"]}, "Did you mean 'region'"),
    ],
)
def test_mistaken_options_are_named(options, message):
    with pytest.raises((dhm.DataError, dhm.ModelError), match=message):
        dhm.backtest(KNOWN, DATA, **{"horizon": 2} | options)
