"""Wrote the folders beside it, with `python -m tests.storage.parts1.make`. They stand for fits in users' hands.

Each has a fit of 18 series in two parts. Beside it is what the same model forecasts on one machine, after the update.
"""

from dataclasses import replace
from pathlib import Path

import dhm
from dhm.ensemble.auto import plan, pooling
from tests.cluster.chains import FULL, SERIES, weekly
from tests.cluster.panels import split

HERE = Path(__file__).parent
MODELS = {
    "auto": replace(FULL, groups="region", covariates="price", holidays=None, horizon=2, periods=()),
    "panel": dhm.models.panel("y", time="week", series=SERIES, groups="region", covariates="price"),
}


def results(forecast):
    """Every series, and the regions' totals."""
    return forecast.to_frame(), forecast.aggregate("region").to_frame()


if __name__ == "__main__":
    pooling.VOTERS, plan.ROOM = 6, 1
    data = weekly(6, 3, 30).query("k >= 20").round({"price": 2, "y": 2}).drop(columns=["size", "offer"])
    past, rows = data[data.k < 29], data[data.k == 29]
    for name, model in MODELS.items():
        if (HERE / name).exists():
            continue
        rows.to_csv(HERE / "rows.csv", index=False)
        options = {"method": "map"} if name == "panel" else {"seed": 0}
        model.fit(split(past, 2), **options).save(HERE / name)
        whole = model.fit(past, **options).update(rows, learn=name == "auto")
        future = rows.assign(week=rows.week + (rows.week.max() - past.week.max()))
        for kind, frame in zip(("series", "totals"), results(whole.forecast(1, future)), strict=True):
            frame.to_csv(HERE / f"{name}.{kind}.csv", index=False, float_format="%.7g")
