"""A rectangle of equal cells, into which rows fall."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dhm.arguments import is_number
from dhm.boundary.calls import framed
from dhm.errors import DataError, ModelError
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.space.base import Labels, Structure

if TYPE_CHECKING:
    from dhm.columns import Derived

MOST_CELLS = 1_000_000
# A point this close to a cell's edge, as a share of the step, is on it.
ROUNDING = 1e-9


@dataclass(frozen=True, repr=False)
class Grid(Structure):
    """A lattice for `MRF` and `VAR`. As a `by=` of its own, it gives each cell an independent unit.

    A cell may hold many stations or none. It includes its lower edges, and the last ones their upper edges too.

    Parameters
    ----------
    x, y : str
        The columns of coordinates. x increases to the east and y to the north.
    step : float or pair of floats
        A cell's width and height.
    bounds : [(x0, x1), (y0, y1)]
        Each must span a whole number of steps. A point outside them is an error.

    Examples
    --------
    >>> grid = dhm.Grid("x", "y", step=1, bounds=[(0, 3), (0, 2)])
    >>> grid.size
    6
    """

    x: str
    y: str
    _: KW_ONLY
    step: Any
    bounds: Any
    correlated = False

    def __post_init__(self) -> None:
        if not (isinstance(self.x, str) and isinstance(self.y, str)) or self.x == self.y:
            raise ModelError(
                f'Grid has the columns {self.x!r} and {self.y!r}. Name two, as in Grid("lon", "lat", ...).'
            )
        steps = tuple(self.step) if isinstance(self.step, list | tuple) else (self.step,) * 2
        if len(steps) != 2 or not all(is_number(step) and step > 0 for step in steps):
            raise ModelError(f"Grid's step is {self.step!r}. Give a number above 0, or one for each axis.")
        try:
            bounds = np.array(self.bounds, float)
        except (TypeError, ValueError):
            bounds = np.zeros(0)
        if bounds.shape != (2, 2) or not np.isfinite(bounds).all() or (bounds[:, 0] >= bounds[:, 1]).any():
            raise ModelError(f"Grid's bounds are {self.bounds!r}. Give [(x0, x1), (y0, y1)], each from low to high.")
        counts = np.diff(bounds)[:, 0] / steps
        if (np.abs(counts - np.round(counts)) > 1e-6).any() or counts.min() < 0.5:
            raise ModelError(f"Grid's bounds span {counts[0]:g} by {counts[1]:g} steps. Make each a whole number.")
        if counts.prod() > MOST_CELLS:
            raise ModelError(
                f"Grid has {counts.prod():,.0f} cells, over the limit of {MOST_CELLS:,}. Use a larger step."
            )
        object.__setattr__(self, "step", steps if steps[0] != steps[1] else steps[0])
        object.__setattr__(self, "bounds", tuple(map(tuple, bounds.tolist())))

    @property
    def columns(self) -> tuple[str, ...]:
        return self.x, self.y

    @property
    def numeric(self) -> bool:
        return True

    @property
    def lattice(self) -> Grid:
        return self

    @lazy
    def shape(self) -> tuple[int, int]:
        """The number of cells from south to north, and from west to east. Cells are numbered row by row."""
        nx, ny = np.round(np.diff(self.bounds)[:, 0] / self.step).astype(int).tolist()
        return ny, nx

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.shape[0] * self.shape[1]

    def cells(self) -> pd.DataFrame:
        """The centre of every cell, in the grid's two columns."""
        return pd.DataFrame(self._centres(np.arange(self.size)))

    def _centres(self, cells: Index) -> Labels:
        axes = zip(
            self.columns, np.divmod(cells, self.shape[1])[::-1], self.bounds, np.broadcast_to(self.step, 2), strict=True
        )
        return {name: pd.Index(np.round(low + step * (at + 0.5), 12)) for name, at, (low, _), step in axes}

    def _place(self, x: Array, y: Array) -> tuple[Index, list[Index]]:
        """Each point's cell, and for each axis whether the point is outside."""
        found, outside = [], []
        for values, (low, high), count in zip((x, y), self.bounds, self.shape[::-1], strict=True):
            # The step may be rounded, as 0.3333333 is, so the bounds set the edges.
            steps = (np.asarray(values, float) - low) / (high - low) * count
            outside.append((steps < -ROUNDING) | (steps > count + ROUNDING))
            found.append(np.clip(np.nan_to_num(steps + ROUNDING), 0, count - 1).astype(np.int32))
        return found[1] * np.int32(self.shape[1]) + found[0], outside

    def _locate(self, x: Array, y: Array, rows: pd.Index | None = None) -> Index:
        cells, outside = self._place(x, y)
        for name, values, bad, (low, high) in zip(self.columns, (x, y), outside, self.bounds, strict=True):
            if bad.any():
                where = "" if rows is None else f" (row {rows[bad.argmax()]})"
                raise DataError(
                    f"column {name!r} has {np.asarray(values)[bad.argmax()]:g}{where}, outside the grid's bounds of "
                    f"{low:g} to {high:g}. Widen the bounds, or drop the row."
                )
        return cells

    @lazy
    def _axes(self) -> Array:
        """(2, cells): each cell's x and y, scaled so that the bounds are at -1 and 1."""
        row, column = np.divmod(np.arange(self.size), self.shape[1])
        return np.array([(2 * column + 1) / self.shape[1] - 1, (2 * row + 1) / self.shape[0] - 1])

    def trend(self, degree: int = 1, along: str | None = None) -> Derived:
        """Columns for a polynomial surface, with no constant, in each row's cell. The bounds count as -1 and 1.

        Parameters
        ----------
        degree : int
        along : str, optional
            Use only this one of the grid's columns. At degree 1 that makes one column, which will do for `times=`.
        """
        from dhm.columns import Surface

        if degree not in (1, 2, 3) or along not in (None, *self.columns):
            raise ModelError(f"trend takes a degree of 1, 2 or 3, and along= one of {self.columns!r}.")
        return Surface(self, degree, along)

    @framed
    def maxima(
        self,
        events: pd.DataFrame,
        value: str,
        *,
        time: str,
        freq: Any = None,
        fill: float = np.nan,
        start: Hashable = None,
        end: Hashable = None,
        outside: str = "error",
    ) -> pd.DataFrame:
        """The largest value among the events of each cell in each period.

        Parameters
        ----------
        events : DataFrame
            A row for each event, with the grid's two columns.
        value, time : str
            The columns of sizes and of times. A time with a zone belongs to its local date. An event with no value is
            passed over, but a cell whose only events are such is NaN, whatever `fill` is.
        freq : str or int
            The length of a period, such as "4MS", "W" or "6h". Integers and Periods need none.
        fill : float, default NaN
            The value of a cell with no event.
        start, end : optional
            When the first period starts, and a time in the last. Events in other periods are left out. By default the
            periods cover the events, with months counted from January, weeks from Monday and hours from midnight.
        outside : {"error", "drop"}
            What to do with an event beyond the bounds.

        Returns
        -------
        DataFrame
            A row for every period and cell: the period's start under `time`, the cell's centre, and `value`.
        """
        from dhm.data.events import EventBins

        return EventBins(self, events, time, freq, start, end, outside).maxima(value, fill)

    @framed
    def counts(
        self,
        events: pd.DataFrame,
        *,
        time: str,
        freq: Any = None,
        name: str = "count",
        start: Hashable = None,
        end: Hashable = None,
        outside: str = "error",
    ) -> pd.DataFrame:
        """The number of events of each cell in each period, in the column `name`. See `maxima` for the rest."""
        from dhm.data.events import EventBins

        return EventBins(self, events, time, freq, start, end, outside).counts(name)

    def __repr__(self) -> str:
        return f"Grid({self.x!r}, {self.y!r}, step={self.step!r}, bounds={list(self.bounds)!r})"


class Cells(tuple[str, ...]):
    """A grid's columns, as a grouping whose groups are its cells."""

    grid: Grid

    @classmethod
    def of(cls, grid: Grid) -> Cells:
        """For a grid."""
        cells = cls(grid.columns)
        cells.grid = grid
        return cells
