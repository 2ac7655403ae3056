"""The figure of a backtest: which model is best, how sure that is, and whether it holds at every lead and origin."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dhm.plots.figures import COLOURS, add_legend, fit_labels, literal, new_panels
from dhm.reports.backtests.comparison import LOSSES, PairedLosses, ranking

_NAIVE, _GREY, _MARKERS = "seasonal naive", "0.45", "osD^v"


def comparison(paired: PairedLosses) -> Figure:
    """See `Backtest.plot`."""
    table, df = ranking(paired, 0.95)
    several, names = len(table) > 1, table["model"].tolist()
    figure, axes = new_panels(4 if several else 2, 2, (5.2, max(2.9, 1.2 + 0.25 * len(table))))
    # A model keeps its colour from one score to the next.
    styles = {
        name: {"color": COLOURS[i % len(COLOURS)], "marker": _MARKERS[i // len(COLOURS) % len(_MARKERS)]}
        for i, name in enumerate(paired.names)
    }
    loss = LOSSES.get(paired.score, paired.score.replace("_", " loss at "))
    if several:
        _bars(axes[0], table, paired, [styles[name]["color"] for name in names])
        axes[0].set_xlabel(f"{loss} (lower is better)")
        _differences(axes[1], table, df, styles)
        axes[1].set_xlabel(f"extra {loss}" + ", with 95% interval" * bool(df))
    _lines(axes[-2], paired, "horizon", styles)
    axes[-2].set_title("By how far ahead", loc="left")
    axes[-2].set(xlabel="periods ahead", ylabel=loss)
    _lines(axes[-1], paired, "origin_period", styles)
    axes[-1].set_title("By when the forecast was made", loc="left")
    axes[-1].set(xlabel="origin", ylabel=loss)
    _name_origins(axes[-1], paired.rows)
    what = {"series": "each series", "total": "the total"}.get(paired.level, f"the sums by {paired.level}")
    count = paired.rows["origin_period"].nunique()
    figure.suptitle(literal(f"Forecasts of {what}, from {count} origin{'s' * (count > 1)}"))
    fit_labels(figure)
    add_legend(figure)
    return figure


def _name_rows(axis: Axes, names: list[str]) -> None:
    axis.set_yticks(range(len(names)), [literal(name) for name in names])
    axis.set_ylim(len(names) - 0.4, -0.6)


def _bars(axis: Axes, table: pd.DataFrame, paired: PairedLosses, colours: list[str]) -> None:
    names, losses = table["model"].tolist(), table["loss"].tolist()
    if np.isfinite(naive := paired.loss(paired.naive)[0]):
        names, losses, colours = [*names, _NAIVE], [*losses, naive], [*colours, "0.75"]
    bars = axis.barh(range(len(names)), np.where(np.isfinite(losses), losses, 0.0), 0.6, color=colours)
    axis.bar_label(bars, [f"{loss:,.0f}" if abs(loss) >= 1000 else f"{loss:.3g}" for loss in losses], padding=3)
    axis.margins(x=0.15)
    _name_rows(axis, names)
    axis.set_title(literal(f"Lowest loss: {names[0]}"), loc="left")


def _differences(axis: Axes, table: pd.DataFrame, df: int, styles: dict[str, dict[str, Any]]) -> None:
    axis.axvline(0, color=_GREY, linewidth=0.8)
    for place, row in enumerate(table.itertuples()):
        axis.plot([row.lower, row.upper], [place, place], color=styles[row.model]["color"], linewidth=2)
        axis.plot(row.difference, place, **styles[row.model])
    _name_rows(axis, table["model"].tolist())
    axis.xaxis.set_major_locator(ticker.MaxNLocator(5))
    close = table["model"][1:][table["lower"][1:] <= 0].tolist()
    verdict = f"Too close to call: {', '.join(map(str, close))}" if close else "The others are clearly worse"
    axis.set_title(literal(verdict if df else "Too few separate origins to rule out chance"), loc="left")


def _lines(axis: Axes, paired: PairedLosses, column: str, styles: dict[str, dict[str, Any]]) -> None:
    values = paired.rows[column].to_numpy()
    parts = [paired.take(values == place) for place in np.unique(values)]
    places, size = np.unique(values), 4 if len(parts) <= 30 else 0
    for i, name in enumerate(paired.names):
        # A legend leaves out a label that starts with an underscore.
        label = literal(name) if not str(name).startswith("_") else f" {literal(name)}"
        axis.plot(places, [part.loss(part.values[i])[0] for part in parts], label=label, ms=size, **styles[name])
    if np.isfinite(naive := [part.loss(part.naive)[0] for part in parts]).any():
        axis.plot(places, naive, "--", marker="." if size else "", color=_GREY, linewidth=1, label=_NAIVE)
    axis.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))


def _name_origins(axis: Axes, rows: pd.DataFrame) -> None:
    """Ticks in the user's own times, which may be dates, numbers or text."""
    origins = rows.drop_duplicates("origin_period").sort_values("origin_period")
    names = origins["origin"].astype(str).tolist()
    every = -(-len(names) // max(2, 48 // (max(map(len, names)) + 3)))
    axis.set_xticks(origins["origin_period"].to_numpy()[::every], [literal(name) for name in names[::every]])
