"""The hierarchy: each value as the panel's index, plus an index for each of its groups, plus its own departure.

    z[i, t] = u[0, t] + sum over groupings j of u[j, group of i, t] + d[i, t]

In a balanced Gaussian hierarchy, the means and the departures from them are independent dynamic linear models, which is
why each can have a bank of its own. Here an index is a robust weighted mean of how far the series stand from their
usual departures, so series may come and go, and a spike or a closure in one does not move it.

In a large panel the voters' indices come first. Every series is weighed against those, and the indices that the banks
get are the weighted means over all the series. So a small group has one even if none of its series votes.
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.ensemble.auto.pooling import Voters
from dhm.ensemble.learner import Learner
from dhm.runtime.jit import Array, Index, inlined, kernel, owned

# The least weights of a new period in a series' usual departure, and in its variance about that.
DEPARTURE_RATE, VARIANCE_RATE = 0.1, 0.05
# A group's index is shrunk to zero by this many series' worth.
SHRINKAGE = 1.0
ROUNDS = 5
# An index's sums in a period: weighted distances, weights, series weighed, weighted rates, and series with a value.
DISTANCE, WEIGHT, WEIGHED, RATE, PRESENT = range(SUMS := 5)


@inlined
def _weight(size: float, variance: float, typical: float, spread: float) -> float:
    """What finer groups will explain is no outlier, so only the excess over the spread counts."""
    excess = max(size - 2 * spread, 0.0)
    return 1 / (variance + 0.3 * typical + excess * excess / 4)


class _Work(NamedTuple):
    """Room for one period."""

    old: Index  # the series that have a value and a usual departure, with the voters first
    left: Array  # for each series, what the indices so far leave of its distance from that
    u: Array  # the indices
    sums: Array  # (count, 3)


@inlined
def _robust_means(n: np.int64, rows: Index, j: int, variance: Array, typical: float, work: _Work) -> float:
    """Grouping j's indices, from the first n old series. Returns their weighted mean distance from those."""
    spread, u, sums = 0.0, work.u, work.sums
    for round_ in range(ROUNDS if n else 0):
        sizes = weights = 0.0
        for at in range(n):
            i = work.old[at]
            g, left = rows[i, j], work.left[i]
            size = abs(left - u[g]) if round_ else 0.0
            weight = _weight(size, variance[i], typical, spread)
            sizes, weights = sizes + weight * size, weights + weight
            sums[g, 0] += weight * left
            sums[g, 1] += weight
            sums[g, 2] += 1
        spread = sizes / weights
        for g in range(u.size):
            count = sums[g, 2]
            if count:
                u[g] = sums[g, 0] / sums[g, 1] * count / (count + SHRINKAGE * (j > 0))
                sums[g, 0] = sums[g, 1] = sums[g, 2] = 0.0
    return spread


@kernel
def _split(
    Z: Array,
    rows: Index,
    own: tuple[Array, Array, Index],
    order: Index,
    voters: int,
    work: _Work,
    found: tuple[Array, Array],
    counted: Index | None,
    whole: Array,
) -> None:
    """Fill in the voters' indices (count, periods), and departures (series, periods). `rows` is each series' indices.

    It adds the sums of any `counted` series to `whole`, (periods, count, SUMS).
    """
    (usual, variance, counts), (old, left, u, _), (U, D) = own, work, found
    for t in range(Z.shape[1]):
        n, every, typical = np.int64(0), 0, 0.0
        for turn in range(order.size):
            i = order[turn]
            if Z[i, t] == Z[i, t] and counts[i]:
                old[every], left[i], every = i, Z[i, t] - usual[i], every + 1
                if turn < voters:
                    n, typical = n + 1, typical + math.sqrt(variance[i])
        typical = (typical / n) * (typical / n) + 1e-14 if n else 0.01
        for g in range(u.size):
            u[g] = 0.0
        for j in range(rows.shape[1]):
            spread = _robust_means(n, rows, j, variance, typical, work)
            if counted is not None:
                # The voters' index of a small group is poor, so a series may stand as far from it as from none.
                spread = 0.0 if j else spread
                for at in range(n if j else 0):
                    spread += abs(left[old[at]]) / n
            for at in range(every):
                i = old[at]
                g = rows[i, j]
                if counted is not None and counted[i]:
                    weight = _weight(abs(left[i] - u[g]), variance[i], typical, spread)
                    whole[t, g, DISTANCE] += weight * left[i]
                    whole[t, g, WEIGHT] += weight
                    whole[t, g, WEIGHED] += 1
                    whole[t, g, RATE] += weight * max(DEPARTURE_RATE, 1 / (counts[i] + 1))
                left[i] -= u[g]
        for i in range(len(Z)):
            departure = Z[i, t]
            if departure == departure:
                for j in range(rows.shape[1]):
                    g = rows[i, j]
                    departure, U[g, t] = departure - u[g], u[g]
                    if counted is not None and counted[i]:
                        whole[t, g, PRESENT] += 1
                D[i, t], count, before = departure, counts[i] + 1, variance[i]
                most = math.sqrt(9 * before + typical) if count > 2 else math.inf
                error = min(max(departure - usual[i], -most), most)
                usual[i] += max(DEPARTURE_RATE, 1 / count) * error
                square = typical if count == 1 else error * error
                counts[i], variance[i] = count, before + max(VARIANCE_RATE, 1 / count) * (square - before)


@kernel
def _widened(voted: Array, whole: Array, offsets: Array) -> Array:
    """The indices of all the series, from the voters' and the sums of all.

    The usual departures were measured from the voters' indices. `offsets` is how far these have usually been from them.
    """
    U = np.full(voted.shape, np.nan)
    for t in range(len(whole)):
        panel = 0.0
        for g, sums in enumerate(whole[t]):
            if sums[WEIGHED]:
                mean = sums[DISTANCE] / sums[WEIGHT] + offsets[g] - panel
                U[g, t] = mean * sums[WEIGHED] / (sums[WEIGHED] + SHRINKAGE * (g > 0))
                # A group with no voter is not in every part, and the voters' index of it is zero.
                change = U[g, t] - (0.0 if np.isnan(voted[g, t]) else voted[g, t]) - offsets[g]
                offsets[g] += sums[RATE] / sums[WEIGHT] * change
                panel = panel if g else change
            elif sums[PRESENT]:
                U[g, t] = 0.0
    return U


def index_rows(groups: Index) -> Index:
    """(series, 1 + groupings): where each series' indices are. The groupings take turns, so new groups come last."""
    J = groups.shape[1]
    return owned(np.column_stack([np.zeros(len(groups), int), 1 + groups * J + np.arange(J)]), np.int64)


def index_kinds(counts: tuple[int, ...]) -> Index:
    """The grouping of each index, from 0 for the panel's, given how many groups each has."""
    return np.append(0, np.tile(1 + np.arange(len(counts)), max(counts, default=0)))


class Indices(Learner):
    """Each series' usual departure, and its variance about that. Any `turns` are the order of the groupings."""

    def __init__(self, series: int, count: int, voters: Voters | None = None, turns: tuple[int, ...] = ()) -> None:
        self.count, self.voters, self.turns = count, voters or Voters.everyone(series), turns
        self.usual, self.variance, self.counts = np.zeros(series), np.zeros(series), np.zeros(series, np.int64)
        self.offsets = np.zeros(count) if self.voters.sampled else None

    def voted(self, Z: Array, groups: Index, counted: Index | None = None) -> tuple[Array, Array, Array]:
        """Take in values (series, periods). Returns the voters' indices, the departures, and any counted sums."""
        rows, own = index_rows(groups), (self.usual, self.variance, self.counts)
        rows = owned(rows[:, [0, *(1 + j for j in self.turns)]], np.int64) if self.turns else rows
        sums = np.zeros((0 if counted is None else Z.shape[1], self.count, SUMS))
        work = _Work(np.zeros(len(Z), np.int64), np.zeros(len(Z)), np.zeros(self.count), np.zeros((self.count, 3)))
        found = np.full((self.count, Z.shape[1]), np.nan), np.full(Z.shape, np.nan)
        _split(owned(Z), rows, own, self.voters.order, self.voters.size, work, found, counted, sums)
        return *found, sums

    def split(
        self, Z: Array, groups: Index, basis: Array | None = None, totals: Array | None = None
    ) -> tuple[Array, Array]:
        """Take in values (series, periods). Returns the indices and the departures.

        In a large panel the indices are those of any other `basis`, and a part of one is given the `totals` of all.
        """
        if self.offsets is None:
            return self.voted(Z, groups)[:2]
        voted, _, sums = self.voted(
            Z if basis is None else basis, groups, None if totals is not None else np.ones(len(Z), bool)
        )
        U = _widened(voted, sums if totals is None else owned(totals), self.offsets)
        return U, Z - sum(U[row] for row in index_rows(groups).T)
