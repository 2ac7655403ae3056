"""Periods of which only a part was observed, such as the first and last years of a record of exceedances."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dhm.data.frames import Field, has_column
from dhm.runtime.jit import Array, Index
from dhm.spec import SHARE

# The column in which `extremes.exceedances` gives the share of each row's block that was observed.


class Coverage(NamedTuple):
    """The cells, each one series in one period, that were observed in part. Any other with a row counts as whole."""

    cells: Index = np.zeros(0, np.int64)
    shares: Array = np.zeros(0)

    @property
    def series(self) -> Index:
        """Whose each cell is."""
        # A period before the first is negative, and borrows from the series' half of the cell.
        return (self.cells + 2**31) >> 32

    def of(self, cells: Index) -> Array:
        """The share of each of these."""
        return np.append(self.shares, 1.0)[pd.Index(self.cells).get_indexer(cells)]

    def _with(self, cells: Index, shares: Array) -> "Coverage":
        kept, part = ~np.isin(self.cells, cells), shares < 1
        return Coverage(np.append(self.cells[kept], cells[part]), np.append(self.shares[kept], shares[part]))

    def read(self, frame: pd.DataFrame, cells: Index) -> "Coverage":
        """With what a frame says of its rows' cells, in place of what was known of them."""
        shares = np.ones(len(frame))
        if has_column(frame, SHARE):
            shares = (field := Field(frame, SHARE)).numbers()
            if (bad := ~((shares > 0) & (shares <= 1))).any():
                raise field.fault(bad, "but the observed share of a period is above 0 and at most 1. Correct it.")
        # Rows that give one cell different shares are of different sites, which the model pools.
        means = pd.Series(shares).groupby(cells).mean()
        return self._with(means.index.to_numpy(np.int64), means.to_numpy())

    def added_to(self, earlier: "Coverage", cells: Index) -> "Coverage":
        """With the shares summed, for cells whose rows came partly before and partly now."""
        return self._with(cells, self.of(cells) + earlier.of(cells))

    def renumbered(self, code: Index) -> "Coverage":
        """Given each series' new code, or -1 if it is dropped."""
        new = code[self.series].astype(np.int64)
        return Coverage((self.cells + (new - self.series << 32))[new >= 0], self.shares[new >= 0])

    def unobserved(self, count: int) -> Array:
        """For each of `count` series, the sum of the parts that are missing, in periods."""
        return np.bincount(self.series, 1 - self.shares, count)
