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
    ordered, count = np.sort(values, axis=-1), (values == values).sum(axis=-1, keepdims=True)
    return np.asarray(
        np.take_along_axis(ordered, np.concatenate([count - 1, count], axis=-1) // 2, axis=-1).mean(axis=-1)
    )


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
        found = [own[:, None] - mean for own in (z[:, -1], _median(z[:, -FEW:]), _median(z[:, -CYCLES:]))]
        for cycle in self.cycles:
            same, latest = z[:, (leads % cycle)[:, None] - cycle * (1 + back)], -1 - np.arange(min(cycle, CYCLES))
            usual, fading = _median(same), np.exp(-3 * (leads + 1) / cycle)
            excess = np.nan_to_num(_median(z[:, latest] - _median(z[:, latest[:, None] - cycle * back])))[:, None]
            change = np.nan_to_num(z[:, [-1, -2]] - z[:, [-1 - cycle, -2 - cycle]])
            found += [own - mean for own in (same[..., 0], _median(same[..., :FEW]), usual, usual + excess)]
            found += [(same[..., 0] + change[:, :1] - mean) * fading, -np.diff(change) * (leads + 1) * fading]
        return (WEIGHT * np.clip(np.nan_to_num(np.stack(found, axis=-1) / sd[..., None]), -MOST, MOST)).astype(
            np.float32
        )
