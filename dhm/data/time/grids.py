"""Regular grids of timestamps, given or inferred. Times here are microseconds, on the wall clock unless stated."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dhm.errors import DataError, ModelError
from dhm.runtime.jit import Index

DAY = 86_400_000_000
_WORDS = {DAY: "daily", 7 * DAY: "weekly", DAY // 24: "hourly"}


def _commonest(values: Index) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _months(times: Index) -> Index:
    return times.view("M8[us]").astype("M8[M]").view(np.int64)


def _first_days(months: Index) -> Index:
    return months.view("M8[M]").astype("M8[D]").view(np.int64)


@dataclass(frozen=True)
class Fixed:
    """Equal steps. Steps that are not whole days run on elapsed time, through clock changes."""

    step: int
    phase: int

    @classmethod
    def through(cls, times: Index, step: int) -> "Fixed":
        return cls(step, _commonest(times % step))

    @property
    def name(self) -> str:
        return _WORDS.get(self.step) or f"{pd.Timedelta(self.step, 'us')}".removesuffix(" 00:00:00")

    @property
    def season(self) -> int:
        return {DAY: 7, 7 * DAY: 52}.get(self.step, DAY // self.step if DAY % self.step == 0 else 1)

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
        months, days = _months(times), times // DAY
        day = days - _first_days(months) + 1
        ends, usual = days + 1 == _first_days(months + 1), _commonest(day)
        usual = 31 if ends.sum() >= ((day == usual) | (ends & (day < usual))).sum() else usual
        return cls(step, _commonest(months % step), usual, _commonest(times % DAY))

    @property
    def name(self) -> str:
        return {1: "monthly", 3: "quarterly", 12: "yearly"}.get(self.step, f"{self.step}-monthly")

    @property
    def season(self) -> int:
        return 12 // self.step if 12 % self.step == 0 else 1

    def count(self, times: Index) -> Index:
        return (_months(times) - self.phase) // self.step

    def times(self, counts: Index) -> Index:
        months = self.phase + counts * self.step
        days = np.minimum(_first_days(months) + self.day - 1, _first_days(months + 1) - 1)
        if self.weekdays:
            days = np.busday_offset(days.view("M8[D]"), 0, "forward" if self.day == 1 else "backward").view(np.int64)
        return days * DAY + self.clock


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

    def _span(
        self, least: Callable[[pd.Timestamp], pd.Timestamp], most: Callable[[pd.Timestamp], pd.Timestamp]
    ) -> tuple[Index, int]:
        first = self.offset.rollforward(pd.Timestamp(self.first, unit="us"))
        before = pd.date_range(min(least(first), first), first, freq=self.offset)[:-1]
        after = pd.date_range(first, max(most(first), first), freq=self.offset)
        return before.append(after).as_unit("us").asi8, len(before)

    def count(self, times: Index) -> Index:
        least, most = (pd.Timestamp(time, unit="us") for time in (times.min(), times.max()))
        grid, zero = self._span(lambda _: least, lambda _: most)
        return grid.searchsorted(times) - zero

    def times(self, counts: Index) -> Index:
        grid, zero = self._span(
            lambda t: t + int(counts.min()) * self.offset, lambda t: t + int(counts.max()) * self.offset
        )
        return grid[counts + zero]


Grid = Fixed | Monthly | Business | ByOffset


def runs_on_elapsed_time(grid: Grid) -> bool:
    """Whether the grid's times are UTC, not the wall clock."""
    return isinstance(grid, Fixed) and grid.step % DAY != 0


def named_grid(freq: object, wall: Index, elapsed: Index) -> Grid:
    """The grid of this frequency that most of the times are on. Both pandas spellings, "M" and "ME", are taken."""
    text = getattr(freq, "freqstr", freq)
    match = re.fullmatch(r"([1-9]\d*)?(?:([MQYA])[SE]?|([WD]))(-[A-Z]{3})?", text) if isinstance(text, str) else None
    if match and match[2]:
        return Monthly.through(wall, int(match[1] or 1) * {"M": 1, "Q": 3}.get(match[2], 12))
    if match:
        return Fixed.through(wall, int(match[1] or 1) * (7 * DAY if match[3] == "W" else DAY))
    if text == "B":
        return Business(_commonest(wall % DAY))
    try:
        offset = pd.tseries.frequencies.to_offset(freq.replace("H", "h") if isinstance(freq, str) else freq)
        if offset.n < 1:
            raise ValueError
    except (TypeError, ValueError):
        raise ModelError(
            f'freq is {freq!r}. For dates, give a pandas frequency such as "D", "W", "MS" or "h".'
        ) from None
    if isinstance(offset, pd.offsets.Tick):
        step = max(offset.nanos // 1000, 1)
        return Fixed.through(elapsed if step % DAY else wall, step)
    return ByOffset(offset, int(wall.min()))


def _half_months(wall: Index) -> Grid | None:
    """The 15th with the first or the last day of each month, if all of these sorted times are on it."""
    if wall.size < 5 or np.diff(wall).min() < 13 * DAY or np.ptp(wall % DAY):
        return None
    stamps, offsets = pd.DatetimeIndex(wall.view("M8[us]")), (pd.offsets.SemiMonthBegin(), pd.offsets.SemiMonthEnd())
    return next((ByOffset(each, int(wall[0]), 24) for each in offsets if all(map(each.is_on_offset, stamps))), None)


def inferred_grid(wall: Index, elapsed: Index) -> Grid:
    """The coarsest grid that nearly all of two or more distinct times are on. The caller reports the strays."""
    wall, elapsed = np.unique(wall), np.unique(elapsed)
    if elapsed.size < 2:
        raise DataError("The times are less than a microsecond apart. Number the periods instead.")

    def misses(grid: Grid) -> int:
        times = elapsed if runs_on_elapsed_time(grid) else wall
        return int(np.count_nonzero(grid.times(grid.count(times)) != times))

    def choose(candidates: Sequence[Grid]) -> Grid | None:
        # A few strays beside a well-established rhythm are mistakes, not evidence of a finer grid.
        return next((grid for grid in candidates if misses(grid) <= (wall.size // 5 if wall.size > 5 else 0)), None)

    def steps(gaps: Index) -> list[int]:
        gaps = gaps[gaps > 0]
        return [_commonest(gaps), int(np.gcd.reduce(gaps))] if gaps.size else []

    days = np.unique(wall // DAY)
    weekly = days.size > 3 and not (np.diff(days) % 7).any()
    monthly = [] if weekly else [Monthly.through(wall, step) for step in steps(np.diff(_months(wall)))]
    rolled = [replace(grid, day=day, weekdays=True) for grid in monthly for day in (1, 31)]
    monthly = sorted(monthly + rolled, key=lambda grid: (-grid.step, misses(grid)))
    daily = [Fixed.through(wall, step * DAY) for step in steps(np.diff(days))]
    found = choose(monthly) or _half_months(wall) or choose(daily)
    if isinstance(found, Fixed) and found.step == DAY and not misses(business := Business(found.phase)):
        weekends, filled = np.ptp((days + 3) // 7), days.size / (np.ptp(business.count(wall)) + 1)
        if (weekends > 1 and filled >= 0.5) or (weekends == 1 and filled == 1 and days.size > 5):
            return business
    fine = [Fixed.through(elapsed, step) for step in steps(np.diff(elapsed))]
    return found or choose(fine) or fine[-1]
