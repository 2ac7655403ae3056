"""The width and shape of a member's forecasts, learned from its own errors.

    error[i, h] = sd[i, h] * by_lead[h] * by_series[i] * by_phase[i, phase] * u

Here sd is the bank's own, and the phase is the place in the shortest season. Each factor is a shrunken mean of recent
absolute errors. The distribution of u is a histogram over the whole panel, which starts as a Student-t.
"""

import math
from functools import cache, lru_cache

import numpy as np
from scipy import special

from dhm.ensemble.auto.banks.schedule import Due, Schedule
from dhm.ensemble.auto.pooling import Voters
from dhm.ensemble.learner import Learner
from dhm.runtime.jit import Array, Index, inlined, kernel, owned

BINS, REACH = 200, 5.0
EDGES = np.sinh(np.linspace(-REACH, REACH, BINS + 1))
START = np.diff(special.stdtr(5, EDGES / 0.87))
MEAN_SIZE, MOST_SIZE, MEMORY = 0.8, 5.0, 8.0
# How many values' worth of shrinkage each part has. A series' own has a horizon's worth.
PRIOR_LEAD, PRIOR_PHASE, PRIOR_SHAPE = (5.0, 20.0), 10.0, 100.0
# Beyond its outer deciles, u has no heavier tails than this Student-t, or one series' spike would lift all means.
TAIL_DF = 3
SERIES_POWER, WIDTH = 0.8, 0.95
# An effect's forecast is taken to be off by about this share of itself.
EFFECT_ERROR = 0.2


@inlined
def _count(sums: Array, i: int, j: int, size: float) -> None:
    sums[i, j, 0] += size
    sums[i, j, 1] += 1


@kernel
def _tally(
    u: Array,
    lead: Index,
    phase: Index,
    factors: tuple[Array, ...],
    sums: tuple[Array, ...],
    histogram: Array,
    order: Index,
    voters: int,
) -> None:
    """Add errors (series, n), in units of the bank's sd. Factors and sums are by lead, by series and by phase."""
    for turn in range(order.size):
        i = order[turn]
        for d in range(lead.size):
            if u[i, d] == u[i, d]:
                h, p = lead[d], phase[d]
                by_lead, by_series, by_phase = factors[0][0, h], factors[1][i, 0], factors[2][i, p]
                v = u[i, d] / (by_lead * by_series * by_phase)
                size = min(abs(v), MOST_SIZE)
                if turn < voters:
                    place = math.copysign(math.log(abs(v) + math.sqrt(v * v + 1)), v)
                    histogram[int(min(max((place / REACH + 1) * BINS / 2, 0.0), BINS - 1.0))] += 1
                    _count(sums[0], 0, h, size * (by_lead * by_series))
                _count(sums[1], i, 0, size * by_series)
                _count(sums[2], i, p, size * by_phase)


@cache
def _log_leads(horizon: int) -> Array:
    """(3, leads): the first three powers of each lead's log."""
    return np.log(np.arange(1, horizon + 1)) ** np.arange(3)[:, None]


@lru_cache(64)
def _tail_ratios(levels: tuple[float, ...]) -> Array:
    """The most that each quantile may be, over the outer decile on its side."""
    return np.maximum(np.abs(special.stdtrit(TAIL_DF, levels)) / special.stdtrit(TAIL_DF, 0.9), 1.0)


class Calibration(Learner):
    """Each array of sums ends in an axis of two: the absolute errors, and their count."""

    def __init__(self, series: int, schedule: Schedule, phases: int, voters: Voters) -> None:
        self.schedule, self.voters, H = schedule, voters, schedule.horizon
        self.means = np.full((series, schedule.slots, H), np.nan)
        self.sds = np.ones(self.means.shape, np.float32)
        self.lead, self.series, self.phase = (
            np.zeros((*n, 2), np.float32) for n in ((1, H), (series, 1), (series, phases))
        )
        # The factors as of the last origin.
        self.by_lead, self.by_series, self.by_phase = (np.ones(sums.shape[:2], np.float32) for sums in self._sums)
        self.histogram = np.zeros(BINS)

    @property
    def _sums(self) -> tuple[Array, Array, Array]:
        return self.lead, self.series, self.phase

    def absorb(self, Z: Array, passed: int, due: Due, effects: Array | None) -> None:
        """Values (series, periods) that follow `passed` others, and the effects that were taken out of them."""
        sd = self.sds[:, due.slot, due.lead]
        if effects is not None:
            sd = np.hypot(sd, EFFECT_ERROR * effects[:, due.column] / self.by_lead[0, due.lead])
        u, phase = (
            (Z[:, due.column] - self.means[:, due.slot, due.lead]) / sd,
            (passed + due.column) % self.phase.shape[1],
        )
        factors, voters = (self.by_lead, self.by_series, self.by_phase), self.voters
        _tally(owned(u), due.lead, phase, factors, self._sums, self.histogram, voters.order, voters.size)

    def _factors(self) -> tuple[Array, Array, Array]:
        overlap, H, at = self.schedule.overlap, self.schedule.horizon, self.voters.at
        (total, count), X = self.lead[0].T, _log_leads(H)
        weighted, sizes = X * (count / overlap), np.maximum(np.log((total + 1e-3) / (count + 1e-3) / MEAN_SIZE), -3)
        # A line through the log sizes, by ridge regression.
        (a, b, c), (u, v) = weighted.sum(axis=1).tolist(), (weighted[:2] @ sizes).tolist()
        a, c = a + PRIOR_LEAD[0], c + PRIOR_LEAD[1]
        by_lead = np.exp((c * u - b * v + (a * v - b * u) * X[1]) / (a * c - b * b))
        total, count = self.series.transpose(2, 0, 1)
        usual = (total[at].sum() + MEAN_SIZE) / (count[at].sum() + 1)
        by_series = ((total / usual + H * overlap) / (count + H * overlap)) ** SERIES_POWER
        (total, count), prior = self.phase.transpose(2, 0, 1), PRIOR_PHASE * overlap
        totals, counts = self.phase[at].sum(axis=0).T
        usual = (totals.sum() + MEAN_SIZE) / (counts.sum() + 1)
        shared = (totals / usual + prior) / (counts + prior)
        own = (np.einsum("ip->i", total)[:, None] + usual) / (np.einsum("ip->i", count)[:, None] + 1) + 1e-3
        return by_lead[None], by_series, (total / own + prior * shared) / (count + prior)

    def widths(self, mean: Array, sd: Array, passed: int, slot: int | None, doubt: Array | None = None) -> Array:
        """The scale of u for forecasts (series, leads), with any further sd. At an origin, they are also kept."""
        (by_lead, by_series, by_phase), leads = self._factors(), np.arange(sd.shape[1])
        if slot is not None:
            self.means[:, slot], self.sds[:, slot] = mean, sd
            self.by_lead[:], self.by_series[:], self.by_phase[:] = by_lead, by_series, by_phase
            kept = self.schedule.kept(MEMORY)
            for sums in (*self._sums, self.histogram):
                sums *= kept
        sd = sd * by_lead[:, np.minimum(leads, by_lead.size - 1)]
        sd = sd if doubt is None else np.hypot(sd, doubt)
        return WIDTH * sd * by_series * by_phase[:, (passed + leads) % by_phase.shape[1]]

    def shape(self, levels: Array) -> Array:
        """The quantiles of u, about its median. A past bias says little about the next, so it is left out."""
        mass, asked = np.zeros(BINS + 1), tuple(levels.tolist())
        (self.histogram + PRIOR_SHAPE * self.schedule.overlap * START).cumsum(out=mass[1:])
        found, most = np.interp([*asked, 0.1, 0.9, 0.5], mass / mass[-1], EDGES), _tail_ratios(asked)
        found -= found[-1]
        return np.minimum(np.maximum(found[:-3], found[-3] * most), found[-2] * most)
