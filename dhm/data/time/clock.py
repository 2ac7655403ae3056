"""The local clock, which the daily and weekly cycles of zoned data follow when the periods run on elapsed time."""

from functools import lru_cache

import numpy as np
import pandas as pd

from dhm.data.time.calendar import Calendar
from dhm.data.time.grids import DAY, Fixed, runs_on_elapsed_time
from dhm.runtime.jit import Array, Index


def _step(calendar: Calendar) -> int:
    """A period's microseconds, or 0 if the clock cannot move against the periods."""
    grid, zoned = calendar.grid, getattr(calendar.dtype, "tz", None) is not None
    return grid.step if zoned and isinstance(grid, Fixed) and runs_on_elapsed_time(grid) and grid.step < DAY else 0


def follows_the_clock(calendar: Calendar, cycle: float) -> bool:
    """Whether a cycle of this many periods is whole days, or a whole share of one. A tide's is neither."""
    days = cycle * _step(calendar) / DAY
    return days > 0 and bool(clock_shifts(calendar)) and any(abs(n - round(n)) < 1e-9 for n in (days, 1 / days))


def clock_shift(calendar: Calendar, periods: Index) -> Array:
    """How many periods the clock is ahead of where it stood at period 0."""
    if not (step := _step(calendar)):
        return np.zeros(periods.size)
    at, distinct = pd.factorize(np.append(0, periods))
    times = pd.DatetimeIndex(calendar._native(distinct))
    offsets = ((times.tz_localize(None) - times.tz_convert(None)) / pd.Timedelta(step, "us")).to_numpy()
    return np.asarray(offsets[at[1:]] - offsets[0])


@lru_cache(64)
def clock_shifts(calendar: Calendar) -> tuple[float, ...]:
    """Those other than 0 that occur from a year before period 0 to thirty after."""
    if not (step := _step(calendar)):
        return ()
    days = np.arange(-365, 30 * 365, 10)
    return tuple(filter(None, np.unique(clock_shift(calendar, days * (DAY // step))).tolist()))
