"""Changes of the clock: days that are kept in one zone and stored in another, and days that have no midnight."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from dhm.data.time.grids import DAY, HOUR, TimeGrid, commonest, runs_on_elapsed_time
from dhm.runtime.jit import Index

# One zone for each common pairing of an offset with a rule for summer time. Of two that fit, the earlier is taken.
_ZONES = (
    "Europe/Berlin", "America/New_York", "Europe/London", "America/Chicago", "America/Los_Angeles", "America/Denver",
    "Europe/Athens", "Australia/Sydney", "Pacific/Auckland", "Australia/Adelaide", "America/Halifax",
    "America/Anchorage", "America/St_Johns", "America/Santiago", "America/Sao_Paulo", "America/Mexico_City",
    "America/Havana", "America/Asuncion", "Africa/Cairo", "Africa/Casablanca", "Asia/Jerusalem", "Asia/Beirut",
    "Asia/Amman", "Asia/Tehran", "Europe/Moscow", "Europe/Istanbul", "Atlantic/Azores", "America/Nuuk",
    "Australia/Lord_Howe", "Pacific/Fiji",
)  # fmt: skip


def microseconds(stamps: pd.DatetimeIndex, elapsed: bool) -> Index:
    """From 1970, in UTC if `elapsed`, or else on the stamps' own wall clock."""
    if stamps.tz is not None:
        stamps = stamps.tz_convert(None) if elapsed else stamps.tz_localize(None)
    return stamps.to_numpy().astype("M8[us]").view(np.int64)


def localised(wall: Index, zone: tzinfo | str | None) -> pd.DatetimeIndex:
    """The first instant at which a zone's clock shows each time, or has passed it."""
    stamps = pd.DatetimeIndex(wall.view("M8[us]"))
    return stamps.tz_localize(zone, ambiguous=np.ones(len(stamps), bool), nonexistent="shift_forward")


def in_zone(utc: Index, zone: tzinfo | str) -> pd.DatetimeIndex:
    """Instants, as a zone shows them."""
    return pd.DatetimeIndex(utc.view("M8[us]")).tz_localize("UTC").tz_convert(zone)


def wall_clock(stamps: pd.DatetimeIndex, clock: int | None = None) -> Index:
    """Wall times. One that stands in for the usual time of day, which the clocks skipped, is put back there."""
    wall = microseconds(stamps, False)
    if stamps.tz is None:
        return wall
    usual = wall - wall % DAY + (commonest(wall % DAY) if clock is None else clock)
    if (late := np.flatnonzero((wall > usual) & (wall <= usual + HOUR))).size:
        skipped = late[microseconds(localised(usual[late], stamps.tz), False) == wall[late]]
        wall[skipped] = usual[skipped]
    return wall


@dataclass(frozen=True)
class Rezoned:
    """A grid on the wall clock of another zone than the stamps' own. It takes and gives times in UTC."""

    grid: TimeGrid
    zone: str

    @property
    def name(self) -> str:
        return self.grid.name

    @property
    def season(self) -> int:
        return self.grid.season

    def count(self, times: Index) -> Index:
        return self.grid.count(microseconds(in_zone(times, self.zone), False))

    def times(self, counts: Index) -> Index:
        return microseconds(localised(self.grid.times(counts), self.zone), True)


def takes_utc(grid: TimeGrid) -> bool:
    """Whether the grid's times are instants, and not readings of the stamps' wall clock."""
    return isinstance(grid, Rezoned) or runs_on_elapsed_time(grid)


def _known_zones() -> Iterator[str]:
    for zone in _ZONES:
        try:
            pd.DatetimeTZDtype(tz=zone)
        except (KeyError, TypeError):  # this machine's database lacks it
            continue
        yield zone


def keeping_zone(utc: Index) -> str | None:
    """A zone in which these distinct instants all have one time of day: midnight, if there is such a zone."""
    clocks = np.unique(utc % DAY)
    if clocks.size == 1:
        return "UTC"
    if clocks.size > 4 or np.diff(np.sort(utc)).min() < 22 * HOUR:
        return None
    found = None
    for zone in _known_zones():
        clocks = wall_clock(in_zone(utc, zone)) % DAY
        if not clocks.any():
            return zone
        found = found or (None if np.ptp(clocks) else zone)
    return found


def skipped_to(wall: Index, zone: tzinfo | None) -> Iterator[Index]:
    """What the clock shows in place of each time: in this zone or, with none, in each that it could be."""
    for each in [zone] if zone else _known_zones():
        yield microseconds(localised(wall, each), False)
