"""A small ragged panel, and the comparison of frames whose rows may be in any order."""

import numpy as np
import pandas as pd
import pytest

import dhm

SERIES = ["store", "item"]


def sales(stores=6, periods=12, seed=0):
    """Stores in two regions, each with two items. Some values are missing, and so are some rows."""
    rng = np.random.default_rng(seed)
    store, item, t = np.indices((stores, 2, periods)).reshape(3, -1)
    price, offer = rng.normal(3, 0.5, t.size), rng.choice(["none", "flyer", "stand"], t.size)
    own = rng.normal(0, 0.4, (stores, 2, periods)).cumsum(axis=2).ravel() + rng.uniform(10, 30, stores)[store]
    y = own + rng.normal(0, 0.7, periods).cumsum()[t] + np.sin(t * np.pi / 2) - price + rng.normal(0, 0.6, t.size)
    frame = pd.DataFrame(
        {
            "quarter": pd.period_range("2020Q1", periods=periods, freq="Q")[t],
            "store": [f"s{i}" for i in store],
            "item": item,
            "region": np.where(store % 2, "north", "east"),
            "area": 1.0 + store,
            "price": price,
            "offer": offer,
            "y": np.where(rng.random(t.size) < 0.05, np.nan, y),
        }
    )
    return frame[rng.random(t.size) < 0.93].reset_index(drop=True)


def known(*more, **options):
    terms = [
        dhm.Trend(damping=0.9, sd=0.5, slope_sd=0.1),
        dhm.Level(by="region", sd=0.3, spread=2.0),
        dhm.Level(by=SERIES, sd=0.4, spread=5.0, times=dhm.size(0.5)),
        *more,
    ]
    options = {"time": "quarter", "series": SERIES, "family": dhm.families.Gaussian(sd=0.6)} | options
    return dhm.Model("y", terms, **options)


def learned(**options):
    terms = [dhm.Level(sd=0.7), dhm.Level(by=SERIES, spread=6.0), dhm.Regression("area")]
    return dhm.Model("y", terms, time="quarter", series=SERIES, **options)


def split(frame, count=3):
    """As a Dask frame, with its dtypes left as they are."""
    dask, dd = map(pytest.importorskip, ["dask", "dask.dataframe"])
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(frame, npartitions=count, sort=False)


def assert_same(found, expected, rtol=1e-8):
    keys = list(expected.columns[: expected.columns.get_loc("mean")])
    found, expected = (frame.sort_values(keys).reset_index(drop=True) for frame in (found, expected))
    pd.testing.assert_frame_equal(found, expected, rtol=rtol, atol=rtol)
