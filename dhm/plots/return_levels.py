"""The return-level plot: what the model says is rare, beside what was seen."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from dhm.arguments import is_number
from dhm.errors import DataError, ModelError
from dhm.families import GPD
from dhm.plots.figures import COLOURS, DARK, MOST_PANELS, add_legend, fit_labels, literal, new_panels
from dhm.plots.panels import series_name
from dhm.reports.maps.places import Surfaces, map_rows, period_of
from dhm.reports.return_levels import exceedance_rates

if TYPE_CHECKING:
    from dhm.results.fit import Fit

POINTS = 25


def chosen_series(labels: dict[Hashable, int], series: Any, compound: bool) -> list[Hashable]:
    """The labels that the user asked for, or by default the first few."""
    several = pd.api.types.is_list_like(series) and not (isinstance(series, tuple) and compound)
    chosen = list(labels)[:MOST_PANELS] if series is None else list(series) if several else [series]
    if not chosen or any(not pd.api.types.is_hashable(label) or label not in labels for label in chosen):
        raise DataError(f"series is {series!r}. Give labels of series with values, such as {next(iter(labels))!r}.")
    return chosen


def draw(
    fit: Fit,
    series: Any = None,
    time: Hashable = None,
    covariates: Surfaces = None,
    longest: float | None = None,
    rate: float | None = None,
    interval: float = 0.9,
) -> Figure:
    """The curve is that of one period's law, and the points are of all periods, so a trend sets them apart.

    The k-th largest of n values, of which `rate` occur in a period, is put at (n + 1) / (k rate) periods.
    """
    history, spec = fit._history, fit._spec
    if spec.gaussian:
        raise ModelError("Return levels are for a family such as GEV or GPD. For a Gaussian, use Forecast.quantile.")
    for name, value in (("longest", longest), ("rate", rate)):
        if value is not None and not (is_number(value) and value > 0):
            raise ModelError(f"{name} is {value!r}. Give one number above 0.")
    when = history.schema.calendar.times(np.array([period_of(history, time, history.last + 1)]))[0]
    rows, records, names = map_rows(history, when, 0, "stations", covariates), history.seen, list(spec.groupings[0])
    rows = rows[rows.index.isin(records.groups[:, 0])]
    keys = [key if len(key) > 1 else key[0] for key in rows[names].itertuples(False, None)] if names else [""]
    labels, q, panels = dict(zip(keys, rows.index, strict=True)), len(spec.responses), []
    for label in (chosen := chosen_series(labels, series, len(names) > 1)):
        code = labels[label]
        counted = exceedance_rates(history, code * q + np.arange(q)) if isinstance(spec.family, GPD) else np.ones(q)
        rates, values = counted if rate is None else np.full(q, rate), records.columns[records.groups[:, 0] == code]
        shortest = 1.02 / max(rates.min(), 1e-300)
        last = longest or max(200.0, 2 * len(values) * shortest)
        if last <= shortest:
            raise ModelError(f"longest is {longest!r}, but return periods start at {shortest:.3g}. Give a longer one.")
        # The curve falls steeply towards the shortest period, so the points crowd there.
        periods = shortest * (last / shortest) ** (np.linspace(0, 1, POINTS) ** 2)
        table = fit.return_level(periods, rows.loc[[code]], rate=rates, interval=interval)
        for j, response in enumerate(spec.responses):
            y = -np.sort(-values[~np.isnan(values[:, j]), j])
            positions = (y.size + 1) / np.arange(1, y.size + 1) / rates[j]
            panels.append((label, response, table.iloc[j * POINTS : (j + 1) * POINTS], positions, y))
    figure, axes = new_panels(
        len(panels), 2 if len(panels) in (2, 4) else 3, (7.0, 4.0) if len(panels) == 1 else (4.0, 3.0)
    )
    for axis, (label, response, table, positions, y) in zip(axes, panels, strict=True):
        x = table["return_period"]
        style: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.25, "lw": 0}
        axis.fill_between(x, table["lower"], table["upper"], label=f"{interval:.0%} interval", **style)
        axis.plot(
            x,
            table["median"],
            color=DARK,
            label=literal(f"median, for {history.schema.calendar.name(period_of(history, when, 0))}"),
        )
        axis.plot(positions, y, "o", color=COLOURS[1], ms=3.5, label="observed")
        axis.set(
            xscale="log",
            xlabel=literal(f"return period (steps of {spec.time})"),
            ylabel=literal(f"return level of {response}"),
        )
        axis.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.xaxis.set_minor_formatter(ticker.NullFormatter())
        axis.set_title(literal(series_name(spec, names, label)), loc="left")
    if series is None and len(labels) > len(chosen):
        figure.suptitle(f"The first {len(chosen)} of {len(labels):,} series")
    fit_labels(figure)
    add_legend(figure)
    return figure
