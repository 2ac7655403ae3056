"""Choosing a grid: the one that a pandas frequency names, or the coarsest that the times follow."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dhm.data.frames import Field
from dhm.data.time.fiscal import Fiscal, fiscal_grid
from dhm.data.time.grids import (
    DAY,
    WEEK,
    Business,
    ByOffset,
    Fixed,
    Monthly,
    TimeGrid,
    commonest,
    is_on,
    months_of,
    runs_on_elapsed_time,
)
from dhm.data.time.packed import ORDINALS, Packed, own_grid, packed_form, unpacked
from dhm.data.time.stamps import Times
from dhm.data.time.zones import Rezoned, in_zone, keeping_zone, microseconds, wall_clock
from dhm.errors import DataError, ModelError
from dhm.runtime.jit import Index

# Spellings that pandas has dropped.
_RENAMED = {
    "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns", "BH": "bh", "CBH": "cbh", "BM": "BME", "SM": "SME",
    "CBM": "CBME", "BQ": "BQE", "BA": "BYE", "BY": "BYE", "BAS": "BYS", "d": "D", "w": "W", "b": "B",
}  # fmt: skip
_IN_A_YEAR = {"SemiMonth": 24, "Month": 12, "Quarter": 4, "HalfYear": 2}


def named_grid(freq: object, wall: Index, elapsed: Index) -> TimeGrid:
    """The grid of this frequency that most of the times are on. Both pandas spellings, "M" and "ME", are taken."""
    given = freq
    if isinstance(freq, str):
        given = re.sub(r"(?<![A-Za-z-])[A-Za-z]+", lambda word: _RENAMED.get(word[0], word[0]), freq)
    text = getattr(given, "freqstr", given)
    match = re.fullmatch(r"([1-9]\d*)?(?:([MQYA])[SE]?|([WD]))(-[A-Z]{3})?", text) if isinstance(text, str) else None
    if match and match[2]:
        return Monthly.through(wall, int(match[1] or 1) * {"M": 1, "Q": 3}.get(match[2], 12))
    if match:
        return Fixed.through(wall, int(match[1] or 1) * (WEEK if match[3] == "W" else DAY))
    if text == "B":
        return Business(commonest(wall % DAY))
    try:
        offset = pd.tseries.frequencies.to_offset(given)
        if offset.n < 1:
            raise ValueError
    except (TypeError, ValueError):
        raise ModelError(
            f'freq is {freq!r}. For dates, give a pandas frequency such as "D", "W", "MS" or "h".'
        ) from None
    if isinstance(offset, pd.offsets.Tick):
        step = max(offset.nanos // 1000, 1)
        return Fixed.through(elapsed if step % DAY else wall, step)
    parts = next((parts for word, parts in _IN_A_YEAR.items() if word in type(offset).__name__), 1)
    return ByOffset(offset, int(wall.min()), 1 if parts % offset.n else parts // offset.n)


def _half_months(wall: Index) -> TimeGrid | None:
    """The 15th with the first or the last day of each month, if all of these sorted times are on it."""
    if wall.size < 5 or np.diff(wall).min() < 13 * DAY or np.ptp(wall % DAY):
        return None
    stamps, offsets = pd.DatetimeIndex(wall.view("M8[us]")), (pd.offsets.SemiMonthBegin(), pd.offsets.SemiMonthEnd())
    return next((ByOffset(each, int(wall[0]), 24) for each in offsets if all(map(each.is_on_offset, stamps))), None)


def _weekday_of_month(wall: Index) -> TimeGrid | None:
    """Such as each month's third Friday, or each quarter's last, if all of these sorted times are on it."""
    if wall.size < 4 or np.diff(wall).min() < 4 * WEEK or (np.diff(wall) % WEEK).any():
        return None
    stamps, step = pd.DatetimeIndex(wall.view("M8[us]")), int(np.gcd.reduce(np.diff(months_of(wall))))
    weeks, weekday = (stamps.day - 1) // 7, stamps[0].weekday()
    if (stamps.days_in_month - stamps.day < 7).all():
        offset = pd.offsets.LastWeekOfMonth(step, weekday=weekday)
    elif weeks.nunique() == 1:
        offset = pd.offsets.WeekOfMonth(step, week=int(weeks[0]), weekday=weekday)
    else:
        return None
    return ByOffset(offset, int(wall[0]), 1 if 12 % step else 12 // step)


def _whole_weeks(wall: Index) -> TimeGrid | None:
    """Months, quarters or years of unequal numbers of weeks."""
    gaps = np.diff(wall)
    if gaps.min() < 4 * WEEK or not (gaps % gaps.min()).any():
        return None
    by_month, fiscal = _weekday_of_month(wall), fiscal_grid(wall)
    # For a year or so each can pass for the other. Months are then more often by weekday, and longer periods fiscal.
    if by_month and (fiscal is None or by_month.season == 12 or by_month.season != fiscal.season):
        return by_month
    return fiscal


def _either_edge(wall: Index, step: int | None = None) -> TimeGrid | None:
    """Periods of which some are dated by their first days and some by their last. The latest time sets the style."""
    if wall.size < 2 or np.ptp(wall % DAY):
        return None
    months = months_of(wall)
    starts, ends = months_of(wall - DAY) < months, months_of(wall + DAY) > months
    if not (starts.any() and ends.any() and (starts | ends).all()):
        return None
    step = step or int(np.gcd.reduce(np.diff(months + ends)))
    if not step:
        return None
    return Monthly(step, int(months[-1] % step), 31 if ends[-1] else 1, int(wall[0] % DAY))


def inferred_grid(wall: Index, elapsed: Index) -> TimeGrid:
    """The coarsest grid that nearly all of two or more distinct times are on. The caller reports the strays."""
    wall, elapsed = np.unique(wall), np.unique(elapsed)
    if elapsed.size < 2:
        raise DataError("The times are less than a microsecond apart. Number the periods instead.")

    def misses(grid: TimeGrid) -> int:
        return int(np.count_nonzero(~is_on(grid, elapsed if runs_on_elapsed_time(grid) else wall)))

    def choose(candidates: Sequence[TimeGrid]) -> TimeGrid | None:
        # A few strays beside a well-established rhythm are mistakes, not evidence of a finer grid.
        return next((grid for grid in candidates if misses(grid) <= (wall.size // 5 if wall.size > 5 else 0)), None)

    def steps(gaps: Index) -> list[int]:
        gaps = gaps[gaps > 0]
        return [commonest(gaps), int(np.gcd.reduce(gaps))] if gaps.size else []

    days = np.unique(wall // DAY)
    if days.size == wall.size > 3 and (found := _whole_weeks(wall) or _either_edge(wall)):
        return found
    weekly = days.size > 3 and not (np.diff(days) % 7).any()
    monthly = [] if weekly else [Monthly.through(wall, step) for step in steps(np.diff(months_of(wall)))]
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


def grid_for(freq: object, wall: Index, elapsed: Index) -> TimeGrid:
    """The grid of `freq`, or with None the inferred one. Months and quarters may be fiscal ones, if the times are."""
    if freq is None:
        return inferred_grid(wall, elapsed)
    grid = named_grid(freq, wall, elapsed)
    if isinstance(grid, Monthly) and not is_on(grid, wall).all():
        wall = np.unique(wall)
        own = _either_edge(wall, grid.step) or (inferred_grid(wall, wall) if wall.size > 1 else grid)
        if isinstance(own, Monthly) and own.step == grid.step:
            return own
        own = own if isinstance(own, Fiscal | ByOffset) else fiscal_grid(wall) or grid
        return own if own.season * grid.step == 12 else grid
    return grid


def grid_of_stamps(stamps: pd.DatetimeIndex, freq: object) -> TimeGrid:
    """The same for distinct stamps, whose days may be those of another zone."""
    wall, elapsed = wall_clock(stamps), microseconds(stamps, True)
    if np.ptp(wall % DAY) and wall.size > 1 and (zone := keeping_zone(elapsed)):
        local = wall_clock(in_zone(elapsed, zone))
        if not runs_on_elapsed_time(grid := grid_for(freq, local, local)) and (
            freq is None or is_on(grid, local).all()
        ):
            return Rezoned(grid, zone)
    return grid_for(freq, wall, elapsed)


def grid_of_periods(periods: pd.PeriodIndex, freq: object) -> TimeGrid:
    """A grid of their ordinals. `freq` may be coarser than they are, as for weeks that are dated by days."""
    ordinals, own = periods.asi8, int(periods.freq.n)
    if freq is None:
        return Fixed.through(ordinals, own)
    starts = microseconds(pd.period_range(periods[0], periods=25).to_timestamp(), False)
    grid = named_grid(freq, starts, starts)
    if (np.diff(grid.count(starts)) == 1).all():
        return Fixed.through(ordinals, own)
    in_months = isinstance(grid, Monthly) and is_on(Monthly(1, 0, 1, 0), starts).all()
    lengths = np.diff(months_of(starts) if in_months else starts)
    if isinstance(grid, Monthly if in_months else Fixed):
        if not np.ptp(lengths) and not grid.step % lengths[0]:
            return Fixed.through(ordinals, own * int(grid.step // lengths[0]))
    elif periods.freqstr in ORDINALS:
        wall = ordinals * ORDINALS[periods.freqstr]
        return Packed(grid_for(freq, wall, wall), periods.freqstr)
    raise ModelError(f"freq is {freq!r}, but the times are periods of frequency {periods.freqstr}. Leave it out.")


def grid_of_integers(times: Times, field: Field, freq: object) -> TimeGrid:
    """Steps of 1 or of a whole `freq`, unless the numbers spell dates."""
    numbers, epoch = times.distinct, np.zeros(1, np.int64)
    if isinstance(freq, int | np.integer) and freq > 0:
        return Fixed.through(numbers, int(freq))
    refusal = ModelError(f"freq is {freq!r}, but column {field.name!r} holds integers. Give a whole step, or none.")
    try:
        unit = None if freq is None else named_grid(freq, epoch, epoch)
    except ModelError:
        raise refusal from None
    if (form := packed_form(times, field, unit)) is None:
        if freq is not None:
            raise refusal
        return Fixed(1, 0)
    wall, own = unpacked(numbers, form), own_grid(form)
    if own is not None and (not Packed(own, form).has_dates or (freq is None and wall.size < 4)):
        return Packed(own, form)
    if freq is None and wall.size < 2:
        raise field.fault([True], 'a date written as a number. One time does not show a frequency. Pass freq="D", say.')
    if own is not None and freq is None:
        # Weeks stay weeks, even if they happen to be fiscal months.
        assert isinstance(own, Fixed | Monthly)
        step = own.step * int(np.gcd.reduce(np.diff(np.unique(own.count(wall)))))
        return Packed(type(own).through(wall, step), form)
    grid = Packed(grid_for(freq, wall, wall), form)
    if not np.diff(grid.times(grid.count(numbers[:1]) + np.arange(3))).all():
        raise ModelError(f"freq is {freq!r}, which is finer than the dates in column {field.name!r}. Leave it out.")
    return grid
