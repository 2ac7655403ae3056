"""Invented panels for the automatic forecaster."""

import numpy as np
import pandas as pd

import dhm

AUTO = dhm.models.auto("y", time="month", series="shop")


def shops(count=8, months=60, noise=0.05, seed=0):
    """Monthly sales from 50 to 500 with one season, period by period. `k` counts the months."""
    k, shop = np.indices((months, count)).reshape(2, -1)
    truth = np.geomspace(50, 500, count)[shop] * (1 + 0.25 * np.sin(2 * np.pi * k / 12))
    y = truth * np.exp(np.random.default_rng(seed).normal(0, noise, k.size))
    month = pd.date_range("2015", periods=months, freq="MS")[k]
    return pd.DataFrame({"month": month, "k": k, "shop": shop, "region": shop % 2, "truth": truth, "y": y})


def ahead(fit, rows, interval=0.8):
    """The rows, beside their forecasts."""
    return rows.reset_index(drop=True).join(
        fit.predict(rows).to_frame(interval)[["mean", "sd", "median", "lower", "upper"]]
    )


def off(found):
    """The means' average share away from the truth."""
    return (found["mean"] / found.truth - 1).abs().mean()
