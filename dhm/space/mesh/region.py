"""The region that stations span: their convex hull, on the plane or on the sphere.

The hull is held as the lines, or great circles, that touch it from many directions. Unlike a list of its sides, that
needs no special case for one station, two, or a row of them.
"""

import math
from dataclasses import dataclass

import numpy as np

from dhm.runtime.jit import Array
from dhm.space.coordinates import EARTH_KM
from dhm.space.mesh.locator import signed_areas

_ANGLES = 2 * np.pi * np.arange(256) / 256
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_WIDEST_CAP = math.radians(85)  # stations that fill a hemisphere have no hull but the sphere


def _reach(places: Array) -> tuple[Array, Array]:
    """How far the places go in each direction, and which of them goes furthest."""
    furthest = np.array([(places @ direction).argmax() for direction in _DIRECTIONS])
    return (places[furthest] * _DIRECTIONS).sum(axis=1), furthest


def _middle(units: Array) -> Array:
    """Near the centre of the least cap around unit vectors. Their mean would lean towards a cluster."""
    centre = units[0]
    for step in range(2, 200):
        centre = centre + (units[(units @ centre).argmin()] - centre) / step
    length = np.linalg.norm(centre)
    return centre / length if length > 1e-6 else units[0]


@dataclass(frozen=True, eq=False)
class Region:
    """A convex region. On the sphere, places are in three dimensions and lengths are arcs in km."""

    centre: Array
    radius: float  # of a disc about the centre that holds it
    normals: Array  # outward, of the lines or great circles; none for the whole sphere
    offsets: Array
    area: float
    perimeter: float

    @classmethod
    def of(cls, places: Array) -> "Region":
        """Around places (n, 2) on the plane, or (n, 3) on the sphere."""
        places = np.unique(places, axis=0)
        return cls._on_sphere(places / EARTH_KM) if places.shape[1] == 3 else cls._on_plane(places)

    @classmethod
    def _on_plane(cls, places: Array) -> "Region":
        centre = (places.min(axis=0) + places.max(axis=0)) / 2
        places = places - centre
        offsets, furthest = _reach(places)
        a, b = places[furthest], places[np.roll(furthest, -1)]
        area = abs(signed_areas(a, b, centre).sum())
        radius, perimeter = np.linalg.norm(places, axis=1).max(), np.linalg.norm(a - b, axis=1).sum()
        return cls(centre, float(radius), _DIRECTIONS, offsets, float(area), float(perimeter))

    @classmethod
    def _on_sphere(cls, units: Array) -> "Region":
        centre = _middle(units)
        angle = 2 * math.asin(min(np.linalg.norm(units - centre, axis=1).max() / 2, 1.0))
        if angle > _WIDEST_CAP:
            whole = 4 * math.pi * EARTH_KM**2
            return cls(EARTH_KM * centre, math.pi * EARTH_KM, np.empty((0, 3)), np.empty(0), whole, 0.0)
        # Seen from the Earth's centre on the tangent plane, great circles are straight lines.
        across = np.cross(centre, np.eye(3)[np.abs(centre).argmin()])
        across /= np.linalg.norm(across)
        frame = np.array([across, np.cross(centre, across)])
        offsets, furthest = _reach(units @ frame.T / (units @ centre)[:, None])
        normals = (_DIRECTIONS @ frame - offsets[:, None] * centre) / np.hypot(1, offsets)[:, None]
        a, b = units[furthest], units[np.roll(furthest, -1)]
        excess = 2 * np.arctan2(np.cross(a - centre, b - centre) @ centre, 1 + (a + b) @ centre + (a * b).sum(axis=1))
        area, perimeter = EARTH_KM**2 * abs(excess.sum()), EARTH_KM * np.linalg.norm(a - b, axis=1).sum()
        return cls(EARTH_KM * centre, EARTH_KM * angle, normals, np.zeros(len(normals)), float(area), float(perimeter))

    @property
    def sphere(self) -> bool:
        return self.centre.size == 3

    def area_within(self, margin: float) -> float:
        """About the area of the region with a margin all round."""
        area = self.area + self.perimeter * margin + math.pi * margin**2
        return min(area, 4 * math.pi * EARTH_KM**2) if self.sphere else area

    def distance(self, places: Array) -> Array:
        """From each place to the region, and zero inside. It errs only on the short side."""
        found = np.empty(len(places))
        relative = places if self.sphere else places - self.centre
        for start in range(0, len(places), 1024):
            part = slice(start, start + 1024)
            found[part] = (relative[part] @ self.normals.T - self.offsets).max(axis=1, initial=0.0)
        if not self.sphere:
            return found
        # The great circles close in again on the far side, where the distance to the disc takes over.
        from_centre = 2 * np.arcsin(np.minimum(np.linalg.norm(places - self.centre, axis=1) / (2 * EARTH_KM), 1))
        return np.maximum(EARTH_KM * np.arcsin(np.minimum(found / EARTH_KM, 1)), EARTH_KM * from_centre - self.radius)
