"""Triangular meshes on the plane and on the sphere. A field on one is linear inside each triangle."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dhm.arguments import is_number
from dhm.boundary.calls import framed
from dhm.errors import DataError, ModelError
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.space import coordinates
from dhm.space.mesh.checks import check_shapes, read_pairs, read_triangles
from dhm.space.mesh.locator import Locator
from dhm.space.mesh.refinement import edges_of, triangulate
from dhm.space.mesh.region import Region

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _embed(pairs: Array, sphere: bool) -> Array:
    columns: dict[str, Array] = {"x": pairs[:, 0], "y": pairs[:, 1]}
    return coordinates.points(columns, sphere)


def _check_sphere(sphere: object) -> None:
    if not isinstance(sphere, bool | np.bool_):
        raise ModelError(f"The mesh's sphere is {sphere!r}. Use True or False.")


def interpolation(nodes: Index, weights: Array, count: int) -> sparse.csr_array:
    """The matrix A, with `count` columns, from each point's three nodes and weights."""
    rows = np.repeat(np.arange(len(nodes)), 3)
    return sparse.csr_array((weights.ravel(), (rows, nodes.ravel())), shape=(len(nodes), count))


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """Nodes joined into triangles, which carry an `SPDE` field. `Mesh.around` builds one from stations.

    Parameters
    ----------
    nodes : array_like, shape (n, 2)
        Coordinates. On the sphere, longitude and latitude in degrees.
    triangles : array_like, shape (m, 3)
        Node numbers, counted from 0, running either way round. Triangles meet along whole edges and do not overlap.
        The mesh may have holes, and need not be Delaunay.
    sphere : bool
        Whether the mesh lies on the Earth. Lengths are then in km.

    Examples
    --------
    >>> dhm.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
    <Mesh of 4 nodes and 2 triangles on the plane>
    """

    nodes: Array
    triangles: Index
    sphere: bool = False

    def __post_init__(self) -> None:
        _check_sphere(self.sphere)
        nodes = read_pairs(self.nodes, "The mesh's nodes", self.sphere, ModelError)
        triangles = read_triangles(self.triangles, len(nodes))
        nodes.flags.writeable = triangles.flags.writeable = False
        self.__dict__.update(nodes=nodes, triangles=triangles, sphere=bool(self.sphere))
        check_shapes(self.positions, triangles)

    @classmethod
    def around(
        cls, points: ArrayLike, *, edge: float | None = None, buffer: float | None = None, sphere: bool = False
    ) -> Mesh:
        """A mesh that is fine over the points' convex hull, and ever coarser through a buffer around it.

        Parameters
        ----------
        points : array_like or DataFrame, shape (n, 2)
            The stations, and any other places where the field is wanted. Their order and repeats do not matter. On
            the sphere, points that no hemisphere holds with room to spare get a mesh of the whole sphere.
        edge : float, optional
            The side of the fine triangles; a tenth of the field's range is accurate. On the sphere it is in km,
            and sides are about 0.65 to 1.1 times it, up to about 2,000. Default: a fortieth of the region's width.
        buffer : float, optional
            The least distance from the hull to the mesh's boundary, near which the field's variance is too high. It
            should be the range or more, and costs few nodes. Default: the region's width.
        sphere : bool
            Whether the points are longitudes and latitudes in degrees.

        Returns
        -------
        Mesh
        """
        _check_sphere(sphere)
        if edge is not None and not (is_number(edge) and edge > 0):
            raise ModelError(f"The mesh's edge is {edge!r}. Give a length above 0.")
        if buffer is not None and not (is_number(buffer) and buffer >= 0):
            raise ModelError(f"The mesh's buffer is {buffer!r}. Give a distance of at least 0.")
        pairs = read_pairs(points, "The points", sphere, DataError)
        if not len(pairs):
            raise DataError("There are no points to build a mesh around. Give at least one.")
        region = Region.of(_embed(pairs, sphere))
        # Points that differ only by rounding are one place, which has no width of its own.
        width = 2 * region.radius if region.radius > 1e-9 * np.abs(region.centre).max() else 0.0
        width = width or buffer or (10 * edge if edge else 1.0)
        return cls._over(region, edge or width / 40, width if buffer is None else buffer)

    @classmethod
    def _over(cls, region: Region, edge: float, buffer: float, margin: float = 0.0) -> Mesh:
        nodes, triangles = triangulate(region, float(edge), float(buffer), margin)
        if region.sphere:
            x, y, z = nodes.T
            nodes = np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
        return cls(nodes, triangles, region.sphere)

    @lazy
    def positions(self) -> Array:
        """The nodes where distances are measured: as given on the plane, and in three dimensions on the sphere."""
        positions = _embed(self.nodes, self.sphere)
        positions.flags.writeable = False
        return positions

    @property
    def boundary(self) -> Index:
        """The two nodes of each edge that has a triangle on one side only."""
        ends, _, shared = edges_of(self.triangles)
        return ends[shared == 1]

    @lazy
    def _locator(self) -> Locator:
        return Locator(self.positions[self.triangles])

    def locate(self, points: ArrayLike, *, names: tuple[str, ...] = ()) -> tuple[Index, Array]:
        """The triangle that holds each point.

        Parameters
        ----------
        points : array_like or DataFrame, shape (n, 2)
        names : tuple of str, optional
            What to call the two coordinates in an error.

        Returns
        -------
        nodes, weights : ndarray, shape (n, 3)
            The triangle's corners, and the point's barycentric weights on them.

        Raises
        ------
        DataError
            If a point is outside the mesh.
        """
        pairs = read_pairs(points, "The points", self.sphere, DataError)
        found, weights = self._locator.find(_embed(pairs, self.sphere))
        if (outside := found < 0).any():
            names = names or (("longitude", "latitude") if self.sphere else ("x", "y"))
            where = ", ".join(f"{name}={value:.10g}" for name, value in zip(names, pairs[outside][0], strict=True))
            others = f" (and {outside.sum() - 1:,} more)" * bool(outside.sum() > 1)
            raise DataError(
                f"The point {where}{others} is outside the mesh. Check its coordinates, or fit with a mesh that covers "
                f"it: SPDE(..., mesh=Mesh.around(points{', sphere=True' * self.sphere})), where the points are the "
                "stations and every place to predict at."
            )
        return self.triangles[found], weights

    def projector(self, points: ArrayLike) -> sparse.csr_array:
        """The sparse matrix A (points, nodes) that interpolates values at the nodes to points (n, 2) in the mesh."""
        return interpolation(*self.locate(points), len(self.nodes))

    @framed
    def plot(self, points: ArrayLike | None = None) -> Figure:
        """Draw the triangles and the boundary.

        Parameters
        ----------
        points : array_like or DataFrame, shape (n, 2), optional
            Stations to mark. A DataFrame's column names label the axes.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from dhm.plots.mesh import draw

        pairs = None if points is None else read_pairs(points, "The points", self.sphere, DataError)
        return draw(self, pairs, list(getattr(points, "columns", ())))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Mesh)
            and self.sphere == other.sphere
            and np.array_equal(self.nodes, other.nodes)
            and np.array_equal(self.triangles, other.triangles)
        )

    def __hash__(self) -> int:
        return hash((self.sphere, self.triangles.shape, self.triangles[:100].tobytes()))

    def __reduce__(self) -> tuple[object, ...]:
        # Through the constructor, so that the copy's arrays are read-only too and no search tree is stored.
        return type(self), (self.nodes, self.triangles, self.sphere)

    def __repr__(self) -> str:
        surface = "sphere" if self.sphere else "plane"
        return f"<Mesh of {len(self.nodes):,} nodes and {len(self.triangles):,} triangles on the {surface}>"
