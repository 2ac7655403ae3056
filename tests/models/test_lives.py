"""Series that start, stop, spike, are corrected or are retired."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose as close

import dhm
from dhm.families import Gaussian, Poisson
from dhm.models import auto, panel
from dhm.priors import Normal
from tests.models.test_unseen import means, reloaded, shops

DATA = shops(60, 8)
PAST = DATA[DATA.t < 48]
SHARED = dhm.Level(sd=1, initial=Normal(100, 50))
KNOWN = dhm.Model("y", [SHARED, dhm.Level(by="shop", sd=1, spread=50)], time="t", series="shop", family=Gaussian(sd=5))


def widths(fit):
    found = fit.forecast(12).to_frame()
    return (found.upper - found.lower).groupby(found.shop).mean().to_numpy()


@pytest.mark.parametrize("transform", ["sqrt", "log", None])
@pytest.mark.parametrize("when", [20, 46])
def test_a_spike_widens_only_its_own_series_and_a_correction_undoes_it(transform, when):
    model, spike = (
        panel("y", time="t", series="shop", period=12, transform=transform),
        (PAST.shop == 3) & (PAST.t == when),
    )
    rows = PAST.assign(y=PAST.y.mask(spike, 100 * PAST.y))
    clean, fit = widths(model.fit(PAST, "map")), model.fit(rows[rows.t < 46], "map").update(rows[rows.t >= 46])
    assert np.delete(widths(fit) / clean, 3).max() < 1.3 < (widths(fit) / clean)[3]
    close(widths(fit.update(PAST[spike], late="replace")) / clean, np.ones(8), 0.1)
    close(widths(fit.ignore(PAST[spike])) / clean, np.ones(8), 0.1)


def test_a_launch_after_zeros_is_learned_and_leaves_the_others_alone():
    rows = DATA.assign(y=DATA.y.mask((DATA.shop == 5) & (DATA.t < 36), 0.0))
    fit = panel("y", time="t", series="shop", period=12, transform="sqrt").fit(rows[rows.t < 36], "map")
    for t in range(36, 48):
        fit = fit.update(rows[rows.t == t])
    close(means(fit.forecast(12)) / DATA.truth[DATA.t >= 48], np.ones(96), 0.1)


@pytest.mark.parametrize("family", [Gaussian(), Gaussian(by="shop")])
def test_a_late_series_learns_its_own_noise(family):
    rows = shops(70, 7).assign(
        y=lambda own: 50 + np.random.default_rng(0).normal(0, 1, len(own)) * (1 + 7 * (own.shop == 6))
    )
    fit = panel("y", time="t", series="shop", family=family).fit(rows[(rows.t < 40) & (rows.shop < 6)], "map")
    for t in range(40, 70):
        fit = fit.update(rows[rows.t == t])
    close(fit.forecast(1).to_frame().sd / ([1] * 6 + [8]), np.ones(7), 0.4)


def test_a_late_series_learns_its_size_though_its_first_value_was_small():
    model = replace(KNOWN, terms=[SHARED, dhm.Noise(by="shop", sd=5, times=dhm.size())])
    rows = PAST[(PAST.shop < 7) | (PAST.t >= 30)].assign(y=lambda own: own.y.mask((own.shop == 7) & (own.t == 30), 1.0))
    fit = model.fit(rows[rows.t < 30])
    for t in range(30, 48):
        fit = fit.update(rows[rows.t == t])
    close(widths(fit)[7] / widths(fit)[6], 500 / 360, 0.3)


def test_a_mode_is_sought_again_as_the_history_grows_unless_told_not_to():
    model, rng = dhm.Model("y", [dhm.Intercept()], time="t"), np.random.default_rng(0)
    data = pd.DataFrame({"t": range(100), "y": rng.normal(0, np.where(np.arange(100) < 20, 1, 2))})
    first = model.fit(data[:20], "map")
    frozen = first.update(data[20:99], learn=False)
    assert frozen.draws.equals(first.draws) and first.update(data[20:24]).draws.equals(first.draws)
    close(frozen.update(data[99:]).draws["obs.sd"], [data.y.std()], 0.03)


LIVES = PAST[~((PAST.shop == 1) & (PAST.t > 20)) & ~((PAST.shop == 2) & (PAST.t < 45))].assign(
    region=lambda own: own.shop % 2
)
LIVES = LIVES[(LIVES.shop != 4) | (LIVES.t % 8 == 0)]


@pytest.mark.parametrize("slim", [False, True])
@pytest.mark.parametrize("model", [KNOWN, auto("y", time="t", series="shop", periods=12)])
def test_each_series_has_a_status_and_a_dormant_one_is_not_summed_without_a_word(model, slim, tmp_path):
    fit = reloaded(model.fit(LIVES), tmp_path, slim)
    found, own = fit.series(), LIVES.groupby("shop").t.agg(["min", "max", "size"])
    assert found[["first", "last", "values"]].to_numpy().tolist() == own.to_numpy().tolist()
    assert found.status.tolist() == ["active", "dormant", "new", *["active"] * 5]
    assert "1 dormant series, such as shop 1, whose last value was for 20" in str(fit)
    with pytest.warns(dhm.DataWarning, match="The sums count 1 dormant series"):
        fit.forecast(2).aggregate()
    fewer = reloaded(fit.retire(found[found.status == "dormant"]), tmp_path, slim)
    assert fewer.series().sort_values("shop", ignore_index=True).equals(found.replace("dormant", "retired"))
    assert fewer.retire(found[1:2]).series().equals(fewer.series())
    close(means(fewer.forecast(1).aggregate()), [np.delete(means(fit.forecast(1)), 1).sum()], 0.01)
    with pytest.raises(dhm.DataError, match="shop 1, t 48, whose series is retired"):
        fewer.predict(pd.DataFrame({"shop": [1], "t": 48}))
    with pytest.raises(dhm.DataError, match="retire every series"):
        fewer.retire(found)
    with pytest.warns(dhm.DataWarning, match="shop 1, t 48, whose series was retired"):
        assert sorted(fewer.update(DATA[DATA.t == 48]).forecast(1).to_frame().shop) == [*range(8)]


RETIRING = {
    "groups": (panel("y", time="t", series=["shop", "region"], groups="region", period=12, transform="sqrt"), "map"),
    "own noise": (replace(KNOWN, family=Gaussian(by="shop")), "map"),
    "draws": (replace(KNOWN, family=Gaussian()), "laplace"),
    "counts": (dhm.Model("y", [dhm.Level(), dhm.Level(by="shop")], time="t", series="shop", family=Poisson()), "map"),
    "lags": (replace(KNOWN, terms=[*KNOWN.terms, dhm.Regression(dhm.lag("y"))]), "exact"),
}


@pytest.mark.parametrize("name", RETIRING)
def test_dropping_a_retired_series_states_changes_nothing_for_the_others(name, tmp_path):
    (model, method), rows = RETIRING[name], DATA.assign(region=DATA.shop % 2, y=DATA.y.round())
    rows = rows[(rows.t < 30) | (rows.shop != 1)]
    fit = model.fit(rows[rows.t < 48], method, seed=1)
    fit = fit.add_break("level[shop]", 49, [1, 2]) if name == "own noise" else fit
    marked = fit.retire(pd.DataFrame({"shop": [1], "region": 1}))
    slim, later = (
        reloaded(marked, tmp_path, True),
        rows[rows.t == 48].replace({"shop": {7: 9}} if name != "lags" else {}),
    )
    assert len(slim._history.schema.groups[0]) == 7 and slim.summary().shape[1] == fit.summary().shape[1]
    ours, theirs = (own.update(later).forecast(1 if name == "lags" else 3).to_frame() for own in (slim, marked))
    assert ours.shop.equals(theirs.shop)
    close(ours[["mean", "sd"]], theirs[["mean", "sd"]], 2e-3 if name == "draws" else 1e-8)


def test_an_ensemble_retires_its_members_series():
    fit = dhm.Ensemble({"known": KNOWN, "auto": auto("y", time="t", series="shop", periods=12)}).fit(PAST)
    fewer = fit.retire(pd.DataFrame({"shop": [0, 3]}))
    close(means(fewer.forecast(1)), np.delete(means(fit.forecast(1)), [0, 3]), 0.02)
    assert len(fewer.update(DATA[(DATA.t >= 48) & ~DATA.shop.isin([0, 3])]).forecast(1)) == 6


@pytest.mark.parametrize("model", [KNOWN, auto("y", time="t", series="shop", periods=())])
def test_a_slim_file_pays_only_for_the_labels_of_retired_series(model, tmp_path):
    def period(t):
        return pd.DataFrame(
            {"t": t, "shop": np.arange(t, t + 13), "y": 100 + np.random.default_rng(t).normal(0, 5, 13)}
        )

    fit, sizes = reloaded(model.fit(pd.concat(map(period, range(14)))), tmp_path, True), []
    for t in range(14, 55):
        fit = fit.update(period(t))
        fit = fit.retire(fit.series().query("last < @t"))
        if t % 40 == 14:
            fit = reloaded(fit, tmp_path, True)
            sizes.append((tmp_path / "fit.dhm").stat().st_size)
    assert sizes[1] - sizes[0] < 40 * 60 and len(fit.forecast(1)) == 13


def test_a_series_shorter_than_a_lag_does_not_block_the_others():
    model = replace(KNOWN, terms=[*KNOWN.terms, dhm.Regression(dhm.lag("y", 12))])
    fit = model.fit(PAST[(PAST.shop != 2) | (PAST.t > 44)])
    with pytest.warns(dhm.DataWarning, match="leave out 2 rows of 1 series, such as shop 2, t 48"):
        found = fit.forecast(2).to_frame()
    assert found.equals(fit.predict(found[["t", "shop"]]).to_frame()) and len(found) == 14


@pytest.mark.parametrize("model", [replace(KNOWN, transform="sqrt"), auto("y", time="t", series="shop")])
def test_a_forecast_pickles_after_it_has_been_sampled(model):
    forecast = model.fit(PAST, seed=1).forecast(2)
    draws = forecast.sample(5, seed=1)
    close(pickle.loads(pickle.dumps(forecast)).sample(5, seed=1), draws)
