"""Naive forecasts from a series' last few cycles, for a bank's stack to draw on.

Their medians pass over a holiday or an outage as no linear filter can, which matters for hourly and daily data.
"""

import numpy as np

from dhm.ensemble.auto.banks.schedule import Schedule
from dhm.ensemble.learner import Learner
from dhm.runtime.jit import Array

CYCLES, FEW = 7, 3
# A departure from the bank's mean counts for at most this many sds, and this many times a setting's.
MOST, WEIGHT = 2.0, 2.5


def _median(values: Array) -> Array:
    """Over the last axis, without the NaNs."""
    ordered, n = values.copy(), values.shape[-1]
    ordered.sort()
    found = (ordered[..., (n - 1) // 2] + ordered[..., n // 2]) / 2
    if (gaps := np.isnan(ordered[..., -1])).any():
        rows = ordered[gaps]
        each, count = np.arange(len(rows)), n - np.isnan(rows) @ np.ones(n, np.intp)
        found[gaps] = (rows[each, (count - 1) // 2] + rows[each, count // 2]) / 2
    return np.asarray(found)


class Recall(Learner):
    """The latest values, and the departures that were forecast from the last origins."""

    def __init__(self, series: int, schedule: Schedule) -> None:
        self.cycles, self.width = schedule.cycles, (3 + 6 * len(schedule.cycles)) * bool(schedule.cycles)
        self.values = np.full((series, CYCLES * (max(self.cycles) + 1) if self.cycles else 0), np.nan, np.float32)
        self.kept = np.zeros((series, schedule.slots, schedule.horizon, self.width), np.float32)

    def absorb(self, Z: Array) -> None:
        """Values (series, periods)."""
        self.values[:] = np.hstack([self.values, Z])[:, Z.shape[1] :]

    def departures(self, mean: Array, sd: Array) -> Array:
        """Of the naive forecasts from some means, (series, leads), in their sds: (series, leads, width)."""
        z, leads, back = self.values, np.arange(mean.shape[1]), np.arange(CYCLES)
        found = np.empty((self.width, *mean.shape), np.float32)
        found[:3] = np.array([z[:, -1], _median(z[:, -FEW:]), _median(z[:, -CYCLES:])])[..., None] - mean
        for own, cycle in zip(found[3:].reshape(-1, 6, *mean.shape), self.cycles, strict=True):
            phase, latest, count = leads % cycle, -1 - np.arange(min(cycle, CYCLES)), min(cycle, leads.size)
            # The same place in earlier cycles: for each lead's phase, and then for the latest values.
            same = z.take(np.append(leads[:count] - cycle, latest)[:, None] - cycle * back, axis=1)
            usual, fading = _median(same), np.exp(-3 * (leads + 1) / cycle)
            own[:3] = (
                np.array([same[:, :count, 0], _median(same[:, :count, :FEW]), usual[:, :count]])[..., phase] - mean
            )
            change = np.array(
                [_median(z[:, latest] - usual[:, count:]), *(z[:, t] - z[:, t - cycle] for t in (-1, -2))]
            )
            change[np.isnan(change)] = 0.0
            excess, last, before = change[..., None]
            own[3], own[4], own[5] = own[2] + excess, (own[0] + last) * fading, (last - before) * ((leads + 1) * fading)
        found /= sd
        found[np.isnan(found)] = 0.0
        return (WEIGHT * np.minimum(np.maximum(found, -MOST, out=found), MOST, out=found)).transpose(1, 2, 0)
