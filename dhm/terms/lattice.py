"""The nearest-neighbour vector autoregression on a grid.

    x[t, cell] = own[cell] x[t - 1, cell] + sum over sides of neighbors[side] x[t - 1, the cell there] + N(0, sd^2)

This is the model of Wikle, Berliner and Cressie (1998). Natvig and Tvete add growth and release: see `Stencil`.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dhm.arguments import is_number, whole_number
from dhm.errors import ModelError
from dhm.parameters import Known, Scalar, check_size
from dhm.priors import HalfNormal, Prior
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.space.cellwise import Cellwise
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
    """x[t] = (own x[t - 1] + growth) exp(-rate excess[t - 1]) + the neighbours' share + earlier periods'.

    See `Coupling`. A cell's states are its value now and in each earlier period that is still needed.
    """

    shape: tuple[int, int]
    own: Array
    sides: Array  # (4,), or (4, cells) if any varies
    growth: Array
    rate: float
    excess: Array | None  # (periods, cells); later periods have none
    earlier: Array = np.zeros((0, 5))  # for each lag from the second: the coefficients on the cell and on its sides

    def kept(self, begin: int, end: int) -> Array:
        """The share that is not released, going into each period; one row if it is all."""
        if self.excess is None:
            return np.ones((1, self.own.size))
        excess, known = np.zeros((end - begin, self.own.size)), self.excess[max(begin - 1, 0) : max(end - 1, 0)]
        excess[int(begin == 0) :][: len(known)] = known
        return np.exp(-self.rate * excess)

    def _neighbours(self) -> list[tuple[Index, Index]]:
        """For each side, the cells that have a neighbour there, and those neighbours."""
        (ny, nx), cells = self.shape, np.arange(self.own.size).reshape(self.shape)
        inside = (cells[max(-n, 0) : ny - max(n, 0), max(-e, 0) : nx - max(e, 0)].ravel() for n, e in SIDES.values())
        return [(i, i + n * nx + e) for i, (n, e) in zip(inside, SIDES.values(), strict=True)]

    def over(self, begin: int, end: int) -> tuple[Index, Index, Array, Array | None]:
        kept, cells, p = self.kept(begin, end), np.arange(self.own.size), 1 + len(self.earlier)
        pairs, sides = [(cells, cells), *self._neighbours()], np.broadcast_to(self.sides.T, (cells.size, 4)).T
        values = [kept * self.own, *(side[i] for side, (i, _) in zip(sides, pairs[1:], strict=True))]
        values += [np.full(i.size, value) for own in self.earlier for value, (i, _) in zip(own, pairs, strict=True)]
        places = [(p * i, p * j + lag) for lag in range(p) for i, j in pairs]
        places += [(p * cells + lag + 1, p * cells + lag) for lag in range(p - 1)]
        values += [np.ones(cells.size)] * (p - 1)
        rows, columns = np.hstack(places)
        inputs = np.broadcast_to(kept * self.growth, (end - begin, cells.size)) if self.growth.any() else None
        return rows, columns, np.hstack([np.broadcast_to(v, (len(kept), v.shape[-1])) for v in values]), inputs

    def pulled(self, by_values: Array, by_inputs: Array) -> "Stencil":
        cells, kept, pairs = self.own.size, self.kept(0, len(by_values)), self._neighbours()
        by_own, by_growth, by_sides = by_values[:, :cells] * kept, by_inputs * kept, np.zeros((4, cells))
        sizes = [cells, *(i.size for i, _ in pairs)] * (1 + len(self.earlier))
        parts = np.split(by_values.sum(axis=0), np.cumsum(sizes))[:-1]
        for side, (i, _), part in zip(by_sides, pairs, parts[1:], strict=False):
            side[i] = part
        excess = np.log(self._replace(rate=1.0).kept(0, len(by_values)) + 1e-300)
        by_rate = float(np.sum((by_own * self.own + by_growth * self.growth) * excess))
        earlier = np.reshape([part.sum() for part in parts[5:]], (-1, 5))
        return Stencil(self.shape, by_own.sum(axis=0), by_sides, by_growth.sum(axis=0), by_rate, None, earlier)

    def matrix(self) -> sparse.csr_array:
        """G, when nothing is released."""
        rows, columns, values, _ = self._replace(excess=None).over(0, 1)
        return sparse.csr_array((values[0], (rows, columns)), (self.own.size * (1 + len(self.earlier)),) * 2)

    def radius(self) -> float:
        """The largest size of that matrix's eigenvalues. Below 1, the autoregression is stable."""
        from scipy.sparse.linalg import ArpackNoConvergence, eigs

        # Evening out opposite sides is a change of basis, and keeps the eigenvalues well conditioned.
        even, plain = self.sides, self.sides.ndim == 1 and not self.earlier.size
        even = np.sign(even) * np.sqrt(np.abs(even * np.roll(even, 2))) if plain else even
        G = self._replace(sides=even).matrix()
        if G.shape[0] > 200 and even.any():
            try:
                return float(
                    np.abs(eigs(G, 2, v0=np.cos(np.arange(G.shape[0])) + 1, tol=1e-4, return_eigenvectors=False)).max()
                )
            except ArpackNoConvergence:
                pass
        return float(np.abs(np.linalg.eigvals(G.toarray()) if even.any() or not plain else self.own).max())


def _is_setting(value: object) -> bool:
    return value is None or is_number(value) or isinstance(value, Prior)


@dataclass(frozen=True, repr=False)
class VAR(Term):
    """Each cell follows its own last value and its four neighbours'. See `Term` for the other keywords.

    `spread` is the sd of the cells one period before the first row. The summary gives the chance that it is stable.

    Parameters
    ----------
    grid : Grid
    own : float, prior or MRF, optional
        The coefficient on the cell itself. `MRF(grid)` lets it vary about a plane. By default, one number is learned.
    neighbors : float, prior, MRF or sequence, optional
        The coefficients on the cells to the north, east, south and west: one of those for each, or the same for all.
        0 is the diagonal model, and `MRF(grid)` lets one vary. By default each is learned, under Normal(0, 0.25).
    release : Release, optional
    growth : float, prior or MRF, optional
        What each cell gains in a period.
    order : int
        How many periods back it looks. Each earlier one has five coefficients, named like "own[2]" and "north[2]".
    earlier : sequence, optional
        For each of those lags, a number or a prior for all five, or one for each. By default, Normal(0, 0.25).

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
    order: int = 1
    earlier: Any = None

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
        if len(self._sides) != 4 or not all(_is_setting(s) or getattr(s, "on", 0) == self.grid for s in self._sides):
            raise ModelError(
                f"The neighbors of {self.label} are {self.neighbors!r}. "
                f"Give a number, a prior or MRF of its own grid, or four of them: {', '.join(SIDES)}."
            )
        lags = whole_number(self.order, f"The order of {self.label}") - 1
        if self.earlier is not None and not (
            isinstance(self.earlier, tuple)
            and len(self.earlier) == lags
            and all(len(own) == 5 and all(map(_is_setting, own)) for own in self._earlier)
        ):
            raise ModelError(
                f"The earlier of {self.label} is {self.earlier!r}. Give {lags} entries, one for each lag from the "
                "second: a number or a prior, or five of them for the cell and its sides."
            )
        if not isinstance(self.release, Release | None):
            raise ModelError(f"The release of {self.label} is {self.release!r}. Give dhm.Release(threshold, rate).")
        if (
            self.has_matrix
            or self._correlated_start
            or len(self.on or ()) > 1
            or tuple in map(type, (self.sd, self.spread))
            and lags
        ):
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
        # Without this, the joint mode would fit each cell's coefficients to its noise.
        def tilt(sd: float) -> float:
            return -self.grid.size / 2 * math.log1p(OWN_INFORMATION * periods * sd**2)

        return {f"{name}.sd": tilt for name in ("own", *SIDES)}

    @property
    def _sides(self) -> tuple[Any, ...]:
        return self.neighbors if isinstance(self.neighbors, tuple) else (self.neighbors,) * 4

    @property
    def _earlier(self) -> list[tuple[Any, ...]]:
        return [own if isinstance(own, tuple) else (own,) * 5 for own in self.earlier or [None] * (self.order - 1)]

    @lazy
    def fields(self) -> tuple[Cellwise, ...]:
        """The own lag, the growth and the four sides."""
        given = {"own": self.own, "growth": self.growth or 0.0} | dict(zip(SIDES, self._sides, strict=True))
        return tuple(Cellwise(name, own, self.grid) for name, own in given.items())

    @property
    def plain(self) -> bool:
        """Whether it is of the first order, with the same neighbours' coefficients in every cell."""
        return self.order == 1 and not any(field.varies for field in self.fields[2:])

    def components(self, expand: Expand) -> list[Component]:
        return [Component("var"), *(Component(f"lag{j}", 0.0, noisy=False) for j in range(1, self.order))]

    def parameters(self, unit: float) -> list[Known]:
        own, growth, *sides = self.fields
        found = [*own.parameters(0.5), *(each for side in sides for each in side.parameters(0.25))]
        for lag, given in enumerate(self._earlier, 2):
            pairs = zip(("own", *SIDES), given, strict=True)
            found += [Cellwise(f"{name}[{lag}]", each, self.grid).parameters(0.25)[0] for name, each in pairs]
        found += growth.parameters(unit / 4) if self.growth is not None else []
        if self.release and is_number(rate := self.release.rate):
            found.append(Known("release", float(rate)))
        elif self.release:
            found.append(Scalar("release", rate or HalfNormal(1.0), guess=0.3))
        return found

    def split(self, coefficients: list[Any]) -> tuple[list[Any], list[Any], list[Any], list[Any]]:
        """Those of the own lag, of the sides and any earlier lags, of the growth, and of the release."""
        own, end = self.fields[0].count, len(coefficients) - bool(self.release)
        middle = own + sum(side.count for side in self.fields[2:]) + 5 * (self.order - 1)
        return coefficients[:own], coefficients[own:middle], coefficients[middle:end], coefficients[end:]

    def _by_side(self, coefficients: list[Any]) -> list[tuple[Cellwise, list[Any]]]:
        rest = iter(coefficients)
        return [(side, list(itertools.islice(rest, side.count))) for side in self.fields[2:]]

    def coupling(self, coefficients: list[Any], peaks: Peaks | None) -> Stencil:
        own, others, growth, rate = self.split(coefficients)
        excess = self.release.excess(peaks(self.grid)) if self.release and peaks else None
        sides, earlier = others[:4], np.reshape(others[len(others) - 5 * (self.order - 1) :], (-1, 5))
        if any(side.varies for side in self.fields[2:]):
            sides = [side.value(values) for side, values in self._by_side(others)]
        fields = self.fields[0].value(own), np.array(sides), self.fields[1].value(growth or [0.0])
        return Stencil(self.grid.shape, *fields, sum(rate), excess, earlier)

    def _slopes(self, coefficients: list[Any], pulled: Stencil) -> list[Any]:
        own, others, growth, rate = self.split(coefficients)
        found = self.fields[0].slopes(own, pulled.own)
        for (side, values), by_cell in zip(self._by_side(others), pulled.sides, strict=True):
            found += side.slopes(values, by_cell)
        found += [*pulled.earlier.ravel(), *(self.fields[1].slopes(growth, pulled.growth) if growth else [])]
        return found + [pulled.rate] * len(rate)

    def __repr__(self) -> str:
        return describe(self).replace(f", by={self.grid!r}", "")
