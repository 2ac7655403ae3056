"""`models.auto` online, on short series, and at scale. The real panels are those of `contest.py`."""

import os
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import dhm
from benchmarks.contest import DECILES, geometric, panels
from benchmarks.harness import consecutive, duration, needs_reference, peak_gigabytes, timed, with_reference


def shops(series, periods, groups=50, seed=0):
    """Monthly sales: a shared season, a walk for each group and each series, and noise."""
    rng = np.random.default_rng(seed)
    t, shop = np.indices((periods, series), np.int32).reshape(2, -1)
    walks = rng.normal(0, 0.02, (periods, groups)).cumsum(axis=0)[t, shop % groups]
    walks += (rng.normal(4, 1, series) + rng.normal(0, 0.03, (periods, series)).cumsum(axis=0)).ravel()
    sales = np.exp(walks + 0.2 * np.sin(2 * np.pi * t / 12) + rng.normal(0, 0.1, t.size))
    month = pd.date_range("1950", periods=periods, freq="MS")[t]
    return pd.DataFrame({"month": month, "shop": shop, "region": shop % groups, "sales": sales})


SHOPS = dhm.models.auto("sales", time="month", series="shop", groups="region")


def job(data):
    """The seconds of a fit, of a year's forecasts and of their totals; and the fit."""
    first, fit = timed(lambda: SHOPS.fit(data, seed=0))
    second, forecast = timed(lambda: (found := fit.forecast(12), found.to_frame())[0])
    return first, second, timed(lambda: forecast.aggregate("region").to_frame())[0], fit


def large(options):
    """Run it first, since it reports the process's peak memory."""
    os.environ["DHM_THREADS"], series = "2", 2000 if options.quick else 100_000
    job(shops(20, 30))
    data = shops(series, 104)
    later = [rows.copy() for _, rows in data[100 * series :].groupby("month")]
    *seconds, fit = job(data[: 100 * series])
    del data
    for rows in later:
        took, fit = timed(lambda: fit.update(rows))  # noqa: B023
        seconds.append(took)
    os.environ["DHM_THREADS"] = "1"
    parts = "fit {}, forecast {}, totals {}".format(*map(duration, seconds[:3]))
    yield f"{series:,} series × 100 months, two threads", f"{parts}; peak {peak_gigabytes():.1f} GB"
    yield "an update of those", f"{duration(np.median(seconds[3:]))}; {duration(max(seconds[3:]))} at the slowest"


def growth(options):
    sizes = {"series": 200, "periods": 60, "groups": 10}
    job(shops(20, 30))
    base = sum(job(shops(**sizes))[:3])
    for name, size in sizes.items():
        yield f"10 times the {name}", f"{sum(job(shops(**sizes | {name: 10 * size}))[:3]) / base:.1f} times the cost"
    months = [rows for _, rows in shops(200, 60 if options.quick else 600).groupby("month")]
    for start in (24, len(months) - 24):
        seconds, _ = consecutive(
            lambda fit, rows: fit.update(rows), SHOPS.fit(pd.concat(months[:start])), months[start:][:24]
        )
        yield f"an update of 200 series after {start} months", duration(seconds)


@needs_reference
def online(options):
    """A fit to the first 40% of the last window's history, updated a period at a time, beside a fit to all of it."""
    ratios = []
    for name, (window,) in panels(options, [0]):
        early = window.past.time < window.times[int(0.4 * len(window.times))]
        fit = window.model.fit(window.past[early])
        for _, rows in window.past[~early].groupby("time"):
            fit = fit.update(rows)
        updated, refitted = (
            window.losses(own.quantile(DECILES)).mean() for own in (fit.predict(window.future), window.forecast())
        )
        ratios.append(updated / refitted)
        yield name, f"{ratios[-1]:.3f} of a refit's loss"
    yield "all", f"{geometric(ratios):.3f}; from {min(ratios):.3f} to {max(ratios):.3f}"


@needs_reference
def short(options):
    """Every third series keeps only half a season. Up to 12 of those are also fitted alone."""
    ratios = []
    for name, windows in panels(options):
        found = []
        for window in windows if (periods := windows[0].about.periods.split()) else ():
            cut, past = window.future.series.unique()[::3], window.past
            past = past[~past.series.isin(cut) | (past.time >= window.times[-round(float(periods[0]) / 2)])]
            some = [label for label in cut if label in set(past.series)]
            some = some[:: -(-len(some) // (3 if name in ("pedestrian", "pjm_load") else 12))]
            own, model = replace(window, future=window.future[window.future.series.isin(some)]), window.model
            with warnings.catch_warnings(action="ignore", category=dhm.InferenceWarning):  # so little shows no holiday
                model, each = replace(model, freq=window.about.freq), own.future.groupby("series", sort=False)
                alone = [model.fit(past[past.series == label]).predict(rows).quantile(DECILES) for label, rows in each]
            together = model.fit(past).predict(own.future).quantile(DECILES)
            found.append([own.losses(deciles).mean() for deciles in (together, np.hstack(alone))])
        if found:
            ratios.append(np.divide(*np.mean(found, axis=0)))
            yield name, f"{ratios[-1]:.2f} of the loss alone"
    yield "all", f"{geometric(ratios):.2f}"


if __name__ == "__main__":
    with_reference(__doc__, [large, growth, online, short])
