"""Daily or more frequent rows, checked, put in order and divided into calendar blocks."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dhm.arguments import ColumnNames, is_number, read_names
from dhm.data.frames import Field, require_frame, suggestion
from dhm.data.labels import Groups, Labels
from dhm.data.time.bins import MONTHS
from dhm.data.time.grids import DAY, commonest
from dhm.data.time.stamps import UNSETTLED, read_times
from dhm.data.time.zones import in_zone, keeping_zone, microseconds
from dhm.errors import DataError, ModelError
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy

_LENGTHS = {"year": 12, "season": 3, "quarter": 3, "month": 1}


def _is_month(value: object) -> bool:
    return is_number(value) and value in range(1, 13)


@dataclass(frozen=True)
class Blocks:
    """Runs of whole months. A block is known by its first month, counted from January 1970."""

    name: str
    start: int  # of the year; January is 0
    months: tuple[int, ...]  # those that count

    @classmethod
    def of(cls, block: str, start_month: int | None, months: Iterable[int] | None) -> "Blocks":
        """From the user's arguments."""
        if not isinstance(block, str) or block not in _LENGTHS:
            raise ModelError(f"block is {block!r}. {suggestion(block, list(_LENGTHS))}")
        start = (12 if block == "season" else 1) if start_month is None else start_month
        if not _is_month(start):
            raise ModelError(f"start_month is {start_month!r}. Give a whole number from 1 to 12.")
        kept = range(1, 13) if months is None else list(months) if np.iterable(months) else [months]
        if not kept or not all(map(_is_month, kept)):
            raise ModelError(f"months is {months!r}. Give a list of whole numbers from 1 to 12.")
        return cls(block, int(start) - 1, tuple(int(month) - 1 for month in kept))

    def containing(self, days: Index) -> tuple[Index, Index]:
        """Each day's block, and whether its month counts."""
        month = days.astype("M8[D]").astype("M8[M]").astype(np.int64)
        return month - (month - self.start) % _LENGTHS[self.name], np.isin(month % 12, self.months)

    def expected(self, blocks: Index) -> Index:
        """The number of days that count in each."""
        edges = blocks[:, None] + np.arange(_LENGTHS[self.name] + 1)
        lengths = np.diff(edges.astype("M8[M]").astype("M8[D]").astype(np.int64), axis=1)
        return (lengths * np.isin(edges[:, :-1] % 12, self.months)).sum(axis=1)

    def times(self, blocks: Index) -> pd.Index:
        """Whole numbers for years, named for the year in which they end; otherwise Periods."""
        if self.name == "year":
            return (blocks + 11) // 12 + 1970
        starts = pd.DatetimeIndex(blocks.astype("M8[M]").astype("M8[s]"))
        return starts.to_period("M" if self.name == "month" else f"Q-{MONTHS[self.start - 1]}")


def _read_clocks(field: Field) -> tuple[Index, Index]:
    """Each row's time in microseconds: on its own clock, and as an instant."""
    times = read_times(field, UNSETTLED)
    if times.swapped is not None:
        raise times.ambiguity(field)
    stamps = times.distinct
    if isinstance(stamps, pd.PeriodIndex) and (stamps.end_time - stamps.start_time).max() < pd.Timedelta(days=1):
        stamps = stamps.to_timestamp()
    if not isinstance(stamps, pd.DatetimeIndex):
        raise field.fault([True], "which is not a day. Give dates, converting with pd.to_datetime if need be.")
    instants = microseconds(stamps, True)
    if times.style == "ISO8601" and stamps.tz is not None:  # text with offsets was read as instants
        stamps = read_times(field, "local").distinct
    elif np.ptp(microseconds(stamps, False) % DAY) and (zone := keeping_zone(np.unique(instants))) not in (None, "UTC"):
        stamps = in_zone(instants, str(zone))  # local days, stored in UTC
    return microseconds(stamps, False)[times.positions], instants[times.positions]


class Daily:
    """The readings that have a value and fall in a month that counts, in order of series and then time.

    A cell is one series in one block. `rows`, `series`, `day`, `y` and `cell` have an entry for each such reading, and
    `starts` has each cell's first.
    """

    def __init__(
        self, data: pd.DataFrame, value: str, time: str, series: ColumnNames | None, blocks: Blocks, complete: float
    ) -> None:
        if not (is_number(complete) and 0 <= complete <= 1):
            raise ModelError(f"complete is {complete!r}. Give the share of a block's days that it needs, from 0 to 1.")
        self.frame, self.blocks, self.complete = require_frame(data, "data"), blocks, complete
        self.value, self.time, self.keys = value, time, read_names(series, "series")
        read_names([value, time, *self.keys], "The list of value, time and series columns")
        if not len(data):
            raise DataError("data has no rows. Give one for each series and day.")
        field, y = Field(data, time), Field(data, value).numbers()
        (wall, instant), labels = _read_clocks(field), [Labels().read(Field(data, key))[0] for key in self.keys]
        self._group = group = Groups(len(labels)).encode(labels, len(data))[0]
        day = wall // DAY
        order = np.lexsort((instant, day, group))
        repeated = np.zeros(len(data), bool)
        repeated[order[1:]] = (np.diff(group[order]) == 0) & (np.diff(instant[order]) == 0)
        if repeated.any():
            remedy = "Keep one row for each time, or name the columns that tell them apart in series=."
            raise field.fault(repeated, f"but an earlier row of that series has the same time. {remedy}")
        block, counted = blocks.containing(day)
        self.rows = rows = order[(counted & ~np.isnan(y))[order]]
        if not rows.size:
            raise DataError(f"column {value!r} has no value in the months asked for. Check it, and months=.")
        self.series, self.day, self.y, self._block = group[rows], day[rows], y[rows], block[rows]
        opens = np.append(True, (np.diff(self.series) != 0) | (np.diff(self._block) != 0))
        self.cell, self.starts = np.cumsum(opens) - 1, np.flatnonzero(opens)
        self._firsts = np.flatnonzero(opens | np.append(True, np.diff(self.day) != 0))  # of each series' day
        self._when = (
            self.day.astype("M8[D]").astype("M8[s]") if self._firsts.size == rows.size else wall[rows].view("M8[us]")
        )

    @lazy
    def shares(self) -> Array:
        """How much of each cell is observed. A day with fewer readings than its series then had counts in part."""
        cell, readings = self.cell[self._firsts], np.diff(self._firsts, append=self.y.size)
        weights = np.ones(cell.size)
        if readings.max() > 1:
            for own in np.split(np.arange(cell.size), np.flatnonzero(np.diff(cell)) + 1):
                usual = commonest(readings[own])
                # Readings at odd moments have no number that a day should reach.
                if np.mean(readings[own] == usual) >= 0.5:
                    weights[own] = np.minimum(readings[own] / usual, 1)
        return np.bincount(cell, weights) / self.blocks.expected(self._block[self.starts])

    def table(self, at: Index, real: Index | bool, extra: dict[str, ArrayLike]) -> pd.DataFrame:
        """A row for each of these readings. Where not `real`, it only stands for its cell, and has no date or value."""
        days = np.bincount(self.cell[self._firsts])[self.cell[at]]
        results = extra | {"days": days, "complete": self.shares[self.cell[at]] >= self.complete}
        rows, taken = self.rows[at], {*results, self.blocks.name}

        def named(column: str) -> str:
            return f"{column}_key" if column in taken else column

        def original(column: str) -> pd.Series:
            return Field(self.frame, column).values.iloc[rows].reset_index(drop=True)

        table = {named(key): original(key) for key in self.keys} | {
            self.blocks.name: self.blocks.times(self._block[at])
        }
        table[named(self.value)] = np.where(real, self.y[at], np.nan)
        table[named(self.time)] = pd.Series(self._when[at]).where(np.broadcast_to(real, at.shape))
        skipped = {*table, *results, self.value, self.time}
        others = [name for name in self.frame.columns.drop_duplicates(keep=False) if name not in skipped]
        return pd.DataFrame(table | results | {name: original(name) for name in others if self._is_constant(name)})

    def _is_constant(self, column: str) -> bool:
        try:
            codes = pd.factorize(self.frame[column])[0]
        except TypeError:  # lists and the like
            return False
        one = np.empty(self._group.max() + 1, codes.dtype)
        one[self._group] = codes
        return bool((one[self._group] == codes).all())
