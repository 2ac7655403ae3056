"""Lattices: Wikle, Berliner and Cressie's model, and Natvig and Tvete's."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import dhm
from benchmarks import harness
from benchmarks.harness import duration, fitted, needs_reference, recovered, scored, timed
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.families import Gaussian
from dhm.inference.lattice.cells import CellData, Parts
from dhm.inference.lattice.dynamics import Setting
from dhm.inference.lattice.sampler import LatticeSampler
from dhm.priors import Normal

SIDES = {"north": 0.096, "east": 0.14, "south": 0.2, "west": 0.15}
# For each training period and variant, the paper's RMS one and two periods ahead, and then its RMS*.
PAPER = {
    "1981-91": {
        1: "1.019, 1.477; 1.151, 1.569",
        2: "1.017, 1.449; 1.122, 1.522",
        3: "1.000, 1.424; 1.110, 1.501",
        "main": "1.001, 1.442; 1.119, 1.518",
    },
    "1993-99": {
        1: "0.838, 1.056; 0.986, 1.177",
        2: "0.889, 1.044; 1.028, 1.159",
        3: "0.875, 1.033; 1.008, 1.146",
        "main": "0.869, 1.051; 0.998, 1.154",
    },
}
QUAKES = dhm.Grid("lon", "lat", step=0.5, bounds=[(-120, -115), (32, 37)])


def _simulated(grid, sites, periods, mean):
    terms = [
        dhm.Regression(grid.trend(), dhm.fourier(12, 1), intercept=True, initial=Normal([15, 1, -3, -12, 3], 0)),
        dhm.Intercept(by=mean, spread=1.0),
        dhm.VAR(grid, own=0.22, neighbors=tuple(SIDES.values()), sd=1.5, spread=2.0),
        dhm.Noise(by=grid, sd=0.6),
    ]
    rows = sites.assign(site=range(len(sites))).merge(pd.DataFrame({"t": range(periods)}), how="cross")
    return dhm.Model("y", terms, time="t", series="site", family=Gaussian(sd=0.7)).simulate(rows, seed=1)


def wikle(options):
    grid, rng = dhm.Grid("x", "z", step=1, bounds=[(0, 10), (0, 7)]), np.random.default_rng(0)
    sites = pd.DataFrame({"x": 10 * rng.random(131), "z": 7 * rng.random(131)})
    data = _simulated(grid, sites, 240, dhm.MRF(grid, dependence=(0.2, 0.2)))
    model = dhm.models.lattice("y", time="t", grid=grid, series="site")
    yield "131 stations, 10 × 7 cells, 240 months, simulated, by the default recipe", fitted(model, data)[1]
    fit, how = fitted(
        dhm.models.lattice("y", time="t", grid=grid, series="site", shock=False, station_effects=False), data
    )
    truth = {f"anomaly.{name}": value for name, value in (SIDES | {"own.mean": 0.22, "sd": 1.5}).items()}
    truth |= {"mean.spread": 1.0, "mean.east_west": 0.2, "mean.north_south": 0.2, "nugget.sd": 0.6, "obs.sd": 0.7}
    yield "the same, as printed", f"{how}; {recovered(fit, truth)}"


def colorado(options):
    """A random tenth of the values are hidden."""
    data = dhm.datasets.load("colorado_monthly").dropna(subset="tmax")
    hidden = np.random.default_rng(0).random(len(data)) < 0.1
    grid = dhm.Grid("lon", "lat", step=(0.9, 0.75), bounds=[(-109.7, -100.7), (36.4, 41.65)])
    fit, how = fitted(
        dhm.models.lattice("tmax", time="month", grid=grid, series="site", covariates="elevation"), data[~hidden]
    )
    yield "Colorado tmax, hidden values", f"{scored(fit.predict(data[hidden]).score(data))}; {how}"
    usual = data.tmax.mask(hidden).groupby([data.site, data.month.dt.month]).transform("mean")
    yield (
        "the same by each station's mean for the month",
        f"RMSE {np.sqrt(np.mean((usual - data.tmax)[hidden] ** 2)):.4g}",
    )


def _magnitudes(options):
    events = pd.concat(
        harness.reference(options, f"socal_quakes_{years}.csv.gz") for years in ("1981_1990", "1991_2000")
    )
    data = QUAKES.maxima(events[events.type == "eq"], "mag", time="time", freq="4MS", fill=0.0)
    return data.assign(t=pd.factorize(data.time, sort=True)[0])


@needs_reference
def table(options):
    """Table 1. The second period's priors are the first's posterior. None of this predicts large earthquakes."""
    data, earlier = _magnitudes(options), {}

    def rms(squares, rows):
        return ", ".join(
            f"{value:.3f}" for value in np.sqrt(pd.Series(np.asarray(squares)).groupby(rows.t.to_numpy()).mean())
        )

    for name, (first, last) in {"1981-91": (0, 32), "1993-99": (36, 54)}.items():
        train, rows = data[data.t.between(first, last)], data[data.t.between(last + 1, last + 2)]
        means = rows.join(train.groupby(["lon", "lat"]).mag.mean().rename("usual"), on=["lon", "lat"]).usual
        yield f"{name}, each cell's mean", f"RMS {rms((rows.mag - means) ** 2, rows)}"
        for variant, paper in PAPER[name].items():
            model = dhm.models.earthquake("mag", time="t", grid=QUAKES, variant=variant)
            earlier[variant], how = fitted(model.with_priors(earlier[variant]) if variant in earlier else model, train)
            noisy, smooth = (earlier[variant].predict(rows, noise).to_frame() for noise in (True, False))
            errors = (rows.mag.to_numpy() - smooth["mean"]) ** 2
            found = "; ".join(rms(errors + extra, rows) for extra in (0.0, smooth.sd**2, noisy.sd**2))
            yield f"{name}, variant {variant}", f"RMS; RMS* without and with noise: {found}. Paper: {paper}. {how}"


@needs_reference
def rolling(options):
    """One period ahead. A model is chosen on the origins of 1987-91, and scored on all later ones."""
    data, cell = _magnitudes(options), ["lon", "lat"]
    wide, origins = data.pivot(index="t", columns=cell, values="mag"), list(range(32, data.t.max()))

    def model(terms, family):
        return dhm.Model("mag", [dhm.Intercept(), *terms], time="t", series=cell, family=family)

    own, passing = Gaussian(by=cell), [dhm.Intercept(by=cell), dhm.AR(by=cell)]
    models = {
        "cell means and an AR, with each cell's own noise": model(passing, own),
        "drifting cell levels, with each cell's own noise": model([dhm.Level(by=cell)], own),
        "drifting cell levels and an AR, with each cell's own noise": model([dhm.Level(by=cell), passing[1]], own),
    }

    def backtest(model, data, origins):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dhm.InferenceWarning)
            return dhm.backtest(model, data, horizon=1, origins=origins, method="map")

    chosen = min(models, key=lambda name: backtest(models[name], data[data.t <= 32], list(range(20, 32))).crps.mean())
    yield f"rolling origins: {chosen}", scored(backtest(models[chosen], data, origins))
    mean, sd = (part.loc[origins].to_numpy() for part in (wide.expanding().mean(), wide.expanding().std() + 1e-9))
    error = wide.loc[np.add(origins, 1)].to_numpy() - mean
    crps = error * (2 * stats.norm.cdf(error / sd) - 1) + sd * (2 * stats.norm.pdf(error / sd) - np.pi**-0.5)
    yield (
        "rolling origins: each cell's mean so far",
        f"CRPS {np.abs(error).mean():.4g}, RMSE {np.sqrt(np.mean(error**2)):.4g}",
    )
    yield "rolling origins: a normal with each cell's mean and sd so far", f"CRPS {crps.mean():.4g}"


def sweeps(options):
    """On one thread, after the step size has adapted. Run it alone for its memory."""
    for side in (6, 10) if options.quick else (10, 32, 64):
        grid, rng = dhm.Grid("x", "z", step=1, bounds=[(0, side)] * 2), np.random.default_rng(0)
        data = _simulated(grid, pd.concat([grid.cells()] * 2), 120, grid)
        history = History.of(*Schema.of(dhm.models.lattice("y", time="t", grid=grid, series="site")._spec, data))
        parts = Parts.of(space := ParameterSpace.of(history))
        sampler = LatticeSampler.of(
            Setting(space, parts, CellData(space, history, parts), history.peaks), space.start(), rng
        )
        state, times = sampler.start(rng), []
        for i in range(30):
            seconds, state = timed(lambda i=i, state=state, sampler=sampler, rng=rng: sampler.sweep(state, rng, i < 20))
            times.append(seconds)
        each = np.mean(times[20:])
        yield (
            f"a sweep over {side} × {side} cells × 120 periods",
            f"{duration(each)}, or {duration(each / side**2 / 120)} for each; {harness.peak_gigabytes():.1f} GB",
        )


def small(options):
    """One station in each cell, so that the nugget and the measurement error have only a sum."""
    grid = dhm.Grid("x", "z", step=1, bounds=[(0, 12)] * 2)
    data = _simulated(grid, grid.cells(), 72, dhm.MRF(grid, dependence=(0.2, 0.2)))
    yield "12 × 12 cells, 72 months, simulated", fitted(dhm.models.lattice("y", time="t", grid=grid), data)[1]


def updates(options):
    """One period, for each draw carried, on one thread. The fits are too short to converge."""
    for side, periods in ((9, 20), (9, 40)) if options.quick else ((16, 30), (32, 30), (64, 30), (16, 120), (16, 480)):
        grid = dhm.Grid("x", "z", step=1, bounds=[(0, side)] * 2)
        data = _simulated(grid, pd.concat([grid.cells()] * 2), periods + 1, grid)
        model = dhm.models.lattice("y", time="t", grid=grid, series="site")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dhm.InferenceWarning)
            fit = model.fit(data[data.t < periods], seed=1, draws=20, warmup=10, chains=1, progress=False)
        rows, draws = data[data.t == periods], fit._posterior.outcome.sample.paths.at.size
        each = harness.best(lambda fit=fit, rows=rows: fit.update(rows), 3)[0] / min(draws, 400)
        yield (
            f"an update of {side} × {side} cells after {periods} periods",
            f"{duration(each)} for each of {draws} draws",
        )


if __name__ == "__main__":
    harness.with_reference(__doc__, [wikle, small, colorado, table, rolling, sweeps, updates])
