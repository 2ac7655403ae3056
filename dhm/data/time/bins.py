"""Times that fall anywhere, sorted into consecutive periods."""

import re
from collections.abc import Hashable
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.data.frames import Field, shown
from dhm.data.time.grids import DAY
from dhm.data.time.stamps import UNSETTLED, read_times
from dhm.data.time.zones import localised, microseconds
from dhm.errors import DataError, ModelError
from dhm.runtime.jit import Index
from dhm.runtime.machine import require_memory

MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_DAYS = ("THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED")  # the epoch was a Thursday
_UNITS = {"W": 7 * DAY, "D": DAY, "h": DAY // 24, "H": DAY // 24, "min": DAY // 1440, "s": DAY // 86_400}
_FREQ = re.compile(
    rf"(?P<count>[1-9]\d*)?(?:(?P<months>M|[QYA])(?P<edge>[SE]?)(?:(?<!M)(?<!M[SE])-(?P<month>{'|'.join(MONTHS)}))?"
    rf"|(?P<unit>{'|'.join(_UNITS)})(?:(?<=W)-(?P<day>{'|'.join(_DAYS)}))?)"
)


class Ruler(NamedTuple):
    """Periods of `step` ticks. A tick is a month ("M"), a microsecond ("us") or, with no unit, a whole number."""

    unit: str | None
    step: int
    cycle: int  # left alone, periods start afresh from the year, week or day of the first event
    phase: int | None  # where in that cycle, if the frequency says

    @classmethod
    def of(cls, freq: object, dated: bool) -> "Ruler":
        if not dated:
            if not (freq is None or (isinstance(freq, int | np.integer) and freq > 0)):
                raise ModelError(f"freq is {freq!r}, but the times are integers. Give a whole step, or none.")
            return cls(None, int(freq or 1), 1, None)
        text = getattr(freq, "freqstr", freq)
        if not (found := isinstance(text, str) and _FREQ.fullmatch(text)):
            raise ModelError(f'freq is {freq!r}. Give the length of a period, such as "YS", "4MS", "W", "D" or "6h".')
        count = int(found["count"] or 1)
        if found["months"]:
            # As in pandas, the month or day after a hyphen ends the period, unless an S says that it starts it.
            phase = MONTHS.index(found["month"]) + (found["edge"] != "S") if found["month"] else None
            return cls("M", count * {"M": 1, "Q": 3}.get(found["months"], 12), 12, phase)
        phase = (_DAYS.index(found["day"]) + 1) * DAY if found["day"] else None
        return cls("us", count * _UNITS[found["unit"]], max(_UNITS[found["unit"]], DAY), phase)

    @property
    def elapsed(self) -> bool:
        """Whether periods run on through clock changes. Whole days go by the wall clock."""
        return self.unit == "us" and self.step % DAY != 0

    def ticks(self, times: pd.Index) -> Index:
        if self.unit is None:
            return np.asarray(times, np.int64)
        plain = times.tz_convert(None) if self.elapsed and times.tz else times.tz_localize(None)
        return plain.to_numpy().astype(f"M8[{self.unit}]").astype(np.int64)

    def times(self, ticks: Index, zone: tzinfo | None) -> pd.Index:
        if self.unit is None:
            return pd.Index(ticks)
        times = pd.DatetimeIndex(ticks.astype(f"M8[{self.unit}]").astype("M8[us]"))
        if zone is not None and self.elapsed:
            return times.tz_localize("UTC").tz_convert(zone)
        return localised(times.asi8, zone)

    def origin(self, times: pd.Index) -> int:
        """The start of the period that holds the earliest time."""
        first = int(self.ticks(times).min())
        if self.elapsed:
            # In some zones a day may have no midnight, or two.
            midnight = microseconds(times[[times.argmin()]], False) // DAY * DAY
            anchor = int(self.ticks(localised(midnight, times.tz))[0])
        else:
            monday = 4 * DAY * (self.cycle == 7 * DAY)
            anchor = first - (first - (monday if self.phase is None else self.phase)) % self.cycle
        return first - (first - anchor) % self.step


def _read(field: Field, freq: object) -> tuple[pd.Index, Index, Ruler]:
    times = read_times(field, UNSETTLED)
    if times.swapped is not None:
        raise times.ambiguity(field)
    distinct = times.distinct
    if isinstance(distinct, pd.PeriodIndex):
        freq, distinct = distinct.freqstr if freq is None else freq, distinct.to_timestamp()
    ruler = Ruler.of(freq, isinstance(distinct, pd.DatetimeIndex) or (not len(distinct) and isinstance(freq, str)))
    if times.style == "ISO8601" and distinct.tz is not None and not ruler.elapsed:  # text with offsets
        times = read_times(field, "local")
        distinct = times.distinct
    return pd.DatetimeIndex([]) if ruler.unit and not len(distinct) else distinct, times.positions, ruler


def _limit(value: Any, name: str, times: pd.Index) -> Any:
    """`start` or `end` as an index of one, like the times. A month or a year as `end` lasts to its own end."""
    if not isinstance(times, pd.DatetimeIndex):
        if not isinstance(value, int | np.integer):
            raise ModelError(f"{name} is {value!r}, but the times are integers. Give a whole number.")
        return np.array([value])
    try:
        stamp = pd.Timestamp(value) if not isinstance(value, pd.Period) else value.start_time
        if isinstance(value, int | float | np.number) or stamp is pd.NaT:
            raise ValueError
        if name == "end" and stamp.tz is None and isinstance(value, str | pd.Period):
            stamp = pd.Period(value).end_time.floor("us")
    except (TypeError, ValueError):
        raise ModelError(f'{name} is {value!r}. Give a date, such as "1981-01-01".') from None
    if stamp.tz is None or times.tz is None:
        return pd.DatetimeIndex([stamp.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")])
    return pd.DatetimeIndex([stamp.tz_convert(times.tz)])


def binned(field: Field, freq: object, start: Hashable, end: Hashable) -> tuple[Index, pd.Index]:
    """Each row's period, or -1 if that is before `start` or after the one that holds `end`; and each period's start."""
    times, positions, ruler = _read(field, freq)
    if not len(times) and (start is None or end is None):
        raise DataError("There are no events, so no periods either. Give start= and end=.")
    ticks, zone = ruler.ticks(times), getattr(times, "tz", None)
    if start is None:
        origin = ruler.origin(times)
    else:
        given = _limit(start, "start", times)
        origin = int(ruler.ticks(given)[0])
        off = ruler.phase is not None and (origin - ruler.phase) % np.gcd(ruler.step, ruler.cycle)
        if off or ruler.times(np.array([origin]), zone)[0] != given[0]:
            raise ModelError(f"start is {start!r}, where no period of freq={freq!r} starts. Change one of them.")
    last = int(ticks.max(initial=origin - 1) if end is None else ruler.ticks(_limit(end, "end", times))[0])
    if last < origin:
        first = shown(ruler.times(np.array([origin]), zone)[0])
        problem = "every event is" if end is None else f"end is {end!r}, which is"
        raise DataError(f"The first period starts at {first}, but {problem} before that. Check start= and end=.")
    count, periods = (last - origin) // ruler.step + 1, (ticks - origin) // ruler.step
    require_memory(32.0 * count, f"A calendar of {count:,} periods", "Use a longer freq, or give start= and end=.")
    periods = np.where((periods >= 0) & (periods < count), periods, -1)
    return periods[positions], ruler.times(origin + ruler.step * np.arange(count), zone)
