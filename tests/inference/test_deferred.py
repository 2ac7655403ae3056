"""On a large panel the default forecasts from the mode, and draws the hyperparameters when they are asked for."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dhm
from dhm.inference import methods
from dhm.predict import signals
from dhm.statespace.grouped.engine import GroupedEngine

TERMS = [dhm.Level(), dhm.Noise(), dhm.Level(by="region"), dhm.Level(by="shop")]
MODEL = dhm.Model("y", TERMS, time="t", series="shop")


@pytest.fixture(scope="module")
def data():
    rng, (t, shop) = np.random.default_rng(0), np.indices((41, 32)).reshape(2, -1)
    walks = [rng.normal(0, 0.2, (41, n)).cumsum(axis=0) + rng.normal(size=n) for n in (1, 4, 32)]
    y = walks[0][t, 0] + walks[1][t, shop % 4] + walks[2][t, shop] + rng.normal(0, 0.3, 41)[t]
    return pd.DataFrame({"t": t, "shop": shop, "region": shop % 4, "y": y + rng.normal(0, 0.5, t.size)})


@pytest.fixture(scope="module")
def fits(data):
    with mock.patch.object(methods, "importance_sample", side_effect=AssertionError):
        held = MODEL.fit(data[data.t < 40], seed=1)
        held.forecast(2).to_frame(), repr(held), held.update(data[data.t == 40])
    return held, MODEL.fit(data[data.t < 40], seed=1, draws=1000)


def test_forecasts_from_the_mode_are_close_to_the_full_posteriors(fits):
    held, full = (fit.forecast(6).to_frame() for fit in fits)
    assert [fit.method for fit in fits] == ["map", "laplace"]
    assert (held["mean"] - full["mean"]).abs().max() < 0.05 * full.sd.min()
    assert_allclose(held.sd, full.sd, rtol=0.04)


def test_questions_about_the_hyperparameters_get_the_full_posterior_and_change_no_forecast(fits):
    held, full = fits
    before, ours, theirs = held.forecast(2).to_frame(), held.summary(), full.summary()
    assert ours.ess.min() >= 400 and ours.rhat.max() < 1.01
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.25 * theirs.sd).all()
    assert held.draws.shape == full.draws.shape
    assert held.log_evidence == pytest.approx(full.log_evidence, abs=0.2)
    assert held.to_arviz(log_likelihood=False).posterior["obs.sd"].shape == (4, 250)
    assert len(held.plot("trace").axes) == len(ours)
    pd.testing.assert_frame_equal(held.forecast(2).to_frame(), before, check_exact=True)


def test_a_saved_fit_gives_the_same_draws_and_a_slim_one_says_that_its_own_are_rough(fits, tmp_path):
    held, path = fits[0], tmp_path / "fit.dhm"
    held.save(path)
    pd.testing.assert_frame_equal(dhm.load(path).draws, held.draws)
    held.save(path, slim=True)
    with pytest.warns(dhm.InferenceWarning, match="curvature"):
        rough = dhm.load(path).summary()
    assert rough.rhat.isna().all()
    assert ((rough["mean"] - held.summary()["mean"]).abs() < held.summary().sd).all()


@pytest.mark.parametrize("few", ["t < 30", "shop < 12"])
def test_short_or_small_panels_are_sampled_at_once(data, few):
    assert MODEL.fit(data.query(few), seed=1).method != "map"


def test_a_forecast_that_smooths_the_past_and_future_as_one_equals_the_one_from_the_last_state(data, monkeypatch):
    fit, rows = MODEL.fit(data, "map"), pd.DataFrame({"t": [41, 45, 43], "shop": [0, 7, 99], "region": [0, 3, 9]})
    expected = fit.predict(rows).to_frame()
    monkeypatch.setattr(signals, "SMOOTHING", 1e-3)
    with mock.patch.object(GroupedEngine, "filter", side_effect=AssertionError):
        pd.testing.assert_frame_equal(MODEL.fit(data, "map").predict(rows).to_frame(), expected, rtol=1e-9)
