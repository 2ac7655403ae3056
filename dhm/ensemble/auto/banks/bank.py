"""A bank: every series runs the same K dynamic linear models, and forecasts by their weighted mean.

The weights come from each setting's absolute errors at all leads up to the horizon, and for the first leads from its
one-step errors too (`scores.regret`). A stack then corrects the mean: one ridge regression, over all series, of the
mean's error on the settings' departures from it. Its coefficients may be negative, so it can take the trend of one
setting and the season of another. For hourly and daily data it also has some naive forecasts (`recall.py`).
"""

import numpy as np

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
        """Weighted as for least absolute errors, with a bound on what one value can do."""
        some = self.voters.few(MOST_STACKED)
        mean, sd = self.means[some][:, due.slot, due.lead], self.sds[some][:, due.slot, due.lead]
        error = (Z[some][:, due.column] - mean) / sd
        i, d = np.nonzero(~np.isnan(error))
        error, X = error[i, d], (self.kept[some][i, due.slot[d], due.lead[d]] - mean[i, d, None]) / sd[i, d, None]
        size = np.maximum(np.abs(error), 0.7) * np.maximum(np.einsum("nk,nk->n", X, X) / X.shape[1], 1)
        X = np.hstack([X, self.recall.kept[some][i, due.slot[d], due.lead[d]]])
        weighted = X.T / size
        self.gram += weighted @ X
        self.moment += weighted @ error
        self.stacked += due.slot.size * bool(error.size) / self.schedule.overlap, error.size

    def _stack(self) -> Array:
        K, (periods, values) = self.moment.size, self.stacked / self.schedule.horizon + 1e-9
        ridge = (np.trace(self.gram) / K + 1e-9) * (RIDGE + RIDGE_PERIODS / periods + RIDGE_VALUES / values)
        return np.linalg.solve(self.gram + ridge * np.eye(K), self.moment).astype(np.float32)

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
        (weights, near), (FG, sds, row) = self.weights(), self.gains.ahead(leads, self.counts)
        variance = (1 - LASTING_SHARE) * self.running[:, RECENT] + LASTING_SHARE * self.running[:, LASTING]
        scaled, nearness = weights * np.sqrt(variance), np.exp(-np.arange(leads) / (NEAR * self.schedule.horizon))
        found, (stack, naive) = np.empty((3, len(weights), leads), np.float32), np.split(self._stack(), [FG.shape[-1]])
        step = max(1, 2**20 // (leads * stack.size))
        for at in (slice(start, start + step) for start in range(0, len(weights), step)):
            f = recursions.forecasts(self.m[at], FG)
            found[:, at] = recursions.mixed(f, weights[at], near[at], nearness, stack, scaled[at], sds, row[at])
            if slot is not None:
                self.kept[at, slot] = f
        mean, sd, correction = found[0], np.maximum(found[1], 1e-9), found[2]
        if naive.size:
            correction = correction + sd * ((departures := self.recall.departures(mean, sd)) @ naive)
            if slot is not None:
                self.recall.kept[:, slot] = departures
        if slot is not None:
            self.means[:, slot], self.sds[:, slot] = np.where(self.counts[:, None] > 1, mean, np.nan), sd
            self._discount()
        return self.first[:, None] + mean + np.clip(correction, -MOST_CORRECTION * sd, MOST_CORRECTION * sd), sd

    def parts(self, leads: int, blocks: Index) -> Array:
        """What the states in each of some sets of blocks, (sets, B), add to the means: (sets, series, leads)."""
        m, FG = self.m * self.weights()[0][:, None, None], self.gains.ahead(leads, self.counts)[0]
        return np.array([m[:, own].reshape(len(m), -1) @ FG[:, own].reshape(leads, -1).T for own in blocks], float)

    def _discount(self) -> None:
        self.loss *= self.schedule.kept(MEMORY)
        self.scored *= self.schedule.kept(MEMORY)
        for sums in (self.gram, self.moment, self.stacked):
            sums *= self.schedule.kept(STACK_MEMORY, 60)
