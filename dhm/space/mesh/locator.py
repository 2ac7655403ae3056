"""Which triangle holds a point, and where in it. Nothing is assumed of the mesh: it may have holes and slivers."""

import numpy as np

from dhm.runtime.jit import Array, Index
from dhm.space.coordinates import EARTH_KM

_SLACK = 1e-7  # of a triangle's height, so that rounding cannot push a point on the boundary outside
_PAIRS = 200_000  # of a point and a triangle, tried at once


def signed_areas(a: Array, b: Array, up: Array) -> Array:
    """Of triangles with sides a and b: positive if anticlockwise, as seen on the sphere from above the place `up`."""
    if a.shape[-1] == 2:
        return (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]) / 2
    return (np.cross(a, b) * up).sum(axis=-1) / (2 * EARTH_KM)


def side_lengths(corners: Array) -> Array:
    """(triangles, 3), from their corners (triangles, 3, dimensions)."""
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)


class Locator:
    """Finds the triangles whose surrounding discs hold a point, and then tries each of them."""

    def __init__(self, corners: Array) -> None:
        from scipy.spatial import KDTree

        self.corners, self.centres = corners, corners.mean(axis=1)
        self.sphere = corners.shape[2] == 3
        if self.sphere:
            self.centres *= EARTH_KM / np.linalg.norm(self.centres, axis=1, keepdims=True)
        radii = np.linalg.norm(corners - self.centres[:, None], axis=2).max(axis=1) * (1 + 10 * _SLACK)
        # One tree for each size of triangle, or the largest would set the search radius among the smallest.
        sizes = np.floor(np.log2(radii / radii.min()) + 0.3)
        groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        self.groups = [(members, KDTree(self.centres[members]), radii[members].max()) for members in groups]

    def find(self, places: Array) -> tuple[Index, Array]:
        """Each place's triangle, or -1 if it has none, and its three barycentric weights there."""
        from scipy.spatial import KDTree

        found, weights = np.full(len(places), -1), np.zeros((len(places), 3))
        for members, tree, radius in self.groups:
            pending = np.flatnonzero(found < 0)
            load = np.cumsum(tree.query_ball_point(places[pending], radius, return_length=True))
            for part in np.split(pending, np.flatnonzero(np.diff(load // _PAIRS)) + 1):
                pairs = KDTree(places[part]).sparse_distance_matrix(tree, radius, output_type="ndarray")
                point, triangle = part[pairs["i"]], members[pairs["j"]]
                shares = self._weights(places[point], triangle)
                inside = np.flatnonzero(shares.min(axis=1) >= -_SLACK)
                # On a shared edge the first triangle wins, whatever other points were asked for.
                inside = inside[np.lexsort((triangle[inside], point[inside]))]
                best = inside[np.unique(point[inside], return_index=True)[1]]
                shares = np.maximum(shares[best], 0.0)
                found[point[best]], weights[point[best]] = triangle[best], shares / shares.sum(axis=1, keepdims=True)
        return found, weights

    def _weights(self, places: Array, triangles: Index) -> Array:
        """On the sphere, those of the point where the ray to the place meets the flat triangle."""
        spokes = self.corners[triangles] - places[:, None]
        areas = signed_areas(np.roll(spokes, -1, axis=1), np.roll(spokes, -2, axis=1), places[:, None])
        total = areas.sum(axis=1, keepdims=True)
        facing = total != 0
        if self.sphere:
            facing &= (places * self.centres[triangles]).sum(axis=1, keepdims=True) > 0
        return np.divide(areas, total, out=np.full_like(areas, -1.0), where=facing)
