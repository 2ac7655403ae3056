"""Cycles, sizes, lags, leads and curves, as derived columns."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhm.arguments import is_number, whole_number
from dhm.columns.base import Context, Derived
from dhm.errors import ModelError
from dhm.runtime.jit import Array
from dhm.space.splines import SplineBasis
from dhm.transforms import Transform, read_transform

MOST_HARMONICS = 1000


def waves(period: float, harmonics: int | None) -> list[tuple[str, float, bool]]:
    """The name, frequency and kind (sine or not) of each Fourier wave. The sine at half the period is always zero."""
    if not is_number(period) or period < 2:
        raise ModelError(f"period is {period!r}. Give the number of periods in a cycle, 2 or more.")
    most = int(float(period) // 2)
    count = most if harmonics is None else harmonics
    if not isinstance(count, int | np.integer) or not 1 <= count <= most:
        raise ModelError(f"harmonics is {harmonics!r}, but a period of {period:g} has from 1 to {most}.")
    if count > MOST_HARMONICS:
        raise ModelError(
            f"A period of {period:,.10g} with {count:,} harmonics has too many states to fit. Give harmonics=, at most "
            f"{MOST_HARMONICS:,}: a dozen make a detailed shape."
        )
    return [
        (f"{'sin' if sine else 'cos'}{j}", 2 * math.pi * j / float(period), sine)
        for j in range(1, count + 1)
        for sine in ((False,) if 2 * j == period else (False, True))
    ]


@dataclass(frozen=True, repr=False)
class Fourier(Derived):
    period: float
    harmonics: int | None

    @property
    def names(self) -> list[str]:
        return [f"{name}({self.period:g})" for name, _, _ in waves(self.period, self.harmonics)]

    def values(self, context: Context) -> list[Array]:
        found, t = waves(self.period, self.harmonics), context.period + 1 + context.shift(self.period)
        return [(np.sin if sine else np.cos)(frequency * t) for _, frequency, sine in found]

    def __repr__(self) -> str:
        return f"fourier({self.period:g}, {self.harmonics})"

    @property
    def label(self) -> str:
        return f"season {self.period:g}"


@dataclass(frozen=True, repr=False)
class Size(Derived):
    power: float
    needs_size = True

    @property
    def names(self) -> list[str]:
        return [repr(self)]

    def values(self, context: Context) -> list[Array]:
        return [context.size**self.power]

    def __repr__(self) -> str:
        return "size()" if self.power == 1 else f"size({self.power:g})"


@dataclass(frozen=True, repr=False)
class Excess(Derived):
    period: int
    needs_size = True

    @property
    def names(self) -> list[str]:
        return [repr(self)]

    def values(self, context: Context) -> list[Array]:
        return [context.excess]

    def __repr__(self) -> str:
        return "excess()" if self.period == 1 else f"excess({self.period})"


@dataclass(frozen=True, repr=False)
class Lag(Derived):
    column: str
    periods: int  # negative for a lead
    transform: Any

    @property
    def through(self) -> Transform:
        return read_transform(self.transform)

    @property
    def sources(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def names(self) -> list[str]:
        name = self.column if self.transform is None else f"{self.transform}({self.column})"
        return [f"{self._kind}({name},{abs(self.periods)})"]

    @property
    def label(self) -> str:
        return self.names[0]

    def values(self, context: Context) -> list[Array]:
        return [context.columns[self]]

    def __repr__(self) -> str:
        option = "" if self.transform is None else f", transform={self.transform!r}"
        return f"{self._kind}({self.column!r}, {abs(self.periods)}{option})"

    @property
    def _kind(self) -> str:
        return "lag" if self.periods > 0 else "lead"


@dataclass(frozen=True, repr=False)
class Spline(Derived):
    columns: tuple[str, ...]
    size: int
    scaled = True

    @property
    def sources(self) -> tuple[str, ...]:
        return self.columns

    @property
    def names(self) -> list[str]:
        return [f"spline{j + 1}({','.join(self.columns)})" for j in range(self.size)]

    def settle(self, columns: dict[Hashable, Array]) -> Any:
        points = np.column_stack([columns[name] for name in self.columns])
        return SplineBasis.of(points[~np.isnan(points).any(axis=1)], self.size)

    def values(self, context: Context) -> list[Array]:
        points = np.column_stack([context.columns[name] for name in self.columns])
        distinct, at = np.unique(np.nan_to_num(points), axis=0, return_inverse=True)
        return list(context.settled(distinct)[at.ravel()].T)

    def __repr__(self) -> str:
        return f"spline({', '.join(map(repr, self.columns))}, size={self.size})"


@dataclass(frozen=True, repr=False)
class Broken(Derived):
    column: str
    at: float | None

    @property
    def sources(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def names(self) -> list[str]:
        return [f"{side}({self.column}{'' if self.at is None else f',{self.at:g}'})" for side in ("below", "above")]

    def settle(self, columns: dict[Hashable, Array]) -> Any:
        if self.at is not None:
            return self.at
        x, y = columns[self.column], columns[None]
        candidates, seen = np.nanquantile(x, [0.5, *np.linspace(0.1, 0.9, 81)]), ~np.isnan(x + y)

        def misfit(at: float) -> float:
            X = np.column_stack([np.ones(x.size), np.minimum(x - at, 0), np.maximum(x - at, 0)])[seen]
            return float(np.square(y[seen] - X @ np.linalg.lstsq(X, y[seen], rcond=None)[0]).sum())

        return float(min(candidates, key=misfit) if seen.any() else candidates[0])

    def values(self, context: Context) -> list[Array]:
        beyond = context.columns[self.column] - context.settled
        return [np.minimum(beyond, 0.0), np.maximum(beyond, 0.0)]

    def __repr__(self) -> str:
        return f"broken({self.column!r}{'' if self.at is None else f', at={self.at:g}'})"


@dataclass(frozen=True, repr=False)
class Surface(Derived):
    grid: Any
    degree: int
    along: str | None

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(self.grid.columns)

    @property
    def _powers(self) -> list[tuple[int, int]]:
        every = [(total - j, j) for total in range(1, self.degree + 1) for j in range(total + 1)]
        return [pair for pair in every if self.along is None or pair[self.sources.index(self.along)] == sum(pair)]

    @property
    def names(self) -> list[str]:
        each = (zip(self.sources, pair, strict=True) for pair in self._powers)
        return ["*".join(f"cell({name})" + f"^{n}" * (n > 1) for name, n in parts if n) for parts in each]

    def values(self, context: Context) -> list[Array]:
        x, y = self.grid._axes[:, self.grid._locate(*(context.columns[name] for name in self.sources))]
        return [x**i * y**j for i, j in self._powers]

    def __repr__(self) -> str:
        return f"{self.grid!r}.trend({self.degree}{f', along={self.along!r}' if self.along else ''})"


@dataclass(frozen=True, repr=False)
class CellValues(Derived):
    """A number for each cell of a grid, such as an earlier fit's estimate of it."""

    grid: Any
    cells: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "cells", tuple(map(float, self.cells)))
        if len(self.cells) != self.grid.size:
            raise ModelError(f"There are {len(self.cells):,} values for the {self.grid.size:,} cells of {self.grid!r}.")

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(self.grid.columns)

    @property
    def names(self) -> list[str]:
        return ["cells"]

    def values(self, context: Context) -> list[Array]:
        return [np.array(self.cells)[self.grid._locate(*(context.columns[name] for name in self.sources))]]

    def __repr__(self) -> str:
        return f"<a value for each of {len(self.cells):,} cells>"


def spline(*columns: str, size: int = 15) -> Derived:
    """Smooth curves or surfaces over one to three columns: a thin-plate basis with no constant, fixed at the first fit.

    By default their sum has about the data's own sd, so that it stays tame where the points are few.

    Parameters
    ----------
    *columns : str
    size : int
        How many. There must be more distinct points than this.

    Examples
    --------
    >>> dhm.spline("age", size=3).names
    ['spline1(age)', 'spline2(age)', 'spline3(age)']
    """
    if not 1 <= len(set(columns)) == len(columns) <= 3 or not all(isinstance(name, str) for name in columns):
        raise ModelError(f'spline has the columns {columns!r}. Name one to three, as in spline("lon", "lat").')
    return Spline(columns, whole_number(size, "spline's size"))


def broken(column: str, at: float | None = None) -> Derived:
    """A line with one bend, as two columns whose coefficients are the slopes below and above it.

    Parameters
    ----------
    column : str
    at : float, optional
        Where it bends. By default, at the first fit's least-squares point, which is then taken as known.

    Examples
    --------
    >>> dhm.broken("lat", at=15).names
    ['below(lat,15)', 'above(lat,15)']
    """
    if not isinstance(column, str) or not (at is None or is_number(at)):
        raise ModelError(
            f'broken has {column!r} and at={at!r}. Give a column and a number, as in broken("lat", at=15).'
        )
    return Broken(column, at)


def lag(column: str, periods: int = 1, *, transform: str | Transform | None = None) -> Derived:
    """The same series' value of a response or a covariate, some periods earlier.

    A row whose lag is missing, as a series' first is, stays out of the likelihood, though later rows still use its
    value. A forecast that needs a response not yet seen simulates it.

    Parameters
    ----------
    column : str
    periods : int
    transform : {"log", "log1p", "sqrt"}, optional
        Apply this first, as in `lag("cases", transform="log1p")`. By default a response has the model's transform.

    Examples
    --------
    >>> dhm.lag("price", 2, transform="log").names
    ['lag(log(price),2)']
    """
    if not isinstance(column, str):
        raise ModelError(f"lag's column is {column!r}. Give the name of a response or of a numeric column.")
    read_transform(transform)
    return Lag(column, whole_number(periods, "lag's periods"), transform)


def lead(column: str, periods: int = 1, *, transform: str | Transform | None = None) -> Derived:
    """The same series' value of a covariate, some periods later, as when sales dip before a promotion.

    A forecast's `future` must reach that much further. The latest rows count once their lead is known, so each update
    and each forecast filters the history again, and there is no slim form. The arguments are those of `lag`.

    Examples
    --------
    >>> dhm.lead("promotion").names
    ['lead(promotion,1)']
    """
    if not isinstance(column, str):
        raise ModelError(f"lead's column is {column!r}. Give the name of a numeric column.")
    read_transform(transform)
    return Lag(column, -whole_number(periods, "lead's periods"), transform)


def fourier(period: float, harmonics: int | None = None) -> Derived:
    """Cosine and sine columns of a cycle: cos(2 pi j t / period) and so on, with t = 1 at the first row.

    Parameters
    ----------
    period : float
        The length of the cycle, in periods. It may be fractional.
    harmonics : int, optional
        How many pairs. By default, all that the period allows.

    Examples
    --------
    >>> dhm.fourier(12, 2).names
    ['cos1(12)', 'sin1(12)', 'cos2(12)', 'sin2(12)']
    """
    waves(period, harmonics)
    return Fourier(period, harmonics)


def size(power: float = 1.0) -> Derived:
    """Each series' typical size, relative to the others. Use it as `times=` where large series move more.

    It is the mean absolute response, after any transform, over the average of that across series. It is 1 until a
    series has a value, and updates measure it again if it proves far off. On a shared level use a power below 1: at 1
    that level alone reproduces every series' mean, so the series' own levels are learned as too small.

    Parameters
    ----------
    power : float
        Raise the size to this. Counts vary about as `size(0.5)`.

    Examples
    --------
    >>> noise = dhm.Noise(by="store", times=dhm.size())  # larger stores are noisier
    """
    if not is_number(power):
        raise ModelError(f"size's power must be a number, not {power!r}.")
    return Size(power)


def excess(period: int = 1) -> Derived:
    """The sd of a series' noise beyond twice what is usual in the panel. It is 0 for an ordinary series.

    With `Noise(excess(), by=series, sd=1)`, a spike or a wild series widens its own intervals and no others.
    The zeros with which a series was padded before its launch get a large one, so that they count for nothing.

    Parameters
    ----------
    period : int
        Noise is judged by the changes over this many periods, where those are less than over one.

    Examples
    --------
    >>> noise = dhm.Noise(dhm.excess(12), by="store", sd=1)
    """
    return Excess(whole_number(period, "excess's period"))
