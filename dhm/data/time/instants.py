"""The calendar of a model whose times are any instants. Each distinct instant is a period."""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from dhm.arguments import is_number
from dhm.data.frames import Field
from dhm.data.time.calendar import Calendar
from dhm.data.time.grids import DAY
from dhm.data.time.stamps import UNSETTLED, read_times
from dhm.data.time.zones import microseconds
from dhm.errors import DataError, ModelError
from dhm.runtime.jit import Array, Index


@dataclass(frozen=True, eq=False)
class Listed:
    """Some instants in order, as numbers or as microseconds. Before and after them, the grid goes on by units."""

    instants: Array
    unit: float
    name = "irregular"
    season = 1

    def count(self, times: Array) -> Index:
        inside = np.minimum(self.instants.searchsorted(times), self.instants.size - 1)
        beyond = (times - np.clip(times, self.instants[0], self.instants[-1])) / self.unit
        return np.asarray(inside + np.round(beyond).astype(np.int64))

    def times(self, counts: Index) -> Array:
        inside = np.clip(counts, 0, self.instants.size - 1)
        return np.asarray(self.instants[inside] + (counts - inside) * self.unit)


@dataclass(frozen=True)
class Instants(Calendar):
    """It grows with each frame. An instant before its last one moves the numbers of the later periods."""

    grid: Listed

    @classmethod
    def through(cls, field: Field, time_unit: object) -> "Instants":
        """Those of a first frame. By default the unit is the median gap between them."""
        if field.is_numeric:
            blank = cls(Listed(np.zeros(1), 1.0), np.dtype(float if field.values.dtype.kind == "f" else np.int64), None)
        else:
            times = read_times(field, UNSETTLED)
            if times.swapped is not None:
                raise times.ambiguity(field)
            if not isinstance(times.distinct, pd.DatetimeIndex):
                raise field.fault(
                    [True], 'but with freq="irregular" times are numbers or timestamps. Convert the column.'
                )
            blank = cls(Listed(np.zeros(1), 1.0), times.distinct.dtype, None)
        instants = np.unique(blank._read(field))
        if time_unit is None and instants.size < 2:
            raise DataError(f"column {field.name!r} has one time, which shows no usual gap. Pass time_unit=.")
        unit = float(np.median(np.diff(instants))) if time_unit is None else blank._unit(time_unit)
        return replace(blank, grid=Listed(instants, max(np.round(unit), 1.0) if blank.days else unit))

    def spaced_as(self, series: Index, periods: Index) -> "Instants":
        """With the median gap within some series as its unit."""
        order = np.lexsort((periods, series))
        gaps = np.diff(self.grid.times(periods[order] + self.origin))[np.diff(series[order]) == 0]
        unit = float(np.median(gaps[gaps > 0])) if gaps.any() else self.grid.unit
        return replace(self, grid=replace(self.grid, unit=max(np.round(unit), 1.0) if self.days else unit))

    def _unit(self, given: Any) -> float:
        try:
            if self.days is None and is_number(given) and given > 0:
                return float(given)
            if self.days and isinstance(given, str | timedelta) and pd.Timedelta(given) > pd.Timedelta(0):
                return float(pd.Timedelta(given) / pd.Timedelta(1, "us"))
        except ValueError:
            pass
        wanted = 'timestamps. Give a fixed length such as "1D" or "6h"' if self.days else "numbers. Give a positive one"
        raise ModelError(f"time_unit is {given!r}, but the times are {wanted}.")

    def _read(self, field: Field) -> Array:
        """Each row's instant."""
        if self.dtype.kind != "M":
            if not field.is_numeric or np.isnan(values := field.numbers()).any():
                bad = np.isnan(values) if field.is_numeric else [True]
                raise field.fault(bad, "but every row needs a time, and the model's are numbers. Correct it.")
            return values
        times = read_times(field, self.style)
        if times.swapped is not None:
            raise times.ambiguity(field)
        if not isinstance(times.distinct, pd.DatetimeIndex):
            raise field.fault([True], "but the model's times are timestamps. Give times of the same kind.")
        if (times.distinct.tz is None) != (getattr(self.dtype, "tz", None) is None):
            raise field.fault([True], "but only one of it and the fit's times has a zone. Use .dt.tz_localize().")
        return np.asarray(microseconds(times.distinct, True)[times.positions], float)

    def including(self, field: Field) -> "Instants":
        if not len(field.values):
            return self
        instants = np.union1d(self.grid.instants, self._read(field))
        if instants.size == self.grid.instants.size:
            return self
        origin = int(instants.searchsorted(self.grid.instants[self.origin]))
        return replace(self, grid=Listed(instants, self.grid.unit), origin=origin)

    def periods(self, field: Field, span: tuple[int, ...] | None = None, onward: bool = True) -> Index:
        values = self._read(field) if len(field.values) else np.zeros(0)
        if (unknown := self.grid.times(counts := self.grid.count(values)) != values).any():
            raise field.fault(unknown, "which is not one of the fit's instants. Give the time of one of its rows.")
        return np.asarray(counts - self.origin, np.int32)

    def renumbered(self, periods: Index, other: "Instants") -> Index:
        """Some periods' numbers in a calendar that includes them."""
        return np.asarray(other.grid.count(self.grid.times(periods + self.origin)) - other.origin, np.int32)

    def elapsed(self, periods: Index) -> Array:
        return np.asarray((self.grid.times(periods + self.origin) - self.grid.instants[self.origin]) / self.grid.unit)

    @property
    def season(self) -> int:
        return 1

    @property
    def days(self) -> float | None:  # type: ignore[override]
        return self.grid.unit / DAY if self.dtype.kind == "M" else None

    def spans(self, periods: Index) -> tuple[Index, Index]:
        days = np.asarray(self.axis(periods)).astype("M8[D]") if self.days else super().spans(periods)[0]
        return days, days + 1

    def _native(self, periods: Index) -> pd.Index:
        values = self.grid.times(periods.astype(np.int64) + self.origin)
        if self.dtype.kind != "M":
            return values.astype(np.int64) if self.dtype.kind == "i" and not (values % 1).any() else values
        stamps, zone = pd.DatetimeIndex(values.astype(np.int64).view("M8[us]")), getattr(self.dtype, "tz", None)
        stamps = stamps if zone is None else stamps.tz_localize("UTC").tz_convert(zone)
        return stamps if (stamps.astype(self.dtype) != stamps).any() else stamps.astype(self.dtype)
