"""Covariances of a finite-element field, from a sparse factor of K = kappa^2 C + G.

The precision is a multiple of K C^-1 K, so it is never factorised itself: K has far less fill, and the square root of
its condition number. The order of the nodes and the factor's pattern are found once, for every range.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from dhm.runtime.jit import Array, Index, owned
from dhm.space.mesh import sweeps
from dhm.space.mesh.elements import Elements
from dhm.space.mesh.refinement import edges_of
from dhm.space.mesh.triangulation import Mesh


def _analyse(mesh: Mesh) -> tuple[Index, sparse.csc_array]:
    """Each node's place in an order that keeps the factor sparse, and the factor's pattern below its diagonal."""
    from scipy.sparse.linalg import splu

    # The minimum-degree order comes sooner, and is better, if it starts from nodes that are sorted in space.
    count, place = len(mesh.nodes), np.argsort(np.lexsort(mesh.nodes.T))
    # The graph's Laplacian stands in for K. Its fill never cancels, and it has an entry even where K's is zero.
    ends = edges_of(place[mesh.triangles])[0].astype(np.int32)
    links = sparse.csc_array((np.ones(ends.size), (ends.ravel(), ends[:, ::-1].ravel())), shape=(count, count))
    graph = sparse.csc_array(sparse.diags_array(links.sum(axis=0) + 1e-9) - links)
    factor = splu(graph, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    pattern = sparse.csc_array(sparse.tril(factor.L, -1))
    pattern.eliminate_zeros()
    pattern.sort_indices()
    return factor.perm_c[place].astype(np.int64), pattern


class MeshSolver:
    """Works at any range, from any thread. Points are given as three nodes and three weights each."""

    def __init__(self, mesh: Mesh) -> None:
        elements = Elements.of(mesh)
        self.elements, self.count = elements, elements.mass.size
        self.rank, pattern = _analyse(mesh)
        start, below = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
        column, where = np.repeat(np.arange(self.count), np.diff(start)), np.argsort(below, kind="stable")
        first = np.searchsorted(below[where], np.arange(self.count + 1))
        self.pattern = tuple(owned(part, np.int64) for part in (start, below, first, column[where], where))
        self.keys = column * self.count + below
        order, G = np.argsort(self.rank), sparse.coo_array(sparse.tril(elements.stiffness, -1))
        self.mass, self.diagonal = elements.mass[order], elements.stiffness.diagonal()[order]
        self.lower = np.zeros(below.size)
        self.lower[self._entries(self.rank[G.row], self.rank[G.col])] = G.data
        self._last: dict[str, tuple[float, tuple[Array, Array]]] = {}

    def _entries(self, i: Index, j: Index) -> Index:
        """Where the factor keeps the entries between neighbouring nodes."""
        return np.searchsorted(self.keys, np.minimum(i, j) * self.count + np.maximum(i, j))

    def _cached(self, compute: Callable[[float], tuple[Array, Array]], kappa2: float) -> tuple[Array, Array]:
        # A result is stored with its key in one step and never changed, so threads need no lock.
        last = self._last.get(compute.__name__)
        if last is None or last[0] != kappa2:
            last = self._last[compute.__name__] = (kappa2, compute(kappa2))
        return last[1]

    def _factor(self, kappa2: complex) -> tuple[Array, Array]:
        D = self.diagonal + kappa2 * self.mass
        L = self.lower.astype(D.dtype)
        sweeps.factorise(L, D, *self.pattern)
        return L, D

    def _near_covariances(self, kappa2: float) -> tuple[Array, Array]:
        """K^-1 C K^-1 on the factor's pattern, and on the diagonal.

        It is minus the derivative of K^-1 by kappa^2, which an imaginary step gives without cancellation.
        """
        step = 1e-20 * kappa2
        L, D = self._factor(complex(kappa2, step))
        sweeps.invert(L, D, *self.pattern[:2])
        return -L.imag / step, -D.imag / step

    def log_determinant(self, reach: float) -> float:
        """Of the precision."""
        kappa2, factor = self.elements.constants(reach)
        _, D = self._cached(self._factor, kappa2)
        return float(self.count * math.log(factor) + 2 * np.log(D).sum() - np.log(self.mass).sum())

    def covariance(self, reach: float, a: Index, A: Array, b: Index, B: Array) -> Array:
        """A Q^-1 B'. The time goes with the smaller of the two sets, and little memory is used beside the result."""
        if len(b) > len(a):
            return self.covariance(reach, b, B, a, A).T
        kappa2, factor = self.elements.constants(reach)
        L, D = self._cached(self._factor, kappa2)
        out = np.empty((len(a), len(b)))
        at_a, at_b = owned(self.rank[a], np.int64), owned(self.rank[b], np.int64)
        sweeps.sandwich(L, D, self.mass / factor, self.pattern, at_a, owned(A), at_b, owned(B), out)
        if np.array_equal(a, b) and np.array_equal(A, B):
            out += out.T
            out /= 2
        return out

    def variance(self, reach: float, nodes: Index, weights: Array) -> Array:
        """The diagonal of A Q^-1 A', at about the cost of a few factorisations however many the points."""
        kappa2, factor = self.elements.constants(reach)
        between, own = self._cached(self._near_covariances, kappa2)
        at = self.rank[nodes]
        across = between[self._entries(at, np.roll(at, 1, axis=1))] * np.roll(weights, 1, axis=1)
        return (weights * (own[at] * weights + 2 * across)).sum(axis=1) / factor
