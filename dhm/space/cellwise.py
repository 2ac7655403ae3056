"""A coefficient that has a value in every cell of a grid: one number for all, or an MRF about a plane."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhm.arguments import is_number
from dhm.parameters import Known, Scalar
from dhm.priors import HalfNormal, Normal, Prior
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.space.grid import Grid
from dhm.space.mrf import MRF, LatticeKernel, dependence_slopes, mode_sds, transformed


@dataclass(frozen=True, eq=False)
class Normals(Known):
    """Many independent normal coordinates, which a summary leaves out."""

    count: int = 0

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.count

    def start(self) -> list[float]:
        return list(np.broadcast_to(self.given.mean, self.count))

    def value(self, x: Array) -> Array:
        return x

    def log_density(self, x: Array) -> float:
        z = (x - self.given.mean) / self.given.sd
        return float(-z @ z / 2 - self._constant)

    @lazy
    def _constant(self) -> float:
        return float(self.count * np.mean(np.log(np.multiply(self.given.sd, np.sqrt(2 * np.pi)))))

    def gradient(self, x: Array, slope: Any) -> Array:
        return np.asarray(slope + (self.given.mean - x) / np.square(self.given.sd))

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.normal(self.given.mean, self.given.sd, self.count)


class Cellwise:
    """Under an MRF it is mean + slopes + sd (the field, less its own best plane), so the mean is that of the cells."""

    def __init__(self, name: str, given: Any, grid: Grid) -> None:
        self.name, self.given, self.grid, self.varies = name, given, grid, isinstance(given, MRF)
        self.plane = np.vstack([np.ones(grid.size), grid._axes])[: 3 if self.varies else 1]
        squares = (self.plane**2).sum(axis=1, keepdims=True)
        self._fitting = self.plane / np.where(squares > 0, squares, 1.0)

    def parameters(self, unit: float) -> list[Known]:
        """With defaults for a coefficient of about this size. The plane's come first."""
        name, given = self.name, self.given
        if is_number(given):
            return [Known(name, float(given))]
        if not self.varies:
            return [free(name, given or Normal(0, unit))]
        return [
            free(f"{name}.mean", Normal(0, unit)),
            *(free(f"{name}.slope[{axis}]", Normal(0, unit / 2)) for axis in self.grid.columns),
            Scalar(f"{name}.sd", HalfNormal(0.4 * unit), guess=0.1 * unit),
            replace(LatticeKernel(given).parameters[0], name=f"{name}.dependence"),
            Normals(f"{name}.field", Normal(0, 1), self.grid.size),
        ]

    @property
    def count(self) -> int:
        """How many parameters it has."""
        return 6 if self.varies else 1

    @lazy
    def felt(self) -> Array:
        """The share of each of the MRF's eigenvectors that is left when its best plane is removed."""
        pairs = zip(self.plane, self._fitting, strict=True)
        return np.asarray(1 - sum(transformed(self.grid.shape, a) * transformed(self.grid.shape, b) for a, b in pairs))

    def _level(self, field: Array) -> Array:
        return np.asarray(field - (self._fitting @ field) @ self.plane)

    def value(self, values: list[Any]) -> Array:
        """In each cell."""
        if not self.varies:
            return np.full(self.grid.size, values[0])
        sd, dependence, z = values[3:]
        return np.asarray(
            values[:3] @ self.plane
            + sd * self._level(transformed(self.grid.shape, mode_sds(self.grid.shape, dependence) * z))
        )

    def slopes(self, values: list[Any], by_cell: Array) -> list[Any]:
        """A function's derivatives by the parameters, from those by the cells."""
        if not self.varies:
            return [by_cell.sum()]
        (sd, dependence, z), pulled = values[3:], transformed(self.grid.shape, self._level(by_cell))
        sds = mode_sds(self.grid.shape, dependence)
        by_log_sd = sds * z * pulled
        by_dependence = dependence_slopes(self.grid.shape, sds, dependence, sd * by_log_sd)
        return [*self.plane @ by_cell, by_log_sd.sum(), by_dependence, sd * sds * pulled]


def free(name: str, prior: Prior) -> Scalar:
    """A number with no bounds but its prior's."""
    return Scalar(name, prior, -np.inf)
