"""The covariance between a block's units, and what known units say about new ones.

With K = L L' (units, units) and k (units,) the covariance with a new place, that place's loadings are L^-1 k, and its
kriging weights K^-1 k.
"""

from typing import Any

import numpy as np
from scipy import linalg

from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy

# Each unit has this share of its variance to itself, so that smooth fields and twin places can be factorised.
JITTER = 1e-11


class UnitCovariance:
    """A kernel (see `dhm.space.base`) at some values of its parameters, over the places of a block's units."""

    def __init__(self, kernel: Any, values: list[Any], places: Array) -> None:
        self.kernel, self.values, self.places = kernel, values, places

    @lazy
    def matrix(self) -> Array:
        """(units, units)."""
        matrix = np.array(self.kernel.covariance(self.values, self.places, self.places))
        matrix.flat[:: len(matrix) + 1] *= 1 + JITTER
        return matrix

    @lazy
    def root(self) -> Array:
        """Lower triangular, so that its leading rows are those of the earlier units alone."""
        return np.asarray(linalg.cholesky(self.matrix, lower=True, check_finite=False))

    def later(self, known: int) -> tuple[Array, Array]:
        """The units after the first `known`: their regression on those, and the root of what is left."""
        if not known:
            return np.zeros((len(self.matrix), 0)), self.root
        return self.weights(self.root[known:, :known]), self.root[known:, known:]

    def loadings(self, places: Array) -> Array:
        """Other places' rows of the root, (places, units)."""
        cross = self.kernel.covariance(self.values, self.places, places)
        return np.asarray(linalg.solve_triangular(self.root, cross, lower=True, check_finite=False).T)

    def weights(self, loadings: Array) -> Array:
        """Kriging weights on the units, from loadings."""
        root = self.root[: loadings.shape[1], : loadings.shape[1]]
        return np.asarray(linalg.solve_triangular(root, loadings.T, trans=1, lower=True, check_finite=False).T)


def kron(A: Array, B: Array) -> Array:
    """The Kronecker product of two matrices, without the overhead of NumPy's."""
    return (A[:, None, :, None] * B[:, None]).reshape(len(A) * len(B), A.shape[1] * B.shape[1])
