"""The map between the user's times and whole numbers of periods."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dhm.data.frames import Field, shown
from dhm.data.time.grids import Fixed, Grid, inferred_grid, named_grid, runs_on_elapsed_time
from dhm.data.time.stamps import UNSETTLED, Times, read_times, write_times
from dhm.errors import DataError, ModelError
from dhm.runtime.jit import Array, Index

# A run of empty periods is taken for a mistyped time if it is this long, and this many times all the rest.
LONGEST_GAP, GAP_RATIO = 10_000, 100
# One reading of ambiguous dates is taken if the other would skip over this many times as many periods.
CLEAR_LEAD = 4


@dataclass(frozen=True)
class Calendar:
    """Period 0 is the first time in the first fit's data."""

    grid: Grid
    dtype: Any  # of the times: int64, a Period dtype or a datetime dtype
    style: str | None
    origin: int = 0

    @classmethod
    def of(cls, field: Field, freq: object) -> tuple["Calendar", Index]:
        """The calendar that a time column follows, and each row's period. `freq` may be a settled calendar."""
        if isinstance(freq, Calendar):
            return freq, freq.periods(field)
        times = read_times(field, UNSETTLED)
        if times.swapped is not None:
            raise times.ambiguity(field)
        distinct = times.distinct
        grid: Grid
        if isinstance(distinct, pd.DatetimeIndex):
            if freq is None and len(distinct) < 2:
                raise DataError(
                    f'column {field.name!r} has one time, which does not show a frequency. Pass freq="MS", say.'
                )
            clocks = _microseconds(distinct, False), _microseconds(distinct, True)
            grid = inferred_grid(*clocks) if freq is None else named_grid(freq, *clocks)
        elif isinstance(distinct, pd.PeriodIndex):
            grid = Fixed.through(distinct.asi8, _period_step(distinct, freq))
        elif freq is None or (isinstance(freq, int | np.integer) and freq > 0):
            if freq is None:
                _refuse_packed_dates(distinct, field)
            grid = Fixed.through(distinct, int(freq or 1))
        else:
            raise ModelError(f"freq is {freq!r}, but column {field.name!r} holds integers. Give a whole step, or none.")
        calendar = cls(grid, distinct.dtype, times.style)
        counts = calendar._count(times, field)
        origin = int(counts.min())
        return replace(calendar, origin=origin), _checked(counts - origin, times, field, ())

    def periods(self, field: Field, span: tuple[int, ...] | None = None, onward: bool = True) -> Index:
        """Each row's period. Given the `span` already covered, a time absurdly far from it is refused.

        `onward` says that the rows should carry on from the span, which may then settle whether the day leads.
        """
        times = read_times(field, self.style)
        if times.swapped is not None:
            times = self._settled(times, field, span if onward else None)
        return _checked(self._count(times, field) - self.origin, times, field, span)

    def _settled(self, times: Times, field: Field, span: tuple[int, ...] | None) -> Times:
        """Of day first and month first, the one that is on the grid, or else that carries on from the `span`."""
        fitting, faults = [], []
        for distinct in (times.distinct, times.swapped):
            reading = Times(distinct, times.positions, times.style)
            try:
                periods = self._count(reading, field) - self.origin
            except DataError as fault:
                faults.append(fault)
                continue
            if isinstance(self.dtype, pd.PeriodDtype):
                # Any day falls in some period, but people date a period by its first or last.
                spans = distinct.to_period(self.dtype.freq)
                edges = (distinct == spans.start_time) | (distinct == spans.end_time.normalize())
            else:
                edges = np.True_
            reached = np.union1d(periods, [span[1] + 1]) if span else periods[:1]
            skipped = np.ptp(reached) + 1 - np.unique(periods).size if span else 0
            fitting.append((not edges.all(), int(skipped), reading))
        if not fitting:
            raise faults[0]
        best, *others = sorted(fitting, key=lambda each: each[:2])
        if others and others[0][0] == best[0] and others[0][1] <= CLEAR_LEAD * best[1]:
            raise times.ambiguity(field)
        return best[2]

    def times(self, periods: Index) -> pd.Index:
        """The user's own times."""
        distinct, positions = np.unique(periods, return_inverse=True)
        return write_times(self._native(distinct), self.style).take(positions)

    def axis(self, periods: Index) -> Array:
        """Times that a plot can show."""
        times = self._native(np.asarray(periods))
        if isinstance(times, pd.PeriodIndex):
            return times.to_timestamp().to_numpy()
        return times.tz_localize(None).to_numpy() if isinstance(times, pd.DatetimeIndex) else times

    def name(self, period: int) -> str:
        """One period, for a message."""
        return shown(self.times(np.array([period]))[0]).strip("'")

    @property
    def season(self) -> int:
        """The usual number of periods in a cycle, or 1 if the calendar suggests none."""
        if isinstance(self.dtype, pd.PeriodDtype):
            starts = _microseconds(self._native(np.arange(15)).to_timestamp(), False)
            return inferred_grid(starts, starts).season
        return self.grid.season if self.dtype.kind == "M" else 1

    @property
    def days(self) -> float | None:
        """The mean length of a period, or None if the times are whole numbers."""
        if self.dtype.kind == "i":
            return None
        first, last = self.axis(np.array([0, 20]))
        short = (last - first) / np.timedelta64(20, "D")
        # Over a longer span, the lengths of months and any changes of the clock average out.
        count = int(np.clip(1461 / short, 20, 2e6) // 20 * 20) if short < 30 else 48 if short < 400 else 20
        return float(np.ptp(self.axis(np.array([0, count]))) / np.timedelta64(count, "D"))

    def _native(self, periods: Index) -> pd.Index:
        values = self.grid.times(periods.astype(np.int64) + self.origin) if periods.size else np.zeros(0, np.int64)
        if isinstance(self.dtype, pd.PeriodDtype):
            return pd.PeriodIndex(pd.arrays.PeriodArray(values, dtype=self.dtype))
        if self.dtype.kind != "M":
            return values
        stamps, zone = pd.DatetimeIndex(values.view("M8[us]")), getattr(self.dtype, "tz", None)
        if zone is not None and runs_on_elapsed_time(self.grid):
            stamps = stamps.tz_localize("UTC").tz_convert(zone)
        elif zone is not None:
            stamps = stamps.tz_localize(zone, ambiguous=np.ones(len(stamps), bool), nonexistent="shift_forward")
        try:
            return stamps.astype(self.dtype)
        except pd.errors.OutOfBoundsDatetime:  # nanoseconds end in 2262
            return stamps

    def _count(self, times: Times, field: Field) -> Index:
        """The grid's own count of each distinct time."""
        values = self._numbers(times.distinct, field) if len(times.distinct) else np.zeros(0, np.int64)
        counts = self.grid.count(values) if values.size else values
        if values.size and (off := self.grid.times(counts) != values).any():
            if self.dtype.kind != "M":
                raise field.fault(off[times.positions], "which is off the steps that freq sets. Correct one of them.")
            problem = f"which is off the {self.grid.name} grid that the other rows follow. Round it, or give the model"
            raise field.fault(off[times.positions], f'{problem} a finer freq, such as freq="D".')
        return counts

    def _numbers(self, distinct: pd.Index, field: Field) -> Index:
        """Times of any compatible type, as the numbers that the grid works in."""
        zone = getattr(self.dtype, "tz", None)
        if isinstance(distinct, pd.PeriodIndex) and self.dtype.kind == "M":
            starts = _microseconds(distinct.to_timestamp(), False)
            on_grid = (self.grid.times(self.grid.count(starts)) == starts).all()
            distinct = distinct.to_timestamp(how="start" if on_grid else "end").normalize()
        if isinstance(distinct, pd.DatetimeIndex) and isinstance(self.dtype, pd.PeriodDtype):
            return distinct.tz_localize(None).to_period(self.dtype.freq).asi8
        if isinstance(distinct, pd.DatetimeIndex) and self.dtype.kind == "M":
            if (distinct.tz is None) != (zone is None):
                problem = f"with no zone, but the fit's times are in {zone}" if zone else "but the fit's have no zone"
                raise field.fault([True], f"{problem}. Use .dt.tz_localize() to make them agree.")
            return _microseconds(distinct.tz_convert(zone) if zone else distinct, runs_on_elapsed_time(self.grid))
        if distinct.dtype != self.dtype:
            raise field.fault([True], f"but the fit's times are like {self.name(0)}. Give times of the same kind.")
        return distinct.asi8 if isinstance(distinct, pd.PeriodIndex) else distinct


def _microseconds(stamps: pd.DatetimeIndex, elapsed: bool) -> Index:
    if stamps.tz is not None:
        stamps = stamps.tz_convert(None) if elapsed else stamps.tz_localize(None)
    return stamps.to_numpy().astype("M8[us]").view(np.int64)


def _refuse_packed_dates(numbers: Index, field: Field) -> None:
    """Counted as integers, 202112 and 202201 would be 89 periods apart."""
    for form, months, days in (("%Y%m", numbers, 1), ("%Y%m%d", numbers // 100, numbers % 100)):
        dated = (months > 190000) & (months < 210000) & (months % 100 >= 1) & (months % 100 <= 12)
        if np.all(dated & (days >= 1) & (days <= 31)):
            remedy = f'Convert it with pd.to_datetime(..., format="{form}"), or pass freq=1 if it counts periods.'
            raise field.fault([True], f"which looks like a date written as a number. {remedy}")


def _period_step(periods: pd.PeriodIndex, freq: object) -> int:
    if freq is None:
        return int(periods.freq.n)
    starts = _microseconds(pd.period_range(periods[0], periods=25).to_timestamp(), False)
    counts = named_grid(freq, starts, starts).count(starts)
    if np.diff(counts).max() > 1 or counts[-1] == counts[0]:
        raise ModelError(f"freq is {freq!r}, but the times are periods of frequency {periods.freqstr}. Leave it out.")
    return int(periods.freq.n) * round(24 / (counts[-1] - counts[0]))


def _checked(periods: Index, times: Times, field: Field, span: tuple[int, ...] | None) -> Index:
    """Each row's period, unless one is so far from the rest that it must be a mistake."""
    ends = np.sort(np.concatenate([periods, np.array(span or (), np.int64)]))
    if span is not None and ends.size > 1 and ends[-1] - ends[0] > LONGEST_GAP:
        # Periods already fitted count as filled.
        gaps = np.diff(ends) * ~((ends[:-1] >= span[0]) & (ends[1:] <= span[1]) if span else np.False_)
        widest, total = int(gaps.argmax()), int(ends[-1] - ends[0])
        if gaps[widest] > max(LONGEST_GAP, GAP_RATIO * (total - gaps[widest])) or total > 2**30:
            later = (periods > ends[widest])[times.positions]
            strays = later if (ends[widest] >= span[1] if span else later.mean() <= 0.5) else ~later
            problem = f"which is {gaps[widest]:,} periods from the other times, too many to hold in memory and filter."
            raise field.fault(strays, f"{problem} Correct it if it is mistyped, or give the model a coarser freq.")
    return np.clip(periods, -(2**30), 2**30).astype(np.int32)[times.positions]
