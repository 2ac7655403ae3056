"""Which cycles a panel has: those that its calendar suggests, and any clear ones in its spectrum."""

import numpy as np
from scipy import ndimage

from dhm.data.time.calendar import Calendar
from dhm.ensemble.auto.banks.settings import waves_of
from dhm.runtime.jit import Array

YEAR = 365.25
# A longer cycle than this is left to the trend, unless the user names it.
LONGEST = 4000
LEAST_CYCLES, MOST_FOUND, PADDING = 2.5, 2, 16
# A peak stands this many robust sds over the spectrum around it, and at least this many times as high.
CLEAR, LEAST_HEIGHT, LEAST_EXTRA_HEIGHT = 5.5, 3.0, 20.0


def calendar_cycles(calendar: Calendar) -> tuple[float, ...]:
    """The day, week and year, in periods. They are kept however short the history is, since it will grow."""
    days, season = calendar.days, calendar.season
    if days is None:
        return ()
    if 1.1 < days < 1.9 and season > 1:  # some days of each week
        cycles = [season, YEAR / days]
    else:
        cycles = [1 / days, 7 / days] if days < 0.9 else [7 / days, YEAR / days]
    # Days and weeks do not divide the year, and months do.
    rounded = (round(cycle) if abs(cycle - round(cycle)) < 4e-4 * cycle else round(cycle, 2) for cycle in cycles)
    return tuple(float(cycle) for cycle in rounded if 2 <= cycle <= LONGEST)


def _heights(Z: Array) -> tuple[Array, Array]:
    """Finely spaced frequencies, and the mean periodogram of the series' changes over its running median."""
    changes = np.diff(Z)
    changes = np.nan_to_num(
        changes - np.nansum(changes, 1, keepdims=True) / (1e-9 + (changes == changes).sum(1, keepdims=True))
    )
    most = 3 * np.quantile(np.abs(changes), 0.95, axis=1, keepdims=True)
    changes, T = np.clip(changes, -most, most), changes.shape[1]
    changes /= np.sqrt(np.square(changes).sum(axis=1, keepdims=True)) + 1e-100
    window = np.sin(np.pi * (np.arange(T) + 0.5) / T) ** 0.5
    power = np.square(np.abs(np.fft.rfft(changes * window, PADDING * T))).mean(axis=0)
    around = ndimage.median_filter(power[::PADDING], max(9, min(T // 6, 41)) | 1, mode="mirror")
    around = np.interp(np.arange(power.size) / PADDING, np.arange(around.size), around)
    return np.fft.rfftfreq(PADDING * T), power / (around + 1e-4 * power.mean() + 1e-100)


def found_cycles(Z: Array, known: tuple[float, ...], dated: bool) -> tuple[float, ...]:
    """The known cycles and any others of some series, (series, periods), on a scale where seasons add.

    A cycle that a calendar does not suggest is rare, so in `dated` series it has to be very clear.
    """
    T, cycles = Z.shape[1], list(known)
    if T < 12:
        return known
    frequency, height = _heights(Z)
    roots = np.cbrt(height)
    sd = min(1.5 * np.median(np.abs(roots - 1)), 0.4)
    least = max((1 + CLEAR * sd) ** 3, LEAST_EXTRA_HEIGHT if dated else LEAST_HEIGHT)

    def miss(period: float, at: float) -> float:
        """How far a frequency is from a cycle's nearest harmonic, in the spectrum's resolution."""
        return abs(at - max(round(at * period), 1) / period) * T

    for _ in range(6):
        open_ = (frequency > LEAST_CYCLES / T) & (height > least)
        for wave in waves_of(tuple(sorted(cycles))):
            open_ &= np.abs(frequency - wave.harmonic / wave.period) > 2.5 / T
        if not open_.any():
            break
        peak, own = frequency[np.argmax(height * open_)], [period for period in cycles if period not in known]
        longer = [
            (short, k * short) for short in own if short % 1 == 0 for k in range(2, 8) if k * short < T / LEAST_CYCLES
        ]
        nested = min(longer, key=lambda pair: max(miss(pair[1], peak), 0.1), default=None)
        if nested and miss(nested[1], peak) < 0.5:
            # The first peak was a harmonic of this cycle, or else is a cycle within it.
            cycles = [period for period in cycles if period != nested[0] or nested[1] > 60]
            cycles.append(nested[1])
        elif len(own) < MOST_FOUND:
            whole = round(1 / peak)
            cycles.append(float(whole) if abs(1 / whole - peak) < 0.3 / T else round(1 / peak, 2))
    return tuple(sorted(set(cycles)))
