"""Factors, noise that follows the season, and irregular times."""

import warnings

import numpy as np
import pandas as pd

import dhm
from benchmarks import harness
from benchmarks.harness import best, duration, fitted, needs_reference, scored, timed
from dhm.families import Gaussian
from dhm.priors import Normal


def factors(options):
    """Three AR(1) factors. A tenth of the values are hidden, and then predicted. Both sides have one thread."""
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    size, rng = 20 if options.quick else 200, np.random.default_rng(0)
    paths = rng.normal(size=(size, 3))
    for t in range(1, size):
        paths[t] += np.array([0.9, 0.7, 0.4]) * paths[t - 1]
    y = paths @ rng.normal(size=(3, size)) + rng.normal(size=size) + rng.normal(size=(size, size))
    hidden, (t, series) = rng.random(y.shape) < 0.1, np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"t": t, "series": series, "y": y.ravel()})
    model = dhm.Model("y", [dhm.Intercept(), dhm.Intercept(by="series"), dhm.Factor(3)], time="t", series="series")
    ours, fit = best(lambda: model.fit(data[~hidden.ravel()], "map"), 2)
    error = fit.predict(data[hidden.ravel()]).score(data).error
    yield f"`Factor(3)`, {size} × {size}, by `map`", f"{duration(ours)}, RMSE {np.sqrt(np.mean(error**2)):.4f}"
    for own in (False, True):
        peer = DynamicFactorMQ(pd.DataFrame(y).mask(hidden), factors=3, idiosyncratic_ar1=own)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds, found = timed(lambda peer=peer: peer.fit(disp=False))
        error = (found.predict(information_set="smoothed").to_numpy() - y)[hidden]
        name = "`DynamicFactorMQ`, " + ("its default, with an AR for each series" if own else "the same model")
        yield name, f"{duration(seconds)} ({seconds / ours:.3g}×), RMSE {np.sqrt(np.mean(error**2)):.4f}"


@needs_reference
def employment(options):
    """Logs of 100 industries. Each of the last five years is forecast from the ten before it."""
    data = pd.read_csv(options.reference / "panels" / "us_employment.csv.gz", parse_dates=["time"])
    own = [dhm.Intercept(), dhm.Level(by="series"), dhm.Seasonal(12, by="series", sd=0)]
    shared = {"one shared level": [dhm.Level(initial=Normal(0, 0))]}
    shared |= {f"`Factor({k})` of walks": [dhm.Factor(k, dynamics=dhm.Level())] for k in (1, 2)}
    months = np.sort(data.time.unique())
    for name, terms in shared.items():
        model, scores = dhm.Model("y", [*own, *terms], time="time", series="series", transform="log"), []
        for end in range(len(months) - 60, len(months), 12):
            fit = fitted(model, data[data.time.isin(months[end - 120 : end])], "map")[0]
            found = fit.predict(data[data.time.isin(months[end : end + 12])].dropna()).score(data)
            scores.append(found.assign(relative=found.crps / found.actual))
        scores = pd.concat(scores)
        yield (
            f"us_employment, {name}",
            f"CRPS {scores.relative.mean():.3%} of the value, cover {scores.covered.mean():.1%}",
        )


def seasonal_noise(options):
    """Fit to 1974-83. In each later month a fifth of the stations are predicted from the others."""
    data = dhm.datasets.load("colorado_monthly").dropna(subset="tmin")
    data = data[data.site.isin(data.site.unique()[:30])] if options.quick else data
    later = data.month >= "1984-01-01"
    hidden = later & (np.random.default_rng(0).random(len(data)) < 0.2)
    terms = [
        dhm.Intercept(),
        dhm.Seasonal(12, 3, sd=0),
        dhm.Noise(),
        dhm.Intercept(by="site"),
        dhm.Seasonal(12, 2, by="site", sd=0),
    ]
    for response in ("tmax", "tmin"):
        for name, family in (("one sd", Gaussian()), ("seasonal", Gaussian(follows=dhm.fourier(12, 2)))):
            fit = fitted(dhm.Model(response, terms, time="month", series="site", family=family), data[~later], "map")[0]
            scores = fit.update(data[later & ~hidden], learn=False).predict(data[hidden]).score(data).dropna()
            months = scores.groupby(scores.month.dt.month).covered.mean()
            yield (
                f"Colorado {response}, {name}",
                f"{scored(scores)}; by month, {months.min():.1%} to {months.max():.1%}",
            )


def irregular(options):
    """From the frame to a forecast, with 10,000 rows at their own instants or on a grid."""
    size, rng = 400 if options.quick else 10_000, np.random.default_rng(0)
    cases = {
        "one series, a level": (1, [dhm.Level()]),
        "one series, a trend, a season and an AR": (1, [dhm.Trend(), dhm.Seasonal(24, 2), dhm.AR()]),
        "100 series, each with a level": (100, [dhm.Intercept(), dhm.Level(by="s")]),
        "the same with a shared level": (100, [dhm.Level(), dhm.Level(by="s")]),
    }
    for name, (count, terms) in cases.items():
        t, s = np.indices((size // count, count)).reshape(2, -1)
        y = 0.3 * rng.normal(size=(size // count, count)).cumsum(axis=0).ravel() + rng.normal(size=size)
        data, times = pd.DataFrame({"t": t, "s": s, "y": y}), []
        for rows, freq in ((data, None), (data.assign(t=t + rng.random(size)), "irregular")):
            model = dhm.Model("y", terms, time="t", series="s", freq=freq)
            times.append(best(lambda model=model, rows=rows: model.fit(rows, "map").forecast(3).to_frame(), 3)[0])
        yield f"{name}, by `map`", f"{duration(times[1])} against {duration(times[0])}: {times[1] / times[0]:.3g}×"


if __name__ == "__main__":
    harness.with_reference(__doc__, [factors, employment, seasonal_noise, irregular])
