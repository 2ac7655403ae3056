"""A forecast's fan chart: the past, and then the median within its intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dhm.arguments import whole_number
from dhm.explain.scenarios import Difference
from dhm.plots.figures import COLOURS, DARK, add_legend, fit_labels, label_amounts, literal, new_panels
from dhm.plots.panels import Panels, label_periods, quantity
from dhm.runtime.jit import Array, Index

if TYPE_CHECKING:
    from dhm.results.forecast import Forecast

INTERVALS = (0.95, 0.8, 0.5)
# The median, and then the two ends of each interval.
LEVELS = (0.5, *(end for p in INTERVALS for end in ((1 - p) / 2, (1 + p) / 2)))


def first_shown(forecast: Forecast, history: int | None) -> int:
    """The earliest period of the past to draw."""
    periods, past = forecast._periods, forecast._predictive.history
    shown = max(24, 4 * np.unique(periods).size) if history is None else whole_number(history, "history", 0)
    since = min(int(periods.min()), past.last + 1) - shown * forecast._span
    return max(since, past.dropped.before) if past.dropped else since


def past_of(forecast: Forecast, rows: Index, since: int, whole: bool = True) -> pd.Series:
    """The history of one panel: a series' values, or its sums. If `whole`, a sum that lacks a series is missing."""
    records, sums = forecast._predictive.history.records.long(), forecast._sums
    if isinstance(forecast._predictive, Difference) or (
        sums is not None and (not sums.span or sums.parent is not None)
    ):
        return pd.Series(dtype=float)
    members = rows if sums is None else np.flatnonzero(np.isin(sums.target, rows))
    factors = np.ones(members.size) if sums is None else sums.weights[members]
    each = pd.Series(factors).groupby([forecast._records.period[members], forecast._records.groups[members, 0]])
    by_period = (each.mean() if sums is None else each.sum()).unstack(fill_value=0.0)
    weights = by_period.iloc[0]
    records = records.take(np.isin(records.groups[:, 0], weights.index) & (records.period >= since))
    # A sum whose weights change from period to period has no past to compare with.
    if not records.y.size or not np.allclose(by_period, weights, atol=0):
        return pd.Series(dtype=float)
    table = pd.Series(records.y).groupby([records.period, records.groups[:, 0]]).mean().unstack()
    values = (table.reindex(columns=weights.index) * weights).sum(axis=1, skipna=not whole, min_count=1)
    values, span = values.reindex(range(values.index.min(), values.index.max() + 1)), forecast._span
    return values.groupby(values.index - (values.index - forecast._periods.min()) % span).sum(min_count=span)


def paint_fan(
    axis: Axes, forecast: Forecast, rows: Index, quantiles: Array, since: int, actual: Array | None = None
) -> None:
    """One panel. `quantiles` are those of its `rows`, at `LEVELS`."""
    calendar, periods, sums = forecast._schema.calendar, forecast._periods[rows], forecast._sums
    past, x, median = past_of(forecast, rows, since), calendar.axis(periods), quantiles[0]
    # Where periods crowd, marks of the usual size would merge and hide the bands.
    fine = float(np.clip(120 / (len(past) + rows.size), 0.4, 1.0))
    if len(past):
        when = calendar.axis(past.index.to_numpy())
        axis.plot(when, past.to_numpy(), ".-", color="0.25", lw=max(fine, 0.6), ms=3 * fine, label="observed")
    # A line from a whole month to part of one would show a fall that is not there.
    joined = bool(np.ptp(periods)) and not forecast._marks
    for level, lower, upper, shade in zip(INTERVALS, quantiles[1::2], quantiles[2::2], (0.15, 0.25, 0.4), strict=True):
        style: dict[str, Any] = {"color": COLOURS[0], "alpha": shade, "label": f"{level:.0%} interval"}
        if joined:
            axis.fill_between(x, lower, upper, lw=0, **style)
        else:
            axis.vlines(x, lower, upper, lw=min(12 if forecast._marks else 8, 200 / np.unique(periods).size), **style)
    line, size = (".-", 3 * fine) if joined else ("o", 5 * fine)
    axis.plot(x, median, line, color=DARK, lw=1.5 * max(fine, 0.6), ms=size, label="median")
    if forecast._marks and (part := ~forecast._keys["complete"].to_numpy(bool)[rows]).any():
        axis.plot(x[part], median[part], "o", color=DARK, mfc="white", ms=size, label="only partly covered")
    if actual is not None:
        axis.plot(x, actual[rows], "o", color=COLOURS[1], ms=3.5 * fine, label="actual")
    if isinstance(forecast._predictive, Difference):
        axis.axhline(0, color="0.4", lw=0.8)
    if sums is not None and sums.parent is not None:
        axis.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    else:
        label_amounts(axis)
        if forecast._predictive.discrete and forecast._predictive.noise and np.all(median % 1 == 0):
            axis.yaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
    axis.set_ylabel(quantity(forecast, rows[0]))
    label_periods(axis, forecast, rows)


def fan_chart(forecast: Forecast, series: Any, history: int | None, actual: Array | None) -> Figure:
    """See `Forecast.plot`."""
    panels = Panels.of(forecast, series)
    since, quantiles = first_shown(forecast, history), forecast.quantile(LEVELS)
    figure, axes = new_panels(len(panels.rows), 2, (8.0, 3.6) if len(panels.rows) == 1 else (5.5, 2.6))
    for axis, title, rows in zip(axes, panels.titles, panels.rows, strict=True):
        paint_fan(axis, forecast, rows, quantiles[:, rows], since, actual)
        axis.set_title(literal(title), loc="left")
    panels.head(figure, forecast)
    fit_labels(figure)
    add_legend(figure)
    return figure
