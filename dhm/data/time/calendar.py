"""The map between the user's times and whole numbers of periods."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dhm.data.frames import Field, shown
from dhm.data.time.fiscal import Fiscal
from dhm.data.time.frequency import grid_of_integers, grid_of_periods, grid_of_stamps, inferred_grid
from dhm.data.time.grids import DAY, YEAR, ByOffset, TimeGrid, is_on
from dhm.data.time.irregular import check_spacing, counted_anyway, off_grid
from dhm.data.time.packed import Packed, spells_date, unpacked
from dhm.data.time.stamps import UNSETTLED, Times, read_times, write_times
from dhm.data.time.zones import Rezoned, localised, microseconds, takes_utc
from dhm.errors import DataError, ModelError
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy

# A run of empty periods is taken for a mistyped time if it is this long, and this many times all the rest.
LONGEST_GAP, GAP_RATIO = 10_000, 100
# One reading of ambiguous dates is taken if the other would skip over this many times as many periods.
CLEAR_LEAD = 4


@dataclass(frozen=True)
class Calendar:
    """Period 0 is the first time in the first fit's data."""

    grid: TimeGrid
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
        grid: TimeGrid
        if isinstance(distinct, pd.DatetimeIndex):
            if freq is None and len(distinct) < 2:
                raise DataError(
                    f'column {field.name!r} has one time, which does not show a frequency. Pass freq="MS", say.'
                )
            grid = grid_of_stamps(distinct, freq)
        elif isinstance(distinct, pd.PeriodIndex):
            grid = grid_of_periods(distinct, freq)
        else:
            grid = grid_of_integers(times, field, freq)
        calendar = cls(grid, distinct.dtype, times.style)
        counts = calendar._count(times, field, first=True)
        origin = int(counts.min())
        if freq is None:
            check_spacing(grid, counts, times, field)
        return replace(calendar, origin=origin), _checked(counts - origin, times, field, ())

    def periods(self, field: Field, span: tuple[int, ...] | None = None, onward: bool = True) -> Index:
        """Each row's period. Given the `span` already covered, a time absurdly far from it is refused.

        `onward` says that the rows should carry on from the span, which may then settle whether the day leads.
        """
        times = read_times(field, self.style)
        if times.swapped is not None:
            times = self._settled(times, field, span if onward else None)
        return _checked(self._count(times, field) - self.origin, times, field, span)

    def including(self, field: Field) -> "Calendar":
        """With a period for each of these times. A regular calendar has them all."""
        return self

    def elapsed(self, periods: Index) -> Array:
        """The time since period 0, in the units that variances and cycles are stated in."""
        return periods

    def _settled(self, times: Times, field: Field, span: tuple[int, ...] | None, exact: bool = True) -> Times:
        """Of day first and month first, the one that is on the grid, or else that carries on from the `span`."""
        fitting, faults = [], []
        for distinct in (times.distinct, times.swapped):
            reading = Times(distinct, times.positions, times.style)
            try:
                periods = self._count(reading, field, exact=exact) - self.origin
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
        if not fitting and exact:
            return self._settled(times, field, span, exact=False)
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
        grid = self.grid
        if isinstance(grid, Packed) or (isinstance(grid, Rezoned) and grid.zone != "UTC"):
            counts = np.asarray(periods, np.int64) + self.origin
            return (grid.grid.times(counts) if counts.size else counts).view("M8[us]")
        times = self._native(np.asarray(periods))
        if isinstance(times, pd.PeriodIndex):
            return times.to_timestamp().to_numpy()
        return times.tz_localize(None).to_numpy() if isinstance(times, pd.DatetimeIndex) else times

    def spans(self, periods: Index) -> tuple[Index, Index]:
        """The first day of each period, and the day after its last."""
        if (days := self.days) is None:
            raise ModelError(
                "A calendar of events or holidays needs dates, but the times are whole numbers. Give dates."
            )
        before, start, after = (np.asarray(self.axis(periods + step)).astype("M8[D]") for step in (-1, 0, 1))
        if days < 1.9:
            return start, start + 1
        if ((after - start).astype(int) % 7 == 0).all() and ((start - before).astype(int) % 7 == 0).all():
            # Whole weeks that are dated by a Saturday or a Sunday end on it, as pandas has them.
            return (start, after) if np.is_busday(start).any() else (before + 1, start + 1)
        if days < 20:
            return start, after
        # A month, quarter or year may be dated by any day of its last month.
        months, late = round(days / 30.44), (start + 7).astype("M8[M]") > start.astype("M8[M]")
        first = start.astype("M8[M]") - late * (months - 1)
        return first.astype("M8[D]"), (first + months).astype("M8[D]")

    def name(self, period: int) -> str:
        """One period, for a message."""
        return shown(self.times(np.array([period]))[0]).strip("'")

    @property
    def season(self) -> int:
        """The usual number of periods in a cycle, or 1 if the calendar suggests none."""
        if isinstance(self.grid, Packed):
            return self.grid.season
        if isinstance(self.dtype, pd.PeriodDtype):
            starts = microseconds(self._native(np.arange(15)).to_timestamp(), False)
            return inferred_grid(starts, starts).season
        return self.grid.season if self.dtype.kind == "M" else 1

    @lazy
    def days(self) -> float | None:
        """The mean length of a period, or None if the times are whole numbers that spell no dates."""
        if self.dtype.kind == "i" and not isinstance(self.grid, Packed):
            return None
        grid = self.grid.grid if isinstance(self.grid, Packed | Rezoned) else self.grid
        if isinstance(grid, Fiscal) or (isinstance(grid, ByOffset) and grid.season > 1):
            return YEAR / DAY / grid.season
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
        if zone is not None:
            stamps = stamps.tz_localize("UTC").tz_convert(zone) if takes_utc(self.grid) else localised(values, zone)
        try:
            return stamps.astype(self.dtype)
        except pd.errors.OutOfBoundsDatetime:  # nanoseconds end in 2262
            return stamps

    def _count(self, times: Times, field: Field, first: bool = False, exact: bool = False) -> Index:
        """The grid's own count of each distinct time. The `first` frame is the one that the grid came from."""
        if not len(times.distinct):
            return np.zeros(0, np.int64)
        values = self._numbers(times.distinct, field)
        counts = self.grid.count(values)
        off = self.grid.times(counts) != values
        if off.any() and not exact:
            grid, zone, origin = self.grid, getattr(self.dtype, "tz", None), None if first else self.origin
            if self.dtype.kind == "M":
                counts, off = counted_anyway(grid, values, zone, origin, times, field)
            elif isinstance(grid, Packed) and grid.has_dates and spells_date(values, grid.form).all():
                counts, off = counted_anyway(grid.grid, unpacked(values, grid.form), None, origin, times, field)
        if off.any():
            raise off_grid(self.grid, values if self.dtype.kind == "M" else None, off, times, field, first)
        return counts

    def _numbers(self, distinct: pd.Index, field: Field) -> Index:
        """Times of any compatible type, as the numbers that the grid works in."""
        zone = getattr(self.dtype, "tz", None)
        if isinstance(distinct, pd.PeriodIndex) and self.dtype.kind == "M":
            starts = microseconds(distinct.to_timestamp(), False)
            on_grid = is_on(self.grid, starts).all()
            distinct = distinct.to_timestamp(how="start" if on_grid else "end").normalize()
        if isinstance(distinct, pd.DatetimeIndex) and isinstance(self.dtype, pd.PeriodDtype):
            return distinct.tz_localize(None).to_period(self.dtype.freq).asi8
        if isinstance(distinct, pd.DatetimeIndex) and self.dtype.kind == "M":
            if (distinct.tz is None) != (zone is None):
                problem = f"with no zone, but the fit's times are in {zone}" if zone else "but the fit's have no zone"
                raise field.fault([True], f"{problem}. Use .dt.tz_localize() to make them agree.")
            return microseconds(distinct.tz_convert(zone) if zone else distinct, takes_utc(self.grid))
        if isinstance(self.grid, Packed) and self.dtype.kind == "i" and isinstance(distinct, pd.Index):
            # The reader of files turns such numbers into dates.
            stamps = distinct.to_timestamp() if isinstance(distinct, pd.PeriodIndex) else distinct
            if self.grid.has_dates and is_on(self.grid.grid, wall := microseconds(stamps, False)).all():
                return self.grid.times(self.grid.grid.count(wall))
        if distinct.dtype != self.dtype:
            raise field.fault([True], f"but the fit's times are like {self.name(0)}. Give times of the same kind.")
        return distinct.asi8 if isinstance(distinct, pd.PeriodIndex) else distinct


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
