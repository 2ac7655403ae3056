"""The Matérn field of smoothness 1 as a Markov field on a mesh, for when there are many places.

The nodes' values x (nodes,) have the sparse precision Q of `mesh/elements.py`. Places read them through the weights A
(places, nodes) of their triangles' corners, so their covariance is A Q^-1 A' (Lindström and Lindgren, 2008). With a
nugget of share v, it is (1 - v) A Q^-1 A' + v I.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from dhm.errors import DataError, ModelError
from dhm.parameters import Scalar
from dhm.priors import Beta, Prior
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.space.base import Kernel, Labels
from dhm.space.coordinates import Continuous, points, range_parameter
from dhm.space.mesh.checks import read_pairs
from dhm.space.mesh.locator import side_lengths
from dhm.space.mesh.resolution import default_mesh
from dhm.space.mesh.solver import MeshSolver
from dhm.space.mesh.triangulation import Mesh

Nugget = bool | Literal["auto"]
# With more places than this, a field may go to the sparse engine, whose states are the mesh's nodes alone.
MOST_NUGGETS = 1500


@dataclass(frozen=True, repr=False, init=False)
class SPDE(Continuous):
    """Units that vary over space as a Matérn field of smoothness 1, approximated on a triangular mesh.

    Parameters
    ----------
    *coords : str
        The two columns of coordinates.
    range : float or prior, optional
        The distance at which the correlation falls to about 0.14. Default: learned, under a prior scaled to the
        width of the region.
    sphere : bool
        Whether the coordinates are longitude and latitude in degrees. The range is then in km.
    mesh : Mesh, optional
        Default: one built at the first fit, fine over the stations' convex hull and coarser through a buffer, both
        to suit the range. Far out in the buffer the field is crude, and beyond it there is none: to predict there,
        give `Mesh.around` those places along with the stations.
    nugget : bool or "auto"
        Whether each place also has a part of its own, whose share of the variance is learned as `nugget`. It takes
        up differences between close stations, which the field could fit only by a steep slope across a whole triangle.
        "auto" has one if the first fit has at most 1,500 places. The sparse engine, which takes more, has none.

    Examples
    --------
    >>> anomaly = dhm.AR(by=dhm.SPDE("lon", "lat", sphere=True))
    >>> anomaly.groups
    ('lon', 'lat')
    """

    range: float | Prior | None = None
    sphere: bool = False
    mesh: Mesh | None = None
    nugget: Nugget = False

    def __init__(
        self,
        *coords: str,
        range: float | Prior | None = None,
        sphere: bool = False,
        mesh: Mesh | None = None,
        nugget: Nugget = False,
    ) -> None:
        super().__init__(coords, range, sphere, mesh=mesh, nugget=nugget)
        if not (isinstance(nugget, bool) or (isinstance(nugget, str) and nugget == "auto")):
            raise ModelError(f'SPDE has nugget={nugget!r}. Use True, False or "auto": its size is learned.')
        if len(coords) != 2:
            raise ModelError(f"SPDE has the coordinates {coords!r}, but a mesh needs two. For other counts use Matern.")
        if mesh is not None and not isinstance(mesh, Mesh):
            raise ModelError(
                f"SPDE's mesh is a {type(mesh).__name__}. Give Mesh(nodes, triangles) or Mesh.around(points)."
            )
        if mesh is not None and mesh.sphere != sphere:
            raise ModelError(f"SPDE has sphere={sphere}, but its mesh has sphere={mesh.sphere}. Give both the same.")

    def kernel(self, labels: Labels) -> "MeshKernel":
        return MeshKernel(self, labels)


def _unpack(places: Array) -> tuple[Index, Array]:
    return places[:, :3].astype(np.int64), places[:, 3:]


def _same_places(a: Array, b: Array) -> Index:
    """(a, b): whether they are one place."""
    code = np.unique(np.vstack([a, b]), axis=0, return_inverse=True)[1].ravel()
    return np.asarray(code[: len(a), None] == code[len(a) :])


def _clearance(mesh: Mesh, stations: Array) -> float:
    """About the least distance from a station to the boundary."""
    from scipy.spatial import KDTree

    ends = mesh.positions[mesh.boundary]
    if not len(ends):
        return math.inf
    along = ends[:, 0] + np.linspace(0, 1, 17)[:, None, None] * (ends[:, 1] - ends[:, 0])
    return float(KDTree(along.reshape(-1, stations.shape[1])).query(stations)[0].min())


class MeshKernel(Kernel):
    """An `SPDE` with its mesh fixed. A place is a row of three node numbers and then their three weights."""

    def __init__(self, structure: SPDE, labels: Labels) -> None:
        self.coords, self.sphere = structure.coords, structure.sphere
        if not len(self._pairs(labels)):
            raise DataError(f"{structure!r} has no places to fit. Give at least one row.")
        stations = points({name: labels[name] for name in self.coords}, self.sphere)
        # Sorted, so that not even the rounding of the default prior depends on the order of the rows.
        stations = stations[np.lexsort(stations.T)]
        if np.ptp(stations, axis=0).max() < 1e-10 * np.abs(stations).max():
            stations = stations[:1]  # one place spelt in several ways, whose rounding must not set the scale
        self.parameters = [range_parameter(structure.range, stations)]
        if structure.nugget is True or (structure.nugget and len(self._pairs(labels)) <= MOST_NUGGETS):
            self.parameters.append(Scalar("nugget", Beta(1.0, 3.0), highest=1.0, guess=0.05))
        self.mesh = structure.mesh or default_mesh(stations, self.parameters[0])
        corners = self.mesh.positions[_unpack(self.places(labels))[0]]
        self.edge = float(np.median(side_lengths(corners)))
        self.clearance = _clearance(self.mesh, stations)

    @lazy
    def _solver(self) -> MeshSolver:
        return MeshSolver(self.mesh)

    @lazy
    def dissection(self) -> Any:
        """The order in which the sparse engine eliminates the nodes."""
        from dhm.statespace.sparse.dissection import Dissection

        return Dissection(self.mesh.positions, self.mesh.triangles)

    def __getstate__(self) -> dict[str, object]:
        # The solver is many times the size of the mesh, from which it is soon rebuilt.
        return {name: value for name, value in self.__dict__.copy().items() if name not in ("_solver", "dissection")}

    def _pairs(self, labels: Labels) -> Array:
        columns = np.column_stack([labels[name] for name in self.coords])
        return read_pairs(columns, f"The columns {self.coords!r}", self.sphere, DataError)

    def places(self, labels: Labels) -> Array:
        return np.hstack(self.mesh.locate(self._pairs(labels), names=self.coords))

    def covariance(self, values: list[float], a: Array, b: Array) -> Array:
        found = self._solver.covariance(values[0], *_unpack(a), *_unpack(b))
        if len(values) > 1:
            found *= 1 - values[1]
            found[_same_places(a, b)] += values[1]
        return found

    def variance(self, values: list[float], places: Array) -> Array:
        found = self._solver.variance(values[0], *_unpack(places))
        return found if len(values) == 1 else (1 - values[1]) * found + values[1]

    def precision(self, values: list[float]) -> sparse.csc_array:
        """Q, of the field at the mesh's nodes."""
        if len(values) > 1:
            raise ModelError(
                f"An SPDE at over {MOST_NUGGETS:,} places uses the sparse engine, which has no nugget. "
                'Fit all the rows with nugget="auto" or False.'
            )
        return self._solver.elements.precision(values[0])

    def log_determinant(self, values: list[float]) -> float:
        """Of Q."""
        return self._solver.log_determinant(values[0])

    def doubt(self, values: list[float]) -> str | None:
        reach, unit, option = float(values[0]), " km" * self.sphere, ", sphere=True" * self.sphere
        if reach < self.edge:
            return (
                f"The range, {reach:.3g}{unit}, is under the mesh's edge length of {self.edge:.3g}{unit}, so the mesh "
                f"cannot show the field. Pass mesh=Mesh.around(points, edge={reach / 5:.2g}{option}), or use Matern."
            )
        # The boundary acts as a mirror. At this range it adds about 5% to the nearest station's variance.
        if reach > 1.5 * self.clearance:
            return (
                f"The range, {reach:.3g}{unit}, is long beside the {self.clearance:.3g}{unit} from the stations to the "
                "mesh's boundary, which inflates the field's variance. "
                f"Pass mesh=Mesh.around(points, buffer={1.5 * reach:.2g}{option})."
            )
        return None
