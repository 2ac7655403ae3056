"""From a list of events to a row for every cell of a grid in every period."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dhm.arguments import is_number, read_names
from dhm.data.frames import Field, require_frame
from dhm.data.time.bins import binned
from dhm.errors import ModelError
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import require_memory

if TYPE_CHECKING:
    from dhm.space.grid import Grid


class EventBins:
    """The rows of the result, period by period, and the row that each event that is `kept` falls in."""

    def __init__(
        self, grid: Grid, events: pd.DataFrame, time: str, freq: object, start: Hashable, end: Hashable, outside: str
    ) -> None:
        if outside not in ("error", "drop"):
            raise ModelError(f'outside is {outside!r}. Use "error" or "drop".')
        self.grid, self.events, self.time = grid, require_frame(events, "events"), time
        periods, self.starts = binned(Field(events, time), freq, start, end)
        self.size, self.kept = len(self.starts) * grid.size, periods >= 0
        what = f"A table of {grid.size:,} cells in {len(self.starts):,} periods"
        require_memory(64.0 * self.size, what, "Use a longer freq or a larger step, or give start= and end=.")
        fields = [Field(events, name) for name in grid.columns]
        points = [field.numbers() for field in fields]
        cells, beyond = grid._place(*points)
        for field, values, out, (low, high) in zip(fields, points, beyond, grid.bounds, strict=True):
            if (bad := np.isnan(values) & self.kept).any():
                raise field.fault(bad, "but every event needs its coordinates. Fill them in, or drop the row.")
            if outside == "error" and (bad := out & self.kept).any():
                remedy = 'Widen them, or pass outside="drop".'
                raise field.fault(bad, f"outside the grid's bounds of {low:g} to {high:g}. {remedy}")
            self.kept &= ~out
        self.rows: Index = (periods * grid.size + cells)[self.kept]

    def table(self, name: str, values: Array) -> pd.DataFrame:
        """The rows, with one more column."""
        read_names([self.time, *self.grid.columns, name], "The list of time, coordinate and result columns")
        period, cell = np.divmod(np.arange(self.size), self.grid.size)
        return pd.DataFrame({self.time: self.starts.take(period)} | self.grid._centres(cell) | {name: values})

    def counts(self, name: str) -> pd.DataFrame:
        """See `Grid.counts`."""
        return self.table(name, np.bincount(self.rows, minlength=self.size))

    def maxima(self, value: str, fill: float) -> pd.DataFrame:
        """See `Grid.maxima`."""
        if not (is_number(fill) or (isinstance(fill, float) and np.isnan(fill))):
            raise ModelError(f"fill is {fill!r}. Give a number, or NaN to leave a cell with no event missing.")
        largest = np.full(self.size, float(fill))
        largest[self.rows] = np.nan
        np.fmax.at(largest, self.rows, Field(self.events, value).numbers()[self.kept])
        return self.table(value, largest)
