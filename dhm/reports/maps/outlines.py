"""The polygon that a map is clipped to. Its sides are straight in the map's own coordinates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.errors import DataError
from dhm.runtime.jit import Array, Index

_FORMS = (
    "Give the corners as an (n, 2) array or a frame, a list of those, a GeoJSON polygon, or an object with "
    "__geo_interface__."
)


def _ring(corners: Any, names: list[str]) -> Array:
    """(n + 1, 2), with the first corner again at the end."""
    if isinstance(corners, pd.DataFrame) and len(names) == 2 and set(names) <= set(corners):
        corners = corners[names]
    try:
        ring = np.asarray(corners, float)
    except (TypeError, ValueError):
        raise DataError(f"within is not a polygon. {_FORMS}") from None
    if ring.ndim != 2 or ring.shape[1] != 2:
        raise DataError(f"within has corners of the shape {ring.shape}. {_FORMS}")
    if not np.isfinite(ring).all():
        raise DataError("within has a missing or infinite corner. Give separate polygons as a list.")
    if len(ring) < 3 or np.linalg.matrix_rank(ring - ring[0]) < 2:
        raise DataError("within has a polygon with no area. Give at least three corners that are not in line.")
    return np.vstack([ring, ring[:1]])


def _from_geojson(shape: Mapping[str, Any], names: list[str]) -> list[list[Array]]:
    kind = shape.get("type")
    try:
        if kind in ("FeatureCollection", "GeometryCollection", "Feature"):
            parts = [shape["geometry"]] if kind == "Feature" else shape.get("features") or shape["geometries"]
            return [polygon for part in parts if part is not None for polygon in _polygons(part, names)]
        if kind in ("Polygon", "MultiPolygon"):
            polygons = [shape["coordinates"]] if kind == "Polygon" else shape["coordinates"]
            return [[_ring([corner[:2] for corner in ring], names) for ring in rings] for rings in polygons if rings]
    except (KeyError, TypeError):
        raise DataError(f"within is not a complete GeoJSON {kind}. {_FORMS}") from None
    raise DataError(f"within has the GeoJSON type {kind!r}, which is not a polygon. {_FORMS}")


def _polygons(shape: Any, names: list[str]) -> list[list[Array]]:
    if isinstance(shape := getattr(shape, "__geo_interface__", shape), Mapping):
        return _from_geojson(shape, names)
    first = shape[0] if isinstance(shape, list | tuple) and shape else 0.0
    corner = isinstance(first, list | tuple | np.ndarray) and all(map(np.isscalar, first))
    if corner or np.isscalar(first):
        return [[_ring(shape, names)]]
    return [polygon for part in shape for polygon in _polygons(part, names)]


class MapOutline(NamedTuple):
    """The union of some polygons. Each is its outer ring, and then any holes."""

    polygons: list[list[Array]]
    sphere: bool  # whether x is a longitude, so that x + 360 is the same place

    @classmethod
    def of(cls, shape: Any, names: list[str], sphere: bool) -> "MapOutline":
        """Read the argument `within`. A frame's columns are the `names`, if it has those."""
        if not (polygons := _polygons(shape, names)):
            raise DataError(f"within has no polygon. {_FORMS}")
        return cls(polygons, sphere)

    def near(self, x: float) -> "MapOutline":
        """With each polygon's longitudes within half a turn of x."""
        turns = (np.round((rings[0][:, 0].mean() - x) / 360) * self.sphere for rings in self.polygons)
        moved = [[ring - (360 * k, 0) for ring in rings] for rings, k in zip(self.polygons, turns, strict=True)]
        return self._replace(polygons=moved)

    @property
    def rings(self) -> list[Array]:
        """Of all the polygons."""
        return [ring for rings in self.polygons for ring in rings]

    def holds(self, x: Array, y: Array) -> Index:
        """Whether each point is in a polygon: whether a ray from it crosses that one's sides an odd number of times."""
        order, inside = np.argsort(y), np.zeros(y.size, bool)
        x, y = x[order], y[order]
        for rings in self.polygons:
            own = x - 360 * np.round((x - (rings[0][:, 0].min() + rings[0][:, 0].max()) / 2) / 360) * self.sphere
            sides, odd = np.vstack([np.hstack([ring[:-1], ring[1:]]) for ring in rings]), np.zeros(y.size, bool)
            spans = y.searchsorted(np.sort(sides[:, 1::2]))
            crossed = spans[:, 0] < spans[:, 1]
            for (x0, y0, x1, y1), (low, high) in zip(sides[crossed], spans[crossed], strict=True):
                odd[low:high] ^= own[low:high] < x0 + (y[low:high] - y0) * (x1 - x0) / (y1 - y0)
            inside[order] |= odd
        return inside
