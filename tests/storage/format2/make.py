"""Wrote the files of format 2 beside it, with `python -m tests.storage.format2.make`.

They stand for files in users' hands, so it never overwrites one. A new format gets a new folder.
"""

import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import dhm
from dhm.models import auto, panel
from tests.storage.format1.make import pack

HERE = Path(__file__).parent
KEYS = {"time": "t", "series": "site"}
FAIRS = dhm.events([("2024-01-05", "fair"), ("2024-01-26", "fair")], window=(0, 1))
LEVEL = dhm.Model("y", [dhm.Level(), dhm.Level(by="site")], **KEYS)
DAYS, HOURS = (
    pd.date_range("2024-01-01", periods=26),
    pd.date_range("2024-03-30", periods=80, freq="h", tz="Europe/Oslo"),
)
FISCAL = pd.Timestamp("2018-12-29") + pd.to_timedelta(7 * np.cumsum([4, 4, 5] * 6), "D")
SLOPES = [
    dhm.Regression("price", "kind", dhm.lead("price"), baseline={"kind": "q"}),
    dhm.Regression("price", by="site"),
]
# Each one's model, times, series and whether it is slim. The last of three series is retired.
CASES = {
    "auto": (auto("y", covariates="price", holidays=FAIRS, horizon=4, **KEYS), DAYS, 1, False),
    "auto-slim": (auto("y", periods=(), horizon=2, **KEYS), np.arange(202101, 202121), 3, True),
    "ensemble": (dhm.Ensemble({"level": LEVEL, "panel": panel("y", **KEYS)}, horizon=3), FISCAL, 2, False),
    "panel-slim": (panel("y", period=7, covariates="price", holidays="US", transform="sqrt", **KEYS), DAYS, 3, True),
    "columns": (dhm.Model("y", [*LEVEL.terms, *SLOPES], **KEYS), DAYS, 3, False),
    "clock": (dhm.Model("y", [dhm.Level(), dhm.Seasonal(24, 2, sd=0)], **KEYS), HOURS, 1, False),
}


def results(fit, rows):
    """A forecast, before and after an update with its first period. It draws no random numbers."""
    first = rows[rows.t == rows.t.min()]
    later = fit.update(first) if fit.method == "ensemble" else fit.update(first, learn=False)
    frames = [each.forecast(1, rows).to_frame() for each in (fit, later)]
    return frames[0].join(frames[1].add_suffix("_updated"))


def write(name, model, times, count, slim):
    if (path := HERE / f"{name}.dhm").exists():
        return
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([times, list("abc")[:count]], names=["t", "site"]).to_frame(index=False)
    data = data.assign(price=rng.uniform(1, 2, len(data)).round(2), kind=rng.choice(list("pq"), len(data)))
    data["y"] = (30 - 5 * data.price + rng.normal(0, 1, len(data))).round(2)
    fit, rows = model.fit(data[: -3 * count], "auto" if name.startswith("auto") else "map", seed=1), data[-3 * count :]
    fit = fit.retire(pd.DataFrame({"site": ["c"]})) if count == 3 else fit
    fit.save(path, slim=slim)
    pack(path)
    rows[rows.site != "c"].to_csv(path.with_suffix(".rows.csv"), index=False)
    results(fit, rows[rows.site != "c"]).to_csv(path.with_suffix(".expected.csv"), index=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dhm.InferenceWarning)
    for own, case in CASES.items():
        with mock.patch("dhm.ensemble.auto.plan.SETTINGS", 16):  # as a large panel has, which keeps the files small
            write(own, *case)
