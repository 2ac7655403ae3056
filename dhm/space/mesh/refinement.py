"""Graded meshes, made by quartering the triangles of a coarse regular one wherever they are near a region.

The start is an equilateral lattice on the plane and a geodesic grid on the sphere, so poles and the date line are
nothing special. A triangle beside a quartered one is halved, which leaves no angle much under 30 degrees. Stations
shape the region but are not nodes, so close pairs of them make no slivers.
"""

import itertools
import math

import numpy as np
from scipy import sparse

from dhm.errors import ModelError
from dhm.runtime.jit import Array, Index
from dhm.space.coordinates import EARTH_KM
from dhm.space.mesh.locator import side_lengths
from dhm.space.mesh.region import Region

MOST_NODES = 2_000_000
# An edge is split within this many of its lengths of the region. It is not round, so that round inputs make no ties
# for rounding to break one way in metres and another in km.
GRADING = 1.5137
_GEODESIC_KM = 1.21 * EARTH_KM  # a geodesic grid's typical edge, times its frequency


def _geodesic_plan(edge: float) -> tuple[int, int]:
    """The frequency to start from, and the number of halvings, that bring the typical edge to `edge` or just under."""
    levels = max(0, math.floor(math.log2(_GEODESIC_KM / edge / 4)))
    return max(4, math.ceil(_GEODESIC_KM / edge / 2**levels)), levels


def node_count(region: Region, edge: float, margin: float) -> float:
    """About how many nodes `triangulate` gives. The graded rings count as a further margin."""
    if region.sphere:
        frequency, levels = _geodesic_plan(edge)
        edge = _GEODESIC_KM / frequency / 2**levels
    return region.area_within(margin + 3 * GRADING * edge) / (math.sqrt(0.75) * edge**2)


def triangulate(region: Region, edge: float, buffer: float, margin: float = 0.0) -> tuple[Array, Index]:
    """Nodes and triangles: of side `edge` out to `margin` from the region, then ever coarser out to `buffer`."""
    if (count := node_count(region, edge, margin)) > MOST_NODES:
        raise ModelError(
            f"A mesh with edge={edge:g} around these points would have about {count:,.0f} nodes. Give a longer edge, "
            f"in {'km' if region.sphere else 'the units of the coordinates'}."
        )
    if region.sphere:
        frequency, levels = _geodesic_plan(edge)
        (nodes, active), side = _geodesic(frequency), _GEODESIC_KM / frequency
    else:
        levels = math.ceil(math.log2(1 + GRADING * (region.radius + max(buffer, margin)) / edge))
        side = edge * 2**levels
        nodes, active = _lattice(region.centre, side)
    finished = []
    for level in range(levels):
        nodes, active, rest = _refine(nodes, active, region, margin + GRADING * side / 2**level)
        finished.append(rest)
    return _trim(nodes, np.concatenate([*finished, active]), region, max(buffer, margin))


def _lattice(centre: Array, side: float, half: int = 5) -> tuple[Array, Index]:
    i, j = np.indices((2 * half + 1, 2 * half + 1)) - half
    nodes = centre + side * np.column_stack([(i + j / 2).ravel(), math.sqrt(0.75) * j.ravel()])
    at = np.arange(i.size).reshape(i.shape)
    up, down = (at[:-1, :-1], at[1:, :-1], at[:-1, 1:]), (at[1:, :-1], at[1:, 1:], at[:-1, 1:])
    return nodes, np.concatenate([np.stack(corners, axis=-1).reshape(-1, 3) for corners in (up, down)])


def _geodesic(frequency: int) -> tuple[Array, Index]:
    """An icosahedron with each edge cut in `frequency` parts, blown up to the sphere."""
    golden = (1 + math.sqrt(5)) / 2
    corners = np.array([np.roll([0, a, b * golden], k) for k in range(3) for a in (-1, 1) for b in (-1, 1)])
    beside = corners @ corners.T > 1
    faces = [f for f in itertools.combinations(range(12), 3) if beside[np.ix_(f, f)].all()]
    steps = [(i, j) for i in range(frequency) for j in range(frequency - i)]
    small = [((i, j), (i + 1, j), (i, j + 1)) for i, j in steps]
    small += [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i, j in steps if i + j < frequency - 1]
    shares = np.array([(i, j, frequency - i - j) for triangle in small for i, j in triangle])
    # Whole-number shares of the twelve corners name a node exactly, from whichever face it is reached.
    names = np.concatenate([shares @ np.eye(12, dtype=int)[list(face)] for face in faces])
    names, triangles = np.unique(names, axis=0, return_inverse=True)
    return _onto_sphere(names @ corners), triangles.reshape(-1, 3)


def _onto_sphere(places: Array) -> Array:
    return EARTH_KM * places / np.linalg.norm(places, axis=1, keepdims=True)


def edges_of(triangles: Index) -> tuple[Index, Index, Index]:
    """The ends of each edge, each triangle's edges (opposite its corners), and how many triangles share each edge."""
    a, b, base = np.roll(triangles, -1, axis=1), np.roll(triangles, -2, axis=1), triangles.max(initial=0) + 1
    keys, sides, shared = np.unique(np.minimum(a, b) * base + np.maximum(a, b), return_inverse=True, return_counts=True)
    return np.column_stack(np.divmod(keys, base)), sides.reshape(-1, 3), shared


def _refine(nodes: Array, triangles: Index, region: Region, reach: float) -> tuple[Array, Index, Index]:
    """Split the edges within `reach`. Returns the nodes, the quarters, and the triangles that are now final."""
    ends, sides, shared = edges_of(triangles)
    middles = _onto_sphere(nodes[ends].mean(axis=1)) if region.sphere else nodes[ends].mean(axis=1)
    free = shared == 2  # the other edges border on triangles that are already final
    split = free & (region.distance(middles) < reach)
    # Two split edges would make an obtuse triangle, so split the third too or, failing that, neither.
    while (third := sides[(split[sides].sum(axis=1) == 2) & free[sides].all(axis=1)]).size:
        split[third] = True
    while (stuck := sides[split[sides].sum(axis=1) == 2]).size:
        split[stuck] = False
    new, cuts = (len(nodes) + np.cumsum(split) - 1)[sides], split[sides]
    count = cuts.sum(axis=1)
    (a, b, c), (bc, ca, ab) = triangles[count == 3].T, new[count == 3].T
    quarters = np.concatenate([np.column_stack(t) for t in ((a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca))])
    row, k = np.nonzero(cuts & (count == 1)[:, None])
    apex, left, right, foot = triangles[row, k], triangles[row, (k + 1) % 3], triangles[row, (k + 2) % 3], new[row, k]
    final = [triangles[count == 0], np.column_stack([apex, left, foot]), np.column_stack([apex, foot, right])]
    grown = np.concatenate([nodes, middles[split]])
    if region.sphere:
        # Geodesic triangles are not quite equilateral, so it is the angle that is halved, and not the side.
        to_left, to_right = (np.linalg.norm(nodes[end] - nodes[apex], axis=1, keepdims=True) for end in (left, right))
        grown[foot] = _onto_sphere(to_right * nodes[left] + to_left * nodes[right])
    return grown, quarters, np.concatenate(final)


def _trim(nodes: Array, triangles: Index, region: Region, buffer: float) -> tuple[Array, Index]:
    """Drop what lies beyond the buffer, unless that would only prick a hole in the sphere."""
    if region.sphere and region.radius + buffer > 0.75 * math.pi * EARTH_KM:
        return nodes, triangles
    longest = side_lengths(nodes[triangles]).max(axis=1)
    # A side can dip into the buffer although both of its ends are outside.
    beyond = np.flatnonzero(region.distance(nodes)[triangles].min(axis=1) >= np.hypot(buffer, 0.613 * longest))
    if beyond.size:
        triangles = np.delete(triangles, beyond[_largest_piece(triangles[beyond], longest[beyond] ** 2)], axis=0)
    used, triangles = np.unique(triangles, return_inverse=True)
    return nodes[used], triangles.reshape(-1, 3)


def _largest_piece(triangles: Index, sizes: Array) -> Index:
    """Which triangles are in the largest piece that edges join. To drop the other pieces too would leave holes."""
    from scipy.sparse.csgraph import connected_components

    sides = edges_of(triangles)[1].ravel().astype(np.int32)
    touches = sparse.csr_array((np.ones(sides.size), (np.arange(sides.size, dtype=np.int32) // 3, sides)))
    piece = connected_components(touches @ touches.T, directed=False)[1]
    return piece == np.bincount(piece, sizes).argmax()
