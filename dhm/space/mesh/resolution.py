"""The default mesh: how fine and how wide it must be, for these stations and this range."""

import math

import numpy as np

from dhm.parameters import Known, Scalar
from dhm.runtime.jit import Array
from dhm.space.mesh.refinement import node_count
from dhm.space.mesh.region import Region
from dhm.space.mesh.triangulation import Mesh


def _budget(stations: int, learned: bool) -> float:
    """The most nodes. A covariance costs nodes times stations, and a learned range pays that at every likelihood."""
    if learned:
        return min(max(2_500 + 2 * stations, min(1e6 / stations, 6_000)), 6_000)
    # With thousands of stations the engines factorise the mesh's precision again, even at a known range.
    return 60_000 if stations <= 2_000 else 30_000


def _spacing(stations: Array) -> float:
    """The side of the square that a typical station has to itself. Several neighbours count, as some come in pairs."""
    from scipy.spatial import KDTree

    if (k := min(6, len(stations) - 1)) == 0:
        return math.inf
    return float(np.median(KDTree(stations).query(stations, [k + 1])[0])) * math.sqrt(math.pi / k)


def default_mesh(places: Array, reach: Known) -> Mesh:
    """For stations at `places`, as `coordinates.points` gives them, and the range's value or prior."""
    stations = np.unique(places, axis=0)
    region, spacing = Region.of(stations), _spacing(stations)
    if isinstance(reach, Scalar):
        low, middle, high = (float(reach.quantile(q)) for q in (0.1, 0.5, 0.95))
        # The data can hardly tell a range below the stations' spacing from noise, so that is not worth resolving.
        short, long = min(max(low, spacing), middle), min(high, 20 * max(middle, region.radius))
    else:
        short = long = reach.given
    # Dense stations pin the field down to a scale of sqrt(range * spacing), and the triangles must be finer than that.
    edge = min(short / 16, max(math.sqrt(short * spacing) / 13, short / 200))
    # The area that the stations sample reaches about a spacing beyond their hull.
    margin = min(1.25 * spacing, region.radius / 2)
    while node_count(region, edge, margin) > _budget(len(stations), isinstance(reach, Scalar)):
        edge *= 1.03
    return Mesh._over(region, edge, margin + max(1.5 * long, region.radius), margin)
