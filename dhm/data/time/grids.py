"""Regular grids of timestamps. Times here are microseconds, on the wall clock unless stated."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from dhm.runtime.jit import Index

DAY = 86_400_000_000
HOUR, WEEK, YEAR = DAY // 24, 7 * DAY, 1461 * DAY // 4
_WORDS = {DAY: "daily", WEEK: "weekly", HOUR: "hourly"}


class TimeGrid(Protocol):
    """A numbering of evenly recurring times."""

    @property
    def name(self) -> str:
        """An adjective for messages, such as "monthly"."""

    @property
    def season(self) -> int:
        """The usual number of periods in a cycle, or 1."""

    def count(self, times: Index) -> Index:
        """The number of each time. One that is off the grid gets a neighbour's."""

    def times(self, counts: Index) -> Index:
        """The inverse of `count`."""


def commonest(values: Index) -> int:
    """The mode, or the least of several."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def months_of(times: Index) -> Index:
    """Each time's month, counted from January 1970."""
    return times.view("M8[us]").astype("M8[M]").view(np.int64)


def first_days(months: Index) -> Index:
    """Each month's first day, counted from 1970."""
    return months.view("M8[M]").astype("M8[D]").view(np.int64)


@dataclass(frozen=True)
class Fixed:
    """Equal steps. Steps that are not whole days run on elapsed time, through clock changes."""

    step: int
    phase: int

    @classmethod
    def through(cls, times: Index, step: int) -> "Fixed":
        return cls(step, commonest(times % step))

    @property
    def name(self) -> str:
        return _WORDS.get(self.step) or f"{pd.Timedelta(self.step, 'us')}".removesuffix(" 00:00:00")

    @property
    def season(self) -> int:
        return {DAY: 7, WEEK: 52}.get(self.step, DAY // self.step if DAY % self.step == 0 else 1)

    def count(self, times: Index) -> Index:
        return (times - self.phase) // self.step

    def times(self, counts: Index) -> Index:
        return self.phase + counts * self.step


@dataclass(frozen=True)
class Monthly:
    """Every `step` months on one day, or on the last day of a shorter month."""

    step: int
    phase: int
    day: int
    clock: int
    weekdays: bool = False  # a weekend moves to the nearest weekday within the month

    @classmethod
    def through(cls, times: Index, step: int) -> "Monthly":
        months, days = months_of(times), times // DAY
        day = days - first_days(months) + 1
        ends, usual = days + 1 == first_days(months + 1), commonest(day)
        usual = 31 if ends.sum() >= ((day == usual) | (ends & (day < usual))).sum() else usual
        return cls(step, commonest(months % step), usual, commonest(times % DAY))

    @property
    def name(self) -> str:
        return {1: "monthly", 3: "quarterly", 12: "yearly"}.get(self.step, f"{self.step}-monthly")

    @property
    def season(self) -> int:
        return 12 // self.step if 12 % self.step == 0 else 1

    def count(self, times: Index) -> Index:
        return (months_of(times) - self.phase) // self.step

    def times(self, counts: Index) -> Index:
        months = self.phase + counts * self.step
        days = np.minimum(first_days(months) + self.day - 1, first_days(months + 1) - 1)
        if self.weekdays:
            days = np.busday_offset(days.view("M8[D]"), 0, "forward" if self.day == 1 else "backward").view(np.int64)
        return days * DAY + self.clock

    def other_edge(self) -> "Monthly | None":
        """The same periods with the same numbers, dated by their last days instead of their first, or the reverse."""
        if self.day == 1:
            return replace(self, phase=self.phase + self.step - 1, day=31)
        return replace(self, phase=self.phase - self.step + 1, day=1) if self.day == 31 else None


@dataclass(frozen=True)
class Business:
    """Monday to Friday."""

    clock: int
    name = "business-day"
    season = 5

    def count(self, times: Index) -> Index:
        weeks, day = np.divmod(times // DAY + 3, 7)  # day 0 of the epoch was a Thursday
        return 5 * weeks + np.minimum(day, 4)

    def times(self, counts: Index) -> Index:
        return (7 * (counts // 5) + counts % 5 - 3) * DAY + self.clock


@dataclass(frozen=True)
class ByOffset:
    """Any other pandas offset, such as half months or a holiday calendar."""

    offset: pd.offsets.BaseOffset
    first: int
    season: int = 1

    @property
    def name(self) -> str:
        return str(self.offset.freqstr)

    @property
    def _start(self) -> pd.Timestamp:
        return self.offset.rollforward(pd.Timestamp(self.first, unit="us"))

    def _span(self, least: pd.Timestamp, most: pd.Timestamp) -> tuple[Index, int]:
        """The times that cover a span, and how many of them precede the first."""
        # Both halves step away from the first time, so that a multiple such as "2B" keeps its phase.
        before = [self._start]
        while before[-1] > least and (earlier := before[-1] - self.offset) < before[-1]:
            # Stepping back, older pandas gives one day's close for the next day's opening.
            hours = isinstance(self.offset, pd.offsets.BusinessHour)
            before.append(earlier - self.offset + self.offset if hours else earlier)
        after = pd.date_range(before[0], max(most, before[0]), freq=self.offset).as_unit("us").asi8
        return np.concatenate([pd.DatetimeIndex(before[:0:-1]).as_unit("us").asi8, after]), len(before) - 1

    def count(self, times: Index) -> Index:
        grid, zero = self._span(*(pd.Timestamp(time, unit="us") for time in (times.min(), times.max())))
        return grid.searchsorted(times) - zero

    def times(self, counts: Index) -> Index:
        # Some offsets cannot be multiplied by 0.
        ends = (self._start + int(n) * self.offset if n else self._start for n in (counts.min(), counts.max()))
        grid, zero = self._span(*ends)
        return grid[counts + zero]


def runs_on_elapsed_time(grid: TimeGrid) -> bool:
    """Whether the grid has steps that are not whole days, whose times are UTC and not the wall clock."""
    return isinstance(grid, Fixed) and grid.step % DAY != 0


def is_on(grid: TimeGrid, times: Index) -> Index:
    """Whether each time is one of the grid's."""
    return grid.times(grid.count(times)) == times
