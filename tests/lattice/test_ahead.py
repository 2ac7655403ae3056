"""Forecasts and simulation, against the equations run forward."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.errors import DataError
from dhm.inference.sample import Paths
from dhm.predict import signals as inquiry
from dhm.priors import Normal
from dhm.results.fit import Fit
from dhm.statespace.kalman.noncentered import NonCenteredStates
from tests.fields import close
from tests.frames import TERMS, Law
from tests.lattice.test_known import GRID, SIDES, everything, model_of, var
from tests.lattices import Lattices, cell_of, everywhere, grid_of, stations, toward


def forward(grid, x, places, periods, rng, own=0.9, growth=0.8):
    """(draws, periods, places), from draws of the first period's VAR; and the same without noise."""
    cell, neighbours, values, signals = cell_of(grid, places), np.tensordot(SIDES, toward(grid), 1), [], []
    for _ in range(periods):
        signals.append(x[:, cell])
        values.append(y := x[:, cell] + rng.normal(0, 0.7, (len(x), cell.size)))
        top = np.transpose([y[:, cell == c].max(axis=1, initial=1.0) for c in range(grid.size)])
        x = np.exp(-0.7 * (top - 1) ** 2) * (own * x + growth) + x @ neighbours.T + rng.normal(0, 0.6, x.shape)
    return np.stack(values, axis=1), np.stack(signals, axis=1)


def same_moments(found, expected):
    """Means and second moments, each within five standard errors of the difference."""
    found, expected = (np.column_stack([each.reshape(len(each), -1), np.ones(len(each))]) for each in (found, expected))
    a, b = (each[:, :, None] * each[:, None] for each in (found, expected))
    assert (abs(a.mean(axis=0) - b.mean(axis=0)) <= 5 * np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))).all()


RELEASING = {"own": 0.9, "growth": 0.8, "release": dhm.Release(1.0, 0.7)}


def test_later_forecasts_simulate_the_values_in_between():
    grid, rng = grid_of(2, 2), np.random.default_rng(1)
    model, data = model_of([var(grid, **RELEASING)]), stations(grid, range(3), keep=1.0)
    fit, places = model.fit(data), data.drop_duplicates("store").sort_values("store")[["store", "lon", "lat"]]
    law = Lattices(model, data).given(everywhere(grid, [3]), noise=False)
    values, signals = forward(grid, rng.multivariate_normal(law.mean, law.cov, 20_000), places, 3, rng)
    rows = pd.DataFrame({"t": [3, 4, 5]}).merge(places, how="cross")
    same_moments(fit.predict(rows).sample(10_000, seed=1), values)
    same_moments(fit.predict(rows, noise=False).sample(10_000, seed=2), signals)
    # The stations that were not asked about release strain all the same.
    same_moments(fit.predict(rows[-1:]).sample(10_000, seed=3), values[:, -1, -1])
    same_moments(fit.forecast(3).aggregate().sample(10_000, seed=4), values.sum(axis=2))
    table = fit.predict(rows).to_frame()
    np.testing.assert_allclose(table["mean"], values.mean(axis=0).ravel(), atol=0.1)
    np.testing.assert_allclose(table["sd"], values.std(axis=0).ravel(), rtol=0.06)


def test_a_release_asks_for_the_covariates_of_the_periods_in_between():
    fit = model_of(everything(GRID)).fit(stations(GRID, range(3)))
    with pytest.raises(DataError, match=r"The release needs store \d, t 3 to be simulated, but 'x' is not known"):
        fit.predict(everywhere(GRID, [4])).sample(2)


def test_simulate_runs_the_release_forward():
    grid, rng = grid_of(2, 1), np.random.default_rng(1)
    model, places = model_of([var(grid, **RELEASING)]), stations(grid, [0], keep=1.0)[["store", "lon", "lat"]]
    rows = pd.DataFrame({"t": range(3)}).merge(places, how="cross")
    start = rng.normal(0, 0.9, (20_000, 2))
    x = 0.9 * start + 0.8 + start @ np.tensordot(SIDES, toward(grid), 1).T + rng.normal(0, 0.6, start.shape)
    same_moments(np.array([model.simulate(rows, seed).y for seed in range(250)]), forward(grid, x, places, 3, rng)[0])


def test_the_sparse_future_is_the_dense_engines(monkeypatch):
    field = dhm.MRF("store", [(0, 1), (1, 2), (2, 100)], dependence=0.7)
    terms = [*everything(GRID)[1:], TERMS["trend"](field), dhm.Seasonal(3, sd=0.2, initial=Normal(0, 1))]
    terms[1] = var(growth=0.3)
    fit = model_of(terms).fit(stations(GRID, range(3))).add_break("seasonal", 4, sd=0.5)
    posterior, history = fit._posterior, fit._history
    innovations = NonCenteredStates(posterior.modal.engine(history).system, history.n_units, history.periods)
    states = innovations.states(innovations.normals(np.random.default_rng(1)))
    sample = replace(posterior.outcome.sample, paths=Paths(np.zeros(1, int), [states]))
    fit = Fit(replace(posterior, outcome=posterior.outcome._replace(sample=sample)))
    rows = pd.concat([everywhere(GRID, [3, 5])[:6], stations(GRID, [4])[:3]])

    def tables():
        return [each.to_frame()[["mean", "sd"]] for each in (fit.predict(rows), fit.predict(rows).aggregate())]

    dense, draws = tables(), fit.predict(rows).sample(5000, seed=1)
    monkeypatch.setattr(inquiry, "LARGE_STATE", 0)
    for found, expected in zip(tables(), dense, strict=True):
        close(found, expected)
    same_moments(sparse := fit.predict(rows).sample(5000, seed=2), draws)
    Law(dense[0]["mean"].to_numpy()[:1], dense[0]["sd"].to_numpy()[:1, None] ** 2, None).check_draws(sparse[:, :1])
