"""Times that miss their grid, or hardly fill it: which of them still name a period, and what to say of the rest."""

from datetime import timedelta, tzinfo

import numpy as np
import pandas as pd

from dhm.data.frames import Field, shown
from dhm.data.time.fiscal import Fiscal
from dhm.data.time.grids import DAY, HOUR, WEEK, ByOffset, Fixed, Monthly, TimeGrid, is_on, runs_on_elapsed_time
from dhm.data.time.packed import ORDINALS, Packed, described, spells_date, unpacked
from dhm.data.time.stamps import Times
from dhm.data.time.zones import Rezoned, in_zone, keeping_zone, microseconds, skipped_to, wall_clock
from dhm.errors import DataError, DataWarning, warn
from dhm.runtime.jit import Index

MINUTE = HOUR // 60
_UNITS = {"D": DAY, "h": HOUR, "min": MINUTE, "s": MINUTE // 60, "ms": 1000, "us": 1}
_LOOKS = "The rows look like transactions, or readings at odd moments."
# On a grid of minutes or less, a median gap of this many steps brings a warning, and of this many an error.
THIN, EMPTY = 3, 10
# Integers that are all a multiple of this or more apart were probably meant as single steps.
WIDE_STEP = 5


def _alias(step: int) -> str:
    name, unit = next((name, unit) for name, unit in _UNITS.items() if step % unit == 0)
    return name if step == unit else f"{step // unit}{name}"


def _summing(freq: str) -> str:
    return f'Sum transactions to periods as the table is read, with sum_by="{freq}"'


def counted_anyway(
    grid: TimeGrid, values: Index, zone: tzinfo | None, origin: int | None, times: Times, field: Field
) -> tuple[Index, Index]:
    """Each stamp's count, and whether it names no period. `origin` is the first count of an earlier frame, if any."""
    counts = grid.count(values)
    off = grid.times(counts) != values
    if runs_on_elapsed_time(grid):
        return counts, off

    def accept(other: TimeGrid, shift: int = 0) -> Index:
        found = off & is_on(other, values + shift)
        counts[found], off[found] = other.count(values + shift)[found], False
        return found

    inner = grid.grid if isinstance(grid, Rezoned) else grid
    if isinstance(inner, Monthly) and (edge := inner.other_edge()):
        accept(Rezoned(edge, grid.zone) if isinstance(grid, Rezoned) else edge)
    if (np.abs(values - grid.times(counts))[off] <= HOUR).all() and off.any() and not isinstance(grid, Rezoned):
        for shown_then in skipped_to(grid.times(counts[off]), zone):
            if (shown_then == values[off]).all():
                off[:] = False
                break
    if origin is not None and off.any():
        # The first fit may not have seen the clocks change, nor a year of 53 weeks.
        if _clocks_changed(grid, grid.times(np.array([origin])), values[off], zone):
            accept(grid, HOUR), accept(grid, -HOUR)
        if _is_of_whole_weeks(inner) and (slipped := accept(grid, WEEK) | accept(grid, -WEEK)).any():
            problem = f"which is a week off the {grid.name} calendar of the first fit, and is taken for the nearest"
            advice = "period. If a year of 53 weeks has moved the dates, refit, so that forecasts have the new ones."
            warn(DataWarning(str(field.fault(slipped[times.positions], f"{problem} {advice}"))))
    if not off.any() and np.unique(counts).size < np.unique(values).size:
        shared = pd.Index(counts).duplicated()
        other = shown(times.distinct[np.argmax(counts == counts[shared.argmax()])])
        problem = f"which is taken for the same {grid.name} period as {other}. If it is another, correct its date."
        warn(DataWarning(str(field.fault(times.positions == shared.argmax(), problem))))
    return counts, off


def _clocks_changed(grid: TimeGrid, start: Index, later: Index, zone: tzinfo | None) -> bool:
    """Whether times that are stored without summer time all have the `start`'s time of day, in some zone."""
    offset = timedelta(0) if zone is None or isinstance(grid, Rezoned) else zone.utcoffset(None)
    if offset is None:
        return False
    utc = np.union1d(start, later) - offset // timedelta(microseconds=1)
    if (found := keeping_zone(utc)) is None:
        return False
    # Times that were at midnight are not explained by a zone in which they were not.
    return bool(start[0] % DAY) or isinstance(grid, Rezoned) or not (wall_clock(in_zone(utc, found)) % DAY).any()


def _is_of_whole_weeks(grid: TimeGrid) -> bool:
    """Whether it is fiscal, or is what a fiscal calendar can pass for until it has a 53rd week."""
    if isinstance(grid, ByOffset):
        return isinstance(grid.offset, pd.offsets.WeekOfMonth | pd.offsets.LastWeekOfMonth)
    return isinstance(grid, Fiscal) or (isinstance(grid, Fixed) and grid.step in (4 * WEEK, 13 * WEEK, 52 * WEEK))


def off_grid(grid: TimeGrid, values: Index | None, off: Index, times: Times, field: Field, first: bool) -> DataError:
    """The error for times that are `off`. Stamps come with their `values` on the grid's clock."""
    rows = off[times.positions]
    if isinstance(grid, Packed) and grid.form not in ORDINALS and not isinstance(times.distinct, pd.Index):
        if (bad := ~spells_date(times.distinct, grid.form)).any():
            problem = f"which is no {described(grid.form)}, as the fit's times are."
            return field.fault(bad[times.positions], f"{problem} Correct it, or refit with dates.")
        values, grid = unpacked(times.distinct, grid.form), grid.grid
    if values is None:
        return field.fault(rows, "which is off the steps that freq sets. Correct one of them.")
    problem, inner = f"which is off the {grid.name} grid", grid.grid if isinstance(grid, Rezoned) else grid
    if off.mean() >= 0.5 and (np.unique(grid.count(values)).size <= 0.75 * values.size or (first and off.sum() > 2)):
        freq = "D"
        if isinstance(inner, Monthly):
            freq = {1: "MS", 3: "QS", 12: "YS"}.get(inner.step, f"{inner.step}MS")
        elif isinstance(inner, Fixed):
            freq = "W" if inner.step == WEEK else _alias(inner.step)
        return field.fault(rows, f"{problem}. {_LOOKS} {_summing(freq)}. Round readings to their periods.")
    # Only a freq that is finer than this grid, and has every time on it, is worth offering.
    spaced = np.append(values, grid.times(grid.count(values[:1]) + np.arange(2)))
    finer = next((name for name in ("D", "h", "min") if not np.ptp(spaced % _UNITS[name])), None)
    verb = "give the model" if first else "refit with"
    advice = f'Round it, or {verb} a finer freq, such as freq="{finer}".' if finer else "Round it, or correct it."
    return field.fault(rows, f"{problem} that the other rows follow. {advice}")


def check_spacing(grid: TimeGrid, counts: Index, times: Times, field: Field) -> None:
    """Refuse or doubt an inferred grid that is far finer than the gaps between the times."""
    stamps = times.distinct
    if isinstance(grid, Packed):
        stamps, grid = pd.DatetimeIndex(unpacked(stamps, grid.form).view("M8[us]")), grid.grid
    grid = grid.grid if isinstance(grid, Rezoned) else grid
    if counts.size < 3 or not isinstance(grid, Fixed) or np.ptp(counts) < 2 * counts.size:
        return
    gaps = np.diff(np.unique(counts))
    if gaps.size < 2 or (usual := float(np.median(gaps))) < THIN:
        return
    filled = f"{gaps.size + 1:,} times fill a grid of {int(gaps.sum()) + 1:,}"
    if not isinstance(stamps, pd.DatetimeIndex):
        return _check_numbers(gaps, counts, filled, field)
    wall = microseconds(stamps, False)
    # The same few times each day, such as an opening and a close, are sparse but regular.
    timetable = np.unique(wall % DAY).size <= min(12, wall.size // 3) and wall.size >= 1.5 * np.unique(wall // DAY).size
    if grid.step > MINUTE and (timetable or (gaps.min() < THIN and (grid.step >= HOUR or usual < EMPTY))):
        return None
    keep = f'pass freq="{"W" if grid.step == WEEK else _alias(grid.step)}" to keep that grid'
    problem = f"column {field.name!r} follows no regular step: its {filled} {_steps(grid)}."
    if unit := _rough_step(gaps * grid.step):
        rounding = f'.dt.to_period("{unit}")' if unit in "WMQY" else f'.dt.round("{unit}")'
        message = f"{problem} They are nearly even, so round them with {rounding}, or {keep}."
    else:
        freq = "D" if grid.step < DAY else "MS"
        message = f'{problem} {_LOOKS} {_summing(freq)}. Round readings with .dt.to_period("{freq[0]}"), or {keep}.'
    if grid.step <= MINUTE and usual >= EMPTY and not timetable:
        raise DataError(message)
    return warn(DataWarning(message))


def _steps(grid: Fixed) -> str:
    words = {WEEK: "weeks", DAY: "days", HOUR: "hours", MINUTE: "minutes", MINUTE // 60: "seconds"}
    return words.get(grid.step, f"steps of {_alias(grid.step)}")


def _rough_step(gaps: Index) -> str | None:
    """A usual frequency that nearly all the gaps are close to."""
    lengths = {"Y": 365 * DAY, "Q": 91 * DAY, "M": 30 * DAY, "W": WEEK, "D": DAY, "h": HOUR}
    lengths |= {f"{n}min": n * MINUTE for n in (30, 15, 10, 5, 1)} | {"s": MINUTE // 60}
    shares = {name: np.mean(np.abs(gaps / length - 1) < 0.3) for name, length in lengths.items()}
    best = max(shares, key=shares.__getitem__)
    return best if shares[best] >= 0.8 else None


def _check_numbers(gaps: Index, counts: Index, filled: str, field: Field) -> None:
    if gaps.size < 3:
        return
    if counts.min() > 10**8:
        advice = 'If they count seconds from 1970, convert them with pd.to_datetime(..., unit="s"). Or else pass freq='
        warn(DataWarning(f"In column {field.name!r}, {filled} steps of 1. {advice}{np.gcd.reduce(gaps)}."))
    elif (step := np.gcd.reduce(gaps)) >= WIDE_STEP:
        advice = "the longer step as freq" if isinstance(field.values.dtype, pd.PeriodDtype) else f"freq={step}"
        problem = f"The times in column {field.name!r} are multiples of {step} apart, so {filled} single steps."
        warn(DataWarning(f"{problem} Pass {advice}, or the single step as freq to keep them."))
