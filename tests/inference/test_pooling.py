import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dhm
from dhm.design.parameter_space import OFFSETS
from dhm.families import Gaussian
from dhm.online import updating
from dhm.priors import Normal
from tests.frames import close
from tests.inference.quadrature import DECAYED, ERRORS, FRESH

SPREAD = 0.6


def model(**family):
    """With a known mean of zero, so that the groups meet only in the pool."""
    terms = [dhm.Intercept(initial=Normal(0.0, 0.0))]
    return dhm.Model("y", terms, time="t", series="store", family=Gaussian(by="store", **family))


def rows(times, **sds):
    frame = pd.MultiIndex.from_product([times, list(sds)], names=["t", "store"]).to_frame(index=False)
    return frame.assign(y=np.random.default_rng(times[0]).normal(size=len(frame)) * frame.store.map(sds))


def check_group(found, y, ess, power=1):
    """Against quadrature over one group's sd, whose log is normal about zero."""
    sd = np.exp(np.linspace(-4, 4, 800))
    weights = np.exp(stats.norm.logpdf(np.log(sd), 0, SPREAD) + stats.norm.logpdf(np.c_[y], 0, sd).sum(axis=0))
    mean = np.average(sd**power, weights=weights)
    assert abs(found - mean) < ERRORS * np.sqrt(np.average((sd**power - mean) ** 2, weights=weights) / ess)


@pytest.mark.quick("laplace")
@pytest.mark.parametrize("method", ["laplace", "gibbs"])
def test_each_groups_sd_matches_quadrature(method):
    data = rows(range(8), a=0.5, b=2.0)
    summary = model(sd=1.0, spread=SPREAD).fit(data, method, seed=1).summary()
    for store, y in data.groupby("store").y:
        check_group(summary.loc[f"obs.sd[{store}]", "mean"], y, FRESH)


def test_a_new_groups_noise_comes_from_the_pool():
    data, new = rows(range(8), a=0.5, b=2.0), pd.DataFrame({"t": [8], "store": ["z"]})
    pooled = model(sd=1.0, spread=SPREAD)
    check_group(pooled.fit(data, seed=1).predict(new).to_frame().sd.item() ** 2, np.zeros(0), 250, power=2)
    close(pooled.fit(data, "map").predict(new).to_frame().sd, 1.0)


@pytest.mark.parametrize(("periods", "sd", "refreshes"), [(1, 1.0, 0), (20, 3.0, 1)])
def test_an_update_learns_a_new_groups_noise(periods, sd, refreshes):
    later = rows(range(8, 8 + periods), z=sd)
    fit = model(sd=1.0, spread=SPREAD).fit(rows(range(8), a=0.5, b=2.0), seed=1).update(later)
    assert fit._posterior.refreshes == refreshes
    forecast = fit.forecast(1).to_frame().set_index("store")
    check_group(forecast.sd["z"] ** 2, later.y, DECAYED, power=2)
    assert np.isfinite(fit.summary()["mean"]).all() and np.isfinite(fit.draws).all(axis=None)


def test_a_refresh_starts_from_the_values_that_were_weighted(monkeypatch):
    fit = model().fit(rows(range(8), a=0.5, b=2.0), "laplace", seed=1)
    monkeypatch.setattr(updating, "DECAYED", 0.0)
    decayed = fit.update(rows(range(8, 20), a=0.5, b=2.0, z=3.0))._posterior

    def compare(target, sample, *_):
        for i in range(0, len(sample.x), 50):
            values = target.space.values(sample.x[i])
            close(
                values["obs.sd"] ** 2 * np.exp(2 * values[OFFSETS]),
                decayed.particle(i).engine(decayed.history, 3).system.V,
            )

    monkeypatch.setattr(updating, "refresh", compare)
    updating._refreshed(decayed)
