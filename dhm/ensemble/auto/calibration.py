"""The width and shape of a member's forecasts, learned from its own errors.

    error[i, h] = sd[i, h] * by_lead[h] * by_series[i] * by_phase[i, phase] * u

Here sd is the bank's own, and the phase is the place in the shortest season. Each factor is a shrunken mean of recent
absolute errors. The distribution of u is a histogram over the whole panel, which starts as a Student-t.
"""

import numpy as np
from scipy import special

from dhm.ensemble.auto.banks.schedule import Due, Schedule
from dhm.ensemble.auto.pooling import Voters
from dhm.ensemble.learner import Learner
from dhm.runtime.jit import Array, Index, kernel, owned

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
    for turn, i in enumerate(order):
        for d in range(lead.size):
            if u[i, d] == u[i, d]:
                h, p = lead[d], phase[d]
                by_lead, by_series, by_phase = factors[0][0, h], factors[1][i, 0], factors[2][i, p]
                v = u[i, d] / (by_lead * by_series * by_phase)
                size = min(abs(v), MOST_SIZE)
                if turn < voters:
                    place = np.log(abs(v) + np.sqrt(v * v + 1)) * (1 if v > 0 else -1)
                    histogram[int(min(max((place / REACH + 1) * BINS / 2, 0.0), BINS - 1.0))] += 1
                for j, (row, column, factor) in enumerate(
                    ((0, h, by_lead * by_series), (i, 0, by_series), (i, p, by_phase))
                ):
                    if j or turn < voters:
                        sums[j][row, column, 0] += size * factor
                        sums[j][row, column, 1] += 1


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
        (total, count), X = self.lead[0].T, np.column_stack([np.ones(H), np.log(np.arange(1, H + 1))])
        weighted, sizes = X.T * (count / overlap), np.log((total + 1e-3) / (count + 1e-3) / MEAN_SIZE)
        by_lead = np.exp(X @ np.linalg.solve(weighted @ X + np.diag(PRIOR_LEAD), weighted @ np.maximum(sizes, -3)))
        total, count = np.moveaxis(self.series, 2, 0)
        usual = (total[at].sum() + MEAN_SIZE) / (count[at].sum() + 1)
        by_series = ((total / usual + H * overlap) / (count + H * overlap)) ** SERIES_POWER
        (total, count), prior = np.moveaxis(self.phase, 2, 0), PRIOR_PHASE * overlap
        usual = (total[at].sum() + MEAN_SIZE) / (count[at].sum() + 1)
        shared = (total[at].sum(axis=0) / usual + prior) / (count[at].sum(axis=0) + prior)
        own = (total.sum(axis=1, keepdims=True) + usual) / (count.sum(axis=1, keepdims=True) + 1) + 1e-3
        return by_lead[None], by_series, (total / own + prior * shared) / (count + prior)

    def widths(self, mean: Array, sd: Array, passed: int, slot: int | None, doubt: Array | None = None) -> Array:
        """The scale of u for forecasts (series, leads), with any further sd. At an origin, they are also kept."""
        (by_lead, by_series, by_phase), leads = self._factors(), np.arange(sd.shape[1])
        if slot is not None:
            self.means[:, slot], self.sds[:, slot] = mean, sd
            self.by_lead[:], self.by_series[:], self.by_phase[:] = by_lead, by_series, by_phase
            for sums in (*self._sums, self.histogram):
                sums *= self.schedule.kept(MEMORY)
        sd = sd * by_lead[:, np.minimum(leads, by_lead.size - 1)]
        sd = sd if doubt is None else np.hypot(sd, doubt)
        return WIDTH * sd * by_series * by_phase[:, (passed + leads) % by_phase.shape[1]]

    def shape(self, levels: Array) -> Array:
        """The quantiles of u, about its median. A past bias says little about the next, so it is left out."""
        mass = np.append(0.0, np.cumsum(self.histogram + PRIOR_SHAPE * self.schedule.overlap * START))
        found = np.interp(np.append(levels, [0.1, 0.9, 0.5]), mass / mass[-1], EDGES)
        found -= found[-1]
        most = np.maximum(np.abs(special.stdtrit(TAIL_DF, levels)) / special.stdtrit(TAIL_DF, 0.9), 1.0)
        return np.clip(found[:-3], found[-3] * most, found[-2] * most)
