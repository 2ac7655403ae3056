"""The hierarchy: each value as the panel's index, plus an index for each of its groups, plus its own departure.

    z[i, t] = u[0, t] + sum over groupings j of u[j, group of i, t] + d[i, t]

In a balanced Gaussian hierarchy, the means and the departures from them are independent dynamic linear models, which is
why each can have a bank of its own. Here an index is a robust weighted mean of how far the series stand from their
usual departures, so series may come and go, and a spike or a closure in one does not move it.
"""

import numpy as np

from dhm.ensemble.learner import Learner
from dhm.runtime.jit import Array, Index, kernel, owned

# The least weights of a new period in a series' usual departure, and in its variance about that.
DEPARTURE_RATE, VARIANCE_RATE = 0.1, 0.05
# A group's index is shrunk to zero by this many series' worth.
SHRINKAGE = 1.0
ROUNDS = 5


@kernel
def _split(Z: Array, rows: Index, count: int, usual: Array, variance: Array, counts: Index) -> tuple[Array, Array]:
    """Indices (count, periods) and departures (series, periods). `rows` is each series' index in each grouping."""
    U, D = np.full((count, Z.shape[1]), np.nan), np.full(Z.shape, np.nan)
    left, old, u, sums = np.zeros(len(Z)), np.zeros(len(Z), np.int64), np.zeros(count), np.zeros((count, 3))
    for t in range(Z.shape[1]):
        n, typical = 0, 0.0
        for i in range(len(Z)):
            if Z[i, t] == Z[i, t] and counts[i]:
                old[n], left[i] = i, Z[i, t] - usual[i]
                n, typical = n + 1, typical + np.sqrt(variance[i])
        typical = (typical / n) ** 2 + 1e-14 if n else 0.01
        u.fill(0.0)
        for j in range(rows.shape[1]):
            spread = 0.0
            for round_ in range(ROUNDS):
                sums.fill(0.0)
                sizes = weights = 0.0
                for i in old[:n]:
                    g = rows[i, j]
                    size = abs(left[i] - u[g]) if round_ else 0.0
                    # What finer groups will explain is no outlier, so only the excess over the spread counts.
                    weight = 1 / (variance[i] + 0.3 * typical + max(size - 2 * spread, 0.0) ** 2 / 4)
                    sizes, weights = sizes + weight * size, weights + weight
                    sums[g, 0], sums[g, 1], sums[g, 2] = (
                        sums[g, 0] + weight * left[i],
                        sums[g, 1] + weight,
                        sums[g, 2] + 1,
                    )
                spread = sizes / weights if n else 0.0
                for g in range(count):
                    if sums[g, 2]:
                        u[g] = sums[g, 0] / sums[g, 1] * sums[g, 2] / (sums[g, 2] + SHRINKAGE * (j > 0))
            for i in old[:n]:
                left[i] -= u[rows[i, j]]
        for i in range(len(Z)):
            if Z[i, t] == Z[i, t]:
                D[i, t] = Z[i, t]
                for g in rows[i]:
                    D[i, t], U[g, t] = D[i, t] - u[g], u[g]
                counts[i] += 1
                error, most = D[i, t] - usual[i], np.sqrt(9 * variance[i] + typical) if counts[i] > 2 else np.inf
                error = min(max(error, -most), most)
                usual[i] += max(DEPARTURE_RATE, 1 / counts[i]) * error
                square = typical if counts[i] == 1 else error * error
                variance[i] += max(VARIANCE_RATE, 1 / counts[i]) * (square - variance[i])
    return U, D


def index_rows(groups: Index) -> Index:
    """(series, 1 + groupings): where each series' indices are. The groupings take turns, so new groups come last."""
    J = groups.shape[1]
    return owned(np.column_stack([np.zeros(len(groups), int), 1 + groups * J + np.arange(J)]), np.int64)


def index_kinds(counts: tuple[int, ...]) -> Index:
    """The grouping of each index, from 0 for the panel's, given how many groups each has."""
    return np.append(0, np.tile(1 + np.arange(len(counts)), max(counts, default=0)))


class Indices(Learner):
    """Each series' usual departure, and its variance about that."""

    def __init__(self, series: int, count: int) -> None:
        self.count, self.usual, self.variance, self.counts = (
            count,
            np.zeros(series),
            np.zeros(series),
            np.zeros(series, np.int64),
        )

    def split(self, Z: Array, groups: Index) -> tuple[Array, Array]:
        """Take in values (series, periods). Returns the indices and the departures."""
        return _split(owned(Z), index_rows(groups), self.count, self.usual, self.variance, self.counts)
