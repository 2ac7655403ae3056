"""Why a forecast is what it is: the level, with what each part adds stacked above it and what each takes below."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from dhm.arguments import whole_number
from dhm.errors import ModelError
from dhm.explain.scenarios import Difference
from dhm.plots.figures import COLOURS, add_legend, fit_labels, label_amounts, literal, new_panels, shortened
from dhm.plots.panels import Panels, label_periods, quantity, unit_of_time
from dhm.runtime.jit import Array, Index

if TYPE_CHECKING:
    from dhm.results.forecast import Forecast

PALETTE, GREY = (COLOURS[5], COLOURS[1], COLOURS[2], COLOURS[4], COLOURS[3], COLOURS[0], "#F0E442", "#7F5A3C"), "0.72"
MOST_PARTS = 6
# A part that never reaches this share of its panel's largest is too thin to see.
SMALL = 0.02


def part_name(forecast: Forecast, name: str) -> str:
    """A season that is as long as a unit of the calendar goes by that unit."""
    word, _, length = name.partition(" ")
    if word != "season" or name in forecast._spec.covariates or not length.replace(".", "", 1).isdecimal():
        return name
    unit = unit_of_time(float(length) * (forecast._schema.calendar.days or np.nan))
    return f"season of {length} periods" if unit is None else f"{'daily' if unit == 'day' else f'{unit}ly'} pattern"


def leading(parts: dict[str, Array], panels: list[Index], most: int = MOST_PARTS) -> dict[str, str]:
    """A colour for each part that is worth its own. It is judged at its largest, so one day's holiday can count."""
    if not parts:
        return {}
    sizes = np.nan_to_num([[np.abs(part[rows]).max() for rows in panels] for part in parts.values()])
    shares = (sizes / np.maximum(sizes.max(axis=0), 1e-300)).max(axis=1)
    order = [j for j in np.argsort(-shares, kind="stable") if shares[j] >= SMALL][:most]
    return {list(parts)[j]: PALETTE[i % len(PALETTE)] for i, j in enumerate(sorted(order))}


def paint_parts(
    axis: Axes, forecast: Forecast, rows: Index, level: Array | None, parts: dict[str, Array], colours: dict[str, str]
) -> None:
    """One panel. `level` and `parts` are those of its `rows`. With no level, they are stacked about zero."""
    times = forecast._schema.calendar.axis(forecast._periods[rows])
    base = np.zeros(rows.size) if level is None else level
    stacked = [(part_name(forecast, name), parts[name], colour) for name, colour in colours.items()]
    other = sum((part for name, part in parts.items() if name not in colours), np.zeros(rows.size))
    x = dates.date2num(times) if times.dtype.kind == "M" else np.asarray(times, float)
    half = (0.4 if rows.size <= 100 else 0.5) * (np.median(gaps) if (gaps := np.diff(np.unique(x))).size else 1.0)
    above, below, mean = base, base, base + sum(parts.values(), np.zeros(rows.size))
    # A part that would be under a pixel tall gets no place in the legend.
    thinnest = max(0.002 * np.ptp([base, mean]), 1e-9 * np.abs(mean).max())
    for name, part, colour in [*stacked, ("other parts" if "other" in colours else "other", other, GREY)]:
        if np.abs(part).max() <= thinnest:
            continue
        start = np.where(part > 0, above, below)
        corners = [(x - half, start), (x + half, start), (x + half, start + part), (x - half, start + part)]
        # Matplotlib keeps a label that starts with an underscore out of the legend.
        label = " " * name.startswith("_") + literal(shortened(name, 40))
        axis.add_collection(PolyCollection(list(np.transpose(corners, (2, 0, 1))), fc=colour, lw=0, label=label))
        above, below = above + np.maximum(part, 0), below + np.minimum(part, 0)
    if level is None:
        axis.axhline(0, color="0.3", lw=1)
    else:
        edges = np.column_stack([x - 1.25 * half, x + 1.25 * half]).ravel()
        axis.plot(edges, level.repeat(2), color="0.3", lw=1.3, label="level")
    style: dict[str, Any] = {"ms": float(np.clip(130 / rows.size, 1.2, 4.5)), "mew": 0.5 * (rows.size <= 60)}
    axis.plot(times, mean, "o", color="black", mec="white", label="forecast (mean)", **style)
    axis.set_ylabel(quantity(forecast, rows[0]))
    label_amounts(axis)
    label_periods(axis, forecast, rows)


def has_usual(forecast: Forecast) -> bool:
    """Whether covariates can be measured from their usual values."""
    return forecast._predictive.history.dropped is None


def draw(forecast: Forecast, series: Any, usual: bool | None, most: int) -> Figure:
    """See `Forecast.plot_components`."""
    if whole_number(most, "parts") > len(PALETTE):
        raise ModelError(f"parts is {most}, but only {len(PALETTE)} colours can be told apart. Use components().")
    panels, parts = Panels.of(forecast, series), forecast._components(has_usual(forecast) if usual is None else usual)
    level = None if isinstance(forecast._predictive, Difference) else parts.pop("level")
    colours = leading(parts, panels.rows, most)
    figure, axes = new_panels(len(panels.rows), 2, (8.0, 3.8) if len(panels.rows) == 1 else (5.5, 2.7))
    for axis, title, rows in zip(axes, panels.titles, panels.rows, strict=True):
        own = {name: part[rows] for name, part in parts.items()}
        paint_parts(axis, forecast, rows, None if level is None else level[rows], own, colours)
        axis.set_title(literal(title), loc="left")
    panels.head(figure, forecast)
    fit_labels(figure)
    add_legend(figure)
    return figure
