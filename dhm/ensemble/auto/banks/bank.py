"""A bank: every series runs the same K dynamic linear models, and forecasts by their weighted mean.

The weights come from each setting's absolute errors at all leads up to the horizon, and for the first leads from its
one-step errors too (`scores.regret`). A stack then corrects the mean: one ridge regression, over all series, of the
mean's error on the settings' departures from it. Its coefficients may be negative, so it can take the trend of one
setting and the season of another. For hourly and daily data it also has some naive forecasts (`recall.py`).
"""

import numpy as np
from scipy.linalg import lapack

from dhm.ensemble.auto.banks import recursions
from dhm.ensemble.auto.banks.gains import BankGains
from dhm.ensemble.auto.banks.recall import Recall
from dhm.ensemble.auto.banks.recursions import ERROR, LASTING, LASTING_SHARE, RECENT
from dhm.ensemble.auto.banks.schedule import Due, Schedule
from dhm.ensemble.auto.pooling import Voters
from dhm.ensemble.learner import Learner
from dhm.ensemble.scores import regret, weights_of
from dhm.runtime.jit import Array, Index, owned

OWN, POOLED, POOLED_INDEX = 9.0, 20.0, 15.0
# Half-lives, in horizons.
MEMORY, STACK_MEMORY = 4.0, 16.0
# One-step errors count for about this share of the horizon.
NEAR = 0.3
# The stack's ridge, relative to its regressors' size: always, and for one horizon's worth of periods and of values.
RIDGE, RIDGE_PERIODS, RIDGE_VALUES = 0.04, 0.4, 6.0
MOST_CORRECTION, MOST_STACKED = 1.5, 300
# The variance of a period's change, on a member's scale, where there is no series to go by.
USUAL_CHANGE = 0.02


class Bank(Learner):
    """With `kinds`, its series are indices. Then only those of one kind pool their weights, and there is no stack."""

    def __init__(
        self,
        series: int,
        gains: BankGains,
        schedule: Schedule,
        kinds: Index | None = None,
        voters: Voters | None = None,
    ) -> None:
        self.voters = voters or Voters.everyone(series)
        K, ring = gains.Q.shape[1], (series, schedule.slots, schedule.horizon)
        self.gains, self.schedule, self.kinds = gains, schedule, None if kinds is None else tuple(kinds.tolist())
        self.first = np.zeros(series)  # each series' first value, which is taken off the rest to save digits
        self.m, self.running = np.zeros((series, *gains.A.shape[1:]), np.float32), np.zeros((series, 5, K), np.float32)
        self.counts, self.gaps = np.zeros(series, np.int64), np.zeros(series, np.int64)
        self.loss, self.scored = np.zeros((series, K), np.float32), np.zeros(series)
        self.kept, self.means = np.zeros((*ring, K), np.float32), np.full(ring, np.nan, np.float32)
        self.sds = np.ones(ring, np.float32)
        self.recall = Recall(series, schedule if kinds is None else schedule._replace(cycles=()))
        width = K + self.recall.width
        self.gram, self.moment, self.stacked = np.zeros((width, width)), np.zeros(width), np.zeros(2)

    def expect(self, change: Array) -> None:
        """Start the scale of each series with no value yet, from the variance of its changes or else the others'."""
        if (waiting := self.counts == 0).any():
            settled, at = self.gains.Q[-1], self.voters.at
            others = self.running[at, LASTING, 0][~waiting[at]] * settled[0]
            others = others if others.size else change[at][change[at] > 0]
            change = np.where(change > 0, change, np.median(others) if others.size else USUAL_CHANGE)
            self.running[waiting, RECENT] = self.running[waiting, LASTING] = change[waiting, None] / settled

    def absorb(self, Z: Array, due: Due) -> None:
        """Values (series, periods), with NaN for none."""
        if (waiting := np.flatnonzero(self.counts == 0)).size:
            self.first[waiting] = np.nan_to_num(Z[waiting, np.isnan(Z[waiting]).argmin(axis=1)])
        Z, gains = owned(Z - self.first[:, None], np.float32), self.gains
        recursions.add_losses(Z, self.kept, self.means, *due, self.loss, self.scored)
        if self.kinds is None:
            self._add_to_stack(Z, due)
            self.recall.absorb(Z)
        rate = 1 - self.schedule.kept(MEMORY) ** (1 / self.schedule.stride)
        state = self.m, self.running, self.counts, self.gaps
        recursions.filter_means(Z, *state, gains.G, gains.A, gains.Q, gains.robustness, rate)

    def _add_to_stack(self, Z: Array, due: Due) -> None:
        some = np.arange(len(Z))[self.voters.few(MOST_STACKED)]
        X = np.empty((some.size * due.slot.size, self.moment.size + 1), np.float32)
        if n := recursions.stack_rows(Z, self.kept, self.recall.kept, self.means, self.sds, due, some, X):
            products = X[:n].T @ X[:n]
            self.gram += products[:-1, :-1]
            self.moment += products[-1, :-1]
            self.stacked += due.slot.size / self.schedule.overlap, n

    def _stack(self) -> Array:
        K, (periods, values) = self.moment.size, (self.stacked / self.schedule.horizon + 1e-9).tolist()
        if not self.moment.any():
            return np.zeros(K, np.float32)
        system = self.gram.copy()
        system.flat[:: K + 1] += (system.trace() / K + 1e-9) * (RIDGE + RIDGE_PERIODS / periods + RIDGE_VALUES / values)
        return lapack.dposv(system.T, self.moment, lower=1, overwrite_a=1)[1].astype(np.float32)

    def weights(self) -> tuple[Array, Array]:
        """(series, K), for all leads and for the first."""
        kinds, prior = (
            None if self.kinds is None else np.array(self.kinds),
            self.schedule.horizon * self.schedule.overlap / 4,
        )
        far = regret(
            self.loss, self.scored, prior, OWN, POOLED if kinds is None else POOLED_INDEX, kinds, self.voters.at
        )
        near = far / 2 + regret(self.running[:, ERROR], self.counts, 3.0, OWN, POOLED, kinds, self.voters.at)
        return owned(weights_of(far), np.float32), owned(weights_of(near), np.float32)

    def forecast(self, leads: int, slot: int | None = None) -> tuple[Array, Array]:
        """Means and sds, (series, leads). At an origin, they are also kept in its slot."""
        (weights, near), (reach, sds, row) = self.weights(), self.gains.ahead(leads, self.counts)
        variance = (1 - LASTING_SHARE) * self.running[:, RECENT] + LASTING_SHARE * self.running[:, LASTING]
        scaled, nearness = weights * np.sqrt(variance), np.exp(-np.arange(leads) / (NEAR * self.schedule.horizon))
        found, both, K = np.empty((len(weights), leads, 3), np.float32), self._stack(), weights.shape[1]
        stack, naive, step = both[:K], both[K:], max(1, 2**17 // (leads * K))
        for at in (slice(start, start + step) for start in range(0, len(weights), step)):
            f = recursions.forecasts(self.m[at], reach)
            recursions.mixed(f, weights[at], near[at], nearness, stack, scaled[at], sds, row[at], found[at])
            if slot is not None:
                self.kept[at, slot] = f
        mean, sd, correction = found.transpose(2, 0, 1).copy()
        if naive.size:
            correction = correction + sd * ((departures := self.recall.departures(mean, sd)) @ naive)
            if slot is not None:
                self.recall.kept[:, slot] = departures
        if slot is not None:
            self.means[:, slot], self.sds[:, slot] = np.where(self.counts[:, None] > 1, mean, np.nan), sd
            self._discount()
        most = MOST_CORRECTION * sd
        return self.first[:, None] + mean + np.minimum(np.maximum(correction, -most), most), sd

    def parts(self, leads: int, blocks: Index) -> Array:
        """What the states in each of some sets of blocks, (sets, B), add to the means: (sets, series, leads)."""
        m, FG = self.m * self.weights()[0][:, None, None], self.gains.ahead(leads, self.counts)[0].each[:leads]
        return np.array([m[:, own].reshape(len(m), -1) @ FG[:, own].reshape(leads, -1).T for own in blocks], float)

    def _discount(self) -> None:
        kept, stacked = self.schedule.kept(MEMORY), self.schedule.kept(STACK_MEMORY, 60)
        self.loss *= kept
        self.scored *= kept
        for sums in (self.gram, self.moment, self.stacked):
            sums *= stacked
