"""Fixed-lag updates against the exact filter, and priors that keep the cells' means."""

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.families import Gaussian
from dhm.online import fixed_lag
from dhm.priors import LogNormal
from tests.lattices import grid_of, stations

pytestmark = pytest.mark.filterwarnings("ignore:The chains did not converge")
GRID = grid_of(3, 2)


def model_of(sd):
    terms = [
        dhm.VAR(
            GRID, own=0.6, neighbors=(0.1, 0.1, -0.1, 0.0), growth=0.2, release=dhm.Release(1, 0.5), sd=sd, spread=1
        ),
        dhm.Noise(by=GRID, sd=0.3, name="nugget"),
        dhm.Noise(sd=0.8, name="shock"),
    ]
    return dhm.Model("y", terms, time="t", series="store", family=Gaussian(sd=0.7))


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setattr(fixed_lag, "FEW_CELLS", 0)
    monkeypatch.setattr("dhm.inference.settings.MOST_SWEEPS", 0)
    monkeypatch.setattr("dhm.inference.lattice.sampler.SEARCHES", 1)
    return stations(GRID, range(16), keep=0.9)


def test_a_window_of_redrawn_paths_follows_the_exact_filter(data, tmp_path):
    fit = model_of(LogNormal(np.log(0.5), 0.001)).fit(data[data.t < 13], seed=1, draws=400, warmup=5, chains=1)
    fit.update(data[data.t == 13]).save(tmp_path / "fit.dhm")
    updated, exact = dhm.load(tmp_path / "fit.dhm").update(data[data.t > 13]), model_of(0.5).fit(data)
    assert updated._posterior.refreshes == 0
    for ask in (lambda fit: fit.states("var"), lambda fit: fit.states("shock"), lambda fit: fit.forecast(2).to_frame()):
        ours, theirs = ask(updated), ask(exact)
        # The errors of 400 draws that are worth at least 200.
        assert (abs(ours["mean"] - theirs["mean"]) < 4.5 * theirs.sd / 200**0.5).all()
        assert (abs(ours.sd / theirs.sd - 1) < 4.5 / 400**0.5).all()


def test_growth_and_a_correction_each_bring_a_whole_fit(data):
    fit = model_of(LogNormal(-0.7, 0.1)).fit(data[data.t < 13], seed=1, draws=8, warmup=2, chains=1)
    later = pd.concat([data[data.t >= 13], data[data.t == 15].assign(t=16)])
    assert fit.update(later)._posterior.refreshes == 1
    assert fit.update(later, learn=False)._posterior.refreshes == 0
    assert fit.update(data[data.t == 12].assign(y=1.0), late="replace")._posterior.refreshes == 1


def test_with_priors_keeps_the_cells_means(tmp_path):
    grid, rng = grid_of(4, 3), np.random.default_rng(1)
    data = grid.cells().assign(level=rng.normal(0, 1, 12)).merge(pd.DataFrame({"t": range(42)}), how="cross")
    data["y"] = data.level + rng.normal(size=len(data))
    model = dhm.Model("y", [dhm.Intercept(by=dhm.MRF(grid), name="mean")], time="t")
    later = model.with_priors(model.fit(data[data.t < 40], "map"))
    assert [term.label for term in later.terms] == ["mean", "mean_earlier"]
    later.fit(data[data.t == 40], "map").save(tmp_path / "fit.dhm")
    second = dhm.load(tmp_path / "fit.dhm")
    third, rows = model.with_priors(second).fit(data[data.t == 41], "map"), data[data.t == 41].assign(t=42)
    whole = model.fit(data, "map").predict(rows, noise=False).to_frame()
    for fit in (second, third):
        # One period alone would be off by about 0.7.
        assert (abs(fit.predict(rows, noise=False).to_frame()["mean"] - whole["mean"]) < 2 * whole.sd).all()
