"""How the wait for `models.panel` grows with the history and the groups, and what its defaults cost over `map`."""

from unittest import mock

import numpy as np
import pandas as pd

import dhm
from benchmarks.harness import best, run, timed, versus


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
    yield versus(f"the same at 36 months: 5 and {5 * more} groups", first, gradient(series, 36, 5 * more))


def default(options):
    data = shops(8 if options.quick else 60, 36, 4)
    quick = best(lambda: MODEL.fit(data, "map", progress=False), 2)[0]
    seconds, fit = timed(lambda: MODEL.fit(data, seed=1, progress=False))
    yield versus(f"a fit to {data.shop.nunique()} series × 36: `map` and the default (`{fit.method}`)", quick, seconds)


if __name__ == "__main__":
    run(__doc__, [growth, default], ["task", "first", "second", "ratio"])
