"""Drawing maps: a row of panels for each quantity, its value on the left and its uncertainty on the right."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import colors, ticker, tri
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dhm.errors import ModelError
from dhm.plots.figures import MOST_PANELS, add_legend, fit_labels, literal, new_panels, stretch_between
from dhm.reports.maps.places import grid_of, structures, unwrapped
from dhm.reports.maps.surfaces import MapData
from dhm.runtime.jit import Array, Index
from dhm.space import SPDE
from dhm.space.grid import Grid
from dhm.terms.base import Term

if TYPE_CHECKING:
    from dhm.results.fit import Fit

# Colour-blind readers can order all of these.
COLOUR_MAPS = {
    "sequential": "viridis",
    "diverging": "RdBu_r",
    "cyclic": "twilight",
    "uncertainty": "magma_r",
    "probability": "YlGnBu",
}
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
# Rows make a raster if they fill this share of it, and new places are joined into triangles if there are this many.
LEAST_FILL, LEAST_JOINED = 0.2, 300


def _steps(values: Array) -> tuple[Array, Index] | None:
    """The edges of equal cells centred on these values, and each one's cell; if there are such cells."""
    span = np.ptp(values)
    gaps = np.diff(np.unique(values))
    if not span or (count := span / gaps[gaps > 1e-9 * span].min()) > values.size / LEAST_FILL:
        return None
    step = span / round(count)
    at = (values - values.min()) / step
    if np.abs(at - at.round()).max() > 0.02:
        return None
    return values.min() + step * (np.arange(round(count) + 2) - 0.5), at.round().astype(int)


class Canvas:
    """How some distinct places are drawn: as cells, triangles or points."""

    def __init__(self, surface: MapData, xy: Array, stations: Array) -> None:
        spec, self.names = surface.history.schema.spec, list(surface.places.columns)
        named = [str(name).lower()[:3] for name in self.names] in (["lon", "lat"], ["lng", "lat"])
        sphere = any(getattr(by, "sphere", False) and list(by.columns) == self.names for by in structures(spec))
        self.degrees = sphere or (named and bool((np.abs(xy) <= (360, 90)).all()))
        (self.x, self.y), self.stations = xy.T, stations
        self.cells: Any = self._lattice(grid_of(spec), xy)
        if self.degrees and self.cells is None:
            self.x = unwrapped(self.x)
            middle = (self.x.min() + self.x.max()) / 2
            self.stations = self.stations - np.round((self.stations - middle) / 360) * (360, 0)
        if self.cells is None and (across := _steps(self.x)) and (up := _steps(self.y)):
            # A polygon may keep little of its raster.
            fill = LEAST_FILL if surface.outline is None else 0.0
            filled = len(xy) >= max(4, fill * (across[0].size - 1) * (up[0].size - 1))
            self.cells = (across, up) if filled else None
        known, asked = set(map(tuple, stations)), set(map(tuple, xy))
        # Triangles between the fit's own places would show values that the model was not asked for.
        new = len(asked - known) if known else 0
        joined = self.cells is None and new >= LEAST_JOINED and np.linalg.matrix_rank(xy - xy.mean(axis=0)) == 2
        self.triangles = tri.Triangulation(self.x, self.y) if joined else None
        self.rings = [] if surface.outline is None else surface.outline.near((self.x.min() + self.x.max()) / 2).rings
        if self.triangles is not None and surface.outline is not None:
            middles = (each[self.triangles.triangles].mean(axis=1) for each in (self.x, self.y))
            self.triangles.set_mask(~surface.outline.holds(*middles))
        if surface.outline is not None:
            self.stations = self.stations[surface.outline.holds(*self.stations.T)]
            known = set(map(tuple, stations[surface.outline.holds(*stations.T)]))
        own = asked <= known or (known < asked and new < 0.5 * len(known))
        if known == asked or (own and self.cells is None):
            self.stations = stations[:0]  # marks would only hide the values

    def _lattice(self, grid: Grid | None, xy: Array) -> Any:
        """The model's own cells, if the places are their centres."""
        if grid is None or list(grid.columns) != self.names:
            return None
        cell = grid._place(*xy.T)[0]
        if not np.allclose(grid.cells().to_numpy()[cell], xy, rtol=0, atol=1e-6 * np.min(grid.step)):
            return None
        edges = (np.linspace(a, b, n + 1) for (a, b), n in zip(grid.bounds, grid.shape[::-1], strict=True))
        return tuple(zip(edges, np.divmod(cell, grid.shape[1])[::-1], strict=True))

    @property
    def stretch(self) -> float:
        """How much longer a unit of y is than one of x."""
        return stretch_between(self.y.min(), self.y.max()) if self.degrees else 1.0

    @property
    def shape(self) -> float:
        """The height of the region over its width, or 0 if it has neither."""
        x, y = (self.x, self.y) if self.cells is None else (edges for edges, _ in self.cells)
        return float(self.stretch * np.ptp(y) / np.ptp(x)) if np.ptp(x) else 0.0

    def _image(self, values: Array) -> Array:
        (x, i), (y, j) = self.cells
        image = np.full((y.size - 1, x.size - 1), np.nan)
        image[j, i] = values
        return image

    def outline(self, axis: Axes, painted: Any, values: Array) -> None:
        """Contours of a phase that keeps to a short arc, where its colours are too alike to read."""
        low, period = painted.norm.vmin, painted.norm.vmax - painted.norm.vmin
        values = values[0] + (values - values[0] + period / 2) % period - period / 2
        if self.cells is None or min(self._image(values).shape) < 2 or not 1e-4 < np.ptp(values) / period < 1 / 3:
            return
        centres = ((edges[1:] + edges[:-1]) / 2 for edges, _ in self.cells)
        dark = np.mean(painted.to_rgba((values.mean() - low) % period + low)[:3]) < 0.5
        lines = axis.contour(*centres, self._image(values), 5, colors="white" if dark else "black", linewidths=0.8)
        axis.clabel(lines, fmt=lambda level: f"{(level - low) % period + low:.4g}", fontsize=9)

    def paint(self, axis: Axes, values: Array, **style: Any) -> ScalarMappable:
        """Draw one value at each place, and return what a colour bar describes."""
        if self.cells is not None:
            painted: ScalarMappable = axis.pcolormesh(
                self.cells[0][0], self.cells[1][0], self._image(values), rasterized=True, **style
            )
        elif self.triangles is not None and np.isfinite(values).all():
            painted = axis.tripcolor(self.triangles, values, shading="gouraud", rasterized=True, **style)
        else:
            area = float(np.clip(6000 / values.size, 4, 90))
            painted = axis.scatter(self.x, self.y, area, values, edgecolors="0.3", linewidths=area / 150, **style)
        if self.rings:
            axis.add_collection(LineCollection(self.rings, colors="0.15", linewidths=0.8))
            axis.autoscale_view()
        if len(self.stations):
            if self.cells is not None:
                axis.set(xlim=axis.get_xlim(), ylim=axis.get_ylim())
            size = float(np.clip(35 / np.sqrt(len(self.stations)), 1.0, 3.5))
            axis.plot(*self.stations.T, "o", ms=size, mfc="black", mec="white", mew=size / 7, label="stations")
        axis.set_aspect(self.stretch if 0.05 < self.shape < 20 else "auto")
        units = (" (°E)", " (°N)") if self.degrees else ("", "")
        axis.set(xlabel=literal(self.names[0]) + units[0], ylabel=literal(self.names[1]) + units[1])
        axis.locator_params(nbins=5)
        axis.spines[["top", "right"]].set_visible(True)
        return painted


def _stations(surface: MapData, response: str) -> Array:
    """The distinct places at which the fit has seen a response."""
    history, names = surface.history, list(surface.places.columns)
    spec, records = history.schema.spec, history.records
    seen = records.take(~np.isnan(records.columns[:, spec.responses.index(response)]))
    columns = dict(zip(spec.covariates, seen.values.T, strict=False)) | dict(history.schema.keys(seen).items())
    if not set(names) <= set(columns):
        return np.zeros((0, 2))
    return pd.DataFrame({name: np.asarray(columns[name], float) for name in names}).drop_duplicates().to_numpy()


def _norm(values: Array, kind: str, cycle: Any) -> colors.Normalize:
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = float(finite.min()), float(finite.max())
    if kind == "cyclic":
        return colors.Normalize(*cycle[:2])
    if kind == "probability":
        return colors.Normalize(0.0, 1.0)
    if kind == "diverging":
        return colors.CenteredNorm(halfrange=max(-low, high) or 1.0)
    # Rounding error must not be stretched into a pattern.
    margin = max(1e-3 * abs(high) - (high - low), 0.0) or float(high == low)
    return colors.Normalize(low - margin * (low != 0), high + margin)


def _layers(surface: MapData, above: float | None, bounds: float | None) -> dict[str, tuple[Array, str]]:
    """What each panel of a row is called, its values and its kind of colours."""
    found = surface.values
    if above is not None:
        return {f"probability above {above:g}": (found["prob_above"], "probability")}
    if bounds is not None:
        ends = (surface.cycle or (0.0, 0.0))[:2]
        # A phase's interval may pass an end of its scale.
        limits = (
            (found[end] - ends[0]) % (ends[1] - ends[0]) + ends[0] if surface.cycle else found[end]
            for end in ("lower", "upper")
        )
        names = (f"{end} end of {100 * bounds:g}% interval" for end in ("lower", "upper"))
        return {name: (values, surface.colours) for name, values in zip(names, limits, strict=True)}
    if "rmse" in found:
        second = {"root mean square": (found["rmse"], "uncertainty")} if found["count"].max() > 1 else {}
        return {"mean": (found["mean"], surface.colours)} | second
    if surface.interval is None:
        return {"mean": (found["mean"], surface.colours), "sd": (found["sd"], "uncertainty")}
    width = found["upper"] - found["lower"]
    return {
        "median": (found["median"], surface.colours),
        f"width of {surface.interval:.0%} interval": (width, "uncertainty"),
    }


def draw(surface: MapData, above: float | None = None, bounds: float | None = None) -> Figure:
    """See `Fit.map`. `bounds` is the probability of the interval whose ends are shown, if they are."""
    schema, keys, layers = surface.history.schema, surface.keys, _layers(surface, above, bounds)
    responses, names = schema.spec.responses, list(layers)
    table = pd.DataFrame(
        {
            "response": keys["response"].to_numpy() if len(responses) > 1 and "response" in keys else responses[0],
            "component": keys["component"].to_numpy() if isinstance(surface.unit, dict) else "",
            "x": surface.places.iloc[:, 0].to_numpy(),
            "y": surface.places.iloc[:, 1].to_numpy(),
        }
        | {name: values for name, (values, _) in layers.items()}
    )
    groups, notes, panels = list(table.groupby(["response", "component"], sort=False)), [], []
    for (response, component), rows in groups[:MOST_PANELS]:
        each = rows.groupby(["x", "y"], sort=False, as_index=False)[names].mean()
        notes += ["Rows that share a place are averaged"] * (len(each) < len(rows))
        canvas = Canvas(surface, each[["x", "y"]].to_numpy(), _stations(surface, response))
        panels.append((response, component, each, canvas))
    notes += [f"The first {len(panels)} of {len(groups)} fields"] * (len(groups) > len(panels))
    shape = float(np.clip(panels[0][3].shape or 0.7, 0.3, 1.4))
    width = 5.5 if len(names) * len(panels) > 1 else 7.0
    figure, axes = new_panels(len(names) * len(panels), 2, (width, (width - 1.6) * shape + 0.8))
    figure.set_layout_engine("compressed", w_pad=0.12, h_pad=0.08)
    when = "" if surface.period is None else schema.calendar.name(surface.period)
    when = f", {schema.spec.time} {when}" if when.lstrip("-").isdigit() else when and f", {when}"
    for pair, (response, component, each, canvas) in zip(np.array(axes).reshape(-1, len(names)), panels, strict=True):
        title = surface.title + ", {response}" * (len(responses) > 1 and "{response}" not in surface.title)
        title += f" ({component})" * (table["component"].nunique() > 1)
        unit = surface.unit[component] if isinstance(surface.unit, dict) else surface.unit
        for axis, (name, (_, kind)) in zip(pair, layers.items(), strict=True):
            values, spread = each[name].to_numpy(), kind == "uncertainty"
            norm = _norm(values if bounds is None else each[names].to_numpy(), kind, surface.cycle)
            painted = canvas.paint(axis, values, cmap=COLOUR_MAPS[kind], norm=norm)
            label = unit if not (spread and surface.cycle) else "months" if surface.cycle[2] else "periods"
            label = "probability" if kind == "probability" else label
            heading = "uncertainty" if spread and "rmse" not in surface.values else f"{title}{when}"
            axis.set_title(literal(f"{heading}: {name}".replace("{response}", response)), loc="left", fontsize=11)
            if kind == "cyclic":
                canvas.outline(axis, painted, values)
            # As an inset, the bar is as tall as the map whatever its aspect.
            bar = figure.colorbar(painted, cax=axis.inset_axes((1.03, 0, 0.04, 1)))
            bar.set_label(literal(label.replace("{response}", response)))
            if kind == "cyclic" and surface.cycle and surface.cycle[2]:
                bar.set_ticks(range(1, 13), labels=MONTHS)
            else:
                bar.formatter = ticker.ScalarFormatter(useOffset=False)
    fit_labels(figure)
    if notes:
        figure.suptitle(". ".join(dict.fromkeys(notes)), fontsize=10)
    if any(len(canvas.stations) for *_, canvas in panels):
        add_legend(figure)
    return figure


def mesh(fit: Fit, term: str | Term | None = None) -> Figure:
    """The mesh of an SPDE term, by default the first, and the stations."""
    terms = [i for i, each in enumerate(fit._spec.terms) if isinstance(each.by, SPDE)]
    if not terms or (i := terms[0] if term is None else fit._find(term)) not in terms:
        problem = "the model has none" if term is None else f"{term!r} is not one"
        raise ModelError(f"Only a term with by=SPDE(...) has a mesh, and {problem}.")
    kernel: Any = fit._posterior.space.dynamics[i].kernel
    return kernel.mesh.plot(pd.DataFrame(fit._history.schema.units_of(fit._spec.terms[i].by)))
