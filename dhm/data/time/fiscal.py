"""Fiscal calendars, whose months, quarters and years are whole weeks.

A year has 52 weeks, split as 4-4-5, 4-5-4 or 5-4-4 in each quarter, as four of 13, or as thirteen of 4. It turns on one
weekday: the last in some month, or the nearest to that month's end. So every five or six years it has a 53rd week,
which one period takes. pandas' `FY5253` and `FY5253Quarter` have the same years, but no months.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dhm.data.time.grids import DAY, WEEK, first_days, months_of
from dhm.runtime.jit import Index

_SPLITS: tuple[tuple[int, ...], ...] = ((52,), (13,) * 4, (4, 4, 5) * 4, (4, 5, 4) * 4, (5, 4, 4) * 4, (4,) * 13)
# For periods dated by their ends, "last" is 0 and "nearest" is 3. Their starts are a day later.
_USUAL_SHIFTS = (0, 3, 1, 4)


@dataclass(frozen=True)
class Fiscal:
    """Periods of `weeks`. The year turns on the last `weekday` up to `shift` days after the end of `month`."""

    weeks: tuple[int, ...]
    phase: int  # a day on which a year turns, which gives the weekday
    clock: int
    month: int = 0  # from 1 to 12; with 0, every year has 52 weeks
    shift: int = 0
    longer: int = 0  # which period takes a 53rd week

    @property
    def name(self) -> str:
        split = "-".join(map(str, self.weeks[:3])) if len(self.weeks) == 12 else f"{self.weeks[0]}-week"
        return f"{split} fiscal"

    @property
    def season(self) -> int:
        return len(self.weeks)

    def _turns(self, years: Index) -> Index:
        if not self.month:
            return self.phase + 364 * years
        latest = first_days(12 * years + self.month) - 1 + self.shift
        return latest - (latest - self.phase) % 7

    def _place(self, times: Index) -> tuple[Index, Index, Index]:
        """Each time's year, its week in that year, and whether the year has 53."""
        days = times // DAY
        if self.month:
            years = (months_of(times) - self.month) // 12
            years = years + (days >= self._turns(years + 1)) - (days < self._turns(years))
        else:
            years = (days - self.phase) // 364
        turns = self._turns(years)
        return years, (days - turns) // 7, self._turns(years + 1) - turns > 364

    def _starts(self, long: bool) -> Index:
        """The weeks of a year that come before each period."""
        return np.cumsum((0, *self.weeks[:-1])) + long * (np.arange(self.season) > self.longer)

    def count(self, times: Index) -> Index:
        years, weeks, long = self._place(times)
        usual, late = (self._starts(each).searchsorted(weeks, "right") - 1 for each in (False, True))
        return years * self.season + np.where(long, late, usual)

    def times(self, counts: Index) -> Index:
        years, part = np.divmod(counts, self.season)
        turns = self._turns(years)
        long = self._turns(years + 1) - turns > 364
        return (turns + 7 * np.where(long, self._starts(True)[part], self._starts(False)[part])) * DAY + self.clock


def _fitting(wall: Index, splits: list[tuple[int, ...]]) -> Iterator[Fiscal]:
    """The calendars with 53-week years that have all these times."""
    for month in (12, 1, 9, 6, 3, 2, 4, 5, 7, 8, 10, 11):
        for shift in dict.fromkeys((*_USUAL_SHIFTS, *range(-6, 8))):
            years = Fiscal((52,), int(wall[0] // DAY), int(wall[0] % DAY), month, shift)
            _, weeks, long = years._place(wall)
            usual, late = set(weeks[~long].tolist()), set(weeks[long].tolist())
            for split in splits:
                if usual <= set(np.cumsum((0, *split[:-1])).tolist()):
                    grids = (replace(years, weeks=split, longer=j) for j in reversed(range(len(split))))
                    if found := next((grid for grid in grids if late <= set(grid._starts(True).tolist())), None):
                        yield found


def fiscal_grid(wall: Index) -> Fiscal | None:
    """The likeliest fiscal calendar that has all these sorted times, and has them in most of its periods."""
    gaps = np.diff(wall)
    if wall.size < 4 or (gaps % WEEK).any() or gaps.min() < 4 * WEEK:
        return None
    usual = np.median(gaps) / WEEK
    splits = [split for split in _SPLITS if min(split) * WEEK <= gaps.min() and usual <= max(split) + 1]
    first, clock = divmod(int(wall[0]), DAY)
    even = (Fiscal(split, first, clock) for split in splits)
    plain = next((grid for grid in even if (grid.times(grid.count(wall)) == wall).all()), None)

    def oddness(grid: Fiscal) -> tuple[bool, ...]:
        # Records tend to begin with a year: at its turn if they are dated by starts, or else one period later.
        opens = grid.count(wall[:1])[0] % grid.season == (grid.shift in (0, 3)) % grid.season
        usual_month = opens or grid.month in (12, 1)
        return grid.shift not in _USUAL_SHIFTS, grid.longer < grid.season - 1, not usual_month, not opens

    best = min(_fitting(wall, splits), key=oddness, default=None)
    # Until a 53rd week has been seen, only the commonest rules are trusted to foretell one.
    return best if best and (plain is None or not any(oddness(best)[:3])) else plain
