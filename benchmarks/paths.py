"""The three commonest paths from a frame to a table of forecasts, for one series and for the panel of walks.

`--profile` also prints where each spends its time.
"""

import argparse
import cProfile
import pstats

import numpy as np

import dhm
from benchmarks.harness import best, duration, run, walks, walks_model

PERIODS, AHEAD = 100, 12


def measure(options, task, path):
    seconds, frame = best(path, 20, 6.0)
    assert np.isfinite(frame[["mean", "sd", "lower", "upper"]]).all(axis=None)
    if options.profile:
        with cProfile.Profile() as profile:
            path()
        pstats.Stats(profile).strip_dirs().sort_stats("tottime").print_stats(15)
    return task, duration(seconds)


def one(options):
    data = dhm.datasets.load("colorado_monthly")
    data = data[data.site == data.site.iloc[0]].tail(120)
    model = dhm.Model("tmax", [dhm.Trend(damping=0.9), dhm.Seasonal(12, 2)], time="month")
    for method in ("map", "auto"):
        task = f"one series of 120 months, a trend and a season: fit by `{method}`, and forecast"
        yield measure(options, task, lambda m=method: model.fit(data, m, seed=1).forecast(AHEAD).to_frame())


def panel(options):
    count, model = 30 if options.quick else 1000, walks_model(None, None, None)
    for missing, kind in ((0.2, "20% missing"), (0.0, "balanced")):
        data = walks(count, PERIODS + 2, missing)[1]
        past, first, second = data[data.t < PERIODS], data[data.t == PERIODS], data[data.t > PERIODS]
        task = f"{count:,} series × {PERIODS}, {kind}: "

        def posterior(past=past):
            return model.fit(past, seed=1, progress=False)

        yield measure(options, task + "full posterior, and forecast", lambda: posterior().forecast(AHEAD).to_frame())
        fit = posterior().update(first)
        yield measure(
            options, task + "update it, and forecast", lambda f=fit, r=second: f.update(r).forecast(AHEAD).to_frame()
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--profile", action="store_true", help="print each path's costliest functions")
    run(__doc__, [one, panel], ["path", "time"], parser)
