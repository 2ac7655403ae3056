"""How the wait for `models.panel` grows with the history and the groups, and what its defaults cost over `map`."""

import argparse
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import dhm
from benchmarks.harness import best, duration, needs_reference, reference, run, timed, versus


def shops(series, periods, groups):
    rng, (t, shop) = np.random.default_rng(0), np.indices((periods, series)).reshape(2, -1)
    own, shared = (rng.normal(0, 0.1, (periods, count)).cumsum(axis=0) for count in (series, groups))
    y = 10 + own[t, shop] + shared[t, shop % groups] + np.cos(t * np.pi / 6 + shop % 3) + rng.normal(0, 0.5, t.size)
    return pd.DataFrame({"t": t, "shop": shop, "region": shop % groups, "y": y})


MODEL = dhm.models.panel("y", time="t", series="shop", groups="region", period=12)


class _Started(Exception):
    """Carries the target out of a search, as it starts."""


def gradient(series, periods, groups):
    """The seconds for one."""

    def stop(target, *_, **__):
        raise _Started(target)

    try:
        with mock.patch("dhm.inference.methods.find_mode", stop):
            MODEL.fit(shops(series, periods, groups), "map")
    except _Started as started:
        target = started.args[0]
    return best(lambda: target.with_gradient(target.space.start()), 3, 1.0)[0]


def growth(options):
    series, more = (12, 2) if options.quick else (200, 10)
    first = gradient(series, 36, 5)
    yield versus(
        f"a gradient for {series} series in 5 groups: 36 and {36 * more} months", first, gradient(series, 36 * more, 5)
    )
    few, many = (gradient(4 * series * n, 36, 2 * more * n) for n in (1, more))
    yield versus(f"the same at 36 months: {2 * more} and {2 * more**2} groups of one size", few, many)


def default(options):
    yield _by_default("60 series × 36", MODEL, shops(60, 36, 4))


def _by_default(name, model, data):
    (quick, mode), (seconds, found) = (
        best(lambda method=method: model.fit(data, method, seed=1, progress=False).forecast(8).to_frame(), 2)
        for method in ("map", "auto")
    )
    np.testing.assert_allclose(found["mean"], mode["mean"], rtol=0.02)
    return versus(f"{name}, a fit and a forecast: by `map` and by the default", quick, seconds)


@needs_reference
def real(options):
    data, keys = reference(options, "tourism.csv.gz"), {"series": ["region", "purpose"], "groups": ["state", "purpose"]}
    model = dhm.models.panel("trips", time="quarter", transform="sqrt", **keys)
    yield _by_default("tourism", model, data[data.quarter < "2016"])
    data = reference(options, "panels/carparts.csv.gz")
    data = data[data.time.isin(np.sort(data.time.unique())[-39:-6])]
    model = dhm.models.panel("y", time="time", series="series", family=dhm.families.NegativeBinomial())
    model.fit(data[data.series.isin(data.series.unique()[:40])], "map")
    seconds = timed(lambda: model.fit(data, "map", progress=False).forecast(6).to_frame())[0]
    yield "carparts, a negative binomial by `map`, and a forecast", duration(seconds), "", ""


def crossed(options):
    def fitted(count, periods):
        rng, (t, store, product) = np.random.default_rng(0), np.indices((periods, count, count)).reshape(3, -1)
        stores, products = (rng.normal(0, sd, (periods, count)).cumsum(axis=0) for sd in (0.1, 0.2))
        y = stores[t, store] + products[t, product] + rng.normal(size=t.size)
        data = pd.DataFrame({"t": t, "store": store, "product": product, "y": y})[rng.random(t.size) < 0.9]
        terms = [dhm.Level(), dhm.Level(by="store"), dhm.Level(by="product")]
        return timed(
            lambda: dhm.Model("y", terms, time="t", series=["store", "product"]).fit(data, "map", progress=False)
        )

    fitted(30, 40)
    seconds, fit = fitted(count := 30 if options.quick else 200, 100)
    np.testing.assert_allclose(fit.draws["level[product].sd"], 0.2, rtol=0.1)
    yield f"{count} stores × {count} products × 100 periods, 10% missing, by `map`", duration(seconds), "", ""


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--reference", type=Path, help="the folder of reference data, which do not ship")
    run(__doc__, [growth, default, real, crossed], ["task", "first", "second", "ratio"], parser)
