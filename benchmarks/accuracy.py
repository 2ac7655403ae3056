"""Forecasts of `dhm.models.panel` beside statsforecast's, which fits one series at a time.

The score is CRPS, summed over series and horizons, over the summed actuals. Every forecast is scored alike, from 99
quantiles. The peers forecast each total as a series of its own; dhm sums its series. Times are of fitting and
forecasting the series, not the totals.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import dhm
from benchmarks.harness import duration, run, timed

LEVELS = np.arange(2, 100, 2)
PROBABILITIES = np.arange(1, 100) / 100


class Task(NamedTuple):
    name: str
    past: pd.DataFrame  # with the columns "time" and "y"
    future: pd.DataFrame
    series: list
    groups: list
    period: int
    transforms: tuple
    totals: tuple = ()


def scores(quantiles, y):
    """Scaled CRPS and the coverage of 80% and 95% intervals, from quantiles at PROBABILITIES, 2.5% and 97.5%."""
    error = y - quantiles[:99]
    crps = 2 * (error * (PROBABILITIES[:, None] - (error < 0))).mean(axis=0)
    covered = (np.mean((quantiles[low] <= y) & (y <= quantiles[high])) for low, high in ((9, 89), (99, 100)))
    return crps.sum() / np.abs(y).sum(), *covered


def quantiles_of(forecast):
    return forecast.quantile([*PROBABILITIES, 0.025, 0.975])


def peer(name, task, keys):
    """A statsforecast model's quantiles and the actuals, for the sums by these columns. Gaps are interpolated."""
    from statsforecast import models

    def wide(frame):
        return frame.assign(all=0).groupby(["time", *(keys or ["all"])])["y"].sum(min_count=1).unstack("time").T

    past, future, found = wide(task.past).interpolate(limit_direction="both"), wide(task.future), []
    columns = [*(f"lo-{level}" for level in LEVELS[::-1]), "mean", *(f"hi-{level}" for level in LEVELS)]
    for column in future:
        model = getattr(models, name)(season_length=task.period)
        result = model.forecast(past[column].to_numpy(), len(future), level=sorted([*LEVELS.tolist(), 95]))
        found.append([result[key] for key in [*columns, "lo-95", "hi-95"]])
    y = future.to_numpy().T.ravel()
    return np.hstack(found)[:, ~np.isnan(y)], y[~np.isnan(y)]


def compare(task, options):
    baseline = {}

    def row(level, name, found, seconds=None):
        crps, *coverage = scores(*found)
        ratio = f"{crps / baseline.setdefault(level, crps):.3f}"
        time = "" if seconds is None else duration(seconds)
        return task.name, level, name, f"{crps:.4f}", ratio, *(f"{share:.1%}" for share in coverage), time

    def forecast_of(model, method):
        forecast = model.fit(task.past, method=method, seed=1, progress=False).predict(task.future)
        return forecast, forecast.to_frame()

    for name in ("AutoETS", "AutoTheta"):
        peer(name, task, [])  # loads the library
        seconds, found = timed(lambda name=name: peer(name, task, task.series))
        yield row("series", name, found, seconds)
        for by in task.totals:
            yield row(",".join(by) or "total", name, peer(name, task, by))
    for transform in task.transforms:
        model = dhm.models.panel(
            "y", time="time", series=task.series, groups=task.groups, period=task.period, transform=transform
        )
        early = task.past[task.past["time"].rank(method="dense") <= 6]
        model.fit(early, method="map", progress=False).predict(early[-1:]).to_frame()  # loads the kernels
        for method in ("map", "auto") if options.auto else ("map",):
            seconds, (forecast, _) = timed(lambda model=model, method=method: forecast_of(model, method))
            name = f"dhm {method}{f', {transform}' if transform else ''}"
            yield row("series", name, (quantiles_of(forecast), task.future["y"].to_numpy()), seconds)
            for by in task.totals:
                sums = forecast.aggregate(by)
                yield row(",".join(by) or "total", name, (quantiles_of(sums), sums.score(task.future)["actual"].values))


def tourism_from(year, quarters, options, totals=()):
    if options.reference is None:
        yield "tourism needs --reference", *[""] * 7
        return
    data = pd.read_csv(options.reference / "tourism.csv.gz", parse_dates=["quarter"])
    data = data.rename(columns={"quarter": "time", "trips": "y"})
    if options.quick:
        data, year, quarters = data[data.region.isin(data.region.unique()[:3])], 2005, 12
    ahead = data.time.dt.year - year
    past, future = data[ahead.between(1 - (quarters or 400) // 4, 0)], data[ahead.between(1, 2)]
    name, keys = f"tourism, {past.time.nunique()} quarters to {year}", (["region", "purpose"], ["state", "purpose"])
    yield from compare(Task(name, past, future, *keys, 4, ("sqrt", None), totals), options)


def tourism(options):
    yield from tourism_from(2015, None, options, (["state"], []))


def short(options):
    yield from tourism_from(2015, 12, options, (["state"], []))


def earlier(options):
    """These origins were used to choose the recipe."""
    for year in (2009, 2011, 2013):
        yield from tourism_from(year, None, options)


def earlier_short(options):
    for year in (2009, 2011, 2013):
        yield from tourism_from(year, 12, options)


def colorado(options):
    data = dhm.datasets.load().rename(columns={"month": "time"})
    data = data[data.site.isin(data.site.unique()[: 4 if options.quick else None])]
    for response, transforms in (("tmax", (None,)), ("ppt", ("sqrt", None))):
        rows = data.assign(y=data[response]).dropna(subset="y")
        past, future = rows[rows.time.dt.year.between(1983, 1992)], rows[rows.time.dt.year == 1993]
        future = future[future.site.isin(past.site)]
        yield from compare(Task(f"Colorado {response}, 1983-92", past, future, ["site"], [], 12, transforms), options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--reference", type=Path, metavar="DIR", help="the folder that holds tourism.csv.gz")
    parser.add_argument("--auto", action="store_true", help='also fit by method="auto"')
    columns = ["data", "level", "model", "scaled CRPS", "over AutoETS", "80% covers", "95% covers", "time"]
    run(__doc__, [tourism, short, earlier, earlier_short, colorado], columns, parser)
