"""Finite elements for the Matérn field of smoothness 1, which solves (kappa^2 - Laplacian) x = white noise.

With a hat function at each node, the lumped mass C and the stiffness G give K = kappa^2 C + G, and the nodes have the
precision K C^-1 K (Lindström and Lindgren, 2008). The boundary reflects, which raises the variance within about a
range of it. On the sphere the triangles are flat, with their corners on the surface.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dhm.runtime.jit import Array
from dhm.space.coordinates import EARTH_KM
from dhm.space.mesh.triangulation import Mesh


def raw_variance(kappa: float, sphere: bool) -> float:
    """The variance of the equation's solution under unit noise, on the whole plane or the whole sphere."""
    if not sphere:
        return 1 / (4 * math.pi * kappa**2)
    # A sum over the degrees of the spherical harmonics, whose tail is an integral.
    k2, degree = (kappa * EARTH_KM) ** 2, np.arange(1000)
    total = ((2 * degree + 1) / (k2 + degree * (degree + 1)) ** 2).sum() + 1 / (k2 + degree.size**2 - 0.25)
    return float(total) * EARTH_KM**2 / (4 * math.pi)


@dataclass(frozen=True, eq=False)
class Elements:
    """A mesh's matrices. `reach` is the field's range, at which kappa * range = sqrt(8)."""

    mass: Array  # the diagonal of C: the integral of each hat function
    stiffness: sparse.csr_array  # G: the integrals of products of their gradients
    sphere: bool

    @classmethod
    def of(cls, mesh: Mesh) -> "Elements":
        """Sum the triangles' shares."""
        corners, count = mesh.positions[mesh.triangles], len(mesh.nodes)
        sides = np.roll(corners, -1, axis=1) - np.roll(corners, -2, axis=1)
        solid = sides if mesh.sphere else np.pad(sides, ((0, 0), (0, 0), (0, 1)))
        areas = np.linalg.norm(np.cross(solid[:, 0], solid[:, 1]), axis=1) / 2
        # A hat's gradient is the opposite side, turned by a right angle, over twice the area.
        local = np.einsum("tik,tjk->tij", sides, sides) / (4 * areas[:, None, None])
        rows, columns = np.repeat(mesh.triangles, 3, axis=1).ravel(), np.tile(mesh.triangles, 3).ravel()
        stiffness = sparse.csr_array((local.ravel(), (rows, columns)), shape=(count, count))
        return cls(np.bincount(mesh.triangles.ravel(), np.repeat(areas / 3, 3), count), stiffness, mesh.sphere)

    def constants(self, reach: float) -> tuple[float, float]:
        """kappa^2, and the factor on K C^-1 K that makes the marginal variance 1.

        An optimiser may try any range. Beyond 10,000 widths of the mesh K is singular to rounding, so the range is
        held there, and likewise far below an edge.
        """
        width = math.sqrt(self.mass.sum())
        kappa = math.sqrt(8) / min(max(float(reach), 1e-12 * width), 1e4 * width)
        return kappa**2, raw_variance(kappa, self.sphere)

    def precision(self, reach: float) -> sparse.csc_array:
        """Q, of the field at the nodes."""
        kappa2, factor = self.constants(reach)
        K = self.stiffness + sparse.diags_array(kappa2 * self.mass)
        half = sparse.diags_array(np.sqrt(factor / self.mass)) @ K
        return sparse.csc_array(half.T @ half)
