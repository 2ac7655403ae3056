"""A ragged panel of shops and items for `models.auto`, with all that it can be told about."""

import numpy as np
import pandas as pd

import dhm

SERIES = ["shop", "item"]
FULL = dhm.models.auto(
    "y",
    time="week",
    series=SERIES,
    groups=["item", "region"],
    covariates=["price", "offer", dhm.lag("price", 1)],
    holidays="US",
    stockouts="out",
    horizon=4,
    periods=4,
)
PLAIN = dhm.models.auto("y", time="week", series=SERIES, groups=["item", "region"], horizon=4)


def weekly(shops=6, items=12, weeks=40, seed=0):
    """Some series start late, one is all zeros and one has no value. `k` counts the weeks."""
    rng = np.random.default_rng(seed)
    k, shop, item = np.indices((weeks, shops, items)).reshape(3, -1)
    price, offer = rng.normal(3, 0.4, k.size), rng.choice(["none", "flyer"], k.size)
    level = rng.normal(3, 1, (shops, items))[shop, item] + rng.normal(0, 0.05, (weeks, items)).cumsum(axis=0)[k, item]
    demand = np.exp(level + 0.3 * np.sin(k * np.pi / 2 + item) - 0.4 * (price - 3) + rng.normal(0, 0.1, k.size))
    out = rng.random(k.size) < 0.05
    y = np.where(rng.random(k.size) < 0.03, np.nan, demand * np.where(out, 0.8, 1))
    y = np.select([(shop == 1) & (item == 1), (shop == 2) & (item == 3), item == 0], [0.0, np.nan, y.round()], y)
    frame = pd.DataFrame(
        {
            "week": pd.date_range("2023-01-02", periods=weeks, freq="W-MON")[k],
            "k": k,
            "shop": [f"s{i}" for i in shop],
            "item": item,
            "region": np.where(shop % 2, "north", "east"),
            "size": np.where(item % 3, "small", "large"),
            "price": price,
            "offer": offer,
            "out": out,
            "y": y,
        }
    )
    return frame[k >= rng.choice([0, 0, 0, 20], (shops, items))[shop, item]].reset_index(drop=True)
