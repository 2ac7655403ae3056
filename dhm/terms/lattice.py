"""The nearest-neighbour vector autoregression on a grid.

    x[t, cell] = own[cell] x[t - 1, cell] + sum over sides of neighbors[side] x[t - 1, the cell there] + N(0, sd^2)

This is the model of Wikle, Berliner and Cressie (1998). Natvig and Tvete add growth and release: see `Stencil`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dhm.arguments import is_number
from dhm.errors import ModelError
from dhm.parameters import Known, Scalar, check_size
from dhm.priors import HalfNormal, Normal, Prior
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.space.cellwise import Cellwise, free
from dhm.space.grid import Grid
from dhm.space.mrf import MRF
from dhm.terms.base import Component, Expand, Peaks, Term, describe

SIDES = {"north": (1, 0), "east": (0, 1), "south": (-1, 0), "west": (0, -1)}
# About what one period says of a cell's own lag: 1 if its states were known, and less as they are not.
OWN_INFORMATION = 0.7


@dataclass(frozen=True, repr=False)
class Release:
    """For `VAR`: a value above `threshold` multiplies what its cell carries on by exp(-rate (value - threshold)^2).

    The value is the largest response in the cell in the period before. A cell with none releases nothing.

    Parameters
    ----------
    threshold : float
    rate : float or prior, optional
        By default it is learned, under HalfNormal(1).

    Examples
    --------
    >>> grid = dhm.Grid("x", "y", step=1, bounds=[(0, 3), (0, 2)])
    >>> strain = dhm.VAR(grid, release=dhm.Release(threshold=5.0))
    """

    threshold: float
    rate: Any = None

    def __post_init__(self) -> None:
        if not is_number(self.threshold):
            raise ModelError(f"Release's threshold is {self.threshold!r}. Give a number.")
        check_size(self.rate, "Release's rate")

    def excess(self, peaks: Array) -> Array:
        """What the rate multiplies."""
        return np.asarray(np.fmax(peaks - self.threshold, 0.0) ** 2)

    def __repr__(self) -> str:
        return describe(self)


class Stencil(NamedTuple):
    """x[t] = (own x[t - 1] + growth) exp(-rate excess[t - 1]) + the neighbours' share. See `Coupling`."""

    shape: tuple[int, int]
    own: Array
    sides: Array
    growth: Array
    rate: float
    excess: Array | None  # (periods, cells); later periods have none

    def kept(self, begin: int, end: int) -> Array:
        """The share that is not released, going into each period; one row if it is all."""
        if self.excess is None:
            return np.ones((1, self.own.size))
        excess, known = np.zeros((end - begin, self.own.size)), self.excess[max(begin - 1, 0) : max(end - 1, 0)]
        excess[int(begin == 0) :][: len(known)] = known
        return np.exp(-self.rate * excess)

    def over(self, begin: int, end: int) -> tuple[Index, Index, Array, Array | None]:
        kept, cells = self.kept(begin, end), np.arange(self.own.size)
        (row, column), parts = np.divmod(cells, self.shape[1]), [(cells, cells, kept * self.own)]
        for (north, east), value in zip(SIDES.values(), self.sides, strict=True):
            i = cells[
                (row + north >= 0)
                & (row + north < self.shape[0])
                & (column + east >= 0)
                & (column + east < self.shape[1])
            ]
            parts.append((i, i + north * self.shape[1] + east, np.full((len(kept), i.size), value)))
        rows, columns, values = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        return (
            rows,
            columns,
            values,
            np.broadcast_to(kept * self.growth, (end - begin, cells.size)) if self.growth.any() else None,
        )

    def pulled(self, by_values: Array, by_inputs: Array) -> tuple[Array, Array, Array, float]:
        cells, (ny, nx), kept = self.own.size, self.shape, self.kept(0, len(by_values))
        by_own, by_growth = by_values[:, :cells] * kept, by_inputs * kept
        counts = [(ny - abs(north)) * (nx - abs(east)) for north, east in SIDES.values()]
        by_sides = np.bincount(np.arange(4).repeat(counts), by_values[:, cells:].sum(axis=0), 4)
        excess = np.log(self._replace(rate=1.0).kept(0, len(by_values)) + 1e-300)
        by_rate = float(np.sum((by_own * self.own + by_growth * self.growth) * excess))
        return by_own.sum(axis=0), by_sides, by_growth.sum(axis=0), by_rate

    def matrix(self) -> sparse.csr_array:
        """G, when nothing is released."""
        rows, columns, values, _ = self._replace(excess=None).over(0, 1)
        return sparse.csr_array((values[0], (rows, columns)), (self.own.size,) * 2)

    def radius(self) -> float:
        """The largest size of that matrix's eigenvalues. Below 1, the autoregression is stable."""
        from scipy.sparse.linalg import ArpackNoConvergence, eigs

        # Evening out opposite sides is a change of basis, and keeps the eigenvalues well conditioned.
        even = np.sign(self.sides) * np.sqrt(np.abs(self.sides * np.roll(self.sides, 2)))
        G = self._replace(sides=even).matrix()
        if self.own.size > 200 and even.any():
            try:
                return float(
                    np.abs(
                        eigs(G, 2, v0=np.cos(np.arange(self.own.size)) + 1, tol=1e-4, return_eigenvectors=False)
                    ).max()
                )
            except ArpackNoConvergence:
                pass
        return float(np.abs(np.linalg.eigvals(G.toarray()) if even.any() else self.own).max())


@dataclass(frozen=True, repr=False)
class VAR(Term):
    """Each cell follows its own last value and its four neighbours'. See `Term` for the other keywords.

    `spread` is the sd of the cells one period before the first row. The summary gives the chance that it is stable.

    Parameters
    ----------
    grid : Grid
    own : float, prior or MRF, optional
        The coefficient on the cell itself. `MRF(grid)` lets it vary about a plane. By default, one number is learned.
    neighbors : float, prior or sequence, optional
        The coefficients on the cells to the north, east, south and west: one number or prior for each, or the same
        for all. 0 is the diagonal model. By default each is learned, under Normal(0, 0.25).
    release : Release, optional
    growth : float, prior or MRF, optional
        What each cell gains in a period.

    Examples
    --------
    >>> grid = dhm.Grid("x", "y", step=1, bounds=[(0, 3), (0, 2)])
    >>> dhm.VAR(grid, own=dhm.MRF(grid)).label  # persistence that varies from cell to cell
    'var'
    """

    grid: Grid
    own: Any = None
    neighbors: Any = None
    release: Release | None = None
    growth: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.grid, Grid) or self.by not in (None, self.grid):
            raise ModelError("VAR takes a dhm.Grid as its first argument, and has a copy in each cell, so no by=.")
        object.__setattr__(self, "by", self.grid)
        super().__post_init__()
        for name in ("own", "growth"):
            given = getattr(self, name)
            if not (
                given is None
                or is_number(given)
                or isinstance(given, Prior)
                or (isinstance(given, MRF) and given.on == self.grid)
            ):
                raise ModelError(
                    f"The {name} of {self.label} is {given!r}. Give a number, a prior or MRF of its own grid."
                )
        if len(self._sides) != 4 or not all(s is None or is_number(s) or isinstance(s, Prior) for s in self._sides):
            raise ModelError(
                f"The neighbors of {self.label} are {self.neighbors!r}. "
                f"Give a number or a prior, or four of them: {', '.join(SIDES)}."
            )
        if not isinstance(self.release, Release | None):
            raise ModelError(f"The release of {self.label} is {self.release!r}. Give dhm.Release(threshold, rate).")
        if self.has_matrix or self._correlated_start or len(self.on or ()) > 1:
            raise ModelError(f"{self.label} has one state in a cell, so it takes one sd and feeds one parameter.")
        self.parameters(1.0)

    @property
    def label(self) -> str:
        return self.name or "var"

    @property
    def coupled(self) -> bool:
        return True

    @property
    def _releases(self) -> bool:
        return self.release is not None

    def _tilts(self, periods: int) -> dict[str, Callable[[Any], float]]:
        # Without this, the joint mode would fit each cell's own lag to its noise.
        return {"own.sd": lambda sd: -self.grid.size / 2 * math.log1p(OWN_INFORMATION * periods * sd**2)}

    @property
    def _sides(self) -> tuple[Any, ...]:
        return self.neighbors if isinstance(self.neighbors, tuple) else (self.neighbors,) * 4

    @lazy
    def fields(self) -> tuple[Cellwise, Cellwise]:
        """The own lag and the growth."""
        return Cellwise("own", self.own, self.grid), Cellwise(
            "growth", 0.0 if self.growth is None else self.growth, self.grid
        )

    def components(self, expand: Expand) -> list[Component]:
        return [Component("var")]

    def parameters(self, unit: float) -> list[Known]:
        rate = self.release.rate if self.release else 0.0
        sides = [
            Known(name, float(s)) if is_number(s) else free(name, s or Normal(0, 0.25))
            for name, s in zip(SIDES, self._sides, strict=True)
        ]
        found = [*self.fields[0].parameters(0.5), *sides]
        found += self.fields[1].parameters(unit / 4) if self.growth is not None else []
        if self.release:
            found.append(
                Known("release", float(rate))
                if is_number(rate)
                else Scalar("release", rate or HalfNormal(1.0), guess=0.3)
            )
        return found

    def split(self, coefficients: list[Any]) -> tuple[list[Any], list[Any], list[Any], list[Any]]:
        """Those of the own lag, the sides, the growth and the release."""
        own, end = self.fields[0].count, len(coefficients) - bool(self.release)
        return coefficients[:own], coefficients[own : own + 4], coefficients[own + 4 : end], coefficients[end:]

    def coupling(self, coefficients: list[Any], peaks: Peaks | None) -> Stencil:
        own, sides, growth, rate = self.split(coefficients)
        excess = self.release.excess(peaks(self.grid)) if self.release and peaks else None
        return Stencil(
            self.grid.shape,
            self.fields[0].value(own),
            np.array(sides),
            self.fields[1].value(growth or [0.0]),
            sum(rate),
            excess,
        )

    def _slopes(self, coefficients: list[Any], pulled: Any) -> list[Any]:
        (own, _, growth, rate), (by_own, by_sides, by_growth, by_rate) = self.split(coefficients), pulled
        found = [*self.fields[0].slopes(own, by_own), *by_sides]
        return found + (self.fields[1].slopes(growth, by_growth) if growth else []) + [by_rate] * len(rate)

    def __repr__(self) -> str:
        return describe(self).replace(f", by={self.grid!r}", "")
