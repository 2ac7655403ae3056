"""Markov random fields: each unit, given the rest, depends on its neighbours alone.

On a grid the precision (cells, cells) is a multiple of I - a A - b B, where A marks the neighbours to the east and
west, and B those to the north and south.
"""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from dhm.arguments import is_number
from dhm.boundary.incoming import as_pandas
from dhm.errors import DataError, ModelError
from dhm.parameters import Known, Scalar
from dhm.priors import Normal, Prior, Uniform
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import require_memory
from dhm.space.base import Kernel, Labels, Structure
from dhm.space.grid import Grid


@cache
def _waves(count: int) -> tuple[Array, Array]:
    """The eigenvalues and (symmetric) eigenvectors of a line of cells' adjacency."""
    angles = np.pi * np.arange(1, count + 1) / (count + 1)
    return 2 * np.cos(angles), math.sqrt(2 / (count + 1)) * np.sin(np.outer(np.arange(1, count + 1), angles))


def eigenvalues(shape: tuple[int, int], dependence: Array | tuple[float, float]) -> tuple[Array, float]:
    """Of I - a (east-west adjacency) - b (north-south); and the multiple of that whose mean variance is 1."""
    values = (1 - dependence[0] * _waves(shape[1])[0] - dependence[1] * _waves(shape[0])[0][:, None]).ravel()
    return values, float((1 / values).sum()) / values.size


def mode_sds(shape: tuple[int, int], dependence: Array | tuple[float, float]) -> Array:
    """A field's sd along each of those eigenvectors, where its mean variance is 1."""
    values, size = eigenvalues(shape, dependence)
    return np.asarray(1 / np.sqrt(values * size))


def dependence_slopes(shape: tuple[int, int], sds: Array, dependence: Array, by_log_sd: Array) -> Array:
    """A function's slopes in the dependence, from those in the logs of `mode_sds`."""
    across, up = _waves(shape[1])[0], _waves(shape[0])[0]
    values = 1 - dependence[0] * across - dependence[1] * up[:, None]
    each = (by_log_sd - by_log_sd.sum() / sds.size * sds**2).reshape(shape) / (2 * values)
    return np.array([each.sum(axis=0) @ across, each.sum(axis=1) @ up])


def transformed(shape: tuple[int, int], values: Array) -> Array:
    """Between cells and those eigenvectors. It is its own inverse."""
    return np.asarray(_waves(shape[0])[1] @ values.reshape(shape) @ _waves(shape[1])[1]).ravel()


@dataclass(frozen=True, eq=False)
class Dependence(Known):
    """The east-west and north-south coefficients: uniform wherever the field is proper, unless `given` is a Normal.

    That region is a diamond, so its sum and difference axes each have one coordinate.
    """

    shape: tuple[int, int] = (1, 1)
    size = 2

    @lazy
    def _reach(self) -> Array:
        return 1 / np.maximum([_waves(count)[0][0] for count in self.shape[::-1]], 1.0)

    def start(self) -> list[float]:
        return [1.0, 0.0]

    def value(self, x: Array) -> Array:
        u, v = math.tanh(min(x[0] / 2, 14.0)), math.tanh(x[1] / 2)
        return np.asarray(self._reach * ((u + v) / 2, (u - v) / 2))

    def log_density(self, x: Array) -> float:
        flat = -sum(abs(each) + 2 * math.log1p(math.exp(-abs(each))) for each in x.tolist())
        if not isinstance(self.given, Normal):
            return float(flat)
        return float(flat - np.square((self.value(x) - self.given.mean) / self.given.sd).sum() / 2)

    def pulled(self, x: Array, slope: Array) -> Array:
        """A function's slopes in the coordinates, from those in the value."""
        (a, b), bent = self._reach * slope, np.tanh(x / 2)
        return np.asarray((1 - bent**2) * ((a + b) / 4 * (x[0] < 28.0), (a - b) / 4))

    def gradient(self, x: Array, slope: Any) -> Array:
        if isinstance(self.given, Normal):
            slope = slope - (self.value(x) - self.given.mean) / np.square(self.given.sd)
        return np.asarray(self.pulled(x, slope) - np.tanh(x / 2))

    def draw(self, rng: np.random.Generator) -> Array:
        if not isinstance(self.given, Normal):
            return self.value(rng.logistic(size=2))
        while True:
            # Points of the diamond would seldom land under a narrow normal, so it is the normal that is cut.
            value = rng.normal(self.given.mean, self.given.sd, 2)
            if np.abs(value / self._reach).sum() < 1:
                return value

    def report(self, value: Array) -> dict[str, float]:
        term = self.name.removesuffix("dependence")
        return {f"{term}east_west": value[0], f"{term}north_south": value[1]}


@dataclass(frozen=True, repr=False)
class MRF(Structure):
    """A `by=` under which neighbouring units are alike: a proper first-order Markov random field.

    It is scaled so that the term's `sd` or `spread` is the typical unit's own, not the one given its neighbours.

    Parameters
    ----------
    on : Grid or str
        A grid, or the column that labels the areas.
    neighbors : pairs of labels, optional
        With a column: which areas adjoin, as a list of pairs or a frame of two columns. Others are islands.
    dependence : optional
        On a grid, the east-west and north-south coefficients, whose sizes add up to less than 0.5. With a column, a
        number or prior from 0 to 1: an area's mean, given the rest, is this share of its neighbours' average. By
        default it is learned, under a uniform prior.

    Examples
    --------
    >>> areas = dhm.MRF("county", neighbors=[("Kent", "Surrey"), ("Surrey", "Hampshire")])
    >>> dhm.Intercept(by=areas).label
    'intercept[county]'
    """

    on: Any
    neighbors: Any = None
    _: KW_ONLY
    dependence: Any = None

    def __post_init__(self) -> None:
        given = self.dependence
        if isinstance(self.on, Grid):
            if self.neighbors is not None:
                raise ModelError("An MRF on a grid has the grid's own neighbours. Leave out neighbors=.")
            pair = tuple(given) if isinstance(given, list | tuple) else (given, given)
            if given is not None and not (len(pair) == 2 and all(map(is_number, pair)) and sum(map(abs, pair)) < 0.5):
                raise ModelError(f"MRF's dependence is {given!r}. Give two numbers whose sizes add up to under 0.5.")
            object.__setattr__(self, "dependence", None if given is None else pair)
            return
        if not isinstance(self.on, str) or self.neighbors is None:
            raise ModelError('MRF takes a Grid, or a column and its pairs of neighbours: MRF("area", neighbors=pairs).')
        try:
            listed = as_pandas(self.neighbors)
            listed = listed.itertuples(index=False) if isinstance(listed, pd.DataFrame) else listed
            listed = [pair.tolist() if isinstance(pair, np.ndarray) else pair for pair in listed]
            # A label of two letters would unpack as a pair.
            pairs, text = tuple((a, b) for a, b in listed), any(isinstance(pair, str) for pair in listed)
            if text or isinstance(self.neighbors, dict) or any(pd.isna(a) or pd.isna(b) or a == b for a, b in pairs):
                raise ValueError
        except (TypeError, ValueError):
            raise ModelError(
                "MRF's neighbors must be pairs of different labels, or a frame of two such columns."
            ) from None
        object.__setattr__(self, "neighbors", pairs)
        if isinstance(given, Prior):
            Scalar("MRF's dependence", given, 0.0, 1.0)
        elif given is not None and not (is_number(given) and 0 <= given < 1):
            raise ModelError(f"MRF's dependence is {given!r}. Give a number from 0 to under 1, or a prior.")

    @property
    def lattice(self) -> Grid | None:
        return self.on if isinstance(self.on, Grid) else None

    @property
    def columns(self) -> tuple[str, ...]:
        return self.on.columns if self.lattice else (self.on,)

    @property
    def numeric(self) -> bool:
        return self.lattice is not None

    def kernel(self, labels: Labels) -> Kernel:
        return LatticeKernel(self) if self.lattice else _Graph(self, labels)

    def __repr__(self) -> str:
        pairs = "" if self.lattice else f", neighbors=<{len(self.neighbors):,} pairs>"
        return f"MRF({self.on!r}{pairs}{'' if self.dependence is None else f', dependence={self.dependence!r}'})"


class LatticeKernel(Kernel):
    """Every cell is a unit, and the precision's eigenvectors are sines."""

    def __init__(self, structure: MRF) -> None:
        self.shape, given = structure.on.shape, structure.dependence
        self.parameters = [Known("dependence", given) if given else Dependence("dependence", None, self.shape)]

    def places(self, labels: Labels) -> Index:
        return np.arange(self.shape[0] * self.shape[1])

    def covariance(self, values: list[Any], a: Index, b: Index) -> Array:
        require_memory(32.0 * a.size * b.size, f"The covariance of {a.size:,} cells", "Use a coarser grid.")
        vectors, (spectrum, size) = (
            np.kron(*(_waves(count)[1] for count in self.shape)),
            eigenvalues(self.shape, values[0]),
        )
        return np.asarray(vectors[a] / (size * spectrum) @ vectors[b].T)


class _Graph(Kernel):
    """The precision is D - dependence A, where D counts neighbours. An area in no pair is independent N(0, 1)."""

    def __init__(self, structure: MRF, labels: Labels) -> None:
        self.column, given = structure.on, structure.dependence
        ends, self.areas = pd.factorize(pd.Index([label for pair in structure.neighbors for label in pair]))
        count, seen = len(self.areas), labels[self.column]
        if count and not seen.isin(self.areas).any():
            raise DataError(
                f"No label of column {self.column!r}, such as {seen[:1].tolist()[0]!r}, is among the MRF's neighbors, "
                f"such as {self.areas[:1].tolist()[0]!r}. Read both with one dtype."
            )
        require_memory(40.0 * count**2, f"An MRF of {count:,} areas", "Use fewer, or a Grid.")
        adjacency = np.zeros((count, count))
        adjacency[ends[::2], ends[1::2]] = adjacency[ends[1::2], ends[::2]] = 1.0
        scale = 1 / np.sqrt(adjacency.sum(axis=1))
        self.spectrum, vectors = np.linalg.eigh(scale[:, None] * adjacency * scale)
        self.vectors = np.vstack([scale[:, None] * vectors, np.zeros(count)])
        self.parameters = [
            Known("dependence", float(given))
            if is_number(given)
            else Scalar("dependence", given or Uniform(0, 1), 0.0, 1.0, 0.7)
        ]

    def places(self, labels: Labels) -> Index:
        found = self.areas.get_indexer(labels[self.column])
        return np.where(found < 0, len(self.areas) + np.arange(found.size), found)

    def _root(self, values: list[Any], places: Index) -> Array:
        root = self.vectors / np.sqrt(np.maximum(1 - values[0] * self.spectrum, 1e-12))
        return np.asarray(
            root[np.minimum(places, len(self.areas))] / math.sqrt((root**2).sum() / max(len(self.areas), 1) or 1.0)
        )

    def covariance(self, values: list[Any], a: Index, b: Index) -> Array:
        return np.asarray(
            self._root(values, a) @ self._root(values, b).T + ((a[:, None] == b) & (b >= len(self.areas)))
        )

    def variance(self, values: list[Any], places: Index) -> Array:
        return np.asarray((self._root(values, places) ** 2).sum(axis=1) + (places >= len(self.areas)))
