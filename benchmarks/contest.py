"""`models.auto` on fifteen real panels, beside classical models and a pretrained transformer.

Each panel has three windows at its end. The loss is twice the mean pinball loss of the deciles, over each series' mean
absolute change in a season, averaged over series and windows. The peers' losses come with the panels.
"""

import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import dhm
from benchmarks.harness import needs_reference, with_reference

DECILES = [k / 10 for k in range(1, 10)]


@dataclass
class Window:
    """One panel's rows before an origin, and those to forecast."""

    about: tuple  # its row of tasks.csv
    past: pd.DataFrame
    future: pd.DataFrame
    times: pd.DatetimeIndex  # of the past

    @property
    def model(self):
        columns = {name: getattr(self.about, name).split() for name in ("groups", "covariates")}
        return dhm.models.auto("y", time="time", series="series", horizon=self.about.horizon, **columns)

    def forecast(self):
        return self.model.fit(self.past, seed=0).predict(self.future)

    def losses(self, deciles):
        """Each series' scaled loss, from (9, rows of the future)."""
        table = self.past.pivot(index="time", columns="series", values="y").reindex(self.times)
        scale = table.diff(self.about.season).abs().mean().replace(0.0, np.nan)
        return (pinball(self.future.y, deciles).groupby(self.future.series).mean() / scale).dropna()


def pinball(y, deciles):
    error, levels = y.to_numpy() - deciles, np.array(DECILES)[:, None]
    return pd.Series(2 * np.maximum(levels * error, (levels - 1) * error).mean(axis=0), y.index)


def covered(y, deciles):
    return float(np.mean((deciles[0] <= y) & (y <= deciles[-1])))


def geometric(ratios):
    return float(np.exp(np.mean(np.log(ratios))))


def panels(options, windows=(0, 1, 2)):
    """Each panel's name and windows, latest first."""
    folder = options.reference / "panels"
    tasks = pd.read_csv(folder / "tasks.csv", keep_default_na=False, dtype={"periods": str})
    for about in list(tasks.itertuples())[: 2 if options.quick else None]:
        data = pd.read_csv(folder / f"{about.panel}.csv.gz", parse_dates=["time"], dtype={"series": str})
        times, found = pd.date_range(data.time.min(), data.time.max(), freq=about.freq), []
        for origin in (len(times) - about.horizon - about.step * k for k in windows):
            before = times[max(origin - about.history, 0) : origin]
            past, future = data[data.time.isin(before)], data[data.time.isin(times[origin : origin + about.horizon])]
            past = past[(past.groupby("series").y.transform("size") >= 2 * about.season + 4)]
            past = past[past.series.isin(future.series)]
            found.append(Window(about, past, future[future.series.isin(past.series)], before))
        yield about.panel, found


@needs_reference
def accuracy(options):
    peers = pd.read_csv(options.reference / "panels/peer_scores.csv").pivot_table("sql", "panel", "model")
    rows = []
    for name, windows in panels(options):
        found = [(window, window.forecast().quantile(DECILES)) for window in windows]
        loss = np.mean([window.losses(deciles).mean() for window, deciles in found])
        cover = np.mean([covered(window.future.y, deciles) for window, deciles in found])
        rows.append((loss / peers.classical[name], peers["Chronos-2"][name] / peers.classical[name], cover))
        yield name, "loss {:.3f} of classical; Chronos-2 {:.3f}; 80% intervals cover {:.0%}".format(*rows[-1])
    ours, theirs, cover = np.transpose(rows)
    yield "all", f"loss {geometric(ours):.3f}; Chronos-2 {geometric(theirs):.3f}; cover {cover.mean():.1%}"


def classical(about, past):
    """Deciles (9, rows) and their keys: the median of ETS, Theta and seasonal naive, or MSTL for longer seasons."""
    from statsforecast import StatsForecast, models

    periods = [round(float(period)) for period in about.periods.split()]
    periods = [period for period in periods if 2 * period <= past.groupby("series").size().min()]
    if len(periods) > 1 or max(periods, default=1) > 24:
        chosen = [models.MSTL(periods)]
    else:
        chosen = [kind(season_length=about.season) for kind in (models.AutoETS, models.AutoTheta, models.SeasonalNaive)]
    peer = StatsForecast(chosen, about.freq, fallback_model=models.Naive())
    with warnings.catch_warnings(action="ignore"):
        found = peer.forecast(about.horizon, past, level=[20, 40, 60, 80], id_col="series", time_col="time")
    ends = [*(f"-lo-{level}" for level in (80, 60, 40, 20)), "", *(f"-hi-{level}" for level in (20, 40, 60, 80))]
    deciles = np.median([[found[f"{model}{end}"] for end in ends] for model in chosen], axis=0)
    return pd.DataFrame(deciles.T, pd.MultiIndex.from_frame(found[["series", "time"]]))


def summed(window, by):
    """The window of sums. Only series with every future value count, and their past gaps are interpolated."""
    future = window.future[window.future.groupby("series").y.transform("size") == window.about.horizon]
    label = future.groupby("series")[by].first() if by else pd.Series("all", future.series.unique())
    table = window.past.pivot(index="time", columns="series", values="y").reindex(window.times)[label.index]
    past = table.interpolate(limit_direction="both").T.groupby(label.to_numpy()).sum().T
    past = past.rename_axis(index="time", columns="series").stack().rename("y").reset_index()
    sums = future.assign(series=future.series.map(label)).groupby(["series", "time"], as_index=False).y.sum()
    return future, Window(window.about, past, sums, window.times)


@needs_reference
def totals(options):
    rows = {"grand totals": [], "group totals": []}
    for name, windows in panels(options):
        fits = [window.model.fit(window.past, seed=0) for window in windows]
        for by in (None, *windows[0].about.groups.split()):
            found = []
            for window, fit in zip(windows, fits, strict=True):
                future, sums = summed(window, by)
                with warnings.catch_warnings(action="ignore", category=dhm.InferenceWarning):
                    ours = fit.predict(future).aggregate(by).quantile(DECILES)
                keys = pd.MultiIndex.from_frame(sums.future[["series", "time"]])
                theirs = classical(window.about, sums.past).reindex(keys).to_numpy().T
                found.append([*(sums.losses(own).mean() for own in (ours, theirs)), covered(sums.future.y, ours)])
            ours, theirs, cover = np.mean(found, axis=0)
            rows["group totals" if by else "grand totals"].append((ours / theirs, cover))
            yield f"{name}, by {by or 'nothing'}", f"loss {ours / theirs:.2f} of classical; cover {cover:.0%}"
    for name, found in rows.items():
        ratios, cover = np.transpose(found)
        yield name, f"loss {geometric(ratios):.3f} of classical; cover {cover.mean():.1%}"


def chronos(pipeline, window):
    """Its deciles, given the covariates. It needs every period to have a row."""
    columns, names = window.about.covariates.split(), window.future.series.unique()
    times = pd.date_range(window.times[0], periods=len(window.times) + window.about.horizon, freq=window.about.freq)
    both = pd.concat([window.past, window.future.assign(y=np.nan)]).set_index(["series", "time"])[["y", *columns]]
    both = both.reindex(pd.MultiIndex.from_product([names, times], names=["series", "time"])).reset_index()
    later, keys = both.time > window.times[-1], {"id_column": "series", "timestamp_column": "time", "target": "y"}
    future = both[later].drop(columns="y") if columns else None
    found = pipeline.predict_df(both[~later], future, prediction_length=window.about.horizon, **keys)
    return window.future[["series", "time"]].merge(found)[list(map(str, DECILES))].to_numpy().T


def classical_seconds(window):
    """Their CPU for a window, after a trial run. They need every period to have a value."""
    table = window.past.pivot(index="time", columns="series", values="y").reindex(window.times)
    past = table.interpolate().rename_axis(index="time").stack().dropna().rename("y").reset_index()
    classical(window.about, past[past.series == past.series.iloc[0]])
    start = time.process_time()
    classical(window.about, past)
    return time.process_time() - start


@needs_reference
def cpu(options):
    """From the frame to the deciles, in the last window. Trial runs do the compiling and the loading."""
    import torch
    from chronos import Chronos2Pipeline

    torch.set_num_threads(1)
    pipeline, ratios = Chronos2Pipeline.from_pretrained("amazon/chronos-2"), []
    for name, (window,) in panels(options, [0]):
        window.forecast().quantile(DECILES)
        if not ratios:
            chronos(pipeline, window)
        start, ours = time.process_time(), window.forecast().quantile(DECILES)
        middle, theirs = time.process_time(), chronos(pipeline, window)
        own, rest, usual = middle - start, time.process_time() - middle, classical_seconds(window)
        ratios.append((own / rest, own / usual))
        losses = f"losses {window.losses(ours).mean():.3f} and {window.losses(theirs).mean():.3f}"
        peers = f"Chronos-2 {rest:.1f} s: {own / rest:.3f}; classical {usual:.1f} s: {own / usual:.3f}"
        yield name, f"{own:.2f} s; {peers}; {losses}"
    yield "all", "{:.3f} of Chronos-2's CPU, and {:.3f} of classical".format(*map(geometric, np.transpose(ratios)))


if __name__ == "__main__":
    with_reference(__doc__, [accuracy, totals, cpu])
