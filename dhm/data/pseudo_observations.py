"""The normal rows that stand in for the values of a family that is not Gaussian."""

from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array


class PseudoObservations(NamedTuple):
    """For each value with k predictors eta, k rows: y = M eta + N(0, V), where V is the family's dispersion.

    It also keeps the posterior of eta from when it was last revised, which gives the law without that value.
    """

    y: Array  # (..., k)
    M: Array  # (..., k, k)
    mean: Array  # (..., k): the mean of eta given everything
    root: Array  # (..., k, k): likewise a root of its covariance
    dispersion: Array  # (...): the V under which those held

    @staticmethod
    def width(k: int) -> int:
        """How many numbers a site takes."""
        return 2 * k * (k + 1) + 1

    @classmethod
    def unpacked(cls, packed: Array, k: int) -> "PseudoObservations":
        """From (..., width)."""
        y, M, mean, root, dispersion = np.split(packed, np.cumsum([k, k * k, k, k * k]), axis=-1)
        square = (*packed.shape[:-1], k, k)
        return cls(y, M.reshape(square), mean, root.reshape(square), dispersion[..., 0])

    def of_predictors(self, at: list[int]) -> "PseudoObservations":
        """For (values, k) sites, the part that concerns some predictors, which M must not mix with the others."""
        if len(at) == self.y.shape[1]:
            return self
        rows = self.root[:, at]
        covariance = rows @ rows.swapaxes(1, 2)
        root = np.sqrt(covariance) if len(at) == 1 else np.linalg.cholesky(covariance)
        return self._replace(y=self.y[:, at], M=self.M[:, at][:, :, at], mean=self.mean[:, at], root=root)

    def packed(self) -> Array:
        """(values, width)."""
        return np.column_stack([part.reshape(len(part), int(np.prod(part.shape[1:]))) for part in self])
