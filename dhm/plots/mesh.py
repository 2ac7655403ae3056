"""The picture of a mesh."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import ticker
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dhm.plots.figures import COLOURS, DARK, add_legend, fit_labels, literal, new_panels, stretch_between
from dhm.runtime.jit import Array, Numbers
from dhm.space.mesh.refinement import edges_of

if TYPE_CHECKING:
    from dhm.space.mesh.triangulation import Mesh


def _wrap(longitude: Array, middle: Numbers) -> Array:
    return (longitude - middle + 180) % 360 - 180 + middle


def _segments(ends: Array, middle: float) -> Array:
    """Edges on a map centred at the longitude `middle`. One that crosses the map's side is drawn at both sides."""
    ends = ends.copy()
    at_pole = np.abs(ends[..., 1]) > 90 - 1e-9
    ends[..., 0] = np.where(at_pole, ends[:, ::-1, 0], ends[..., 0])
    ends[:, 0, 0] = _wrap(ends[:, 0, 0], middle)
    ends[:, 1, 0] = _wrap(ends[:, 1, 0], ends[:, 0, 0])
    again = ends[np.abs(ends[:, 1, 0] - middle) > 180]
    again[..., 0] -= 360 * np.sign(again[:, 1:, 0] - middle)
    return np.concatenate([ends, again])


def draw(mesh: Mesh, points: Array | None, names: list[str]) -> Figure:
    """See `Mesh.plot`."""
    figure, (axis,) = new_panels(1, 1, (7.0, 5.6))
    ends, _, shared = edges_of(mesh.triangles)
    x, y, *_ = mesh.positions.mean(axis=0)
    middle = float(np.degrees(np.arctan2(y, x))) if (shared == 1).any() else 0.0
    for count, label, colour, width in ((2, "edges", COLOURS[0], 0.35), (1, "boundary", DARK, 1.3)):
        if len(lines := mesh.nodes[ends[shared == count]]):
            lines = _segments(lines, middle) if mesh.sphere else lines
            axis.add_collection(LineCollection(list(lines), colors=colour, linewidths=width, label=label))
    if points is not None:
        across = _wrap(points[:, 0], middle) if mesh.sphere else points[:, 0]
        axis.plot(across, points[:, 1], "o", color=COLOURS[1], ms=2.5, label="stations")
    axis.autoscale_view()
    axis.set_aspect("equal")
    if mesh.sphere:
        (west, east), (south, north) = axis.get_xlim(), axis.get_ylim()
        axis.set(xlim=(max(west, middle - 180), min(east, middle + 180)), ylim=(max(south, -90), min(north, 90)))
        axis.set_aspect(stretch_between(south, north))
        axis.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{_wrap(value, 0):g}"))
    names = names or (["longitude (degrees)", "latitude (degrees)"] if mesh.sphere else ["x", "y"])
    axis.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    axis.set_title(repr(mesh).strip("<>"), loc="left")
    fit_labels(figure)
    add_legend(figure)
    return figure
