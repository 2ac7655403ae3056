"""The effects of covariates and holidays: c for each series, shrunk to the panel's.

    z[i, t] = x[i, t]' b[i] + a dynamic linear model,    b[i] ~ N(b0, 1 / R),    b0 ~ N(0, 1 / R0)

The covariates pass through the same filter as z. Regressing z's one-step errors on theirs is then generalised least
squares (de Jong's augmented filter). With S[i] and s[i] a series' weighted sums of those, and P[i] = (S[i] + R)^-1,

    b[i] = P[i] (s[i] + R b0),    (R0 + sum of (R - R P[i] R)) b0 = sum of R P[i] s[i].

Each value changes these by rank one. Weights are the inverse of each series' running variance, and fall for outliers.
In a large panel, the b0 that is taken out of the history is that of the voters alone, and forecasts use that of all.
Series that share a shock and a covariate err together. That is measured from their scores, and widens sums of effects.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, sparse

from dhm.ensemble.auto.banks.bank import USUAL_CHANGE
from dhm.ensemble.auto.banks.gains import BankGains
from dhm.ensemble.auto.pooling import Voters
from dhm.ensemble.dependence import with_panel
from dhm.ensemble.learner import Learner
from dhm.runtime.jit import Array, Index, inlined, kernel, owned

# Prior sds of an effect, on the log scale, for a flag or a covariate's sd: the panel's, and a series' about that.
SHARED_SD, OWN_SD = 0.5, 0.25
# The one setting is never quite a series' own model, so errors are this much larger than it says.
MISFIT = 1.05
OUTLIER, BOUND, MOST_EFFECT = 1.5, 3.0, 4.0


@inlined
def _solve(matrix: Array, vector: Array, L: Array, x: Array) -> None:
    """x = matrix^-1 vector, by Cholesky's method."""
    for a in range(x.size):
        for b in range(a + 1):
            total = matrix[a, b]
            for j in range(b):
                total -= L[a, j] * L[b, j]
            L[a, b] = total / L[b, b] if b < a else np.sqrt(max(total, 1e-12))
        x[a] = vector[a]
        for j in range(a):
            x[a] -= L[a, j] * x[j]
        x[a] /= L[a, a]
    for a in range(x.size - 1, -1, -1):
        for j in range(a + 1, x.size):
            x[a] -= L[j, a] * x[j]
        x[a] /= L[a, a]


@kernel
def _regress(
    Z: Array,
    X: Array,
    gains: tuple[Array, Array, Array],
    own: tuple[Array, Array, Array, Array],
    counts: Index,
    shared: tuple[Array, Array],
    scores: Array,
    order: Index,
    voters: int,
    rest: Array,
) -> Array:
    """Take in Z (series, periods) and X (series, periods, c), and fill in each value's `scores` for each column.

    Returns x' b, with b as it stands after each value. Series with no vote add to `rest` in place of `shared`.
    """
    (G, A, Q), (m, P, Ps, variance), (precision, moment), c, R = gains, own, shared, X.shape[2], 1 / OWN_SD**2
    found, e, v, b0, L = np.zeros(Z.shape), np.zeros(c + 1), np.zeros(c), np.zeros(c), np.zeros((c, c))
    for t in range(Z.shape[1]):
        _solve(precision, moment, L, b0)
        for turn, i in enumerate(order):
            n, seen = counts[i], Z[i, t] == Z[i, t]
            for k in range(c + 1):
                e[k] = X[i, t, k] if k < c else Z[i, t]
            for b in range(len(G)):
                x = m[i, b]
                for k in range(c + 1):
                    first = G[b, 0] * x[0, k] + G[b, 1] * x[1, k]
                    x[0, k], x[1, k] = first, G[b, 2] * x[0, k] + G[b, 3] * x[1, k]
                    e[k] -= first
            if not seen:
                continue
            v.fill(0.0)
            for a in range(c):
                for k in range(c):
                    v[k] += P[i, a, k] * e[a]
            age, alone, pulled, own_doubt, shared_doubt = min(n, len(Q) - 1), e[c], 0.0, 0.0, 0.0
            for k in range(c):
                alone, pulled = alone - e[k] * Ps[i, k], pulled + R * v[k] * b0[k]
                own_doubt, shared_doubt = own_doubt + e[k] * v[k], shared_doubt + (R * v[k]) ** 2 / precision[k, k]
            noise = Q[age] * variance[i]
            sd = np.sqrt(noise + own_doubt + shared_doubt)
            u, counts[i] = abs(alone - pulled) / sd, n + 1
            # The first values say more about the level than about any effect.
            step = 1 / (noise * max(1.0, u / OUTLIER, (u / BOUND) ** 2) + own_doubt) if n > 1 else 0.0
            for a in range(c):
                scores[i, t, a] = step * (alone - pulled) * e[a]
                Ps[i, a] += step * alone * v[a]
                for k in range(c):
                    P[i, a, k] -= step * v[a] * v[k]
                if turn < voters:
                    moment[a] += step * alone * R * v[a]
                    for k in range(c):
                        precision[a, k] += step * R * R * v[a] * v[k]
                else:
                    rest[c, a] += step * alone * R * v[a]
                    for k in range(c):
                        rest[a, k] += step * R * R * v[a] * v[k]
            if n:
                variance[i] = max(variance[i] * (1 + max(0.02, 1 / (n + 1)) * (min(u * u, 6.0) - 1)), 1e-10)
            left, bound = (alone - pulled) * (1 - step * own_doubt), BOUND * sd * (1 + 8 / (n * n + 1e-3))
            e[c] -= left - min(max(left, -bound), bound)
            for b in range(len(G)):
                for j in range(2):
                    for k in range(c + 1):
                        m[i, b, j, k] += A[age, b, j] * e[k] + 1e-100
            for a in range(c):
                if X[i, t, a]:
                    effect = Ps[i, a]
                    for k in range(c):
                        effect += R * P[i, a, k] * b0[k]
                    found[i, t] += X[i, t, a] * effect
    return found


class Effects(Learner):
    """`gains` are those of the one setting that stands for the rest of the series."""

    def __init__(
        self, series: int, groupings: int, columns: int, gains: BankGains, voters: Voters | None = None
    ) -> None:
        self.voters = voters or Voters.everyone(series)
        # What the series with no vote add to the precision, and then to the moment.
        self.rest = np.zeros((columns + 1, columns)) if self.voters.sampled else None
        self._gains = owned(gains.G[..., 0]), owned(gains.A[..., 0]), owned(gains.Q[:, 0])
        self.m, self.counts = np.zeros((series, len(gains.G), 2, columns + 1)), np.zeros(series, np.int64)
        self.P, self.Ps = np.tile(OWN_SD**2 * np.eye(columns), (series, 1, 1)), np.zeros((series, columns))
        self.variance, self.precision, self.moment = np.ones(series), np.eye(columns) / SHARED_SD**2, np.zeros(columns)
        # The sums of the scores' squares in each series, and of their products over pairs, in the panel and in groups.
        self.squares, self.products = np.zeros((series, columns)), np.zeros((columns, 1 + groupings))
        self.groups = np.zeros((series, groupings), np.int64)

    def expect(self, change: Array) -> None:
        """See `Bank.expect`."""
        waiting, settled = self.counts == 0, self._gains[2][-1]
        others = self.variance[self.voters.at][~waiting[self.voters.at]]
        usual = np.median(others) if others.size else USUAL_CHANGE / settled
        self.variance[waiting] = np.where(change > 0, change / settled, usual)[waiting]

    def absorb(self, Z: Array, X: Array, groups: Index) -> tuple[Array, Array]:
        """Values (series, periods) and their regressors. Returns the effects in them, and sums for `add_rest`."""
        own, shared, scores = (self.m, self.P, self.Ps, self.variance), (self.precision, self.moment), np.zeros(X.shape)
        order, voters, rest = self.voters.order, self.voters.size, np.zeros((X.shape[2] + 1, X.shape[2]))
        found = _regress(owned(Z), owned(X), self._gains, own, self.counts, shared, scores, order, voters, rest)
        squares, self.groups[:] = np.einsum("itc,itc->ic", scores, scores), groups
        self.squares += squares
        for j, units in enumerate(with_panel(groups).T):
            sums = _summed(units, scores.reshape(len(X), -1)).reshape(-1, X.shape[2])
            self.products[:, j] += np.einsum("gc,gc->c", sums, sums) - squares.sum(axis=0)
        return np.clip(found, -MOST_EFFECT, MOST_EFFECT), rest

    def add_rest(self, sums: Array) -> None:
        """Those of the whole panel."""
        if self.rest is not None:
            self.rest += sums

    def information(self, voted: bool = False) -> tuple[Array, Array]:
        """The precision of b0, and that times its mean: from all the series, or only as `voted`."""
        if voted or self.rest is None:
            return self.precision, self.moment
        return self.precision + self.rest[:-1], self.moment + self.rest[-1]

    def shared(self, voted: bool = False) -> tuple[Array, Array]:
        """The mean and covariance of b0."""
        precision, moment = self.information(voted)
        covariance = np.linalg.inv(precision)
        return covariance @ moment, covariance

    def _own(self, series: Index) -> tuple[Array, Array]:
        """P s and P. A series that it has not seen has the prior's."""
        at, known = np.minimum(series, len(self.P) - 1), (series < len(self.P))[:, None]
        return self.Ps[at] * known, np.where(known[:, None], self.P[at], OWN_SD**2 * np.eye(self.moment.size))

    def means(self, series: Index) -> Array:
        """b, for the series of some rows."""
        distinct, at = np.unique(series, return_inverse=True)
        Ps, P = self._own(distinct)
        return np.asarray((Ps + P @ self.shared()[0] / OWN_SD**2)[at])

    def forecast(self, series: Index, X: Array, voted: bool = False) -> tuple[Array, Array]:
        """The mean and sd of x' b for some rows, (rows, c)."""
        (b0, covariance), found = self.shared(voted), np.empty((2, series.size))
        step = 1 + 2**21 // b0.size**2
        for at in (slice(start, start + step) for start in range(0, series.size, step)):
            x, (Ps, P) = X[at], self._own(series[at])
            pull = (Px := (P @ x[:, :, None])[..., 0]) / OWN_SD**2
            found[0, at] = (x * Ps).sum(axis=1) + pull @ b0
            found[1, at] = (x * Px + pull @ covariance * pull).sum(axis=1)
        return np.clip(found[0], -MOST_EFFECT, MOST_EFFECT), np.sqrt(np.maximum(found[1], 0.0))

    def _shares(self, columns: Index) -> Array:
        """Of the variance of a series' error in these effects: what the whole panel has too, and then each group."""
        sizes, units = np.sqrt(self.squares[:, columns]), with_panel(self.groups).T
        pairs = np.array(
            [
                [np.square(_summed(np.unique(a << 32 | b, return_inverse=True)[1], sizes)).sum() for b in units]
                for a in units
            ]
        )
        pairs -= np.square(sizes).sum()
        unit = np.where(pairs.diagonal() > 1e-9 * np.square(sizes).sum(), pairs.diagonal(), np.inf)
        shares = optimize.nnls(
            pairs / unit[:, None] + 1e-6 * np.eye(len(units)), self.products[columns].sum(axis=0) / unit
        )[0]
        return np.asarray(shares / max(1.0, shares.sum()))

    def sums(self, x: Array, groups: Index, weights: Array, target: Index) -> Array:
        """The mean and sd of the weighted sum of x' b over the series of each target. `groups` has the series first."""
        (Ps, P), (b0, covariance), shares = self._own(groups[:, 0]), self.shared(), self._shares(x != 0)
        sd, pull = weights * np.sqrt(P @ x @ x), _summed(target, weights[:, None] * (P @ x)) / OWN_SD**2
        variance = (1 - shares.sum()) * np.bincount(target, sd**2) + (pull @ covariance * pull).sum(axis=1)
        for share, units in zip(shares, with_panel(groups[:, 1:]).T, strict=True):
            cells, at = np.unique(target.astype(np.int64) << 32 | units, return_inverse=True)
            variance += share * np.bincount(cells >> 32, np.bincount(at, sd) ** 2)
        return np.array([np.bincount(target, weights * (Ps @ x)) + pull @ b0, MISFIT * np.sqrt(variance)])

    def sampler(self, groups: Index, X: Array) -> Callable[[int, np.random.Generator], Array]:
        """A function that draws x' b jointly for some rows, (rows, n)."""
        used, (_, first, at) = (
            np.flatnonzero(X.any(axis=0)),
            np.unique(groups[:, 0], return_index=True, return_inverse=True),
        )
        P, mean = self._own(groups[first, 0])[1][:, used], (X * self.means(groups[:, 0])).sum(axis=1)
        shares, root = self._shares(used), np.linalg.cholesky(P[:, :, used] + 1e-12 * np.eye(used.size))
        pull = P @ np.linalg.cholesky(self.shared()[1]) / OWN_SD**2
        units = [np.unique(own, return_inverse=True)[1] for own in with_panel(groups[first, 1:]).T]

        def draw(n: int, rng: np.random.Generator) -> Array:
            z = np.sqrt(max(1 - shares.sum(), 0.0)) * rng.standard_normal((first.size, used.size, n))
            for share, own in zip(shares, units, strict=True):
                z += np.sqrt(share) * rng.standard_normal((own.max() + 1, used.size, n))[own]
            errors = root @ z + pull @ rng.standard_normal((pull.shape[2], n))
            found = sum((X[:, c, None] * errors[at, k] for k, c in enumerate(used)), mean[:, None] + np.zeros(n))
            return np.clip(found, -MOST_EFFECT, MOST_EFFECT)

        return draw


def _summed(units: Index, values: Array) -> Array:
    """The rows of each unit, added."""
    return np.asarray(sparse.csc_array((np.ones(units.size), units, np.arange(units.size + 1))) @ values)
