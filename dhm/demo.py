"""The everyday job, end to end: fit, take in each new month, forecast a year, and score it."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

import dhm

MODEL = dhm.models.auto("tmax", time="month", series="site")


def run(chart: Path, stations: int | None = None) -> None:
    """Print the scores and write the chart."""
    import matplotlib

    matplotlib.use("Agg")
    data = dhm.datasets.load("colorado_monthly")
    data = data[data["site"].isin(data["site"].unique()[:stations])]
    year, clock = data["month"].dt.year, time.perf_counter()
    print(f"Fitting monthly maximum temperature at {data['site'].nunique()} Colorado stations, 1974-90.", flush=True)
    fit = MODEL.fit(data[year <= 1990], seed=1)
    print(
        f"\n{fit}\n\nFitted in {time.perf_counter() - clock:.1f} s. Taking in 1991-92, a month at a time.", flush=True
    )
    clock = time.perf_counter()
    for _, rows in data[year.isin([1991, 1992])].groupby("month"):
        fit = fit.update(rows)
    print(f"24 updates took {time.perf_counter() - clock:.1f} s.\n\nForecasts of 1993, in degrees C:\n")
    forecast, actual = fit.forecast(12), data[year == 1993]
    scores = forecast.score(actual).merge(_seasonal_naive(data[year <= 1992]), on=["site", "month"]).dropna()
    naive_error = scores["actual"] - scores["naive"]
    table = {
        "dhm": _row(scores["error"], scores["covered"]),
        "seasonal naive": _row(naive_error, naive_error.abs() <= 1.645 * scores["naive_sd"]),
    }
    print(pd.DataFrame(table).T.to_string())
    # Stations with a full year to compare, from the lowest to the highest.
    complete = scores.groupby("site").filter(lambda rows: len(rows) == 12)
    sites = data[data["site"].isin(complete["site"])].drop_duplicates("site").sort_values("elevation")
    sites = sites.iloc[np.linspace(0, len(sites) - 1, 4).astype(int)]
    figure = forecast.plot(list(sites["site"]), history=36, actual=actual)
    for axis, name, elevation in zip(figure.axes, sites["name"], sites["elevation"], strict=True):
        axis.set_title(f"{name.title()}, {elevation:,.0f} m", loc="left")
        axis.set_ylabel("mean daily maximum (°C)")
    figure.suptitle("Colorado in 1993, forecast at the end of 1992")
    figure.savefig(chart, dpi=110)
    print(f"\nThe chart is in {chart}.")


def _seasonal_naive(past: pd.DataFrame) -> pd.DataFrame:
    """Each station's latest value for the same month, with the sd of its past year-to-year changes."""
    by_month = past.assign(month=pd.to_datetime({"year": 1993, "month": past["month"].dt.month, "day": 1}))
    series = by_month.astype({"month": past["month"].dtype}).groupby(["site", "month"])["tmax"]
    sd = (series.diff() ** 2).groupby(past["site"]).mean() ** 0.5
    return series.last().rename("naive").reset_index().join(sd.rename("naive_sd"), on="site")


def _row(errors: pd.Series, covered: pd.Series) -> dict[str, str]:
    rmse = (errors**2).mean() ** 0.5
    return {"RMSE": f"{rmse:.2f}", "MAE": f"{errors.abs().mean():.2f}", "90% coverage": f"{covered.mean():.1%}"}
